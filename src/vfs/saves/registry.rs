//! `Registry`: the open drafts, and those whose last handle is gone but whose save is under way.
//! Their close has returned, so whatever comes after it must wait to see what they wrote.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::{Duration, Instant};

use hashbrown::HashMap;
use parking_lot::{Condvar, Mutex};

use super::draft::Draft;
use crate::vfs::tree::{Item, Node, NodeId};

/// A save that takes longer is waiting for a lock, which must not stop the readers of other keys.
const NEIGHBOURS_WAIT: Duration = Duration::from_secs(2);
const LOOK_AGAIN: Duration = Duration::from_millis(10);

#[derive(Default)]
pub struct Registry {
    open: Mutex<HashMap<NodeId, Vec<Arc<Draft>>>>,
    ending: Mutex<Vec<(Arc<Draft>, Instant)>>,
    ended: Condvar,
    in_doubt: AtomicUsize,
}

/// Whether a draft's save can change what `item` shows, which is in or at `node`.
fn bears_on(draft: &Draft, node: &Node, item: &dyn Item) -> bool {
    match (draft.node.item().place(), item.place()) {
        (Some(own), Some(other)) => own.is_in_same_hash(other),
        (Some(_), None) => false,
        (None, _) => draft.node.parent().is_some_and(|parent| parent.id == node.id),
    }
}

impl Registry {
    pub fn add(&self, draft: &Arc<Draft>) {
        self.open.lock().entry(draft.node.id).or_default().push(draft.clone());
    }

    pub fn of_node(&self, node: &Node) -> Vec<Arc<Draft>> {
        self.open.lock().get(&node.id).cloned().unwrap_or_default()
    }

    pub fn all(&self) -> Vec<Arc<Draft>> {
        self.open.lock().values().flatten().cloned().collect()
    }

    pub fn set_doubt(&self, draft: &Draft, is_in_doubt: bool) {
        match (draft.is_in_doubt.swap(is_in_doubt, SeqCst), is_in_doubt) {
            (false, true) => self.in_doubt.fetch_add(1, SeqCst),
            (true, false) => self.in_doubt.fetch_sub(1, SeqCst),
            _ => 0,
        };
    }

    /// Whether a close has returned whose RELEASE would bring a save.
    pub fn has_doubts(&self) -> bool {
        self.in_doubt.load(SeqCst) > 0
    }

    pub fn mark_ending(&self, draft: &Arc<Draft>) {
        self.ending.lock().push((draft.clone(), Instant::now()));
        self.set_doubt(draft, false);
    }

    pub fn remove(&self, draft: &Arc<Draft>) {
        self.set_doubt(draft, false);
        if let hashbrown::hash_map::Entry::Occupied(mut drafts) = self.open.lock().entry(draft.node.id) {
            drafts.get_mut().retain(|other| !Arc::ptr_eq(other, draft));
            if drafts.get().is_empty() {
                drafts.remove();
            }
        }
        self.ending.lock().retain(|(other, _)| !Arc::ptr_eq(other, draft));
        self.ended.notify_all();
    }

    /// Waits for the saves that were ending when it was called. True if there were any.
    fn wait_while(&self, must_wait: impl Fn(&Draft, Instant) -> bool) -> bool {
        let mut ending = self.ending.lock();
        if ending.is_empty() {
            return false;
        }
        let (called, mut has_waited) = (Instant::now(), false);
        while ending.iter().any(|(draft, since)| *since <= called && must_wait(draft, *since)) {
            self.ended.wait_for(&mut ending, LOOK_AGAIN);
            has_waited = true;
        }
        has_waited
    }

    /// Before a request on `item`, which is in or at `node`. A save that is queued behind a program's
    /// lock comes after all that this program does, so nobody waits for it.
    pub fn wait_for(&self, node: &Node, item: &dyn Item) -> bool {
        self.wait_while(|draft, since| {
            let is_neighbour = || since.elapsed() < NEIGHBOURS_WAIT && bears_on(draft, node, item);
            !draft.is_queued.load(SeqCst) && (draft.node.id == node.id || is_neighbour())
        })
    }

    /// Before a sync of `node`, which answers for all that was closed in it or in its hash.
    pub fn wait_for_all_in(&self, node: &Node, item: &dyn Item) {
        self.wait_while(|draft, _| {
            draft.node.id == node.id || draft.node.is_below(node) || bears_on(draft, node, item)
        });
    }

    /// Before the end of a lock on this backing file.
    pub fn wait_for_file(&self, file: &std::path::Path) {
        self.wait_while(|draft, _| {
            !draft.is_queued.load(SeqCst) && draft.node.item().backing_file().is_some_and(|own| own == file)
        });
    }

    pub fn wait_for_all(&self) {
        self.wait_while(|_, _| true);
    }
}
