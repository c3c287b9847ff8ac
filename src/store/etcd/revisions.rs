//! `Revisions`: a file's history, read from etcd's own revisions until it compacts them.
//!
//! etcd does not know who wrote a revision, or when. So a commit also overwrites the file's `Record`,
//! in the same transaction. Reading both keys as of an old revision then tells whether that version
//! was ours, and whose.

use std::collections::HashMap;
use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::layout;
use super::mirror::mod_revision;
use super::replica::Replica;
use super::wire::{KeyValue, Put, Range, Span};
use crate::error::{Error, ErrorKind, Result};
use crate::store::archive::{Action, Archive, Note, Past, Recording};
use crate::store::{Access, EntryKind, Stored};

const LAYOUT: u32 = 1;

/// The records that the commits under way are to carry, by the file that they change.
#[derive(Default)]
pub(super) struct Pending(Mutex<HashMap<PathBuf, Put>>);

pub(super) struct Revisions {
    pub replica: Arc<Replica>,
    pub pending: Arc<Pending>,
    pub versions: usize,
    pub access: Access,
}

#[derive(Serialize, Deserialize)]
struct Record {
    layout: u32,
    note: Note,
    /// The revision of the first change in the run that this one continues.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    run_start: Option<i64>,
    /// The file's name before this change, if it was a rename.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    was: Option<String>,
}

struct Announced<'a>(&'a Pending, PathBuf);

impl Pending {
    pub fn of(&self, path: &Path) -> Option<Put> {
        self.0.lock().get(path).cloned()
    }
}

impl Recording for Announced<'_> {}

impl Drop for Announced<'_> {
    fn drop(&mut self) {
        self.0.0.lock().remove(&self.1);
    }
}

impl Record {
    /// `None` also for a later layout, whose change then counts as another program's.
    fn written_with(found: &KeyValue, revision: i64) -> Option<Self> {
        let record: Self = serde_json::from_slice(&found.value).ok()?;
        (found.mod_revision == revision && record.layout == LAYOUT).then_some(record)
    }
}

impl Revisions {
    /// A key as of `revision`, where 0 is now. Fails as stale if that was compacted.
    fn read(&self, key: &[u8], revision: i64, with_value: bool) -> Result<Range> {
        let mut request = Span::key(key).request();
        request["revision"] = revision.to_string().into();
        request["keys_only"] = (!with_value).into();
        self.replica.client.call_patiently("kv/range", &request)
    }

    /// The revision that removed a key which is absent at `absent`. etcd has no such question, so
    /// this looks back in growing steps, no further than `floor`, and then halves the gap.
    fn removal(&self, key: &[u8], mut absent: i64, floor: i64) -> Result<Option<i64>> {
        let is_absent = |revision: i64| match self.read(key, revision, false) {
            Err(error) if error.kind() == ErrorKind::Stale => Ok(false),
            found => found.map(|found| found.kvs.is_empty()),
        };
        let (mut earlier, mut step) = (absent, 1);
        while earlier == absent {
            if absent <= floor {
                return Ok(None);
            }
            (earlier, step) = ((absent - step).max(floor), step * 2);
            if is_absent(earlier)? {
                absent = earlier;
            }
        }
        while absent - earlier > 1 {
            let middle = earlier.midpoint(absent);
            if is_absent(middle)? { absent = middle } else { earlier = middle }
        }
        // The search also ends where the compacted revisions begin.
        self.read(key, earlier, false).map(|_| Some(absent))
    }

    /// What `path` was at revision `at`, with its record if that change was ours.
    fn version_at(&self, path: &Path, at: i64) -> Result<Option<(Past, Option<Record>)>> {
        let layout = &self.replica.layout;
        let key = layout.key(path);
        let file = self.read(&key, at, false)?;
        let at = if at == 0 { file.header.revision } else { at };
        let record = self.read(&layout.history_key(&key), at, true)?.kvs.pop();
        let time = self.read(&layout.time_key(&key), at, true)?.kvs.pop();
        let revision = match file.kvs.first() {
            Some(file) => Some(file.mod_revision),
            None => {
                // The file was there at our last change to it, or just before.
                let known = record.iter().chain(&time).map(|found| found.mod_revision - 1).max();
                self.removal(&key, at, known.unwrap_or(1).max(1))?
            }
        };
        Ok(revision.map(|revision| {
            let record = record.and_then(|found| Record::written_with(&found, revision));
            let written =
                time.filter(|time| time.mod_revision == revision).and_then(|time| layout::read_time(&time.value));
            let past = Past {
                number: revision.cast_unsigned(),
                time: record.as_ref().map(|record| record.note.time()).or(written),
                note: record.as_ref().map(|record| record.note.clone()),
                access: self.access,
                exists: !file.kvs.is_empty(),
                place: (path.to_owned(), at.cast_unsigned()),
            };
            (past, record)
        }))
    }

    /// Where the run began that `note` continues, if the change that made `old` was part of it.
    fn run_start(&self, key: &[u8], old: &Stored, note: &Note) -> Option<i64> {
        let (mirror, revision) = (self.replica.mirror.read(), mod_revision(old.meta.revision));
        let earlier = Record::written_with(mirror.keys_in(&Span::key(key)).next()?, revision)?;
        note.continues(&earlier.note).then(|| earlier.run_start.unwrap_or(revision))
    }
}

impl Archive for Revisions {
    fn begin(&self, path: &Path, action: Action<'_>, note: Note) -> Result<Box<dyn Recording + '_>> {
        let layout = &self.replica.layout;
        let key_of = |path: &Path| layout.writable_key(path).map(|key| layout.history_key(&key));
        let is_file = self.replica.mirror.read().stat(path).is_none_or(|meta| meta.kind == EntryKind::File);
        let (key, old, was) = match action {
            Action::Write(old) => (key_of(path)?, old, None),
            Action::Remove(old) => (key_of(path)?, Some(old), None),
            Action::RenameTo(to) => (key_of(to)?, None, path.to_str().map(str::to_owned)),
        };
        let record =
            Record { layout: LAYOUT, run_start: old.and_then(|old| self.run_start(&key, old, &note)), note, was };
        // A record for each file of a folder could make its rename too large for one transaction.
        if is_file {
            let text = serde_json::to_vec(&record).map_err(|error| Error::invalid(error.to_string()))?;
            self.pending.0.lock().insert(path.to_owned(), Put::lasting(key, text));
        }
        Ok(Box::new(Announced(&self.pending, path.to_owned())))
    }

    fn versions(&self, path: &Path) -> Result<Vec<Past>> {
        let (mut versions, mut path, mut at) = (Vec::new(), path.to_owned(), 0);
        while versions.len() <= self.versions {
            let (past, record) = match self.version_at(&path, at) {
                Ok(Some(found)) => found,
                Err(error) if error.kind() != ErrorKind::Stale => return Err(error),
                _ => break,
            };
            let (run_start, was) = record.map_or((None, None), |record| (record.run_start, record.was));
            at = run_start.unwrap_or(i64::MAX).min(past.number.cast_signed()) - 1;
            path = was.map_or(path, PathBuf::from);
            versions.push(past);
            if at < 1 {
                break;
            }
        }
        Ok(versions)
    }

    fn bytes(&self, version: &Past) -> Result<Bytes> {
        let lost = || Error::new(ErrorKind::Unavailable, format!("etcd no longer has version {}", version.number));
        match self.read(&self.replica.layout.key(&version.place.0), version.place.1.cast_signed(), true) {
            Err(error) if error.kind() == ErrorKind::Stale => Err(lost()),
            found => found?.kvs.pop().map(|file| file.value).ok_or_else(lost),
        }
    }

    fn names_in(&self, folder: &Path) -> Vec<OsString> {
        let (layout, mirror) = (&self.replica.layout, self.replica.mirror.read());
        // Any name will do to find how the keys in this folder begin.
        let file = layout.key(&folder.join("_"));
        let names_under = |mut start: Vec<u8>| {
            start.truncate(start.len() - "/_".len());
            let names = mirror.keys_in(&Span::under(&start)).map(|found| found.key[start.len() + 1..].to_vec());
            names.filter(|name| !name.contains(&b'/')).map(OsString::from_vec).collect::<Vec<OsString>>()
        };
        [layout.history_key(&file), layout.time_key(&file)].into_iter().flat_map(names_under).collect()
    }
}
