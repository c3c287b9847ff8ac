//! The option files of MySQL and MariaDB, with their flags, `!include` lines and escapes.

use std::borrow::Cow;

use crate::error::{Error, Result};
use crate::format::assignments::syntax::{Place, Read, Row, Syntax, escaped, legalised, unescaped};
use crate::value::Value;

/// The last two are only read.
const ESCAPES: &[(char, char)] =
    &[('\\', '\\'), ('"', '"'), ('\n', 'n'), ('\t', 't'), ('\r', 'r'), ('\u{8}', 'b'), ('\'', '\''), (' ', 's')];
/// The server reads a line into 4,096 bytes, and takes the rest for another line.
const MAX_LINE_BYTES: usize = 4000;

pub struct MySql;

/// The length of `line` without its comment.
fn uncommented_length(line: &str) -> usize {
    let (mut quote, mut is_escaped) = (None, false);
    for (at, character) in line.char_indices() {
        match (character, quote) {
            ('"' | '\'', None) => quote = Some(character),
            (_, Some(open)) if open == character && !is_escaped => quote = None,
            ('#', None) => return at,
            _ => {}
        }
        is_escaped = quote.is_some() && character == '\\' && !is_escaped;
    }
    line.len()
}

impl Syntax for MySql {
    fn read(&self, row: &Row) -> Result<Read> {
        if row.is_blank_or(&['#', ';', '!']) {
            return Ok(Read::Nothing);
        }
        if row.text.starts_with('[') {
            return row.header(row.text.find(']'), true);
        }
        let line = &row.text[..uncommented_length(row.text)];
        let Some(sign) = line.find('=') else {
            let name = row.trimmed(0..line.len());
            return if row.source[name.clone()].contains(' ') { Ok(row.unknown()) } else { row.flag(name) };
        };
        if sign == 0 {
            return Ok(row.unknown());
        }
        let value = row.trimmed(sign + 1..line.len());
        let spelled = &row.source[value.clone()];
        let inside = ['"', '\''].iter().find_map(|quote| spelled.strip_prefix(*quote)?.strip_suffix(*quote));
        row.assignment(row.trimmed(0..sign), value, Value::string(unescaped(inside.unwrap_or(spelled), ESCAPES)))
    }

    fn legal_name<'a>(&self, name: &'a str, is_section: bool) -> Cow<'a, str> {
        legalised(name, |character| if is_section { character == ']' } else { "=#!'\" ".contains(character) })
    }

    fn spell(&self, text: &str, place: &Place) -> Result<String> {
        let is_special = |character: char| "#'\"\\".contains(character) || character.is_control();
        let is_bare = !text.contains(is_special) && text.trim() == text && !place.replaces.starts_with(['"', '\'']);
        let spelled = if is_bare { text.to_owned() } else { format!("\"{}\"", escaped(text, &ESCAPES[..6])) };
        if place.name.len() + spelled.len() > MAX_LINE_BYTES {
            return Err(Error::invalid(format!("MySQL cuts off a line of more than about {MAX_LINE_BYTES} bytes")));
        }
        Ok(spelled)
    }

    fn fold<'a>(&self, name: &'a str, is_section: bool) -> Cow<'a, str> {
        if is_section { name.to_ascii_lowercase().into() } else { name.replace('-', "_").into() }
    }

    fn may_repeat(&self, _: &str) -> bool {
        true
    }

    fn merges_sections(&self, _: &str) -> bool {
        true
    }

    /// `skip-networking=` would turn the option off.
    fn is_flag(&self, name: &str, value: &Value) -> bool {
        let is_switch = matches!(name.split(['-', '_']).next(), Some("skip" | "enable" | "disable"));
        *value == Value::Null || is_switch && value.scalar_bytes().is_empty()
    }
}
