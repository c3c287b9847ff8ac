//! `Requester`: the process for which this thread is working. It is kept per thread rather than
//! passed along, because only the two ends need it: the request, and the wait or record deep below.

use std::cell::Cell;

use crate::error::{Error, ErrorKind, Result};

/// Signals that programs get in passing, or that only pause them. Few programs repeat a `close`
/// that failed, so a child's exit or a resized terminal must not cost them a save.
const PASSING_SIGNALS: [i32; 10] = [
    libc::SIGCHLD,
    libc::SIGURG,
    libc::SIGWINCH,
    libc::SIGPROF,
    libc::SIGVTALRM,
    libc::SIGCONT,
    libc::SIGSTOP,
    libc::SIGTSTP,
    libc::SIGTTIN,
    libc::SIGTTOU,
];

thread_local! {
    /// With whether it is waiting for our answer.
    static CURRENT: Cell<Option<(Requester, bool)>> = const { Cell::new(None) };
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Requester {
    /// A thread's id, or 0 if the caller is outside our pid namespace.
    pub pid: u32,
    pub uid: u32,
    pub gid: u32,
}

/// A process as the history names it. This is part of the history's stored layouts.
#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct Author {
    pub uid: u32,
    pub pid: u32,
    /// `None` if the process is hidden from us, or gone.
    pub program: Option<String>,
}

impl Author {
    /// The current requester's process, or our own in background work.
    pub fn current() -> Self {
        let own = || (std::process::id(), rustix::process::geteuid().as_raw());
        let (thread, uid) = Requester::current().map_or_else(own, |requester| (requester.pid, requester.uid));
        let read = |pid: u32, name: &str| {
            std::fs::read(format!("/proc/{pid}/{name}")).map(|text| String::from_utf8_lossy(&text).into_owned()).ok()
        };
        let process = |status: String| status.lines().find_map(|line| line.strip_prefix("Tgid:")?.trim().parse().ok());
        let pid = read(thread, "status").and_then(process).unwrap_or(thread);
        Self { uid, pid, program: read(pid, "comm").map(|name| name.trim_end().to_owned()) }
    }
}

/// Puts back the thread's earlier requester when dropped.
#[must_use]
pub struct Scope(Option<(Requester, bool)>, std::marker::PhantomData<*const ()>);

impl Drop for Scope {
    fn drop(&mut self) {
        CURRENT.set(self.0);
    }
}

impl Requester {
    /// `None` in background work.
    pub fn current() -> Option<Self> {
        CURRENT.get().map(|(requester, _)| requester)
    }

    /// Makes this the current thread's requester while the result lives.
    pub fn enter(self) -> Scope {
        Scope(CURRENT.replace(Some((self, true))), std::marker::PhantomData)
    }

    /// As `enter`, for work that goes on after the process's call has returned, and that no signal ends.
    pub fn enter_after_return(self) -> Scope {
        Scope(CURRENT.replace(Some((self, false))), std::marker::PhantomData)
    }

    /// Whether a signal waits for our answer. It reads `/proc`, and is false for a hidden process.
    pub fn has_signal_pending(self) -> bool {
        std::fs::read(format!("/proc/{}/status", self.pid))
            .is_ok_and(|status| shows_pending_signal(&String::from_utf8_lossy(&status)))
    }
}

/// Fails with EINTR if the current requester has a signal pending. Long waits call it every few
/// milliseconds, since the kernel lets nobody, not even SIGKILL, end a request that we have read.
pub fn check_interrupted() -> Result<()> {
    if CURRENT.get().is_some_and(|(requester, is_waiting)| is_waiting && requester.has_signal_pending()) {
        return Err(Error::new(ErrorKind::Os(libc::EINTR), "a signal ended the wait, and nothing was changed"));
    }
    Ok(())
}

fn shows_pending_signal(status: &str) -> bool {
    let mask = |name: &str| {
        let digits = status.lines().find_map(|line| line.strip_prefix(name));
        digits.and_then(|digits| u128::from_str_radix(digits.trim(), 16).ok()).unwrap_or(0)
    };
    let passing = PASSING_SIGNALS.iter().fold(0, |all, signal| all | 1 << (signal - 1));
    (mask("SigPnd:") | mask("ShdPnd:")) & !(mask("SigBlk:") | mask("SigIgn:") | passing) != 0
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_signal_that_would_be_delivered_and_matters_interrupts() {
        let interrupts = |own: u64, shared: u64, blocked: u64| {
            shows_pending_signal(&format!("SigPnd:\t{own:016x}\nShdPnd:\t{shared:016x}\nSigBlk:\t{blocked:016x}\n"))
        };
        let bit = |signal: i32| 1 << (signal - 1);
        assert!(interrupts(bit(libc::SIGKILL), 0, 0));
        assert!(interrupts(0, bit(libc::SIGINT), 0));
        assert!(!interrupts(0, bit(libc::SIGINT), bit(libc::SIGINT)));
        assert!(!interrupts(0, bit(libc::SIGCHLD), 0));
        assert!(!interrupts(0, 0, 0));
    }

    #[test]
    fn scopes_nest() {
        let user = |uid| Requester { pid: 0, uid, gid: 0 };
        let outer = user(1).enter();
        drop(user(2).enter());
        assert_eq!(Requester::current(), Some(user(1)));
        drop(outer);
        assert_eq!(Requester::current(), None);
    }
}
