//! Logs as files in a local folder, which other programs write and rotate meanwhile.
//!
//! Reading goes from `rotation` (names) and `members` (which of them are this log's) to `chain` (one
//! consistent moment), `locate` (a position's file), `verify` (reasons to refuse) and `backlog` (the
//! unread bytes). `write` appends, and `folder` keeps the position files.

mod backlog;
mod chain;
mod file;
mod files;
mod folder;
mod locate;
mod log;
mod mark;
mod members;
mod position;
mod rotation;
mod text;
mod truncate;
mod verify;
mod witness;
mod write;

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::sync::Arc;

pub use self::log::{LocalLog, LocalOptions};
pub use self::position::Record;
use super::store::{LogStore, StoredLog};
use crate::error::Result;

pub struct LocalLogs {
    root: PathBuf,
    options: LocalOptions,
}

impl LocalLogs {
    pub fn new(root: PathBuf, options: LocalOptions) -> Self {
        Self { root, options }
    }
}

impl LogStore for LocalLogs {
    fn log(&self, path: &Path) -> Arc<dyn StoredLog> {
        Arc::new(LocalLog::new(self.root.join(path), &self.options))
    }

    fn exists(&self, path: &Path) -> bool {
        let path = self.root.join(path);
        path.is_file() || files::Files::new(path, self.options.old_folders.clone()).has_rotated()
    }

    fn list(&self, _folder: &Path) -> Result<Option<Vec<OsString>>> {
        Ok(None)
    }
}
