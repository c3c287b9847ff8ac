//! `Emptied`: folders that this mount made, or whose last file it took away. etcd has none, but here they
//! stay until they are removed, as `rm -r` and a shell that is in one expect.

use std::collections::HashMap;
use std::path::{Path, PathBuf};

use parking_lot::{Mutex, RwLock};

use super::mirror::Mirror;
use crate::store::{Entry, EntryKind, Meta};

#[derive(Default)]
pub(super) struct Emptied(Mutex<HashMap<PathBuf, Meta>>);

impl Emptied {
    /// Keeps the folders above `path` that `taking_away` leaves empty.
    pub fn across<T>(&self, mirror: &RwLock<Mirror>, path: &Path, taking_away: impl FnOnce() -> T) -> T {
        let folders = || path.ancestors().skip(1).filter_map(|folder| Some((folder, mirror.read().stat(folder)?)));
        folders().for_each(|(folder, meta)| _ = self.0.lock().insert(folder.to_owned(), meta));
        let outcome = taking_away();
        folders().for_each(|(folder, _)| _ = self.0.lock().remove(folder));
        outcome
    }

    pub fn add(&self, folder: &Path, meta: Meta) {
        self.0.lock().insert(folder.to_owned(), meta);
    }

    pub fn stat(&self, folder: &Path) -> Option<Meta> {
        self.0.lock().get(folder).copied()
    }

    /// Adds to what etcd has in `folder`.
    pub fn list(&self, folder: &Path, stored: Option<Vec<Entry>>) -> Option<Vec<Entry>> {
        let mut entries = stored.or_else(|| self.stat(folder).map(|_| Vec::new()))?;
        for name in
            self.0.lock().keys().filter(|path| path.parent() == Some(folder)).filter_map(|path| path.file_name())
        {
            if entries.iter().all(|entry| entry.name != name) {
                entries.push(Entry { name: name.to_owned(), kind: EntryKind::Folder });
            }
        }
        Some(entries)
    }

    /// Forgets `folder` and all below it.
    pub fn forget(&self, folder: &Path) {
        self.0.lock().retain(|path, _| !path.starts_with(folder));
    }
}
