//! A `Plan` is one change to files, with the conditions under which it holds, drawn up from the
//! mirror. `Committer` makes it a transaction.

use std::path::{Path, PathBuf};
use std::time::SystemTime;

use bytes::Bytes;
use serde_json::Value;

use super::layout::{self, Layout};
use super::mirror::{Mirror, mod_revision};
use super::wire::Span;
use crate::error::{Error, ErrorKind, Result};
use crate::store::EntryKind;

#[derive(Default)]
pub(super) struct Plan {
    pub conditions: Vec<Value>,
    /// What to read back when a condition fails.
    pub depends_on: Vec<Span>,
    pub puts: Vec<(Vec<u8>, Bytes)>,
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
        plan.write(layout, key, bytes, *modified);
        Ok(Plan { replacement: Some(replacement), ..plan })
    }

    pub fn remove(layout: &Layout, path: &Path, expected: i64) -> Result<Plan> {
        let file = Span::key(&layout.writable_key(path)?);
        let mut plan = Plan::default();
        plan.require(layout, file.clone(), expected);
        plan.removals = vec![layout.times(&file), file];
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
            plan.write(layout, new_key, &file.bytes, file.meta.modified);
            newest = newest.max(old.mod_revision);
        }
        // A file that joined the folder meanwhile must not be removed with it.
        plan.conditions.push(moved.not_written_after(newest));
        plan.removals = vec![layout.times(&moved), moved];
        plan.depends_on.extend_from_slice(&plan.removals);
        Ok(plan)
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

    fn write(&mut self, layout: &Layout, key: Vec<u8>, bytes: &Bytes, modified: SystemTime) {
        self.puts.extend([(layout.time_key(&key), layout::write_time(modified).into()), (key, bytes.clone())]);
    }
}
