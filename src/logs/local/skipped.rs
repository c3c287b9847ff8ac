//! Signs of lines that reading on from a position would skip: they were added behind it, or their
//! file is not among those after it. A user who resets the client waives all that happened before.

use super::chain::Chain;
use super::file::stamp::{Stamp, Time};
use super::mark::{Mark, PASSED_FILES};
use super::rotation::generation::Generation;
use super::witness::FirstLines;
use crate::error::{ErrorKind, Result};

const WAIVING_ADVICE: &str = "to go on without those lines, write the position file back";

impl Chain<'_> {
    /// Why the client that was at `mark`, and is now in the file at `index`, would miss lines.
    pub fn skipped_lines(&mut self, index: usize, mark: &Mark, previous: Option<&Mark>) -> Result<Option<String>> {
        let since = mark.file.modified.max(self.hints.waived);
        let mut cause = self.passed_file_that_grew(index, mark, previous, since.max(mark.file.older))?;
        if cause.is_none() && !self.generations[index].is_current() {
            cause =
                self.link_among_rotated(since).map_or_else(|| self.lost_file(index, mark, since), |it| Ok(Some(it)))?;
        }
        Ok(cause.map(|cause| format!("{cause}; {WAIVING_ADVICE}")))
    }

    /// A logger that is never told to reopen its log goes on writing to a file that gets ever older.
    fn passed_file_that_grew(
        &mut self,
        index: usize,
        mark: &Mark,
        previous: Option<&Mark>,
        since: Time,
    ) -> Result<Option<String>> {
        let was_there = |file: &Generation| file.is_plain() && (1..=since).contains(&file.stamp.id.born);
        let is_changed = |file: &Generation| was_there(file) && file.stamp.size > 0 && file.stamp.modified > since;
        if mark.file.folder != self.folder || mark.file.older == 0 || !self.generations[..index].iter().any(is_changed)
        {
            return Ok(None);
        }
        let has_previous = previous.map(|previous| previous.fits(self.content(index - 1)?)).transpose()?;
        let before = &self.generations[index - 1];
        // A script that copies each file over the next changes them all.
        if has_previous == Some(true) && was_there(before) && previous.is_some_and(|it| it.file.id != before.stamp.id) {
            return Ok(None);
        }
        let has_grown = |(count, file): &(usize, &Generation)| match has_previous {
            _ if !is_changed(file) => false,
            Some(has_previous) if file.stamp.id == before.stamp.id => !has_previous,
            _ if *count < PASSED_FILES && mark.file.passed != 0 => !mark.file.has_passed(&file.stamp),
            // Its length was not noted, and it may only have been touched.
            _ => self.files.open(file).is_ok_and(|content| content.is_being_written() == Some(true)),
        };
        let passed = self.generations[..index].iter().rev().filter(|file| file.is_plain());
        Ok(passed.enumerate().find(has_grown).map(|(_, file)| {
            let path = file.path.display();
            format!("{path} got lines after the client had passed it; have its logger reopen the log at each rotation")
        }))
    }

    /// Such a link is not followed, as it could lead out of the store.
    fn link_among_rotated(&self, since: Time) -> Option<String> {
        let is_unread = |target: &Stamp| {
            target.size > 0 && target.modified > since && self.generations.iter().all(|it| it.stamp.id != target.id)
        };
        let (link, _) = self.files.lister.links().into_iter().find(|(_, target)| is_unread(target))?;
        Some(format!("{} is a symlink, which may lead to unread lines; put the file in its place", link.display()))
    }

    /// Dates leave no gap where a file was removed or overwritten, but the witness may have seen it.
    fn lost_file(&mut self, index: usize, mark: &Mark, since: Time) -> Result<Option<String>> {
        let noted = self.files.witness.all_first_lines();
        let own = noted.iter().position(|first| first.mark.file.id == mark.file.id);
        let mut at = index;
        for first in noted[own.unwrap_or(0)..].iter().filter(|first| first.written > since) {
            match self.file_with(first, index, at)? {
                Some(found) => at = found,
                None if self.generations[index..].iter().any(|file| self.stands_in_for(first, file)) => {}
                None => {
                    // A gap in the numbers tells the file's name.
                    self.check_complete_from(index)?;
                    let written = std::time::UNIX_EPOCH + std::time::Duration::from_nanos(first.written.max(0) as u64);
                    return Ok(Some(format!(
                        "a file with unread lines, which the log had at {}, was removed, overwritten or moved away; \
                         restore it under a name like those of the others",
                        humantime::format_rfc3339_seconds(written)
                    )));
                }
            }
        }
        Ok(None)
    }

    /// It is most likely at or just after `likely`. The files before `index` need not be readable.
    fn file_with(&mut self, first: &FirstLines, index: usize, likely: usize) -> Result<Option<usize>> {
        let order = (likely..self.generations.len()).chain((0..likely).rev());
        let is_renamed = |file: &Generation| file.stamp.id == first.mark.file.id && !file.is_current();
        if let Some(renamed) = order.clone().find(|&at| is_renamed(&self.generations[at])) {
            return Ok(Some(renamed));
        }
        for at in order {
            match self.content(at).and_then(|content| first.mark.fits(content)) {
                Ok(true) => return Ok(Some(at)),
                Err(error) if at >= index || error.kind() == ErrorKind::Stale => return Err(error),
                _ => {}
            }
        }
        Ok(None)
    }

    /// An empty file that the rotator made just before the lines came, or that a user made to fill a gap.
    fn stands_in_for(&self, first: &FirstLines, file: &Generation) -> bool {
        let is_early_copy = (first.mark.file.id.born..=first.written).contains(&file.stamp.modified);
        let fills_gap = file.is_plain() && file.number().is_some() && file.stamp.id.born >= first.written;
        !file.is_current() && (is_early_copy || fills_gap) && self.files.is_empty(file)
    }
}
