//! What `stat` says of a file, in the store's terms.

use std::fs::Metadata;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::SystemTime;

use rustix::fs::{AtFlags, CWD, StatxAttributes, StatxFlags};

use crate::store::{Access, EntryKind, Meta, Revision};

pub(super) fn revision_of(metadata: &Metadata) -> Revision {
    let details = if metadata.is_dir() {
        // A folder's times move with its entries, which have revisions of their own.
        [metadata.mode(), metadata.uid(), metadata.gid(), 0, 0].map(i64::from)
    } else {
        [
            metadata.size().cast_signed(),
            metadata.mtime(),
            metadata.mtime_nsec(),
            metadata.ctime(),
            metadata.ctime_nsec(),
        ]
    };
    let fields = [metadata.dev(), metadata.ino()].into_iter().chain(details.map(i64::cast_unsigned));
    Revision(xxhash_rust::xxh3::xxh3_128(&fields.flat_map(u64::to_le_bytes).collect::<Vec<u8>>()))
}

/// Describes the file at `path`, whose metadata is given.
pub fn meta_of(path: &Path, metadata: &Metadata) -> Meta {
    let kind = match metadata.file_type() {
        kind if kind.is_file() => EntryKind::File,
        kind if kind.is_dir() => EntryKind::Folder,
        _ => EntryKind::Other,
    };
    // With an ACL the group and other bits no longer say who is let in, and the mount shows no ACL.
    let has_acl = !metadata.is_symlink() && rustix::fs::getxattr_query(path, "system.posix_acl_access").is_ok();
    let mode = metadata.mode() & if has_acl { 0o7700 } else { 0o7777 };
    Meta {
        kind,
        size: metadata.size(),
        modified: metadata.modified().unwrap_or(SystemTime::UNIX_EPOCH),
        access: Access { uid: metadata.uid(), gid: metadata.gid(), mode },
        revision: revision_of(metadata),
    }
}

/// `access` to the file at `path`, without those whom a folder on the way from `home` keeps out.
pub fn narrowed_by_folders(path: &Path, home: &Path, mut access: Access) -> Access {
    let Ok(real) = path.canonicalize() else { return access };
    let home = home.canonicalize().unwrap_or_default();
    for folder in real.ancestors().skip(1).take_while(|folder| !home.starts_with(folder)) {
        access.mode &= match folder.metadata().map(|metadata| meta_of(folder, &metadata).access) {
            Ok(way) if way.mode & 0o011 == 0o011 => 0o7777,
            Ok(way) if way.mode & 0o010 != 0 && way.gid == access.gid => 0o7770,
            _ => 0o7700,
        };
    }
    access
}

pub(super) fn if_present<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::NotADirectory) => Ok(None),
        other => other.map(Some),
    }
}

/// Whether something is mounted at `path`. A bind mount can have its folder's device number.
pub(super) fn is_mount_point(path: &Path) -> bool {
    let found = rustix::fs::statx(CWD, path, AtFlags::empty(), StatxFlags::empty());
    found.is_ok_and(|found| found.stx_attributes.contains(StatxAttributes::MOUNT_ROOT))
}
