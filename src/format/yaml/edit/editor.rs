//! `Editor`: what one pass over a file has decided so far: its splices, its notes for the user, and
//! the `Fate` of each anchor.

use std::collections::{BTreeSet, HashMap};
use std::ops::Range;

use super::splice::Splice;
use crate::error::Result;
use crate::format::yaml::source::Source;
use crate::format::yaml::spellings::Spellings;
use crate::format::yaml::tree::{NodeId, STREAM, Tree};
use crate::format::yaml::write::{Style, Writer};
use crate::value::{Step, Text, Value, describe_path};

/// What became of an anchor.
pub(super) enum Fate {
    /// It has a new value, which its uses follow.
    Changed(Value),
    /// It left the file, and its next use must hold the data.
    Gone,
    /// That use is this node.
    MovedTo(NodeId),
}

/// A point to which the splices and notes can be taken back.
pub(super) struct Checkpoint(usize, usize);

pub(super) struct Editor<'a> {
    pub source: Source<'a>,
    pub tree: &'a Tree,
    pub spellings: &'a Spellings<'a>,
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
    /// The keys that lead to `current`.
    pub path: Vec<Step>,
    /// The node that is being edited.
    pub current: NodeId,
}

impl<'a> Editor<'a> {
    pub fn new(
        source: Source<'a>,
        tree: &'a Tree,
        spellings: &'a Spellings<'a>,
        rewrite: &'a BTreeSet<NodeId>,
        is_unterminated: bool,
    ) -> Self {
        let (fates, splices, notes, path) = Default::default();
        Self {
            source,
            tree,
            spellings,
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

    /// The nearest key above the current node.
    pub fn name(&self) -> Text {
        let key = |step: &Step| if let Step::Key(key) = step { Some(key.clone()) } else { None };
        self.path.iter().rev().find_map(key).unwrap_or_default()
    }

    /// The text that `write` produces for the current node.
    pub fn render(&self, style: Style, write: impl FnOnce(&mut Writer) -> Result<()>) -> Result<String> {
        let mut out = Vec::new();
        write(&mut Writer::new(&mut out, style).following(self.spellings, self.name()))?;
        Ok(String::from_utf8_lossy(&out).into_owned())
    }

    pub fn splice(&mut self, range: Range<usize>, text: impl Into<String>) {
        let text = text.into();
        debug_assert!(self.source.0.get(range.clone()).is_some(), "a splice covers whole characters of the old text");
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

    /// Records that these nodes leave the file, and their anchors with them.
    pub fn forget(&mut self, nodes: Range<NodeId>) {
        for id in nodes {
            let node = self.tree.nodes[id];
            if node.aliased {
                self.fates.insert(id, Fate::Gone);
            }
            if node.has_alias
                && let Some(fate) = self.tree.targets.get(&id).and_then(|target| self.fates.get_mut(target))
                && matches!(fate, Fate::MovedTo(heir) if *heir == id)
            {
                *fate = Fate::Gone;
            }
        }
    }
}
