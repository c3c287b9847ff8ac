//! TOML. `scan` checks the syntax, `tree` finds tables and arrays in it as they are needed, and `edit`
//! turns a delta into splices of the text. What an edit changed is read again, and compared with what
//! was wanted, before it counts.

mod edit;
mod scalar;
mod scan;
mod splice;
mod stored;
mod tree;
mod write;

use std::borrow::Cow;
use std::sync::Arc;

use self::stored::{as_stored, as_table, check_number, stored_delta};
use self::tree::Tree;
use self::write::Writer;
use super::lazy::Reader;
use super::text::{Charset, DecodedText};
use super::{Bytes, Document, Format, Keyring};
use crate::error::{Error, Result};
use crate::limits;
use crate::value::{Delta, List, Map, Value, diff};

/// In a view, holds a top level that is not a map.
const WRAPPER_KEY: &str = "value";

pub struct Toml;

impl Format for Toml {
    fn extensions(&self) -> &'static [&'static str] {
        &["toml"]
    }

    fn open(&self, bytes: Bytes, keyring: &Keyring) -> Result<Arc<dyn Document>> {
        self.open_in(bytes, None, keyring)
    }

    fn open_in(&self, bytes: Bytes, charset: Option<Charset>, _: &Keyring) -> Result<Arc<dyn Document>> {
        limits::check_size(bytes.len() as u64)?;
        let text = DecodedText::decode_in(&bytes, charset)?;
        let warnings = Vec::from_iter(text.warning());
        let reader = Reader::new(Tree::scan(text, None)?);
        reader.check()?;
        Ok(Arc::new(TomlDocument { bytes, value: reader.lazy_value(), reader, warnings }))
    }

    fn encode(&self, value: &Value, _: &Keyring) -> Result<Vec<u8>> {
        let mut out = String::new();
        Writer { newline: "\n", equals: " = ", must_escape: &|_| false }.body(&mut out, "", &as_stored(value)?)?;
        Ok(out.into_bytes())
    }

    fn approximate(&self, value: &Value) -> Value {
        match as_table(value) {
            Some(_) => with_stand_ins(value),
            None => with_stand_ins(&Value::Map(Map::from_iter([(WRAPPER_KEY, value.clone())]))),
        }
    }

    fn reshape(&self, parsed: Value, original: &Value) -> Result<Value> {
        match (as_table(original), &parsed) {
            (None, Value::Map(map)) if map.is_empty() && *original == Value::Null => Ok(Value::Null),
            (None, Value::Map(map)) => map.get(WRAPPER_KEY).filter(|_| map.len() == 1).cloned().ok_or_else(|| {
                Error::invalid(format!("this data is not a map, so its TOML view must have just the key {WRAPPER_KEY}"))
            }),
            _ => Ok(parsed),
        }
    }
}

fn with_stand_ins(value: &Value) -> Value {
    let class = value.class().cloned();
    match value {
        Value::Null => Value::string("null"),
        Value::Integer(digits) | Value::Float(digits) if check_number(value).is_err() => Value::String(digits.clone()),
        Value::List(list) => Value::List(list.iter().map(with_stand_ins).collect::<List>().with_class(class)),
        Value::Map(map) => {
            let shown = map.iter().filter(|(_, value)| **value != Value::Null);
            Value::Map(
                shown.map(|(key, value)| (key.clone(), with_stand_ins(value))).collect::<Map>().with_class(class),
            )
        }
        _ => value.clone(),
    }
}

struct TomlDocument {
    bytes: Bytes,
    reader: Arc<Reader<Tree>>,
    value: Value,
    warnings: Vec<String>,
}

impl TomlDocument {
    fn spliced(&self, delta: &Delta, must_escape: &dyn Fn(char) -> bool) -> Result<Self> {
        let tree = &self.reader.grammar;
        let (text, newline) = (tree.text.as_str(), tree.text.newline());
        // With a last line end lent for the edit, all lines are alike.
        let lent = if text.is_empty() || text.ends_with('\n') { "" } else { newline };
        let whole_lines = if lent.is_empty() { Cow::Borrowed(text) } else { [text, lent].concat().into() };
        let writer = Writer { newline, equals: edit::usual_equals(tree)?, must_escape };
        let (mut edited, moves, rewrites) = edit::edit(&whole_lines, &self.reader, delta, writer)?;
        drop(whole_lines);
        edited.truncate(edited.strip_suffix(lent).map_or(edited.len(), str::len));
        let (bytes, text) = tree.text.successor(edited)?;
        limits::check_size(bytes.len() as u64)?;
        let warnings = text.warning().into_iter().chain(rewrites).collect();
        let reader = Reader::new(Tree::scan(text, Some((tree, &moves)))?);
        Ok(Self { bytes, value: reader.reread(&self.reader, &self.value, &moves)?, reader, warnings })
    }
}

impl Document for TomlDocument {
    fn bytes(&self) -> &Bytes {
        &self.bytes
    }

    fn value(&self) -> &Value {
        &self.value
    }

    fn edit(&self, delta: &Delta) -> Result<Arc<dyn Document>> {
        // The root stays a table whatever replaces it, so its keys are compared one by one.
        let by_key = match delta {
            Delta::Replace(new) => Some(diff(&self.value, &Value::Map(as_stored(new)?)).unwrap_or(Delta::Map(vec![]))),
            _ => None,
        };
        let (delta, encoding) = (by_key.as_ref().unwrap_or(delta), self.reader.grammar.text.encoding);
        let wanted = stored_delta(&self.value, delta, 0)?.apply(&self.value)?;
        let next = match self.spliced(delta, &|character| !encoding.can_hold(character)) {
            // Some legacy text would read back as UTF-8, which escapes never do.
            Err(_) if encoding.is_legacy() => self.spliced(delta, &|_| true),
            next => next,
        }?;
        if next.value != wanted {
            return Err(Error::invalid("the edit would change other data too; save the whole file instead"));
        }
        Ok(Arc::new(next))
    }

    fn warnings(&self) -> &[String] {
        &self.warnings
    }
}
