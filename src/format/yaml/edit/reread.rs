//! `reread`: an edited file's value and `Tree`, from parsing only the entries around the change.
//!
//! Whole entries of a block map or list mean the same as a document of their own as they do in
//! place, unless aliases, merges, duplicate keys or directives tie them to the rest of the file.

use std::ops::Range;

use super::splice::Spliced;
use crate::format::yaml::lenient;
use crate::format::yaml::read::Parsed;
use crate::format::yaml::source::Source;
use crate::format::yaml::tree::{Kind, Node, NodeId, Opening, Tree};
use crate::limits::check_depth;
use crate::value::{KeyPath, Map, Step, Value};

/// A smaller file is parsed whole. Tests take this way for every file, and compare the two.
const MIN_BYTES: usize = if cfg!(debug_assertions) { 1 } else { 64 << 10 };
const MAX_TRIES: usize = 8;
/// The top node of a file of one document.
const TOP: NodeId = 1;

/// Neighbouring entries of one container, as they were before the edit.
struct Window {
    path: KeyPath,
    container: NodeId,
    entries: Range<usize>,
    nodes: Range<NodeId>,
    start: usize,
    /// `None` is the end of the file.
    end: Option<usize>,
}

/// `None` if the whole file has to be parsed.
pub(super) fn reread(old: Source, tree: &Tree, value: &Value, spliced: &Spliced) -> Option<Parsed> {
    let (changed, growth) = spliced.extent().filter(|_| old.len() >= MIN_BYTES && is_separable(tree))?;
    let parse_in = |window: &Window| {
        let end = window.end.map_or(Some(spliced.text.len()), |end| end.checked_add_signed(growth))?;
        let part = lenient::parse(spliced.text.get(window.start..end)?).ok().filter(|part| is_separable(&part.tree))?;
        let is_in_line = part.tree.nodes[TOP].kind == tree.nodes[window.container].kind
            && part.tree.nodes[TOP].start == part.tree.nodes[TOP].body
            && part.tree.nodes[TOP + 1].lead() == old.column(tree.nodes[window.nodes.start].lead());
        check_depth(window.path.len() + part.value().depth()).ok().filter(|()| is_in_line)?;
        let documents = vec![window.value_with(value, &part.value())?];
        let (nodes, frames) = (window.nodes_with(tree, &part.tree, growth), tree.frames.clone());
        Some(Parsed { documents, tree: Tree { nodes, frames, ..Tree::default() }, warnings: Vec::new() })
    };
    // Text that is added after a container's last entry may belong to one further out.
    let parsed = Window::around(&changed, old, tree, value).iter().rev().take(MAX_TRIES).find_map(parse_in)?;
    debug_assert!(
        lenient::parse(&spliced.text).is_ok_and(|whole| {
            whole.documents == parsed.documents && whole.tree.nodes == parsed.tree.nodes && is_separable(&whole.tree)
        }),
        "this reads otherwise as a whole: {:?}",
        spliced.text
    );
    Some(parsed)
}

fn is_separable(tree: &Tree) -> bool {
    let is_one_document =
        matches!(tree.frames[..], [frame] if !tree.is_list && !frame.closed && frame.opening != Opening::Directives);
    is_one_document && tree.targets.is_empty() && tree.irregular.is_empty()
}

impl Window {
    /// In each container that holds `changed`, outermost first: the entries that it touches, and one
    /// more unless the file ends.
    fn around(changed: &Range<usize>, source: Source, tree: &Tree, mut value: &Value) -> Vec<Self> {
        let (mut windows, mut path, mut container, mut ends_file) = (Vec::new(), Vec::new(), TOP, true);
        let lead = |head: &NodeId| tree.nodes[*head].lead();
        let line_of = |head: &NodeId| source.starts_line(lead(head)).then(|| source.line_start(lead(head)));
        while let kind @ (Kind::BlockMap | Kind::BlockList) = tree.nodes[container].kind {
            let heads: Vec<NodeId> =
                tree.children(container).step_by(if kind == Kind::BlockMap { 2 } else { 1 }).collect();
            let Some(first) = heads.partition_point(|head| lead(head) < changed.start).checked_sub(1) else { break };
            let untouched = heads.partition_point(|head| lead(head) <= changed.end);
            let ending = match heads.get(untouched + 1) {
                Some(after) => line_of(after).map(|end| (*after, Some(end))),
                None => ends_file.then_some((tree.nodes.len(), None)),
            };
            if let Some((start, (after, end))) = line_of(&heads[first]).zip(ending) {
                let (entries, nodes) = (first..heads.len().min(untouched + 1), heads[first]..after);
                windows.push(Self { path: path.clone(), container, entries, nodes, start, end });
            }
            let Some((step, child)) = value.children().nth(first).filter(|_| untouched == first + 1) else { break };
            path.push(step);
            container = if kind == Kind::BlockMap { tree.nodes[heads[first]].next as usize } else { heads[first] };
            (value, ends_file) = (child, ends_file && untouched == heads.len());
        }
        windows
    }

    /// `whole` with the entries of `part` in the window's place. `None` if that repeats a key.
    fn value_with(&self, whole: &Value, part: &Value) -> Option<Value> {
        let old = whole.at(&self.path)?;
        let steps = || old.children().skip(self.entries.start).take(self.entries.len()).map(|(step, _)| step);
        let has_same_keys = matches!(old, Value::List(_)) || steps().eq(part.children().map(|(step, _)| step));
        if has_same_keys && part.child_count() == self.entries.len() {
            let mut whole = whole.clone();
            for (step, (_, child)) in steps().zip(part.children()) {
                *whole.at_mut(&self.path)?.at_mut(&[step])? = child.clone();
            }
            return Some(whole);
        }
        let entries = old.children().take(self.entries.start).chain(part.children());
        let entries = entries.chain(old.children().skip(self.entries.end)).map(|(step, child)| (step, child.clone()));
        let new = match old {
            Value::Map(_) => {
                let keyed = |(step, child)| if let Step::Key(key) = step { Some((key, child)) } else { None };
                Value::Map(entries.filter_map(keyed).collect::<Map>())
            }
            _ => Value::List(entries.map(|(_, item)| item).collect()),
        };
        let is_whole = new.child_count() + self.entries.len() == old.child_count() + part.child_count();
        let mut whole = whole.clone();
        *whole.at_mut(&self.path)? = new.with_tag(old.tag());
        is_whole.then_some(whole)
    }

    fn nodes_with(&self, whole: &Tree, part: &Tree, growth: isize) -> Vec<Node> {
        let (inside, by) = (&part.nodes[TOP + 1..], |at: u32, shift: isize| at.wrapping_add_signed(shift as i32));
        let added = inside.len() as isize - self.nodes.len() as isize;
        let moved = |node: &Node, bytes: isize, nodes: isize| {
            let [lead, start, body, end] = [node.lead, node.start, node.body, node.end].map(|at| by(at, bytes));
            Node { lead, start, body, end, next: by(node.next, nodes), ..*node }
        };
        let before = whole.nodes[..self.nodes.start].iter().map(|&node| match self.end {
            _ if (node.next as usize) < self.nodes.end => node,
            Some(_) => Node { end: by(node.end, growth), next: by(node.next, added), ..node },
            None => Node { end: part.nodes[TOP].end + self.start as u32, next: by(node.next, added), ..node },
        });
        let inside =
            inside.iter().map(|node| moved(node, self.start as isize, self.nodes.start as isize - (TOP as isize + 1)));
        let after = whole.nodes[self.nodes.end..].iter().map(|node| moved(node, growth, added));
        before.chain(inside).chain(after).collect()
    }
}
