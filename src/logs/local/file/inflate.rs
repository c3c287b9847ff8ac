//! `Inflater`: reads a compressed rotated file at any offset, quickly while offsets rise. `Shelf`
//! keeps what was costly to learn about such files from one reader of a log to the next.

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, Read};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use parking_lot::Mutex;

use super::holes::HoleFinder;
use super::stamp::{FileId, Stamp, Time};
use crate::error::{Error, ErrorKind, Result};

/// How far back a read can go without starting over. It covers a consumer's read-ahead.
const HISTORY_BYTES: usize = 1 << 20;
const STEP_BYTES: u64 = 128 << 10;
#[cfg(feature = "xz")]
const MAX_XZ_MEMORY: u64 = 256 << 20;
const MAX_PARKED: usize = 2;
const MAX_ENDINGS: usize = 2048;

/// One state of one file.
type Version = (FileId, u64, Time);

fn version(stamp: &Stamp) -> Version {
    (stamp.id, stamp.size, stamp.modified)
}

/// The decompressed length of a file, its first and last bytes and its holes: all that opening it needs.
#[derive(Clone)]
pub struct Ending {
    pub length: u64,
    pub head: Arc<[u8]>,
    pub tail: Arc<[u8]>,
    pub holes: Arc<[Range<u64>]>,
}

#[derive(Default)]
pub struct Shelf {
    endings: Mutex<HashMap<Version, Ending>>,
    parked: Mutex<Vec<(Version, Inflater)>>,
}

impl Shelf {
    pub fn ending(&self, stamp: &Stamp) -> Option<Ending> {
        self.endings.lock().get(&version(stamp)).cloned()
    }

    pub fn keep_ending(&self, stamp: &Stamp, ending: Ending) {
        let mut endings = self.endings.lock();
        if endings.len() >= MAX_ENDINGS {
            endings.clear();
        }
        endings.insert(version(stamp), ending);
    }

    /// Keeps an inflater for the next batch, which would otherwise decompress all before it again.
    pub fn park(&self, stamp: &Stamp, inflater: Inflater) {
        if inflater.start == 0 || inflater.is_done {
            return;
        }
        let mut parked = self.parked.lock();
        if parked.len() >= MAX_PARKED {
            parked.remove(0);
        }
        parked.push((version(stamp), inflater));
    }

    pub fn unpark(&self, stamp: &Stamp, offset: u64) -> Option<Inflater> {
        let mut parked = self.parked.lock();
        let usable = parked.iter().enumerate().filter(|(_, (of, one))| *of == version(stamp) && one.reaches(offset));
        let (nearest, _) = usable.max_by_key(|(_, (_, inflater))| inflater.start)?;
        Some(parked.remove(nearest).1)
    }

    /// Lets go of files that rotation has removed.
    pub fn retain(&self, exists: impl Fn(FileId) -> bool) {
        self.parked.lock().retain(|((id, ..), _)| exists(*id));
    }
}

/// Reads a shared descriptor without moving it.
struct Source(Arc<File>, u64);

impl Read for Source {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.0.read_at(buffer, self.1)?;
        self.1 += count as u64;
        Ok(count)
    }
}

pub struct Inflater {
    decoder: Box<dyn Read + Send>,
    /// The offset of `window` in the decompressed data.
    start: u64,
    window: Vec<u8>,
    is_done: bool,
}

impl Inflater {
    /// Goes by the first bytes, as logrotate names every compressor's output `.gz` unless told.
    pub fn new(file: Arc<File>) -> Result<Self> {
        let mut magic = [0; 4];
        let count = file.read_at(&mut magic, 0)?;
        let source = Source(file, 0);
        let decoder: Box<dyn Read + Send> = match magic[..count] {
            [] => Box::new(io::empty()),
            [0x1F, 0x8B, ..] => Box::new(flate2::read::MultiGzDecoder::new(source)),
            #[cfg(feature = "zstd")]
            [0x28, 0xB5, 0x2F, 0xFD] | [0x50..=0x5F, 0x2A, 0x4D, 0x18] => Box::new(zstd::Decoder::new(source)?),
            #[cfg(not(feature = "zstd"))]
            [0x28, 0xB5, 0x2F, 0xFD] | [0x50..=0x5F, 0x2A, 0x4D, 0x18] => {
                return Err(Error::needs_feature("zstd compression", "zstd"));
            }
            #[cfg(not(feature = "xz"))]
            [0xFD, b'7', b'z', b'X'] => return Err(Error::needs_feature("xz compression", "xz")),
            #[cfg(feature = "xz")]
            [0xFD, b'7', b'z', b'X'] => {
                let stream = liblzma::stream::Stream::new_stream_decoder(MAX_XZ_MEMORY, liblzma::stream::CONCATENATED);
                Box::new(liblzma::read::XzDecoder::new_stream(source, stream.map_err(io::Error::from)?))
            }
            _ => {
                let cause = "is not compressed with gzip, zstd or xz; decompress it in the store";
                return Err(Error::new(ErrorKind::Unavailable, cause));
            }
        };
        Ok(Self { decoder, start: 0, window: Vec::new(), is_done: false })
    }

    pub fn reaches(&self, offset: u64) -> bool {
        self.start <= offset
    }

    /// Fills `buffer` unless the data ends first. `offset` must be one that it `reaches`.
    pub fn read_at(&mut self, buffer: &mut [u8], offset: u64) -> Result<usize> {
        let mut filled = 0;
        while filled < buffer.len() {
            let skip = usize::try_from(offset + filled as u64 - self.start).unwrap_or(usize::MAX);
            match self.window.get(skip..).filter(|ready| !ready.is_empty()) {
                Some(ready) => {
                    let count = ready.len().min(buffer.len() - filled);
                    buffer[filled..filled + count].copy_from_slice(&ready[..count]);
                    filled += count;
                }
                None if self.is_done => break,
                None => _ = self.advance()?,
            }
        }
        Ok(filled)
    }

    /// Runs to the end, and keeps up to `keep` bytes of each end.
    pub fn ending(mut self, keep: usize) -> Result<Ending> {
        self.advance()?;
        let head = self.window[..keep.min(self.window.len())].into();
        let mut finder = HoleFinder::new(0);
        finder.feed(&self.window);
        while !self.is_done {
            let count = self.advance()?;
            finder.feed(&self.window[self.window.len() - count..]);
        }
        let tail = self.window[self.window.len().saturating_sub(keep)..].into();
        Ok(Ending { length: self.start + self.window.len() as u64, head, tail, holes: finder.finish().into() })
    }

    /// Gives the number of bytes that it added to the window.
    fn advance(&mut self) -> Result<usize> {
        if self.window.len() >= 2 * HISTORY_BYTES {
            let dropped = self.window.len() - HISTORY_BYTES;
            self.window.drain(..dropped);
            self.start += dropped as u64;
        }
        let count = self.decoder.by_ref().take(STEP_BYTES).read_to_end(&mut self.window).map_err(|error| {
            let cause = format!("cannot be decompressed ({error}); restore it, or move its clients past it");
            Error::new(ErrorKind::Unavailable, cause)
        })?;
        self.is_done = count == 0;
        Ok(count)
    }
}
