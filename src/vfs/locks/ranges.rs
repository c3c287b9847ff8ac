//! `Ranges`: the locks on one thing, by the rules of `fcntl`. An `flock` is a lock on all of it.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LockMode {
    Shared,
    Exclusive,
    Unlocked,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Lock {
    /// The kernel's number for the process, or for the open file.
    pub owner: u64,
    pub mode: LockMode,
    /// The first byte and the last.
    pub range: (u64, u64),
    pub is_flock: bool,
    /// For `F_GETLK` to name, and 0 if the process is outside our pid namespace.
    pub pid: u32,
}

impl Lock {
    pub const WHOLE: (u64, u64) = (0, i64::MAX as u64);

    /// What ends all the locks of an owner.
    pub fn end_of(owner: u64) -> Self {
        Self { owner, mode: LockMode::Unlocked, range: Self::WHOLE, is_flock: false, pid: 0 }
    }

    fn overlaps(&self, other: &Self) -> bool {
        self.range.0 <= other.range.1 && other.range.0 <= self.range.1
    }
}

#[derive(Default)]
pub struct Ranges(Vec<Lock>);

impl Ranges {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn has_other_sort(&self, wanted: &Lock) -> bool {
        self.0.iter().any(|lock| lock.is_flock != wanted.is_flock)
    }

    /// The two sorts of lock exclude each other, which on other filesystems they do not. So that no
    /// program waits for itself, those of the other sort held by a process in `lineage` do not count.
    pub fn conflict(&self, wanted: &Lock, lineage: &[u32]) -> Option<Lock> {
        self.0.iter().copied().find(|lock| {
            let is_own =
                lock.owner == wanted.owner || (lock.is_flock != wanted.is_flock && lineage.contains(&lock.pid));
            !is_own && lock.overlaps(wanted) && [lock.mode, wanted.mode].contains(&LockMode::Exclusive)
        })
    }

    /// Takes the place of what the owner had in that range.
    pub fn set(&mut self, new: Lock) {
        let (replaced, mut kept): (Vec<Lock>, Vec<Lock>) =
            self.0.iter().partition(|lock| lock.owner == new.owner && lock.overlaps(&new));
        for old in replaced {
            kept.extend((old.range.0 < new.range.0).then(|| Lock { range: (old.range.0, new.range.0 - 1), ..old }));
            kept.extend((old.range.1 > new.range.1).then(|| Lock { range: (new.range.1 + 1, old.range.1), ..old }));
        }
        kept.extend((new.mode != LockMode::Unlocked).then_some(new));
        self.0 = kept;
    }

    /// The strongest of the owner's locks.
    pub fn mode_of(&self, owner: u64) -> LockMode {
        let has = |mode: &LockMode| self.0.iter().any(|lock| lock.owner == owner && lock.mode == *mode);
        [LockMode::Exclusive, LockMode::Shared].into_iter().find(has).unwrap_or(LockMode::Unlocked)
    }
}
