//! The value of a divided container: the children that a survey met, and those of its gaps, which
//! stay shared with the version before.

use std::collections::HashSet;

use super::excerpt::Gap;
use crate::format::yaml::tree::Kind;
use crate::value::{List, Map, Text, Value};

/// A key, if it is in a map, and its value.
pub(super) type Child = (Option<Text>, Value);

/// `filled` has each gap with the index of the child that follows it, and `count` includes the gaps'
/// children. `None` if a key is repeated, or the gaps are not from one container.
pub(super) fn container(kind: Kind, children: Vec<Child>, filled: &[(usize, &Gap)], count: usize) -> Option<Value> {
    let value = match kind {
        Kind::BlockMap => Value::Map(updated_map(&children, filled).or_else(|| new_map(children, filled, count))?),
        _ => Value::List(new_list(children, filled, count)?),
    };
    (value.child_count() == count).then_some(value)
}

/// The map of `count` children, which are not gathered first, since that would double its memory.
/// `None` if a key is repeated or a child is missing.
pub(super) fn whole_map(count: usize, mut child: impl FnMut(usize) -> Option<Child>) -> Option<Value> {
    let mut is_whole = true;
    let entries = (0..count).map(|index| {
        let found = is_whole.then(|| child(index)).flatten();
        is_whole = found.is_some();
        found.map(|(key, value)| (key.unwrap_or_default(), value)).unwrap_or_default()
    });
    let map = Map::from_iter(entries);
    (is_whole && map.len() == count).then_some(Value::Map(map))
}

/// The children of a container, each gap's in front of the child with that index. `old` gives those
/// of the container that the gaps are from.
fn with_gaps<T>(
    children: impl Iterator<Item = T>,
    filled: &[(usize, &Gap)],
    old: impl Iterator<Item = T>,
    count: usize,
) -> Vec<T> {
    let (mut all, mut gaps, mut old) = (Vec::with_capacity(count), filled.iter().peekable(), old.enumerate());
    for (index, child) in children.enumerate() {
        if let Some((_, gap)) = gaps.next_if(|(before, _)| *before == index) {
            let run = old.by_ref().skip_while(|(index, _)| *index < gap.indexes.start).take(gap.indexes.len());
            all.extend(run.map(|(_, child)| child));
        }
        all.push(child);
    }
    all
}

/// The container that all of the gaps are from.
fn origin<'a>(filled: &[(usize, &Gap<'a>)]) -> Option<&'a Value> {
    filled
        .first()
        .map(|(_, first)| first.value)
        .filter(|value| filled.iter().all(|(_, gap)| gap.value.is_identical(value)))
}

fn new_list(children: Vec<Child>, filled: &[(usize, &Gap)], count: usize) -> Option<List> {
    let items = children.into_iter().map(|(_, item)| item);
    match origin(filled) {
        Some(Value::List(old)) => Some(with_gaps(items, filled, old.iter().cloned(), count).into()),
        _ => filled.is_empty().then(|| items.collect()),
    }
}

fn new_map(children: Vec<Child>, filled: &[(usize, &Gap)], count: usize) -> Option<Map> {
    let entries = children.into_iter().map(|(key, value)| (key.unwrap_or_default(), value));
    match origin(filled) {
        Some(Value::Map(old)) => {
            let old = old.iter().map(|(key, value)| (key.clone(), value.clone()));
            Some(with_gaps(entries, filled, old, count).into_iter().collect())
        }
        _ => filled.is_empty().then(|| entries.collect()),
    }
}

/// The map that the gaps are from, changed in place, unless a key came anywhere but at the end. The
/// two then share most of their memory, and compare quickly.
fn updated_map(children: &[Child], filled: &[(usize, &Gap)]) -> Option<Map> {
    let Value::Map(old) = origin(filled)? else { return None };
    let (mut map, mut old_keys) = (old.clone(), old.iter().map(|(key, _)| key));
    let (mut children_done, mut old_done) = (0, 0);
    let gaps = filled.iter().map(|(before, gap)| (*before, gap.indexes.clone()));
    for (before, gap) in gaps.chain([(children.len(), old.len()..old.len())]) {
        let was: Vec<&Text> = old_keys.by_ref().take(gap.start - old_done).collect();
        let now: Vec<&Text> = children[children_done..before].iter().flat_map(|(key, _)| key).collect();
        update_keys(&mut map, &was, &now, before == children.len())?;
        gap.len().checked_sub(1).and_then(|last| old_keys.nth(last));
        (children_done, old_done) = (before, gap.end);
    }
    for (key, value) in children {
        map.insert(key.clone()?, value.clone());
    }
    Some(map)
}

/// Turns the neighbouring keys `was` into `now` by renaming or removing. If they are the map's last,
/// more may be left to append.
fn update_keys(map: &mut Map, was: &[&Text], now: &[&Text], are_last: bool) -> Option<()> {
    if was.len() == now.len() {
        return was.iter().zip(now).all(|(key, to)| key == to || map.rename(key, (*to).clone())).then_some(());
    }
    let staying: HashSet<&Text> = now.iter().copied().collect();
    let (kept, gone): (Vec<&Text>, Vec<&Text>) = was.iter().partition(|key| staying.contains(*key));
    gone.into_iter().for_each(|key| drop(map.remove(key)));
    let added = now.strip_prefix(kept.as_slice())?;
    (added.is_empty() || (are_last && added.iter().all(|key| !map.contains_key(key)))).then_some(())
}
