//! What `Format::approximate` and `Format::reshape` have in common across the formats that lack
//! types or cannot tell some shapes apart.

use super::slots;
use crate::error::Result;
use crate::format::{Format, Keyring};
use crate::value::{Delta, List, Map, Type, Value, diff};

/// `value` with `stand_in` applied to it and then to everything in the result. Where that gives
/// `None`, a map leaves the entry out and a list shows an empty string.
pub fn approximate(value: &Value, stand_in: &dyn Fn(&Value) -> Option<Value>) -> Value {
    fn visit(value: &Value, stand_in: &dyn Fn(&Value) -> Option<Value>) -> Option<Value> {
        Some(match stand_in(value)? {
            Value::List(list) => {
                let items: List = list.iter().map(|item| approximate(item, stand_in)).collect();
                Value::List(items.with_class(list.class().cloned()))
            }
            Value::Map(map) => {
                let entries = map.iter().filter_map(|(key, value)| Some((key.clone(), visit(value, stand_in)?)));
                Value::Map(entries.collect::<Map>().with_class(map.class().cloned()))
            }
            scalar => scalar,
        })
    }
    visit(value, stand_in).unwrap_or_else(|| Value::string(""))
}

/// A scalar's text as a string.
pub fn as_text(scalar: &Value) -> Value {
    Value::text_or_bytes(scalar.scalar_bytes())
}

/// The approximation of `original`, with the changes that turned its view into `parsed`. Going by
/// the changes, not by position, keeps the shape of what was moved or renamed in the view.
pub fn reshape(format: &(dyn Format + 'static), parsed: &Value, original: &Value) -> Result<Value> {
    let keyring = Keyring::default();
    let base = format.approximate(original);
    let shown = format.decode(&format.encode(&base, &keyring)?, &keyring)?;
    restore(&base, &shown, parsed)
}

/// `base` with the changes from `shown`, which is how it reads back, to `parsed`.
pub fn restore(base: &Value, shown: &Value, parsed: &Value) -> Result<Value> {
    if shown == parsed {
        return Ok(base.clone());
    }
    if !base.is_container() {
        let lacks_type = base.type_of() != shown.type_of() && shown.type_of() == parsed.type_of();
        return Ok(if lacks_type { Value::from_written(parsed.scalar_bytes(), Some(base)) } else { parsed.clone() });
    }
    let (shown, parsed) = (shaped_like(base, shown), shaped_like(base, parsed));
    let delta = match diff(&shown, &parsed) {
        None => return Ok(base.clone()),
        Some(Delta::Replace(_)) => return Ok(parsed),
        Some(_) if shown.type_of() != base.type_of() => return Ok(parsed),
        Some(delta) => delta,
    };
    let (old_slots, base_slots) = (slots::kept(&shown), slots::kept(base));
    let mut children = Vec::new();
    for slot in slots::after(&shown, &delta)? {
        let in_base = slot.index.and_then(|index| match (base, old_slots[index].key) {
            (Value::Map(map), Some(key)) => map.get(key),
            _ => base_slots.get(index).map(|slot| slot.value),
        });
        let new = slot.new_value()?;
        let child = in_base.map(|base| restore(base, slot.value, &new)).transpose()?.unwrap_or(new);
        children.push((slot.key.cloned().unwrap_or_default(), child));
    }
    let class = base.class().cloned();
    Ok(match base {
        Value::Map(_) => Value::Map(Map::from_iter(children).with_class(class)),
        _ => Value::List(children.into_iter().map(|(_, item)| item).collect::<List>().with_class(class)),
    })
}

/// `read` as the same kind of container as `base`, where a format has one spelling for both.
fn shaped_like(base: &Value, read: &Value) -> Value {
    let is_numbered = |map: &Map| map.iter().zip(0..).all(|((key, _), index)| List::parse_number(key) == Some(index));
    match (base, read) {
        (Value::Map(map), Value::List(list)) if list.is_empty() || !map.is_empty() && is_numbered(map) => {
            read.converted_to(Type::Map).map_or_else(|_| read.clone(), std::borrow::Cow::into_owned)
        }
        (Value::List(_), Value::Map(map)) if map.is_empty() && map.class().is_none() => Value::List(List::default()),
        _ => read.clone(),
    }
}
