//! Key files: a scalar as a file's text, and a file's text as a change to the hash.

use super::Vfs;
use super::target::Place;
use crate::error::{Error, ErrorKind, Result};
use crate::hash::{Content, Cursor};
use crate::value::{Op, Type, Value};

/// What was written to a key.
pub struct KeyWrite<'a> {
    pub text: &'a [u8],
    /// The text goes after whatever the key holds by then.
    pub is_append: bool,
    pub wanted_type: Option<Type>,
}

impl Vfs {
    pub(super) fn key_text(&self, value: &Value) -> Vec<u8> {
        value.key_text(self.options.exact)
    }

    pub(super) fn key_content(&self, place: &Place) -> Result<Content> {
        let value = place.hash.read(|root| root.at(&place.path).filter(|value| !value.is_container()).cloned())?;
        Ok(Content::new(self.key_text(&value.ok_or(ErrorKind::NotFound)?)))
    }

    /// The value of a key file that holds `text` and held `previous`.
    pub(super) fn key_value(&self, text: &[u8], previous: Option<&Value>, wanted_type: Option<Type>) -> Value {
        Value::from_key_text(text, previous, wanted_type, self.options.exact)
    }

    pub(super) fn write_key(&self, place: &Place, cursor: &Cursor, write: &KeyWrite<'_>) -> Result<()> {
        place.hash.edit(|root| {
            let path = cursor.path()?;
            // An empty hash may be given a single value.
            let previous =
                root.at(&path).filter(|top| !(path.is_empty() && top.is_container() && top.child_count() == 0));
            if previous.is_some_and(Value::is_container) {
                return Err(Error::new(ErrorKind::IsDirectory, "another writer made this key a directory meanwhile"));
            }
            let value = match previous.filter(|_| write.is_append) {
                Some(old) => self.key_value(&[&self.key_text(old), write.text].concat(), previous, write.wanted_type),
                None => self.key_value(write.text, previous, write.wanted_type),
            };
            Ok(Vec::from_iter((Some(&value) != previous).then_some(Op::Set(path, value))))
        })
    }

    /// Removes what is at `place`, if `may_go` accepts it.
    pub(super) fn remove_value(&self, place: &Place, may_go: impl Fn(&Value) -> Result<()> + Sync) -> Result<()> {
        let cursor = place.hash.cursor(&place.path);
        place.hash.edit(|root| {
            let path = cursor.path()?;
            may_go(root.at(&path).ok_or(ErrorKind::NotFound)?)?;
            Ok(vec![removal(path)])
        })
    }

    /// Replaces what is at `place` with what `change` makes of it.
    pub(super) fn change_value(
        &self,
        place: &Place,
        change: impl Fn(Option<&Value>) -> Result<Value> + Sync,
    ) -> Result<()> {
        let cursor = place.hash.cursor(&place.path);
        place.hash.edit(|root| {
            let path = cursor.path()?;
            let value = change(root.at(&path))?;
            Ok(Vec::from_iter((Some(&value) != root.at(&path)).then_some(Op::Set(path, value))))
        })
    }
}

/// Removing a hash's single value leaves it empty.
pub fn removal(path: crate::value::KeyPath) -> Op {
    if path.is_empty() { Op::Set(path, Value::empty_map()) } else { Op::Remove(path) }
}
