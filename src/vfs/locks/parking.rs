//! `Parking`: where a rename, unlink or mkdir waits for a hash's lock.
//!
//! The kernel holds the directory's lock during such a request, so waiting in it would stop every
//! other name there, and the lock's own holder too. The request is answered with ESTALE instead. The
//! kernel then walks the path again, and on its way asks for the directory's attributes with no lock
//! held. That is where the caller waits.

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use hashbrown::HashMap;
use parking_lot::Mutex;

use crate::error::Result;
use crate::requester::check_interrupted;

const LOOK_AGAIN: Duration = Duration::from_millis(4);
/// A caller that has not come back by then was killed on its way.
const MAX_ABSENCE: Duration = Duration::from_secs(30);

/// By the caller's thread.
#[derive(Default)]
pub struct Parking(Mutex<HashMap<u32, Parked>>);

struct Parked {
    directory: u64,
    file: PathBuf,
    deadline: Instant,
}

impl Parking {
    pub fn park(&self, pid: u32, directory: u64, file: PathBuf, patience: Duration) {
        self.0.lock().insert(pid, Parked { directory, file, deadline: Instant::now() + patience });
    }

    /// While anybody is parked at a directory, the kernel must not keep its attributes.
    pub fn is_in_use(&self, directory: u64) -> bool {
        self.0.lock().values().any(|parked| parked.directory == directory)
    }

    /// At a request for a directory's attributes.
    pub fn wait(&self, pid: u32, directory: u64, is_locked: impl Fn(&Path) -> bool) -> Result<()> {
        let parked = self.0.lock();
        let own = parked.get(&pid).filter(|own| own.directory == directory).map(|own| (own.file.clone(), own.deadline));
        drop(parked);
        while own.as_ref().is_some_and(|(file, deadline)| Instant::now() < *deadline && is_locked(file)) {
            check_interrupted().inspect_err(|_| _ = self.leave(pid))?;
            std::thread::sleep(LOOK_AGAIN);
        }
        Ok(())
    }

    /// If the caller was parked: whether its time is up.
    pub fn leave(&self, pid: u32) -> Option<bool> {
        self.0.lock().remove(&pid).map(|parked| Instant::now() >= parked.deadline)
    }

    pub fn sweep(&self) {
        self.0.lock().retain(|_, parked| parked.deadline.elapsed() < MAX_ABSENCE);
    }
}
