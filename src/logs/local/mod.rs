//! Logs as files in a local folder, which other programs write and rotate meanwhile.
//!
//! Reading goes from `rotation` (names) and `members` (which of them are this log's) to `chain` (one
//! consistent moment), `locate` (a position's file), `verify` and `skipped` (reasons to refuse) and
//! `backlog` (the unread bytes). `write` appends, and `folder` keeps the position files.

mod backlog;
mod chain;
mod copying;
mod file;
mod files;
mod folder;
mod locate;
mod log;
mod mark;
mod members;
mod position;
mod rotation;
mod skipped;
mod text;
mod truncate;
mod verify;
mod witness;
mod write;

use std::collections::{HashMap, VecDeque};
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;

pub use self::log::{LocalLog, LocalOptions};
pub use self::position::Record;
use self::rotation::listing::folders_in;
use super::names::POSITIONS_SUFFIX;
use super::store::{LogStore, StoredLog};
use crate::error::Result;

/// How many of a store's folders are searched for logs that have clients, from the top down.
const MAX_SEARCHED_FOLDERS: usize = 1000;

pub struct LocalLogs {
    root: PathBuf,
    options: LocalOptions,
    known: Mutex<HashMap<PathBuf, Arc<LocalLog>>>,
}

impl LocalLogs {
    /// Rotation does not wait for clients to be used, so their logs are watched from the start.
    pub fn start(root: PathBuf, options: LocalOptions) -> Arc<Self> {
        let logs = Arc::new(Self { root, options, known: Mutex::default() });
        let searched = Arc::clone(&logs);
        if let Err(error) = std::thread::Builder::new().name("log search".into()).spawn(move || searched.watch_all()) {
            ::log::info!("logs are watched only once they are used: {error}");
        }
        logs
    }

    fn watch_all(&self) {
        let mut folders = VecDeque::from([self.root.clone()]);
        for _ in 0..MAX_SEARCHED_FOLDERS {
            let Some(parent) = folders.pop_front() else { return };
            for folder in folders_in(&parent) {
                let name = folder.file_name().unwrap_or_default().as_bytes();
                match name.strip_suffix(POSITIONS_SUFFIX.as_bytes()) {
                    // A fault is reported when the log is used.
                    Some(log @ [_, ..]) => _ = self.at(parent.join(OsStr::from_bytes(log))).watch(),
                    _ if name.starts_with(b".") => {}
                    _ => folders.push_back(folder),
                }
            }
        }
    }

    fn at(&self, path: PathBuf) -> Arc<LocalLog> {
        self.known
            .lock()
            .entry(path)
            .or_insert_with_key(|path| Arc::new(LocalLog::new(path.clone(), &self.options)))
            .clone()
    }
}

impl LogStore for LocalLogs {
    fn log(&self, path: &Path) -> Arc<dyn StoredLog> {
        self.at(self.root.join(path))
    }

    fn exists(&self, path: &Path) -> bool {
        let path = self.root.join(path);
        path.is_file() || files::Files::new(path, self.options.old_folders.clone(), true).has_rotated()
    }

    fn list(&self, _folder: &Path) -> Result<Option<Vec<OsString>>> {
        Ok(None)
    }
}
