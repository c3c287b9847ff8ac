//! Following the unlinks and renames that the kernel has asked for, and so knows of.

use std::ffi::OsStr;
use std::sync::Arc;

use super::state::Kernel;
use crate::vfs::tree::Node;

impl Kernel {
    pub fn child(&self, directory: &Node, name: &OsStr) -> Option<Arc<Node>> {
        let table = self.table.lock();
        table.node(table.child(directory.id, name)?)
    }

    pub fn unlink(&self, directory: &Node, name: &OsStr) {
        let node = self.table.lock().detach(directory.id, name);
        node.inspect(|node| node.mark_gone(true));
        self.events.raised_on_name(directory, name);
    }

    /// Moves `node`, and has `rebind` point it and each node below it at what their names now stand for.
    pub fn rename(&self, node: &Arc<Node>, directory: &Arc<Node>, name: &OsStr, rebind: impl Fn(&Node)) {
        let mut table = self.table.lock();
        if let Some(parent) = node.parent().filter(|parent| table.child(parent.id, &node.name()) == Some(node.id)) {
            table.detach(parent.id, &node.name());
            self.events.raised_on_name(&parent, &node.name());
        }
        // A draft of the file that is replaced still takes effect at this name.
        let replaced = table.detach(directory.id, name).inspect(|replaced| replaced.mark_gone(false));
        let forerunners = replaced.map(|replaced| table.watchable_inodes(replaced.id)).unwrap_or_default();
        let _ = table.name(node.id).map(|moved| moved.forerunners = forerunners);
        node.move_to(directory.clone(), name);
        let _ = table.name(directory.id).map(|parent| parent.children.insert(name.to_owned(), node.id));
        let moved: Vec<Arc<Node>> = table.subtree(node.id).into_iter().filter_map(|id| table.node(id)).collect();
        drop(table);
        moved.iter().for_each(|node| rebind(node));
        self.table.lock().note_in_hash(node.id);
        // The kernel carries the old name's trust over to the new one.
        let (item, parent) = (node.item(), directory.item());
        let is_trusted =
            (item.is_directory() || (item.place().is_some() && item.codec().is_none())) && parent.is_name_stable(name);
        self.invalidate_renamed(node.id, is_trusted);
    }
}
