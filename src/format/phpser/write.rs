//! Writes serialized PHP. An edit first becomes a `Plan` of changes by cell, because a shared cell
//! can be reached by several keys. The `Writer` then spells each cell out where it first occurs and
//! numbers the references anew.

use std::borrow::Cow;
use std::collections::HashMap;

use super::names::{self, CASE_KEY, PAYLOAD_KEY};
use super::read::{Cell, Entry, Graph, Kind, Payload};
use crate::error::{Error, Result};
use crate::format::slots::{self, Slot};
use crate::limits;
use crate::value::{Delta, ListChange, MapChange, Tagged, Text, Value, portable};

pub(super) fn encode(value: &Value) -> Result<Vec<u8>> {
    let (graph, plan) = (Graph::default(), Plan::default());
    let mut writer = Writer::new(&[], &graph, &plan);
    writer.new_cell(value, 0)?;
    Ok(writer.out)
}

pub(super) fn edit(old: &[u8], graph: &Graph, delta: &Delta) -> Result<Vec<u8>> {
    let mut plan = Plan::default();
    plan.add(graph, 0, delta)?;
    let mut writer = Writer::new(old, graph, &plan);
    writer.cell(0, 0)?;
    Ok(writer.out)
}

/// Whether PHP can load `value` as an object. Other objects become arrays with `__CLASS__`.
pub(super) fn is_object(value: &Value) -> bool {
    let Value::Map(map) = value else { return false };
    map.class().is_some_and(|class| names::is_class_name(class)) && map.iter().all(|(key, _)| !key.starts_with('\0'))
}

#[derive(Default)]
struct Plan<'a> {
    by_variable: HashMap<usize, &'a Delta>,
    by_container: HashMap<usize, &'a Delta>,
    replaced: HashMap<usize, Value>,
}

impl<'a> Plan<'a> {
    fn add(&mut self, graph: &'a Graph, index: usize, delta: &'a Delta) -> Result<()> {
        if !Self::record(&mut self.by_variable, index, delta)? {
            return Ok(());
        }
        let body = body_of(graph, index);
        let Cell { kind, value, .. } = &graph.cells[body];
        match (kind, delta) {
            (Kind::Container(entries), Delta::Map(_) | Delta::List(_)) => {
                if Self::record(&mut self.by_container, body, delta)? {
                    for (position, slot) in slots::after(value, delta)?.iter().enumerate() {
                        if let (Some(old), Some(delta)) = (slot.index, slot.delta) {
                            self.add(graph, entries[old].cell, delta).map_err(|e| e.under(slot.step(position)))?;
                        }
                    }
                }
            }
            _ => {
                let new = delta.apply(value)?;
                if self.replaced.insert(index, new.clone()).is_some_and(|earlier| earlier != new) {
                    return Err(conflict());
                }
            }
        }
        Ok(())
    }

    /// Whether `delta` is news for this cell. Two different ones combine only if both just edit children.
    fn record(seen: &mut HashMap<usize, &'a Delta>, index: usize, delta: &'a Delta) -> Result<bool> {
        let keeps_layout = |delta: &Delta| match delta {
            Delta::Replace(_) => false,
            Delta::Map(changes) => changes.iter().all(|change| matches!(change, MapChange::Edit { .. })),
            Delta::List(changes) => changes.iter().all(|change| matches!(change, ListChange::Edit { .. })),
        };
        match seen.insert(index, delta) {
            Some(earlier) if earlier == delta => Ok(false),
            Some(earlier) if !keeps_layout(earlier) || !keeps_layout(delta) => Err(conflict()),
            _ => Ok(true),
        }
    }
}

fn conflict() -> Error {
    Error::invalid("is a reference to data that another key changes differently; make the change under one key only")
}

fn body_of(graph: &Graph, index: usize) -> usize {
    if let Kind::Alias(object) = graph.cells[index].kind { object } else { index }
}

struct Writer<'a> {
    old: &'a [u8],
    graph: &'a Graph,
    plan: &'a Plan<'a>,
    out: Vec<u8>,
    last_number: usize,
    /// The new number of each old variable, and of the variable that spells out each old value.
    variables: Vec<Option<usize>>,
    bodies: Vec<Option<usize>>,
    last_sure_number: Option<usize>,
    /// Whether any number so far means something else than it did.
    is_renumbered: bool,
}

impl<'a> Writer<'a> {
    fn new(old: &'a [u8], graph: &'a Graph, plan: &'a Plan<'a>) -> Self {
        let (variables, bodies) = (vec![None; graph.cells.len()], vec![None; graph.cells.len()]);
        let out = Vec::with_capacity(old.len());
        Self { old, graph, plan, out, last_number: 0, variables, bodies, last_sure_number: None, is_renumbered: false }
    }

    fn push(&mut self, text: impl AsRef<[u8]>) {
        self.out.extend_from_slice(text.as_ref());
    }

    fn counted(&mut self, kind: &str, content: &[u8], end: &str) {
        self.push(format!("{kind}:{}:\"", content.len()));
        self.push(content);
        self.push(end);
    }

    /// A name in the encoding that it has elsewhere in the file.
    fn spelled<'n>(&self, name: &'n str) -> Cow<'n, [u8]> {
        if self.graph.latin1_names.contains(name) {
            return name.chars().map(|character| character as u8).collect();
        }
        name.as_bytes().into()
    }

    fn reference(&mut self, kind: char, number: usize) -> Result<()> {
        if self.last_sure_number.is_some_and(|sure| number > sure) {
            return Err(unknown_numbering());
        }
        self.push(format!("{kind}:{number};"));
        Ok(())
    }

    fn count_payload(&mut self, payload: Payload) -> Result<()> {
        if payload.has_references && self.is_renumbered {
            return Err(unknown_numbering());
        }
        self.last_sure_number = self.last_sure_number.or(payload.numbers.is_none().then_some(self.last_number));
        self.last_number += payload.numbers.unwrap_or(0);
        Ok(())
    }

    fn cell(&mut self, index: usize, depth: usize) -> Result<()> {
        if let Some(number) = self.variables[index] {
            return self.reference('R', number);
        }
        let (graph, plan, old) = (self.graph, self.plan, self.old);
        self.last_number += 1;
        self.variables[index] = Some(self.last_number);
        self.is_renumbered |= graph.cells[index].number != self.last_number;
        if let Some(value) = plan.replaced.get(&index) {
            self.is_renumbered |= graph.cells[index].value.is_container();
            return self.value(value, depth);
        }
        let body = body_of(graph, index);
        if let Some(number) = self.bodies[body] {
            return self.reference('r', number);
        }
        self.bodies[body] = Some(self.last_number);
        let Cell { span, value, kind, .. } = &graph.cells[body];
        match kind {
            Kind::Container(entries) => {
                let delta = plan.by_container.get(&body);
                let slots = delta.map_or_else(|| Ok(slots::kept(value)), |delta| slots::after(value, delta))?;
                if slots.len() == entries.len() {
                    self.push(&old[span.clone()]);
                } else {
                    self.start(value.class(), slots.len());
                }
                self.children(&slots, entries, value.class().is_some(), depth + 1)
            }
            _ => {
                self.push(&old[span.clone()]);
                if let Kind::Custom(payload) = kind { self.count_payload(*payload) } else { Ok(()) }
            }
        }
    }

    fn start(&mut self, class: Option<&Text>, count: usize) {
        match class {
            Some(class) => self.counted("O", &self.spelled(class), "\""),
            None => self.push("a"),
        }
        self.push(format!(":{count}:{{"));
    }

    fn children(&mut self, slots: &[Slot], entries: &[Entry], is_object: bool, depth: usize) -> Result<()> {
        limits::check_depth(depth)?;
        let old = self.old;
        for (position, slot) in slots.iter().enumerate() {
            let entry = slot.index.map(|index| &entries[index]);
            let keeps_key = if slot.key.is_some() { !slot.is_renamed } else { slot.index == Some(position) };
            let mut write = || {
                match entry.filter(|_| keeps_key) {
                    Some(entry) => self.push(&old[entry.key.clone()]),
                    None => self.key(&slot.step(position), is_object)?,
                }
                match entry {
                    Some(entry) => self.cell(entry.cell, depth),
                    None => self.new_cell(slot.value, depth),
                }
            };
            write().map_err(|error| error.under(slot.step(position)))?;
        }
        self.push("}");
        Ok(())
    }

    fn key(&mut self, key: &str, is_property: bool) -> Result<()> {
        match names::integer_key(key) {
            _ if is_property && key.starts_with('\0') => {
                return Err(Error::invalid(
                    "a property cannot start with NUL; write NAME:protected or NAME:CLASS:private",
                ));
            }
            _ if is_property => self.counted("s", &self.spelled(&names::property_of_key(key)), "\";"),
            Some(number) => self.push(format!("i:{number};")),
            None => self.counted("s", &self.spelled(key), "\";"),
        }
        Ok(())
    }

    fn new_cell(&mut self, value: &Value, depth: usize) -> Result<()> {
        self.last_number += 1;
        self.is_renumbered |= !self.graph.cells.is_empty();
        self.value(value, depth)
    }

    fn value(&mut self, value: &Value, depth: usize) -> Result<()> {
        match value {
            Value::Tagged(_) => return Err(Tagged::refusal()),
            Value::Null => self.push("N;"),
            Value::Bool(flag) => self.push(if *flag { "b:1;" } else { "b:0;" }),
            Value::Integer(digits) => {
                let too_large = |_| Error::invalid("PHP's integers have 64 bits; store this one as a string");
                self.push(format!("i:{};", digits.parse::<i64>().map_err(too_large)?));
            }
            Value::Float(digits) => {
                let is_word = digits.ends_with(['f', 'n']);
                let whole = digits.strip_suffix(".0").unwrap_or(digits);
                self.push(format!("d:{};", if is_word { digits.to_ascii_uppercase() } else { whole.to_owned() }));
            }
            Value::String(_) | Value::Bytes(_) | Value::DateTime(_) => self.counted("s", value.scalar_bytes(), "\";"),
            Value::List(_) | Value::Map(_) => return self.container(value, depth),
        }
        Ok(())
    }

    fn container(&mut self, value: &Value, depth: usize) -> Result<()> {
        let slots = slots::added(value);
        if let Some(class) = value.class() {
            let is_known = matches!(value, Value::Map(_)) && self.graph.foreign_classes.contains(class);
            if let Some(plain) = portable::wrap_object(value).filter(|_| !is_known && !is_object(value)) {
                return self.container(&plain, depth);
            }
            match slots[..] {
                [Slot { key: Some(key), value: Value::String(case), .. }] if key == CASE_KEY => {
                    self.counted("E", &self.spelled(&format!("{class}:{case}")), "\";");
                    return Ok(());
                }
                [Slot { key: Some(key), value: payload @ (Value::String(_) | Value::Bytes(_)), .. }]
                    if key == PAYLOAD_KEY =>
                {
                    let payload = payload.scalar_bytes();
                    self.counted("C", &self.spelled(class), &format!("\":{}:{{", payload.len()));
                    self.push([payload, b"}"].concat());
                    return self.count_payload(Payload::examine(payload));
                }
                _ => {}
            }
        }
        self.start(value.class(), slots.len());
        self.children(&slots, &[], value.class().is_some(), depth + 1)
    }
}

fn unknown_numbering() -> Error {
    Error::invalid(
        "the change would renumber references in or after an object with a format of its own; make it in PHP instead",
    )
}
