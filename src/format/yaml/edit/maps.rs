//! Which entries a map needs after its changes, given its duplicate keys and the keys that it
//! inherits through `<<`. Those are overridden in the map and left alone at their anchor.

use std::collections::HashMap;

use super::plan::Addition;
use crate::error::Result;
use crate::format::yaml::tree::{Entry, Role, resolve_entries};
use crate::format::yaml::write::as_stored;
use crate::value::{Delta, Map, MapChange, Text, Value};

/// The keys that `changes` take out of the map.
pub(super) fn departures(changes: &[MapChange]) -> impl Iterator<Item = &Text> {
    changes.iter().filter_map(|change| match change {
        MapChange::Remove { key } | MapChange::Rename { key, .. } => Some(key),
        _ => None,
    })
}

/// The entry that `change` leaves in the map `old`, if any.
pub(super) fn outcome<'a>(change: &'a MapChange, old: &Map) -> Result<Option<(&'a Text, Value)>> {
    let (key, to, delta) = match change {
        MapChange::Remove { .. } => return Ok(None),
        MapChange::Insert { key, value, .. } => return Ok(Some((key, as_stored(value)))),
        MapChange::Edit { key, delta } => (key, key, Some(delta)),
        MapChange::Rename { key, to, delta } => (key, to, delta.as_ref()),
    };
    let before = old.get(key).ok_or_else(Delta::misfit)?;
    let after = delta.map(|delta| delta.apply(before)).transpose()?;
    Ok(Some((to, as_stored(after.as_ref().unwrap_or(before)))))
}

/// The changes to existing keys, by key.
pub(super) fn by_key<'a>(changes: &'a [MapChange], old: &Map) -> Result<HashMap<&'a Text, &'a MapChange>> {
    let mut found = HashMap::new();
    for change in changes {
        let (existing, new) = match change {
            MapChange::Edit { key, .. } | MapChange::Remove { key } => (Some(key), None),
            MapChange::Rename { key, to, .. } => (Some(key), Some(to)),
            MapChange::Insert { key, .. } => (None, Some(key)),
        };
        if existing.is_some_and(|key| !old.contains_key(key)) || new.is_some_and(|key| old.contains_key(key)) {
            return Err(Delta::misfit());
        }
        found.extend(existing.map(|key| (key, change)));
    }
    Ok(found)
}

/// A map's `<<` entries after the edit.
#[derive(Default)]
pub(super) struct Merges {
    pub entries: Vec<Entry>,
    /// The index after the last of them.
    pub end: usize,
    /// Whether one had to go, since it brought a key that must not be there.
    pub is_broken: bool,
}

/// The entries to write: new keys, overrides of inherited ones, and what a broken merge used to bring.
pub(super) fn additions(
    old: &Map,
    entries: &[Entry],
    changes: &[MapChange],
    merges: &Merges,
    kept: &[Entry],
) -> Result<Vec<Addition>> {
    let own = entries.iter().enumerate().filter(|(_, entry)| entry.role == Role::Own);
    let own: HashMap<&Text, usize> = own.map(|(index, entry)| (&entry.key, index)).collect();
    let mut wanted: Vec<(usize, &Text, Value)> = Vec::new();
    for change in changes {
        let before = match change {
            MapChange::Insert { after: None, .. } => 0,
            MapChange::Insert { after: Some(key), .. } => own.get(key).map_or(merges.end, |index| index + 1),
            MapChange::Edit { key, .. } | MapChange::Rename { key, .. } if !own.contains_key(key) => entries.len(),
            _ => continue,
        };
        wanted.extend(outcome(change, old)?.map(|(key, value)| (before, key, value)));
    }
    let mut orphans = Map::default();
    if merges.is_broken {
        orphans = resolve_entries(merges.entries.iter());
        let named = kept.iter().filter(|entry| entry.role != Role::Merge).map(|entry| &entry.key);
        for key in named.chain(departures(changes)).chain(wanted.iter().map(|(_, key, _)| *key)) {
            orphans.remove(key);
        }
    }
    let inherited = resolve_entries(kept.iter().filter(|entry| entry.role == Role::Merge));
    let all = orphans.iter().map(|(key, value)| (merges.end, key, value.clone())).chain(wanted);
    let needed = all.filter(|(_, key, value)| inherited.get(key) != Some(value));
    let mut additions: Vec<Addition> =
        needed.map(|(before, key, value)| Addition { before, key: Some(key.clone()), value }).collect();
    additions.sort_by_key(|addition| addition.before);
    Ok(additions)
}
