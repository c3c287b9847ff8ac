//! `Writers`: tells a handle's last close from the others. The kernel sends a flush for every
//! close, and the release that is final comes too late to report an error.

use std::time::{Duration, Instant};

use super::process::{self, Holding};

/// Past this many processes, the rest are taken not to hold the file.
const MAX_PROCESSES: usize = 64;
/// Too short for process ids to wrap around.
const MOMENT: Duration = Duration::from_millis(20);

/// The processes that have used one handle.
pub struct Writers {
    opener: u32,
    opened: Instant,
    latest_pid_at_open: Option<u32>,
    threads: Vec<u32>,
    /// The kernel's lock owners, which stand for whole processes.
    owners: Vec<u64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Close {
    Last,
    /// Someone still holds the file, or might.
    NotLast,
    /// A process that opened or wrote the file is dying of a signal.
    WriterKilled,
    /// A child died of a signal before anyone wrote; a shell may have opened the file for it.
    KilledBeforeWriting,
}

impl Writers {
    pub fn new(opener: u32) -> Self {
        let (opened, latest_pid_at_open) = (Instant::now(), process::latest_pid());
        Self { opener, opened, latest_pid_at_open, threads: Vec::new(), owners: Vec::new() }
    }

    pub fn wrote(&mut self, thread: u32, owner: Option<u64>) {
        if !self.threads.contains(&thread) {
            let excess = self.threads.len().saturating_sub(MAX_PROCESSES);
            self.threads.drain(..excess);
            self.owners.drain(..excess);
            self.threads.push(thread);
            self.owners.push(owner.unwrap_or(0));
        }
    }

    /// `names` and `inodes` are what the file may go by in `/proc`.
    pub fn judge(&self, closer: u32, owner: u64, names: &[&[u8]], inodes: &[u64]) -> Close {
        match process::holds(closer, names, inodes) {
            Holding::Yes => return Close::NotLast,
            Holding::Ended | Holding::Unknown if process::is_dying_of_signal(closer) => {
                if closer == self.opener || self.threads.contains(&closer) || self.owners.contains(&owner) {
                    return Close::WriterKilled;
                }
                if self.threads.is_empty() {
                    return Close::KilledBeforeWriting;
                }
            }
            Holding::Unknown => return Close::NotLast,
            Holding::Ended | Holding::No => {}
        }
        let mut suspects = vec![closer];
        let mut next = 0;
        let mut newcomers = [&[self.opener], self.threads.as_slice()].concat();
        loop {
            for pid in newcomers {
                if !suspects.contains(&pid) && suspects.len() < MAX_PROCESSES {
                    // One that hides its descriptors counts only if it is known to have had this one.
                    let is_known = pid == self.opener || self.threads.contains(&pid);
                    match process::holds(pid, names, inodes) {
                        Holding::Yes => return Close::NotLast,
                        Holding::Unknown if is_known => return Close::NotLast,
                        _ => suspects.push(pid),
                    }
                }
            }
            let Some(parent) = suspects.get(next).filter(|_| self.may_be_inherited()) else { return Close::Last };
            newcomers = process::children(*parent);
            next += 1;
        }
    }

    /// Only a process that started after the open can have inherited the file.
    fn may_be_inherited(&self) -> bool {
        self.latest_pid_at_open.is_none_or(|then| process::latest_pid() != Some(then)) || self.opened.elapsed() > MOMENT
    }
}
