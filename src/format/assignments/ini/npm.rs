//! `.npmrc`, and other files of Node's `ini` package. `;` and `#` start a comment anywhere unless a
//! backslash protects them, and a value that is wholly in double quotes is a JSON string.

use std::borrow::Cow;

use crate::error::{Error, Result};
use crate::format::assignments::syntax::{BLANKS, Place, Read, Row, Sections, Syntax, escaped, legalised, unescaped};
use crate::format::{Format, Keyring, json};
use crate::value::Value;

const BARE_ESCAPES: &[(char, char)] = &[('\\', '\\'), (';', ';'), ('#', '#')];
const JSON_ESCAPES: &[(char, char)] = &[('\\', '\\'), ('"', '"'), ('\n', 'n'), ('\r', 'r'), ('\t', 't')];

pub struct Npm;

fn is_quoted(text: &str) -> bool {
    ['"', '\''].iter().any(|quote| text.starts_with(*quote) && text.ends_with(*quote))
}

/// The length and meaning of `text`, which is the rest of a line without the blanks around it.
fn value(text: &str) -> (usize, String) {
    if is_quoted(text) {
        let inside = text.strip_prefix('\'').map_or(text, |rest| rest.strip_suffix('\'').unwrap_or(rest));
        let parse = || (&json::Json as &dyn Format).decode(inside.as_bytes(), &Keyring::default()).ok();
        return match inside.starts_with('"').then(parse).flatten() {
            Some(Value::String(meaning)) => (text.len(), meaning.into()),
            _ => (text.len(), inside.to_owned()),
        };
    }
    let mut is_escaped = false;
    let comment = text.find(|character| {
        let is_mark = !is_escaped && matches!(character, ';' | '#');
        is_escaped = !is_escaped && character == '\\';
        is_mark
    });
    let bare = text[..comment.unwrap_or(text.len())].trim_end_matches(BLANKS);
    (bare.len(), unescaped(bare, BARE_ESCAPES))
}

impl Syntax for Npm {
    fn read(&self, row: &Row) -> Result<Read> {
        if row.is_blank_or(&[';', '#']) {
            return Ok(Read::Nothing);
        }
        if row.text.starts_with('[') {
            return row.header(row.text.find(']'), true);
        }
        let name = row.trimmed(0..row.text.find('=').unwrap_or(row.text.len()));
        if name.is_empty() || row.source[name.clone()].contains([';', '#']) {
            return Ok(row.unknown());
        }
        let Some(sign) = row.text.find('=') else {
            return row.assignment(name.clone(), name.end..name.end, Value::string("true"));
        };
        let place = row.trimmed(sign + 1..row.text.len());
        let (length, meaning) = value(&row.source[place.clone()]);
        row.assignment(name, place.start..place.start + length, Value::string(meaning))
    }

    fn legal_name<'a>(&self, name: &'a str, is_section: bool) -> Cow<'a, str> {
        legalised(name, |character| ";#\\\"'".contains(character) || character == if is_section { ']' } else { '=' })
    }

    fn spell(&self, text: &str, _: &Place) -> Result<String> {
        if text.contains(|one: char| one.is_control() && !"\n\r\t".contains(one) || "\u{2028}\u{2029}".contains(one)) {
            return Err(Error::invalid("npm's settings hold no control characters; encode the text"));
        }
        let needs_quotes = text.trim() != text || text.contains(['\n', '\r']) || is_quoted(text);
        Ok(if needs_quotes { format!("\"{}\"", escaped(text, JSON_ESCAPES)) } else { escaped(text, BARE_ESCAPES) })
    }

    fn sections(&self) -> Sections {
        Sections::Optional
    }

    fn manner(&self) -> (&'static str, &'static str) {
        ("", "=")
    }

    fn may_repeat(&self, name: &str) -> bool {
        name.ends_with("[]")
    }

    fn merges_sections(&self, _: &str) -> bool {
        true
    }
}
