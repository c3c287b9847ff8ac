//! The work that no request asks for: taking in the store's events, and all that falls due.

use std::collections::HashSet;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{Receiver, channel};
use std::sync::{Arc, Weak};
use std::time::Duration;

use super::Vfs;
use crate::error::Result;
use crate::limits::STACK_BYTES;
use crate::store::Event;

const TICK: Duration = Duration::from_millis(40);
const TICKS_PER_SWEEP: u64 = 25;
const TICKS_PER_TRIM: u64 = 250;

impl Vfs {
    pub(super) fn start_upkeep(self: &Arc<Self>) -> Result<()> {
        let thread = |name: &str| std::thread::Builder::new().name(name.into()).stack_size(STACK_BYTES);
        let (sender, events) = channel();
        self.store.subscribe(Arc::new(move |event| drop(sender.send(event))))?;
        // The kernel caches the top folder's attributes before anything lists it.
        self.store.watch(Path::new(""));
        let (for_events, for_ticks) = (Arc::downgrade(self), Arc::downgrade(self));
        thread("events").spawn(move || follow_events(&for_events, &events))?;
        thread("upkeep").spawn(move || keep_ticking(&for_ticks))?;
        Ok(())
    }

    fn take_in(&self, event: &Event) {
        let path = match event {
            Event::Entry(path) | Event::Rewritten(path) => path,
            Event::Everything => return self.folder_changed(Path::new("")),
        };
        if let Some(hash) = self.hashes.get(path) {
            self.hashes.refresh_soon(hash, matches!(event, Event::Rewritten(_)));
        }
        // A folder that was replaced by another of its name has nothing in common with it.
        if self.has_catalog(path) && self.store.local_folder().is_some() {
            self.folder_changed(path);
        }
        self.file_changed(path, None);
        // Where folders are only prefixes, they come and go with the files in them.
        if self.store.local_folder().is_none() {
            path.ancestors().skip(1).for_each(|folder| _ = self.file_changed(folder, None));
        }
        let id = self.table.lock().descend(super::ROOT, path);
        if let Some(id) = id.filter(|id| {
            self.table.lock().node(*id).is_ok_and(|node| matches!(*node.target, super::target::Target::Folder(_)))
        }) {
            self.listing_changed(id);
        }
    }
}

fn follow_events(vfs: &Weak<Vfs>, events: &Receiver<Event>) {
    while let (Ok(first), Some(vfs)) = (events.recv(), vfs.upgrade()) {
        let batch: HashSet<Event> = [first].into_iter().chain(events.try_iter().take(10_000)).collect();
        batch.iter().for_each(|event| vfs.take_in(event));
    }
}

fn keep_ticking(vfs: &Weak<Vfs>) {
    let is_settling = Arc::new(AtomicBool::new(false));
    let mut young = Vec::new();
    for tick in 1.. {
        std::thread::sleep(TICK);
        let Some(vfs) = vfs.upgrade() else { return };
        vfs.hashes.commit_due_journals();
        let mut table = vfs.table.lock();
        let (mut grown, has_overlays) =
            (std::mem::replace(&mut young, std::mem::take(&mut table.recheck)), !table.overlaid.is_empty());
        grown.sort_unstable();
        grown.dedup();
        grown.retain(|ino| table.inode(*ino).is_ok());
        drop(table);
        vfs.drop_attributes(&grown);
        if tick % TICKS_PER_SWEEP == 0 {
            vfs.table.lock().sweep();
            vfs.hashes.drop_idle();
        }
        if tick % TICKS_PER_TRIM == 0 {
            crate::memory::give_back_free_pages();
        }
        if has_overlays && !is_settling.swap(true, Ordering::SeqCst) {
            let (worker, is_settling) = (vfs.clone(), is_settling.clone());
            vfs.workers.run(move || {
                worker.settle_expired();
                is_settling.store(false, Ordering::SeqCst);
            });
        }
    }
}
