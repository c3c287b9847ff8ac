//! TOML. `parse` reads the text into a `tree` that knows where everything is spelled, `edit` turns a
//! delta into splices of that text, and the result is parsed again and compared before it counts.

mod edit;
mod parse;
mod splice;
mod tree;
mod write;

use std::sync::Arc;

use self::tree::Tree;
use self::write::{Writer, as_stored, as_table, check_number};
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
        let text = DecodedText::decode_in(&bytes, charset)?;
        Ok(Arc::new(TomlDocument::parse(bytes, text)?))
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
    text: DecodedText,
    tree: Tree,
    value: Value,
    warnings: Vec<String>,
}

impl TomlDocument {
    fn parse(bytes: Bytes, text: DecodedText) -> Result<Self> {
        limits::check_size(bytes.len() as u64)?;
        let tree = parse::parse(text.as_str())?;
        Ok(Self { bytes, value: tree.value(), tree, warnings: Vec::from_iter(text.warning()), text })
    }

    fn spliced(&self, delta: &Delta, must_escape: &dyn Fn(char) -> bool) -> Result<Self> {
        let (text, newline) = (self.text.as_str(), self.text.newline());
        let first_pair = self.tree.sections.iter().find_map(|section| section.pairs.first());
        let equals = edit::equals_like(first_pair.map_or("", |pair| &text[pair.key.end..pair.value.start]));
        // With a last line end lent for the edit, all lines are alike.
        let lent = if text.is_empty() || text.ends_with('\n') { "" } else { newline };
        let writer = Writer { newline, equals, must_escape };
        let (mut edited, rewrites) = edit::edit(&[text, lent].concat(), &self.tree, delta, writer)?;
        edited.truncate(edited.strip_suffix(lent).map_or(edited.len(), str::len));
        let (bytes, text) = self.text.successor(edited)?;
        let mut next = Self::parse(bytes, text)?;
        next.warnings.extend(rewrites);
        Ok(next)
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
        let wanted = Value::Map(as_stored(&delta.apply(&self.value)?)?);
        // The root stays a table whatever replaces it, so its keys are compared one by one.
        let by_key =
            matches!(delta, Delta::Replace(_)).then(|| diff(&self.value, &wanted).unwrap_or(Delta::Map(vec![])));
        let (delta, encoding) = (by_key.as_ref().unwrap_or(delta), self.text.encoding);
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
