//! `Table`: what the kernel knows. A `Node` is a name that was looked up. An `Inode` is one
//! incarnation of it: the page cache belongs to the inode, so readers of an old version, and each
//! writer, need one of their own, while `stat` shows the node's id for all of them.

use std::collections::{BTreeMap, VecDeque};
use std::ffi::{OsStr, OsString};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use hashbrown::{HashMap, HashSet};

use super::doubts::Doubts;
use super::draft::Draft;
use super::handles::Handle;
use super::scratch::Overlay;
use super::target::Target;
use super::{Attr, Ino, ROOT};
use crate::error::{ErrorKind, Result};
use crate::hash::Content;
use crate::store::Access;
use crate::value::Type;

pub type NodeId = u64;

/// A node outlives its inodes by this long, so that swapping one for another keeps its id and time.
const LINGER: Duration = Duration::from_secs(5);

pub struct Node {
    pub parent: NodeId,
    pub name: OsString,
    pub target: Arc<Target>,
    pub children: HashMap<OsString, NodeId>,
    /// Editors' files in this directory, and names hidden from it.
    pub overlay: BTreeMap<OsString, Overlay>,
    pub inodes: Vec<Ino>,
    /// The inode that lookups give while it is fit.
    pub current: Option<Ino>,
    /// The content's tag and the time shown for it, which moves only when the content does.
    pub stamp: Option<(u64, SystemTime)>,
    /// Counts changes to a directory's listing.
    pub listing: u32,
    /// What `fstat` gives once the name is gone.
    pub last_attr: Option<Attr>,
    pub is_unlinked: bool,
    pub last_reader: u32,
    /// The type that the next write is to have.
    pub promised_type: Option<Type>,
    idle_since: Instant,
}

pub struct Inode {
    pub node: NodeId,
    pub lookups: u64,
    pub readers: u32,
    /// The version that the readers have, with its attributes.
    pub pinned: Option<(Content, Attr)>,
    /// The draft being written through this inode, and the thread that opened it.
    pub draft: Option<(Arc<Draft>, u32)>,
    /// The tag of what the page cache may hold.
    pub cached: Option<u64>,
    /// The tag of the content whose size the kernel was last told.
    pub told: Option<u64>,
    /// The version of a view whose attributes the kernel was allowed to keep.
    pub fixed: Option<(u64, Access)>,
    /// Whether the kernel may reach it without a lookup.
    pub is_name_cached: bool,
    pub born: Instant,
    /// Stands in for a handle where the kernel opens without asking.
    pub implicit: Option<Arc<Handle>>,
}

pub struct Table {
    nodes: HashMap<NodeId, Node>,
    inodes: HashMap<Ino, Inode>,
    pub handles: HashMap<u64, Arc<Handle>>,
    /// The directory of each hash, by the hash's id.
    pub hash_tops: HashMap<u64, NodeId>,
    pub overlaid: HashSet<NodeId>,
    pub doubts: Doubts,
    /// Threads whose open we sent back to look the name up again.
    pub retrying: HashMap<(u32, NodeId), Instant>,
    /// Inodes whose attributes are to be dropped once more, shortly.
    pub recheck: Vec<Ino>,
    idle: VecDeque<(Instant, NodeId)>,
    last_id: u64,
}

impl Node {
    fn new(parent: NodeId, name: &OsStr, target: Target) -> Self {
        Self {
            parent,
            name: name.to_owned(),
            target: Arc::new(target),
            children: HashMap::new(),
            overlay: BTreeMap::new(),
            inodes: Vec::with_capacity(1),
            current: None,
            stamp: None,
            listing: 0,
            last_attr: None,
            is_unlinked: false,
            last_reader: 0,
            promised_type: None,
            idle_since: Instant::now(),
        }
    }
}

impl Table {
    pub fn new() -> Self {
        let mut table = Self {
            nodes: HashMap::from([(ROOT, Node::new(0, OsStr::new(""), Target::Folder(PathBuf::new())))]),
            inodes: HashMap::new(),
            handles: HashMap::new(),
            hash_tops: HashMap::new(),
            overlaid: HashSet::new(),
            doubts: Doubts::new(),
            retrying: HashMap::new(),
            recheck: Vec::new(),
            idle: VecDeque::new(),
            last_id: ROOT,
        };
        let _ = table.new_inode(ROOT).map(|(_, inode)| (inode.lookups, inode.is_name_cached) = (1, true));
        table
    }

    pub fn next_id(&mut self) -> u64 {
        self.last_id += 1;
        self.last_id
    }

    pub fn node(&mut self, id: NodeId) -> Result<&mut Node> {
        self.nodes.get_mut(&id).ok_or_else(|| ErrorKind::Stale.into())
    }

    pub fn inode(&mut self, ino: Ino) -> Result<&mut Inode> {
        self.inodes.get_mut(&ino).ok_or_else(|| ErrorKind::Stale.into())
    }

    pub fn inode_and_node(&mut self, ino: Ino) -> Result<(&mut Inode, &mut Node)> {
        let inode = self.inodes.get_mut(&ino).ok_or(ErrorKind::Stale)?;
        let node = self.nodes.get_mut(&inode.node).ok_or(ErrorKind::Stale)?;
        Ok((inode, node))
    }

    pub fn locate(&mut self, ino: Ino) -> Result<(NodeId, Arc<Target>)> {
        self.inode_and_node(ino).map(|(inode, node)| (inode.node, node.target.clone()))
    }

    pub fn child(&self, parent: NodeId, name: &OsStr) -> Option<NodeId> {
        self.nodes.get(&parent)?.children.get(name).copied()
    }

    pub fn descend(&self, from: NodeId, path: &Path) -> Option<NodeId> {
        path.iter().try_fold(from, |parent, name| self.child(parent, name))
    }

    /// The node's path from the top of the mount.
    pub fn path_of(&self, id: NodeId) -> PathBuf {
        let lineage = std::iter::successors(self.nodes.get(&id), |node| self.nodes.get(&node.parent));
        let names: Vec<&OsString> = lineage.map(|node| &node.name).filter(|name| !name.is_empty()).collect();
        names.into_iter().rev().collect()
    }

    /// The node and all that are known below it, parents first.
    pub fn subtree(&self, id: NodeId) -> Vec<NodeId> {
        let mut found = vec![id];
        let mut next = 0;
        while let Some(id) = found.get(next) {
            found.extend(self.nodes.get(id).into_iter().flat_map(|node| node.children.values()));
            next += 1;
        }
        found
    }

    /// The node of this name. One that stood for something else is left to its open handles.
    pub fn enter(&mut self, parent: NodeId, name: &OsStr, target: Target) -> Result<NodeId> {
        if let Some(id) = self.child(parent, name) {
            let known = &self.node(id)?.target;
            if **known == target {
                return Ok(id);
            }
            // A list item and a map entry of one name are the same file; so are a new hash and its view.
            let is_same_file = match (&**known, &target) {
                (Target::Dir(old), Target::Dir(new)) | (Target::Key(old), Target::Key(new)) => old.is_in_same_hash(new),
                (Target::NewHash(..), Target::View(..)) => true,
                _ => false,
            };
            if is_same_file {
                self.retarget(id, target);
                return Ok(id);
            }
        }
        let id = self.next_id();
        self.node(parent)?.children.insert(name.to_owned(), id);
        self.nodes.insert(id, Node::new(parent, name, Target::Folder(PathBuf::new())));
        self.retarget(id, target);
        Ok(id)
    }

    pub fn retarget(&mut self, id: NodeId, target: Target) {
        if let (Target::Dir(_), Some(hash)) = (&target, target.whole_hash()) {
            self.hash_tops.insert(hash.id(), id);
        }
        if let Some(node) = self.nodes.get_mut(&id) {
            node.target = Arc::new(target);
        }
    }

    /// Takes a name away, and gives the node that had it.
    pub fn detach(&mut self, parent: NodeId, name: &OsStr) -> Option<NodeId> {
        let id = self.nodes.get_mut(&parent)?.children.remove(name)?;
        self.mark_idle(parent);
        Some(id)
    }

    /// Like `detach`, and what is still being written to the node is dropped, as on any filesystem.
    pub fn unlink(&mut self, parent: NodeId, name: &OsStr) {
        if let Some(node) = self.detach(parent, name).and_then(|id| self.nodes.get_mut(&id)) {
            node.is_unlinked = true;
        }
    }

    pub fn rename(&mut self, id: NodeId, parent: NodeId, name: &OsStr) -> Result<()> {
        let node = self.node(id)?;
        let (old_parent, old_name) =
            (std::mem::replace(&mut node.parent, parent), std::mem::replace(&mut node.name, name.to_owned()));
        if self.child(old_parent, &old_name) == Some(id) {
            self.detach(old_parent, &old_name);
        }
        self.unlink(parent, name);
        self.node(parent)?.children.insert(name.to_owned(), id);
        Ok(())
    }

    /// A further incarnation of the node, with no lookups yet.
    pub fn new_inode(&mut self, id: NodeId) -> Result<(Ino, &mut Inode)> {
        let is_first = self.node(id)?.last_attr.is_none() && !self.inodes.contains_key(&id);
        let ino = if is_first { id } else { self.next_id() };
        self.node(id)?.inodes.push(ino);
        let inode = Inode {
            node: id,
            lookups: 0,
            readers: 0,
            pinned: None,
            draft: None,
            cached: None,
            told: None,
            fixed: None,
            is_name_cached: false,
            born: Instant::now(),
            implicit: None,
        };
        Ok((ino, self.inodes.entry(ino).or_insert(inode)))
    }

    pub fn forget(&mut self, ino: Ino, count: u64) {
        let Ok((inode, node)) = self.inode_and_node(ino) else { return };
        inode.lookups = inode.lookups.saturating_sub(count);
        if inode.lookups == 0 && ino != ROOT {
            node.inodes.retain(|other| *other != ino);
            node.current.take_if(|current| *current == ino);
            let id = inode.node;
            self.inodes.remove(&ino);
            self.mark_idle(id);
        }
    }

    pub fn mark_idle(&mut self, id: NodeId) {
        if let Some(node) = self.nodes.get_mut(&id).filter(|node| node.inodes.is_empty()) {
            node.idle_since = Instant::now();
            self.idle.push_back((node.idle_since, id));
        }
    }

    /// Frees the nodes that nothing has referred to for a while.
    pub fn sweep(&mut self) {
        self.retrying.retain(|_, since| since.elapsed() < LINGER);
        while let Some(&(_, mut id)) = self.idle.front().filter(|(since, _)| since.elapsed() >= LINGER) {
            self.idle.pop_front();
            let is_unused = |node: &Node| node.inodes.is_empty() && node.children.is_empty() && node.overlay.is_empty();
            while self.nodes.get(&id).is_some_and(|node| is_unused(node) && node.idle_since.elapsed() >= LINGER) {
                let Some(node) = self.nodes.remove(&id) else { break };
                self.doubts.remove(&id);
                if let Some(hash) = node.target.whole_hash().filter(|hash| self.hash_tops.get(&hash.id()) == Some(&id))
                {
                    self.hash_tops.remove(&hash.id());
                }
                if let Some(parent) =
                    self.nodes.get_mut(&node.parent).filter(|parent| parent.children.get(&node.name) == Some(&id))
                {
                    parent.children.remove(&node.name);
                }
                id = node.parent;
            }
        }
    }
}
