//! One version on disk: a line of JSON, and then the bytes exactly as the store held them.
//!
//! Nothing here is synced, so that history adds no wait for the disk to a commit. A power cut can
//! therefore tear a recent version, which its size and checksum then show.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Read, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::error::{Error, ErrorKind, InFile, Result};
use crate::store::Access;
use crate::store::archive::Note;
use crate::store::local::metadata::if_present;

const LAYOUT: u32 = 1;
const SUFFIX: &str = ".version";
const MAX_HEADER_BYTES: u64 = 64 << 10;

#[derive(Serialize, Deserialize)]
pub(super) struct Header {
    layout: u32,
    pub note: Note,
    pub access: Access,
    /// `None` for the file's removal.
    content: Option<Content>,
    /// The file's inode, if a program that rewrites it in place may have been halfway through.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub unfinished_inode: Option<u64>,
}

#[derive(PartialEq, Serialize, Deserialize)]
struct Content {
    size: u64,
    xxh3: String,
}

/// What every layout begins with.
#[derive(Deserialize)]
struct Layout {
    layout: u32,
}

impl Content {
    fn of(bytes: &[u8]) -> Self {
        Self { size: bytes.len() as u64, xxh3: format!("{:032x}", xxhash_rust::xxh3::xxh3_128(bytes)) }
    }
}

impl Header {
    pub fn new(note: Note, access: Access, bytes: Option<&[u8]>) -> Self {
        Self { layout: LAYOUT, note, access, content: bytes.map(Content::of), unfinished_inode: None }
    }

    pub fn size(&self) -> u64 {
        self.content.as_ref().map_or(0, |content| content.size)
    }

    pub fn has_content_of(&self, other: &Self) -> bool {
        self.content == other.content
    }

    pub fn is_start_of(&self, bytes: &[u8]) -> bool {
        bytes.get(..self.size() as usize).is_some_and(|start| self.describes(Some(start)))
    }

    pub fn exists(&self) -> bool {
        self.content.is_some()
    }

    pub fn describes(&self, bytes: Option<&[u8]>) -> bool {
        self.content == bytes.map(Content::of)
    }
}

pub(super) fn path_of(folder: &Path, number: u64) -> PathBuf {
    folder.join(format!("{number}{SUFFIX}"))
}

/// In ascending order.
pub(super) fn numbers_in(folder: &Path) -> Vec<u64> {
    let names = fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.file_name());
    let mut numbers: Vec<u64> = names.filter_map(|name| name.to_str()?.strip_suffix(SUFFIX)?.parse().ok()).collect();
    numbers.sort_unstable();
    numbers
}

/// The caller has locked `folder`, which makes the temporary file's fixed name safe.
pub(super) fn write(folder: &Path, number: u64, header: &Header, bytes: Option<&[u8]>) -> Result<()> {
    let line = serde_json::to_string(header).map_err(|error| Error::invalid(error.to_string()))? + "\n";
    let staged = folder.join("next.persistfs-tmp");
    let put = || {
        let mut file = File::options().write(true).create(true).truncate(true).mode(0o600).open(&staged)?;
        file.write_all(line.as_bytes())?;
        file.write_all(bytes.unwrap_or_default())?;
        fs::rename(&staged, path_of(folder, number))
    };
    put().inspect_err(|_| drop(fs::remove_file(&staged))).in_file(folder)
}

/// `None` if the version is gone or torn.
fn open(folder: &Path, number: u64) -> Result<Option<(Header, BufReader<File>)>> {
    let path = path_of(folder, number);
    let Some(file) = if_present(File::open(&path)).in_file(&path)? else { return Ok(None) };
    let (size, mut reader, mut line) = (file.metadata().in_file(&path)?.len(), BufReader::new(file), Vec::new());
    reader.by_ref().take(MAX_HEADER_BYTES).read_until(b'\n', &mut line).in_file(&path)?;
    if serde_json::from_slice(&line).is_ok_and(|found: Layout| found.layout > LAYOUT) {
        let cause = "was written by a later persistfs; use that version, or remove the file";
        return Err(Error::new(ErrorKind::Unsupported, cause).in_file(path));
    }
    let is_whole = |header: &Header| size.checked_sub(line.len() as u64) == Some(header.size());
    Ok(serde_json::from_slice(&line).ok().filter(is_whole).map(|header| (header, reader)))
}

pub(super) fn header(folder: &Path, number: u64) -> Result<Option<Header>> {
    Ok(open(folder, number)?.map(|(header, _)| header))
}

/// The last version that is whole.
pub(super) fn latest_in(folder: &Path) -> Result<Option<(u64, Header)>> {
    let read = |number: u64| Some(header(folder, number).transpose()?.map(|header| (number, header)));
    numbers_in(folder).into_iter().rev().find_map(read).transpose()
}

pub(super) fn bytes(folder: &Path, number: u64) -> Result<Bytes> {
    let lost = || Error::new(ErrorKind::Unavailable, format!("version {number} is damaged, or no longer kept"));
    let ((header, mut reader), mut bytes) = (open(folder, number)?.ok_or_else(lost)?, Vec::new());
    reader.read_to_end(&mut bytes).in_file(path_of(folder, number))?;
    header.describes(Some(&bytes)).then(|| bytes.into()).ok_or_else(lost)
}
