//! The `Editor`'s way to add, change or remove a node's tag and leave its content as it is written.

use super::editor::Editor;
use super::plan::Slot;
use crate::error::Result;
use crate::format::yaml::source::{is_blank, is_space};
use crate::format::yaml::tree::{Kind, NodeId};
use crate::format::yaml::write::check_tag;
use crate::value::Value;

impl Editor<'_> {
    /// Whether the node, which means `old`, can get the tag of `new` first and its content afterwards.
    pub fn can_retag(&self, id: NodeId, old: &Value, new: &Value) -> bool {
        let node = self.tree.nodes[id];
        let is_same_data = || old.clone().with_tag(new.tag()) == *new;
        let keeps_entries = old.type_of() == new.type_of() && old.child_count().min(new.child_count()) > 0;
        match node.kind {
            Kind::Empty | Kind::Absent | Kind::Pair => false,
            Kind::BlockMap | Kind::BlockList if !self.source.starts_line(node.body()) => is_same_data(),
            _ if old.is_container() => keeps_entries || is_same_data(),
            _ => !node.typed && is_same_data(),
        }
    }

    pub fn retag(&mut self, id: NodeId, new: &Value, slot: Slot) -> Result<()> {
        check_tag(new)?;
        let (node, source) = (self.tree.nodes[id], self.source);
        let own = self.properties(node).into_iter().find(|property| source.byte(property.start) == b'!');
        let is_block = matches!(node.kind, Kind::BlockMap | Kind::BlockList);
        let column = source.column(node.body());
        match (own, new.tag()) {
            (Some(own), Some(tag)) => self.splice(own, tag.as_str()),
            // The first entry moves up to where the tag stood, as it moved down to make room for it.
            (Some(own), None)
                if is_block
                    && source.column(own.start) == column
                    && source.skip(own.end, is_space) == node.body()
                    && own.start == node.start() =>
            {
                self.delete(own.start..node.body());
            }
            (Some(own), None) => self.delete_property(own),
            (None, Some(tag)) if !is_block => {
                let gap = if source.slice(0..node.body()).ends_with(':') { " " } else { "" };
                self.insert(node.body(), format!("{gap}{tag} "));
            }
            (None, Some(tag)) if !source.starts_line(node.body()) => {
                self.insert(node.body(), format!("{tag}\n{}", " ".repeat(column)));
            }
            (None, Some(tag)) if slot == Slot::Root && node.start() == node.body() => {
                self.insert(source.skip_back(node.body(), is_blank), format!("{}{tag}\n", " ".repeat(column)));
            }
            (None, Some(tag)) => self.insert(self.introduction_end(node, slot), format!(" {tag}")),
            (None, None) => {}
        }
        Ok(())
    }
}
