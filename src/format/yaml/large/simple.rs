//! `Scanner`: tells that a part is valid many times faster than the parser can, for the way in which
//! programs and most people write YAML. It never calls text invalid: at anchors, tabs, brackets over
//! several lines, repeated keys and all else that it does not know, it answers `None`, and the parser
//! is asked. It builds no container, so what those mean is always the parser's word.

use std::ops::Range;

use super::outline::Container;
use crate::format::yaml::source::Source;
use crate::format::yaml::tree::Kind;
use crate::format::yaml::{schema, tags};
use crate::value::{Text, Value};

pub(super) const MAX_DEPTH: usize = 64;
/// The parser looks no further than 1024 characters for a key's colon.
const MAX_KEY_BYTES: usize = 1000;

pub(super) enum Shape {
    Scalar(Value),
    Map,
    List,
    /// Valid, but only the parser can tell its value.
    Other,
}

/// What comes before the first entry of a block container.
pub(super) struct Head {
    pub key: Option<Text>,
    pub tag: Option<Text>,
    pub container: Container,
    pub end: usize,
}

/// A `Shape` that costs nothing to make.
#[derive(Clone, Copy)]
enum Seen<'a> {
    Plain(&'a str),
    Quoted(&'a str),
    Map,
    List,
    Alias,
    Other,
}

#[derive(Default)]
pub(super) struct Scanner<'a> {
    /// Up to the end of the part.
    text: &'a str,
    at: usize,
    /// Where the line of `at` starts.
    line: usize,
    /// Whether a comment came between the last content and this line.
    follows_comment: bool,
    depth: usize,
    /// The keys of the maps that are open.
    keys: Vec<&'a str>,
    /// Each alias in the latest part.
    pub aliases: Vec<&'a str>,
}

fn is_end(byte: u8) -> bool {
    matches!(byte, b'\n' | b'\r' | 0)
}

fn is_flow_syntax(byte: u8) -> bool {
    matches!(byte, b',' | b'[' | b']' | b'{' | b'}')
}

fn has_control(text: &[u8]) -> bool {
    text.iter().fold(false, |found, &byte| found | ((byte < b' ') & (byte != b'\n') & (byte != b'\r')))
}

impl<'a> Scanner<'a> {
    /// The key and shape of the entry or document at `range`.
    pub fn part(&mut self, text: &'a str, range: &Range<usize>, within: Container) -> Option<(Option<&'a str>, Shape)> {
        self.start(text, range, within)?;
        let (key, seen) = match within.kind {
            Kind::Stream => (None, self.starts_line().then(|| self.block())??),
            kind => self.entry(kind, within.column)?,
        };
        let shape = match seen {
            Seen::Plain(text) => Shape::Scalar(schema::plain(text)),
            Seen::Quoted(text) => Shape::Scalar(Value::string(text)),
            Seen::Map => Shape::Map,
            Seen::List => Shape::List,
            Seen::Alias | Seen::Other => Shape::Other,
        };
        (self.indent().is_none() && !has_control(&text.as_bytes()[range.clone()])).then_some((key, shape))
    }

    /// `None` unless the value of the entry or document at `range` is a block container without an anchor.
    pub fn head(&mut self, text: &'a str, range: &Range<usize>, within: Container) -> Option<Head> {
        self.start(text, range, within)?;
        let key = if within.kind == Kind::Stream { None } else { self.introduction(within.kind)? };
        self.skip_spaces();
        let tag = if self.byte(0) == b'!' { Some(self.tag()?) } else { None };
        if self.is_at_line_end() {
            self.next_content();
            (within.kind == Kind::Stream || self.opens_block(within.kind, within.column)).then_some(())?;
        } else if tag.is_some() || !(within.kind == Kind::BlockList || self.starts_line()) {
            return None;
        }
        let kind = if self.is_at_dash() { Kind::BlockList } else { self.is_at_key().then_some(Kind::BlockMap)? };
        let container = Container { kind, column: self.at - self.line };
        let end = if self.starts_line() { self.line } else { self.at };
        let head = Head { key: key.map(Text::new), tag: tag.map(Text::new), container, end };
        (!has_control(&text.as_bytes()[range.start..self.at])).then_some(head)
    }

    /// Where the first document's content starts, after comments, a `%YAML` line and `---`.
    pub fn document_head(text: &'a str) -> Option<usize> {
        let mut scanner = Self::default();
        scanner.start(text, &(0..text.len()), Container::STREAM).map(|()| scanner.at)
    }

    fn start(&mut self, text: &'a str, range: &Range<usize>, within: Container) -> Option<()> {
        (self.text, self.at, self.depth) = (text.get(..range.end)?, range.start, 0);
        self.line = memchr::memrchr(b'\n', &text.as_bytes()[..range.start]).map_or(0, |at| at + 1);
        self.keys.clear();
        self.aliases.clear();
        if within.kind != Kind::Stream {
            self.skip_spaces();
            return (self.at - self.line == within.column).then_some(());
        }
        self.skip_to_content();
        let has_version = range.start == 0 && (self.take_line("%YAML 1.1") || self.take_line("%YAML 1.2"));
        let has_dashes = self.at == self.line && Source(self.text).has_indicator(self.at, "---");
        if has_dashes {
            self.at += 3;
            self.end_line();
        }
        (has_dashes || !has_version).then_some(())
    }

    /// Zero at the end.
    fn byte(&self, ahead: usize) -> u8 {
        self.text.as_bytes().get(self.at + ahead).copied().unwrap_or(0)
    }

    fn rest(&self) -> &'a [u8] {
        self.text.as_bytes().get(self.at..).unwrap_or_default()
    }

    fn skip_spaces(&mut self) {
        while self.byte(0) == b' ' {
            self.at += 1;
        }
    }

    /// Whether this is `indicator` as a word of its own.
    fn is_at(&self, indicator: u8) -> bool {
        self.byte(0) == indicator && (self.byte(1) == b' ' || is_end(self.byte(1)))
    }

    fn starts_line(&self) -> bool {
        self.text.as_bytes()[self.line..self.at].iter().all(|&byte| byte == b' ')
    }

    fn is_at_dash(&self) -> bool {
        self.is_at(b'-')
    }

    fn is_at_key(&mut self) -> bool {
        let start = self.at;
        let found = self.key(false).is_some();
        self.at = start;
        found
    }

    /// Moves past spaces, and tells whether at most a comment is left of the line.
    fn is_at_line_end(&mut self) -> bool {
        self.skip_spaces();
        is_end(self.byte(0))
            || (self.byte(0) == b'#' && (self.at == self.line || self.text.as_bytes()[self.at - 1] == b' '))
    }

    /// Moves on to the next content if `words` are all that this line has.
    fn take_line(&mut self, words: &str) -> bool {
        let start = self.at;
        let starts_so = self.at == self.line && self.rest().starts_with(words.as_bytes());
        self.at += words.len();
        let found = starts_so && self.is_at_line_end();
        if found {
            self.next_content()
        } else {
            self.at = start
        }
        found
    }

    fn next_line(&mut self) {
        let length = if self.byte(0) == b'\n' { Some(0) } else { memchr::memchr(b'\n', self.rest()) };
        self.at = length.map_or(self.text.len(), |length| self.at + length + 1);
        self.line = self.at;
    }

    /// From the end of a line's content to the next line that has some, or to the end.
    fn next_content(&mut self) {
        self.follows_comment = self.byte(0) == b'#';
        self.next_line();
        self.skip_to_content();
    }

    fn skip_to_content(&mut self) {
        while self.is_at_line_end() && self.at < self.text.len() {
            self.follows_comment |= self.byte(0) == b'#';
            self.next_line();
        }
    }

    fn end_line(&mut self) -> Option<()> {
        self.is_at_line_end().then(|| self.next_content())
    }

    /// The column of the content that `next_content` found; `None`, which is less than any, at the end.
    fn indent(&self) -> Option<usize> {
        (self.at < self.text.len()).then(|| self.at - self.line)
    }

    /// Whether this line begins the value of an entry of such a container.
    fn opens_block(&self, kind: Kind, column: usize) -> bool {
        self.indent() > Some(column) || (self.indent() == Some(column) && kind == Kind::BlockMap && self.is_at_dash())
    }

    /// Runs `entries` as the inside of a container, and checks the keys that it adds.
    fn container(&mut self, entries: impl FnOnce(&mut Self) -> Option<()>) -> Option<()> {
        self.depth += 1;
        let outer = self.keys.len();
        (self.depth < MAX_DEPTH).then(|| entries(self))??;
        let keys = &mut self.keys[outer..];
        keys.sort_unstable_by_key(|key| (key.len(), *key));
        let are_distinct = keys.windows(2).all(|pair| pair[0] != pair[1]);
        self.keys.truncate(outer);
        self.depth -= 1;
        are_distinct.then_some(())
    }

    fn block(&mut self) -> Option<Seen<'a>> {
        let (column, kind) = (self.at - self.line, if self.is_at_dash() { Kind::BlockList } else { Kind::BlockMap });
        self.container(|scanner| {
            loop {
                let (key, _) = scanner.entry(kind, column)?;
                scanner.keys.extend(key);
                if scanner.indent() != Some(column) || (kind == Kind::BlockList && !scanner.is_at_dash()) {
                    return (scanner.indent() <= Some(column)).then_some(());
                }
            }
        })?;
        Some(if kind == Kind::BlockList { Seen::List } else { Seen::Map })
    }

    /// Moves past an item's dash, or an entry's key and colon.
    fn introduction(&mut self, kind: Kind) -> Option<Option<&'a str>> {
        if kind == Kind::BlockMap {
            return self.key(false).map(Some);
        }
        self.is_at_dash().then(|| self.at += 1).map(|()| None)
    }

    fn entry(&mut self, kind: Kind, column: usize) -> Option<(Option<&'a str>, Seen<'a>)> {
        let key = self.introduction(kind)?;
        let seen = if self.is_at_line_end() {
            self.next_content();
            if self.opens_block(kind, column) { self.block()? } else { Seen::Plain("") }
        } else if kind == Kind::BlockList && (self.is_at_dash() || self.is_at_key()) {
            self.block()?
        } else {
            self.inline(column)?
        };
        // Any other merge counts towards the limit on expansion in a way of its own.
        (key != Some("<<") || matches!(seen, Seen::Alias)).then_some((key, seen))
    }

    /// A key whose text is as it stands, and its colon.
    fn key(&mut self, in_flow: bool) -> Option<&'a str> {
        let start = self.at;
        let (Seen::Plain(key) | Seen::Quoted(key)) = self.scalar_on_line(in_flow)? else { return None };
        (self.is_at(b':') && self.at - start < MAX_KEY_BYTES).then(|| self.at += 1).map(|()| key)
    }

    /// The value that starts here, in a container at `column`.
    fn inline(&mut self, column: usize) -> Option<Seen<'a>> {
        let is_tagged = self.byte(0) == b'!' && self.tag().map(|_| true)?;
        let seen = match self.byte(0) {
            b'|' | b'>' => return self.block_scalar(column),
            b'"' | b'\'' => self.quoted(Some(column))?,
            b'[' | b'{' => self.flow()?,
            b'*' if !is_tagged => self.alias()?,
            _ => self.scalar_on_line(false)?,
        };
        self.end_line()?;
        let mut is_folded = false;
        while matches!(seen, Seen::Plain(_)) && self.indent() > Some(column) && !self.follows_comment {
            is_folded = true;
            self.plain(false);
            self.end_line()?;
        }
        Some(if is_tagged || is_folded { Seen::Other } else { seen })
    }

    /// A tag that values carry just as it is spelled, and the spaces after it.
    fn tag(&mut self) -> Option<&'a str> {
        let length = self.rest().iter().take_while(|byte| **byte > b' ').count();
        let tag = self.text.get(self.at..self.at + length).filter(|tag| !tag.contains(['%', '<']))?;
        self.at += length;
        self.skip_spaces();
        tags::check(tag).ok().map(|()| tag)
    }

    fn alias(&mut self) -> Option<Seen<'a>> {
        let is_simple = |byte: &&u8| byte.is_ascii_alphanumeric() || matches!(byte, b'_' | b'-' | b'.');
        let end = self.at + 1 + self.rest()[1..].iter().take_while(is_simple).count();
        self.aliases.push(self.text.get(self.at + 1..end)?);
        self.at = end;
        Some(Seen::Alias)
    }

    fn scalar_on_line(&mut self, in_flow: bool) -> Option<Seen<'a>> {
        match self.byte(0) {
            b'"' | b'\'' => self.quoted(None),
            b'-' if self.byte(1) <= b' ' || is_flow_syntax(self.byte(1)) || self.rest().starts_with(b"---") => None,
            b'.' if self.rest().starts_with(b"...") => None,
            ..=b' ' | b'?' | b':' | b'#' | b'&' | b'*' | b'!' | b'|' | b'>' | b'%' | b'@' | b'`' => None,
            byte if is_flow_syntax(byte) => None,
            _ => Some(Seen::Plain(self.plain(in_flow))),
        }
    }

    /// Unquoted text up to the end of the line, a comment, a key's colon, or syntax between brackets.
    fn plain(&mut self, in_flow: bool) -> &'a str {
        let start = self.at;
        loop {
            match self.byte(0) {
                b'\n' | b'\r' | 0 => break,
                b':' if in_flow || self.is_at(b':') => break,
                b' ' if self.byte(1) == b'#' => break,
                byte if in_flow && is_flow_syntax(byte) => break,
                _ => self.at += 1,
            }
        }
        self.text[start..self.at].trim_end_matches(' ')
    }

    /// It may go on over lines that start to the right of `column`, if there is one.
    fn quoted(&mut self, column: Option<usize>) -> Option<Seen<'a>> {
        let (quote, start, mut is_verbatim) = (self.byte(0), self.at + 1, true);
        self.at = start;
        loop {
            match self.byte(0) {
                b'\'' if quote == b'\'' && self.byte(1) == b'\'' => self.at += 2,
                b'\\' if quote == b'"' => self.escape()?,
                b'\n' | b'\r' => {
                    let column = column?;
                    self.next_line();
                    self.skip_spaces();
                    (is_end(self.byte(0)) || self.indent() > Some(column)).then_some(())?;
                }
                0 => return None,
                byte if byte == quote => break,
                _ => {
                    self.at += 1;
                    continue;
                }
            }
            is_verbatim = false;
        }
        self.at += 1;
        Some(if is_verbatim { Seen::Quoted(&self.text[start..self.at - 1]) } else { Seen::Other })
    }

    fn escape(&mut self) -> Option<()> {
        let digits = match self.byte(1) {
            b'x' => 2,
            b'u' => 4,
            b'U' => 8,
            b'\n' | b'\r' => {
                self.at += 1;
                return Some(());
            }
            byte => b"0abtnvfre \"/\\N_LP".contains(&byte).then_some(0)?,
        };
        let mut code = self.rest().get(2..2 + digits)?.iter().map(|&byte| char::from(byte).to_digit(16));
        char::from_u32(code.try_fold(0, |code, digit| Some(code << 4 | digit?))?)?;
        self.at += 2 + digits;
        Some(())
    }

    fn block_scalar(&mut self, column: usize) -> Option<Seen<'a>> {
        self.at += 1 + usize::from(matches!(self.byte(1), b'+' | b'-'));
        self.is_at_line_end().then(|| self.next_line())?;
        self.skip_spaces();
        let margin = self.indent().filter(|&margin| margin > column && !is_end(self.byte(0)))?;
        while self.indent().is_some_and(|indent| indent >= margin || is_end(self.byte(0))) {
            self.next_line();
            self.skip_spaces();
        }
        (self.indent() <= Some(column)).then(|| self.skip_to_content()).map(|()| Seen::Other)
    }

    /// Brackets that close on this line.
    fn flow(&mut self) -> Option<Seen<'a>> {
        let (is_map, close) = if self.byte(0) == b'{' { (true, b'}') } else { (false, b']') };
        self.at += 1;
        self.skip_spaces();
        self.container(|scanner| {
            while scanner.byte(0) != close {
                if is_map {
                    let key = scanner.key(true).filter(|key| *key != "<<")?;
                    scanner.keys.push(key);
                    scanner.skip_spaces();
                }
                match scanner.byte(0) {
                    b'[' | b'{' => scanner.flow()?,
                    b'*' => scanner.alias()?,
                    _ => scanner.scalar_on_line(true)?,
                };
                scanner.skip_spaces();
                if scanner.byte(0) != close {
                    (scanner.byte(0) == b',').then(|| scanner.at += 1)?;
                    scanner.skip_spaces();
                }
            }
            Some(())
        })?;
        self.at += 1;
        Some(if is_map { Seen::Map } else { Seen::List })
    }
}
