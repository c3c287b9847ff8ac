//! `apply`: a `Delta` as changes to a file's text.
//!
//! **The problem.** A YAML file holds more than its data: comments, quoting, indentation, anchors.
//! Writing the data anew would lose them, so an edit must change only the bytes that it concerns.
//! But what YAML text means depends on its surroundings. Removing an entry can hand the comment
//! below it to the block scalar above, and changing an anchored node changes every alias of it. No
//! list of such cases can be trusted to be complete.
//!
//! **The approach.** Guess, then check. An `Editor` walks the nodes once, makes `Splice`s in the
//! manner of the text around them, and works out what the result should mean. The result is then
//! parsed. Wherever it means something else, the pass is repeated with the enclosing node written
//! anew, and at last the whole file. A gap in the layout rules therefore costs comments, with a
//! warning, and never data.
//!
//! **Invariants.** The first is checked in every build, and the others are debug assertions.
//!
//! - Text is returned only if it parses to the value that the walk expected.
//! - Splices are ranges of the old text. Only removals overlap, so their order does not matter.
//! - An anchor precedes its uses, so its fate is known when the walk reaches one.
//! - Each failed attempt adds a node to those that are written anew.
//!
//! Each file uses only those to its right:
//!
//! ```text
//! walk -> aliases, block, flow, documents, retag -> replace -> neighbours, maps -> editor, plan -> splice
//! ```

mod aliases;
mod block;
mod documents;
mod editor;
mod flow;
mod maps;
mod neighbours;
mod plan;
mod replace;
mod retag;
mod splice;
mod walk;

use std::borrow::Cow;
use std::collections::BTreeSet;

use self::editor::Editor;
pub(super) use self::neighbours::REACH;
use self::splice::Spliced;
use super::lenient;
use super::read::Parsed;
use super::source::{Source, is_break};
use super::spellings::Spellings;
use super::tree::{Kind, NodeId, Role, STREAM, Tree};
use crate::error::{Error, Result};
use crate::format::text::DecodedText;
use crate::limits::check_size;
use crate::value::{Delta, Value};

/// Each attempt costs a parse, so after this many the whole file is written anew.
const MAX_ATTEMPTS: usize = 8;

pub(super) struct Edited {
    pub spliced: Spliced,
    pub parsed: Parsed,
    /// Which nodes were rewritten, and why.
    pub notes: Vec<String>,
    /// Whether the opposite change would not bring the old text back.
    pub is_one_way: bool,
}

/// `old` is the text of `file` or an excerpt of it, where a list's items are numbered as in the file.
pub(super) fn apply(old: &str, file: &DecodedText, tree: &Tree, value: &Value, delta: &Delta) -> Result<Edited> {
    // Whole lines are simpler to edit, so a missing final newline is lent and then taken back.
    let is_unterminated = old.bytes().last().is_some_and(|last| !is_break(last));
    let lines: Cow<str> = if is_unterminated { [old, file.newline()].concat().into() } else { old.into() };
    let (mut rewrite, spellings) = (BTreeSet::new(), Spellings::new(Source(&lines), tree, file.encoding, value, delta));
    for attempt in 1.. {
        let mut editor = Editor::new(Source(&lines), tree, &spellings, &rewrite, is_unterminated);
        let expected = editor.file(value, delta, file.encoding)?;
        let Editor { splices, notes, is_one_way, .. } = editor;
        let mut spliced = Spliced::new(&lines, splices, file.newline());
        if is_unterminated && spliced.text.ends_with(file.newline()) {
            spliced.text.truncate(spliced.text.len() - file.newline().len());
        }
        check_size(spliced.text.len() as u64)?;
        let suspects = match lenient::parse(&spliced.text) {
            Ok(parsed) if parsed.value() == expected => return Ok(Edited { spliced, parsed, notes, is_one_way }),
            Ok(parsed) => misread(&parsed, &expected).into_iter().map(|at| spliced.node_at(at, tree)).collect(),
            Err(fault) if fault.is_limit => return Err(fault.cause()),
            Err(fault) => vec![spliced.last_change_before(fault.at)],
        };
        if rewrite.contains(&STREAM) {
            break;
        }
        if attempt == MAX_ATTEMPTS || suspects.is_empty() {
            rewrite.insert(STREAM);
        }
        widen(&mut rewrite, suspects, tree);
        debug_assert!(rewrite.len() >= attempt, "each attempt writes more anew than the last");
    }
    Err(Error::invalid("the changed data would not read back from YAML as it is; the file was left alone"))
}

/// Adds each suspect, or its parent if it is a key or has been tried.
fn widen(rewrite: &mut BTreeSet<NodeId>, suspects: Vec<NodeId>, tree: &Tree) {
    let mut parents = vec![(STREAM, false); tree.nodes.len()];
    for (parent, node) in tree.nodes.iter().enumerate() {
        let is_map = matches!(node.kind, Kind::BlockMap | Kind::FlowMap | Kind::Pair);
        for (index, child) in tree.children(parent).enumerate() {
            parents[child] = (parent, is_map && index % 2 == 0);
        }
    }
    let tried = rewrite.clone();
    for suspect in suspects {
        let (mut wider, mut id) = (suspect, suspect);
        while id != STREAM {
            let (parent, is_key) = parents[id];
            if is_key || tried.contains(&id) {
                wider = parent;
            }
            id = parent;
        }
        rewrite.insert(wider);
    }
}

/// The start of each innermost node that does not mean what was expected.
fn misread(parsed: &Parsed, expected: &Value) -> Vec<usize> {
    fn visit(tree: &Tree, id: NodeId, read: &Value, expected: &Value, found: &mut Vec<usize>) {
        match (tree.nodes[id].kind, read, expected) {
            // Its anchor is the one to blame.
            (Kind::Alias, ..) => {}
            (_, Value::List(read), Value::List(expected)) if read.len() == expected.len() => {
                for (child, (read, expected)) in tree.children(id).zip(read.iter().zip(expected.iter())) {
                    visit(tree, child, read, expected, found);
                }
            }
            (_, Value::Map(read), Value::Map(expected))
                if read.len() == expected.len() && read.iter().all(|(key, _)| expected.contains_key(key)) =>
            {
                for ((_, child), entry) in tree.pairs(id).zip(tree.entries(id, read).iter()) {
                    if let (Role::Own, Some(expected)) = (entry.role, expected.get(&entry.key)) {
                        visit(tree, child, &entry.value, expected, found);
                    }
                }
            }
            _ if read != expected => found.push(tree.nodes[id].body()),
            _ => {}
        }
    }
    let mut found = Vec::new();
    let root = if parsed.tree.is_list { Some(STREAM) } else { parsed.tree.children(STREAM).next() };
    if let Some(root) = root {
        visit(&parsed.tree, root, &parsed.value(), expected, &mut found);
    }
    found
}
