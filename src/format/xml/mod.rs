//! XML. `scan` checks the syntax and `tree` finds elements in it as they are needed. `plain` reads
//! other programs' files as strings, maps and lists, and `typed` is the dialect in which we write data
//! that the plain one cannot hold exactly. Both change a file through `editor`.

pub(super) mod editor;
pub(super) mod layout;
mod plain;
pub(super) mod scan;
pub(super) mod tree;
mod typed;

use std::sync::Arc;

use self::editor::Editor;
use self::layout::{Layout, Node};
use self::plain::Plain;
pub(crate) use self::plain::TEXT_KEY;
pub(super) use self::scan::declared_charset;
use self::tree::Tree;
use self::typed::Typed;
use super::lazy::Reader;
use super::splices::Moves;
use super::text::{Charset, DecodedText};
use super::{Bytes, Claim, Document, Format, Keyring};
use crate::error::{Error, Result};
use crate::limits;
use crate::value::{Delta, MapChange, Text, Value, diff};

const DECLARATION: &str = "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n";
/// What `rm -r` leaves of another program's file just before removing it. A new root is plain again.
const WITHOUT_ROOT: &str = "\n";

pub struct Xml;

impl Format for Xml {
    fn extensions(&self) -> &'static [&'static str] {
        &["xml"]
    }

    fn has_types(&self) -> bool {
        false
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

enum Dialect {
    /// There is no root element.
    Blank,
    Plain(Arc<Reader<Plain>>),
    Typed(Arc<Reader<Typed>>),
}

struct XmlDocument {
    bytes: Bytes,
    dialect: Dialect,
    value: Value,
    warnings: Vec<String>,
}

fn warnings(tree: &Tree) -> Vec<String> {
    Vec::from_iter(tree.text.warning().filter(|_| !tree.is_narrow()))
}

/// The bytes and the tree after the edit, and where the old text went.
fn spliced(tree: &Tree, editor: Editor) -> Result<(Bytes, Tree, Moves)> {
    let (text, moves) = editor.splices.apply_with_moves(tree.source())?;
    let (bytes, text) = tree.text.successor(text)?;
    limits::check_size(bytes.len() as u64)?;
    Ok((bytes, tree.edited(text, &moves)?, moves))
}

impl XmlDocument {
    fn open(bytes: Bytes, charset: Option<Charset>) -> Result<Self> {
        let tree = Tree::parse(&DecodedText::decode_in(&bytes, charset)?)?;
        let warnings = warnings(&tree);
        let (value, dialect) = match tree.root().map(|root| root.name) {
            None => (Value::empty_map(), Dialect::Blank),
            Some(typed::ROOT) => {
                let reader = Reader::new(Typed(tree));
                reader.check()?;
                (reader.lazy_value(), Dialect::Typed(reader))
            }
            Some(_) => {
                let reader = Reader::new(Plain(tree));
                if reader.grammar.may_be_too_deep() {
                    reader.check()?;
                }
                (reader.lazy_value(), Dialect::Plain(reader))
            }
        };
        Ok(Self { bytes, dialect, value, warnings })
    }

    fn edit_blank(&self, delta: &Delta) -> Result<Self> {
        let new = delta.apply(&self.value)?;
        let root = match sole_entry(&new) {
            Some((name, content @ Value::Map(_))) if !self.bytes.is_empty() => {
                plain::node(name, content, 0).map_err(|error| error.under(name))?
            }
            _ => typed::root_node(&new)?,
        };
        Self::open(file(&root).into(), None)
    }

    fn edit_typed(&self, reader: &Reader<Typed>, delta: &Delta) -> Result<Self> {
        let mut editor = Editor::new(&reader.grammar.0);
        typed::edit_root(&mut editor, reader, delta)?;
        let (bytes, tree, moves) = spliced(&reader.grammar.0, editor)?;
        let (warnings, next) = (warnings(&tree), Reader::new(Typed(tree)));
        Ok(Self { bytes, value: next.reread(reader, &self.value, &moves)?, dialect: Dialect::Typed(next), warnings })
    }

    fn edit_plain(&self, reader: &Reader<Plain>, delta: &Delta) -> Result<Self> {
        let (root, old) = sole_entry(&self.value).ok_or_else(Delta::misfit)?;
        let mut editor = Editor::new(&reader.grammar.0);
        let changes = if let Delta::Map(changes) = delta { changes.as_slice() } else { &[] };
        match changes {
            [MapChange::Edit { delta, .. }] => plain::edit_root(&mut editor, reader, root, old, Some(delta))?,
            [MapChange::Remove { .. }] => return Self::open(WITHOUT_ROOT.into(), None),
            _ => {
                let new = delta.apply(&self.value)?;
                let one_root = || Error::invalid(format!("an XML file has one root element; put keys inside {root}"));
                let (name, new) = sole_entry(&new).ok_or_else(one_root)?;
                plain::edit_root(&mut editor, reader, name, old, diff(old, new).as_ref())?;
            }
        }
        let (bytes, tree, moves) = spliced(&reader.grammar.0, editor)?;
        let (warnings, next) = (warnings(&tree), Reader::new(Plain(tree)));
        Ok(Self { bytes, value: next.reread(reader, &self.value, &moves)?, dialect: Dialect::Plain(next), warnings })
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
        Ok(Arc::new(match &self.dialect {
            Dialect::Blank => self.edit_blank(delta),
            Dialect::Plain(reader) => self.edit_plain(reader, delta),
            Dialect::Typed(reader) => self.edit_typed(reader, delta),
        }?))
    }

    fn lacks_short_lists(&self) -> bool {
        matches!(self.dialect, Dialect::Plain(_))
    }

    fn warnings(&self) -> &[String] {
        &self.warnings
    }
}
