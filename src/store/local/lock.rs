//! The `FILE.lock` protocol of Hash::Persistent: flock the lock file, check that its name still
//! leads to what was locked, and unlink it before unlocking.

use std::fs::{self, File, TryLockError};
use std::io::{self, Write};
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use super::metadata::{if_present, meta_of};
use super::replace::give_access;
use crate::error::{Error, ErrorKind, Result};
use crate::requester::check_interrupted;

/// Marks the lock files we made. Others stay in place: `flock(1)` relies on its file never going
/// away, and a `.lock` file may hold someone's data.
const MARK: &[u8] = b"persistfs\n";
const LONGEST_PAUSE_MICROS: u64 = 4000;

pub(super) struct FileLock {
    path: PathBuf,
    file: File,
}

/// Whether a `.lock` file of this size is nothing but a lock.
pub fn is_bare_lock(size: u64) -> bool {
    size == 0 || size == MARK.len() as u64
}

/// Whether a `.lock` file that holds `text` was made by a commit. On a full disk the mark is a hole.
pub fn is_own_lock(text: &[u8]) -> bool {
    text == MARK || text == [0; MARK.len()]
}

pub(super) fn path_of(guarded: &Path) -> PathBuf {
    let mut path = guarded.as_os_str().to_owned();
    path.push(".lock");
    path.into()
}

pub(super) fn acquire(guarded: &Path, timeout: Duration) -> Result<FileLock> {
    let path = path_of(guarded);
    let started = Instant::now();
    let mut held: Option<File> = None;
    loop {
        // A lock that was left behind in a replaced store is no longer worth waiting for.
        let kept = held.take().filter(|file| is_named(file, &path).unwrap_or(false));
        let opened = kept.map_or_else(|| open_or_create(&path, guarded, MARK), |file| Ok(Some(file)));
        let Some(file) = opened? else { continue };
        match file.try_lock() {
            Ok(()) if is_named(&file, &path)? => return Ok(FileLock { path, file }),
            Ok(()) => {}
            Err(TryLockError::WouldBlock) if started.elapsed() < timeout => {
                held = Some(file);
                check_interrupted()?;
                std::thread::sleep(Duration::from_micros(fastrand::u64(100..LONGEST_PAUSE_MICROS)));
            }
            Err(TryLockError::WouldBlock) => {
                let cause = format!("another program holds {}; try again, or raise --lock-timeout", path.display());
                return Err(Error::new(ErrorKind::Locked, cause));
            }
            Err(TryLockError::Error(error)) => return Err(error.into()),
        }
    }
}

pub(super) fn is_named(file: &File, path: &Path) -> io::Result<bool> {
    let own = file.metadata()?;
    let is_own = |named: fs::Metadata| {
        (named.dev(), named.ino()) == (own.dev(), own.ino()) || (named.is_symlink() && own.is_dir())
    };
    Ok(if_present(path.symlink_metadata())?.is_some_and(is_own))
}

/// Some programs lock by making a symlink that leads nowhere. That cannot be locked, so its folder stands in.
pub(super) fn open_existing(path: &Path) -> io::Result<Option<File>> {
    match File::options().read(true).custom_flags(libc::O_NOFOLLOW | libc::O_NONBLOCK).open(path) {
        Err(error) if error.raw_os_error() == Some(libc::ELOOP) && path.exists() => {
            Err(io::Error::other(format!("{} is a symlink; make it a file, or remove it", path.display())))
        }
        Err(error) if error.raw_os_error() == Some(libc::ELOOP) => File::open(path.with_file_name(".")).map(Some),
        opened => if_present(opened),
    }
}

/// `None` if the file went away between the two attempts.
pub(super) fn open_or_create(path: &Path, guarded: &Path, mark: &[u8]) -> io::Result<Option<File>> {
    match File::options().read(true).write(true).create_new(true).mode(0o644).open(path) {
        Ok(mut file) => {
            // Whoever may write the file must be able to open its lock. Neither step is vital.
            let _ = guarded.metadata().and_then(|metadata| give_access(&file, meta_of(guarded, &metadata).access));
            if file.write_all(mark).is_err() {
                let _ = file.set_len(mark.len() as u64);
            }
            Ok(Some(file))
        }
        Err(error) if error.kind() == io::ErrorKind::AlreadyExists => open_existing(path),
        Err(error) => Err(error),
    }
}

impl Drop for FileLock {
    fn drop(&mut self) {
        let mut content = [0; MARK.len() + 1];
        let length = self.file.read_at(&mut content, 0).unwrap_or(0);
        // If the store was replaced meanwhile, the name may lead to a lock that someone else holds.
        if is_own_lock(&content[..length]) && is_named(&self.file, &self.path).unwrap_or(false) {
            let _ = fs::remove_file(&self.path);
        }
    }
}
