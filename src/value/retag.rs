//! `retag`: gives data that was edited in a view without tags its tags back. A tag stays with its
//! key when the value is changed, and goes along when the value is moved. Such a view tells of a move
//! only in that a value is gone from one place and an equal one has come to another. A new map or list
//! that equals one with tags is taken for a copy of it.

use std::collections::{HashMap, VecDeque};

use super::align::{align_items, fingerprint, likeness, renamed_keys};
use super::{List, Step, Value};

/// The most containers to compare for likeness with one that was both moved and changed.
const MAX_CANDIDATES: usize = 64;

/// `edited` with the tags of `original`. It was made from `shown`, which is `original.without_tags()`.
pub fn retag(original: &Value, shown: &Value, edited: &Value) -> Value {
    let (top, mut departed) = (Old { tagged: original, shown }, Departed::default());
    departed.gather(top, edited);
    departed.note_models(top);
    departed.kept(top, None, edited)
}

/// A part of the original, with and without its tags.
#[derive(Clone, Copy)]
struct Old<'a> {
    tagged: &'a Value,
    shown: &'a Value,
}

impl<'a> Old<'a> {
    fn has_tags(self) -> bool {
        !self.tagged.is_identical(self.shown)
    }

    fn children(self) -> Vec<(Step, Self)> {
        let both = self.tagged.children().zip(self.shown.children());
        both.map(|((step, tagged), (_, shown))| (step, Self { tagged, shown })).collect()
    }

    /// For each child of `edited`, the position of the child here that it was.
    fn origins(self, edited: &Value) -> Vec<Option<usize>> {
        match (self.shown, edited) {
            (Value::Map(shown), Value::Map(edited)) => {
                let renamed = renamed_keys(shown, edited);
                let names = shown.iter().map(|(key, _)| renamed.get(key).copied().unwrap_or(key));
                let positions: HashMap<_, usize> = names.zip(0..).collect();
                edited.iter().map(|(key, _)| positions.get(key).copied()).collect()
            }
            (Value::List(shown), Value::List(edited)) => item_origins(shown, edited),
            _ => vec![None; edited.child_count()],
        }
    }
}

/// Items that stayed, then those that were moved, then those that were changed in place.
fn item_origins(shown: &List, edited: &List) -> Vec<Option<usize>> {
    let items: Vec<&Value> = edited.iter().collect();
    let places = align_items(shown, edited);
    let (mut origins, mut loose) = (vec![None; items.len()], HashMap::<u64, VecDeque<usize>>::new());
    for (index, (item, place)) in shown.iter().zip(&places).enumerate() {
        match place.filter(|place| items[*place] == item) {
            Some(place) => origins[place] = Some(index),
            None => loose.entry(fingerprint(item)).or_default().push_back(index),
        }
    }
    for (origin, item) in origins.iter_mut().zip(items).filter(|(origin, _)| origin.is_none()) {
        *origin = loose.get_mut(&fingerprint(item)).and_then(VecDeque::pop_front);
    }
    for index in loose.into_values().flatten() {
        if let Some(place) = places[index] {
            origins[place].get_or_insert(index);
        }
    }
    origins
}

/// What the edit removed, and all inside it.
#[derive(Default)]
struct Departed<'a> {
    /// Each before those inside it.
    all: Vec<Departure<'a>>,
    /// Positions in `all`. Those that were taken are dropped from the front, but the last always stays.
    by_fingerprint: HashMap<u64, VecDeque<usize>>,
    containers_with_tags: Vec<(Step, Old<'a>)>,
    /// The maps and lists that have tags in them, removed or not, by fingerprint.
    models: HashMap<u64, Old<'a>>,
}

struct Departure<'a> {
    step: Step,
    old: Old<'a>,
    /// The position of the first that is not inside it.
    end: usize,
    is_taken: bool,
}

impl<'a> Departed<'a> {
    fn gather(&mut self, old: Old<'a>, edited: &Value) {
        if old.shown == edited {
            return;
        }
        let mut children: Vec<_> = old.children().into_iter().map(Some).collect();
        for (origin, (_, new)) in old.origins(edited).into_iter().zip(edited.children()) {
            if let Some((_, child)) = origin.and_then(|origin| children[origin].take()) {
                self.gather(child, new);
            }
        }
        children.into_iter().flatten().for_each(|(step, child)| self.add(step, child));
    }

    fn add(&mut self, step: Step, old: Old<'a>) {
        let position = self.all.len();
        self.by_fingerprint.entry(fingerprint(old.shown)).or_default().push_back(position);
        self.all.push(Departure { step: step.clone(), old, end: position, is_taken: false });
        if old.shown.is_container() && old.has_tags() {
            self.containers_with_tags.push((step, old));
        }
        old.children().into_iter().for_each(|(step, child)| self.add(step, child));
        self.all[position].end = self.all.len();
    }

    fn note_models(&mut self, old: Old<'a>) {
        if old.shown.child_count() > 0 && old.has_tags() {
            self.models.entry(fingerprint(old.shown)).or_insert(old);
            old.children().into_iter().for_each(|(_, child)| self.note_models(child));
        }
    }

    /// The removed value that equals `new`: one that had the same key, or else the next in order. What
    /// went along inside another comes into question only when nothing else does.
    fn take_equal(&mut self, step: Option<&Step>, new: &Value) -> Option<Old<'a>> {
        let equals = self.by_fingerprint.get_mut(&fingerprint(new))?;
        while equals.len() > 1 && self.all[equals[0]].is_taken {
            equals.pop_front();
        }
        let is_namesake = |at: &&usize| !self.all[**at].is_taken && Some(&self.all[**at].step) == step;
        let position = *equals.iter().take(MAX_CANDIDATES).find(is_namesake).or(equals.front())?;
        let Departure { old, end, .. } = self.all[position];
        self.all[position..end].iter_mut().for_each(|departure| departure.is_taken = true);
        Some(old).filter(|old| old.shown == new)
    }

    /// `new`, which stands in the place of `old`.
    fn kept(&mut self, old: Old<'a>, step: Option<&Step>, new: &Value) -> Value {
        if old.shown == new {
            return old.tagged.clone();
        }
        match self.take_equal(step, new).filter(|moved| moved.has_tags()) {
            Some(moved) => moved.tagged.clone(),
            None if !old.shown.is_container() && !new.is_container() => new.clone().with_tag(old.tagged.tag()),
            None if old.shown.type_of() == new.type_of() => self.with_children(Some(old), new),
            None => self.with_children(None, new),
        }
    }

    /// `new`, which stands where nothing stood.
    fn arrived(&mut self, step: &Step, new: &Value) -> Value {
        let moved = self.take_equal(Some(step), new);
        let copied = || self.models.get(&fingerprint(new)).copied().filter(|model| model.shown == new);
        if let Some(source) = moved.or_else(copied) {
            return source.tagged.clone();
        }
        let candidates = self.containers_with_tags.iter().take(MAX_CANDIDATES);
        let alike = candidates.filter(|(_, old)| old.shown.type_of() == new.type_of()).find(|(own, old)| {
            let share = likeness(old.shown, new) * 2;
            share > old.shown.child_count() || (share > 0 && own == step)
        });
        self.with_children(alike.map(|(_, old)| *old), new)
    }

    fn with_children(&mut self, old: Option<Old<'a>>, new: &Value) -> Value {
        let (children, origins) = old.map(|old| (old.children(), old.origins(new))).unwrap_or_default();
        let mut tagged = new.clone().with_tag(old.and_then(|old| old.tagged.tag()));
        for (position, (step, child)) in new.children().enumerate() {
            let child = match origins.get(position).copied().flatten() {
                Some(origin) => self.kept(children[origin].1, Some(&step), child),
                None => self.arrived(&step, child),
            };
            if let Some(place) = tagged.at_mut(&[step]) {
                *place = child;
            }
        }
        tagged
    }
}
