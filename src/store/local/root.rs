//! `Root`: which folder the store's path leads to. Deployments replace a store whole, by renaming it
//! or a folder above it or by repointing a symlink, and inotify reports none of that inside it.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// `mv store old; mv new store` leaves a moment with no store, which nobody should see.
const LONGEST_GAP: Duration = Duration::from_secs(1);
const PAUSE: Duration = Duration::from_millis(2);

/// A folder's device and inode.
type Identity = (u64, u64);

pub(super) struct Root {
    path: PathBuf,
    known: Mutex<Known>,
}

struct Known {
    identity: Option<Identity>,
    /// When the path was first found to lead nowhere.
    missing_since: Option<Instant>,
    replaced_at: Option<Instant>,
}

fn identify(path: &Path) -> Option<Identity> {
    path.metadata().ok().map(|metadata| (metadata.dev(), metadata.ino()))
}

impl Root {
    pub fn new(path: PathBuf) -> Self {
        Self { known: Mutex::new(Known { identity: identify(&path), missing_since: None, replaced_at: None }), path }
    }

    pub fn join(&self, path: &Path) -> PathBuf {
        self.path.join(path)
    }

    /// What the path leads to, and whether it may just be between two folders.
    fn look(&self, known: &mut Known) -> (Option<Identity>, bool) {
        let now = identify(&self.path);
        known.missing_since = now.is_none().then(|| known.missing_since.unwrap_or_else(Instant::now));
        (now, known.missing_since.is_some_and(|since| since.elapsed() < LONGEST_GAP))
    }

    /// Whether the store is another folder than at the last call, or is gone for good.
    pub fn was_replaced(&self) -> bool {
        let known = &mut *self.known.lock();
        let (now, is_gap) = self.look(known);
        let was_replaced = !is_gap && std::mem::replace(&mut known.identity, now) != now;
        known.replaced_at = was_replaced.then(Instant::now).or(known.replaced_at);
        was_replaced
    }

    pub fn is_missing(&self) -> bool {
        self.known.lock().missing_since.is_some()
    }

    /// The folder was deleted, and the next one may get the same inode number.
    pub fn forget(&self) {
        self.known.lock().identity = Some((0, 0));
    }

    /// Waits while the store is between two folders. True if it is worth looking again for a file.
    pub fn wait_out_replacement(&self) -> bool {
        let mut has_waited = false;
        loop {
            let mut known = self.known.lock();
            let (now, is_gap) = self.look(&mut known);
            if !is_gap {
                let is_recent = known.replaced_at.is_some_and(|time| time.elapsed() < LONGEST_GAP);
                return now.is_some() && (has_waited || is_recent || now != known.identity);
            }
            drop(known);
            has_waited = true;
            std::thread::sleep(PAUSE);
        }
    }
}
