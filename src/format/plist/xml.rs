//! Property lists as XML, in which a `<dict>` holds each `<key>` and its value side by side.

use std::collections::HashMap;
use std::sync::Arc;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;

use super::{date, numbers};
use crate::error::{Error, Result};
use crate::format::slots;
use crate::format::text::{Charset, DecodedText};
use crate::format::xml::editor::{Editor, Rearrangement, indentation};
use crate::format::xml::layout::{self, Layout, Node};
use crate::format::xml::scan::SPACE;
use crate::format::xml::tree::{Element, Tree};
use crate::format::{Bytes, Document};
use crate::limits;
use crate::value::{Delta, Map, Value, portable};

const HEAD: &str = r#"<?xml version="1.0" encoding="UTF-8"?>
<!DOCTYPE plist PUBLIC "-//Apple//DTD PLIST 1.0//EN" "http://www.apple.com/DTDs/PropertyList-1.0.dtd">
<plist version="1.0">
"#;
const NEW_FILE: Layout = Layout { indent_step: "\t", ..Layout::NEW_FILE };

pub struct XmlPlist {
    bytes: Bytes,
    tree: Tree,
    value: Value,
    warnings: Vec<String>,
}

fn fault(source: &str, element: Element, cause: &str) -> Error {
    Error::invalid(cause).at_offset(source.as_bytes(), element.span().start)
}

/// The text of an element that holds no others. The tree takes blank lines for no text at all.
fn text_of(source: &str, element: Element) -> Result<String> {
    if element.has_children() {
        return Err(fault(source, element, "only <dict> and <array> hold other elements"));
    }
    let blank = || element.runs().into_iter().map(|run| source[run].replace("\r\n", "\n")).collect();
    Ok(if element.is_container() { blank() } else { element.text().into_owned() })
}

fn scalar(kind: &str, text: &str) -> Option<Value> {
    let trimmed = text.trim_matches(SPACE);
    Some(match kind {
        "string" => Value::string(text),
        "true" | "false" => Value::Bool(kind == "true"),
        "integer" => Value::integer(match trimmed.strip_prefix("0x").or_else(|| trimmed.strip_prefix("0X")) {
            Some(digits) => i128::from_str_radix(digits, 16).ok()?,
            None => trimmed.parse().ok()?,
        }),
        "real" => Value::float(trimmed.parse().ok()?),
        "date" => date::to_seconds(trimmed).map(|_| Value::DateTime(trimmed.into())).ok()?,
        "data" => Value::Bytes(STANDARD.decode(text.replace(SPACE, "")).ok()?.into()),
        _ => return None,
    })
}

/// `depth` counts the containers around the element.
fn read(source: &str, element: Element, depth: usize) -> Result<Value> {
    if !matches!(element.name, "dict" | "array") {
        let cause = "not a value of a property list, or not one of the kind that its element names";
        return scalar(element.name, &text_of(source, element)?).ok_or_else(|| fault(source, element, cause));
    }
    limits::check_depth(depth + 1)?;
    if !element.text().trim_matches(SPACE).is_empty() {
        return Err(fault(source, element, "text must stand in an element such as <string>"));
    }
    if element.name == "array" {
        return element.children().map(|item| read(source, item, depth + 1)).collect::<Result<_>>().map(Value::List);
    }
    let children = Vec::from_iter(element.children());
    let entries = children.chunks(2).map(|pair| match *pair {
        [key, value] if key.name == "key" => Ok((text_of(source, key)?, read(source, value, depth + 1)?)),
        _ => Err(fault(source, pair[0], "expected a <key> and then its value")),
    });
    entries.collect::<Result<Map>>().map(Value::Map)
}

fn leaf(name: &str, text: &str) -> Result<Node> {
    Ok(Node { name: name.into(), attributes: Vec::new(), text: layout::check_text(text)?.into(), children: None })
}

fn node(value: &Value, depth: usize) -> Result<Node> {
    limits::check_depth(depth)?;
    let plain = portable::wrap_object(value);
    let value = plain.as_ref().unwrap_or(value);
    let name = match value {
        Value::List(_) => "array",
        Value::Map(_) => "dict",
        Value::Bool(flag) => return leaf(if *flag { "true" } else { "false" }, ""),
        Value::Integer(digits) => return numbers::integer(digits).and_then(|_| leaf("integer", digits)),
        Value::Float(digits) => {
            return numbers::real(digits).and_then(|_| leaf("real", &digits.replace("inf", "infinity")));
        }
        Value::String(text) => return leaf("string", text),
        Value::Bytes(bytes) => return leaf("data", &STANDARD.encode(bytes)),
        Value::DateTime(text) if text.contains('.') => return Err(Error::invalid("a date in XML has whole seconds")),
        Value::DateTime(text) => {
            return date::to_seconds(text).and_then(|_| leaf("date", &text.to_uppercase().replace(' ', "T")));
        }
        _ => return Err(Error::invalid("a property list has no null; remove the key, or store an empty string")),
    };
    let mut children = Vec::new();
    for (position, slot) in slots::added(value).iter().enumerate() {
        children.extend(entry(slot, depth + 1).map_err(|error| error.under(slot.step(position)))?);
    }
    Ok(Node { children: Some(children).filter(|children| !children.is_empty()), ..leaf(name, "")? })
}

/// The elements of a new item, or of a new key and its value.
fn entry(slot: &slots::Slot, depth: usize) -> Result<Vec<Node>> {
    slot.key.map(|key| leaf("key", key)).into_iter().chain([node(slot.value, depth)]).collect()
}

/// For each child of `old`, the positions of its value's element: several if its key is repeated.
fn places(source: &str, children: &[Element], old: &Value) -> Result<Vec<Vec<usize>>> {
    let Value::Map(map) = old else { return Ok((0..children.len()).map(|index| vec![index]).collect()) };
    let mut by_key: HashMap<String, Vec<usize>> = HashMap::new();
    for (index, key) in children.iter().enumerate().step_by(2) {
        by_key.entry(text_of(source, *key)?).or_default().push(index + 1);
    }
    Ok(map.iter().map(|(key, _)| by_key.remove(key.as_str()).unwrap_or_default()).collect())
}

fn edit(editor: &mut Editor, element: Element, old: &Value, delta: &Delta) -> Result<()> {
    if let Delta::Replace(new) = delta {
        match node(new, 0)? {
            node if element.name == node.name && !new.is_container() => {
                editor.set_text(element, &node.name, &node.text)
            }
            node => editor.replace(element, &node),
        }
        return Ok(());
    }
    let children = Vec::from_iter(element.children());
    let (mut places, mut changes, mut previous) =
        (places(editor.source, &children, old)?, Rearrangement::default(), None);
    for (position, slot) in slots::after(old, delta)?.iter().enumerate() {
        let mut change = || {
            let Some(own) = slot.index.map(|index| std::mem::take(&mut places[index])) else {
                changes.added.extend(entry(slot, 0)?.into_iter().map(|node| (previous, node)));
                return Ok(());
            };
            previous = own.first().copied();
            if let Some(key) = slot.key.filter(|_| slot.is_renamed).map(|key| layout::check_text(key)).transpose()? {
                own.iter().for_each(|index| editor.set_text(children[index - 1], "key", key));
            }
            own.last().zip(slot.delta).map_or(Ok(()), |(last, delta)| edit(editor, children[*last], slot.value, delta))
        };
        change().map_err(|error| error.under(slot.step(position)))?;
    }
    let keys = usize::from(matches!(old, Value::Map(_)));
    changes.removed = places.into_iter().flatten().flat_map(|index| index - keys..=index).collect();
    editor.rearrange(element, element.name, changes);
    Ok(())
}

impl XmlPlist {
    pub fn open(bytes: Bytes, charset: Option<Charset>) -> Result<Self> {
        let text = DecodedText::decode_in(&bytes, charset)?;
        let source = text.as_str();
        if source.trim_start().starts_with(['{', '(', '/']) {
            return Err(Error::invalid("this property list is in the old text form; convert it to XML with plutil"));
        }
        let tree = Tree::parse(&text)?;
        let value = match tree.root().map(|root| (root, Vec::from_iter(root.children()))) {
            None => Value::empty_map(),
            Some((root, inside)) if root.name == "plist" && inside.len() == 1 => read(source, inside[0], 0)?,
            Some((root, _)) => return Err(fault(source, root, "expected <plist> around one value")),
        };
        Ok(Self { bytes, warnings: Vec::from_iter(text.warning().filter(|_| !tree.is_narrow())), tree, value })
    }
}

impl Document for XmlPlist {
    fn bytes(&self) -> &Bytes {
        &self.bytes
    }

    fn value(&self) -> &Value {
        &self.value
    }

    fn edit(&self, delta: &Delta) -> Result<Arc<dyn Document>> {
        let Some(top) = self.tree.root().and_then(|root| root.children().next()) else {
            let mut text = HEAD.to_owned();
            NEW_FILE.write(&node(&delta.apply(&self.value)?, 0)?, NEW_FILE.newline, &mut text);
            return Ok(Arc::new(Self::open((text + "\n</plist>\n").into(), None)?));
        };
        let source = self.tree.text.as_str();
        let indent = |element: Element| indentation(source, element.span().start);
        let step = top.children().next().and_then(|first| indent(first)?.strip_prefix(indent(top)?));
        let mut editor = Editor::new(&self.tree);
        editor.layout.indent_step = step.unwrap_or(NEW_FILE.indent_step);
        edit(&mut editor, top, &self.value, delta)?;
        let (bytes, _) = self.tree.text.successor(editor.splices.apply(source)?)?;
        Ok(Arc::new(Self::open(bytes, self.tree.text.encoding.named())?))
    }

    fn warnings(&self) -> &[String] {
        &self.warnings
    }
}
