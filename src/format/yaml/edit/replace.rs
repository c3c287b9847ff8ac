//! The `Editor`'s way to give one node new content, keeping its anchor, tag, quoting and the comment
//! on its line. Old and new alike have a head, on the line of the key or dash, and may have lines below.

use std::ops::Range;

use super::editor::{Editor, Fate};
use super::neighbours::{quoting_of, respelled};
use super::plan::{Site, Slot};
use crate::error::Result;
use crate::format::yaml::quote::{Quoting, fits_block, write_string};
use crate::format::yaml::source::{is_blank, is_space};
use crate::format::yaml::tree::{Kind, Node, NodeId};
use crate::format::yaml::write::{check_tag, required_tag};
use crate::value::{Text, Value};

/// New content for a node.
#[derive(Clone, Copy)]
pub(super) struct Fresh<'a> {
    pub value: &'a Value,
    /// An anchor to give it.
    pub anchor: Option<&'a str>,
    /// An anchor to merge with `<<`, before the entries of `value`.
    pub merge: Option<&'a str>,
}

/// The text that a node takes up.
struct Extent {
    head: Range<usize>,
    lines: Range<usize>,
}

impl<'a> Fresh<'a> {
    pub fn of(value: &'a Value) -> Self {
        Self { value, anchor: None, merge: None }
    }
}

impl Slot {
    fn column(self) -> usize {
        match self {
            Self::Value { column } | Self::Item { column } => column,
            Self::Root | Self::Flow => 0,
        }
    }
}

impl Editor<'_> {
    /// The node's anchor and tag, in file order.
    pub fn properties(&self, node: Node) -> Vec<Range<usize>> {
        let token = |at: usize| (at < node.body()).then(|| at..self.source.name_end(at));
        std::iter::successors(token(node.start()), |last| token(self.source.next_token(last.end))).take(2).collect()
    }

    /// The end of the colon, dash or property that the node's content follows.
    pub fn introduction_end(&self, node: Node, slot: Slot) -> usize {
        let after_indicator = node.lead() + usize::from(matches!(slot, Slot::Item { .. }));
        self.properties(node).last().map_or(after_indicator, |property| property.end)
    }

    pub fn delete_property(&mut self, property: Range<usize>) {
        let before = self.source.skip_back(property.start, is_blank);
        if before < property.start && !self.source.starts_line(before) {
            self.delete(before..property.end);
        } else {
            self.delete(property.start..self.source.skip(property.end, is_blank));
        }
    }

    /// Drops an anchor that moves to one of its uses, and unless `keep_tag` the tag. True if a tag stays.
    fn prune_properties(&mut self, id: NodeId, keep_tag: bool) -> bool {
        let mut has_tag = false;
        for property in self.properties(self.tree.nodes[id]) {
            let is_tag = self.source.byte(property.start) == b'!';
            let stays = if is_tag { keep_tag } else { !matches!(self.fates.get(&id), Some(Fate::Gone)) };
            has_tag |= is_tag && stays;
            if !stays {
                self.delete_property(property);
            }
        }
        has_tag
    }

    pub fn set_key(&mut self, id: NodeId, key: &Text, site: Site) {
        let node = self.tree.nodes[id];
        self.forget(self.tree.subtree(id));
        let has_tag =
            self.prune_properties(id, !node.typed || self.source.slice(node.start()..node.body()).contains("!str"));
        let mut text = Vec::new();
        if node.kind == Kind::Empty && node.body() > node.lead() {
            text.push(b' ');
        }
        let in_flow = site.slot == Slot::Flow;
        if node.kind == Kind::Plain && !has_tag && self.spellings.is_bare_key(key, in_flow) {
            text.extend_from_slice(key.as_bytes());
        } else {
            write_string(&mut text, key, quoting_of(node.kind), in_flow, site.style.encoding);
        }
        self.splice(node.body()..node.end(), String::from_utf8_lossy(&text));
    }

    pub fn replace(&mut self, id: NodeId, old: &Value, fresh: Fresh, site: Site) -> Result<()> {
        let (node, source, value) = (self.tree.nodes[id], self.source, fresh.value);
        let is_rewrite = self.rewrite.contains(&id);
        check_tag(value)?;
        let keep_tag = match node.typed {
            true => old.type_of() == value.type_of() && value.tag().is_none() && !is_rewrite,
            false => old.tag() == value.tag(),
        };
        let has_tag = self.prune_properties(id, keep_tag);
        let mut missing_tag = value.tag().filter(|_| !has_tag).map(Text::as_str);
        let mut style = site.style;
        let had_entries = matches!(node.kind, Kind::FlowMap | Kind::FlowList) && self.tree.subtree(id).len() > 1;
        style.flow = site.slot == Slot::Flow || (had_entries && !is_rewrite);
        if !value.is_container() {
            style.strings = quoting_of(node.kind);
            style.literals &= !matches!(node.kind, Kind::SingleQuoted | Kind::DoubleQuoted);
        }
        let extent = self.extent(node, site.slot);
        let (mut head, mut lines) = (String::new(), String::new());
        if node.kind == Kind::Absent && site.slot != Slot::Flow {
            style.literals &= self.allows_literal(extent.lines.end, site.slot.column());
            lines = " ".repeat(site.slot.column())
                + &self.render(style, |out| out.block_value(value, site.slot.column()))?;
            missing_tag = None;
        } else if style.is_block(value) {
            (head, lines) = self.as_block(node, &extent, fresh, missing_tag.is_some(), Site { style, ..site })?;
        } else if let Some(scalar) = self.as_block_scalar(node, &extent, value, Site { style, ..site })? {
            (head, lines) = scalar;
        } else {
            let spelling = (node.kind == Kind::Plain && !is_rewrite).then(|| source.slice(node.body()..node.end()));
            let stays_text = has_tag || style.strings != Quoting::Plain && matches!(value, Value::String(_));
            let known =
                || self.spellings.of_value(&self.name(), value, site.slot == Slot::Flow).filter(|_| !stays_text);
            head = match spelling
                .and_then(|spelling| respelled(spelling, value, site))
                .or_else(|| known().map(String::from))
            {
                Some(respelled) => respelled,
                None => {
                    missing_tag = missing_tag.or(required_tag(value).filter(|_| !has_tag).map(str::trim_end));
                    self.render(style, |out| out.content(value, site.slot == Slot::Flow))?
                }
            };
            if let Some(name) = fresh.merge {
                head.insert_str(1, &format!("<<: *{name}, "));
            }
        }
        if let Some(tag) = missing_tag {
            // To YAML 1.1, a comma or bracket that touches a tag is part of it.
            head = format!("{tag}{}{head}", if head.is_empty() && site.slot != Slot::Flow { "" } else { " " });
        }
        if let Some(name) = fresh.anchor {
            head = format!("&{name}{}{head}", if head.is_empty() { "" } else { " " });
        }
        self.put_head(node, extent.head, head, site.slot);
        if !(lines.is_empty() && extent.lines.is_empty()) {
            self.splice(extent.lines, lines);
        }
        Ok(())
    }

    fn extent(&self, node: Node, slot: Slot) -> Extent {
        let source = self.source;
        if slot == Slot::Flow {
            return Extent { head: node.body()..node.end(), lines: 0..0 };
        }
        let below = source.next_line(node.end());
        match node.kind {
            Kind::Literal | Kind::Folded => Extent {
                head: node.body()..source.block_header_end(node.body()),
                lines: source.next_line(node.body())..below,
            },
            Kind::BlockMap | Kind::BlockList if slot != Slot::Root && source.starts_line(node.body()) => {
                let head = self.introduction_end(node, slot);
                Extent { head: head..head, lines: source.line_start(node.body())..below }
            }
            Kind::BlockMap | Kind::BlockList => {
                Extent { head: node.body()..source.line_end(node.end()), lines: below..below }
            }
            _ => Extent { head: node.body()..node.end(), lines: below..below },
        }
    }

    fn put_head(&mut self, node: Node, mut range: Range<usize>, mut head: String, slot: Slot) {
        if head.is_empty() {
            let before = self.source.skip_back(range.start, is_space);
            if before == self.introduction_end(node, slot) {
                range.start = before;
            }
        } else if range.is_empty() {
            head.insert_str(0, if node.kind == Kind::Absent { ": " } else { " " });
        } else if slot == Slot::Flow && self.source.slice(0..range.start).ends_with(':') {
            // Only after a quoted key may any value touch the colon, as in JSON.
            if !self.source.slice(0..range.start).ends_with("\":") {
                head.insert(0, ' ');
            }
        }
        self.splice(range, head);
    }

    /// The head and lines of a map or list in block style.
    fn as_block(
        &self,
        node: Node,
        extent: &Extent,
        fresh: Fresh,
        gets_tag: bool,
        site: Site,
    ) -> Result<(String, String)> {
        let (source, mut style) = (self.source, site.style);
        let is_item = matches!(site.slot, Slot::Item { .. });
        // The first entry can stand where the head was, if no anchor, tag or comment would become its own.
        let starts_at_head = fresh.anchor.is_none()
            && !gets_tag
            && !source.follows_tab(node.body())
            && source.line_end(extent.head.end) == extent.head.end
            && match extent.head.is_empty() {
                true => is_item && node.kind == Kind::Empty && node.start == node.body,
                false => source.starts_line(node.body()) || (is_item && node.start == node.body),
            };
        let column = match site.slot {
            _ if starts_at_head && !extent.head.is_empty() => source.column(node.body()),
            Slot::Item { column } => column + if starts_at_head { 2 } else { style.item_indent },
            Slot::Value { column } => column + style.indent_for(fresh.value),
            Slot::Root | Slot::Flow => 0,
        };
        style.literals &= self.allows_literal(extent.lines.end, column);
        let margin = " ".repeat(column);
        let merge = fresh.merge.map(|name| format!("<<: *{name}\n{margin}")).unwrap_or_default();
        let text = merge + &self.render(style, |out| out.block(fresh.value, column))?;
        Ok(match text.split_once('\n').filter(|_| starts_at_head) {
            Some((first, rest)) => (first.to_owned(), rest.to_owned()),
            None => (String::new(), margin + &text),
        })
    }

    /// The header and lines of a block scalar, if `value` should and can be one.
    fn as_block_scalar(
        &self,
        node: Node,
        extent: &Extent,
        value: &Value,
        site: Site,
    ) -> Result<Option<(String, String)>> {
        let (source, style) = (self.source, site.style);
        let was_block = matches!(node.kind, Kind::Literal | Kind::Folded);
        let Value::String(text) = value.untagged() else { return Ok(None) };
        if site.slot == Slot::Flow
            || !(style.is_literal(text) || (was_block && style.literals && fits_block(text, style.encoding)))
            || source.next_line(extent.head.end) != extent.lines.start
        {
            return Ok(None);
        }
        let old_lines = source.lines(extent.lines.start).take_while(|&line| was_block && line < extent.lines.end);
        let old_margins = old_lines.filter(|&line| !source.ends_line(line));
        let column = old_margins.map(|line| source.skip(line, |byte| byte == b' ') - line).next();
        let column = column.filter(|&column| column > 0).unwrap_or(site.slot.column() + style.map_indent);
        if !self.allows_literal(extent.lines.end, column - 1) {
            return Ok(None);
        }
        let is_folded = node.kind == Kind::Folded && !text.contains("\n ") && !text.contains("\n\t");
        let mut content = String::with_capacity(text.len());
        for line in text.split_terminator('\n') {
            // Folding swallows the first break between two lines.
            let is_break_doubled = is_folded && !content.is_empty() && !line.is_empty();
            content.extend([if is_break_doubled { "\n" } else { "" }, line, "\n"]);
        }
        let header = [if is_folded { ">" } else { "|" }, if text.ends_with('\n') { "" } else { "-" }].concat();
        let lines = self.render(style, |out| {
            out.text_lines(&content, column);
            Ok(())
        })?;
        Ok(Some((header, lines)))
    }

    /// Whether a block scalar whose text is to the right of `column` could end before the line at
    /// `line`, without taking in a comment or losing its last break.
    pub fn allows_literal(&self, line: usize, column: usize) -> bool {
        let source = self.source;
        for line in source.lines(line) {
            let margin = source.slice(line..source.skip(line, is_blank));
            if margin.len() > column || margin.contains('\t') {
                return false;
            }
            if !source.ends_line(line) {
                return true;
            }
        }
        !self.is_unterminated
    }

    /// Whether the empty `{}` or `[]` stands just where emptying a block collection would put it.
    pub fn can_become_block(&self, id: NodeId, site: Site) -> bool {
        let (node, source) = (self.tree.nodes[id], self.source);
        node.end() - node.body() == 2
            && !source.follows_tab(node.body())
            && match site.slot {
                Slot::Root => source.starts_line(node.body()) && source.line_end(node.end()) == node.end(),
                Slot::Flow => false,
                slot => source.slice(self.introduction_end(node, slot)..node.body()) == " ",
            }
    }
}
