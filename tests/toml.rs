//! TOML: reading, writing, views and edits in place.

#[path = "json/editing.rs"]
mod editing;
mod support;

use editing::*;
use persistfs::format::Format;
use persistfs::format::toml::Toml;
use persistfs::limits::MAX_DEPTH;
use persistfs::value::{Map, Op, Step, Value};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;
use support::properties::{self, check};
use support::values::{Kinds, all_paths, json, path};

const FORMAT: &dyn Format = &Toml;
const KINDS: Kinds = Kinds { null: false, odd_numbers: false, classes: false, ..Kinds::ALL };
const SAMPLE: &str = "# top\n\ntitle = 'x' # beside\n# above\nsite.name = \"a\"\nport = 0x1F\nsite . 'url'.host = 1.10\n\
    list = [\n  1, # one\n  { a.b = 2, c = [], a.d = {} },\n]\n\n[tool.one]\n  on = true\n  # off = 1\n\n\
    # about\n[[bin]]\nname = '''\n# no comment'''\n[tool.two.deep]\n[[bin.part]]\n[bin.part.x]\n[[bin]]\n[site.more]\nk=1";

/// An array of tables can only take tables in place.
fn fitting(doc: &Doc, at: &[Step], value: Value) -> Value {
    let (Some(Step::Item(_)), Some(Value::Map(_))) = (at.last(), doc.value().at(at)) else { return value };
    Value::Map(Map::from_iter([("wrapped", value)]))
}

fn assert_matches_tagged(value: &Value, expected: &serde_json::Value) {
    if value.is_container() {
        let count = expected.as_array().map_or_else(|| expected.as_object().unwrap().len(), Vec::len);
        assert_eq!((value.children().count(), matches!(value, Value::List(_))), (count, expected.is_array()));
        return value.children().for_each(|(step, child)| match step {
            Step::Key(key) => assert_matches_tagged(child, &expected[key.as_str()]),
            Step::Item(index) => assert_matches_tagged(child, &expected[index as usize]),
        });
    }
    let (ours, theirs) = (std::str::from_utf8(value.scalar_bytes()).unwrap(), expected["value"].as_str().unwrap());
    let float = |text: &str| format!("{:?}", text.parse::<f64>().unwrap());
    let date = |text: &str| text.parse::<toml_edit::Datetime>().unwrap();
    match (value, expected["type"].as_str().unwrap()) {
        (Value::Integer(_), "integer") if ours == "-0" => assert_eq!(theirs, "0"),
        (Value::String(_), "string") | (Value::Bool(_), "bool") | (Value::Integer(_), "integer") => {
            assert_eq!(ours, theirs)
        }
        (Value::Float(_), "float") => assert_eq!(float(ours), float(theirs)),
        (Value::DateTime(_), "datetime" | "datetime-local" | "date-local" | "time-local") => {
            assert_eq!(date(ours), date(theirs))
        }
        _ => panic!("{value:?} is not {expected}"),
    }
}

#[test]
fn corpus_reads_with_the_expected_values() {
    for file in support::corpus("toml", "toml").unwrap_or_default() {
        let doc = open(std::fs::read(&file).unwrap());
        let expected = serde_json::from_slice(&std::fs::read(file.with_extension("expected")).unwrap()).unwrap();
        assert_matches_tagged(doc.value(), &expected);
        assert_eq!(open(encode(doc.value()).unwrap()).value(), doc.value());
    }
}

#[test]
fn corpus_is_edited_in_place() {
    let Some(files) = support::corpus("toml", "toml") else { return };
    edit_everywhere(&files, |spelling| open(format!("a = {spelling}")).value().at(&path("a")).unwrap().clone());
}

#[test]
fn adding_and_removing_restores_the_file() {
    for doc in [SAMPLE, &SAMPLE.replace('\n', "\r\n"), "[[a]]\n[[a]]\n", "\n[[a]]", "# c\n[[a]]\n", "# c"].map(open) {
        for at in all_paths(doc.value()).iter().filter(|at| doc.value().at(at).unwrap().is_container()) {
            assert_eq!(add_and_remove(&doc, at).iter().map(rewrites).max(), Some(0));
        }
    }
}

#[test]
fn numbers_read_in_json_grammar() {
    let value = open("a = [0x1F, 0o17, 0b11, +1_000, 1.10, +1_0.5e-3]\nb = [-nan, +inf]").value().clone();
    assert_eq!(value.at(&path("a")), Some(&json("[31, 15, 3, 1000, 1.10, 10.5e-3]")));
    assert_eq!(value.at(&path("b")), Some(&Value::List([f64::NAN, f64::INFINITY].map(Value::float).to_vec().into())));
}

#[test]
fn new_files_have_sections() {
    let value = json(r#"{"db": {"a": {"x y": 1}}, "n": [1, {"k": "é\n"}], "bin": [{"a": 1}, {}], "e": {}}"#);
    let expected = "n = [1, { k = \"é\\n\" }]\n\n[db.a]\n\"x y\" = 1\n\n[[bin]]\na = 1\n\n[[bin]]\n\n[e]\n";
    assert_eq!(encode(&value).unwrap(), expected);
    assert_round_trips(KINDS, 300);
}

#[test]
fn edits_keep_forms_and_quotes() {
    assert_edits(&[
        ("a = 'x' # c", set("a", r#""y\\""#), "a = 'y\\' # c"),
        ("a = 'x'", set("a", r#""it's""#), "a = \"it's\""),
        ("a = \"\"\"\r\nx\"\"\"\r\n", set("a", r#""y\nz""#), "a = \"\"\"\r\ny\r\nz\"\"\"\r\n"),
        ("  a='x'\n\n[t]\n", set("", r#"{"a": "x", "b": "y", "t": {}}"#), "  a='x'\n  b='y'\n\n[t]\n"),
        ("a.x = 1\nb = 2\n", set("a/y", "3"), "a.x = 1\na.y = 3\nb = 2\n"),
        ("a.x = 1\nb = 2\n", remove("a/x"), "a = {}\nb = 2\n"),
        ("a = { x = 1 }\n", set("b", r#"{"y": 2}"#), "a = { x = 1 }\nb = { y = 2 }\n"),
        ("a = { x = 1 }\n", set("a/y", "2"), "a = { x = 1, y = 2 }\n"),
        ("a = [\n  1, # one\n]\n", set("a/1", "2"), "a = [\n  1, # one\n  2,\n]\n"),
        ("[a]\nx = 1\n# y = 2\n", set("b", r#"{"z": 3}"#), "[a]\nx = 1\n# y = 2\n\n[b]\nz = 3\n"),
        ("[a.b]\n", set("a/x", "1"), "[a.b]\n\n[a]\nx = 1\n"),
        ("[a.b]\n", remove("a/b"), "[a]\n"),
        ("[[a]]\nx = 1\n", set("a/1", r#"{"x": 2}"#), "[[a]]\nx = 1\n\n[[a]]\nx = 2\n"),
        ("[[a]]\nx = 1\n", remove("a/0"), "a = []\n"),
        ("[a]\n[b]\n['a'.c]\n", rename("a", "z z"), "[\"z z\"]\n[b]\n[\"z z\".c]\n"),
        ("# above\na = 1 # beside\nb = 2\n", remove("a"), "# above\nb = 2\n"),
        ("[a]\nx = 1\n\n[b]\n\n[a.c]\n", remove("a"), "[b]\n"),
        ("", set("a", "{}"), "[a]\n"),
    ]);
}

#[test]
fn a_scalar_in_an_array_of_tables_rewrites_only_that_array() {
    let edited = edit(&open("k = 0x1 # c\n\n[[a]]\nx = 1\n\n[b]\n"), &[set("a/1", "2")]);
    assert_eq!(text_of(&edited), "k = 0x1 # c\na = [{ x = 1 }, 2]\n\n[b]\n");
    assert!(edited.warnings()[0].starts_with("rewrote a "));
}

/// `text` with comments so long that its sections and arrays count as large, which edits do not scan again.
fn padded(text: &str) -> String {
    let padding = format!("\n# {}\n", "-".repeat(400));
    text.replace('\n', &padding).replace("], ", &format!("],{padding}")).replace(", c =", &format!(",{padding}c ="))
}

#[test]
fn random_edits_give_the_value_asked_for() {
    let corpus = support::corpus("toml", "toml").unwrap_or_default();
    let mut handwritten = Vec::from_iter(corpus.iter().map(|file| std::fs::read_to_string(file).unwrap()));
    handwritten.push(SAMPLE.to_owned());
    let written = properties::map(KINDS, 3).prop_map(|value| encode(&value).unwrap());
    let texts = prop_oneof![
        Just(SAMPLE.to_owned()),
        select(handwritten),
        written.clone(),
        Just(padded(SAMPLE)),
        written.prop_map(|text| padded(&text)),
    ];
    check(700, (texts, rounds(KINDS, 12)), |(text, rounds)| {
        let edited = text_of(&edit_in_rounds(open(text), &rounds));
        edited.parse::<toml_edit::DocumentMut>().unwrap_or_else(|error| panic!("{error}"));
    });
}

#[test]
fn an_edit_reads_again_only_the_records_that_it_changes() {
    let records = |record: fn(usize) -> String| String::from_iter((0..400).map(record));
    for (text, parent, prefix) in [
        (records(|n| format!("[u{n}]\nid = {n}\n")), "", "u"),
        (records(|n| format!("[all.u{n}]\nid = {n}\n")), "all", "u"),
        (records(|n| format!("[u{n}]\nid = {n}\n")) + &records(|n| format!("[u{n}.more]\n")), "", "u"),
        (records(|n| format!("[[all]]\nid = {n}\n[all.more]\n")), "all", ""),
        (records(|n| format!("u{n} = {{ id = {n} }}\n")), "", "u"),
        (records(|n| format!("all.u{n}.id = {n}\n")), "all", "u"),
        (format!("all = [{}]", records(|n| format!("{{ id = {n} }},"))), "all", ""),
        (format!("all = {{{}}}", records(|n| format!("u{n} = {{ id = {n} }},"))), "all", "u"),
    ] {
        let (first, record) = (open(&text), |n: usize| format!("{parent}/{prefix}{n}"));
        let mut doc = edit(&first, &[set(&(record(7) + "/id"), "-1"), set(&(record(390) + "/new"), "[1]")]);
        doc = edit(&doc, &[set(&record(400), r#"{"id": 400}"#)]);
        doc = edit(&doc, &[remove(&record(0)), remove(&record(200))]);
        let mut now_under = parent;
        if !parent.is_empty() {
            (doc, now_under) = (edit(&doc, &[rename(parent, "every")]), "every");
        }
        let records =
            |doc: &Doc, at| Vec::from_iter(doc.value().at(&path(at)).unwrap().children().map(|(_, it)| it.clone()));
        let (old, new) = (records(&first, parent), records(&doc, now_under));
        let kept = old.iter().filter(|record| new.iter().any(|other| other.is_identical(record)));
        assert_eq!(kept.count(), 396, "{}", &text[..40]);
    }
}

#[test]
fn tables_are_not_taken_for_equal_because_their_text_is() {
    let doc = open("[a.b]\nx = 1\n[[l]]\n[m]\n");
    let at = |at: &str| open(doc.bytes()).value().at(&path(at)).unwrap().clone();
    assert_ne!(at("a"), at("a/b"));
    assert_ne!(at("l"), at("l/0"));
    assert_eq!(at("m"), at("l/0"));
    assert_eq!(text_of(&edit(&doc, &[Op::Set(path("a"), at("a/b"))])), "[a]\nx = 1\n[[l]]\n[m]\n");
}

#[test]
fn bytes_read_in_every_form() {
    let bytes = Value::Bytes([0xFF].into());
    for text in ["a = { __BASE64__ = '/w==' }", "a.'__BASE64__' = '/w=='", "[a]\n# c\n\"\\u005f_BASE64__\" = '/w=='"] {
        assert_eq!(open(text).value().at(&path("a")), Some(&bytes), "{text}");
    }
    let (edited, _) = try_edit(&open("[a]\n__BASE64__ = '/w=='\nb = 1\n"), &[remove("a/b")]).unwrap();
    assert_eq!(edited.value().at(&path("a")), Some(&bytes));
    assert_eq!(open("__BASE64__ = '/w=='").value(), &json(r#"{"__BASE64__": "/w=="}"#));
}

#[test]
fn encodings_and_line_ends_stay() {
    let before = "a = '''\né\n'''\n[t]\nb = 1";
    assert_edit_in_every_encoding(before, &set("t/ü", r#""€""#), &format!("{before}\n\"ü\" = \"€\""));
    assert_eq!(
        edit(&open(b"# \xE9\na = 'x'"), &[set("a", r#""é😀""#)]).bytes(),
        &b"# \xE9\na = \"\xE9\\U0001F600\""[..]
    );
}

#[test]
fn what_toml_lacks_is_refused_or_approximated() {
    for (value, message) in [
        (r#"{"a": {"b": [1, null]}}"#, "key a/b/1: TOML has no null"),
        (r#"{"a": 9223372036854775808}"#, "key a: TOML has no numbers beyond 64 bits"),
        (r#"{"a": 1e999}"#, "key a: TOML has no numbers beyond 64 bits"),
        ("[1]", "a TOML file holds a map"),
    ] {
        for error in [encode(&json(value)).unwrap_err(), try_edit(&open("a = 1"), &[set("", value)]).err().unwrap()] {
            assert!(error.to_string().starts_with(message), "{error}");
        }
    }
    let list = json(r#"[null, {"a": null}, 9223372036854775808]"#);
    assert_eq!(Toml.approximate(&list), json(r#"{"value": ["null", {}, "9223372036854775808"]}"#));
    assert_eq!(Toml.reshape(json(r#"{"value": [1]}"#), &list).unwrap(), json("[1]"));
    assert!(Toml.reshape(json(r#"{"value": [1], "b": 2}"#), &list).is_err());
    check(200, properties::value(Kinds::ALL, 3), |value| {
        let view = open(encode(&Toml.approximate(&value)).unwrap());
        assert_eq!(Toml.reshape(view.value().clone(), &value).unwrap().is_container(), value.is_container());
    });
    let object = Value::Map(Map::from_iter([("a", json("1"))]).with_class(Some("A".into())));
    let (edited, _) = try_edit(&open("a = 1 # c\n"), &[Op::Set(Vec::new(), object)]).unwrap();
    assert_eq!(text_of(&edited), "__CLASS__ = \"A\"\na = 1 # c\n");
}

#[test]
fn bad_input_names_place_and_cause() {
    for (text, message) in [
        ("a = 1\na = 2", "line 2, column 1: the key \"a\" is already defined"),
        ("[a]\n[a]", "line 2, column 2: the key \"a\" is already defined"),
        ("a.b = 1\n[a]", "line 2, column 2: the key \"a\" is already defined"),
        ("a = {}\n[a.b]", "line 2, column 2: the key \"a\" is already defined"),
        ("a = []\n[[a]]", "line 2, column 3: the key \"a\" is already defined"),
        ("[a.b]\n[a]\nb.c = 1", "line 3, column 1: the key \"b\" is already defined"),
        ("a = 2021-02-30", "line 1, column 5: invalid date-time"),
        ("a = 0xFFFFFFFFFFFFFFFF", "line 1, column 5: TOML has no numbers beyond"),
        ("a = secret", "line 1, column 5: string values must be quoted"),
        ("a = [1", "line 1, column 7: unclosed array"),
    ] {
        assert!(refusal(text).starts_with(message), "{text}: {}", refusal(text));
    }
}

#[test]
fn damaged_texts_are_judged_as_toml_edit_does() {
    let new = select(&["", "[", "]", "{", "}", ",", ".", "=", "\n", "\r", " ", "'", "\"", "\\", "#", "0", "_"][..]);
    check(4000, vec((0..SAMPLE.len() - 2, 0..2_usize, new), 1..3), |damages| {
        let mut text = SAMPLE.to_owned();
        damages.into_iter().for_each(|(at, length, new)| text.replace_range(at..at + length, new));
        assert_eq!(try_open(&text).is_ok(), text.parse::<toml_edit::DocumentMut>().is_ok(), "{text}");
    });
}

#[test]
fn depth_is_limited() {
    support::with_daemon_stack(|| {
        let forms: [fn(usize) -> String; 4] = [
            |below| format!("a = {}{}", "[".repeat(below), "]".repeat(below)),
            |below| format!("a = {}1{}", "{a = ".repeat(below), "}".repeat(below)),
            |below| format!("{}a = 1", "a.".repeat(below)),
            |below| format!("[{}a]", "a.".repeat(below - 1)),
        ];
        for form in forms {
            let deepest = open(form(MAX_DEPTH - 1));
            assert_eq!(open(encode(deepest.value()).unwrap()).value().depth(), MAX_DEPTH);
            let innermost = all_paths(deepest.value()).pop().unwrap();
            assert_eq!(
                edit(&deepest, &[Op::Set(innermost.clone(), json("2"))]).value().at(&innermost),
                Some(&json("2"))
            );
            for below in [MAX_DEPTH, 50_000] {
                assert!(refusal(form(below)).contains("nested deeper"), "{}", refusal(form(below)));
            }
        }
    });
}

#[test]
fn many_changes_at_once() {
    let file = |keeps: fn(&usize) -> bool| {
        let pairs = (0..10_000).filter(keeps).map(|number| format!("k{number} = {number}\n"));
        let tables = (0..10_000).filter(keeps).map(|number| format!("\n[t{number}]\nx = {number}\n"));
        String::from_iter(pairs.chain(tables))
    };
    let (sparse, full) = (file(|number| number % 2 == 0), file(|_| true));
    for (before, after) in [(&sparse, &full), (&full, &sparse)] {
        assert!(text_of(&edit(&open(before), &[Op::Set(Vec::new(), open(after).value().clone())])) == *after);
    }
}
