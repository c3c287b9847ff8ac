//! `Layout` says which key holds what, in version 1 of the layout that docs/cluster/shared-hashes.md describes:
//! a key per file, and persistfs's own records under one reserved folder.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::{Duration, SystemTime};

use super::wire::Span;
use crate::error::{Error, ErrorKind, Result};

pub(super) const VERSION: &[u8] = b"1";
const RESERVED: &str = ".persistfs/etcd";
const MAX_NAME_BYTES: usize = 255;

#[derive(Clone)]
pub(super) struct Layout {
    /// Ends in a slash, or is empty for the whole key space.
    prefix: Vec<u8>,
}

impl Layout {
    pub fn new(prefix: &str) -> Layout {
        Layout { prefix: prefix.into() }
    }

    pub fn everything(&self) -> Span {
        self.prefix.strip_suffix(b"/").map_or_else(Span::all, Span::under)
    }

    /// The key of a file, or for a folder what its keys begin with before the slash.
    pub fn key(&self, path: &Path) -> Vec<u8> {
        let mut key = self.prefix.clone();
        for name in path {
            key.extend_from_slice(name.as_bytes());
            key.push(b'/');
        }
        key.pop();
        key
    }

    /// As `key`, for a file that is about to be written.
    pub fn writable_key(&self, path: &Path) -> Result<Vec<u8>> {
        let key = self.key(path);
        if path.iter().any(|name| name.len() > MAX_NAME_BYTES) {
            return Err(ErrorKind::Os(libc::ENAMETOOLONG).into());
        }
        if self.path(&key).is_none() {
            return Err(Error::new(ErrorKind::NotPermitted, "this name is reserved in etcd; choose another"));
        }
        Ok(key)
    }

    /// `None` for our own records, and for keys that no path can name.
    pub fn path<'k>(&self, key: &'k [u8]) -> Option<&'k Path> {
        let rest = key.strip_prefix(self.prefix.as_slice())?;
        let is_name =
            |name: &[u8]| !matches!(name, b"" | b"." | b"..") && name.len() <= MAX_NAME_BYTES && !name.contains(&0);
        let path = Path::new(OsStr::from_bytes(rest));
        (rest.split(|&byte| byte == b'/').all(is_name) && !path.starts_with(RESERVED)).then_some(path)
    }

    fn record(&self, name: &str) -> Vec<u8> {
        [&self.prefix, RESERVED.as_bytes(), b"/", name.as_bytes()].concat()
    }

    pub fn records(&self) -> Span {
        Span::under(&[&self.prefix, RESERVED.as_bytes()].concat())
    }

    pub fn version_key(&self) -> Vec<u8> {
        self.record("version")
    }

    pub fn receipt_key(&self, writer: u128) -> Vec<u8> {
        self.record(&format!("writers/{writer:032x}"))
    }

    pub fn receipts(&self) -> Span {
        Span::under(&self.record("writers"))
    }

    /// The keys of all who hold the lock of a file, or of any file in a folder.
    pub fn holders(&self, path: &Path) -> Span {
        Span::under(&self.lock_record(path, ""))
    }

    pub fn exclusive_holders(&self, path: &Path) -> Span {
        Span::under(&self.lock_record(path, "//exclusive"))
    }

    /// No path has two slashes in a row, so they end it.
    pub fn holder_key(&self, path: &Path, is_shared: bool, id: u128) -> Vec<u8> {
        self.lock_record(path, &format!("//{}/{id:032x}", if is_shared { "shared" } else { "exclusive" }))
    }

    fn lock_record(&self, path: &Path, ending: &str) -> Vec<u8> {
        [&self.record("locks/"), self.key(path).get(self.prefix.len()..).unwrap_or_default(), ending.as_bytes()]
            .concat()
    }

    /// Where the modification time of the file at `key` is kept.
    pub fn time_key(&self, key: &[u8]) -> Vec<u8> {
        [&self.record("modified/"), &key[self.prefix.len()..]].concat()
    }

    /// Where the record of who last changed the file at `key` is kept.
    pub fn history_key(&self, key: &[u8]) -> Vec<u8> {
        [&self.record("history/"), &key[self.prefix.len()..]].concat()
    }

    pub fn times(&self, files: &Span) -> Span {
        Span { start: self.time_key(&files.start), end: self.time_key(&files.end) }
    }
}

pub(super) fn check_version(found: &[u8]) -> Result<()> {
    if found == VERSION {
        return Ok(());
    }
    let cause = match std::str::from_utf8(found).ok().and_then(|text| text.parse::<u32>().ok()) {
        Some(version) if version > 1 => {
            format!("the prefix has layout version {version}, and this persistfs knows only 1; upgrade persistfs")
        }
        _ => format!("the key {RESERVED}/version does not hold a layout version; restore it or use another prefix"),
    };
    Err(Error::new(ErrorKind::Unsupported, cause))
}

pub(super) fn random_id() -> Result<u128> {
    let mut id = [0; 16];
    getrandom::fill(&mut id)
        .map_err(|error| Error::new(ErrorKind::Unavailable, format!("no random numbers: {error}")))?;
    Ok(u128::from_le_bytes(id))
}

/// Nanoseconds since 1970.
pub(super) fn write_time(time: SystemTime) -> String {
    time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_nanos().to_string()
}

/// The time that a record begins with.
pub(super) fn read_time(record: &[u8]) -> Option<SystemTime> {
    let nanoseconds = std::str::from_utf8(record).ok()?.split(' ').next()?.parse().ok()?;
    SystemTime::UNIX_EPOCH.checked_add(Duration::from_nanos(nanoseconds))
}
