//! Seeded random data in both directions: Perl writes and we read, then we edit and Perl reads.

use fastrand::Rng;
use persistfs::format::{HEAD_BYTES, Keyring, registry};
use persistfs::value::{KeyPath, Map, Op, Step, Value};

use crate::real::{edit, format_of, load_expression, open, run_all, shape, untyped};
use crate::support::properties::{check_variant, edits, map, samples};
use crate::support::values::{Kinds, all_paths, random_map};

const CASES: usize = 40;
const EDITS: usize = 6;
const PLAIN: Kinds =
    Kinds { null: false, bytes: false, datetime: false, odd_numbers: false, non_finite: false, classes: false };
const WITH_NULL: Kinds = Kinds { null: true, ..PLAIN };

struct Subject<'a> {
    dialect: &'a str,
    kinds: Kinds,
    /// For even and odd cases, whether Perl's strings are UTF-8 bytes rather than characters.
    as_bytes: [bool; 2],
    /// Whether Perl's own writer keeps all of the data.
    is_faithful: bool,
    /// The only reason for which an edit may be refused.
    may_refuse: Option<&'a str>,
}

fn subject(dialect: &str) -> Subject<'_> {
    Subject { dialect, kinds: Kinds::ALL, as_bytes: [true, false], is_faithful: true, may_refuse: None }
}

fn seen(value: &Value) -> serde_json::Value {
    untyped(shape(value))
}

/// Requires that Perl loads each file as its value.
pub fn check_perl_agrees(dialect: &str, files: &[(Vec<u8>, Value)]) {
    let programs: Vec<String> =
        files.iter().map(|(bytes, _)| format!("describe({})", load_expression(dialect, bytes))).collect();
    for ((bytes, value), described) in files.iter().zip(run_all(&programs)) {
        let described = untyped(serde_json::from_slice(&described).unwrap());
        assert_eq!(described, seen(value), "{dialect}\n{}", String::from_utf8_lossy(bytes));
    }
}

fn check(subject: &Subject) {
    let Subject { dialect, kinds, .. } = *subject;
    let originals = match subject.is_faithful {
        true => samples(CASES, map(Kinds { bytes: false, ..kinds }, 3)),
        false => vec![Value::Map(Map::from_iter([("first", Value::string("one"))])); CASES],
    };
    let save = |(case, value): (usize, &Value)| {
        let as_bytes = u8::from(subject.as_bytes[case % 2]);
        format!("save('{dialect}', build(unhex('{}'), {as_bytes}))", hex::encode(shape(value).to_string()))
    };
    let (mut documents, mut files) = (Vec::new(), Vec::new());
    for (original, bytes) in originals.iter().zip(run_all(&originals.iter().enumerate().map(save).collect::<Vec<_>>()))
    {
        let text = String::from_utf8_lossy(&bytes);
        let document = open(dialect, &bytes).unwrap_or_else(|error| panic!("{dialect}: {error}\n{text}"));
        assert_eq!(seen(document.value()), seen(original), "{dialect}\n{text}");
        if original.children().next().is_some() {
            let found = registry::by_signature(&bytes[..bytes.len().min(HEAD_BYTES)]);
            assert_eq!(found.map(|format| format.name()), Some(format_of(dialect).name()), "{text}");
        }
        documents.push(document);
    }
    check_variant(dialect, CASES as u32, (0..CASES, edits(kinds, 1..EDITS * 2)), |(case, edits)| {
        let mut document = documents[case].clone();
        for change in edits {
            let op = change.op(document.value());
            let mut wanted = document.value().clone();
            wanted.apply(&op).unwrap();
            // PHP has one empty array, which reads as a list, and the module reads false as undef.
            let is_unlike_in_php =
                |at: &KeyPath| [Value::empty_map(), Value::Bool(false)].contains(wanted.at(at).unwrap());
            if wanted == *document.value()
                || (dialect.contains("PHP") && all_paths(&wanted).iter().any(is_unlike_in_php))
            {
                continue;
            }
            match edit(&*document, std::slice::from_ref(&op)) {
                Ok(edited) => document = edited,
                Err(error) if subject.may_refuse.is_some_and(|reason| error.to_string().contains(reason)) => continue,
                Err(error) => panic!("{dialect}: {op:?}: {error}\n{}", String::from_utf8_lossy(document.bytes())),
            }
            assert_eq!(seen(document.value()), seen(&wanted), "{dialect}: {op:?}");
            assert_eq!(open(dialect, document.bytes()).unwrap().value(), document.value());
            files.push((document.bytes().to_vec(), wanted));
        }
    });
    assert!(files.len() > CASES, "{dialect}: only {} edits were accepted", files.len());
    check_perl_agrees(dialect, &files);
}

#[test]
fn dumper_dialects() {
    for options in
        ["", "name=data Purity=1", "Indent=0 Terse=1", "Indent=1 Useqq=1", "Quotekeys=0 Indent=3", "Useperl=1 Terse=1"]
    {
        check(&subject(&format!("dumper {options}")));
    }
}

#[test]
fn storable_dialects() {
    ["nfreeze", "freeze", "nstore", "store"].into_iter().for_each(|dialect| check(&subject(dialect)));
}

#[test]
fn payloads_of_perl_data() {
    check(&subject("serializer"));
    check(&subject("serializer serializer=Storable portable=0"));
    check(&Subject { as_bytes: [true; 2], ..subject("serializer serializer=FreezeThaw portable=0") });
}

fn limited<'a>(dialect: &'a str, kinds: Kinds, may_refuse: &'a str) -> Subject<'a> {
    Subject { dialect, kinds, as_bytes: [true; 2], is_faithful: false, may_refuse: Some(may_refuse) }
}

#[test]
fn json_payloads() {
    let json = subject("serializer serializer=JSON portable=0");
    check(&Subject { kinds: Kinds { odd_numbers: true, ..WITH_NULL }, as_bytes: [false; 2], ..json });
    check(&limited("serializer serializer=JSON::Syck portable=0", WITH_NULL, "cannot hold"));
}

#[test]
fn yaml_payloads() {
    check(&limited("serializer serializer=YAML portable=0", WITH_NULL, "no escape"));
    check(&limited("serializer serializer=YAML::Syck portable=0", WITH_NULL, "no escape"));
}

#[test]
fn xml_payloads() {
    check(&limited("serializer serializer=XML::Dumper portable=0", Kinds::ALL, "cannot hold"));
    check(&limited("serializer serializer=XML::Simple portable=0", PLAIN, "cannot hold"));
}

#[test]
fn config_general_payloads() {
    check(&limited("serializer serializer=Config::General portable=0", Kinds::ALL, "cannot hold"));
}

#[test]
fn php_payloads() {
    check(&limited(
        "serializer serializer=PHP::Serialization portable=0",
        Kinds { non_finite: true, ..WITH_NULL },
        "cannot hold",
    ));
}

#[test]
fn bencode_payloads() {
    check(&limited("serializer serializer=Bencode portable=0", PLAIN, "encode"));
}

#[test]
fn views_of_any_value_load_in_perl_and_read_back_as_shown() {
    for dialect in ["dumper", "nstore", "serializer"] {
        let (format, mut rng, keyring) = (format_of(dialect), Rng::with_seed(5), Keyring::default());
        let view = |_| {
            let value = Value::Map(random_map(&mut rng, Kinds::ALL, 3));
            let shown = format.approximate(&value);
            let bytes = format.encode(&shown, &keyring).unwrap();
            assert_eq!(format.decode(&bytes, &keyring).unwrap(), shown);
            (bytes, value)
        };
        check_perl_agrees(dialect, &(0..150).map(view).collect::<Vec<_>>());
    }
}

#[test]
fn undoing_an_edit_gives_perls_own_bytes_again() {
    let mut rng = Rng::with_seed(9);
    let dialects = ["dumper Purity=1", "dumper Indent=0", "dumper Indent=1 Useqq=1", "nfreeze", "store"];
    let cases: Vec<&str> = dialects.into_iter().cycle().take(150).collect();
    let save = |dialect: &&str| {
        let data = hex::encode(shape(&Value::Map(random_map(&mut rng, Kinds::ALL, 3))).to_string());
        format!("my $d = build(unhex('{data}')); save('{dialect}', {{ a => $d, b => [values %$d], c => [$d] }})")
    };
    for (dialect, bytes) in cases.iter().zip(run_all(&cases.iter().map(save).collect::<Vec<_>>())) {
        let at = vec![Step::Key("a".into()), Step::Key("one_more".into())];
        let added = Value::Map(random_map(&mut rng, Kinds::ALL, 2));
        let longer = edit(&*open(dialect, &bytes).unwrap(), &[Op::Set(at.clone(), added)]).unwrap();
        let undone = edit(&*longer, &[Op::Remove(at)]).unwrap();
        assert_eq!(undone.bytes().escape_ascii().to_string(), bytes.escape_ascii().to_string(), "{dialect}");
    }
}
