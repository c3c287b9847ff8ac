//! Storable's images: headers, byte orders, weak references and restricted hashes.

use fastrand::Rng;
use persistfs::format::Format;
use persistfs::format::HEAD_BYTES;
use persistfs::format::perl::Storable;

use crate::real::*;
use crate::support::values::json;

const DIALECTS: &[&str] = &["nfreeze", "freeze", "nstore", "store"];

#[test]
fn an_edit_gives_the_image_that_perl_writes_for_the_new_data() {
    let long = "x".repeat(300);
    let classes = "c => [map { bless [], 'C' . $_ % 140 } 1..280], d => bless([], 'L' x 200)";
    let before = format!("my $list = [1]; +{{ a => bless([$list], 'A'), b => $list, {classes}, n => [1] }}");
    let after = format!("+{{ b => [1], {classes}, n => [-128, 128, -2147483648, 5000000000, 1.5, '{long}', undef] }}");
    let ops = [remove("a"), set("n", &format!(r#"[-128, 128, -2147483648, 5000000000, 1.5, "{long}", null]"#))];
    for (before, after) in saved(DIALECTS, &before).into_iter().zip(saved(DIALECTS, &after)) {
        let edited = edit(&*open("store", &before).unwrap(), &ops).unwrap();
        assert_eq!(edited.bytes().escape_ascii().to_string(), after.escape_ascii().to_string());
    }
}

#[test]
fn a_weak_reference_stays_weak_until_it_is_the_last() {
    let data = "my $list = [7]; my $d = { a => $list, b => $list, n => 1 }; weaken $d->{b}; $d";
    let question = "(isweak($d->{b}) ? 'weak' : 'strong') . $d->{b}[0]";
    check_edit(DIALECTS, data, &[set("n", "2")], question, "weak7");
    check_edit(DIALECTS, data, &[remove("a")], question, "strong7");
}

#[test]
fn a_restricted_hash_keeps_its_allowed_keys() {
    let data = "require Hash::Util; my %h = (a => 1); Hash::Util::lock_ref_keys(\\%h, qw(a b c)); \\%h";
    assert_eq!(*open("nfreeze", &saved(&["nfreeze"], data)[0]).unwrap().value(), json(r#"{"a": 1}"#));
    let question =
        "require Hash::Util; join '', %$d{qw(a b)}, sort(Hash::Util::legal_ref_keys($d)), eval { $d->{z} = 1 } // '-'";
    check_edit(DIALECTS, data, &[set("b", "2")], &format!("local $@; {question}"), "a1b2abc-");
}

#[test]
fn a_stored_reference_to_a_reference_stays_one() {
    check_edit(DIALECTS, "\\{ a => 1 }", &[set("a", "2")], "${$d}->{a}", "2");
}

#[test]
fn images_of_other_machines_and_newer_perls_keep_their_dialect() {
    let big_endian_32 = b"pst0\x04\x07\x044321\x04\x04\x04\x08\x02\0\0\0\x02\x06\xFF\xFF\xFE\0\x07\x3F\xF8\0\0\0\0\0\0";
    let document = open("store", big_endian_32).unwrap();
    assert_eq!(*document.value(), json("[-512, 1.5]"));
    let edited = edit(&*document, &[set("0", "256"), set("1", "5000000000")]).unwrap();
    assert_eq!(edited.bytes()[..], [&big_endian_32[..20], b"\x06\0\0\x01\0\x0A\x0A5000000000"].concat());

    let with_booleans = open("nfreeze", b"\x05\x0C\x02\0\0\0\x02\x22\x23").unwrap();
    assert_eq!(*with_booleans.value(), json("[true, false]"));
    assert_eq!(edit(&*with_booleans, &[set("0", "false")]).unwrap().bytes()[..], *b"\x05\x0C\x02\0\0\0\x02\x23\x23");
}

#[test]
fn an_empty_file_grows_into_one_that_retrieve_loads() {
    let edited = edit(&*open("nstore", b"").unwrap(), &[set("a", "1")]).unwrap();
    assert_eq!(run_all(&[format!("{}->{{a}}", load_expression("nstore", edited.bytes()))])[0], b"1");
}

#[test]
fn binary_files_that_start_like_nfreeze_are_not_claimed() {
    let mut rng = Rng::with_seed(1);
    for _ in 0..20_000 {
        let length = if rng.bool() { HEAD_BYTES } else { rng.usize(8..HEAD_BYTES) };
        let head: Vec<u8> = [5, 11, 3].into_iter().chain(std::iter::repeat_with(|| rng.u8(..))).take(length).collect();
        assert!(!Storable.has_signature(&head), "{}", head.escape_ascii());
    }
    assert!(!Storable.has_signature(&[[5, 11, 3].as_slice(), &[0; 509]].concat()));
    assert!(!Storable.has_signature(b"pst0 is a word"));
}
