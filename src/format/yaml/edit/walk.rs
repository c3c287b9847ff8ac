//! `Editor`: one pass over a file's nodes, its value and a `Delta`, in file order. Each step makes
//! its splices and returns what the node will then mean, or `None` if that is what it meant before.
//! The other files here add the steps for maps, aliases, documents and each layout.

use std::collections::{BTreeSet, HashMap};
use std::ops::Range;

use super::aliases::Fate;
use super::replace::Fresh;
use super::splice::Splice;
use crate::error::Result;
use crate::format::yaml::source::Source;
use crate::format::yaml::tree::{Kind, NodeId, STREAM, Tree};
use crate::format::yaml::write::{Style, Writer, as_stored};
use crate::value::{Delta, List, ListChange, Step, Text, Value, describe_path, diff};

/// What holds a node. Columns are those of its key or dash.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Slot {
    Root,
    Value { column: usize },
    Item { column: usize },
    Flow,
}

#[derive(Clone, Copy)]
pub struct Site {
    pub slot: Slot,
    pub style: Style,
}

/// One entry of a map or list in the file.
#[derive(Clone, Copy)]
pub struct Member {
    pub key: Option<NodeId>,
    pub value: NodeId,
    pub is_removed: bool,
}

pub struct Addition {
    /// Counts in the container's members.
    pub before: usize,
    pub key: Option<Text>,
    pub value: Value,
}

/// Which entries leave a container and which join it, in order.
#[derive(Default)]
pub struct Plan {
    pub members: Vec<Member>,
    pub additions: Vec<Addition>,
}

/// A point to which the splices and notes can be taken back.
pub struct Checkpoint(usize, usize);

pub struct Editor<'a> {
    pub source: Source<'a>,
    pub tree: &'a Tree,
    /// Nodes to write anew, because an earlier attempt in place went wrong.
    pub rewrite: &'a BTreeSet<NodeId>,
    /// Whether the last line's break is only lent.
    pub is_unterminated: bool,
    /// What became of the anchors that are not as they were.
    pub fates: HashMap<NodeId, Fate>,
    pub splices: Vec<Splice>,
    pub notes: Vec<String>,
    pub is_one_way: bool,
    /// See `Splice::section`.
    pub section: usize,
    path: Vec<Step>,
    current: NodeId,
}

/// The text that `write` produces.
pub fn render(style: Style, write: impl FnOnce(&mut Writer) -> Result<()>) -> Result<String> {
    let mut out = Vec::new();
    write(&mut Writer::new(&mut out, style))?;
    Ok(String::from_utf8_lossy(&out).into_owned())
}

impl Member {
    pub fn first(self) -> NodeId {
        self.key.unwrap_or(self.value)
    }
}

impl Plan {
    pub fn first_kept(&self) -> Option<usize> {
        self.members.iter().position(|member| !member.is_removed)
    }

    /// The additions that go before the members of these indexes.
    pub fn additions_before(&self, indexes: Range<usize>) -> &[Addition] {
        let from = |index: usize| self.additions.partition_point(|addition| addition.before < index);
        &self.additions[from(indexes.start)..from(indexes.end)]
    }
}

impl<'a> Editor<'a> {
    pub fn new(source: Source<'a>, tree: &'a Tree, rewrite: &'a BTreeSet<NodeId>, is_unterminated: bool) -> Self {
        let (fates, splices, notes, path) = Default::default();
        Self {
            source,
            tree,
            rewrite,
            is_unterminated,
            fates,
            splices,
            notes,
            is_one_way: false,
            section: 0,
            path,
            current: STREAM,
        }
    }

    pub fn splice(&mut self, range: Range<usize>, text: impl Into<String>) {
        let text = text.into();
        if !range.is_empty() || !text.is_empty() {
            self.splices.push(Splice { range, text, section: self.section, owner: self.current });
        }
    }

    pub fn insert(&mut self, at: usize, text: impl Into<String>) {
        self.splice(at..at, text);
    }

    pub fn delete(&mut self, range: Range<usize>) {
        self.splice(range, "");
    }

    pub fn checkpoint(&self) -> Checkpoint {
        Checkpoint(self.splices.len(), self.notes.len())
    }

    pub fn undo(&mut self, Checkpoint(splices, notes): Checkpoint) {
        self.splices.truncate(splices);
        self.notes.truncate(notes);
    }

    /// Tells the user that the current node changed in more than what was asked.
    pub fn note_rewrite(&mut self, why: &str) {
        let place = if self.path.is_empty() { "the top level".to_owned() } else { describe_path(&self.path) };
        self.notes.push(format!("rewrote {place}: {why}"));
        self.is_one_way = true;
    }

    pub fn visit_child(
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

    pub fn visit(&mut self, id: NodeId, old: &Value, delta: Option<&Delta>, site: Site) -> Result<Option<Value>> {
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
        self.replace(id, old, Fresh::of(&new), site)?;
        Ok(new)
    }

    /// The site of the values or items of the container `id`.
    pub fn site_inside(&self, id: NodeId, site: Site) -> Site {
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

    pub fn list(&mut self, id: NodeId, old: &List, changes: &[ListChange], site: Site) -> Result<Value> {
        let inside = self.site_inside(id, site);
        let (mut plan, mut items) = (Plan::default(), Vec::with_capacity(old.len()));
        let mut changes = changes.iter().peekable();
        let mut children = self.tree.children(id).zip(old.iter());
        for at in 0.. {
            while let Some(ListChange::Insert { value, .. }) =
                changes.next_if(|change| matches!(change, ListChange::Insert { before, .. } if *before == at))
            {
                let value = as_stored(value);
                items.push(value.clone());
                plan.additions.push(Addition { before: at, key: None, value });
            }
            let Some((child, item)) = children.next() else { break };
            let change = changes.next_if(
                |change| matches!(change, ListChange::Edit { index, .. } | ListChange::Remove { index } if *index == at),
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
            let new = self.visit_child(Step::Item(at as u64), child, item, delta, inside)?;
            items.push(new.unwrap_or_else(|| item.clone()));
        }
        if changes.next().is_some() {
            return Err(Delta::misfit());
        }
        let new = Value::List(items.into());
        self.lay_out(id, &plan, &new, Site { style: inside.style, ..site })?;
        Ok(new)
    }

    /// Adds and removes the entries of the container `id`, which is to mean `new`.
    pub fn lay_out(&mut self, id: NodeId, plan: &Plan, new: &Value, site: Site) -> Result<()> {
        if plan.additions.is_empty() && plan.members.iter().all(|member| !member.is_removed) {
            return Ok(());
        }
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
