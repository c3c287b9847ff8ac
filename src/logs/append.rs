//! `Appender`: one writer's handle on a log. It passes on whole lines only, or the records of a
//! decoded view all at once.

use std::sync::Arc;

use super::encoding::check_appended_is_bytewise;
use super::lines::{MAX_LINE_BYTES, check_line_length};
use super::records;
use super::store::{LineWriter, StoredLog};
use crate::error::{Error, ErrorKind, InFile, Result};
use crate::format::{Format, Keyring};
use crate::limits;

/// How much of a writer's start is looked at for its encoding.
const SAMPLE_BYTES: usize = 4096;

pub struct Appender {
    log: Arc<dyn StoredLog>,
    writer: Box<dyn LineWriter>,
    keyring: Keyring,
    view: Option<&'static dyn Format>,
    /// The start of a line, or all that was written to a view.
    pending: Vec<u8>,
    /// Why `pending` must not reach the log: a write that belongs to it failed.
    refusal: Option<Error>,
    /// Whether `pending` is only there for `unfinished`.
    is_spent: bool,
    /// The verdict on the encoding of its first line, which stands for all that follow.
    encoding: Option<Result<()>>,
}

impl Appender {
    pub(super) fn new(log: Arc<dyn StoredLog>, keyring: Keyring, view: Option<&'static dyn Format>) -> Self {
        Self {
            writer: log.writer(),
            log,
            keyring,
            view,
            pending: Vec::new(),
            refusal: None,
            is_spent: false,
            encoding: None,
        }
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
        if self.encoding.is_none() && !whole.is_empty() {
            let sample: Vec<u8> = self.pending.iter().chain(bytes).take(SAMPLE_BYTES).copied().collect();
            self.encoding = Some(check_appended_is_bytewise(&sample));
        }
        self.encoding.clone().transpose()?;
        if !whole.is_empty() {
            match self.pending.as_slice() {
                [] => self.writer.append(whole)?,
                start => self.writer.append(&[start, whole].concat())?,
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
            _ if self.pending.is_empty() => return self.flush(),
            (Some(refusal), _) => Err(refusal),
            (None, None) => self.writer.append(&[&self.pending[..], b"\n"].concat()),
            (None, Some(view)) => self.append_records(view),
        };
        self.is_spent = true;
        outcome.and_then(|()| self.flush()).inspect(|()| self.start_over_if_spent())
    }

    fn append_records(&mut self, view: &'static dyn Format) -> Result<()> {
        let lines = records::to_lines(view, &self.pending, &self.log.sample_line()?, &self.keyring);
        let lines = lines.in_file(self.log.path())?;
        if lines.is_empty() { Ok(()) } else { self.writer.append(&lines) }
    }

    /// Waits until the whole lines so far are in the log.
    pub fn flush(&mut self) -> Result<()> {
        self.writer.flush().in_file(self.log.path())
    }

    /// Drops what has not reached the log, and any refusal with it.
    pub fn abandon(&mut self) {
        (self.pending, self.refusal, self.is_spent) = (Vec::new(), None, false);
    }

    /// Makes the whole lines or records so far durable. A partial line goes on waiting.
    pub fn sync(&mut self) -> Result<()> {
        if self.view.is_some() {
            self.finish()?;
        }
        self.flush()?;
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
