//! How bytes and objects look in formats that have neither.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;

use super::{List, Map, Value};

pub const BASE64_KEY: &str = "__BASE64__";
pub const CLASS_KEY: &str = "__CLASS__";
/// Holds the items of a list that has a class.
pub const ITEMS_KEY: &str = "__ITEMS__";

/// `{"__BASE64__": "..."}`
pub fn wrap_bytes(bytes: &[u8]) -> Value {
    Value::Map(Map::from_iter([(BASE64_KEY, Value::string(STANDARD.encode(bytes)))]))
}

/// Bytes if `map` is exactly what `wrap_bytes` gives, else the map.
pub fn unwrap_bytes(map: Map) -> Value {
    if map.len() == 1
        && let Some(Value::String(encoded)) = map.get(BASE64_KEY)
        && let Ok(bytes) = STANDARD.decode(encoded.as_str())
    {
        return Value::Bytes(bytes.into());
    }
    Value::Map(map)
}

/// An object as a plain map that starts with `__CLASS__`; `None` for any other value. Objects
/// inside it are left for the caller's own recursion.
pub fn wrap_object(value: &Value) -> Option<Value> {
    let mut map = Map::from_iter([(CLASS_KEY, Value::String(value.class()?.clone()))]);
    match value {
        Value::List(list) => _ = map.insert(ITEMS_KEY, Value::List(list.clone().with_class(None))),
        Value::Map(entries) => entries.iter().for_each(|(key, value)| _ = map.insert(key.clone(), value.clone())),
        _ => return None,
    }
    Some(Value::Map(map).with_tag(value.tag()))
}

/// The object that `wrap_object` would show as `map`, at this level only.
pub fn unwrap_object(map: &Map) -> Option<Value> {
    let Some(Value::String(class)) = map.get(CLASS_KEY) else { return None };
    let class = Some(class.clone());
    if let (2, Some(Value::List(items))) = (map.len(), map.get(ITEMS_KEY)) {
        return Some(Value::List(items.clone().with_class(class)));
    }
    let mut entries = map.clone();
    entries.remove(CLASS_KEY);
    Some(Value::Map(entries.with_class(class)))
}

/// Turns every `__CLASS__` map in `value` into an object.
pub fn unwrap_objects(value: &Value) -> Value {
    match value {
        Value::List(list) => {
            Value::List(list.iter().map(unwrap_objects).collect::<List>().with_class(list.class().cloned()))
        }
        Value::Map(map) => {
            let inner: Map = map.iter().map(|(key, value)| (key.clone(), unwrap_objects(value))).collect();
            unwrap_object(&inner).unwrap_or_else(|| Value::Map(inner.with_class(map.class().cloned())))
        }
        scalar => scalar.clone(),
    }
}

/// Whether `__CLASS__` is an ordinary key anywhere in `value`, as it is for MooseX::Storage.
pub fn has_class_key(value: &Value) -> bool {
    matches!(value, Value::Map(map) if map.contains_key(CLASS_KEY))
        || value.children().any(|(_, child)| has_class_key(child))
}
