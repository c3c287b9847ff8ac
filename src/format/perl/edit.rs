//! Applies a `Delta` to a `Graph`. The delta was made against data in which shared references are
//! written out, so it can reach one container by several paths. Its changes are first gathered into
//! one `Plan` per container and only then carried out.

use std::collections::{BTreeMap, HashMap};

use super::graph::{Container, Graph, Id, MAX_CLASS_BYTES, Node, REFERENCE_KEY, Slot, bad_class};
use super::moves::Moves;
use super::scalar::{Name, Scalar, StringKind};
use crate::error::{Error, Result};
use crate::limits;
use crate::value::{Delta, ListChange, MapChange, Step, Text, Value, diff};

impl Graph {
    /// With `makes_references`, a `REFERENCE_KEY` map becomes a reference to a scalar.
    pub(super) fn holding(value: &Value, makes_references: bool) -> Result<Self> {
        let mut builder = Builder { makes_references, ..Builder::default() };
        builder.graph.root = builder.node(value, None, 0)?;
        Ok(builder.graph)
    }

    /// `old` is this graph's value. Every node keeps its id.
    pub(super) fn edited(&self, old: &Value, delta: &Delta) -> Result<Self> {
        let has_references = self.nodes().iter().any(|node| matches!(node, Node::Reference(_)));
        let mut planner = Planner { graph: self, plans: BTreeMap::new(), moves: has_references.then(Moves::default) };
        let new_root = planner.gather(self.root, old, delta)?;
        let moves = planner.moves.unwrap_or_default();
        let mut builder = Builder { graph: self.clone(), habits: Habits::of(self), moves, makes_references: false };
        for (id, plan) in planner.plans {
            let container = builder.carry_out(self, id, plan)?;
            *builder.graph.holder_mut(id).ok_or_else(Delta::misfit)? = container;
        }
        if let Some(value) = new_root {
            builder.graph.root = builder.node(&value, Some(&self[self.root]), 0)?;
        }
        Ok(builder.graph)
    }
}

/// Indexes count in the old container.
#[derive(Default)]
struct Plan {
    class: Option<Option<Text>>,
    /// `None` removes the slot.
    replaced: HashMap<usize, Option<Value>>,
    renamed: HashMap<usize, Text>,
    /// By the index they go before.
    inserted: HashMap<usize, Vec<(Text, Value)>>,
    new_keys: HashMap<Text, Value>,
}

/// Fails if another use of the container asked for something else.
fn agree<T: PartialEq>(earlier: Option<T>, now: &T) -> Result<()> {
    if earlier.is_some_and(|earlier| earlier != *now) {
        return Err(Error::invalid(
            "it was changed in two ways through two uses of one shared reference; change it in one place",
        ));
    }
    Ok(())
}

struct Planner<'a> {
    graph: &'a Graph,
    plans: BTreeMap<Id, Plan>,
    moves: Option<Moves>,
}

impl Planner<'_> {
    fn plan(&mut self, id: Id) -> &mut Plan {
        self.plans.entry(id).or_default()
    }

    /// Returns the value that takes the node's place in its slot, if the node does not stay.
    fn gather(&mut self, id: Id, old: &Value, delta: &Delta) -> Result<Option<Value>> {
        if let Node::Reference(reference) = &self.graph[id] {
            return match self.gather(reference.referent(), old, delta)? {
                // One scalar over another is `$$reference = ...`.
                Some(new) if !new.is_container() && !old.is_container() => {
                    agree(self.plan(id).replaced.insert(0, Some(new.clone())), &Some(new)).map(|()| None)
                }
                other => Ok(other),
            };
        }
        match (delta, old) {
            (Delta::Map(changes), Value::Map(_)) => self.gather_entries(id, old, changes)?,
            (Delta::List(changes), Value::List(_)) => self.gather_items(id, old, changes)?,
            // Another class is `bless` on the same container, which keeps what it holds.
            (Delta::Replace(new), _) if new.type_of() == old.type_of() && new.class() != old.class() => {
                let class = new.class().cloned();
                agree(self.plan(id).class.replace(class.clone()), &class)?;
                let contents = match new.clone() {
                    Value::Map(map) => Value::Map(map.with_class(old.class().cloned())),
                    Value::List(list) => Value::List(list.with_class(old.class().cloned())),
                    scalar => scalar,
                };
                return diff(old, &contents).map_or(Ok(None), |delta| self.gather(id, old, &delta));
            }
            (Delta::Replace(new), _) => return Ok(Some(new.clone())),
            _ => return Err(Delta::misfit()),
        }
        Ok(None)
    }

    /// `None` removes the slot.
    fn gather_slot(&mut self, id: Id, index: usize, parent: &Value, delta: Option<&Delta>) -> Result<()> {
        let container = self.graph.container(id).filter(|container| index < container.slots.len());
        let container = container.ok_or_else(Delta::misfit)?;
        let step = container.step(index);
        let old = parent.child(&step).ok_or_else(Delta::misfit)?;
        let name_slot = |error: Error| error.under(&step);
        let new = match delta {
            Some(delta) => match self.gather(container.slots[index].target, old, delta).map_err(name_slot)? {
                None => return Ok(()),
                replacement => replacement,
            },
            None => None,
        };
        if let Some(moves) = self.moves.as_mut().filter(|_| new.is_none() || old.is_container()) {
            moves.note(self.graph, None, old, container.slots[index].target);
        }
        agree(self.plan(id).replaced.insert(index, new.clone()), &new).map_err(name_slot)
    }

    fn gather_entries(&mut self, id: Id, old: &Value, changes: &[MapChange]) -> Result<()> {
        let slots = &self.graph.container(id).ok_or_else(Delta::misfit)?.slots;
        let indexes: HashMap<&Text, usize> = slots.iter().map(|slot| &slot.key.text).zip(0..).collect();
        let index_of = |key: &Text| indexes.get(key).copied().ok_or_else(Delta::misfit);
        for change in changes {
            match change {
                MapChange::Edit { key, delta } => self.gather_slot(id, index_of(key)?, old, Some(delta))?,
                MapChange::Remove { key } => self.gather_slot(id, index_of(key)?, old, None)?,
                MapChange::Rename { key, to, delta } => {
                    let index = index_of(key)?;
                    agree(self.plan(id).renamed.insert(index, to.clone()), to).map_err(|error| error.under(key))?;
                    if delta.is_some() {
                        self.gather_slot(id, index, old, delta.as_ref())?;
                    }
                }
                MapChange::Insert { after, key, value } => {
                    let before = after.as_ref().map(index_of).transpose()?.map_or(0, |index| index + 1);
                    let plan = self.plan(id);
                    match plan.new_keys.insert(key.clone(), value.clone()) {
                        None => plan.inserted.entry(before).or_default().push((key.clone(), value.clone())),
                        earlier => agree(earlier, value).map_err(|error| error.under(key))?,
                    }
                }
            }
        }
        Ok(())
    }

    fn gather_items(&mut self, id: Id, old: &Value, changes: &[ListChange]) -> Result<()> {
        let mut inserted: HashMap<usize, Vec<(Text, Value)>> = HashMap::new();
        for change in changes {
            match change {
                ListChange::Edit { index, delta } => self.gather_slot(id, *index, old, Some(delta))?,
                ListChange::Remove { index } => self.gather_slot(id, *index, old, None)?,
                ListChange::Insert { before, value } => {
                    inserted.entry(*before).or_default().push((Text::default(), value.clone()));
                }
            }
        }
        for (before, items) in inserted {
            let earlier = self.plan(id).inserted.entry(before).or_default();
            if *earlier != items {
                earlier.extend(items);
            }
        }
        Ok(())
    }
}

/// How the program that wrote a file keeps text and booleans.
#[derive(Default)]
struct Habits {
    /// So that text keeps its kind when it is moved or copied.
    kinds: HashMap<Text, StringKind>,
    commonest_kind: StringKind,
    boolean_class: Option<&'static str>,
}

impl Habits {
    fn of(graph: &Graph) -> Self {
        let mut habits = Self::default();
        let mut note = |text: &Text, kind: StringKind| {
            if kind != StringKind::Plain && !text.is_ascii() {
                habits.kinds.insert(text.clone(), kind);
            }
        };
        for node in graph.nodes() {
            match node {
                Node::Scalar(Scalar { value: Value::String(text), kind, .. }) => note(text, *kind),
                Node::Scalar(scalar) => habits.boolean_class = habits.boolean_class.or(scalar.class),
                Node::Container(container) => {
                    container.slots.iter().for_each(|slot| note(&slot.key.text, slot.key.kind))
                }
                Node::Reference(_) | Node::Unsupported(_) => {}
            }
        }
        let count = |kind: &StringKind| habits.kinds.values().filter(|own| *own == kind).count();
        let kinds = [StringKind::Latin1Bytes, StringKind::Utf8Bytes, StringKind::Wide];
        habits.commonest_kind = kinds.into_iter().max_by_key(count).unwrap_or_default();
        habits
    }

    fn name(&self, text: &Text, previous: StringKind) -> Name {
        let kind = match previous {
            StringKind::Plain if !text.is_ascii() => self.kinds.get(text).copied().unwrap_or(self.commonest_kind),
            kind => kind,
        };
        Name::new(text.clone(), kind.fitted_to(text))
    }
}

#[derive(Default)]
struct Builder {
    graph: Graph,
    habits: Habits,
    moves: Moves,
    makes_references: bool,
}

impl Builder {
    fn carry_out(&mut self, old_graph: &Graph, id: Id, mut plan: Plan) -> Result<Container> {
        let old = old_graph.holder(id).ok_or_else(Delta::misfit)?;
        let class = plan.class.map_or_else(|| Ok(old.class.clone()), |class| self.class(class.as_ref()))?;
        let mut new = Container::new(old.is_hash, class);
        for index in 0..=old.slots.len() {
            for (key, value) in plan.inserted.remove(&index).unwrap_or_default() {
                new.slots.push(self.slot(&key, None, &value, 1)?);
            }
            let Some(mut slot) = old.slots.get(index).cloned() else { break };
            match plan.replaced.remove(&index) {
                Some(None) => continue,
                Some(Some(value)) => slot.target = self.node(&value, Some(&old_graph[slot.target]), 1)?,
                None => {}
            }
            if let Some(key) = plan.renamed.remove(&index) {
                slot.key = self.habits.name(&key, slot.key.kind);
            }
            new.slots.push(slot);
        }
        if plan.inserted.is_empty() { Ok(new) } else { Err(Delta::misfit()) }
    }

    fn class(&self, class: Option<&Text>) -> Result<Option<Name>> {
        if class
            .is_some_and(|class| class.is_empty() || class.len() > MAX_CLASS_BYTES || class.contains(char::is_control))
        {
            return Err(bad_class());
        }
        Ok(class.map(|class| self.habits.name(class, StringKind::Plain)))
    }

    /// `step` leads to the slot from a container that is new as well.
    fn slot(&mut self, key: &Text, step: Option<Step>, value: &Value, depth: usize) -> Result<Slot> {
        let mut target = self.node(value, None, depth)?;
        for class in self.moves.claim(&self.graph, step, value).into_iter().rev() {
            target = self.graph.add(self.graph.reference_to(target, class));
        }
        Ok(Slot { key: self.habits.name(key, StringKind::Plain), target, origin: None })
    }

    fn node(&mut self, value: &Value, previous: Option<&Node>, depth: usize) -> Result<Id> {
        if !value.is_container() {
            let previous = if let Some(Node::Scalar(scalar)) = previous { Some(scalar) } else { None };
            let scalar = self.scalar(value, previous);
            return Ok(self.graph.add(Node::Scalar(scalar)));
        }
        limits::check_depth(depth + 1)?;
        if let Value::Map(map) = value
            && let Some(referent) = map.get(REFERENCE_KEY).filter(|_| self.makes_references && map.len() == 1)
        {
            let target = self.node(referent, None, depth + 1)?;
            return Ok(self.graph.add(self.graph.reference_to(target, self.class(value.class())?)));
        }
        let mut container = Container::new(matches!(value, Value::Map(_)), self.class(value.class())?);
        for (step, child) in value.children() {
            let key = if let Step::Key(key) = &step { key.clone() } else { Text::default() };
            container
                .slots
                .push(self.slot(&key, Some(step.clone()), child, depth + 1).map_err(|error| error.under(step))?);
        }
        Ok(self.graph.add(Node::Container(container)))
    }

    fn scalar(&self, value: &Value, previous: Option<&Scalar>) -> Scalar {
        match (value, previous) {
            (Value::String(text), Some(Scalar { value: Value::Bytes(_), .. })) => {
                self.habits.name(text, StringKind::Utf8Bytes).into()
            }
            (Value::String(text) | Value::DateTime(text), _) => {
                self.habits.name(text, previous.map(|scalar| scalar.kind).unwrap_or_default()).into()
            }
            (Value::Bool(_), Some(Scalar { value: Value::Bool(_), class, .. })) => {
                Scalar { class: *class, ..Scalar::new(value.clone()) }
            }
            (Value::Bool(_), _) => Scalar { class: self.habits.boolean_class, ..Scalar::new(value.clone()) },
            _ => Scalar::new(value.clone()),
        }
    }
}
