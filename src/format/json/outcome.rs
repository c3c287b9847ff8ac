//! `Outcome`: derives a container's new value from its old one and from what `edit` read back of the
//! children it wrote, which gives what a fresh open would without reading the rest again.

use std::collections::HashMap;
use std::sync::Arc;

use super::index::Index;
use crate::error::Result;
use crate::value::{Delta, ListChange, Map, MapChange, Text, Value, portable};

/// A value as it reads from the new text.
pub struct Written {
    pub value: Value,
    pub index: Option<Arc<Index>>,
}

#[derive(Default)]
pub struct Outcome<'a> {
    by_key: HashMap<&'a Text, Value>,
    items: Vec<Value>,
}

impl<'a> Outcome<'a> {
    pub fn record(&mut self, written: Written, key: Option<&'a Text>) -> Option<Arc<Index>> {
        match key {
            Some(key) => _ = self.by_key.insert(key, written.value),
            None => self.items.push(written.value),
        }
        written.index
    }

    /// Applies `delta` with the recorded children in the place of those it asked for.
    pub fn apply(self, delta: &Delta, old: &Value) -> Result<Value> {
        match (delta, old) {
            (Delta::List(changes), _) => self.list_delta(changes).apply(old),
            (Delta::Map(changes), Value::Map(map)) => self.apply_to_map(changes, map),
            _ => Err(Delta::misfit()),
        }
    }

    fn list_delta(self, changes: &[ListChange]) -> Delta {
        let mut items = self.items.into_iter();
        let mut item = || items.next().unwrap_or_default();
        Delta::List(Vec::from_iter(changes.iter().map(|change| match *change {
            ListChange::Edit { index, .. } => ListChange::Edit { index, delta: Delta::Replace(item()) },
            ListChange::Insert { before, .. } => ListChange::Insert { before, value: item() },
            ListChange::Remove { index } => ListChange::Remove { index },
        })))
    }

    fn apply_to_map(mut self, changes: &[MapChange], old: &Map) -> Result<Value> {
        let mut entry = |key: &Text| self.by_key.remove(key).unwrap_or_default();
        let mut as_read = Vec::new();
        for change in changes {
            as_read.push(match change.clone() {
                MapChange::Edit { key, .. } => MapChange::Edit { delta: Delta::Replace(entry(&key)), key },
                MapChange::Rename { key, to, delta } => {
                    MapChange::Rename { delta: delta.map(|_| Delta::Replace(entry(&key))), key, to }
                }
                MapChange::Insert { after, key, .. } => MapChange::Insert { value: entry(&key), after, key },
                removal @ MapChange::Remove { .. } => removal,
            });
        }
        let Value::Map(map) = Delta::Map(as_read).apply(&Value::Map(old.clone()))? else {
            return Err(Delta::misfit());
        };
        Ok(portable::unwrap_bytes(map))
    }
}
