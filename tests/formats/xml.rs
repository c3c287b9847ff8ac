use fastrand::Rng;
use persistfs::limits::MAX_DEPTH;
use persistfs::value::{List, Map, Step};

use crate::support::values::{Kinds, all_paths, random_map, random_op, random_text};
use crate::support::with_daemon_stack;
use crate::*;

const CONFIG: &str = r#"<?xml version='1.0'?>
<!DOCTYPE config SYSTEM "config.dtd">
<!-- head -->
<config xmlns:x="urn:x"  mode='fast'>
	<host>a</host> <!-- first -->
	<port><!-- usual -->80</port>
	<host>b&amp;&#x63;</host>
	<x:query lang="sql"><![CDATA[a < b]]></x:query>
	<?tool hint?>
	<flag />
	<db>
		<user>me</user>
	</db>
</config>
"#;

/// The plain mapping by ElementTree, as JSON.
const PYTHON: &str = r#"
import json, sys, xml.etree.ElementTree as tree
def read(element):
    groups = {}
    for child in element: groups.setdefault(child.tag, []).append(read(child))
    value = {'@' + name: text for name, text in element.attrib.items()}
    value.update({name: group if len(group) > 1 else group[0] for name, group in groups.items()})
    if not value: return element.text or ''
    if element.text and not groups: value['#text'] = element.text
    return value
for line in sys.stdin:
    root = tree.fromstring(bytes.fromhex(line))
    print(json.dumps({root.tag: read(root)}))
"#;

#[test]
fn another_programs_file_reads_as_strings_maps_and_lists() {
    let wanted = r##"{"config": {"@xmlns:x": "urn:x", "@mode": "fast", "host": ["a", "b&c"], "port": "80",
        "x:query": {"@lang": "sql", "#text": "a < b"}, "flag": "", "db": {"user": "me"}}}"##;
    assert_eq!(*open("xml", CONFIG).value(), json(wanted));
    let again = encode("xml", &json(wanted)).unwrap();
    assert!(String::from_utf8_lossy(&again).contains("<config xmlns:x=\"urn:x\" mode=\"fast\">\n  <host>a</host>"));
}

#[test]
fn each_edit_changes_only_its_own_text() {
    for (op, old, new) in [
        (set("config/port", "8080"), "-->80<", "-->8080<"),
        (set("config/@mode", r#""it's <""#), "'fast'", "'it&apos;s &lt;'"),
        (remove("config/@mode"), "  mode='fast'", ""),
        (rename("config/@mode", "@pace"), "mode=", "pace="),
        (set("config/x:query/#text", r#""c > d""#), "a < b", "c > d"),
        (set("config/host/2", r#""d""#), "&#x63;</host>", "&#x63;</host>\n\t<host>d</host>"),
        (remove("config/host/1"), "\n\t<host>b&amp;&#x63;</host>", ""),
        (set("config/flag", "true"), "<flag />", "<flag>true</flag>"),
        (set("config/flag", r#"{"@a": "1", "b": "2"}"#), "<flag />", "<flag a=\"1\">\n\t\t<b>2</b>\n\t</flag>"),
        (set("config/db/pool", "{}"), "</user>", "</user>\n\t\t<pool>\n\t\t</pool>"),
        (remove("config/db/user"), "\n\t\t<user>me</user>", ""),
        (rename("config/db", "base"), "db>", "base>"),
    ] {
        for newline in ["\n", "\r\n"] {
            let wanted = CONFIG.replace(old, new).replace('\n', newline);
            assert_eq!(edited_text("xml", &CONFIG.replace('\n', newline), std::slice::from_ref(&op)), wanted, "{op:?}");
        }
    }
}

#[test]
fn what_plain_xml_cannot_hold_is_refused() {
    for (op, words) in [
        (set("other", "1"), "one root element"),
        (set("config/two words", "1"), "key config/two words: not an XML name"),
        (set("config/port", r#""\u0000""#), "key config/port: XML cannot hold control"),
        (set("config/host/0", "[1, 2]"), "key config/host: a list is a repeated element"),
        (set("config/none", "[]"), "cannot be empty"),
        (set("config/db/#text", "1"), "not both"),
    ] {
        assert_refused(edit(&open("xml", CONFIG), &[op]), words);
    }
}

#[test]
fn documents_entities_and_damage_do_not_open() {
    for (text, words) in [
        ("<p>some <b>bold</b></p>", "line 1, column 1: this element mixes text"),
        ("<!DOCTYPE a [<!ENTITY e \"x\">]><a>&e;</a>", "a DTD"),
        ("<!DOCTYPE a SYSTEM \"a.dtd\">\n<a>&e;</a>", "line 2, column 4: entities are never expanded"),
        ("<a b='&e;'/>", "entities are never expanded"),
        ("<a>\n<b></a>", "line 2, column 4: not well-formed"),
        ("<a><b/>", "never closed"),
        ("<a/><b/>", "second root"),
        ("<a b='1' b='2'/>", "appears twice"),
        ("plain text", "outside the root"),
        ("<?xml version='1.0' encoding='Shift_JIS'?><a>é</a>", "declared encoding"),
        ("<persistfs version=\"2\"/>", "newer persistfs"),
        ("<persistfs version=\"1\"><n type=\"integer\">x</n></persistfs>", "key n: its text is not of type integer"),
    ] {
        assert_refused(try_open("xml", text), words);
    }
    with_daemon_stack(|| {
        let nested = |depth: usize| format!("{}{}", "<a>".repeat(depth), "</a>".repeat(depth));
        assert_eq!(open("xml", nested(MAX_DEPTH)).value().depth(), MAX_DEPTH);
        assert_refused(try_open("xml", nested(100_000)), "nested deeper");
    });
}

#[test]
fn encodings_are_kept() {
    let latin1 = open("xml", b"<?xml version='1.0' encoding='ISO-8859-1'?><a><b>caf\xe9</b><c/></a>");
    let changed = edit(&latin1, &[set("a/c", r#""日""#)]).unwrap();
    assert!(changed.bytes().ends_with(b"<a><b>caf\xe9</b><c>&#26085;</c></a>"));
    let utf16 = |text: &str| -> Vec<u8> { text.encode_utf16().flat_map(u16::to_le_bytes).collect() };
    let changed = edit(&open("xml", utf16("\u{FEFF}<a>é</a>")), &[set("a", r#""日""#)]).unwrap();
    assert_eq!(changed.bytes().as_ref(), utf16("\u{FEFF}<a>日</a>"));
}

fn random_content(rng: &mut Rng, depth: usize) -> Value {
    let text = |rng: &mut Rng| Value::string(random_text(rng).replace('\0', ""));
    if depth == 0 || rng.bool() {
        return text(rng);
    }
    let entry = |_| match rng.u8(..4) {
        0 => (format!("@{}", rng.lowercase()), text(rng)),
        1 => (rng.lowercase().into(), Value::List((0..2).map(|_| random_content(rng, depth - 1)).collect::<List>())),
        _ => (rng.lowercase().into(), random_content(rng, depth - 1)),
    };
    Value::Map([("kept".to_owned(), Value::string("x"))].into_iter().chain((0..3).map(entry)).collect::<Map>())
}

#[test]
fn python_reads_random_edits_of_plain_files() {
    let (mut rng, mut files, mut values) = (Rng::with_seed(7), Vec::new(), Vec::new());
    for start in ["<r><kept>x</kept></r>", "<r>\r\n  <!-- c -->\r\n  <kept>x</kept>\r\n</r>"].repeat(60) {
        let mut document = open("xml", start);
        for _ in 0..8 {
            let at = rng.choice(all_paths(document.value()).split_off(1)).unwrap();
            let last = at[at.len() - 1].to_string();
            let is_item = matches!(at.last(), Some(Step::Item(_)));
            let op = match rng.u8(..4) {
                _ if last == "kept" => {
                    Op::Set([&at[..at.len() - 1], &path("new")].concat(), random_content(&mut rng, 2))
                }
                0 if !is_item && at.len() > 1 => Op::Remove(at),
                1 if !is_item => Op::Rename(at, format!("{last}{}", rng.u32(..)).into()),
                _ => Op::Set(at, random_content(&mut rng, if last.starts_with('@') { 0 } else { 2 })),
            };
            let wanted = applied(document.value(), std::slice::from_ref(&op));
            document = edit(&document, &[op]).unwrap();
            assert_eq!(*document.value(), wanted, "{}", document.bytes().escape_ascii());
            files.push(document.bytes().to_vec());
            values.push(wanted);
        }
    }
    for (line, value) in run_on_each("/usr/bin/python3", &["-c", PYTHON], &files).iter().zip(values) {
        assert_eq!(json(line), value);
    }
}

#[test]
fn our_dialect_holds_any_data_through_edits_and_is_well_formed() {
    let (mut rng, kinds, folder) =
        (Rng::with_seed(8), Kinds { classes: false, ..Kinds::ALL }, tempfile::tempdir().unwrap());
    let mut arguments = vec!["--noout".to_owned(), "--nonet".to_owned()];
    for case in 0..300 {
        let value = Value::Map(random_map(&mut rng, kinds, 3));
        assert_eq!(*open("xml", encode("xml", &value).unwrap()).value(), value);
        let mut document = edit(&open("xml", ""), &[Op::Set(path("top"), value)]).unwrap();
        for _ in 0..4 {
            let op = [random_op(&mut rng, kinds, document.value())];
            let wanted = applied(document.value(), &op);
            document = edit(&document, &op).unwrap();
            assert_eq!(describe(document.value()), describe(&wanted));
            assert_eq!(*document.value(), wanted);
        }
        arguments.push(folder.path().join(case.to_string()).display().to_string());
        std::fs::write(&arguments[case + 2], document.bytes()).unwrap();
    }
    run("xmllint", &arguments.iter().map(String::as_str).collect::<Vec<&str>>(), b"");
}

#[test]
fn version_1_of_our_dialect_stays_as_it_is() {
    let sample = include_str!("../samples/xml/version-1.xml");
    let value = json(
        r#"{"name": "a <b> & c", "port": 8080, "ratio": 1.10, "debug": true, "none": null, "since": 0, "blob": 0,
            "two words": "x", "\u0001": "\u0000", "hosts": ["a", {}]}"#,
    );
    let since = Op::Set(path("since"), Value::DateTime("1979-05-27".into()));
    let value = applied(&value, &[since, Op::Set(path("blob"), Value::Bytes([0xFF, 0].into()))]);
    assert_eq!(*open("xml", sample).value(), value);
    assert_eq!(String::from_utf8(encode("xml", &value).unwrap()).unwrap(), sample);
}

#[test]
fn a_list_cut_to_one_item_in_a_plain_view_stays_a_list() {
    let value = json(r#"{"app": {"host": ["a", "b"]}}"#);
    let saved = String::from_utf8(view("xml", &value).unwrap()).unwrap().replace("<host>a</host>", "");
    assert_eq!(save_view("xml", &value, saved.as_bytes()).unwrap(), json(r#"{"app": {"host": ["b"]}}"#));
}
