//! References to scalars: a key shows the value, and Perl still loads a reference after an edit.

use persistfs::value::Op;

use crate::real::*;
use crate::support::mount::Mount;
use crate::support::values::{json, path};

const FREEZE_THAW: &str = "serializer serializer=FreezeThaw";
const NESTING: &[&str] =
    &["dumper Purity=1", "dumper Purity=1 Indent=0", "nfreeze", "store", "serializer", FREEZE_THAW];
const ALL: &[&str] = &["dumper Purity=1", "nfreeze", "serializer", FREEZE_THAW, "serializer serializer=XML::Dumper"];
const PLAIN: &str = r"my $r = \(my $s = 'x'); +{ a => $r, b => $r, uri => bless(\(my $u = 'u'), 'Link'), n => 'one' }";
const NESTED: &str = r"my $h = { k => ['v'] }; my $r = \(my $s = 'x');
    +{ a => \(my $c = $h), b => $h, c => $h->{k}, d => \(my $d = $r), e => $r, f => bless(\(my $o = ['i']), 'Box'), g => \undef }";

#[test]
fn a_reference_shows_its_value_and_stays_a_reference() {
    for (dialect, bytes) in ALL.iter().zip(saved(ALL, PLAIN)) {
        let wanted = json(r#"{"a": "x", "b": "x", "uri": "u", "n": "one"}"#);
        assert_eq!(*open(dialect, &bytes).unwrap().value(), wanted, "{dialect}");
    }
    let question = "join ',', $d->{a} == $d->{b}, ${ $d->{b} }, ref $d->{uri}, ${ $d->{uri} }";
    check_edit(ALL, PLAIN, &[set("n", "2")], question, "1,x,Link,u");
    check_edit(ALL, PLAIN, &[set("a", r#""y""#), set("uri", "7")], question, "1,y,Link,7");
    check_edit(ALL, PLAIN, &[remove("a"), Op::Rename(path("b"), "z".into())], "${ $d->{z} }", "x");
    check_edit(ALL, PLAIN, &[set("a", "[]")], "join ',', ref $d->{a}, ${ $d->{b} }", "ARRAY,x");
}

#[test]
fn references_to_references_keep_what_they_share() {
    for (dialect, bytes) in NESTING.iter().zip(saved(NESTING, NESTED)) {
        let wanted = r#"{"a": {"k": ["v"]}, "b": {"k": ["v"]}, "c": ["v"], "d": "x", "e": "x", "f": ["i"], "g": null}"#;
        assert_eq!(*open(dialect, &bytes).unwrap().value(), json(wanted), "{dialect}");
    }
    let question = "join ',', ${ $d->{a} } == $d->{b}, $d->{c} == $d->{b}{k}, @{ $d->{c} }, ${ $d->{d} } == $d->{e},
        ${ $d->{e} }, ref $d->{f}, @{ ${ $d->{f} } }, ${ $d->{g} }";
    let ops = [set("a/k/1", r#""w""#), set("d", r#""y""#), set("f/1", r#""j""#), set("g", "1")];
    check_edit(NESTING, NESTED, &ops, question, "1,1,v,w,1,y,Box,i,j,1");
    let renamed = [Op::Rename(path("a"), "A".into()), Op::Rename(path("d"), "D".into())];
    let question = "join ',', ${ $d->{A} }->{k} == $d->{c}, ${ $d->{D} } == $d->{e}";
    check_edit(NESTING, NESTED, &renamed, question, "1,1");
    check_edit(NESTING, NESTED, &[remove("a"), remove("d")], "join ',', $d->{b}{k} == $d->{c}, ${ $d->{e} }", "1,x");
}

#[test]
fn undoing_an_edit_gives_perls_own_bytes_again() {
    let to_slots = r"my %h = (a => 1, c => [2], z => 3); @h{qw(b d e)} = \(@h{qw(a c z)}); \%h";
    let dialects = ["dumper", "dumper Purity=1", "dumper Indent=1 Useqq=1 Useperl=1", "nfreeze", "store"];
    for (data, dialects) in [(PLAIN, &dialects[..]), (NESTED, &dialects), (to_slots, &dialects[..3])] {
        for (dialect, bytes) in dialects.iter().zip(saved(dialects, data)) {
            let longer = edit(&*open(dialect, &bytes).unwrap(), &[set("zz", "1")]).unwrap();
            let undone = edit(&*longer, &[remove("zz")]).unwrap();
            assert_eq!(undone.bytes().escape_ascii().to_string(), bytes.escape_ascii().to_string(), "{dialect}");
        }
    }
    let to_slots = r"my %h = (a => 1, e => \3); $h{b} = \$h{a}; \%h";
    let question = r"join ',', $d->{b} == \$d->{a}, ${ $d->{e} }";
    check_edit(&["dumper Purity=1", "nfreeze"], to_slots, &[set("n", "1")], question, "1,3");
}

#[test]
fn a_move_to_another_parent_keeps_references_and_makes_no_new_ones() {
    let data = r"+{ old => [{ n => 'x' }, { n => bless \(my $u = 'x'), 'Link' }], r => \'y', to => {}, n => 'z' }";
    let moved = r#"[{"n": "x"}, {"n": "x"}]"#;
    let ops = [remove("old"), set("to/list", moved), remove("r"), set("to/s", r#""y""#), set("n", r#""y""#)];
    let question = "join ',', map { ref } $d->{to}{list}[0]{n}, $d->{to}{list}[1]{n}, $d->{to}{s}, $d->{n}";
    check_edit(ALL, data, &ops, question, ",Link,SCALAR,");
}

#[test]
fn a_reference_to_itself_is_a_cycle() {
    let dialects = ["dumper", "dumper Purity=1", "nfreeze"];
    for (dialect, bytes) in dialects.iter().zip(saved(&dialects, r"my $r; $r = \$r; +{ k => $r }")) {
        let said = refusal(open(dialect, &bytes));
        assert!(said.contains("key k: ") && said.contains("(a cycle)"), "{dialect}: {said}");
    }
}

#[test]
fn a_mount_and_convert_keep_references() {
    let mut mount = Mount::unmounted(&[]);
    mount.put("app.storable", saved(&["nstore"], PLAIN).remove(0));
    mount.start(&[]);
    assert_eq!(mount.sh("cat mnt/app/uri"), "u\n");
    mount.sh("echo v > mnt/app/uri; sed -i 's/: x$/: w/' mnt/app.yaml; mkdir mnt/app/in; mv mnt/app/uri mnt/app/in");
    mount.stop();
    let report = "print ref $d->{in}{uri}, ${ $d->{in}{uri} }, ${ $d->{b} }";
    assert_eq!(mount.sh(&format!("perl -MStorable -e '$d = retrieve q(store/app.storable); {report}'")), "Linkvw");
    mount.sh("persistfs convert store/app.storable app.json; persistfs convert app.json app.dumper");
    assert_eq!(mount.sh("jq -c .in.uri app.json"), "{\"__CLASS__\":\"Link\",\"__SCALARREF__\":\"v\"}\n");
    assert_eq!(mount.sh(&format!("perl -e '$d = do q(./app.dumper); {report}'")), "Linkvw");
}
