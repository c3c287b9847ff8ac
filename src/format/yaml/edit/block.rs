//! The `Editor`'s way to add and remove entries in block style. An entry owns its lines, the
//! comment that ends them and deeper comments right below; a comment above it stays.

use super::editor::Editor;
use super::plan::{Addition, Member, Plan, Site, Slot};
use super::replace::Fresh;
use crate::error::Result;
use crate::format::yaml::source::{is_blank, is_space};
use crate::format::yaml::tree::{Kind, NodeId};
use crate::value::Value;

impl Editor<'_> {
    pub fn lay_out_block(&mut self, id: NodeId, plan: &Plan, new: &Value, site: Site) -> Result<()> {
        let (node, source) = (self.tree.nodes[id], self.source);
        let column = source.column(node.body());
        // A first entry after a dash leaves its place on that line to whichever entry comes first then.
        let is_compact = !source.starts_line(node.body());
        let front = match plan.first_kept() {
            None if is_compact => return self.replace(id, new, Fresh::of(new), site),
            None if plan.additions.is_empty() => {
                let brackets = if node.kind == Kind::BlockMap { "{}" } else { "[]" };
                match site.slot {
                    Slot::Root => self.insert(node.body() - column, format!("{}{brackets}\n", " ".repeat(column))),
                    slot => self.insert(self.introduction_end(node, slot), format!(" {brackets}")),
                }
                0
            }
            Some(first_kept) if is_compact => first_kept,
            _ => 0,
        };
        let text = self.entry_lines(plan, plan.additions_before(0..front + 1), column, site, true)?;
        if !is_compact {
            self.insert(node.body() - column, text);
        } else if let Some((margin, text)) = text.split_at_checked(column) {
            self.insert(node.body(), [text, margin].concat());
        }
        let mut is_line_open = is_compact;
        for (index, &member) in plan.members.iter().enumerate() {
            let additions = if index < front { &[] } else { plan.additions_before(index + 1..index + 2) };
            is_line_open &= member.is_removed;
            if !member.is_removed && additions.is_empty() {
                continue;
            }
            let (lead, end) = (self.tree.nodes[member.first()].lead(), self.entry_end(member, column));
            if is_line_open {
                let next = source.skip(end, is_space);
                self.delete(lead..next);
                is_line_open = source.byte(next) != b'#';
            } else if member.is_removed {
                self.delete(source.line_start(lead)..end);
            }
            if !additions.is_empty() {
                let text = self.entry_lines(plan, additions, column, site, self.allows_literal(end, column))?;
                self.insert(end, text);
            }
        }
        Ok(())
    }

    /// The start of the first line that is not the entry's.
    fn entry_end(&self, member: Member, column: usize) -> usize {
        let source = self.source;
        let is_own_comment = |line: usize| source.has_comment(line) && source.skip(line, is_blank) - line > column;
        let mut below = source.lines(source.next_line(self.tree.nodes[member.value].end()));
        below.find(|&line| !is_own_comment(line)).unwrap_or(source.len())
    }

    fn entry_lines(
        &self,
        plan: &Plan,
        additions: &[Addition],
        column: usize,
        site: Site,
        literals: bool,
    ) -> Result<String> {
        let mut text = String::new();
        for addition in additions {
            let mut style = self.beside(plan, addition, site.style);
            style.literals &= literals;
            text += &self.render(style, |out| {
                out.pad(column);
                out.block_entry(addition.key.as_deref(), &addition.value, column)
            })?;
        }
        Ok(text)
    }
}
