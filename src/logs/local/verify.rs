//! The reasons to refuse a read although its position was found: signs that the files from there on
//! are not all of the client's lines, once each and in order.

use std::path::Path;
use std::time::Duration;

use super::chain::Chain;
use super::file::content::rotating;
use super::file::stamp::STEP_TIME;
use super::mark::Mark;
use super::members::{is_like_copy, is_like_predecessor};
use super::rotation::generation::{Claim, Generation, folder_of};
use super::rotation::order::has_one_numbering;
use super::rotation::tag::Reading;
use crate::error::{Error, ErrorKind, Result};

/// How long the witness gets to hear of a change.
const WITNESS_TIME: Duration = Duration::from_millis(300);
pub const OLDDIR_ADVICE: &str = "if it is rotated into another folder, mount with --olddir FOLDER";

impl Chain<'_> {
    /// Fails if the files from `index` on have a gap, or no certain order.
    pub fn check_complete_from(&self, index: usize) -> Result<()> {
        let rest = &self.generations[index..];
        let is_unread = |path: &Path| rest.iter().any(|file| file.path == path);
        if let Some((one, other)) = self.grounds.unsure.iter().find(|(one, other)| is_unread(one) && is_unread(other)) {
            return Err(Error::new(ErrorKind::Unavailable, unclear_order(one, other)).in_file(&self.files.path));
        }
        let is_numbered =
            |file: &Generation| file.is_current() || file.number().is_some() && file.scheme() == rest[0].scheme();
        if !rest.iter().all(is_numbered) || !has_one_numbering(&self.generations) {
            return Ok(());
        }
        for (older, newer) in rest.iter().zip(&rest[1..]) {
            let Some(number) = older.number() else { continue };
            let missing = match (self.grounds.numbering, newer.number()) {
                (Some(Reading::Descending), next) if next.unwrap_or(0) + 1 < number => number - 1,
                (Some(Reading::Ascending), Some(next)) if number + 1 < next => number + 1,
                (Some(Reading::Ring(_)), Some(next)) if number + 1 < next => number + 1,
                _ => continue,
            };
            if older.stamp.changed_within(STEP_TIME) {
                return Err(rotating());
            }
            let cause = "is missing, with lines that may be unread; restore it, or make an empty file of that name";
            return Err(Error::new(ErrorKind::Unavailable, cause).in_file(with_number(older, missing)));
        }
        Ok(())
    }

    /// Why a client that was at `mark`, and is now found in the file at `index`, might miss lines or get
    /// them twice.
    pub fn doubt_about(&mut self, index: usize, mark: &Mark, previous: Option<&Mark>) -> Result<Option<String>> {
        if let Some(doubt) = self.vanished_lines(index, mark)? {
            return Ok(Some(doubt));
        }
        let doubt = if self.generations[index].is_current() {
            self.file_of_another_scheme(mark, true)
        } else {
            match self.misplaced_file(index, mark, previous)?.or_else(|| self.file_of_another_scheme(mark, false)) {
                None => self.untruncated_copy(mark)?,
                doubt => doubt,
            }
        };
        if doubt.is_some() { Ok(doubt) } else { self.skipped_lines(index, mark, previous) }
    }

    /// A log that was empty may have been filled, copied elsewhere and emptied again.
    fn vanished_lines(&mut self, index: usize, mark: &Mark) -> Result<Option<String>> {
        if !mark.is_blank() {
            return Ok(None);
        }
        let gone = || format!("the log was emptied, and lines that came since this position are gone; {OLDDIR_ADVICE}");
        if let Some(first) = self.files.witness.first_lines(&mark.file) {
            let mut later = index..self.generations.len();
            let found = later.find_map(|at| {
                self.content(at).and_then(|it| first.mark.fits(it)).map(|fits| fits.then_some(())).transpose()
            });
            if found.transpose()?.is_none() {
                // What comes between the copy and the truncation, `copytruncate` destroys in any log.
                let is_copy_before = |file: &Generation| {
                    let is_rotated = !file.is_current() && file.stamp.modified <= first.written;
                    is_rotated && self.files.is_empty(file)
                };
                return Ok((!self.generations[index..].iter().any(is_copy_before)).then(gone));
            } else if first.is_surely_first {
                return Ok(None);
            }
        }
        let (seen, file) = (&mark.file, &self.generations[index]);
        if !file.is_current() || file.stamp.id != seen.id || file.stamp.modified == seen.modified {
            return Ok(None);
        }
        let is_new = |other: &Generation| other.claim() >= Claim::Strong && other.stamp.modified > seen.modified;
        let is_listed =
            |stray: &Generation| self.generations.iter().chain(&self.others).any(|it| it.stamp.id == stray.stamp.id);
        let mut strays = self.files.lister.strays().into_iter().filter(|it| is_new(it) && !is_listed(it));
        if let Some(stray) = strays.find(|stray| !self.files.is_empty(stray)) {
            let folder = folder_of(&stray.path);
            let folder = folder.strip_prefix(folder_of(&self.files.path)).unwrap_or(folder).display();
            return Ok(Some(format!(
                "{} may hold unread lines; to have it read, mount with --olddir {folder}",
                stray.path.display()
            )));
        }
        let head = |of: &Generation| self.files.open(of).and_then(|mut content| content.head(u64::MAX));
        let is_backup =
            |other: &Generation| head(other).and_then(|it| Ok(head(file)?.starts_with(&it))).unwrap_or(true);
        let is_unread_copy = |other: &Generation| {
            let is_own = self.generations.iter().any(|own| own.stamp.id == other.stamp.id);
            !is_own && other.stamp.modified > seen.modified && is_like_copy(other, file) && !is_backup(other)
        };
        if let Some(copy) = self.files.lister.namesakes().into_iter().find(is_unread_copy) {
            return Ok(Some(of_another_scheme(&copy.path)));
        }
        // A rotation of the empty log leaves an empty copy.
        let is_empty_copy = |other: &Generation| {
            other.claim() >= Claim::Strong && other.stamp.modified >= seen.modified && self.files.is_empty(other)
        };
        if file.stamp.size > 0 || self.others.iter().chain(&self.generations[..index]).any(is_empty_copy) {
            return Ok(None);
        }
        if file.stamp.changed_within(WITNESS_TIME) {
            return Err(rotating());
        }
        let cause = format!(
            "the log was truncated or touched since this position, and lines may have gone with that; {OLDDIR_ADVICE}"
        );
        Ok((!self.files.witness.saw_it_stay_empty(seen)).then_some(cause))
    }

    /// Where the order rests on little, the files before the marked one must be those that the mark saw there.
    fn misplaced_file(&mut self, index: usize, mark: &Mark, previous: Option<&Mark>) -> Result<Option<String>> {
        if !self.grounds.is_guess && !self.grounds.is_unusual {
            return Ok(None);
        }
        let (seen, previous) = (&mark.file, previous.filter(|previous| !previous.is_blank()));
        let is_previous = |chain: &mut Self, at: usize| previous.map_or(Ok(false), |it| it.fits(chain.content(at)?));
        let is_in_order = index > 0 && is_previous(self, index - 1)?;
        let is_timed = self.grounds.is_unusual && !self.grounds.ignores_times;
        let is_suspect = |&at: &usize| {
            let file = &self.generations[at];
            let is_newer = file.stamp.modified >= seen.modified && file.stamp.modified > seen.older;
            let is_unexpected = is_timed || seen.older == 0 || previous.is_some() && at + 1 == index;
            is_newer && is_unexpected && !self.files.is_empty(file)
        };
        let mut suspect = (0..index - usize::from(is_in_order)).rev().find(is_suspect);
        let is_next_rotated = self.generations.get(index + 1).is_some_and(|next| !next.is_current());
        if suspect.is_none()
            && self.grounds.is_guess
            && !is_in_order
            && is_next_rotated
            && is_previous(self, index + 1)?
        {
            suspect = Some(index + 1);
        }
        Ok(suspect.map(|at| unclear_order(&self.generations[index].path, &self.generations[at].path)))
    }

    /// After a change of the rotator's settings, no lines of the new scheme are known to prove it. While
    /// the marked lines are `in_place`, only a file that has them too can be a rotated one.
    fn file_of_another_scheme(&self, mark: &Mark, in_place: bool) -> Option<String> {
        let current = self.generations.last().filter(|last| last.is_current());
        let looks_rotated = |file: &Generation| match current {
            Some(current) if current.stamp.id == mark.file.id => is_like_copy(file, current),
            _ => is_like_predecessor(file, current),
        };
        let is_new = |file: &Generation| file.is_made_since(mark.file.modified) && mark.file.folder == self.folder;
        let is_suspect = |file: &&Generation| {
            file.claim() >= Claim::Strong && is_new(file) && looks_rotated(file) && !self.files.is_empty(file)
        };
        let has_lines = |file: &Generation| {
            !mark.is_blank() && self.files.open(file).and_then(|mut content| mark.fits(&mut content)).unwrap_or(false)
        };
        let suspect = self.others.iter().filter(is_suspect).find(|file| !in_place || has_lines(file))?;
        Some(of_another_scheme(&suspect.path))
    }

    /// logrotate's `copy` leaves the lines in the log too.
    fn untruncated_copy(&mut self, mark: &Mark) -> Result<Option<String>> {
        let [.., copy, current] = &self.generations[..] else { return Ok(None) };
        let (made, is_marked) = (copy.stamp.id.born, current.stamp.id == mark.file.id);
        if !current.is_current() || !is_marked && made <= current.stamp.id.born {
            return Ok(None);
        }
        // Another file with the same lines may have been compressed after the log was last written.
        let copied = if copy.is_plain() { Some(made) } else { Some(copy.stamp.modified).filter(|kept| *kept < made) };
        // logrotate gives a compressed copy the log's own time, which a truncation would have changed.
        let has_logs_time =
            |time| !copy.is_plain() && current.stamp.modified == time && (is_marked || current.stamp.id.born < time);
        // A file that is made just after a write often gets that write's time.
        let is_no_later = |time| current.stamp.modified < time || copy.is_plain() && current.stamp.modified == time;
        let is_unchanged = copied.is_some_and(|time| is_no_later(time) || has_logs_time(time));
        let path = copy.path.clone();
        let is_surely_copy = is_marked || copy.stamp.modified >= current.stamp.id.born && copied.is_some();
        let last = self.generations.len() - 1;
        let length = self.end(last - 1)?;
        let (head, tail) = (self.content(last - 1)?.head(length)?, self.content(last - 1)?.before(length)?);
        let log = self.content(last)?;
        if length == 0 || log.head(length)? != head || log.before(length)? != tail {
            return Ok(None);
        }
        // A log that says the same each time starts over after a real truncation too.
        let first = head.split_inclusive(|&byte| byte == b'\n').next().unwrap_or_default();
        let is_one_line_over_and_over = head.chunks(first.len().max(1)).all(|line| first.starts_with(line));
        let start = if is_one_line_over_and_over { first } else { &head };
        let goes_on_anew = !start.starts_with(&log.bytes_at(length, start.len())?);
        let cause = format!(
            "{} is a copy of lines that are still in the log; move it away, or truncate the log",
            path.display()
        );
        Ok((is_surely_copy && (is_unchanged || goes_on_anew)).then_some(cause))
    }
}

fn of_another_scheme(path: &Path) -> String {
    let path = path.display();
    format!("{path} may hold unread lines, but is not named as the log's other files are; rename it or move it away")
}

fn unclear_order(one: &Path, other: &Path) -> String {
    format!(
        "neither names nor times say for sure whether {} was written before {}; rename them, or give them their times \
         with touch -d",
        one.display(),
        other.display()
    )
}

/// The path that `file` would have with another number, and without compression.
fn with_number(file: &Generation, number: u64) -> String {
    let path = file.plain_path().display().to_string();
    let own = file.number().unwrap_or(0).to_string();
    let Some(start) = path.rfind(&own) else { return path };
    let before = path[..start].trim_end_matches('0');
    let width = if before.len() < start { start + own.len() - before.len() } else { 0 };
    format!("{before}{number:0width$}{}", &path[start + own.len()..])
}
