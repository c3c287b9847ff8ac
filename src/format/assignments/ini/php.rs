//! php.ini and the files that `parse_ini_file` reads. Outside quotes PHP has operators, constants and
//! keywords. They show as written, and new text is quoted unless it is plainly meant as one of them.

use std::borrow::Cow;

use crate::error::{Error, Result};
use crate::format::assignments::syntax::{
    BLANKS, Place, Read, Row, Sections, Syntax, escaped, keeping_references, legalised, references, unescaped,
};
use crate::value::Value;

const ESCAPES: &[(char, char)] = &[('\\', '\\'), ('"', '"'), ('$', '$')];
const KEYWORDS: [&str; 8] = ["true", "on", "yes", "false", "off", "no", "none", "null"];

pub struct Php;

fn is_keyword(text: &str) -> bool {
    KEYWORDS.iter().any(|keyword| keyword.eq_ignore_ascii_case(text))
}

/// PHP replaces a word that is a constant's name, and those are in capitals.
fn could_be_constant(word: &str) -> bool {
    word.starts_with(|first: char| first.is_ascii_uppercase() || first == '_')
        && word.chars().all(|one| one.is_ascii_uppercase() || one.is_ascii_digit() || one == '_')
}

/// Whether `text` combines error levels, as `E_ALL & ~E_NOTICE` does.
fn is_error_level(text: &str) -> bool {
    let mut rest = text;
    let mut depth = 0usize;
    loop {
        let operand = rest.trim_start_matches([' ', '~', '!', '(']);
        let after = operand.trim_start_matches(|one: char| one.is_ascii_alphanumeric() || one == '_');
        let (word, next) = (&operand[..operand.len() - after.len()], after.trim_start_matches([' ', ')']));
        let opened = depth + rest[..rest.len() - operand.len()].matches('(').count();
        let Some(open) = opened.checked_sub(after[..after.len() - next.len()].matches(')').count()) else {
            return false;
        };
        if !(word.starts_with("E_") && could_be_constant(word) || word.parse::<u32>().is_ok()) {
            return false;
        }
        match next.strip_prefix(['&', '|', '^']) {
            Some(more) => (rest, depth) = (more, open),
            None => return next.is_empty() && open == 0 && text.contains("E_") && text.trim() == text,
        }
    }
}

/// The length of the double-quoted text that `text` starts with.
fn double_quoted_length(text: &str) -> Option<usize> {
    let mut characters = text.char_indices().skip(1);
    while let Some((at, character)) = characters.next() {
        // `"C:\dir\"` ends at its line's end.
        let ends_path =
            |rest: &str| rest.strip_prefix('"').is_some_and(|rest| rest.is_empty() || rest.starts_with(['\r', '\n']));
        match character {
            '"' => return Some(at + 1),
            '\\' if !ends_path(&text[at + 1..]) => _ = characters.next(),
            _ => {}
        }
    }
    None
}

/// The length and meaning of the value that `text` starts with: bare and quoted parts, joined.
fn value(text: &str) -> Result<(usize, String)> {
    let unclosed = || Error::invalid("a quote is never closed");
    let (mut meaning, mut length, mut follows_double) = (String::new(), 0, false);
    loop {
        let rest = text[length..].trim_start_matches(BLANKS);
        let (start, first) = (text.len() - rest.len(), rest.chars().next());
        // PHP drops the blanks on both sides of double quotes.
        let gap = if follows_double || first == Some('"') { "" } else { &text[length..start] };
        let (part_length, part) = match first {
            None | Some(';' | '\r' | '\n') => return Ok((length, meaning)),
            Some('"') => {
                let part_length = double_quoted_length(rest).ok_or_else(unclosed)?;
                (part_length, unescaped(&rest[1..part_length - 1], ESCAPES))
            }
            Some('\'') => {
                let inside = rest[1..].split_once('\'').ok_or_else(unclosed)?.0;
                (inside.len() + 2, inside.to_owned())
            }
            Some(_) => {
                let bare = rest.split([' ', '\t', ';', '\r', '\n', '"', '\'']).next().unwrap_or(rest);
                (bare.len(), bare.to_owned())
            }
        };
        meaning.extend([gap, &part]);
        (length, follows_double) = (start + part_length, first == Some('"'));
    }
}

/// Only `${` starts a reference, so other dollar signs stay as they are.
fn in_double_quotes(text: &str) -> String {
    escaped(text, &ESCAPES[..2]).replace("${", "\\${")
}

impl Syntax for Php {
    fn read(&self, row: &Row) -> Result<Read> {
        if row.is_blank_or(&[';', '#']) {
            return Ok(Read::Nothing);
        }
        if row.text.starts_with('[') {
            return row.header(row.text.find(']'), false);
        }
        let sign = row.text.find(['=', ';']).filter(|at| *at > 0 && row.text[*at..].starts_with('='));
        let Some(sign) = sign else { return Ok(row.unknown()) };
        let start = row.after_sign(sign);
        let (length, meaning) = value(&row.source[start..])?;
        row.assignment(row.trimmed(0..sign), start..start + length, Value::string(meaning))
    }

    fn legal_name<'a>(&self, name: &'a str, is_section: bool) -> Cow<'a, str> {
        if is_section {
            return legalised(name, |character| "];\"'$\\".contains(character));
        }
        let is_offset = |(base, offset): (&str, &str)| {
            let is_plain = |part: &str| !part.contains(['[', ']', '\'', '\\']);
            is_plain(base) && offset.strip_suffix(']').is_some_and(is_plain)
        };
        let has_offset = name.split_once('[').is_some_and(is_offset);
        match legalised(name, |character| "=;&|^$~(){}!\"".contains(character) || character == '[' && !has_offset) {
            legal if legal.split(' ').any(is_keyword) => format!("{}_", legal.replace(' ', "_")).into(),
            legal => legal,
        }
    }

    fn spell(&self, text: &str, place: &Place) -> Result<String> {
        let old = place.replaces;
        let is_level = is_error_level(text) && (is_error_level(old) || place.name.contains("error_reporting"));
        let is_word = text.chars().all(|one| one.is_ascii_alphanumeric() || "_-+.,/:@".contains(one));
        let is_plain = is_word && !is_keyword(text) && !could_be_constant(text) && !old.starts_with(['"', '\'']);
        if is_plain || is_level || is_keyword(text) && is_keyword(old) {
            return Ok(text.to_owned());
        }
        let live: Vec<&str> = references(old).into_iter().filter(|reference| reference.starts_with("${")).collect();
        if let Some(spelled) = keeping_references(text, &live, in_double_quotes) {
            return Ok(format!("\"{spelled}\""));
        }
        let ends_line_in_quote = text.contains("\"\n") || text.contains("\"\r");
        if (old.starts_with('\'') || ends_line_in_quote) && !text.contains('\'') && !text.is_empty() {
            return Ok(format!("'{text}'"));
        }
        // Two quoted parts in a row are joined, which keeps `\"` away from the end of a line.
        Ok(format!("\"{}\"", in_double_quotes(text).replace("\"\n", "\"\"\"\n").replace("\"\r", "\"\"\"\r")))
    }

    fn quotes_line_ends(&self) -> bool {
        true
    }

    fn sections(&self) -> Sections {
        Sections::Optional
    }

    fn may_repeat(&self, name: &str) -> bool {
        name.ends_with("[]") || matches!(name, "extension" | "zend_extension")
    }
}
