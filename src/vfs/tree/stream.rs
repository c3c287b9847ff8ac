//! `Stream`: an open file that is read and written in pieces: an ordinary file, an editor's file, or
//! part of a log.

use std::borrow::Cow;
use std::fs::File;
use std::sync::Arc;

use parking_lot::Mutex;

use super::attributes::Attributes;
use super::labels::Labels;
use crate::error::{ErrorKind, Result};
use crate::limits;

pub type SharedStream = Arc<Mutex<Box<dyn Stream>>>;

/// `flags` are those of `open`.
pub fn is_for_writing(flags: i32) -> bool {
    flags & libc::O_ACCMODE != libc::O_RDONLY || flags & libc::O_TRUNC != 0
}

/// What a read gives of `bytes`.
pub fn part_of(bytes: &[u8], offset: u64, size: usize) -> &[u8] {
    let rest = usize::try_from(offset).ok().and_then(|offset| bytes.get(offset..)).unwrap_or_default();
    &rest[..size.min(rest.len())]
}

pub trait Stream: Send {
    fn read(&mut self, offset: u64, size: usize) -> Result<Cow<'_, [u8]>>;

    /// `offset` is `None` for an append.
    fn write(&mut self, offset: Option<u64>, data: &[u8]) -> Result<()>;

    fn truncate(&mut self, size: u64) -> Result<()>;

    fn sync(&mut self) -> Result<()>;

    /// After a write on a handle that was opened with `O_SYNC`.
    fn sync_written(&mut self) -> Result<()> {
        self.sync()
    }

    /// The attributes of what is open, which can differ from those of its name.
    fn attributes(&self) -> Result<Attributes>;

    /// At every close of a descriptor for writing.
    fn flush(&mut self) -> Result<()> {
        Ok(())
    }

    /// Whether `finish` has anything to do.
    fn awaits_last_close(&self) -> bool {
        !self.unfinished().is_empty()
    }

    /// What was written but waits for the last close.
    fn unfinished(&self) -> &[u8] {
        &[]
    }

    /// At the writer's last close.
    fn finish(&mut self) -> Result<()> {
        Ok(())
    }

    /// Drops what is unfinished, since its writer was killed or it was refused.
    fn abandon(&mut self) {}

    /// Puts the exact size in `attributes`, whatever that costs, and shows it from then on.
    fn measure(&mut self, _attributes: &mut Attributes) -> Result<()> {
        Ok(())
    }

    fn bypasses_cache(&self) -> bool {
        true
    }

    /// The file in the store, if locks are to be taken there.
    fn real_file(&self) -> Option<&File> {
        None
    }

    /// Whether it can be renamed over a key or view, and then be saved there with `whole`.
    fn is_movable(&self) -> bool {
        false
    }

    fn whole(&mut self) -> Result<(Vec<u8>, Labels)> {
        let size = self.attributes()?.size;
        limits::check_size(size)?;
        let size = usize::try_from(size).map_err(|_| ErrorKind::TooLarge)?;
        Ok((self.read(0, size)?.into_owned(), Labels::default()))
    }
}
