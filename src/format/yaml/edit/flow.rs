//! The `Editor`'s way to add and remove entries between brackets. Where entries have a line each,
//! lines come and go; elsewhere an entry comes and goes with the comma before it.

use super::editor::Editor;
use super::plan::{Addition, Member, Plan};
use crate::error::Result;
use crate::format::yaml::source::{is_blank, is_break};
use crate::format::yaml::tree::{Kind, NodeId};
use crate::format::yaml::write::Style;

/// Where an existing entry stands.
#[derive(Clone, Copy)]
struct Position {
    start: usize,
    end: usize,
    comma: Option<usize>,
    /// Whether it shares its lines with nothing but its comma and a comment.
    owns_lines: bool,
}

impl Editor<'_> {
    fn position(&self, member: Member) -> Position {
        let source = self.source;
        let (start, end) = (self.tree.nodes[member.first()].lead(), self.tree.nodes[member.value].end());
        let comma = Some(source.next_token(end)).filter(|&at| source.byte(at) == b',');
        let rest = comma.map_or(end, |comma| comma + 1);
        let owns_lines = source.starts_line(start)
            && comma.is_none_or(|comma| source.skip(end, is_blank) == comma)
            && (source.ends_line(rest) || source.has_comment(rest));
        Position { start, end, comma, owns_lines }
    }

    fn flow_entries(&self, plan: &Plan, additions: &[Addition], style: Style) -> Result<Vec<String>> {
        let entry = |addition: &Addition| {
            self.render(self.beside(plan, addition, style), |out| {
                out.flow_entry(addition.key.as_deref(), &addition.value)
            })
        };
        additions.iter().map(entry).collect()
    }

    pub fn lay_out_flow(&mut self, id: NodeId, plan: &Plan, style: Style) -> Result<()> {
        let (node, source) = (self.tree.nodes[id], self.source);
        if node.kind == Kind::Pair {
            self.insert(node.body(), "{");
        }
        let mut positions: Vec<Position> = plan.members.iter().map(|&member| self.position(member)).collect();
        if let (Kind::Pair, [only]) = (node.kind, positions.as_mut_slice()) {
            (only.comma, only.owns_lines) = (None, false);
        }
        if positions.is_empty() {
            let gap = if node.end() - node.body() > 2 { " " } else { "" };
            let entries = self.flow_entries(plan, &plan.additions, style)?.join(", ");
            self.insert(node.body() + 1, [gap, &entries].concat());
            return Ok(());
        }
        let is_emptied = plan.additions.is_empty() && plan.first_kept().is_none();
        if is_emptied && !positions[0].owns_lines && node.kind != Kind::Pair {
            self.delete(source.skip_back(positions[0].start, is_blank)..positions[0].start);
        }
        self.arrange(plan, &positions, style)?;
        if node.kind == Kind::Pair {
            self.insert(node.end(), "}");
            if !is_emptied {
                self.note_rewrite("it needs braces now");
            }
        }
        Ok(())
    }

    fn arrange(&mut self, plan: &Plan, positions: &[Position], style: Style) -> Result<()> {
        let source = self.source;
        let has_final_comma = positions.last().is_some_and(|last| last.comma.is_some());
        let is_tight =
            matches!(positions, [Position { comma: Some(comma), .. }, second, ..] if second.start == comma + 1);
        let separator = if is_tight { "," } else { ", " };
        let mut remaining = plan.members.iter().filter(|member| !member.is_removed).count() + plan.additions.len();
        // The comma after the last entry so far that stays, and where that entry ends if nothing came between.
        let (mut last_comma, mut previous_end) = (None, None);
        for (index, (member, &own)) in plan.members.iter().zip(positions).enumerate() {
            let front = self.flow_entries(plan, plan.additions_before(0..usize::from(index == 0)), style)?;
            let behind = self.flow_entries(plan, plan.additions_before(index + 1..index + 2), style)?;
            // An entry that goes hands its place to those that would have followed it.
            let (front, behind) =
                if member.is_removed { ([front, behind].concat(), Vec::new()) } else { (front, behind) };
            if !front.is_empty() {
                remaining -= front.len();
                self.insert_before(own, &front, separator, remaining > 0 || has_final_comma);
                (last_comma, previous_end) = (None, None);
            }
            if member.is_removed {
                match previous_end.filter(|&end| !source.slice(end..own.start).bytes().any(is_break)) {
                    Some(end) => {
                        self.delete(end..own.end);
                        (last_comma, previous_end) = (own.comma, Some(own.end));
                    }
                    None => {
                        self.delete_with_comma(own);
                        previous_end = None;
                    }
                }
                continue;
            }
            remaining -= 1 + behind.len();
            (last_comma, previous_end) = (own.comma, Some(own.end));
            if behind.is_empty() {
                continue;
            }
            if own.owns_lines {
                self.insert(own.end, if own.comma.is_none() { "," } else { "" });
                let lines = self.own_lines(own, &behind, remaining > 0 || has_final_comma);
                self.insert(source.next_line(own.end), lines);
                (last_comma, previous_end) = (None, None);
            } else {
                self.insert(own.end, [separator, &behind.join(separator)].concat());
            }
        }
        if let Some(comma) = last_comma.filter(|_| !has_final_comma) {
            self.delete(comma..comma + 1);
        }
        Ok(())
    }

    /// `entries` a line each, indented like `model`.
    fn own_lines(&self, model: Position, entries: &[String], final_comma: bool) -> String {
        let margin = self.source.slice(self.source.line_start(model.start)..model.start);
        format!("{margin}{}{}\n", entries.join(&format!(",\n{margin}")), if final_comma { "," } else { "" })
    }

    fn insert_before(&mut self, next: Position, entries: &[String], separator: &str, final_comma: bool) {
        if next.owns_lines {
            self.insert(self.source.line_start(next.start), self.own_lines(next, entries, final_comma));
        } else {
            self.insert(next.start, entries.join(separator) + if final_comma { separator } else { "" });
        }
    }

    fn delete_with_comma(&mut self, entry: Position) {
        let source = self.source;
        if entry.owns_lines {
            return self.delete(source.line_start(entry.start)..source.next_line(entry.end));
        }
        self.delete(entry.start..entry.end);
        if let Some(comma) = entry.comma {
            let end = if source.has_comment(comma + 1) { comma + 1 } else { source.skip(comma + 1, is_blank) };
            self.delete(if source.skip(entry.end, is_blank) == comma { entry.end } else { comma }..end);
        }
    }
}
