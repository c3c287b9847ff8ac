//! The questions that the filesystem asks about processes. Each may be answered with "unknown".

use std::ffi::OsStr;
use std::time::{Duration, Instant};

use crate::requester::Requester;

#[derive(Clone, Copy)]
pub struct Caller {
    /// A thread's id, or 0 if the caller is outside our pid namespace. 0 stands for many callers.
    pub pid: u32,
    pub uid: u32,
    pub gid: u32,
    pub processes: &'static dyn Processes,
}

/// Whether a thread has a descriptor for writing on some inode.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Holding {
    Yes,
    /// It is a fork that has not run its program yet, and will lose the descriptor when it does.
    UntilExec {
        is_running: bool,
    },
    No,
    /// It has no descriptors at all: it is exiting or gone.
    Ended,
    Unknown,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fate {
    /// It is alive, gone, or exiting of its own will.
    NotKilled,
    Killed,
    Unknown,
}

/// A point in the order in which processes start.
#[derive(Clone, Copy, Debug)]
pub struct Moment {
    pub last_pid: Option<u32>,
    pub since_boot: Duration,
    pub instant: Instant,
}

/// No lock that a close needs may be held while asking: most of `/proc/PID` waits for an `execve`
/// of that process, which in turn waits for us to answer its closes.
pub trait Processes: Send + Sync {
    fn now(&self) -> Moment;

    /// The processes and threads that may have started after `then`, unless they cannot all be seen.
    fn started_since(&self, then: Moment) -> Option<Vec<u32>>;

    fn holding(&self, pid: u32, inode: u64) -> Holding;

    /// Whether it is seen to have any descriptor on the inode, for reading too.
    fn has_open(&self, pid: u32, inode: u64) -> bool;

    fn fate(&self, pid: u32) -> Fate;

    /// Whether the process is inside `execve`. This question alone never waits.
    fn is_in_exec(&self, pid: u32) -> bool;

    /// The process of this thread, then its parent and so on. Empty if the thread cannot be seen.
    fn lineage(&self, pid: u32) -> Vec<u32>;

    fn parent(&self, pid: u32) -> Option<u32>;

    /// A number that grows whenever a child of this process has ended and is gone. `None` if one may go
    /// without a trace.
    fn trace_of_children(&self, pid: u32) -> Option<u64>;

    fn program(&self, pid: u32) -> String;

    /// Whether one of its arguments is this name, or a path that ends in it.
    fn was_given_name(&self, pid: u32, name: &OsStr) -> bool;

    /// Whether it has a file of this name open, in any directory.
    fn has_namesake_open(&self, pid: u32, name: &OsStr) -> bool;

    fn groups(&self, pid: u32) -> Vec<u32>;

    fn session(&self, pid: u32) -> Option<i32>;
}

impl Caller {
    pub fn requester(self) -> Requester {
        Requester { pid: self.pid, uid: self.uid, gid: self.gid }
    }

    pub(in crate::vfs) fn program(self) -> String {
        self.processes.program(self.pid)
    }

    pub(in crate::vfs) fn session(self) -> Option<i32> {
        self.processes.session(self.pid)
    }

    pub(in crate::vfs) fn lineage(self) -> Vec<u32> {
        self.processes.lineage(self.pid)
    }

    /// Whether this is a thread of `ancestor`'s process or of one of its descendants, if that is known.
    pub(in crate::vfs) fn descends_from(self, ancestor: Self) -> Option<bool> {
        if self.pid != 0 && self.pid == ancestor.pid {
            return Some(true);
        }
        match (self.lineage().as_slice(), ancestor.lineage().first()) {
            ([], None) => None,
            (own, ancestor) => Some(ancestor.is_some_and(|ancestor| own.contains(ancestor))),
        }
    }
}
