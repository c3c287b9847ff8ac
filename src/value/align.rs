//! Works out which items of two versions of a list, and which entries of two versions of a map, are
//! the same one. `diff`, `merge` and `rebase` all stand on this.

use std::collections::HashMap;
use std::ops::Range;
use std::time::{Duration, Instant};

use similar::{Algorithm, DiffTag};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::{List, Map, Text, Value};

/// Past this the alignment gets coarser, never wrong.
const SEARCH_TIME: Duration = Duration::from_secs(2);
/// The most pairs of changed items to compare for likeness.
const MAX_COMPARISONS: usize = 40_000;

/// For each item of `old`, its index in `new`. The indexes ascend.
pub fn align_items(old: &List, new: &List) -> Vec<Option<usize>> {
    if old.shares_numbering(new) {
        let mut candidates = new.numbered().map(|(number, _)| number).enumerate().peekable();
        let find = |(number, _): (u64, &Value)| {
            while candidates.next_if(|(_, other)| *other < number).is_some() {}
            candidates.next_if(|(_, other)| *other == number).map(|(index, _)| index)
        };
        return old.numbered().map(find).collect();
    }
    let (old, new): (Vec<&Value>, Vec<&Value>) = (old.iter().collect(), new.iter().collect());
    let mut places = vec![None; old.len()];
    let head = old.iter().zip(&new).take_while(|(one, other)| one == other).count();
    let tail = old[head..].iter().rev().zip(new[head..].iter().rev()).take_while(|(one, other)| one == other).count();
    pair_in_order(&mut places, 0..head, 0..head);
    pair_in_order(&mut places, old.len() - tail..old.len(), new.len() - tail..new.len());

    let prints = |items: &[&Value]| -> Vec<u64> {
        items[head..items.len() - tail].iter().map(|item| fingerprint(item)).collect()
    };
    let deadline = Some(Instant::now() + SEARCH_TIME);
    for op in similar::capture_diff_slices_deadline(Algorithm::Myers, &prints(&old), &prints(&new), deadline) {
        let (tag, from, to) = op.as_tag_tuple();
        let (from, to) = (from.start + head..from.end + head, to.start + head..to.end + head);
        if tag == DiffTag::Equal || from.len() * to.len() > MAX_COMPARISONS {
            pair_in_order(&mut places, from, to);
        } else {
            pair_by_likeness(&mut places, (&old, from), (&new, to));
        }
    }
    places
}

fn pair_in_order(places: &mut [Option<usize>], from: Range<usize>, to: Range<usize>) {
    from.zip(to).for_each(|(from, to)| places[from] = Some(to));
}

/// Pairs the most alike items first, then what lies before and after them.
fn pair_by_likeness(
    places: &mut [Option<usize>],
    (old, from): (&[&Value], Range<usize>),
    (new, to): (&[&Value], Range<usize>),
) {
    let pairs = from.clone().flat_map(|one| to.clone().map(move |other| (one, other)));
    let distance = |(one, other): (usize, usize)| (one - from.start).abs_diff(other - to.start);
    let off_centre = |one: usize| one.abs_diff(from.start.midpoint(from.end));
    let best = pairs
        .map(|pair| (likeness(old[pair.0], new[pair.1]), pair))
        .max_by_key(|&(score, pair)| (score, std::cmp::Reverse((distance(pair), off_centre(pair.0)))));
    match best {
        Some((1.., (one, other))) => {
            places[one] = Some(other);
            pair_by_likeness(places, (old, from.start..one), (new, to.start..other));
            pair_by_likeness(places, (old, one + 1..from.end), (new, other + 1..to.end));
        }
        _ => pair_in_order(places, from, to),
    }
}

/// How many children two containers have in common.
pub fn likeness(one: &Value, other: &Value) -> usize {
    one.children().filter(|(step, child)| other.child(step) == Some(child)).count()
}

/// Equal values have equal fingerprints.
pub fn fingerprint(value: &Value) -> u64 {
    let seed = xxh3_64_with_seed(value.class().map_or(b"", |class| class.as_bytes()), value.type_of() as u64);
    let seed = value.tag().map_or(seed, |tag| xxh3_64_with_seed(tag.as_bytes(), seed));
    match value {
        Value::List(list) => {
            list.iter().fold(seed, |sum, item| xxh3_64_with_seed(&fingerprint(item).to_le_bytes(), sum))
        }
        Value::Map(map) => map
            .iter()
            .fold(seed, |sum, (key, value)| sum.wrapping_add(xxh3_64_with_seed(key.as_bytes(), fingerprint(value)))),
        scalar => xxh3_64_with_seed(scalar.scalar_bytes(), seed),
    }
}

/// Old keys to new keys, for entries that kept their place and (most of) their value.
pub fn renamed_keys<'a>(old: &'a Map, new: &'a Map) -> HashMap<&'a Text, &'a Text> {
    let mut renamed = HashMap::new();
    let (mut before, mut after) = (old.iter().peekable(), new.iter().peekable());
    while before.peek().is_some() && after.peek().is_some() {
        if before.peek().map(|(key, _)| key) != after.peek().map(|(key, _)| key) {
            let gone: Vec<(&Text, &Value)> =
                std::iter::from_fn(|| before.next_if(|(key, _)| !new.contains_key(key))).collect();
            let came: Vec<(&Text, &Value)> =
                std::iter::from_fn(|| after.next_if(|(key, _)| !old.contains_key(key))).collect();
            let mut candidates = came.as_slice();
            let reach = (MAX_COMPARISONS / gone.len().max(1)).max(1);
            for (key, value) in gone {
                let is_same = |(_, other): &(&Text, &Value)| {
                    value == *other || likeness(value, other) * 2 > value.children().count()
                };
                if let Some(found) = candidates.iter().take(reach).position(is_same) {
                    renamed.insert(key, candidates[found].0);
                    candidates = &candidates[found + 1..];
                }
            }
        }
        before.next();
        after.next();
    }
    renamed
}
