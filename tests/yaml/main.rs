//! YAML as a format: reading, writing and edits in place.

#[path = "../support/mod.rs"]
mod support;

mod edits;
mod large;
mod mounted;
mod reading;
mod sweeps;
mod tags;
mod writing;

use std::sync::Arc;

use persistfs::error::Result;
use persistfs::format::yaml::Yaml;
use persistfs::format::{Bytes, Document, Format, Keyring};
use persistfs::value::{Op, Value, diff};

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

fn text_of(document: &Arc<dyn Document>) -> &str {
    std::str::from_utf8(document.bytes()).unwrap()
}

#[track_caller]
fn change_to(document: &Arc<dyn Document>, wanted: &Value) -> Arc<dyn Document> {
    let Some(delta) = diff(document.value(), wanted) else { return document.clone() };
    document.edit(&delta).unwrap_or_else(|error| panic!("{error}: {delta:?} on\n{}", text_of(document)))
}

/// Applies `ops` as one change.
#[track_caller]
fn edit(document: &Arc<dyn Document>, ops: &[Op]) -> Arc<dyn Document> {
    let mut wanted = document.value().clone();
    ops.iter().for_each(|op| wanted.apply(op).unwrap());
    change_to(document, &wanted)
}

fn rewrites(document: &Arc<dyn Document>) -> Vec<String> {
    document.warnings().iter().filter(|warning| warning.starts_with("rewrote ")).cloned().collect()
}
