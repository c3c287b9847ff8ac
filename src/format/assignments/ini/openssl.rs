//! openssl.cnf, which shares its extension with MySQL's files and little else. `$dir` refers to
//! another key, and shows as written.

use std::borrow::Cow;

use crate::error::Result;
use crate::format::assignments::syntax::{
    BLANKS, Place, Read, Row, Sections, Syntax, escaped, keeping_references, legalised, references,
};
use crate::value::Value;

#[rustfmt::skip]
const ESCAPES: &[(char, char)] = &[
    ('\n', 'n'), ('\r', 'r'), ('\t', 't'), ('\u{8}', 'b'), ('\\', '\\'), ('"', '"'), ('\'', '\''), ('`', '`'), ('#', '#'),
    ('$', '$'),
];

pub struct OpenSsl;

/// The length and meaning of the value that `text` starts with.
fn value(text: &str) -> (usize, String) {
    let (mut meaning, mut quote, mut kept) = (String::new(), None, (0, 0));
    let mut characters = text.char_indices().filter(|(at, _)| !text[*at..].starts_with("\r\n"));
    while let Some((at, character)) = characters.next() {
        let mut end = at + character.len_utf8();
        match (character, quote) {
            ('\n', _) | ('#', None) => break,
            (' ' | '\t', None) => {
                meaning.push(character);
                continue;
            }
            ('\\', _) => {
                if let Some((at, letter)) = characters.next() {
                    let known = ESCAPES.iter().find(|(_, known)| *known == letter && quote.is_none());
                    meaning.extend((letter != '\n').then(|| known.map_or(letter, |(meant, _)| *meant)));
                    end = at + letter.len_utf8();
                }
            }
            ('"' | '\'' | '`', None) => quote = Some(character),
            (_, Some(open)) if open == character => quote = None,
            _ => meaning.push(character),
        }
        kept = (end, meaning.len());
    }
    meaning.truncate(kept.1);
    (kept.0, meaning)
}

impl Syntax for OpenSsl {
    fn read(&self, row: &Row) -> Result<Read> {
        if row.is_blank_or(&['#']) || [".include", ".pragma"].iter().any(|directive| row.text.starts_with(directive)) {
            return Ok(Read::Nothing);
        }
        if row.text.starts_with('[') {
            return row.header(row.text.find(']'), true);
        }
        let Some(sign) = row.text.find('=').filter(|sign| *sign > 0) else { return Ok(row.unknown()) };
        let start = row.after_sign(sign);
        let (length, meaning) = value(&row.source[start..]);
        row.assignment(row.trimmed(0..sign), start..start + length, Value::string(meaning))
    }

    fn legal_name<'a>(&self, name: &'a str, _: bool) -> Cow<'a, str> {
        legalised(name, |character| !character.is_ascii_alphanumeric() && !"_.-,;!%&*+/?@^~|".contains(character))
    }

    fn spell(&self, text: &str, place: &Place) -> Result<String> {
        let literal = |text: &str| escaped(text, ESCAPES);
        let spelled = keeping_references(text, &references(place.replaces), literal).unwrap_or_else(|| literal(text));
        // Empty quotes keep blanks from being trimmed, and a backslash from joining the next line.
        let guard = |is_needed: bool| if is_needed { "\"\"" } else { "" };
        Ok([guard(spelled.starts_with(BLANKS)), &spelled, guard(spelled.ends_with([' ', '\\']))].concat())
    }

    fn sections(&self) -> Sections {
        Sections::Optional
    }

    fn merges_sections(&self, _: &str) -> bool {
        true
    }
}
