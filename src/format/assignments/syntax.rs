//! `Syntax`: what differs between the kinds of `name = value` files, and the pieces that they all
//! read lines with.

use std::borrow::Cow;
use std::ops::Range;

use crate::error::{Error, Result};
use crate::value::{Map, Text, Value};

pub const BLANKS: [char; 2] = [' ', '\t'];

pub trait Syntax: Send + Sync {
    /// What starts at `row`. It may go on over the following lines.
    fn read(&self, row: &Row) -> Result<Read>;

    /// A name that can be written and is as close to `name` as possible.
    fn legal_name<'a>(&self, name: &'a str, is_section: bool) -> Cow<'a, str>;

    /// What only some readers allow in a key's name. A new name may have those that the file's names have.
    fn disputed_marks(&self) -> &'static [char] {
        &[]
    }

    /// `text` as a value is written, or why the owner would not read it back.
    fn spell(&self, text: &str, place: &Place) -> Result<String>;

    /// How a legal name is written.
    fn spell_name<'a>(&self, name: &'a str, _is_section: bool) -> Cow<'a, str> {
        name.into()
    }

    /// One spelling for all the names that the owner takes for the same.
    fn fold<'a>(&self, name: &'a str, _is_section: bool) -> Cow<'a, str> {
        name.into()
    }

    /// A warning for a value that was written although some likely reader takes it differently.
    fn caution(&self, _text: &str, _spelled: &str, _place: &Place) -> Option<String> {
        None
    }

    fn sections(&self) -> Sections {
        Sections::Required
    }

    /// What stands before the name, and between name and value, in a new file.
    fn manner(&self) -> (&'static str, &'static str) {
        ("", " = ")
    }

    /// What joins the keys of nested data into one name.
    fn separator(&self) -> char {
        '.'
    }

    /// Whether a repeated name, or a line indented under another, makes the file unreadable.
    fn is_strict(&self) -> bool {
        false
    }

    /// Whether a carriage return between quotes is text. Otherwise a lone one makes the file unreadable.
    fn quotes_line_ends(&self) -> bool {
        false
    }

    /// Whether the owner reads every value of a repeated name, rather than one.
    fn may_repeat(&self, _name: &str) -> bool {
        false
    }

    /// Whether the sections with this name are one to the owner. Otherwise they are a list.
    fn merges_sections(&self, _name: &str) -> bool {
        false
    }

    /// Whether `value` is written as the name alone.
    fn is_flag(&self, _name: &str, _value: &Value) -> bool {
        false
    }

    /// Whether a name means something to the file's readers, so that data must not be given it.
    fn is_reserved(&self, _name: &str) -> bool {
        false
    }

    /// The value that the mount shows for the file's sections.
    fn nest(&self, sections: &Map) -> Map {
        sections.clone()
    }

    /// The reverse of `nest`, for a file that now has the sections `stored`.
    fn unnest(&self, shown: &Map, _stored: &Map) -> Result<Map> {
        Ok(shown.clone())
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Sections {
    None,
    Optional,
    /// The owner refuses or ignores keys above the first section.
    Required,
}

pub enum Read {
    /// A comment, a blank line or a directive.
    Nothing,
    /// A line that may be a mistake, and where it ends.
    Unknown(usize),
    Line(Line),
}

/// An assignment or a section header.
pub struct Line {
    /// With the line end.
    pub span: Range<usize>,
    pub name: Range<usize>,
    pub key: Text,
    /// The place and the meaning of the value; `None` for a header.
    pub value: Option<(Range<usize>, Value)>,
}

/// Where a value is about to be written.
#[derive(Clone, Copy)]
pub struct Place<'a> {
    pub name: &'a str,
    /// The old value as it is written.
    pub replaces: &'a str,
    pub indent: &'a str,
    pub newline: &'a str,
    /// `None` in a file that we write from nothing.
    pub habits: Option<Habits>,
}

impl Place<'_> {
    pub const NEW_FILE: Place<'static> = Place { name: "", replaces: "", indent: "", newline: "\n", habits: None };
}

/// What a file's values show about the program that reads them.
#[derive(Clone, Copy, Default)]
pub struct Habits {
    pub has_quotes: bool,
    /// Whether a value without quotes has several words or an equals sign.
    pub has_bare_prose: bool,
    pub has_comments_after_values: bool,
    pub has_stray_percent: bool,
}

/// Whether `text` has a `%` that is neither doubled nor the start of `%(name)s`.
pub fn has_stray_percent(mut text: &str) -> bool {
    while let Some((_, rest)) = text.split_once('%') {
        let reference = || rest.strip_prefix('(')?.split_once(')')?.1.strip_prefix('s');
        match rest.strip_prefix('%').or_else(reference) {
            Some(rest) => text = rest,
            None => return true,
        }
    }
    false
}

/// One physical line.
#[derive(Clone, Copy)]
pub struct Row<'a> {
    pub source: &'a str,
    pub start: usize,
    /// Where `text` starts.
    pub at: usize,
    /// Without indentation and line end.
    pub text: &'a str,
    /// After the line end.
    pub end: usize,
}

impl<'a> Row<'a> {
    pub fn new(source: &'a str, start: usize) -> Self {
        let end = source[start..].find('\n').map_or(source.len(), |newline| start + newline + 1);
        let whole = source[start..end].trim_end_matches(['\r', '\n']);
        let text = whole.trim_start_matches(BLANKS);
        Self { source, start, at: start + whole.len() - text.len(), text, end }
    }

    pub fn following(&self) -> Option<Self> {
        (self.end < self.source.len()).then(|| Self::new(self.source, self.end))
    }

    pub fn text_end(&self) -> usize {
        self.at + self.text.len()
    }

    pub fn is_blank_or(&self, comment_marks: &[char]) -> bool {
        self.text.is_empty() || self.text.starts_with(comment_marks)
    }

    /// The place in the source of the `part` of `text`, less the blanks around it.
    pub fn trimmed(&self, part: Range<usize>) -> Range<usize> {
        let rest = self.text[part.clone()].trim_start_matches(BLANKS);
        let start = self.at + part.end - rest.len();
        start..start + rest.trim_end_matches(BLANKS).len()
    }

    /// Where the first thing after the sign at `sign` in `text` is, in the source.
    pub fn after_sign(&self, sign: usize) -> usize {
        self.trimmed(sign + 1..self.text.len()).start
    }

    pub fn unknown(&self) -> Read {
        Read::Unknown(self.end)
    }

    /// The header whose closing bracket is at `close` in `text`.
    pub fn header(&self, close: Option<usize>, is_trimmed: bool) -> Result<Read> {
        let close = close.ok_or_else(|| Error::invalid("expected a section header such as [name]"))?;
        let name = if is_trimmed { self.trimmed(1..close) } else { self.at + 1..self.at + close };
        Ok(Read::Line(Line { span: self.start..self.end, key: self.source[name.clone()].into(), name, value: None }))
    }

    /// The assignment that starts here and takes the rest of the line on which its value ends.
    pub fn assignment(&self, name: Range<usize>, mut value: Range<usize>, meaning: Value) -> Result<Read> {
        let last = Self::new(self.source, value.end);
        // The blanks between a sign and a comment are the comment's.
        if value.is_empty() && !last.text.is_empty() {
            let start = self.source[..value.start].trim_end_matches(BLANKS).len();
            value = start..start;
        }
        let key = self.source[name.clone()].into();
        Ok(Read::Line(Line { span: self.start..last.end, name, key, value: Some((value, meaning)) }))
    }

    /// An assignment whose value means what it says.
    pub fn literal(&self, name: Range<usize>, value: Range<usize>) -> Result<Read> {
        self.assignment(name, value.clone(), Value::string(&self.source[value]))
    }

    /// A name without a sign or a value.
    pub fn flag(&self, name: Range<usize>) -> Result<Read> {
        self.assignment(name.clone(), name.end..name.end, Value::Null)
    }
}

impl Read {
    /// For a name that is written with escapes.
    pub fn with_key(self, key: impl Into<Text>) -> Self {
        match self {
            Self::Line(line) => Self::Line(Line { key: key.into(), ..line }),
            other => other,
        }
    }
}

/// `name` with `_` for each character that `is_forbidden`, and for those that no INI file allows.
pub fn legalised(name: &str, is_forbidden: impl Fn(char) -> bool) -> Cow<'_, str> {
    let is_legal = |(at, character): (usize, char)| {
        let is_outer = at == 0 || at + character.len_utf8() == name.len();
        !(character.is_control()
            || character == '\u{FEFF}'
            || is_outer && character.is_whitespace()
            || at == 0 && "[;#".contains(character)
            || is_forbidden(character))
    };
    match name {
        "" => "_".into(),
        _ if name.char_indices().all(is_legal) => name.into(),
        _ => name.char_indices().map(|one| if is_legal(one) { one.1 } else { '_' }).collect(),
    }
}

/// A comment would swallow the lines that an editor shows after a carriage return.
pub fn check_line_ends(lines: &str) -> Result<()> {
    if lines.split('\n').any(|line| line.trim_end_matches('\r').contains('\r')) {
        return Err(Error::invalid("a line ends in a carriage return alone; save the file with LF or CRLF"));
    }
    Ok(())
}

pub fn is_control(character: char) -> bool {
    character.is_control() && character != '\t'
}

/// For an `owner` that has no quotes: refuses what only quotes could protect.
pub fn check_unquoted(text: &str, owner: &str) -> Result<()> {
    if text.contains(is_control) {
        return Err(Error::invalid(format!("{owner} reads a value as one line without control characters")));
    }
    if text.trim_matches(BLANKS) != text {
        return Err(Error::invalid(format!("{owner} drops the spaces around a value; leave them out")));
    }
    Ok(())
}

/// Whether the last backslash of `text` is not itself escaped.
pub fn ends_in_escape(text: &str) -> bool {
    (text.len() - text.trim_end_matches('\\').len()) % 2 == 1
}

/// `text` with a backslash and a letter for each character that `escapes` pairs with one.
pub fn escaped(text: &str, escapes: &[(char, char)]) -> String {
    let mut spelled = String::with_capacity(text.len());
    for character in text.chars() {
        match escapes.iter().find(|(meant, _)| *meant == character) {
            Some((_, letter)) => spelled.extend(['\\', *letter]),
            None => spelled.push(character),
        }
    }
    spelled
}

/// The reverse of `escaped`. Any other backslash is text.
pub fn unescaped(spelled: &str, escapes: &[(char, char)]) -> String {
    let (mut text, mut characters) = (String::with_capacity(spelled.len()), spelled.chars());
    while let Some(character) = characters.next() {
        let letter = characters.clone().next().filter(|_| character == '\\');
        match escapes.iter().find(|(_, known)| Some(*known) == letter) {
            Some((meant, _)) => text.extend(characters.next().map(|_| *meant)),
            None => text.push(character),
        }
    }
    text
}

/// The length of the quoted text that `text` starts with, in which a backslash may escape a quote.
pub fn quoted_length(text: &str, has_escapes: bool) -> Option<usize> {
    let mut characters = text.char_indices();
    let (_, quote) = characters.next()?;
    while let Some((at, character)) = characters.next() {
        if character == quote {
            return Some(at + 1);
        }
        if has_escapes && character == '\\' {
            characters.next();
        }
    }
    None
}

/// Spells `text` with `literal`, except for the references such as `${HOME}` that the old value has
/// `live`, which stay so. `None` if there is no such reference.
pub fn keeping_references(text: &str, live: &[&str], literal: impl Fn(&str) -> String) -> Option<String> {
    let is_name = |character: char| character.is_ascii_alphanumeric() || character == '_';
    let (mut spelled, mut copied) = (String::new(), 0);
    for (at, _) in text.match_indices(['$', '`']) {
        let is_here = |reference: &&&str| {
            let rest = text[at..].strip_prefix(**reference);
            rest.is_some_and(|rest| !reference.ends_with(is_name) || !rest.starts_with(is_name))
        };
        if let Some(reference) = live.iter().find(is_here).filter(|_| at >= copied) {
            spelled += &(literal(&text[copied..at]) + reference);
            copied = at + reference.len();
        }
    }
    (copied > 0).then(|| spelled + &literal(&text[copied..]))
}

/// The `$NAME`, `${...}`, `$(...)` and `` `...` `` in `spelled` that no backslash or single quote protects.
pub fn references(spelled: &str) -> Vec<&str> {
    const MOST: usize = 64;
    let (mut found, mut at, mut is_in_double) = (Vec::new(), 0, false);
    while let Some(first) = spelled[at..].chars().next().filter(|_| found.len() < MOST) {
        let rest = &spelled[at..];
        let length = match first {
            '\\' => Some(1 + rest[1..].chars().next().map_or(0, char::len_utf8)),
            '\'' if !is_in_double => quoted_length(rest, false),
            '`' => quoted_length(rest, true),
            '$' => reference_length(rest),
            _ => Some(first.len_utf8()),
        };
        let Some(length) = length else { break };
        is_in_double ^= first == '"';
        found.extend((matches!(first, '$' | '`') && length > 1).then(|| &rest[..length]));
        at += length;
    }
    found
}

/// The length of the reference that `text` starts with: 1 for a lone `$`, `None` if it is never closed.
pub fn reference_length(text: &str) -> Option<usize> {
    if text[1..].starts_with(['{', '(']) {
        return Some(1 + bracketed_length(&text[1..])?);
    }
    Some(text.len() - text[1..].trim_start_matches(|one: char| one.is_ascii_alphanumeric() || one == '_').len())
}

/// The length of the `{...}` or `(...)` that `text` starts with.
pub fn bracketed_length(text: &str) -> Option<usize> {
    let brackets = if text.starts_with('{') { ['{', '}'] } else { ['(', ')'] };
    let mut depth = 0usize;
    text.match_indices(brackets).find_map(|(at, bracket)| {
        depth = if bracket.starts_with(brackets[0]) { depth + 1 } else { depth - 1 };
        (depth == 0).then_some(at + 1)
    })
}

pub fn text_of(scalar: &Value) -> Result<&str> {
    if scalar.is_container() {
        return Err(Error::invalid("this format cannot nest so deeply; keep such data in JSON or YAML"));
    }
    let not_text = |_| Error::invalid("this format holds only text; encode the bytes, for example as base64");
    std::str::from_utf8(scalar.scalar_bytes()).map_err(not_text)
}
