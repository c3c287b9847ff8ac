//! The attributes of a file or folder that passes through. `real` is its path on this machine, or
//! `None` where it has none.

use std::fs::{Metadata, Permissions};
use std::os::unix::fs::{FileTypeExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use rustix::fs::{AtFlags, CWD, Timespec, Timestamps, XattrFlags};

use crate::error::Result;
use crate::store::local::meta_of;
use crate::vfs::tree::attributes::{AttributeChange, Attributes, Kind, Time};
use crate::vfs::tree::item::no_such_attribute;

/// Only users' extended attributes pass through: the others grant things, and the daemon may be root.
const USER_PREFIX: &str = "user.";
const MAX_ATTRIBUTE_BYTES: usize = 64 << 10;

pub fn kind_of(metadata: &Metadata) -> Kind {
    match metadata.file_type() {
        kind if kind.is_dir() => Kind::Directory,
        kind if kind.is_symlink() => Kind::Symlink,
        kind if kind.is_fifo() => Kind::Pipe,
        kind if kind.is_socket() => Kind::Socket,
        kind if kind.is_char_device() => Kind::CharDevice,
        kind if kind.is_block_device() => Kind::BlockDevice,
        _ => Kind::File,
    }
}

pub fn attributes_of(real: &Path, metadata: &Metadata) -> Attributes {
    let meta = meta_of(real, metadata);
    Attributes { kind: kind_of(metadata), ..Attributes::file(meta.size, meta.access, meta.modified) }
}

/// Gives what a root daemon has made to the user who asked for it.
pub fn hand_over(real: &Path, uid: u32, gid: u32) -> Result<()> {
    if rustix::process::geteuid().is_root() {
        let folder = real.parent().and_then(|folder| folder.metadata().ok());
        let inherits_group = folder.is_some_and(|folder| folder.mode() & 0o2000 != 0);
        std::os::unix::fs::lchown(real, Some(uid), (!inherits_group).then_some(gid))?;
    }
    Ok(())
}

pub fn change_attributes(real: Option<PathBuf>, change: &AttributeChange) -> Result<()> {
    let Some(real) = real else { return Ok(()) };
    if change.uid.or(change.gid).is_some() {
        std::os::unix::fs::lchown(&real, change.uid, change.gid)?;
    }
    if let Some(mode) = change.mode.filter(|_| !real.is_symlink()) {
        std::fs::set_permissions(&real, Permissions::from_mode(mode & 0o7777))?;
    }
    let times = Timestamps { last_access: timespec(change.accessed), last_modification: timespec(change.modified) };
    Ok(rustix::fs::utimensat(CWD, &real, &times, AtFlags::SYMLINK_NOFOLLOW)?)
}

fn timespec(time: Option<Time>) -> Timespec {
    let special = |tv_nsec| Timespec { tv_sec: 0, tv_nsec };
    match time {
        None => special(rustix::fs::UTIME_OMIT),
        Some(Time::Now) => special(rustix::fs::UTIME_NOW),
        Some(Time::At(time)) => time
            .duration_since(SystemTime::UNIX_EPOCH)
            .ok()
            .and_then(|since| since.try_into().ok())
            .unwrap_or(special(0)),
    }
}

pub fn extended_attribute(real: Option<PathBuf>, name: &str) -> Result<Option<Vec<u8>>> {
    let real = real.filter(|_| name.starts_with(USER_PREFIX));
    real.map(|real| read_sized(|buffer| rustix::fs::lgetxattr(real, name, buffer))).transpose()
}

pub fn extended_attribute_names(real: Option<PathBuf>) -> Result<Vec<Vec<u8>>> {
    let Some(real) = real else { return Ok(Vec::new()) };
    let names = read_sized(|buffer| rustix::fs::llistxattr(real, buffer))?;
    Ok(names.split(|byte| *byte == 0).filter(|name| name.starts_with(USER_PREFIX.as_bytes())).map(Vec::from).collect())
}

pub fn set_extended_attribute(real: Option<PathBuf>, name: &str, value: Option<&[u8]>, flags: i32) -> Result<()> {
    let real = real.filter(|_| name.starts_with(USER_PREFIX)).ok_or_else(|| no_such_attribute(value))?;
    Ok(match value {
        Some(value) => rustix::fs::lsetxattr(real, name, value, XattrFlags::from_bits_truncate(flags.cast_unsigned())),
        None => rustix::fs::lremovexattr(real, name),
    }?)
}

fn read_sized(read: impl FnOnce(&mut [u8]) -> rustix::io::Result<usize>) -> Result<Vec<u8>> {
    let mut buffer = vec![0; MAX_ATTRIBUTE_BYTES];
    let length = read(&mut buffer)?;
    buffer.truncate(length);
    Ok(buffer)
}
