//! `Graph`: Perl data as nodes that refer to each other by `Id`, so that two slots can hold the same
//! array, hash or boolean object. Readers build one, `edit` changes a copy, and writers walk it.

use super::scalar::{Name, Scalar};
use crate::error::{Error, Result};
use crate::limits::{self, Expansion};
use crate::value::{List, Map, Step, Text, Value};

pub(super) type Id = usize;

pub(super) const CYCLE: &str = "a reference to something that contains it (a cycle)";
pub(super) const CODE: &str = "a code reference";
pub(super) const GLOB: &str = "a glob or file handle";
pub(super) const REGEXP: &str = "a regular expression";
pub(super) const VERSION_STRING: &str = "a version string";

/// The only key of a map that stands for a reference to a scalar outside its file.
pub(super) const REFERENCE_KEY: &str = "__SCALARREF__";

/// A file names a class once, but a view repeats it for each object.
pub(super) const MAX_CLASS_BYTES: usize = 1024;

pub(super) fn bad_class() -> Error {
    Error::invalid("the class is not a name that a Perl package can have")
}

pub(super) fn unsupported(what: &str) -> Error {
    Error::invalid(format!("{what} cannot be shown as data; store only hashes, arrays, strings and numbers"))
}

#[derive(Clone, Default)]
pub(super) struct Graph {
    nodes: Vec<Node>,
    pub(super) root: Id,
}

#[derive(Clone)]
pub(super) enum Node {
    Scalar(Scalar),
    Container(Container),
    /// A reference to a scalar, which is its one slot and may hold a reference in turn.
    Reference(Container),
    /// Refused by `Graph::value`, which knows the key even where a format puts it after the value.
    Unsupported(&'static str),
}

#[derive(Clone, Default)]
pub(super) struct Container {
    pub(super) is_hash: bool,
    pub(super) class: Option<Name>,
    pub(super) slots: Vec<Slot>,
}

#[derive(Clone)]
pub(super) struct Slot {
    /// Empty in an array.
    pub(super) key: Name,
    pub(super) target: Id,
    /// The slot's index in the file that was read, where a syntax keeps notes on it.
    pub(super) origin: Option<usize>,
}

impl Container {
    pub(super) fn new(is_hash: bool, class: Option<Name>) -> Self {
        Self { is_hash, class, slots: Vec::new() }
    }

    /// Adds a slot that was read from the file.
    pub(super) fn push(&mut self, key: Name, target: Id) {
        self.slots.push(Slot { key, target, origin: Some(self.slots.len()) });
    }

    /// What a `Node::Reference` refers to.
    pub(super) fn referent(&self) -> Id {
        self.slots[0].target
    }

    pub(super) fn has_sorted_keys(&self) -> bool {
        self.slots.is_sorted_by_key(|slot| slot.key.bytes())
    }

    /// As `try_each`; if `is_sorted`, in the order of Perl's `sort keys`.
    pub(super) fn try_in_order<'a>(
        &'a self,
        is_sorted: bool,
        mut visit: impl FnMut(usize, &'a Slot) -> Result<()>,
    ) -> Result<()> {
        let mut slots: Vec<(usize, &Slot)> = self.slots.iter().enumerate().collect();
        if is_sorted && self.is_hash {
            slots.sort_by_cached_key(|(_, slot)| slot.key.bytes());
        }
        slots
            .into_iter()
            .try_for_each(|(index, slot)| visit(index, slot).map_err(|error| error.under(self.step(index))))
    }

    pub(super) fn step(&self, index: usize) -> Step {
        if self.is_hash { Step::Key(self.slots[index].key.text.clone()) } else { Step::Item(index as u64) }
    }

    pub(super) fn class_text(&self) -> Option<&Text> {
        self.class.as_ref().map(|class| &class.text)
    }

    /// Calls `visit` for each slot and names the slot in its error.
    pub(super) fn try_each<'a>(&'a self, mut visit: impl FnMut(usize, &'a Slot) -> Result<()>) -> Result<()> {
        let mut slots = self.slots.iter().enumerate();
        slots.try_for_each(|(index, slot)| visit(index, slot).map_err(|error| error.under(self.step(index))))
    }
}

impl Node {
    /// Whether Perl holds it by reference.
    pub(super) fn is_reference(&self) -> bool {
        !matches!(self, Self::Scalar(Scalar { class: None, .. }))
    }

    pub(super) fn class(&self) -> Option<Name> {
        match self {
            Self::Scalar(scalar) => scalar.class.map(|class| Name::from_bytes(class.as_bytes())),
            Self::Container(container) | Self::Reference(container) => container.class.clone(),
            Self::Unsupported(_) => None,
        }
    }
}

impl std::ops::Index<Id> for Graph {
    type Output = Node;

    fn index(&self, id: Id) -> &Node {
        &self.nodes[id]
    }
}

impl std::ops::IndexMut<Id> for Graph {
    fn index_mut(&mut self, id: Id) -> &mut Node {
        &mut self.nodes[id]
    }
}

impl Graph {
    pub(super) fn add(&mut self, node: Node) -> Id {
        self.nodes.push(node);
        self.nodes.len() - 1
    }

    /// An id for a container that is still being read.
    pub(super) fn reserve(&mut self) -> Id {
        self.add(Node::Unsupported(CYCLE))
    }

    pub(super) fn nodes(&self) -> &[Node] {
        &self.nodes
    }

    pub(super) fn container(&self, id: Id) -> Option<&Container> {
        match &self.nodes[id] {
            Node::Container(container) => Some(container),
            _ => None,
        }
    }

    /// Whatever has slots: a container, or a reference to a scalar.
    pub(super) fn holder(&self, id: Id) -> Option<&Container> {
        match &self.nodes[id] {
            Node::Container(holder) | Node::Reference(holder) => Some(holder),
            _ => None,
        }
    }

    pub(super) fn holder_mut(&mut self, id: Id) -> Option<&mut Container> {
        match &mut self.nodes[id] {
            Node::Container(holder) | Node::Reference(holder) => Some(holder),
            _ => None,
        }
    }

    /// A reference to a scalar that holds `target`, or the boolean that it is in this class.
    pub(super) fn reference_to(&self, target: Id, class: Option<Name>) -> Node {
        if let (Node::Scalar(scalar @ Scalar { class: None, .. }), Some(class)) = (&self[target], &class)
            && let Some(boolean) = scalar.blessed(&class.text)
        {
            return Node::Scalar(boolean);
        }
        let mut reference = Container::new(false, class);
        reference.push(Name::default(), target);
        Node::Reference(reference)
    }

    /// The node behind any references to scalars. The graph has no cycle.
    pub(super) fn dereferenced(&self, mut id: Id) -> Id {
        while let Node::Reference(reference) = &self[id] {
            id = reference.referent();
        }
        id
    }

    /// How many slots hold each node, among those that `counts` accepts by container and slot.
    pub(super) fn uses(&self, counts: impl Fn(Id, &Slot) -> bool) -> Vec<u32> {
        let mut uses = vec![0; self.nodes.len()];
        let mut seen = vec![false; self.nodes.len()];
        let mut pending = vec![self.root];
        while let Some(id) = pending.pop() {
            for slot in self.holder(id).into_iter().flat_map(|container| &container.slots) {
                uses[slot.target] += u32::from(counts(id, slot));
                if !std::mem::replace(&mut seen[slot.target], true) {
                    pending.push(slot.target);
                }
            }
        }
        uses
    }

    /// The data with every shared reference written out, and references to scalars followed.
    pub(super) fn value(&self) -> Result<Value> {
        self.unfold(false)
    }

    /// As `value`, but with a `REFERENCE_KEY` map for each reference to a scalar.
    pub(super) fn exported(&self) -> Result<Value> {
        self.unfold(true)
    }

    fn unfold(&self, spells_references: bool) -> Result<Value> {
        let (uses, visits, expansion) = (self.uses(|_, _| true), Default::default(), Expansion::default());
        Ok(Unfolding { graph: self, spells_references, uses, visits, expansion }.node(self.root, 0)?.value)
    }
}

#[derive(Clone)]
struct Unfolded {
    value: Value,
    values: usize,
    bytes: usize,
    depth: usize,
}

struct Unfolding<'a> {
    graph: &'a Graph,
    spells_references: bool,
    uses: Vec<u32>,
    /// The root and the shared nodes that were reached; `None` while inside one.
    visits: hashbrown::HashMap<Id, Option<Unfolded>>,
    expansion: Expansion,
}

impl Unfolding<'_> {
    fn node(&mut self, id: Id, depth: usize) -> Result<Unfolded> {
        if self.uses[id] == 1 && id != self.graph.root {
            return self.first_use(id, depth);
        }
        if let Some(visit) = self.visits.get(&id) {
            let known = visit.clone().ok_or_else(|| unsupported(CYCLE))?;
            limits::check_depth(depth + known.depth)?;
            self.expansion.add(known.values, known.bytes)?;
            return Ok(known);
        }
        self.visits.insert(id, None);
        let unfolded = self.first_use(id, depth)?;
        self.visits.insert(id, Some(unfolded.clone()));
        Ok(unfolded)
    }

    fn first_use(&mut self, id: Id, depth: usize) -> Result<Unfolded> {
        let container = match &self.graph[id] {
            Node::Unsupported(what) => return Err(unsupported(what)),
            Node::Scalar(Scalar { value, .. }) => {
                return Ok(Unfolded { value: value.clone(), values: 1, bytes: value.scalar_bytes().len(), depth: 0 });
            }
            Node::Container(container) | Node::Reference(container) => container,
        };
        limits::check_depth(depth + 1)?;
        let class = container.class_text().cloned();
        if class.as_ref().is_some_and(|class| class.len() > MAX_CLASS_BYTES) {
            return Err(bad_class());
        }
        if let Node::Reference(reference) = &self.graph[id] {
            let mut inner = self.node(reference.referent(), depth + 1)?;
            inner.bytes += class.as_deref().map_or(0, str::len);
            if self.spells_references {
                inner.value = Value::Map(Map::from_iter([(REFERENCE_KEY, inner.value)]).with_class(class));
            }
            return Ok(Unfolded { values: inner.values + 1, depth: inner.depth + 1, ..inner });
        }
        let mut whole =
            Unfolded { value: Value::Null, values: 1, bytes: class.as_deref().map_or(0, str::len), depth: 1 };
        let (mut map, mut items) = (container.is_hash.then(Map::default), Vec::new());
        container.try_each(|_, slot| {
            let child = self.node(slot.target, depth + 1)?;
            whole.values += child.values;
            whole.bytes += child.bytes + slot.key.text.len();
            whole.depth = whole.depth.max(child.depth + 1);
            match &mut map {
                Some(map) if map.contains_key(&slot.key.text) => {
                    return Err(Error::invalid("the key appears twice, perhaps in two encodings; remove one"));
                }
                Some(map) => _ = map.insert(slot.key.text.clone(), child.value),
                None => items.push(child.value),
            }
            Ok(())
        })?;
        whole.value = match map {
            Some(map) => Value::Map(map.with_class(class)),
            None => Value::List(List::from(items).with_class(class)),
        };
        Ok(whole)
    }
}
