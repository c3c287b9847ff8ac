//! Cached names in hashes that may have gone, or changed between file and directory. The kernel
//! answers ENOTDIR or EEXIST from such a name without asking, but it does ask for the directory's
//! attributes on its way there, and the names are checked then.

use std::ffi::OsStr;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use super::inodes::Found;
use super::state::Kernel;
use super::table::Table;
use crate::vfs::tree::{Node, NodeId};

impl Table {
    pub fn suspect(&mut self, id: NodeId, invalidation: u64) {
        let is_cached =
            self.inodes_of(id).into_iter().any(|ino| self.inode(ino).is_ok_and(|inode| inode.is_name_cached));
        let parent = self.node(id).filter(|_| is_cached).and_then(|node| node.parent());
        if let Some(parent) = parent.filter(|parent| parent.item().place().is_some()) {
            self.stale_names.entry(parent.id).or_default().insert(id, invalidation);
        }
    }
}

impl Kernel {
    /// Has the kernel drop the directory's outdated names. False if that is not done yet.
    /// `is_directory` says what a name is now, if it exists.
    pub fn drop_stale_names(&self, directory: &Found, is_directory: impl Fn(&OsStr) -> Option<bool>) -> bool {
        let (table, parent) = (self.table.lock(), directory.node.id);
        let seen = self.invalidations.load(SeqCst);
        let Some(suspects) = table.stale_names.get(&parent) else { return true };
        // An unlink or a rename has told the kernel already.
        let is_named = |node: &Arc<Node>| table.child(parent, &node.name()) == Some(node.id);
        let mut nodes: Vec<Arc<Node>> = suspects.keys().filter_map(|id| table.node(*id)).filter(is_named).collect();
        drop(table);
        nodes.retain(|node| is_directory(&node.name()) != Some(node.item().is_directory()));
        let outdated: Vec<_> = nodes.iter().map(|node| (directory.ino, node.name())).collect();
        let is_done = outdated.is_empty() || self.cache.get().is_none_or(|cache| cache.try_drop_names(outdated));
        let stale_names = &mut self.table.lock().stale_names;
        if let Some(suspects) = stale_names.get_mut(&parent) {
            suspects.retain(|_, invalidation| *invalidation > seen);
            if suspects.is_empty() {
                stale_names.remove(&parent);
            }
        }
        is_done
    }
}
