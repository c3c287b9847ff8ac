//! Files that are read in parts: they mean what they mean as a whole, and edits leave most of them unread.

use std::sync::Arc;

use persistfs::error::Result;
use persistfs::format::yaml::{Grain, open_by};
use persistfs::format::{Bytes, Document};
use persistfs::value::{Op, Value, diff};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;

use crate::support::properties::{self, check, edits};
use crate::support::values::{Kinds, json, path};
use crate::sweeps::{SAMPLES, corpus_texts, damaged, within_lists};
use crate::{edit, encode, open, rewrites, text_of, try_open};

const KINDS: Kinds = Kinds { datetime: false, classes: false, ..Kinds::ALL };

/// Values that stand near the edge of what is checked without the parser, on both sides of it.
#[rustfmt::skip]
const VALUES: &[&str] = &[
    "a b # c", "yes", "-x", "- x", "--x", "x:y", "a#b", "...", "'it''s'", "'q' # c", "\"a\\u00e9\\n\"", "\"a\\\n b\"", "a\n b\n\n c",
    "'a\n\n b'", "|\nx\n\n y\n", ">- # c\nx\n# y", "|+\nx\n\n", "|", "|2\n  x", "[]", "{ }", "[a, 'b', [1, {k: v}], ]", "{a: 1, \"b\": [*s]}",
    "[a:b]", "[\n x,\n]", "*s", "*m # c", "\n<<: *m\nj: 1", "\n<<: [*m, *m]", "\n<<: {z: 1}", "&m {k: 2}", "&s t", "&n\n- *m", "\n*s : 1",
    "!Ref x", "!If [a, b]", "!t\nk: v", "!!a/b:c # c\n- 1\n- a line that is long enough", "!!str 1", "", "# c", "\n# c\n\n- a\n-\n- - b\n  - c: d\n    e:\n    - f", "\na : 1\n'b': 2\n? c\n: 3", "é: ü", "a\tb",
];

fn open_as(grain: Grain, text: &str) -> Result<Arc<dyn Document>> {
    open_by(grain, Bytes::copy_from_slice(text.as_bytes()), None)
}

fn indented(text: &str, width: usize) -> String {
    text.replace('\n', &format!("\n{}", " ".repeat(width)))
}

/// A block map or list of `values`, each of which starts on the line of its key or dash.
fn block(values: &[String], is_list: bool) -> String {
    let entry = |(index, value): (usize, &String)| match is_list {
        true => format!("\n- {}", indented(value.strip_prefix('\n').filter(|_| index % 2 == 0).unwrap_or(value), 2)),
        false if value.starts_with("\n- ") && index % 2 == 0 => format!("\nk{index}:{value}"),
        false => format!("\nk{index}: {}", indented(value, 2)),
    };
    values.iter().enumerate().map(entry).collect()
}

/// Files of nested containers with many entries. Nearly all are valid.
fn files() -> impl Strategy<Value = String> {
    let is_value = |value: &String| try_open(format!("m: &m {{}}\ns: &s 1\nk: {}\nz:", indented(value, 2))).is_ok();
    let known = Vec::from_iter(VALUES.iter().map(|value| value.to_string()).filter(is_value));
    let borrowed = Vec::from_iter(corpus_texts().iter().map(|text| format!("\n{}", text.trim_end())).filter(is_value));
    let leaf = prop_oneof![
        8 => select(known.clone()),
        1 => select([known, borrowed].concat()),
        1 => properties::value(KINDS, 2).prop_map(|value| format!("\n{}", encode(&value).trim_end())),
    ]
    .boxed();
    let container = |values: BoxedStrategy<String>| (vec(values, 1..20), any::<bool>());
    let inner = container(leaf.clone()).prop_map(|(values, is_list)| block(&values, is_list));
    let document = container(prop_oneof![9 => leaf, 1 => inner].boxed()).prop_map(|(values, is_list)| {
        block(&[vec!["&m {k: 1, l: [2]}".into(), "&s s".into()], values].concat(), is_list)
    });
    let documents = prop_oneof![6 => vec(document.clone(), 1), 1 => vec(document, 2..6)];
    let (heads, ends) =
        (vec!["", "# top", "---", "--- !top", "%YAML 1.2\n--- # c"], vec!["\n", "\n", "", "\n...\n", "\n# end\n"]);
    (select(heads), documents, select(ends), select(vec!["\n", "\n", "\r\n"])).prop_map(
        |(head, documents, end, newline)| [head, &documents.join("\n---"), end].concat().replace('\n', newline),
    )
}

/// Compares the order of keys too.
#[track_caller]
fn assert_reads_alike(ours: Result<Arc<dyn Document>>, text: &str) {
    let describe = |document: Result<Arc<dyn Document>>| match document {
        Ok(document) => format!("{:?}", document.value()),
        Err(error) => error.to_string(),
    };
    assert_eq!(describe(ours), describe(open_as(Grain::Whole, text)), "{text:?}");
}

#[test]
fn parts_read_as_the_whole_does() {
    let alike = |text: String| assert_reads_alike(open_as(Grain::Finest, &text), &text);
    let mut texts = properties::samples(150, files());
    texts.extend(SAMPLES.map(str::to_owned).into_iter().chain(corpus_texts()));
    texts.iter().cloned().for_each(alike);
    let small = VALUES.iter().flat_map(|value| {
        [false, true].map(|is_list| {
            let values = ["&m {}", "&s s", &format!("\nk: {}\nl: 1", indented(value, 2)), value, "z\n"];
            block(&values.map(str::to_owned), is_list)
        })
    });
    check(3000, damaged(small.collect()), alike);
    check(200, damaged(texts), alike);
}

#[test]
fn edits_of_excerpts_agree_with_edits_of_the_whole() {
    let (mut count, mut sharing) = (0, 0);
    check(120, (files(), vec(edits(KINDS, 1..3), 1..5)), |(text, batches)| {
        let Ok(mut document) = open_as(Grain::Finest, &text) else { return };
        for batch in batches {
            let mut wanted = document.value().clone();
            batch.iter().for_each(|change| wanted.apply(&within_lists(change.op(&wanted), &wanted)).unwrap());
            let Some(delta) = diff(document.value(), &wanted) else { continue };
            let whole = open_as(Grain::Whole, text_of(&document)).unwrap().edit(&delta).unwrap();
            let edited = document.edit(&delta).unwrap();
            assert_eq!(edited.value(), whole.value(), "{delta:?} on\n{}", text_of(&document));
            assert_reads_alike(Ok(edited.clone()), text_of(&edited));
            let comments = |document: &Arc<dyn Document>| text_of(document).matches("# c").count();
            assert_eq!(comments(&edited), comments(&whole), "{}\nis not like\n{}", text_of(&edited), text_of(&whole));
            let is_shared = |(_, new): (_, &Value)| {
                new.is_container() && document.value().children().any(|(_, old)| old.is_identical(new))
            };
            count += 1;
            sharing += usize::from(edited.value().children().any(is_shared));
            document = edited;
        }
    });
    assert!(sharing * 4 > count, "only {sharing} of {count} edits were made in an excerpt");
}

/// Checks the text that `op` leaves, and that the containers at `far` were not parsed again.
#[track_caller]
fn check_local(document: &Arc<dyn Document>, op: Op, (from, to): (&str, &str), far: &[&str]) -> Arc<dyn Document> {
    let edited = edit(document, std::slice::from_ref(&op));
    assert!(text_of(document).contains(from) && text_of(&edited) == text_of(document).replacen(from, to, 1), "{op:?}");
    for place in far.iter().map(|place| path(place)) {
        assert!(edited.value().at(&place).unwrap().is_identical(document.value().at(&place).unwrap()), "{op:?}");
    }
    edited
}

fn set(place: &str, value: &str) -> Op {
    Op::Set(path(place), json(value))
}

#[test]
fn an_edit_in_a_large_file_parses_only_what_it_can_affect() {
    let note = "x".repeat(40);
    let records: String = (0..1000).map(|n| format!("  u{n}:\n    <<: *all\n    name: n{n}  # {note}\n")).collect();
    let records = records.replace("name: n300 ", "name: &n n300 ").replace("name: n800 ", "name: *n ");
    let document = open(format!("all: &all {{plan: free}}\nusers:\n{records}last: 1\n"));
    let far = ["users/u400", "users/u600"];
    check_local(&document, set("users/u500/name", r#""x""#), ("n500 ", "x "), &far);
    check_local(&document, set("users/u500/plan", "1"), ("  u501:", "    plan: 1\n  u501:"), &far);
    check_local(&document, set("users/new", "1"), ("last:", "  new: 1\nlast:"), &far);
    check_local(&document, Op::Rename(path("users/u500"), "v".into()), ("u500:", "v:"), &far);
    let record = format!("  u500:\n    <<: *all\n    name: n500  # {note}\n");
    check_local(&document, Op::Remove(path("users/u500")), (&record, ""), &far);
    let renamed = edit(&document, &[Op::Rename(path("users"), "people".into())]);
    assert!(
        renamed.value().at(&path("people/u400")).unwrap().is_identical(document.value().at(&path(far[0])).unwrap())
    );
    let anchored = check_local(&document, set("users/u300/name", "7"), ("n300 ", "7 "), &far);
    assert_eq!(anchored.value().at(&path("users/u800/name")), Some(&json("7")));
    let everywhere = check_local(&document, set("all/plan", "2"), ("free", "2"), &[]);
    assert_eq!(everywhere.value().at(&path("users/u400/plan")), Some(&json("2")));
}

#[test]
fn items_and_documents_of_a_large_file_keep_their_numbers() {
    let note = "x".repeat(60);
    for (start, margin) in [("- ", "  "), ("---\n", "")] {
        let item = |n| {
            format!("{start}a: &a [{n}]\n{margin}b{n}: *a # {note}\n")
                .replace("&a", &format!("&a{n}"))
                .replace("*a", &format!("*a{n}"))
        };
        let document = open((0..800).map(item).collect::<String>());
        check_local(&document, Op::Remove(path("500")), (&item(500), ""), &["400"]);
        let copied = edit(&document, &[Op::Remove(path("500/a"))]);
        assert!(matches!(&rewrites(&copied)[..], [note] if note.starts_with("rewrote 500/b500: ")));
        let refused = document.edit(
            &diff(document.value(), &{
                let mut wanted = document.value().clone();
                wanted.apply(&Op::Set(path("500/a/0"), json("1").with_tag(Some(&"bad".into())))).unwrap();
                wanted
            })
            .unwrap(),
        );
        assert!(refused.err().unwrap().to_string().starts_with("key 500/a/0: "));
    }
}

#[test]
fn a_large_file_has_the_same_errors_warnings_and_limits() {
    let records: String = (0..2000).map(|n| format!("u{n}:\n  name: {}\n", "x".repeat(30))).collect();
    let with = |line: &str| records.replace("u1000:\n", &format!("u1000:\n{line}\n"));
    for broken in ["  a: b: c", "  a: *none", "  a: \"\\q\"", "\ta: 1", "  a: [1"] {
        let error = try_open(with(broken)).err().unwrap().to_string();
        assert!(error.starts_with("line 200"), "{error}");
    }
    assert_eq!(
        open(with("  name: 1")).warnings(),
        ["line 2002, column 3: key name: duplicate key; the last one counts"]
    );
    assert_eq!(open(with("u0:")).warnings(), ["line 1, column 1: key u0: duplicate key; the last one counts"]);
    let bomb = format!("a: &a [{}]\n{}", "1,".repeat(3000), records.replace("  name:", "  a: *a\n  name:"));
    assert!(try_open(bomb).err().unwrap().to_string().contains("expand past the limit"));
}
