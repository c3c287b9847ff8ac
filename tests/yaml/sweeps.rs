//! Edits in bulk: every path of the corpus and of our samples, then properties of random edits.

use std::sync::Arc;

use persistfs::format::Document;
use persistfs::format::yaml::decode_documents;
use persistfs::value::{KeyPath, Op, Step, Value};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select};

use crate::support::corpus;
use crate::support::properties::{self, check, edited, edits, samples};
use crate::support::values::{Kinds, all_paths, json};
use crate::writing::{read_with_pyyaml, shortest_floats};
use crate::{change_to, edit, encode, open, rewrites, text_of, try_open};

pub const SAMPLES: [&str; 3] = [
    include_str!("samples/compose.yaml"),
    include_str!("samples/kubernetes.yaml"),
    include_str!("samples/pipeline.yaml"),
];
const KINDS: Kinds = Kinds { datetime: false, classes: false, ..Kinds::ALL };

fn without_aliases() -> [String; 3] {
    SAMPLES.map(|text| text.replace('*', "").replace("<<", "base"))
}

pub fn corpus_texts() -> Vec<String> {
    corpus("yaml", "yaml").unwrap_or_default().iter().map(|file| std::fs::read_to_string(file).unwrap()).collect()
}

/// What lies between the common start and the common end, in the old text and in the new.
fn difference<'a>(old: &'a str, new: &'a str) -> (&'a [u8], &'a [u8]) {
    let (old, new) = (old.as_bytes(), new.as_bytes());
    let head = old.iter().zip(new).take_while(|(one, other)| one == other).count();
    let tail = old[head..].iter().rev().zip(new[head..].iter().rev()).take_while(|(one, other)| one == other).count();
    (&old[head..old.len() - tail], &new[head..new.len() - tail])
}

fn is_subsequence(part: &str, whole: &str) -> bool {
    let mut rest = whole.bytes();
    part.bytes().all(|byte| rest.any(|other| other == byte))
}

/// The rewrites that neither an alias nor a map without braces made necessary.
fn count_misfits(edited: &Arc<dyn Document>) -> usize {
    rewrites(edited).iter().filter(|note| note.contains("did not fit")).count()
}

fn has_aliases(text: &str) -> bool {
    text.contains('&') && text.contains('*')
}

/// Applies `op`, and checks the value against the model and against a fresh reading. Where there
/// are aliases, other places may have changed, but only as the edited place or one above it did.
fn checked_edit(document: &Arc<dyn Document>, op: &Op) -> Arc<dyn Document> {
    fn agrees(wanted: &Value, got: &Value, changes: &[(Option<&Value>, Option<&Value>)]) -> bool {
        let child_agrees = |step: &Step| match (wanted.child(step), got.child(step)) {
            (Some(wanted), Some(got)) => agrees(wanted, got, changes),
            pair => changes.contains(&pair),
        };
        wanted == got
            || changes.contains(&(Some(wanted), Some(got)))
            || (got.is_container() && wanted.children().chain(got.children()).all(|(step, _)| child_agrees(&step)))
    }
    let (old, edited) = (document.value(), edit(document, std::slice::from_ref(op)));
    let mut wanted = old.clone();
    wanted.apply(op).unwrap();
    let context = format!("{op:?} on\n{}\ngave\n{}", text_of(document), text_of(&edited));
    assert_eq!(open(edited.bytes()).value(), edited.value(), "{context}");
    if has_aliases(text_of(document)) {
        let parent = &op.path()[..op.path().len().saturating_sub(1)];
        let siblings = |root: &Value| root.at(parent).map(|value| value.children().count());
        assert_eq!(siblings(edited.value()), siblings(&wanted), "{context}");
        let change_at = |depth: usize| (old.at(&op.path()[..depth]), wanted.at(&op.path()[..depth]));
        let mut changes: Vec<_> = (0..=op.path().len()).map(change_at).collect();
        if let Op::Rename(..) = op {
            changes.push((None, old.at(op.path())));
        }
        assert!(agrees(&wanted, edited.value(), &changes), "{context}");
        if let Op::Set(path, value) = op {
            assert_eq!(edited.value().at(path), Some(value), "{context}");
        }
    } else {
        assert_eq!(*edited.value(), wanted, "{context}");
    }
    edited
}

/// The document that made the addition remembers the text before it. One that is opened from the
/// new bytes does not, and must restore that text in all but the cases that docs/formats/format-details.md names.
fn check_removal_undoes_addition(before: &Arc<dyn Document>, added: &Arc<dyn Document>, path: &[Step]) {
    let (old, new, removal) = (text_of(before), text_of(added), [Op::Remove(path.to_vec())]);
    assert_eq!(text_of(&edit(added, &removal)), old, "from\n{new}");
    let reopened = edit(&open(added.bytes()), &removal);
    assert_eq!(reopened.value(), before.value(), "from\n{new}");
    let had_no_data = decode_documents(old.as_bytes()).unwrap().is_empty();
    // An alias shares its anchor's value, which comes earlier in the file.
    let (root, parent) = (before.value(), &path[..path.len() - 1]);
    let mut earlier = all_paths(root).into_iter().take_while(|place| place != parent);
    let is_under_alias = earlier.any(|place| root.at(&place).unwrap().is_identical(root.at(parent).unwrap()));
    if !had_no_data && !is_under_alias && rewrites(added).is_empty() {
        assert_eq!(text_of(&reopened), old, "from\n{new}");
    }
}

/// Whether the edit was made in place; if so, checks that the other bytes stayed.
fn check_in_place(document: &Arc<dyn Document>, op: &Op) -> bool {
    let edited = checked_edit(document, op);
    let (old, new) = (text_of(document), text_of(&edited));
    let context = format!("{op:?} on\n{old}\ngave\n{new}");
    let previous = document.value().at(op.path());
    if previous.is_none() {
        check_removal_undoes_addition(document, &edited, op.path());
    }
    if !rewrites(&edited).is_empty() {
        assert_eq!(count_misfits(&edited), 0, "{context}");
        return false;
    }
    let (removed, added) = difference(old, new);
    if new.contains("<<") && is_subsequence(old, new) {
        // Under an alias or a merge, any change can be an override that only adds text.
        return true;
    }
    if let (Op::Set(..) | Op::Rename(..), Some(scalar)) = (op, previous.filter(|value| !value.is_container())) {
        assert!(
            new.matches('#').count() + encode(scalar).matches('#').count() >= old.matches('#').count(),
            "{context}"
        );
    }
    let words = |bytes: &[u8]| bytes.iter().filter(|byte| byte.is_ascii_alphanumeric()).count();
    // Besides the value's own text, a tag, an alias or the comment on a line may go or move.
    let is_free_of_extras = !removed.iter().any(|byte| b"!&*#%".contains(byte));
    let own_words = previous.map_or(0, |value| words(encode(value).as_bytes()));
    match op {
        Op::Set(..) if previous.is_none() => {
            let without_empties = old.replace(" {}", "").replace(" []", "").replace("{}", "").replace("[]", "");
            assert!(is_subsequence(&without_empties, new), "{context}");
        }
        Op::Set(..) => assert!(!is_free_of_extras || words(removed) <= own_words + 4, "{context}"),
        Op::Remove(path) => {
            let rest = new.replace("# persistfs: a list of documents\n", "").replace(" {}", "").replace(" []", "");
            assert!(is_subsequence(&rest.replace("{}", "").replace("[]", ""), old), "{context}");
            let key_words = words(path.last().unwrap().to_string().as_bytes());
            assert!(!is_free_of_extras || words(removed) <= own_words + key_words + 4, "{context}");
        }
        Op::Rename(..) => assert!(added.len() <= 12 || !is_free_of_extras, "{context}"),
    }
    true
}

fn ops_at(value: &Value, path: KeyPath) -> Vec<Op> {
    let fresh = [json("4242"), json(r#""two\nlines\n""#), json(r#"{"k": [1, "no"]}"#)];
    let addition = match value.at(&path).unwrap() {
        Value::Map(_) => Some(Step::Key("added".into())),
        Value::List(list) => Some(Step::Item(list.len() as u64)),
        _ => None,
    };
    let places = [Some(path.clone()), addition.map(|step| [path.clone(), vec![step]].concat())];
    let sets = places.into_iter().flatten().flat_map(|place| fresh.clone().map(|value| Op::Set(place.clone(), value)));
    let is_type_change =
        |op: &Op| !matches!((op, value.at(op.path())), (Op::Set(_, Value::Map(_)), Some(Value::Map(_))));
    let all = sets.filter(is_type_change).chain([Op::Remove(path.clone()), Op::Rename(path, "renamed".into())]);
    all.filter(|op| value.accepts(op)).collect()
}

/// Edits every path of every text. Returns how many edits rewrote a node, and how many there were.
fn sweep(name: &str, texts: &[String]) -> (usize, usize) {
    let (mut edits, mut rewritten, mut files) = (0, 0, 0);
    for document in texts.iter().map(open) {
        let ops: Vec<Op> =
            all_paths(document.value()).into_iter().flat_map(|path| ops_at(document.value(), path)).collect();
        let misses = ops.iter().filter(|op| !check_in_place(&document, op)).count();
        (edits, rewritten, files) = (edits + ops.len(), rewritten + misses, files + usize::from(misses > 0));
    }
    println!("{name}: {rewritten} of {edits} edits rewrote a node, in {files} of {} files", texts.len());
    (rewritten, edits)
}

#[test]
fn every_corpus_path_is_edited_in_place() {
    let (rewritten, edits) = sweep("YAML corpus", &corpus_texts());
    assert!(rewritten * 50 <= edits);
}

#[test]
fn every_sample_path_is_edited_in_place() {
    let as_saved = |text: &str| [text.to_owned(), text.trim_end().replace('\n', "\r\n")];
    sweep("YAML samples", &SAMPLES.map(as_saved).concat());
    assert_eq!(sweep("YAML samples without aliases", &without_aliases()).0, 0);
}

/// Those of `texts` that hold a map or a list.
fn containers(texts: impl IntoIterator<Item = String>) -> impl Strategy<Value = String> {
    select(Vec::from_iter(texts.into_iter().filter(|text| open(text).value().is_container())))
}

/// Past the end of a list, an item's number is not where it lands.
pub fn within_lists(mut op: Op, value: &Value) -> Op {
    if let Op::Set(path, _) = &mut op
        && let Some((Step::Item(number), parent)) = path.split_last_mut()
    {
        *number = (*number).min(value.at(parent).unwrap().child_count() as u64);
    }
    op
}

#[test]
fn random_edits_agree_with_the_model() {
    let texts = prop_oneof![
        1 => properties::map(KINDS, 3).prop_map(|value| encode(&value)),
        1 => containers(SAMPLES.map(str::to_owned)),
        2 => containers(corpus_texts().into_iter().chain(without_aliases())),
    ];
    let (mut count, mut misfits) = (0, 0);
    check(200, (texts, edits(KINDS, 1..24)), |(text, changes)| {
        let mut document = open(&text);
        for change in changes {
            let op = within_lists(change.op(document.value()), document.value());
            document =
                if has_aliases(text_of(&document)) { edit(&document, &[op]) } else { checked_edit(&document, &op) };
            assert_eq!(open(document.bytes()).value(), document.value());
            count += 1;
            misfits += count_misfits(&document);
        }
    });
    assert!(misfits * 100 <= count, "{misfits} of {count}");
}

#[test]
fn random_batches_agree_with_the_model() {
    let from_corpus = corpus_texts().into_iter().filter(|text| !has_aliases(text)).chain(without_aliases());
    let texts = prop_oneof![containers(without_aliases()), containers(from_corpus)];
    let (mut batches, mut misfits) = (0, 0);
    check(700, (texts, edits(KINDS, 2..12)), |(text, changes)| {
        let document = open(text);
        let wanted = edited(document.value(), &changes);
        let changed = change_to(&document, &wanted);
        assert_eq!(*open(changed.bytes()).value(), wanted, "{}", text_of(&changed));
        batches += 1;
        misfits += count_misfits(&changed);
    });
    assert!(misfits * 50 <= batches, "{misfits} of {batches}");
}

#[test]
fn pyyaml_agrees_after_edits_among_aliases() {
    let documents = samples(60, vec(edits(Kinds::default(), 3), 3)).into_iter().map(|batches| {
        batches.iter().fold(open(SAMPLES[0]), |document, batch| change_to(&document, &edited(document.value(), batch)))
    });
    let documents: Vec<Arc<dyn Document>> = documents.collect();
    let texts: Vec<String> = documents.iter().map(|document| text_of(document).to_owned()).collect();
    for (document, theirs) in documents.iter().zip(read_with_pyyaml(&texts)) {
        assert_eq!(shortest_floats(&theirs), shortest_floats(document.value()), "{}", text_of(document));
    }
}

/// One of `texts`, with a stray character in the place of up to two others, in a few places.
pub fn damaged(texts: Vec<String>) -> impl Strategy<Value = String> {
    let strays = select(Vec::from_iter("\n\r\t  -?:,[]{}#&*!|>'\"%é\u{FEFF}".chars()));
    (select(texts), vec((any::<Index>(), 0..3usize, strays), 1..4)).prop_map(|(text, damages)| {
        let mut characters: Vec<char> = text.chars().collect();
        for (place, length, stray) in damages {
            let at = place.index(characters.len() + 1);
            characters.splice(at..(at + length).min(characters.len()), [stray]);
        }
        String::from_iter(characters)
    })
}

#[test]
fn damaged_files_are_refused_with_a_place_or_stay_editable() {
    let texts = SAMPLES.map(str::to_owned).into_iter().chain(corpus_texts()).collect();
    check(6000, (damaged(texts), properties::edit(KINDS)), |(text, change)| match try_open(&text) {
        Ok(document) if document.value().is_container() => {
            let changed = edit(&document, &[change.op(document.value())]);
            assert_eq!(open(changed.bytes()).value(), changed.value());
        }
        Ok(_) => {}
        Err(error) => assert!(error.to_string().starts_with("line "), "{error}"),
    });
}
