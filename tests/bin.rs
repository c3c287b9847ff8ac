//! `.bin`: every value survives, the layout is the documented enum, and damage is refused.

mod support;

use bincode::Encode;
use fastrand::Rng;
use persistfs::error::Result;
use persistfs::format::bin::Bin;
use persistfs::format::{Claim, Format, Keyring};
use persistfs::limits::MAX_DEPTH;
use persistfs::value::{List, Map, Value, diff};
use support::values::{Kinds, random_value};

const HEADER: &[u8] = b"\x89PFSBIN\n\x01";
const VERSION_1: &[u8] = include_bytes!("samples/bin/version-1.bin");

/// As docs/formats/bin-format.md gives it.
#[derive(Encode)]
enum Node {
    Null,
    Bool(bool),
    Integer(String),
    Float(String),
    String(String),
    Bytes(Vec<u8>),
    DateTime(String),
    List { class: Option<String>, items: Vec<Node> },
    Map { class: Option<String>, entries: Vec<(String, Node)> },
}

fn node_of(value: &Value) -> Node {
    let class = value.class().map(ToString::to_string);
    match value {
        Value::Null => Node::Null,
        Value::Bool(flag) => Node::Bool(*flag),
        Value::Integer(text) => Node::Integer(text.to_string()),
        Value::Float(text) => Node::Float(text.to_string()),
        Value::String(text) => Node::String(text.to_string()),
        Value::Bytes(bytes) => Node::Bytes(bytes.to_vec()),
        Value::DateTime(text) => Node::DateTime(text.to_string()),
        Value::List(list) => Node::List { class, items: list.iter().map(node_of).collect() },
        Value::Map(map) => {
            Node::Map { class, entries: map.iter().map(|(key, value)| (key.to_string(), node_of(value))).collect() }
        }
        Value::Tagged(_) => panic!("a .bin file has no tags"),
    }
}

fn file_of(node: Node) -> Vec<u8> {
    [HEADER, &bincode::encode_to_vec(node, bincode::config::standard()).unwrap()].concat()
}

fn decode(bytes: &[u8]) -> Result<Value> {
    (&Bin as &dyn Format).decode(bytes, &Keyring::default())
}

fn encode(value: &Value) -> Result<Vec<u8>> {
    Bin.encode(value, &Keyring::default())
}

#[test]
fn version_1_sample_reads_and_is_written_again() {
    let items = [
        Value::Null,
        Value::Bool(true),
        Value::integer(-7),
        Value::Float("1.10".into()),
        Value::string("é"),
        Value::Bytes([0xFF, 0].into()),
        Value::DateTime("1979-05-27".into()),
    ];
    let expected =
        Value::Map(Map::from_iter([("all", Value::List(List::from_iter(items)))]).with_class(Some("Cart".into())));
    assert_eq!(decode(VERSION_1).unwrap(), expected);
    assert_eq!(encode(&expected).unwrap(), VERSION_1);
}

#[test]
fn random_values_are_bincode_of_the_enum_and_can_be_edited() {
    let mut doc = Bin.open(Default::default(), &Keyring::default()).unwrap();
    assert_eq!(doc.value(), &Value::empty_map());
    for seed in 0..500 {
        let value = random_value(&mut Rng::with_seed(seed), Kinds::ALL, 4);
        let bytes = encode(&value).unwrap();
        assert_eq!(bytes, file_of(node_of(&value)), "seed {seed}");
        assert_eq!(format!("{:?}", decode(&bytes).unwrap()), format!("{value:?}"));
        doc = diff(doc.value(), &value).map_or(doc.clone(), |delta| doc.edit(&delta).unwrap());
        assert_eq!((doc.value(), &decode(doc.bytes()).unwrap()), (&value, &value));
    }
}

#[test]
fn only_files_with_the_magic_are_claimed() {
    let Claim::IfHead(claims) = Bin.claim() else { panic!("the claim should depend on the head") };
    assert!(claims(VERSION_1) && Bin.has_signature(VERSION_1));
    assert!(!claims(b"\x7FELF") && !claims(b"") && !Bin.has_signature(b"\x89PNG\r\n"));
}

#[test]
fn damage_is_refused() {
    let body = |bytes: &[u8]| [HEADER, bytes].concat();
    let twice = Node::Map { class: None, entries: vec![("a".into(), Node::Null), ("a".into(), Node::Null)] };
    for (bytes, cause) in [
        (b"{}".to_vec(), "lacks the magic"),
        (b"\x89PFSBIN\n\x02\0".to_vec(), "has version 2"),
        (body(b"\x09"), "unknown tag"),
        (body(b"\x01\x02"), "out of range"),
        (body(b"\0\0"), "more bytes follow"),
        (body(b"\x04\x01\xFF"), "not UTF-8"),
        (body(b"\x05\xFD\xFF\xFF\xFF\xFF\xFF\xFF\xFF\x7F"), "cut off"),
        (body(b"\x07\0\xFD\xFF\xFF\xFF\xFF\xFF\xFF\xFF\x7F"), "cut off"),
        (file_of(Node::Integer("1.5".into())), "is no integer"),
        (file_of(Node::Float("1, 2".into())), "is no float"),
        (file_of(Node::DateTime("soon".into())), "is no datetime"),
        (file_of(twice), "appears twice"),
    ] {
        let error = decode(&bytes).unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");
    }
    assert!((1..VERSION_1.len()).all(|length| decode(&VERSION_1[..length]).is_err()));
}

#[test]
fn depth_is_limited() {
    support::with_daemon_stack(|| {
        let nested = |depth| [HEADER, &b"\x07\0\x01".repeat(depth), b"\0"].concat();
        let deepest = decode(&nested(MAX_DEPTH)).unwrap();
        assert_eq!(encode(&deepest).unwrap(), nested(MAX_DEPTH));
        assert!(encode(&Value::List(vec![deepest].into())).unwrap_err().to_string().contains("nested deeper"));
        assert!(decode(&nested(100_000)).unwrap_err().to_string().contains("nested deeper"));
    });
}
