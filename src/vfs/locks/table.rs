//! `Locks`: who holds what, and the waiting for it. No wait is left to the kernel of the store, since
//! it has to end when the caller gets a signal.

use std::fs::File;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use hashbrown::{HashMap, HashSet};
use parking_lot::{Condvar, Mutex, MutexGuard};

use super::ranges::{Lock, LockMode, Ranges};
use super::real::{RealFile, RealLocks};
use crate::error::{Error, ErrorKind, Result};
use crate::requester::check_interrupted;
use crate::store::{Hold, Store};
use crate::vfs::caller::Caller;
use crate::vfs::saves::{Family, HolderId, Saves};
use crate::vfs::tree::{LockSubject, Node, NodeId};

const LOOK_AGAIN: Duration = Duration::from_millis(10);
const LONGEST_PAUSE_MICROS: u64 = 3000;
/// The owner under which the mount as a whole locks a file of the store.
const MOUNT: u64 = 0;

#[derive(Clone, PartialEq, Eq, Hash)]
pub enum Target {
    Subject(LockSubject),
    Node(NodeId),
    /// An ordinary file, whose lockers in the store count too.
    Real(RealFile),
    /// SQLite's `-shm` file. A mapping through the mount does not see one in the store, so while
    /// anybody has a lock on it on one side, nobody gets one on the other.
    SharedMemory(RealFile),
}

impl Target {
    /// `file` is the node's open file in the store, if it has one.
    pub fn of(node: &Node, file: Option<&File>) -> Result<Self> {
        Ok(match (node.item().lock_subject(), file) {
            (Some(subject), _) => Self::Subject(subject),
            (None, Some(file)) if node.name().as_encoded_bytes().ends_with(b"-shm") => {
                Self::SharedMemory(RealFile::of(file)?)
            }
            (None, Some(file)) => Self::Real(RealFile::of(file)?),
            (None, None) => Self::Node(node.id),
        })
    }

    /// Whether it is an ordinary file, whose writes need no lock to take effect.
    pub fn is_in_store(&self) -> bool {
        matches!(self, Self::Real(_) | Self::SharedMemory(_))
    }

    pub fn backing_file(&self) -> Option<&Path> {
        if let Self::Subject(LockSubject::BackingFile(file)) = self { Some(file) } else { None }
    }
}

pub struct Locks {
    store: Arc<dyn Store>,
    saves: Arc<Saves>,
    state: Mutex<State>,
    freed: Condvar,
    real: RealLocks,
    /// The store's lock of each holder of a backing file, until it unlinks the lock file.
    holds: Mutex<HashMap<HolderId, Hold>>,
}

#[derive(Default)]
struct State {
    ranges: HashMap<Target, Ranges>,
    /// For each owner that may have locks on a target, the handle whose release ends them.
    claims: HashMap<(Target, u64), u64>,
    /// The handles that are closed, but whose locks end only when their saves have.
    ending: HashSet<u64>,
}

/// A caller that asks again and again is nothing to report.
fn busy() -> Error {
    Error::from(ErrorKind::Locked).reported()
}

/// Asks until `attempt` gives something, or only once if the caller does not wait.
fn poll<T>(waits: bool, attempt: impl Fn() -> Result<Option<T>>) -> Result<T> {
    let mut looked = Instant::now();
    loop {
        match attempt()? {
            Some(got) => return Ok(got),
            None if !waits => return Err(busy()),
            None => std::thread::sleep(Duration::from_micros(fastrand::u64(100..LONGEST_PAUSE_MICROS))),
        }
        if looked.elapsed() >= LOOK_AGAIN {
            check_interrupted().map_err(Error::reported)?;
            looked = Instant::now();
        }
    }
}

/// One owner may hold several backing files.
fn holder_id(file: &Path, owner: u64) -> HolderId {
    xxhash_rust::xxh3::xxh3_64_with_seed(file.as_os_str().as_encoded_bytes(), owner)
}

impl Locks {
    pub fn new(store: Arc<dyn Store>, saves: Arc<Saves>) -> Self {
        let (state, freed, real, holds) = Default::default();
        Self { store, saves, state, freed, real, holds }
    }

    /// What would keep `lock` from being granted, as far as that can be told without taking it.
    pub fn conflict(&self, target: &Target, lock: &Lock, caller: Caller) -> Result<Option<Lock>> {
        let lineage = caller.lineage();
        let (is_used, on_mount) = match self.state.lock().ranges.get(target) {
            Some(ranges) => (true, ranges.conflict(lock, &lineage)),
            None => (false, None),
        };
        let is_held_outside = |file: &Path| !is_used && self.store.is_locked(file);
        match target {
            Target::Real(file) => self.real.conflict(file, lock),
            Target::SharedMemory(file) if !is_used => self.real.conflict(file, lock),
            _ if target.backing_file().is_some_and(is_held_outside) => {
                Ok(Some(Lock { mode: LockMode::Exclusive, ..Lock::end_of(MOUNT) }))
            }
            _ => Ok(on_mount),
        }
    }

    /// The kernel numbers an owner by an address, which a new owner may get while the old one's locks
    /// are still ending.
    pub fn wait_for_namesake(&self, target: &Target, owner: u64) {
        let claim = (target.clone(), owner);
        let is_ending =
            |state: &mut State| state.claims.get(&claim).is_some_and(|handle| state.ending.contains(handle));
        self.freed.wait_while(&mut self.state.lock(), is_ending);
    }

    /// The strongest lock that the owner has. Of an ordinary file only the store knows.
    pub fn mode_of(&self, target: &Target, owner: u64) -> LockMode {
        self.state.lock().ranges.get(target).map_or(LockMode::Unlocked, |ranges| ranges.mode_of(owner))
    }

    /// Takes a lock through `handle`. For a backing file, the owner must hold none.
    pub fn lock(&self, target: &Target, lock: Lock, waits: bool, handle: u64, family: &Family) -> Result<()> {
        debug_assert!(lock.mode != LockMode::Unlocked);
        self.state.lock().claims.insert((target.clone(), lock.owner), handle);
        if let Target::Real(file) = target {
            return poll(waits, || Ok(self.real.try_set(file, &lock)?.then_some(())));
        }
        self.lock_on_mount(target, lock, waits, family.callers[0])?;
        let in_store = match (target, target.backing_file()) {
            (Target::SharedMemory(file), _) => {
                let all = Lock { mode: LockMode::Exclusive, ..Lock::end_of(MOUNT) };
                poll(waits, || Ok(self.real.try_set(file, &all)?.then_some(())))
            }
            (_, Some(file)) => {
                let (id, take) =
                    (holder_id(file, lock.owner), || self.store.try_hold(file, lock.mode == LockMode::Shared));
                let hold = poll(waits, || self.saves.admissions.try_enter(file, id, family, take));
                hold.map(|hold| drop(self.holds.lock().insert(id, hold)))
            }
            _ => Ok(()),
        };
        in_store.inspect_err(|_| self.unlock_on_mount(target, Lock { mode: LockMode::Unlocked, ..lock }))
    }

    fn lock_on_mount(&self, target: &Target, lock: Lock, waits: bool, caller: Caller) -> Result<()> {
        let (mut state, mut lineage) = (self.state.lock(), None);
        loop {
            let ranges = state.ranges.entry(target.clone()).or_default();
            if lineage.is_none() && ranges.has_other_sort(&lock) {
                lineage = Some(MutexGuard::unlocked(&mut state, || caller.lineage()));
                continue;
            }
            let Some(other) = ranges.conflict(&lock, lineage.as_deref().unwrap_or_default()) else {
                ranges.set(lock);
                return Ok(());
            };
            let is_ending =
                state.claims.get(&(target.clone(), other.owner)).is_some_and(|handle| state.ending.contains(handle));
            if !waits && !is_ending {
                return Err(busy());
            }
            if self.freed.wait_for(&mut state, LOOK_AGAIN).timed_out() {
                MutexGuard::unlocked(&mut state, check_interrupted).map_err(Error::reported)?;
            }
        }
    }

    /// `lock` is the range to give up.
    pub fn unlock(&self, target: &Target, lock: Lock) -> Result<()> {
        debug_assert!(lock.mode == LockMode::Unlocked);
        if let Target::Real(file) = target {
            if lock.range == Lock::WHOLE {
                self.real.end(file, lock.owner);
                return Ok(());
            }
            return self.real.try_set(file, &lock).map(drop);
        }
        if let Some(file) = target.backing_file() {
            self.drop_hold(holder_id(file, lock.owner));
            self.saves.admissions.leave(file, holder_id(file, lock.owner));
        }
        self.unlock_on_mount(target, lock);
        Ok(())
    }

    fn unlock_on_mount(&self, target: &Target, lock: Lock) {
        let mut state = self.state.lock();
        if state.ranges.get_mut(target).is_some_and(|ranges| (ranges.set(lock), ranges.is_empty()).1) {
            state.ranges.remove(target);
            if let Target::SharedMemory(file) = target {
                self.real.end(file, MOUNT);
            }
        }
        self.freed.notify_all();
    }

    pub fn has_hold(&self, holder: HolderId) -> bool {
        self.holds.lock().contains_key(&holder)
    }

    /// Lets go of the store's lock, while the holder goes on keeping this mount's others out.
    pub fn drop_hold(&self, holder: HolderId) {
        let hold = self.holds.lock().remove(&holder);
        drop(hold);
    }

    /// Whether this owner of a backing file's lock has changed the file.
    pub fn has_changed(&self, file: &Path, owner: u64) -> bool {
        self.saves.admissions.has_changed(file, holder_id(file, owner))
    }

    /// True if the owner may have had locks on the target, which the caller now has to end.
    pub fn take_claim(&self, target: &Target, owner: u64) -> bool {
        self.state.lock().claims.remove(&(target.clone(), owner)).is_some()
    }

    /// The owners whose locks end with `handle`. Until `ended`, even those who do not wait do so for these.
    pub fn begin_ending(&self, handle: u64) -> Vec<u64> {
        let mut state = self.state.lock();
        state.ending.insert(handle);
        state.claims.iter().filter(|(_, own)| **own == handle).map(|((_, owner), _)| *owner).collect()
    }

    pub fn ended(&self, handle: u64) {
        let mut state = self.state.lock();
        state.claims.retain(|_, own| *own != handle);
        state.ending.remove(&handle);
        self.freed.notify_all();
    }
}
