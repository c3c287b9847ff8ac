//! `Editor` splices changes to elements into a file's text, leaving every other byte as it was. It knows
//! XML's syntax only; `plain` and `typed` decide what the elements mean.

use std::ops::Range;

use super::layout::{Layout, Node};
use super::scan::is_blank;
use super::tree::{Element, Tree};
use crate::format::splices::Splices;

const BLANK: [char; 2] = [' ', '\t'];
const LINE_END: [char; 2] = ['\r', '\n'];

/// What becomes of an element's children: the old ones that go, and new ones by the old one they follow.
#[derive(Default)]
pub struct Rearrangement {
    pub removed: Vec<usize>,
    pub added: Vec<(Option<usize>, Node)>,
}

pub struct Editor<'a> {
    pub source: &'a str,
    pub layout: Layout<'a>,
    pub splices: Splices,
}

/// The indentation of the element at `start`, if it begins a line.
pub fn indentation(source: &str, start: usize) -> Option<&str> {
    let before = source[..start].trim_end_matches(BLANK);
    (before.is_empty() || before.ends_with('\n')).then(|| &source[before.len()..start])
}

impl<'a> Editor<'a> {
    pub fn new(tree: &'a Tree) -> Self {
        let (source, first_child) = (tree.source(), tree.root().and_then(|root| root.children().next()));
        let first_indent = first_child.and_then(|child| indentation(source, child.span().start));
        let layout = Layout {
            newline: tree.text.newline(),
            indent_step: first_indent.unwrap_or(Layout::NEW_FILE.indent_step),
            is_narrow: tree.is_narrow() || tree.text.encoding.is_legacy(),
        };
        Self { source, layout, splices: Splices::default() }
    }

    fn margin(&self, start: usize) -> String {
        indentation(self.source, start).map(|indent| format!("{}{indent}", self.layout.newline)).unwrap_or_default()
    }

    fn after_blanks(&self, at: usize) -> usize {
        self.source.len() - self.source[at..].trim_start_matches(BLANK).len()
    }

    /// The end of a comment beside what ends `at`, if there is one.
    fn after_comment(&self, at: usize) -> usize {
        let comment = self.source[self.after_blanks(at)..].strip_prefix("<!--").and_then(|rest| rest.split_once("-->"));
        comment.map_or(at, |(_, after)| self.source.len() - after.len())
    }

    pub fn replace(&mut self, element: Element, node: &Node) {
        let mut text = String::new();
        self.layout.write(node, &self.margin(element.span().start), &mut text);
        self.splices.replace(element.span(), text);
    }

    pub fn rename(&mut self, element: Element, name: &str) {
        self.splices.replace(element.name_span(), name);
        if let Some(content) = element.content() {
            self.splices.replace(content.end + 2..content.end + 2 + element.name.len(), name);
        }
    }

    pub fn add_attribute(&mut self, element: Element, name: &str, text: &str) {
        self.splices.insert(element.attributes_end(), self.layout.attribute(name, text));
    }

    /// `spans` are from the name to the closing quote.
    pub fn remove_attributes(&mut self, mut spans: Vec<Range<usize>>) {
        spans.sort_by_key(|span| span.start);
        self.with_their_space(spans, false).into_iter().for_each(|span| self.splices.remove(span));
    }

    /// What to remove for ascending `spans` to go: the lines that they have to themselves, or else the
    /// blanks that set them apart from their neighbours.
    fn with_their_space(&self, spans: Vec<Range<usize>>, takes_trailing_blanks: bool) -> Vec<Range<usize>> {
        let mut joined: Vec<Range<usize>> = Vec::new();
        for span in spans {
            match joined.last_mut() {
                Some(last) if self.after_blanks(last.end) == span.start => last.end = span.end,
                _ => joined.push(span),
            }
        }
        let widen = |Range { start, end }: Range<usize>| {
            let (before, next) = (self.source[..start].trim_end_matches(BLANK), self.after_blanks(end));
            let ends_line = self.source[next..].starts_with(LINE_END);
            let has_follower = !ends_line && !["</", "/>", ">"].iter().any(|end| self.source[next..].starts_with(end));
            match before.strip_suffix("\r\n").or(before.strip_suffix('\n')) {
                Some(_) if has_follower => start..next,
                Some(above) => above.len()..if ends_line && takes_trailing_blanks { next } else { end },
                None if has_follower && next == end => start..end,
                None => before.len()..end,
            }
        };
        joined.into_iter().map(widen).collect()
    }

    /// Opens `<a/>` around `content`. `end_tag` is what stands between `</` and `>`.
    fn fill(&mut self, element: Element, end_tag: &str, content: &str) {
        let (attributes_end, slash) = (element.attributes_end(), element.span().end - 2);
        let start = if self.after_blanks(attributes_end) == slash { attributes_end } else { slash };
        self.splices.replace(start..element.span().end, format!(">{content}</{end_tag}>"));
    }

    /// See `Element::is_marked_empty`. `name` is the element's name after the edit.
    pub fn mark_empty(&mut self, element: Element, name: &str) {
        match element.end_tag_space() {
            Some(space) => self.splices.replace(space, " "),
            None => self.fill(element, &format!("{name} "), ""),
        }
    }

    pub fn unmark_empty(&mut self, element: Element) {
        if let Some(space) = element.end_tag_space().filter(|space| &self.source[space.clone()] == " ") {
            self.splices.remove(space);
        }
    }

    /// Makes `text` the content of an element, keeping its comments if it has no children.
    pub fn set_text(&mut self, element: Element, name: &str, text: &str) {
        let Some(content) = element.content() else {
            if !text.is_empty() {
                self.fill(element, name, &self.layout.escape(text, None));
            }
            return;
        };
        let runs = if element.has_children() { vec![content.clone()] } else { element.runs() };
        let place = runs.iter().find(|run| !is_blank(&self.source[(*run).clone()])).or(runs.first());
        let fits_cdata = !text.contains("]]>") && !text.contains('\r') && (text.is_ascii() || !self.layout.is_narrow);
        let spelled = match place {
            Some(run) if fits_cdata && self.source[run.clone()].starts_with("<![CDATA[") => {
                format!("<![CDATA[{}]]>", text.replace('\n', self.layout.newline))
            }
            _ => self.layout.escape(text, None),
        };
        self.splices.replace(place.cloned().unwrap_or(content.end..content.end), spelled);
        runs.iter().filter(|run| Some(*run) != place).for_each(|run| self.splices.remove(run.clone()));
    }

    /// Changes which children `element` has, and says whether it is still a container. If it is not, it
    /// is empty but for comments.
    pub fn rearrange(
        &mut self,
        element: Element,
        name: &str,
        Rearrangement { mut removed, added }: Rearrangement,
    ) -> bool {
        if removed.is_empty() && added.is_empty() {
            return element.is_container();
        }
        let children = element.child_entries();
        let Some(first) = children.get(0) else {
            self.add_first_children(element, name, &Vec::from_iter(added.into_iter().map(|(_, node)| node)));
            return true;
        };
        removed.sort_unstable();
        let spans = Vec::from_iter(removed.iter().map(|index| children.at(*index).span()));
        let mut removals = self.with_their_space(spans.clone(), true);
        if added.is_empty() && removed.len() == children.len() {
            let runs = element.runs();
            let last_break = |run: &Range<usize>| Some(run.start + self.source[run.clone()].rfind(LINE_END)?);
            let Some(kept) = runs.iter().rev().find_map(last_break) else {
                // Blanks that stayed would be its text.
                spans.into_iter().chain(runs).for_each(|span| self.splices.remove(span));
                return false;
            };
            removals.iter_mut().filter(|span| span.contains(&kept)).for_each(|span| span.start = kept + 1);
        }
        for (after, node) in added {
            let (at, margin) = match after.map(|index| children.at(index)) {
                Some(neighbour) => self.place_after(neighbour.end(), self.margin(neighbour.start())),
                None if indentation(self.source, first.start()).is_none() => (element.entry.value(), String::new()),
                None => self.place_after(element.entry.value(), self.margin(first.start())),
            };
            let mut text = margin.clone();
            self.layout.write(&node, &margin, &mut text);
            let around = removals[..removals.partition_point(|span| span.start < at)].last();
            self.splices.insert(around.map_or(at, |span| span.end.max(at)), text);
        }
        removals.into_iter().for_each(|span| self.splices.remove(span));
        true
    }

    /// Where a new element goes that follows the tag which ends at `end`, and its margin there.
    fn place_after(&self, end: usize, margin: String) -> (usize, String) {
        let end = self.after_comment(end);
        match self.after_blanks(end) {
            next if self.source[next..].starts_with(LINE_END) && !margin.is_empty() => (next, margin),
            next if self.source[next..].starts_with("</") => (end, margin),
            _ => (end, String::new()),
        }
    }

    fn add_first_children(&mut self, element: Element, name: &str, nodes: &[Node]) {
        let mut inside = String::new();
        self.layout.write_children(nodes, &self.margin(element.span().start), &mut inside);
        let Some(content) = element.content() else { return self.fill(element, name, &inside) };
        let is_container = element.is_container();
        let dropped = element.runs().into_iter().filter(|run| !is_container || run.end == content.end);
        dropped.for_each(|run| self.splices.remove(run));
        self.splices.insert(content.end, inside);
    }
}
