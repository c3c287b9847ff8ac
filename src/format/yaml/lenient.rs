//! `parse`: `read::parse`, but also for a closing bracket that stands directly under its key. YAML
//! 1.2 wants it indented; people write it so, and the common readers accept it.

use std::sync::Arc;

use super::fault::Fault;
use super::read::{self, Anchor, Parsed};
use super::source::{Source, is_blank};
use super::tree::Kind;

pub(super) fn parse(text: &str) -> Result<Parsed, Fault> {
    parse_after(text, &[])
}

/// See `read::parse` for `outer`.
pub(super) fn parse_after(text: &str, outer: &[Arc<Anchor>]) -> Result<Parsed, Fault> {
    let source = Source(text);
    let closes = |at: &usize| matches!(source.byte(*at), b']' | b'}');
    match read::parse(text, outer) {
        Err(fault) if closes(&fault.at) && source.starts_line(fault.at) => {}
        result => return result,
    }
    let mut brackets: Vec<usize> = source.lines(0).map(|line| source.skip(line, is_blank)).filter(closes).collect();
    let parsed = parse_indented(source, &brackets, outer)?;
    // In a block scalar the added space would be data.
    let scalars = parsed.tree.nodes.iter().filter(|node| matches!(node.kind, Kind::Literal | Kind::Folded));
    let mut scalars = scalars.peekable();
    let count = brackets.len();
    brackets.retain(|&at| {
        while scalars.next_if(|scalar| scalar.end() <= at).is_some() {}
        scalars.peek().is_none_or(|scalar| at < scalar.body())
    });
    if brackets.len() == count { Ok(parsed) } else { parse_indented(source, &brackets, outer) }
}

/// Parses with a space before each of `brackets`, and gives positions in the text without them.
fn parse_indented(source: Source, brackets: &[usize], outer: &[Arc<Anchor>]) -> Result<Parsed, Fault> {
    let mut text = String::with_capacity(source.len() + brackets.len());
    let mut spaces = Vec::with_capacity(brackets.len());
    let mut copied = 0;
    for &bracket in brackets {
        text.push_str(source.slice(copied..bracket));
        spaces.push(text.len());
        text.push(' ');
        copied = bracket;
    }
    text.push_str(source.slice(copied..source.len()));
    let original = |at: usize| at - spaces.partition_point(|&space| space < at);
    let mut parsed = read::parse(&text, outer).map_err(|mut fault| {
        fault.at = original(fault.at);
        fault
    })?;
    for node in &mut parsed.tree.nodes {
        for at in [&mut node.lead, &mut node.start, &mut node.body, &mut node.end] {
            *at = original(*at as usize) as u32;
        }
    }
    parsed.tree.frames.iter_mut().for_each(|frame| frame.start = original(frame.start));
    Ok(parsed)
}
