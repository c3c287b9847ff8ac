//! `Admissions`: who may change a backing file while programs hold its lock through the mount.
//!
//! To the store the mount is one holder, whose commits all go through. So each change is admitted
//! here first: those of a holder and its descendants at once, and the rest when the lock is free. A
//! program becomes a holder only while no change is under way.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use hashbrown::HashMap;
use parking_lot::{Condvar, Mutex, MutexGuard};

use crate::error::{Error, ErrorKind, Result};
use crate::requester::check_interrupted;
use crate::vfs::caller::Caller;

const LOOK_AGAIN: Duration = Duration::from_millis(10);
/// How long one attempt to become a holder waits for changes under way.
const DRAIN_TIME: Duration = Duration::from_millis(500);

/// How long a change that was announced keeps new holders out, should it never come.
const EXPECTED_TIME: Duration = Duration::from_secs(2);

pub type HolderId = u64;

/// Is given a caller's lineage, and says whether one of those processes has inherited the lock.
pub type HeirTest = Arc<dyn Fn(&[u32]) -> bool + Send + Sync>;

/// Who takes a lock.
pub struct Family {
    /// The locker and the handle's opener.
    pub callers: [Caller; 2],
    /// A process that locks and then becomes a daemon keeps the lock, but no longer descends from them.
    pub has_heir: HeirTest,
}

pub struct Admissions {
    lock_timeout: Duration,
    gates: Mutex<HashMap<PathBuf, Gate>>,
    moved: Condvar,
}

#[derive(Default)]
struct Gate {
    holders: Vec<Holder>,
    changing: usize,
    waiting: usize,
    /// The programs that are about to become holders, and for which new changes wait already.
    entering: usize,
    /// Those of them that are asking the store.
    taking: usize,
    /// The threads whose changes wait elsewhere, each with when it last said so.
    expected: Vec<(u32, Instant)>,
}

impl Gate {
    fn has_changes(&self) -> bool {
        self.changing + self.waiting > 0 || self.expected.iter().any(|(_, since)| since.elapsed() < EXPECTED_TIME)
    }
}

struct Holder {
    id: HolderId,
    uid: u32,
    /// The processes that opened and locked the file. Empty if they cannot be seen.
    founders: Vec<u32>,
    has_heir: HeirTest,
    /// Threads that were found to descend from them or from an heir, and may have ended since.
    members: Vec<u32>,
    /// The last thread that was found not to.
    stranger: u32,
    has_changed: bool,
}

/// The right to change a file, until dropped.
pub struct Admission<'a>(Option<(&'a Admissions, PathBuf)>);

impl Holder {
    /// Where neither side can be seen, the user is all there is to go by.
    fn takes_in(&mut self, caller: Caller, lineage: &[u32]) -> bool {
        let is_unseen_twin = self.founders.is_empty() && lineage.is_empty() && caller.uid == self.uid;
        if !self.members.contains(&caller.pid) && lineage.iter().any(|process| self.founders.contains(process)) {
            self.members.push(caller.pid);
        }
        is_unseen_twin || self.members.contains(&caller.pid)
    }
}

impl Admissions {
    pub fn new(lock_timeout: Duration) -> Self {
        Self { lock_timeout, gates: Mutex::default(), moved: Condvar::new() }
    }

    fn update<T>(&self, file: &Path, change: impl FnOnce(&mut Gate) -> T) -> T {
        let mut gates = self.gates.lock();
        let gate = gates.entry_ref(file).or_default();
        let outcome = change(gate);
        if gate.holders.is_empty() && gate.entering == 0 && !gate.has_changes() {
            gates.remove(file);
        }
        self.moved.notify_all();
        outcome
    }

    fn has_holders(&self, file: &Path) -> bool {
        self.gates.lock().get(file).is_some_and(|gate| !gate.holders.is_empty())
    }

    /// The caller's lineage. On the way it becomes a member of the holders whose lock it has inherited.
    fn trace(&self, file: &Path, caller: Caller) -> Vec<u32> {
        let lineage = caller.lineage();
        let unrelated = |holder: &mut Holder| {
            let is_known = holder.takes_in(caller, &lineage) || holder.stranger == caller.pid;
            (!is_known).then(|| (holder.id, holder.has_heir.clone()))
        };
        for (id, has_heir) in self.update(file, |gate| Vec::from_iter(gate.holders.iter_mut().filter_map(unrelated))) {
            let is_heir = has_heir(&lineage);
            self.update(file, |gate| match gate.holders.iter_mut().find(|holder| holder.id == id) {
                Some(holder) if is_heir => holder.members.push(caller.pid),
                Some(holder) => holder.stranger = caller.pid,
                None => {}
            });
        }
        lineage
    }

    /// Whether a change by `caller` would have to wait. It also notes a member, whose save may come
    /// after its end.
    pub fn keeps_out(&self, file: &Path, caller: Caller) -> bool {
        let Some(lineage) = self.has_holders(file).then(|| self.trace(file, caller)) else { return false };
        self.update(file, |gate| {
            !gate.holders.is_empty() && !gate.holders.iter_mut().any(|holder| holder.takes_in(caller, &lineage))
        })
    }

    /// Gives the next turn to a change that must not wait in `admit`. Nobody becomes the holder from
    /// here until it is admitted, so what `keeps_out` then says stays true.
    pub fn expect(&self, file: &Path, caller: Caller) {
        self.update(file, |gate| {
            gate.expected.retain(|(pid, since)| *pid != caller.pid && since.elapsed() < EXPECTED_TIME);
            gate.expected.push((caller.pid, Instant::now()));
        });
        self.moved.wait_while(&mut self.gates.lock(), |gates| gates.get(file).is_some_and(|gate| gate.taking > 0));
    }

    /// The change that was expected of `caller` has given up.
    pub fn withdraw(&self, caller: Caller) {
        self.gates.lock().values_mut().for_each(|gate| gate.expected.retain(|(pid, _)| *pid != caller.pid));
        self.moved.notify_all();
    }

    /// Waits until a change on behalf of any of `callers` may go on, and calls `on_wait` if it has to.
    pub fn admit(&self, file: Option<PathBuf>, callers: &[Caller], on_wait: impl Fn()) -> Result<Admission<'_>> {
        let Some(file) = file else { return Ok(Admission(None)) };
        let (started, mut lineages, mut is_waiting) = (Instant::now(), None::<Vec<Vec<u32>>>, false);
        let mut gates = self.gates.lock();
        loop {
            let gate = gates.entry_ref(&*file).or_default();
            if lineages.is_none() && !gate.holders.is_empty() {
                let find = || callers.iter().map(|caller| self.trace(&file, *caller)).collect();
                lineages = Some(MutexGuard::unlocked(&mut gates, find));
                continue;
            }
            let kin = || callers.iter().zip(lineages.iter().flatten());
            let expected = gate.expected.iter().position(|(pid, _)| *pid == callers[0].pid);
            let goes_first = is_waiting || (expected.is_some() && gate.taking == 0);
            let is_open = gate.holders.is_empty() && (gate.entering == 0 || goes_first);
            let own = gate
                .holders
                .iter_mut()
                .find_map(|holder| kin().any(|(caller, lineage)| holder.takes_in(*caller, lineage)).then_some(holder));
            if own.map(|holder| holder.has_changed = true).is_some() || is_open {
                gate.waiting -= usize::from(is_waiting);
                gate.changing += 1;
                expected.map(|index| gate.expected.swap_remove(index));
                return Ok(Admission(Some((self, file))));
            }
            let is_held = !gate.holders.is_empty();
            if is_held {
                gate.waiting += usize::from(!std::mem::replace(&mut is_waiting, true));
                on_wait();
            }
            let is_late = is_held && started.elapsed() >= self.lock_timeout;
            let go_on = || if is_late { Err(held_too_long(&file)) } else { check_interrupted() };
            if let Err(error) = MutexGuard::unlocked(&mut gates, go_on) {
                drop(gates);
                self.withdraw(callers[0]);
                self.update(&file, |gate| gate.waiting -= usize::from(is_waiting));
                return Err(error);
            }
            if gates.get(&file).is_some_and(|gate| !gate.holders.is_empty() || (gate.entering > 0 && !is_waiting)) {
                self.moved.wait_for(&mut gates, LOOK_AGAIN);
            }
        }
    }

    /// Makes the family a holder if `take` gets the store's lock. Changes that have waited go first.
    pub fn try_enter<T>(
        &self,
        file: &Path,
        id: HolderId,
        Family { callers, has_heir }: &Family,
        take: impl FnOnce() -> Result<Option<T>>,
    ) -> Result<Option<T>> {
        let founders = callers.iter().filter_map(|caller| caller.lineage().first().copied()).collect();
        let holder = Holder {
            id,
            uid: callers[0].uid,
            founders,
            has_heir: has_heir.clone(),
            members: Vec::new(),
            stranger: 0,
            has_changed: false,
        };
        self.update(file, |gate| gate.entering += 1);
        let is_busy = |gates: &mut HashMap<PathBuf, Gate>| {
            gates.get(file).is_some_and(|gate| gate.holders.is_empty() && gate.has_changes())
        };
        let mut gates = self.gates.lock();
        self.moved.wait_while_for(&mut gates, is_busy, DRAIN_TIME);
        let is_drained = !is_busy(&mut gates);
        gates.entry_ref(file).or_default().taking += usize::from(is_drained);
        drop(gates);
        let taken = if is_drained { take() } else { Ok(None) };
        self.update(file, |gate| {
            gate.entering -= 1;
            gate.taking -= usize::from(is_drained);
            gate.holders.extend(matches!(taken, Ok(Some(_))).then_some(holder));
        });
        taken
    }

    /// Whether anything was admitted as this holder's.
    pub fn has_changed(&self, file: &Path, id: HolderId) -> bool {
        self.update(file, |gate| gate.holders.iter().any(|holder| holder.id == id && holder.has_changed))
    }

    pub fn leave(&self, file: &Path, id: HolderId) {
        self.update(file, |gate| gate.holders.retain(|holder| holder.id != id));
    }

    /// The one holder, if `caller` is of its family.
    pub fn sole_holder(&self, file: &Path, caller: Caller) -> Option<HolderId> {
        let lineage = self.trace(file, caller);
        self.update(file, |gate| match &mut gate.holders[..] {
            [holder] => holder.takes_in(caller, &lineage).then_some(holder.id),
            _ => None,
        })
    }
}

pub fn held_too_long(file: &Path) -> Error {
    let cause = format!("another program holds {}.lock; try again, or raise --lock-timeout", file.display());
    Error::new(ErrorKind::Locked, cause)
}

impl Drop for Admission<'_> {
    fn drop(&mut self) {
        if let Some((admissions, file)) = &self.0 {
            admissions.update(file, |gate| gate.changing -= 1);
        }
    }
}
