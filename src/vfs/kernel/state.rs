//! `Kernel` and what it holds. The files beside this one add its verbs.

use std::ffi::OsString;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use parking_lot::Mutex;

use super::cache::{Ino, KernelCache};
use super::events::Events;
use super::listings::Listings;
use super::retries::Retries;
use super::table::Table;
use crate::vfs::tree::SharedItem;

pub struct Kernel {
    pub(super) table: Mutex<Table>,
    pub(in crate::vfs) retries: Retries,
    pub(in crate::vfs) listings: Listings,
    pub(in crate::vfs) events: Events,
    /// Counts invalidations, so that an answer worked out across one is not cached.
    pub(super) invalidations: AtomicU64,
    pub(super) cache: OnceLock<Box<dyn KernelCache>>,
    is_handleless: AtomicBool,
}

impl Kernel {
    pub fn new(top: SharedItem) -> Self {
        let (retries, listings, events, invalidations, cache, is_handleless) = Default::default();
        Self { table: Mutex::new(Table::new(top)), retries, listings, events, invalidations, cache, is_handleless }
    }

    pub fn attach(&self, cache: Box<dyn KernelCache>) {
        let _ = self.cache.set(cache);
    }

    /// From now on the kernel opens files without asking, so that an inode stands for one version.
    pub fn go_handleless(&self) {
        self.is_handleless.store(true, SeqCst);
    }

    pub fn is_handleless(&self) -> bool {
        self.is_handleless.load(SeqCst)
    }

    /// Makes the kernel ask again, although nothing that it has cached is known to be wrong.
    pub fn distrust(&self, ino: Ino) {
        self.drop_attributes(&[ino]);
    }

    /// For an ordinary file that a lock's earlier holder may have changed in the store.
    pub fn drop_pages(&self, ino: Ino) {
        self.cache.get().into_iter().for_each(|cache| cache.drop_pages(ino));
    }

    pub(super) fn drop_attributes(&self, inodes: &[Ino]) {
        if let Some(cache) = self.cache.get() {
            inodes.iter().for_each(|ino| cache.drop_attributes(*ino));
        }
    }

    pub(super) fn drop_names(&self, names: Vec<(Ino, OsString)>) {
        if let Some(cache) = self.cache.get().filter(|_| !names.is_empty()) {
            cache.drop_names(names);
        }
    }

    /// Call it about once a second.
    pub fn sweep(&self) {
        let freed = self.table.lock().sweep();
        self.listings.forget(&freed);
        self.retries.sweep();
    }
}
