//! `Content`: the bytes of one open file of a log, the same whether it is compressed or not. It
//! stays readable when rotation renames or removes the file.

use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::PathBuf;
use std::sync::Arc;

use super::holes;
use super::inflate::{Ending, Inflater, Shelf};
use super::stamp::{self, FileId, Stamp};
use crate::error::{Error, ErrorKind, InFile, Result};
use crate::store::Access;

/// How much of a file's start, and of what precedes a position, goes into a fingerprint.
pub const SAMPLE_BYTES: u64 = 4096;

pub struct Content {
    pub path: PathBuf,
    /// As of opening.
    pub stamp: Stamp,
    file: Arc<File>,
    compressed: Option<Compressed>,
}

struct Compressed {
    shelf: Arc<Shelf>,
    inflater: Option<Inflater>,
    head: Option<Vec<u8>>,
}

impl Compressed {
    fn new(shelf: &Arc<Shelf>) -> Self {
        Self { shelf: shelf.clone(), inflater: None, head: None }
    }
}

/// Makes `Chain::settled` look at the files again.
pub fn rotating() -> Error {
    Error::new(ErrorKind::Stale, "is being rotated")
}

impl Content {
    /// Opens the file that was listed with this `id`. A compressed one comes with a `shelf`.
    pub fn open(path: PathBuf, id: FileId, may_be_symlink: bool, shelf: Option<&Arc<Shelf>>) -> Result<Self> {
        let flags = libc::O_NONBLOCK | if may_be_symlink { 0 } else { libc::O_NOFOLLOW };
        let file = match File::options().read(true).custom_flags(flags).open(&path) {
            Err(error) if error.kind() == std::io::ErrorKind::NotFound => return Err(rotating()),
            opened => opened.in_file(&path)?,
        };
        let mut content = Self::of_plain(path, file)?;
        content.compressed = shelf.map(Compressed::new);
        if content.stamp.id == id { Ok(content) } else { Err(rotating()) }
    }

    pub fn of_plain(path: PathBuf, file: File) -> Result<Self> {
        let stamp = Stamp::from(file.metadata().in_file(&path)?);
        Ok(Self { path, stamp, file: Arc::new(file), compressed: None })
    }

    /// Another view of the same open file.
    pub fn duplicate(&self) -> Self {
        let compressed = self.compressed.as_ref().map(|own| Compressed::new(&own.shelf));
        Self { path: self.path.clone(), stamp: self.stamp, file: self.file.clone(), compressed }
    }

    pub fn is_plain(&self) -> bool {
        self.compressed.is_none()
    }

    pub fn is_being_written(&self) -> Option<bool> {
        stamp::is_being_written(&self.file)
    }

    /// Since it was opened.
    pub fn has_grown(&self) -> bool {
        self.file.metadata().is_ok_and(|now| now.len() > self.stamp.size)
    }

    pub fn access(&self) -> Result<Access> {
        stamp::access_of(&self.file).in_file(&self.path)
    }

    pub fn sync(&self) -> Result<()> {
        self.file.sync_data().in_file(&self.path)
    }

    /// For a compressed file this takes one pass, the first time anyone asks.
    pub fn length(&mut self) -> Result<u64> {
        Ok(self.ending()?.map_or(self.stamp.size, |ending| ending.length))
    }

    /// `part`, which begins with a line, without its holes.
    pub fn text_in(&mut self, part: Range<u64>) -> Result<Vec<Range<u64>>> {
        let holes = match self.ending()? {
            Some(ending) => ending.holes,
            None => holes::in_plain_file(&self.file, part.clone()).in_file(&self.path)?.into(),
        };
        Ok(holes::text_between(part, &holes))
    }

    /// `None` for a plain file.
    fn ending(&self) -> Result<Option<Ending>> {
        let Some(compressed) = &self.compressed else { return Ok(None) };
        if let Some(ending) = compressed.shelf.ending(&self.stamp) {
            return Ok(Some(ending));
        }
        let ending = Inflater::new(self.file.clone()).and_then(|all| all.ending(SAMPLE_BYTES as usize));
        let ending = ending.in_file(&self.path)?;
        compressed.shelf.keep_ending(&self.stamp, ending.clone());
        Ok(Some(ending))
    }

    /// Fills `buffer` unless the file ends first.
    pub fn read_at(&mut self, buffer: &mut [u8], offset: u64) -> Result<usize> {
        let Some(compressed) = &mut self.compressed else {
            return fill(&self.file, buffer, offset).in_file(&self.path);
        };
        let own = compressed.inflater.take().filter(|inflater| inflater.reaches(offset));
        let parked = || compressed.shelf.unpark(&self.stamp, offset);
        let mut inflater =
            own.or_else(parked).map_or_else(|| Inflater::new(self.file.clone()), Ok).in_file(&self.path)?;
        let count = inflater.read_at(buffer, offset).in_file(&self.path)?;
        compressed.inflater = Some(inflater);
        Ok(count)
    }

    /// Gives up the memory of decompression until the next read.
    pub fn rest(&mut self) {
        if let Some(compressed) = &mut self.compressed
            && let Some(inflater) = compressed.inflater.take()
        {
            compressed.shelf.park(&self.stamp, inflater);
        }
    }

    /// The first `count` bytes, at most a sample, or all of a shorter file.
    pub fn head(&mut self, count: u64) -> Result<Vec<u8>> {
        let count = count.min(SAMPLE_BYTES) as usize;
        let Some(compressed) = &mut self.compressed else { return self.bytes_at(0, count) };
        let known = compressed.shelf.ending(&self.stamp);
        let head: &[u8] = match (&known, &mut compressed.head) {
            (Some(known), _) => &known.head,
            (_, Some(head)) => head,
            (_, unread) => {
                let mut head = vec![0; SAMPLE_BYTES as usize];
                let filled = Inflater::new(self.file.clone()).and_then(|mut start| start.read_at(&mut head, 0));
                head.truncate(filled.in_file(&self.path)?);
                unread.insert(head)
            }
        };
        Ok(head[..count.min(head.len())].to_vec())
    }

    /// The sample that ends at `offset`, or `None` if the file is shorter.
    pub fn before(&mut self, offset: u64) -> Result<Option<Vec<u8>>> {
        let count = offset.min(SAMPLE_BYTES);
        let bytes = match self.compressed.as_ref().and_then(|compressed| compressed.shelf.ending(&self.stamp)) {
            Some(Ending { length, tail, .. }) if length <= offset => {
                return Ok((length == offset).then(|| tail.to_vec()));
            }
            _ if self.is_plain() && offset > self.stamp.size => return Ok(None),
            _ => self.bytes_at(offset - count, count as usize)?,
        };
        self.rest();
        Ok((bytes.len() as u64 == count).then_some(bytes))
    }

    /// Where the last whole line of a plain file ends.
    pub fn end_of_lines(&mut self) -> Result<u64> {
        let (mut end, mut step) = (self.stamp.size, SAMPLE_BYTES);
        let floor = if end > SAMPLE_BYTES { holes::data_from(&self.file, 0) } else { 0 };
        while end > floor {
            let start = end.saturating_sub(step);
            if let Some(newline) = memchr::memrchr(b'\n', &self.bytes_at(start, (end - start) as usize)?) {
                return Ok(start + newline as u64 + 1);
            }
            (end, step) = (start, 1 << 20);
        }
        Ok(0)
    }

    pub fn bytes_at(&mut self, offset: u64, count: usize) -> Result<Vec<u8>> {
        let mut bytes = vec![0; count];
        let filled = self.read_at(&mut bytes, offset)?;
        bytes.truncate(filled);
        Ok(bytes)
    }
}

impl Drop for Content {
    fn drop(&mut self) {
        self.rest();
    }
}

/// Fills `buffer` unless the file ends first.
pub fn fill(file: &File, buffer: &mut [u8], offset: u64) -> std::io::Result<usize> {
    let mut filled = 0;
    while filled < buffer.len() {
        match file.read_at(&mut buffer[filled..], offset + filled as u64)? {
            0 => break,
            count => filled += count,
        }
    }
    Ok(filled)
}
