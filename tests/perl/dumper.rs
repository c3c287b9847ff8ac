//! Data::Dumper's text: what an edit leaves of it, and what is refused.

use persistfs::format::perl::Dumper;
use persistfs::format::{Format, Keyring};
use persistfs::value::{Op, Value};

use crate::real::*;
use crate::support::values::{json, path};

fn edited(text: &str, ops: &[Op]) -> String {
    String::from_utf8(edit(&*open("dumper", text.as_bytes()).unwrap(), ops).unwrap().bytes().to_vec()).unwrap()
}

#[test]
fn an_edit_gives_the_text_that_perl_prints_for_the_new_data() {
    let dialects = [
        "dumper",
        "dumper name=data Purity=1",
        "dumper Indent=0",
        "dumper Indent=0 Purity=1",
        "dumper Indent=1",
        "dumper Terse=1",
        "dumper Indent=1 Terse=1 Useqq=1",
        "dumper Quotekeys=0",
    ];
    let before = "my $list = ['x']; +{ a => $list, b => $list, c => [$list], d => {}, e => [1, 2], f => bless({ x => 1 }, 'P') }";
    let after = r#"my $list = ['x', "it's"];
        +{ b => $list, c => [$list], d => { k => [1, { m => undef }] }, e => [], f => bless({ x => -5 }, 'P'), g => '$x' }"#;
    let ops = [
        remove("a"),
        set("b/1", r#""it's""#),
        set("d/k", r#"[1, {"m": null}]"#),
        set("e", "[]"),
        set("f/x", "-5"),
        set("g", r#""$x""#),
    ];
    for (before, after) in saved(&dialects, before).into_iter().zip(saved(&dialects, after)) {
        assert_eq!(edited(&String::from_utf8(before).unwrap(), &ops), String::from_utf8(after).unwrap());
    }
}

#[test]
fn handwritten_spacing_comments_and_line_ends_stay() {
    let text = "\u{FEFF}# Settings\nour $config = {\n\t# The port\n\tport  => 80, # not 8080\n\thosts => [ 'a', 'b' ],\n\ton => !!1,\n};\n1;\n";
    let expected = "\u{FEFF}# Settings\nour $config = {\n\t# The port\n\tport  => 81, # not 8080\n\thosts => [ 'b', 'c' ],\n\ton => !!0,\n\t'x y' => 1.5,\n};\n1;\n";
    let ops = [set("port", "81"), remove("hosts/0"), set("hosts/2", r#""c""#), set("on", "false"), set("x y", "1.5")];
    assert_eq!(edited(text, &ops), expected);
    assert_eq!(edited(&text.replace('\n', "\r\n"), &ops), expected.replace('\n', "\r\n"));
    assert_eq!(edited("[1 # one\n]", &[set("1", "2")]), "[1, # one\n2\n]");
    assert_eq!(edited("[1, 2]", &[remove("0")]), "[2]");
}

#[test]
fn the_same_scalar_in_two_slots_reads_twice() {
    let text = saved(&["dumper"], "my $n = 5; sub { \\@_ }->($n, $n)").remove(0);
    assert_eq!(*open("dumper", &text).unwrap().value(), json("[5, 5]"));
}

#[test]
fn a_view_is_indented_and_an_empty_file_can_be_added_to() {
    let view = Dumper.encode(&json(r#"{"a": [1, "é"], "b": {}}"#), &Keyring::default()).unwrap();
    assert_eq!(
        String::from_utf8(view).unwrap(),
        "$VAR1 = {\n  'a' => [\n    1,\n    \"\\x{e9}\"\n  ],\n  'b' => {}\n};\n"
    );
    assert_eq!(edited("", &[set("a", "1")]), "$VAR1 = {\n  'a' => 1\n};\n");
    assert_eq!(edited("$VAR1 = 'x';\n", &[Op::Set(path(""), Value::Null)]), "$VAR1 = undef;\n");
}

#[test]
fn code_is_refused_with_its_place() {
    for (text, said) in [
        ("$VAR1 = {\n 'a' => time() };", "line 2, column 9: key a: expected a value"),
        ("$VAR1 = [`true`];", "line 1, column 10: key 0: expected a value"),
        ("$VAR1 = [\"@{[ 1 ]}\"];", "key 0: the string names a variable"),
        ("$VAR1 = [\"$ENV{HOME}\"];", "key 0: the string names a variable"),
        ("$VAR1 = [1 + 1];", "expected `,` or `]`"),
        ("$VAR1 = [010];", "key 0: expected a value"),
        ("$VAR1 = [];\nprint 1;", "line 2, column 1: expected the end of the file"),
        ("$VAR1 = [];\n$VAR2 = [];", "more than one variable"),
        ("$VAR1 = [];\n$VAR1 = [];", "assigned twice"),
        ("$VAR1 = [$VAR1->[5]];", "column 10: this reference leads to nothing"),
        ("$VAR1 = {a => 1, a => 2};", "key a: the key appears twice"),
        ("$VAR1 = [\"\\x{d800}\"];", "not Unicode"),
        ("$VAR1 = ['cut", "line 1, column 10: key 0: this string never ends"),
    ] {
        let refusal = refusal(open("dumper", text.as_bytes()));
        assert!(refusal.contains(said), "{text}: {refusal}");
    }
}

#[test]
fn utf16_is_refused_by_name() {
    for bytes in [b"\xFF\xFE[\0]\0", b"\xFE\xFF\0[\0]"] {
        assert!(refusal(open("dumper", bytes)).contains("the text is UTF-16"));
    }
}

#[test]
fn other_text_has_no_dumper_signature() {
    for text in
        ["", "{}", "[1, 2]", "{\"a\": 1}", "$x = 5;", "$ ls -l\n", "$config = { a => getenv() };", "# notes\n", "'a'"]
    {
        assert!(!Dumper.has_signature(text.as_bytes()), "{text}");
    }
    for text in ["$VAR1 = sub { 1 };", "{'a' => 1}", "$state = [1];", "bless( [], 'A' )", "my $c = { a => 1 };"] {
        assert!(Dumper.has_signature(text.as_bytes()), "{text}");
    }
}
