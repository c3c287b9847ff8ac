//! `Editor`: applies a `Delta` to JSON text in one pass. Untouched runs of entries are copied whole
//! and their index is shifted; all that is new, values and the joints between entries, is parsed again.

use std::borrow::Cow;
use std::ops::Range;
use std::sync::Arc;

use super::index::{self, Entry, INDEXED_BYTES, Index, Node};
use super::json5;
use super::layout::{Joiner, Style};
use super::outcome::{Outcome, Written};
use super::plan::{self, Piece};
use super::read::lazy_value;
use super::scan::{Grammar, Next, Scanner};
use super::write::Writer;
use crate::error::{Error, Result};
use crate::format::text::DecodedText;
use crate::value::{Delta, Step, Text, Value};

pub struct Editor<'a> {
    pub text: &'a str,
    pub grammar: Grammar,
    pub out: String,
    pub must_escape: &'a dyn Fn(char) -> bool,
    pub allows_non_finite: &'a dyn Fn() -> bool,
}

/// The new version of one container while it is written.
struct Rebuilt {
    /// Where it opens in the new text.
    open: usize,
    index: Index,
    /// The positions of the entries that follow a joint which was not simply copied.
    joints: Vec<usize>,
}

impl Rebuilt {
    /// Takes over entries of `old` that are about to be copied to the offset `to`.
    fn copy(&mut self, old: &Index, positions: Range<usize>, to: usize) {
        let (first, shift) =
            (self.index.entries.len(), self.relative(to).wrapping_sub(old.entries[positions.start].start));
        let nested = &old.nested[old.nested.partition_point(|(own, _)| *own < positions.start)..];
        let nested = nested.iter().take_while(|(own, _)| *own < positions.end);
        self.index.nested.extend(nested.map(|(own, index)| (own - positions.start + first, index.clone())));
        self.joints.push(first);
        self.index.entries.extend(old.entries[positions].iter().map(|entry| Entry {
            start: entry.start.wrapping_add(shift),
            value: entry.value.wrapping_add(shift),
            end: entry.end.wrapping_add(shift),
            key_hash: entry.key_hash,
        }));
    }

    fn push(&mut self, start: usize, value: Range<usize>, key_hash: u32, index: Option<Arc<Index>>) {
        let position = self.index.entries.len();
        self.joints.push(position);
        self.index.nested.extend(index.map(|index| (position, index)));
        let [start, value, end] = [start, value.start, value.end].map(|at| self.relative(at));
        self.index.entries.push(Entry { start, value, end, key_hash });
    }

    fn relative(&self, at: usize) -> u32 {
        (at - self.open) as u32
    }

    /// Whether a parser gets from entry to entry, and to the end of its text, as the index says.
    fn parses(&self, scanner: Scanner, closer: u8) -> bool {
        let entries = &self.index.entries;
        self.joints.iter().copied().chain([entries.len()]).all(|position| {
            let next = match position.checked_sub(1) {
                None => scanner.first_entry(self.open, closer, 1),
                Some(previous) => scanner.next_entry(entries[previous].span(self.open).end, closer),
            };
            match (next, entries.get(position)) {
                (Ok(Next::End(end)), None) => end == scanner.text.len(),
                (Ok(Next::Entry(start)), Some(entry)) => {
                    let is_keyed = |(key, value): (Cow<str>, usize)| {
                        index::hash_key(&key) == entry.key_hash && value == entry.value_span(self.open).start
                    };
                    start == entry.span(self.open).start && (closer == b']' || scanner.key(start).is_ok_and(is_keyed))
                }
                _ => false,
            }
        })
    }
}

impl<'a> Editor<'a> {
    /// Writes the new version of `old`, which lies at `node` inside `depth` containers.
    pub fn edit(&mut self, node: &Node, old: &Value, delta: &Delta, style: Style<'a>, depth: usize) -> Result<Written> {
        let scanner = Scanner::new(self.text, self.grammar);
        let (index, pieces) = match (delta, old) {
            (Delta::Replace(value), _) => return self.write(value, self.like(&node.span, value, style), depth),
            (Delta::Map(changes), Value::Map(map)) => {
                let index = node.index_in(scanner)?;
                let pieces = plan::for_map(changes, map, scanner, node.span.start, &index)?;
                (index, pieces)
            }
            (Delta::List(changes), Value::List(list)) => {
                (node.index_in(scanner)?, plan::for_list(changes, list.len())?)
            }
            _ => return Err(Delta::misfit()),
        };
        let (text, open, count) = (self.text, node.span.start, index.entries.len());
        let style = self.with_colon_of(index.entries.last(), open, style);
        let mut joiner = Joiner::new(text, &node.span, count, |position| index.entries[position].span(open), style);
        let mut rebuilt = Rebuilt { open: self.out.len(), index: Index::default(), joints: Vec::new() };
        rebuilt.index.entries.reserve(count + pieces.len());
        let mut outcome = Outcome::default();
        self.out.push_str(&text[open..=open]);
        for piece in pieces {
            match piece {
                Piece::Kept(positions) => {
                    let (first, last) = (index.entries[positions.start], index.entries[positions.end - 1]);
                    joiner.before_old(positions.start, &mut self.out);
                    joiner.after_old(positions.end - 1);
                    rebuilt.copy(&index, positions, self.out.len());
                    self.out.push_str(&text[first.span(open).start..last.span(open).end]);
                }
                Piece::Removed(position) => joiner.remove(position),
                Piece::Changed { position, key, new_key, delta } => {
                    joiner.before_old(position, &mut self.out);
                    joiner.after_old(position);
                    let (entry, child, start) = (index.entries[position], index.child(open, position), self.out.len());
                    let mut copied_from = entry.span(open).start;
                    if let Some(new_key) = new_key {
                        self.write_key(new_key, Some(copied_from), style);
                        copied_from = scanner.string(copied_from)?.1;
                    }
                    self.out.push_str(&text[copied_from..child.span.start]);
                    let value_start = self.out.len();
                    let child_index = if let Some(delta) = delta {
                        let step = step_to(key, position);
                        let old = old.child(&step).ok_or_else(Delta::misfit)?;
                        let written = self.edit(&child, old, delta, joiner.style_at(position), depth + 1);
                        outcome.record(written.map_err(|error| error.under(step))?, key)
                    } else {
                        self.out.push_str(&text[child.span]);
                        child.index
                    };
                    let key_hash = new_key.map_or(entry.key_hash, |key| index::hash_key(key));
                    rebuilt.push(start, value_start..self.out.len(), key_hash, child_index);
                }
                Piece::Added { before, key, value } => {
                    joiner.before_new(before, &mut self.out);
                    let (start, mut style) = (self.out.len(), joiner.style_at(before));
                    if let Some(neighbour) = index.entries.get(before.saturating_sub(1)) {
                        style = self.like(&neighbour.value_span(open), value, style);
                    }
                    let indent = [style.indent, &style.indent_step.repeat(joiner.extra_indent())].concat();
                    if let Some(key) = key {
                        self.write_key(key, index.entries.last().map(|last| last.span(open).start), style);
                        self.out.push_str(style.after_key);
                    }
                    let (value_start, step) = (self.out.len(), step_to(key, rebuilt.index.entries.len()));
                    let written = self.write(value, Style { indent: &indent, ..style }, depth + 1);
                    let child_index = outcome.record(written.map_err(|error| error.under(step))?, key);
                    let key_hash = key.map_or(0, |key| index::hash_key(key));
                    rebuilt.push(start, value_start..self.out.len(), key_hash, child_index);
                }
            }
        }
        joiner.finish(&mut self.out);
        let closer = text.as_bytes()[node.span.end - 1];
        self.out.push(char::from(closer));
        if !rebuilt.parses(Scanner::new(&self.out, self.grammar), closer) {
            return Err(Error::invalid("the edit would damage the JSON around it; save the whole file instead"));
        }
        let is_big = self.out.len() - rebuilt.open >= INDEXED_BYTES;
        Ok(Written { value: outcome.apply(delta, old)?, index: is_big.then(|| Arc::new(rebuilt.index)) })
    }

    /// Writes a new value and reads it back. What is read holds a copy of only that text, so that
    /// values do not keep earlier versions of the file alive.
    pub fn write(&mut self, value: &Value, style: Style, outer_depth: usize) -> Result<Written> {
        let mut out = String::new();
        let (must_escape, allows_non_finite) = (Some(self.must_escape), Some(self.allows_non_finite));
        Writer { out: &mut out, style, must_escape, allows_non_finite, outer_depth }.value(value, 0)?;
        self.out.push_str(&out);
        let text = DecodedText::decode(&out.into())?;
        let root = index::validate(text.as_str(), Grammar::Lenient)?.root.ok_or_else(Delta::misfit)?;
        Ok(Written { index: root.index.clone(), value: lazy_value(&text, Grammar::Lenient, root) })
    }

    /// Leaves the quotes out if JSON5's key at `model` has none.
    fn write_key(&mut self, key: &str, model: Option<usize>, style: Style) {
        if model.is_some_and(|at| !self.text[at..].starts_with(['"', '\''])) && json5::is_plain_name(key) {
            return self.out.push_str(key);
        }
        let must_escape = Some(self.must_escape);
        Writer { out: &mut self.out, style, must_escape, allows_non_finite: None, outer_depth: 0 }.string(key);
    }

    /// Keeps `value` on one line if the text at `model` is a container of its kind on one line.
    fn like(&self, model: &Range<usize>, value: &Value, style: Style<'a>) -> Style<'a> {
        let model = &self.text.as_bytes()[model.start..model.end.min(model.start + INDEXED_BYTES)];
        let is_alike = matches!((model, value), ([b'[', _, _, ..], Value::List(_)) | ([b'{', _, _, ..], Value::Map(_)));
        if style.is_multi_line && is_alike && memchr::memchr(b'\n', model).is_none() {
            return Style { is_multi_line: false, ..spaced_like(model, style) };
        }
        style
    }

    fn with_colon_of(&self, entry: Option<&Entry>, open: usize, style: Style<'a>) -> Style<'a> {
        let Some(entry) = entry else { return style };
        let key_and_colon = &self.text.as_bytes()[entry.span(open).start..entry.value_span(open).start];
        let key_end = memchr::memrchr(b'"', key_and_colon).unwrap_or(0);
        spaced_like(&key_and_colon[key_end..], style)
    }
}

/// `style` with the spacing of the first colon near the start of `sample`, if there is one.
pub fn spaced_like<'a>(sample: &[u8], style: Style<'a>) -> Style<'a> {
    let sample = &sample[..sample.len().min(INDEXED_BYTES)];
    let found = memchr::memchr_iter(b'"', sample).find_map(|quote| match sample[quote + 1..] {
        [b' ', b':', b' ', ..] => Some((" : ", " ")),
        [b':', b' ' | b'\t' | b'\r' | b'\n', ..] => Some((": ", " ")),
        [b':', ..] => Some((":", "")),
        _ => None,
    });
    found.map_or(style, |(after_key, after_comma)| Style { after_key, after_comma, ..style })
}

fn step_to(key: Option<&Text>, position: usize) -> Step {
    key.map_or(Step::Item(position as u64), |key| Step::Key(key.clone()))
}
