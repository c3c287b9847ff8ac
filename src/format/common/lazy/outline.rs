//! `Outline`: where the entries of a text's large containers lie. A small container is scanned again
//! whenever it is needed. A scanner fills the outline through an `Outliner`, which after an edit
//! lets it skip every run of entries that the edit only moved.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use crate::format::splices::Moves;

/// Fuzzing has to reach the skipping with its small inputs.
const LARGE_BYTES: usize = if cfg!(feature = "fuzz") { 16 } else { 1024 };

/// Something in a container: its head, such as a key or a start tag, and then its value. Offsets fit
/// in 32 bits because `limits` bounds the text.
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
pub struct Entry {
    start: u32,
    value: u32,
    end: u32,
}

impl Entry {
    pub fn new(start: usize, value: usize, end: usize) -> Self {
        Self { start: start as u32, value: value as u32, end: end as u32 }
    }

    pub fn start(self) -> usize {
        self.start as usize
    }

    pub fn value(self) -> usize {
        self.value as usize
    }

    pub fn end(self) -> usize {
        self.end as usize
    }

    pub fn span(self) -> Range<usize> {
        self.start()..self.end()
    }

    pub fn value_span(self) -> Range<usize> {
        self.value()..self.end()
    }

    fn moved(self, from: usize, to: usize) -> Self {
        let moved = |at: u32| at.wrapping_add(to.wrapping_sub(from) as u32);
        Self { start: moved(self.start), value: moved(self.value), end: moved(self.end) }
    }
}

/// Where a container starts, and its kind. Entries must scan alike in all containers of one kind. Of
/// two containers that start together, the outer one has the lower kind.
pub type Container = (usize, u8);

/// The entries of one container.
#[derive(Clone)]
pub struct Entries {
    container: usize,
    /// Counted from `container`, so that versions of a text share those of a container that only moved.
    relative: Arc<Vec<Entry>>,
}

impl Entries {
    pub fn len(&self) -> usize {
        self.relative.len()
    }

    pub fn is_empty(&self) -> bool {
        self.relative.is_empty()
    }

    pub fn get(&self, position: usize) -> Option<Entry> {
        self.relative.get(position).map(|entry| entry.moved(0, self.container))
    }

    pub fn at(&self, position: usize) -> Entry {
        self.relative[position].moved(0, self.container)
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = Entry> + use<> {
        let entries = self.clone();
        (0..self.len()).map(move |position| entries.at(position))
    }
}

#[derive(Default)]
pub struct Outline(BTreeMap<Container, Arc<Vec<Entry>>>);

impl Outline {
    /// `None` for a small container.
    pub fn entries(&self, container: Container, end: usize) -> Option<Entries> {
        let relative = is_large(container, end).then(|| self.0.get(&container))??;
        Some(Entries { container: container.0, relative: relative.clone() })
    }
}

fn is_large((start, _): Container, end: usize) -> bool {
    end - start >= LARGE_BYTES
}

/// A container that is being scanned.
pub struct Open<'a> {
    container: Container,
    /// Where its entries start among the pending ones.
    first: usize,
    /// What it was before the edit.
    earlier: Option<(Container, &'a [Entry])>,
}

#[derive(Default)]
pub struct Outliner<'a> {
    outline: Outline,
    /// The entries so far of all open containers, outermost first.
    pending: Vec<Entry>,
    earlier: Option<(&'a Outline, &'a Moves)>,
}

impl<'a> Outliner<'a> {
    /// `earlier` is the outline of the text that an edit made this one from.
    pub fn new(earlier: Option<(&'a Outline, &'a Moves)>) -> Self {
        Self { earlier, ..Self::default() }
    }

    pub fn open(&self, container @ (start, kind): Container) -> Open<'a> {
        let earlier = self.earlier.and_then(|(outline, moves)| {
            let find = |start: usize| outline.0.get_key_value(&(start, kind));
            // The text as a whole has no first byte of its own to be traced by.
            let (old, entries) =
                moves.origin(start).and_then(|old| find(old.start)).or_else(|| find(0).filter(|_| start == 0))?;
            Some((*old, entries.as_slice()))
        });
        Open { container, first: self.pending.len(), earlier }
    }

    /// Given that an entry starts `at`, takes over the entries from there that were only moved, and says
    /// where to scan on. That is always the start of an entry, so all that the scanner could have looked
    /// at to end the one before is unchanged too.
    pub fn skip_unchanged(&mut self, open: &Open, at: usize) -> usize {
        let (Some((outline, moves)), Some(((old_start, kind), entries))) = (self.earlier, open.earlier) else {
            return at;
        };
        let Some(unchanged) = moves.origin(at) else { return at };
        let starts = |entry: &Entry| old_start + entry.start();
        let Ok(first) = entries.binary_search_by_key(&unchanged.start, starts) else { return at };
        let last = entries.partition_point(|entry| starts(entry) < unchanged.end) - 1;
        if last == first {
            return at;
        }
        let (from, resumed) = (unchanged.start, starts(&entries[last]));
        let (old_offset, offset) = (from - old_start, at - open.container.0);
        self.pending.extend(entries[first..last].iter().map(|entry| entry.moved(old_offset, offset)));
        let inner = outline.0.range((from, 0).max((old_start, kind + 1))..(resumed, 0));
        self.outline.0.extend(inner.map(|((start, kind), entries)| ((start - from + at, *kind), entries.clone())));
        resumed - from + at
    }

    pub fn push(&mut self, open: &Open, entry: Entry) {
        self.pending.push(entry.moved(open.container.0, 0));
    }

    pub fn has_entries(&self, open: &Open) -> bool {
        self.pending.len() > open.first
    }

    pub fn close(&mut self, open: Open, end: usize) {
        if is_large(open.container, end) {
            self.keep(open);
        } else {
            self.pending.truncate(open.first);
        }
    }

    /// Closes a container and puts it in the outline, whatever its size.
    pub fn keep(&mut self, open: Open) -> Entries {
        let container = open.container;
        let entries = self.take(open);
        self.outline.0.insert(container, entries.relative.clone());
        entries
    }

    /// Closes a container that was scanned for its entries alone.
    pub fn take(&mut self, open: Open) -> Entries {
        let own = if open.first == 0 { std::mem::take(&mut self.pending) } else { self.pending.split_off(open.first) };
        Entries { container: open.container.0, relative: Arc::new(own) }
    }

    pub fn finish(self) -> Outline {
        self.outline
    }
}
