//! `Holders`: tells the last close of a file from the others.
//!
//! **The problem.** Any process that inherited a descriptor may still write, also one that has left
//! the opener's tree with `setsid` or a double fork, and processes come and go while we look.
//!
//! **The approach.** The suspects are the closer, the opener, those that wrote, and every process
//! that has started since the open. The search goes on until a round finds no new one, because a
//! suspect may fork and then close. Whatever cannot be seen makes the verdict `Unknown`.
//!
//! **Invariant.** `Last` is given only if each suspect was seen not to hold the file, or cannot
//! descend from the opener. A descriptor in flight over a socket is in nobody's table, and `progress`
//! deals with the write that then comes.

use std::sync::OnceLock;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::progress::Close;
use crate::vfs::caller::{Caller, Fate, Holding, Moment, Processes};

const REMEMBERED_WRITERS: usize = 256;
const MAX_ROUNDS: usize = 8;
/// How long to wait for a fork to run its program, which closes the file, while it sleeps and while it runs.
const EXEC_WAIT: Duration = Duration::from_millis(20);
const BUSY_EXEC_WAIT: Duration = Duration::from_secs(1);

pub struct Holders {
    inode: u64,
    opener: Caller,
    opened: Moment,
    /// The opener's `trace_of_children` at the open, if that was noted.
    children: OnceLock<u64>,
    users: Mutex<Users>,
}

#[derive(Clone, Default)]
struct Users {
    /// Threads, each with the kernel's lock owner, which stands for its whole process.
    writers: Vec<(u32, Option<u64>)>,
    /// The threads that closed the file while alive, so that their later death is of no concern.
    done: Vec<u32>,
    /// The ancestors of the writers that have closed it. A script writes through its commands.
    supervisors: Vec<u32>,
}

fn remember<T: PartialEq>(list: &mut Vec<T>, item: T) {
    if !list.contains(&item) {
        list.drain(..list.len().saturating_sub(REMEMBERED_WRITERS));
        list.push(item);
    }
}

impl Holders {
    pub fn new(inode: u64, opener: Caller) -> Self {
        Self { inode, opener, opened: opener.processes.now(), children: OnceLock::new(), users: Mutex::default() }
    }

    /// At the open. It lets `has_no_heir` answer, and so leaves fewer closes in doubt.
    pub fn note_children(&self) {
        self.processes().trace_of_children(self.opener.pid).inspect(|trace| _ = self.children.set(*trace));
    }

    pub fn wrote(&self, thread: u32, owner: Option<u64>) {
        remember(&mut self.users.lock().writers, (thread, owner));
    }

    fn processes(&self) -> &dyn Processes {
        self.opener.processes
    }

    /// The opener and the writers.
    fn known(&self) -> Vec<u32> {
        let users = self.users.lock();
        let writers = users.writers.iter().map(|(thread, _)| *thread).filter(|thread| *thread != self.opener.pid);
        [self.opener.pid].into_iter().chain(writers).collect()
    }

    pub fn judge(&self, closer: u32, owner: u64) -> Close {
        let holding = self.processes().holding(closer, self.inode);
        match holding {
            Holding::Yes | Holding::UntilExec { .. } => return Close::Held,
            Holding::No => remember(&mut self.users.lock().done, closer),
            Holding::Ended | Holding::Unknown => {
                if let Some(verdict) = self.by_closers_fate(closer, owner) {
                    return verdict;
                }
            }
        }
        let verdict = if holding == Holding::Unknown { Close::Unknown } else { self.search(closer) };
        if verdict != Close::Last {
            if closer != self.opener.pid && self.has_written(closer, owner) {
                self.note_supervisors(closer);
            }
            return verdict;
        }
        // A writer that is dying has let go of the file, and its own close may be on the way to us.
        let done = self.users.lock().done.clone();
        let others = self.known().into_iter().filter(|thread| *thread != closer && !done.contains(thread));
        others.fold(Close::Last, |verdict, thread| match self.processes().fate(thread) {
            Fate::Killed => Close::WriterKilled,
            Fate::Unknown if verdict == Close::Last => Close::Unwitnessed,
            _ => verdict,
        })
    }

    fn has_written(&self, thread: u32, owner: u64) -> bool {
        self.users.lock().writers.iter().any(|writer| writer.0 == thread || writer.1 == Some(owner))
    }

    /// Those above the opener cannot have inherited the file.
    fn note_supervisors(&self, writer: u32) {
        let parent = |pid: &u32| self.processes().parent(*pid).filter(|parent| *parent != self.opener.pid);
        for ancestor in std::iter::successors(parent(&writer), parent).take(REMEMBERED_WRITERS) {
            remember(&mut self.users.lock().supervisors, ancestor);
        }
    }

    /// Whether a descendant of this thread's process has written.
    fn supervises_a_writer(&self, thread: u32) -> bool {
        let Some(&process) = self.processes().lineage(thread).first() else { return false };
        let Users { writers, supervisors, .. } = self.users.lock().clone();
        supervisors.contains(&process)
            || writers.iter().any(|writer| self.processes().lineage(writer.0).contains(&process))
    }

    fn by_closers_fate(&self, closer: u32, owner: u64) -> Option<Close> {
        let is_author = || self.has_written(closer, owner) || self.supervises_a_writer(closer);
        match self.processes().fate(closer) {
            Fate::Killed if closer == self.opener.pid || is_author() => Some(Close::WriterKilled),
            Fate::Killed if self.users.lock().writers.is_empty() => Some(Close::KilledBeforeWriting),
            Fate::Killed | Fate::NotKilled => None,
            Fate::Unknown => Some(Close::Unwitnessed),
        }
    }

    /// Whether anyone but the closer holds the file.
    fn search(&self, closer: u32) -> Close {
        let (mut seen, mut verdict) = (vec![closer], Close::Last);
        for thread in self.known().into_iter().filter(|thread| *thread != closer) {
            match self.holding(thread) {
                Holding::Yes | Holding::UntilExec { .. } => return Close::Held,
                Holding::Unknown => verdict = Close::Unknown,
                // The opener's process may have outlived that thread, and be a parent of the closer.
                Holding::Ended if thread == self.opener.pid && self.is_held_by_parent_of(closer) => return Close::Held,
                Holding::Ended | Holding::No => {}
            }
            seen.push(thread);
        }
        match self.search_newcomers(seen) {
            Close::Last => verdict,
            Close::Unknown if self.has_no_heir(closer) => verdict,
            found => found,
        }
    }

    fn search_newcomers(&self, mut seen: Vec<u32>) -> Close {
        let mut verdict = Close::Last;
        for _ in 0..MAX_ROUNDS {
            let Some(newcomers) = self.processes().started_since(self.opened) else { break };
            let unseen: Vec<u32> = newcomers.iter().copied().filter(|pid| !seen.contains(pid)).collect();
            if unseen.is_empty() {
                return verdict;
            }
            for &pid in &unseen {
                match self.holding_after_exec(pid) {
                    Holding::Yes | Holding::UntilExec { .. } => return Close::Held,
                    Holding::Unknown if self.may_have_inherited(pid, &newcomers) => verdict = Close::Unknown,
                    _ => {}
                }
            }
            seen.extend(unseen);
        }
        Close::Unknown
    }

    /// Whether only the opener's process has used the file, and has started no other since the open.
    fn has_no_heir(&self, closer: u32) -> bool {
        let (Some(then), Some(&process)) = (self.children.get(), self.opener.lineage().first()) else { return false };
        let is_own = |thread: u32| self.processes().lineage(thread).first().is_none_or(|own| *own == process);
        let may_be_child = |pid: u32| match self.processes().lineage(pid)[..] {
            [] => self.processes().holding(pid, self.inode) != Holding::Ended,
            [_] => false,
            [_, parent, ..] => parent == process,
        };
        // The trace is read last, since a child may go while we look.
        self.known().into_iter().chain([closer]).all(is_own)
            && self.processes().started_since(self.opened).is_some_and(|new| !new.into_iter().any(may_be_child))
            && self.processes().trace_of_children(process) == Some(*then)
    }

    /// Looks twice, since a running process may move the descriptor behind the first look.
    fn holding(&self, pid: u32) -> Holding {
        match self.processes().holding(pid, self.inode) {
            Holding::No => self.processes().holding(pid, self.inode),
            holding => holding,
        }
    }

    /// A program with threads that starts another would otherwise lose the errors of its closes.
    fn holding_after_exec(&self, pid: u32) -> Holding {
        let started = Instant::now();
        loop {
            match self.holding(pid) {
                Holding::UntilExec { is_running }
                    if started.elapsed() < if is_running { BUSY_EXEC_WAIT } else { EXEC_WAIT } =>
                {
                    std::thread::sleep(Duration::from_micros(200));
                }
                holding => return holding,
            }
        }
    }

    fn is_held_by_parent_of(&self, closer: u32) -> bool {
        let mut parents = self.processes().lineage(closer).into_iter().skip(1);
        parents.any(|parent| self.processes().holding(parent, self.inode) == Holding::Yes)
    }

    /// An heir's nearest older relative is the opener or, for an orphan, one of the opener's ancestors.
    fn may_have_inherited(&self, pid: u32, newcomers: &[u32]) -> bool {
        let (lineage, openers) = (self.processes().lineage(pid), self.opener.lineage());
        match lineage.iter().position(|process| !newcomers.contains(process)) {
            // It has ended since we looked at it.
            _ if lineage.is_empty() && self.processes().holding(pid, self.inode) == Holding::Ended => false,
            _ if lineage.is_empty() || openers.is_empty() => true,
            Some(0) => lineage[0] == openers[0],
            Some(older) if lineage[older] == openers[0] => true,
            // A child that has its parent's name is that one's own fork, and no orphan.
            Some(older) => {
                let [child, parent] = [older - 1, older].map(|index| self.processes().program(lineage[index]));
                openers.contains(&lineage[older]) && (child != parent || child.is_empty())
            }
            // The line ends at a parent that is hidden from us.
            None => true,
        }
    }
}
