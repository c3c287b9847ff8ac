//! Seeded random values and edits, and conversions for writing expectations as JSON.

use fastrand::Rng;
use persistfs::value::{KeyPath, List, Map, Op, Step, Value};

#[rustfmt::skip]
pub const ODD_TEXTS: &[&str] = &[
    "", " ", "a", "key", "two words", " padded ", "007", "1.10", "1e3", "0x1F", "1_000", "1:30", "-", "--- x", "no", "yes", "on",
    "true", "null", "~", "2001-12-14", "a: b", "a #b", "#c", "[x]", "{y}", "*z", "&w", "!t", "%p", "@", "`", "'", "\"", "\\", "$HOME",
    "a=b", "<<", "<a>&amp;", "a/b", ".", "..", "%2F", "a.b", "db.json", "x~", "line\nbreak", "end\n", "\n\n", "cr\r\nlf", "tab\t",
    "nul\0", "\u{7f}", "\u{85}", "\u{a0}", "\u{2028}", "\u{feff}", "Zürich", "日本語", "😀",
];

/// Which of the rarer types `random_value` may produce.
#[derive(Clone, Copy, Default)]
pub struct Kinds {
    pub null: bool,
    pub bytes: bool,
    pub datetime: bool,
    /// Integers past 64 bits and floats spelled otherwise than shortest.
    pub odd_numbers: bool,
    pub non_finite: bool,
    pub classes: bool,
}

impl Kinds {
    pub const JSON: Kinds =
        Kinds { null: true, bytes: true, datetime: false, odd_numbers: true, non_finite: false, classes: false };
    pub const ALL: Kinds = Kinds { datetime: true, non_finite: true, classes: true, ..Kinds::JSON };
}

pub fn random_text(rng: &mut Rng) -> String {
    match rng.u8(..4) {
        0 => (0..rng.usize(1..8)).map(|_| rng.lowercase()).collect(),
        1 => (0..rng.usize(2..4)).map(|_| *rng.choice(ODD_TEXTS).unwrap()).collect(),
        _ => rng.choice(ODD_TEXTS).unwrap().to_string(),
    }
}

pub fn random_value(rng: &mut Rng, kinds: Kinds, depth: usize) -> Value {
    let class = (kinds.classes && rng.u8(..5) == 0).then(|| "Shop::Cart".into());
    match rng.u8(..if depth == 0 { 10 } else { 16 }) {
        0 if kinds.null => Value::Null,
        1 => Value::Bool(rng.bool()),
        2 => Value::integer(rng.i64(..) >> rng.u32(..64)),
        3 => Value::float(f64::from(rng.i32(..)) / 64.0),
        4 if kinds.bytes => Value::Bytes([0xFF, rng.u8(..), 0, b'\n'].into()),
        5 if kinds.datetime => {
            Value::DateTime((*rng.choice(&["1979-05-27T07:32:00Z", "1979-05-27", "07:32:00"]).unwrap()).into())
        }
        6 if kinds.odd_numbers => {
            Value::number(rng.choice(["1.10", "123456789012345678901234567890", "-0.0", "1.0e+3"]).unwrap()).unwrap()
        }
        7 if kinds.non_finite => Value::float(rng.choice([f64::INFINITY, f64::NEG_INFINITY, f64::NAN]).unwrap()),
        10..13 => Value::List(
            (0..rng.usize(..5)).map(|_| random_value(rng, kinds, depth - 1)).collect::<List>().with_class(class),
        ),
        13.. => Value::Map(random_map(rng, kinds, depth - 1).with_class(class)),
        _ => Value::string(random_text(rng)),
    }
}

pub fn random_map(rng: &mut Rng, kinds: Kinds, depth: usize) -> Map {
    (0..rng.usize(..6)).map(|_| (random_text(rng), random_value(rng, kinds, depth))).collect()
}

/// Every path in `value`, parents first, starting with the empty one.
pub fn all_paths(value: &Value) -> Vec<KeyPath> {
    let below = value
        .children()
        .flat_map(|(step, child)| all_paths(child).into_iter().map(move |path| [vec![step.clone()], path].concat()));
    std::iter::once(Vec::new()).chain(below).collect()
}

/// A set, addition, removal or rename somewhere inside the container `value`.
pub fn random_op(rng: &mut Rng, kinds: Kinds, value: &Value) -> Op {
    let paths = all_paths(value);
    loop {
        let path = rng.choice(&paths).unwrap().clone();
        let op = match (rng.u8(..4), value.at(&path).unwrap()) {
            (0, Value::Map(_)) => {
                Op::Set([path, vec![Step::Key(random_text(rng).into())]].concat(), random_value(rng, kinds, 2))
            }
            (0, Value::List(_)) => {
                Op::Set([path, vec![Step::Item(rng.u64(..8))]].concat(), random_value(rng, kinds, 2))
            }
            (1, _) => Op::Remove(path),
            (2, _) => Op::Rename(path, random_text(rng).into()),
            _ => Op::Set(path, random_value(rng, kinds, 2)),
        };
        if !op.path().is_empty() && value.accepts(&op) {
            return op;
        }
    }
}

/// Converts through serde_json, a reader independent of ours.
pub fn from_json(json: &serde_json::Value) -> Value {
    match json {
        serde_json::Value::Null => Value::Null,
        serde_json::Value::Bool(flag) => Value::Bool(*flag),
        serde_json::Value::Number(number) => Value::number(&number.to_string()).unwrap(),
        serde_json::Value::String(text) => Value::string(text),
        serde_json::Value::Array(items) => Value::List(items.iter().map(from_json).collect()),
        serde_json::Value::Object(entries) => {
            Value::Map(entries.iter().map(|(key, value)| (key, from_json(value))).collect())
        }
    }
}

pub fn json(text: &str) -> Value {
    from_json(&serde_json::from_str(text).unwrap())
}

/// `db/hosts/0` as a path, taking numbers for list items.
pub fn path(text: &str) -> KeyPath {
    text.split('/')
        .filter(|step| !step.is_empty())
        .map(|step| step.parse().map_or_else(|_| Step::Key(step.into()), Step::Item))
        .collect()
}
