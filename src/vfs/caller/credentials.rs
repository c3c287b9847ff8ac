//! `Credentials`: who a caller is, for the permission checks that the kernel cannot make for us
//! because a request reaches further than the names it has checked.

use super::processes::Caller;
use crate::error::{Error, ErrorKind, Result};
use crate::store::Access;

pub const READ: u32 = 4;
pub const WRITE: u32 = 2;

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
        Self::Other { uid: caller.uid, groups: [caller.processes.groups(caller.pid), vec![caller.gid]].concat() }
    }

    pub fn may(&self, wanted: u32, access: Access) -> bool {
        let shift = match self {
            Self::Own => return true,
            Self::Other { uid, .. } if *uid == access.uid => 6,
            Self::Other { groups, .. } if groups.contains(&access.gid) => 3,
            Self::Other { .. } => 0,
        };
        (access.mode >> shift) & wanted == wanted
    }

    pub fn check(&self, wanted: u32, access: Access) -> Result<()> {
        let verb = if wanted & WRITE == 0 { "read it" } else { "write it" };
        let denied = || Error::new(ErrorKind::Denied, format!("this user may not {verb}; change its owner or mode"));
        self.may(wanted, access).then_some(()).ok_or_else(denied)
    }

    /// `flags` are those of `open`.
    pub fn check_open(&self, flags: i32, access: Access) -> Result<()> {
        let wanted = match flags & libc::O_ACCMODE {
            libc::O_RDONLY if flags & libc::O_TRUNC == 0 => READ,
            libc::O_WRONLY => WRITE,
            _ => READ | WRITE,
        };
        self.check(wanted, access)
    }
}
