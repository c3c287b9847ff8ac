//! YAML as a format: reading, writing and edits in place.

#[path = "../support/mod.rs"]
mod support;

mod reading;
mod writing;

use std::sync::Arc;

use persistfs::error::Result;
use persistfs::format::yaml::Yaml;
use persistfs::format::{Bytes, Document, Format, Keyring};
use persistfs::value::Value;

fn try_open(bytes: impl AsRef<[u8]>) -> Result<Arc<dyn Document>> {
    Yaml.open(Bytes::copy_from_slice(bytes.as_ref()), &Keyring::default())
}

#[track_caller]
fn open(bytes: impl AsRef<[u8]>) -> Arc<dyn Document> {
    try_open(&bytes).unwrap_or_else(|error| panic!("{error} in:\n{}", String::from_utf8_lossy(bytes.as_ref())))
}

#[track_caller]
fn read(text: &str) -> Value {
    open(text).value().clone()
}

fn encode(value: &Value) -> String {
    String::from_utf8(Yaml.encode(value, &Keyring::default()).unwrap()).unwrap()
}

/// `value` with `change` applied to each of its scalars.
fn map_scalars(value: &Value, change: &impl Fn(&Value) -> Value) -> Value {
    match value {
        Value::List(list) => Value::List(list.iter().map(|item| map_scalars(item, change)).collect()),
        Value::Map(map) => Value::Map(map.iter().map(|(key, item)| (key.clone(), map_scalars(item, change))).collect()),
        scalar => change(scalar),
    }
}
