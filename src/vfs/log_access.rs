//! `Credentials`: the permission checks on logs that the kernel cannot make for us. It knows only
//! the name that is opened, while a client's lines come from rotated files, and fsync on a handle
//! for reading changes a position file.

use std::path::Path;

use super::Caller;
use crate::error::{Error, ErrorKind, Result};
use crate::logs::{Log, Reader};
use crate::store::Access;

const READ: u32 = 4;
const WRITE: u32 = 2;
const SEARCH: u32 = 1;

pub enum Credentials {
    /// Root or the daemon's user, for whom the store itself refuses what must be refused.
    Own,
    Other {
        uid: u32,
        groups: Vec<u32>,
    },
}

impl Credentials {
    pub fn of(caller: Caller) -> Self {
        if [0, rustix::process::geteuid().as_raw()].contains(&caller.uid) {
            return Self::Own;
        }
        // A request names only the primary group.
        let status = std::fs::read(format!("/proc/{}/status", caller.pid)).unwrap_or_default();
        let status = String::from_utf8_lossy(&status);
        let listed = status.lines().find_map(|line| line.strip_prefix("Groups:")).unwrap_or_default();
        let groups = listed.split_ascii_whitespace().filter_map(|group| group.parse().ok());
        Self::Other { uid: caller.uid, groups: groups.chain([caller.gid]).collect() }
    }

    fn may(&self, wanted: u32, access: Access) -> bool {
        let shift = match self {
            Self::Own => return true,
            Self::Other { uid, .. } if *uid == access.uid => 6,
            Self::Other { groups, .. } if groups.contains(&access.gid) => 3,
            Self::Other { .. } => 0,
        };
        (access.mode >> shift) & wanted == wanted
    }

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
