//! JSON: reading, writing, limits and the check on partial saves. `in_place` has the edits.

mod editing;
mod in_place;
mod skimming;
#[path = "../support/mod.rs"]
mod support;

use editing::*;
use fastrand::Rng;
use persistfs::format::Format;
use persistfs::format::json::{Json, decode_line, encode_line};
use persistfs::limits::MAX_DEPTH;
use persistfs::value::{Map, Op, Step, Value};
use support::properties::{self, check};
use support::values::{Kinds, json, path};

const FORMAT: &dyn Format = &Json;
const EVERY_TOKEN: &str = "// é\n{\"a\": [0, -1.5e+3, 10E2, true, false, null, {}, [],], /* * / **/\r\n\
    \"ü\\n\\u00e9\\ud83d\\ude00\": {\"long enough for a word\": \"\\\\\"},} // end";

/// Any value fits any place in JSON.
fn fitting(_: &Doc, _: &[Step], value: Value) -> Value {
    value
}

/// serde_json spells every exponent as `e+N` or `e-N`.
fn as_serde_reads(value: &Value) -> Value {
    json(&encode(value).unwrap())
}

#[test]
fn corpus_reads_as_serde_json_does() {
    for file in support::corpus("json", "json").unwrap_or_default() {
        let text = std::fs::read_to_string(&file).unwrap();
        assert_eq!(as_serde_reads(open(&text).value()), json(&text), "{file:?}");
        assert_eq!(&decode_line(text.as_bytes()).unwrap(), open(&text).value());
    }
}

#[test]
fn random_values_round_trip() {
    assert_round_trips(Kinds::JSON, 300);
    check(300, properties::value(Kinds::JSON, 4), |value| {
        let line = encode_line(&value).unwrap();
        assert_eq!(decode_line(&line).unwrap(), value);
        let theirs: serde_json::Value = serde_json::from_slice(&line).unwrap();
        assert_eq!(line, serde_json::to_vec(&theirs).unwrap());
        assert_eq!(encode(&value).unwrap(), format!("{theirs:#}\n"));
    });
}

#[test]
fn digits_order_and_comments_read() {
    let doc = open("// top\n{\"z\": 1.10, /* c */ \"a\": [123456789012345678901234567890, 1E5, -0,],}");
    assert_eq!(encode_line(doc.value()).unwrap(), br#"{"z":1.10,"a":[123456789012345678901234567890,1E5,-0]}"#);
    for blank in ["", " \n", "// nothing", "/* a */\n"] {
        assert_eq!(open(blank).value(), &Value::empty_map());
    }
    assert_eq!(open(" \"x\" ").value(), &Value::string("x"));
}

#[test]
fn types_that_json_lacks() {
    for bytes in [r#"{"__BASE64__": "/wA="}"#, r#"{ /**/ "\u005f_BASE64__": "/wA="}"#] {
        assert_eq!(open(format!("[{bytes}]")).value().at(&path("0")), Some(&Value::Bytes([0xFF, 0].into())));
    }
    for plain in [r#"{"__BASE64__": "!"}"#, r#"{"__BASE64__": "/wA=", "b": 1}"#, r#"{"__CLASS__": "A"}"#] {
        assert_eq!(open(plain).value(), &json(plain));
    }
    let object =
        Value::Map(Map::from_iter([("at", Value::DateTime("1979-05-27".into()))]).with_class(Some("A".into())));
    let (edited, _) = try_edit(&open("[1]"), &[Op::Set(path("0"), object)]).unwrap();
    assert_eq!(edited.value(), &json(r#"[{"__CLASS__": "A", "at": "1979-05-27"}]"#));
    let (edited, _) = try_edit(&open(r#"[{"__BASE64__": "/w==", "b": 1}]"#), &[remove("0/b")]).unwrap();
    assert_eq!(edited.value().at(&path("0")), Some(&Value::Bytes([0xFF].into())));

    let (doc, op) = (open(r#"{"a": [1, 2]}"#), Op::Set(path("a/1"), Value::float(f64::NEG_INFINITY)));
    let mut value = doc.value().clone();
    value.apply(&op).unwrap();
    for error in [encode(&value).unwrap_err(), try_edit(&doc, &[op]).err().unwrap()] {
        assert!(error.to_string().starts_with("key a/1: JSON has no infinity"), "{error}");
    }
    assert_eq!(Json.approximate(&value), json(r#"{"a": [1, "-inf"]}"#));
}

#[test]
fn bad_input_names_place_and_cause() {
    for (text, message) in [
        ("{\"a\": 1\n \"b\": 2}", "line 2, column 2: expected a comma or }"),
        ("[1, 2", "line 1, column 6: the JSON is cut off"),
        ("{a: 1}", "line 1, column 2: expected a key in double quotes"),
        ("[007]", "line 1, column 2: a number cannot start with 0"),
        ("[1,,]", "line 1, column 4: expected a value"),
        ("[Nan]", "line 1, column 2: expected a value; text needs double quotes"),
        ("[-Inf]", "line 1, column 2: expected a value; text needs double quotes"),
        ("\"é\tb\"", "line 1, column 3: expected a closing quote"),
        (r#""C:\Users""#, "line 1, column 5: expected an escape"),
        (r#""\ud83d""#, "line 1, column 2: this escape is half of a surrogate pair"),
        (r#""\ude00\ud83d""#, "line 1, column 2: this escape is half of a surrogate pair"),
        ("{}\n{}", "line 2, column 1: more text follows"),
        ("1 /* x", "line 1, column 3: this comment is never closed"),
    ] {
        assert!(refusal(text).starts_with(message), "{text}: {}", refusal(text));
    }
    for record in [&b""[..], b"[1,]", b"{\"a\":1,}", b"1 // c", b"1 2", b"\"\xFF\""] {
        assert!(decode_line(record).is_err(), "{record:?}");
    }
}

#[test]
fn depth_is_limited() {
    support::with_daemon_stack(|| {
        let nested = |depth| "[".repeat(depth) + &"]".repeat(depth);
        let deepest = open(nested(MAX_DEPTH));
        assert_eq!(open(encode(deepest.value()).unwrap()).value().depth(), MAX_DEPTH);
        let inside = vec![Step::Item(0); MAX_DEPTH];
        edit(&deepest, &[Op::Set(inside.clone(), json("1"))]);
        let too_deep = try_edit(&deepest, &[Op::Set(inside, json("[]"))]).err().unwrap();
        assert!(too_deep.to_string().contains("nested deeper"));
        for text in [nested(MAX_DEPTH + 1), "{\"a\":".repeat(100_000)] {
            assert!(refusal(&text).contains("nested deeper"));
            assert!(decode_line(text.as_bytes()).unwrap_err().to_string().contains("nested deeper"));
            assert!(Json.prefix_check().unwrap().check(text.as_bytes()).is_err());
        }
    });
}

#[test]
fn signature_is_one_object() {
    for head in ["{}", " \n{ \"a\" : [1, ", "{\"a\":1}\n", "{\"a\":1}\n// end", "{\n\"a\": {}\n}\n"] {
        assert!(in_every_encoding(head).iter().all(|file| Json.has_signature(file)), "{head}");
    }
    for head in ["", "{", "[1]", "{a: 1}", "{\"a\"}", "{{ name }}", "{\\rtf1", "{\"a\":1}\n{\"a\"", "// c\n{}"] {
        assert!(!Json.has_signature(head.as_bytes()), "{head}");
    }
}

/// The length of the shortest prefix that is refused.
fn refused_at(file: &[u8]) -> Option<usize> {
    let mut check = Json.prefix_check().unwrap();
    (0..=file.len()).find(|length| check.check(&file[..*length]).is_err())
}

#[test]
fn prefix_check_fails_at_the_first_hopeless_byte() {
    for file in in_every_encoding(EVERY_TOKEN) {
        assert_eq!(open(&file).value(), open(EVERY_TOKEN).value());
        assert_eq!(refused_at(&file), None);
    }
    for text in
        ["x", "{1", "[1 2", "[01", "[1.e", "trux", "{}{", "[}", "/x", "\"\n", "\"\\ud83dx", "\"\\udc", "1,", "[,"]
    {
        assert_eq!(refused_at(text.as_bytes()), Some(text.len()), "{text}");
        assert!(in_every_encoding(text).iter().all(|file| refused_at(file).is_some()), "{text}");
    }
    let error = Json.prefix_check().unwrap().check(b"{\n\"a\" 1").unwrap_err();
    assert_eq!(error.to_string(), "line 2, column 5: expected a colon after the key");
}

#[test]
fn damaged_texts_are_judged_alike_by_every_reader() {
    let mut rng = Rng::with_seed(1);
    let (loose, strict) = (EVERY_TOKEN.replace(['é', 'ü'], "e"), encode(open(EVERY_TOKEN).value()).unwrap());
    for round in 0..6000 {
        let mut text: Vec<char> = [&loose, &strict][round % 2].chars().collect();
        let (at, new) = (rng.usize(..text.len()), rng.choice("{}[],:\"\\/*01-+.eud \n\t!#".as_bytes()).unwrap());
        text.splice(at..at + rng.usize(..2), rng.bool().then_some(char::from(*new)));
        let text = String::from_iter(text);
        let theirs = serde_json::from_str::<serde_json::Value>(&text);
        assert_eq!(decode_line(text.as_bytes()).is_ok(), theirs.is_ok(), "{text}");
        let is_hopeful = Json.prefix_check().unwrap().check(text.as_bytes()).is_ok();
        match try_open(&text).map_err(|error| error.to_string()) {
            Ok(doc) => assert!(is_hopeful && encode(doc.value()).is_ok(), "{text}"),
            Err(error) => assert_eq!(is_hopeful, error.contains("cut off") || error.contains("never closed"), "{text}"),
        }
    }
}
