//! `Table`: each name that the kernel has looked up, and each inode that it has been given.

use std::collections::VecDeque;
use std::ffi::{OsStr, OsString};
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use hashbrown::HashMap;

use super::cache::{Attr, Ino, ROOT};
use crate::error::{ErrorKind, Result};
use crate::hash::Content;
use crate::key_names;
use crate::store::Access;
use crate::value::Step;
use crate::vfs::tree::{Likeness, Node, NodeId, SharedItem, SharedStream};

/// A name outlives its inodes by this long, so that swapping one for another keeps its id and time.
pub const LINGER: Duration = Duration::from_secs(5);

pub struct Name {
    pub node: Arc<Node>,
    pub children: HashMap<OsString, NodeId>,
    pub inodes: Vec<Ino>,
    /// The inodes of files that had this name before, on which there may still be watches.
    pub forerunners: Vec<Ino>,
    /// The inode that lookups give while it is fit.
    pub current: Option<Ino>,
    /// The content's version and the time shown for it, which moves only when the content does.
    pub stamp: Option<(u64, SystemTime)>,
    /// What `fstat` gives once the name is gone.
    pub last_attr: Option<Attr>,
    /// Programs lock it. A lock moves its inode on to a new version, so readers do not share one.
    pub is_lock_target: bool,
    idle_since: Instant,
}

pub struct Inode {
    pub node: NodeId,
    pub lookups: u64,
    pub born: Instant,
    /// It was given to one lookup only.
    pub is_private: bool,
    /// Whether the kernel may reach it without a lookup.
    pub is_name_cached: bool,
    pub readers: u32,
    /// The readers that have asked for a lock, and so expect their version to move on.
    pub lockers: u32,
    pub writers: u32,
    /// The version that the readers have, or that a private inode's reader will get.
    pub pinned: Option<(Content, Attr)>,
    /// The size of a file that is read whole, if the kernel cannot have any other.
    pub size: Option<u64>,
    /// While it has writers: the kernel was told some size other than their text's.
    pub is_size_disputed: bool,
    /// What the page cache may hold.
    pub page_cache_version: Option<u64>,
    /// The version whose attributes the kernel was last told.
    pub reported_version: Option<u64>,
    /// What the kernel was allowed to keep although no change to it is reported.
    pub standing: Option<(u64, Access)>,
    /// A lookup let the kernel keep its attributes for a moment, which an open must end.
    pub has_fresh_attr: bool,
    pub held: Option<Held>,
}

/// An ordinary file or log that is kept open, so that the inode stays that very file.
#[derive(Clone)]
pub enum Held {
    /// For an open that has been sent back once already.
    Item(SharedItem),
    /// In place of a handle, where the kernel opens without asking.
    Stream(SharedStream),
}

pub struct Table {
    names: HashMap<NodeId, Name>,
    inodes: HashMap<Ino, Inode>,
    /// The top directories of each hash, by the hash's id.
    hash_tops: HashMap<u64, Vec<NodeId>>,
    /// And its views.
    hash_views: HashMap<u64, Vec<NodeId>>,
    /// For each directory, the cached names in it that may be stale, and since which invalidation.
    pub stale_names: HashMap<NodeId, HashMap<NodeId, u64>>,
    /// Inodes whose attributes are to be dropped once more, shortly.
    pub recheck: Vec<Ino>,
    /// The inodes that hold a file open, oldest first.
    pub holding: VecDeque<Ino>,
    idle: VecDeque<(Instant, NodeId)>,
    last_id: u64,
}

impl Name {
    fn new(node: Arc<Node>) -> Self {
        let (children, forerunners, current, stamp, last_attr, is_lock_target) = Default::default();
        let inodes = Vec::with_capacity(1);
        Self {
            node,
            children,
            inodes,
            forerunners,
            current,
            stamp,
            last_attr,
            is_lock_target,
            idle_since: Instant::now(),
        }
    }
}

pub fn name_of(step: &Step) -> OsString {
    match step {
        Step::Key(key) => key_names::escape(key).into_owned().into(),
        Step::Item(number) => number.to_string().into(),
    }
}

impl Table {
    pub fn new(top: SharedItem) -> Self {
        let (inodes, hash_tops, hash_views, stale_names, recheck, holding, idle) = Default::default();
        let names = HashMap::from([(ROOT, Name::new(Node::new(ROOT, None, OsStr::new(""), top)))]);
        let mut table =
            Self { names, inodes, hash_tops, hash_views, stale_names, recheck, holding, idle, last_id: ROOT };
        let _ = table.new_inode(ROOT).map(|(_, inode)| (inode.lookups, inode.is_name_cached) = (1, true));
        table
    }

    fn next_id(&mut self) -> u64 {
        self.last_id += 1;
        self.last_id
    }

    pub fn name(&mut self, id: NodeId) -> Result<&mut Name> {
        self.names.get_mut(&id).ok_or_else(|| ErrorKind::NotFound.into())
    }

    pub fn node(&self, id: NodeId) -> Option<Arc<Node>> {
        self.names.get(&id).map(|name| name.node.clone())
    }

    pub fn inode(&mut self, ino: Ino) -> Result<&mut Inode> {
        self.inodes.get_mut(&ino).ok_or_else(|| ErrorKind::NotFound.into())
    }

    pub fn inode_and_name(&mut self, ino: Ino) -> Result<(&mut Inode, &mut Name)> {
        let inode = self.inodes.get_mut(&ino).ok_or(ErrorKind::NotFound)?;
        let name = self.names.get_mut(&inode.node).ok_or(ErrorKind::NotFound)?;
        Ok((inode, name))
    }

    pub fn inodes_of(&self, id: NodeId) -> Vec<Ino> {
        self.names.get(&id).map(|name| name.inodes.clone()).unwrap_or_default()
    }

    /// The inodes on which a watch of this file's name may be.
    pub fn watchable_inodes(&self, id: NodeId) -> Vec<Ino> {
        let Some(name) = self.names.get(&id).filter(|name| !name.node.item().is_directory()) else { return Vec::new() };
        name.inodes.iter().chain(&name.forerunners).copied().filter(|ino| self.inodes.contains_key(ino)).collect()
    }

    pub fn views_of(&self, hash: u64) -> Vec<Arc<Node>> {
        self.hash_views.get(&hash).into_iter().flatten().filter_map(|id| self.node(*id)).collect()
    }

    /// How the kernel names the node: once for each inode of its directory.
    pub fn spellings_of(&self, id: NodeId) -> Vec<(Ino, OsString)> {
        let Some((parent, name)) = self.node(id).and_then(|node| Some((node.parent()?, node.name()))) else {
            return Vec::new();
        };
        self.inodes_of(parent.id).into_iter().map(|ino| (ino, name.clone())).collect()
    }

    pub fn child(&self, parent: NodeId, name: &OsStr) -> Option<NodeId> {
        self.names.get(&parent)?.children.get(name).copied()
    }

    pub fn descend(&self, from: NodeId, path: &Path) -> Option<NodeId> {
        path.iter().try_fold(from, |parent, name| self.child(parent, name))
    }

    pub fn tops_of(&self, hash: u64) -> Vec<NodeId> {
        self.hash_tops.get(&hash).cloned().unwrap_or_default()
    }

    /// The node and all that are known below it, parents first.
    pub fn subtree(&self, id: NodeId) -> Vec<NodeId> {
        let (mut found, mut next) = (vec![id], 0);
        while let Some(id) = found.get(next) {
            found.extend(self.names.get(id).into_iter().flat_map(|name| name.children.values()));
            next += 1;
        }
        found
    }

    /// The node of this name. One that stood for something else is left to its open handles.
    pub fn enter(&mut self, parent: &Arc<Node>, name: &OsStr, item: SharedItem) -> Result<NodeId> {
        if let Some(known) = self.child(parent.id, name).and_then(|id| self.node(id)) {
            match known.item().likeness(&*item) {
                Likeness::Same => {
                    // A new hash has become a view by its first save.
                    self.note_in_hash(known.id);
                    return Ok(known.id);
                }
                Likeness::Continued => {
                    known.set_item(item);
                    self.note_in_hash(known.id);
                    return Ok(known.id);
                }
                Likeness::Other => self.mark_idle(known.id),
            }
        }
        let id = self.next_id();
        let earlier = self.name(parent.id)?.children.insert(name.to_owned(), id);
        let forerunners = earlier.map(|earlier| self.watchable_inodes(earlier)).unwrap_or_default();
        self.names.insert(id, Name { forerunners, ..Name::new(Node::new(id, Some(parent.clone()), name, item)) });
        self.note_in_hash(id);
        Ok(id)
    }

    /// The list of a hash's top directories or of its views, if `item` belongs in one, and the hash's id.
    fn index_of(&mut self, item: &SharedItem) -> Option<(&mut HashMap<u64, Vec<NodeId>>, u64)> {
        let place = item.place()?;
        match item.codec() {
            Some(_) => Some((&mut self.hash_views, place.hash.id())),
            None => (place.is_top() && item.is_directory()).then(|| (&mut self.hash_tops, place.hash.id())),
        }
    }

    pub fn note_in_hash(&mut self, id: NodeId) {
        if let Some((index, hash)) = self.node(id).and_then(|node| self.index_of(&node.item())) {
            let ids = index.entry(hash).or_default();
            if let Err(at) = ids.binary_search(&id) {
                ids.insert(at, id);
            }
        }
    }

    /// Takes a name away, and gives the node that had it.
    pub fn detach(&mut self, parent: NodeId, name: &OsStr) -> Option<Arc<Node>> {
        let id = self.names.get_mut(&parent)?.children.remove(name)?;
        self.mark_idle(parent);
        self.node(id)
    }

    /// A further incarnation of the node, with no lookups yet.
    pub fn new_inode(&mut self, id: NodeId) -> Result<(Ino, &mut Inode)> {
        let is_first = self.name(id)?.last_attr.is_none() && !self.inodes.contains_key(&id);
        let ino = if is_first { id } else { self.next_id() };
        self.name(id)?.inodes.push(ino);
        let inode = Inode {
            node: id,
            lookups: 0,
            born: Instant::now(),
            is_private: false,
            is_name_cached: false,
            readers: 0,
            lockers: 0,
            writers: 0,
            pinned: None,
            size: None,
            is_size_disputed: false,
            page_cache_version: None,
            reported_version: None,
            standing: None,
            has_fresh_attr: false,
            held: None,
        };
        Ok((ino, self.inodes.entry(ino).or_insert(inode)))
    }

    /// Gives the inode if that was its last reference, to be dropped outside the lock.
    pub fn forget(&mut self, ino: Ino, count: u64) -> Option<Inode> {
        let (inode, name) = self.inode_and_name(ino).ok()?;
        debug_assert!(inode.lookups >= count || ino == ROOT, "the kernel forgets only what it was given");
        inode.lookups = inode.lookups.saturating_sub(count);
        if inode.lookups > 0 || ino == ROOT {
            return None;
        }
        name.inodes.retain(|other| *other != ino);
        name.current.take_if(|current| *current == ino);
        let id = inode.node;
        self.mark_idle(id);
        self.inodes.remove(&ino)
    }

    fn mark_idle(&mut self, id: NodeId) {
        if let Some(name) = self.names.get_mut(&id).filter(|name| name.inodes.is_empty()) {
            name.idle_since = Instant::now();
            self.idle.push_back((name.idle_since, id));
        }
    }

    /// Frees the names that nothing has referred to for a while, and gives their ids.
    pub fn sweep(&mut self) -> Vec<NodeId> {
        let (mut freed, mut kept) = (Vec::new(), Vec::new());
        while let Some(&(_, mut id)) = self.idle.front().filter(|(since, _)| since.elapsed() >= LINGER) {
            self.idle.pop_front();
            let is_idle = |name: &&Name| {
                name.inodes.is_empty() && name.children.is_empty() && name.idle_since.elapsed() >= LINGER
            };
            while let Some(node) = self.names.get(&id).filter(is_idle).map(|name| name.node.clone()) {
                // Besides the table and us, a draft or an editor's file has it.
                if Arc::strong_count(&node) > 2 {
                    kept.push(id);
                    break;
                }
                self.remove(&node);
                freed.push(id);
                let Some(parent) = node.parent() else { break };
                id = parent.id;
            }
        }
        kept.sort_unstable();
        kept.dedup();
        kept.into_iter().for_each(|id| self.mark_idle(id));
        freed
    }

    fn remove(&mut self, node: &Node) {
        self.names.remove(&node.id);
        self.stale_names.remove(&node.id);
        if let Some((index, hash)) = self.index_of(&node.item()) {
            let ids = index.entry(hash).or_default();
            ids.retain(|id| *id != node.id);
            if ids.is_empty() {
                index.remove(&hash);
            }
        }
        if let Some(parent) = node.parent().and_then(|parent| self.names.get_mut(&parent.id))
            && parent.children.get(&node.name()) == Some(&node.id)
        {
            parent.children.remove(&node.name());
        }
    }
}
