//! `Tree`: an XML text whose syntax has been checked, and `Element`, a place in it. An element's parts
//! are read from the text each time that they are asked for.

use std::borrow::Cow;
use std::ops::Range;

use quick_xml::events::Event;

use super::scan::{self, Attribute, ELEMENT, Events, SPACE, Scan, is_blank};
use crate::error::{Error, Result};
use crate::format::lazy::{Entries, Entry, Outliner};
use crate::format::splices::Moves;
use crate::format::text::DecodedText;

pub struct Tree {
    pub text: DecodedText,
    scan: Scan,
}

impl Tree {
    pub fn parse(text: &DecodedText) -> Result<Self> {
        Ok(Self { scan: scan::outline(text, Outliner::default())?, text: text.clone() })
    }

    /// The tree of `text`, which `moves` made from ours. Elements that were only moved are not scanned.
    pub fn edited(&self, text: DecodedText, moves: &Moves) -> Result<Self> {
        Ok(Self { scan: scan::outline(&text, Outliner::new(Some((&self.scan.outline, moves))))?, text })
    }

    pub fn source(&self) -> &str {
        self.text.as_str()
    }

    /// `None` in a blank file.
    pub fn root(&self) -> Option<Element<'_>> {
        self.scan.root.map(|root| self.element(root))
    }

    pub fn element(&self, entry: Entry) -> Element<'_> {
        let tag = &self.source()[entry.start() + 1..entry.value()];
        let length = tag.bytes().take_while(|byte| *byte > b' ' && !matches!(byte, b'/' | b'>')).count();
        Element { tree: self, name: &tag[..length], entry }
    }

    /// Whether the declared encoding makes anything but ASCII safer as a character reference.
    pub fn is_narrow(&self) -> bool {
        self.scan.is_narrow
    }

    /// How deep the elements of a text go that was parsed whole.
    pub fn depth(&self) -> usize {
        self.scan.depth
    }

    pub fn locate(&self, error: Error, entry: Entry) -> Error {
        error.at_offset(self.source().as_bytes(), entry.start())
    }

    pub fn has_same_text(&self, entry: Entry, other: &Self, other_entry: Entry) -> bool {
        self.source().as_bytes()[entry.span()] == other.source().as_bytes()[other_entry.span()]
    }
}

#[derive(Clone, Copy)]
pub struct Element<'a> {
    tree: &'a Tree,
    pub name: &'a str,
    pub entry: Entry,
}

impl<'a> Element<'a> {
    pub fn span(self) -> Range<usize> {
        self.entry.span()
    }

    pub fn name_span(self) -> Range<usize> {
        self.entry.start() + 1..self.entry.start() + 1 + self.name.len()
    }

    /// Between the tags; `None` for `<a/>`.
    pub fn content(self) -> Option<Range<usize>> {
        let rest = &self.tree.source().as_bytes()[self.entry.value_span()];
        Some(self.entry.value()..self.entry.value() + rest.iter().rposition(|byte| *byte == b'<')?)
    }

    /// The start tag between its name and `>` or `/>`.
    fn after_name(self) -> Range<usize> {
        self.name_span().end..self.entry.value() - if self.entry.value_span().is_empty() { 2 } else { 1 }
    }

    pub fn attributes(self) -> impl Iterator<Item = Attribute<'a>> {
        scan::attributes(self.tree.source(), self.after_name()).flatten()
    }

    pub fn has_attributes(self) -> bool {
        !is_blank(&self.tree.source()[self.after_name()])
    }

    pub fn attributes_end(self) -> usize {
        self.name_span().end + self.tree.source()[self.after_name()].trim_end_matches(SPACE).len()
    }

    pub fn attribute(self, name: &str) -> Option<Cow<'a, str>> {
        self.attributes().find(|attribute| attribute.name == name).map(|attribute| attribute.text)
    }

    fn inside(self) -> &'a str {
        self.content().map_or("", |content| &self.tree.source()[content])
    }

    /// Gives `visit` each event directly inside, with a child as one entry.
    fn walk(self, mut visit: impl FnMut(Event<'a>, Entry)) {
        let (mut events, mut depth, mut child_tag) = (Events::from(self.tree.source(), self.entry.start()), 0, 0..0);
        while let Ok((event, span)) = events.read()
            && span.end < self.entry.end()
        {
            match (&event, depth) {
                (Event::Start(_), 1) => (child_tag, depth) = (span, 2),
                (Event::Start(_), _) => depth += 1,
                (Event::End(_), 2) => {
                    visit(event, Entry::new(child_tag.start, child_tag.end, span.end));
                    depth = 1;
                }
                (Event::End(_), _) => depth -= 1,
                (_, 1) => visit(event, Entry::new(span.start, span.end, span.end)),
                _ => {}
            }
        }
    }

    /// `Tree::element` makes elements of these.
    pub fn child_entries(self) -> Entries {
        let container = (self.entry.start(), ELEMENT);
        self.tree.scan.outline.entries(container, self.entry.end()).unwrap_or_else(|| {
            let mut outliner = Outliner::default();
            let open = outliner.open(container);
            self.walk(|event, entry| {
                if let Event::End(_) | Event::Empty(_) = event {
                    outliner.push(&open, entry);
                }
            });
            outliner.take(open)
        })
    }

    pub fn children(self) -> impl ExactSizeIterator<Item = Element<'a>> {
        self.child_entries().iter().map(move |entry| self.tree.element(entry))
    }

    pub fn has_children(self) -> bool {
        match self.inside().as_bytes().trim_ascii_start() {
            [b'<', b'!' | b'?', ..] => !self.child_entries().is_empty(),
            // No element follows text.
            inside => inside.starts_with(b"<"),
        }
    }

    /// The stretches of text between its comments and children.
    pub fn runs(self) -> Vec<Range<usize>> {
        let mut runs: Vec<Range<usize>> = Vec::new();
        self.walk(|event, entry| match (event, runs.last_mut()) {
            (Event::Text(_) | Event::CData(_) | Event::GeneralRef(_), Some(run)) if run.end == entry.start() => {
                run.end = entry.end();
            }
            (Event::Text(_) | Event::CData(_) | Event::GeneralRef(_), _) => runs.push(entry.span()),
            _ => {}
        });
        runs
    }

    /// Whether it holds elements, or nothing but the line break where they would go.
    pub fn is_container(self) -> bool {
        let is_empty_line = |text: &str| is_blank(text) && text.contains(['\r', '\n']);
        self.has_children()
            || match self.inside().as_bytes().trim_ascii_start() {
                [b'<', ..] => {
                    is_empty_line(&String::from_iter(self.runs().into_iter().map(|run| &self.tree.source()[run])))
                }
                _ => is_empty_line(self.inside()),
            }
    }

    /// Empty for a container.
    pub fn text(self) -> Cow<'a, str> {
        if self.is_container() {
            return "".into();
        }
        let inside = self.inside();
        if memchr::memchr3(b'<', b'&', b'\r', inside.as_bytes()).is_none() {
            return inside.into();
        }
        let mut text = String::new();
        self.walk(|event, _| text.extend(scan::text_of(&event).ok().flatten()));
        text.into()
    }

    /// The blanks between the name and the `>` of its end tag.
    pub fn end_tag_space(self) -> Option<Range<usize>> {
        self.content().map(|content| content.end + 2 + self.name.len()..self.entry.end() - 1)
    }

    /// Whether it is `<a></a >`, which is how a container without a line break stays one when it is emptied.
    pub fn is_marked_empty(self) -> bool {
        self.end_tag_space().is_some_and(|space| &self.tree.source()[space] == " ")
            && !self.is_container()
            && self.text().is_empty()
    }
}
