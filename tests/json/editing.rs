//! Checks on in-place edits that the JSON and TOML tests share.

use std::path::PathBuf;
use std::sync::Arc;

use persistfs::error::Result;
use persistfs::format::{Document, Keyring};
use persistfs::value::{Op, Step, Value, diff};
use proptest::collection::vec;
use proptest::strategy::Strategy;

use crate::FORMAT;
use crate::support::properties::{self, Edit, check, edited};
use crate::support::values::{Kinds, all_paths, json, path};

pub type Doc = Arc<dyn Document>;
const MARKER: &str = "424242";

pub fn try_open(bytes: impl AsRef<[u8]>) -> Result<Doc> {
    FORMAT.open(bytes.as_ref().to_vec().into(), &Keyring::default())
}

#[track_caller]
pub fn open(bytes: impl AsRef<[u8]>) -> Doc {
    try_open(&bytes).unwrap_or_else(|error| panic!("{error} in\n{}", String::from_utf8_lossy(bytes.as_ref())))
}

#[track_caller]
pub fn refusal(bytes: impl AsRef<[u8]>) -> String {
    try_open(bytes).err().expect("the text should be refused").to_string()
}

pub fn encode(value: &Value) -> Result<String> {
    FORMAT.encode(value, &Keyring::default()).map(|bytes| String::from_utf8(bytes).unwrap())
}

pub fn text_of(doc: &Doc) -> String {
    String::from_utf8_lossy(doc.bytes()).into_owned()
}

pub fn set(at: &str, value: &str) -> Op {
    Op::Set(path(at), json(value))
}

pub fn remove(at: &str) -> Op {
    Op::Remove(path(at))
}

pub fn rename(at: &str, to: &str) -> Op {
    Op::Rename(path(at), to.into())
}

pub fn try_edit(doc: &Doc, ops: &[Op]) -> Result<(Doc, Value)> {
    let mut wanted = doc.value().clone();
    ops.iter().try_for_each(|op| wanted.apply(op))?;
    Ok((diff(doc.value(), &wanted).map_or(Ok(doc.clone()), |delta| doc.edit(&delta))?, wanted))
}

/// Edits, and checks the value against what was asked and, key order included, against a fresh open.
#[track_caller]
pub fn edit(doc: &Doc, ops: &[Op]) -> Doc {
    let (edited, wanted) = try_edit(doc, ops).unwrap_or_else(|error| panic!("{error}: {ops:?} in\n{}", text_of(doc)));
    assert_eq!(edited.value(), &wanted, "{ops:?} in\n{}", text_of(doc));
    assert_eq!(format!("{:?}", edited.value()), format!("{:?}", open(edited.bytes()).value()));
    edited
}

#[track_caller]
pub fn assert_edits(cases: &[(&str, Op, &str)]) {
    for (before, op, after) in cases {
        let edited = edit(&open(before), std::slice::from_ref(op));
        assert_eq!(text_of(&edited), *after, "{op:?} in {before:?}");
        assert_eq!(rewrites(&edited), 0, "{op:?} in {before:?}");
    }
}

pub fn rewrites(doc: &Doc) -> usize {
    doc.warnings().iter().filter(|warning| warning.starts_with("rewrote ")).count()
}

fn is_subsequence(short: &[u8], long: &[u8]) -> bool {
    let mut long = long.iter();
    short.iter().all(|byte| long.any(|other| other == byte))
}

/// The text that setting `at` replaces, after checking that nothing else changes.
fn spelling(doc: &Doc, at: &[Step]) -> String {
    let (old, new) = (text_of(doc), text_of(&edit(doc, &[Op::Set(at.to_vec(), json(MARKER))])));
    let (before, after) = new.split_once(MARKER).unwrap();
    let replaced = old.strip_prefix(before).and_then(|rest| rest.strip_suffix(after));
    replaced.unwrap_or_else(|| panic!("setting {at:?} in\n{old}\ngave\n{new}")).to_owned()
}

fn scalar_spellings(doc: &Doc, except_under: Option<&[Step]>) -> Vec<String> {
    let mut paths = all_paths(doc.value());
    paths.retain(|at| !doc.value().at(at).unwrap().is_container());
    paths.retain(|at| except_under.is_none_or(|prefix| !at.starts_with(prefix)));
    let mut spellings: Vec<String> = paths.iter().map(|at| spelling(doc, at)).collect();
    spellings.sort();
    spellings
}

/// Adds an entry at each place in the container `at` and removes it again. Gives the edited versions.
pub fn add_and_remove(doc: &Doc, at: &[Step]) -> Vec<Doc> {
    let children: Vec<(Step, &Value)> = doc.value().at(at).unwrap().children().collect();
    let mut versions = Vec::new();
    for (place, new) in (0..=children.len()).flat_map(|place| [(place, MARKER), (place, r#"{"x": [1], "y": 2}"#)]) {
        let mut entries: Vec<_> = children.iter().map(|(step, child)| (step.to_string(), (*child).clone())).collect();
        let new = crate::fitting(doc, &[at, &[Step::Item(0)]].concat(), json(new));
        entries.insert(place, ("added".to_owned(), new));
        let (container, step) = match doc.value().at(at).unwrap() {
            Value::Map(_) => (Value::Map(entries.into_iter().collect()), Step::Key("added".into())),
            _ => (Value::List(entries.into_iter().map(|(_, item)| item).collect()), Step::Item(place as u64)),
        };
        let added = edit(doc, &[Op::Set(at.to_vec(), container)]);
        let removed = edit(&added, &[Op::Remove([at, &[step]].concat())]);

        assert!(is_subsequence(doc.bytes(), added.bytes()), "{}\nbecame\n{}", text_of(doc), text_of(&added));
        assert_eq!(text_of(&removed), text_of(doc), "by way of\n{}", text_of(&added));
        versions.extend([added, removed]);
    }
    versions
}

/// Sets, adds, renames and removes at every path. `read_scalar` parses the spelling of one value.
pub fn edit_everywhere(files: &[PathBuf], read_scalar: fn(&str) -> Value) {
    let (mut edits, mut rewritten) = (0, 0);
    for file in files {
        let doc = open(std::fs::read(file).unwrap());
        let mut versions = Vec::new();
        for at in all_paths(doc.value()) {
            match doc.value().at(&at).unwrap() {
                Value::Map(_) | Value::List(_) => versions.extend(add_and_remove(&doc, &at)),
                scalar => assert_eq!(&read_scalar(&spelling(&doc, &at)), scalar),
            }
            if at.is_empty() {
                continue;
            }
            let others = scalar_spellings(&doc, Some(&at));
            let removed = edit(&doc, &[Op::Remove(at.clone())]);
            assert_eq!(scalar_spellings(&removed, None), others, "{file:?} without {at:?}");
            if removed.value().at(&at[..at.len() - 1]).unwrap().children().count() > 0 {
                assert!(is_subsequence(removed.bytes(), doc.bytes()), "{file:?} without {at:?}");
            }
            let replaced = edit(&doc, &[Op::Set(at.clone(), crate::fitting(&doc, &at, json("7")))]);
            assert_eq!(scalar_spellings(&replaced, Some(&at)), others, "{file:?} with {at:?} set");
            versions.extend([removed, replaced]);
            if let Some(Step::Key(_)) = at.last() {
                let renamed = edit(&doc, &[Op::Rename(at.clone(), "renamed".into())]);
                assert_eq!(text_of(&renamed).lines().count(), text_of(&doc).lines().count());
                versions.push(renamed);
            }
        }
        edits += versions.len();
        rewritten += versions.iter().map(rewrites).sum::<usize>();
    }
    println!("{} files, {edits} edits, {rewritten} needed a node rewritten", files.len());
    assert_eq!(rewritten, 0);
}

pub fn assert_round_trips(kinds: Kinds, cases: u32) {
    check(cases, properties::map(kinds, 4), |value| assert_eq!(open(encode(&value).unwrap()).value(), &value));
}

/// Up to `count` rounds of several changes at once.
pub fn rounds(kinds: Kinds, count: usize) -> impl Strategy<Value = Vec<Vec<Edit>>> {
    vec(properties::edits(kinds, 1..5), 1..=count)
}

pub fn edit_in_rounds(doc: Doc, rounds: &[Vec<Edit>]) -> Doc {
    rounds.iter().fold(doc, |doc, edits| edit(&doc, &[Op::Set(Vec::new(), edited(doc.value(), edits))]))
}

/// `text` as people's editors save it.
pub fn in_every_encoding(text: &str) -> Vec<Vec<u8>> {
    let marked = format!("\u{FEFF}{text}");
    let mut files = vec![text.into(), marked.clone().into(), encoding_rs::WINDOWS_1252.encode(text).0.into_owned()];
    for text in [text, &marked] {
        files.push(text.encode_utf16().flat_map(u16::to_le_bytes).collect());
        files.push(text.encode_utf16().flat_map(u16::to_be_bytes).collect());
    }
    files
}

#[track_caller]
pub fn assert_edit_in_every_encoding(before: &str, op: &Op, after: &str) {
    for newline in ["\n", "\r\n"] {
        let [befores, afters] = [before, after].map(|text| in_every_encoding(&text.replace('\n', newline)));
        for (file, expected) in befores.iter().zip(afters) {
            assert_eq!(open(file).value(), open(before).value());
            assert_eq!(edit(&open(file), std::slice::from_ref(op)).bytes(), &expected);
        }
    }
}
