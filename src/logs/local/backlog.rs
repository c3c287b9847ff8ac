//! `FileBacklog`: the whole lines from one place in a log to its end, as one run of bytes that stays
//! the same whatever rotation does meanwhile.

use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;

use super::chain::Chain;
use super::file::content::{Content, SAMPLE_BYTES, rotating};
use super::files::Files;
use super::locate::{Place, Trust};
use super::mark::{Mark, last_line};
use super::members::Clues;
use super::position::{Record, parse_mark, render_mark};
use super::rotation::generation::folder_of;
use crate::error::{Error, ErrorKind, InFile, Result};
use crate::logs::encoding::check_is_bytewise;
use crate::logs::store::{Backlog, Extent, Position};
use crate::store::Access;
use crate::store::local::narrowed_by_folders;

const LATE: &[u8] = b"late ";

/// The part of a backlog that is in one file.
struct Part {
    content: Content,
    start: u64,
    /// Where it ends in the file.
    end: Mark,
    /// What lies between those two, but for holes.
    text: Vec<Range<u64>>,
    text_length: u64,
    /// Whether a newline is added, to end the last line of a rotated file.
    is_padded: bool,
    /// Whether the file has more, which came after the read that this backlog repeats.
    is_cut: bool,
    /// Where it starts in the backlog.
    base: u64,
}

impl Part {
    fn new(mut content: Content, start: u64, end: Mark, is_cut: bool, base: u64) -> Result<Self> {
        debug_assert!(start <= end.offset);
        let text = if start < end.offset { content.text_in(start..end.offset)? } else { Vec::new() };
        let mut is_padded = false;
        if let (Some(first), Some(last)) = (text.first(), text.last()) {
            let mut sample = content.head(SAMPLE_BYTES)?;
            if sample.starts_with(&[0; 4]) {
                sample = content.bytes_at(first.start & !1, SAMPLE_BYTES as usize)?;
            }
            check_is_bytewise(&sample).in_file(&content.path)?;
            is_padded = !content.before(last.end)?.ok_or_else(rotating)?.ends_with(b"\n");
        }
        let text_length = text.iter().map(|stretch| stretch.end - stretch.start).sum();
        Ok(Self { content, start, end, text, text_length, is_padded, is_cut, base })
    }

    fn length(&self) -> u64 {
        self.text_length + u64::from(self.is_padded)
    }

    /// The stretch of the file from the byte that is `skipped` into the text, to the next hole or the end.
    fn stretch_from(&self, mut skipped: u64) -> Option<Range<u64>> {
        for stretch in &self.text {
            match skipped.checked_sub(stretch.end - stretch.start) {
                Some(left) => skipped = left,
                None => return Some(stretch.start + skipped..stretch.end),
            }
        }
        None
    }
}

pub struct FileBacklog {
    files: Arc<Files>,
    parts: Vec<Part>,
    /// The part that holds the starting place. One before it holds lines added to the previous file.
    first: usize,
}

impl FileBacklog {
    /// Rotated files give no more lines than they gave the `earlier` read, and the previous file none
    /// after `late_end`.
    pub fn new(
        files: &Arc<Files>,
        chain: &mut Chain<'_>,
        place: Place,
        late_end: Option<u64>,
        earlier: &[Mark],
    ) -> Result<Self> {
        chain.check_complete_from(place.index)?;
        let late = place.previous.map(|start| (place.index - 1, start, late_end));
        let later = (place.index + 1..chain.generations.len()).map(|index| (index, 0, None));
        let mut parts: Vec<Part> = Vec::new();
        for (index, start, mut limit) in late.into_iter().chain([(place.index, place.offset, None)]).chain(later) {
            let (id, whole) = (chain.generations[index].stamp.id, chain.end(index)?);
            if let Some(read) = earlier.iter().find(|read| read.file.id == id && read.offset < whole)
                && read.fits(chain.content(index)?)?
            {
                limit = Some(read.offset);
            }
            let end = chain.mark(index, whole.min(limit.unwrap_or(u64::MAX)).max(start))?;
            if end.file.length == 0 && chain.generations[index].is_current() {
                files.witness.watch(&chain.generations[index].path, end.file);
            }
            if chain.generations[index].is_current() {
                files.witness.follow(id);
            }
            let base = parts.last().map_or(0, |last| last.base + last.length());
            parts.push(Part::new(chain.take(index)?, start, end, end.offset < whole, base)?);
        }
        Ok(Self { files: files.clone(), parts, first: usize::from(late.is_some()) })
    }

    /// Runs `work` on a part's file. If `copytruncate` emptied that meanwhile, runs it on the copy.
    fn with_content<T>(&mut self, index: usize, mut work: impl FnMut(&mut Content) -> Result<T>) -> Result<T> {
        let part = &mut self.parts[index];
        let outcome = work(&mut part.content);
        let is_short = outcome.as_ref().is_err_and(|error| error.kind() == ErrorKind::Stale);
        if !is_short && (!part.content.is_plain() || part.end.fits(&mut part.content)?) {
            return outcome;
        }
        Chain::settled(&self.files, &Clues { marks: vec![part.end], ..Clues::default() }, |chain| {
            let Some(found) = chain.find_mark(&part.end, None, Trust::Content)? else {
                let cause = "was truncated or overwritten during the read, and no rotated copy holds its lines";
                return Err(Error::new(ErrorKind::Unavailable, cause).in_file(&part.content.path));
            };
            part.content = chain.take(found)?;
            work(&mut part.content)
        })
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
        let record = Record {
            log_file: self.files.path.as_os_str().as_bytes().to_vec(),
            offset: mark.offset,
            inode: Some(mark.file.id.inode),
            last_line: Some(last_line(&before.unwrap_or_default()).to_vec()),
            commit_time: None,
            mark: Some(mark),
            previous,
        };
        Ok(Position(record.render()))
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
        let (part, end) = (&self.parts[index], self.parts[index].end);
        let at = match offset.saturating_sub(part.base) {
            read if read >= part.text_length => return Ok(end),
            0 => part.start,
            read => part.stretch_from(read - 1).map_or(end.offset, |last_read| last_read.start + 1),
        };
        self.with_content(index, |content| Mark::new(content, end.file, at, end.offset))
    }
}

impl Backlog for FileBacklog {
    fn length(&self) -> u64 {
        self.parts.last().map_or(0, |last| last.base + last.length())
    }

    fn read_at(&mut self, buffer: &mut [u8], offset: u64) -> Result<usize> {
        let mut filled = 0;
        while filled < buffer.len() && offset.saturating_add(filled as u64) < self.length() {
            let at = offset + filled as u64;
            let index = self.parts.partition_point(|part| part.base + part.length() <= at);
            let part = &self.parts[index];
            let Some(Range { start: from, end }) = part.stretch_from(at - part.base) else {
                buffer[filled] = b'\n';
                filled += 1;
                continue;
            };
            let count = (end - from).min((buffer.len() - filled) as u64) as usize;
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

    /// At the very end it is in the newest file, even an empty one, as that is the last to be removed.
    fn position_at(&mut self, offset: u64) -> Result<Position> {
        let (offset, cut) = (offset.min(self.length()), self.parts.iter().position(|part| part.is_cut));
        let is_end = offset == self.length() && cut.is_none();
        let holds = |part: &Part| part.base + part.length() >= offset;
        let index = if is_end { self.parts.len() - 1 } else { self.parts.iter().position(holds).unwrap_or(0) };
        // A position can leave lines for later only in the file just before its own.
        if let Some(cut) = cut.filter(|cut| cut + 1 < index) {
            let cause = "got lines after it was read, which this would skip; nothing acknowledged, so read again";
            return Err(Error::new(ErrorKind::Unavailable, cause).in_file(&self.parts[cut].content.path));
        }
        self.position_in(index.max(self.first), offset)
    }

    fn start_position(&mut self) -> Result<Position> {
        self.position_in(self.first, 0)
    }

    /// A line for each part. `late_end` reads the first.
    fn extent(&self) -> Extent {
        let mut text = if self.first > 0 { LATE.to_vec() } else { Vec::new() };
        for part in &self.parts {
            text.extend(render_mark(part.end));
            text.extend(format!(" from={}\n", part.start).bytes());
        }
        Extent(text)
    }

    fn accesses(&self) -> Result<Vec<(&Path, Access)>> {
        let giving = self.parts.iter().filter(|part| part.length() > 0);
        let home = folder_of(&self.files.path);
        let access_of = |content: &Content| {
            let is_elsewhere = folder_of(&content.path) != home || content.path.is_symlink();
            content.access().map(|own| if is_elsewhere { narrowed_by_folders(&content.path, home, own) } else { own })
        };
        giving.map(|Part { content, .. }| Ok((content.path.as_path(), access_of(content)?))).collect()
    }
}

/// Where a backlog's lines ended in each file that was followed by another.
pub fn rotated_ends(extent: &Extent) -> Vec<Mark> {
    let text = std::str::from_utf8(extent.0.strip_prefix(LATE).unwrap_or(&extent.0)).unwrap_or_default();
    text.lines().rev().skip(1).filter_map(parse_mark).collect()
}

/// Where the lines that a backlog took from the previous file end.
pub fn late_end(extent: &Extent) -> Option<Mark> {
    parse_mark(std::str::from_utf8(extent.0.strip_prefix(LATE)?).ok()?.lines().next()?)
}
