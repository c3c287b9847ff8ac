//! `Decoded`: a backlog's records in another format, rendered a little at a time. Only a window of
//! the result is kept, so a read from before that window renders again from the top.

use super::framing::Framing;
use super::line_format::{from_line, in_record};
use crate::error::{Error, Result};
use crate::format::{Format, Keyring};
use crate::logs::lines::{CHUNK_BYTES, Lines};

/// How far back a read can go without starting over.
const HISTORY_BYTES: u64 = 1 << 20;

pub struct Decoded {
    pub view: &'static dyn Format,
    keyring: Keyring,
    framing: Framing,
    pass: Pass,
    length: Option<u64>,
}

/// One run through the lines.
#[derive(Default)]
struct Pass {
    /// How much of the backlog was read, and the lines from it that are not rendered yet.
    taken: u64,
    input: Vec<u8>,
    records: u64,
    /// The offset of `window` in the view.
    start: u64,
    window: Vec<u8>,
    is_begun: bool,
    is_done: bool,
}

/// How much of a view some whole lines make, without its opening and its end.
#[derive(Clone, Copy, Default)]
pub struct Progress {
    pub line_bytes: u64,
    records: u64,
    view_bytes: u64,
}

impl Pass {
    fn end(&self) -> u64 {
        self.start + self.window.len() as u64
    }

    fn drop_before(&mut self, offset: u64) {
        let count = offset.min(self.end()).saturating_sub(self.start);
        self.window.drain(..count as usize);
        self.start += count;
    }
}

impl Decoded {
    pub fn new(view: &'static dyn Format, keyring: &Keyring) -> Result<Self> {
        Ok(Self { view, keyring: keyring.clone(), framing: Framing::of(view)?, pass: Pass::default(), length: None })
    }

    /// The bytes, and the length of the view if that is known by now.
    pub fn read_at(&mut self, lines: &mut Lines, offset: u64, size: usize) -> Result<(&[u8], Option<u64>)> {
        // A pass that fails is dropped, so the next read meets the same fault instead of a gap.
        let mut pass = Some(std::mem::take(&mut self.pass)).filter(|pass| pass.start <= offset).unwrap_or_default();
        // One byte further, to know whether this read reaches the end.
        while !pass.is_done && pass.end() <= offset.saturating_add(size as u64) {
            if offset - pass.start > 2 * HISTORY_BYTES {
                pass.drop_before(offset - HISTORY_BYTES);
            }
            self.advance(&mut pass, lines)?;
        }
        self.length = self.length.or(pass.is_done.then(|| pass.end()));
        self.pass = pass;
        let ready = &self.pass.window[(offset.min(self.pass.end()) - self.pass.start) as usize..];
        Ok((&ready[..size.min(ready.len())], self.length))
    }

    /// Goes on from `progress`, and leaves that where it got to, also after a fault.
    pub fn size(&self, lines: &mut Lines, progress: &mut Progress) -> Result<u64> {
        let Progress { line_bytes: taken, records, view_bytes: start } = *progress;
        let mut pass = Pass { taken, records, start, ..Pass::default() };
        while pass.taken < lines.length() {
            pass.drop_before(pass.end());
            self.render_chunk(&mut pass, lines)?;
            let line_bytes = pass.taken - pass.input.len() as u64;
            *progress = Progress { line_bytes, records: pass.records, view_bytes: pass.end() };
        }
        let mut frame = self.framing.opening(|| Ok(pass.records))?;
        self.framing.close(pass.records, &mut frame);
        Ok(pass.end() + frame.len() as u64)
    }

    fn advance(&self, pass: &mut Pass, lines: &mut Lines) -> Result<()> {
        if !std::mem::replace(&mut pass.is_begun, true) {
            let count = || {
                let mut count = 0;
                lines.scan_lines(|_| {
                    count += 1;
                    true
                })?;
                Ok(count)
            };
            pass.window = self.framing.opening(count)?;
        }
        self.render_chunk(pass, lines)?;
        if pass.taken == lines.length() {
            self.framing.close(pass.records, &mut pass.window);
            pass.is_done = true;
        }
        Ok(())
    }

    fn render_chunk(&self, pass: &mut Pass, lines: &mut Lines) -> Result<()> {
        let carried = pass.input.len();
        pass.input.resize(carried + CHUNK_BYTES, 0);
        let count = lines.read_at(&mut pass.input[carried..], pass.taken)?;
        pass.input.truncate(carried + count);
        pass.taken += count as u64;

        let mut start = 0;
        for end in memchr::memchr_iter(b'\n', &pass.input[carried..]).map(|newline| carried + newline) {
            let keyring = &self.keyring;
            from_line(&pass.input[start..end], keyring)
                .and_then(|record| self.framing.record(pass.records, record, keyring, &mut pass.window))
                .map_err(|error| fault(pass.records + 1, error).in_file(&lines.log))?;
            pass.records += 1;
            start = end + 1;
        }
        pass.input.drain(..start);
        Ok(())
    }
}

fn fault(number: u64, error: Error) -> Error {
    in_record(number, error).with_advice("the log's raw lines can still be read")
}
