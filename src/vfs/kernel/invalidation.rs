//! Turning each `Change` into what the kernel must drop from its caches. Nothing else does.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, SystemTime};

use super::cache::{Ino, ROOT};
use super::inodes::later_than;
use super::state::Kernel;
use super::table::{Table, name_of};
use crate::hash::Touched;
use crate::vfs::tree::{Change, Likeness, Listener, Node, NodeId};

/// An inode this young may not have reached the kernel yet, which then ignores what we say of it.
const YOUTH: Duration = Duration::from_millis(200);

/// Gathers what to tell the kernel once the table is unlocked.
struct Stale<'a> {
    table: &'a mut Table,
    invalidation: u64,
    attributes: Vec<Ino>,
    names: Vec<(Ino, OsString)>,
}

impl Stale<'_> {
    fn add_attributes(&mut self, id: NodeId) {
        for ino in self.table.inodes_of(id) {
            let Some(inode) = self.table.inode(ino).ok().filter(|inode| inode.is_name_cached) else { continue };
            // While it has a writer, the kernel has no attributes to drop.
            let (has_attributes, is_young, is_pinned) =
                (inode.writers == 0, inode.born.elapsed() < YOUTH, inode.pinned.is_some());
            self.attributes.extend(has_attributes.then_some(ino));
            self.table.recheck.extend((has_attributes && is_young).then_some(ino));
            if is_pinned {
                self.add_name(id);
            }
        }
    }

    fn add_name(&mut self, id: NodeId) {
        self.names.extend(self.table.spellings_of(id));
    }

    fn add_views(&mut self, hash: u64) {
        self.table.views_of(hash).iter().for_each(|view| self.add_attributes(view.id));
    }

    fn add_listing(&mut self, id: NodeId) {
        let Ok(name) = self.table.name(id) else { return };
        name.stamp = name.stamp.map(|(version, time)| (version, later_than(time, SystemTime::now())));
        self.add_attributes(id);
    }

    fn is_directory(&self, id: NodeId) -> bool {
        self.table.node(id).is_some_and(|node| node.item().is_directory())
    }

    fn add_subtree(&mut self, top: NodeId) {
        for id in self.table.subtree(top) {
            if id != top {
                self.table.suspect(id, self.invalidation);
            }
            if self.is_directory(id) { self.add_listing(id) } else { self.add_attributes(id) }
        }
    }

    fn add_touched(&mut self, top: NodeId, touched: &Touched) {
        let Some((last, parents)) = touched.path.split_last() else { return self.add_subtree(top) };
        let Some(parent) = self.table.descend(top, &parents.iter().map(name_of).collect::<PathBuf>()) else { return };
        if touched.changes_listing {
            self.add_listing(parent);
        }
        if let Some(id) = self.table.child(parent, &name_of(last)) {
            if touched.changes_listing {
                self.table.suspect(id, self.invalidation);
            }
            self.add_subtree(id);
        }
    }

    /// A folder's own attributes, or the name of a file that an inode keeps open.
    fn add_entry(&mut self, id: NodeId) {
        let is_holding = |table: &mut Table, ino: Ino| table.inode(ino).is_ok_and(|inode| inode.held.is_some());
        if self.table.node(id).is_some_and(|node| node.item().is_directory() && node.item().place().is_none()) {
            self.add_listing(id);
        } else if self.table.inodes_of(id).into_iter().any(|ino| is_holding(self.table, ino)) {
            self.add_name(id);
        }
    }

    fn add_everything(&mut self, top: NodeId) {
        for id in self.table.subtree(top) {
            let Some(item) = self.table.node(id).map(|node| node.item()) else { continue };
            if item.codec().is_some() {
                self.add_attributes(id);
            }
            if !item.is_directory() {
                continue;
            }
            if item.place().is_none() {
                self.add_listing(id);
            }
            if item.place().is_none_or(|place| place.is_top()) {
                self.add_name(id);
            }
        }
    }

    /// Nothing has changed yet, so listings stand. Asking for attributes is enough to wait for the save.
    fn add_imminent(&mut self, node: &Node) {
        let item = node.item();
        let tops = item.place().filter(|_| item.codec().is_some()).map(|place| self.table.tops_of(place.hash.id()));
        let in_hash: Vec<NodeId> = tops.into_iter().flatten().flat_map(|top| self.table.subtree(top)).collect();
        let views = item.place().map(|place| self.table.views_of(place.hash.id())).unwrap_or_default();
        let shown_in = in_hash.into_iter().chain(views.iter().map(|view| view.id));
        for id in shown_in.chain([node.id]).chain(node.parent().map(|parent| parent.id)) {
            let inodes = self.table.inodes_of(id).into_iter();
            self.attributes.extend(inodes.filter(|ino| self.table.inode(*ino).is_ok_and(|inode| inode.is_name_cached)));
        }
    }

    fn at(&mut self, path: &Path, add: fn(&mut Self, NodeId)) {
        if let Some(id) = self.table.descend(ROOT, path) {
            add(self, id);
        }
    }
}

impl Listener for Kernel {
    fn changed(&self, change: &Change<'_>) {
        let outdated = match change {
            Change::Names { folder, names, .. } => self.outdated_directories(folder, names),
            _ => Vec::new(),
        };
        self.invalidate(|stale| match *change {
            Change::Values { hash, touched, .. } => {
                for top in stale.table.tops_of(hash) {
                    touched.iter().for_each(|touched| stale.add_touched(top, touched));
                }
                stale.add_views(hash);
            }
            Change::Views(hash) => stale.add_views(hash),
            Change::Names { folder, .. } => {
                stale.at(folder, Stale::add_listing);
                for id in outdated {
                    stale.add_subtree(id);
                    stale.add_name(id);
                }
            }
            Change::Entry(path) => stale.at(path, Stale::add_entry),
            Change::NameGone(path) => stale.at(path, Stale::add_name),
            Change::Everything(folder) => stale.at(folder, Stale::add_everything),
            Change::Overlay(directory) => stale.add_listing(directory),
            Change::Imminent(id) => stale.table.node(id).into_iter().for_each(|node| stale.add_imminent(&node)),
        });
        // Only now, so that whoever is woken finds no stale attributes.
        if !self.is_handleless() {
            self.events.note(&mut self.table.lock(), change);
        }
    }
}

impl Kernel {
    fn invalidate(&self, gather: impl FnOnce(&mut Stale<'_>)) {
        let mut table = self.table.lock();
        let invalidation = self.invalidations.fetch_add(1, SeqCst) + 1;
        let mut stale = Stale { table: &mut table, invalidation, attributes: Vec::new(), names: Vec::new() };
        gather(&mut stale);
        let Stale { mut attributes, names, .. } = stale;
        drop(table);
        attributes.sort_unstable();
        attributes.dedup();
        self.drop_attributes(&attributes);
        self.drop_names(names);
    }

    /// The cached directories among `names` that no longer stand for what they did.
    fn outdated_directories(&self, folder: &Path, names: &[OsString]) -> Vec<NodeId> {
        let table = self.table.lock();
        let Some(parent) = table.descend(ROOT, folder).and_then(|id| table.node(id)) else { return Vec::new() };
        let known: Vec<Arc<Node>> = names.iter().filter_map(|name| table.node(table.child(parent.id, name)?)).collect();
        drop(table);
        let is_outdated = |node: &&Arc<Node>| {
            let (then, now) = (node.item(), || parent.item().known_child(&node.name()).ok().flatten());
            then.is_directory() && now().is_none_or(|now| then.likeness(&*now) != Likeness::Same)
        };
        known.iter().filter(is_outdated).map(|node| node.id).collect()
    }

    pub(super) fn invalidate_renamed(&self, id: NodeId, is_name_trusted: bool) {
        self.invalidate(|stale| {
            stale.add_subtree(id);
            for ino in stale.table.inodes_of(id).into_iter().filter(|_| !is_name_trusted) {
                if stale.table.inode(ino).is_ok_and(|inode| std::mem::take(&mut inode.is_name_cached)) {
                    stale.add_name(id);
                }
            }
        });
    }

    /// Drops once more the attributes of inodes that were too young last time, which are in `young`.
    pub fn recheck(&self, young: &mut Vec<Ino>) {
        let mut table = self.table.lock();
        let mut grown = std::mem::replace(young, std::mem::take(&mut table.recheck));
        grown.sort_unstable();
        grown.dedup();
        grown.retain(|ino| table.inode(*ino).is_ok());
        drop(table);
        self.drop_attributes(&grown);
    }
}
