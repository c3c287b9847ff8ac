//! `Text`: what has been written to a key, a view or another file that is saved whole.

use crate::error::{Error, ErrorKind, Result};
use crate::format::{Codec, PrefixCheck};
use crate::limits;
use crate::vfs::tree::Labels;

#[derive(Default)]
pub struct Text {
    bytes: Vec<u8>,
    pub labels: Labels,
    /// Where the appended part starts, while nothing but appends has happened since the last save.
    appended_from: Option<usize>,
    /// How far the writer has come in overwriting the old text from its start.
    overwritten_to: Option<usize>,
    is_changed: bool,
    /// How much of the text the last save took, until the next write.
    saved_length: Option<usize>,
    check: Option<Box<dyn PrefixCheck>>,
    /// Why the text is not to be saved: a write that belongs to it failed.
    refusal: Option<Error>,
}

/// How much of a text is the writer's own.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Extent {
    All,
    /// What follows is left over from the old text, and the format says that it has ended.
    Head(usize),
    /// Old text follows that may be meant to stay, or may be about to be cut off.
    Unclear {
        is_harmless: bool,
    },
}

impl Text {
    /// Starts from what the file holds.
    pub fn of(bytes: Vec<u8>) -> Self {
        Self { appended_from: Some(bytes.len()), bytes, ..Self::default() }
    }

    /// Starts afresh, in the format of `codec` if the file has one.
    pub fn emptied(codec: Option<&Codec>) -> Self {
        Self { is_changed: true, check: codec.and_then(Codec::prefix_check), ..Self::default() }
    }

    /// Starts a file that does not exist. Unless it is also emptied, what another writer puts there
    /// meanwhile stays, so that two first appends both count.
    pub fn of_new_file(codec: Option<&Codec>, is_emptied: bool) -> Self {
        Self { appended_from: (!is_emptied).then_some(0), ..Self::emptied(codec) }
    }

    /// Whether all that its writer has asked for so far is that the file should exist.
    pub fn is_only_made(&self) -> bool {
        self.appended_from == Some(0) && self.bytes.is_empty() && !self.labels.must_be_new
    }

    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    pub fn is_changed(&self) -> bool {
        self.is_changed
    }

    pub fn appended(&self) -> Option<&[u8]> {
        self.bytes.get(self.appended_from?..)
    }

    pub fn refusal(&self) -> Result<()> {
        self.refusal.clone().map_or(Ok(()), Err)
    }

    /// Whether its format has found nothing wrong so far, and would have by now.
    pub fn is_good_start(&self) -> bool {
        self.check.is_some()
    }

    /// `offset` is `None` for an append.
    pub fn write(&mut self, offset: Option<u64>, data: &[u8]) -> Result<()> {
        let length = self.bytes.len();
        let start = offset.unwrap_or(length as u64);
        self.resize(start.saturating_add(data.len() as u64).max(length as u64))?;
        let start = start as usize;
        self.bytes[start..][..data.len()].copy_from_slice(data);
        let goes_on = self.overwritten_to == Some(start) || start == 0;
        self.overwritten_to = goes_on.then_some(start + data.len());
        self.appended_from.take_if(|_| offset.is_some());
        self.check.take_if(|_| start != length);
        if let Some(Err(error)) = self.check.as_mut().map(|check| check.check(&self.bytes)) {
            (self.check, self.refusal) = (None, Some(error));
        }
        self.refusal()
    }

    /// False if the text is now what was saved last.
    pub fn truncate(&mut self, size: u64, codec: Option<&Codec>) -> Result<bool> {
        if let Some(saved) = self.saved_length.filter(|saved| *saved as u64 == size) {
            self.bytes.truncate(saved);
            (self.appended_from, self.overwritten_to) = (Some(saved), None);
            return Ok(false);
        }
        if size == 0 {
            *self = Self { labels: std::mem::take(&mut self.labels), ..Self::emptied(codec) };
            return Ok(true);
        }
        (self.appended_from, self.overwritten_to, self.check) = (None, None, None);
        self.resize(size).map(|()| true)
    }

    fn resize(&mut self, size: u64) -> Result<()> {
        (self.is_changed, self.saved_length) = (true, None);
        let growth = size.saturating_sub(self.bytes.len() as u64) as usize;
        let reserve = |bytes: &mut Vec<u8>| bytes.try_reserve(growth).or_else(|_| bytes.try_reserve_exact(growth));
        // What was written so far is only a part, and must not take effect at close.
        limits::check_size(size)
            .and_then(|()| reserve(&mut self.bytes).map_err(|_| ErrorKind::Os(libc::ENOMEM).into()))
            .inspect_err(|error| self.refusal = Some(error.clone()))?;
        self.bytes.resize(size as usize, 0);
        Ok(())
    }

    pub fn extent(&self, codec: Option<&Codec>) -> Extent {
        let Some(end) = self.overwritten_to.filter(|end| *end < self.bytes.len()) else { return Extent::All };
        let (head, tail) = self.bytes.split_at(end);
        let is_blank = |bytes: &[u8]| bytes.trim_ascii().is_empty();
        let Some(codec) = codec else {
            return Extent::Unclear { is_harmless: tail == b"\n" && !head.ends_with(b"\n") };
        };
        if codec.layers.is_empty() && codec.format.is_old_tail(head, tail) {
            return Extent::Head(end);
        }
        let complete = codec.format.complete_length(head).filter(|_| codec.layers.is_empty());
        match complete.and_then(|length| head.get(length..)) {
            Some(rest) if is_blank(rest) && !is_blank(tail) => Extent::Head(end),
            _ => Extent::Unclear { is_harmless: is_blank(tail) },
        }
    }

    /// The first `length` bytes have taken effect.
    pub fn mark_saved(&mut self, length: usize) {
        (self.is_changed, self.saved_length) = (false, Some(length));
        self.appended_from = Some(length).filter(|length| *length == self.bytes.len());
        (self.labels.must_be_new, self.labels.claim, self.labels.predecessor) = (false, None, None);
    }

    /// The file has a new name, where all of it takes the place of what is there.
    pub fn mark_moved(&mut self) {
        (self.appended_from, self.check) = (None, None);
        (self.labels.must_be_new, self.labels.claim, self.labels.predecessor) = (false, None, None);
    }
}
