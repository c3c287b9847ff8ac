//! `Retries`: the callers that were sent back with ESTALE to look a name up again. The kernel does
//! that once in a system call, unseen by the program.
//!
//! A thread is in one call at a time, so it is known by its id. Callers outside our pid namespace
//! all have the id 0. For them it is the name that is remembered, and all their lookups of it are
//! private for a while.

use std::ffi::{OsStr, OsString};
use std::time::{Duration, Instant};

use hashbrown::HashMap;
use parking_lot::{Condvar, Mutex};

use super::cache::Ino;
use super::table::LINGER;
use crate::error::{ErrorKind, Result};
use crate::vfs::tree::{Node, NodeId};

/// A caller that came by a path looks it up at once. One that came by `/dev/fd` never does.
const LOOKUP_WAIT: Duration = Duration::from_millis(250);

#[derive(Default)]
pub struct Retries {
    sent_back: Mutex<SentBack>,
    looked_up: Condvar,
}

#[derive(Default)]
struct SentBack {
    threads: HashMap<u32, (Ino, Instant)>,
    /// With the inode from which somebody was sent back who has not looked the name up yet.
    names: HashMap<(NodeId, OsString), (Option<Ino>, Instant)>,
}

fn spelling_of(node: &Node) -> (NodeId, OsString) {
    (node.parent().map_or(0, |parent| parent.id), node.name())
}

impl Retries {
    /// Fails with ESTALE, unless the caller has been sent back from this inode and came to it again.
    pub fn retry_lookup(&self, node: &Node, ino: Ino, pid: u32) -> Result<()> {
        let mut sent_back = self.sent_back.lock();
        if pid != 0 {
            let earlier = sent_back.threads.insert(pid, (ino, Instant::now()));
            return if earlier.is_some_and(|(from, _)| from == ino) { Ok(()) } else { Err(ErrorKind::Stale.into()) };
        }
        let name = spelling_of(node);
        let may_be_back =
            |sent_back: &mut SentBack| sent_back.names.get(&name).is_some_and(|(from, _)| *from == Some(ino));
        let is_back = self.looked_up.wait_while_for(&mut sent_back, may_be_back, LOOKUP_WAIT).timed_out();
        sent_back.names.insert(name, ((!is_back).then_some(ino), Instant::now()));
        if is_back { Ok(()) } else { Err(ErrorKind::Stale.into()) }
    }

    /// Whether this lookup may be a retry, and so has to give a private inode.
    pub fn is_retry(&self, directory: &Node, name: &OsStr, pid: u32) -> bool {
        if pid != 0 {
            return !self.may_retry(pid);
        }
        let names = &mut self.sent_back.lock().names;
        let found = (!names.is_empty()).then(|| names.get_mut(&(directory.id, name.to_owned()))).flatten();
        let Some((from, _)) = found else { return false };
        *from = None;
        self.looked_up.notify_all();
        true
    }

    /// Whether the caller is known not to have used its retry.
    pub fn may_retry(&self, pid: u32) -> bool {
        pid != 0 && !self.sent_back.lock().threads.contains_key(&pid)
    }

    /// Whether the caller may have been sent back already, from this name or another.
    pub fn may_have_retried(&self, node: &Node, pid: u32) -> bool {
        if pid == 0 { self.sent_back.lock().names.contains_key(&spelling_of(node)) } else { !self.may_retry(pid) }
    }

    /// The caller's system call has its answer.
    pub fn finish(&self, pid: u32) {
        self.sent_back.lock().threads.remove(&pid);
    }

    pub(super) fn sweep(&self) {
        let sent_back = &mut *self.sent_back.lock();
        sent_back.threads.retain(|_, (_, since)| since.elapsed() < LINGER);
        sent_back.names.retain(|_, (_, since)| since.elapsed() < LINGER);
    }
}
