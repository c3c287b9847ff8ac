//! A file that writes a list as a repeated key cannot show a list of one item or none. Until the
//! file is read again we remember those, so that a directory does not turn into a file under `rm -r`.

use crate::value::{List, Map, Text, Value};

/// `read`, with a list wherever `wanted` has one.
pub(super) fn with_short_lists(read: &Value, wanted: &Value) -> Value {
    match (read, wanted) {
        _ if read == wanted => read.clone(),
        (Value::Map(read), Value::Map(wanted)) => {
            let restored = |(key, value): (&Text, &Value)| {
                (key.clone(), wanted.get(key).map_or_else(|| value.clone(), |wanted| with_short_lists(value, wanted)))
            };
            let mut map: Map = read.iter().map(restored).collect();
            for (key, value) in wanted.iter().filter(|(key, _)| !read.contains_key(key)) {
                if matches!(value, Value::List(list) if list.is_empty()) {
                    map.insert(key.clone(), Value::List(List::default()));
                }
            }
            Value::Map(map)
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
