//! `Lines`: a store's backlog, read as lines that keep to the limit on their length.

use std::path::{Path, PathBuf};

use super::store::Backlog;
use crate::error::{Error, ErrorKind, Result};

/// The longest line, without its newline.
pub const MAX_LINE_BYTES: usize = 16 << 20;
/// How much is read at a time to look through lines.
pub const CHUNK_BYTES: usize = 128 << 10;

pub struct Lines {
    pub backlog: Box<dyn Backlog>,
    pub log: PathBuf,
    /// The end of the last read, and how much of a line precedes that.
    open_line: (u64, usize),
}

impl Lines {
    pub fn new(backlog: Box<dyn Backlog>, log: &Path) -> Self {
        Self { backlog, log: log.to_owned(), open_line: (0, 0) }
    }

    pub fn length(&self) -> u64 {
        self.backlog.length()
    }

    /// Fills `buffer` unless the backlog ends first. Fails within a line that is over the limit.
    pub fn read_at(&mut self, buffer: &mut [u8], offset: u64) -> Result<usize> {
        let count = self.backlog.read_at(buffer, offset)?;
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
        Ok(Error::new(ErrorKind::TooLarge, cause).in_file(&self.log))
    }

    /// Gives `visit` the offset after each line, for as long as it returns true.
    pub fn scan_lines(&mut self, mut visit: impl FnMut(u64) -> bool) -> Result<()> {
        let (mut chunk, mut offset) = (vec![0; CHUNK_BYTES], 0);
        loop {
            let count = self.backlog.read_at(&mut chunk, offset)?;
            if count == 0 || !memchr::memchr_iter(b'\n', &chunk[..count]).all(|at| visit(offset + at as u64 + 1)) {
                return Ok(());
            }
            offset += count as u64;
        }
    }
}

pub fn check_line_length(length: usize) -> Result<()> {
    if length > MAX_LINE_BYTES {
        let cause = format!("a line is longer than the limit of {} MiB; split it", MAX_LINE_BYTES >> 20);
        return Err(Error::new(ErrorKind::TooLarge, cause));
    }
    Ok(())
}
