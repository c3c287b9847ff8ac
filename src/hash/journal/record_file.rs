//! `RecordFile`: an append-only file of checksummed records in the store's workspace. Its writer
//! holds a flock on it, which is how the next mount tells a dead daemon's file from a live one's.

use std::fs::File;
use std::io::Read;
use std::marker::PhantomData;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use bincode::{Decode, Encode};

use crate::error::{Error, InFile, Result};
use crate::store::local::workspace::Area;

const MAGIC: &[u8; 7] = b"PFSJRNL";
const VERSION: u8 = 1;
const HEADER_BYTES: usize = MAGIC.len() + 1;
/// A record's length and its CRC-32, both little-endian.
const FRAME_BYTES: usize = 8;
const DECODE_LIMIT: usize = 1 << 30;

/// Waits until the files that are in `area` now have gone or lost their daemons. False if time ran out.
pub fn wait_for_daemons(area: &Area, deadline: Instant) -> bool {
    let mut files = area.files().unwrap_or_default();
    loop {
        files.retain(|(path, _)| File::open(path).is_ok_and(|file| file.try_lock_shared().is_err()));
        if files.is_empty() || Instant::now() >= deadline {
            return files.is_empty();
        }
        std::thread::sleep(Duration::from_millis(10));
    }
}

pub struct RecordFile<R> {
    area: Area,
    path: PathBuf,
    file: File,
    length: u64,
    records: PhantomData<fn(R)>,
}

impl<R: Encode + Decode<()>> RecordFile<R> {
    pub fn create(area: &Area) -> Result<Self> {
        let (file, path) = area.create(&format!("{:016x}", fastrand::u64(..)))?;
        let created = Self { area: area.clone(), path, file, length: HEADER_BYTES as u64, records: PhantomData };
        let start = || -> std::io::Result<()> {
            created.file.lock()?;
            // A mount that starts just now may have taken the empty file for a dead one's.
            if created.file.metadata()?.nlink() == 0 {
                return Err(std::io::ErrorKind::NotFound.into());
            }
            created.file.write_all_at(&[MAGIC.as_slice(), &[VERSION]].concat(), 0)
        };
        if let Err(error) = start().in_file(&created.path) {
            let _ = created.discard();
            return Err(error);
        }
        Ok(created)
    }

    /// Takes over a dead daemon's file, with its records up to the first torn one. `None` if its
    /// daemon lives.
    pub fn adopt(area: &Area, path: &Path) -> Result<Option<(Self, Vec<R>)>> {
        let mut file = match File::options().read(true).write(true).open(path) {
            Err(error) if error.kind() == std::io::ErrorKind::NotFound => return Ok(None),
            opened => opened.in_file(path)?,
        };
        if file.try_lock().is_err() || file.metadata().in_file(path)?.nlink() == 0 {
            return Ok(None);
        }
        let mut bytes = Vec::new();
        file.read_to_end(&mut bytes).in_file(path)?;
        let (records, length) = Self::parse(&bytes).in_file(path)?;
        file.set_len(length as u64).in_file(path)?;
        Ok(Some((
            Self { area: area.clone(), path: path.to_owned(), file, length: length as u64, records: PhantomData },
            records,
        )))
    }

    /// The records up to the first torn one, and where they end.
    pub fn parse(bytes: &[u8]) -> Result<(Vec<R>, usize)> {
        if bytes.starts_with(MAGIC) && bytes.get(MAGIC.len()).is_some_and(|version| *version > VERSION) {
            return Err(Error::invalid("was written by a later persistfs; mount with that version to replay it"));
        }
        let (mut records, mut length) = (Vec::new(), HEADER_BYTES);
        while let Some((record, size)) = bytes.get(length..).and_then(Self::decode) {
            records.push(record);
            length += size;
        }
        Ok((records, length))
    }

    fn decode(bytes: &[u8]) -> Option<(R, usize)> {
        let (length, rest) = bytes.split_first_chunk::<4>()?;
        let (checksum, rest) = rest.split_first_chunk::<4>()?;
        let payload = rest.get(..u32::from_le_bytes(*length) as usize)?;
        let config = bincode::config::standard().with_limit::<DECODE_LIMIT>();
        let intact = Some(payload).filter(|payload| crc32fast::hash(payload) == u32::from_le_bytes(*checksum))?;
        Some((bincode::decode_from_slice(intact, config).ok()?.0, FRAME_BYTES + payload.len()))
    }

    /// Once this returns, the record survives the daemon's death, though not yet a power cut.
    pub fn append(&mut self, record: &R) -> Result<()> {
        let mut framed = vec![0; FRAME_BYTES];
        bincode::encode_into_std_write(record, &mut framed, bincode::config::standard())
            .map_err(|error| Error::invalid(error.to_string()).in_file(&self.path))?;
        let (frame, payload) = framed.split_at_mut(FRAME_BYTES);
        frame[..4].copy_from_slice(&(payload.len() as u32).to_le_bytes());
        frame[4..].copy_from_slice(&crc32fast::hash(payload).to_le_bytes());
        if let Err(error) = self.file.write_all_at(&framed, self.length) {
            let _ = self.file.set_len(self.length);
            return Err(error).in_file(&self.path);
        }
        self.length += framed.len() as u64;
        Ok(())
    }

    pub fn sync(&self) -> Result<()> {
        self.file.sync_data().in_file(&self.path)
    }

    /// Drops all records, durably.
    pub fn clear(&mut self) -> Result<()> {
        self.file.set_len(HEADER_BYTES as u64).in_file(&self.path)?;
        self.length = HEADER_BYTES as u64;
        self.sync()
    }

    /// False once the store has been moved away, with this file in it.
    pub(super) fn is_in_place(&self) -> bool {
        let identity = |metadata: std::fs::Metadata| (metadata.dev(), metadata.ino());
        self.path.metadata().map(identity).is_ok_and(|named| self.file.metadata().map(identity).ok() == Some(named))
    }

    pub fn area(&self) -> &Area {
        &self.area
    }

    pub fn name(&self) -> &str {
        self.path.file_name().and_then(|name| name.to_str()).unwrap_or_default()
    }

    pub fn discard(self) -> Result<()> {
        if !self.is_in_place()
            && let Ok(moved) = std::fs::read_link(format!("/proc/self/fd/{}", self.file.as_raw_fd()))
            && let Some(area) = Area::holding(&moved).filter(|_| moved.file_name() == self.path.file_name())
        {
            area.remove(&moved).in_file(&moved)?;
        }
        // If the store was replaced by a copy of itself, this is the copy of our file.
        self.area.remove(&self.path).in_file(&self.path)
    }
}
