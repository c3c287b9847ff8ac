//! Edits change only the edited bytes, and new entries look like their neighbours.

use persistfs::format::json::decode_line;
use persistfs::value::{Op, Value};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;

use crate::editing::*;
use crate::support::properties::{self, check};
use crate::support::values::{Kinds, all_paths, json};

const LAYOUTS: &[&str] = &[
    "{\n  \"a\": 1,\n  \"b\": [1, 2, 3],\n  \"c\": {},\n  \"d\": [ ]\n}\n",
    "{\r\n\t\"a\": [\r\n\t\t1,\r\n\t],\r\n\t\"b\": [],\r\n}",
    "{\"a\":[1,2],\"b\":{\"c\":null},\"d\":{}}",
    "// top\n{ // head\n  // above\n  \"a\": 1, // beside\n\n  /* x, y */ \"b\": [1 /* one */] /* z */\n  // below\n}\n",
    "{ \"a\" : 1\n, \"b\" : [ 1 , 2 ] // beside\n}",
    "{\"a\": [1, 2,\n       3, 4], \"b\": [\n  1, 2,  \n  3 // c\n]}",
    "{\"a\": { /* none */ }, \"b\": [\n  // none\n], \"c\": [ // none\n], \"d\": [/**/], \"e\": [1, /* end */]}",
];

#[test]
fn corpus_is_edited_in_place() {
    let Some(files) = crate::support::corpus("json", "json") else { return };
    edit_everywhere(&files, |spelling| decode_line(spelling.as_bytes()).unwrap());
}

#[test]
fn adding_and_removing_restores_every_layout() {
    for doc in LAYOUTS.iter().map(open) {
        for at in all_paths(doc.value()).iter().filter(|at| doc.value().at(at).unwrap().is_container()) {
            assert!(!add_and_remove(&doc, at).is_empty());
        }
    }
}

#[test]
fn new_entries_follow_their_neighbours() {
    assert_edits(&[
        (r#"{"a":1}"#, set("b", r#"{"c": [1, 2]}"#), r#"{"a":1,"b":{"c":[1,2]}}"#),
        (r#"{ "a": 1 }"#, set("b", "[1, 2]"), r#"{ "a": 1, "b": [1, 2] }"#),
        ("{\n\t\"a\": 1,\n}", set("b", "[1]"), "{\n\t\"a\": 1,\n\t\"b\": [\n\t\t1,\n\t],\n}"),
        (
            "{\n    \"a\": {}\n}",
            set("a/b", "[1]"),
            "{\n    \"a\": {\n        \"b\": [\n            1\n        ]\n    }\n}",
        ),
        ("[\n  {\"a\": 1}\n]", set("1", r#"{"a": 2, "b": 3}"#), "[\n  {\"a\": 1},\n  {\"a\": 2, \"b\": 3}\n]"),
        ("{\n \"a\": 1 // one\n}", set("b", "2"), "{\n \"a\": 1, // one\n \"b\": 2\n}"),
        ("[ 1\n, 2\n]", set("2", "3"), "[ 1\n, 2\n, 3\n]"),
        ("{}\n", set("a", "1"), "{\n  \"a\": 1\n}\n"),
        ("", set("a", "1"), "{\n  \"a\": 1\n}\n"),
        ("// note", set("a", "1"), "// note\n{\n  \"a\": 1\n}\n"),
        (r#"["\u00e9"]"#, set("1", r#""ü😀""#), r#"["\u00e9", "\u00fc\ud83d\ude00"]"#),
        (r#"["\\u00e9"]"#, set("1", r#""ü""#), r#"["\\u00e9", "ü"]"#),
        (" 1 // one", set("", "2"), " 2 // one"),
    ]);
}

#[test]
fn comments_stay() {
    let text = "{\n  // above\n  \"a\": 1, // one\n  \"b\": 2 // two\n}";
    assert_edits(&[
        (text, remove("a"), "{\n  // above\n  \"b\": 2 // two\n}"),
        (text, remove("b"), "{\n  // above\n  \"a\": 1 // one\n}"),
        (text, rename("a", "z"), &text.replace("\"a\"", "\"z\"")),
        (text, set("a", "true"), &text.replace('1', "true")),
        (text, set("", r#"{"z": 0, "a": 1, "b": 2}"#), &text.replace("{\n", "{\n  \"z\": 0,\n")),
        ("[\n  1, 2,\n  3, 4\n]", remove("2"), "[\n  1, 2,\n  4\n]"),
        ("[ // c\n  1]", remove("0"), "[ // c\n]"),
    ]);
}

#[test]
fn duplicate_keys_warn_and_act_as_one() {
    let text = r#"{"a": 1, "b": 2, "\u0061": 3}"#;
    assert_eq!(open(text).value(), &json(r#"{"a": 3, "b": 2}"#));
    assert_eq!(open(text).warnings(), ["line 1, column 18: duplicate key \"a\"; the last one counts"]);
    assert_edits(&[
        (text, set("a", "4"), r#"{"a": 1, "b": 2, "\u0061": 4}"#),
        (text, remove("a"), r#"{"b": 2}"#),
        (text, rename("a", "c"), r#"{"c": 1, "b": 2, "c": 3}"#),
        (text, set("c", "4"), r#"{"a": 1, "b": 2, "c": 4, "\u0061": 3}"#),
    ]);
    assert_eq!(edit(&open(text), &[set("b", "4")]).warnings().len(), 1);
    assert!(edit(&open(text), &[remove("a")]).warnings().is_empty());
    let many: String = (0..1000).map(|number| format!("\"k{}\": 0,", number % 985)).collect();
    assert_eq!(open(format!("[{{{many}}}]")).warnings()[10], "5 more duplicate keys");
}

#[test]
fn encodings_and_line_ends_stay() {
    let (before, after) = ("{\n \"é\": 1\n}", "{\n \"é\": 1,\n \"ü\": [\n  \"€\"\n ]\n}");
    assert_edit_in_every_encoding(before, &set("ü", r#"["€"]"#), after);
    let legacy = open(b"[\"\xE9\"]");
    assert!(legacy.warnings()[0].contains("Windows-1252"));
    assert_eq!(edit(&legacy, &[set("1", r#""é日""#)]).bytes(), &b"[\"\xE9\", \"\xE9\\u65e5\"]"[..]);
    assert_eq!(edit(&legacy, &[set("0", r#""Ã©""#)]).bytes(), &br#"["\u00c3\u00a9"]"#[..]);
}

const BLANKS: &[&str] = &["", "", " ", "\n", "\r\n  ", "\n\n", " // ,\n", "/* ,\n */", "/**/ "];

/// `text`, which has no line break inside a string, with `blanks` in turn around its lines.
fn scrambled(text: &str, blanks: &[&str]) -> String {
    let mut blanks = blanks.iter().cycle();
    let mut blank = || *blanks.next().unwrap();
    let lines = text.lines().map(|line| line.strip_suffix(',').map_or((line, ""), |line| (line, ",")));
    lines.flat_map(|(line, comma)| [line.trim(), blank(), comma, blank(), blank()]).collect()
}

#[test]
fn random_edits_give_the_value_asked_for() {
    // Some are big enough to be indexed, at several levels.
    let maps =
        prop_oneof![19 => vec(properties::map(Kinds::JSON, 3), 1), 1 => vec(properties::map(Kinds::JSON, 3), 25)];
    let written = maps.prop_map(|maps| {
        let maps = Value::List(maps.into());
        encode(&Value::Map([("a", maps.clone()), ("b", maps)].into_iter().collect())).unwrap()
    });
    let written = written.boxed();
    let texts = prop_oneof![
        select(LAYOUTS).prop_map(str::to_owned),
        written.clone(),
        (written, vec(select(BLANKS), 1..50)).prop_map(|(text, blanks)| scrambled(&text, &blanks)),
    ];
    check(400, (texts, rounds(Kinds::JSON, 16)), |(text, rounds)| _ = edit_in_rounds(open(text), &rounds));
}

#[test]
fn a_hundred_thousand_changes_at_once() {
    let file = |entries: &mut dyn Iterator<Item = String>| format!("{{{}}}", Vec::from_iter(entries).join(",\n"));
    let before = file(&mut (0..100_000).map(|number| format!("\"k{number}\":{number}")));
    let after = file(&mut (0..100_000).filter(|number| number % 3 != 1).map(|number| match number % 3 {
        0 => format!("\"k{number}\":true"),
        _ => format!("\"k{number}\":null,\n\"n{number}\":[]"),
    }));
    let (edited, _) = try_edit(&open(before), &[Op::Set(Vec::new(), open(&after).value().clone())]).unwrap();
    assert!(text_of(&edited) == after);
}
