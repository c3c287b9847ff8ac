//! `Moves`: a `Value` shows only what a reference to a scalar refers to, and a `Delta` knows no move
//! to another parent. This finds the references again that such a move would drop.

use std::collections::{HashMap, VecDeque};

use super::graph::{Graph, Id, Node};
use super::scalar::Name;
use crate::value::{Step, Value};

/// The references in what one edit removes. The same values, if it adds them, were moved.
#[derive(Default)]
pub(super) struct Moves {
    /// By a value's text and its key, which a value that was itself removed does not have.
    departed: HashMap<(Option<Step>, Vec<u8>), Departed>,
}

/// In the order of the data, so that equal values under equal keys are not confused.
type Departed = VecDeque<(Value, Id)>;

impl Moves {
    /// `value` is what the node `id` shows.
    pub(super) fn note(&mut self, graph: &Graph, step: Option<Step>, value: &Value, id: Id) {
        let slots = graph.container(graph.dereferenced(id)).into_iter().flat_map(|container| &container.slots);
        for (slot, (step, child)) in slots.zip(value.children()) {
            self.note(graph, Some(step), child, slot.target);
        }
        if !value.is_container() || matches!(graph[id], Node::Reference(_)) {
            self.departed.entry((step, value.scalar_bytes().into())).or_default().push_back((value.clone(), id));
        }
    }

    /// The class of each reference that led to `value` where it came from, outermost first.
    pub(super) fn claim(&mut self, graph: &Graph, step: Option<Step>, value: &Value) -> Vec<Option<Name>> {
        let mut classes = Vec::new();
        if !self.departed.is_empty()
            && let Some(departed) = self.departed.get_mut(&(step, value.scalar_bytes().into()))
            && let Some(at) = departed.iter().position(|(old, _)| old == value)
            && let Some((_, mut id)) = departed.remove(at)
        {
            while let Node::Reference(reference) = &graph[id] {
                classes.push(reference.class.clone());
                id = reference.referent();
            }
        }
        classes
    }
}
