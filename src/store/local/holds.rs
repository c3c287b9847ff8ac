//! `Holds`: the `FILE.lock` files that this store has locked on behalf of programs.
//!
//! Such a lock can last long, and `flock(1)` may start to wait on its file meanwhile. So unlike a
//! commit's, the file is never removed unless its holder asks for that.

use std::fs::{self, File, TryLockError};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use super::lock::{self, is_named, open_existing};
use super::metadata::if_present;

/// The lock files of one backing file, locked until the last user drops them.
pub(super) struct Held(#[expect(dead_code, reason = "closing them unlocks")] Vec<File>);

#[derive(Default)]
pub(super) struct Holds(Mutex<Vec<(PathBuf, Weak<Held>)>>);

fn try_lock(file: &File, is_shared: bool) -> io::Result<bool> {
    match if is_shared { file.try_lock_shared() } else { file.try_lock() } {
        Err(TryLockError::WouldBlock) => Ok(false),
        locked => locked.map(|()| true).map_err(io::Error::from),
    }
}

fn try_take(guarded: &Path, is_shared: bool) -> io::Result<Option<File>> {
    let path = lock::path_of(guarded);
    loop {
        let Some(file) = lock::open_or_create(&path, guarded, b"")? else { continue };
        if !try_lock(&file, is_shared)? {
            return Ok(None);
        }
        if is_named(&file, &path)? {
            return Ok(Some(file));
        }
    }
}

/// Whether anybody has the lock beside `guarded`.
pub(super) fn is_taken(guarded: &Path) -> bool {
    let file = open_existing(&lock::path_of(guarded)).ok().flatten();
    file.is_some_and(|file| matches!(try_lock(&file, false), Ok(false)))
}

/// Removes the lock file beside `guarded`, unless it holds somebody's data.
pub(super) fn remove(guarded: &Path) -> io::Result<()> {
    let path = lock::path_of(guarded);
    let is_bare = |size: u64| {
        size == 0 || (lock::is_bare_lock(size) && fs::read(&path).is_ok_and(|text| lock::is_own_lock(&text)))
    };
    if if_present(path.symlink_metadata())?.is_some_and(|metadata| is_bare(metadata.len())) {
        if_present(fs::remove_file(&path))?;
    }
    Ok(())
}

impl Holds {
    /// `names` are the paths by which other programs may know the file at `path`.
    pub fn try_hold(&self, path: &Path, names: &[PathBuf], is_shared: bool) -> io::Result<Option<Arc<Held>>> {
        let files: io::Result<Option<Vec<File>>> = names.iter().map(|name| try_take(name, is_shared)).collect();
        let held = files?.map(|files| Arc::new(Held(files)));
        let mut holds = self.0.lock();
        holds.retain(|(_, held)| held.strong_count() > 0);
        holds.extend(held.iter().map(|held| (path.to_owned(), Arc::downgrade(held))));
        Ok(held)
    }

    /// A commit goes through under a program's lock, and keeps it until it is done.
    pub fn share(&self, path: &Path) -> Option<Arc<Held>> {
        self.0.lock().iter().filter(|(own, _)| own == path).find_map(|(_, held)| held.upgrade())
    }
}
