//! `Stamp`: what the file system says about one file of a log, in the form that the other modules
//! compare and store.

use std::fs::{File, Metadata};
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use crate::store::Access;
use crate::store::local::meta_of;

/// Nanoseconds since 1970.
pub type Time = i64;
pub const SECOND: Time = 1_000_000_000;
/// How long a rotation may keep a reader or writer waiting.
pub const PATIENCE: Duration = Duration::from_secs(20);
/// How long the next step of a rotation may take to follow the last.
pub const STEP_TIME: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stamp {
    pub id: FileId,
    pub size: u64,
    pub modified: Time,
    pub changed: Time,
}

/// An inode number alone is reused as soon as its file is removed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct FileId {
    pub inode: u64,
    /// 0 where the file system keeps no birth time.
    pub born: Time,
}

impl From<Metadata> for Stamp {
    fn from(meta: Metadata) -> Self {
        let time = |seconds: i64, nanoseconds: i64| seconds.saturating_mul(SECOND).saturating_add(nanoseconds);
        Self {
            id: FileId { inode: meta.ino(), born: meta.created().map_or(0, since_epoch) },
            size: meta.len(),
            modified: time(meta.mtime(), meta.mtime_nsec()),
            changed: time(meta.ctime(), meta.ctime_nsec()),
        }
    }
}

impl Stamp {
    /// Whether the file was written or renamed within the last `period`.
    pub fn changed_within(&self, period: Duration) -> bool {
        u128::from(now().abs_diff(self.changed)) < period.as_nanos()
    }
}

/// Who may use an open file, whatever its name is by now.
pub fn access_of(file: &File) -> std::io::Result<Access> {
    Ok(meta_of(format!("/proc/self/fd/{}", file.as_raw_fd()).as_ref(), &file.metadata()?).access)
}

pub fn now() -> Time {
    since_epoch(SystemTime::now())
}

fn since_epoch(time: SystemTime) -> Time {
    time.duration_since(UNIX_EPOCH).map_or(0, |since| since.as_nanos().try_into().unwrap_or(Time::MAX))
}

/// Whether any process has `file` open for writing, or `None` if the system does not say. The
/// kernel refuses a read lease on exactly such files.
pub fn is_being_written(file: &File) -> Option<bool> {
    const F_SETSIG: libc::c_int = 10;
    let fcntl = |command, argument: libc::c_int| {
        // SAFETY: the descriptor is open, and these commands take an integer and touch no memory.
        unsafe { libc::fcntl(file.as_raw_fd(), command, argument) == 0 }
    };
    // A writer that arrives while we hold the lease raises a signal: make it one that is ignored.
    if !fcntl(F_SETSIG, libc::SIGURG) {
        return None;
    }
    if fcntl(libc::F_SETLEASE, libc::F_RDLCK) {
        fcntl(libc::F_SETLEASE, libc::F_UNLCK);
        return Some(false);
    }
    (std::io::Error::last_os_error().raw_os_error() == Some(libc::EAGAIN)).then_some(true)
}
