//! `Burst` decides when `--commit auto` stops replacing the file for every change.

use std::time::{Duration, Instant};

/// A pause this long ends a burst.
const PAUSE: Duration = Duration::from_millis(100);
/// What a burst may spend on commits before it goes to the journal.
const BUDGET: Duration = Duration::from_millis(40);
/// A few changes in a row always reach the file, however slow the disk.
const MIN_COMMITS: u32 = 8;

#[derive(Default)]
pub struct Burst {
    last_change: Option<Instant>,
    /// Commits and journaled changes, less what `synced` takes off.
    changes: u32,
    spent: Duration,
}

impl Burst {
    /// Notes a change that was asked for at `arrived`, and says whether the budget is used up.
    pub fn is_over_budget(&mut self, arrived: Instant) -> bool {
        let pause = self.last_change.map_or(PAUSE, |last| arrived.saturating_duration_since(last));
        if pause >= PAUSE {
            *self = Self::default();
        } else if !self.has_spent_all() {
            // A caller that takes longer between changes than a commit does gains nothing by batching.
            self.spent = self.spent.saturating_sub(pause);
        }
        self.has_spent_all()
    }

    fn has_spent_all(&self) -> bool {
        self.changes >= MIN_COMMITS && self.spent >= BUDGET
    }

    pub fn committed(&mut self, took: Duration) {
        self.spent += took;
        self.changed();
    }

    /// Writers who follow each change with fsync would only pay for the journal on top of the
    /// commit. Halving keeps them out of it, but not a fast writer that shares the hash with them.
    pub fn synced(&mut self) {
        self.changes /= 2;
    }

    pub fn changed(&mut self) {
        self.changes = self.changes.saturating_add(1);
        self.last_change = Some(Instant::now());
    }

    pub fn has_paused(&self) -> bool {
        self.last_change.is_none_or(|last| last.elapsed() >= PAUSE)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn after_commits(count: u32, each: Duration) -> Burst {
        let mut burst = Burst::default();
        (0..count).for_each(|_| burst.committed(each));
        burst
    }

    #[test]
    fn a_writer_that_syncs_each_change_is_in_no_burst() {
        let mut burst = after_commits(1000, BUDGET);
        for _ in 0..20 {
            burst.committed(BUDGET);
            burst.synced();
        }
        assert!(!burst.has_spent_all());
    }

    #[test]
    fn only_many_costly_commits_without_a_pause_use_up_the_budget() {
        let is_over = |mut burst: Burst, pause| burst.is_over_budget(burst.last_change.unwrap() + pause);
        assert!(is_over(after_commits(MIN_COMMITS, BUDGET), Duration::ZERO));
        assert!(!is_over(after_commits(MIN_COMMITS, BUDGET), PAUSE));
        assert!(!is_over(after_commits(MIN_COMMITS - 1, BUDGET), Duration::ZERO));
        assert!(!is_over(after_commits(MIN_COMMITS, Duration::from_millis(1)), Duration::ZERO));
    }
}
