//! `Invalidator`: tells the kernel what to drop from its caches.

use std::ffi::OsString;
use std::sync::mpsc::{Receiver, channel};
use std::time::Duration;

use fuser::{INodeNo, Notifier};

use crate::vfs::{Ino, KernelCache};
use crate::workers::Workers;

/// The kernel needs the directory's lock to drop a name, and the very request that waits may hold it.
const LONGEST_WAIT: Duration = Duration::from_millis(250);

pub struct Invalidator {
    notifier: Notifier,
    workers: Workers,
}

impl Invalidator {
    pub fn new(notifier: Notifier) -> Self {
        Self { notifier, workers: Workers::default() }
    }

    fn start_dropping(&self, names: Vec<(Ino, OsString)>) -> Receiver<()> {
        let (notifier, (done, when_done)) = (self.notifier.clone(), channel());
        self.workers.run(move || {
            names.iter().for_each(|(parent, name)| drop(notifier.inval_entry(INodeNo(*parent), name)));
            let _ = done.send(());
        });
        when_done
    }
}

// These fail only when the kernel has forgotten the inode or the mount is gone.
impl KernelCache for Invalidator {
    fn drop_attributes(&self, inode: Ino) {
        // A negative offset leaves the pages alone, and so waits for nothing.
        let _ = self.notifier.inval_inode(INodeNo(inode), -1, 0);
    }

    fn drop_pages(&self, inode: Ino) {
        let _ = self.notifier.inval_inode(INodeNo(inode), 0, 0);
    }

    fn drop_names(&self, names: Vec<(Ino, OsString)>) {
        self.start_dropping(names);
    }

    fn try_drop_names(&self, names: Vec<(Ino, OsString)>) -> bool {
        self.start_dropping(names).recv_timeout(LONGEST_WAIT).is_ok()
    }
}
