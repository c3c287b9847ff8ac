//! Decides which of the files that are named like a log's belong to it.
//!
//! `app.log.1` is a rotated file, but `app-1.log` may be another program's log, whose lines must not
//! reach this log's clients. So files of such a naming scheme count only once one of them has turned
//! out to hold lines that were seen in the log. Positions then carry the scheme along.

use std::collections::HashSet;

use super::file::stamp::{SECOND, Time};
use super::files::Files;
use super::mark::Mark;
use super::position::Record;
use super::rotation::generation::{Claim, Generation, Scheme};
use crate::error::{ErrorKind, Result};

/// The longest that copying a byte may take, at 10 MB/s.
const COPY_TIME_PER_BYTE: Time = 100;

/// What a caller knows of the log's past.
#[derive(Default)]
pub struct Clues {
    /// Places that were seen in the log, and those in the files before them.
    pub marks: Vec<Mark>,
    pub previous: Vec<Mark>,
    pub wanted: Wanted,
    /// The present time, if the user gives up on lines that were skipped.
    pub waived: Time,
}

/// Which files to take where no mark speaks for them.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Wanted {
    #[default]
    Proved,
    /// Also those whose times are what rotation would have left.
    Likely,
    All,
}

impl Clues {
    pub fn of<'a>(records: impl IntoIterator<Item = &'a Record>) -> Self {
        let mut clues = Self::default();
        for record in records {
            clues.marks.extend(record.mark);
            clues.previous.extend(record.previous);
        }
        clues
    }

    pub fn wanting(wanted: Wanted) -> Self {
        Self { wanted, ..Self::default() }
    }
}

pub struct Members {
    /// With the current file last.
    pub own: Vec<Generation>,
    pub others: Vec<Generation>,
    /// The current file under its dated or numbered name, if the log is a link.
    pub alias: Option<Generation>,
}

pub fn select(files: &Files, mut listed: Vec<Generation>, folder: u64, clues: &Clues) -> Result<Members> {
    let current = listed.pop_if(|last| last.is_current());
    let is_alias = |file: &Generation| current.as_ref().is_some_and(|current| current.stamp.id == file.stamp.id);
    let alias = listed.iter().position(is_alias).map(|index| listed.remove(index));
    listed.retain(|file| file.claim() != Claim::InTransit && !alias.as_ref().is_some_and(|it| file.is_next_after(it)));

    let mut search = Search { files, listed: &listed, current: current.as_ref(), folder, proved: HashSet::new() };
    search.proved.extend(clues.marks.iter().map(|mark| mark.file.hints.scheme));
    search.proved.extend(alias.iter().filter(|alias| alias.claim() >= Claim::Strong).map(Generation::scheme));
    for mark in clues.marks.iter().chain(&clues.previous) {
        search.follow(mark)?;
    }
    for mark in &clues.marks {
        search.follow_rotation_since(mark)?;
    }
    match clues.wanted {
        Wanted::All => search.prove(|_| true),
        Wanted::Proved if current.is_some() || listed.iter().any(|file| search.is_own(file)) => {}
        _ => search.prove_likely(),
    }
    let (mut own, others): (Vec<_>, Vec<_>) = listed.iter().cloned().partition(|file| search.is_own(file));
    own.extend(current);
    Ok(Members { own, others, alias })
}

/// Whether `file` has the times of a copy of `current`, which was then truncated.
pub fn is_like_copy(file: &Generation, current: &Generation) -> bool {
    let (stamp, born) = (file.stamp, file.stamp.id.born);
    let allowed = (stamp.size as Time).saturating_mul(COPY_TIME_PER_BYTE).saturating_add(SECOND);
    let is_made_at_once = born == 0 || stamp.modified.saturating_sub(born) <= allowed;
    born >= current.stamp.id.born && (!file.is_plain() || is_made_at_once && stamp.modified <= current.stamp.modified)
}

/// Whether `file` was renamed or compressed, and finished before `current` began.
pub fn is_like_predecessor(file: &Generation, current: Option<&Generation>) -> bool {
    let slack = if file.is_plain() { 0 } else { 2 * SECOND };
    let began = |current: &Generation| Some(current.stamp.id.born).filter(|born| *born > 0);
    (!file.is_plain() || file.stamp.changed > file.stamp.modified)
        && current.and_then(began).is_none_or(|began| file.stamp.modified <= began.saturating_add(slack))
}

struct Search<'a> {
    files: &'a Files,
    listed: &'a [Generation],
    current: Option<&'a Generation>,
    folder: u64,
    proved: HashSet<Scheme>,
}

impl Search<'_> {
    fn is_own(&self, file: &Generation) -> bool {
        file.claim() == Claim::Certain || self.proved.contains(&file.scheme())
    }

    fn prove(&mut self, is_proof: impl Fn(&Generation) -> bool) {
        self.proved.extend(self.listed.iter().filter(|file| is_proof(file)).map(Generation::scheme));
    }

    /// Another program's file may be unreadable, which is no fault of this log's.
    fn fits(&self, mark: &Mark, file: &Generation) -> Result<bool> {
        match self.files.open(file).and_then(|mut content| mark.fits(&mut content)) {
            Err(error) if error.kind() != ErrorKind::Stale => Ok(false),
            outcome => outcome,
        }
    }

    /// Proves the scheme of the file that the marked lines have gone to.
    fn follow(&mut self, mark: &Mark) -> Result<()> {
        let (seen, has_moved) = (&mark.file, mark.file.folder != self.folder);
        let is_recent = |file: &&Generation| has_moved || file.stamp.modified / SECOND >= seen.modified / SECOND;
        let is_same = |file: &&Generation| !has_moved && file.stamp.id == seen.id;
        let (own, unproved): (Vec<&Generation>, Vec<&Generation>) =
            self.listed.iter().filter(|file| is_same(file) || is_recent(file)).partition(|file| self.is_own(file));
        if let Some(file) = unproved.iter().copied().find(is_same)
            && self.fits(mark, file)?
        {
            self.proved.insert(file.scheme());
            return Ok(());
        }
        if mark.is_blank() || unproved.is_empty() {
            return Ok(());
        }
        for file in own {
            if self.fits(mark, file)? {
                return Ok(());
            }
        }
        let original = self.current.filter(|current| has_moved || is_same(current));
        // Another log that starts alike is no proof. `verify` refuses what looks like a copy too.
        if original.map_or(Ok(false), |current| self.fits(mark, current))? {
            return Ok(());
        }
        for file in unproved {
            let may_hold_them = has_moved || !file.is_plain() || file.stamp.id.born >= seen.id.born;
            if may_hold_them && self.fits(mark, file)? {
                self.proved.insert(file.scheme());
                break;
            }
        }
        Ok(())
    }

    /// Proves schemes by what has happened since `mark`, where its own lines cannot.
    fn follow_rotation_since(&mut self, mark: &Mark) -> Result<()> {
        let (current, seen) = (self.current, mark.file);
        let original = current.filter(|current| current.stamp.id == seen.id);
        let is_rotated = |file: &Generation| {
            file.is_made_since(seen.modified)
                && original.map_or_else(|| is_like_predecessor(file, current), |current| is_like_copy(file, current))
        };
        // The settings were changed: the lines went to one scheme, and later ones to `--olddir`.
        let is_found_elsewhere = self.listed.iter().any(|file| self.is_own(file) && file.stamp.modified > seen.older);
        if is_found_elsewhere {
            self.prove(|file| file.claim() == Claim::Declared && is_rotated(file));
        }
        if !mark.is_blank() {
            return Ok(());
        }
        let first_lines = self.files.witness.first_lines(&seen);
        if let Some(first) = first_lines {
            self.follow(&first.mark)?;
        }
        if !is_found_elsewhere && !first_lines.is_some_and(|first| first.is_surely_first) {
            let files = self.files;
            let is_named_so =
                |file: &Generation| file.claim() >= Claim::Strong || !file.is_plain() && original.is_none();
            self.prove(|file| is_named_so(file) && is_rotated(file) && (original.is_none() || !files.is_empty(file)));
        }
        Ok(())
    }

    /// Proves each scheme whose newest file looks rotated.
    fn prove_likely(&mut self) {
        let mut newest_first: Vec<&Generation> = self.listed.iter().collect();
        newest_first.sort_by_key(|file| std::cmp::Reverse(file.stamp.modified));
        let mut judged = HashSet::new();
        for file in newest_first.into_iter().filter(|file| judged.insert(file.scheme())) {
            let is_finished =
                self.current.is_none_or(|it| file.stamp.modified <= it.stamp.id.born || is_like_copy(file, it));
            if is_like_predecessor(file, self.current) || file.claim() >= Claim::Strong && is_finished {
                self.proved.insert(file.scheme());
            }
        }
    }
}
