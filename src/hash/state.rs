//! `Hash` and what it holds, with the questions that need no I/O.

use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, AtomicU8, Ordering};
use std::sync::{Arc, OnceLock, Weak};
use std::time::{Duration, Instant, SystemTime};

use parking_lot::Mutex;

use super::contents::{Contents, Snapshot};
use super::journal::{Burst, Journal};
use super::queue::Queue;
use super::reports::Reports;
use super::settings::Settings;
use super::touched::Touched;
use super::view_cache::ViewCache;
use crate::error::{Error, ErrorKind, Result};
use crate::format::Codec;
use crate::store::archive::Archive;
use crate::store::local::workspace::Area;
use crate::store::{Access, Meta, Revision, Store, Stored};
use crate::value::{KeyPath, Step};

pub trait Observer: Send + Sync {
    /// Called once the change shows, and before the call that made it returns.
    fn changed(&self, hash: &Hash, touched: &[Touched]);

    /// Its views may have other texts or names, although no value has changed.
    fn views_changed(&self, _hash: &Hash) {}
}

/// What all hashes of a mount share.
pub(super) struct Services {
    pub(super) store: Arc<dyn Store>,
    pub(super) settings: Settings,
    pub(super) reports: Arc<Reports>,
    pub(super) journals: Option<Area>,
    /// `None` unless history is kept.
    pub(super) archive: Option<Box<dyn Archive>>,
    pub(super) observer: OnceLock<Weak<dyn Observer>>,
    /// Set when the mount ends, so that no change is acknowledged after the last commit.
    pub(super) closed: AtomicBool,
    /// The hashes that have a journal to commit.
    pub(super) journaled: Mutex<Vec<Weak<Hash>>>,
}

pub struct Hash {
    pub(super) id: u64,
    pub(super) myself: Weak<Hash>,
    pub(super) codec: Codec,
    pub(super) services: Arc<Services>,
    pub(super) queue: Queue,
    pub(super) writer: Mutex<Writer>,
    pub(super) state: Mutex<State>,
    /// The thoroughness of the reload that waits to run, or 0.
    pub(super) queued_reload: AtomicU8,
    pub(super) is_committing_in_background: AtomicBool,
    pub(super) made_here: OnceLock<Instant>,
    pub(super) is_ordinary_file: AtomicBool,
    /// Held through an append to a view, which has to build on the one before.
    pub(super) appending: Mutex<()>,
}

/// Held by whoever is changing the hash.
#[derive(Default)]
pub(super) struct Writer {
    pub(super) journal: Option<Journal>,
}

pub(super) struct State {
    pub(super) path: PathBuf,
    pub(super) meta: Meta,
    /// The file as last read; `None` before the first use, or if it is gone.
    pub(super) stored: Option<Stored>,
    /// Why `stored` cannot be used. `contents` is then the last good state, if there was one.
    pub(super) fault: Option<Error>,
    pub(super) contents: Option<Contents>,
    /// Counts changes to `contents`.
    pub(super) version: u64,
    pub(super) modified: SystemTime,
    pub(super) last_used: Instant,
    /// Whether it was loaded only to measure its views, as by `ls -l`.
    pub(super) is_only_measured: bool,
    pub(super) last_commit: Option<SystemTime>,
    /// The revision that was reported as impossible to read.
    pub(super) unreadable: Option<Revision>,
    /// The revision that is known to be on disk.
    pub(super) synced: Option<Revision>,
    /// Why acknowledged changes are not in the file yet.
    pub(super) commit_failure: Option<Error>,
    pub(super) cursors: Vec<Weak<Mutex<Option<KeyPath>>>>,
    pub(super) burst: Burst,
    pub(super) views: ViewCache,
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

    pub fn cursor(&self, path: &[Step]) -> Cursor {
        let cursor = Cursor(Arc::new(Mutex::new(Some(path.to_vec()))));
        if path.iter().any(|step| matches!(step, Step::Item(_))) {
            let cursors = &mut self.state.lock().cursors;
            cursors.retain(|cursor| cursor.strong_count() > 0);
            cursors.push(Arc::downgrade(&cursor.0));
        }
        cursor
    }

    pub(super) fn check_writable(&self) -> Result<()> {
        if self.services.settings.read_only || self.services.closed.load(Ordering::SeqCst) {
            return Err(Error::new(ErrorKind::ReadOnly, "the mount is read-only or is ending").in_file(self.path()));
        }
        Ok(())
    }

    pub(super) fn notify(&self, touched: &[Touched]) {
        if let Some(observer) = self.services.observer.get().and_then(Weak::upgrade).filter(|_| !touched.is_empty()) {
            observer.changed(self, touched);
        }
    }

    pub(super) fn notify_of_views(&self) {
        self.services.observer.get().and_then(Weak::upgrade).inspect(|observer| observer.views_changed(self));
    }

    pub(super) fn warn(&self, warning: impl std::fmt::Display) {
        self.services.reports.warn(&self.path(), warning, self.access_and_time().0.uid, self.is_secret());
    }
}

impl State {
    pub(super) fn is_in_use(&self) -> bool {
        self.stored.is_some() || self.contents.is_some()
    }

    pub(super) fn uncommitted(&self) -> usize {
        self.contents.as_ref().map_or(0, |contents| contents.uncommitted)
    }

    pub(super) fn good_contents(&self) -> Result<&Contents> {
        Contents::or_why_not(self.contents.as_ref(), self.fault.as_ref(), &self.path)
    }

    pub(super) fn snapshot(&self) -> Snapshot {
        let (path, contents, fault) = (self.path.clone(), self.contents.clone(), self.fault.clone());
        Snapshot { path, contents, fault, has_file: self.stored.is_some() }
    }

    pub(super) fn mark_changed(&mut self, modified: SystemTime) {
        self.version += 1;
        self.modified = modified;
        self.views = ViewCache::default();
    }
}
