//! Finds the place in a `Chain` that a stored position stands for.
//!
//! # The problem
//!
//! A position is an offset in a file, and rotation takes away everything that could name the file. A
//! rename changes its name. Compression and `copytruncate` move its lines to another inode, and the
//! latter leaves the old inode to new lines. Inode numbers are reused, a copied store has new ones,
//! and two files may hold the very same lines. Any of this can happen many times between two reads.
//!
//! # The approach
//!
//! A `Mark` records the file's identity, its times, and hashes of its start and of what precedes the
//! offset. Content says which files could be the marked one. Among those, the inode follows a rename,
//! and times tell a copy or a compressed form from a file that merely holds the same lines. A mark
//! made in an empty file has no content to go by, so it is placed by the files before it.
//!
//! Where doubt remains, the answer is the older file or none, so that lines are not skipped. `verify`
//! then looks for signs that files after the place are missing or out of order.
//!
//! # Invariants
//!
//! Debug builds assert these of each place that is found.
//!
//! - A place is in a file of the chain, and a plain file reaches as far as its offset.
//! - A place has a `previous` offset only if there is a file before its own.
//! - Only the last file of the chain is the current one, and no file is in the chain twice.
//! - A place that was found by a mark is at the mark's offset, so finding it never moves a client.

use super::chain::Chain;
use super::file::content::SAMPLE_BYTES;
use super::file::stamp::{SECOND, Time};
use super::mark::{Mark, last_line};
use super::position::Record;
use crate::error::Result;

/// A place in a chain.
#[derive(Clone, Copy, Debug)]
pub struct Place {
    pub index: usize,
    pub offset: u64,
    /// How far the file before was read, if it may have more.
    pub previous: Option<u64>,
}

impl Place {
    pub fn compare(&self, other: &Self) -> std::cmp::Ordering {
        let order = |place: &Self| (place.index, place.offset, place.previous.unwrap_or(u64::MAX));
        order(self).cmp(&order(other))
    }
}

/// Whether a file with the right content is accepted although it is evidently another file.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Trust {
    Identity,
    Content,
}

impl Chain<'_> {
    /// The place of the newest record. If its file is there but has lost its end, as after a power
    /// cut, an older record will do.
    pub fn find_any(&mut self, records: &[Record], trust: Trust) -> Result<Option<Place>> {
        let [newest, fallbacks @ ..] = records else { return Ok(None) };
        if let Some(place) = self.find(newest, trust)? {
            return Ok(Some(place));
        }
        let is_there = self.generations.iter().any(|file| match newest.mark {
            Some(mark) => file.stamp.id == mark.file.id,
            None => Some(file.stamp.id.inode) == newest.inode,
        });
        // The top of a file would also fit one that was emptied, and hide that lines are gone.
        for record in fallbacks.iter().filter(|record| record.offset > 0 && (is_there || record.inode == newest.inode))
        {
            // A place in an earlier file would repeat lines, and hide that the newest record's are gone.
            let is_own_file = |chain: &Self, place: &Place| {
                let id = chain.generations[place.index].stamp.id;
                newest.mark.is_none_or(|mark| mark.file.id == id || mark.file.folder != chain.folder)
            };
            if let Some(place) = self.find(record, trust)?.filter(|place| is_own_file(self, place)) {
                return Ok(Some(place));
            }
        }
        Ok(None)
    }

    pub fn find(&mut self, position: &Record, trust: Trust) -> Result<Option<Place>> {
        let index = match &position.mark {
            Some(mark) => self.find_mark(mark, position.previous.as_ref(), trust)?,
            None => self.find_last_line(position)?,
        };
        let Some(index) = index else { return Ok(None) };
        debug_assert!(position.mark.is_none_or(|mark| mark.offset == position.offset));
        let previous = match (&position.previous, &position.mark) {
            (Some(previous), _) if index > 0 => self.resume(index - 1, previous)?,
            (None, None) => self.place(index, 0)?.previous,
            _ => None,
        };
        Ok(Some(self.check(Place { index, offset: position.offset, previous })))
    }

    fn check(&mut self, place: Place) -> Place {
        debug_assert!(place.index < self.generations.len());
        debug_assert!(self.generations.iter().rev().skip(1).all(|file| !file.is_current()));
        debug_assert!(
            self.generations.iter().filter(|it| it.stamp.id == self.generations[place.index].stamp.id).count() == 1
        );
        debug_assert!(place.index > 0 || place.previous.is_none());
        debug_assert!(
            self.content(place.index).ok().is_none_or(|file| !file.is_plain() || place.offset <= file.stamp.size)
        );
        place
    }

    /// The top of the current file, or where that will be if rotation has left none.
    pub fn top(&mut self) -> Result<Place> {
        let last = self.newest()?;
        let offset = if self.generations[last].is_current() { 0 } else { self.end(last)? };
        self.place(last, offset)
    }

    /// A place with all of the older files behind it.
    pub fn place(&mut self, index: usize, offset: u64) -> Result<Place> {
        let previous = index.checked_sub(1).filter(|&before| self.generations[before].is_plain());
        let previous = previous.and_then(|before| self.end(before).ok());
        Ok(self.check(Place { index, offset, previous }))
    }

    /// Where to go on in a file that was left at `mark`, unless it is finished for good.
    fn resume(&mut self, index: usize, mark: &Mark) -> Result<Option<u64>> {
        let file = &self.generations[index];
        let is_unchanged = file.stamp.modified == mark.file.modified && mark.offset == mark.file.length;
        if !file.is_plain() && (is_unchanged || self.end(index)? <= mark.offset) {
            return Ok(None);
        }
        // Any file fits a blank mark, but one that is older than the mark is not its file.
        let is_stranger = mark.is_blank() && self.generations[index].stamp.modified < mark.file.modified;
        Ok((!is_stranger && mark.fits(self.content(index)?)?).then_some(mark.offset))
    }

    pub fn find_mark(&mut self, mark: &Mark, previous: Option<&Mark>, trust: Trust) -> Result<Option<usize>> {
        let has_moved = mark.file.folder != self.folder;
        let inode = self.generations.iter().position(|file| !has_moved && file.stamp.id == mark.file.id);
        let original = match inode {
            Some(index) if mark.fits(self.content(index)?)? => Some(index),
            _ => None,
        };
        // `copytruncate` leaves the inode to the next lines, so a copy comes before the original.
        let mut previous = previous.filter(|_| mark.is_blank());
        let mut is_tied = mark.file.modified == mark.file.older && !mark.is_blank();
        for index in 0..original.unwrap_or(self.generations.len()) {
            if !self.is_recent(index, mark)? {
                continue;
            }
            let file = &self.generations[index];
            let id = file.stamp.id;
            if original.is_some() && file.is_plain() && (1..mark.file.modified).contains(&id.born) {
                previous = None;
                continue;
            }
            // Two files last written in one tick of the clock: the first is the older one, if it is still there.
            let is_at_tie =
                |index: usize| self.generations.get(index).is_some_and(|file| file.stamp.modified == mark.file.older);
            if std::mem::take(&mut is_tied) && is_at_tie(index) && (original.is_some() || is_at_tie(index + 1)) {
                previous = None;
                continue;
            }
            if let Some(previous) = previous.take()
                && (previous.file.id == id || !previous.is_blank() && previous.fits(self.content(index)?)?)
            {
                continue;
            }
            if mark.fits(self.content(index)?)? {
                let is_accepted = has_moved || trust == Trust::Content || !self.may_be_later(index, mark, inode)?;
                return Ok(is_accepted.then_some(index));
            }
        }
        if original.is_some() || mark.is_blank() {
            return Ok(original);
        }
        // The clock was set back, or a tool gave the file an earlier time.
        for index in (0..self.generations.len()).rev() {
            if self.content(index).and_then(|content| mark.fits(content)).unwrap_or(false) {
                return Ok(Some(index));
            }
        }
        Ok(None)
    }

    /// Whether a file's time allows it to be the marked one rather than one rotated before it.
    fn is_recent(&mut self, index: usize, mark: &Mark) -> Result<bool> {
        let (modified, seen) = (self.generations[index].stamp.modified, &mark.file);
        if modified % SECOND == 0 && modified / SECOND == seen.modified / SECOND && !mark.is_blank() {
            return Ok(true);
        }
        Ok(modified >= seen.modified && modified > seen.older
            || modified == seen.modified && self.content(index)?.length()? == seen.length)
    }

    /// Whether a file that fits, but has another inode, may be a later one while the marked one is gone.
    fn may_be_later(&mut self, index: usize, mark: &Mark, inode: Option<usize>) -> Result<bool> {
        let file = &self.generations[index];
        // Nothing rotates into the current name, and rotation removes the oldest file first.
        if file.is_current() || index > 0 {
            return Ok(file.is_current());
        }
        if mark.is_blank() && mark.file.older != 0 {
            return Ok(file.stamp.modified != mark.file.modified);
        }
        let is_copy = inode.is_some()
            || file.stamp.id.born > file.stamp.modified
            || self.generations.iter().any(|file| !file.is_plain());
        if mark.is_blank() {
            return Ok(!is_copy);
        }
        // Content is no proof in a log whose files all start alike.
        if is_copy {
            // Its time can vouch for it, and nothing shows that files expire if none came before it.
            if mark.file.older == 0 || file.stamp.modified == mark.file.modified {
                return Ok(false);
            }
            for later in 1..self.generations.len() {
                if mark.fits(self.content(later)?)? {
                    return Ok(true);
                }
            }
            return Ok(false);
        }
        let head = self.content(index)?.head(SAMPLE_BYTES)?;
        let first_line = head.split_inclusive(|&byte| byte == b'\n').next().unwrap_or_default();
        for later in 1..self.generations.len() {
            if self.content(later)?.head(first_line.len() as u64)? == first_line {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Finds a record of Log::Unrotate's, which has only the inode, the last line and the time.
    fn find_last_line(&mut self, position: &Record) -> Result<Option<usize>> {
        let committed = position.commit_time.map(|seconds| seconds.saturating_mul(SECOND));
        let inode = self.generations.iter().position(|file| {
            let is_reused = committed.is_some_and(|time| file.stamp.id.born > time.saturating_add(SECOND));
            file.is_plain() && Some(file.stamp.id.inode) == position.inode && !is_reused
        });
        let original = match inode {
            Some(0) if position.offset == 0 => Some(0),
            Some(index) if self.has_last_line(index, position)? => Some(index),
            _ => None,
        };
        let copied_after = original.map(|index| self.generations[index].stamp.id.born);
        for index in 0..original.unwrap_or(self.generations.len()) {
            let stamp = self.generations[index].stamp;
            let may_be_copy = |born| stamp.id.born > born && stamp.modified >= committed.unwrap_or(Time::MAX);
            if copied_after.is_none_or(may_be_copy) && self.has_last_line(index, position)? {
                return Ok(Some(index));
            }
        }
        Ok(original)
    }

    fn has_last_line(&mut self, index: usize, position: &Record) -> Result<bool> {
        let before = match (position.offset, index.checked_sub(1)) {
            (0, None) => Some(Vec::new()),
            // Perl sees no previous file where that is compressed.
            (0, Some(previous))
                if !self.generations[previous].is_plain() && position.last_line.as_ref().is_some_and(Vec::is_empty) =>
            {
                Some(Vec::new())
            }
            (0, Some(previous)) => {
                let end = self.end(previous)?;
                self.content(previous)?.before(end)?
            }
            (offset, _) => self.content(index)?.before(offset)?,
        };
        Ok(before.is_some_and(|before| position.last_line.as_ref().is_none_or(|line| line == last_line(&before))))
    }
}
