//! Turns the changes to one container into `Piece`s in the order of its text, for `edit` to write.

use std::ops::Range;

use hashbrown::HashTable;

use super::index::{Index, hash_key, table_hash};
use super::scan::Scanner;
use crate::error::Result;
use crate::value::{Delta, ListChange, Map, MapChange, Text, Value};

/// Positions count in the old container.
pub enum Piece<'a> {
    /// Never empty.
    Kept(Range<usize>),
    Removed(usize),
    Changed {
        position: usize,
        key: Option<&'a Text>,
        new_key: Option<&'a Text>,
        delta: Option<&'a Delta>,
    },
    Added {
        before: usize,
        key: Option<&'a Text>,
        value: &'a Value,
    },
}

/// Fills the stretches between `changes` with `Piece::Kept`.
fn with_kept(changes: Vec<Piece>, count: usize) -> Result<Vec<Piece>> {
    let mut pieces = Vec::with_capacity(changes.len() + 2);
    let mut next = 0;
    for change in changes {
        let covered = match &change {
            Piece::Kept(positions) => positions.clone(),
            Piece::Removed(position) | Piece::Changed { position, .. } => *position..position.saturating_add(1),
            Piece::Added { before, .. } => *before..*before,
        };
        if covered.start < next || covered.end > count {
            return Err(Delta::misfit());
        }
        pieces.extend((next < covered.start).then_some(Piece::Kept(next..covered.start)));
        pieces.push(change);
        next = covered.end;
    }
    pieces.extend((next < count).then_some(Piece::Kept(next..count)));
    Ok(pieces)
}

pub fn for_list(changes: &[ListChange], count: usize) -> Result<Vec<Piece<'_>>> {
    let pieces = changes.iter().map(|change| match change {
        ListChange::Edit { index, delta } => {
            Piece::Changed { position: *index, key: None, new_key: None, delta: Some(delta) }
        }
        ListChange::Remove { index } => Piece::Removed(*index),
        ListChange::Insert { before, value } => Piece::Added { before: *before, key: None, value },
    });
    with_kept(pieces.collect(), count)
}

/// All that a delta does at one key of the old map.
struct AtKey<'a> {
    key: &'a Text,
    change: Option<&'a MapChange>,
    followers: Vec<(&'a Text, &'a Value)>,
    /// More than one if the key is duplicated.
    positions: Vec<usize>,
}

/// Every duplicate of a key is removed or renamed, and only the last, which counts, is edited.
pub fn for_map<'a>(
    changes: &'a [MapChange],
    old: &Map,
    scanner: Scanner,
    open: usize,
    index: &Index,
) -> Result<Vec<Piece<'a>>> {
    let mut placed: Vec<(usize, Piece)> = Vec::new();
    let mut by_key: HashTable<AtKey> = HashTable::new();
    let hash = |key: &str| table_hash(hash_key(key));
    for change in changes {
        let key = match change {
            MapChange::Insert { key, .. } if old.contains_key(key) => return Err(Delta::misfit()),
            MapChange::Insert { after: None, key, value } => {
                placed.push((0, Piece::Added { before: 0, key: Some(key), value }));
                continue;
            }
            MapChange::Insert { after: Some(key), .. }
            | MapChange::Edit { key, .. }
            | MapChange::Remove { key }
            | MapChange::Rename { key, .. } => key,
        };
        let slot = by_key.entry(hash(key), |other| other.key == key, |other| hash(other.key));
        let at_key =
            slot.or_insert(AtKey { key, change: None, followers: Vec::new(), positions: Vec::new() }).into_mut();
        match change {
            MapChange::Insert { key, value, .. } => at_key.followers.push((key, value)),
            _ => at_key.change = Some(change),
        }
    }
    for (position, entry) in index.entries.iter().enumerate() {
        let is_here = |other: &AtKey| scanner.string(entry.span(open).start).is_ok_and(|(key, _)| *other.key == *key);
        if let Some(at_key) = by_key.find_mut(table_hash(entry.key_hash), is_here) {
            at_key.positions.push(position);
        }
    }
    // Additions sort before the old entry at their position.
    for AtKey { key, change, followers, positions } in by_key {
        let before = positions.first().ok_or_else(Delta::misfit)? + 1;
        let added = |(new, value)| (before * 2, Piece::Added { before, key: Some(new), value });
        placed.extend(followers.into_iter().map(added));
        for &position in &positions {
            let counts = Some(&position) == positions.last();
            let changed = |new_key, delta| Piece::Changed { position, key: Some(key), new_key, delta };
            let piece = match change {
                Some(MapChange::Remove { .. }) => Piece::Removed(position),
                Some(MapChange::Rename { to, delta, .. }) => changed(Some(to), delta.as_ref().filter(|_| counts)),
                Some(MapChange::Edit { delta, .. }) if counts => changed(None, Some(delta)),
                _ => continue,
            };
            placed.push((position * 2 + 1, piece));
        }
    }
    placed.sort_by_key(|(place, _)| *place);
    with_kept(placed.into_iter().map(|(_, piece)| piece).collect(), index.entries.len())
}
