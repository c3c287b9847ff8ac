//! `Spellings`: the scalars that a file has without quotes although readers disagree on them, such as
//! `mode: 0644`, `day: 2024-01-02` or the key `200`. A value does not record that, and `write` would make
//! them strings to every reader. So what is moved or copied is written as the file already has it.

use std::cell::OnceCell;
use std::collections::{HashMap, HashSet};
use std::hash::Hash;

use super::quote::fits_plain;
use super::schema::{self, Lookalike, is_portable_float};
use super::source::Source;
use super::tree::{Kind, NodeId, STREAM, Tree};
use crate::format::text::Encoding;
use crate::value::{Delta, List, ListChange, MapChange, Text, Value};

pub(super) struct Spellings<'a> {
    source: Source<'a>,
    tree: &'a Tree,
    encoding: Encoding,
    old: &'a Value,
    delta: &'a Delta,
    found: OnceCell<Found>,
}

/// A scalar's text, and whether it is a string rather than a float.
type Meaning = (Text, bool);

/// `None` stands for what has quotes or a tag somewhere, so that the file does not decide.
#[derive(Default)]
struct Found {
    keys: HashMap<Text, Option<Text>>,
    /// Whether all keys that are whole numbers are bare, if there are any.
    are_numbers_bare: Option<bool>,
    /// By the nearest key above.
    by_name: HashMap<(Text, Meaning), Option<Text>>,
    anywhere: HashMap<Meaning, Option<Text>>,
    /// What the change removes, and so may be moving to another name.
    departing: HashSet<Meaning>,
}

fn meaning(scalar: &Value) -> Option<Meaning> {
    match scalar {
        Value::String(text) => Lookalike::of(text).map(|_| (text.clone(), true)),
        Value::Float(text) if !is_portable_float(text) => Some((text.clone(), false)),
        _ => None,
    }
}

fn note<K: Eq + Hash>(table: &mut HashMap<K, Option<Text>>, key: K, bare: Option<&str>) {
    table.entry(key).or_insert_with(|| bare.map(Text::new)).take_if(|_| bare.is_none());
}

fn gather(value: &Value, found: &mut HashSet<Meaning>) {
    found.extend(meaning(value));
    value.children().for_each(|(_, child)| gather(child, found));
}

fn gather_removed(old: &Value, delta: &Delta, found: &mut HashSet<Meaning>) {
    let mut visit = |child: Option<&Value>, delta: Option<&Delta>| match (child, delta) {
        (Some(child), Some(delta)) => gather_removed(child, delta, found),
        (Some(child), None) => gather(child, found),
        (None, _) => {}
    };
    match (old, delta) {
        (Value::Map(map), Delta::Map(changes)) => changes.iter().for_each(|change| match change {
            MapChange::Remove { key } => visit(map.get(key), None),
            MapChange::Edit { key, delta } | MapChange::Rename { key, delta: Some(delta), .. } => {
                visit(map.get(key), Some(delta))
            }
            _ => {}
        }),
        (Value::List(list), Delta::List(changes)) => changes.iter().for_each(|change| match change {
            ListChange::Remove { index } => visit(list.by_number(*index as u64), None),
            ListChange::Edit { index, delta } => visit(list.by_number(*index as u64), Some(delta)),
            ListChange::Insert { .. } => {}
        }),
        _ => {}
    }
}

impl<'a> Spellings<'a> {
    /// For the change `delta` to `old`, which is what `source` means. Nothing is looked at until it is needed.
    pub fn new(source: Source<'a>, tree: &'a Tree, encoding: Encoding, old: &'a Value, delta: &'a Delta) -> Self {
        Self { source, tree, encoding, old, delta, found: OnceCell::new() }
    }

    /// Whether `key` is to go without the quotes that would make it a string.
    pub fn is_bare_key(&self, key: &str, in_flow: bool) -> bool {
        let is_usual = || match self.found().keys.get(key) {
            Some(known) => known.is_some(),
            None => List::parse_number(key).is_some() && self.found().are_numbers_bare == Some(true),
        };
        Lookalike::of(key).is_some() && key != "<<" && fits_plain(key, in_flow, self.encoding) && is_usual()
    }

    /// How `value` is to be written under the key `name`, or in a list there, if the file decides that.
    pub fn of_value(&self, name: &Text, value: &Value, in_flow: bool) -> Option<&str> {
        let (meaning, found) = (meaning(value)?, self.found());
        let moved = || found.anywhere.get(&meaning).filter(|_| found.departing.contains(&meaning));
        let spelling = found.by_name.get(&(name.clone(), meaning.clone())).or_else(moved)?;
        spelling.as_deref().filter(|spelling| fits_plain(spelling, in_flow, self.encoding))
    }

    /// The text of a scalar on one line, less its quotes, and whether it has neither those nor a tag.
    fn text(&self, id: NodeId) -> Option<(&'a str, bool)> {
        let node = self.tree.nodes[id];
        let has_tag = self.source.0[node.start()..node.body()].contains('!');
        match node.kind {
            Kind::Plain => Some((&self.source.0[node.body()..node.end()], !has_tag)),
            Kind::SingleQuoted | Kind::DoubleQuoted => Some((&self.source.0[node.body() + 1..node.end() - 1], false)),
            _ => None,
        }
    }

    fn found(&self) -> &Found {
        self.found.get_or_init(|| {
            let mut found = Found::default();
            gather_removed(self.old, self.delta, &mut found.departing);
            self.survey(STREAM, "", &mut found);
            found
        })
    }

    fn survey(&self, id: NodeId, name: &str, found: &mut Found) {
        if let Some((text, is_bare)) = self.text(id) {
            let value = if is_bare { schema::plain(text) } else { Value::string(text) };
            if let Some(meaning) = meaning(&value) {
                note(&mut found.by_name, (name.into(), meaning.clone()), is_bare.then_some(text));
                note(&mut found.anywhere, meaning, is_bare.then_some(text));
            }
        } else if matches!(self.tree.nodes[id].kind, Kind::BlockMap | Kind::FlowMap | Kind::Pair) {
            for (key, value) in self.tree.pairs(id) {
                let (name, is_bare) = self.text(key).unwrap_or_default();
                if Lookalike::of(name).is_some() {
                    note(&mut found.keys, name.into(), is_bare.then_some(name));
                }
                if List::parse_number(name).is_some() {
                    *found.are_numbers_bare.get_or_insert(true) &= is_bare;
                }
                self.survey(value, name, found);
            }
        } else {
            self.tree.children(id).for_each(|child| self.survey(child, name, found));
        }
    }
}
