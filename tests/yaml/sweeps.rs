//! Edits in bulk: every path of the corpus and of our samples, then seeded random edits.

use std::sync::Arc;

use fastrand::Rng;
use persistfs::format::Document;
use persistfs::value::{KeyPath, Op, Step, Value};

use crate::support::corpus;
use crate::support::values::{Kinds, all_paths, json, random_map, random_op};
use crate::writing::{read_with_pyyaml, shortest_floats};
use crate::{change_to, edit, encode, open, rewrites, text_of, try_open};

const SAMPLES: [&str; 3] = [
    include_str!("samples/compose.yaml"),
    include_str!("samples/kubernetes.yaml"),
    include_str!("samples/pipeline.yaml"),
];
const KINDS: Kinds = Kinds { datetime: false, classes: false, ..Kinds::ALL };

fn without_aliases() -> [String; 3] {
    SAMPLES.map(|text| text.replace('*', "").replace("<<", "base"))
}

fn corpus_texts() -> Vec<String> {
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

/// Whether the edit was made in place; if so, checks that the other bytes stayed.
fn check_in_place(document: &Arc<dyn Document>, op: &Op) -> bool {
    let edited = checked_edit(document, op);
    let (old, new) = (text_of(document), text_of(&edited));
    let context = format!("{op:?} on\n{old}\ngave\n{new}");
    let previous = document.value().at(op.path());
    if previous.is_none() {
        assert_eq!(text_of(&edit(&edited, &[Op::Remove(op.path().to_vec())])), old, "{context}");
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

#[test]
fn random_edits_agree_with_the_model() {
    let mut rng = Rng::with_seed(3);
    let generated: Vec<String> = (0..40).map(|_| encode(&Value::Map(random_map(&mut rng, KINDS, 3)))).collect();
    let (mut edits, mut misfits) = (0, 0);
    for text in SAMPLES.repeat(15).into_iter().map(str::to_owned).chain(generated).chain(corpus_texts()) {
        let mut document = open(&text);
        for _ in 0..if document.value().is_container() { 12 } else { 0 } {
            let op = match random_op(&mut rng, KINDS, document.value()) {
                Op::Set(mut path, value) => {
                    // Past the end of a list, the number is not where the item lands.
                    if let Some(Value::List(list)) = document.value().at(&path[..path.len() - 1])
                        && let Some(Step::Item(number)) = path.last_mut()
                    {
                        *number = (*number).min(list.len() as u64);
                    }
                    Op::Set(path, value)
                }
                other => other,
            };
            document =
                if has_aliases(text_of(&document)) { edit(&document, &[op]) } else { checked_edit(&document, &op) };
            edits += 1;
            misfits += count_misfits(&document);
        }
    }
    assert!(misfits * 100 <= edits, "{misfits} of {edits}");
}

#[test]
fn random_batches_agree_with_the_model() {
    let mut rng = Rng::with_seed(4);
    let texts = corpus_texts()
        .into_iter()
        .filter(|text| !has_aliases(text))
        .chain(without_aliases().into_iter().cycle().take(60));
    let (mut batches, mut misfits) = (0, 0);
    for document in texts.map(open).filter(|document| document.value().is_container()) {
        for _ in 0..5 {
            let mut wanted = document.value().clone();
            (0..rng.usize(2..12)).for_each(|_| wanted.apply(&random_op(&mut rng, KINDS, &wanted)).unwrap());
            let edited = change_to(&document, &wanted);
            assert_eq!(*open(edited.bytes()).value(), wanted, "{}", text_of(&edited));
            batches += 1;
            misfits += count_misfits(&edited);
        }
    }
    assert!(misfits * 50 <= batches, "{misfits} of {batches}");
}

#[test]
fn pyyaml_agrees_after_edits_among_aliases() {
    let mut rng = Rng::with_seed(5);
    let edited = (0..60).map(|_| {
        (0..3).fold(open(SAMPLES[0]), |document, _| {
            let mut wanted = document.value().clone();
            (0..3).for_each(|_| wanted.apply(&random_op(&mut rng, Kinds::default(), &wanted)).unwrap());
            change_to(&document, &wanted)
        })
    });
    let edited: Vec<Arc<dyn Document>> = edited.collect();
    let texts: Vec<String> = edited.iter().map(|document| text_of(document).to_owned()).collect();
    for (document, theirs) in edited.iter().zip(read_with_pyyaml(&texts)) {
        assert_eq!(shortest_floats(&theirs), shortest_floats(document.value()), "{}", text_of(document));
    }
}

#[test]
fn damaged_files_are_refused_with_a_place_or_stay_editable() {
    let mut rng = Rng::with_seed(6);
    let texts: Vec<String> = SAMPLES.map(str::to_owned).into_iter().chain(corpus_texts()).collect();
    for _ in 0..6000 {
        let mut characters: Vec<char> = rng.choice(&texts).unwrap().chars().collect();
        for _ in 0..rng.usize(1..4) {
            let at = rng.usize(..=characters.len());
            let stray = rng.choice("\n\r\t  -?:,[]{}#&*!|>'\"%é\u{FEFF}".chars().collect::<Vec<char>>());
            characters.splice(at..(at + rng.usize(..3)).min(characters.len()), stray);
        }
        let text = String::from_iter(characters);
        match try_open(&text) {
            Ok(document) if document.value().is_container() => {
                let op = random_op(&mut rng, KINDS, document.value());
                let edited = edit(&document, &[op]);
                assert_eq!(open(edited.bytes()).value(), edited.value());
            }
            Ok(_) => {}
            Err(error) => assert!(error.to_string().starts_with("line "), "{error}"),
        }
    }
}
