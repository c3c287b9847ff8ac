//! Keeping the kernel's caches true. Attributes are dropped before the change is acknowledged, which
//! makes the kernel ask before it trusts a name, a size, a page or a listing again.

use std::ffi::{OsStr, OsString};
use std::path::Path;
use std::sync::atomic::Ordering;
use std::time::{Duration, SystemTime};

use super::lookup::later_than;
use super::scratch::Overlay;
use super::table::{NodeId, Table};
use super::target::Target;
use super::{Ino, ROOT, Vfs};
use crate::hash::{Hash, Observer, Touched};
use crate::key_names::{self as names, TOP_SCALAR};
use crate::value::Step;

/// An inode this young may not have reached the kernel yet, which then ignores what we say of it.
const YOUTH: Duration = Duration::from_millis(200);

/// What to tell the kernel once the table is unlocked.
#[derive(Default)]
struct Stale {
    invalidation: u64,
    attributes: Vec<Ino>,
    names: Vec<(Ino, OsString)>,
}

impl Stale {
    fn add_node(&mut self, table: &mut Table, id: NodeId) {
        let inodes = table.node(id).map(|node| node.inodes.clone()).unwrap_or_default();
        for ino in inodes {
            let Ok(inode) = table.inode(ino) else { continue };
            // While a draft is open, the kernel has no attributes to drop.
            if inode.draft.is_none() && inode.is_name_cached {
                self.attributes.push(ino);
                let (is_young, is_pinned) = (inode.born.elapsed() < YOUTH, inode.pinned.is_some());
                table.recheck.extend(is_young.then_some(ino));
                if is_pinned {
                    self.add_name(table, id);
                }
            }
        }
    }

    fn add_name(&mut self, table: &mut Table, id: NodeId) {
        let Ok((parent, name)) = table.node(id).map(|node| (node.parent, node.name.clone())) else { return };
        self.names
            .extend(table.node(parent).into_iter().flat_map(|parent| &parent.inodes).map(|ino| (*ino, name.clone())));
    }

    fn add_listing(&mut self, table: &mut Table, id: NodeId) {
        let Ok(node) = table.node(id) else { return };
        node.listing = node.listing.wrapping_add(1);
        node.stamp = node.stamp.map(|(tag, time)| (tag, later_than(time, SystemTime::now())));
        self.add_node(table, id);
    }

    fn add_subtree(&mut self, table: &mut Table, id: NodeId) {
        for (index, id) in table.subtree(id).into_iter().enumerate() {
            if index > 0 {
                table.doubt(id, self.invalidation);
            }
            if table.node(id).is_ok_and(|node| node.target.is_directory()) {
                self.add_listing(table, id);
            } else {
                self.add_node(table, id);
            }
        }
    }

    fn add_touched(&mut self, table: &mut Table, top: NodeId, touched: &Touched) {
        let Some((last, parents)) = touched.path.split_last() else { return self.add_subtree(table, top) };
        let parents: std::path::PathBuf = parents.iter().map(name_of).collect();
        let Some(parent) = table.descend(top, &parents) else { return };
        if touched.changes_listing {
            self.add_listing(table, parent);
        }
        if let Some(id) = table.child(parent, &name_of(last)) {
            if touched.changes_listing {
                table.doubt(id, self.invalidation);
            }
            self.add_subtree(table, id);
        }
    }
}

fn name_of(step: &Step) -> OsString {
    match step {
        Step::Key(key) => names::escape(key).into_owned().into(),
        Step::Item(number) => number.to_string().into(),
    }
}

impl Observer for Vfs {
    fn changed(&self, hash: &Hash, touched: &[Touched]) {
        self.invalidate(|table, stale| {
            if let Some(top) = table.hash_tops.get(&hash.id()).copied() {
                touched.iter().for_each(|touched| stale.add_touched(table, top, touched));
            }
        });
    }
}

impl Vfs {
    fn invalidate(&self, gather: impl FnOnce(&mut Table, &mut Stale)) {
        let mut table = self.table.lock();
        let mut stale =
            Stale { invalidation: self.invalidations.fetch_add(1, Ordering::SeqCst) + 1, ..Stale::default() };
        gather(&mut table, &mut stale);
        drop(table);
        stale.attributes.sort_unstable();
        stale.attributes.dedup();
        self.drop_attributes(&stale.attributes);
        if let Some(kernel) = self.kernel.get().filter(|_| !stale.names.is_empty()) {
            kernel.drop_names(stale.names);
        }
    }

    pub(super) fn drop_attributes(&self, inodes: &[Ino]) {
        if let Some(kernel) = self.kernel.get() {
            inodes.iter().for_each(|ino| kernel.drop_attributes(*ino));
        }
    }

    pub(super) fn listing_changed(&self, id: NodeId) {
        self.invalidate(|table, stale| stale.add_listing(table, id));
    }

    /// Takes in a change to one entry of a folder. True if names there may mean something new.
    pub(super) fn file_changed(&self, path: &Path, pin: Option<bool>) -> bool {
        let affected = self.update_catalog(path, pin);
        self.recheck_names(path.parent().unwrap_or(path), &affected);
        !affected.is_empty()
    }

    /// Like `file_changed` for both ends, but the directory that is being renamed keeps its nodes.
    pub(super) fn own_rename(&self, from: &Path, to: &Path, pin: Option<bool>) {
        for (path, pin) in [(from, None), (to, pin)] {
            let (mut affected, folder) = (self.update_catalog(path, pin), path.parent().unwrap_or(path));
            let stem = path
                .file_name()
                .and_then(OsStr::to_str)
                .and_then(super::catalog::split_file_name)
                .map(|(stem, _)| stem);
            affected.retain(|name| Some(name.as_os_str()) != path.file_name() && name.to_str() != stem);
            self.recheck_names(folder, &affected);
            self.invalidate(|table, stale| {
                table.descend(ROOT, folder).into_iter().for_each(|id| stale.add_listing(table, id))
            });
            // Renaming a hash's own view leaves its directory's old name behind.
            if let Some(stem) = stem {
                self.invalidate(|table, stale| {
                    table.descend(ROOT, &folder.join(stem)).into_iter().for_each(|id| stale.add_name(table, id))
                });
            }
        }
    }

    fn update_catalog(&self, path: &Path, pin: Option<bool>) -> Vec<OsString> {
        let (Some(folder), Some(name)) = (path.parent().filter(|folder| self.has_catalog(folder)), path.file_name())
        else {
            return Vec::new();
        };
        let update = self.with_catalog(folder, |catalog| {
            catalog.update(name, pin).unwrap_or(false).then(|| catalog.names_affected_by(name))
        });
        update.ok().flatten().unwrap_or_default()
    }

    /// Takes away the cached directories among `names` that no longer stand for what they did.
    fn recheck_names(&self, folder: &Path, names: &[OsString]) {
        let Some(parent) = self.table.lock().descend(ROOT, folder).filter(|_| !names.is_empty()) else { return };
        let directory = Target::Folder(folder.to_owned());
        let is_outdated = |name: &&OsString| {
            let mut table = self.table.lock();
            let known = table.child(parent, name).and_then(|id| table.node(id).ok()).map(|node| node.target.clone());
            drop(table);
            known.is_some_and(|known| {
                known.is_directory() && self.resolve_known(&directory, name).as_ref() != Some(&known)
            })
        };
        let outdated: Vec<&OsString> = names.iter().filter(is_outdated).collect();
        self.invalidate(|table, stale| {
            stale.add_listing(table, parent);
            for id in outdated.into_iter().filter_map(|name| table.child(parent, name)).collect::<Vec<NodeId>>() {
                stale.add_subtree(table, id);
                stale.add_name(table, id);
            }
        });
    }

    /// A hash's file was made: its views show at once, even if namesakes were just unlinked.
    pub(super) fn hash_made(&self, path: &Path) {
        self.file_changed(path, Some(false));
        let stem =
            path.file_name().and_then(OsStr::to_str).and_then(super::catalog::split_file_name).map(|(stem, _)| stem);
        let Some(parent) = self.table.lock().descend(ROOT, path.parent().unwrap_or(path)) else { return };
        for (name, overlay) in self.overlays(parent) {
            let own_stem = name.to_str().and_then(super::catalog::split_file_name).map(|(stem, _)| stem);
            if matches!(overlay, Overlay::Hidden { .. }) && own_stem == stem {
                self.set_overlay(parent, &name, None);
            }
        }
    }

    /// Anything in `folder` and below may have changed.
    pub(super) fn folder_changed(&self, folder: &Path) {
        self.drop_catalogs(folder);
        self.hashes.under(folder).into_iter().for_each(|hash| self.hashes.refresh_soon(hash, false));
        self.invalidate(|table, stale| {
            for id in table.descend(ROOT, folder).map(|id| table.subtree(id)).unwrap_or_default() {
                let is_folder = table.node(id).is_ok_and(|node| matches!(*node.target, Target::Folder(_)));
                if is_folder {
                    stale.add_listing(table, id);
                }
                if is_folder
                    || table.node(id).is_ok_and(|node| node.target.is_directory() && node.target.whole_hash().is_some())
                {
                    stale.add_name(table, id);
                }
            }
        });
    }

    /// Points a node that has a new name, and all below it, at what those names now stand for.
    pub(super) fn renamed(&self, top: NodeId) {
        let nodes = self.table.lock().subtree(top);
        for id in nodes {
            let mut table = self.table.lock();
            let Ok((parent, name)) = table.node(id).map(|node| (node.parent, node.name.clone())) else { continue };
            let Ok(directory) = table.node(parent).map(|parent| parent.target.clone()) else { continue };
            drop(table);
            if let Ok(target) = self.resolve(parent, &directory, &name) {
                self.table.lock().retarget(id, target);
            }
        }
        self.invalidate(|table, stale| {
            stale.add_subtree(table, top);
            // The kernel carries the old name's trust over to the new one.
            let is_trusted = |node: &mut super::table::Node| {
                matches!(*node.target, Target::Folder(_) | Target::Dir(_) | Target::Key(_))
                    && node.name.to_str().is_some_and(|name| name == TOP_SCALAR || names::is_stable(name))
            };
            if !table.node(top).is_ok_and(is_trusted) {
                for ino in table.node(top).map(|node| node.inodes.clone()).unwrap_or_default() {
                    if table.inode(ino).is_ok_and(|inode| std::mem::take(&mut inode.is_name_cached)) {
                        stale.add_name(table, top);
                    }
                }
            }
        });
    }
}
