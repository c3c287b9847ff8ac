//! New files: their look, and that we, PyYAML and serde_yaml all read the same data from them.

use std::process::Command;

use persistfs::format::yaml::{decode_documents, encode_document};
use persistfs::value::{Map, Value, portable};

use crate::support::properties::{self, check};
use crate::support::values::{Kinds, ODD_TEXTS, json};
use crate::{encode, map_scalars, read};

#[rustfmt::skip]
const YAML_TRAPS: &[&str] = &[
    "y", "N", "Off", "=", "0b11", "0o7", "+1", "-.5", ".inf", "1e-7", "1,000", "190:20:30.15", "2001-1-1 1:00:00 -5", "...", "? a",
    "a:", "-a", "- a", "a?", "a,b", "10.0.0.1", " lead\nx", "a\n b\n", "a\n \n", "a \nb", "a\n\tb", "a\n\n", "a\n---\nb", "#\n#", "\u{ffff}",
];

/// Values whose every type the other readers can hand back through JSON.
fn samples() -> Vec<Value> {
    let long = ["k".repeat(2000), "\u{1}".repeat(300)];
    let texts = ODD_TEXTS.iter().chain(YAML_TRAPS).copied().chain(long.iter().map(String::as_str));
    let alone_and_in_maps =
        texts.flat_map(|text| [Value::string(text), Value::Map(Map::from_iter([(text, Value::string(text))]))]);
    let random = properties::samples(400, properties::value(Kinds { null: true, ..Kinds::default() }, 4));
    let floats = ["1e3", "1.5e300", "1E-7", "1.10", "-0.0", "1.0e+3"].map(|text| Value::number(text).unwrap());
    alone_and_in_maps.chain(random).chain(floats).collect()
}

pub fn shortest_floats(value: &Value) -> Value {
    map_scalars(value, &|scalar| match scalar {
        Value::Float(digits) => Value::float(digits.parse().unwrap()),
        other => other.clone(),
    })
}

/// What PyYAML reads from each text. Types that JSON lacks come back as Python prints them.
pub fn read_with_pyyaml(texts: &[String]) -> Vec<Value> {
    let input = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&input, serde_json::to_vec(texts).unwrap()).unwrap();
    let script = "import json, sys, yaml\n\
                  for text in json.load(open(sys.argv[1], 'rb')): print(json.dumps(yaml.safe_load(text), default=repr))";
    let output = Command::new("/usr/bin/python3").args(["-c", script]).arg(input.path()).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let values: Vec<Value> = String::from_utf8(output.stdout).unwrap().lines().map(json).collect();
    assert_eq!(values.len(), texts.len());
    values
}

#[test]
fn files_are_indented_blocks() {
    let value = json(
        r#"{"name": "app", "on": "no", "db": {"port": 5432, "ratio": 1.10}, "none": null, "empty": [{}, []],
            "hosts": [{"ip": "10.0.0.1", "up": true}, ["1:30"]], "motd": "one\n\ntwo\n"}"#,
    );
    let expected = "name: app\n\"on\": \"no\"\ndb:\n  port: 5432\n  ratio: 1.10\nnone: null\nempty:\n  - {}\n  - []\n\
                    hosts:\n  - ip: 10.0.0.1\n    up: true\n  - - \"1:30\"\nmotd: |\n  one\n\n  two\n";
    assert_eq!(encode(&value), expected);
}

#[test]
fn values_round_trip() {
    let lone_time_as_text = |scalar: &Value| match scalar {
        Value::DateTime(text) if text == "07:32:00" => Value::String(text.clone()),
        other => other.clone(),
    };
    let round_trips = |value: Value| assert_eq!(read(&encode(&value)), map_scalars(&value, &lone_time_as_text));
    samples().into_iter().for_each(round_trips);
    check(2000, properties::value(Kinds { classes: false, ..Kinds::ALL }, 4), round_trips);
}

#[test]
fn objects_are_maps_with_a_class_key() {
    let plain =
        json(r#"{"__CLASS__": "Cart", "items": {"__CLASS__": "Bag", "__ITEMS__": []}, "o": {"__CLASS__": "O"}}"#);
    assert_eq!(read(&encode(&portable::unwrap_objects(&plain))), plain);
}

#[test]
fn pyyaml_reads_the_same() {
    let values = samples();
    let texts: Vec<String> = values.iter().map(encode).collect();
    for ((value, text), theirs) in values.iter().zip(&texts).zip(read_with_pyyaml(&texts)) {
        assert_eq!(shortest_floats(&theirs), shortest_floats(value), "{text}");
    }
    let typed = [Value::Bytes([0xFF].into()), Value::DateTime("1979-05-27".into())].map(|value| encode(&value));
    assert_eq!(read_with_pyyaml(&typed), [r"b'\xff'", "datetime.date(1979, 5, 27)"].map(Value::string));
}

#[test]
fn serde_yaml_reads_the_same() {
    for value in samples() {
        let text = encode(&value);
        let theirs: serde_yaml::Value = serde_yaml::from_str(&text).unwrap();
        let theirs = json(&serde_json::to_string(&theirs).unwrap());
        assert_eq!(shortest_floats(&theirs), shortest_floats(&value), "{text}");
    }
}

#[test]
fn records_are_documents() {
    let (values, mut out) = (samples(), Vec::new());
    values.iter().for_each(|value| encode_document(value, &mut out).unwrap());
    assert!(out.starts_with(b"---\n"));
    assert_eq!(decode_documents(&out).unwrap(), values);
}
