//! Logs as files in a local folder, which other programs write and rotate meanwhile.
//!
//! Reading goes from `rotation` (names) to `chain` (one consistent moment) to `locate` (a position's
//! file) to `backlog` (the unread bytes). `write` appends, and `folder` keeps the position files.

mod backlog;
mod chain;
mod content;
mod folder;
mod inflate;
mod locate;
mod lock;
mod log;
mod mark;
mod position;
mod rotation;
mod stamp;
mod text;
mod write;

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

pub use self::log::LocalLog;
pub use self::position::Record;
use super::store::{LogStore, StoredLog};
use crate::error::Result;

pub struct LocalLogs {
    root: PathBuf,
    lock_timeout: Duration,
}

impl LocalLogs {
    pub fn new(root: PathBuf, lock_timeout: Duration) -> Self {
        Self { root, lock_timeout }
    }
}

impl LogStore for LocalLogs {
    fn log(&self, path: &Path) -> Arc<dyn StoredLog> {
        Arc::new(LocalLog::new(self.root.join(path), self.lock_timeout))
    }

    fn exists(&self, path: &Path) -> bool {
        let path = self.root.join(path);
        path.is_file() || chain::Files::new(path).has_rotated()
    }

    fn list(&self, _folder: &Path) -> Result<Option<Vec<OsString>>> {
        Ok(None)
    }
}
