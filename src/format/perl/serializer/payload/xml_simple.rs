//! `XmlSimple`: XML as XML::Simple reads it with Data::Serializer's options. Attributes and elements
//! are keys, a repeated element is a list, and a list of maps that each have a `name` is a map by
//! that name. The writer refuses any shape that would read back as another.

use super::xml_tree::{Child, Element, attribute, escaped_scalar};
use crate::error::{Error, Result};
use crate::format::perl::document::Syntax;
use crate::format::perl::graph::Graph;
use crate::limits;
use crate::value::{List, Map, Text, Value};

const FOLD_KEY: &str = "name";
const TEXT_KEY: &str = "content";
/// The element for an item of a list that has no key of its own.
const ITEM: &str = "anon";

pub(super) struct XmlSimple {
    prolog: String,
    root: Text,
}

impl Default for XmlSimple {
    fn default() -> Self {
        Self { prolog: String::new(), root: "opt".into() }
    }
}

impl Syntax for XmlSimple {
    const HAS_CLASSES: bool = false;

    fn read(bytes: &[u8]) -> Result<(Graph, Self)> {
        let (root, prolog) = Element::parse(bytes)?;
        Ok((Graph::holding(&read_element(&root)?, false)?, Self { prolog, root: root.name }))
    }

    fn write(&self, graph: &Graph, _: &[u8]) -> Result<Vec<u8>> {
        let mut out = self.prolog.clone();
        write_element(&mut out, &self.root, &graph.value()?, 0)?;
        Ok(out.into_bytes())
    }
}

fn is_blank(text: &str) -> bool {
    text.trim().is_empty()
}

fn read_element(element: &Element) -> Result<Value> {
    let mut map: Map =
        element.attributes.iter().map(|(name, text)| (name.clone(), Value::String(text.clone()))).collect();
    for (index, child) in element.children.iter().enumerate() {
        let (key, value) = match child {
            Child::Element(child) => {
                (child.name.as_str(), read_element(child).map_err(|error| error.under(&child.name))?)
            }
            Child::Text(text) if is_blank(text) => continue,
            Child::Text(text) if map.is_empty() && index + 1 == element.children.len() => {
                return Ok(Value::string(text));
            }
            Child::Text(text) => (TEXT_KEY, Value::string(text)),
        };
        match map.get_mut(key) {
            Some(Value::List(items)) => items.set_number(items.len() as u64, value),
            Some(first) => *first = Value::List(vec![std::mem::take(first), value].into()),
            None if matches!(value, Value::List(_)) => _ = map.insert(key, Value::List(vec![value].into())),
            None => _ = map.insert(key, value),
        }
    }
    let fold = |(key, value): (&Text, &Value)| match value {
        Value::List(items) if would_fold(items) => Ok((key.clone(), folded(items).map_err(|error| error.under(key))?)),
        _ => Ok((key.clone(), value.clone())),
    };
    let map = map.iter().map(fold).collect::<Result<Map>>()?;
    Ok(only_items(&map).cloned().unwrap_or(Value::Map(map)))
}

fn only_items(map: &Map) -> Option<&Value> {
    map.get(ITEM).filter(|items| map.len() == 1 && matches!(items, Value::List(_)))
}

fn would_fold(items: &List) -> bool {
    items
        .iter()
        .all(|item| matches!(item, Value::Map(map) if map.get(FOLD_KEY).is_some_and(|name| !name.is_container())))
}

fn folded(items: &List) -> Result<Value> {
    let mut by_name = Map::default();
    for item in items.iter() {
        if let Value::Map(mut entries) = item.clone()
            && let Some(Value::String(name)) = entries.remove(FOLD_KEY)
            && by_name.insert(name, Value::Map(entries)).is_some()
        {
            return Err(Error::invalid("two elements have the same name attribute, so one would be lost; rename one"));
        }
    }
    Ok(Value::Map(by_name))
}

/// The list that reads back as `map`, if there is one.
fn unfolded(map: &Map) -> Option<Vec<Value>> {
    let named = |(name, value): (&Text, &Value)| match value {
        Value::Map(entries) if !entries.contains_key(FOLD_KEY) && value.class().is_none() => {
            let name = std::iter::once((Text::from(FOLD_KEY), Value::String(name.clone())));
            Some(Value::Map(name.chain(entries.iter().map(|(key, value)| (key.clone(), value.clone()))).collect()))
        }
        _ => None,
    };
    map.iter().map(named).collect::<Option<Vec<Value>>>().filter(|items| items.len() > 1 && map.class().is_none())
}

fn cannot_hold(what: &str) -> Error {
    Error::invalid(format!("XML::Simple cannot hold {what}"))
}

fn check_name(key: &str) -> Result<()> {
    let is_letter = |own: char| own.is_ascii_alphabetic() || own == '_' || (own >= '\u{C0}' && own.is_alphabetic());
    if key.starts_with(is_letter) && key.chars().all(|own| is_letter(own) || own.is_ascii_digit() || "-.".contains(own))
    {
        return Ok(());
    }
    Err(cannot_hold("a key that is not an XML name; use letters, digits, _ and -"))
}

fn write_element(out: &mut String, name: &str, value: &Value, indent: usize) -> Result<()> {
    limits::check_size(out.len() as u64)?;
    *out += &format!("{:indent$}<{name}", "");
    match value {
        _ if value.class().is_some() => return Err(cannot_hold("an object; remove its class")),
        Value::Map(map) if only_items(map).is_some() => return Err(cannot_hold("a list as the only key, named anon")),
        Value::Map(map) => {
            for (key, scalar) in map.iter().filter(|(_, child)| !child.is_container()) {
                *out += &check_name(key).and_then(|()| attribute(key, scalar)).map_err(|error| error.under(key))?;
            }
            if !map.iter().any(|(_, child)| child.is_container()) {
                *out += " />\n";
                return Ok(());
            }
            *out += ">\n";
            for (key, child) in map.iter().filter(|(_, child)| child.is_container()) {
                write_entry(out, key, child, indent + 2).map_err(|error| error.under(key))?;
            }
        }
        Value::List(_) => {
            *out += ">\n";
            write_entry(out, ITEM, value, indent + 2)?;
        }
        scalar => {
            let text = escaped_scalar(scalar)?;
            if is_blank(&String::from_utf8_lossy(scalar.scalar_bytes())) {
                return Err(cannot_hold("a list item that is empty or only spaces"));
            }
            *out += &format!(">{text}</{name}>\n");
            return Ok(());
        }
    }
    *out += &format!("{:indent$}</{name}>\n", "");
    Ok(())
}

fn write_entry(out: &mut String, key: &str, value: &Value, indent: usize) -> Result<()> {
    check_name(key)?;
    match value {
        Value::List(list) if list.class().is_none() => {
            if list.len() < 2 && !matches!(list.iter().next(), Some(Value::List(_))) {
                return Err(cannot_hold("a list of fewer than two items; store the item itself, or remove the key"));
            }
            if would_fold(list) {
                return Err(cannot_hold("a list of maps that all have the key `name`; make it a map by that name"));
            }
            list.numbered()
                .try_for_each(|(at, item)| write_element(out, key, item, indent).map_err(|error| error.under(at)))
        }
        Value::Map(map) => match unfolded(map) {
            Some(items) => items.iter().zip(map.iter()).try_for_each(|(item, (name, _))| {
                write_element(out, key, item, indent).map_err(|error| error.under(name))
            }),
            None => write_element(out, key, value, indent),
        },
        _ => write_element(out, key, value, indent),
    }
}
