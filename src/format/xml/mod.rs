//! XML. `tree` parses it, `plain` reads other programs' files as strings, maps and lists, and
//! `typed` is the dialect in which we write data that the plain one cannot hold exactly.

mod layout;
mod plain;
mod tree;
mod typed;

use std::sync::Arc;

use self::layout::{Editor, Layout, Node};
use self::tree::{Element, Tree};
use super::splices::Splices;
use super::text::{Charset, DecodedText};
use super::{Bytes, Claim, Document, Format, Keyring};
use crate::error::{Error, Result};
use crate::value::{Delta, Map, Text, Value, diff};

const DECLARATION: &str = "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n";
/// What `rm -r` leaves of another program's file just before removing it. A new root is plain again.
const WITHOUT_ROOT: &str = "\n";

pub struct Xml;

impl Format for Xml {
    fn extensions(&self) -> &'static [&'static str] {
        &["xml"]
    }

    fn open(&self, bytes: Bytes, keyring: &Keyring) -> Result<Arc<dyn Document>> {
        self.open_in(bytes, None, keyring)
    }

    fn open_in(&self, bytes: Bytes, charset: Option<Charset>, _: &Keyring) -> Result<Arc<dyn Document>> {
        Ok(Arc::new(XmlDocument::open(bytes, charset)?))
    }

    fn encode(&self, value: &Value, _: &Keyring) -> Result<Vec<u8>> {
        match as_plain_file(value) {
            Some(document) => Ok(document.bytes.into()),
            None => Ok(file(&typed::root_node(value)?)),
        }
    }

    fn claim(&self) -> Claim {
        Claim::IfItOpens
    }

    fn reshape(&self, parsed: Value, original: &Value) -> Result<Value> {
        let Some(shown) = as_plain_file(original) else { return Ok(parsed) };
        let Some(mut delta) = diff(&shown.value, &parsed) else { return Ok(parsed) };
        plain::keep_lists(&shown.value, &mut delta);
        delta.apply(&shown.value)
    }
}

fn file(root: &Node) -> Vec<u8> {
    let mut text = DECLARATION.to_owned();
    Layout::NEW_FILE.write(root, Layout::NEW_FILE.newline, &mut text);
    (text + "\n").into()
}

fn sole_entry(value: &Value) -> Option<(&Text, &Value)> {
    let Value::Map(map) = value else { return None };
    map.iter().next().filter(|(name, _)| map.len() == 1 && map.class().is_none() && *name != typed::ROOT)
}

/// Data that came from XML goes back as it was: one root with content, read back exactly.
fn as_plain_file(value: &Value) -> Option<XmlDocument> {
    let (name, content) = sole_entry(value).filter(|(_, content)| content.children().next().is_some())?;
    let bytes = file(&plain::node(name, content, 0).ok()?);
    XmlDocument::open(bytes.into(), None).ok().filter(|document| document.value == *value)
}

struct XmlDocument {
    bytes: Bytes,
    text: DecodedText,
    tree: Tree,
    value: Value,
    warnings: Vec<String>,
}

impl XmlDocument {
    fn open(bytes: Bytes, charset: Option<Charset>) -> Result<Self> {
        let text = DecodedText::decode_in(&bytes, charset)?;
        let tree = tree::parse(&text)?;
        let value = match &tree.root {
            None => Value::empty_map(),
            Some(root) if root.name == typed::ROOT => typed::read_root(root, text.as_str())?,
            Some(root) => Value::Map(Map::from_iter([(root.name.clone(), plain::read(root, 1)?)])),
        };
        Ok(Self { bytes, warnings: Vec::from_iter(text.warning().filter(|_| !tree.is_narrow)), text, tree, value })
    }

    fn editor(&self, root: &Element) -> Editor<'_> {
        let source = self.text.as_str();
        let first_indent = root.children.first().and_then(|child| layout::indentation(source, child.span.start));
        let layout = Layout {
            newline: self.text.newline(),
            indent_step: first_indent.unwrap_or(Layout::NEW_FILE.indent_step),
            is_narrow: self.tree.is_narrow || self.text.encoding.is_legacy(),
        };
        Editor { source, layout, splices: Splices::default() }
    }
}

impl Document for XmlDocument {
    fn bytes(&self) -> &Bytes {
        &self.bytes
    }

    fn value(&self) -> &Value {
        &self.value
    }

    fn edit(&self, delta: &Delta) -> Result<Arc<dyn Document>> {
        let Some(root) = &self.tree.root else {
            let new = delta.apply(&self.value)?;
            let root = match sole_entry(&new) {
                Some((name, content @ Value::Map(_))) if !self.bytes.is_empty() => {
                    plain::node(name, content, 0).map_err(|error| error.under(name))?
                }
                _ => typed::root_node(&new)?,
            };
            return Xml.open(file(&root).into(), &Keyring::default());
        };
        let mut editor = self.editor(root);
        if root.name == typed::ROOT {
            typed::edit_root(&mut editor, root, &self.value, delta)?;
        } else {
            let new = delta.apply(&self.value)?;
            if new == Value::empty_map() {
                return Xml.open(WITHOUT_ROOT.into(), &Keyring::default());
            }
            let one_root =
                || Error::invalid(format!("an XML file has one root element; put keys inside {}", root.name));
            let ((_, old), (name, new)) = sole_entry(&self.value).zip(sole_entry(&new)).ok_or_else(one_root)?;
            plain::edit(&mut editor, root, name, old, new).map_err(|error| error.under(name))?;
        }
        let (bytes, _) = self.text.successor(editor.splices.apply(self.text.as_str())?)?;
        Ok(Arc::new(Self::open(bytes, self.text.encoding.named())?))
    }

    fn warnings(&self) -> &[String] {
        &self.warnings
    }
}
