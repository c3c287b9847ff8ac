//! `Scanner`: TOML's syntax. It finds where sections, pairs and items lie, and records that in an
//! `Outline`. What keys and scalars mean, and what may be defined where, is left to `tree`.

use crate::error::{Error, Result};
use crate::format::lazy::{Entries, Entry, Open, Outline, Outliner};
use crate::limits;

/// The kinds of container.
#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    /// The whole text, as the sections that have a header. One ends with its last pair.
    Sections,
    /// The pairs before the first header.
    Top,
    Section,
    Array,
    InlineTable,
}

pub struct Scanner<'a> {
    text: &'a str,
    outliner: Outliner<'a>,
}

/// Checks a whole text, and gives its outline, the end of the pairs at its top, and its sections.
pub fn outline<'a>(text: &'a str, outliner: Outliner<'a>) -> Result<(Outline, usize, Entries)> {
    limits::check_size(text.len() as u64)?;
    let mut scanner = Scanner { text, outliner };
    let top_end = scanner.container(0, Kind::Top, 0, 0)?;
    let open = scanner.outliner.open((0, Kind::Sections as u8));
    let mut at = scanner.next_statement(top_end, top_end > 0)?;
    while at < text.len() {
        at = scanner.outliner.skip_unchanged(&open, at);
        let header_end = scanner.header_end(at)?;
        let end = scanner.container(at, Kind::Section, header_end, 0)?;
        scanner.outliner.push(&open, Entry::new(at, header_end, end));
        at = scanner.next_statement(end, true)?;
    }
    let sections = scanner.outliner.keep(open);
    Ok((scanner.outliner.finish(), top_end, sections))
}

/// Scans the container at `start` again. Its entries come after `inside`.
pub fn entries(text: &str, start: usize, kind: Kind, inside: usize) -> Result<Entries> {
    let mut scanner = Scanner { text, outliner: Outliner::default() };
    let open = scanner.outliner.open((start, kind as u8));
    scanner.entries(&open, kind, inside, 0)?;
    Ok(scanner.outliner.take(open))
}

pub fn after_blanks(text: &str, mut at: usize) -> usize {
    while let Some(b' ' | b'\t') = text.as_bytes().get(at) {
        at += 1;
    }
    at
}

/// After any blanks, line ends and comments in a text that has been checked.
pub fn after_space(text: &str, at: usize) -> Result<usize> {
    Scanner { text, outliner: Outliner::default() }.after_space(at)
}

/// The end of the one part of a dotted key that starts `at`.
pub fn key_part_end(text: &str, at: usize) -> Result<usize> {
    let is_bare = |byte: &&u8| byte.is_ascii_alphanumeric() || matches!(byte, b'_' | b'-');
    match (text.as_bytes()[at..].iter().take_while(is_bare).count(), text.as_bytes().get(at)) {
        (0, Some(quote @ (b'"' | b'\''))) => string_end(text, at, *quote),
        (0, _) => Err(fault(text, at, "expected a key; put one with other than letters, digits, - and _ in quotes")),
        (length, _) => Ok(at + length),
    }
}

fn fault(text: &str, at: usize, cause: &str) -> Error {
    Error::invalid(cause).at_offset(text.as_bytes(), at)
}

fn string_end(text: &str, start: usize, quote: u8) -> Result<usize> {
    let (bytes, mut at) = (text.as_bytes(), start + 1);
    loop {
        match bytes.get(at) {
            Some(byte) if *byte == quote => return Ok(at + 1),
            Some(b'\\') if quote == b'"' && bytes.get(at + 1).is_some_and(|next| b"\"\\".contains(next)) => at += 2,
            None | Some(b'\n') => return Err(fault(text, at, "unclosed string; expected its quote on this line")),
            Some(_) => at += 1,
        }
    }
}

fn multi_line_string_end(text: &str, start: usize, quote: u8) -> Result<usize> {
    let (bytes, mut at) = (text.as_bytes(), start + 3);
    let escape = if quote == b'"' { b'\\' } else { quote };
    while let Some(found) = bytes.get(at..).and_then(|rest| memchr::memchr2(quote, escape, rest)) {
        at += found;
        // Up to two quotes right before the closing ones belong to the string.
        match bytes[at..].iter().take(5).take_while(|byte| **byte == quote).count() {
            0 => at += 2,
            quotes @ 3.. => return Ok(at + quotes),
            quotes => at += quotes,
        }
    }
    Err(fault(text, start, "unclosed multi-line string"))
}

impl Scanner<'_> {
    /// Zero past the end, which is an error wherever it is found.
    fn byte(&self, at: usize) -> u8 {
        self.text.as_bytes().get(at).copied().unwrap_or(0)
    }

    fn fault(&self, at: usize, cause: &str) -> Error {
        fault(self.text, at, cause)
    }

    fn after_space(&self, mut at: usize) -> Result<usize> {
        loop {
            match self.byte(at) {
                b' ' | b'\t' | b'\n' => at += 1,
                b'\r' if self.byte(at + 1) == b'\n' => at += 2,
                b'\r' => return Err(self.fault(at, "a carriage return must be followed by a line feed")),
                b'#' => {
                    let is_text = |byte: &&u8| **byte == b'\t' || !byte.is_ascii_control();
                    at += self.text.as_bytes()[at..].iter().take_while(is_text).count();
                    if at < self.text.len() && !matches!(self.byte(at), b'\r' | b'\n') {
                        return Err(self.fault(at, "a comment cannot hold control characters"));
                    }
                }
                _ => return Ok(at),
            }
        }
    }

    /// Where the next pair or header starts, or else the end of the text.
    fn next_statement(&self, at: usize, ends_line: bool) -> Result<usize> {
        let at = after_blanks(self.text, at);
        if ends_line && at < self.text.len() && !matches!(self.byte(at), b'\n' | b'\r' | b'#') {
            return Err(self.fault(at, "expected a new line"));
        }
        self.after_space(at)
    }

    /// The end of a dotted key and of the blanks after it.
    fn key_end(&self, mut at: usize) -> Result<usize> {
        loop {
            at = after_blanks(self.text, key_part_end(self.text, after_blanks(self.text, at))?);
            if self.byte(at) != b'.' {
                return Ok(at);
            }
            at += 1;
        }
    }

    fn header_end(&self, start: usize) -> Result<usize> {
        let closer = if self.byte(start + 1) == b'[' { "]]" } else { "]" };
        let at = self.key_end(start + closer.len())?;
        if !self.text[at..].starts_with(closer) {
            return Err(self.fault(at, &format!("unclosed table header; expected {closer}")));
        }
        Ok(at + closer.len())
    }

    fn container(&mut self, start: usize, kind: Kind, inside: usize, depth: usize) -> Result<usize> {
        limits::check_depth(depth).map_err(|error| error.at_offset(self.text.as_bytes(), start))?;
        let open = self.outliner.open((start, kind as u8));
        let end = self.entries(&open, kind, inside, depth)?;
        self.outliner.close(open, end);
        Ok(end)
    }

    fn entries(&mut self, open: &Open, kind: Kind, inside: usize, depth: usize) -> Result<usize> {
        if matches!(kind, Kind::Array | Kind::InlineTable) {
            return self.bracketed(open, kind, inside, depth);
        }
        let mut end = inside;
        loop {
            let at = self.next_statement(end, end > 0)?;
            if at == self.text.len() || self.byte(at) == b'[' {
                return Ok(end);
            }
            end = self.entry(open, kind, at, depth)?;
        }
    }

    fn bracketed(&mut self, open: &Open, kind: Kind, inside: usize, depth: usize) -> Result<usize> {
        let (closer, name) = if kind == Kind::Array { (']', "array") } else { ('}', "inline table") };
        let (mut at, mut may_go_on) = (self.after_space(inside)?, true);
        while self.byte(at) != closer as u8 {
            if at == self.text.len() || !may_go_on {
                return Err(self.fault(at, &format!("unclosed {name}; expected a comma or {closer}")));
            }
            let end = self.entry(open, kind, at, depth)?;
            at = self.after_space(end)?;
            may_go_on = self.byte(at) == b',';
            if may_go_on {
                at = self.after_space(at + 1)?;
            }
        }
        Ok(at + 1)
    }

    /// Records the pair or item that starts `at`, and gives its end.
    fn entry(&mut self, open: &Open, kind: Kind, at: usize, depth: usize) -> Result<usize> {
        let start = self.outliner.skip_unchanged(open, at);
        let mut value = start;
        if kind != Kind::Array {
            // Rust's toml crate lets an inline table break its lines around the equals sign too.
            let space =
                |at| if kind == Kind::InlineTable { self.after_space(at) } else { Ok(after_blanks(self.text, at)) };
            let equals = space(self.key_end(start)?)?;
            if self.byte(equals) != b'=' {
                return Err(self.fault(equals, "key with no value; expected ="));
            }
            value = space(equals + 1)?;
        }
        let end = self.value_end(value, depth)?;
        self.outliner.push(open, Entry::new(start, value, end));
        Ok(end)
    }

    fn value_end(&mut self, at: usize, depth: usize) -> Result<usize> {
        match self.byte(at) {
            b'[' => self.container(at, Kind::Array, at + 1, depth + 1),
            b'{' => self.container(at, Kind::InlineTable, at + 1, depth + 1),
            quote @ (b'"' | b'\'') if self.byte(at + 1) == quote && self.byte(at + 2) == quote => {
                multi_line_string_end(self.text, at, quote)
            }
            quote @ (b'"' | b'\'') => string_end(self.text, at, quote),
            // Blanks belong to a date with a time, and to text that lacks its quotes.
            _ => {
                let goes_on =
                    |byte: &&u8| !matches!(byte, b'\n' | b'\r' | b'#' | b',' | b'=' | b'[' | b']' | b'{' | b'}');
                let length = self.text.as_bytes()[at..].iter().take_while(goes_on).count();
                match self.text[at..at + length].trim_end_matches([' ', '\t']).len() {
                    0 => Err(self.fault(at, "expected a value")),
                    length => Ok(at + length),
                }
            }
        }
    }
}
