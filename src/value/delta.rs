//! `Delta`: the difference between two values, shaped like the value so that a format can apply any
//! number of changes in one pass over its file.

use std::collections::HashMap;

use hashbrown::HashSet;

use super::align::{align_items, renamed_keys};
use super::{List, Map, Text, Value};
use crate::error::{Error, Result};

#[derive(Clone, Debug, PartialEq)]
pub enum Delta {
    /// A new scalar, or a container that takes the place of another type, class or tag.
    Replace(Value),
    Map(Vec<MapChange>),
    /// Ordered by old index; an insertion comes before other changes at its index.
    List(Vec<ListChange>),
}

/// `key` and `after` name keys of the old map; `to` and an inserted key are not in it. One old key
/// has at most one `Edit`, `Remove` or `Rename`.
#[derive(Clone, Debug, PartialEq)]
pub enum MapChange {
    Edit {
        key: Text,
        delta: Delta,
    },
    Remove {
        key: Text,
    },
    Rename {
        key: Text,
        to: Text,
        delta: Option<Delta>,
    },
    /// Goes after the entry `after`, which is not removed, and after earlier insertions there.
    /// `None` is the front.
    Insert {
        after: Option<Text>,
        key: Text,
        value: Value,
    },
}

/// Indexes count in the old list.
#[derive(Clone, Debug, PartialEq)]
pub enum ListChange {
    Edit {
        index: usize,
        delta: Delta,
    },
    Remove {
        index: usize,
    },
    /// `before` is the old length for an item at the end.
    Insert {
        before: usize,
        value: Value,
    },
}

/// What turns `old` into `new`; `None` if they are equal. The order of kept keys is not a change.
pub fn diff(old: &Value, new: &Value) -> Option<Delta> {
    match (old, new) {
        _ if old.is_plainly_same(new) => None,
        _ if old.class() != new.class() || old.tag() != new.tag() => Some(Delta::Replace(new.clone())),
        (Value::Map(old), Value::Map(new)) => {
            Some(diff_maps(old, new)).filter(|changes| !changes.is_empty()).map(Delta::Map)
        }
        (Value::List(old), Value::List(new)) => (old != new).then(|| Delta::List(diff_lists(old, new))),
        _ => Some(Delta::Replace(new.clone())),
    }
}

fn diff_maps(old: &Map, new: &Map) -> Vec<MapChange> {
    let (mut changes, mut gone, mut came) = (Vec::new(), Vec::new(), HashSet::new());
    for (key, before, after) in old.changed_values(new) {
        match (before, after) {
            (Some(before), Some(after)) => {
                changes.extend(diff(before, after).map(|delta| MapChange::Edit { key: key.clone(), delta }));
            }
            (Some(before), None) => {
                gone.push((changes.len(), key, before));
                changes.push(MapChange::Remove { key: key.clone() });
            }
            (None, _) => _ = came.insert(key),
        }
    }
    if came.is_empty() {
        return changes;
    }
    let renamed = if gone.is_empty() { HashMap::new() } else { renamed_keys(old, new) };
    let mut old_names = HashMap::new();
    for (position, key, before) in gone {
        if let Some((to, after)) = renamed.get(key).and_then(|to| Some((*to, new.get(to)?))) {
            changes[position] = MapChange::Rename { key: key.clone(), to: to.clone(), delta: diff(before, after) };
            old_names.insert(to, key);
        }
    }
    let mut after = None;
    for (key, value) in new.iter() {
        match old_names.get(key).copied().or((!came.contains(key)).then_some(key)) {
            Some(kept) => after = Some(kept),
            None => changes.push(MapChange::Insert { after: after.cloned(), key: key.clone(), value: value.clone() }),
        }
    }
    changes
}

fn diff_lists(old: &List, new: &List) -> Vec<ListChange> {
    let mut changes = Vec::new();
    let mut items = new.iter().enumerate().peekable();
    for ((index, before), place) in old.iter().enumerate().zip(align_items(old, new)) {
        let Some(place) = place else {
            changes.push(ListChange::Remove { index });
            continue;
        };
        while let Some((_, value)) = items.next_if(|(at, _)| *at < place) {
            changes.push(ListChange::Insert { before: index, value: value.clone() });
        }
        changes.extend(
            items.next().and_then(|(_, after)| diff(before, after)).map(|delta| ListChange::Edit { index, delta }),
        );
    }
    changes.extend(items.map(|(_, value)| ListChange::Insert { before: old.len(), value: value.clone() }));
    changes
}

impl Delta {
    /// The value after the change. Untouched parts stay shared with `old`.
    pub fn apply(&self, old: &Value) -> Result<Value> {
        match (self, old) {
            (Self::Replace(value), _) => Ok(value.clone()),
            (Self::Map(changes), Value::Map(map)) => Ok(Value::Map(apply_to_map(changes, map)?).with_tag(old.tag())),
            (Self::List(changes), Value::List(list)) => {
                Ok(Value::List(apply_to_list(changes, list)?).with_tag(old.tag()))
            }
            _ => Err(Self::misfit()),
        }
    }

    /// The error for a delta that was made from another value than the one it is applied to.
    pub fn misfit() -> Error {
        Error::invalid("the change does not fit the stored data; read it again and repeat the change")
    }
}

fn apply_to_map(changes: &[MapChange], old: &Map) -> Result<Map> {
    let mut map = old.clone();
    let mut inserted: HashMap<Option<&Text>, Vec<(Text, Value)>> = HashMap::new();
    let mut new_names: HashMap<&Text, &Text> = HashMap::new();
    for change in changes {
        let (key, delta) = match change {
            MapChange::Edit { key, delta } => (key, Some(delta)),
            MapChange::Rename { key, to, delta } => {
                map.rename(key, to.clone()).then_some(()).ok_or_else(Delta::misfit)?;
                new_names.insert(to, key);
                (to, delta.as_ref())
            }
            MapChange::Remove { key } => (key, map.remove(key).map(|_| None).ok_or_else(Delta::misfit)?),
            MapChange::Insert { after, key, value } => {
                inserted.entry(after.as_ref()).or_default().push((key.clone(), value.clone()));
                continue;
            }
        };
        if let Some(delta) = delta {
            let value = map.get_mut(key).ok_or_else(Delta::misfit)?;
            *value = delta.apply(value)?;
        }
    }
    // Additions at the end, which most are, need no new map.
    let last = map.iter().next_back().map(|(key, _)| key.clone());
    let is_last = |after: &Option<&Text>, _: &mut _| {
        *after == last.as_ref().map(|key| new_names.get(key).copied().unwrap_or(key))
    };
    for (key, value) in inserted.extract_if(is_last).flat_map(|(_, entries)| entries) {
        map.insert(key, value);
    }
    if inserted.is_empty() {
        return Ok(map);
    }
    let mut entries = inserted.remove(&None).unwrap_or_default();
    for (key, value) in map.iter() {
        entries.push((key.clone(), value.clone()));
        entries.extend(inserted.remove(&Some(new_names.get(key).copied().unwrap_or(key))).unwrap_or_default());
    }
    inserted.is_empty().then(|| Map::from_iter(entries).with_class(old.class().cloned())).ok_or_else(Delta::misfit)
}

fn apply_to_list(changes: &[ListChange], old: &List) -> Result<List> {
    let mut items = Vec::with_capacity(old.len());
    let mut rest = old.iter().enumerate().peekable();
    for change in changes {
        let (ListChange::Edit { index, .. } | ListChange::Remove { index } | ListChange::Insert { before: index, .. }) =
            change;
        items.extend(std::iter::from_fn(|| rest.next_if(|(at, _)| at < index)).map(|(_, item)| item.clone()));
        let mut take = || rest.next_if(|(at, _)| at == index).map(|(_, item)| item).ok_or_else(Delta::misfit);
        match change {
            ListChange::Insert { value, .. } => items.push(value.clone()),
            ListChange::Edit { delta, .. } => items.push(delta.apply(take()?)?),
            ListChange::Remove { .. } => _ = take()?,
        }
    }
    items.extend(rest.map(|(_, item)| item.clone()));
    Ok(List::from(items).with_class(old.class().cloned()))
}
