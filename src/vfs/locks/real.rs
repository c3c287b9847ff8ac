//! `RealLocks`: locks on ordinary files, taken in the store. Each owner gets an open file of its own
//! there, since the daemon is one process; the store's kernel then does all the book-keeping.

use std::fs::{File, TryLockError};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::sync::Arc;

use hashbrown::HashMap;
use parking_lot::Mutex;

use super::ranges::{Lock, LockMode};
use crate::error::Result;

/// The device and the inode number.
type Identity = (u64, u64);

/// An open file of the store, equal to any other open of that file.
#[derive(Clone)]
pub struct RealFile {
    identity: Identity,
    file: Arc<File>,
}

impl RealFile {
    pub fn of(file: &File) -> Result<Self> {
        let metadata = file.metadata()?;
        Ok(Self { identity: (metadata.dev(), metadata.ino()), file: Arc::new(file.try_clone()?) })
    }

    /// An exclusive `fcntl` lock needs a descriptor for writing, which the owner may bring only later.
    fn reopen(&self, for_writing: bool) -> io::Result<File> {
        let way = format!("/proc/self/fd/{}", self.file.as_raw_fd());
        let open = |read, write| File::options().read(read).write(write).custom_flags(libc::O_NONBLOCK).open(&way);
        open(true, for_writing).or_else(|_| open(true, false)).or_else(|_| open(false, true))
    }
}

impl PartialEq for RealFile {
    fn eq(&self, other: &Self) -> bool {
        self.identity == other.identity
    }
}

impl Eq for RealFile {}

impl std::hash::Hash for RealFile {
    fn hash<H: std::hash::Hasher>(&self, state: &mut H) {
        self.identity.hash(state);
    }
}

/// By the file's identity and the owner.
#[derive(Default)]
pub struct RealLocks(Mutex<HashMap<(Identity, u64), Arc<File>>>);

/// Runs `F_OFD_SETLK` or `F_OFD_GETLK`, and gives the record as that leaves it.
fn record_lock(file: &File, command: i32, lock: &Lock) -> io::Result<libc::flock> {
    // SAFETY: `flock` is made of integers, for which zero is a value.
    let mut record: libc::flock = unsafe { std::mem::zeroed() };
    record.l_type = match lock.mode {
        LockMode::Shared => libc::F_RDLCK,
        LockMode::Exclusive => libc::F_WRLCK,
        LockMode::Unlocked => libc::F_UNLCK,
    } as _;
    record.l_start = lock.range.0 as _;
    record.l_len = if lock.range.1 >= Lock::WHOLE.1 { 0 } else { (lock.range.1 - lock.range.0 + 1) as _ };
    // SAFETY: the descriptor is open, and both commands take a pointer to one `flock`, which outlives the call.
    if unsafe { libc::fcntl(file.as_raw_fd(), command, &raw mut record) } == -1 {
        return Err(io::Error::last_os_error());
    }
    Ok(record)
}

impl RealLocks {
    fn file_of(&self, real: &RealFile, lock: &Lock) -> Result<Arc<File>> {
        let mut files = self.0.lock();
        Ok(match files.entry((real.identity, lock.owner)) {
            hashbrown::hash_map::Entry::Occupied(known) => known.get().clone(),
            hashbrown::hash_map::Entry::Vacant(free) => free.insert(Arc::new(real.reopen(!lock.is_flock)?)).clone(),
        })
    }

    /// False if somebody else's lock is in the way.
    pub fn try_set(&self, real: &RealFile, lock: &Lock) -> Result<bool> {
        let file = self.file_of(real, lock)?;
        let outcome = match (lock.is_flock, lock.mode) {
            (true, LockMode::Shared) => file.try_lock_shared(),
            (true, LockMode::Exclusive) => file.try_lock(),
            (true, LockMode::Unlocked) => file.unlock().map_err(TryLockError::Error),
            (false, _) => record_lock(&file, libc::F_OFD_SETLK, lock).map(drop).map_err(TryLockError::Error),
        };
        match outcome {
            Ok(()) => Ok(true),
            Err(TryLockError::Error(error)) if !matches!(error.raw_os_error(), Some(libc::EAGAIN | libc::EACCES)) => {
                Err(error.into())
            }
            Err(_) => Ok(false),
        }
    }

    pub fn conflict(&self, real: &RealFile, lock: &Lock) -> Result<Option<Lock>> {
        let own = self.0.lock().get(&(real.identity, lock.owner)).cloned();
        let found = record_lock(own.as_ref().unwrap_or(&real.file), libc::F_OFD_GETLK, lock)?;
        let mode = match i32::from(found.l_type) {
            libc::F_RDLCK => LockMode::Shared,
            libc::F_WRLCK => LockMode::Exclusive,
            _ => return Ok(None),
        };
        let (first, length) = (found.l_start as u64, found.l_len as u64);
        let range = (first, if length == 0 { Lock::WHOLE.1 } else { first + length - 1 });
        Ok(Some(Lock { owner: 0, mode, range, is_flock: false, pid: found.l_pid.try_into().unwrap_or(0) }))
    }

    pub fn end(&self, real: &RealFile, owner: u64) {
        let file = self.0.lock().remove(&(real.identity, owner));
        drop(file);
    }
}
