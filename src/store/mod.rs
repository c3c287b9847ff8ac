//! Where hashes are kept. A `Store` loads a file with its revision, replaces it if that revision
//! still holds, lists folders and reports changes. It knows nothing of formats. Paths are relative
//! to the store, and the empty path is its top folder.

pub mod archive;
#[cfg(feature = "etcd")]
pub mod etcd;
pub mod etcd_flags;
pub mod local;

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use bytes::Bytes;

use crate::error::{ErrorKind, Result};

/// Differs whenever the file may differ. Only the store that made it knows what is in it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Revision(pub u128);

/// Who owns a file and who may use it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct Access {
    pub uid: u32,
    pub gid: u32,
    /// Permission bits only.
    pub mode: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum EntryKind {
    /// A regular file, or a symlink that leads to one.
    File,
    Folder,
    /// Any other symlink, a socket, a pipe or a device.
    Other,
}

#[derive(Clone, Debug)]
pub struct Entry {
    pub name: OsString,
    pub kind: EntryKind,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Meta {
    pub kind: EntryKind,
    pub size: u64,
    pub modified: SystemTime,
    pub access: Access,
    pub revision: Revision,
}

/// One version of a file.
#[derive(Clone, Debug)]
pub struct Stored {
    pub bytes: Bytes,
    pub meta: Meta,
}

/// What a replacement takes the place of.
#[derive(Clone, Copy)]
pub enum Expected<'a> {
    /// Nothing: the file is new, and gets this owner and mode where the store has such things.
    Absent(Access),
    Version(&'a Stored),
}

/// Lets a journal record the instant at which a replacement happens. Stores without a local
/// folder have no journal and never call it.
pub trait ReplaceHooks {
    /// Makes the staged file's name one that no other replacement uses.
    fn label(&self) -> &str;
    /// The new version is durable at `staged`, and has replaced the file once that name is gone.
    fn staged(&mut self, staged: &Path) -> Result<()>;
    /// The replacement did not happen, and `staged` is about to be removed.
    fn abandoned(&mut self) -> Result<()>;
}

/// Something changed, by our hand or another's.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Event {
    /// This name was made, replaced or removed, or its attributes changed.
    Entry(PathBuf),
    /// This file was written in place, so even an equal revision proves nothing.
    Rewritten(PathBuf),
    /// Events were lost: anything may have changed.
    Everything,
}

/// Called from a thread of the store's, or from within `Store::catch_up`, which it must not call
/// itself. It returns quickly.
pub type EventSink = Arc<dyn Fn(Event) + Send + Sync>;

/// Holds a file's lock until dropped.
pub type Lock = Box<dyn Send>;

/// Holds a file's lock for a program until dropped. Dropping it may wait for the store.
pub type Hold = Box<dyn Send + Sync>;

pub trait Store: Send + Sync {
    /// The folder, file or URL, as messages and `findmnt` show it.
    fn location(&self) -> String;

    /// The folder on this machine, for what only such a store has: logs, the journal, and ordinary
    /// files opened directly.
    fn local_folder(&self) -> Option<&Path> {
        None
    }

    fn list(&self, folder: &Path) -> Result<Vec<Entry>>;

    fn stat(&self, path: &Path) -> Result<Option<Meta>>;

    /// Up to `count` bytes from the start of a file.
    fn head(&self, path: &Path, count: usize) -> Result<Bytes>;

    /// After `replace` or `remove` reported a conflict, this gives the version that caused it or a
    /// later one. It never gives an older version than one this store wrote.
    fn load(&self, path: &Path) -> Result<Option<Stored>>;

    /// Keeps cooperating writers away from a file. A store with transactions only waits for those
    /// who hold the lock now, and fails a change as `Locked` if somebody has taken it since.
    fn lock(&self, _path: &Path, _timeout: Duration) -> Result<Lock> {
        Ok(Box::new(()))
    }

    /// Takes the lock of the hash file `path` on behalf of a program, without waiting for it. `None`
    /// means that somebody else has it, which may be another `Hold` of this store. Once it is
    /// granted, `load` gives all that was committed before. Other mounts' commits of the file then
    /// wait, and this store's go through for as long as the lock is really held.
    fn try_hold(&self, _path: &Path, _is_shared: bool) -> Result<Option<Hold>> {
        Err(ErrorKind::Unsupported.into())
    }

    /// Whether `lock` would have to wait just now, as far as that can be told at little cost.
    fn is_locked(&self, _path: &Path) -> bool {
        false
    }

    /// Removes the lock file of `path`, if there is such a thing. The caller has a `Hold` on it.
    fn remove_lock(&self, _path: &Path) -> Result<()> {
        Ok(())
    }

    /// Replaces a file atomically and durably. `None` is a conflict: the file is not what was
    /// expected, and nothing was changed.
    fn replace(
        &self,
        path: &Path,
        expected: Expected<'_>,
        bytes: &Bytes,
        hooks: Option<&mut dyn ReplaceHooks>,
    ) -> Result<Option<Meta>>;

    /// Stands in for a `replace` that would change nothing: whether the file is still at this
    /// revision, or for `None` absent. False is a conflict. Only a store whose reads may lag has to ask.
    fn confirm(&self, _path: &Path, _expected: Option<Revision>) -> Result<bool> {
        Ok(true)
    }

    /// Makes the file durable as it is, whoever wrote it.
    fn sync(&self, _path: &Path) -> Result<()> {
        Ok(())
    }

    /// False on a conflict.
    fn remove(&self, path: &Path, expected: Revision) -> Result<bool>;

    /// Where folders are only prefixes, an empty one lasts as long as the mount.
    fn make_folder(&self, _path: &Path, _mode: u32) -> Result<()> {
        Err(ErrorKind::Unsupported.into())
    }

    /// Removes a folder if it is empty.
    fn remove_folder(&self, path: &Path) -> Result<()>;

    /// Renames a file or folder, replacing a file at `to`.
    fn rename(&self, from: &Path, to: &Path) -> Result<()>;

    /// Changes a file's owner and mode, where the store has such things.
    fn set_access(&self, _path: &Path, _access: Access) -> Result<()> {
        Ok(())
    }

    /// Starts reporting changes. Called once.
    fn subscribe(&self, sink: EventSink) -> Result<()>;

    /// Asks for events about the entries of a folder. A store may report more than was asked for.
    fn watch(&self, _folder: &Path) {}

    /// Hands the sink, before it returns, the event for each name that has come into a watched
    /// `folder`, so that a caller who misses a name can tell whether it is really absent.
    fn catch_up(&self, _folder: &Path) {}

    /// Where the earlier versions of its files are, if it can keep any.
    fn archive(&self, _retention: archive::Retention) -> Option<Box<dyn archive::Archive>> {
        None
    }

    /// Whether a change to the file might well be refused, so that `confirm` is worth asking beforehand.
    fn may_refuse(&self, _path: &Path) -> bool {
        false
    }

    /// Why writes cannot succeed just now, if that is known.
    fn trouble(&self) -> Option<String> {
        None
    }
}
