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
        let is_word = word.starts_with(char::is_alphanumeric) && !word.contains([' ', '\t', '=', ':']);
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
            return row.header(row.text.find(']').filter(|close| is_comment(&row.text[close + 1..])), false);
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

    fn spell(&self, text: &str, place: &Place) -> Result<String> {
        if text.contains(is_control) {
            return Err(Error::invalid("an INI value is one line without control characters; use another format"));
        }
        let fits_bare = text.trim() == text && !text.ends_with('\\') && value(text).is_ok_and(|(_, read)| read == text);
        let is_safer_quoted = place.habits.is_some_and(|seen| seen.has_quotes) && text.contains(SPECIAL_TO_PHP);
        let may_quote = place.habits.is_none_or(|seen| seen.has_quotes || seen.has_comments_after_values);
        match place.replaces.chars().next() {
            Some('\'') if !text.contains('\'') => Ok(format!("'{text}'")),
            first if fits_bare && !is_safer_quoted && !matches!(first, Some('"' | '\'')) => Ok(text.to_owned()),
            _ if may_quote => Ok(format!("\"{}\"", escaped(text, ESCAPES))),
            _ => Err(Error::invalid(
                "some programs need quotes around this text and others would keep them, and the file does not show \
                which reads it; name its dialect, as in --as '*.ini=php-ini' or --as '*.ini=configparser'",
            )),
        }
    }

    fn caution(&self, text: &str, spelled: &str) -> Option<String> {
        let cause = "written without quotes, as most programs need; if PHP reads this file, give --as FILE=php-ini";
        (text == spelled && text.contains(SPECIAL_TO_PHP)).then(|| cause.to_owned())
    }

    fn sections(&self) -> Sections {
        Sections::Optional
    }

    fn is_strict(&self) -> bool {
        self.is_strict
    }
}
