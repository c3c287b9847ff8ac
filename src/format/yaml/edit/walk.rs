//! The one pass over a file's nodes, its value and a `Delta`, in file order. Each step makes its
//! splices and returns what the node will then mean, or `None` if that is what it meant before.

use std::collections::HashSet;

use super::editor::{Editor, Fate};
use super::maps::{Merges, additions, by_key, departures};
use super::plan::{Addition, Member, Plan, Site, Slot};
use super::replace::Fresh;
use crate::error::{Error, Result};
use crate::format::text::Encoding;
use crate::format::yaml::tree::{Entry, Kind, NodeId, Role, STREAM, merge_sources, resolve_entries};
use crate::format::yaml::write::{Style, as_stored};
use crate::value::{Delta, List, ListChange, Map, MapChange, Step, Text, Value, diff};

impl Editor<'_> {
    /// Makes the splices for `delta`, and returns what the file should then mean.
    pub fn file(&mut self, old: &Value, delta: &Delta, encoding: Encoding) -> Result<Value> {
        let style = self.indented_like(self.tree.subtree(STREAM), Style { encoding, ..Style::default() });
        let site = Site { slot: Slot::Root, style };
        let is_rewrite = self.rewrite.contains(&STREAM);
        if self.tree.is_list && matches!(delta, Delta::Replace(Value::List(new)) if new.tag().is_some()) {
            return Err(Error::invalid("a list of documents cannot have a tag; give one to each document"));
        }
        let new = match (old, delta, self.tree.children(STREAM).next()) {
            (Value::List(documents), Delta::List(changes), _) if self.tree.is_list => {
                self.list(STREAM, documents, changes, site)?
            }
            (.., Some(root)) if !self.tree.is_list => self.visit(root, old, Some(delta), site)?.unwrap_or(old.clone()),
            _ => {
                let new = as_stored(&delta.apply(old)?);
                self.replace_documents(&new, false, style)?;
                return Ok(new);
            }
        };
        if is_rewrite {
            self.splices.clear();
            self.notes.clear();
            self.replace_documents(&new, self.tree.is_list, style)?;
            self.note_rewrite("the change did not fit its layout");
        }
        Ok(new)
    }

    fn visit_child(
        &mut self,
        step: Step,
        id: NodeId,
        old: &Value,
        delta: Option<&Delta>,
        site: Site,
    ) -> Result<Option<Value>> {
        self.path.push(step);
        let new = self.visit(id, old, delta, site);
        let step = self.path.pop();
        new.map_err(|error| step.into_iter().fold(error, |error, step| error.under(step)))
    }

    fn visit(&mut self, id: NodeId, old: &Value, delta: Option<&Delta>, site: Site) -> Result<Option<Value>> {
        let node = self.tree.nodes[id];
        let may_follow_anchor = node.has_alias && !self.fates.is_empty();
        if delta.is_none() && !may_follow_anchor && self.rewrite.range(self.tree.subtree(id)).next().is_none() {
            return Ok(None);
        }
        let parent = std::mem::replace(&mut self.current, id);
        let checkpoint = self.checkpoint();
        let new = self.change(id, old, delta, site)?;
        if self.rewrite.contains(&id) {
            self.undo(checkpoint);
            self.forget(id + usize::from(node.kind != Kind::Alias)..node.next as usize);
            let site = Site { style: Style { literals: false, ..site.style }, ..site };
            self.replace(id, old, Fresh::of(new.as_ref().unwrap_or(old)), site)?;
            self.note_rewrite("the change did not fit its layout");
        }
        if let Some(new) = new.as_ref().filter(|_| node.aliased) {
            self.fates.entry(id).or_insert_with(|| Fate::Changed(new.clone()));
        }
        self.current = parent;
        Ok(new)
    }

    fn change(&mut self, id: NodeId, old: &Value, delta: Option<&Delta>, site: Site) -> Result<Option<Value>> {
        match (old, delta) {
            _ if self.tree.nodes[id].kind == Kind::Alias => self.alias(id, old, delta, site).map(Some),
            (_, Some(Delta::Replace(new))) => match diff(old, &as_stored(new)) {
                Some(Delta::Replace(new)) if new.tag() != old.tag() && self.can_retag(id, old, &new) => {
                    self.retag(id, &new, site.slot)?;
                    let old = old.clone().with_tag(new.tag());
                    Ok(Some(self.change(id, &old, diff(&old, &new).as_ref(), site)?.unwrap_or(old)))
                }
                Some(Delta::Replace(new)) => self.set(id, old, new, site).map(Some),
                finer => self.change(id, old, finer.as_ref(), site),
            },
            (Value::Map(map), Some(Delta::Map(changes))) => self.map(id, map, changes, site).map(Some),
            (Value::Map(map), None) => self.map(id, map, &[], site).map(Some),
            (Value::List(list), Some(Delta::List(changes))) => self.list(id, list, changes, site).map(Some),
            (Value::List(list), None) => self.list(id, list, &[], site).map(Some),
            (_, None) => Ok(None),
            _ => Err(Delta::misfit()),
        }
    }

    /// A scalar's uses follow its new value. When a container comes or goes, they keep the old data.
    fn set(&mut self, id: NodeId, old: &Value, new: Value, site: Site) -> Result<Value> {
        if old.is_container() || new.is_container() {
            self.forget(self.tree.subtree(id));
        }
        let new = self.in_place_of(id, old, new);
        self.replace(id, old, Fresh::of(&new), site)?;
        Ok(new)
    }

    /// The site of the values or items of the container `id`.
    fn site_inside(&self, id: NodeId, site: Site) -> Site {
        let column = || self.source.column(self.tree.nodes[id].body());
        match self.tree.nodes[id].kind {
            Kind::BlockMap => {
                Site { slot: Slot::Value { column: column() }, style: self.indented_like(id..id + 1, site.style) }
            }
            Kind::BlockList => Site { slot: Slot::Item { column: column() }, ..site },
            Kind::Stream => Site { slot: Slot::Root, ..site },
            _ => Site { slot: Slot::Flow, ..site },
        }
    }

    fn map(&mut self, id: NodeId, old: &Map, changes: &[MapChange], site: Site) -> Result<Value> {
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
        let new = Value::Map(resolve_entries(kept.iter()).with_tag(old.tag().cloned()));
        self.lay_out(id, &plan, &new, Site { style: inside.style, ..site })?;
        Ok(new)
    }

    fn list(&mut self, id: NodeId, old: &List, changes: &[ListChange], site: Site) -> Result<Value> {
        let inside = self.site_inside(id, site);
        let (mut plan, mut items) = (Plan::default(), Vec::with_capacity(old.len()));
        let mut changes = changes.iter().peekable();
        let mut children = self.tree.children(id).zip(old.numbered()).peekable();
        let mut end = 0;
        for at in 0.. {
            // In an excerpt, the changes count items that are not there.
            let number = children.peek().map_or(end, |(_, (number, _))| *number as usize);
            end = number + 1;
            while let Some(ListChange::Insert { value, .. }) =
                changes.next_if(|change| matches!(change, ListChange::Insert { before, .. } if *before == number))
            {
                let value = as_stored(value);
                items.push(value.clone());
                plan.additions.push(Addition { before: at, key: None, value });
            }
            let Some((child, (_, item))) = children.next() else { break };
            let change = changes.next_if(
                |change| matches!(change, ListChange::Edit { index, .. } | ListChange::Remove { index } if *index == number),
            );
            let is_removed = matches!(change, Some(ListChange::Remove { .. }));
            plan.members.push(Member { key: None, value: child, is_removed });
            if is_removed {
                self.forget(self.tree.subtree(child));
                continue;
            }
            if id == STREAM {
                self.section = 2 * at + 1;
            }
            let delta = if let Some(ListChange::Edit { delta, .. }) = change { Some(delta) } else { None };
            let new = self.visit_child(Step::Item(number as u64), child, item, delta, inside)?;
            items.push(new.unwrap_or_else(|| item.clone()));
        }
        if changes.next().is_some() {
            return Err(Delta::misfit());
        }
        let new = Value::List(List::from(items).with_tag(old.tag().cloned()));
        self.lay_out(id, &plan, &new, Site { style: inside.style, ..site })?;
        Ok(new)
    }

    /// Adds and removes the entries of the container `id`, which is to mean `new`.
    fn lay_out(&mut self, id: NodeId, plan: &Plan, new: &Value, site: Site) -> Result<()> {
        if plan.additions.is_empty() && plan.members.iter().all(|member| !member.is_removed) {
            return Ok(());
        }
        debug_assert!(plan.additions.is_sorted_by_key(|addition| addition.before), "additions are in file order");
        match self.tree.nodes[id].kind {
            Kind::Stream => self.lay_out_documents(plan, site.style),
            Kind::BlockMap | Kind::BlockList => self.lay_out_block(id, plan, new, site),
            _ if plan.members.is_empty() && self.can_become_block(id, site) => {
                self.replace(id, new, Fresh::of(new), site)
            }
            _ => self.lay_out_flow(id, plan, site.style),
        }
    }
}
