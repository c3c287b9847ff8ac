//! postgresql.conf. The sign is optional, and anything but a word or a number needs single quotes: one
//! line in another syntax keeps the server from starting.

use std::borrow::Cow;

use crate::error::{Error, Result};
use crate::format::assignments::syntax::{BLANKS, Place, Read, Row, Sections, Syntax, escaped};
use crate::value::Value;

const ESCAPES: &[(char, char)] = &[('\\', '\\'), ('\n', 'n'), ('\r', 'r'), ('\t', 't'), ('\u{8}', 'b'), ('\u{c}', 'f')];

pub struct PostgreSql;

fn is_word_character(character: char) -> bool {
    character.is_ascii_alphanumeric() || character == '_'
}

fn is_word(text: &str) -> bool {
    text.starts_with(|first: char| !first.is_ascii_digit()) && text.chars().all(is_word_character)
}

/// A whole number with any unit, or a fraction without one.
fn is_number(text: &str) -> bool {
    let is_digits = |part: &str| !part.is_empty() && part.bytes().all(|byte| byte.is_ascii_digit());
    let unsigned = text.strip_prefix('-').unwrap_or(text);
    match unsigned.split_once('.') {
        Some((whole, fraction)) => is_digits(whole) && is_digits(fraction),
        None => is_digits(unsigned.trim_end_matches(|one: char| one.is_ascii_alphabetic())),
    }
}

/// The length and meaning of the quoted text that `text` starts with.
fn quoted_value(text: &str) -> Option<(usize, String)> {
    let (bytes, mut meaning, mut at) = (text.as_bytes(), Vec::new(), 1);
    loop {
        let (byte, length) = match bytes[at..] {
            [] | [b'\\'] => return None,
            [b'\'', b'\'', ..] => (b'\'', 2),
            [b'\'', ..] => return Some((at + 1, String::from_utf8(meaning).ok()?)),
            [b'\\', b'0'..=b'7', ..] => {
                let digits = bytes[at + 1..].iter().take(3).take_while(|byte| matches!(byte, b'0'..=b'7'));
                digits.fold((0u8, 1), |(sum, length), digit| (sum << 3 | (digit - b'0'), length + 1))
            }
            [b'\\', letter, ..] => {
                let known = ESCAPES.iter().find(|(_, known)| *known == char::from(letter));
                (known.map_or(letter, |(meant, _)| *meant as u8), 2)
            }
            [byte, ..] => (byte, 1),
        };
        meaning.push(byte);
        at += length;
    }
}

impl Syntax for PostgreSql {
    fn read(&self, row: &Row) -> Result<Read> {
        if row.is_blank_or(&['#']) {
            return Ok(Read::Nothing);
        }
        let after_name = row.text.trim_start_matches(|one| is_word_character(one) || one == '.');
        let spaced = after_name.trim_start_matches(BLANKS);
        let text = spaced.strip_prefix('=').unwrap_or(spaced).trim_start_matches(BLANKS);
        let bare = text.split([' ', '\t', '#']).next().filter(|bare| !bare.is_empty());
        let value =
            if text.starts_with('\'') { quoted_value(text) } else { bare.map(|bare| (bare.len(), bare.into())) };
        let is_last =
            |length: usize| matches!(text[length..].trim_start_matches(BLANKS).chars().next(), None | Some('#'));
        let (name, start) = (row.at..row.text_end() - after_name.len(), row.text_end() - text.len());
        match value.filter(|(length, _)| !name.is_empty() && name.end < start && is_last(*length)) {
            Some((length, meaning)) => row.assignment(name, start..start + length, Value::string(meaning)),
            None => Ok(row.unknown()),
        }
    }

    /// A word, or two with a dot between them.
    fn legal_name<'a>(&self, name: &'a str, _: bool) -> Cow<'a, str> {
        let word = |part: &str| {
            let part = part.replace(|one| !is_word_character(one), "_");
            if is_word(&part) { part } else { format!("_{part}") }
        };
        Vec::from_iter(name.splitn(2, '.').map(word)).join(".").into()
    }

    fn spell(&self, text: &str, place: &Place) -> Result<String> {
        if text.contains('\0') {
            return Err(Error::invalid("PostgreSQL's settings cannot hold a NUL character"));
        }
        let is_bare = (is_word(text) || is_number(text)) && !place.replaces.starts_with('\'');
        Ok(if is_bare { text.to_owned() } else { format!("'{}'", escaped(text, ESCAPES).replace('\'', "''")) })
    }

    fn fold<'a>(&self, name: &'a str, _: bool) -> Cow<'a, str> {
        name.to_ascii_lowercase().into()
    }

    fn sections(&self) -> Sections {
        Sections::None
    }

    fn may_repeat(&self, name: &str) -> bool {
        matches!(name, "include" | "include_if_exists" | "include_dir")
    }
}
