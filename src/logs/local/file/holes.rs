//! Runs of NUL bytes that nobody wrote. A writer without `O_APPEND` keeps its offset when
//! `copytruncate` empties the log, so its next line comes after a hole: at the top of the file, or
//! after the lines that others appended meanwhile.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;

use rustix::fs::SeekFrom;
use rustix::io::Errno;

/// Fewer NULs than this at the start of a line are data. At the top of a file, two are a hole.
const SHORTEST: u64 = 8;
/// How far holes are looked for by reading. Beyond that the file system is asked, which knows those
/// that cover a whole block.
const SCANNED_BYTES: u64 = 64 << 10;
const STEP_BYTES: u64 = 16 << 10;
const MAX_HOLES: usize = 4096;

/// Is given a file's bytes in order.
pub struct HoleFinder {
    offset: u64,
    is_at_line_start: bool,
    run_start: Option<u64>,
    holes: Vec<Range<u64>>,
}

impl HoleFinder {
    /// A line starts at `offset`.
    pub fn new(offset: u64) -> Self {
        Self { offset, is_at_line_start: true, run_start: None, holes: Vec::new() }
    }

    pub fn feed(&mut self, mut bytes: &[u8]) {
        while let Some(&first) = bytes.first() {
            let count = if first == 0 {
                let count = bytes.iter().position(|&byte| byte != 0).unwrap_or(bytes.len());
                self.feed_zeros(count as u64);
                count
            } else {
                self.end_run();
                let count = memchr::memchr(0, bytes).unwrap_or(bytes.len());
                (self.offset, self.is_at_line_start) = (self.offset + count as u64, bytes[count - 1] == b'\n');
                count
            };
            bytes = &bytes[count..];
        }
    }

    fn feed_zeros(&mut self, count: u64) {
        if std::mem::take(&mut self.is_at_line_start) {
            self.run_start = Some(self.offset);
        }
        self.offset += count;
    }

    fn end_run(&mut self) {
        let is_hole = |start: &u64| self.offset - start >= if *start == 0 { 2 } else { SHORTEST };
        if let Some(start) = self.run_start.take().filter(is_hole).filter(|_| self.holes.len() < MAX_HOLES) {
            self.holes.push(start..self.offset);
        }
    }

    pub fn finish(mut self) -> Vec<Range<u64>> {
        self.end_run();
        self.holes
    }
}

/// The holes in a part of a plain file, which begins with a line. It reads little of a large part.
pub fn in_plain_file(file: &File, part: Range<u64>) -> io::Result<Vec<Range<u64>>> {
    let (mut finder, mut scan_end) = (HoleFinder::new(part.start), part.start + SCANNED_BYTES);
    let mut chunk = vec![0; STEP_BYTES.min(part.end - part.start) as usize];
    while finder.offset < part.end {
        if finder.offset >= scan_end && finder.run_start.is_none() {
            let Some(sparse) = rustix::fs::seek(file, SeekFrom::Hole(finder.offset)).ok().filter(|at| *at < part.end)
            else {
                break;
            };
            // The run begins within the block before.
            if sparse > finder.offset + STEP_BYTES {
                (finder.offset, finder.is_at_line_start) = (sparse - STEP_BYTES, false);
            }
            scan_end = sparse + 1;
        }
        match data_from(file, finder.offset).min(part.end) - finder.offset {
            0 => {
                let wanted = STEP_BYTES.min(part.end - finder.offset) as usize;
                match file.read_at(&mut chunk[..wanted], finder.offset)? {
                    0 => break,
                    count => finder.feed(&chunk[..count]),
                }
            }
            zeros => finder.feed_zeros(zeros),
        }
    }
    Ok(finder.finish())
}

/// The first offset from `offset` on that may hold anything but NUL.
pub fn data_from(file: &File, offset: u64) -> u64 {
    match rustix::fs::seek(file, SeekFrom::Data(offset)) {
        Err(Errno::NXIO) => file.metadata().map_or(offset, |metadata| metadata.len().max(offset)),
        found => found.unwrap_or(offset),
    }
}

/// What is left of `part` without `holes`, which are in order.
pub fn text_between(part: Range<u64>, holes: &[Range<u64>]) -> Vec<Range<u64>> {
    let starts = [0].into_iter().chain(holes.iter().map(|hole| hole.end));
    let ends = holes.iter().map(|hole| hole.start).chain([u64::MAX]);
    let stretches = starts.zip(ends).map(|(start, end)| start.max(part.start)..end.min(part.end));
    stretches.filter(|stretch| !stretch.is_empty()).collect()
}
