//! New elements of our own dialect, and the changes to old ones that a `Delta` asks for.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;

use super::read::{BASE64_KEY, BASE64_STRING, ITEM, KEY, ROOT, TYPE, Typed, VERSION};
use crate::error::Result;
use crate::format::lazy::{Grammar, Reader};
use crate::format::slots;
use crate::format::xml::editor::{Editor, Rearrangement};
use crate::format::xml::layout::{Node, check_text};
use crate::format::xml::scan::is_name;
use crate::format::xml::tree::Element;
use crate::limits;
use crate::value::{Delta, ListChange, MapChange, Text, Value, portable};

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

pub fn edit_root(editor: &mut Editor, reader: &Reader<Typed>, delta: &Delta) -> Result<()> {
    let root = reader.grammar.0.element(reader.grammar.root());
    match delta {
        Delta::Replace(new) => root_node(new).map(|node| editor.replace(root, &node)),
        _ => edit_children(editor, reader, root, ROOT, delta),
    }
}

fn edit_children(
    editor: &mut Editor,
    reader: &Reader<Typed>,
    element: Element,
    name: &str,
    delta: &Delta,
) -> Result<()> {
    let (children, mut rearrangement) = (reader.children(&[element.entry])?, Rearrangement::default());
    let position = |key: &Text| children.position(key).ok_or_else(Delta::misfit);
    let within = |index: usize| (index < children.len()).then_some(index).ok_or_else(Delta::misfit);
    let mut edit = |index: usize, key: Option<&str>, is_renamed: bool, delta: Option<&Delta>| {
        let child = reader.grammar.0.element(children.node(index)[0]);
        edit_child(editor, reader, child, key, is_renamed, delta)
    };
    match delta {
        Delta::Map(changes) => changes.iter().try_for_each(|change| match change {
            MapChange::Edit { key, delta } => {
                edit(position(key)?, Some(key), false, Some(delta)).map_err(|error| error.under(key))
            }
            MapChange::Rename { key, to, delta } => {
                edit(position(key)?, Some(to), true, delta.as_ref()).map_err(|error| error.under(to))
            }
            MapChange::Remove { key } => position(key).map(|index| rearrangement.removed.push(index)),
            MapChange::Insert { after, key, value } => {
                let node = node(Some(key), value, 0).map_err(|error| error.under(key))?;
                after.as_ref().map(position).transpose().map(|after| rearrangement.added.push((after, node)))
            }
        }),
        Delta::List(changes) => changes.iter().try_for_each(|change| match change {
            ListChange::Edit { index, delta } => {
                edit(within(*index)?, None, false, Some(delta)).map_err(|error| error.under(index))
            }
            ListChange::Remove { index } => within(*index).map(|index| rearrangement.removed.push(index)),
            ListChange::Insert { before, value } => {
                let node = node(None, value, 0).map_err(|error| error.under(before))?;
                before.checked_sub(1).map(within).transpose().map(|after| rearrangement.added.push((after, node)))
            }
        }),
        Delta::Replace(_) => Err(Delta::misfit()),
    }?;
    if !editor.rearrange(element, name, rearrangement) && element.attribute(TYPE).is_none() {
        editor.add_attribute(element, TYPE, "map");
    }
    Ok(())
}

fn edit_child(
    editor: &mut Editor,
    reader: &Reader<Typed>,
    element: Element,
    key: Option<&str>,
    is_renamed: bool,
    delta: Option<&Delta>,
) -> Result<()> {
    if let Some(Delta::Replace(new)) = delta {
        return node(key, new, 0).map(|node| editor.replace(element, &node));
    }
    let mut name = element.name.to_owned();
    if is_renamed {
        let named = node(key, &Value::string(""), 0)?;
        let declared = element.attribute(TYPE).map(|declared| (TYPE.to_owned(), declared.into_owned()));
        let attributes =
            named.attributes.iter().chain(&declared).map(|(name, text)| editor.layout.attribute(name, text));
        editor.splices.replace(element.name_span().end..element.attributes_end(), attributes.collect::<String>());
        editor.rename(element, &named.name);
        name = named.name;
    }
    delta.map_or(Ok(()), |delta| edit_children(editor, reader, element, &name, delta))
}
