//! `Queue`: the writers of one hash, who take turns to lead and share their leader's commit.
//!
//! # The problem
//!
//! A commit costs two fsyncs however many changes it holds, so sixteen writers who each make their
//! own wait sixteen times too long. They cannot simply pool finished changes, either: what a change
//! does depends on the file as it is once the store's lock is held, and is worked out again if
//! another program gets in first.
//!
//! # The approach
//!
//! Each writer brings its change as a function. One writer leads: it alone waits for the store's
//! lock, and then runs the functions of all who are waiting, commits once, and gives each its own
//! outcome. Those who came meanwhile form the next group, led by the first of them. Nobody waits for
//! company, so a lone writer pays nothing.
//!
//! All writers of a mount have the same timeout, and a leader came before its followers. So it gives
//! up before their time is over, and the next one waits only for what is left of its own.
//!
//! # Invariants
//!
//! 1. There is at most one leader, and nobody waits unless there is one.
//! 2. A writer stays in `enter` for as long as its `Ticket` can be used. Only this makes it sound
//!    for the leader to call a function that lives on another thread's stack.
//! 3. A writer can give up only while its ticket is in the line, where no leader has used it.

use std::collections::VecDeque;
use std::sync::mpsc::{RecvTimeoutError, SyncSender, sync_channel};
use std::thread::ThreadId;
use std::time::Duration;

use parking_lot::Mutex;

use super::contents::{Contents, Snapshot};
use crate::error::{Error, ErrorKind, Result};
use crate::requester::check_interrupted;

const LOOK_FOR_SIGNALS_EVERY: Duration = Duration::from_millis(40);

/// Gives the hash as it should be. It may run more than once, and on any thread.
pub(super) type Change<'a> = &'a (dyn Fn(&Snapshot) -> Result<Contents> + Sync);

#[derive(Default)]
pub(super) struct Queue(Mutex<Line>);

#[derive(Default)]
struct Line {
    waiting: VecDeque<Ticket>,
    has_leader: bool,
    /// Whether the leader waits for another program, and not just for the disk.
    is_blocked: bool,
}

struct Ticket {
    thread: ThreadId,
    /// `None` for work that cannot be shared, whose writer waits to lead.
    change: Option<Change<'static>>,
    call: SyncSender<Call>,
}

enum Call {
    Lead,
    Done(Result<()>),
}

pub(super) enum Place<'a> {
    Leader(Leader<'a>),
    /// A leader dealt with the change, or the wait was interrupted.
    Done(Result<()>),
}

/// Passes the lead on when dropped.
pub(super) struct Leader<'a>(&'a Queue);

/// The writers whose changes a leader has taken on.
#[derive(Default)]
pub(super) struct Followers(Vec<Ticket>);

impl Queue {
    /// Waits until the caller leads, or a leader has dealt with its `change`.
    pub fn enter(&self, change: Option<Change<'_>>) -> Place<'_> {
        let mut line = self.0.lock();
        if !std::mem::replace(&mut line.has_leader, true) {
            debug_assert!(line.waiting.is_empty(), "nobody waits without a leader");
            return Place::Leader(Leader(self));
        }
        // SAFETY: only the lifetime changes. The reference is reachable through the ticket alone,
        // and each return below follows the ticket's end: it was answered, dropped or taken back.
        let change = unsafe { std::mem::transmute::<Option<Change<'_>>, Option<Change<'static>>>(change) };
        let (thread, (call, called)) = (std::thread::current().id(), sync_channel(1));
        line.waiting.push_back(Ticket { thread, change, call });
        drop(line);
        loop {
            match called.recv_timeout(LOOK_FOR_SIGNALS_EVERY) {
                Ok(Call::Lead) => return Place::Leader(Leader(self)),
                Ok(Call::Done(outcome)) => return Place::Done(outcome),
                Err(RecvTimeoutError::Disconnected) => {
                    let cause = "the commit broke off; look whether the change was stored";
                    return Place::Done(Err(Error::new(ErrorKind::Unavailable, cause)));
                }
                Err(RecvTimeoutError::Timeout) => {
                    let is_blocked = self.0.lock().is_blocked;
                    if is_blocked
                        && let Err(interrupted) = check_interrupted()
                        && self.withdraw(thread)
                    {
                        return Place::Done(Err(interrupted));
                    }
                }
            }
        }
    }

    fn withdraw(&self, thread: ThreadId) -> bool {
        let waiting = &mut self.0.lock().waiting;
        waiting.iter().position(|ticket| ticket.thread == thread).and_then(|place| waiting.remove(place)).is_some()
    }
}

impl Leader<'_> {
    /// Does a wait for another program, which those in the line may leave on a signal.
    pub fn blocked<T>(&self, wait: impl FnOnce() -> T) -> T {
        self.0.0.lock().is_blocked = true;
        let outcome = wait();
        self.0.0.lock().is_blocked = false;
        outcome
    }

    /// Takes on the changes that wait, up to the first writer who must be alone.
    pub fn take_followers(&self) -> Followers {
        let waiting = &mut self.0.0.lock().waiting;
        let count = waiting.iter().take_while(|ticket| ticket.change.is_some()).count();
        Followers(waiting.drain(..count).collect())
    }
}

impl Drop for Leader<'_> {
    fn drop(&mut self) {
        let mut line = self.0.0.lock();
        debug_assert!(line.has_leader);
        let next = line.waiting.pop_front().map(|ticket| ticket.call);
        line.has_leader = next.is_some();
        drop(line);
        next.iter().for_each(|writer| answer(writer, Call::Lead));
    }
}

fn answer(writer: &SyncSender<Call>, call: Call) {
    let sent = writer.send(call);
    debug_assert!(sent.is_ok(), "a writer outlives its ticket");
}

impl Followers {
    pub fn changes(&self) -> impl Iterator<Item = Change<'_>> {
        self.0.iter().filter_map(|ticket| ticket.change)
    }

    /// `outcomes` are in the order of `changes`.
    pub fn answer(self, outcomes: impl Iterator<Item = Result<()>>) {
        let writers = self.0.into_iter().map(|ticket| ticket.call);
        writers.zip(outcomes).for_each(|(writer, outcome)| answer(&writer, Call::Done(outcome)));
    }
}
