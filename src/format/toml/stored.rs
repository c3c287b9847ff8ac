//! Says before anything is written whether TOML can hold a value or a change, and how it will read back.

use crate::error::{Error, Result};
use crate::limits;
use crate::value::{Delta, List, ListChange, Map, MapChange, Value, portable};

pub fn check_number(value: &Value) -> Result<()> {
    let fits = match value {
        Value::Integer(digits) => digits.parse::<i64>().is_ok(),
        Value::Float(digits) => digits.ends_with("inf") || !digits.parse().is_ok_and(f64::is_infinite),
        _ => true,
    };
    if fits { Ok(()) } else { Err(Error::invalid("TOML has no numbers beyond 64 bits; store this one as a string")) }
}

/// The table that stands for `value`, if it is a map or an object.
pub fn as_table(value: &Value) -> Option<Map> {
    match portable::wrap_object(value).as_ref().unwrap_or(value) {
        Value::Map(map) => Some(map.clone()),
        _ => None,
    }
}

/// Whether `value` can be written as `[key]` or as `[[key]]`.
pub fn suits_sections(value: &Value) -> bool {
    let is_table = |value: &Value| matches!(value, Value::Map(_)) || value.class().is_some();
    is_table(value) || matches!(value, Value::List(list) if !list.is_empty() && list.iter().all(is_table))
}

/// What a file written from `value` reads as, or why there can be no such file.
pub fn as_stored(value: &Value) -> Result<Map> {
    let no_table = || Error::invalid("a TOML file holds a map at the top; put this value under a key");
    stored_table(&as_table(value).ok_or_else(no_table)?, 1)
}

fn stored_table(map: &Map, depth: usize) -> Result<Map> {
    limits::check_depth(depth)?;
    map.iter().map(|(key, value)| Ok((key.clone(), stored(value, depth).map_err(|error| error.under(key))?))).collect()
}

fn stored(value: &Value, depth: usize) -> Result<Value> {
    match (as_table(value), value) {
        (Some(map), _) => stored_table(&map, depth + 1).map(portable::unwrap_bytes),
        (_, Value::List(list)) => {
            limits::check_depth(depth + 1)?;
            let items = list.iter().enumerate();
            let items = items.map(|(index, item)| stored(item, depth + 1).map_err(|error| error.under(index)));
            items.collect::<Result<List>>().map(Value::List)
        }
        (_, Value::Null) => Err(Error::invalid("TOML has no null; give the key a value, or remove it")),
        (_, Value::Bytes(_)) => limits::check_depth(depth + 1).map(|()| value.clone()),
        _ => check_number(value).map(|()| value.clone()),
    }
}

/// `delta` with each value that it brings as `as_stored` would have it. `old` is inside `depth` containers.
pub fn stored_delta(old: &Value, delta: &Delta, depth: usize) -> Result<Delta> {
    let inner = |old: Option<&Value>, delta| stored_delta(old.ok_or_else(Delta::misfit)?, delta, depth + 1);
    match (old, delta) {
        (_, Delta::Replace(new)) => stored(new, depth).map(Delta::Replace),
        (Value::Map(map), Delta::Map(changes)) => {
            let (mut converted, mut count) = (changes.clone(), map.len());
            for (change, original) in converted.iter_mut().zip(changes) {
                match (change, original) {
                    (MapChange::Edit { delta: own, .. }, MapChange::Edit { key: key @ name, delta })
                    | (
                        MapChange::Rename { delta: Some(own), .. },
                        MapChange::Rename { key, to: name, delta: Some(delta) },
                    ) => {
                        *own = inner(map.get(key), delta).map_err(|error| error.under(name))?;
                    }
                    (MapChange::Insert { key, value, .. }, _) => {
                        (*value, count) = (stored(value, depth + 1).map_err(|error| error.under(key))?, count + 1);
                    }
                    (MapChange::Remove { .. }, _) => count = count.saturating_sub(1),
                    _ => {}
                }
            }
            let converted = Delta::Map(converted);
            if depth > 0
                && count == 1
                && let Value::Map(new) = converted.apply(old)?
                && new.contains_key(portable::BASE64_KEY)
            {
                return Ok(Delta::Replace(portable::unwrap_bytes(new)));
            }
            Ok(converted)
        }
        (Value::List(list), Delta::List(changes)) => {
            let convert = |change| match change {
                &ListChange::Edit { index, ref delta } => inner(list.by_number(index as u64), delta)
                    .map(|delta| ListChange::Edit { index, delta })
                    .map_err(|error| error.under(index)),
                &ListChange::Insert { before, ref value } => stored(value, depth + 1)
                    .map(|value| ListChange::Insert { before, value })
                    .map_err(|error| error.under(before)),
                removal @ ListChange::Remove { .. } => Ok(removal.clone()),
            };
            changes.iter().map(convert).collect::<Result<_>>().map(Delta::List)
        }
        _ => Err(Delta::misfit()),
    }
}
