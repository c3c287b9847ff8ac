//! Java's `.properties` files, as `java.util.Properties` loads them.

use std::borrow::Cow;
use std::fmt::Write;

use super::Dialect;
use super::syntax::{Place, Read, Row, Sections, Syntax, ends_in_escape};
use crate::error::{Error, Result};
use crate::value::Value;

const SPACE: [char; 3] = [' ', '\t', '\u{c}'];
const ESCAPES: [(char, char); 5] = [('\\', '\\'), ('\n', 'n'), ('\r', 'r'), ('\t', 't'), ('\u{c}', 'f')];

pub static PROPERTIES: Dialect = Dialect { names: &["properties", "java"], family: "properties", syntax: &Properties };

struct Properties;

/// `text` without the continuations that it starts with.
fn after_continuations(mut text: &str) -> &str {
    while let Some(rest) = text.strip_prefix("\\\n").or_else(|| text.strip_prefix("\\\r\n")) {
        text = rest.trim_start_matches(SPACE);
    }
    text
}

fn after_space(mut text: &str) -> &str {
    loop {
        let rest = after_continuations(text.trim_start_matches(SPACE));
        if rest.len() == text.len() {
            return rest;
        }
        text = rest;
    }
}

/// The meaning of `text` up to the first unescaped character that `is_end`, and the rest.
fn decode(mut text: &str, is_end: impl Fn(char) -> bool) -> Result<(String, &str)> {
    let mut units = Vec::new();
    loop {
        let mut characters = after_continuations(text).chars();
        let meant = match characters.next().filter(|first| !is_end(*first)) {
            None => break,
            Some('\\') => characters.next(),
            Some(plain) => {
                units.extend(plain.encode_utf16(&mut [0; 2]).iter());
                text = characters.as_str();
                continue;
            }
        };
        if meant == Some('u') {
            let digit = |unit: u16, _| {
                characters = after_continuations(characters.as_str()).chars();
                Some(unit << 4 | characters.next()?.to_digit(16)? as u16)
            };
            let malformed = || Error::invalid("expected four hexadecimal digits after \\u");
            units.push((0..4).try_fold(0, digit).ok_or_else(malformed)?);
        } else if let Some(letter) = meant {
            let known = ESCAPES.iter().find(|(_, known)| *known == letter);
            units.extend(known.map_or(letter, |(meant, _)| *meant).encode_utf16(&mut [0; 2]).iter());
        }
        text = characters.as_str();
    }
    let half = |_| Error::invalid("an escape here is half of a surrogate pair, not a character; complete or remove it");
    Ok((String::from_utf16(&units).map_err(half)?, text))
}

/// `load` takes bytes for Latin-1 and resource bundles for UTF-8, and escapes suit both.
fn encode(text: &str, keeps_wide: bool, is_special: impl Fn(usize, char) -> bool) -> String {
    let mut spelled = String::with_capacity(text.len());
    for (at, character) in text.char_indices() {
        if let Some((_, letter)) = ESCAPES.iter().find(|(meant, _)| *meant == character) {
            spelled.extend(['\\', *letter]);
        } else if character.is_control() || !character.is_ascii() && !keeps_wide {
            character.encode_utf16(&mut [0; 2]).iter().for_each(|unit| _ = write!(spelled, "\\u{unit:04X}"));
        } else {
            spelled.extend(is_special(at, character).then_some('\\').into_iter().chain([character]));
        }
    }
    spelled
}

impl Syntax for Properties {
    fn read(&self, row: &Row) -> Result<Read> {
        let text = row.text.trim_start_matches(SPACE);
        if text.is_empty() || text == "\\" || text.starts_with(['#', '!']) {
            return Ok(Read::Nothing);
        }
        let mut last = *row;
        while let Some(next) = last.following().filter(|_| ends_in_escape(last.text)) {
            last = next;
        }
        let (start, end) =
            (row.text_end() - text.len(), if ends_in_escape(last.text) { last.end } else { last.text_end() });
        let (key, after_key) = decode(&row.source[start..end], |one| SPACE.contains(&one) || one == '=' || one == ':')?;
        let after_sign = after_space(after_key).strip_prefix(['=', ':']).unwrap_or(after_key).trim_start_matches(SPACE);
        let (meaning, _) = decode(after_space(after_sign), |_| false)?;
        let value = end - after_sign.len()..end;
        Ok(row.assignment(start..end - after_key.len(), value, Value::string(meaning))?.with_key(key))
    }

    fn legal_name<'a>(&self, name: &'a str, _: bool) -> Cow<'a, str> {
        if name.is_empty() { "_".into() } else { name.into() }
    }

    fn spell(&self, text: &str, place: &Place) -> Result<String> {
        let is_special = |at, character| at == 0 && " =:".contains(character);
        // Beside a character past Latin-1 the file is surely read as Unicode.
        Ok(encode(text, place.replaces.chars().any(|one| one > '\u{FF}'), is_special))
    }

    fn spell_name<'a>(&self, name: &'a str, _: bool) -> Cow<'a, str> {
        encode(name, false, |_, character| " =:#!".contains(character)).into()
    }

    fn sections(&self) -> Sections {
        Sections::None
    }

    fn manner(&self) -> (&'static str, &'static str) {
        ("", "=")
    }
}
