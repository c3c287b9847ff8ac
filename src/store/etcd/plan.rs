//! A `Plan` is one change to files, with the conditions under which it holds, drawn up from the
//! mirror. `Committer` makes it a transaction.

use std::path::{Path, PathBuf};
use std::time::SystemTime;

use bytes::Bytes;
use serde_json::Value;

use super::fence::Fence;
use super::layout::{self, Layout};
use super::mirror::{Mirror, mod_revision};
use super::wire::{Lease, Put, Span};
use crate::error::{Error, ErrorKind, Result};
use crate::store::EntryKind;

#[derive(Default)]
pub(super) struct Plan {
    pub conditions: Vec<Value>,
    /// What to read back when a condition fails.
    pub depends_on: Vec<Span>,
    pub fences: Vec<Fence>,
    pub puts: Vec<Put>,
    pub removals: Vec<Span>,
    pub replacement: Option<Replacement>,
}

/// Enough about a `replace` to know it when it is tried again.
#[derive(Clone)]
pub(super) struct Replacement {
    pub path: PathBuf,
    /// 0 for a new file.
    pub expected: i64,
    pub bytes: Bytes,
    pub modified: SystemTime,
}

impl Plan {
    pub fn replace(layout: &Layout, mirror: &Mirror, replacement: Replacement) -> Result<Plan> {
        let Replacement { path, expected, bytes, modified } = &replacement;
        let key = layout.writable_key(path)?;
        let mut plan = Plan::default();
        plan.require(layout, Span::key(&key), *expected);
        if *expected == 0 {
            plan.require_room(layout, mirror, path, ErrorKind::IsDirectory)?;
        }
        let lease = if *expected == 0 { Lease::Given(0) } else { Lease::Kept(mirror.lease(&key)) };
        plan.write(layout, Put { key, value: bytes.clone(), lease }, *modified);
        Ok(Plan { replacement: Some(replacement), ..plan })
    }

    pub fn remove(layout: &Layout, path: &Path, expected: i64) -> Result<Plan> {
        let file = Span::key(&layout.writable_key(path)?);
        let mut plan = Plan::default();
        plan.require(layout, file.clone(), expected);
        plan.removals = vec![layout.times(&file), file];
        Ok(plan)
    }

    /// Changes nothing, and holds if the file is as expected.
    pub fn confirm(layout: &Layout, path: &Path, expected: i64) -> Result<Plan> {
        let mut plan = Plan::default();
        plan.require(layout, Span::key(&layout.writable_key(path)?), expected);
        Ok(plan)
    }

    pub fn rename(layout: &Layout, mirror: &Mirror, from: &Path, to: &Path) -> Result<Plan> {
        let meta = mirror.stat(from).ok_or(ErrorKind::NotFound)?;
        let (source, target) = (layout.writable_key(from)?, layout.writable_key(to)?);
        let mut plan = Plan::default();
        let moved = if meta.kind == EntryKind::File {
            plan.require_room(layout, mirror, to, ErrorKind::IsDirectory)?;
            Span::key(&source)
        } else if to.starts_with(from) {
            return Err(Error::invalid("a folder cannot be moved into itself"));
        } else if mirror.file(to).is_some() {
            return Err(ErrorKind::NotDirectory.into());
        } else {
            plan.require_room(layout, mirror, to, ErrorKind::NotEmpty)?;
            plan.require(layout, Span::key(&target), 0);
            Span::under(&source)
        };
        let mut newest = 0;
        for old in mirror.keys_in(&moved) {
            let new_key = [&target, &old.key[source.len()..]].concat();
            let file = layout.path(&old.key).and_then(|path| mirror.file(path));
            let Some(file) = file.filter(|_| layout.path(&new_key).is_some()) else {
                let cause = "the folder holds keys that cannot be files there; move them with etcdctl";
                return Err(Error::new(ErrorKind::NotPermitted, cause));
            };
            plan.conditions.push(Span::key(&old.key).written_at(mod_revision(file.meta.revision)));
            let mut lease = Lease::Given(old.lease);
            if meta.kind == EntryKind::File && old.lease == 0 {
                // Editors save by renaming a new file over the old, which is a write to that key.
                let replaced = mirror.file(to).map_or(0, |file| mod_revision(file.meta.revision));
                plan.require(layout, Span::key(&target), replaced);
                if replaced != 0 {
                    lease = Lease::Kept(mirror.lease(&target));
                }
            }
            plan.write(layout, Put { key: new_key, value: file.bytes.clone(), lease }, file.meta.modified);
            newest = newest.max(old.mod_revision);
        }
        // A file that joined the folder meanwhile must not be removed with it.
        plan.conditions.push(moved.not_written_after(newest));
        plan.removals = vec![layout.times(&moved), moved];
        plan.depends_on.extend_from_slice(&plan.removals);
        Ok(plan)
    }

    pub fn add_fence(&mut self, fence: Fence) {
        self.conditions.extend(fence.conditions());
        self.depends_on.push(fence.holders.clone());
        self.fences.push(fence);
    }

    fn require(&mut self, layout: &Layout, files: Span, revision: i64) {
        self.conditions.push(files.written_at(revision));
        self.depends_on.extend([layout.times(&files), files]);
    }

    /// No name may be both a file and a folder.
    fn require_room(&mut self, layout: &Layout, mirror: &Mirror, path: &Path, if_folder: ErrorKind) -> Result<()> {
        let inside = Span::under(&layout.key(path));
        if mirror.keys_in(&inside).next().is_some() {
            return Err(if_folder.into());
        }
        self.require(layout, inside, 0);
        for folder in path.ancestors().skip(1) {
            match mirror.stat(folder).map(|meta| meta.kind) {
                Some(EntryKind::Folder) => break,
                Some(_) => return Err(ErrorKind::NotDirectory.into()),
                None => self.require(layout, Span::key(&layout.key(folder)), 0),
            }
        }
        Ok(())
    }

    fn write(&mut self, layout: &Layout, file: Put, modified: SystemTime) {
        self.puts.extend([Put::lasting(layout.time_key(&file.key), layout::write_time(modified)), file]);
    }
}
