//! Our own XML, under `<persistfs version="1">`: one element for each value, with a `type`
//! attribute unless it is a string or a map. It holds any data exactly.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;

use super::layout::{Editor, Node, Rearrangement, check_text};
use super::tree::{Element, SPACE, is_name};
use crate::error::{Error, Result};
use crate::format::slots;
use crate::limits;
use crate::value::{Delta, Map, Text, Type, Value, portable};

pub const ROOT: &str = "persistfs";
const VERSION: (&str, &str) = ("version", "1");
/// Names list items, and entries whose key is not an XML name.
const ITEM: &str = "item";
const TYPE: &str = "type";
const KEY: &str = "key";
/// These two are for text with characters that XML forbids.
const BASE64_KEY: &str = "key-base64";
const BASE64_STRING: &str = "string-base64";

pub fn read_root(root: &Element, source: &str) -> Result<Value> {
    if root.attribute(VERSION.0) != Some(VERSION.1) {
        return Err(Error::invalid(format!(
            "<{ROOT}> must have version=\"{}\"; a later one needs a newer persistfs",
            VERSION.1
        )));
    }
    read(root, source, 0)
}

fn base64(text: &str) -> Result<Vec<u8>> {
    STANDARD.decode(text.replace(SPACE, "")).map_err(|_| Error::invalid("the text is not base64"))
}

fn key_of(element: &Element) -> Result<Text> {
    match element.attribute(BASE64_KEY) {
        Some(encoded) => {
            String::from_utf8(base64(encoded)?).map(Text::from).map_err(|_| Error::invalid("a key is not UTF-8"))
        }
        None => Ok(element.attribute(KEY).map_or_else(|| element.name.clone(), Text::from)),
    }
}

fn read(element: &Element, source: &str, depth: usize) -> Result<Value> {
    let here = |element: &Element, error: Error| error.at_offset(source.as_bytes(), element.span.start);
    let is_known = |name: &str| [TYPE, KEY, BASE64_KEY].contains(&name) || depth == 0 && name == VERSION.0;
    if !element.attributes.iter().all(|attribute| is_known(&attribute.name)) {
        let cause = format!("inside <{ROOT}> the only attributes are {TYPE} and {KEY}; use an element for data");
        return Err(here(element, Error::invalid(cause)));
    }
    let declared = element.attribute(TYPE).unwrap_or(if element.is_container { "map" } else { "string" });
    if !matches!(declared, "list" | "map") || !element.text.is_empty() {
        return scalar(element, declared).map_err(|error| here(element, error));
    }
    limits::check_depth(depth + 1)?;
    if declared == "list" {
        let item = |(index, child)| read(child, source, depth + 1).map_err(|error| error.under(index));
        return element.children.iter().enumerate().map(item).collect::<Result<_>>().map(Value::List);
    }
    let mut map = Map::default();
    for child in &element.children {
        let key = key_of(child).map_err(|error| here(child, error))?;
        if map.insert(key.clone(), read(child, source, depth + 1).map_err(|error| error.under(&key))?).is_some() {
            return Err(here(
                child,
                Error::invalid("the key appears twice; for a list, give its parent type=\"list\""),
            ));
        }
    }
    Ok(Value::Map(map))
}

fn scalar(element: &Element, declared: &str) -> Result<Value> {
    if !element.children.is_empty() {
        return Err(Error::invalid("only a map or a list holds other elements; remove the type attribute"));
    }
    if declared == BASE64_STRING {
        return Ok(Value::text_or_bytes(&base64(&element.text)?));
    }
    match Type::from_name(declared)? {
        Type::String => Ok(Value::string(&element.text)),
        Type::Bytes => Ok(Value::Bytes(base64(&element.text)?.into())),
        other => Value::parse_as(element.text.trim_matches(SPACE).as_bytes(), other),
    }
}

pub fn root_node(value: &Value) -> Result<Node> {
    let mut root = node(Some(ROOT), value, 0)?;
    root.attributes.insert(0, (VERSION.0.to_owned(), VERSION.1.to_owned()));
    Ok(root)
}

fn node(key: Option<&str>, value: &Value, depth: usize) -> Result<Node> {
    if let Some(plain) = portable::wrap_object(value) {
        return node(key, &plain, depth);
    }
    let mut new = Node { name: ITEM.to_owned(), attributes: Vec::new(), text: String::new(), children: None };
    match key {
        // A colon would need a namespace.
        Some(key) if is_name(key) && key.is_ascii() && !key.contains(':') => new.name = key.to_owned(),
        Some(key) if check_text(key).is_ok() => new.attributes.push((KEY.to_owned(), key.to_owned())),
        Some(key) => new.attributes.push((BASE64_KEY.to_owned(), STANDARD.encode(key))),
        None => {}
    }
    let mut declared = value.type_of().name();
    match value {
        Value::List(_) | Value::Map(_) => {
            limits::check_depth(depth + 1)?;
            let child = |(position, slot): (usize, &slots::Slot)| {
                node(slot.key.map(Text::as_str), slot.value, depth + 1)
                    .map_err(|error| error.under(slot.step(position)))
            };
            new.children = Some(slots::added(value).iter().enumerate().map(child).collect::<Result<_>>()?);
        }
        Value::Bytes(bytes) => new.text = STANDARD.encode(bytes),
        Value::String(text) if check_text(text).is_err() => {
            (declared, new.text) = (BASE64_STRING, STANDARD.encode(text.as_str()))
        }
        scalar => new.text = String::from_utf8_lossy(scalar.scalar_bytes()).into_owned(),
    }
    if !matches!(declared, "string" | "map") {
        new.attributes.push((TYPE.to_owned(), declared.to_owned()));
    }
    Ok(new)
}

pub fn edit_root(editor: &mut Editor, root: &Element, old: &Value, delta: &Delta) -> Result<()> {
    match delta {
        Delta::Replace(new) => root_node(new).map(|node| editor.replace(root, &node)),
        _ => edit_children(editor, root, ROOT, old, delta),
    }
}

fn edit_children(editor: &mut Editor, element: &Element, name: &str, old: &Value, delta: &Delta) -> Result<()> {
    let (mut changes, mut previous) = (Rearrangement::default(), None);
    let mut is_kept = vec![false; element.children.len()];
    for (position, slot) in slots::after(old, delta)?.iter().enumerate() {
        let key = slot.key.map(Text::as_str);
        let outcome = match slot.index {
            Some(index) => {
                (is_kept[index], previous) = (true, Some(index));
                edit_child(editor, &element.children[index], slot)
            }
            None => node(key, slot.value, 0).map(|node| changes.added.push((previous, node))),
        };
        outcome.map_err(|error| error.under(slot.step(position)))?;
    }
    changes.removed.extend((0..is_kept.len()).filter(|index| !is_kept[*index]));
    editor.rearrange(element, name, changes);
    Ok(())
}

fn edit_child(editor: &mut Editor, element: &Element, slot: &slots::Slot) -> Result<()> {
    let key = slot.key.map(Text::as_str);
    if let Some(Delta::Replace(new)) = slot.delta {
        return node(key, new, 0).map(|node| editor.replace(element, &node));
    }
    let mut name = element.name.to_string();
    if slot.is_renamed {
        let named = node(key, &Value::string(""), 0)?;
        let declared = element.attribute(TYPE).map(|declared| (TYPE.to_owned(), declared.to_owned()));
        let attributes =
            named.attributes.iter().chain(&declared).map(|(name, text)| editor.layout.attribute(name, text));
        editor.splices.replace(element.name_span().end..element.attributes_end(), attributes.collect::<String>());
        editor.rename(element, &named.name);
        name = named.name;
    }
    slot.delta.map_or(Ok(()), |delta| edit_children(editor, element, &name, slot.value, delta))
}
