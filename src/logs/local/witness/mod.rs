//! `Witness`: notes the first lines of a log's files while the mount runs.
//!
//! A position in an empty file has no content to be found by, and a file that was filled and emptied
//! again looks like one that never was. Nor does a file with a date in its name leave a gap when it is
//! removed. So inotify tells us of each rotation, and of the first write to an empty log.
//! Those lines must then turn up among the unread ones of each client that was before them.

mod listener;
mod notes;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;

use self::listener::Listener;
pub use self::notes::FirstLines;
use self::notes::Notes;
use super::file::stamp::FileId;
use super::mark::Sighting;

/// Where inotify is missing or blind, nothing will be seen.
pub struct Witness {
    notes: Arc<Notes>,
    /// The current file when the log's folder was last asked to be watched, and whether it is.
    followed: Mutex<Option<(FileId, bool)>>,
}

impl Witness {
    pub fn new(log: PathBuf, is_read_only: bool) -> Self {
        Self { notes: Arc::new(Notes::new(log, is_read_only)), followed: Mutex::default() }
    }

    /// Waits for the first lines of the file at `path`.
    pub fn watch(&self, path: &Path, empty: Sighting) {
        if let Some((vigil, listener)) = self.notes.begin(path, empty).zip(Listener::shared()) {
            listener.lock().add(&vigil);
        }
    }

    /// Watches the `current` file and all that come after it. False if that cannot be done.
    pub fn follow(&self, current: FileId) -> bool {
        let mut followed = self.followed.lock();
        // With another file may have come another folder.
        let known = followed.filter(|(file, _)| *file == current);
        let start = || (current, Listener::shared().is_some_and(|listener| listener.lock().follow(&self.notes)));
        followed.insert(known.unwrap_or_else(start)).1
    }

    /// A count that rises when a file that might be a rotated one appears beside the log.
    pub fn arrivals(&self, current: FileId) -> Option<u64> {
        self.follow(current).then(|| self.caught_up().arrivals.load(Relaxed))
    }

    /// Whether the file was touched or truncated without ever having lines to copy.
    pub fn saw_it_stay_empty(&self, empty: &Sighting) -> bool {
        self.caught_up().vigil_of(empty).is_some_and(|vigil| vigil.is_unread.load(Relaxed))
    }

    pub fn first_lines(&self, empty: &Sighting) -> Option<FirstLines> {
        *self.caught_up().vigil_of(empty)?.seen.lock()
    }

    /// Of every file, oldest first.
    pub fn all_first_lines(&self) -> Vec<FirstLines> {
        self.caught_up().all_seen()
    }

    fn caught_up(&self) -> &Notes {
        if let Some(listener) = Listener::shared() {
            listener.lock().catch_up();
        }
        &self.notes
    }
}
