//! A seeded mutation fuzzer over every format and layer. It fails on a panic, on runaway allocation,
//! and on an edit whose result opens as something else. `scripts/fuzz` runs it for longer.

mod support;

use std::alloc::{GlobalAlloc, Layout, System};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use fastrand::Rng;
use persistfs::format::{Codec, Keyring, registry};
use persistfs::value::{Value, diff};
use support::values::{Kinds, random_map, random_op};

/// Inputs are a few kilobytes, and a decompressor may take this much before it measures.
const MEMORY_LIMIT: usize = 64 << 20;
/// Past this the allocator fails, which aborts, rather than exhaust the machine.
const MEMORY_CEILING: usize = 1 << 30;
const CASES_BY_DEFAULT: u64 = 2000;
/// References may expand to millions of values, and choosing an edit lists them all.
const MAX_VALUES_TO_EDIT: usize = 5000;

#[rustfmt::skip]
const TOKENS: &[&[u8]] = &[
    b"0", b"-1", b"4294967295", b"99999999999999999999", b"1e999", b"\xff\xff\xff\xff", b"\x7f\xff\xff\xff", b"\0", b"\n", b"\r",
    b"\r\n", b"\t", b" ", b"\"", b"'", b"\\", b"#", b";", b"=", b":", b"[", b"]", b"{", b"}", b"<a>", b"</a>", b"<!-- c -->", b"&#0;",
    b"r:1;", b"R:2;", b"&a ", b"*a", b"<<: ", b"- ", b"$VAR1", b"\xef\xbb\xbf", "é".as_bytes(), b"\xe9",
];

/// What `encode` never writes.
#[rustfmt::skip]
const HANDWRITTEN: &[(&str, &[u8])] = &[
    ("yaml", b"# c\nbase: &a {x: 1, y: [2, 3]}\nuse:\n  <<: *a\n  text: |\n    one\n  list:\n  - *a # c\n  - 'q'\n"),
    ("toml", b"# c\na.b = 1\n[t]\nl = [\n  1, # c\n  {x = 1979-05-27},\n]\n[[rows]]\ns = '''\nx'''\n[[rows]]\n"),
    ("phpser", b"a:5:{i:0;E:3:\"A:b\";i:1;r:2;i:2;C:1:\"B\":4:{i:1;}i:3;a:1:{i:0;d:0.5;}i:4;R:6;}"),
    ("msgpack", b"\x83\x01\xd6\xff\0\0\0\x01\xc4\x01k\xc7\x01\x05x\xc0\xdc\0\x01\xca\x3f\xc0\0\0"),
    ("cbor", b"\xd9\xd9\xf7\xbf\x01\xc2\x42\x01\0\x61t\xd8\x20\x9f\xf7\x7f\x61a\xff\xff\x41\xff\xf9\x3c\0\xff"),
    ("xml", b"<?xml version='1.0'?>\n<a k='v'>\n <b>1<!-- c -->2</b> <!-- d -->\n <b/>\n <c k=\"&amp;\"><![CDATA[x]]></c>\n <d>\n </d>\n</a>"),
    ("ini", b"; c\na=1\n[s] ; c\n  b = \"x\\\"\" ; c\n  c:\r\n[t]\nd = 'y'"),
    ("env", b"# c\nexport A=\"x\\$\" # c\nB='1\n2'\\ z\nC=\n"),
];

static IN_USE: AtomicUsize = AtomicUsize::new(0);
static PEAK: AtomicUsize = AtomicUsize::new(0);

struct Counting;

// SAFETY: every block comes from `System` and goes back to it with the same layout.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        if layout.size().saturating_add(IN_USE.load(Relaxed)) > MEMORY_CEILING {
            return std::ptr::null_mut();
        }
        PEAK.fetch_max(IN_USE.fetch_add(layout.size(), Relaxed) + layout.size(), Relaxed);
        // SAFETY: our caller's promises about `layout` are the ones that `System` needs.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        IN_USE.fetch_sub(layout.size(), Relaxed);
        // SAFETY: `alloc` above got this block from `System` with this layout.
        unsafe { System.dealloc(block, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

fn setting(name: &str) -> Option<u64> {
    std::env::var(name).ok().map(|text| text.parse().expect(name))
}

fn seeds(codec: &Codec, keyring: &Keyring, rng: &mut Rng) -> Vec<Vec<u8>> {
    let encoded =
        |_| codec.encode(&codec.format.approximate(&Value::Map(random_map(rng, Kinds::ALL, 3))), keyring).ok();
    let mut seeds: Vec<Vec<u8>> = (0..20).filter_map(encoded).collect();
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/samples/legacy");
    let mut samples: Vec<Vec<u8>> =
        folder.read_dir().unwrap().filter_map(|entry| std::fs::read(entry.ok()?.path()).ok()).collect();
    samples.sort();
    samples.retain(|sample| registry::by_signature(sample).is_some_and(|format| Codec::plain(format) == *codec));
    samples.extend(HANDWRITTEN.iter().filter(|(name, _)| *name == codec.to_string()).map(|(_, text)| text.to_vec()));
    seeds.extend(samples.iter().cycle().take(20).cloned());
    seeds
}

fn mutate(input: &mut Vec<u8>, seeds: &[Vec<u8>], rng: &mut Rng) {
    let at = rng.usize(..=input.len());
    let span = at..input.len().min(at + rng.usize(1..12));
    let (replaced, piece) = match rng.u8(..8) {
        0 => (span, Vec::new()),
        1 => (at..input.len(), Vec::new()),
        2 => (at..at, input[span].repeat(rng.choice([1, 1, 2, 600]).unwrap())),
        3 => (span, rng.choice(seeds).unwrap().iter().copied().skip(rng.usize(..200)).take(rng.usize(..40)).collect()),
        4 => (at..at, rng.choice(TOKENS).unwrap().to_vec()),
        5 => (at..span.end.min(at + 1), rng.choice(TOKENS).unwrap().to_vec()),
        _ => (at..span.end.min(at + 1), vec![input.get(at).unwrap_or(&0) ^ (1 << rng.u8(..8))]),
    };
    input.splice(replaced, piece);
}

fn count_values(value: &Value) -> usize {
    1 + value.children().map(|(_, child)| count_values(child)).sum::<usize>()
}

/// Opens, walks, edits and reopens. Returns whether an edit was stored.
fn exercise(codec: &Codec, keyring: &Keyring, input: &[u8], rng: &mut Rng) -> bool {
    registry::by_signature(&input[..input.len().min(registry::HEAD_BYTES)]);
    let Ok(document) = codec.open(input.to_vec().into(), keyring) else { return false };
    let mut wanted = document.value().clone();
    if count_values(&wanted) > MAX_VALUES_TO_EDIT || !wanted.is_container() {
        return false;
    }
    for _ in 0..rng.usize(1..4) {
        wanted.apply(&random_op(rng, Kinds::ALL, &wanted)).unwrap();
    }
    let Some(Ok(edited)) = diff(document.value(), &wanted).map(|delta| document.edit(&delta)) else { return false };
    let reopened = codec.open(edited.bytes().clone(), keyring).expect("an edited file opens");
    assert_eq!(reopened.value(), edited.value(), "an edited file means what the edit said");
    true
}

/// Returns a line for each failure.
fn fuzz(codec: &Codec, seed: u64, mut goes_on: impl FnMut(u64) -> bool) -> Vec<String> {
    let keyring = Keyring { secret: Some(b"example"[..].into()), ..Keyring::default() };
    let mut rng = Rng::with_seed(seed);
    let seeds = seeds(codec, &keyring, &mut rng);
    let (mut cases, mut edits, mut failures) = (0, 0, Vec::new());
    while goes_on(cases) && failures.len() < 3 {
        let mut input = rng.choice(&seeds).unwrap().clone();
        (0..rng.usize(..4)).for_each(|_| mutate(&mut input, &seeds, &mut rng));
        let before = IN_USE.load(Relaxed);
        PEAK.store(before, Relaxed);
        let outcome = catch_unwind(AssertUnwindSafe(|| exercise(codec, &keyring, &input, &mut rng.fork())));
        let used = PEAK.load(Relaxed) - before;
        if outcome.is_err() || used > MEMORY_LIMIT {
            let fault = if outcome.is_err() { "panicked".to_owned() } else { format!("took {used} bytes") };
            failures.push(format!("{codec}, seed {seed}, case {cases} {fault}: b\"{}\"", input.escape_ascii()));
        }
        (cases, edits) = (cases + 1, edits + u64::from(outcome.unwrap_or(false)));
    }
    println!("{codec}: {cases} inputs, {edits} edited");
    failures.extend((edits == 0).then(|| format!("{codec}: no input got as far as an edit")));
    failures
}

#[test]
fn mutated_files_cause_no_panic_runaway_allocation_or_misreading() {
    let codecs: Vec<Codec> = match std::env::var("FUZZ_FORMATS").ok().filter(|names| !names.is_empty()) {
        Some(names) => names.split(' ').map(|name| Codec::parse(name).unwrap()).collect(),
        None => {
            let layered = ["json.gz", "json.zst"].map(|name| Codec::parse(name).unwrap());
            registry::FORMATS.iter().map(|format| Codec::plain(*format)).chain(layered).collect()
        }
    };
    let share = setting("FUZZ_SECONDS").map(|seconds| Duration::from_secs(seconds) / codecs.len() as u32);
    let run = |codec| {
        let deadline = share.map(|share| Instant::now() + share);
        let goes_on = |cases| cases < CASES_BY_DEFAULT || deadline.is_some_and(|deadline| Instant::now() < deadline);
        fuzz(codec, setting("FUZZ_SEED").unwrap_or(1), goes_on)
    };
    let failures: Vec<String> = support::with_daemon_stack(|| codecs.iter().flat_map(run).collect());
    assert!(failures.is_empty(), "{}", failures.join("\n"));
}
