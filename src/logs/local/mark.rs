//! `Mark`: a place in one file of a log, with enough about that file to find it again after any
//! rotation. `position` stores marks and `locate` finds them.

use xxhash_rust::xxh3::xxh3_64;

use super::file::content::{Content, SAMPLE_BYTES, rotating};
use super::file::stamp::{FileId, Stamp, Time};
use super::rotation::generation::Scheme;
use crate::error::Result;

const LAST_LINE_BYTES: usize = 255;
/// How many older files a sighting knows the lengths of.
pub const PASSED_FILES: usize = (u128::BITS / u16::BITS) as usize;

/// A file as it was when a reader looked at it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Sighting {
    pub id: FileId,
    /// The inode of the log's folder. If that differs, the store was copied and inodes mean nothing.
    pub folder: u64,
    /// Decompressed.
    pub length: u64,
    pub modified: Time,
    /// The latest modification time among the older files, or 0 if there were none.
    pub older: Time,
    /// A hash for each of the newest plain ones among them, which tells a file that has grown from one
    /// that was touched. 0 if unknown.
    pub passed: u128,
    pub hints: Hints,
}

impl Sighting {
    /// Whether this was among the older files, with the length that it has now.
    pub fn has_passed(&self, file: &Stamp) -> bool {
        let hash = hash_of_length(file);
        (0..PASSED_FILES).any(|slot| (self.passed >> (16 * slot)) as u16 == hash)
    }
}

/// `Sighting::passed` for these files, newest first.
pub fn digest_of_passed<'a>(files: impl Iterator<Item = &'a Stamp>) -> u128 {
    files.take(PASSED_FILES).fold(0, |digest, file| digest << 16 | u128::from(hash_of_length(file)))
}

fn hash_of_length(file: &Stamp) -> u16 {
    (xxh3_64([file.id.inode, file.size].map(u64::to_le_bytes).as_flattened()) as u16).max(1)
}

/// What was learned about the log's rotation, and cannot be learned again once those files are gone.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Hints {
    /// A way of naming that proved to be this log's, or 0.
    pub scheme: Scheme,
    /// Whether newer files have higher numbers.
    pub counts_up: bool,
    /// Whether the files were ordered by name alone, which must not change while a client is among them.
    pub ignores_times: bool,
    /// When a user last gave up on lines that were skipped, or 0.
    pub waived: Time,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Mark {
    pub offset: u64,
    pub file: Sighting,
    pub head_length: u64,
    /// Hashes of the file's start and of what precedes `offset`.
    pub head: u64,
    pub tail: u64,
}

impl Mark {
    /// `end` is where the file's whole lines end. A mark at the top samples those, having nothing
    /// before it.
    pub fn new(content: &mut Content, file: Sighting, offset: u64, end: u64) -> Result<Self> {
        let head_length = if offset == 0 { end } else { offset }.min(SAMPLE_BYTES);
        let head = xxh3_64(&content.head(head_length)?);
        let tail = xxh3_64(&content.before(offset)?.ok_or_else(rotating)?);
        Ok(Self { offset, file, head_length, head, tail })
    }

    /// At the top of a file that starts with `head`.
    pub fn before_lines(file: Sighting, head: &[u8]) -> Self {
        Self { offset: 0, file, head_length: head.len() as u64, head: xxh3_64(head), tail: xxh3_64(&[]) }
    }

    /// Whether it was made in an empty file, which any content fits.
    pub fn is_blank(&self) -> bool {
        self.head_length == 0
    }

    pub fn fits(&self, content: &mut Content) -> Result<bool> {
        Ok(self.is_blank()
            || xxh3_64(&content.head(self.head_length)?) == self.head
                && content.before(self.offset)?.is_some_and(|tail| xxh3_64(&tail) == self.tail))
    }
}

/// Log::Unrotate's `lastline` for the place that `before` leads up to.
pub fn last_line(before: &[u8]) -> &[u8] {
    let text = before.strip_suffix(b"\n").unwrap_or(before);
    let start = memchr::memrchr(b'\n', text).map_or(0, |newline| newline + 1);
    &text[start.max(text.len().saturating_sub(LAST_LINE_BYTES))..]
}
