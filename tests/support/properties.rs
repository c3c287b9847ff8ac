//! Property tests: strategies for values and edits, and `check`, which runs a property from a fixed
//! seed and shrinks a failure to a small case.
//!
//! `SOAK_SEED` picks another seed, and `SOAK_CASES` multiplies the number of cases.

use std::cell::RefCell;

use persistfs::value::{KeyPath, List, Map, Op, Step, Value};
use proptest::collection::{SizeRange, vec};
use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::strategy::{Union, ValueTree};
use proptest::test_runner::{Config, RngSeed, TestError, TestRunner};

use super::values::{Kinds, ODD_TEXTS, all_paths};

/// After this long, the smallest failure so far is reported.
const SHRINK_MILLISECONDS: u32 = 60_000;

fn setting(name: &str) -> u64 {
    std::env::var(name).map_or(1, |text| text.parse().expect(name))
}

fn runner(variant: &str, cases: u32) -> TestRunner {
    TestRunner::new(Config {
        cases,
        rng_seed: RngSeed::Fixed(
            variant.bytes().fold(setting("SOAK_SEED"), |seed, byte| seed.wrapping_mul(31) ^ u64::from(byte)),
        ),
        failure_persistence: None,
        max_shrink_iters: 20_000,
        max_shrink_time: SHRINK_MILLISECONDS,
        ..Config::default()
    })
}

/// Runs `property`, which fails by panicking, on `cases` inputs.
#[track_caller]
pub fn check<S: Strategy>(cases: u32, inputs: S, property: impl FnMut(S::Value)) {
    check_variant("", cases * setting("SOAK_CASES") as u32, inputs, property);
}

/// Like `check`, for a test that has a setting of its own for its length. Each `variant` gets other inputs.
#[track_caller]
pub fn check_variant<S: Strategy>(variant: &str, cases: u32, inputs: S, property: impl FnMut(S::Value)) {
    let property = RefCell::new(property);
    let outcome = runner(variant, cases).run(&inputs, |input| {
        property.borrow_mut()(input);
        Ok(())
    });
    match outcome {
        Ok(()) => {}
        Err(TestError::Fail(why, input)) => {
            panic!("{why}\nsmallest failing input, from seed {}: {input:?}", setting("SOAK_SEED"))
        }
        Err(error) => panic!("{error}"),
    }
}

/// Exactly `count` steps that are costly to run. A failure shrinks by trying without each of them, once.
pub fn steps<S: Strategy>(step: S, count: usize) -> impl Strategy<Value = Vec<S::Value>> {
    vec((proptest::bool::weighted(1.0), step.no_shrink()), count)
        .prop_map(|steps| steps.into_iter().filter_map(|(is_kept, step)| is_kept.then_some(step)).collect())
}

/// Inputs for a judge that takes them all at once, such as another program. These do not shrink.
pub fn samples<S: Strategy>(count: usize, inputs: S) -> Vec<S::Value> {
    let mut runner = runner("", 1);
    (0..count).map(|_| inputs.new_tree(&mut runner).unwrap().current()).collect()
}

/// Words, and texts that mean something in one format or another.
pub fn text() -> BoxedStrategy<String> {
    let word = vec(b'a'..=b'z', 1..8).prop_map(|letters| String::from_utf8(letters).unwrap());
    let odd = select(ODD_TEXTS).prop_map(str::to_owned);
    prop_oneof![1 => word, 2 => odd, 1 => vec(select(ODD_TEXTS), 2..4).prop_map(|parts| parts.concat())].boxed()
}

pub fn scalar(kinds: Kinds) -> BoxedStrategy<Value> {
    let integer = (any::<i64>(), 0..64).prop_map(|(number, shift)| Value::integer(number >> shift));
    let float = any::<i32>().prop_map(|number| Value::float(f64::from(number) / 64.0));
    let bytes = any::<u8>().prop_map(|byte| Value::Bytes([0xFF, byte, 0, b'\n'].into()));
    let dates = ["1979-05-27T07:32:00Z", "1979-05-27", "07:32:00"].map(|text| Value::DateTime(text.into()));
    let odd = ["1.10", "123456789012345678901234567890", "-0.0", "1.0e+3"].map(|text| Value::number(text).unwrap());
    let non_finite = [f64::INFINITY, f64::NEG_INFINITY, f64::NAN].map(Value::float);
    let choices = [
        (1, integer.boxed()),
        (4, text().prop_map(Value::string).boxed()),
        (1, any::<bool>().prop_map(Value::Bool).boxed()),
        (1, float.boxed()),
        (kinds.null.into(), Just(Value::Null).boxed()),
        (kinds.bytes.into(), bytes.boxed()),
        (kinds.datetime.into(), select(dates.to_vec()).boxed()),
        (kinds.odd_numbers.into(), select(odd.to_vec()).boxed()),
        (kinds.non_finite.into(), select(non_finite.to_vec()).boxed()),
    ];
    Union::new_weighted(choices.into_iter().filter(|(weight, _)| *weight > 0).collect()).boxed()
}

/// A scalar, or containers up to `depth` deep.
pub fn value(kinds: Kinds, depth: usize) -> BoxedStrategy<Value> {
    if depth == 0 {
        return scalar(kinds);
    }
    let inner = value(kinds, depth - 1);
    let list = vec(inner.clone(), 0..5).prop_map(|items| Value::List(List::from(items)));
    let container = (prop_oneof![list, map_of(inner)], 0..5).prop_map(move |(container, chance)| {
        container.with_class((kinds.classes && chance == 4).then(|| "Shop::Cart".into()))
    });
    prop_oneof![5 => scalar(kinds), 3 => container].boxed()
}

/// A map without a class, whose values are up to `depth` deep.
pub fn map(kinds: Kinds, depth: usize) -> BoxedStrategy<Value> {
    map_of(value(kinds, depth))
}

fn map_of(values: BoxedStrategy<Value>) -> BoxedStrategy<Value> {
    vec((text(), values), 0..6).prop_map(|entries| Value::Map(Map::from_iter(entries))).boxed()
}

/// A change that fits any container, so that it still applies when the input around it shrinks.
/// Each `Index` picks among the places where such a change can be made.
#[derive(Clone, Debug)]
pub enum Edit {
    Set(Index, Value),
    Remove(Index),
    /// To a map under the key, or to a list under the number.
    Add(Index, String, u64, Value),
    Rename(Index, String),
}

impl Edit {
    /// What this change is in the container `value`. It adds a key where there is nothing to change.
    pub fn op(&self, value: &Value) -> Op {
        let pick = |index: &Index, fits: &dyn Fn(&KeyPath) -> bool| {
            let paths = Vec::from_iter(all_paths(value).into_iter().filter(fits));
            (!paths.is_empty()).then(|| index.get(&paths).clone())
        };
        let add = |at: KeyPath, key: &str, number: u64, new: &Value| {
            let step =
                if let Some(Value::List(_)) = value.at(&at) { Step::Item(number) } else { Step::Key(key.into()) };
            Op::Set([at, vec![step]].concat(), new.clone())
        };
        let op = match self {
            Self::Set(index, new) => pick(index, &|at| !at.is_empty()).map(|at| Op::Set(at, new.clone())),
            Self::Remove(index) => pick(index, &|at| !at.is_empty()).map(Op::Remove),
            Self::Add(index, key, number, new) => {
                pick(index, &|at| value.at(at).unwrap().is_container()).map(|at| add(at, key, *number, new))
            }
            Self::Rename(index, to) => {
                pick(index, &|at| value.accepts(&Op::Rename(at.clone(), to.into()))).map(|at| Op::Rename(at, to.into()))
            }
        };
        op.unwrap_or_else(|| add(Vec::new(), "added", 0, &Value::string("x")))
    }
}

pub fn edit(kinds: Kinds) -> BoxedStrategy<Edit> {
    let (place, new) = (any::<Index>, value(kinds, 2));
    prop_oneof![
        3 => (place(), new.clone()).prop_map(|(at, new)| Edit::Set(at, new)),
        2 => place().prop_map(Edit::Remove),
        2 => (place(), text(), 0..8u64, new).prop_map(|(at, key, number, new)| Edit::Add(at, key, number, new)),
        2 => (place(), text()).prop_map(|(at, to)| Edit::Rename(at, to)),
    ]
    .boxed()
}

pub fn edits(kinds: Kinds, count: impl Into<SizeRange>) -> BoxedStrategy<Vec<Edit>> {
    vec(edit(kinds), count).boxed()
}

/// `value` after each of `edits` in turn.
pub fn edited(value: &Value, edits: &[Edit]) -> Value {
    let mut value = value.clone();
    edits.iter().for_each(|edit| value.apply(&edit.op(&value)).unwrap());
    value
}
