//! `Mirror` is the copy of the prefix in memory that answers all reads. The watch moves it forward
//! revision by revision, and transactions tell it about single spans sooner. No key ever goes back.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::sync::mpsc::Sender;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use xxhash_rust::xxh3::xxh3_64;

use super::layout::{self, Layout};
use super::wire::{Change, KeyValue, Span};
use crate::error::Result;
use crate::store::{Access, Entry, EntryKind, Event, Meta, Revision, Stored};

pub(super) struct Mirror {
    layout: Layout,
    access: Access,
    /// Every key under the prefix, our own records included.
    keys: BTreeMap<Vec<u8>, KeyValue>,
    files: HashMap<PathBuf, Stored>,
    folders: HashMap<PathBuf, Folder>,
    /// All changes up to here are in.
    revision: i64,
    /// Spans that are known as of a later revision.
    ahead: Vec<(Span, i64)>,
    pub events: Option<Sender<Event>>,
}

struct Folder {
    names: BTreeSet<OsString>,
    modified: SystemTime,
    changes: u64,
}

impl Default for Folder {
    fn default() -> Folder {
        Folder { names: BTreeSet::new(), modified: SystemTime::UNIX_EPOCH, changes: 0 }
    }
}

/// The `mod_revision` within a file's revision.
pub(super) fn mod_revision(revision: Revision) -> i64 {
    revision.0 as i64
}

/// Now, but later than `previous` even if the clocks of two machines disagree.
pub(super) fn time_after(previous: Option<SystemTime>) -> SystemTime {
    previous.map_or(SystemTime::UNIX_EPOCH, |time| time + Duration::from_micros(1)).max(SystemTime::now())
}

impl Mirror {
    pub fn new(layout: Layout, access: Access) -> Mirror {
        let top = Folder { modified: SystemTime::now(), ..Folder::default() };
        Mirror {
            layout,
            access,
            keys: BTreeMap::new(),
            files: HashMap::new(),
            folders: HashMap::from([(PathBuf::new(), top)]),
            revision: 0,
            ahead: Vec::new(),
            events: None,
        }
    }

    pub fn revision(&self) -> i64 {
        self.revision
    }

    /// The cluster had reached at least this revision.
    pub fn latest_revision(&self) -> i64 {
        self.ahead.iter().map(|(_, revision)| *revision).fold(self.revision, i64::max)
    }

    pub fn keys_in(&self, span: &Span) -> impl Iterator<Item = &KeyValue> + use<'_> {
        self.keys.range(span.start.clone()..span.end.clone()).map(|(_, known)| known)
    }

    /// The revision of the version key, which is 0 until the first write, if we know that version.
    pub fn checked_version(&self) -> Result<i64> {
        let Some(version) = self.keys.get(&self.layout.version_key()) else { return Ok(0) };
        layout::check_version(&version.value).map(|()| version.mod_revision)
    }

    pub fn file(&self, path: &Path) -> Option<&Stored> {
        self.files.get(path)
    }

    pub fn created_at(&self, path: &Path) -> Option<i64> {
        self.keys.get(&self.layout.key(path)).map(|known| known.create_revision)
    }

    /// 0 if the key has none, or is not there.
    pub fn lease(&self, key: &[u8]) -> i64 {
        self.keys.get(key).map_or(0, |known| known.lease)
    }

    pub fn file_meta(&self, bytes: &[u8], mod_revision: i64, modified: SystemTime) -> Meta {
        // A cluster restored from a backup uses its revision numbers again.
        let revision = Revision(u128::from(xxh3_64(bytes)) << 64 | u128::from(mod_revision as u64));
        Meta { kind: EntryKind::File, size: bytes.len() as u64, modified, access: self.access, revision }
    }

    /// Where another program made both `a` and `a/b`, the folder hides the file.
    pub fn stat(&self, path: &Path) -> Option<Meta> {
        let Some(folder) = self.folders.get(path) else { return self.file(path).map(|file| file.meta) };
        let searchable = self.access.mode | (self.access.mode & 0o444) >> 2;
        Some(Meta {
            kind: EntryKind::Folder,
            size: 0,
            modified: folder.modified,
            access: Access { mode: searchable | 0o700, ..self.access },
            revision: Revision(folder.changes.into()),
        })
    }

    pub fn list(&self, folder: &Path) -> Option<Vec<Entry>> {
        let entry = |name: &OsString| {
            let is_folder = self.folders.contains_key(&folder.join(name));
            Entry { name: name.clone(), kind: if is_folder { EntryKind::Folder } else { EntryKind::File } }
        };
        Some(self.folders.get(folder)?.names.iter().map(entry).collect())
    }

    /// Takes in whole revisions from the watch.
    pub fn follow(&mut self, changes: Vec<Change>) {
        let Some(last) = changes.last().map(|change| change.kv.mod_revision) else { return };
        let mut touched = BTreeSet::new();
        for change in changes {
            if self.is_news(&change.kv.key, change.kv.mod_revision) {
                let key = change.kv.key.clone();
                self.set(&key, (!change.is_removal()).then_some(change.kv));
                touched.insert(key);
            }
        }
        self.show(touched);
        self.advance(last);
    }

    /// Takes in that, at `revision`, the spans held the keys `found` and no others.
    pub fn learn(&mut self, spans: Vec<Span>, found: Vec<KeyValue>, revision: i64) {
        let known = spans.iter().flat_map(|span| self.keys_in(span));
        let mut states: BTreeMap<Bytes, Option<KeyValue>> = known.map(|old| (old.key.clone(), None)).collect();
        states.extend(found.into_iter().map(|new| (new.key.clone(), Some(new))));
        states.retain(|key, _| self.is_news(key, revision));
        let touched = states.keys().cloned().collect();
        states.into_iter().for_each(|(key, state)| self.set(&key, state));
        self.show(touched);
        if revision > self.revision {
            self.ahead.retain(|(span, since)| *since > revision || !spans.contains(span));
            self.ahead.extend(spans.into_iter().map(|span| (span, revision)));
        }
    }

    /// Takes in that the key was gone at `revision`.
    pub fn forget(&mut self, key: &[u8], revision: i64) {
        self.learn(vec![Span::key(key)], Vec::new(), revision);
    }

    /// Takes in the whole prefix. `went_back` says that the cluster lost revisions we had seen.
    pub fn reload(&mut self, found: Vec<KeyValue>, revision: i64, went_back: bool) {
        if went_back {
            self.revision = 0;
            self.ahead.clear();
        }
        self.learn(vec![self.layout.everything()], found, revision);
        self.advance(revision);
    }

    /// Takes in that all changes up to `revision` are in.
    pub fn advance(&mut self, revision: i64) {
        self.revision = self.revision.max(revision);
        self.ahead.retain(|(_, since)| *since > revision);
    }

    fn is_news(&self, key: &[u8], revision: i64) -> bool {
        revision > self.revision && !self.ahead.iter().any(|(span, since)| *since >= revision && span.contains(key))
    }

    fn set(&mut self, key: &[u8], state: Option<KeyValue>) {
        match (state, self.keys.get(key)) {
            // Keeps sharing its bytes with the file.
            (Some(new), Some(old)) if new.mod_revision == old.mod_revision && new.value == old.value => {
                self.keys.insert(key.to_vec(), KeyValue { value: old.value.clone(), ..new })
            }
            (Some(new), _) => self.keys.insert(key.to_vec(), new),
            (None, _) => self.keys.remove(key),
        };
    }

    /// Brings files and folders in line with these keys, once their times are in as well.
    fn show(&mut self, touched: BTreeSet<Bytes>) {
        for key in touched {
            let Some(path) = self.layout.path(&key) else { continue };
            let before = self.files.get(path).map(|file| file.meta);
            let file = self.keys.get(&key[..]).map(|new| {
                let time = self.keys.get(&self.layout.time_key(&key));
                let recorded = time.filter(|time| time.mod_revision == new.mod_revision);
                let modified = recorded.and_then(|time| layout::read_time(&time.value));
                let modified = modified.unwrap_or_else(|| time_after(before.map(|meta| meta.modified)));
                Stored { bytes: new.value.clone(), meta: self.file_meta(&new.value, new.mod_revision, modified) }
            });
            if file.as_ref().map(|file| file.meta.revision) == before.map(|meta| meta.revision) {
                continue;
            }
            match file {
                Some(file) => self.files.insert(path.to_owned(), file),
                None => self.files.remove(path),
            };
            self.update_folders(path);
        }
    }

    /// Lists or unlists a changed name, and likewise each folder that comes or goes with it.
    fn update_folders(&mut self, mut path: &Path) {
        while let (Some(parent), Some(name)) = (path.parent(), path.file_name()) {
            if let Some(events) = &self.events {
                let _ = events.send(Event::Entry(path.to_owned()));
            }
            let exists = self.files.contains_key(path) || self.folders.contains_key(path);
            let folder = self.folders.entry(parent.to_owned()).or_default();
            let was_empty = folder.names.is_empty();
            if exists {
                folder.names.insert(name.to_owned());
            } else {
                folder.names.remove(name);
            }
            folder.modified = time_after(Some(folder.modified));
            folder.changes += 1;
            if folder.names.is_empty() && parent != Path::new("") {
                self.folders.remove(parent);
            } else if !was_empty {
                return;
            }
            path = parent;
        }
    }
}
