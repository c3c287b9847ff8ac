//! The `Editor`'s way to add and remove whole documents.

use super::editor::Editor;
use super::plan::Plan;
use crate::error::Result;
use crate::format::yaml::tree::{Opening, STREAM_MARK};
use crate::format::yaml::write::Style;
use crate::value::Value;

impl Editor<'_> {
    /// Writes `new` after the comments that open the file, in place of everything else.
    pub fn replace_documents(&mut self, new: &Value, is_list: bool, mut style: Style) -> Result<()> {
        style.literals = !self.is_unterminated;
        let text = match is_list {
            true => new.children().map(|(_, document)| self.document_text(document, style)).collect::<Result<_>>()?,
            false => self.render(style, |out| out.document(new))?,
        };
        self.mark_as_list(is_list && new.children().count() < 2);
        self.splice(self.document_start(0)..self.source.len(), text);
        self.is_one_way = true;
        Ok(())
    }

    fn document_start(&self, index: usize) -> usize {
        self.tree.frames.get(index).map_or(self.source.len(), |frame| frame.start)
    }

    /// Without the mark, a last remaining document would take the place of the list it is in.
    fn mark_as_list(&mut self, is_needed: bool) {
        self.section = 0;
        match (is_needed, self.source.slice(0..self.source.line_end(0)) == STREAM_MARK) {
            (true, false) => self.insert(0, format!("{STREAM_MARK}\n")),
            (false, true) => self.delete(0..self.source.next_line(0)),
            _ => {}
        }
    }

    pub fn lay_out_documents(&mut self, plan: &Plan, mut style: Style) -> Result<()> {
        style.literals = !self.is_unterminated;
        self.mark_as_list(plan.members.iter().filter(|member| !member.is_removed).count() + plan.additions.len() < 2);
        let mut is_closed = true;
        for index in 0..=plan.members.len() {
            let start = self.document_start(index);
            self.section = 2 * index;
            for addition in plan.additions_before(index..index + 1) {
                self.insert(start, self.document_text(&addition.value, style)?);
                is_closed = false;
            }
            let Some((member, frame)) = plan.members.get(index).zip(self.tree.frames.get(index)) else { break };
            if member.is_removed {
                self.delete(start..self.document_start(index + 1));
                continue;
            }
            if !is_closed && frame.opening != Opening::Dashes {
                self.insert(start, if frame.opening == Opening::Bare { "---\n" } else { "...\n" });
                self.is_one_way = true;
            }
            is_closed = frame.closed;
        }
        Ok(())
    }

    fn document_text(&self, value: &Value, style: Style) -> Result<String> {
        self.render(style, |out| {
            out.put("---\n");
            out.document(value)
        })
    }
}
