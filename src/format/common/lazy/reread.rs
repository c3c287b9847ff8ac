//! The value of an edited text. A node that is spelled like one of the previous version takes that
//! one's value, and all others are read and checked as if the file were new. The edit's intent plays
//! no part, so the result can be used to judge the edit.
//!
//! What is read here is read at once: a lazy value would keep this version of the text alive.

use std::borrow::Cow;

use super::{Children, Grammar, Reader, Shape};
use crate::error::Result;
use crate::format::splices::Moves;
use crate::value::{Map, Text, Value};

/// A node of the previous version, and its value.
type Earlier<'a, G> = (&'a [<G as Grammar>::Mark], &'a Value);

struct Rereader<'a, G: Grammar> {
    reader: &'a Reader<G>,
    previous: &'a Reader<G>,
    moves: &'a Moves,
}

impl<G: Grammar> Reader<G> {
    /// `value` is that of `previous`, whose text `moves` turned into ours.
    pub fn reread(&self, previous: &Self, value: &Value, moves: &Moves) -> Result<Value> {
        let earlier = Some((&[previous.grammar.root()][..], value));
        Rereader { reader: self, previous, moves }.value(&[self.grammar.root()], 0, earlier)
    }

    /// The value of one node, with everything in it read.
    pub fn read(&self, node: &[G::Mark]) -> Result<Value> {
        Rereader { reader: self, previous: self, moves: &Moves::default() }.value(node, 0, None)
    }
}

impl<G: Grammar> Rereader<'_, G> {
    fn value(&self, node: &[G::Mark], depth: usize, earlier: Option<Earlier<G>>) -> Result<Value> {
        let is_map = match self.reader.grammar.shape(node)? {
            Shape::Scalar(value) => return Ok(value),
            shape => matches!(shape, Shape::Map),
        };
        let children = self.reader.children_at(node, depth)?;
        let earlier = earlier.filter(|(_, old)| old.is_container() && matches!(old, Value::Map(_)) == is_map);
        let old_children = earlier.map(|(node, _)| self.previous.children(node)).transpose()?;
        let (old_map, old_values) = match earlier {
            Some((_, Value::Map(map))) => (Some(map), Vec::from_iter(map.iter().map(|(_, value)| value))),
            Some((_, Value::List(list))) => (None, Vec::from_iter(list.iter())),
            _ => (None, Vec::new()),
        };
        debug_assert_eq!(old_values.len(), old_children.as_ref().map_or(0, |old| old.len()));
        let (mut values, mut next) = (Vec::with_capacity(children.len()), 0);
        for (position, child) in children.nodes().enumerate() {
            let earlier = old_children.as_deref().and_then(|old| {
                let found = self.trace(children.keys().get(position), child[0], old, next)?;
                next = found + 1;
                Some((old.node(found), old_values[found]))
            });
            values.push(match earlier {
                Some((old, value)) if self.reader.is_alike(child, self.previous, old) => Cow::Borrowed(value),
                _ => Cow::Owned(
                    self.value(child, depth + 1, earlier)
                        .map_err(|error| Reader::<G>::under(error, &children, position))?,
                ),
            });
        }
        Ok(match old_map.zip(old_children) {
            _ if !is_map => Value::List(values.into_iter().map(Cow::into_owned).collect()),
            Some((map, old)) => Value::Map(updated(map, old.keys(), children.keys(), values)),
            None => Value::Map(children.keys().iter().cloned().zip(values.into_iter().map(Cow::into_owned)).collect()),
        })
    }

    /// Which old child a new one may be: that of the same key, or else the one whose text it has taken
    /// over. `likely` is tried first. A wrong answer costs only time.
    fn trace(&self, key: Option<&Text>, mark: G::Mark, old: &Children<G::Mark>, likely: usize) -> Option<usize> {
        if let Some(key) = key {
            let found = if old.keys().get(likely) == Some(key) { Some(likely) } else { old.position(key) };
            if found.is_some() {
                return found;
            }
        }
        let (wanted, anchor) = (self.moves.origin(G::anchor(mark))?.start, |position| G::anchor(old.node(position)[0]));
        let (mut low, mut high, mut middle) = (0, old.len(), likely.min(old.len().saturating_sub(1)));
        while low < high {
            match anchor(middle).cmp(&wanted) {
                std::cmp::Ordering::Equal => return Some(middle),
                std::cmp::Ordering::Less => low = middle + 1,
                std::cmp::Ordering::Greater => high = middle,
            }
            middle = low.midpoint(high);
        }
        None
    }
}

/// The map of `keys` and `values`, sharing with `old` what it can. A borrowed value is the old one of
/// its key, if `old` has that key.
fn updated(old: &Map, old_keys: &[Text], keys: &[Text], values: Vec<Cow<Value>>) -> Map {
    // From the first key that is out of its old order, all are removed and added again at the end.
    let (mut staying, mut gone) = (0, Vec::new());
    for key in old_keys {
        if keys.get(staying) == Some(key) { staying += 1 } else { gone.push(key) }
    }
    if gone.len() > staying / 2 {
        return keys.iter().cloned().zip(values.into_iter().map(Cow::into_owned)).collect();
    }
    let mut map = old.clone();
    gone.into_iter().for_each(|key| _ = map.remove(key));
    for (position, (key, value)) in keys.iter().zip(values).enumerate() {
        if position >= staying || matches!(value, Cow::Owned(_)) {
            map.insert(key.clone(), value.into_owned());
        }
    }
    map
}
