//! `FormerValues`: what keys held before a write changed their type. A key's text does not tell `1` from
//! `"1"`, so a tool that puts an old text back, as `git checkout` does, would otherwise bring the wrong one.

use std::path::PathBuf;

use hashbrown::HashMap;
use parking_lot::Mutex;

use super::place::Place;
use crate::value::{KeyPath, Type, Value};

const MAX_KEYS: usize = 4096;
const VALUES_PER_KEY: usize = 4;
/// A longer text is hardly a number or a date.
const MAX_VALUE_BYTES: usize = 64;

/// By backing file and key, oldest first.
#[derive(Default)]
pub struct FormerValues(Mutex<HashMap<(PathBuf, KeyPath), Vec<Value>>>);

impl FormerValues {
    /// Notes that a value of another type has replaced `old`.
    pub fn note(&self, place: &Place, old: &Value) {
        let is_ambiguous =
            !matches!(old.type_of(), Type::Null | Type::Bytes) && old.scalar_bytes().len() <= MAX_VALUE_BYTES;
        if !is_ambiguous || place.hash.is_secret() {
            return;
        }
        let (key, mut keys) = ((place.hash.path(), place.path.clone()), self.0.lock());
        if keys.len() >= MAX_KEYS && !keys.contains_key(&key) {
            keys.clear();
        }
        let values = keys.entry(key).or_default();
        values.retain(|value| value != old);
        values.drain(..values.len().saturating_sub(VALUES_PER_KEY - 1));
        values.push(old.clone());
    }

    /// The value whose type `text` is to have, if not that of `unlinked`, the key that it is made in place of.
    pub fn recall(&self, place: &Place, unlinked: &Value, text: &[u8]) -> Option<Value> {
        let is_it = |value: &Value| value.key_text(place.context.options.exact) == text;
        let key = (place.hash.path(), place.path.clone());
        let values = self.0.lock().get(&key).filter(|_| !is_it(unlinked))?.clone();
        // Nobody chose the type of such a value: its text left no other.
        let is_forced = match unlinked.type_of() {
            Type::String => Value::from_written(unlinked.scalar_bytes(), None).type_of() == Type::String,
            other => other == Type::Null,
        };
        values.iter().rfind(|value| is_it(value)).or(values.last().filter(|_| is_forced)).cloned()
    }
}
