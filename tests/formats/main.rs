//! PHP, MessagePack, CBOR, bencode, XML, INI, env, the layers and `convert`, against the programs
//! that own those formats; and what must hold for the view in every format.

#[path = "../support/mod.rs"]
mod support;

mod configs;
mod convert;
mod flat;
mod layers;
mod mounted;
mod packed;
mod php;
mod views;
mod xml;

use std::io::{Seek, Write};
use std::process::Command;
use std::sync::Arc;

use persistfs::error::Result;
use persistfs::format::{Bytes, Document, Format, Keyring, registry};
use persistfs::value::{Op, Value, diff, rebase};
use support::values::{json, path};

fn format(name: &str) -> &'static dyn Format {
    registry::by_name(name).unwrap()
}

fn try_open(name: &str, bytes: impl AsRef<[u8]>) -> Result<Arc<dyn Document>> {
    format(name).open(Bytes::copy_from_slice(bytes.as_ref()), &Keyring::default())
}

#[track_caller]
fn open(name: &str, bytes: impl AsRef<[u8]>) -> Arc<dyn Document> {
    try_open(name, &bytes).unwrap_or_else(|error| panic!("{error}\n{}", bytes.as_ref().escape_ascii()))
}

fn encode(name: &str, value: &Value) -> Result<Vec<u8>> {
    format(name).encode(value, &Keyring::default())
}

#[track_caller]
fn assert_refused<T>(outcome: Result<T>, words: &str) {
    let Err(error) = outcome else { panic!("not refused, though expected: {words}") };
    assert!(error.to_string().contains(words), "{error}\nlacks: {words}");
}

fn set(at: &str, to: &str) -> Op {
    Op::Set(path(at), json(to))
}

fn remove(at: &str) -> Op {
    Op::Remove(path(at))
}

fn rename(at: &str, to: &str) -> Op {
    Op::Rename(path(at), to.into())
}

fn applied(value: &Value, ops: &[Op]) -> Value {
    let mut value = value.clone();
    ops.iter().for_each(|op| value.apply(op).unwrap());
    value
}

fn edit(document: &Arc<dyn Document>, ops: &[Op]) -> Result<Arc<dyn Document>> {
    diff(document.value(), &applied(document.value(), ops)).map_or(Ok(document.clone()), |delta| document.edit(&delta))
}

#[track_caller]
fn edited_text(name: &str, text: &str, ops: &[Op]) -> String {
    String::from_utf8(edit(&open(name, text), ops).unwrap().bytes().to_vec()).unwrap()
}

fn view(name: &str, value: &Value) -> Result<Vec<u8>> {
    encode(name, &format(name).approximate(value))
}

/// What the mount makes of `value` when its view is saved as `text`.
fn save_view(name: &str, value: &Value, text: &[u8]) -> Result<Value> {
    let read = |bytes: &[u8]| format(name).reshape(try_open(name, bytes)?.value().clone(), value);
    Ok(rebase(value, &read(&view(name, value)?)?, &read(text)?))
}

/// Runs a program that must succeed without a word on stderr, and returns its output.
#[track_caller]
fn run(program: &str, arguments: &[&str], input: &[u8]) -> Vec<u8> {
    let mut stdin = tempfile::tempfile().unwrap();
    stdin.write_all(input).and_then(|()| stdin.rewind()).unwrap();
    let output = Command::new(program).args(arguments).stdin(stdin).output().expect(program);
    let said = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success() && said.is_empty(), "{program}: {}\n{said}", output.status);
    output.stdout
}

/// Gives a program one line of hex for each file, and returns its line for each.
#[track_caller]
fn run_on_each(program: &str, arguments: &[&str], files: &[Vec<u8>]) -> Vec<String> {
    let input: String = files.iter().map(|file| hex::encode(file) + "\n").collect();
    let output = String::from_utf8(run(program, arguments, input.as_bytes())).unwrap();
    assert_eq!(output.lines().count(), files.len(), "{output}");
    output.lines().map(str::to_owned).collect()
}

/// A value in a notation that the other languages can print exactly. A list is a map of its indexes.
fn describe(value: &Value) -> String {
    match value {
        Value::Tagged(_) => panic!("these formats have no tags"),
        Value::Null => "n".into(),
        Value::Bool(flag) => format!("b{}", u8::from(*flag)),
        Value::Integer(digits) => format!("i{digits}"),
        Value::Float(digits) if digits == "nan" => "nan".into(),
        Value::Float(digits) => format!("d{:016x}", digits.parse::<f64>().unwrap().to_bits()),
        Value::String(_) | Value::Bytes(_) | Value::DateTime(_) => format!("s{}", hex::encode(value.scalar_bytes())),
        Value::List(_) | Value::Map(_) => {
            let entry = |(position, (step, child))| {
                let key = if matches!(value, Value::List(_)) { format!("{position}") } else { format!("{step}") };
                format!("{}={},", hex::encode(key), describe(child))
            };
            let entries: String = value.children().enumerate().map(entry).collect();
            format!("{}{{{entries}}}", value.class().map_or("", |class| class.as_str()))
        }
    }
}
