//! `StoreEvents`: the store's events between their arrival and the end of their handling, so that a
//! lookup which misses can see what is still on its way.

use std::collections::HashSet;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

use crate::store::Event;

#[derive(Default)]
pub struct StoreEvents {
    sets: Mutex<Sets>,
    arrived: Condvar,
}

#[derive(Default)]
struct Sets {
    waiting: HashSet<Event>,
    in_hand: HashSet<Event>,
}

impl StoreEvents {
    pub fn add(&self, event: Event) {
        self.sets.lock().waiting.insert(event);
        self.arrived.notify_one();
    }

    /// The next events to handle. Asking for them says that the last ones are done.
    pub fn next_batch(&self, patience: Duration) -> Vec<Event> {
        let mut sets = self.sets.lock();
        sets.in_hand.clear();
        if sets.waiting.is_empty() {
            self.arrived.wait_for(&mut sets, patience);
        }
        sets.in_hand = std::mem::take(&mut sets.waiting);
        sets.in_hand.iter().cloned().collect()
    }

    pub fn unhandled(&self, is_wanted: impl Fn(&Event) -> bool) -> Vec<Event> {
        let sets = self.sets.lock();
        sets.waiting.union(&sets.in_hand).filter(|event| is_wanted(event)).cloned().collect()
    }
}
