//! Single edits, with the exact text that each must leave.

use persistfs::value::{Delta, List, ListChange, MapChange, Op, Value};

use crate::support::values::{json, path};
use crate::support::with_daemon_stack;
use crate::{change_to, edit, open, rewrites, text_of};

fn set(place: &str, value: &str) -> Op {
    Op::Set(path(place), json(value))
}

fn remove(place: &str) -> Op {
    Op::Remove(path(place))
}

fn rename(place: &str, to: &str) -> Op {
    Op::Rename(path(place), to.into())
}

/// Returns the notes on rewritten nodes.
#[track_caller]
fn notes_of(before: &str, ops: &[Op], after: &str) -> Vec<String> {
    let edited = edit(&open(before), ops);
    assert_eq!(text_of(&edited), after);
    rewrites(&edited)
}

#[track_caller]
fn check(before: &str, op: Op, after: &str) {
    assert_eq!(notes_of(before, &[op], after), [""; 0]);
}

/// Also checks that removing the entry from a freshly opened file gives `before` again.
#[track_caller]
fn check_add(before: &str, place: &str, value: &str, after: &str) {
    check(before, set(place, value), after);
    check(after, remove(place), before);
}

#[track_caller]
fn check_rewrite(before: &str, op: Op, after: &str, place: &str) {
    let notes = notes_of(before, &[op], after);
    assert!(matches!(&notes[..], [note] if note.starts_with(&format!("rewrote {place}: "))), "{notes:?}");
}

#[test]
fn a_scalar_keeps_its_comment_quotes_and_manner() {
    check("# é\nü:   1   # one\nb: 1.10\n", set("ü", "2"), "# é\nü:   2   # one\nb: 1.10\n");
    check("a: 'x' # c\n", set("a", r#""it's""#), "a: 'it''s' # c\n");
    check("a: \"x\"\n", set("a", r#""y\nz""#), "a: \"y\\nz\"\n");
    check("a: x\n", set("a", r#""no""#), "a: \"no\"\n");
    check("a: yes\n", set("a", r#""no""#), "a: no\n");
    check("a: 0644\n", set("a", r#""0755""#), "a: 0755\n");
    check("a: 0x1F\n", set("a", "255"), "a: 0xFF\n");
    check("a: True\n", set("a", "false"), "a: False\n");
    check("a: # c\nb:\n", set("a", "1"), "a: 1 # c\nb:\n");
    check("a: !!str 1\n", set("a", "2"), "a: 2\n");
    check("a: !!float 1\n", set("a", "2.5"), "a: !!float 2.5\n");
    check("{\"a\":1,b}\n", set("b", "2"), "{\"a\":1,b: 2}\n");
    check("? a\nb: 1\n", set("a", "2"), "? a\n: 2\nb: 1\n");
}

#[test]
fn text_of_several_lines_is_a_block() {
    check("a: | # c\n    x\n    y\n\nb: 1\n", set("a", r#""x\nz\n""#), "a: | # c\n    x\n    z\n\nb: 1\n");
    check("a: >\n  x\n", set("a", r#""y\nz""#), "a: >-\n  y\n\n  z\n");
    check("a: x # c\n", set("a", r#""y\nz\n""#), "a: | # c\n  y\n  z\n");
    check("a: x\n  # c\n", set("a", r#""y\nz""#), "a: \"y\\nz\"\n  # c\n");
    check("a: |\n  x\nb: 1\n", set("a", "3"), "a: 3\nb: 1\n");
}

#[test]
fn a_value_can_change_its_type() {
    check("a: 1 # c\n", set("a", r#"{"b": [1]}"#), "a: # c\n  b:\n    - 1\n");
    check("a: # c\n  b: 1\nd: 2\n", set("a", "0"), "a: 0 # c\nd: 2\n");
    check("- 1\n- 2\n", set("0", r#"{"a": 1, "b": 2}"#), "- a: 1\n  b: 2\n- 2\n");
    check("- a: 1\n  b: 2\n- 2\n", set("0", "1"), "- 1\n- 2\n");
    check("a: [1]\n", set("a", r#"{"b": 1}"#), "a: {b: 1}\n");
    check("# c\na: 1\n", set("", "[1]"), "# c\n- 1\n");
}

#[test]
fn new_entries_look_like_their_neighbours() {
    check_add("a: 1 # c\n\n# end\n", "b", "2", "a: 1 # c\nb: 2\n\n# end\n");
    check_add("a:\n    b:\n    - 1\n", "c", r#"{"d": [2]}"#, "a:\n    b:\n    - 1\nc:\n    d:\n    - 2\n");
    check_add("a:\n  b: 1\n  # c: 2\n", "d", "3", "a:\n  b: 1\n  # c: 2\nd: 3\n");
    check_add("'a': 'x'\n", "b", r#""y""#, "'a': 'x'\n'b': 'y'\n");
    check_add("a: \"1\"\n", "b", r#""z""#, "a: \"1\"\nb: z\n");
    check_add("-   a: 1\n", "1", r#"{"a": 2, "b": 3}"#, "-   a: 1\n-   a: 2\n    b: 3\n");
    check_add("- {a: 1}\n", "1", r#"{"a": 2}"#, "- {a: 1}\n- {a: 2}\n");
    check_add("a: [ \"x\" ]\n", "a/1", r#""z""#, "a: [ \"x\", \"z\" ]\n");
    check_add("[1,2]\n", "2", "3", "[1,2,3]\n");
    check_add("{\n  \"a\": 1 # c\n}\n", "b", r#""x""#, "{\n  \"a\": 1, # c\n  \"b\": \"x\"\n}\n");
    check_add("a: [\n  'x',\n]\n", "a/1", r#""z""#, "a: [\n  'x',\n  'z',\n]\n");
}

#[test]
fn empty_containers_fill_as_blocks_and_empty_again() {
    check_add("{}\n", "a", "1", "a: 1\n");
    check_add("---\n{}\n", "a", "1", "---\na: 1\n");
    check_add("a: {} # c\nb: 1\n", "a/x", "1", "a: # c\n  x: 1\nb: 1\n");
    check_add("a: &n []\n", "a/0", "1", "a: &n\n  - 1\n");
    check_add("- {}\n", "0/a", "1", "- a: 1\n");
    check_add("[{}, { }]\n", "1/a", "1", "[{}, { a: 1 }]\n");
    for (blank, filled) in [("", "a: 1\n"), ("# c\n", "# c\na: 1\n"), ("# c", "# c\na: 1")] {
        let added = edit(&open(blank), &[set("a", "1")]);
        assert_eq!(text_of(&added), filled);
        assert_eq!(text_of(&edit(&added, &[remove("a")])), blank);
    }
}

#[test]
fn after_reopening_a_removal_leaves_what_the_addition_had_to_rewrite() {
    for (before, place, after) in [
        ("# c\n", "a", "# c\n{}\n"),
        ("a: &a {x: 1}\nb: *a\n", "b/k", "a: &a {x: 1}\nb:\n  <<: *a\n"),
        ("a: &a [1]\nb: *a\n", "b/1", "a: &a [1]\nb:\n  - 1\n"),
        ("a: &a {m: {x: 1}}\nb: {<<: *a}\n", "b/m/k", "a: &a {m: {x: 1}}\nb: {<<: *a, m: {x: 1}}\n"),
        ("[a: 1]\n", "0/k", "[{a: 1}]\n"),
    ] {
        let added = edit(&open(before), &[set(place, "2")]);
        assert_eq!(text_of(&edit(&added, &[remove(place)])), before);
        assert_eq!(text_of(&edit(&open(added.bytes()), &[remove(place)])), after);
    }
}

#[test]
fn removal_and_renaming_touch_one_entry() {
    check("# top\na: 1 # gone\n\n# kept\nb: 2\n", remove("a"), "# top\n\n# kept\nb: 2\n");
    check("- a: 1\n  b: 2\n", remove("0/a"), "- b: 2\n");
    check("- a: 1\n  # kept\n  b: 2\n", remove("0/a"), "- # kept\n  b: 2\n");
    check("[a, b, c]\n", remove("0"), "[b, c]\n");
    check("a:\n- 1\n", remove("a/0"), "a: []\n");
    check("'a' : 1 # c\nb: 2\n", rename("a", "z"), "'z' : 1 # c\nb: 2\n");
    check("a: 1\nb: 2\na: 3\n", remove("a"), "b: 2\n");
    check("a: 1\nb: 2\na: 3\n", set("a", "4"), "a: 1\nb: 2\na: 4\n");
}

#[test]
fn uses_follow_their_anchor() {
    let before = "a: &a\n  x: &n 1\nb: *a\nc: {<<: *a}\nd: *n\n";
    let after = before.replace('1', "2");
    assert_eq!(
        *edit(&open(before), &[set("a/x", "2")]).value(),
        json(r#"{"a":{"x":2},"b":{"x":2},"c":{"x":2},"d":2}"#)
    );
    check(before, set("a/x", "2"), &after);
    assert_eq!(notes_of(before, &["a/x", "b/x", "c/x", "d"].map(|place| set(place, "2")), &after), [""; 0]);
    let added = ["a/k", "b/k", "c/k"].map(|place| set(place, "3"));
    assert_eq!(notes_of(before, &added, &before.replace("1\n", "1\n  k: 3\n")), [""; 0]);
}

#[test]
fn writing_at_a_use_changes_only_that_place() {
    let anchor = "a: &a\n  x: 1\n  z: &l [2]\n";
    let file = |rest: &str| format!("{anchor}{rest}");
    check(&file("b: *a # c\n"), set("b/x", "5"), &file("b: # c\n  <<: *a\n  x: 5\n"));
    check(&file("b: [*a]\n"), set("b/0/x", "5"), &file("b: [{<<: *a, x: 5}]\n"));
    check(&file("b:\n  <<: *a\n  w: 0\n"), set("b/x", "5"), &file("b:\n  <<: *a\n  w: 0\n  x: 5\n"));
    check(&file("b: *a\n"), set("b", "5"), &file("b: 5\n"));
    check_rewrite(&file("b: *l\n"), set("b/0", "5"), &file("b:\n  - 5\n"), "b");
    check_rewrite(&file("b: *a\n"), remove("b/z"), &file("b:\n  x: 1\n"), "b");
    check_rewrite(&file("b:\n  <<: *a\n  w: 0 # c\n"), remove("b/z"), &file("b:\n  x: 1\n  w: 0 # c\n"), "b");
    check_rewrite(&file("b:\n  <<: *a\n  z: 0\n"), remove("b/z"), &file("b:\n  x: 1\n"), "b");
}

#[test]
fn uses_keep_their_data_when_the_anchor_goes() {
    check_rewrite("a: &a\n  x: 1\nb: *a\nc: *a\n", remove("a"), "b: &a\n  x: 1\nc: *a\n", "b");
    check_rewrite("a: &a [1]\nb: [*a]\n", set("a", "0"), "a: 0\nb: [&a [1]]\n", "b/0");
    check_rewrite("a: &a {x: 1}\nb:\n  <<: *a\n", remove("a"), "b:\n  <<: &a\n    x: 1\n", "b/<<");
    check("a: &a k\n*a : 1\n", set("a", r#""j""#), "a: &a j\nk : 1\n");
}

#[test]
fn documents_are_list_items() {
    let two = "# top\na: 1\n---\nb: 2 # c\n";
    check(two, set("1/b", "3"), "# top\na: 1\n---\nb: 3 # c\n");
    check_add(two, "2", r#"{"c": 3}"#, &format!("{two}---\nc: 3\n"));
    let one = "# persistfs: a list of documents\n# top\na: 1\n";
    check(two, remove("1"), one);
    check(one, set("1", "2"), "# top\na: 1\n---\n2\n");
    assert_eq!(*edit(&open(one), &[remove("0")]).value(), json("[]"));
    let in_front = change_to(&open(two), &json(r#"[0, {"z": 0, "a": 1}, {"b": 2}]"#));
    assert_eq!(text_of(&in_front), "# top\n---\n0\n---\nz: 0\na: 1\n---\nb: 2 # c\n");
}

#[test]
fn what_does_not_fit_rewrites_the_smallest_node() {
    let exposed_comment = "# top\na: |\n  x\nb: 1\n\n  # deep\nc: 2 # kept\n";
    check_rewrite(exposed_comment, remove("b"), "# top\na: \"x\\n\"\n\n  # deep\nc: 2 # kept\n", "a");
    let long = "k".repeat(2000);
    check_rewrite(
        "a:\n  b: 1\nc: 2 # kept\n",
        rename("a/b", &long),
        &format!("a:\n  ? {long}\n  : 1\nc: 2 # kept\n"),
        "a",
    );
}

#[test]
fn line_ends_and_encodings_stay() {
    check_add("a: 1\r\n", "b", r#"["x\ny"]"#, "a: 1\r\nb:\r\n  - |-\r\n    x\r\n    y\r\n");
    check_add("a: 1", "b", r#""x\n""#, "a: 1\nb: \"x\\n\"");
    check_add("\u{FEFF}a: 1\r\nb: 2", "c", "3", "\u{FEFF}a: 1\r\nb: 2\r\nc: 3");
    let utf16 = |text: &str| text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<u8>>();
    assert_eq!(*edit(&open(utf16("\u{FEFF}é: 1\n")), &[set("é", r#""😀""#)]).bytes(), utf16("\u{FEFF}é: 😀\n"));
    let latin = edit(&open(b"# \xE9\na: x\nb: x\n"), &[set("a", r#""ü""#), set("b", r#""日""#)]);
    assert_eq!(latin.bytes()[..], *b"# \xE9\na: \xFC\nb: \"\\u65E5\"\n");
}

#[test]
fn impossible_edits_are_refused() {
    let document = open("a: [1]\n");
    let inside_a = |delta| Delta::Map(vec![MapChange::Edit { key: "a".into(), delta }]);
    for misfit in [
        Delta::List(Vec::new()),
        Delta::Map(vec![MapChange::Remove { key: "b".into() }]),
        inside_a(Delta::List(vec![ListChange::Remove { index: 1 }])),
    ] {
        assert!(document.edit(&misfit).err().unwrap().to_string().contains("does not fit the stored data"));
    }
    with_daemon_stack(|| {
        let nested = |depth| (0..depth).fold(Value::Null, |inner, _| Value::List(List::from(vec![inner])));
        assert_eq!(edit(&document, &[Op::Set(path("a/0"), nested(500))]).value().depth(), 502);
        let too_deep = inside_a(Delta::List(vec![ListChange::Insert { before: 0, value: nested(511) }]));
        assert!(document.edit(&too_deep).err().unwrap().to_string().contains("limit of 512 levels"));
    });
}

#[test]
fn one_delta_can_change_every_entry() {
    let file = |line: &dyn Fn(usize) -> String| (0..20_000).map(line).collect::<String>();
    let wanted = file(&|n| match n % 3 {
        0 => format!("k{n}: -{n}.5 # c\n"),
        1 => String::new(),
        _ => format!("k{n}: {n} # c\nn{n}: new\n"),
    });
    let edited = change_to(&open(file(&|n| format!("k{n}: {n} # c\n"))), open(&wanted).value());
    assert!(text_of(&edited) == wanted);
}
