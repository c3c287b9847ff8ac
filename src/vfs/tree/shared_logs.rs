//! `SharedLogs`: logs that are not files of the store, laid over its folders. A file that has a log's
//! name is hidden, with a warning.

use std::collections::HashSet;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;

use crate::error::{ErrorKind, Result};
use crate::hash::Reports;
use crate::logs::store::LogStore;
use crate::store::{Entry, EntryKind, Store};

pub struct SharedLogs {
    pub store: Arc<dyn LogStore>,
    reports: Arc<Reports>,
    hidden: Mutex<HashSet<PathBuf>>,
}

impl SharedLogs {
    pub fn new(store: Arc<dyn LogStore>, reports: Arc<Reports>) -> Self {
        Self { store, reports, hidden: Mutex::default() }
    }

    /// Whether there is a log in this folder or below it.
    pub fn fill(&self, folder: &Path) -> bool {
        !self.entries(folder).is_empty()
    }

    fn entries(&self, folder: &Path) -> Vec<Entry> {
        let logs = self.store.list(folder).ok().flatten().into_iter().flatten();
        let folders = self.store.folders(folder).into_iter().map(|name| Entry { name, kind: EntryKind::Folder });
        logs.map(|name| Entry { name, kind: EntryKind::File }).chain(folders).collect()
    }

    /// The entries of a folder, with its logs among them.
    pub fn list(&self, files: &dyn Store, folder: &Path, is_log_name: impl Fn(&Path) -> bool) -> Result<Vec<Entry>> {
        let ours = self.entries(folder);
        let mut entries = match files.list(folder) {
            Err(error) if error.kind() == ErrorKind::NotFound && !ours.is_empty() => Vec::new(),
            listed => listed?,
        };
        entries.retain(|entry| !self.hides(&folder.join(&entry.name), entry.kind, &is_log_name));
        let taken: HashSet<_> = entries.iter().map(|entry| entry.name.clone()).collect();
        entries.extend(ours.into_iter().filter(|entry| !taken.contains(&entry.name)));
        Ok(entries)
    }

    /// What `path` is, given what the store has there.
    pub fn kind(
        &self,
        path: &Path,
        stored: Option<EntryKind>,
        is_log_name: impl Fn(&Path) -> bool,
    ) -> Option<EntryKind> {
        let ours = || {
            self.store.exists(path).then_some(EntryKind::File).or_else(|| self.fill(path).then_some(EntryKind::Folder))
        };
        stored.filter(|kind| !self.hides(path, *kind, &is_log_name)).or_else(ours)
    }

    fn hides(&self, path: &Path, kind: EntryKind, is_log_name: impl Fn(&Path) -> bool) -> bool {
        let is_hidden = self.store.exists(path) || kind != EntryKind::Folder && is_log_name(path);
        if is_hidden && self.hidden.lock().insert(path.to_owned()) {
            let warning = "the store's own file of this name is hidden, since --logs keeps logs elsewhere; \
                           append it to the log if you want its lines, and move it away";
            self.reports.warn(path, warning, 0, false);
        }
        is_hidden
    }
}
