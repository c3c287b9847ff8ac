//! A file that writes a list as a repeated key cannot show a list of one item or none. Until the
//! file is read again we remember those, so that a directory does not turn into a file under `rm -r`.

use crate::format::xml::TEXT_KEY;
use crate::value::{Delta, List, ListChange, Map, MapChange, Op, Value, diff};

/// What `delta`, which turns `shown` into `wanted`, is to a file that holds `stored`.
pub(super) fn as_stored(delta: Delta, stored: &Value, shown: &Value, wanted: &Value) -> Option<Delta> {
    match delta {
        _ if stored == shown => Some(delta),
        // Whether a new one is acceptable is for the format to say.
        _ if brings_empty_list(&delta) => diff(stored, wanted),
        _ => diff(stored, &without_empty_lists(wanted).unwrap_or_else(|| wanted.clone())),
    }
}

fn is_empty_list(value: &Value) -> bool {
    matches!(value, Value::List(list) if list.is_empty() && list.class().is_none())
}

fn brings_empty_list(delta: &Delta) -> bool {
    fn has_one(value: &Value) -> bool {
        is_empty_list(value) || value.children().any(|(_, child)| has_one(child))
    }
    match delta {
        Delta::Replace(value) => has_one(value),
        Delta::Map(changes) => changes.iter().any(|change| match change {
            MapChange::Edit { delta, .. } | MapChange::Rename { delta: Some(delta), .. } => brings_empty_list(delta),
            MapChange::Insert { value, .. } => has_one(value),
            MapChange::Remove { .. } | MapChange::Rename { .. } => false,
        }),
        Delta::List(changes) => changes.iter().any(|change| match change {
            ListChange::Edit { delta, .. } => brings_empty_list(delta),
            ListChange::Insert { value, .. } => has_one(value),
            ListChange::Remove { .. } => false,
        }),
    }
}

/// `None` if no key has one. What nobody has read yet is as the file has it.
fn without_empty_lists(value: &Value) -> Option<Value> {
    let mut changed = None;
    for (step, child) in value.is_read().then(|| value.children())? {
        let op = match without_empty_lists(child) {
            Some(child) => Op::Set(vec![step], child),
            None if child.is_read() && is_empty_list(child) && matches!(value, Value::Map(_)) => Op::Remove(vec![step]),
            None => continue,
        };
        changed.get_or_insert_with(|| value.clone()).apply(&op).ok()?;
    }
    changed
}

/// `read`, with a directory wherever `wanted` has one.
pub(super) fn with_short_lists(read: &Value, wanted: &Value) -> Value {
    match (read, wanted) {
        _ if read == wanted => read.clone(),
        (Value::Map(read), Value::Map(wanted)) => {
            let mut map = read.clone();
            for (key, read, wanted) in read.changed_values(wanted) {
                match (read, wanted) {
                    (Some(read), Some(wanted)) => _ = map.insert(key.clone(), with_short_lists(read, wanted)),
                    (None, Some(wanted)) if is_empty_list(wanted) || *wanted == Value::empty_map() => {
                        _ = map.insert(key.clone(), Value::List(List::default()))
                    }
                    _ => {}
                }
            }
            Value::Map(map)
        }
        // An XML element that has lost its last attribute.
        (Value::String(_), Value::Map(wanted)) if wanted.len() == 1 && wanted.contains_key(TEXT_KEY) => {
            Value::Map(Map::from_iter([(TEXT_KEY, read.clone())]))
        }
        (Value::List(read), Value::List(wanted)) if read.len() == wanted.len() => {
            Value::List(read.iter().zip(wanted.iter()).map(|(read, wanted)| with_short_lists(read, wanted)).collect())
        }
        (Value::List(_), _) => read.clone(),
        (_, Value::List(wanted)) if wanted.len() == 1 => {
            Value::List(wanted.iter().map(|item| with_short_lists(read, item)).collect())
        }
        _ => read.clone(),
    }
}
