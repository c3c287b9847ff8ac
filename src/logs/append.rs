//! `Appender`: one writer's handle on a log. It passes on whole lines only, or the records of a
//! decoded view all at once; `write` puts them in the file.

use super::{Log, MAX_LINE_BYTES, records};
use crate::error::{Error, ErrorKind, InFile, Result};
use crate::format::Format;
use crate::limits;

pub struct Appender {
    log: Log,
    view: Option<&'static dyn Format>,
    /// The start of a line, or all that was written to a view.
    pending: Vec<u8>,
    /// Why `pending` must not reach the log: a write that belongs to it failed.
    refusal: Option<Error>,
    /// Whether `pending` is only there for `unfinished`.
    is_spent: bool,
}

impl Appender {
    pub(super) fn new(log: Log, view: Option<&'static dyn Format>) -> Self {
        Self { log, view, pending: Vec::new(), refusal: None, is_spent: false }
    }

    /// Whole lines go out at once, and a partial one waits. A view's bytes all wait.
    pub fn write(&mut self, bytes: &[u8]) -> Result<()> {
        self.start_over_if_spent();
        // A write that met a lock or a full disk may be tried again; a line that is too long may not.
        if let Some(refusal) = self.refusal.as_ref().filter(|refusal| refusal.kind() == ErrorKind::TooLarge) {
            return Err(refusal.clone());
        }
        let outcome = self.accept(bytes).in_file(self.log.path());
        self.refusal = outcome.clone().err();
        outcome
    }

    fn accept(&mut self, bytes: &[u8]) -> Result<()> {
        if self.view.is_some() {
            limits::check_size((self.pending.len() + bytes.len()) as u64)?;
            self.pending.extend_from_slice(bytes);
            return Ok(());
        }
        let mut lines = bytes.split(|&byte| byte == b'\n');
        if self.pending.len() + bytes.len() > MAX_LINE_BYTES {
            check_line_length(self.pending.len() + lines.next().map_or(0, <[u8]>::len))?;
            lines.try_for_each(|line| check_line_length(line.len()))?;
        }
        let (whole, rest) = bytes.split_at(memchr::memrchr(b'\n', bytes).map_or(0, |newline| newline + 1));
        if !whole.is_empty() {
            match self.pending.as_slice() {
                [] => self.log.append(whole)?,
                start => self.log.append(&[start, whole].concat())?,
            }
            self.pending = Vec::new();
        }
        self.pending.extend_from_slice(rest);
        Ok(())
    }

    /// Completes a last line, or appends a view's records, all or none.
    pub fn finish(&mut self) -> Result<()> {
        self.start_over_if_spent();
        let outcome = match (self.refusal.take(), self.view) {
            _ if self.pending.is_empty() => return Ok(()),
            (Some(refusal), _) => Err(refusal),
            (None, None) => self.log.append(&[&self.pending[..], b"\n"].concat()),
            (None, Some(view)) => {
                records::to_lines(&self.log, view, &self.pending).and_then(|lines| self.log.append(&lines))
            }
        };
        self.is_spent = true;
        outcome.inspect(|()| self.start_over_if_spent())
    }

    /// Makes the whole lines or records so far durable. A partial line goes on waiting.
    pub fn sync(&mut self) -> Result<()> {
        if self.view.is_some() {
            self.finish()?;
        }
        self.log.sync()
    }

    /// What has not reached the log. After a refusal, that is what was refused.
    pub fn unfinished(&self) -> &[u8] {
        &self.pending
    }

    fn start_over_if_spent(&mut self) {
        if std::mem::take(&mut self.is_spent) {
            self.pending = Vec::new();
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
