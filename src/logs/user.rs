//! `User`: the permission checks on logs that the kernel cannot make for us. It knows only the name
//! that is opened, while a client's lines come from rotated files, and fsync on a handle for reading
//! changes a position.

use std::path::Path;

use super::reader::Reader;
use super::store::{StoredLog, position_path};
use crate::error::{Error, ErrorKind, Result};
use crate::store::Access;

const READ: u32 = 4;
const WRITE: u32 = 2;
const SEARCH: u32 = 1;

pub enum User {
    /// Root or the daemon's user, for whom the store itself refuses what must be refused.
    Own,
    /// Says whether the user has these `rwx` bits on what has this owner and mode.
    Other(Box<dyn Fn(u32, Access) -> bool + Send>),
}

impl User {
    pub(super) fn check_may_read(&self, reader: &Reader) -> Result<()> {
        let Self::Other(may) = self else { return Ok(()) };
        match reader.accesses()?.into_iter().find(|(_, access)| !may(READ, *access)) {
            Some((path, _)) => Err(denied(path, "holds lines of this read, and this user may not read it")),
            None => Ok(()),
        }
    }

    /// After a rotation, the current file is not the one whose permissions the kernel has checked.
    pub(super) fn check_may_open(&self, log: &dyn StoredLog, flags: i32) -> Result<()> {
        let Self::Other(may) = self else { return Ok(()) };
        let wanted = match flags & libc::O_ACCMODE {
            libc::O_RDONLY => READ,
            libc::O_WRONLY => WRITE,
            _ => READ | WRITE,
        };
        if may(wanted, log.access()?) { Ok(()) } else { Err(denied(log.path(), "this user may not open it")) }
    }

    pub(super) fn check_may_move(&self, log: &dyn StoredLog, client: &str) -> Result<()> {
        let Self::Other(may) = self else { return Ok(()) };
        let folder = log.positions_access()?;
        let is_allowed = match log.position_access(client)? {
            Some(file) => may(SEARCH, folder) && may(WRITE, file),
            None => may(WRITE | SEARCH, folder),
        };
        if is_allowed { Ok(()) } else { Err(denied(&position_path(log.path(), client), "this user may not write it")) }
    }
}

fn denied(path: &Path, cause: &str) -> Error {
    Error::new(ErrorKind::Denied, cause).with_advice("change its owner or mode in the store").in_file(path)
}
