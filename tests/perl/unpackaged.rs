//! Data::Denter, Data::Taxi and Config::Wrest. Debian has none of them, so the texts here follow their
//! source, and `fixtures` has what they wrote themselves.

use fastrand::Rng;
use persistfs::error::ErrorKind;
use persistfs::limits::MAX_DEPTH;
use persistfs::value::{Op, Value};

use crate::real::*;
use crate::support::mount::Mount;
use crate::support::values::{Kinds, json, path, random_op};
use crate::support::with_daemon_stack;

const DENTER: &str = "Data::Denter";
const TAXI: &str = "Data::Taxi";
const WREST: &str = "Config::Wrest";

fn taxi(body: &str) -> String {
    format!("<taxi ver=\"1.00\">\n{body}</taxi>\n")
}

fn empty(serializer: &str) -> String {
    match serializer {
        DENTER => "%\n".into(),
        TAXI => taxi("\t<hashref id=\"0\">\n\t</hashref>\n"),
        _ => "# nothing\n".into(),
    }
}

/// Requires that `text` reads as `value`, is the same after an edit is undone, and `edited` after `ops`.
#[track_caller]
fn check(serializer: &str, text: &str, value: &str, ops: &[Op], edited: &str) {
    let document = open_payload(serializer, text).unwrap();
    assert_eq!(as_json(document.value()), serde_json::from_str::<serde_json::Value>(value).unwrap());
    let longer = edit(&*document, &[set("zz", r#"{"k": ["v"]}"#)]).unwrap();
    assert_eq!(payload(&*edit(&*longer, &[remove("zz")]).unwrap()), text);
    assert_eq!(payload(&*edit(&*document, ops).unwrap()), edited);
}

#[test]
fn denter_strings() {
    let text = "%\n    \"\" => ?\n    <<EOK- => <<EOW\na\nb\nEOK\nEOV\n# 5%25\nEOW\n    m => \"ż%f3\"\n    p => 5%41\n    q => \"a => \"b\"\"\n    r => <<END\n";
    let value = r#"{"": null, "a\nb": "EOV\n# 5%\n", "m": "żó", "p": "5%41", "q": "a => \"b\"", "r": "<<END"}"#;
    let ops = [set("p", r#""\tx\r\nEOV""#), set("m", r#""é%""#), set("@l", r#"["a => b", "", true, "?"]"#)];
    let edited = text
        .replace("5%41\n", "<<EOW-\n\tx%0d\nEOV\nEOW\n")
        .replace("ż%f3", "%c3%a9%25")
        .replace("?\n", "?\n    \"@l\" => @\n        \"a => b\"\n        \"\"\n        1\n        \"?\"\n");
    check(DENTER, text, value, &ops, &edited);
    let captured = edit(&*open_payload(DENTER, text).unwrap(), &[set("s", r#""x\nEND\n""#)]);
    assert!(refusal(captured).contains("like <<END"));
}

#[test]
fn denter_references_and_comments() {
    let text = "# top\n%Top\n    a => @My::List(REF00001)\n        x\n\n# why\n    b => \\(REF00002)@My::List(*REF00001-1)\n    c => \\(*REF00002-1)\n    d => $Link(REF00003)\n        u\n    e => $Link(*REF00003-1)\n    t => $JSON::PP::Boolean\n        1\n";
    let list = r#"{"__CLASS__": "My::List", "__ITEMS__": ["x"]}"#;
    let value =
        format!(r#"{{"__CLASS__": "Top", "a": {list}, "b": {list}, "c": {list}, "d": "u", "e": "u", "t": true}}"#);
    let edited = "# top\n%Top\n\n# why\n    b => \\(REF00001)@My::List\n        x\n        y\n    c => \\(*REF00001-1)\n    d => $Link(REF00002)\n        v\n    e => $Link(*REF00002-1)\n    t => $JSON::PP::Boolean\n        0\n";
    check(DENTER, text, &value, &[remove("a"), set("c/1", r#""y""#), set("e", r#""v""#), set("t", "false")], edited);
    let tabbed = open_payload(DENTER, "@\n    @\n\ta\n  \tb").unwrap();
    assert_eq!(*tabbed.value(), json(r#"[["a", "b"]]"#));
    assert_eq!(*open_payload(DENTER, "just \"text\"").unwrap().value(), json(r#""just \"text\"""#));
}

#[test]
fn taxi_values_and_references() {
    let text = taxi(
        "\t<hashref id=\"0\" class=\"Top\">\n\t\t<arrayref name=\"b\" id=\"1\" tied=\"T\">\n\t\t\t<scalar value=\"1\r\n\t\0&#38;#60;&amp;\"/>\n\t\t\t<scalar/>\n\t\t\t<scalar value=\"\"/>\n\t\t</arrayref>\n\t\t<arrayref name=\"&#34;\" id=\"1\" redundant=\"1\"/>\n\t\t<scalarref name=\"r\" id=\"2\">\n\t\t\t<scalar value=\"x\"/>\n\t\t</scalarref>\n\t</hashref>\n",
    );
    let list = r#"["1\r\n\t\u0000&#60;&amp;", null, null]"#;
    let value = format!(r#"{{"__CLASS__": "Top", "b": {list}, "\"": {list}, "r": "x"}}"#);
    let edited = text
        .replace("\t\t<arrayref name=\"&#34;\" id=\"1\" redundant=\"1\"/>\n", "")
        .replace("name=\"b\"", "name=\"&#34;\"")
        .replace("\"x\"", "\"&#60;é&#62;\"");
    check(TAXI, &text, &value, &[remove("b"), set("r", r#""<é>""#)], &edited);
}

#[test]
fn wrest_lines_keep_their_layout() {
    let text = "# top\n@set v 1\n<db> # main\n  port = 5432 # tcp\n  # unused\n  flag\n</>\n[l]\n  a%41\n  \"%{17C}%F3 \"\n  <x>\n  </x>\n[/]\n@reference p db->port\n@reference same l->2\nwhy 'a#b'\n";
    let value = r#"{"db": {"port": "5432", "flag": ""}, "l": ["aA", "żó ", {}], "p": "5432", "same": {}, "why": "'a"}"#;
    let ops = [set("db/port", "6432"), set("same/k", r#""é €""#), set("l/3", "[true]")];
    let edited = text
        .replace("= 5432", "= '6432'")
        .replace("  </x>\n", "  \tk = '%E9%20%{20AC}'\n  </x>\n  [list4]\n  \t'1'\n  [/list4]\n")
        .replace("@reference p db->port", "p = '5432'");
    check(WREST, text, value, &ops, &edited);
    check(WREST, &text.replace('\n', "\r\n"), value, &ops, &edited.replace('\n', "\r\n"));
    let shared = "<a>\n\tk 'v'\n</a>\n@reference b a\n[c]\n\t@reference a\n[/c]\n";
    let value = r#"{"a": {"k": "v"}, "b": {"k": "v"}, "c": [{"k": "v"}]}"#;
    check(WREST, shared, value, &[remove("a")], "<b>\n\tk 'v'\n</b>\n[c]\n\t@reference b\n[/c]\n");
}

#[test]
fn wrest_options_hold_from_their_line_on() {
    let text = "@option UseQuotes 0\na '%41'\n@option Escapes 0\nb %41\nc %42\n";
    let value = r#"{"a": "'A'", "b": "%41", "c": "%42"}"#;
    let switched = "@option Escapes 1\n@option UseQuotes 1\nb '%231'\n@option Escapes 0\n@option UseQuotes 0";
    check(WREST, text, value, &[set("b", r##""#1""##)], &text.replace("b %41", switched));
    check(WREST, text, value, &[remove("b")], "@option UseQuotes 0\na '%41'\nc %2542\n");
    let repeated = open_payload(WREST, "a 1\n<a>\n</a>\nb 2\na 3\n").unwrap();
    assert_eq!(*repeated.value(), json(r#"{"a": "3", "b": "2"}"#));
    assert_eq!(*edit(&*repeated, &[remove("a")]).unwrap().value(), json(r#"{"b": "2"}"#));
}

#[test]
fn bad_text_is_refused_with_its_cause() {
    let cases = [
        (WREST, "a 1\n@include other.cfg\n".into(), "line 2, column 1: @include is never followed"),
        (WREST, "@ OPTION Subs '1'\na [INSERT HOME]\n".into(), "(@option Subs) are never evaluated"),
        (WREST, "<a>\nb 1\n".into(), "key a: the block never ends"),
        (WREST, "<a>\n[/a]\n".into(), "not that of the open block"),
        (WREST, "[a]\nb 1\n[/a]\n".into(), "no such line"),
        (WREST, "@reference a b\n".into(), "leads to nothing"),
        (WREST, "<a>\n@reference b a\n</a>\n".into(), "key a/b: a reference to something that contains it"),
        (WREST, "a %{D800}\n".into(), "not Unicode"),
        (DENTER, "%\n    a => <<EOV\nx\n".into(), "key a: this text has no end marker"),
        (DENTER, "%\n    a => \"x\n".into(), "never ends"),
        (DENTER, "%\n  a => x\n".into(), "line 2, column 3: the line must be indented by 4"),
        (DENTER, "%\n    a\n".into(), "key => value"),
        (DENTER, "%\n    a => $\n".into(), "one value must follow"),
        (DENTER, "%(REF00001)\n    a => %(*REF00001-1)\n".into(), "(a cycle)"),
        (DENTER, "%\n@\n".into(), "more follows"),
        (TAXI, empty(TAXI).replace("1.00", "2.00"), "only version"),
        (TAXI, taxi("<arrayref id=\"1\" redundant=\"1\"/>"), "leads to nothing"),
        (TAXI, taxi("<hashref id=\"0\"></arrayref>"), "not that of the open element"),
        (TAXI, taxi("<hashref id=\"0\"><scalar/></hashref>"), "no name"),
    ];
    for (serializer, text, cause) in cases {
        let said = refusal(open_payload(serializer, &text));
        assert!(said.contains(cause), "{text}: {said}");
    }
    let whole = taxi("<arrayref id=\"0\"><scalar value=\"x\"/></arrayref>");
    assert!((0..whole.len() - 1).all(|length| open_payload(TAXI, &whole[..length]).is_err()));
}

#[test]
fn what_the_module_could_not_read_back_is_refused_with_its_key() {
    let object = |class: &str| Value::empty_map().with_class(Some(class.into()));
    let cases = [
        (DENTER, json(r#""hunter2 => b""#)),
        (DENTER, json(r#"["<<hunter2"]"#)),
        (DENTER, json(r#"{"a\nb": 1}"#)),
        (DENTER, json(r#"{"a =>": 1}"#)),
        (DENTER, json(r#"{"<<a": 1}"#)),
        (DENTER, object("A b")),
        (TAXI, json(r#""""#)),
        (TAXI, json(r#"{"YQ==": 1}"#)),
        (WREST, json("null")),
        (WREST, json(r#"{"a b": 1}"#)),
        (WREST, json(r#"["hunter2\n"]"#)),
        (WREST, object("A")),
    ];
    for (serializer, value) in cases {
        let said = refusal(edit(&*open_payload(serializer, &empty(serializer)).unwrap(), &[Op::Set(path("k"), value)]));
        assert!(said.starts_with("key k") && said.contains("cannot hold") && !said.contains("hunter2"), "{said}");
    }
}

#[test]
fn random_edits_read_back() {
    let kinds = Kinds { bytes: false, ..Kinds::ALL };
    for serializer in [DENTER, TAXI, WREST] {
        let (mut rng, mut accepted) = (Rng::with_seed(15), 0);
        for _ in 0..60 {
            let mut document = open_payload(serializer, &empty(serializer)).unwrap();
            for _ in 0..15 {
                let (op, mut wanted) = (random_op(&mut rng, kinds, document.value()), document.value().clone());
                wanted.apply(&op).unwrap();
                match (wanted != *document.value()).then(|| edit(&*document, &[op])) {
                    Some(Ok(edited)) => (document, accepted) = (edited, accepted + 1),
                    Some(Err(error)) if !error.to_string().contains("cannot hold") => panic!("{serializer}: {error}"),
                    _ => continue,
                }
                assert_eq!(untyped(shape(document.value())), untyped(shape(&wanted)), "{}", payload(&*document));
            }
        }
        assert!(accepted > 100, "{serializer}: only {accepted} edits were accepted");
    }
}

#[test]
fn depth_and_expansion_are_limited() {
    let nested = |depth: usize| {
        let denter = (0..depth).map(|level| format!("{}@\n", "    ".repeat(level))).collect();
        let wrest = "[a]\n".repeat(depth - 1) + &"[/]\n".repeat(depth - 1);
        [(DENTER, denter), (TAXI, taxi(&("<arrayref>".repeat(depth) + &"</arrayref>".repeat(depth)))), (WREST, wrest)]
    };
    let doubling = |each: fn(usize, usize) -> String| (1..60).map(|new| each(new, new - 1)).collect::<String>();
    let denter = doubling(|new, old| format!("    @(R{new})\n        @(*R{old}-1)\n        @(*R{old}-2)\n"));
    let tags = doubling(|new, old| {
        format!("<arrayref id=\"{new}\">{}</arrayref>", format!("<arrayref id=\"{old}\"/>").repeat(2))
    });
    let wrest = doubling(|new, old| format!("[k{new}]\n@reference k{old}\n@reference k{old}\n[/]\n"));
    with_daemon_stack(|| {
        for (serializer, text) in nested(MAX_DEPTH) {
            assert_eq!(open_payload(serializer, &text).unwrap().value().depth(), MAX_DEPTH);
        }
        let endless = [(DENTER, "\\".repeat(200_000) + "%\n"), (TAXI, taxi(&"<scalarref>".repeat(200_000)))];
        for (serializer, text) in nested(MAX_DEPTH + 1).into_iter().chain(endless) {
            assert!(refusal(open_payload(serializer, &text)).contains("nested deeper"), "{serializer}");
        }
        for (serializer, text) in [
            (DENTER, format!("@\n    @(R0)\n{denter}")),
            (TAXI, taxi(&format!("<arrayref><arrayref id=\"0\"/>{tags}</arrayref>"))),
            (WREST, format!("k0 x\n{wrest}")),
        ] {
            assert_eq!(open_payload(serializer, &text).map(drop).unwrap_err().kind(), ErrorKind::TooLarge);
        }
    });
}

#[test]
fn each_is_a_directory_in_a_mount() {
    for (serializer, commit) in [(DENTER, "auto"), (TAXI, "auto"), (TAXI, "manual"), (WREST, "auto")] {
        let file = format!("^{serializer}|||hex|^{}\n", hex::encode(empty(serializer)));
        let mut mount = Mount::new(&[("state", &file)], &["--commit", commit]);
        mount.sh("cd mnt/state; mkdir db; echo 007 > db/zip; sed -i s/7/8/ db/zip; echo x > a; mv a b; sync .");
        mount.stop();
        assert_eq!(
            *open("serializer", mount.stored("state").as_bytes()).unwrap().value(),
            json(r#"{"db": {"zip": "008"}, "b": "x"}"#)
        );
    }
}
