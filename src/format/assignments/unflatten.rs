//! Takes a saved INI or env view back to the nested data that `flat` made it from.

use std::collections::{HashMap, HashSet};

use super::flat::Flattened;
use super::syntax::Syntax;
use crate::error::{Error, Result};
use crate::value::{KeyPath, List, Op, Step, Text, Value};

/// `original` with the changes that turned its flat view into `parsed`.
pub fn reshape(syntax: &dyn Syntax, parsed: &Value, original: &Value) -> Result<Value> {
    let flat = Flattened::new(syntax, original, false)?;
    let containers = flat.containers.iter().rev().cloned().collect();
    let mut nested = Nested { flat: &flat, value: original.clone(), containers, in_use: HashSet::new() };
    let mut removed = Vec::new();
    for leaf in &flat.leaves {
        let names: KeyPath = leaf.section.iter().chain([&leaf.name]).cloned().map(Step::Key).collect();
        match parsed.at(&names).filter(|saved| !saved.is_container()) {
            Some(saved) if *saved == leaf.text => _ = nested.in_use.insert(leaf.path.clone()),
            Some(saved) => {
                nested.set(leaf.path.clone(), Value::from_written(saved.scalar_bytes(), original.at(&leaf.path)))?
            }
            None if leaf.path.is_empty() => nested.value = Value::empty_map(),
            None => removed.push(&leaf.path),
        }
    }
    nested.add_new_names(parsed)?;
    // Last, so that a new list item does not get the number of a removed one.
    for path in removed {
        nested.remove_if_unused(path)?;
    }
    for (name, path) in flat.containers.iter().rev() {
        if !flat.has_sections() || !parsed.child(&Step::Key(name.clone())).is_some_and(Value::is_container) {
            nested.remove_if_unused(path)?;
        }
    }
    Ok(nested.value)
}

fn entries(map: &Value) -> impl Iterator<Item = (&Text, &Value)> {
    (if let Value::Map(map) = map { Some(map.iter()) } else { None }).into_iter().flatten()
}

struct Nested<'a> {
    flat: &'a Flattened<'a>,
    value: Value,
    containers: HashMap<Text, KeyPath>,
    /// The paths for which the saved view has a line.
    in_use: HashSet<KeyPath>,
}

impl Nested<'_> {
    fn set(&mut self, path: KeyPath, value: Value) -> Result<()> {
        self.in_use.insert(path.clone());
        self.value.apply(&Op::Set(path, value))
    }

    fn remove_if_unused(&mut self, path: &KeyPath) -> Result<()> {
        if !self.in_use.contains(path) && self.value.at(path).is_some_and(|old| old.children().next().is_none()) {
            self.value.apply(&Op::Remove(path.clone()))?;
        }
        Ok(())
    }

    fn add_new_names(&mut self, parsed: &Value) -> Result<()> {
        let shown = self.flat.to_value();
        for (name, saved) in entries(parsed) {
            let before = shown.child(&Step::Key(name.clone())).filter(|old| old.is_container() == saved.is_container());
            if before.is_none() {
                let is_nested = saved.is_container() || !self.flat.has_sections();
                let path = is_nested.then(|| self.path_by_prefix(name)).flatten().or_else(|| self.path_in(&[], name));
                let path = self.add(path, saved).map_err(|error| error.under(name))?;
                if saved.is_container() {
                    self.containers.insert(name.clone(), path);
                }
            }
            for (key, value) in entries(saved) {
                if before.and_then(|section| section.child(&Step::Key(key.clone()))).is_none() {
                    let path = self.containers.get(name).and_then(|section| self.path_in(section, key));
                    self.add(path, value).map_err(|error| error.under(key).under(name))?;
                }
            }
        }
        Ok(())
    }

    /// Adds a value, or a section without its values.
    fn add(&mut self, path: Option<KeyPath>, saved: &Value) -> Result<KeyPath> {
        let nowhere = || Error::invalid("cannot be added here: a list takes only numbers as names, and a value none");
        let path = path.ok_or_else(nowhere)?;
        if self.in_use.contains(&path) || self.value.at(&path).is_some_and(|old| old.children().next().is_some()) {
            return Err(Error::invalid("names a key that other lines stand for; remove those and save first"));
        }
        let value =
            if saved.is_container() { Value::empty_map() } else { Value::from_written(saved.scalar_bytes(), None) };
        self.set(path.clone(), value).map(|()| path)
    }

    /// A new name belongs in the deepest container whose name it starts with and that can take it.
    fn path_by_prefix(&self, name: &str) -> Option<KeyPath> {
        let mut splits =
            name.rmatch_indices(self.flat.syntax.separator()).map(|(at, _)| (&name[..at], &name[at + 1..]));
        splits.find_map(|(prefix, key)| self.path_in(self.containers.get(prefix)?, key))
    }

    /// A new item goes to the end of its list, whatever its number.
    fn path_in(&self, parent: &[Step], name: &str) -> Option<KeyPath> {
        let step = match self.value.at(parent)? {
            Value::Map(_) => Step::Key(name.into()),
            Value::List(list) if List::parse_number(name).is_some() => {
                let last = if list.has_gaps() { list.numbered().last().map(|(number, _)| number) } else { None };
                Step::Item(last.map_or(Some(list.len() as u64), |last| last.checked_add(1))?)
            }
            _ => return None,
        };
        Some([parent, &[step]].concat())
    }
}
