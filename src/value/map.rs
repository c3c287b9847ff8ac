//! `Map`: keys in their order, with constant-time lookup, insertion, renaming and removal.

use std::fmt;
use std::hash::BuildHasher;
use std::ops::Range;
use std::sync::{Arc, LazyLock};

use hashbrown::{DefaultHashBuilder, HashTable};

use super::lazy::{Content, LazySource, Shared};
use super::pieces::Pieces;
use super::{Text, Value};

/// Up to this many slots, a scan is faster than hashing.
const SCAN_LIMIT: usize = 12;

#[derive(Clone, Default)]
pub struct Map(Shared<Entries>);

#[derive(Clone, Default)]
struct Entries {
    /// A removal leaves a hole, so that emptying a map is linear.
    slots: Pieces<Option<(Text, Value)>>,
    holes: usize,
    /// Slot numbers by key, once the map is too large to scan. Copies share it until a key comes or goes.
    /// They fit in 32 bits because `limits` bounds a file.
    index: Option<Arc<HashTable<u32>>>,
    class: Option<Text>,
    tag: Option<Text>,
}

fn hash_key(key: &str) -> u64 {
    static HASHER: LazyLock<DefaultHashBuilder> = LazyLock::new(DefaultHashBuilder::default);
    HASHER.hash_one(key)
}

impl Entries {
    fn slot_of(&self, key: &str) -> Option<usize> {
        let holds_key = |slot: usize| self.slots[slot].as_ref().is_some_and(|(own, _)| own == key);
        match &self.index {
            None => (0..self.slots.len()).find(|slot| holds_key(*slot)),
            Some(index) => index.find(hash_key(key), |slot| holds_key(*slot as usize)).map(|slot| *slot as usize),
        }
    }

    fn index_slot(&mut self, slot: usize) {
        let hash_slot = |slot: &u32| self.slots[*slot as usize].as_ref().map_or(0, |(key, _)| hash_key(key));
        if let Some(index) = self.index.as_mut().filter(|_| self.slots[slot].is_some()) {
            Arc::make_mut(index).insert_unique(hash_slot(&(slot as u32)), slot as u32, hash_slot);
        }
    }

    fn insert(&mut self, key: Text, value: Value) -> Option<Value> {
        if let Some(slot) = self.slot_of(&key) {
            return self.slots[slot].replace((key, value)).map(|(_, old)| old);
        }
        self.slots.push(Some((key, value)));
        let count = self.slots.len();
        if self.index.is_some() {
            self.index_slot(count - 1);
        } else if count > SCAN_LIMIT {
            self.index = Some(Arc::default());
            (0..count).for_each(|slot| self.index_slot(slot));
        }
        None
    }

    fn take(&mut self, key: &str) -> Option<(usize, Value)> {
        let slot = self.slot_of(key)?;
        if let Some(index) = &mut self.index
            && let Ok(entry) = Arc::make_mut(index).find_entry(hash_key(key), |&other| other as usize == slot)
        {
            entry.remove();
        }
        self.slots[slot].take().map(|(_, value)| (slot, value))
    }

    fn gather(entries: impl IntoIterator<Item = (Text, Value)>) -> Self {
        let entries = entries.into_iter();
        let count = entries.size_hint().0;
        let index = (count > SCAN_LIMIT).then(|| Arc::new(HashTable::with_capacity(count)));
        let mut gathered = Self { slots: Pieces::with_capacity(count), index, ..Self::default() };
        for (key, value) in entries {
            gathered.insert(key, value);
        }
        gathered
    }
}

impl Content for Entries {
    fn read(source: Arc<dyn LazySource>, span: Range<usize>) -> Self {
        Self::gather(source.entries(span))
    }
}

impl Map {
    /// A map that `source` reads from `span` when it is first used.
    pub fn lazy(source: Arc<dyn LazySource>, span: Range<usize>) -> Self {
        Self(Shared::lazy(source, span))
    }

    pub fn len(&self) -> usize {
        let entries = self.0.get();
        entries.slots.len() - entries.holes
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn get(&self, key: &str) -> Option<&Value> {
        let entries = self.0.get();
        entries.slots[entries.slot_of(key)?].as_ref().map(|(_, value)| value)
    }

    /// As `get`, for a single look: a map that has not been read stays so.
    pub fn peek(&self, key: &str) -> Option<Value> {
        self.0.if_unread().map_or_else(|| self.get(key).cloned(), |(source, span)| source.entry(span, key))
    }

    pub fn get_mut(&mut self, key: &str) -> Option<&mut Value> {
        let slot = self.0.get().slot_of(key)?;
        self.0.get_mut().slots[slot].as_mut().map(|(_, value)| value)
    }

    pub fn contains_key(&self, key: &str) -> bool {
        self.0.get().slot_of(key).is_some()
    }

    pub fn iter(&self) -> impl DoubleEndedIterator<Item = (&Text, &Value)> + Clone {
        self.0.get().slots.iter().flatten().map(|(key, value)| (key, value))
    }

    /// An existing key keeps its place and gives back its old value; a new one goes last.
    pub fn insert(&mut self, key: impl Into<Text>, value: Value) -> Option<Value> {
        self.0.get_mut().insert(key.into(), value)
    }

    pub fn remove(&mut self, key: &str) -> Option<Value> {
        let entries = self.0.get_mut();
        let (_, value) = entries.take(key)?;
        entries.holes += 1;
        if entries.holes > SCAN_LIMIT.max(entries.slots.len() / 2) {
            let (class, tag) = (entries.class.take(), entries.tag.take());
            *entries = Entries { class, tag, ..Entries::gather(entries.slots.iter().flatten().cloned()) };
        }
        Some(value)
    }

    /// Gives an entry a key that is not in use, keeping its place. False if that cannot be done.
    pub fn rename(&mut self, key: &str, to: Text) -> bool {
        if self.contains_key(&to) {
            return false;
        }
        let entries = self.0.get_mut();
        let Some((slot, value)) = entries.take(key) else { return false };
        entries.slots[slot] = Some((to, value));
        entries.index_slot(slot);
        true
    }

    /// Each key whose value may differ in `new`, with its value here and there: ours in our order,
    /// then those that only `new` has, in its order. Copies of a large map skip what they share.
    pub fn changed_values<'a>(
        &'a self,
        new: &'a Self,
    ) -> impl Iterator<Item = (&'a Text, Option<&'a Value>, Option<&'a Value>)> {
        let ours = self.paired_with(new).filter(|(_, old, new)| !new.is_some_and(|new| old.is_identical(new)));
        let added = new.paired_with(self).filter(|(_, _, old)| old.is_none());
        ours.map(|(key, old, new)| (key, Some(old), new)).chain(added.map(|(key, new, _)| (key, None, Some(new))))
    }

    /// The entries that `other` does not share with us, each with its value there.
    fn paired_with<'a>(&'a self, other: &'a Self) -> impl Iterator<Item = (&'a Text, &'a Value, Option<&'a Value>)> {
        let (ours, theirs) = (&self.0.get().slots, &other.0.get().slots);
        // Both nearly always have their keys in the same order, which spares hashing them.
        let mut in_order = theirs.apart_from(ours).flatten().peekable();
        ours.apart_from(theirs).flatten().map(move |(key, value)| {
            let next = in_order.next_if(|(next, _)| next == key).map(|(_, value)| value);
            (key, value, next.or_else(|| other.get(key).inspect(|_| _ = in_order.find(|(next, _)| next == key))))
        })
    }

    pub fn class(&self) -> Option<&Text> {
        self.0.if_read()?.class.as_ref()
    }

    pub fn with_class(mut self, class: Option<Text>) -> Self {
        if self.class() != class.as_ref() {
            self.0.get_mut().class = class;
        }
        self
    }

    pub fn tag(&self) -> Option<&Text> {
        self.0.if_read()?.tag.as_ref()
    }

    pub fn with_tag(mut self, tag: Option<Text>) -> Self {
        if self.tag() != tag.as_ref() {
            self.0.get_mut().tag = tag;
        }
        self
    }

    pub(super) fn is_identical(&self, other: &Self) -> bool {
        self.0.is_identical(&other.0)
    }

    pub(super) fn is_plainly_equal(&self, other: &Self) -> bool {
        self.0.is_plainly_equal(&other.0)
    }

    pub(super) fn is_read(&self) -> bool {
        self.0.if_read().is_some()
    }
}

/// Of duplicate keys the last value counts, in the place of the first.
impl<K: Into<Text>> FromIterator<(K, Value)> for Map {
    fn from_iter<I: IntoIterator<Item = (K, Value)>>(entries: I) -> Self {
        Self(Shared::new(Entries::gather(entries.into_iter().map(|(key, value)| (key.into(), value)))))
    }
}

impl PartialEq for Map {
    fn eq(&self, other: &Self) -> bool {
        self.is_plainly_equal(other)
            || (self.class() == other.class()
                && self.tag() == other.tag()
                && self.len() == other.len()
                && self.paired_with(other).all(|(_, ours, theirs)| Some(ours) == theirs))
    }
}

impl fmt::Debug for Map {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.tag().map_or(Ok(()), |tag| write!(out, "{tag} "))?;
        out.write_str(self.class().map_or("", Text::as_str))?;
        out.debug_map().entries(self.iter()).finish()
    }
}
