//! Tags, and the words that only YAML 1.1 takes for booleans, through edits and moves.

use persistfs::format::Keyring;
use persistfs::format::{Codec, Document};
use persistfs::value::{Op, Text, Value, retag};

use crate::support::corpus;
use crate::support::values::{all_paths, json, path};
use crate::writing::read_with_pyyaml;
use crate::{edit, encode, open, read, rewrites, text_of};

/// The text after the value at `place` became what `change` makes of it.
#[track_caller]
fn changed(text: &str, place: &str, change: impl Fn(&Value) -> Value) -> String {
    let document = open(text);
    let edited = edit(&document, &[Op::Set(path(place), change(document.value().at(&path(place)).unwrap()))]);
    assert_eq!(rewrites(&edited), [""; 0], "{}", text_of(&edited));
    text_of(&edited).to_owned()
}

#[track_caller]
fn tagged(text: &str, place: &str, tag: Option<&str>) -> String {
    changed(text, place, |old| old.clone().with_tag(tag.map(Text::new).as_ref()))
}

#[track_caller]
fn written(text: &str, place: &str, line: &str) -> String {
    changed(text, place, |old| Value::from_key_text(line.as_bytes(), Some(old), None, false))
}

#[test]
fn a_tag_is_spelled_so_that_it_needs_no_directive() {
    let value = read("%TAG !e! tag:example.org,2002:\n---\n[!Ref a, !!set {}, !e!point [], !<x:y> 1, !!str 1, ! 1]\n");
    let tags: Vec<&str> = value.children().map(|(_, item)| item.tag().map_or("", Text::as_str)).collect();
    assert_eq!(tags, ["!Ref", "!!set", "!<tag:example.org,2002:point>", "!<x:y>", "", ""]);
}

#[test]
fn tags_are_written_as_they_were_read() {
    let text = "!top\na: !Ref name\nb: !Join\n  - \"\"\n  - !x\n    k: !hex 0x1F\nc: !vault |\n  one\n  two\nd: !none\n\
                e: !quoted \"12\"\nf: !empty []\ng: yes\nh: \"yes\"\n";
    assert_eq!(encode(&read(text)), text);
}

#[test]
fn adding_and_removing_a_tag_leaves_the_rest() {
    for (bare, place, with_tag) in [
        ("a: 0x1F # c\n", "a", "a: !t 0x1F # c\n"),
        ("a: &n 'x'\n", "a", "a: &n !t 'x'\n"),
        ("a: >\n  x\n", "a", "a: !t >\n  x\n"),
        ("a: [ 1 ]\n", "a", "a: !t [ 1 ]\n"),
        ("a: # c\n- 1 # d\n", "a", "a: !t # c\n- 1 # d\n"),
        ("- a: 1 # c\n  b: 2\n", "0", "- !t\n  a: 1 # c\n  b: 2\n"),
        ("# c\na: 1\n", "", "# c\n!t\na: 1\n"),
        ("---\n- 1\n", "", "---\n!t\n- 1\n"),
    ] {
        assert_eq!(tagged(bare, place, Some("!t")), with_tag);
        assert_eq!(tagged(with_tag, place, Some("!other")), with_tag.replace("!t", "!other"));
        assert_eq!(tagged(with_tag, place, None), bare);
    }
    assert_eq!(tagged("a: # c\nb: 1\n", "a", Some("!t")), "a: !t # c\nb: 1\n");
    assert_eq!(tagged("a: !!str 12\n", "a", Some("!t")), "a: !t \"12\"\n");
    assert_eq!(tagged("a: &a [1]\nb: *a\n", "a", Some("!t")), "a: &a !t [1]\nb: *a\n");
}

#[test]
fn every_corpus_node_takes_a_tag_and_a_tagged_value() {
    let files = corpus("yaml", "yaml").unwrap_or_default();
    let texts = files.iter().map(|file| std::fs::read_to_string(file).unwrap());
    let fresh = read("- !s x\n- !m {k: !n }\n- !n\n- !l \"a\\nb\\n\"\n");
    for text in texts.chain([include_str!("samples/pipeline.yaml").to_owned()]).filter(|text| !text.contains("%TAG ! "))
    {
        let document = open(&text);
        for place in all_paths(document.value()).into_iter().filter(|place| !place.is_empty()) {
            let old = document.value().at(&place).unwrap();
            let own = (!matches!(old, Value::Bytes(_))).then(|| old.clone().with_tag(Some(&"!t".into())));
            for new in own.iter().chain(fresh.children().map(|(_, value)| value)) {
                let edited = edit(&document, &[Op::Set(place.clone(), new.clone())]);
                assert_eq!(open(edited.bytes()).value().at(&place), Some(new), "{text}\ngave\n{}", text_of(&edited));
                assert!(!rewrites(&edited).concat().contains("did not fit"), "{text}\ngave\n{}", text_of(&edited));
            }
        }
    }
}

#[test]
fn new_text_keeps_the_tag_and_a_new_value_brings_its_own() {
    assert_eq!(written("a: !Ref &x old # c\n", "a", "new\n"), "a: !Ref &x new # c\n");
    assert_eq!(written("a: !vault |\n  x\n", "a", "y\nz\n"), "a: !vault |-\n  y\n  z\n");
    assert_eq!(changed("a: !Ref old\n", "a", |_| json("1")), "a: 1\n");
    assert_eq!(changed("a: !Ref old\n", "a", |_| read("!Join [x]")), "a: !Join\n  - x\n");
    assert_eq!(written("a: &a !t {x: 1}\nb: *a\n", "b/x", "2\n"), "a: &a !t {x: 1}\nb: !t\n  <<: *a\n  x: 2\n");
}

#[test]
fn what_is_no_tag_or_cannot_have_one_is_refused() {
    let refusal = |document: &dyn Document, place: &str, tag: &str| {
        let mut wanted = document.value().clone();
        let value = wanted.at_mut(&path(place)).unwrap();
        *value = value.clone().with_tag(Some(&tag.into()));
        document.edit(&persistfs::value::diff(document.value(), &wanted).unwrap()).err().unwrap().to_string()
    };
    let document = open("a: 1\nb: !!binary /w==\n");
    for tag in ["", "!", "Ref", "!a b", "!a\nb: c", "!e!x", "!a%z", "!<>"] {
        assert!(refusal(&*document, "a", tag).starts_with("key a: that is not a YAML tag"), "{tag}");
    }
    assert!(refusal(&*document, "a", "!!str").contains("user.type"));
    assert!(refusal(&*document, "b", "!t").contains("binary data"));
    assert!(refusal(&*open("1\n---\n2\n"), "", "!t").contains("list of documents"));
    for format in ["json", "toml", "bin", "xml", "dumper"] {
        let error = Codec::parse(format).unwrap().encode(&read("a: {b: !t []}"), &Keyring::default()).unwrap_err();
        assert!(error.to_string().starts_with("key a/b: only YAML can hold its tag"), "{error}");
    }
}

#[test]
fn tags_follow_what_a_view_without_them_moved() {
    for (original, saved, wanted) in [
        ("{a: !s x, m: {}}", r#"{"m": {"b": "x"}}"#, "{m: {b: !s x}}"),
        ("{a: !s x, b: z}", r#"{"b": "x"}"#, "{b: !s x}"),
        ("{a: !s x}", r#"{"a": "z"}"#, "{a: !s z}"),
        ("{a: !s x, m: {}}", r#"{"m": {"b": "z"}}"#, "{m: {b: z}}"),
        (
            "{l: [!r x], a: !r x, b: x, m: {}}",
            r#"{"m": {"L": ["x"], "A": "x", "B": "x"}}"#,
            "{m: {L: [!r x], A: !r x, B: x}}",
        ),
        ("{a: {k: !r x}}", r#"{"a": {"k": "x"}, "b": {"k": "x"}, "c": "x"}"#, "{a: {k: !r x}, b: {k: !r x}, c: x}"),
        ("[!a 1, !b 2, 3]", "[3, 2, 1]", "[3, !b 2, !a 1]"),
        ("{j: !J [!r a, b, c], m: {}}", r#"{"m": {"k": ["a", "b", "d"]}}"#, "{m: {k: !J [!r a, b, d]}}"),
    ] {
        let original = read(original);
        assert_eq!(retag(&original, &original.without_tags(), &json(saved)), read(wanted));
    }
}

#[test]
fn booleans_and_numbers_of_yaml_1_1_stay_such() {
    let cases = [
        ("a: yes\n", "false", "false"),
        ("a: Off\n", "true", "true"),
        ("a: no\n", "True", "true"),
        ("a: no\n", "on", "true"),
        ("a: no\n", "maybe", r#""maybe""#),
        ("a: 'yes'\n", "false", r#""false""#),
        ("a: !!str yes\n", "no", r#""no""#),
        ("<<: {a: yes}\n", "no", "false"),
        ("b: &b yes\na: *b\n", "false", "false"),
        ("a: 0644\n", "420", "420"),
        ("a: 1_000\n", "2000", "2000"),
    ];
    let texts = cases.map(|(text, line, _)| written(text, "a", line));
    for ((text, theirs), (_, _, wanted)) in texts.iter().zip(read_with_pyyaml(&texts)).zip(cases) {
        assert_eq!(theirs.at(&path("a")), Some(&json(wanted)), "{text}");
    }
    assert_eq!(changed("a: yes\n", "a", |_| json(r#""false""#)), "a: false\n");
}
