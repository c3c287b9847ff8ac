//! `LocalStore`: a folder on this machine. `replace` has the commit protocol, `lock` the
//! `FILE.lock` protocol, `holds` the locks taken for programs, `watch` the change reports, and
//! `workspace` our own `.persistfs` folder.

mod archive;
mod holds;
mod listener;
mod lock;
mod metadata;
mod replace;
mod root;
mod watch;
pub mod workspace;

use std::fs::{self, File, Metadata};
use std::io::{self, Read};
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;

pub use lock::{is_bare_lock, is_own_lock};
pub use metadata::{meta_of, narrowed_by_folders};
pub use replace::sync_parent;
pub use workspace::is_own_name;

use super::archive::{Archive, Retention};
use super::{Access, Entry, EntryKind, EventSink, Expected, Hold, Lock, Meta, ReplaceHooks, Revision, Store, Stored};
use crate::error::{Error, ErrorKind, InFile, Result};
use crate::limits;
use archive::LocalArchive;
use metadata::if_present;
use watch::Watcher;

/// A file this small is compared by content too, since timestamps can be too coarse to tell.
const COMPARE_CONTENT_BYTES: usize = 1 << 20;
/// How often a commit that waits for a lock looks whether a program has taken it through the mount.
const HOLD_CHECK_TIME: Duration = Duration::from_millis(50);

pub struct LocalStore {
    root: PathBuf,
    read_only: bool,
    watcher: Arc<Watcher>,
    holds: holds::Holds,
}

impl LocalStore {
    /// The store is whatever `root` leads to at each moment, through any symlinks.
    /// With `poll`, changes are found by looking rather than through inotify.
    pub fn new(root: PathBuf, read_only: bool, poll: bool) -> Self {
        Self { watcher: Watcher::new(root.clone(), poll), root, read_only, holds: holds::Holds::default() }
    }

    /// The file itself, wherever symlinks lead.
    fn real_path(&self, path: &Path) -> io::Result<PathBuf> {
        let full = self.root.join(path);
        if full.is_symlink() { full.canonicalize() } else { Ok(full) }
    }

    /// Other programs lock beside whichever name they know the file by.
    fn names_of(&self, path: &Path) -> Vec<PathBuf> {
        let named = self.root.join(path);
        let real = self.real_path(path).ok().filter(|real| *real != named);
        [named].into_iter().chain(real).collect()
    }

    /// A symlink must not let in users whom a folder on the way to its target keeps out.
    fn narrowed(full: &Path, mut meta: Meta) -> Meta {
        if full.is_symlink() {
            meta.access = narrowed_by_folders(full, full.parent().unwrap_or(full), meta.access);
        }
        meta
    }

    fn read(&self, path: &Path) -> Result<Option<(Stored, Metadata)>> {
        let full = self.root.join(path);
        let Some(file) = if_present(open_to_read(&full)).in_file(path)? else { return Ok(None) };
        let metadata = file.metadata().in_file(path)?;
        let meta = Self::narrowed(&full, meta_of(&full, &metadata));
        if meta.kind != EntryKind::File {
            return Ok(None);
        }
        limits::check_size(meta.size).in_file(path)?;
        let mut bytes = Vec::new();
        bytes
            .try_reserve_exact(meta.size as usize)
            .map_err(|_| Error::from(ErrorKind::Os(libc::ENOMEM)).in_file(path))?;
        file.take(limits::MAX_BYTES as u64 + 1).read_to_end(&mut bytes).in_file(path)?;
        Ok(Some((Stored { bytes: bytes.into(), meta }, metadata)))
    }

    /// Looks again for what seems to be missing only because the store is being replaced.
    fn find<T>(&self, look: impl Fn() -> Result<Option<T>>) -> Result<Option<T>> {
        match look()? {
            None if self.watcher.root.wait_out_replacement() => look(),
            found => Ok(found),
        }
    }

    fn explained<T>(&self, path: &Path, outcome: Result<T>) -> Result<T> {
        let target = || self.real_path(path).unwrap_or_else(|_| self.root.join(path));
        outcome.map_err(|error| replace::explain_obstacle(error, &target()).in_file(path))
    }

    fn still_holds(&self, path: &Path, expected: &Stored) -> Result<bool> {
        Ok(if expected.bytes.len() <= COMPARE_CONTENT_BYTES {
            self.read(path)?
                .is_some_and(|(now, _)| now.meta.revision == expected.meta.revision && now.bytes == expected.bytes)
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

/// Does not hang if a pipe has taken the file's place.
fn open_to_read(path: &Path) -> io::Result<File> {
    File::options().read(true).custom_flags(libc::O_NONBLOCK).open(path)
}

impl Store for LocalStore {
    fn location(&self) -> String {
        self.root.canonicalize().as_ref().unwrap_or(&self.root).display().to_string()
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
        let Some(mut metadata) = self.find(|| if_present(full.symlink_metadata()).in_file(path))? else {
            return Ok(None);
        };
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
        let Some((stored, metadata)) = self.find(|| self.read(path))? else { return Ok(None) };
        self.watcher.follow_file(path, &metadata);
        Ok(Some(stored))
    }

    fn lock(&self, path: &Path, timeout: Duration) -> Result<Lock> {
        let started = Instant::now();
        let attempt = || -> Result<Lock> {
            if let Some(held) = self.holds.share(path) {
                return Ok(Box::new(held));
            }
            let patience = || timeout.saturating_sub(started.elapsed()).min(HOLD_CHECK_TIME);
            let locks: Result<Vec<_>> =
                self.names_of(path).iter().map(|file| lock::acquire(file, patience())).collect();
            Ok(Box::new(locks?))
        };
        loop {
            match attempt() {
                Err(error) if error.kind() == ErrorKind::Locked && started.elapsed() < timeout => {}
                Err(error) if error.kind() == ErrorKind::NotFound && self.watcher.root.wait_out_replacement() => {
                    return self.explained(path, attempt());
                }
                locked => return self.explained(path, locked),
            }
        }
    }

    fn try_hold(&self, path: &Path, is_shared: bool) -> Result<Option<Hold>> {
        let held = self.holds.try_hold(path, &self.names_of(path), is_shared).in_file(path)?;
        Ok(held.map(|held| Box::new(held) as Hold))
    }

    fn is_locked(&self, path: &Path) -> bool {
        self.holds.share(path).is_none() && self.names_of(path).iter().any(|name| holds::is_taken(name))
    }

    fn remove_lock(&self, path: &Path) -> Result<()> {
        self.names_of(path).iter().try_for_each(|name| holds::remove(name)).in_file(path)
    }

    fn replace(
        &self,
        path: &Path,
        expected: Expected<'_>,
        bytes: &Bytes,
        hooks: Option<&mut dyn ReplaceHooks>,
    ) -> Result<Option<Meta>> {
        let still_holds = |version: &Stored| self.still_holds(path, version);
        let replaced = replace::replace(&self.real_path(path).in_file(path)?, expected, bytes, hooks, still_holds);
        let meta = match replaced {
            Err(error) if error.kind() == ErrorKind::NotFound && self.watcher.root.wait_out_replacement() => None,
            replaced => self.explained(path, replaced)?,
        };
        meta.iter().for_each(|meta| self.watcher.committed(path, meta.revision));
        Ok(meta.map(|meta| Self::narrowed(&self.root.join(path), meta)))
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
        self.explained(path, fs::remove_file(&full).map_err(Error::from))?;
        sync_parent(&full).in_file(path)?;
        Ok(true)
    }

    fn make_folder(&self, path: &Path, mode: u32) -> Result<()> {
        let full = self.root.join(path);
        fs::create_dir(&full).in_file(path)?;
        // Our own umask has no say, but a folder passes its set-group-id bit on.
        let inherited = full.metadata().in_file(path)?.permissions().mode() & 0o2000;
        fs::set_permissions(&full, fs::Permissions::from_mode(mode | inherited)).in_file(path)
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
        self.explained(from, fs::rename(&source, &target).map_err(Error::from))?;
        sync_parent(&target).in_file(from)?;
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

    fn catch_up(&self, folder: &Path) {
        self.watcher.catch_up(folder);
    }

    fn archive(&self, retention: Retention) -> Option<Box<dyn Archive>> {
        Some(Box::new(LocalArchive::new(&self.root, retention)))
    }
}
