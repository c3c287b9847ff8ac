//! `Handles`: the open files, each from its open to its release.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};

use hashbrown::HashMap;
use parking_lot::Mutex;

use super::caller::Caller;
use super::kernel::{Found, Ino};
use super::locks::Target;
use super::saves::Draft;
use super::tree::{Node, SharedStream};
use crate::error::{ErrorKind, Result};
use crate::hash::Content;

#[derive(Clone, Copy, Debug)]
pub struct Opened {
    pub handle: u64,
    pub bypasses_cache: bool,
    /// Whether what the page cache holds is still right.
    pub keeps_cache: bool,
    pub needs_flush: bool,
}

/// What a handle reads.
pub enum Source {
    /// The version that is pinned to the inode.
    Pinned,
    /// A version other than the inode's, which must stay out of its page cache.
    Unshared(Mutex<Content>),
    Draft(Arc<Draft>),
    Stream(SharedStream),
}

pub struct Handle {
    pub number: u64,
    pub inode: Ino,
    pub node: Arc<Node>,
    pub opener: Caller,
    pub source: Source,
    /// `None` on a handle for reading.
    pub draft: Option<Arc<Draft>>,
    pub bypasses_cache: bool,
    /// Set at its first request about locks.
    pub lock_target: OnceLock<Target>,
    /// Whether it counts among its inode's lockers.
    pub is_locker: AtomicBool,
}

#[derive(Default)]
pub struct Handles {
    last_number: AtomicU64,
    open: Mutex<Open>,
}

#[derive(Default)]
struct Open {
    by_number: HashMap<u64, Arc<Handle>>,
    streams: HashMap<Ino, Vec<(u64, SharedStream)>>,
}

impl Handle {
    pub fn draft(&self) -> Result<&Arc<Draft>> {
        self.draft.as_ref().ok_or_else(|| ErrorKind::Os(libc::EBADF).into())
    }
}

impl Handles {
    pub fn add(
        &self,
        found: &Found,
        opener: Caller,
        source: Source,
        draft: Option<Arc<Draft>>,
        bypasses_cache: bool,
    ) -> Opened {
        let (number, inode, needs_flush) = (self.last_number.fetch_add(1, SeqCst) + 1, found.ino, draft.is_some());
        let mut open = self.open.lock();
        if let Source::Stream(stream) = &source {
            open.streams.entry(inode).or_default().push((number, stream.clone()));
        }
        let (node, (lock_target, is_locker)) = (found.node.clone(), Default::default());
        let handle = Handle { number, inode, node, opener, source, draft, bypasses_cache, lock_target, is_locker };
        open.by_number.insert(number, Arc::new(handle));
        Opened { handle: number, bypasses_cache, keeps_cache: false, needs_flush }
    }

    pub fn get(&self, number: u64) -> Result<Arc<Handle>> {
        self.open.lock().by_number.get(&number).cloned().ok_or_else(|| ErrorKind::Os(libc::EBADF).into())
    }

    pub fn remove(&self, number: u64) -> Option<Arc<Handle>> {
        let mut open = self.open.lock();
        let handle = open.by_number.remove(&number)?;
        if let hashbrown::hash_map::Entry::Occupied(mut streams) = open.streams.entry(handle.inode) {
            streams.get_mut().retain(|(other, _)| *other != number);
            if streams.get().is_empty() {
                streams.remove();
            }
        }
        Some(handle)
    }

    /// Whether one of these processes has a descriptor of this very handle. The descriptors of an inode all
    /// look alike, so nobody counts unless each other handle is seen to be with an opener outside them.
    pub fn is_inherited_by(&self, number: u64, lineage: &[u32]) -> bool {
        let Ok(handle) = self.get(number) else { return false };
        let is_rival = |other: &&Arc<Handle>| other.inode == handle.inode && other.number != number;
        let rivals: Vec<Caller> =
            self.open.lock().by_number.values().filter(is_rival).map(|other| other.opener).collect();
        let has_it = |process: &u32| handle.opener.processes.has_open(*process, handle.inode);
        let is_elsewhere =
            |rival: &Caller| rival.lineage().first().is_some_and(|own| !lineage.contains(own) && has_it(own));
        lineage.iter().any(has_it) && rivals.iter().all(is_elsewhere)
    }

    /// Any stream that is open on the inode.
    pub fn stream_on(&self, inode: Ino) -> Option<SharedStream> {
        Some(self.open.lock().streams.get(&inode)?.first()?.1.clone())
    }
}
