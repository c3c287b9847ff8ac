//! The commit protocol: write a temporary file beside the real one, give it the same owner, mode
//! and attributes, fsync it, check that the real one is unchanged, rename, fsync the folder.

use std::ffi::OsString;
use std::fs::{self, File, Permissions};
use std::io::{self, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, PermissionsExt, fchown};
use std::path::{Path, PathBuf};

use rustix::fs::{CWD, Mode, OFlags, RenameFlags, XattrFlags};
use rustix::io::Errno;

use super::metadata::{if_present, is_mount_point, meta_of};
use super::workspace::STAGED_SUFFIX;
use crate::error::{Error, ErrorKind, Result};
use crate::memory;
use crate::store::{Access, Expected, Meta, ReplaceHooks, Stored};

/// The kernel's bound on a list of attribute names, and on one value.
const MAX_ATTRIBUTE_BYTES: usize = 64 << 10;
const PIECE_BYTES: usize = 1 << 20;

/// The file that a temporary file of this name was to replace, unless a journal answers for it.
pub(super) fn staged_for(name: &str) -> Option<&str> {
    name.strip_prefix('.')?.strip_suffix(STAGED_SUFFIX)?.strip_suffix(".next")
}

pub fn sync_parent(path: &Path) -> io::Result<()> {
    File::open(path.parent().unwrap_or(path))?.sync_all()
}

/// The caller holds the file's lock, which makes the temporary file's fixed name safe.
pub(super) fn replace(
    target: &Path,
    expected: Expected<'_>,
    bytes: &[u8],
    mut hooks: Option<&mut dyn ReplaceHooks>,
    still_holds: impl Fn(&Stored) -> Result<bool>,
) -> Result<Option<Meta>> {
    // Opened first, so that the folder that is synced is this one even if the store is moved.
    let folder = File::open(target.parent().unwrap_or(target))?;
    let staged = staged_path(target, hooks.as_ref().map_or("next", |hooks| hooks.label()));
    let create = || File::options().write(true).create_new(true).mode(0o600).open(&staged);
    let mut file = match create() {
        Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {
            abandon(&staged, &mut hooks)?;
            create()?
        }
        created => created?,
    };
    // The old version's pages and blocks are freed when this closes, and else within the rename.
    let is_large = bytes.len() as u64 >= memory::LARGE_BYTES;
    let old = is_large.then(|| rustix::fs::open(target, OFlags::PATH | OFlags::CLOEXEC, Mode::empty()));
    let mut put_in_place = || -> Result<bool> {
        write_ahead_of_sync(&mut file, bytes)?;
        match expected {
            Expected::Absent(access) => give_access(&file, access)?,
            Expected::Version(_) => copy_attributes(target, &file)?,
        }
        file.sync_all()?;
        hooks.as_mut().map_or(Ok(()), |hooks| hooks.staged(&staged))?;
        Ok(match expected {
            Expected::Absent(_) => rename_if_absent(&staged, target)?,
            Expected::Version(version) => still_holds(version)? && rename_over(&staged, target)?,
        })
    };
    let outcome = put_in_place();
    if !matches!(outcome, Ok(true)) {
        let abandoned = abandon(&staged, &mut hooks);
        return outcome.and(abandoned).map(|()| None);
    }
    let meta = meta_of(target, &file.metadata()?);
    folder.sync_all().map_err(|error| {
        Error::from(error).with_advice("the new version is in place but may not survive a power cut")
    })?;
    old.into_iter().for_each(memory::drop_later);
    Ok(Some(meta))
}

/// Sends each piece on to the disk while the next is copied, which leaves little for fsync to wait for.
fn write_ahead_of_sync(file: &mut File, bytes: &[u8]) -> io::Result<()> {
    for piece in bytes.chunks(PIECE_BYTES) {
        file.write_all(piece)?;
        if piece.len() == PIECE_BYTES {
            // SAFETY: the descriptor is open, and no memory is passed. It does not wait, so errors stay for fsync.
            unsafe { libc::sync_file_range(file.as_raw_fd(), 0, 0, libc::SYNC_FILE_RANGE_WRITE) };
        }
    }
    Ok(())
}

fn staged_path(target: &Path, label: &str) -> PathBuf {
    let mut name = OsString::from(".");
    name.push(target.file_name().unwrap_or_default());
    name.push(format!(".{label}{STAGED_SUFFIX}"));
    target.with_file_name(name)
}

/// The file stays if the hooks cannot take note, since its absence would mean success.
fn abandon(staged: &Path, hooks: &mut Option<&mut dyn ReplaceHooks>) -> Result<()> {
    hooks.as_mut().map_or(Ok(()), |hooks| hooks.abandoned())?;
    if_present(fs::remove_file(staged))?;
    Ok(())
}

fn rename_over(from: &Path, to: &Path) -> io::Result<bool> {
    // The new version is gone if the store was replaced just now.
    Ok(if_present(fs::rename(from, to))?.is_some())
}

fn rename_if_absent(from: &Path, to: &Path) -> io::Result<bool> {
    match rustix::fs::renameat_with(CWD, from, CWD, to, RenameFlags::NOREPLACE) {
        Ok(()) => Ok(true),
        Err(Errno::EXIST) => Ok(false),
        // Some network filesystems know no flags.
        Err(Errno::INVAL) if to.symlink_metadata().is_ok() => Ok(false),
        Err(Errno::INVAL) => fs::rename(from, to).map(|()| true),
        Err(errno) => Err(errno.into()),
    }
}

/// Only root can give a new file away; anyone else's new file is their own.
pub(super) fn give_access(file: &File, access: Access) -> io::Result<()> {
    if rustix::process::geteuid().is_root() {
        fchown(file, Some(access.uid), Some(access.gid))?;
    }
    file.set_permissions(Permissions::from_mode(access.mode))
}

fn copy_attributes(from: &Path, to: &File) -> Result<()> {
    // If the file has vanished, the check before the rename reports the conflict.
    let Some(old) = if_present(from.metadata())? else { return Ok(()) };
    let new = to.metadata()?;
    if (old.uid(), old.gid()) != (new.uid(), new.gid()) {
        fchown(to, Some(old.uid()), Some(old.gid())).map_err(|error| {
            let (what, remedy) = match old.uid() == new.uid() {
                true => (format!("group {}", old.gid()), "chgrp the file to a group of this user's, or mount"),
                false => (format!("owner {}:{}", old.uid(), old.gid()), "mount as that user or"),
            };
            let cause = format!("a new version could not keep the {what} ({error}); {remedy} as root");
            Error::new(ErrorKind::NotPermitted, cause)
        })?;
    }
    // An ACL inherited from the folder could let in users whom the old file kept out.
    let _ = rustix::fs::fremovexattr(to, "system.posix_acl_access");
    if rustix::fs::listxattr_query(from).is_ok_and(|size| size > 0) {
        let (mut names, mut value) = (vec![0u8; MAX_ATTRIBUTE_BYTES], vec![0u8; MAX_ATTRIBUTE_BYTES]);
        let length = rustix::fs::listxattr(from, &mut names[..])?;
        for name in names[..length].split(|byte| *byte == 0).filter(|name| !name.is_empty()) {
            let copied = rustix::fs::getxattr(from, name, &mut value[..])
                .and_then(|length| rustix::fs::fsetxattr(to, name, &value[..length], XattrFlags::empty()));
            // Security labels are the system's to give, and it may refuse to take ours.
            if !name.starts_with(b"security.") {
                copied?;
            }
        }
    }
    Ok(to.set_permissions(old.permissions())?)
}

/// Says why `target` cannot be replaced by a rename, and what to do, if that is what `error` means.
pub(super) fn explain_obstacle(error: Error, target: &Path) -> Error {
    let folder = target.parent().unwrap_or(target);
    let is_closed = || rustix::fs::access(folder, rustix::fs::Access::WRITE_OK).is_err();
    let is_sticky = || folder.metadata().is_ok_and(|folder| folder.mode() & libc::S_ISVTX != 0);
    let advice = match error.kind() {
        ErrorKind::Os(libc::EBUSY | libc::EROFS | libc::EACCES) if is_mount_point(target) => {
            "it is a mount point, such as a bind-mounted file, and so cannot be replaced atomically; \
             bind its folder instead of the file, or mount with --read-only"
        }
        ErrorKind::Os(libc::EACCES) if is_closed() => {
            "a commit makes a new file beside it and renames that; let this user write to its folder"
        }
        ErrorKind::Os(libc::EPERM) if is_sticky() => {
            "in a sticky folder only a file's owner may replace it; move it elsewhere, or mount as its owner"
        }
        ErrorKind::Os(libc::EPERM) => {
            "an immutable or append-only file or folder allows no replacement; look with lsattr, and use chattr"
        }
        _ => return error,
    };
    error.with_advice(advice)
}
