use persistfs::limits::MAX_DEPTH;
use persistfs::value::{KeyPath, Map, Step};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select};

use crate::support::mount::Mount;
use crate::support::properties::{self, check, edits};
use crate::support::values::{Kinds, all_paths};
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

/// The plain mapping by ElementTree, as JSON. With an argument, blank lines are no text.
const PYTHON: &str = r#"
import json, sys, xml.etree.ElementTree as tree
def read(element):
    groups = {}
    if sys.argv[1:] and element.text and element.text.isspace() and '\n' in element.text: element.text = ''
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
fn a_removal_takes_its_own_line_or_blanks_and_nothing_else() {
    for (before, at, after) in [
        ("<r><a x='1'><b/></a></r>", "r/a/b", "<r><a x='1'></a></r>"),
        ("<r><a x='1'> <b/> </a></r>", "r/a/b", "<r><a x='1'></a></r>"),
        ("<r><a><!-- c --> <b/></a></r>", "r/a/b", "<r><a><!-- c --></a ></r>"),
        ("<r>\n <a x='1' />\n</r>", "r/a/@x", "<r>\n <a></a >\n</r>"),
        ("<r>\n <a x='1'></a>\n</r>", "r/a/@x", "<r>\n <a></a >\n</r>"),
        ("<r>\n <a x='1'>t</a>\n</r>", "r/a/@x", "<r>\n <a>t</a>\n</r>"),
        ("<r>\n <a/></r>", "r/a", "<r>\n</r>"),
        ("<r>\n <a/>\n\n <b/> \n <c/>\n</r>", "r/b", "<r>\n <a/>\n\n <c/>\n</r>"),
        ("<r>\n <a/> <b/>\n</r>", "r/a", "<r>\n <b/>\n</r>"),
        ("<r>\n <a/> <a/>\n <b/>\n</r>", "r/a", "<r>\n <b/>\n</r>"),
        ("<r>\n <a/> <!-- c -->\n <b/>\n</r>", "r/a", "<r>\n <!-- c -->\n <b/>\n</r>"),
        ("<r\n  x='1' y='2'\n  z='3'/>", "r/@x", "<r\n  y='2'\n  z='3'/>"),
        ("<r\n  x='1' y='2'\n  z='3'/>", "r/@z", "<r\n  x='1' y='2'/>"),
        ("<r x='1'y='2'/>", "r/@x", "<r y='2'/>"),
        ("<r><a>7</a><a >7</a><a  >7</a></r>", "r/a/1", "<r><a>7</a><a  >7</a></r>"),
        (
            "<persistfs version='1'><a><b/></a></persistfs>",
            "a/b",
            "<persistfs version='1'><a type=\"map\"></a></persistfs>",
        ),
    ] {
        for newline in ["\n", "\r\n"] {
            let [before, after] = [before, after].map(|text| text.replace('\n', newline));
            assert_eq!(edited_text("xml", &before, &[remove(at)]), after);
        }
    }
}

#[test]
fn an_emptied_element_stays_a_directory_until_it_is_filled_or_removed() {
    let mount = Mount::new(&[("app.xml", "<r><a><b>1</b></a><c x='1'/><d x='1'><e y='2'/></d></r>")], &[]);
    mount.sh("rm mnt/app/r/a/b mnt/app/r/c/@x; rm -r mnt/app/r/d; sync mnt/app");
    assert_eq!(mount.stored("app.xml"), "<r><a></a ><c></c ></r>");
    mount.sh("echo 2 > mnt/app/r/a/b; echo 3 > mnt/app/r/c/@y; sync mnt/app");
    assert_eq!(mount.stored("app.xml"), "<r><a><b>2</b></a><c y=\"3\"></c></r>");
}

#[test]
fn rm_removes_any_element_and_what_it_leaves_keeps_its_names() {
    let parts = [
        "\n  <a x='1'>text</a>",
        "\n  <g><h>1</h><h>2</h></g>",
        "\n  <l i='1'/>\n  <l i='2'><m y='1'>1</m><m y='2'>2</m><n/></l>",
    ];
    let file = |parts: &[&str]| format!("<r>{}\n  <k>0</k>\n</r>\n", parts.concat());
    for mode in ["auto", "manual"] {
        let mount = Mount::new(&[("app.xml", &file(&parts)), ("part.xml", &file(&parts))], &["--commit", mode]);
        for (gone, name) in (1..).zip(["a", "g", "l"]) {
            mount.sh(&format!("rm -r mnt/app/r/{name}; sync mnt/app"));
            assert_eq!(mount.stored("app.xml"), file(&parts[gone..]));
        }
        mount.sh("cd mnt/part/r; rm a/@x g/h/* l/0/@i; rmdir l/0; echo 3 > l/1/@i; echo new > a/#text; echo 1 > k");
        mount.sh_fails("jq '.r.none = []' mnt/part.json > new; cp new mnt/part.json");
        mount.sh("echo 4 > mnt/part/r/g/h/0; sync mnt/part");
        let left = [
            "\n  <a>new</a>",
            "\n  <g>\n    <h>4</h>\n  </g>",
            &parts[2].replace("\n  <l i='1'/>", "").replace("i='2'", "i='3'"),
        ];
        assert_eq!(mount.stored("part.xml"), file(&left).replace(">0<", ">1<"));
    }
}

/// The text of one element, with any of `GAPS` between its parts.
fn laid_out(depth: usize) -> BoxedStrategy<String> {
    const GAPS: &[&str] = &["", " ", "\n", "\n  ", " \n\n\t", "<!-- c -->", " <!-- c -->\n  ", "\n  <!--\n-->\n  "];
    let attribute = (select(&[" ", "\n    "][..]), any::<bool>());
    let attributes = [attribute.clone(), attribute].prop_map(|attributes| {
        let present = attributes.into_iter().zip(["x", "y"]).filter(|((_, is_there), _)| *is_there);
        String::from_iter(present.map(|((gap, _), name)| format!("{gap}{name}='1'")))
    });
    let mut content = select(&["", "t", "<![CDATA[t]]>", "\n"][..]).prop_map(str::to_owned).boxed();
    if depth > 0 {
        let children = (vec((select(GAPS), laid_out(depth - 1)), 1..4), select(GAPS));
        let joined = children.prop_map(|(children, last)| {
            String::from_iter(children.into_iter().map(|(gap, child)| gap.to_owned() + &child)) + last
        });
        content = prop_oneof![1 => content, 2 => joined].boxed();
    }
    let element = |(name, attributes, content): (&str, String, String)| match content.as_str() {
        "" => format!("<{name}{attributes}/>"),
        _ => format!("<{name}{attributes}>{content}</{name}>"),
    };
    (select(&["a", "b", "c"][..]), attributes, content).prop_map(element).boxed()
}

/// To other readers, an empty element is just that.
fn without_empty_maps(value: &Value) -> Value {
    match value {
        Value::Map(map) if map.is_empty() => Value::string(""),
        Value::Map(map) => {
            Value::Map(map.iter().map(|(key, value)| (key.clone(), without_empty_maps(value))).collect())
        }
        Value::List(list) => Value::List(list.iter().map(without_empty_maps).collect()),
        scalar => scalar.clone(),
    }
}

#[test]
fn in_any_layout_a_removal_only_removes_and_undoes_an_addition() {
    let (mut files, mut values) = (Vec::new(), Vec::new());
    check(300, laid_out(2), |text| {
        let document = open("xml", &text);
        for at in all_paths(document.value()).split_off(2) {
            let removed = edit(&document, &[Op::Remove(at.clone())]).unwrap();
            let after = String::from_utf8(removed.bytes().to_vec()).unwrap();
            assert!(after.lines().count() <= text.lines().count(), "{at:?} gave {after:?}");
            let parent = removed.value().at(&at[..at.len() - 1]);
            let mut rest = text.chars();
            let only_removes = after.chars().all(|kept| rest.any(|own| own == kept));
            assert!(only_removes || parent == Some(&Value::empty_map()), "{at:?} gave {after:?}");
            files.push(after.into_bytes());
            values.push(without_empty_maps(removed.value()));
            let has_children = |map: &Map| map.iter().any(|(key, _)| !key.starts_with(['@', '#']));
            if matches!(document.value().at(&at), Some(Value::Map(map)) if has_children(map)) {
                for key in ["new", "@new"].map(|key| [at.clone(), path(key)].concat()) {
                    let added = edit(&document, &[Op::Set(key.clone(), json(r#""1""#))]).unwrap();
                    let undone = edit(&added, &[Op::Remove(key)]).unwrap();
                    assert_eq!(undone.bytes(), document.bytes(), "by way of {:?}", added.bytes());
                }
            }
        }
    });
    assert!(files.len() > 1000, "{}", files.len());
    assert_python_reads(&files, &values, &["blank lines"]);
}

#[test]
fn an_edit_reads_again_only_the_records_that_it_changes() {
    let records = |record: fn(usize) -> String| String::from_iter((0..400).map(record));
    let typed = |inside: String| format!("<persistfs version='1'>{inside}</persistfs>");
    for (text, parent, prefix) in [
        (format!("<r>{}</r>", records(|n| format!("<u{n} id='{n}'/>"))), "r", "u"),
        (format!("<r>{}</r>", records(|n| format!("\n<u><id>{n}</id></u><other/>"))), "r/u", ""),
        (typed(format!("<r>{}</r>", records(|n| format!("<u{n}><id>{n}</id></u{n}>")))), "r", "u"),
        (typed(format!("<r type='list'>{}</r>", records(|n| format!("<item><id>{n}</id></item>")))), "r", ""),
    ] {
        let (first, record) = (open("xml", &text), |n: usize| format!("{parent}/{prefix}{n}"));
        let mut document = first.clone();
        for ops in [
            vec![set(&(record(7) + "/id"), r#""x""#), set(&(record(390) + "/new"), r#""y""#)],
            vec![set(&record(400), r#"{"id": "400"}"#)],
            vec![remove(&record(0)), remove(&record(200))],
            vec![rename("r", "s")],
        ] {
            document = edit_exactly(&document, &ops);
        }
        let records =
            |value: &Value, at: &str| Vec::from_iter(value.at(&path(at)).unwrap().children().map(|(_, it)| it.clone()));
        let (old, new) = (records(first.value(), parent), records(document.value(), &parent.replace('r', "s")));
        let kept = old.iter().filter(|record| new.iter().any(|other| other.is_identical(record)));
        assert_eq!(kept.count(), 396, "{}", &text[..60]);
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

/// Checks the value against what was asked and, key order included, against a fresh open.
#[track_caller]
fn edit_exactly(document: &Arc<dyn Document>, ops: &[Op]) -> Arc<dyn Document> {
    let edited = edit(document, ops).unwrap();
    assert_eq!(*edited.value(), applied(document.value(), ops), "{}", edited.bytes().escape_ascii());
    assert_eq!(format!("{:?}", edited.value()), format!("{:?}", open("xml", edited.bytes()).value()));
    edited
}

fn assert_python_reads(files: &[Vec<u8>], values: &[Value], arguments: &[&str]) {
    let lines = run_on_each("/usr/bin/python3", &[&["-c", PYTHON], arguments].concat(), files);
    for ((line, value), file) in lines.iter().zip(values).zip(files) {
        assert_eq!(json(line), *value, "{}", file.escape_ascii());
    }
}

/// Some are so long that the elements around them count as large, which edits do not scan again.
fn text() -> BoxedStrategy<Value> {
    let times = prop_oneof![5 => Just(1), 1 => Just(200)];
    (properties::text(), times).prop_map(|(text, times)| Value::string(text.replace('\0', "").repeat(times))).boxed()
}

/// What plain XML holds exactly.
fn content(depth: usize) -> BoxedStrategy<Value> {
    if depth == 0 {
        return text();
    }
    let (letter, inner) = (proptest::char::range('a', 'z'), content(depth - 1));
    let children = prop_oneof![2 => inner.clone(), 1 => vec(inner, 2..4).prop_map(|items| Value::List(items.into()))];
    let entry = prop_oneof![
        1 => (letter.clone().prop_map(|name| format!("@{name}")), text()),
        3 => (letter.prop_map(String::from), children),
    ];
    let kept = || ("kept".to_owned(), Value::string("x"));
    let map = vec(entry, 0..4).prop_map(move |entries| Value::Map([kept()].into_iter().chain(entries).collect()));
    prop_oneof![text(), map].boxed()
}

/// A change of the given `kind` at `at` that leaves something which plain XML holds exactly.
fn plain_op(at: KeyPath, kind: u8, serial: usize, text: Value, content: Value) -> Op {
    let (last, is_item) = (at[at.len() - 1].to_string(), matches!(at.last(), Some(Step::Item(_))));
    match kind {
        _ if last == "kept" => Op::Set([&at[..at.len() - 1], &path("new")].concat(), content),
        0 if !is_item && at.len() > 1 => Op::Remove(at),
        1 if !is_item => Op::Rename(at, format!("{last}-{serial}").into()),
        _ => Op::Set(at, if last.starts_with('@') { text } else { content }),
    }
}

#[test]
fn python_reads_random_edits_of_plain_files() {
    let (mut files, mut values) = (Vec::new(), Vec::new());
    let starts = select(&["<r><kept>x</kept></r>", "<r>\r\n  <!-- c -->\r\n  <kept>x</kept>\r\n</r>"][..]);
    let rounds = vec(vec((any::<Index>(), 0..4_u8, text(), content(2)), 1..4), 1..12);
    check(150, (starts, rounds), |(start, rounds)| {
        let (mut document, mut serials) = (open("xml", start), 0..);
        for round in rounds {
            let mut wanted = document.value().clone();
            for ((place, kind, text, content), serial) in round.into_iter().zip(&mut serials) {
                let at = place.get(&all_paths(&wanted)[1..]).clone();
                wanted.apply(&plain_op(at, kind, serial, text, content)).unwrap();
            }
            document = edit_exactly(&document, &[Op::Set(Vec::new(), wanted.clone())]);
            files.push(document.bytes().to_vec());
            values.push(wanted);
        }
    });
    assert_python_reads(&files, &values, &[]);
}

#[test]
fn our_dialect_holds_any_data_through_edits_and_is_well_formed() {
    let (kinds, folder) = (Kinds { classes: false, ..Kinds::ALL }, tempfile::tempdir().unwrap());
    let mut arguments = vec!["--noout".to_owned(), "--nonet".to_owned()];
    check(300, (properties::map(kinds, 3), vec(edits(kinds, 1..4), 1..6)), |(value, rounds)| {
        assert_eq!(*open("xml", encode("xml", &value).unwrap()).value(), value);
        let mut document = edit(&open("xml", ""), &[Op::Set(path("top"), value)]).unwrap();
        for edits in rounds {
            let wanted = properties::edited(document.value(), &edits);
            document = edit_exactly(&document, &[Op::Set(Vec::new(), wanted)]);
        }
        let file = folder.path().join(arguments.len().to_string());
        std::fs::write(&file, document.bytes()).unwrap();
        arguments.push(file.display().to_string());
    });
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
