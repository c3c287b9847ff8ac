//! Logs as queues. A `Log` is one path in a local folder, with its rotated files and its clients'
//! positions. `vfs` keeps one for each log, and gives each open file an `Appender` or a `Reader`.
//!
//! Reading goes `rotation` (names) to `chain` (one consistent moment) to `locate` (a position's file)
//! to `backlog` (the unread bytes) to `reader`. Writing goes `append` to `write`.

mod append;
mod backlog;
mod chain;
mod client;
mod content;
mod decoded;
mod folder;
mod framing;
mod inflate;
mod locate;
mod mark;
mod position;
mod reader;
mod records;
mod rotation;
mod split;
mod stamp;
mod write;

use std::collections::HashSet;
use std::fs::{File, TryLockError};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

pub use append::Appender;
use parking_lot::Mutex;
pub use position::Position;
pub use reader::Reader;

use crate::error::{Error, ErrorKind, InFile, Result};
use crate::format::{Format, Keyring};
use crate::store::Access;
use crate::store::local::meta_of;
use backlog::Backlog;
use chain::{Chain, Files};

/// The longest line, without its newline.
pub const MAX_LINE_BYTES: usize = 16 << 20;

pub fn is_log_name(name: &str) -> bool {
    name.rsplit_once('.')
        .is_some_and(|(stem, extension)| !stem.is_empty() && matches!(extension, "log" | "jsonl" | "ndjson"))
}

pub fn is_client_name(name: &str) -> bool {
    (1..=200).contains(&name.len()) && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-".contains(&byte))
}

/// Whether rotation has left files of the log at `path`, which itself need not be there.
pub fn has_rotated_files(path: &Path) -> bool {
    rotation::Lister::default().list(path).is_ok_and(|(files, _)| files.iter().any(|file| !file.is_current()))
}

/// Whether logs have a decoded view in this format.
pub fn can_hold_records(format: &'static dyn Format) -> bool {
    framing::Kind::of(format).is_ok()
}

/// Clones are the same log.
#[derive(Clone)]
pub struct Log {
    shared: Arc<Shared>,
}

struct Shared {
    files: Arc<Files>,
    keyring: Keyring,
    lock_timeout: Duration,
    /// Our own writers queue here rather than poll for the file's lock.
    appending: Mutex<()>,
    /// The files appended to since the last sync.
    unsynced: Mutex<HashSet<stamp::FileId>>,
    /// Held while a position changes.
    positions: Mutex<()>,
    receipts: Mutex<client::Receipts>,
    /// One open asks for the size of a view several times.
    last_view_size: Mutex<Option<(reader::ViewKey, u64)>>,
}

impl Log {
    pub fn new(path: PathBuf, keyring: Keyring, lock_timeout: Duration) -> Self {
        let shared = Shared {
            files: Arc::new(Files::new(path)),
            keyring,
            lock_timeout,
            appending: Mutex::default(),
            unsynced: Mutex::default(),
            positions: Mutex::default(),
            receipts: Mutex::default(),
            last_view_size: Mutex::default(),
        };
        Self { shared: Arc::new(shared) }
    }

    pub fn path(&self) -> &Path {
        &self.shared.files.path
    }

    /// The owner and mode of the log or, while rotation has left none, of its newest rotated file.
    pub fn access(&self) -> Result<Access> {
        let access = match self.path().metadata() {
            Ok(metadata) => meta_of(self.path(), &metadata).access,
            Err(_) => Chain::settled(&self.shared.files, |chain| {
                let newest = chain.generations.len().checked_sub(1).ok_or(ErrorKind::NotFound).in_file(self.path())?;
                chain.content(newest)?.access()
            })?,
        };
        Ok(Access { mode: access.mode & 0o777, ..access })
    }

    /// Takes lines or, with a `view`, records in that format.
    pub fn appender(&self, view: Option<&'static dyn Format>) -> Result<Appender> {
        view.map(framing::Kind::of).transpose()?;
        Ok(Appender::new(self.clone(), view))
    }

    /// Opens the records of the current file in another format.
    pub fn read_decoded(&self, view: &'static dyn Format) -> Result<Reader> {
        let backlog = Chain::settled(&self.shared.files, |chain| {
            let top = locate::Place { previous: None, ..self.top(chain)? };
            Backlog::new(&self.shared.files, chain, top, None)
        })?;
        Reader::new(self.clone(), backlog, Some(view), None)
    }
}

fn deadline(timeout: Duration) -> Instant {
    Instant::now() + timeout.min(Duration::from_secs(u32::MAX.into()))
}

/// Takes `flock` on a file until that is closed.
fn lock(file: &File, deadline: Instant) -> Result<()> {
    let mut pause = Duration::from_micros(100);
    loop {
        match file.try_lock() {
            Ok(()) => return Ok(()),
            Err(TryLockError::Error(error)) => return Err(error.into()),
            Err(TryLockError::WouldBlock) if Instant::now() >= deadline => {
                return Err(Error::new(
                    ErrorKind::Locked,
                    "is locked by another program; try again, or raise --lock-timeout",
                ));
            }
            Err(TryLockError::WouldBlock) => std::thread::sleep(pause),
        }
        pause = (pause * 2).min(Duration::from_millis(5));
    }
}
