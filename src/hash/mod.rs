//! One open hash. `Hash` shows a file's value, takes changes, and commits them as the mount's
//! `CommitMode` says; `Hashes` keeps one per file and looks after them in the background. `vfs`
//! learns of changes as an `Observer`. Nothing here knows of inodes.
//!
//! Locks are taken in this order: `gate`, the store's lock, `turn`, `state`. Readers need only
//! `state`, which is never held across I/O.

mod burst;
mod commit;
mod contents;
mod edit;
mod hashes;
mod journal;
mod load;
pub mod record_file;
mod reports;
mod touched;
mod view;

use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, AtomicU8};
use std::sync::{Arc, OnceLock, Weak};
use std::time::{Duration, Instant, SystemTime};

use parking_lot::Mutex;

pub use hashes::Hashes;
pub use reports::{Report, Reports};
pub use touched::Touched;
pub use view::{Content, ViewBasis};

use crate::error::{Error, ErrorKind, Result};
use crate::format::{Codec, Keyring};
use crate::store::local::workspace::Area;
use crate::store::{Access, Meta, Revision, Store, Stored};
use crate::value::{KeyPath, Step, Value};
use burst::Burst;
use contents::Contents;
use journal::Journal;

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum CommitMode {
    /// Before each call returns; bursts go to a journal, and the file follows within a second
    Auto,
    /// Before each call returns, however long a burst takes
    Close,
    /// Only at fsync (`sync MNT/HASH`)
    Manual,
}

#[derive(Clone)]
pub struct Settings {
    pub commit: CommitMode,
    pub read_only: bool,
    pub lock_timeout: Duration,
    pub keyring: Keyring,
}

pub trait Observer: Send + Sync {
    /// Called once the change shows, and before the call that made it returns.
    fn changed(&self, hash: &Hash, touched: &[Touched]);
}

/// What all hashes of a mount share.
struct Services {
    store: Arc<dyn Store>,
    settings: Settings,
    reports: Arc<Reports>,
    journals: Option<Area>,
    observer: OnceLock<Weak<dyn Observer>>,
    /// Set when the mount ends, so that no change is acknowledged after the last commit.
    closed: AtomicBool,
    /// The hashes that have a journal to commit.
    journaled: Mutex<Vec<Weak<Hash>>>,
}

pub struct Hash {
    id: u64,
    myself: Weak<Hash>,
    codec: Codec,
    services: Arc<Services>,
    /// Queues our own writers, so that only one of them polls the store's lock.
    gate: Mutex<()>,
    turn: Mutex<Turn>,
    state: Mutex<State>,
    /// The thoroughness of the reload that waits to run, or 0.
    queued_reload: AtomicU8,
    is_committing_in_background: AtomicBool,
    made_here: OnceLock<Instant>,
}

/// Held by whoever is changing the hash.
#[derive(Default)]
struct Turn {
    journal: Option<Journal>,
    burst: Burst,
}

struct State {
    path: PathBuf,
    meta: Meta,
    /// The file as last read; `None` before the first use, or if it is gone.
    stored: Option<Stored>,
    /// Why `stored` cannot be used. `contents` is then the last good state, if there was one.
    fault: Option<Error>,
    contents: Option<Contents>,
    /// Counts changes to `contents`.
    version: u64,
    modified: SystemTime,
    last_used: Instant,
    last_commit: Option<SystemTime>,
    /// The revision that was reported as impossible to read.
    unreadable: Option<Revision>,
    /// The revision that is known to be on disk.
    synced: Option<Revision>,
    /// Why acknowledged changes are not in the file yet.
    commit_failure: Option<Error>,
    cursors: Vec<Weak<Mutex<Option<KeyPath>>>>,
    views: view::Cache,
}

/// A key's path that keeps leading to the same list item when others are inserted before it.
#[derive(Clone)]
pub struct Cursor(Arc<Mutex<Option<KeyPath>>>);

impl Cursor {
    pub fn path(&self) -> Result<KeyPath> {
        let gone = || {
            Error::new(
                ErrorKind::NotFound,
                "another writer removed this list item meanwhile; look again and repeat the change",
            )
        };
        self.0.lock().clone().ok_or_else(gone)
    }
}

/// A hash as `persistfs status` shows it.
#[derive(Default)]
pub struct Summary {
    pub uncommitted: usize,
    pub last_commit: Option<SystemTime>,
    pub commit_failure: Option<Error>,
    pub fault: Option<Error>,
}

impl Hash {
    /// Unique within the mount.
    pub fn id(&self) -> u64 {
        self.id
    }

    pub fn codec(&self) -> &Codec {
        &self.codec
    }

    /// The backing file, relative to the store.
    pub fn path(&self) -> PathBuf {
        self.state.lock().path.clone()
    }

    /// The file's owner and mode, and when the data last changed. Parses nothing.
    pub fn access_and_time(&self) -> (Access, SystemTime) {
        let state = self.state.lock();
        (state.meta.access, state.modified)
    }

    /// How long ago the file was made, if that was through this mount.
    pub fn age_if_made_here(&self) -> Option<Duration> {
        self.made_here.get().map(Instant::elapsed)
    }

    pub fn is_secret(&self) -> bool {
        let is_secret = |contents: &Contents| contents.base.document.is_secret();
        let may_be_secret = self.services.settings.keyring.secret.is_some();
        self.codec.is_encrypted() || self.state.lock().contents.as_ref().map_or(may_be_secret, is_secret)
    }

    pub fn summary(&self) -> Summary {
        let state = self.state.lock();
        Summary {
            uncommitted: state.uncommitted(),
            last_commit: state.last_commit,
            commit_failure: state.commit_failure.clone(),
            fault: state.fault.clone(),
        }
    }

    /// Looks at the value that the mount shows, loading it first if need be.
    pub fn read<T>(&self, look: impl FnOnce(&Value) -> T) -> Result<T> {
        Ok(look(&self.loaded_state()?.good_contents()?.current))
    }

    pub fn cursor(&self, path: &[Step]) -> Cursor {
        let cursor = Cursor(Arc::new(Mutex::new(Some(path.to_vec()))));
        if path.iter().any(|step| matches!(step, Step::Item(_))) {
            let cursors = &mut self.state.lock().cursors;
            cursors.retain(|cursor| cursor.strong_count() > 0);
            cursors.push(Arc::downgrade(&cursor.0));
        }
        cursor
    }

    fn notify(&self, touched: &[Touched]) {
        if let Some(observer) = self.services.observer.get().and_then(Weak::upgrade).filter(|_| !touched.is_empty()) {
            observer.changed(self, touched);
        }
    }

    fn warn(&self, warning: impl std::fmt::Display) {
        self.services.reports.warn(&self.path(), warning, self.access_and_time().0.uid, self.is_secret());
    }
}

impl State {
    fn uncommitted(&self) -> usize {
        self.contents.as_ref().map_or(0, |contents| contents.uncommitted)
    }

    fn good_contents(&self) -> Result<&Contents> {
        let gone = || Error::from(ErrorKind::NotFound).in_file(&self.path);
        self.contents.as_ref().ok_or_else(|| self.fault.clone().unwrap_or_else(gone))
    }

    /// Refuses to build on a file that does not parse, which would overwrite it.
    fn writable_contents(&self) -> Result<&Contents> {
        self.fault.clone().map_or_else(|| self.good_contents(), Err)
    }

    fn mark_changed(&mut self, modified: SystemTime) {
        self.version += 1;
        self.modified = modified;
        self.views.clear();
    }
}
