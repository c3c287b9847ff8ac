//! Other programs' XML as data. An element with only text is a string. Any other is a map of
//! `@attribute`, `#text` and its children, where a repeated name is a list.

use std::collections::HashMap;

use super::layout::{Editor, Node, Rearrangement, check_text};
use super::tree::{Element, is_name};
use crate::error::{Error, Result};
use crate::format::slots::{self, Slot};
use crate::limits;
use crate::value::{Delta, List, ListChange, Map, MapChange, Text, Value, diff, portable};

const TEXT_KEY: &str = "#text";

/// The children of each name, in the order in which the names first occur.
fn groups(element: &Element) -> Vec<Vec<usize>> {
    let (mut groups, mut places): (Vec<Vec<usize>>, HashMap<&Text, usize>) = Default::default();
    for (index, child) in element.children.iter().enumerate() {
        let place = *places.entry(&child.name).or_insert(groups.len());
        groups.resize_with(groups.len().max(place + 1), Vec::new);
        groups[place].push(index);
    }
    groups
}

/// `depth` counts the containers around the element.
pub fn read(element: &Element, depth: usize) -> Result<Value> {
    if element.attributes.is_empty() && !element.is_container {
        return limits::check_depth(depth).map(|()| Value::string(&element.text));
    }
    limits::check_depth(depth + 1)?;
    let mut map = Map::default();
    for attribute in &element.attributes {
        if map.insert(format!("@{}", attribute.name), Value::string(&attribute.text)).is_some() {
            return Err(Error::invalid("the attribute appears twice; remove one").under(&attribute.name));
        }
    }
    if !element.text.is_empty() {
        map.insert(TEXT_KEY, Value::string(&element.text));
    }
    for group in groups(element) {
        let first = &element.children[group[0]];
        let value = match group[..] {
            [_] => read(first, depth + 1),
            _ => group
                .iter()
                .map(|index| read(&element.children[*index], depth + 2))
                .collect::<Result<List>>()
                .map(Value::List),
        };
        map.insert(first.name.clone(), value.map_err(|error| error.under(&first.name))?);
    }
    Ok(Value::Map(map))
}

/// An element's value taken apart.
#[derive(Default)]
struct Parts {
    attributes: Map,
    text: String,
    children: Map,
    is_container: bool,
}

fn text_of(scalar: &Value) -> Result<String> {
    let text = std::str::from_utf8(scalar.scalar_bytes()).ok().filter(|_| !scalar.is_container());
    check_text(text.ok_or_else(|| Error::invalid("only text can stand here in XML"))?).map(str::to_owned)
}

fn check_name(name: &str) -> Result<&str> {
    let cause = "not an XML name; use letters, digits, - . and _, starting with a letter";
    if is_name(name) { Ok(name) } else { Err(Error::invalid(cause)) }
}

impl Parts {
    fn of(value: &Value) -> Result<Self> {
        let plain = portable::wrap_object(value);
        let map = match plain.as_ref().unwrap_or(value) {
            Value::Map(map) => map,
            Value::List(_) => return Err(Error::invalid("a list is a repeated element, so it needs a key of its own")),
            scalar => return Ok(Self { text: text_of(scalar)?, ..Self::default() }),
        };
        let mut parts = Self::default();
        for (key, value) in map.iter() {
            let mut sort = || {
                match key.strip_prefix('@') {
                    Some(name) => _ = parts.attributes.insert(check_name(name)?, Value::string(text_of(value)?)),
                    None if key == TEXT_KEY => parts.text = text_of(value)?,
                    None => _ = parts.children.insert(check_name(key)?, value.clone()),
                }
                Result::Ok(())
            };
            sort().map_err(|error| error.under(key))?;
        }
        if !parts.text.is_empty() && !parts.children.is_empty() {
            return Err(Error::invalid("an element holds text or other elements, not both; remove #text first"));
        }
        parts.is_container = map.is_empty() || !parts.children.is_empty();
        Ok(parts)
    }
}

/// The elements that one key stands for.
fn occurrences(value: &Value) -> Value {
    match value {
        Value::List(list) if list.class().is_none() => value.clone(),
        _ => Value::List(List::from(vec![value.clone()])),
    }
}

fn nodes(name: &str, value: &Value, depth: usize) -> Result<Vec<Node>> {
    let nodes: Vec<Node> =
        occurrences(value).children().map(|(_, item)| node(name, item, depth)).collect::<Result<_>>()?;
    if nodes.is_empty() {
        return Err(Error::invalid("a list is a repeated element, so it cannot be empty; add an item or leave it out"));
    }
    Ok(nodes)
}

pub fn node(name: &str, value: &Value, depth: usize) -> Result<Node> {
    limits::check_depth(depth)?;
    let Parts { attributes, text, children, is_container } = Parts::of(value)?;
    let mut inside = Vec::new();
    for (key, child) in children.iter() {
        inside.extend(nodes(key, child, depth + 1).map_err(|error| error.under(key))?);
    }
    let attributes =
        attributes.iter().map(|(name, text)| Ok((name.to_string(), text_of(text)?))).collect::<Result<_>>()?;
    Ok(Node { name: check_name(name)?.to_owned(), attributes, text, children: is_container.then_some(inside) })
}

/// Visits the children of `new` as slots of `old`, and returns the old positions that are gone.
fn compare(old: &Value, new: &Value, mut visit: impl FnMut(&Slot, &Value) -> Result<()>) -> Result<Vec<usize>> {
    let delta = diff(old, new);
    let mut is_kept = vec![false; old.children().count()];
    for slot in delta.as_ref().map_or_else(|| Ok(slots::kept(old)), |delta| slots::after(old, delta))? {
        slot.index.into_iter().for_each(|index| is_kept[index] = true);
        visit(&slot, &slot.new_value()?)?;
    }
    Ok((0..is_kept.len()).filter(|index| !is_kept[*index]).collect())
}

/// Turns `element`, which means `old`, into one called `name` that means `new`.
pub fn edit(editor: &mut Editor, element: &Element, name: &str, old: &Value, new: &Value) -> Result<()> {
    if element.name != name {
        editor.rename(element, check_name(name)?);
    }
    if old == new {
        return Ok(());
    }
    let (old, new) = (Parts::of(old)?, Parts::of(new)?);
    edit_attributes(editor, element, old.attributes, new.attributes.clone())?;
    let stays_container = element.is_container && new.text.is_empty() && !new.attributes.is_empty();
    if !new.is_container && !stays_container {
        if element.is_container || old.text != new.text {
            editor.set_text(element, name, &new.text);
        }
        return Ok(());
    }
    let (groups, mut changes, mut previous) = (groups(element), Rearrangement::default(), None);
    let gone = compare(&Value::Map(old.children), &Value::Map(new.children), |slot, value| {
        let key = slot.step(0);
        let outcome = match slot.index.map(|index| &groups[index]) {
            Some(group) => {
                previous = previous.max(group.last().copied());
                edit_group(editor, element, group, &key, (slot.value, value), &mut changes)
            }
            None => {
                nodes(&key, value, 0).map(|nodes| changes.added.extend(nodes.into_iter().map(|node| (previous, node))))
            }
        };
        outcome.map_err(|error| error.under(key))
    })?;
    changes.removed.extend(gone.into_iter().flat_map(|index| &groups[index]));
    editor.rearrange(element, name, changes);
    Ok(())
}

fn edit_group(
    editor: &mut Editor,
    parent: &Element,
    group: &[usize],
    name: &str,
    (old, new): (&Value, &Value),
    changes: &mut Rearrangement,
) -> Result<()> {
    let mut previous = group[0].checked_sub(1);
    let gone = compare(&occurrences(old), &occurrences(new), |slot, item| match slot.index {
        Some(index) => {
            previous = Some(group[index]);
            edit(editor, &parent.children[group[index]], name, slot.value, item)
        }
        None => node(name, item, 0).map(|node| changes.added.push((previous, node))),
    })?;
    changes.removed.extend(gone.into_iter().map(|index| group[index]));
    Ok(())
}

fn edit_attributes(editor: &mut Editor, element: &Element, old: Map, new: Map) -> Result<()> {
    let gone = compare(&Value::Map(old), &Value::Map(new), |slot, value| {
        let (name, text) = (slot.step(0), text_of(value)?);
        let Some(attribute) = slot.index.map(|index| &element.attributes[index]) else {
            editor.splices.insert(element.attributes_end(), editor.layout.attribute(&name, &text));
            return Ok(());
        };
        if slot.is_renamed {
            editor.splices.replace(attribute.name_start..attribute.name_start + attribute.name.len(), name);
        }
        if slot.delta.is_some() {
            let quote = editor.source[attribute.span.end..].chars().next();
            editor.splices.replace(attribute.span.clone(), editor.layout.escape(&text, quote));
        }
        Ok(())
    })?;
    for attribute in gone.into_iter().map(|index| &element.attributes[index]) {
        editor.splices.remove(editor.with_space_before(attribute.name_start..attribute.span.end + 1));
    }
    Ok(())
}

/// Amends `delta` so that a list cut down to one element, which reads as a single value, stays a list.
pub fn keep_lists(old: &Value, delta: &mut Delta) {
    match (old, delta) {
        (Value::List(_), Delta::Replace(new)) => *new = occurrences(new),
        (Value::List(list), Delta::List(changes)) => {
            for change in changes {
                if let ListChange::Edit { index, delta } = change
                    && let Some(item) = list.by_number(*index as u64)
                {
                    keep_lists(item, delta);
                }
            }
        }
        (Value::Map(map), Delta::Map(changes)) => {
            for change in changes {
                if let MapChange::Edit { key, delta } | MapChange::Rename { key, delta: Some(delta), .. } = change
                    && let Some(child) = map.get(key)
                {
                    keep_lists(child, delta);
                }
            }
        }
        _ => {}
    }
}
