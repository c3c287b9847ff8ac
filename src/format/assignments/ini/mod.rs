//! INI files, in the part of the syntax on which their readers agree: sections, `key = value`,
//! quotes and comments. Anything else fails to open, so that such a stored file passes through.

use std::borrow::Cow;
use std::sync::Arc;

use super::{Assignments, Line, Syntax, flat, line_end, unflatten};
use crate::error::{Error, Result};
use crate::format::{Bytes, Claim, Document, Format, Keyring};
use crate::value::Value;

const BLANKS: [char; 2] = [' ', '\t'];

pub struct Ini;

impl Format for Ini {
    fn extensions(&self) -> &'static [&'static str] {
        &["ini"]
    }

    fn open(&self, bytes: Bytes, _: &Keyring) -> Result<Arc<dyn Document>> {
        Assignments::open(&Self, bytes)
    }

    fn encode(&self, value: &Value, _: &Keyring) -> Result<Vec<u8>> {
        flat::encode(self, value)
    }

    fn claim(&self) -> Claim {
        Claim::IfItOpens
    }

    fn approximate(&self, value: &Value) -> Value {
        flat::approximate(self, value)
    }

    fn reshape(&self, parsed: Value, original: &Value) -> Result<Value> {
        unflatten::reshape(self, &parsed, original)
    }
}

fn is_comment(rest: &str) -> bool {
    let rest = rest.trim_start_matches(BLANKS);
    rest.is_empty() || rest.starts_with([';', '#'])
}

/// The length and meaning of the quoted text that `text` starts with.
fn quoted(text: &str, quote: char) -> Result<(usize, String)> {
    let (mut meaning, mut characters) = (String::new(), text.char_indices().skip(1).peekable());
    while let Some((at, character)) = characters.next() {
        if character == quote {
            return Ok((at + 1, meaning));
        }
        let is_escape = |(_, next): &(usize, char)| quote == '"' && character == '\\' && matches!(next, '"' | '\\');
        meaning.push(characters.next_if(is_escape).map_or(character, |(_, escaped)| escaped));
    }
    Err(Error::invalid("a quote is not closed on its line"))
}

/// The length and meaning of the value that `text` starts with.
fn value(text: &str) -> Result<(usize, String)> {
    let mut unquoted_from = 0;
    if let Some(quote @ ('"' | '\'')) = text.chars().next() {
        let (length, meaning) = quoted(text, quote)?;
        if is_comment(&text[length..]) {
            return Ok((length, meaning));
        }
        unquoted_from = text.rfind(quote).unwrap_or(0);
    }
    // `#fff` is a colour, and `a;b` a list.
    let starts_comment = |at: &usize| match *at {
        0 => text.starts_with(';') || text[1..].chars().next().is_none_or(char::is_whitespace),
        at => at > unquoted_from && text[..at].ends_with(BLANKS),
    };
    let end = text.match_indices([';', '#']).map(|(at, _)| at).find(starts_comment).unwrap_or(text.len());
    let bare = text[..end].trim_end_matches(BLANKS);
    Ok((bare.len(), bare.to_owned()))
}

fn is_control(character: char) -> bool {
    character.is_control() && character != '\t'
}

impl Syntax for Ini {
    fn read_line(&self, text: &str, start: usize, previous: Option<&Line>) -> Result<(Option<Line>, usize)> {
        let span = start..line_end(text, start)?;
        let (end, whole) = (span.end, text[span.clone()].trim_end_matches(['\r', '\n']));
        let line = whole.trim_start_matches(BLANKS);
        let at = start + whole.len() - line.len();
        if is_comment(line) {
            return Ok((None, end));
        }
        if let Some(header) = line.strip_prefix('[') {
            let name = header.split_once(']').filter(|(_, rest)| is_comment(rest));
            let (name, _) = name.ok_or_else(|| Error::invalid("expected a section header such as [name]"))?;
            return Ok((Some(Line { span, name: at + 1..at + 1 + name.len(), value: None }), end));
        }
        if previous.is_some_and(|above| above.value.is_some() && at - start > above.name.start - above.span.start) {
            return Err(Error::invalid(
                "some programs read a line indented so as part of the value above; unindent it",
            ));
        }
        let sign = [line.find('='), line.find(": ")].into_iter().flatten().min().or_else(|| line.find(':'));
        let sign = sign.filter(|sign| *sign > 0).ok_or_else(|| Error::invalid("expected name = value"))?;
        let name = at..at + line[..sign].trim_end_matches(BLANKS).len();
        let rest = line[sign + 1..].trim_start_matches(BLANKS);
        let (length, meaning) = value(rest)?;
        let value_start = at + if length == 0 { sign + 1 } else { line.len() - rest.len() };
        Ok((Some(Line { span, name, value: Some((value_start..value_start + length, meaning)) }), end))
    }

    fn legal_name<'a>(&self, name: &'a str, is_section: bool) -> Cow<'a, str> {
        let is_legal = |(at, character): (usize, char)| {
            let is_outer = at == 0 || at + character.len_utf8() == name.len();
            !(character.is_control()
                || character == '\u{FEFF}'
                || is_outer && character.is_whitespace()
                || at == 0 && "[;#".contains(character)
                || if is_section { character == ']' } else { "=:".contains(character) })
        };
        match name {
            "" => "_".into(),
            _ if name.char_indices().all(is_legal) => name.into(),
            _ => name.char_indices().map(|one| if is_legal(one) { one.1 } else { '_' }).collect(),
        }
    }

    fn spell(&self, text: &str, replaces: &str) -> Result<String> {
        if text.contains(is_control) {
            return Err(Error::invalid("an INI value is one line without control characters; use another format"));
        }
        let is_bare = text.trim() == text && !text.ends_with('\\') && value(text).is_ok_and(|(_, read)| read == text);
        Ok(match replaces.chars().next() {
            Some('\'') if !text.contains('\'') => format!("'{text}'"),
            first if is_bare && !matches!(first, Some('"' | '\'')) => text.to_owned(),
            _ => format!("\"{}\"", text.replace('\\', "\\\\").replace('"', "\\\"")),
        })
    }

    fn has_sections(&self) -> bool {
        true
    }

    fn equals_sign(&self) -> &'static str {
        " = "
    }
}
