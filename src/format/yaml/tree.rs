//! `Tree`: where each node of a YAML file lies, as one flat array in file order. `read` builds it
//! beside the value, and `edit` walks the two together.

use std::borrow::Cow;
use std::collections::HashMap;

use crate::value::{Map, Text, Value};

/// Opens a file that is a list of documents although it has fewer than two left.
pub(super) const STREAM_MARK: &str = "# persistfs: a list of documents";

/// An index into `Tree::nodes`.
pub(super) type NodeId = usize;
/// The node whose children are the documents.
pub(super) const STREAM: NodeId = 0;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    /// A null or an empty string that takes no text.
    Empty,
    /// The value of a key that has no colon.
    Absent,
    Plain,
    SingleQuoted,
    DoubleQuoted,
    Literal,
    Folded,
    Alias,
    BlockMap,
    BlockList,
    FlowMap,
    FlowList,
    /// A map without braces in a flow list: `[key: value]`.
    Pair,
    Stream,
}

/// A map's children are its keys and values in turn. Offsets fit 32 bits as `MAX_BYTES` does.
#[derive(Clone, Copy)]
pub(super) struct Node {
    /// For a key or an item, where its entry starts; for a value, just after its colon.
    pub lead: u32,
    /// Where the anchor and tag start, or the body without them.
    pub start: u32,
    pub body: u32,
    pub end: u32,
    /// The first node that is not this one or inside it.
    pub next: u32,
    pub kind: Kind,
    /// Whether the tag is one of YAML's own, and so fixes the type.
    pub typed: bool,
    /// Whether it is an alias or has one inside.
    pub has_alias: bool,
    /// Whether an alias refers to it.
    pub aliased: bool,
}

impl Node {
    pub fn lead(self) -> usize {
        self.lead as usize
    }

    pub fn start(self) -> usize {
        self.start as usize
    }

    pub fn body(self) -> usize {
        self.body as usize
    }

    pub fn end(self) -> usize {
        self.end as usize
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Role {
    Own,
    /// A later entry has the same key.
    Shadowed,
    /// `<<`, with a map or a list of maps.
    Merge,
}

/// A map entry as the file has it.
#[derive(Clone)]
pub(super) struct Entry {
    pub key: Text,
    pub value: Value,
    pub role: Role,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Opening {
    Bare,
    Dashes,
    Directives,
}

/// What surrounds one document's root node.
#[derive(Clone, Copy)]
pub(super) struct Frame {
    /// The start of its first line.
    pub start: usize,
    pub opening: Opening,
    /// Whether `...` ends it.
    pub closed: bool,
}

#[derive(Default)]
pub(super) struct Tree {
    pub nodes: Vec<Node>,
    pub frames: Vec<Frame>,
    /// Each alias's anchored node.
    pub targets: HashMap<NodeId, NodeId>,
    /// The entries of maps with merges or duplicates. Other maps' entries are those of their value.
    pub irregular: HashMap<NodeId, Vec<Entry>>,
    /// Whether the value is the list of documents, rather than the only one.
    pub is_list: bool,
}

impl Tree {
    pub fn children(&self, parent: NodeId) -> impl Iterator<Item = NodeId> {
        let end = self.nodes[parent].next as usize;
        let inside = move |id: NodeId| (id < end).then_some(id);
        std::iter::successors(inside(parent + 1), move |&id| inside(self.nodes[id].next as usize))
    }

    /// The key and value nodes of a map.
    pub fn pairs(&self, map: NodeId) -> impl Iterator<Item = (NodeId, NodeId)> {
        let mut children = self.children(map);
        std::iter::from_fn(move || children.next().zip(children.next()))
    }

    /// The entries of the map node `id`, which means `map`, one for each of its `pairs`.
    pub fn entries(&self, id: NodeId, map: &Map) -> Cow<'_, [Entry]> {
        let own = |(key, value): (&Text, &Value)| Entry { key: key.clone(), value: value.clone(), role: Role::Own };
        self.irregular.get(&id).map_or_else(|| map.iter().map(own).collect(), Cow::from)
    }

    /// The node and all inside it.
    pub fn subtree(&self, id: NodeId) -> std::ops::Range<NodeId> {
        id..self.nodes[id].next as usize
    }
}

/// The maps that a `<<` entry with this value merges, strongest first.
pub(super) fn merge_sources(value: &Value) -> Option<Vec<&Map>> {
    fn as_map(value: &Value) -> Option<&Map> {
        if let Value::Map(map) = value { Some(map) } else { None }
    }
    match value {
        Value::List(list) => list.iter().map(as_map).collect(),
        _ => as_map(value).map(|map| vec![map]),
    }
}

/// The map that `entries` mean. Inherited keys stand where their `<<` does.
pub(super) fn resolve_entries<'a>(entries: impl Iterator<Item = &'a Entry> + Clone) -> Map {
    let own = entries.clone().filter(|entry| entry.role == Role::Own);
    let own: Map = own.map(|entry| (entry.key.clone(), entry.value.clone())).collect();
    if entries.clone().all(|entry| entry.role == Role::Own) {
        return own;
    }
    let mut map = Map::default();
    for entry in entries {
        if entry.role != Role::Merge {
            map.insert(entry.key.clone(), entry.value.clone());
            continue;
        }
        let mut inherited = Map::default();
        for (key, value) in merge_sources(&entry.value).into_iter().flatten().flat_map(Map::iter) {
            if !own.contains_key(key) && !inherited.contains_key(key) {
                inherited.insert(key.clone(), value.clone());
                map.insert(key.clone(), value.clone());
            }
        }
    }
    map
}
