//! How a value that was wanted may read once a format has stored it. These share no code with the
//! formats' writers, so that a writer's fault cannot excuse itself.

use persistfs::value::{Map, Value, portable};

/// Bytes, and the map that stands for them in text, are one value.
pub fn exactly(wanted: &Value, found: &Value) -> bool {
    match (wanted, found) {
        (Value::Map(map), Value::Bytes(_)) => portable::unwrap_bytes(map.clone()) == *found,
        (Value::Map(_), Value::Map(_)) | (Value::List(_), Value::List(_)) => {
            wanted.class() == found.class() && same_children(wanted, found, exactly)
        }
        _ => wanted == found,
    }
}

/// Types may be lost and a list may read as a map of its indexes, but every text stays under its key.
pub fn as_text(wanted: &Value, found: &Value) -> bool {
    if found.class().is_none()
        && let Some(plain) = portable::wrap_object(wanted)
    {
        return as_text(&plain, found);
    }
    if wanted.is_container() && found.is_container() {
        return wanted.class() == found.class() && same_children(wanted, found, as_text);
    }
    let text = found.scalar_bytes();
    let number = |value: &Value| std::str::from_utf8(value.scalar_bytes()).ok()?.parse::<f64>().ok();
    match wanted {
        _ if wanted.is_container() || found.is_container() => exactly(wanted, found),
        _ if wanted.scalar_bytes() == text => true,
        Value::Bool(flag) => text == if *flag { b"1" } else { b"0" } || (!flag && text.is_empty()),
        Value::Float(_) => number(wanted).zip(number(found)).is_some_and(|(a, b)| a == b || a.is_nan() && b.is_nan()),
        // Perl's strings of bytes are its strings of Latin-1 characters.
        Value::Bytes(bytes) => bytes.iter().copied().map(char::from).collect::<String>().as_bytes() == text,
        _ => false,
    }
}

/// Our own dialect keeps the shape. In other programs' XML, some shapes are the same elements.
pub fn as_plain_xml(wanted: &Value, found: &Value) -> bool {
    fn simplest(value: &Value) -> Value {
        match portable::wrap_object(value).as_ref().unwrap_or(value) {
            Value::List(list) if list.len() == 1 => simplest(list.iter().next().unwrap()),
            Value::List(list) => Value::List(list.iter().map(simplest).collect()),
            Value::Map(map) => {
                let is_void = |key: &str, value: &Value| key == "#text" && value.scalar_bytes().is_empty();
                let kept = map.iter().filter(|(key, value)| !is_void(key, value));
                let map = Map::from_iter(kept.map(|(key, value)| (key.clone(), simplest(value))));
                map.get("#text").filter(|_| map.len() == 1).cloned().unwrap_or(Value::Map(map))
            }
            scalar => scalar.clone(),
        }
    }
    as_text(wanted, found) || as_text(&simplest(wanted), found)
}

/// A list is a repeated key, so it needs two items to be one. Git's subsections may be in quotes.
pub fn as_repeated_keys(wanted: &Value, found: &Value) -> bool {
    fn simplest(value: &Value) -> Value {
        match value {
            Value::List(list) if list.len() == 1 => simplest(list.iter().next().unwrap()),
            Value::List(list) => Value::List(list.iter().map(simplest).collect()),
            Value::Map(map) => {
                let kept = map.iter().filter(|(_, value)| !matches!(value, Value::List(list) if list.is_empty()));
                let name = |key: &str, value: &Value| match value {
                    Value::Map(_) => format!("[{}]", key.trim_matches('"')),
                    _ => key.to_owned(),
                };
                Value::Map(
                    kept.map(|(key, value)| (key, simplest(value)))
                        .map(|(key, value)| (name(key, &value), value))
                        .collect(),
                )
            }
            scalar => scalar.clone(),
        }
    }
    /// An empty map in a section is a list that is yet to get its items.
    fn with_new_lists(value: &Value, depth: usize) -> Value {
        match value {
            Value::Map(map) if map.is_empty() && depth > 1 => Value::List(Default::default()),
            Value::Map(map) => {
                Value::Map(map.iter().map(|(key, child)| (key.clone(), with_new_lists(child, depth + 1))).collect())
            }
            Value::List(list) => Value::List(list.iter().map(|item| with_new_lists(item, depth)).collect()),
            scalar => scalar.clone(),
        }
    }
    as_text(&simplest(&with_new_lists(wanted, 0)), &simplest(&with_new_lists(found, 0)))
}

fn same_children(wanted: &Value, found: &Value, same: fn(&Value, &Value) -> bool) -> bool {
    let by_name = |value: &Value| match value {
        Value::Map(map) => map.clone(),
        _ => value.children().enumerate().map(|(index, (_, item))| (index.to_string(), item.clone())).collect(),
    };
    let (wanted, found) = (by_name(wanted), by_name(found));
    wanted.len() == found.len() && wanted.iter().all(|(key, child)| found.get(key).is_some_and(|own| same(child, own)))
}
