//! `Node`: a name that the kernel has looked up. Open files and editors' files keep their node, and
//! so follow it when it is renamed. A node's lock is the last to be taken.

use std::ffi::{OsStr, OsString};
use std::path::PathBuf;
use std::sync::Arc;

use parking_lot::{Mutex, MutexGuard};

use super::item::{Likeness, SharedItem};
use super::labels::Labels;

/// What `stat` shows as the inode number.
pub type NodeId = u64;

pub struct Node {
    pub id: NodeId,
    link: Mutex<Link>,
    notes: Mutex<Notes>,
}

struct Link {
    parent: Option<Arc<Node>>,
    name: OsString,
    item: SharedItem,
    /// No longer in its directory.
    is_gone: bool,
    /// Gone by an unlink, rather than replaced by a rename.
    is_unlinked: bool,
    conversions: u32,
}

/// What tools have done to the name, from which `editors` tells what they do next.
#[derive(Default)]
pub struct Notes {
    pub last_reader: u32,
    /// The thread that made it with mknod.
    pub maker: Option<u32>,
    /// For the next write.
    pub promised: Option<Box<Labels>>,
}

impl Node {
    pub fn new(id: NodeId, parent: Option<Arc<Self>>, name: &OsStr, item: SharedItem) -> Arc<Self> {
        let link = Link { parent, name: name.to_owned(), item, is_gone: false, is_unlinked: false, conversions: 0 };
        Arc::new(Self { id, link: Mutex::new(link), notes: Mutex::default() })
    }

    pub fn item(&self) -> SharedItem {
        self.link.lock().item.clone()
    }

    /// To the kernel a file stays a file and a directory a directory, so an item of the other sort is ignored.
    pub fn set_item(&self, item: SharedItem) {
        let link = &mut *self.link.lock();
        if link.item.likeness(&*item) != Likeness::Same && link.item.is_directory() == item.is_directory() {
            link.item = item;
        }
    }

    pub fn parent(&self) -> Option<Arc<Self>> {
        self.link.lock().parent.clone()
    }

    pub fn name(&self) -> OsString {
        self.link.lock().name.clone()
    }

    /// From the top of the mount.
    pub fn path(&self) -> PathBuf {
        self.parent().map(|parent| parent.path().join(self.name())).unwrap_or_default()
    }

    pub fn is_below(&self, ancestor: &Self) -> bool {
        std::iter::successors(self.parent(), |node| node.parent()).any(|node| node.id == ancestor.id)
    }

    pub fn move_to(&self, parent: Arc<Self>, name: &OsStr) {
        let link = &mut *self.link.lock();
        (link.parent, link.name) = (Some(parent), name.to_owned());
    }

    /// Points the node at what its name stands for now, or would if it were written.
    pub fn rebind(&self) {
        if let Some(Ok(item)) = self.parent().map(|parent| parent.item().child_or_new(&self.name())) {
            self.set_item(item);
        }
    }

    pub fn is_gone(&self) -> bool {
        self.link.lock().is_gone
    }

    /// What is still being written to an unlinked node is dropped, as on any filesystem.
    pub fn is_unlinked(&self) -> bool {
        self.link.lock().is_unlinked
    }

    pub fn mark_gone(&self, is_unlinked: bool) {
        let link = &mut *self.link.lock();
        (link.is_gone, link.is_unlinked) = (true, is_unlinked);
    }

    /// Counts the times that its text went to another item. Streams that were open before no longer
    /// write to what the name shows.
    pub fn conversions(&self) -> u32 {
        self.link.lock().conversions
    }

    pub fn convert(&self, item: SharedItem) {
        let link = &mut *self.link.lock();
        (link.item, link.conversions) = (item, link.conversions.wrapping_add(1));
    }

    pub fn notes(&self) -> MutexGuard<'_, Notes> {
        self.notes.lock()
    }
}
