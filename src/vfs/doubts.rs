//! `Doubts`: cached names in hashes that may have gone, or changed between file and directory. The
//! kernel answers ENOTDIR or EEXIST from such a name without asking, but it does ask for the
//! directory's attributes on its way there, and the names are checked then.

use std::sync::atomic::Ordering;

use hashbrown::HashMap;

use super::table::{NodeId, Table};
use super::target::Target;
use super::{Ino, Vfs};

/// For each directory, its doubted children and the invalidation that last put each in doubt.
pub type Doubts = HashMap<NodeId, HashMap<NodeId, u64>>;

impl Table {
    pub fn doubt(&mut self, id: NodeId, invalidation: u64) {
        if let Some(parent) = self.parent_if_name_is_cached(id)
            && self.node(parent).is_ok_and(|parent| matches!(*parent.target, Target::Dir(_)))
        {
            self.doubts.entry(parent).or_default().insert(id, invalidation);
        }
    }

    fn parent_if_name_is_cached(&mut self, id: NodeId) -> Option<NodeId> {
        let (parent, inodes) = self.node(id).map(|node| (node.parent, node.inodes.clone())).ok()?;
        inodes.into_iter().any(|ino| self.inode(ino).is_ok_and(|inode| inode.is_name_cached)).then_some(parent)
    }
}

impl Vfs {
    /// Has the kernel drop the directory's outdated names. False if that is not done yet.
    pub(super) fn settle_doubts(&self, ino: Ino, parent: NodeId, directory: &Target) -> bool {
        let mut table = self.table.lock();
        let seen = self.invalidations.load(Ordering::SeqCst);
        let Some(doubted) = table.doubts.get(&parent).cloned() else { return true };
        let mut names = Vec::new();
        for id in doubted.into_keys() {
            let Ok((name, was_directory)) = table.node(id).map(|node| (node.name.clone(), node.target.is_directory()))
            else {
                continue;
            };
            // An unlink or a rename has told the kernel already.
            if table.child(parent, &name) == Some(id) {
                names.push((name, was_directory));
            }
        }
        drop(table);
        names.retain(|(name, was_directory)| {
            !self.resolve(parent, directory, name).is_ok_and(|now| now.is_directory() == *was_directory)
        });
        let outdated: Vec<_> = names.into_iter().map(|(name, _)| (ino, name)).collect();
        let is_done = outdated.is_empty() || self.kernel.get().is_none_or(|kernel| kernel.try_drop_names(outdated));
        let doubts = &mut self.table.lock().doubts;
        if let Some(doubted) = doubts.get_mut(&parent) {
            doubted.retain(|_, invalidation| *invalidation > seen);
            if doubted.is_empty() {
                doubts.remove(&parent);
            }
        }
        is_done
    }
}
