//! `Children`: the entries of one map or the items of one list, each as the marks that spell it.

use std::hash::BuildHasher;
use std::sync::LazyLock;

use hashbrown::{DefaultHashBuilder, HashTable};

use crate::value::Text;

/// Up to this many keys, a scan is faster than hashing.
const SCAN_LIMIT: usize = 12;

pub struct Children<Mark> {
    /// Child by child, and in the order of the text within a child.
    marks: Vec<Mark>,
    /// Where each child's marks end.
    ends: Vec<u32>,
    /// Empty for a list.
    keys: Vec<Text>,
    /// Positions by key, once there are too many to scan.
    index: HashTable<u32>,
}

fn hash_key(key: &str) -> u64 {
    static HASHER: LazyLock<DefaultHashBuilder> = LazyLock::new(DefaultHashBuilder::default);
    HASHER.hash_one(key)
}

impl<Mark> Children<Mark> {
    /// An item goes on until the next mark that `starts_item`.
    pub fn list(marks: Vec<Mark>, starts_item: impl Fn(&Mark) -> bool) -> Self {
        let ends = (1..=marks.len()).filter(|next| marks.get(*next).is_none_or(&starts_item));
        Self { ends: ends.map(|end| end as u32).collect(), marks, keys: Vec::new(), index: HashTable::new() }
    }

    pub fn len(&self) -> usize {
        self.ends.len()
    }

    pub fn mark_count(&self) -> usize {
        self.marks.len()
    }

    pub fn node(&self, position: usize) -> &[Mark] {
        let start = position.checked_sub(1).map_or(0, |previous| self.ends[previous]);
        &self.marks[start as usize..self.ends[position] as usize]
    }

    pub fn nodes(&self) -> impl ExactSizeIterator<Item = &[Mark]> + Clone {
        (0..self.len()).map(|position| self.node(position))
    }

    pub fn keys(&self) -> &[Text] {
        &self.keys
    }

    pub fn position(&self, key: &str) -> Option<usize> {
        if self.keys.len() <= SCAN_LIMIT {
            return self.keys.iter().position(|own| own == key);
        }
        self.index
            .find(hash_key(key), |position| self.keys[*position as usize] == key)
            .map(|position| *position as usize)
    }
}

/// Sorts marks into the entries of a map, which come in the order of their first marks.
pub struct Gatherer<Mark> {
    /// Its `ends` are only the counts so far.
    children: Children<Mark>,
    /// The entry that each mark belongs to.
    owners: Vec<u32>,
}

impl<Mark: Copy> Gatherer<Mark> {
    pub fn with_capacity(marks: usize) -> Self {
        let (ends, keys) = (Vec::with_capacity(marks), Vec::with_capacity(marks));
        let children = Children { marks: Vec::with_capacity(marks), ends, keys, index: HashTable::new() };
        Self { children, owners: Vec::with_capacity(marks) }
    }

    /// Says whether the key is new.
    pub fn add(&mut self, key: &str, mark: Mark) -> bool {
        let Children { marks, ends, keys, index } = &mut self.children;
        let (known, hash_at) = (keys.len(), |position: &u32| hash_key(&keys[*position as usize]));
        let owner = match self.owners.last() {
            Some(previous) if keys[*previous as usize] == key => *previous as usize,
            _ if known < SCAN_LIMIT => keys.iter().position(|own| own == key).unwrap_or(known),
            _ => {
                if index.is_empty() {
                    index.reserve(keys.capacity(), hash_at);
                    (0..known as u32)
                        .for_each(|position| _ = index.insert_unique(hash_at(&position), position, hash_at));
                }
                let entry = index.entry(hash_key(key), |position| keys[*position as usize] == key, hash_at);
                *entry.or_insert(known as u32).get() as usize
            }
        };
        if owner == known {
            keys.push(key.into());
            ends.push(0);
        }
        ends[owner] += 1;
        marks.push(mark);
        self.owners.push(owner as u32);
        owner == known
    }

    pub fn finish(self) -> Children<Mark> {
        let Self { mut children, owners } = self;
        let mut total = 0;
        for end in &mut children.ends {
            total += *end;
            *end = total;
        }
        if !owners.is_sorted() {
            let mut free = children.ends.clone();
            for (owner, mark) in owners.into_iter().zip(children.marks.clone()).rev() {
                free[owner as usize] -= 1;
                children.marks[free[owner as usize] as usize] = mark;
            }
        }
        children
    }
}
