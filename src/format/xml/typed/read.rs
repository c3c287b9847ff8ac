//! `Typed`: the values that the elements of our own dialect stand for.

use std::borrow::Cow;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;

use crate::error::{Error, Result};
use crate::format::lazy::{Children, Entry, Gatherer, Grammar, Shape};
use crate::format::xml::scan::SPACE;
use crate::format::xml::tree::{Element, Tree};
use crate::value::{Type, Value};

pub const ROOT: &str = "persistfs";
pub const VERSION: (&str, &str) = ("version", "1");
/// Names list items, and entries whose key is not an XML name.
pub const ITEM: &str = "item";
pub const TYPE: &str = "type";
pub const KEY: &str = "key";
/// These two are for text with characters that XML forbids.
pub const BASE64_KEY: &str = "key-base64";
pub const BASE64_STRING: &str = "string-base64";

/// The tree has a root.
pub struct Typed(pub Tree);

fn base64(text: &str) -> Result<Vec<u8>> {
    STANDARD.decode(text.replace(SPACE, "")).map_err(|_| Error::invalid("the text is not base64"))
}

fn key_of(element: Element<'_>) -> Result<Cow<'_, str>> {
    let mut key = Cow::Borrowed(element.name);
    for attribute in element.attributes() {
        match attribute.name {
            KEY => key = attribute.text,
            BASE64_KEY => {
                let key = String::from_utf8(base64(&attribute.text)?);
                return key.map(Cow::Owned).map_err(|_| Error::invalid("a key is not UTF-8"));
            }
            _ => {}
        }
    }
    Ok(key)
}

fn shape(element: Element, is_root: bool) -> Result<Shape> {
    if is_root && element.attribute(VERSION.0).as_deref() != Some(VERSION.1) {
        let cause = format!("<{ROOT}> must have version=\"{}\"; a later one needs a newer persistfs", VERSION.1);
        return Err(Error::invalid(cause));
    }
    let mut declared = None;
    for attribute in element.attributes() {
        match attribute.name {
            TYPE => declared = Some(attribute.text),
            KEY | BASE64_KEY => {}
            name if is_root && name == VERSION.0 => {}
            _ => {
                let cause =
                    format!("inside <{ROOT}> the only attributes are {TYPE} and {KEY}; use an element for data");
                return Err(Error::invalid(cause));
            }
        }
    }
    let text = element.text();
    Ok(Shape::Scalar(match declared.as_deref() {
        None if text.is_empty() && element.is_container() => return Ok(Shape::Map),
        Some("map") if text.is_empty() => return Ok(Shape::Map),
        Some("list") if text.is_empty() => return Ok(Shape::List),
        Some(_) if text.is_empty() && element.has_children() => {
            return Err(Error::invalid("only a map or a list holds other elements; remove the type attribute"));
        }
        None => Value::string(&*text),
        Some(BASE64_STRING) => Value::text_or_bytes(&base64(&text)?),
        Some(declared) => match Type::from_name(declared)? {
            Type::String => Value::string(&*text),
            Type::Bytes => Value::Bytes(base64(&text)?.into()),
            other => Value::parse_as(text.trim_matches(SPACE).as_bytes(), other)?,
        },
    }))
}

impl Grammar for Typed {
    type Mark = Entry;

    fn root(&self) -> Entry {
        self.0.root().map(|root| root.entry).unwrap_or_default()
    }

    fn shape(&self, node: &[Entry]) -> Result<Shape> {
        let element = self.0.element(node[0]);
        shape(element, element.name == ROOT && node[0] == self.root()).map_err(|error| self.locate(error, node[0]))
    }

    fn children(&self, node: &[Entry]) -> Result<Children<Entry>> {
        let element = self.0.element(node[0]);
        if element.attribute(TYPE).is_some_and(|declared| declared == "list") {
            return Ok(Children::list(element.child_entries().iter().collect(), |_| true));
        }
        let children = element.children();
        let mut entries = Gatherer::with_capacity(children.len());
        for child in children {
            if !entries.add(&key_of(child).map_err(|error| self.locate(error, child.entry))?, child.entry) {
                let cause = "the key appears twice; for a list, give its parent type=\"list\"";
                return Err(self.locate(Error::invalid(cause), child.entry));
            }
        }
        Ok(entries.finish())
    }

    fn is_alike(&self, entry: Entry, other: &Self, theirs: Entry) -> bool {
        self.0.has_same_text(entry, &other.0, theirs)
    }

    fn anchor(entry: Entry) -> usize {
        entry.start()
    }

    fn locate(&self, error: Error, entry: Entry) -> Error {
        self.0.locate(error, entry)
    }
}
