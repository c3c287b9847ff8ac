//! The work that no request asks for: taking in the store's events, and all that falls due.

use std::sync::{Arc, Weak};
use std::time::Duration;

use crate::error::Result;
use crate::limits::STACK_BYTES;
use crate::vfs::Vfs;

const TICK: Duration = Duration::from_millis(40);
const TICKS_PER_SWEEP: u64 = 25;
const TICKS_PER_TRIM: u64 = 250;
/// How soon the thread that waits for events notices that the filesystem has ended.
const EVENT_PATIENCE: Duration = Duration::from_secs(1);

impl Vfs {
    pub(in crate::vfs) fn start_background_work(self: &Arc<Self>) -> Result<()> {
        let thread = |name: &str| std::thread::Builder::new().name(name.into()).stack_size(STACK_BYTES);
        let (context, vfs) = (Arc::downgrade(&self.context), Arc::downgrade(self));
        thread("events").spawn(move || {
            while let Some(context) = context.upgrade() {
                context.take_in_events(EVENT_PATIENCE);
            }
        })?;
        thread("timers").spawn(move || keep_ticking(&vfs))?;
        Ok(())
    }
}

fn keep_ticking(vfs: &Weak<Vfs>) {
    let mut young = Vec::new();
    for tick in 1.. {
        std::thread::sleep(TICK);
        let Some(vfs) = vfs.upgrade() else { return };
        vfs.context.hashes.commit_due_journals();
        vfs.kernel.recheck(&mut young);
        vfs.editors.settle_expired(&vfs.workers);
        if tick % TICKS_PER_SWEEP == 0 {
            vfs.kernel.sweep();
            vfs.parking.sweep();
            vfs.editors.replacements.sweep();
            vfs.context.hashes.drop_idle();
        }
        if tick % TICKS_PER_TRIM == 0 {
            crate::memory::give_back_free_pages();
        }
    }
}
