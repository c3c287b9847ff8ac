//! The `Editor`'s step for a map: edits, renames, duplicate keys, and keys inherited through `<<`,
//! which are overridden here and left alone at their anchor.

use std::collections::{HashMap, HashSet};

use super::walk::{Addition, Editor, Member, Plan, Site};
use crate::error::Result;
use crate::format::yaml::tree::{Entry, NodeId, Role, merge_sources, resolve_entries};
use crate::format::yaml::write::as_stored;
use crate::value::{Delta, Map, MapChange, Step, Text, Value};

/// The keys that `changes` take out of the map.
pub fn departures(changes: &[MapChange]) -> impl Iterator<Item = &Text> {
    changes.iter().filter_map(|change| match change {
        MapChange::Remove { key } | MapChange::Rename { key, .. } => Some(key),
        _ => None,
    })
}

/// The entry that `change` leaves in the map `old`, if any.
pub fn outcome<'a>(change: &'a MapChange, old: &Map) -> Result<Option<(&'a Text, Value)>> {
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
fn by_key<'a>(changes: &'a [MapChange], old: &Map) -> Result<HashMap<&'a Text, &'a MapChange>> {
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
struct Merges {
    entries: Vec<Entry>,
    /// The index after the last of them.
    end: usize,
    /// Whether one had to go, since it brought a key that must not be there.
    is_broken: bool,
}

impl Editor<'_> {
    pub fn map(&mut self, id: NodeId, old: &Map, changes: &[MapChange], site: Site) -> Result<Value> {
        let tree = self.tree;
        let (entries, changed) = (tree.entries(id, old), by_key(changes, old)?);
        let departed: HashSet<&Text> = departures(changes).collect();
        let inside = self.site_inside(id, site);
        let (mut plan, mut merges, mut kept) = (Plan::default(), Merges::default(), Vec::with_capacity(entries.len()));
        for ((key, value), entry) in tree.pairs(id).zip(entries.iter()) {
            let mut is_removed = false;
            let (mut name, mut delta) = (&entry.key, None);
            match (entry.role, changed.get(&entry.key)) {
                (Role::Own, Some(MapChange::Edit { delta: own, .. })) => delta = Some(own),
                (Role::Own, Some(MapChange::Rename { to, delta: own, .. })) => (name, delta) = (to, own.as_ref()),
                (Role::Own | Role::Shadowed, _) => is_removed = departed.contains(&entry.key),
                (Role::Merge, _) => {}
            }
            if !is_removed {
                let checkpoint = self.checkpoint();
                if *name != entry.key || self.has_unsettled_alias(key) {
                    self.set_key(key, name, inside);
                }
                let new = self.visit_child(Step::Key(name.clone()), value, &entry.value, delta, inside)?;
                let new = Entry { key: name.clone(), value: new.unwrap_or_else(|| entry.value.clone()), ..*entry };
                if entry.role == Role::Merge {
                    let mut inherited = merge_sources(&new.value).into_iter().flatten().flat_map(Map::iter);
                    is_removed = !departed.is_empty() && inherited.any(|(key, _)| departed.contains(key));
                    merges.entries.push(new.clone());
                    merges.end = plan.members.len() + 1;
                    merges.is_broken |= is_removed;
                }
                if is_removed { self.undo(checkpoint) } else { kept.push(new) }
            }
            if is_removed {
                self.forget(key..tree.subtree(value).end);
            }
            plan.members.push(Member { key: Some(key), value, is_removed });
        }
        if merges.is_broken {
            self.note_rewrite("a key that it inherited through << is gone, so the others are written out");
        }
        if !changes.is_empty() {
            plan.additions = additions(old, &entries, changes, &merges, &kept)?;
            // An override stays when its key gets the inherited value again.
            self.is_one_way |=
                plan.additions.iter().flat_map(|addition| &addition.key).any(|key| old.contains_key(key));
        }
        kept.extend(plan.additions.iter().filter_map(|addition| {
            Some(Entry { key: addition.key.clone()?, value: addition.value.clone(), role: Role::Own })
        }));
        let new = Value::Map(resolve_entries(kept.iter()));
        self.lay_out(id, &plan, &new, Site { style: inside.style, ..site })?;
        Ok(new)
    }
}

/// The entries to write: new keys, overrides of inherited ones, and what a broken merge used to bring.
fn additions(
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
