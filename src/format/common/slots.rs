//! `Slot`: a container's children after a `Delta`, in their new order. Formats that rewrite a
//! container child by child walk these instead of the delta's changes.

use std::collections::HashMap;

use crate::error::Result;
use crate::value::{Delta, ListChange, MapChange, Text, Value};

#[derive(Clone, Copy)]
pub struct Slot<'a> {
    /// The key after the change; `None` in a list.
    pub key: Option<&'a Text>,
    /// The child before the change, or the new one if `index` is `None`.
    pub value: &'a Value,
    /// The position in the old container.
    pub index: Option<usize>,
    pub is_renamed: bool,
    pub delta: Option<&'a Delta>,
}

impl<'a> Slot<'a> {
    fn added(key: Option<&'a Text>, value: &'a Value) -> Self {
        Self { key, value, index: None, is_renamed: false, delta: None }
    }

    /// How a key path names this slot, which is at `position` in the new container.
    pub fn step(&self, position: usize) -> String {
        self.key.map_or_else(|| position.to_string(), Text::to_string)
    }

    pub fn new_value(&self) -> Result<Value> {
        self.delta.map_or_else(|| Ok(self.value.clone()), |delta| delta.apply(self.value))
    }
}

/// The children of a container that does not change.
pub fn kept(container: &Value) -> Vec<Slot<'_>> {
    let slot = |(index, (key, value))| Slot { index: Some(index), ..Slot::added(key, value) };
    match container {
        Value::Map(map) => map.iter().map(|(key, value)| (Some(key), value)).enumerate().map(slot).collect(),
        Value::List(list) => list.iter().map(|item| (None, item)).enumerate().map(slot).collect(),
        _ => Vec::new(),
    }
}

/// The children of a container that is new as a whole.
pub fn added(container: &Value) -> Vec<Slot<'_>> {
    kept(container).into_iter().map(|slot| Slot::added(slot.key, slot.value)).collect()
}

/// The children of `old` after `delta`, which is not a `Replace`.
pub fn after<'a>(old: &'a Value, delta: &'a Delta) -> Result<Vec<Slot<'a>>> {
    let mut slots: Vec<Option<Slot>> = kept(old).into_iter().map(Some).collect();
    let mut insertions: HashMap<usize, Vec<Slot>> = HashMap::new();
    let mut change = |index: usize, to: Option<&'a Text>, delta: Option<&'a Delta>| {
        let place = slots.get_mut(index).ok_or_else(Delta::misfit)?;
        let slot = place.take().ok_or_else(Delta::misfit)?;
        let stays = to.is_some() || delta.is_some();
        *place = stays.then_some(Slot { key: to.or(slot.key), is_renamed: to.is_some(), delta, ..slot });
        Result::Ok(())
    };
    match (old, delta) {
        (Value::Map(map), Delta::Map(changes)) => {
            let indexes: HashMap<&Text, usize> = map.iter().map(|(key, _)| key).zip(0..).collect();
            let index = |key: &Text| indexes.get(key).copied().ok_or_else(Delta::misfit);
            for one in changes {
                match one {
                    MapChange::Edit { key, delta } => change(index(key)?, None, Some(delta))?,
                    MapChange::Remove { key } => change(index(key)?, None, None)?,
                    MapChange::Rename { key, to, delta } => change(index(key)?, Some(to), delta.as_ref())?,
                    MapChange::Insert { after, key, value } => {
                        let before = after.as_ref().map(index).transpose()?.map_or(0, |index| index + 1);
                        insertions.entry(before).or_default().push(Slot::added(Some(key), value));
                    }
                }
            }
        }
        (Value::List(_), Delta::List(changes)) => {
            for one in changes {
                match one {
                    ListChange::Edit { index, delta } => change(*index, None, Some(delta))?,
                    ListChange::Remove { index } => change(*index, None, None)?,
                    ListChange::Insert { before, value } => {
                        insertions.entry(*before).or_default().push(Slot::added(None, value));
                    }
                }
            }
        }
        _ => return Err(Delta::misfit()),
    }
    let mut ordered = Vec::with_capacity(slots.len());
    for (index, slot) in slots.into_iter().chain([None]).enumerate() {
        ordered.extend(insertions.remove(&index).unwrap_or_default());
        ordered.extend(slot);
    }
    if insertions.is_empty() { Ok(ordered) } else { Err(Delta::misfit()) }
}
