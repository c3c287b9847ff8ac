//! `Invalidator`: tells the kernel what to drop from its caches.

use std::ffi::OsString;

use fuser::{INodeNo, Notifier};

use crate::vfs::{Ino, KernelCache};
use crate::workers::Workers;

pub struct Invalidator {
    notifier: Notifier,
    workers: Workers,
}

impl Invalidator {
    pub fn new(notifier: Notifier) -> Self {
        Self { notifier, workers: Workers::default() }
    }
}

// These fail only when the kernel has forgotten the inode or the mount is gone.
impl KernelCache for Invalidator {
    fn drop_attributes(&self, inode: Ino) {
        // A negative offset leaves the pages alone, and so waits for nothing.
        let _ = self.notifier.inval_inode(INodeNo(inode), -1, 0);
    }

    fn drop_names(&self, names: Vec<(Ino, OsString)>) {
        let notifier = self.notifier.clone();
        self.workers
            .run(move || names.iter().for_each(|(parent, name)| drop(notifier.inval_entry(INodeNo(*parent), name))));
    }
}
