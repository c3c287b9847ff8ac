//! New elements for values, and what plain XML cannot hold.

use super::read::TEXT_KEY;
use crate::error::{Error, Result};
use crate::format::xml::layout::{Node, check_text};
use crate::format::xml::scan::is_name;
use crate::limits;
use crate::value::{Delta, List, ListChange, Map, MapChange, Value, portable};

pub fn text_of(scalar: &Value) -> Result<String> {
    let text = std::str::from_utf8(scalar.scalar_bytes()).ok().filter(|_| !scalar.is_container());
    check_text(text.ok_or_else(|| Error::invalid("only text can stand here in XML"))?).map(str::to_owned)
}

pub fn check_name(name: &str) -> Result<&str> {
    let cause = "not an XML name; use letters, digits, - . and _, starting with a letter";
    if is_name(name) { Ok(name) } else { Err(Error::invalid(cause)) }
}

pub fn mixed_content() -> Error {
    Error::invalid("an element holds text or other elements, not both; remove #text first")
}

/// The value of one element as a map, in which a scalar is `#text`.
pub fn entries_of(value: &Value) -> Result<Map> {
    match portable::wrap_object(value).as_ref().unwrap_or(value) {
        Value::Map(map) => Ok(map.clone()),
        Value::List(_) => Err(Error::invalid("a list is a repeated element, so it needs a key of its own")),
        scalar => {
            let text = Some(text_of(scalar)?).filter(|text| !text.is_empty());
            Ok(Map::from_iter(text.map(|text| (TEXT_KEY, Value::string(text)))))
        }
    }
}

/// The elements that one key stands for.
pub fn occurrences(value: &Value) -> List {
    match value {
        Value::List(list) if list.class().is_none() => list.clone(),
        _ => List::from(vec![value.clone()]),
    }
}

pub fn nodes(name: &str, value: &Value, depth: usize) -> Result<Vec<Node>> {
    let nodes: Vec<Node> = occurrences(value).iter().map(|item| node(name, item, depth)).collect::<Result<_>>()?;
    if nodes.is_empty() {
        return Err(Error::invalid("a list is a repeated element, so it cannot be empty; add an item or leave it out"));
    }
    Ok(nodes)
}

pub fn node(name: &str, value: &Value, depth: usize) -> Result<Node> {
    limits::check_depth(depth)?;
    let (mut attributes, mut text, mut children) = (Vec::new(), String::new(), Vec::new());
    for (key, value) in entries_of(value)?.iter() {
        let mut sort = || {
            match key.strip_prefix('@') {
                Some(name) => attributes.push((check_name(name)?.to_owned(), text_of(value)?)),
                None if key == TEXT_KEY => text = text_of(value)?,
                None => children.extend(nodes(check_name(key)?, value, depth + 1)?),
            }
            Result::Ok(())
        };
        sort().map_err(|error| error.under(key))?;
    }
    if !text.is_empty() && !children.is_empty() {
        return Err(mixed_content());
    }
    let is_container = !children.is_empty() || value.is_container() && attributes.is_empty() && text.is_empty();
    Ok(Node { name: check_name(name)?.to_owned(), attributes, text, children: is_container.then_some(children) })
}

/// Amends `delta` so that a list cut down to one element, which reads as a single value, stays a list.
pub fn keep_lists(old: &Value, delta: &mut Delta) {
    match (old, delta) {
        (Value::List(_), Delta::Replace(new)) => *new = Value::List(occurrences(new)),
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
