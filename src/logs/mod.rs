//! Logs as queues. `store` says what is asked of the place where they live, and `local` is such a
//! place. The rest holds the rules, which are the same for every store.
//!
//! `Logs` gives the mount a `Log` for each path. A `Part` is one of its names there, and an `OpenLog`
//! a handle on one. Writing goes from that to `append`; reading goes to `reader`, and acknowledging
//! on to `clients`. `records` turns lines into other formats and back.

mod append;
mod clients;
mod encoding;
mod lines;
pub mod local;
mod log;
mod names;
#[cfg(feature = "nats")]
pub mod nats;
pub mod nats_flags;
mod open;
mod part;
mod reader;
mod records;
pub mod store;
mod user;
mod view_sizes;

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

pub use lines::MAX_LINE_BYTES;
pub(crate) use names::{LOCK_SUFFIX, is_client_name, is_log_name};
pub(crate) use open::OpenLog;
use parking_lot::Mutex;
pub(crate) use part::{Part, PartMeta, View};
pub use reader::Reader;
pub(crate) use user::User;

pub use self::log::Log;
use crate::format::{Format, Keyring};
use store::LogStore;

/// The logs of a mount. There is one `Log` for each path, since it remembers what its clients have read.
pub(crate) struct Logs {
    store: Arc<dyn LogStore>,
    keyring: Keyring,
    known: Mutex<HashMap<PathBuf, Log>>,
}

impl Logs {
    pub fn new(store: Arc<dyn LogStore>, keyring: Keyring) -> Self {
        Self { store, keyring, known: Mutex::default() }
    }

    /// The log need not exist.
    pub fn get(&self, path: &Path) -> Log {
        let mut known = self.known.lock();
        known.entry(path.to_owned()).or_insert_with(|| Log::new(self.store.log(path), self.keyring.clone())).clone()
    }

    /// Whether there is such a log, even while rotation has left it no current file.
    pub fn exists(&self, path: &Path) -> bool {
        self.store.exists(path)
    }
}

/// Whether logs have a decoded view in this format.
pub fn can_hold_records(format: &'static dyn Format) -> bool {
    records::check_view(format).is_ok()
}
