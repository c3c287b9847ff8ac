//! `Splice`: new text for a range of the old. `Spliced` applies any number in one pass and can tell
//! which old node a place in the result came from.

use std::ops::Range;

use crate::format::yaml::source::Source;
use crate::format::yaml::tree::{NodeId, STREAM, Tree};

pub(super) struct Splice {
    pub range: Range<usize>,
    /// With `\n` line ends, whatever the file has.
    pub text: String,
    /// Counts documents and the gaps between them. One's end and the next one's start can be the same place.
    pub section: usize,
    /// The node that was being edited.
    pub owner: NodeId,
}

struct Change {
    new: Range<usize>,
    /// To the end of all that has been replaced so far.
    old: Range<usize>,
    owner: NodeId,
}

pub(in crate::format::yaml) struct Spliced {
    pub text: String,
    changes: Vec<Change>,
}

impl Spliced {
    /// Insertions at one place and in one section keep their order. Removals may overlap.
    pub(super) fn new(old: &str, mut splices: Vec<Splice>, newline: &str) -> Self {
        splices.sort_by_key(|splice| (splice.range.start, splice.range.end, splice.section));
        let mut text = String::with_capacity(old.len() + splices.iter().map(|splice| splice.text.len()).sum::<usize>());
        let mut changes = Vec::with_capacity(splices.len());
        let mut copied = 0;
        for splice in splices {
            debug_assert!(
                splice.range.start >= copied || splice.range.is_empty() || splice.text.is_empty(),
                "only removals overlap"
            );
            text.push_str(Source(old).slice(copied..splice.range.start));
            copied = copied.max(splice.range.end);
            let start = text.len();
            text.push_str(&splice.text.replace('\n', newline));
            changes.push(Change { new: start..text.len(), old: splice.range.start..copied, owner: splice.owner });
        }
        text.push_str(Source(old).slice(copied..old.len()));
        Self { text, changes }
    }

    /// Where the place `at` of the old text is now; `None` if a splice covers or touches it.
    pub fn untouched_place(&self, at: usize) -> Option<usize> {
        match self.changes[..self.changes.partition_point(|change| change.old.start <= at)].last() {
            Some(change) => (change.old.end < at).then(|| change.new.end + at - change.old.end),
            None => Some(at),
        }
    }

    fn change_before(&self, at: usize) -> Option<&Change> {
        self.changes[..self.changes.partition_point(|change| change.new.start <= at)].last()
    }

    pub fn last_change_before(&self, at: usize) -> NodeId {
        self.change_before(at).or(self.changes.first()).map_or(STREAM, |change| change.owner)
    }

    pub fn node_at(&self, at: usize, old: &Tree) -> NodeId {
        let at = match self.change_before(at) {
            Some(change) if at < change.new.end => return change.owner,
            Some(change) => change.old.end + at - change.new.end,
            None => at,
        };
        old.nodes.partition_point(|node| node.start() <= at).saturating_sub(1)
    }
}
