//! Finding mounts in `/proc/self/mountinfo`, which works for a dead one too.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

use serde::de::DeserializeOwned;

use crate::error::{Error, InFile, Result};
use crate::fuse::FILESYSTEM_TYPE;
use crate::store::local::workspace::FOLDER_NAME;

const TABLE: &str = "/proc/self/mountinfo";

#[derive(PartialEq)]
pub struct Mounted {
    pub point: PathBuf,
    pub kind: String,
    /// For a mount of ours, its store.
    pub source: PathBuf,
    /// Tells one filesystem from a later one at the same point.
    device: Vec<u8>,
}

/// The kernel writes a space, tab, newline or backslash as three octal digits.
fn unescape(field: &[u8]) -> PathBuf {
    let mut pieces = field.split(|byte| *byte == b'\\');
    let mut bytes = pieces.next().unwrap_or_default().to_vec();
    for (digits, rest) in pieces.filter_map(|piece| piece.split_at_checked(3)) {
        bytes.push(digits.iter().fold(0, |byte: u8, digit| byte.wrapping_mul(8) | (digit & 7)));
        bytes.extend(rest);
    }
    OsString::from_vec(bytes).into()
}

/// The absolute path without symlinks, also where its last part is a dead mount or does not exist.
pub fn resolve(path: &Path) -> Result<PathBuf> {
    let absolute = std::path::absolute(path).in_file(path)?;
    match (absolute.canonicalize(), absolute.parent(), absolute.file_name()) {
        (Ok(resolved), ..) => Ok(resolved),
        (Err(error), Some(parent), Some(name)) => match std::fs::read_link(&absolute) {
            Ok(link) if error.raw_os_error() == Some(libc::ENOTCONN) => resolve(&parent.join(link)),
            _ => Ok(resolve(parent)?.join(name)),
        },
        (Err(error), ..) => Err(Error::from(error).in_file(path).with_advice("give a path without `..`")),
    }
}

pub fn all() -> Result<Vec<Mounted>> {
    let table = std::fs::read(TABLE).in_file(TABLE).map_err(|error| error.with_advice("mount /proc"))?;
    let mounts = table.split(|byte| *byte == b'\n').filter_map(|line| {
        let mut fields = line.split(|byte| *byte == b' ');
        let (device, point) = (fields.nth(2)?.to_vec(), unescape(fields.nth(1)?));
        let mut fields = fields.skip_while(|field| field != b"-");
        let kind = String::from_utf8_lossy(fields.nth(1)?).into_owned();
        Some(Mounted { device, point, kind, source: unescape(fields.next()?) })
    });
    Ok(mounts.collect())
}

/// The topmost mount that holds `path`, which must be resolved.
pub fn holding(path: &Path) -> Result<Option<Mounted>> {
    let holders = all()?.into_iter().filter(|mount| path.starts_with(&mount.point));
    Ok(holders.max_by_key(|mount| mount.point.as_os_str().len()))
}

/// The persistfs mount that holds `path`.
pub fn ours(path: &Path) -> Result<Mounted> {
    let not_ours = || {
        Error::invalid(format!("is not in a persistfs mount; `findmnt -t {FILESYSTEM_TYPE}` lists them")).in_file(path)
    };
    holding(&resolve(path)?)?.filter(|mount| mount.kind == FILESYSTEM_TYPE).ok_or_else(not_ours)
}

impl Mounted {
    /// Whether its daemon is gone. `statfs` is never answered from the kernel's cache.
    pub fn is_dead(&self) -> bool {
        use rustix::io::Errno;
        self.kind == FILESYSTEM_TYPE
            && matches!(rustix::fs::statfs(&self.point), Err(Errno::NOTCONN | Errno::CONNABORTED))
    }

    /// Reads one of the daemon's own files.
    pub fn ask<T: DeserializeOwned>(&self, name: &str) -> Result<T> {
        let advice =
            if self.is_dead() { "its daemon has ended; mount it again" } else { "ask as the user who mounted it" };
        let text = std::fs::read(self.point.join(FOLDER_NAME).join(name))
            .in_file(&self.point)
            .map_err(|error| error.with_advice(advice))?;
        serde_json::from_slice(&text)
            .map_err(|error| Error::invalid(format!("{error}; use the persistfs that mounted it")).in_file(&self.point))
    }

    /// The daemon's latest report, which explains an errno that it gave.
    pub fn last_report(&self) -> Option<String> {
        let errors = std::fs::read_to_string(self.point.join(FOLDER_NAME).join("errors")).ok()?;
        Some(errors.lines().last()?.split_once(' ')?.1.to_owned())
    }
}
