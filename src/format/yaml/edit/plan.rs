//! What the walk hands to the layouts: a node's `Site`, and the `Plan` for a container's entries.

use std::ops::Range;

use crate::format::yaml::tree::NodeId;
use crate::format::yaml::write::Style;
use crate::value::{Text, Value};

/// What holds a node. Columns are those of its key or dash.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Slot {
    Root,
    Value { column: usize },
    Item { column: usize },
    Flow,
}

#[derive(Clone, Copy)]
pub(super) struct Site {
    pub slot: Slot,
    pub style: Style,
}

/// One entry of a map or list in the file.
#[derive(Clone, Copy)]
pub(super) struct Member {
    pub key: Option<NodeId>,
    pub value: NodeId,
    pub is_removed: bool,
}

pub(super) struct Addition {
    /// Counts in the container's members.
    pub before: usize,
    pub key: Option<Text>,
    pub value: Value,
}

/// Which entries leave a container and which join it, in order.
#[derive(Default)]
pub(super) struct Plan {
    pub members: Vec<Member>,
    pub additions: Vec<Addition>,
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
