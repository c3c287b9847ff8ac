//! `Files`: a log's path, and what is remembered about its files from one look to the next.

use std::path::PathBuf;
use std::sync::Arc;

use super::file::content::Content;
use super::file::inflate::Shelf;
use super::rotation::generation::Generation;
use super::rotation::listing::Lister;
use super::witness::Witness;
use crate::error::Result;

/// No compressor makes more of an empty file, with its name.
const MOST_BYTES_OF_NOTHING: u64 = 300;

pub struct Files {
    pub path: PathBuf,
    pub lister: Lister,
    pub witness: Witness,
    pub shelf: Arc<Shelf>,
}

impl Files {
    pub fn new(path: PathBuf, old_folders: Vec<PathBuf>, is_read_only: bool) -> Self {
        Self {
            lister: Lister::new(path.clone(), old_folders),
            witness: Witness::new(path.clone(), is_read_only),
            path,
            shelf: Arc::default(),
        }
    }

    /// All that are named like the log's, with the current one last.
    pub fn list(&self) -> Result<Vec<Generation>> {
        Ok(self.lister.list()?.0)
    }

    pub fn open(&self, file: &Generation) -> Result<Content> {
        let shelf = (!file.is_plain()).then_some(&self.shelf);
        Content::open(file.path.clone(), file.stamp.id, file.is_current(), shelf)
    }

    pub fn is_empty(&self, file: &Generation) -> bool {
        let holds_nothing = || match self.shelf.ending(&file.stamp) {
            Some(ending) => ending.length == 0,
            None => self.open(file).and_then(|mut content| content.length()).is_ok_and(|length| length == 0),
        };
        file.stamp.size == 0 || !file.is_plain() && file.stamp.size <= MOST_BYTES_OF_NOTHING && holds_nothing()
    }
}
