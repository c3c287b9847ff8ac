//! `Chain`: a log's files at one moment, oldest first. Rotation takes several steps and no lock, so
//! `Chain::settled` repeats its work until that has seen a state which makes sense.

use std::collections::HashMap;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use super::copying::copy_under_way;
use super::file::content::{Content, SAMPLE_BYTES, rotating};
use super::file::stamp::{PATIENCE, STEP_TIME};
use super::files::Files;
use super::folder::PositionFolder;
use super::mark::{Hints, Mark, Sighting, digest_of_passed};
use super::members::{self, Clues, Members};
use super::rotation::generation::{Claim, Generation};
use super::rotation::order::{self, Evidence, Grounds};
use super::rotation::tag::Reading;
use crate::error::{Error, ErrorKind, InFile, Result};
use crate::store::Access;
use crate::store::local::meta_of;

impl Files {
    /// Whether rotation has left files of the log, which itself need not be there. `app-1.log` alone
    /// does not make `app.log` a log, but it does if that has clients.
    pub fn has_rotated(&self) -> bool {
        let is_rotated = |file: &Generation| match file.claim() {
            Claim::Certain | Claim::Declared => !file.is_current(),
            _ => PositionFolder::path_for(&self.path).is_dir(),
        };
        self.list().is_ok_and(|files| files.iter().any(is_rotated))
    }

    /// The owner and mode of the log or, while rotation has left none, of its newest rotated file.
    pub fn access(&self) -> Result<Access> {
        let access = match self.path.metadata() {
            Ok(metadata) => meta_of(&self.path, &metadata).access,
            Err(_) => Chain::settled(self, &Clues::default(), |chain| chain.content(chain.newest()?)?.access())?,
        };
        Ok(Access { mode: access.mode & 0o777, ..access })
    }
}

pub struct Chain<'a> {
    pub files: &'a Files,
    pub generations: Vec<Generation>,
    /// Files that are only named like the log's.
    pub others: Vec<Generation>,
    pub grounds: Grounds,
    pub hints: Hints,
    /// The inode of the log's folder.
    pub folder: u64,
    opened: Vec<Option<Content>>,
    /// The end of the current file's whole lines.
    current_end: u64,
    /// The same for the newest rotated file, once it is known.
    rotated_end: Option<u64>,
}

impl<'a> Chain<'a> {
    pub fn settled<T>(files: &'a Files, clues: &Clues, mut work: impl FnMut(&mut Self) -> Result<T>) -> Result<T> {
        let (deadline, mut pause) = (Instant::now() + PATIENCE, Duration::from_micros(500));
        loop {
            match Self::attempt(files, clues, &mut work) {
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

    fn attempt<T>(files: &'a Files, clues: &Clues, work: &mut impl FnMut(&mut Self) -> Result<T>) -> Result<T> {
        let first = files.list()?;
        // The current file is measured first. What a writer put in an older file before a line that
        // we see here is then seen too.
        let mut current = first.last().filter(|last| last.is_current()).map(|last| files.open(last)).transpose()?;
        let current_end = current.as_mut().map_or(Ok(0), Content::end_of_lines)?;
        let sample = |content: &mut Content| Ok::<_, Error>((content.head(current_end)?, content.before(current_end)?));
        let sampled = current.as_mut().map(sample).transpose()?;

        let (listed, folder) = files.lister.list()?;
        let is_in_transit =
            |file: &Generation| file.claim() == Claim::InTransit && file.stamp.changed_within(STEP_TIME);
        if !are_same_files(&first, &listed) || listed.iter().any(is_in_transit) {
            return Err(rotating());
        }
        if current_end > 0 && copy_under_way(files, &listed, Claim::Certain)?.is_some() {
            return Err(rotating());
        }
        files.shelf.retain(|id| listed.iter().any(|generation| generation.stamp.id == id));
        let mut chain = Self::arrange(files, listed, folder.id.inode, clues)?;
        chain.current_end = current_end;
        let mut witness = None;
        if let (Some(current), Some(last)) = (current, chain.opened.last_mut()) {
            witness = Some(current.duplicate());
            *last = Some(current);
        }
        let outcome = work(&mut chain);
        let was_truncated = witness.as_mut().map(sample).transpose()? != sampled;
        if was_truncated || outcome.is_err() && !are_same_files(&first, &files.list()?) {
            return Err(rotating());
        }
        outcome
    }

    fn arrange(files: &'a Files, listed: Vec<Generation>, folder: u64, clues: &Clues) -> Result<Self> {
        let Members { own, others, alias } = members::select(files, listed, folder, clues)?;
        let own = without_twins(files, own)?;
        let seen = || clues.marks.iter().map(|mark| &mark.file);
        let has_kept_times = own.iter().any(|file| file.stamp.modified < file.stamp.id.born);
        let evidence = Evidence {
            since: seen().map(|file| file.modified).min().unwrap_or(0),
            ignores_times: seen().any(|file| file.hints.ignores_times || file.folder != folder && !has_kept_times),
            counts_up: seen().any(|file| file.hints.counts_up),
            number_in_use: alias.as_ref().and_then(Generation::number),
            is_empty: &|file| files.is_empty(file),
        };
        let (generations, grounds) = order::oldest_first(own, &evidence);
        let proved = generations.iter().chain(&alias).rfind(|file| file.claim() != Claim::Certain);
        let hints = Hints {
            scheme: proved.map(Generation::scheme).or(seen().map(|file| file.hints.scheme).max()).unwrap_or(0),
            counts_up: grounds.numbering.map_or(evidence.counts_up, |reading| reading == Reading::Ascending),
            ignores_times: grounds.ignores_times,
            waived: seen().map(|file| file.hints.waived).fold(clues.waived, i64::max),
        };
        let opened = generations.iter().map(|_| None).collect();
        Ok(Self { files, generations, others, grounds, hints, folder, opened, current_end: 0, rotated_end: None })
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

    /// Where what can be delivered ends. A last line waits for its newline in the current file, and in
    /// the one that was renamed last for as long as its writer has that open.
    pub fn end(&mut self, index: usize) -> Result<u64> {
        let is_renamed_last = match &self.generations[index..] {
            [file] if file.is_current() => return Ok(self.current_end),
            [file] => file.is_plain(),
            [file, next] => file.is_plain() && next.is_current() && file.stamp.id.born <= next.stamp.id.born,
            _ => false,
        };
        match self.rotated_end {
            _ if !is_renamed_last => self.content(index)?.length(),
            Some(end) => Ok(end),
            None => {
                let content = self.content(index)?;
                let size = content.stamp.size;
                let is_within_line = size > 0 && content.bytes_at(size - 1, 1)? != b"\n";
                let may_go_on = is_within_line && (content.is_being_written() == Some(true) || content.has_grown());
                let end = if may_go_on { content.end_of_lines()? } else { size };
                Ok(*self.rotated_end.insert(end))
            }
        }
    }

    pub fn mark(&mut self, index: usize, offset: u64) -> Result<Mark> {
        let file = &self.generations[index];
        // A file that has yet to prove the log's may have been finished in the very tick of this one.
        let tied = self.others.iter().filter(|other| other.stamp.modified == file.stamp.modified);
        let older = self.generations[..index].iter().chain(tied).map(|older| older.stamp.modified.max(1)).max();
        let hints = Hints { ignores_times: self.hints.ignores_times && !file.is_current(), ..self.hints };
        let plain = self.generations[..index].iter().rev().filter(|older| older.is_plain());
        let passed = digest_of_passed(plain.map(|older| &older.stamp));
        let (folder, older, end) = (self.folder, older.unwrap_or(0), self.end(index)?);
        let content = self.content(index)?;
        let (length, stamp) = (content.length()?, content.stamp);
        let sighting = Sighting { id: stamp.id, folder, length, modified: stamp.modified, older, passed, hints };
        Mark::new(content, sighting, offset, end)
    }
}

fn are_same_files(one: &[Generation], other: &[Generation]) -> bool {
    one.iter().map(|file| (&file.path, file.stamp.id)).eq(other.iter().map(|file| (&file.path, file.stamp.id)))
}

/// Leaves out each compressed file whose original is still there: it may be half written.
fn without_twins(files: &Files, generations: Vec<Generation>) -> Result<Vec<Generation>> {
    let originals: HashMap<&PathBuf, &Generation> =
        generations.iter().filter(|file| file.is_plain()).map(|file| (&file.path, file)).collect();
    let mut kept = Vec::new();
    for file in &generations {
        match originals.get(&file.plain_path()) {
            _ if file.is_plain() => {}
            Some(original) if is_twin(files, original, file)? => continue,
            // Its original goes by another name meanwhile.
            None if file.stamp.changed_within(STEP_TIME) && is_being_written(files, file) => return Err(rotating()),
            _ => {}
        }
        kept.push(file.clone());
    }
    Ok(kept)
}

fn is_being_written(files: &Files, file: &Generation) -> bool {
    files.open(file).is_ok_and(|content| content.is_being_written() == Some(true))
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
