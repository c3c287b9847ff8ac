//! The one validating pass over a text. It builds no values, only an `Index` of where the entries
//! of big containers lie, so that `read` and `edit` need not scan those again.

use std::hash::{BuildHasher, Hasher};
use std::ops::Range;
use std::sync::{Arc, LazyLock};

use hashbrown::hash_table::Entry as Slot;
use hashbrown::{DefaultHashBuilder, HashTable};

use super::lookahead::{Lookahead, Skimmer};
use super::scan::{Grammar, Next, Scanner};
use super::skim;
use crate::error::Result;
use crate::limits;

/// A smaller container is scanned again whenever it is needed.
pub const INDEXED_BYTES: usize = skim::REACH;
/// Up to this many keys, comparing each pair is faster than a table.
const PAIRWISE_KEYS: usize = 16;
const REPORTED_DUPLICATES: usize = 10;

/// Offsets count from the container's opening bracket, so versions of a file share the index of
/// every container that an edit only moved.
#[derive(Clone, Copy)]
pub struct Entry {
    /// Where the key starts; for a list item, the same as `value`.
    pub start: u32,
    pub value: u32,
    pub end: u32,
    pub key_hash: u32,
}

impl Entry {
    pub fn span(&self, container: usize) -> Range<usize> {
        container + self.start as usize..container + self.end as usize
    }

    pub fn value_span(&self, container: usize) -> Range<usize> {
        container + self.value as usize..container + self.end as usize
    }
}

#[derive(Default)]
pub struct Index {
    pub entries: Vec<Entry>,
    /// The indexes of big children, by ascending position in `entries`.
    pub nested: Vec<(usize, Arc<Index>)>,
}

/// A value's place in a text.
#[derive(Clone)]
pub struct Node {
    pub span: Range<usize>,
    pub index: Option<Arc<Index>>,
}

impl Index {
    pub fn child(&self, container: usize, position: usize) -> Node {
        let found = self.nested.binary_search_by_key(&position, |(own, _)| *own).ok();
        Node { span: self.entries[position].value_span(container), index: found.map(|at| self.nested[at].1.clone()) }
    }
}

impl Node {
    /// The index of this container, made now if it has none.
    pub fn index_in(&self, scanner: Scanner) -> Result<Arc<Index>> {
        if let Some(index) = &self.index {
            return Ok(index.clone());
        }
        let mut validator = Validator::new(scanner);
        validator.entries.reserve(PAIRWISE_KEYS);
        validator.entries_of(self.span.start, 1)?;
        Ok(Arc::new(validator.take_index(0)))
    }
}

#[inline(always)]
pub fn hash_key(key: &str) -> u32 {
    static SEEDED: LazyLock<DefaultHashBuilder> = LazyLock::new(DefaultHashBuilder::default);
    let mut hasher = SEEDED.build_hasher();
    hasher.write(key.as_bytes());
    hasher.finish() as u32
}

/// Spreads a key's hash over the 64 bits that `HashTable` looks at.
pub fn table_hash(key_hash: u32) -> u64 {
    u64::from(key_hash) << 32 | u64::from(key_hash)
}

pub struct Outline {
    /// `None` when the text holds only whitespace and comments.
    pub root: Option<Node>,
    pub duplicate_warnings: Vec<String>,
}

pub fn validate(text: &str, grammar: Grammar) -> Result<Outline> {
    // Offsets are kept in 32 bits.
    limits::check_size(text.len() as u64)?;
    Lookahead::beside(text.as_bytes(), |skimmer| {
        outline(Validator { skimmer, ..Validator::new(Scanner::new(text, grammar)) })
    })
}

fn outline(mut validator: Validator<'_>) -> Result<Outline> {
    let scanner = validator.scanner;
    let start = scanner.skip_blank(0)?;
    if start == scanner.text.len() {
        return Ok(Outline { root: None, duplicate_warnings: Vec::new() });
    }
    let end = validator.value_end(start, 0)?;
    scanner.expect_end(end)?;
    let root = Node { span: start..end, index: validator.nested.pop().map(|(_, index)| index) };
    Ok(Outline { root: Some(root), duplicate_warnings: validator.duplicate_warnings()? })
}

struct Validator<'a> {
    scanner: Scanner<'a>,
    skimmer: Skimmer<'a>,
    /// The entries so far of all open containers, outermost first.
    entries: Vec<Entry>,
    /// Finished indexes, each with the place in `entries` of the entry it belongs to.
    nested: Vec<(usize, Arc<Index>)>,
    /// Where repeated keys start.
    duplicates: Vec<usize>,
}

impl<'a> Validator<'a> {
    fn new(scanner: Scanner<'a>) -> Self {
        Self { scanner, skimmer: Skimmer::default(), entries: Vec::new(), nested: Vec::new(), duplicates: Vec::new() }
    }

    #[inline(always)]
    fn value_end(&mut self, at: usize, depth: usize) -> Result<usize> {
        if !matches!(self.scanner.byte(at), b'{' | b'[') {
            return self.scanner.scalar_end(at);
        }
        if depth + skim::LEVELS <= limits::MAX_DEPTH
            && let Some(length) = self.skimmer.container_length(self.scanner.text.as_bytes(), at)
        {
            return Ok(at + length);
        }
        let first = self.entries.len();
        let end = self.entries_of(at, depth + 1)?;
        if end - at < INDEXED_BYTES {
            self.entries.truncate(first);
        } else {
            let index = self.take_index(first);
            self.nested.push((first, Arc::new(index)));
        }
        Ok(end)
    }

    /// Pushes the entries of the container at `open`, and gives its end.
    fn entries_of(&mut self, open: usize, depth: usize) -> Result<usize> {
        let scanner = self.scanner;
        let is_map = scanner.byte(open) == b'{';
        let closer = if is_map { b'}' } else { b']' };
        let first = self.entries.len();
        // One bit for each key's hash: most small maps show here that they have no duplicate.
        let (mut seen, mut seen_twice) = (0u64, 0u64);
        let mut next = scanner.first_entry(open, closer, depth)?;
        loop {
            let start = match next {
                Next::Entry(start) => start,
                Next::End(end) => {
                    if seen_twice != 0 {
                        self.find_duplicates(open, first);
                    }
                    return Ok(end);
                }
            };
            let (mut value, mut key_hash) = (start, 0);
            if is_map {
                let key;
                (key, value) = scanner.key(start)?;
                key_hash = hash_key(&key);
                seen_twice |= seen & 1 << (key_hash % 64);
                seen |= 1 << (key_hash % 64);
            }
            let end = self.value_end(value, depth)?;
            let relative = |at: usize| (at - open) as u32;
            self.entries.push(Entry { start: relative(start), value: relative(value), end: relative(end), key_hash });
            next = scanner.next_entry(end, closer)?;
        }
    }

    #[inline(never)]
    fn take_index(&mut self, first: usize) -> Index {
        let own = self.nested.partition_point(|(place, _)| *place < first);
        let nested = self.nested.drain(own..).map(|(place, index)| (place - first, index)).collect();
        let entries = if first == 0 { std::mem::take(&mut self.entries) } else { self.entries.split_off(first) };
        Index { entries, nested }
    }

    #[inline(never)]
    fn find_duplicates(&mut self, open: usize, first: usize) {
        let entries = &self.entries[first..];
        let key = |entry: &Entry| self.scanner.string(entry.span(open).start).ok().map(|(key, _)| key);
        let same_key = |one: &Entry, other: &Entry| one.key_hash == other.key_hash && key(one) == key(other);
        let is_small = entries.len() <= PAIRWISE_KEYS;
        let mut table: HashTable<u32> = HashTable::with_capacity(if is_small { 0 } else { entries.len() });
        let hash_at = |position: &u32| table_hash(entries[*position as usize].key_hash);
        for (position, entry) in (0u32..).zip(entries) {
            let is_repeated = if is_small {
                entries[..position as usize].iter().any(|earlier| same_key(earlier, entry))
            } else {
                match table.entry(hash_at(&position), |other| same_key(&entries[*other as usize], entry), hash_at) {
                    Slot::Occupied(_) => true,
                    Slot::Vacant(slot) => {
                        slot.insert(position);
                        false
                    }
                }
            };
            if is_repeated {
                self.duplicates.push(entry.span(open).start);
            }
        }
    }

    fn duplicate_warnings(mut self) -> Result<Vec<String>> {
        self.duplicates.sort_unstable();
        let mut warnings = Vec::new();
        for &at in self.duplicates.iter().take(REPORTED_DUPLICATES) {
            let cause = format!("duplicate key {:?}; the last one counts", self.scanner.string(at)?.0);
            warnings.push(self.scanner.fault(at, &cause).to_string());
        }
        if self.duplicates.len() > REPORTED_DUPLICATES {
            warnings.push(format!("{} more duplicate keys", self.duplicates.len() - REPORTED_DUPLICATES));
        }
        Ok(warnings)
    }
}
