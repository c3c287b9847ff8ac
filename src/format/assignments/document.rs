//! `Assignments`: one version of a file of `name = value` lines. Every edit is read back before it
//! is accepted.

use std::sync::Arc;

use super::edit::{Editor, occurrences};
use super::outline::Outline;
use super::syntax::Syntax;
use crate::error::{Error, Result};
use crate::format::text::{Charset, DecodedText};
use crate::format::{Bytes, Document};
use crate::limits;
use crate::value::{Delta, List, Map, Text, Value};

pub struct Assignments {
    syntax: &'static dyn Syntax,
    bytes: Bytes,
    text: DecodedText,
    pub outline: Outline,
    /// The top-level keys and the sections, before `Syntax::nest`.
    stored: Map,
    value: Value,
    warnings: Vec<String>,
}

impl Assignments {
    pub fn open(syntax: &'static dyn Syntax, bytes: Bytes, charset: Option<Charset>) -> Result<Arc<dyn Document>> {
        Ok(Arc::new(Self::read(syntax, bytes, charset)?))
    }

    pub fn read(syntax: &'static dyn Syntax, bytes: Bytes, charset: Option<Charset>) -> Result<Self> {
        let text = DecodedText::decode_in(&bytes, charset)?;
        let outline = Outline::read(syntax, text.as_str())?;
        let stored = outline.to_map(syntax, text.as_str())?;
        let (value, warnings) = (Value::Map(syntax.nest(&stored)), Vec::from_iter(text.warning()));
        Ok(Self { syntax, bytes, text, outline, stored, value, warnings })
    }

    /// A new directory in a section can only be meant as a repeated key.
    fn with_new_lists(&self, section: &Value) -> Value {
        let entry = |(key, value): (&Text, &Value)| {
            let is_new_list = *value == Value::empty_map() && self.syntax.may_repeat(key);
            (key.clone(), if is_new_list { Value::List(List::default()) } else { value.clone() })
        };
        match section {
            Value::Map(keys) if keys.class().is_none() => Value::Map(keys.iter().map(entry).collect()),
            Value::List(parts) if parts.class().is_none() => {
                Value::List(parts.iter().map(|part| self.with_new_lists(part)).collect())
            }
            _ => section.clone(),
        }
    }

    fn unnest(&self, value: &Value) -> Result<Map> {
        match value {
            Value::Map(map) if map.class().is_none() => self.syntax.unnest(map, &self.stored),
            _ => Err(Error::invalid("this format has only plain maps here; keep lists and objects in JSON or YAML")),
        }
    }
}

impl Document for Assignments {
    fn bytes(&self) -> &Bytes {
        &self.bytes
    }

    fn value(&self) -> &Value {
        &self.value
    }

    fn edit(&self, delta: &Delta) -> Result<Arc<dyn Document>> {
        let (old, new) = (self.unnest(&self.value)?, self.unnest(&delta.apply(&self.value)?)?);
        let new = new.iter().map(|(name, section)| (name.clone(), self.with_new_lists(section))).collect();
        let (text, cautions) = Editor::edit(self.syntax, &self.outline, &self.text, &old, &new)?;
        let (bytes, _) = self.text.successor(text)?;
        limits::check_size(bytes.len() as u64)?;
        let next = Self::read(self.syntax, bytes, self.text.encoding.named()).ok();
        let Some(mut next) = next.filter(|next| has_same_text(&new, &next.stored)) else {
            return Err(Error::invalid("the file would not read back as changed; make this change in the file's text"));
        };
        next.warnings.extend(cautions);
        Ok(Arc::new(next))
    }

    fn warnings(&self) -> &[String] {
        &self.warnings
    }

    fn lacks_short_lists(&self) -> bool {
        !self.syntax.is_strict()
    }
}

/// Whether `read` is `wanted`, but for types and for lists too short to show as such in a file.
fn has_same_text(wanted: &Map, read: &Map) -> bool {
    let is_same = |(wanted, read): (&Value, &Value)| match (wanted, read) {
        (Value::Map(wanted), Value::Map(read)) => has_same_text(wanted, read),
        _ => !wanted.is_container() && !read.is_container() && wanted.scalar_bytes() == read.scalar_bytes(),
    };
    read.iter().all(|(key, _)| wanted.contains_key(key))
        && wanted.iter().all(|(key, value)| {
            let (wanted, read) = (occurrences(value), read.get(key).map(occurrences).unwrap_or_default());
            wanted.len() == read.len() && wanted.iter().zip(read.iter()).all(is_same)
        })
}
