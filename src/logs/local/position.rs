//! `Record`: one record of a position file, in Log::Unrotate's format with two lines of our own
//! that its reader ignores. A file holds the current record and up to two to fall back on.

use std::io::Write;

use super::file::stamp::FileId;
use super::mark::{Hints, Mark, Sighting};
use crate::error::{Error, Result};

/// One fallback record is kept at least this old, so that the log up to it is surely on disk.
const FALLBACK_SECONDS: i64 = 300;
const MARK_VERSION: &str = "v1";

#[derive(Clone, Debug, Default)]
pub struct Record {
    pub log_file: Vec<u8>,
    pub offset: u64,
    pub inode: Option<u64>,
    pub last_line: Option<Vec<u8>>,
    pub commit_time: Option<i64>,
    /// Absent when Perl wrote the record.
    pub mark: Option<Mark>,
    /// How far the file before was read: a writer that still has it open may add lines to it.
    pub previous: Option<Mark>,
}

impl Record {
    /// Whether both name the same place in the same file, whenever they were made.
    pub fn is_same_place(&self, other: &Self) -> bool {
        // Only its time tells an empty file from the same one truncated again.
        let emptied = |mark: Mark| (mark.file.length == 0).then_some(mark.file.modified);
        let place = |mark: Option<Mark>| {
            mark.map(|mark| {
                let Mark { file, offset, head, tail, .. } = mark;
                (file.id, file.older, file.hints.waived, offset, head, tail, emptied(mark))
            })
        };
        (self.offset, self.inode, &self.last_line) == (other.offset, other.inode, &other.last_line)
            && place(self.mark) == place(other.mark)
            && place(self.previous) == place(other.previous)
    }

    /// The records of a position file, newest first; at least one.
    pub fn parse_all(text: &[u8]) -> Result<Vec<Self>> {
        let lines: Vec<&[u8]> = text.split(|&byte| byte == b'\n').collect();
        lines.split(|line| *line == b"###").map(Self::parse).collect()
    }

    fn parse(lines: &[&[u8]]) -> Result<Self> {
        let field = |name: &str| {
            let value = lines.iter().find_map(|line| line.trim_ascii_start().strip_prefix(name.as_bytes()))?;
            Some(value.strip_prefix(b" ").unwrap_or(value))
        };
        let text = |name| field(name).and_then(|value| std::str::from_utf8(value).ok()).map(str::trim);
        let number = |name| text(name).and_then(|digits| digits.parse::<i64>().ok()).filter(|number| *number >= 0);
        let offset =
            number("position:").ok_or_else(|| Error::invalid("a record has no `position: BYTES` line"))? as u64;
        let inode = text("inode:").and_then(|digits| digits.parse().ok());
        // A fingerprint that disagrees with the plain fields was left behind by an edit of those.
        let mark = text("fingerprint:").and_then(parse_mark).filter(|mark| mark.offset == offset);
        Ok(Self {
            log_file: field("logfile:").unwrap_or_default().to_vec(),
            offset,
            inode,
            last_line: field("lastline:").map(<[u8]>::to_vec),
            commit_time: number("committime:"),
            mark,
            previous: mark.and(text("previous:")).and_then(parse_mark),
        })
    }

    /// The file in which this record, made at `now`, follows `earlier` ones.
    pub fn render_over(mut self, earlier: &[Self], now: i64) -> Vec<u8> {
        self.commit_time = Some(now);
        let is_old = |record: &Self| now.saturating_sub(record.commit_time.unwrap_or(now)) > FALLBACK_SECONDS;
        let kept = match earlier {
            [last, fallback, ..] if !is_old(last) && is_old(fallback) => &earlier[..2],
            [last, _, ..] if !is_old(last) => &earlier[1..earlier.len().min(3)],
            _ => &earlier[..earlier.len().min(1)],
        };
        let records: Vec<Vec<u8>> = std::iter::once(&self).chain(kept).map(Self::render).collect();
        records.join(&b"###\n"[..])
    }

    pub fn render(&self) -> Vec<u8> {
        let mut text = Vec::new();
        let mut field = |name: &str, value: Option<Vec<u8>>| {
            if let Some(value) = value {
                let _ = write!(text, "{name}: ");
                text.extend(value.iter().map(|&byte| if byte == b'\n' { b'?' } else { byte }).chain([b'\n']));
            }
        };
        field("logfile", Some(self.log_file.clone()));
        field("position", Some(self.offset.to_string().into()));
        field("inode", self.inode.map(|inode| inode.to_string().into()));
        field("lastline", self.last_line.clone());
        field("committime", self.commit_time.map(|time| time.to_string().into()));
        field("fingerprint", self.mark.map(render_mark));
        field("previous", self.previous.map(render_mark));
        text
    }
}

pub fn render_mark(mark: Mark) -> Vec<u8> {
    let Mark { offset, file, head_length, head, tail } = mark;
    let Sighting { id: FileId { inode, born }, folder, length, modified, older, passed, hints } = file;
    let mut text = format!(
        "{MARK_VERSION} at={offset} file={inode} born={born} folder={folder} length={length} modified={modified} \
         older={older} sampled={head_length} head={head:016x} tail={tail:016x}"
    );
    // These words are optional, so that they need no new version.
    text.extend((hints.scheme != 0).then(|| format!(" scheme={:016x}", hints.scheme)));
    text.extend(hints.counts_up.then_some(" numbers=rising"));
    text.extend(hints.ignores_times.then_some(" order=names"));
    text.extend((passed != 0).then(|| format!(" passed={passed:x}")));
    text.extend((hints.waived != 0).then(|| format!(" waived={}", hints.waived)));
    text.into()
}

/// `None` for another version, which leaves the record as good as one of Perl's.
pub fn parse_mark(text: &str) -> Option<Mark> {
    let words = text.strip_prefix(MARK_VERSION)?.strip_prefix(' ')?;
    let word = |name: &str| words.split(' ').find_map(|word| word.strip_prefix(name)?.strip_prefix('='));
    let count = |name| word(name)?.parse::<u64>().ok();
    let time = |name| word(name)?.parse::<i64>().ok();
    let hash = |name| u64::from_str_radix(word(name)?, 16).ok();
    let file = Sighting {
        id: FileId { inode: count("file")?, born: time("born")? },
        folder: count("folder")?,
        length: count("length")?,
        modified: time("modified")?,
        older: time("older")?,
        passed: word("passed").and_then(|digits| u128::from_str_radix(digits, 16).ok()).unwrap_or(0),
        hints: Hints {
            scheme: hash("scheme").unwrap_or(0),
            counts_up: word("numbers") == Some("rising"),
            ignores_times: word("order") == Some("names"),
            waived: time("waived").unwrap_or(0),
        },
    };
    Some(Mark { offset: count("at")?, file, head_length: count("sampled")?, head: hash("head")?, tail: hash("tail")? })
}
