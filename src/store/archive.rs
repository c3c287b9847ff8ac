//! `Archive`: the earlier versions of a store's files, and who made each.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{Access, Stored};
use crate::error::Result;
use crate::requester::Author;

/// Removals by one process, or the parts of one write, with no longer a pause than this are one change.
const LONGEST_PAUSE_IN_RUN: Duration = Duration::from_secs(5);

/// How much history to keep. The default is none.
#[derive(Clone, Copy, Debug, Default)]
pub struct Retention {
    /// For each file, besides its present version.
    pub versions: usize,
    /// For the whole store.
    pub bytes: u64,
}

/// What is known of a change besides its result. This is part of the stored layouts.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Note {
    /// Milliseconds since 1970.
    pub time: u64,
    /// Empty for a change by another program.
    pub authors: Vec<Author>,
    /// For the layer above to read the bytes with.
    pub format: String,
    /// Whether it did nothing but remove keys, or the file.
    pub only_removes: bool,
}

impl Note {
    pub fn new(time: SystemTime, authors: Vec<Author>, format: String, only_removes: bool) -> Self {
        let time = time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_millis();
        Self { time: time.try_into().unwrap_or_default(), authors, format, only_removes }
    }

    pub fn time(&self) -> SystemTime {
        SystemTime::UNIX_EPOCH + Duration::from_millis(self.time)
    }

    /// Whether this change takes the place of the one before it. `rm -r` removes a key at a time,
    /// and would else push the only version worth having out of the history.
    pub(super) fn continues(&self, earlier: &Self) -> bool {
        self.only_removes
            && earlier.only_removes
            && !self.authors.is_empty()
            && self.authors == earlier.authors
            && self.follows_closely(earlier)
    }

    pub(super) fn follows_closely(&self, earlier: &Self) -> bool {
        Duration::from_millis(self.time.abs_diff(earlier.time)) <= LONGEST_PAUSE_IN_RUN
    }

    pub(super) fn is_at(&self, time: SystemTime) -> bool {
        time.duration_since(self.time()).is_ok_and(|later| later < Duration::from_millis(1))
    }
}

/// One version in the history, without its bytes.
#[derive(Clone, Debug)]
pub struct Past {
    /// Grows from each version of a file to the next.
    pub number: u64,
    pub time: Option<SystemTime>,
    pub note: Option<Note>,
    /// The file's, when it was last seen at this version.
    pub access: Access,
    /// False for the file's removal.
    pub exists: bool,
    /// The name and number under which the archive finds the bytes.
    pub(super) place: (PathBuf, u64),
}

pub enum Action<'a> {
    /// Making or replacing the file, which is now as given.
    Write(Option<&'a Stored>),
    Remove(&'a Stored),
    RenameTo(&'a Path),
}

/// A change that is under way. Dropping it says that it was not made.
pub trait Recording {
    /// `written` is the new version, for `Action::Write`.
    fn finish(self: Box<Self>, _written: Option<&Stored>) -> Result<()> {
        Ok(())
    }
}

pub trait Archive: Send + Sync {
    /// Takes note of the file as it was just found, unless that is its latest version already.
    fn observe(&self, _path: &Path, _format: &str, _found: Option<&Stored>) -> Result<()> {
        Ok(())
    }

    /// Names who made the file what it is, if `observe` has taken that for another program's change.
    fn name_author(&self, _path: &Path, _author: Author) -> Result<()> {
        Ok(())
    }

    /// Call it just before changing the file through its store, with its lock held.
    fn begin(&self, path: &Path, action: Action<'_>, note: Note) -> Result<Box<dyn Recording + '_>>;

    /// Latest first.
    fn versions(&self, path: &Path) -> Result<Vec<Past>>;

    fn bytes(&self, version: &Past) -> Result<Bytes>;

    /// The names in a folder that may have a history, removed ones among them.
    fn names_in(&self, folder: &Path) -> Vec<OsString>;
}
