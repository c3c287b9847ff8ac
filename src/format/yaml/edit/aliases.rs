//! The `Editor`'s step for an alias. An anchor always precedes its uses, so one pass knows its
//! `Fate` at every alias.

use super::editor::{Editor, Fate};
use super::maps::{departures, outcome};
use super::plan::Site;
use super::replace::Fresh;
use crate::error::Result;
use crate::format::yaml::tree::NodeId;
use crate::format::yaml::write::as_stored;
use crate::value::{Delta, Map, Value};

impl Editor<'_> {
    /// Whether an alias in this node no longer stands for what it did.
    pub fn has_unsettled_alias(&self, id: NodeId) -> bool {
        let mut fates = self.tree.subtree(id).filter_map(|id| self.fates.get(self.tree.targets.get(&id)?));
        self.tree.nodes[id].has_alias && fates.any(|fate| !matches!(fate, Fate::MovedTo(_)))
    }

    pub fn alias(&mut self, id: NodeId, old: &Value, delta: Option<&Delta>, site: Site) -> Result<Value> {
        let node = self.tree.nodes[id];
        let name = self.source.slice(node.body() + 1..node.end());
        let target = self.tree.targets[&id];
        debug_assert!(target < id, "an anchor precedes its uses");
        let anchored = match self.fates.get(&target) {
            Some(Fate::Changed(new)) => Some(new.clone()),
            Some(Fate::Gone) => None,
            Some(Fate::MovedTo(_)) | None => Some(old.clone()),
        };
        let Some(delta) = delta else {
            if anchored.is_none() {
                self.fates.insert(target, Fate::MovedTo(id));
                self.replace(id, old, Fresh { anchor: Some(name), ..Fresh::of(old) }, site)?;
                self.note_rewrite("its anchor is gone, so it now holds the data");
            }
            return Ok(anchored.unwrap_or_else(|| old.clone()));
        };
        let wanted = self.in_place_of(target, old, as_stored(&delta.apply(old)?));
        match (anchored, delta, old) {
            (Some(anchored), ..) if anchored == wanted => {}
            (Some(Value::Map(mut merged)), Delta::Map(changes), Value::Map(before))
                if !departures(changes).any(|key| merged.contains_key(key)) =>
            {
                let mut overrides = Map::default();
                for change in changes {
                    if let Some((key, value)) = outcome(change, before)?
                        && merged.insert(key.clone(), value.clone()).as_ref() != Some(&value)
                    {
                        overrides.insert(key.clone(), value);
                    }
                }
                if !overrides.is_empty() {
                    // A merge brings the anchor's keys, but not its tag.
                    let overrides = Value::Map(overrides).with_tag(merged.tag());
                    self.replace(id, old, Fresh { merge: Some(name), ..Fresh::of(&overrides) }, site)?;
                    self.is_one_way = true;
                }
                return Ok(Value::Map(merged));
            }
            _ => {
                self.replace(id, old, Fresh::of(&wanted), site)?;
                if !matches!(delta, Delta::Replace(_)) {
                    self.note_rewrite("it now differs from its anchor, so the alias became a copy");
                }
            }
        }
        Ok(wanted)
    }
}
