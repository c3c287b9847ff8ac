//! `Backlog`: the whole lines from one place in a log to its end, as one run of bytes that stays
//! the same whatever rotation does meanwhile. `reader` serves it, and `client` turns an offset in it
//! into a position.

use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;

use super::MAX_LINE_BYTES;
use super::chain::{Chain, Files};
use super::content::{Content, rotating};
use super::locate::{Place, Trust};
use super::mark::{Mark, last_line};
use super::position::Position;
use crate::error::{Error, ErrorKind, Result};
use crate::store::Access;

/// How much is read at a time to look through lines.
pub const CHUNK_BYTES: usize = 128 << 10;

/// The part of a backlog that is in one file.
struct Part {
    content: Content,
    start: u64,
    /// Where it ends in the file.
    end: Mark,
    /// Whether a newline is added, to end the last line of a rotated file.
    is_padded: bool,
    /// Where it starts in the backlog.
    base: u64,
}

impl Part {
    fn length(&self) -> u64 {
        self.end.offset - self.start + u64::from(self.is_padded)
    }
}

pub struct Backlog {
    files: Arc<Files>,
    parts: Vec<Part>,
    /// The part that holds the starting place. One before it holds lines added to the previous file.
    first: usize,
    /// The end of the last read, and how much of a line precedes that.
    open_line: (u64, usize),
}

impl Backlog {
    /// `late_end` bounds the lines taken from the previous file.
    pub fn new(files: &Arc<Files>, chain: &mut Chain<'_>, place: Place, late_end: Option<u64>) -> Result<Self> {
        chain.check_complete_from(place.index)?;
        let late = place.previous.map(|start| (place.index - 1, start, late_end));
        let later = (place.index + 1..chain.generations.len()).map(|index| (index, 0, None));
        let mut parts: Vec<Part> = Vec::new();
        for (index, start, limit) in late.into_iter().chain([(place.index, place.offset, None)]).chain(later) {
            let end = chain.end(index)?.min(limit.unwrap_or(u64::MAX)).max(start);
            let end = chain.mark(index, end)?;
            let mut content = chain.take(index)?;
            let is_padded = end.offset > start && !content.before(end.offset)?.ok_or_else(rotating)?.ends_with(b"\n");
            let base = parts.last().map_or(0, |last| last.base + last.length());
            parts.push(Part { content, start, end, is_padded, base });
        }
        Ok(Self { files: files.clone(), parts, first: usize::from(late.is_some()), open_line: (0, 0) })
    }

    pub fn length(&self) -> u64 {
        self.parts.last().map_or(0, |last| last.base + last.length())
    }

    /// Where the lines taken from the previous file end.
    pub fn late_end(&self) -> Option<Mark> {
        self.parts[..self.first].first().map(|late| late.end)
    }

    /// Who may read each of the files that give lines.
    pub fn accesses(&self) -> Result<Vec<(&Path, Access)>> {
        let giving = self.parts.iter().filter(|part| part.length() > 0);
        giving.map(|Part { content, .. }| Ok((content.path.as_path(), content.access()?))).collect()
    }

    /// Equal for two backlogs only if they hold the same lines.
    pub fn extent(&self) -> Vec<(u64, Mark)> {
        self.parts.iter().map(|part| (part.start, part.end)).collect()
    }

    /// Fills `buffer` unless the backlog ends first. Fails within a line that is over the limit.
    pub fn read_at(&mut self, buffer: &mut [u8], offset: u64) -> Result<usize> {
        let count = self.read_unchecked(buffer, offset)?;
        let mut open = if self.open_line.0 == offset { self.open_line.1 } else { 0 };
        // No line within one chunk can be too long, so only those that cross its ends are measured.
        for chunk in buffer[..count].chunks(MAX_LINE_BYTES) {
            if open + memchr::memchr(b'\n', chunk).unwrap_or(chunk.len()) > MAX_LINE_BYTES {
                return Err(self.line_too_long()?);
            }
            open = memchr::memrchr(b'\n', chunk).map_or(open + chunk.len(), |newline| chunk.len() - newline - 1);
        }
        self.open_line = (offset + count as u64, open);
        Ok(count)
    }

    fn line_too_long(&mut self) -> Result<Error> {
        let (mut number, mut start) = (0, 0);
        self.scan_lines(|end| {
            number += 1;
            end - std::mem::replace(&mut start, end) <= MAX_LINE_BYTES as u64 + 1
        })?;
        let cause = format!(
            "line {number} of this read is longer than the limit of {} MiB; a client gets past it, and the lines \
             before it, when +{number} is written to its position file",
            MAX_LINE_BYTES >> 20
        );
        Ok(Error::new(ErrorKind::TooLarge, cause).in_file(&self.files.path))
    }

    /// Gives `visit` the offset after each line, for as long as it returns true.
    pub fn scan_lines(&mut self, mut visit: impl FnMut(u64) -> bool) -> Result<()> {
        let (mut chunk, mut offset) = (vec![0; CHUNK_BYTES], 0);
        loop {
            let count = self.read_unchecked(&mut chunk, offset)?;
            if count == 0 || !memchr::memchr_iter(b'\n', &chunk[..count]).all(|at| visit(offset + at as u64 + 1)) {
                return Ok(());
            }
            offset += count as u64;
        }
    }

    fn read_unchecked(&mut self, buffer: &mut [u8], offset: u64) -> Result<usize> {
        let mut filled = 0;
        while filled < buffer.len() && offset.saturating_add(filled as u64) < self.length() {
            let at = offset + filled as u64;
            let index = self.parts.partition_point(|part| part.base + part.length() <= at);
            let part = &self.parts[index];
            let from = part.start + at - part.base;
            let count = (part.end.offset - from).min((buffer.len() - filled) as u64) as usize;
            if count == 0 {
                buffer[filled] = b'\n';
                filled += 1;
                continue;
            }
            let wanted = &mut buffer[filled..filled + count];
            self.with_content(index, |content| {
                let is_whole = content.read_at(wanted, from)? == count;
                if is_whole { Ok(()) } else { Err(rotating()) }
            })?;
            filled += count;
            if from + count as u64 == self.parts[index].end.offset {
                self.parts[index].content.rest();
            }
        }
        Ok(filled)
    }

    /// Runs `work` on a part's file. If `copytruncate` emptied that meanwhile, runs it on the copy.
    fn with_content<T>(&mut self, index: usize, mut work: impl FnMut(&mut Content) -> Result<T>) -> Result<T> {
        let part = &mut self.parts[index];
        let outcome = work(&mut part.content);
        let is_short = outcome.as_ref().is_err_and(|error| error.kind() == ErrorKind::Stale);
        if !is_short && (!part.content.is_plain() || part.end.fits(&mut part.content)?) {
            return outcome;
        }
        Chain::settled(&self.files, |chain| {
            let Some(found) = chain.find_mark(&part.end, None, Trust::Content)? else {
                let cause = "was truncated or overwritten during the read, and no rotated copy holds its lines";
                return Err(Error::new(ErrorKind::Unavailable, cause).in_file(&part.content.path));
            };
            part.content = chain.take(found)?;
            work(&mut part.content)
        })
    }

    /// The position of a client that has read `offset` bytes, which end a line. At the very end it
    /// is in the newest file, even an empty one, as that is the last to be removed.
    pub fn position_at(&mut self, offset: u64) -> Result<Position> {
        let is_end = offset >= self.length();
        let holds = |part: &Part| part.base + part.length() >= offset;
        let index = if is_end { self.parts.len() - 1 } else { self.parts.iter().position(holds).unwrap_or(0) };
        self.position_in(index.max(self.first), offset)
    }

    pub fn start_position(&mut self) -> Result<Position> {
        self.position_in(self.first, 0)
    }

    fn position_in(&mut self, main: usize, offset: u64) -> Result<Position> {
        let mark = self.mark_at(main, offset)?;
        let previous = main.checked_sub(1).map(|before| self.mark_at(before, offset)).transpose()?;
        let before = match previous {
            // The position file is as readable as the log, and must not quote a file that is less so.
            _ if self.is_more_private(if mark.offset > 0 { main } else { main.saturating_sub(1) })? => None,
            _ if mark.offset > 0 => self.with_content(main, |content| content.before(mark.offset))?,
            // Perl takes it from the end of the previous file, if it can read that.
            Some(_) if self.parts[main - 1].content.is_plain() => {
                let end = self.parts[main - 1].end.offset;
                self.with_content(main - 1, |content| content.before(end))?
            }
            _ => None,
        };
        Ok(Position {
            log_file: self.files.path.as_os_str().as_bytes().to_vec(),
            offset: mark.offset,
            inode: Some(mark.file.id.inode),
            last_line: Some(last_line(&before.unwrap_or_default()).to_vec()),
            commit_time: None,
            mark: Some(mark),
            previous,
        })
    }

    /// Whether someone may read the newest file but not this part's.
    fn is_more_private(&self, index: usize) -> Result<bool> {
        let [part, .., newest] = &self.parts[index..] else { return Ok(false) };
        let (own, log) = (part.content.access()?, newest.content.access()?);
        let keeps_out_owner = log.uid != own.uid && log.uid != 0;
        let keeps_out_group = log.mode & 0o040 != 0 && (own.mode & 0o040 == 0 || own.gid != log.gid);
        Ok(own.mode & 0o004 == 0 && (log.mode & 0o004 != 0 || keeps_out_group || keeps_out_owner))
    }

    fn mark_at(&mut self, index: usize, offset: u64) -> Result<Mark> {
        let Part { start, end, base, .. } = self.parts[index];
        let at = start.saturating_add(offset.saturating_sub(base));
        if at >= end.offset {
            return Ok(end);
        }
        self.with_content(index, |content| Mark::new(content, end.file, at, end.offset))
    }
}
