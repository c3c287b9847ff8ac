//! `Contents`: a hash's data as three layers: the file, a document staged to replace it, and the
//! value with all changes. Everything here is pure; `load`, `edit` and `commit` do the I/O.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::short_lists::{as_stored, with_short_lists};
use crate::error::{Error, ErrorKind, Result};
use crate::format::Document;
use crate::limits;
use crate::requester::Author;
use crate::value::{KeyPath, Value, diff, merge};

/// A version in the history names no more of its writers than this.
const MAX_AUTHORS: usize = 16;

/// A document, and its value with the list numbers that the mount shows.
#[derive(Clone)]
pub(super) struct Version {
    pub document: Arc<dyn Document>,
    pub value: Value,
}

#[derive(Clone)]
pub(super) struct Contents {
    pub base: Version,
    pub staged: Option<Version>,
    /// Whether `staged` has text that a user saved, and so more than its value to lose.
    pub is_verbatim: bool,
    pub current: Value,
    pub uncommitted: usize,
    /// Whose the changes are, if history is kept.
    pub authors: Vec<Author>,
}

/// A hash as a change finds it.
pub(super) struct Snapshot {
    pub path: PathBuf,
    pub contents: Option<Contents>,
    /// Why the file cannot be used. `contents` is then the last good state, if there was one.
    pub fault: Option<Error>,
    pub has_file: bool,
}

impl Snapshot {
    pub fn good_contents(&self) -> Result<&Contents> {
        Contents::or_why_not(self.contents.as_ref(), self.fault.as_ref(), &self.path)
    }

    /// Refuses to build on a file that does not parse, which would overwrite it.
    pub fn writable_contents(&self) -> Result<&Contents> {
        self.fault.clone().map_or_else(|| self.good_contents(), Err)
    }
}

impl Version {
    pub fn new(document: Arc<dyn Document>) -> Self {
        Self { value: document.value().clone(), document }
    }
}

impl Contents {
    pub fn clean(base: Version) -> Self {
        Self {
            current: base.value.clone(),
            base,
            staged: None,
            is_verbatim: false,
            uncommitted: 0,
            authors: Vec::new(),
        }
    }

    pub fn by(mut self, author: Option<&Author>) -> Self {
        self.add_author(author);
        self
    }

    pub fn add_author(&mut self, author: Option<&Author>) {
        let is_new = |author: &&Author| self.authors.len() < MAX_AUTHORS && !self.authors.contains(author);
        let new = author.filter(is_new).cloned();
        self.authors.extend(new);
    }

    pub fn or_why_not<'a>(contents: Option<&'a Self>, fault: Option<&Error>, path: &Path) -> Result<&'a Self> {
        contents.ok_or_else(|| fault.cloned().unwrap_or_else(|| Error::from(ErrorKind::NotFound).in_file(path)))
    }

    /// The file as it would be with all changes.
    pub fn render(&self) -> Result<Version> {
        let from = self.staged.as_ref().unwrap_or(&self.base);
        let lacks_short_lists = from.document.lacks_short_lists();
        let delta = diff(&from.value, &self.current).and_then(|delta| match lacks_short_lists {
            true => as_stored(delta, from.document.value(), &from.value, &self.current),
            false => Some(delta),
        });
        let Some(delta) = delta else {
            return Ok(Version { document: from.document.clone(), value: self.current.clone() });
        };
        if !from.document.has_tags() {
            delta.check_untagged()?;
        }
        let document = from.document.edit(&delta)?;
        limits::check_size(document.bytes().len() as u64)?;
        if *document.value() == self.current {
            return Ok(Version { document, value: self.current.clone() });
        }
        // The format spread the change through an anchor, or lacks a type.
        let mut version = Version::new(document);
        if lacks_short_lists {
            version.value = with_short_lists(&version.value, &self.current);
        }
        version.value.restore_numbers(&self.current.irregular_numbers());
        Ok(version)
    }

    /// Our changes on top of another writer's version, and where the two collided.
    pub fn onto(&self, theirs: Version) -> (Self, Vec<KeyPath>) {
        if self.uncommitted == 0 {
            return (Self::clean(theirs), Vec::new());
        }
        let merged = merge(&self.base.value, &self.current, &theirs.value);
        let staged = self.staged.clone().filter(|_| self.is_verbatim);
        (Self { base: theirs, staged, current: merged.value, authors: self.authors.clone(), ..*self }, merged.conflicts)
    }
}
