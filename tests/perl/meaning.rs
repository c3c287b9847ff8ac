//! What Perl's data means beyond its values: shared references, classes, kinds of string, booleans.

use persistfs::format::{Keyring, registry};
use persistfs::value::{Op, Value};

use crate::real::*;
use crate::support::values::{json, path};

const FREEZE_THAW: &str = "serializer serializer=FreezeThaw";
const XML_DUMPER: &str = "serializer serializer=XML::Dumper";
/// The dialects from which Perl gets shared references back.
const SHARING: &[&str] = &["dumper Purity=1", "nfreeze", "store", "serializer", FREEZE_THAW, XML_DUMPER];
const SHARED: &str =
    "my $inner = [1, 2]; my $o = bless { list => $inner }, 'Box'; +{ a => $o, b => $o, c => $inner, n => 1 }";

#[test]
fn an_edit_under_a_shared_reference_changes_every_use() {
    let question = "join ',', ref $d->{b}, $d->{a} == $d->{b}, $d->{c} == $d->{a}{list}, @{ $d->{c} }";
    check_edit(SHARING, SHARED, &[set("n", "2")], question, "Box,1,1,1,2");
    check_edit(SHARING, SHARED, &[set("b/list/2", "3")], question, "Box,1,1,1,2,3");
    check_edit(SHARING, SHARED, &[set("b/list/2", "3"), set("c/2", "3"), remove("a/list/0")], question, "Box,1,1,2,3");
}

#[test]
fn removing_renaming_or_replacing_the_first_use_keeps_the_others() {
    let question = "join ',', ref $d->{b}, $d->{c} == $d->{b}{list}, @{ $d->{c} }, sort keys %$d";
    check_edit(SHARING, SHARED, &[remove("a")], question, "Box,1,1,2,b,c,n");
    check_edit(SHARING, SHARED, &[set("a", "0")], question, "Box,1,1,2,a,b,c,n");
    check_edit(SHARING, SHARED, &[Op::Rename(path("a"), "z".into())], question, "Box,1,1,2,b,c,n,z");
}

#[test]
fn a_new_class_reblesses_every_use() {
    let Value::Map(map) = json(r#"{"list": [1, 2]}"#) else { unreachable!() };
    let rebless = Op::Set(path("b"), Value::Map(map.with_class(Some("New::Box".into()))));
    check_edit(SHARING, SHARED, &[rebless], "join ',', ref $d->{a}, $d->{c} == $d->{b}{list}", "New::Box,1");
}

#[test]
fn two_different_changes_to_one_shared_slot_are_refused() {
    for (dialect, bytes) in SHARING.iter().zip(saved(SHARING, SHARED)) {
        let said = refusal(edit(&*open(dialect, &bytes).unwrap(), &[set("a/list/0", "7"), set("c/0", "8")]));
        assert!(said.contains("/0: it was changed in two ways"), "{dialect}: {said}");
    }
}

const STRINGS: &str =
    r#"+{ wide => "\x{65e5}", utf8 => "Z\xc3\xbc", latin1 => "Z\xfc", binary => "\xff\0\x01", n => 1 }"#;
const WITH_KINDS: &[&str] = &["dumper", "dumper Useqq=1", "nfreeze", "store"];

#[test]
fn strings_read_as_text_unless_they_are_binary() {
    for (dialect, bytes) in WITH_KINDS.iter().zip(saved(WITH_KINDS, STRINGS)) {
        let mut expected = json(r#"{"wide": "日", "utf8": "Zü", "latin1": "Zü", "n": 1}"#);
        expected.apply(&Op::Set(path("binary"), Value::Bytes([0xFF, 0, 1].into()))).unwrap();
        assert_eq!(*open(dialect, &bytes).unwrap().value(), expected, "{dialect}");
    }
    let key = saved(&["nfreeze"], r#"["k\xe9\xf1\xa7x\xd0\xbb\xfe"]"#).remove(0);
    assert!(matches!(open("nfreeze", &key).unwrap().value().at(&path("0")), Some(Value::Bytes(_))));
}

#[test]
fn strings_keep_their_kind_whether_edited_or_not() {
    let question = "kind(@$d{qw(wide utf8 latin1 binary)})";
    check_edit(WITH_KINDS, STRINGS, &[set("n", "2")], question, "w65e5 b5a.c3.bc b5a.fc bff.0.1");
    let ops = [set("wide", r#""é€""#), set("utf8", r#""é""#), set("latin1", r#""é""#), set("binary", r#""é""#)];
    check_edit(WITH_KINDS, STRINGS, &ops, question, "we9.20ac bc3.a9 be9 bc3.a9");
    check_edit(WITH_KINDS, STRINGS, &[set("latin1", r#""€""#)], "kind($d->{latin1})", "w20ac");
    // As Latin-1 bytes this would read back as "é".
    check_edit(&["nfreeze"], STRINGS, &[set("latin1", r#""Ã©""#)], "kind($d->{latin1})", "wc3.a9");
    let flagged = r#"+{ wide("k\xe9") => 1, k => wide('a'), b => wide('b') }"#;
    check_edit(
        &["nfreeze"],
        flagged,
        &[set("b", r#""c""#)],
        "kind(@$d{qw(k b)}, grep /k./, keys %$d)",
        "w61 w63 w6b.e9",
    );
}

#[test]
fn new_text_follows_the_habit_of_the_file() {
    let (new, question) = ([set("é€", r#""é€""#)], "kind(map { $_, $d->{$_} } grep { $_ ne 'old' } keys %$d)");
    check_edit(WITH_KINDS, r#"+{ old => "\xc3\xbc" }"#, &new, question, "bc3.a9.e2.82.ac bc3.a9.e2.82.ac");
    check_edit(WITH_KINDS, "+{ old => 'u' }", &new, question, "we9.20ac we9.20ac");
    check_edit(WITH_KINDS, r#"+{ old => "\xfc" }"#, &[set("é", r#""é""#)], question, "be9 be9");
}

#[test]
fn boolean_objects_are_booleans_and_change_one_at_a_time() {
    let data = "+{ a => JSON::PP::true, b => JSON::PP::true, c => JSON::PP::false }";
    for (dialect, bytes) in SHARING.iter().zip(saved(SHARING, data)) {
        assert_eq!(*open(dialect, &bytes).unwrap().value(), json(r#"{"a": true, "b": true, "c": false}"#), "{dialect}");
    }
    let question = "join ',', map { ref($_) =~ s/JSON::PP:://r . $$_ } @$d{qw(a b c d)}";
    check_edit(SHARING, data, &[set("a", "false"), set("d", "true")], question, "Boolean0,Boolean1,Boolean0,Boolean1");
}

#[test]
fn a_new_false_is_false_and_can_be_assigned_to() {
    let question = "my $was = $d->{off} ? 'true' : 'false'; $d->{off} = 5; $was";
    check_edit(SHARING, "+{ n => 1 }", &[set("off", "false")], question, "false");
}

#[test]
fn what_is_not_data_is_refused_with_its_key() {
    let hooked = "sub Hooked::STORABLE_freeze { 'x', [1] } bless {}, 'Hooked'";
    let cases: [(&[&str], &str, &str); 7] = [
        (SHARING, "$d", "(a cycle)"),
        (&["dumper", "nfreeze", FREEZE_THAW], "sub { 1 }", "a code reference"),
        (&["dumper", FREEZE_THAW], r"\*STDOUT", "a glob"),
        (&["dumper", "nfreeze"], "qr/a/i", "a regular expression"),
        (&["dumper", "nfreeze"], "v1.2.3", "a version string"),
        (&["nfreeze", "store"], hooked, "STORABLE_freeze"),
        (&["nfreeze"], "require Tie::Hash; tie my %tied, 'Tie::StdHash'; \\%tied", "a tied variable"),
    ];
    for (dialects, odd, what) in cases {
        let data = format!(
            "no warnings; $Storable::Deparse = 1; my $d = {{ z => [1] }}; $d->{{a}}[1]{{b}} = do {{ {odd} }}; $d"
        );
        for (dialect, bytes) in dialects.iter().zip(saved(dialects, &data)) {
            let said = refusal(open(dialect, &bytes));
            assert!(said.contains("key a/1/b: ") && said.contains(what), "{dialect}: {odd}: {said}");
        }
    }
}

#[test]
fn hash_persistent_files_are_found_read_and_start_the_same_way_after_an_edit() {
    let kinds: [(&str, &[u8], &str); 3] = [
        ("hash-dumper.state", b"$data = ", "load('dumper', $bytes)"),
        ("hash-storable.state", b"\x05\x0B", "thaw($bytes)"),
        ("hash-json.state", b"{", "JSON::PP->new->decode($bytes)"),
    ];
    for (name, start, load) in kinds {
        let bytes = sample(name);
        let document = registry::by_signature(&bytes).unwrap().open(bytes.into(), &Keyring::default()).unwrap();
        for (key, value) in [("city", r#""Zürich""#), ("zip", r#""007""#), ("same", r#"["a", "b"]"#), ("count", "3")] {
            assert_eq!(document.value().at(&path(key)), Some(&json(value)), "{name}");
        }
        let edited = edit(&*document, &[set("city", r#""Köln""#), set("db/port", "6432")]).unwrap();
        assert!(edited.bytes().starts_with(start), "{name}");
        let bytes = hex::encode(edited.bytes());
        let program = format!(
            r#"my $bytes = unhex('{bytes}'); my $d = {load}; sprintf '%vx %s', $d->{{city}}, $d->{{db}}{{port}}"#
        );
        assert_eq!(run_all(&[program])[0], b"4b.f6.6c.6e 6432", "{name}");
    }
}

#[test]
fn moosex_storage_keeps_its_class_key_as_plain_data() {
    let folder = tempfile::tempdir().unwrap();
    let kinds = [
        ("json", "format => 'JSON', io => 'File'"),
        ("yaml", "format => 'YAML', io => 'File'"),
        ("storable", "io => 'StorableFile'"),
    ];
    let file = |extension: &str| folder.path().join(format!("point.{extension}"));
    let programs = |body: &str| {
        kinds.map(|(extension, roles)| {
            let class =
                format!("package Point::{extension} 0.01; use Moose; use MooseX::Storage; with Storage({roles});");
            format!(
                "{class} has x => is => 'ro'; has next => is => 'ro', isa => __PACKAGE__; my $file = '{}'; {body}",
                file(extension).display()
            )
        })
    };
    run_all(&programs("__PACKAGE__->new(x => 1, next => __PACKAGE__->new(x => 2))->store($file); 1"));
    for (extension, _) in kinds {
        let bytes = std::fs::read(file(extension)).unwrap();
        let document = registry::by_extension(extension).unwrap().open(bytes.into(), &Keyring::default()).unwrap();
        let next = document.value().at(&path("next")).unwrap();
        assert_eq!(*next, json(&format!(r#"{{"__CLASS__": "Point::{extension}-0.01", "x": 2}}"#)));
        std::fs::write(file(extension), edit(&*document, &[set("next/x", "7")]).unwrap().bytes()).unwrap();
    }
    assert_eq!(run_all(&programs("my $next = __PACKAGE__->load($file)->next; $next->x")), [b"7"; 3]);
}
