//! `Log`: one log as a queue, wherever it is stored.

use std::path::Path;
use std::sync::Arc;

use super::append::Appender;
use super::clients::{Clients, Receipt};
use super::lines::Lines;
use super::reader::Reader;
use super::records::{self, Decoded};
use super::store::{Start, StoredLog};
use super::view_sizes::ViewSizes;
use crate::error::Result;
use crate::format::{Format, Keyring};

/// Clones are the same log.
#[derive(Clone)]
pub struct Log {
    clients: Arc<Clients>,
    keyring: Keyring,
    view_sizes: Arc<ViewSizes>,
}

impl Log {
    pub fn new(stored: Arc<dyn StoredLog>, keyring: Keyring) -> Self {
        Self { clients: Arc::new(Clients::new(stored)), keyring, view_sizes: Arc::default() }
    }

    /// For what has no rules of its own: attributes, making and removing the log, listing its clients.
    pub fn stored(&self) -> &dyn StoredLog {
        &*self.clients.log
    }

    pub fn path(&self) -> &Path {
        self.stored().path()
    }

    /// Takes lines or, with a `view`, records in that format.
    pub fn appender(&self, view: Option<&'static dyn Format>) -> Result<Appender> {
        view.map(records::check_view).transpose()?;
        Ok(Appender::new(self.clients.log.clone(), self.keyring.clone(), view))
    }

    /// Opens the records of `LOG` in another format.
    pub fn read_decoded(&self, view: &'static dyn Format) -> Result<Reader> {
        self.reader(Lines::new(self.stored().read("", Start::Text)?, self.path()), Some(view), None)
    }

    /// Opens the client's unacknowledged lines, decoded if there is a `view`. `session` is the
    /// caller's, and connects this read to a later acknowledgement through another reader.
    pub fn read_client(&self, client: &str, view: Option<&'static dyn Format>, session: i32) -> Result<Reader> {
        let (lines, receipt) = self.clients.open(client, session)?;
        self.reader(lines, view, Some(receipt))
    }

    fn reader(&self, lines: Lines, view: Option<&'static dyn Format>, receipt: Option<Arc<Receipt>>) -> Result<Reader> {
        let decoded = view.map(|view| Decoded::new(view, &self.keyring)).transpose()?;
        Ok(Reader::new(self.clients.clone(), self.view_sizes.clone(), lines, decoded, receipt))
    }

    /// The bytes that a read of the client would give now.
    pub fn lag(&self, client: &str) -> Result<u64> {
        self.clients.lag(client)
    }

    /// What `LOG.pos/CLIENT` shows, or `None` for an unknown client.
    pub fn position_text(&self, client: &str) -> Result<Option<Vec<u8>>> {
        Ok(self.clients.load(client)?.map(|stored| stored.position.0))
    }

    /// Makes an unknown client exist, at the top of `LOG`.
    pub fn touch_client(&self, client: &str) -> Result<()> {
        self.clients.touch(client)
    }

    /// Obeys what was written to a position file: `+N`, `first`, `begin`, `end` or a saved copy. With a
    /// `session`, `+N` counts the lines that its latest read gave, even if a late writer has since put
    /// others before them.
    pub fn move_client(&self, client: &str, command: &[u8], session: Option<i32>) -> Result<()> {
        self.clients.obey(client, command, session)
    }

    pub fn forget_client(&self, client: &str) -> Result<()> {
        self.clients.forget(client)
    }
}
