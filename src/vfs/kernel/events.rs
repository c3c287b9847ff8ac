//! `Events`: the changes that watchers have yet to hear of.
//!
//! FUSE has no message for "this file changed". The kernel raises an inotify event only for a call
//! through the mount, on the inode that was used and on the directory of the name that was used. So the
//! daemon makes such calls itself, which are called pokes. A watch stays on its inode when the name
//! moves on to another, so besides the name each inode that the kernel has kept is poked.
//!
//! Only what the kernel has looked up is noted, and a change is noted once however often it happens
//! before its poke.

use std::ffi::{OsStr, OsString};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use hashbrown::{HashMap, HashSet};
use parking_lot::{Condvar, Mutex};

use super::cache::{Ino, ROOT};
use super::table::{Table, name_of};
use crate::hash::Touched;
use crate::value::KeyPath;
use crate::vfs::tree::{Change, Node, NodeId};

/// What a directory's watchers hear of when the keys that changed are unknown, or too many to name.
const UNNAMED_CHANGE: &str = "%changed";
const MAX_NAMES: usize = 4096;
const MAX_PATHS: usize = 256;

#[derive(Default)]
pub struct Events {
    pending: Mutex<Pending>,
    noted: Condvar,
}

#[derive(Default)]
struct Pending {
    /// By directory and name.
    names: HashMap<(NodeId, OsString), News>,
    inodes: HashSet<Ino>,
    /// What has changed in each hash, for its views.
    hashes: HashMap<u64, Vec<KeyPath>>,
    /// Keys that may have changed, each with the version that it had.
    suspects: HashMap<NodeId, u64>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum News {
    Written,
    /// It has come or gone. Which, is told by whether it exists when it is poked.
    Listed,
    /// There is no such name, and only its directory's watchers hear of it.
    Unnamed,
}

impl Pending {
    fn is_empty(&self) -> bool {
        self.names.is_empty() && self.inodes.is_empty() && self.hashes.is_empty() && self.suspects.is_empty()
    }

    fn add_name(&mut self, table: &mut Table, directory: NodeId, name: &OsStr, news: News) {
        if let Some(id) = table.child(directory, name) {
            self.inodes.extend(table.watchable_inodes(id));
        }
        if table.inodes_of(directory).is_empty() {
            return;
        }
        let (name, news) =
            if self.names.len() < MAX_NAMES { (name, news) } else { (UNNAMED_CHANGE.as_ref(), News::Unnamed) };
        let known = self.names.entry((directory, name.to_owned())).or_insert(news);
        *known = news.max(*known);
    }

    fn add_node(&mut self, table: &mut Table, node: &Node, news: News) {
        if let Some(parent) = node.parent() {
            self.add_name(table, parent.id, &node.name(), news);
        }
    }

    fn add_path(&mut self, table: &mut Table, path: &Path, news: News) {
        if let Some((folder, name)) = path.parent().and_then(|folder| table.descend(ROOT, folder)).zip(path.file_name())
        {
            self.add_name(table, folder, name, news);
        }
    }

    fn add_touched(&mut self, table: &mut Table, top: NodeId, touched: &Touched) {
        let Some((last, parents)) = touched.path.split_last() else { return self.add_unknown(table, top) };
        let Some(parent) = parents.iter().try_fold(top, |parent, step| table.child(parent, &name_of(step))) else {
            return;
        };
        self.add_name(
            table,
            parent,
            &name_of(last),
            if touched.changes_listing { News::Listed } else { News::Written },
        );
        let below = table.child(parent, &name_of(last)).map(|id| table.subtree(id)).unwrap_or_default();
        for id in below.into_iter().skip(1) {
            table.node(id).inspect(|node| self.add_node(table, node, News::Listed));
        }
    }

    /// The hash was not in memory, so there is nothing to compare with but what its keys last showed.
    fn add_unknown(&mut self, table: &mut Table, top: NodeId) {
        for id in table.subtree(top) {
            let Ok(name) = table.name(id) else { continue };
            if name.node.item().is_directory() {
                self.add_name(table, id, UNNAMED_CHANGE.as_ref(), News::Unnamed);
            } else if let Some((version, _)) = name.stamp {
                self.suspects.entry(id).or_insert(version);
            }
        }
    }

    fn add_views(&mut self, table: &mut Table) {
        for (hash, paths) in std::mem::take(&mut self.hashes) {
            for node in table.views_of(hash) {
                let item = node.item();
                let shows = |path: &KeyPath| {
                    item.place().is_some_and(|view| path.starts_with(&view.path) || view.path.starts_with(path))
                };
                if paths.iter().any(shows) {
                    self.add_node(table, &node, News::Written);
                }
            }
        }
    }
}

impl Events {
    pub(super) fn note(&self, table: &mut Table, change: &Change<'_>) {
        let pending = &mut *self.pending.lock();
        let was_empty = pending.is_empty();
        match *change {
            Change::Values { hash, file, touched } => {
                for top in table.tops_of(hash) {
                    touched.iter().for_each(|touched| pending.add_touched(table, top, touched));
                }
                let paths = pending.hashes.entry(hash).or_default();
                if paths.len() + touched.len() > MAX_PATHS {
                    *paths = vec![KeyPath::new()];
                } else {
                    paths.extend(touched.iter().map(|touched| touched.path.clone()));
                }
                pending.add_path(table, file, News::Written);
            }
            Change::Names { entry: Some(path), .. } => pending.add_path(table, path, News::Listed),
            Change::Entry(path) => pending.add_path(table, path, News::Written),
            Change::Everything(folder) => {
                let known = table.descend(ROOT, folder).map(|id| table.subtree(id)).unwrap_or_default();
                // Hashes report their own changes when they have been read again.
                for node in known
                    .into_iter()
                    .filter_map(|id| table.node(id))
                    .filter(|node| node.item().place().is_none())
                    .collect::<Vec<_>>()
                {
                    match node.item().is_directory() {
                        true => pending.add_name(table, node.id, UNNAMED_CHANGE.as_ref(), News::Unnamed),
                        false => pending.add_node(table, &node, News::Written),
                    }
                }
            }
            _ => {}
        }
        if was_empty && !pending.is_empty() {
            self.noted.notify_one();
        }
    }

    /// False if nothing was noted in that time.
    pub fn wait(&self, patience: Duration) -> bool {
        !self.noted.wait_while_for(&mut self.pending.lock(), |pending| pending.is_empty(), patience).timed_out()
    }

    /// The kernel is about to raise an event on this name by itself.
    pub fn raised_on_name(&self, directory: &Node, name: &OsStr) {
        self.pending.lock().names.remove(&(directory.id, name.to_owned()));
    }

    pub fn raised_on_inode(&self, ino: Ino) {
        self.pending.lock().inodes.remove(&ino);
    }

    pub fn take_inodes(&self, count: usize) -> Vec<Ino> {
        self.pending.lock().inodes.extract_if(|_| true).take(count).collect()
    }

    pub(super) fn take_suspects(&self) -> HashMap<NodeId, u64> {
        std::mem::take(&mut self.pending.lock().suspects)
    }

    /// `confirmed` are the suspects that have changed.
    pub(super) fn take_names(
        &self,
        table: &mut Table,
        confirmed: &[(Arc<Node>, News)],
        count: usize,
    ) -> Vec<(Arc<Node>, OsString, News)> {
        let pending = &mut *self.pending.lock();
        confirmed.iter().for_each(|(node, news)| pending.add_node(table, node, *news));
        pending.add_views(table);
        let taken = pending.names.extract_if(|_, _| true).take(count);
        taken.filter_map(|((directory, name), news)| Some((table.node(directory)?, name, news))).collect()
    }
}
