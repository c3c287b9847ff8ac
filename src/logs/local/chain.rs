//! `Chain`: a log's files at one moment, oldest first. Rotation takes several steps and no lock, so
//! `Chain::settled` repeats its work until that has seen a state which makes sense.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::content::{Content, SAMPLE_BYTES, rotating};
use super::inflate::Shelf;
use super::mark::{Mark, Sighting};
use super::rotation::{self, Generation, Lister};
use crate::error::{Error, ErrorKind, InFile, Result};
use crate::store::Access;
use crate::store::local::meta_of;

/// How long a rotation may keep a reader waiting.
const PATIENCE: Duration = Duration::from_secs(20);
/// How long the next step of a rotation may take to follow the last.
pub const STEP_TIME: Duration = Duration::from_secs(2);
/// The same, between closing a copy and truncating the log, which `cp` in a script leaves open.
const TRUNCATE_TIME: Duration = Duration::from_millis(500);

/// A log's path, and what is remembered about its files.
pub struct Files {
    pub path: PathBuf,
    lister: Lister,
    shelf: Arc<Shelf>,
}

impl Files {
    pub fn new(path: PathBuf) -> Self {
        Self { path, lister: Lister::default(), shelf: Arc::default() }
    }

    /// In no particular order.
    pub fn list(&self) -> Result<Vec<Generation>> {
        Ok(self.lister.list(&self.path)?.0)
    }

    pub fn open(&self, generation: &Generation) -> Result<Content> {
        Content::open(generation, &self.shelf)
    }

    /// Whether rotation has left files of the log, which itself need not be there.
    pub fn has_rotated(&self) -> bool {
        self.list().is_ok_and(|files| files.iter().any(|file| !file.is_current()))
    }

    /// The owner and mode of the log or, while rotation has left none, of its newest rotated file.
    pub fn access(&self) -> Result<Access> {
        let access = match self.path.metadata() {
            Ok(metadata) => meta_of(&self.path, &metadata).access,
            Err(_) => Chain::settled(self, |chain| chain.content(chain.newest()?)?.access())?,
        };
        Ok(Access { mode: access.mode & 0o777, ..access })
    }
}

pub struct Chain<'a> {
    files: &'a Files,
    pub generations: Vec<Generation>,
    /// The inode of the log's folder.
    pub folder: u64,
    opened: Vec<Option<Content>>,
    /// The end of the current file's whole lines.
    current_end: u64,
}

impl<'a> Chain<'a> {
    pub fn settled<T>(files: &'a Files, mut work: impl FnMut(&mut Self) -> Result<T>) -> Result<T> {
        let (deadline, mut pause) = (Instant::now() + PATIENCE, Duration::from_micros(500));
        loop {
            match Self::attempt(files, &mut work) {
                Err(error) if error.kind() == ErrorKind::Stale && Instant::now() < deadline => {}
                Err(error) if error.kind() == ErrorKind::Stale => {
                    let cause = "is still being rotated; try again when that has finished";
                    return Err(Error::new(ErrorKind::Locked, cause).in_file(&files.path));
                }
                outcome => return outcome,
            }
            std::thread::sleep(pause);
            pause = (pause * 2).min(Duration::from_millis(20));
        }
    }

    fn attempt<T>(files: &'a Files, work: &mut impl FnMut(&mut Self) -> Result<T>) -> Result<T> {
        let first = files.list()?;
        // The current file is measured first. What a writer put in an older file before a line that
        // we see here is then seen too.
        let mut current = first.last().filter(|last| last.is_current()).map(|last| files.open(last)).transpose()?;
        let current_end = current.as_mut().map_or(Ok(0), Content::end_of_lines)?;
        let sample = |content: &mut Content| Ok::<_, Error>((content.head(current_end)?, content.before(current_end)?));
        let sampled = current.as_mut().map(sample).transpose()?;

        let (listed, folder) = files.lister.list(&files.path)?;
        if !are_same_files(&first, &listed) {
            return Err(rotating());
        }
        files.shelf.retain(|id| listed.iter().any(|generation| generation.stamp.id == id));
        let generations = rotation::oldest_first(without_twins(files, listed)?);
        let mut opened: Vec<Option<Content>> = generations.iter().map(|_| None).collect();
        let mut witness = None;
        if let (Some(current), Some(last)) = (current, opened.last_mut()) {
            witness = Some(current.duplicate());
            *last = Some(current);
        }
        let mut chain = Self { files, generations, folder: folder.id.inode, opened, current_end };
        if chain.is_being_copied()? {
            return Err(rotating());
        }
        let outcome = work(&mut chain);
        let was_truncated = witness.as_mut().map(sample).transpose()? != sampled;
        if was_truncated || outcome.is_err() && !are_same_files(&first, &files.list()?) {
            return Err(rotating());
        }
        outcome
    }

    /// Whether `copytruncate` has begun its copy and not yet emptied the log, so that the same
    /// lines are in two files.
    fn is_being_copied(&mut self) -> Result<bool> {
        let [.., copy, current] = &self.generations[..] else { return Ok(false) };
        let (born, current_born) = (copy.stamp.id.born, current.stamp.id.born);
        if !current.is_current() || !copy.is_plain() || born < current_born || self.current_end == 0 {
            return Ok(false);
        }
        let index = self.generations.len() - 2;
        let Ok(copy) = self.content(index) else { return Ok(false) };
        let size = copy.stamp.size;
        let is_under_way = match copy.is_being_written() {
            Some(true) if born > current_born => true,
            Some(false) => size > 0 && copy.stamp.changed_within(TRUNCATE_TIME),
            _ => copy.stamp.changed_within(STEP_TIME),
        };
        if !is_under_way {
            return Ok(false);
        }
        let copied = (copy.head(size)?, copy.before(size)?);
        // Opened anew, as the copy may have gone past the length that was measured.
        let mut current = self.files.open(&self.generations[index + 1])?;
        Ok(copied == (current.head(size)?, current.before(size)?))
    }

    pub fn newest(&self) -> Result<usize> {
        self.generations.len().checked_sub(1).ok_or(ErrorKind::NotFound).in_file(&self.files.path)
    }

    pub fn content(&mut self, index: usize) -> Result<&mut Content> {
        let content = self.take(index)?;
        Ok(self.opened[index].insert(content))
    }

    pub fn take(&mut self, index: usize) -> Result<Content> {
        self.opened[index].take().map_or_else(|| self.files.open(&self.generations[index]), Ok)
    }

    /// Where what can be delivered ends: only in the current file does a last line wait for its newline.
    pub fn end(&mut self, index: usize) -> Result<u64> {
        if self.generations[index].is_current() { Ok(self.current_end) } else { self.content(index)?.length() }
    }

    pub fn mark(&mut self, index: usize, offset: u64) -> Result<Mark> {
        let older = self.generations[..index].iter().map(|older| older.stamp.modified.max(1)).max().unwrap_or(0);
        let (folder, end) = (self.folder, self.end(index)?);
        let content = self.content(index)?;
        let (length, stamp) = (content.length()?, content.stamp);
        Mark::new(content, Sighting { id: stamp.id, folder, length, modified: stamp.modified, older }, offset, end)
    }

    /// Fails if a number is missing among the files after `index`.
    pub fn check_complete_from(&self, index: usize) -> Result<()> {
        let rest = &self.generations[index..];
        let is_numbered = |generation: &Generation| generation.is_current() || generation.number().is_some();
        if !rest.iter().all(is_numbered) || !rotation::has_one_numbering(&self.generations) {
            return Ok(());
        }
        for (older, newer) in rest.iter().zip(&rest[1..]) {
            let expected = older.number().unwrap_or(0).saturating_sub(1);
            if newer.number().unwrap_or(0) >= expected {
                continue;
            }
            if older.stamp.changed_within(STEP_TIME) {
                return Err(rotating());
            }
            let missing = format!("{}.{expected}", self.files.path.display());
            let cause = "is missing, with lines that may be unread; restore it, or make an empty file of that name";
            return Err(Error::new(ErrorKind::Unavailable, cause).in_file(missing));
        }
        Ok(())
    }
}

fn are_same_files(one: &[Generation], other: &[Generation]) -> bool {
    one.iter().map(|file| (&file.path, file.stamp.id)).eq(other.iter().map(|file| (&file.path, file.stamp.id)))
}

/// Leaves out each compressed file whose original is still there: it may be half written.
fn without_twins(files: &Files, generations: Vec<Generation>) -> Result<Vec<Generation>> {
    let mut kept: Vec<Generation> = Vec::new();
    for generation in generations {
        // Sorted by name, an original comes just before its compressed forms.
        let mut namesakes = kept.iter().rev().take_while(|other| other.rank == generation.rank);
        match namesakes.find(|other| other.is_plain()) {
            Some(original) if is_twin(files, original, &generation)? => {}
            _ => kept.push(generation),
        }
    }
    Ok(kept)
}

fn is_twin(files: &Files, original: &Generation, compressed: &Generation) -> Result<bool> {
    let mut content = files.open(compressed)?;
    if content.is_being_written() == Some(true) {
        return Ok(true);
    }
    let is_older = content.stamp.modified < original.stamp.modified;
    match content.head(SAMPLE_BYTES) {
        Ok(head) if !is_older => Ok(files.open(original)?.head(SAMPLE_BYTES)?.starts_with(&head)),
        _ => Ok(!is_older),
    }
}
