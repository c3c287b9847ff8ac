//! `Layout` names the streams, subjects and keys of one prefix, in version 1 of the layout that
//! docs/cluster/shared-logs.md describes.

use std::ffi::OsString;
use std::fmt::Write;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Component, Path, PathBuf};

use xxhash_rust::xxh3::xxh3_64;

use crate::error::{Error, ErrorKind, Result};

pub(super) const VERSION: &str = "1";
pub(super) const VERSION_KEY: &str = "version";
/// Keeps a stream's name, which the server makes a folder's name, well under 255 bytes.
const READABLE_BYTES: usize = 60;
/// A request's first line, with the subject in it, may have 4096 bytes by default.
const MAX_SUBJECT_BYTES: usize = 3000;

pub(super) struct Layout {
    prefix: String,
}

/// What one log is called in NATS.
#[derive(Clone)]
pub(super) struct Names {
    pub stream: String,
    pub subject: String,
    label: String,
}

impl Layout {
    pub fn new(prefix: &str) -> Layout {
        let is_plain = prefix.len() <= READABLE_BYTES && prefix.bytes().all(is_plain);
        Layout { prefix: if is_plain { prefix.to_owned() } else { label(prefix.as_bytes()) } }
    }

    pub fn bucket(&self) -> String {
        format!("persistfs_{}", self.prefix)
    }

    pub fn all_logs(&self) -> String {
        format!("{}.logs.>", self.prefix)
    }

    /// Where mounts say that they have made or removed a log.
    pub fn announcements(&self) -> String {
        format!("{}.changed", self.prefix)
    }

    pub fn names(&self, path: &Path) -> Names {
        let (bytes, mut subject) = (path.as_os_str().as_bytes(), format!("{}.logs.", self.prefix));
        for (index, &byte) in bytes.iter().enumerate() {
            // Dots part a subject's tokens, none of which may be empty.
            let is_parting_dot = byte == b'.' && !subject.ends_with('.') && index + 1 < bytes.len();
            if is_plain(byte) || byte == b'/' || is_parting_dot {
                subject.push(byte.into());
            } else {
                let _ = write!(subject, "%{byte:02X}");
            }
        }
        let label = label(bytes);
        Names { stream: format!("{}_{label}", self.bucket()), subject, label }
    }

    /// The log whose subject this is.
    pub fn path(&self, subject: &str) -> Option<PathBuf> {
        let mut parts = subject.strip_prefix(&self.prefix)?.strip_prefix(".logs.")?.split('%');
        let mut bytes = parts.next()?.as_bytes().to_vec();
        for part in parts {
            bytes.push(u8::from_str_radix(part.get(..2)?, 16).ok()?);
            bytes.extend_from_slice(part.get(2..)?.as_bytes());
        }
        let written = PathBuf::from(OsString::from_vec(bytes));
        let path: PathBuf = written.components().filter(|part| matches!(part, Component::Normal(_))).collect();
        (self.names(&path).subject == subject && !path.as_os_str().as_bytes().contains(&0)).then_some(path)
    }
}

impl Names {
    pub fn check_length(&self) -> Result<()> {
        if self.subject.len() > MAX_SUBJECT_BYTES { Err(ErrorKind::Os(libc::ENAMETOOLONG).into()) } else { Ok(()) }
    }

    pub fn position_key(&self, client: &str) -> String {
        format!("positions.{}.{client}", self.label)
    }

    pub fn first_read_key(&self, client: &str) -> String {
        format!("starts.{}.{client}", self.label)
    }

    pub fn lock_key(&self, client: &str) -> String {
        format!("locks.{}.{client}", self.label)
    }

    pub fn marks_key(&self) -> String {
        format!("marks.{}", self.label)
    }
}

pub(super) fn check_version(found: &[u8]) -> Result<()> {
    if found == VERSION.as_bytes() {
        return Ok(());
    }
    let found = found.escape_ascii();
    let cause = format!("the prefix has layout version {found}, and this persistfs knows only 1; upgrade persistfs");
    Err(Error::new(ErrorKind::Unsupported, cause))
}

fn is_plain(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || b"_-".contains(&byte)
}

/// A name that NATS takes anywhere: as much of `text` as can be read, and a hash of all of it.
fn label(text: &[u8]) -> String {
    let readable = text.iter().take(READABLE_BYTES).map(|&byte| if is_plain(byte) { byte.into() } else { '-' });
    format!("{}_{:016x}", readable.collect::<String>(), xxh3_64(text))
}
