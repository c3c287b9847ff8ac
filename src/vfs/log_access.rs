//! The permission checks on logs that the kernel cannot make for us. It knows only
//! the name that is opened, while a client's lines come from rotated files, and fsync on a handle
//! for reading changes a position file.

use std::path::Path;

use super::credentials::{Credentials, READ, SEARCH, WRITE};
use crate::error::{Error, ErrorKind, Result};
use crate::logs::{Log, Reader};

impl Credentials {
    pub fn check_may_read(&self, reader: &Reader) -> Result<()> {
        if matches!(self, Self::Own) {
            return Ok(());
        }
        match reader.accesses()?.into_iter().find(|(_, access)| !self.may(READ, *access)) {
            Some((path, _)) => Err(denied(path, "holds lines of this read, and this user may not read it")),
            None => Ok(()),
        }
    }

    /// After a rotation, the current file is not the one whose permissions the kernel has checked.
    pub fn check_may_open(&self, log: &Log, flags: i32) -> Result<()> {
        let wanted = match flags & libc::O_ACCMODE {
            libc::O_RDONLY => READ,
            libc::O_WRONLY => WRITE,
            _ => READ | WRITE,
        };
        if self.may(wanted, log.access()?) { Ok(()) } else { Err(denied(log.path(), "this user may not open it")) }
    }

    pub fn check_may_move(&self, log: &Log, client: &str) -> Result<()> {
        if matches!(self, Self::Own) {
            return Ok(());
        }
        let folder = log.positions_access()?;
        let is_allowed = match log.position_access(client)? {
            Some(file) => self.may(SEARCH, folder) && self.may(WRITE, file),
            None => self.may(WRITE | SEARCH, folder),
        };
        if is_allowed { Ok(()) } else { Err(denied(&log.position_path(client), "this user may not write it")) }
    }
}

fn denied(path: &Path, cause: &str) -> Error {
    Error::new(ErrorKind::Denied, cause).with_advice("change its owner or mode in the store").in_file(path)
}
