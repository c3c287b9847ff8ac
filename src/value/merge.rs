//! Three-way merge by key, and following a path from one version of a value to the next.

use std::collections::HashMap;

use super::align::{align_items, fingerprint, renamed_keys};
use super::{KeyPath, List, Map, Step, Text, Value};

pub struct Merged {
    pub value: Value,
    /// Where both sides changed the same thing, and ours was taken.
    pub conflicts: Vec<KeyPath>,
}

/// Applies the changes from `base` to `ours` on top of `theirs`.
pub fn merge(base: &Value, ours: &Value, theirs: &Value) -> Merged {
    let mut merger = Merger::default();
    let value = merger.values(base, ours, theirs);
    Merged { value, conflicts: merger.conflicts }
}

#[derive(Default)]
struct Merger {
    path: KeyPath,
    conflicts: Vec<KeyPath>,
}

impl Merger {
    fn values(&mut self, base: &Value, ours: &Value, theirs: &Value) -> Value {
        let class = if base.class() == ours.class() { theirs.class() } else { ours.class() }.cloned();
        let tag = if base.tag() == ours.tag() { theirs.tag() } else { ours.tag() };
        match (base, ours, theirs) {
            _ if base == ours => theirs.clone(),
            _ if base == theirs || ours == theirs => ours.clone(),
            (Value::Map(base), Value::Map(ours), Value::Map(theirs)) => {
                Value::Map(self.maps(base, ours, theirs).with_class(class)).with_tag(tag)
            }
            (Value::List(base), Value::List(ours), Value::List(theirs)) => {
                Value::List(self.lists(base, ours, theirs).with_class(class)).with_tag(tag)
            }
            _ => {
                self.conflicts.push(self.path.clone());
                ours.clone()
            }
        }
    }

    /// One entry or item, where `None` is its absence.
    fn child(
        &mut self,
        step: Step,
        base: Option<&Value>,
        ours: Option<&Value>,
        theirs: Option<&Value>,
    ) -> Option<Value> {
        self.path.push(step);
        let merged = match (base, ours, theirs) {
            (Some(base), Some(ours), Some(theirs)) => Some(self.values(base, ours, theirs)),
            (None, Some(ours @ Value::Map(_)), Some(theirs)) => Some(self.values(&Value::empty_map(), ours, theirs)),
            _ if base == ours => theirs.cloned(),
            _ => {
                if base != theirs && ours != theirs {
                    self.conflicts.push(self.path.clone());
                }
                ours.cloned()
            }
        };
        self.path.pop();
        merged
    }

    fn maps(&mut self, base: &Map, ours: &Map, theirs: &Map) -> Map {
        let mut merged = theirs.clone();
        let mut base = base.clone();
        for (key, to) in renamed_keys(&base.clone(), ours) {
            // A new key may equal a removed one by chance, and must not take their scalar for it.
            let is_their_scalar =
                merged.get(key).is_some_and(|value| !value.is_container() && base.get(key) != Some(value));
            if !is_their_scalar && merged.rename(key, to.clone()) {
                base.rename(key, to.clone());
            }
        }
        let added = ours.iter().filter(|(key, _)| !base.contains_key(key));
        let keys: Vec<&Text> = base.iter().chain(added).map(|(key, _)| key).collect();
        for key in keys.into_iter().filter(|key| base.get(key) != ours.get(key)) {
            match self.child(Step::Key(key.clone()), base.get(key), ours.get(key), merged.get(key)) {
                Some(value) => merged.insert(key.clone(), value),
                None => merged.remove(key),
            };
        }
        merged
    }

    fn lists(&mut self, base: &List, ours: &List, theirs: &List) -> List {
        let our_items: Vec<&Value> = ours.iter().collect();
        let mut slots: Vec<Option<Value>> = theirs.iter().cloned().map(Some).collect();
        // What we add goes after the item that precedes it in our list, or last if it was last.
        let mut additions: HashMap<usize, Vec<Value>> = HashMap::new();
        let (mut next_ours, mut next_slot) = (0, 0);
        let places = align_items(base, ours).into_iter().zip(trace_items(base, theirs));
        for ((number, item), (our_place, their_place)) in base.numbered().zip(places) {
            if let Some(place) = our_place {
                additions.entry(next_slot).or_default().extend(our_items[next_ours..place].iter().copied().cloned());
                next_ours = place + 1;
            }
            let their_item = their_place.and_then(|place| slots[place].take());
            let merged = self.child(
                Step::Item(number),
                Some(item),
                our_place.map(|place| our_items[place]),
                their_item.as_ref(),
            );
            match their_place {
                Some(place) => (slots[place], next_slot) = (merged, place + 1),
                None => additions.entry(next_slot).or_default().extend(merged),
            }
        }
        additions.entry(slots.len()).or_default().extend(our_items[next_ours..].iter().copied().cloned());
        let mut items = Vec::new();
        for (place, slot) in slots.into_iter().chain([None]).enumerate() {
            items.extend(additions.remove(&place).into_iter().flatten().chain(slot));
        }
        items.into()
    }
}

/// Where each item of `old` is in `new`, also if it was moved. An item that changed is traced only
/// when it is plainly the same one: a wrong guess would send an edit to a stranger.
fn trace_items(old: &List, new: &List) -> Vec<Option<usize>> {
    let mut places = align_items(old, new);
    if old.shares_numbering(new) {
        return places;
    }
    let (before, after): (Vec<&Value>, Vec<&Value>) = (old.iter().collect(), new.iter().collect());
    let mut taken = vec![false; after.len()];
    let mut unsettled = Vec::new();
    for (index, place) in places.iter_mut().enumerate() {
        match *place {
            Some(at) if before[index] == after[at] => taken[at] = true,
            _ => unsettled.push((index, place.take())),
        }
    }
    let mut free: HashMap<u64, Vec<usize>> = HashMap::new();
    for at in (0..after.len()).rev().filter(|at| !taken[*at]) {
        free.entry(fingerprint(after[at])).or_default().push(at);
    }
    for (index, _) in &unsettled {
        places[*index] = free.get_mut(&fingerprint(before[*index])).and_then(Vec::pop).inspect(|at| taken[*at] = true);
    }
    for (index, guess) in unsettled {
        let is_same = |at: &usize| {
            let in_place = before.len() == after.len() && *at == index;
            !taken[*at] && (in_place || super::align::likeness(before[index], after[*at]) > 0)
        };
        places[index] = places[index].or(guess.filter(is_same));
    }
    places
}

/// The path in `new` to what `path` leads to in `old`; `None` if a list item on the way is gone.
/// The last step may name something that is yet to be made.
pub fn follow(old: &Value, new: &Value, path: &[Step]) -> Option<KeyPath> {
    let Some((step, rest)) = path.split_first().filter(|_| !old.is_identical(new)) else { return Some(path.to_vec()) };
    let moved = match (old, new, step) {
        (Value::List(before), Value::List(after), Step::Item(number)) if !before.shares_numbering(after) => {
            let number_at = |place: usize| after.numbered().nth(place).map(|(number, _)| number);
            Step::Item(match before.numbered().position(|(own, _)| own == *number) {
                Some(index) => number_at(trace_items(before, after)[index]?)?,
                None if after.by_number(*number).is_none() => *number,
                None => after.numbered().last()?.0.checked_add(1)?,
            })
        }
        _ => step.clone(),
    };
    let rest = match (old.child(step), new.child(&moved)) {
        (Some(old), Some(new)) => follow(old, new, rest)?,
        _ => rest.to_vec(),
    };
    Some([vec![moved], rest].concat())
}
