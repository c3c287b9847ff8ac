//! What the `Editor` learns from the text around a change, so that new text looks like it:
//! indentation, quoting, brackets and the spelling of scalars.

use std::ops::Range;

use super::editor::Editor;
use super::plan::{Addition, Plan, Site, Slot};
use crate::format::yaml::quote::{Quoting, fits_plain, is_plain_string};
use crate::format::yaml::schema::{self, Lookalike, is_portable_float};
use crate::format::yaml::source::is_blank;
use crate::format::yaml::tree::{Kind, NodeId};
use crate::format::yaml::write::Style;
use crate::value::Value;

/// How many entries to look through for a string whose quoting to copy.
pub(in crate::format::yaml) const REACH: usize = 6;

pub(super) fn quoting_of(kind: Kind) -> Quoting {
    match kind {
        Kind::SingleQuoted => Quoting::Single,
        Kind::DoubleQuoted => Quoting::Double,
        _ => Quoting::Plain,
    }
}

/// `new` in the manner of the plain scalar `old`, if that has a manner of its own.
pub(super) fn respelled(old: &str, new: &Value, site: Site) -> Option<String> {
    let was = schema::plain(old);
    if let Some(spelling) = new.spelling() {
        return Some(spelling.to_owned());
    }
    let new = new.untagged();
    match (&was, new) {
        (Value::Bool(_), Value::Bool(flag)) => {
            let words = [["False", "True"], ["FALSE", "TRUE"]].into_iter().find(|words| words.contains(&old))?;
            Some(words[usize::from(*flag)].to_owned())
        }
        (Value::Integer(_), Value::Integer(digits)) => match (old.split_at_checked(2)?, digits.parse::<u128>().ok()?) {
            (("0x", rest), number) if rest.contains(char::is_lowercase) => Some(format!("0x{number:x}")),
            (("0x", _), number) => Some(format!("0x{number:X}")),
            (("0o", _), number) => Some(format!("0o{number:o}")),
            _ => None,
        },
        (Value::Float(before), Value::Float(digits)) => {
            (!is_portable_float(before) && !is_portable_float(digits)).then(|| digits.to_string())
        }
        // To a YAML 1.1 reader `yes` and `0644` are no strings, so `no` and `0755` must not get quotes.
        (Value::String(_), Value::String(text)) => {
            let is_alike = Lookalike::of(old).is_some() && Lookalike::of(old) == Lookalike::of(text);
            let is_plain =
                fits_plain(text, site.slot == Slot::Flow, site.style.encoding) && schema::plain(text) == *new;
            (is_alike && is_plain).then(|| text.to_string())
        }
        _ => None,
    }
}

impl Editor<'_> {
    /// `new` as it is to be stored over `old`, which the node `id` spells. See `schema::in_place_of`.
    pub fn in_place_of(&self, id: NodeId, old: &Value, new: Value) -> Value {
        let node = self.tree.nodes[id];
        match &new {
            Value::String(text) if node.kind == Kind::Plain && !node.typed && old.tag().is_none() => {
                schema::in_place_of(self.source.slice(node.body()..node.end()), text).unwrap_or(new)
            }
            _ => new,
        }
    }

    /// `style` with the first indentation of maps and of lists that the block maps among `nodes` show.
    pub fn indented_like(&self, nodes: Range<NodeId>, style: Style) -> Style {
        let column = |id: NodeId| self.source.column(self.tree.nodes[id].body());
        let first_indent = |kind: Kind| {
            let mut maps = nodes.clone().filter(|&id| self.tree.nodes[id].kind == Kind::BlockMap);
            maps.find_map(|map| {
                let (_, value) = self.tree.pairs(map).find(|&(_, value)| self.tree.nodes[value].kind == kind)?;
                column(value).checked_sub(column(map))
            })
        };
        let (maps, lists) = (first_indent(Kind::BlockMap), first_indent(Kind::BlockList));
        let is_whole_file = nodes.len() > 1;
        let map_indent =
            maps.or(lists.filter(|_| is_whole_file)).filter(|&width| width > 0).unwrap_or(style.map_indent);
        let list_indent = lists.unwrap_or(if is_whole_file { map_indent } else { style.list_indent });
        Style { map_indent, list_indent, ..style }
    }

    /// The style for `addition`, taken from the entry before it, or else the one after.
    pub fn beside(&self, plan: &Plan, addition: &Addition, mut style: Style) -> Style {
        let nearest = addition.before.saturating_sub(1);
        let Some(neighbour) = plan.members.get(nearest) else { return style };
        let node = self.tree.nodes[neighbour.value];
        let is_item = neighbour.key.is_none();
        let key = neighbour.key.or(matches!(node.kind, Kind::BlockMap | Kind::FlowMap).then_some(neighbour.value + 1));
        if let Some(key) = key.filter(|&key| key < node.next as usize) {
            style.keys = self.chosen_quoting(key);
        }
        let nearby =
            plan.members[..=nearest].iter().rev().take(REACH).chain(plan.members[nearest..].iter().take(REACH));
        style.strings = match nearby.into_iter().find_map(|member| self.first_string(member.value)) {
            // A list's items are of one sort, so the reason for their quotes holds for the next one too.
            Some(string) if is_item && string == neighbour.value => quoting_of(node.kind),
            Some(string) => self.chosen_quoting(string),
            None => style.keys,
        };
        let is_same_sort =
            matches!((node.kind, &addition.value), (Kind::FlowMap, Value::Map(_)) | (Kind::FlowList, Value::List(_)));
        style.flow = is_same_sort && self.tree.subtree(neighbour.value).len() > 1;
        if self.source.has(node.lead(), "- ") && self.source.skip(node.lead() + 1, is_blank) == node.start() {
            style.item_indent = node.start() - node.lead();
        }
        style
    }

    /// The node if it is a string on one line, or else one of its first values that is.
    fn first_string(&self, id: NodeId) -> Option<NodeId> {
        let is_string = |id: &NodeId| match self.tree.nodes[*id] {
            node if node.kind == Kind::Plain => {
                matches!(schema::plain(self.source.slice(node.body()..node.end())), Value::String(_))
            }
            node => matches!(node.kind, Kind::SingleQuoted | Kind::DoubleQuoted),
        };
        match self.tree.nodes[id].kind {
            Kind::BlockMap | Kind::FlowMap => self.tree.pairs(id).map(|(_, value)| value).take(REACH).find(is_string),
            _ => self.tree.subtree(id).take(2).find(is_string),
        }
    }

    /// Quotes that the text does not need show a habit; those it needs show only which kind is liked.
    fn chosen_quoting(&self, id: NodeId) -> Quoting {
        let node = self.tree.nodes[id];
        let quoting = quoting_of(node.kind);
        if quoting == Quoting::Plain {
            return quoting;
        }
        let text = self.source.slice(node.body() + 1..node.end() - 1);
        match is_plain_string(text, false, Style::default().encoding) && !text.contains('\\') {
            true => quoting,
            false if quoting == Quoting::Single => Quoting::PlainOrSingle,
            false => Quoting::Plain,
        }
    }
}
