//! Cut, mutated and oversized input: an error or a usable document, never a panic.

use std::io::Write;

use fastrand::Rng;
use persistfs::error::ErrorKind;
use persistfs::limits::{MAX_BYTES, MAX_DEPTH};
use persistfs::value::Op;

use crate::real::*;
use crate::support::values::{Kinds, random_op};
use crate::support::with_daemon_stack;

const GRAPHS: [&str; 7] = [
    "dumper Indent=1",
    "dumper Purity=1 Useqq=1 Indent=0",
    "nfreeze",
    "store",
    "serializer portable=0 serializer=FreezeThaw",
    "serializer portable=0 serializer=XML::Dumper",
    "serializer compress=1 secret=example cipher=DES",
];
const DATA: &str = r#"my $list = [1, 300, 1.5, undef, "Z\xc3\xbc", "a\nb"];
    +{ a => $list, b => bless({ l => $list }, 'P'), r => \'s', t => JSON::PP::true, u => JSON::PP::true, m => { x => { k => 1 }, y => { k => 2 } } }"#;

#[test]
fn a_cut_file_is_refused_and_never_read_as_less_data() {
    let dialects = [&GRAPHS[..1], &GRAPHS[2..]].concat();
    for (dialect, bytes) in dialects.iter().zip(saved(&dialects, DATA)) {
        let whole = open(dialect, &bytes).unwrap();
        for length in 1..bytes.len() {
            if let Ok(cut) = open(dialect, &bytes[..length]) {
                assert_eq!(cut.value(), whole.value(), "{dialect} cut at {length}");
            }
        }
    }
}

#[test]
fn a_mutated_file_is_refused_or_can_be_edited() {
    let others = ["serializer portable=0 serializer=XML::Simple", "serializer portable=0 serializer=Config::General"];
    let files =
        [saved(&GRAPHS, DATA), saved(&others, "+{ a => [1, \"x\\ny\"], m => { x => { k => 1 }, y => { k => '#' } } }")];
    let (mut rng, mut opened) = (Rng::with_seed(3), 0);
    for (dialect, original) in GRAPHS.iter().chain(&others).zip(files.concat()) {
        for _ in 0..2500 {
            let mut bytes = original.clone();
            for _ in 0..rng.usize(1..4) {
                let (at, from) = (rng.usize(..bytes.len()), rng.usize(..bytes.len()));
                match rng.u8(..4) {
                    0 => bytes[at] = rng.u8(..),
                    1 => bytes[at] = rng.u8(..40),
                    2 => _ = bytes.remove(at),
                    _ => {
                        _ = bytes
                            .splice(at..at, bytes[from..].iter().take(rng.usize(1..12)).copied().collect::<Vec<_>>())
                    }
                }
            }
            format_of(dialect).has_signature(&bytes);
            let Ok(document) = open(dialect, &bytes) else { continue };
            if !document.value().is_container() {
                continue;
            }
            opened += 1;
            let op = random_op(&mut rng, Kinds::ALL, document.value());
            if matches!(&op, Op::Set(at, value) if document.value().at(at) == Some(value)) {
                continue;
            }
            if let Err(error) = edit(&*document, &[op]) {
                let said = error.to_string();
                assert!(
                    said.contains("cannot hold") || said.contains("loads only"),
                    "{said}\n{}",
                    bytes.escape_ascii()
                );
            }
        }
    }
    assert!(opened > 1000, "only {opened} mutations opened");
}

#[test]
fn nesting_works_to_the_limit_and_is_refused_past_it() {
    let nested = |depth| {
        let unlimited =
            "no warnings; $Storable::recursion_limit = $Storable::recursion_limit_hash = -1; $SIG{__WARN__} = sub {};";
        saved(&GRAPHS, &format!("{unlimited} my $d = 1; $d = [$d] for 1..{depth}; $d"))
    };
    with_daemon_stack(|| {
        for ((dialect, deepest), too_deep) in GRAPHS.iter().zip(nested(MAX_DEPTH)).zip(nested(MAX_DEPTH + 1)) {
            let document = open(dialect, &deepest).unwrap_or_else(|error| panic!("{dialect}: {error}"));
            let bottom = vec!["0"; MAX_DEPTH].join("/");
            assert_eq!(edit(&*document, &[set(&bottom, "true")]).unwrap().value().depth(), MAX_DEPTH);
            assert!(refusal(edit(&*document, &[set(&bottom, "[]")])).contains("nested deeper"), "{dialect}");
            assert!(refusal(open(dialect, &too_deep)).contains("nested deeper"), "{dialect}");
        }
        for (dialect, start, repeated) in [
            ("dumper", "", "["),
            ("dumper", "", "\\"),
            ("dumper", "[$", "{$"),
            ("dumper", "", "bless({a=>"),
            ("nfreeze", "\x05\x0B", "\x04"),
            ("nfreeze", "\x05\x0B", "\x13\x40"),
            ("serializer", "^FreezeThaw||||^FrT;@1|", "\\"),
            ("serializer", "^XML::Simple||||^", "<a>"),
            ("serializer", "^Config::General||||^", "<a>\n"),
        ] {
            let endless = format!("{start}{}", repeated.repeat(200_000));
            assert!(refusal(open(dialect, endless.as_bytes())).contains("nested deeper"), "{repeated}");
        }
    });
}

#[test]
fn shared_references_count_towards_the_limits() {
    let doubling = saved(&GRAPHS, "my $d = [1]; $d = [$d, $d] for 1..60; $d");
    let stacked = saved(&GRAPHS, "my @all = ([]); push @all, [$all[-1]] for 1..600; \\@all");
    with_daemon_stack(|| {
        for ((dialect, doubling), stacked) in GRAPHS.iter().zip(doubling).zip(stacked) {
            assert_eq!(open(dialect, &doubling).map(drop).unwrap_err().kind(), ErrorKind::TooLarge, "{dialect}");
            assert!(refusal(open(dialect, &stacked)).contains("nested deeper"), "{dialect}");
        }
    });
    let wide = saved(&["nfreeze"], "my $d = ['x' x 1_000_000]; [($d) x 300]").remove(0);
    assert!(refusal(open("nfreeze", &wide)).contains("shared references expand"));
    assert!(refusal(open("nfreeze", b"\x05\x0B\x02\x0F\xFF\xFF\xFF")).contains("ends too early"));
}

#[test]
fn compressed_data_stops_at_the_size_limit() {
    // A flushed block of zeros refers only to zeros, so repeating it is still a valid stream.
    let mut encoder = flate2::write::ZlibEncoder::new(Vec::new(), flate2::Compression::best());
    let mut mebibyte = || {
        let start = encoder.get_ref().len();
        encoder.write_all(&vec![0; 1 << 20]).and_then(|()| encoder.flush()).unwrap();
        encoder.get_ref()[start..].to_vec()
    };
    let (first, next) = (mebibyte(), mebibyte());
    let bomb = [b"^Storable||||Compress::Zlib^".to_vec(), first, next.repeat((MAX_BYTES >> 20) + 1)].concat();
    assert_eq!(open("serializer", &bomb).map(drop).unwrap_err().kind(), ErrorKind::TooLarge);
}
