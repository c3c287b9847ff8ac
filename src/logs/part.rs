//! `Part`: one of the files and directories that a log shows in the mount, and what each request does
//! to it. How they are spelled is the mount's business.

use std::time::SystemTime;

use super::log::Log;
use super::store::only_appends;
use super::user::User;
use crate::error::{ErrorKind, Result};
use crate::format::Format;
use crate::store::Access;

/// A format that holds records.
#[derive(Clone, Copy)]
pub struct View(pub &'static dyn Format);

impl PartialEq for View {
    fn eq(&self, other: &Self) -> bool {
        self.0.name() == other.0.name()
    }
}

#[derive(Clone, PartialEq)]
pub enum Part {
    /// `LOG`, with its identity, so that `tail -F` sees a rotation. 0 if it is yet to be made.
    Text(u64),
    /// `LOG.json`
    Decoded(View),
    /// `LOG.in`
    Inbox,
    /// `LOG.in/CLIENT` or `LOG.in/CLIENT.json`
    Client(String, Option<View>),
    /// `LOG.in/CLIENT.lock`, which is held while it is open. Only a log that is not local shows it.
    ConsumerLock(String),
    /// `LOG.pos`
    Positions,
    /// `LOG.pos/CLIENT`
    Position(String),
}

#[derive(Clone)]
pub struct PartMeta {
    pub size: u64,
    pub access: Access,
    pub modified: SystemTime,
    /// Of a position file, which is read and written whole.
    pub content: Option<Vec<u8>>,
}

impl Part {
    pub fn is_directory(&self) -> bool {
        matches!(self, Self::Inbox | Self::Positions)
    }

    /// Whether each open gets its own content, which the page cache and the inode's size cannot hold.
    pub fn is_snapshot(&self) -> bool {
        matches!(self, Self::Client(..) | Self::Decoded(_))
    }

    pub fn view(&self) -> Option<&'static dyn Format> {
        match self {
            Self::Decoded(view) | Self::Client(_, Some(view)) => Some(view.0),
            _ => None,
        }
    }

    pub fn meta(&self, log: &Log, user: &User) -> Result<PartMeta> {
        let stored = log.stored();
        if let Self::Text(identity) = self {
            // If it was rotated since its lookup, the kernel looks again. An open must not fail for that.
            let text = stored.current()?.filter(|text| text.identity == *identity).ok_or(ErrorKind::Stale)?;
            return Ok(PartMeta { size: text.size, access: text.access, modified: text.modified, content: None });
        }
        let mut meta = PartMeta::like_log(log)?;
        // A position that cannot be found is reported when the file is opened.
        match self {
            Self::Text(_) | Self::ConsumerLock(_) => {}
            Self::Inbox => meta.access.mode |= (meta.access.mode & 0o444) >> 2,
            Self::Positions => meta.access = stored.positions_access()?,
            Self::Position(client) => {
                let found = log.position_text(client)?.zip(stored.position_access(client)?);
                let (text, access) = found.ok_or(ErrorKind::NotFound)?;
                meta = PartMeta { size: text.len() as u64, access, content: Some(text), ..meta };
            }
            Self::Client(client, view) => {
                // Or `touch`, refused its open, would set the time instead and report success.
                if user.check_may_move(stored, client).is_err() {
                    meta.access.mode &= 0o444;
                }
                let of_view = |view: View| log.read_client(client, Some(view.0), 0).map(|mut view| view.shown_size());
                meta.size = view.map_or_else(|| log.lag(client), of_view).unwrap_or(0);
            }
            Self::Decoded(view) => meta.size = log.read_decoded(view.0).map_or(0, |mut view| view.shown_size()),
        }
        Ok(meta)
    }

    /// Takes what was written whole to a position file, by a process of `session`.
    pub fn save(&self, log: &Log, text: &[u8], session: Option<i32>) -> Result<()> {
        match self {
            Self::Position(client) if text.is_empty() => log.touch_client(client),
            Self::Position(client) => log.move_client(client, text, session),
            _ => Err(only_appends()),
        }
    }

    pub fn remove(&self, log: &Log) -> Result<()> {
        match self {
            Self::Text(_) => log.stored().remove(),
            Self::Position(client) => log.forget_client(client),
            Self::Positions => log.stored().remove_positions_folder(),
            // These only show what is kept elsewhere, and `rm -r` must be able to pass them.
            Self::Client(..) | Self::ConsumerLock(_) | Self::Decoded(_) | Self::Inbox => Ok(()),
        }
    }
}

impl PartMeta {
    /// For the parts that have no file of their own in the store.
    pub(super) fn like_log(log: &Log) -> Result<Self> {
        let current = log.stored().current()?;
        let access = current.map_or_else(|| log.stored().access(), |text| Ok(text.access))?;
        let modified = current.map_or(SystemTime::UNIX_EPOCH, |text| text.modified);
        Ok(Self { size: 0, access: Access { mode: access.mode & 0o666, ..access }, modified, content: None })
    }
}
