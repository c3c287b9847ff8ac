//! Running the real Perl modules, and comparing what they see with what we see.

use std::io::{Seek, Write};
use std::process::Command;
use std::sync::Arc;

use persistfs::error::Result;
use persistfs::format::json::Json;
use persistfs::format::perl::{Dumper, Serializer, Storable};
use persistfs::format::{Document, Format, Keyring};
use persistfs::value::{Op, Value, diff};
use serde_json::json;

use crate::support::values::{json, path};

pub const SECRET: &str = "example";

/// The results of `programs`, all run by one process with the functions of prelude.pl.
#[track_caller]
pub fn run_all(programs: &[String]) -> Vec<Vec<u8>> {
    let mut input = tempfile::tempfile().unwrap();
    programs.iter().for_each(|program| writeln!(input, "{}", hex::encode(program)).unwrap());
    input.rewind().unwrap();
    let prelude = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/perl/prelude.pl");
    let output = Command::new("perl").arg(prelude).env("PERL_HASH_SEED", "1").stdin(input).output().expect("perl");
    let said = String::from_utf8_lossy(&output.stderr);
    let lines: Vec<&str> = std::str::from_utf8(&output.stdout).unwrap().lines().collect();
    assert!(output.status.success() && lines.len() == programs.len(), "{said}");
    let decode = |(line, program): (&str, &String)| match line.strip_prefix('!') {
        Some(error) => panic!("{program}\n{}\n{said}", String::from_utf8_lossy(&hex::decode(error).unwrap())),
        None => hex::decode(line).unwrap(),
    };
    lines.into_iter().zip(programs).map(decode).collect()
}

/// What each dialect writes for the Perl expression `data`.
pub fn saved(dialects: &[&str], data: &str) -> Vec<Vec<u8>> {
    run_all(&dialects.iter().map(|dialect| format!("save('{dialect}', do {{ {data} }})")).collect::<Vec<_>>())
}

pub fn load_expression(dialect: &str, bytes: &[u8]) -> String {
    format!("load('{dialect}', unhex('{}'))", hex::encode(bytes))
}

/// Has each dialect write `data`, edits that, and requires `question` about the loaded `$d` to give `answer`.
#[track_caller]
pub fn check_edit(dialects: &[&str], data: &str, ops: &[Op], question: &str, answer: &str) {
    let ask = |(dialect, bytes): (&&str, Vec<u8>)| {
        let edited = edit(&*open(dialect, &bytes).unwrap(), ops).unwrap_or_else(|error| panic!("{dialect}: {error}"));
        format!("my $d = {}; {question}", load_expression(dialect, edited.bytes()))
    };
    let programs: Vec<String> = dialects.iter().zip(saved(dialects, data)).map(ask).collect();
    for (dialect, result) in dialects.iter().zip(run_all(&programs)) {
        assert_eq!(String::from_utf8_lossy(&result), answer, "{dialect}");
    }
}

pub fn keyring(secret: &str) -> Keyring {
    Keyring { secret: Some(secret.as_bytes().into()), ..Keyring::default() }
}

pub fn format_of(dialect: &str) -> &'static dyn Format {
    match dialect.split(' ').next().unwrap() {
        "dumper" => &Dumper,
        "serialize" | "serializer" => &Serializer,
        _ => &Storable,
    }
}

pub fn open(dialect: &str, bytes: &[u8]) -> Result<Arc<dyn Document>> {
    format_of(dialect).open(bytes.to_vec().into(), &keyring(SECRET))
}

/// Opens `text` as what the serializer of this name wrote.
pub fn open_payload(serializer: &str, text: &str) -> Result<Arc<dyn Document>> {
    open("serializer", format!("^{serializer}|||hex|^{}", hex::encode(text)).as_bytes())
}

/// The text inside a document from `open_payload`.
pub fn payload(document: &dyn Document) -> String {
    let digits = document.bytes().rsplit(|byte| *byte == b'^').next().unwrap();
    String::from_utf8_lossy(&hex::decode(digits).unwrap()).into()
}

pub fn as_json(value: &Value) -> serde_json::Value {
    serde_json::from_slice(&Json.encode(value, &Keyring::default()).unwrap()).unwrap()
}

#[track_caller]
pub fn refusal<T>(result: Result<T>) -> String {
    result.map(drop).expect_err("it should be refused").to_string()
}

pub fn edit(document: &dyn Document, ops: &[Op]) -> Result<Arc<dyn Document>> {
    let mut value = document.value().clone();
    ops.iter().for_each(|op| value.apply(op).unwrap());
    document.edit(&diff(document.value(), &value).expect("the operations change nothing"))
}

pub fn set(at: &str, value: &str) -> Op {
    Op::Set(path(at), json(value))
}

pub fn remove(at: &str) -> Op {
    Op::Remove(path(at))
}

pub fn sample(name: &str) -> Vec<u8> {
    std::fs::read(format!("{}/tests/samples/legacy/{name}", env!("CARGO_MANIFEST_DIR"))).unwrap()
}

/// `value` as `describe` and `build` in prelude.pl have it.
pub fn shape(value: &Value) -> serde_json::Value {
    let class = value.class().map(|class| class.as_str());
    match value {
        Value::Null => json!(null),
        Value::Bool(flag) => json!(u8::from(*flag)),
        Value::Integer(digits) if digits.len() < 19 => serde_json::from_str(digits).unwrap(),
        Value::Bytes(bytes) => json!(bytes.iter().map(|&byte| char::from(byte)).collect::<String>()),
        Value::List(list) => json!([class, list.iter().map(shape).collect::<Vec<_>>()]),
        Value::Map(map) => {
            json!([
                class,
                map.iter().map(|(key, child)| (key.to_string(), shape(child))).collect::<serde_json::Map<_, _>>()
            ])
        }
        other => json!(std::str::from_utf8(other.scalar_bytes()).unwrap()),
    }
}

/// Perl does not tell numbers from strings, and prints `3.0` as `3` and `inf` as `Inf`.
pub fn untyped(shape: serde_json::Value) -> serde_json::Value {
    use serde_json::Value::{Array, Number, Object, String};
    match shape {
        Array(items) => items.into_iter().map(untyped).collect(),
        Object(entries) => entries.into_iter().map(|(key, child)| (key, untyped(child))).collect(),
        Number(number) => String(number.to_string()),
        String(text) if text.contains(['.', 'n', 'N']) => {
            String(text.parse().map_or(text, |float: f64| (float + 0.0).to_string()))
        }
        other => other,
    }
}
