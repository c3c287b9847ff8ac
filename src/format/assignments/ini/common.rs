//! INI for a reader that we do not know: sections, `key = value`, quotes and comments. The file's
//! own habits decide whether quotes may be written.

use std::borrow::Cow;

use crate::error::{Error, Result};
use crate::format::assignments::syntax::{
    BLANKS, Place, Read, Row, Sections, Syntax, check_line_ends, escaped, is_control, legalised, quoted_length,
    unescaped,
};
use crate::value::Value;

const ESCAPES: &[(char, char)] = &[('\\', '\\'), ('"', '"')];
/// Outside quotes, these are operators, comments or errors to PHP.
const SPECIAL_TO_PHP: [char; 11] = [';', '=', '!', '&', '|', '^', '~', '(', ')', '"', '\''];

pub struct Common {
    /// Whether to refuse every line on which readers differ.
    pub is_strict: bool,
}

fn is_comment(rest: &str) -> bool {
    let rest = rest.trim_start_matches(BLANKS);
    rest.is_empty() || rest.starts_with([';', '#'])
}

fn is_quoted(spelled: &str) -> bool {
    spelled.starts_with(['"', '\''])
}

/// Readers of files with such paths do not take a final backslash for a continuation.
fn is_windows_path(text: &str) -> bool {
    let has_drive = matches!(text.as_bytes(), [letter, b':', b'\\', ..] if letter.is_ascii_alphabetic());
    has_drive || text.starts_with("\\\\") || text.starts_with('%') && text.contains("%\\")
}

/// The length and meaning of the value that `text` starts with.
fn value(text: &str) -> Result<(usize, String)> {
    let mut unquoted_from = 0;
    if let Some(quote @ ('"' | '\'')) = text.chars().next() {
        let length = quoted_length(text, quote == '"');
        let length = length.ok_or_else(|| Error::invalid("a quote is not closed on its line"))?;
        if is_comment(&text[length..]) {
            return Ok((length, unescaped(&text[1..length - 1], if quote == '"' { ESCAPES } else { &[] })));
        }
        unquoted_from = text.rfind(quote).unwrap_or(0);
    }
    // `#fff` is a colour, `a;b` a list, and `Issue #5` has a number.
    let starts_comment = |at: &usize| match (*at, text[at + 1..].chars().next()) {
        (0, next) => text.starts_with(';') || next.is_none_or(char::is_whitespace),
        (at, Some('0'..='9')) if text[at..].starts_with('#') => false,
        (at, _) => at > unquoted_from && text[..at].ends_with(BLANKS),
    };
    let end = text.match_indices([';', '#']).map(|(at, _)| at).find(starts_comment).unwrap_or(text.len());
    let bare = text[..end].trim_end_matches(BLANKS);
    Ok((bare.len(), bare.to_owned()))
}

impl Common {
    fn read_assignment(&self, row: &Row) -> Result<Read> {
        let line = row.text;
        let sign = [line.find('='), line.find(": ")].into_iter().flatten().min().or_else(|| line.find(':'));
        let sign = sign.filter(|sign| *sign > 0).ok_or_else(|| Error::invalid("expected name = value"))?;
        let start = row.after_sign(sign);
        let (length, meaning) = value(&row.source[start..row.text_end()])?;
        row.assignment(row.trimmed(0..sign), start..start + length, Value::string(meaning))
    }

    /// What the strict syntax refuses: a lone word is a flag, and the rest is left alone.
    fn read_other(&self, row: &Row) -> Result<Read> {
        let (length, word) = value(row.text).unwrap_or_default();
        let is_word = word.starts_with(char::is_alphanumeric) && !word.contains([' ', '\t', '=', ':', '"', '\'']);
        if is_word && length == word.len() { row.flag(row.at..row.at + length) } else { Ok(row.unknown()) }
    }
}

impl Syntax for Common {
    fn read(&self, row: &Row) -> Result<Read> {
        check_line_ends(row.text)?;
        if is_comment(row.text) {
            return Ok(Read::Nothing);
        }
        if row.text.starts_with('[') {
            let mut closers = row.text.match_indices(']').take(if self.is_strict { 1 } else { usize::MAX });
            return row.header(closers.find_map(|(at, _)| is_comment(&row.text[at + 1..]).then_some(at)), false);
        }
        if self.is_strict {
            return self.read_assignment(row);
        }
        // Some readers join such lines and some do not, so none of them is offered for editing.
        let mut last = *row;
        while let Some(next) = last.following().filter(|next| last.text.ends_with(" \\") && !next.text.is_empty()) {
            last = next;
        }
        if last.start > row.start {
            return Ok(last.unknown());
        }
        self.read_assignment(row).or_else(|_| self.read_other(row))
    }

    fn legal_name<'a>(&self, name: &'a str, is_section: bool) -> Cow<'a, str> {
        legalised(name, |character| if is_section { character == ']' } else { "=:".contains(character) })
    }

    fn disputed_marks(&self) -> &'static [char] {
        &[':']
    }

    fn spell(&self, text: &str, place: &Place) -> Result<String> {
        if text.contains(is_control) {
            return Err(Error::invalid("an INI value is one line without control characters; use another format"));
        }
        let is_folder = place.habits.is_some() && (is_windows_path(text) || place.replaces.ends_with('\\'));
        let could_join = text.ends_with(" \\") || text.ends_with('\\') && !is_folder;
        let fits_bare = text.trim() == text && !could_join && value(text).is_ok_and(|(_, read)| read == text);
        // Beside prose without quotes, the file's quotes may be text too.
        let relies_on_quotes = place.habits.is_some_and(|seen| seen.has_quotes && !seen.has_bare_prose);
        let is_safer_quoted = relies_on_quotes && text.contains(SPECIAL_TO_PHP);
        let may_quote = relies_on_quotes
            || is_quoted(place.replaces)
            || place.habits.is_none_or(|seen| seen.has_comments_after_values);
        match place.replaces.chars().next() {
            Some('\'') if !text.contains('\'') => Ok(format!("'{text}'")),
            _ if fits_bare && !is_safer_quoted && !is_quoted(place.replaces) => Ok(text.to_owned()),
            _ if may_quote => Ok(format!("\"{}\"", escaped(text, ESCAPES))),
            _ => Err(Error::invalid(
                "some programs need quotes around this text and others would keep them, and the file does not show \
                which reads it; name its dialect, as in --as '*.ini=php-ini' or --as '*.ini=configparser'",
            )),
        }
    }

    fn caution(&self, text: &str, spelled: &str, place: &Place) -> Option<String> {
        let cause = if text == spelled && (text.contains(SPECIAL_TO_PHP) || text.contains("${")) {
            "written without quotes, as most programs need; if PHP reads this file, give --as FILE=php-ini"
        } else if text != spelled && place.habits.is_some() && !is_quoted(place.replaces) {
            "written in quotes, which Python would keep as text; if it reads this file, give --as FILE=configparser"
        } else {
            return None;
        };
        Some(cause.to_owned())
    }

    fn sections(&self) -> Sections {
        Sections::Optional
    }

    fn is_strict(&self) -> bool {
        self.is_strict
    }
}
