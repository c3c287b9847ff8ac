//! What files mean, and how bad ones are refused.

use persistfs::error::ErrorKind;
use persistfs::format::yaml::decode_documents;
use persistfs::value::Value;

use crate::support::values::{from_json, json};
use crate::support::{corpus, with_daemon_stack};
use crate::{encode, map_scalars, open, read, try_open};

fn refusal(text: &str) -> String {
    try_open(text).err().unwrap_or_else(|| panic!("accepted:\n{text}")).to_string()
}

#[test]
fn corpus_files_read_as_expected() {
    // The suite's JSON spells 450.00 as 450.
    let by_magnitude = |scalar: &Value| match scalar {
        Value::Integer(digits) | Value::Float(digits) => Value::float(digits.parse().unwrap()),
        other => other.clone(),
    };
    for file in corpus("yaml", "yaml").unwrap_or_default() {
        let expected = std::fs::read(file.with_extension("expected")).unwrap();
        let expected = from_json(&serde_json::from_slice(&expected).unwrap());
        let document = open(std::fs::read(&file).unwrap());
        assert_eq!(
            map_scalars(&document.value().without_tags(), &by_magnitude),
            map_scalars(&expected, &by_magnitude),
            "{file:?}"
        );
    }
}

#[test]
fn numbers_keep_their_digits_in_json_grammar() {
    #[rustfmt::skip]
    let cases = [
        ("0x1F", "31"), ("0o17", "15"), ("0x0", "0"), ("+12", "12"), ("1.10", "1.10"), (".5", "0.5"), ("-.5", "-0.5"),
        ("1.", "1.0"), ("1e3", "1e3"), ("+1.e-3", "1.0e-3"), ("!!int 007", "7"), ("!!float 3", "3.0"), ("!!int '4'", "4"),
        ("123456789012345678901234567890", "123456789012345678901234567890"),
        ("0x100000000000000000000000000000000", "340282366920938463463374607431768211456"),
    ];
    for (spelling, digits) in cases {
        assert_eq!(read(spelling), Value::number(digits).unwrap(), "{spelling}");
    }
    for (spelling, name) in [(".inf", "inf"), ("-.INF", "-inf"), ("+.Inf", "inf"), (".NaN", "nan")] {
        assert_eq!(read(spelling), Value::Float(name.into()));
    }
    for text in
        ["007", "-0644", "01.5", "1_000", "1:30", "no", "on", "2001-12-14", "0x", "0xG", ".", "1e", "1.2.3", "inf"]
    {
        assert_eq!(read(text), Value::string(text));
    }
}

#[test]
fn core_tags_set_the_type_and_others_do_not() {
    let text = "[!!str 12, ! true, !Ref name, !!null '', !!bool yes, !<tag:yaml.org,2002:str> 1, !!perl/hash:A {b: 1}]";
    assert_eq!(read(text).without_tags(), json(r#"["12", "true", "name", null, true, "1", {"b": 1}]"#));
    assert_eq!(read("!!binary |\n  /w\n  A=\n"), Value::Bytes([0xFF, 0].into()));
    assert_eq!(read("!!timestamp 2001-12-14"), Value::DateTime("2001-12-14".into()));
    assert!(refusal("a: !!int x").starts_with("line 1, column 4: the value does not fit its tag !!int"));
}

#[test]
fn keys_are_their_text() {
    let text = "0x1F: a\ntrue: b\n~: c\n[1,  2]: d\n? - x\n  - y\n: e\nf: &n 1.0\n*n : g\n";
    let expected = r#"{"0x1F": "a", "true": "b", "~": "c", "[1, 2]": "d", "- x - y": "e", "f": 1.0, "1.0": "g"}"#;
    assert_eq!(read(text), json(expected));
}

#[test]
fn aliases_and_merges_read_resolved() {
    let value = read("- &a {x: 1, y: 1}\n- &b {y: 2, z: 2}\n- {x: 0, <<: [*a, *b]}\n- *a\n- {'<<': *b}\n- {<<: 1}\n");
    let items: Vec<&Value> = value.children().map(|(_, item)| item).collect();
    assert_eq!(*items[2], json(r#"{"x": 0, "y": 1, "z": 2}"#));
    assert!(items[3].is_identical(items[0]));
    assert_eq!(*items[4], json(r#"{"<<": {"y": 2, "z": 2}}"#));
    assert_eq!(*items[5], json(r#"{"<<": 1}"#));
}

#[test]
fn documents_make_a_list_and_none_an_empty_map() {
    assert_eq!(read("a: 1\n---\n- 2\n...\n---\n"), json(r#"[{"a": 1}, [2], null]"#));
    assert_eq!(read(""), json("{}"));
    assert_eq!(read("# nothing yet\n\n"), json("{}"));
    assert_eq!(decode_documents(b"- 1\n").unwrap(), [json("[1]")]);
    assert_eq!(decode_documents(b"# none\n").unwrap(), []);
}

#[test]
fn the_last_duplicate_counts_with_a_warning() {
    let document = open("a: 1\nb: 2\na: 3\n");
    assert_eq!(*document.value(), json(r#"{"a": 3, "b": 2}"#));
    assert_eq!(document.warnings(), ["line 1, column 1: key a: duplicate key; the last one counts"]);
}

#[test]
fn a_closing_bracket_may_stand_under_its_key() {
    let text = "a: [\n  \"x\",\n]\nb: |\n  [\n  ]\nc:\n  d: {\n    \"e\": \"f\"\n  }\n";
    assert_eq!(read(text), json(r#"{"a": ["x"], "b": "[\n]\n", "c": {"d": {"e": "f"}}}"#));
}

#[test]
fn errors_name_the_place_and_the_cause() {
    for (text, expected) in [
        ("a:\n\tb: 1\n", "line 2, column 1: a tab is used as indentation"),
        ("a:\n  b: 1\n\tc: 2\n", "line 3, column 1: a tab is used as indentation"),
        ("a:\n\t- 1\n", "line 2, column 1: a tab is used as indentation"),
        ("é: ü\nö: ä: secret\n", "line 2, column 5: not valid YAML: unexpected ':'"),
        ("a: \"secret\n", "line 1, column 4: not valid YAML"),
        ("a: *secret\n", "line 1, column 4: not valid YAML"),
        ("a: &x [1, *x]\n", "line 1, column 11: this alias is inside its own anchor"),
        ("&x a\n---\n*x\n", "line 3, column 1: this alias"),
        ("a: 1\nb: x\0y\n", "line 2, column 5: "),
    ] {
        let message = refusal(text);
        assert!(message.starts_with(expected) && !message.contains("secret"), "{message}");
    }
}

#[test]
fn a_billion_laughs_are_refused() {
    for (first, uses) in [("lol", "[*,*,*,*,*,*,*,*,*]"), ("{k: v}", "{a: {<<: [*,*,*]}, b: *, c: *, d: *, e: *}")] {
        let levels = (1..30).map(|level| format!("- &a{level} {}\n", uses.replace('*', &format!("*a{}", level - 1))));
        let text = format!("- &a0 {first}\n{}", levels.collect::<String>());
        assert_eq!(try_open(text).err().unwrap().kind(), ErrorKind::TooLarge);
    }
}

#[test]
fn depth_is_limited() {
    with_daemon_stack(|| {
        let block = |depth: usize| (0..depth).map(|level| format!("{}k:\n", " ".repeat(level))).collect::<String>();
        let flow = |depth: usize| "[".repeat(depth) + &"]".repeat(depth);
        let deep = read(&block(500));
        assert_eq!(deep.depth(), 500);
        assert_eq!(read(&encode(&deep)), deep);
        assert_eq!(read(&flow(255)).depth(), 255);
        assert!(refusal(&block(513)).contains("limit of 512 levels"));
        assert!(refusal(&"- ".repeat(100_000)).contains("limit of 512 levels"));
        assert!(refusal(&flow(100_000)).contains("limit of 255 levels"));
        let through_alias = format!("- &a {}\n{}*a\n", flow(200), "- ".repeat(400));
        assert!(refusal(&through_alias).contains("limit of 512 levels"));
    });
}
