//! `Piece`: one entry or document, parsed by itself. `Unread` does that on first use.

use std::any::Any;
use std::ops::Range;
use std::sync::Arc;

use super::outline::Container;
use crate::format::text::DecodedText;
use crate::format::yaml::lenient;
use crate::format::yaml::read::{Anchor, Size};
use crate::format::yaml::source::Source;
use crate::format::yaml::tree::{Kind, NodeId, Opening};
use crate::value::{LazySource, Step, Text, Value};

const TOP: NodeId = 1;

pub(super) struct Piece {
    pub key: Option<Text>,
    pub value: Value,
    pub defines: Vec<Arc<Anchor>>,
    pub expanded: Size,
    /// Counts the piece's own container.
    pub depth: usize,
}

impl Piece {
    /// `None` unless `range` is exactly one part of such a container, and has nothing to warn of.
    /// `anchors` are those from before it that it may use.
    pub fn parse(source: Source, range: Range<usize>, within: Container, anchors: &[Arc<Anchor>]) -> Option<Self> {
        let mut text = String::with_capacity(range.len() + 64);
        // The parser must have seen an anchor before its alias, so an entry in front declares them.
        if !anchors.is_empty() {
            text.extend(std::iter::repeat_n(' ', within.column));
            text.push_str(if within.kind == Kind::BlockMap { "\"\\0\": [" } else { "- [" });
            text.extend(anchors.iter().flat_map(|anchor| ["&", &anchor.name, " 0,"]));
            text.push_str("]\n");
        }
        text.extend(std::iter::repeat_n(' ', source.column(range.start)));
        // A block scalar can read otherwise at the very end of a text.
        text.extend([source.slice(range.clone()), if range.end < source.len() { "...\n" } else { "" }]);
        let parsed = lenient::parse_after(&text, anchors).ok().filter(|parsed| parsed.warnings.is_empty())?;
        let [document] = parsed.documents.as_slice() else { return None };
        let (expanded, depth) = (parsed.expanded, parsed.depth);
        if within.kind == Kind::Stream {
            return Some(Self { key: None, value: document.clone(), defines: Vec::new(), expanded, depth: depth + 1 });
        }
        let top = parsed.tree.nodes[TOP];
        let is_one_entry = top.kind == within.kind
            && [top.start(), top.body()] == [within.column; 2]
            && parsed.tree.frames[0].opening == Opening::Bare
            && !parsed.tree.irregular.contains_key(&TOP)
            && document.child_count() == 1 + usize::from(!anchors.is_empty());
        let (step, value) = document.children().last().filter(|_| is_one_entry)?;
        let key = if let Step::Key(key) = step { Some(key) } else { None };
        Some(Self { key, value: value.clone(), defines: parsed.anchors, expanded, depth })
    }
}

/// Pieces of one text that use the same anchors. Each span is whole lines, is followed by more text,
/// and has `---` in front if it is a document; so the span's text alone tells what it is.
pub(super) struct Unread {
    pub text: DecodedText,
    pub anchors: Vec<Arc<Anchor>>,
}

impl Unread {
    pub fn can_hold(source: Source, range: &Range<usize>, within: Container) -> bool {
        source.column(range.start) == 0 && range.end < source.len() && Self::container(source, range.start) == within
    }

    fn container(source: Source, line: usize) -> Container {
        let at = source.skip(line, |byte| byte == b' ');
        let kind = if source.has_indicator(at, "-") { Kind::BlockList } else { Kind::BlockMap };
        if source.has_indicator(line, "---") { Container::STREAM } else { Container { kind, column: at - line } }
    }

    fn read(&self, span: Range<usize>) -> Value {
        let source = Source(self.text.as_str());
        let piece = Piece::parse(source, span.clone(), Self::container(source, span.start), &self.anchors);
        debug_assert!(piece.is_some(), "the survey accepted {:?}", source.slice(span));
        // No edit could then store the empty value, since the text that it is checked by would not parse.
        piece.map(|piece| piece.value).unwrap_or_default()
    }
}

impl LazySource for Unread {
    fn is_spelled_like(&self, span: Range<usize>, other: &dyn Any, other_span: Range<usize>) -> bool {
        other.downcast_ref::<Self>().is_some_and(|other| {
            let values = |source: &'_ Self| Vec::from_iter(source.anchors.iter().map(|anchor| anchor.value.clone()));
            self.text.as_str()[span] == other.text.as_str()[other_span] && values(self) == values(other)
        })
    }

    fn entries(self: Arc<Self>, span: Range<usize>) -> Vec<(Text, Value)> {
        let Value::Map(map) = self.read(span) else { return Vec::new() };
        map.iter().map(|(key, value)| (key.clone(), value.clone())).collect()
    }

    fn items(self: Arc<Self>, span: Range<usize>) -> Vec<Value> {
        self.read(span).children().map(|(_, item)| item.clone()).collect()
    }
}
