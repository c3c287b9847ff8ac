//! `Arrivals`: the order in which the kernel sent its requests. RELEASE is queued before the last close
//! returns, but another thread may have read it and not got to it yet. Requests are numbered as they
//! are queued, so a gap in the numbers shows that.

use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

/// The kernel counts in twos, and keeps the odd numbers for interrupts.
const STEP: u64 = 2;
/// A request that has not come by then was withdrawn, or answered by fuser itself.
const PATIENCE: Duration = Duration::from_millis(250);
const MAX_MISSING: u64 = 64;

#[derive(Default)]
pub struct Arrivals {
    numbers: Mutex<Numbers>,
    arrived: Condvar,
}

#[derive(Default)]
struct Numbers {
    highest: Option<u64>,
    /// Each with the time at which to give it up.
    missing: Vec<(u64, Instant)>,
}

impl Arrivals {
    pub fn note(&self, number: u64) {
        let mut numbers = self.numbers.lock();
        let highest = *numbers.highest.get_or_insert(number);
        if number < highest {
            numbers.missing.retain(|(missing, _)| *missing != number);
            self.arrived.notify_all();
        } else if number > highest + STEP {
            let (now, first) = (Instant::now(), (highest + STEP).max(number.saturating_sub(MAX_MISSING * STEP)));
            numbers.missing.retain(|(_, deadline)| *deadline > now);
            numbers.missing.extend((first..number).step_by(STEP as usize).map(|missing| (missing, now + PATIENCE)));
        }
        numbers.highest = Some(highest.max(number));
    }

    /// Waits until every earlier request has been noted.
    pub fn wait_for_earlier(&self, number: u64) {
        let mut numbers = self.numbers.lock();
        let latest = |numbers: &Numbers| {
            numbers.missing.iter().filter(|(missing, _)| *missing < number).map(|(_, deadline)| *deadline).max()
        };
        while let Some(deadline) = latest(&numbers).filter(|deadline| *deadline > Instant::now()) {
            self.arrived.wait_until(&mut numbers, deadline);
        }
    }
}
