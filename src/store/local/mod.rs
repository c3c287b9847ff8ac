//! `LocalStore`: a folder on this machine. `replace` has the commit protocol, `lock` the
//! `FILE.lock` protocol, `watch` the change reports, and `workspace` our own `.persistfs` folder.

mod lock;
mod replace;
mod watch;
pub mod workspace;

use std::fs::{self, File, Metadata};
use std::io::{self, Read};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use bytes::Bytes;

pub use lock::is_bare_lock;
pub use replace::sync_parent;

use super::{Access, Entry, EntryKind, EventSink, Expected, Lock, Meta, Revision, Store, Stored, Witness};
use crate::error::{Error, ErrorKind, InFile, Result};
use crate::limits;
use watch::Watcher;

/// A file this small is compared by content too, since timestamps can be too coarse to tell.
const COMPARE_CONTENT_BYTES: usize = 1 << 20;

pub struct LocalStore {
    root: PathBuf,
    read_only: bool,
    watcher: Arc<Watcher>,
}

impl LocalStore {
    /// With `poll`, changes are found by looking rather than through inotify.
    pub fn new(root: PathBuf, read_only: bool, poll: bool) -> Self {
        Self { watcher: Watcher::new(root.clone(), poll), root, read_only }
    }

    /// The file itself, wherever symlinks lead.
    fn real_path(&self, path: &Path) -> io::Result<PathBuf> {
        let full = self.root.join(path);
        if full.is_symlink() { full.canonicalize() } else { Ok(full) }
    }

    /// A symlink must not let in users whom a folder on the way to its target keeps out.
    fn narrowed(full: &Path, mut meta: Meta) -> Meta {
        let Some(real) = full.is_symlink().then(|| full.canonicalize().ok()).flatten() else { return meta };
        for folder in real.ancestors().skip(1).take_while(|folder| !full.starts_with(folder)) {
            let way = folder.metadata().map(|metadata| meta_of(folder, &metadata).access);
            meta.access.mode &= match way {
                Ok(way) if way.mode & 0o011 == 0o011 => 0o7777,
                Ok(way) if way.mode & 0o010 != 0 && way.gid == meta.access.gid => 0o7770,
                _ => 0o7700,
            };
        }
        meta
    }

    fn still_holds(&self, path: &Path, expected: &Stored) -> Result<bool> {
        Ok(if expected.bytes.len() <= COMPARE_CONTENT_BYTES {
            self.load(path)?
                .is_some_and(|now| now.meta.revision == expected.meta.revision && now.bytes == expected.bytes)
        } else {
            self.stat(path)?.is_some_and(|now| now.revision == expected.meta.revision)
        })
    }

    /// Removes what a commit left behind when its daemon was killed.
    fn sweep(&self, leftover: &Path, file: &str) {
        if !self.read_only
            && let Ok(_lock) = lock::acquire(&leftover.with_file_name(file), Duration::ZERO)
        {
            let _ = fs::remove_file(leftover);
        }
    }
}

pub fn revision_of(metadata: &Metadata) -> Revision {
    let times =
        [metadata.mtime(), metadata.mtime_nsec(), metadata.ctime(), metadata.ctime_nsec()].map(i64::cast_unsigned);
    let fields = [metadata.dev(), metadata.ino(), metadata.size()].into_iter().chain(times);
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

fn if_present<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::NotADirectory) => Ok(None),
        other => other.map(Some),
    }
}

/// Does not hang if a pipe has taken the file's place.
fn open_to_read(path: &Path) -> io::Result<File> {
    File::options().read(true).custom_flags(libc::O_NONBLOCK).open(path)
}

impl Store for LocalStore {
    fn location(&self) -> String {
        self.root.display().to_string()
    }

    fn local_folder(&self) -> Option<&Path> {
        Some(&self.root)
    }

    fn list(&self, folder: &Path) -> Result<Vec<Entry>> {
        let mut entries = Vec::new();
        for entry in fs::read_dir(self.root.join(folder)).in_file(folder)? {
            let entry = entry.in_file(folder)?;
            let name = entry.file_name();
            let kind = match entry.file_type() {
                Ok(kind) if kind.is_dir() => EntryKind::Folder,
                Ok(kind) if kind.is_file() || entry.path().is_file() => EntryKind::File,
                _ => EntryKind::Other,
            };
            match name.to_str().and_then(replace::staged_for) {
                Some(file) => self.sweep(&entry.path(), file),
                None if is_own_name(&name) => {}
                None => {
                    self.watcher.saw(&folder.join(&name));
                    entries.push(Entry { name, kind });
                }
            }
        }
        Ok(entries)
    }

    fn stat(&self, path: &Path) -> Result<Option<Meta>> {
        let full = self.root.join(path);
        let Some(mut metadata) = if_present(full.symlink_metadata()).in_file(path)? else { return Ok(None) };
        self.watcher.saw(path);
        if metadata.is_symlink() {
            self.watcher.follow_link(path);
            metadata = full.metadata().ok().filter(Metadata::is_file).unwrap_or(metadata);
        }
        Ok(Some(Self::narrowed(&full, meta_of(&full, &metadata))))
    }

    fn head(&self, path: &Path, count: usize) -> Result<Bytes> {
        let mut head = Vec::with_capacity(count);
        open_to_read(&self.root.join(path))
            .and_then(|file| file.take(count as u64).read_to_end(&mut head))
            .in_file(path)?;
        Ok(head.into())
    }

    fn load(&self, path: &Path) -> Result<Option<Stored>> {
        let full = self.root.join(path);
        let Some(file) = if_present(open_to_read(&full)).in_file(path)? else { return Ok(None) };
        let meta = Self::narrowed(&full, meta_of(&full, &file.metadata().in_file(path)?));
        if meta.kind != EntryKind::File {
            return Ok(None);
        }
        limits::check_size(meta.size).in_file(path)?;
        let mut bytes = Vec::new();
        bytes
            .try_reserve_exact(meta.size as usize)
            .map_err(|_| Error::from(ErrorKind::Os(libc::ENOMEM)).in_file(path))?;
        file.take(limits::MAX_BYTES as u64 + 1).read_to_end(&mut bytes).in_file(path)?;
        Ok(Some(Stored { bytes: bytes.into(), meta }))
    }

    fn lock(&self, path: &Path, timeout: Duration) -> Result<Lock> {
        // Other programs lock beside whichever name they know the file by.
        let (named, real) = (self.root.join(path), self.real_path(path).ok());
        let beside_name = lock::acquire(&named, timeout).in_file(path)?;
        let beside_target = real.filter(|real| *real != named).map(|real| lock::acquire(&real, timeout));
        Ok(Box::new((beside_target.transpose().in_file(path)?, beside_name)))
    }

    fn replace(
        &self,
        path: &Path,
        expected: Expected<'_>,
        bytes: &Bytes,
        witness: Option<&mut dyn Witness>,
    ) -> Result<Option<Meta>> {
        let still_holds = |version: &Stored| self.still_holds(path, version);
        let replaced = replace::replace(&self.real_path(path).in_file(path)?, expected, bytes, witness, still_holds);
        Ok(replaced.in_file(path)?.map(|meta| Self::narrowed(&self.root.join(path), meta)))
    }

    fn sync(&self, path: &Path) -> Result<()> {
        let sync = |real: PathBuf| open_to_read(&real)?.sync_all().and_then(|()| sync_parent(&real));
        match if_present(self.real_path(path).and_then(sync)) {
            // Filesystems that cannot be written, such as squashfs, have no fsync.
            Err(error) if matches!(error.raw_os_error(), Some(libc::EINVAL | libc::EROFS)) => Ok(()),
            synced => synced.map(drop).in_file(path),
        }
    }

    fn remove(&self, path: &Path, expected: Revision) -> Result<bool> {
        if self.stat(path)?.is_none_or(|meta| meta.revision != expected) {
            return Ok(false);
        }
        let full = self.root.join(path);
        fs::remove_file(&full).and_then(|()| sync_parent(&full)).in_file(path)?;
        Ok(true)
    }

    fn remove_folder(&self, path: &Path) -> Result<()> {
        fs::remove_dir(self.root.join(path)).in_file(path)
    }

    fn rename(&self, from: &Path, to: &Path) -> Result<()> {
        let (source, target) = (self.root.join(from), self.root.join(to));
        if from.parent() != to.parent() && fs::read_link(&source).is_ok_and(|link| link.is_relative()) {
            let cause =
                "is a relative symlink, which would lead elsewhere from another folder; move it in the store itself";
            return Err(Error::new(ErrorKind::NotPermitted, cause).in_file(from));
        }
        fs::rename(&source, &target).and_then(|()| sync_parent(&target)).in_file(from)?;
        if from.parent() == to.parent() { Ok(()) } else { sync_parent(&source).in_file(from) }
    }

    fn set_access(&self, path: &Path, access: Access) -> Result<()> {
        let full = self.root.join(path);
        let now = Self::narrowed(&full, meta_of(&full, &full.metadata().in_file(path)?)).access;
        if (now.uid, now.gid) != (access.uid, access.gid) {
            std::os::unix::fs::chown(&full, Some(access.uid), Some(access.gid)).in_file(path)?;
        }
        if now.mode != access.mode {
            fs::set_permissions(&full, fs::Permissions::from_mode(access.mode)).in_file(path)?;
        }
        Ok(())
    }

    fn subscribe(&self, sink: EventSink) -> Result<()> {
        self.watcher.start(sink)
    }

    fn watch(&self, folder: &Path) {
        self.watcher.watch(folder);
    }
}

/// Whether a file of this name is ours: the workspace, or a version on its way in.
pub fn is_own_name(name: &std::ffi::OsStr) -> bool {
    name == workspace::FOLDER_NAME || name.as_encoded_bytes().ends_with(replace::STAGED_SUFFIX.as_bytes())
}
