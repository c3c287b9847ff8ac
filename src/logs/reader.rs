//! `Reader`: one open handle on a client's lines or on a decoded view. It serves reads at any
//! offset, and notes whether they amounted to reading everything.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::clients::{Clients, Receipt};
use super::lines::Lines;
use super::records::Decoded;
use super::view_sizes::ViewSizes;
use crate::error::Result;
use crate::store::Access;

/// No library buffers input in less.
const SMALLEST_BUFFER: usize = 1024;

pub struct Reader {
    clients: Arc<Clients>,
    view_sizes: Arc<ViewSizes>,
    lines: Lines,
    decoded: Option<Decoded>,
    buffer: Vec<u8>,
    /// Only a client's reader has one.
    receipt: Option<Arc<Receipt>>,
    /// How much was read from the start without a gap, once anything was asked for.
    covered: Option<u64>,
    /// Whether a read fixes where a new client starts.
    pub(super) keeps_first_read: bool,
}

impl Reader {
    pub(super) fn new(
        clients: Arc<Clients>,
        view_sizes: Arc<ViewSizes>,
        lines: Lines,
        decoded: Option<Decoded>,
        receipt: Option<Arc<Receipt>>,
    ) -> Self {
        Self { clients, view_sizes, lines, decoded, buffer: Vec::new(), receipt, covered: None, keeps_first_read: true }
    }

    /// Gives fewer than `size` bytes only at the end.
    pub fn read_at(&mut self, offset: u64, size: usize) -> Result<&[u8]> {
        if let (None, Some(receipt)) = (self.covered, &self.receipt) {
            if self.keeps_first_read {
                self.clients.keep_first_read(receipt);
            }
            self.clients.note_read(receipt.clone());
        }
        let covered = self.covered.get_or_insert(0);
        let (bytes, length) = match &mut self.decoded {
            Some(decoded) => decoded.read_at(&mut self.lines, offset, size)?,
            None => {
                let length = self.lines.length();
                let count = length.saturating_sub(offset).min(size as u64) as usize;
                if self.buffer.len() < count {
                    self.buffer.resize(count, 0);
                }
                self.lines.read_at(&mut self.buffer[..count], offset)?;
                (&self.buffer[..count], Some(length))
            }
        };
        if offset <= *covered {
            *covered = (*covered).max(offset + bytes.len() as u64);
        }
        // `head -1` also gets all of a short file, into a buffer that it then drops. A reader has used
        // the last bytes if it asks for more, or if it asked for just those, knowing the size.
        let is_buffer_sized = size >= SMALLEST_BUFFER && size.is_power_of_two();
        let is_exact = bytes.len() == size && !is_buffer_sized && Some(offset + size as u64) == length;
        if let Some(receipt) = &self.receipt
            && Some(*covered) == length
            && (is_exact || bytes.is_empty() && size > 0)
        {
            receipt.is_complete.store(true, Ordering::Release);
        }
        Ok(bytes)
    }

    /// A view's lines are decoded to learn it, unless they were for an earlier reader.
    pub fn size(&mut self) -> Result<u64> {
        match &self.decoded {
            Some(decoded) => self.view_sizes.measure(&*self.clients.log, decoded, &mut self.lines),
            None => Ok(self.lines.length()),
        }
    }

    /// A view that cannot be decoded must not look empty: its reader is to meet the fault.
    pub fn shown_size(&mut self) -> u64 {
        self.size().unwrap_or(self.lines.length())
    }

    /// Who may read each of the files that the lines come from. Rotated files may allow less than
    /// the log does.
    pub fn accesses(&self) -> Result<Vec<(&Path, Access)>> {
        self.lines.backlog.accesses()
    }

    /// Acknowledges what this reader read through to the end or, if it has read nothing, its
    /// session's latest read. Without a client it only syncs the log.
    pub fn acknowledge(&mut self) -> Result<()> {
        match &self.receipt {
            Some(receipt) => self.clients.acknowledge(receipt, self.covered.is_some()),
            None => self.clients.log.sync(),
        }
    }
}
