//! What the table says about the names and inodes that are poked, as `events` explains.

use std::ffi::{OsStr, OsString};
use std::sync::Arc;

use super::cache::{Attr, Ino};
use super::events::News;
use super::state::Kernel;
use crate::vfs::tree::{Node, NodeId};

impl Kernel {
    /// Up to `count` names to poke, each with its directory. `version_of` gives a key's present version.
    pub fn take_changed_names(
        &self,
        count: usize,
        version_of: impl Fn(&Node) -> Option<u64>,
    ) -> Vec<(Arc<Node>, OsString, News)> {
        let suspects = self.events.take_suspects();
        let node = |(id, then): (NodeId, u64)| Some((self.table.lock().node(id)?, then));
        let news = |(node, then): (Arc<Node>, u64)| match version_of(&node) {
            None => Some((node, News::Listed)),
            Some(now) => (now != then).then_some((node, News::Written)),
        };
        let changed: Vec<_> = suspects.into_iter().filter_map(node).filter_map(news).collect();
        self.events.take_names(&mut self.table.lock(), &changed, count)
    }

    /// Whether the kernel has this name as a directory, if it has it at all.
    pub fn is_known_as_directory(&self, directory: &Node, name: &OsStr) -> Option<bool> {
        let table = self.table.lock();
        let id = table.child(directory.id, name).filter(|id| !table.inodes_of(*id).is_empty())?;
        Some(table.node(id)?.item().is_directory())
    }

    pub fn current_inode(&self, directory: &Node, name: &OsStr) -> Option<Ino> {
        let mut table = self.table.lock();
        let id = table.child(directory.id, name)?;
        table.name(id).ok()?.current
    }

    /// Counts a lookup of the inode, if the kernel still has it.
    pub fn look_up_again(&self, ino: Ino) -> bool {
        self.table.lock().inode(ino).map(|inode| inode.lookups += 1).is_ok()
    }

    /// Attributes for a file that is read whole, which leave the kernel with the size that it has.
    pub fn unchanged_attr(&self, ino: Ino) -> Option<Attr> {
        let mut table = self.table.lock();
        let (inode, name) = table.inode_and_name(ino).ok()?;
        let attr = inode.pinned.as_ref().map(|(_, attr)| *attr).or(name.last_attr)?;
        inode.is_size_disputed |= inode.writers > 0;
        Some(Attr { size: inode.size.unwrap_or(attr.size), links: 1, is_cacheable: false, ..attr })
    }
}
