//! `Splices`: the changes to a TOML text. `edit` says which pairs, items and sections come and go;
//! this file knows where their lines lie, and keeps the comments and blank lines around them.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use super::tree::{Home, Span, Tree};
use crate::error::Result;
use crate::format::json::layout::{Joiner, Style};
use crate::format::lazy::Entries;
use crate::format::splices::Moves;
use crate::memory::reusable_capacity;

/// A change before or at some position of a block or array.
pub enum Change {
    Add(String),
    Remove,
}

/// The order of splices that start at the same offset.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Rank {
    /// Must come before any new header.
    NewPair,
    /// Deeper ones first, since a new `[[a]]` would capture the `[a.b]` meant for the one before.
    NewSection(Reverse<usize>),
    SectionRemoval,
    Removal,
    Replacement,
}

pub struct Splices<'a> {
    /// Empty or ending in a line end.
    text: &'a str,
    tree: &'a Tree,
    newline: &'a str,
    splices: Vec<(Span, Rank, String)>,
    pair_changes: BTreeMap<Home, Vec<(usize, Change)>>,
}

impl<'a> Splices<'a> {
    pub fn new(text: &'a str, tree: &'a Tree, newline: &'a str) -> Self {
        Self { text, tree, newline, splices: Vec::new(), pair_changes: BTreeMap::new() }
    }

    fn line_start(&self, at: usize) -> usize {
        self.text[..at].rfind('\n').map_or(0, |newline| newline + 1)
    }

    fn line_end(&self, at: usize) -> usize {
        self.text[at..].find('\n').map_or(self.text.len(), |newline| at + newline + 1)
    }

    fn indent_at(&self, at: usize) -> &'a str {
        let line = &self.text[self.line_start(at)..at];
        &line[..line.len() - line.trim_start().len()]
    }

    fn is_comment(&self, line: usize) -> bool {
        self.text[line..].trim_start_matches([' ', '\t']).starts_with('#')
    }

    fn is_blank(&self, line: usize) -> bool {
        self.text[line..self.line_end(line)].trim().is_empty()
    }

    /// The line at `at`, or the blank line right above it.
    fn with_blank_above(&self, at: usize) -> usize {
        let above = self.line_start(at.saturating_sub(1));
        if self.is_blank(above) { above } else { at }
    }

    /// Where the comments right above the line at `at` start, going no higher than `floor`. Those at
    /// the top of the file are about the file, and stay on top.
    fn with_comments_above(&self, at: usize, floor: usize) -> usize {
        let line = self.line_start(at);
        let mut start = line;
        while start > floor && self.is_comment(self.line_start(start - 1)) {
            start = self.line_start(start - 1);
        }
        if start == 0 { line } else { start }
    }

    /// The end of a section's header or of its pair before `position`.
    fn end_before(&self, section: usize, pairs: &Entries, position: usize) -> usize {
        match position.checked_sub(1) {
            Some(previous) => self.line_end(pairs.at(previous).end()),
            None if section == 0 => 0,
            None => self.line_end(self.tree.section(section).value()),
        }
    }

    fn section_end(&self, section: usize) -> usize {
        match self.tree.section(section).end() {
            0 => 0,
            end => self.line_end(end),
        }
    }

    /// Above a header, its comments and the blank line before those, and whether there is such a line.
    fn above_section(&self, section: usize) -> (usize, bool) {
        if section == self.tree.section_count() {
            return (self.text.len(), true);
        }
        let start = self.with_comments_above(self.tree.section(section).start(), self.section_end(section - 1));
        let above = self.with_blank_above(start);
        (above, above < start || start == 0)
    }

    pub fn replace(&mut self, span: Span, text: String) {
        self.splices.push((span, Rank::Replacement, text));
    }

    pub fn change_pair(&mut self, home: Home, position: usize, change: Change) {
        self.pair_changes.entry(home).or_default().push((position, change));
    }

    pub fn remove_section(&mut self, section: usize) {
        let start = self.with_blank_above(self.line_start(self.tree.section(section).start()));
        self.splices.push((start..self.section_end(section), Rank::SectionRemoval, String::new()));
    }

    pub fn header_has_comment(&self, section: usize) -> bool {
        !self.is_blank(self.tree.section(section).value())
    }

    /// `depth` is the number of parts in the new header's key.
    pub fn add_section_after(&mut self, section: usize, depth: usize, text: String) {
        let end = self.section_end(section);
        // Comments that trail the section stay in it, unless they lead up to the next header.
        let mut past_comments = end;
        while self.is_comment(past_comments) {
            past_comments = self.line_end(past_comments);
        }
        let at = match end {
            0 => self.above_section(1).0,
            _ if self.is_blank(past_comments) => past_comments,
            _ => end,
        };
        let is_last = section > 0 && section + 1 == self.tree.section_count();
        let after_blank = self.above_section(if is_last { section } else { section + 1 }).1;
        self.add_section(at, depth, after_blank, text);
    }

    pub fn add_section_before(&mut self, section: usize, depth: usize, text: String) {
        let (at, after_blank) = self.above_section(section);
        self.add_section(at, depth, after_blank && at > 0, if at == 0 { text + self.newline } else { text });
    }

    fn add_section(&mut self, at: usize, depth: usize, after_blank: bool, text: String) {
        let blank = if after_blank { self.newline } else { "" };
        self.splices.push((at..at, Rank::NewSection(Reverse(depth)), [blank, &text].concat()));
    }

    fn change_lines(&mut self, section: usize, pairs: &Entries, changes: Vec<(usize, Change)>) {
        for (position, change) in changes {
            let Change::Add(pair) = change else {
                let pair = pairs.at(position);
                let line = self.line_start(pair.start())..self.line_end(pair.end());
                self.splices.push((line, Rank::Removal, String::new()));
                continue;
            };
            let neighbour = pairs.get(position.saturating_sub(1)).map(|pair| pair.start());
            let at = match (position, neighbour) {
                (0, Some(first)) => self.with_comments_above(first, self.end_before(section, pairs, 0)),
                (0, None) if section == 0 => self.above_section(1).0,
                _ => self.end_before(section, pairs, position),
            };
            let indent = self.indent_at(neighbour.unwrap_or(self.tree.section(section).start()));
            self.splices.push((at..at, Rank::NewPair, [indent, &pair, self.newline].concat()));
        }
    }

    /// Changes an array or inline table. Only the gaps next to a change are replaced, so the entries
    /// that stay can have splices of their own.
    pub fn change_brackets(&mut self, container: &Span, entries: &Entries, mut changes: Vec<(usize, Change)>) {
        changes.sort_by_key(|(position, change)| (*position, matches!(change, Change::Remove)));
        // Only a container of several lines needs its indentation, which is costly to find in a long line.
        let indent = if self.text[container.clone()].contains('\n') { self.indent_at(container.start) } else { "" };
        let style = Style { is_multi_line: false, newline: self.newline, indent, ..Style::INDENTED };
        let mut joiner =
            Joiner::new(self.text, container, entries.len(), |position| entries.at(position).span(), style);
        let (mut gap_start, mut gap) = (container.start + 1, String::new());
        let mut changes = changes.into_iter().peekable();
        let mut position = 0;
        while position <= entries.len() {
            let mut kept = entries.get(position);
            while let Some((_, change)) = changes.next_if(|(own, _)| *own == position) {
                if let Change::Add(entry) = change {
                    joiner.before_new(position, &mut gap);
                    gap.push_str(&entry);
                } else {
                    joiner.remove(position);
                    kept = None;
                }
            }
            if let Some(entry) = kept {
                joiner.before_old(position, &mut gap);
                self.replace_gap(gap_start..entry.start(), std::mem::take(&mut gap));
                position = changes.peek().map_or(entries.len(), |(next, _)| entries.len().min(*next)) - 1;
                joiner.after_old(position);
                gap_start = entries.at(position).end();
            }
            position += 1;
        }
        joiner.finish(&mut gap);
        self.replace_gap(gap_start..container.end - 1, gap);
    }

    fn replace_gap(&mut self, span: Span, gap: String) {
        if self.text[span.clone()] != gap {
            self.splices.push((span, Rank::Removal, gap));
        }
    }

    pub fn apply(mut self) -> Result<(String, Moves)> {
        for (home, changes) in std::mem::take(&mut self.pair_changes) {
            let pairs = self.tree.pairs(home)?;
            match home {
                Home::Section(section) => self.change_lines(section, &pairs, changes),
                Home::Inline(start, end) => self.change_brackets(&(start..end), &pairs, changes),
            }
        }
        self.splices.sort_by(|one, other| (one.0.start, &one.1).cmp(&(other.0.start, &other.1)));
        let added: usize = self.splices.iter().map(|(_, _, text)| text.len()).sum();
        let mut out = String::with_capacity(reusable_capacity(self.text.len() + added));
        let (mut moves, mut copied) = (Moves::default(), 0);
        for (span, rank, text) in &self.splices {
            // A renamed key may be mentioned in text that is removed.
            if span.start < copied && *rank == Rank::Replacement {
                continue;
            }
            moves.copy(self.text, copied..span.start.max(copied), &mut out);
            let opens_file = out.is_empty() && matches!(rank, Rank::NewSection(_));
            out.push_str(if opens_file { text.trim_start() } else { text });
            copied = copied.max(span.end);
            // At the top of the file, a section's blank line is the one below it.
            if out.is_empty() && *rank == Rank::SectionRemoval && self.is_blank(copied) {
                copied = self.line_end(copied);
            }
        }
        moves.copy(self.text, copied..self.text.len(), &mut out);
        Ok((out, moves))
    }
}
