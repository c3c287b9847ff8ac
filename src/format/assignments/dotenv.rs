//! `.env` files as people write them, for a shell or a dotenv library. A reference such as `${APP}`
//! shows as written and is never expanded, and lines that are no assignment stay as they are.

use std::borrow::Cow;

use super::Dialect;
use super::env::{Env, SHELL_ESCAPES, is_comment, is_name_character, unexported, word};
use super::syntax::{
    BLANKS, Place, Read, Row, Sections, Syntax, bracketed_length, check_line_ends, escaped, keeping_references,
    quoted_length, reference_length, references, unescaped,
};
use crate::error::{Error, Result};
use crate::value::Value;

/// In double quotes the libraries also know `\n` and `\r`.
const ESCAPES: &[(char, char)] = &[('\\', '\\'), ('"', '"'), ('$', '$'), ('`', '`'), ('\n', 'n'), ('\r', 'r')];

pub static DOTENV: Dialect = Dialect { names: &["dotenv"], family: "env", syntax: &Dotenv };

struct Dotenv;

/// The libraries allow these in a name, and a shell does not.
const LIBRARY_MARKS: &[char] = &['.', '-'];

fn after_name(line: &str) -> &str {
    line.trim_start_matches(|one| is_name_character(one) || LIBRARY_MARKS.contains(&one))
}

/// What follows the sign, if `line` starts as an assignment.
fn after_sign(line: &str) -> Option<&str> {
    let line = unexported(line);
    Some(after_name(line)).filter(|rest| rest.len() < line.len())?.trim_start_matches(BLANKS).strip_prefix('=')
}

/// Whether a further line of `value` is an assignment of its own to the libraries, which join lines only
/// inside quotes. Writing over such a value would remove that key.
fn takes_in_assignment(value: &str) -> bool {
    value.lines().skip(1).any(|line| after_sign(line).is_some())
}

/// The length of the double-quoted text that `text` starts with. `"$(cat "a b")"` has quotes inside.
fn double_quoted_length(text: &str) -> Option<usize> {
    let plain = quoted_length(text, true)?;
    let Some(command) = text[..plain].rfind("$(").filter(|_| !is_comment(&text[plain..])) else { return Some(plain) };
    let line = text[command..].lines().next()?;
    let closed = reference_length(line).filter(|length| command + length > plain);
    Some(closed.and_then(|length| Some(command + length + line[length..].find('"')? + 1)).unwrap_or(plain))
}

fn quoted_value(text: &str) -> Result<(usize, String)> {
    let is_double = text.starts_with('"');
    let length = if is_double { double_quoted_length(text) } else { quoted_length(text, false) };
    let length = length.ok_or_else(|| Error::invalid("a quote is never closed"))?;
    let inside = &text[1..length - 1];
    if is_comment(&text[length..]) {
        let unbroken = inside.split("\\\\").map(|part| part.replace("\\\n", "")).collect::<Vec<_>>().join("\\\\");
        return Ok((length, if is_double { unescaped(&unbroken, ESCAPES) } else { inside.to_owned() }));
    }
    // What seems to close the quote opens the value of another key.
    if inside.rsplit_once('\n').and_then(|(_, last)| after_sign(last)).is_some_and(|rest| rest.trim().is_empty()) {
        return Err(Error::invalid("a quote is not closed before the next assignment"));
    }
    // The shell's `'it'\''s'`, or else the libraries' `'it\'s'`.
    let is_whole = |length: &usize| is_comment(&text[*length..]);
    if let Some(joined) = word(text).ok().filter(|(length, _)| is_whole(length)) {
        return Ok(joined);
    }
    Ok(match quoted_length(text, true).filter(is_whole) {
        Some(length) => (length, text[1..length - 1].replace("\\'", "'")),
        None => {
            let (end, written) = as_written(text, length);
            check_line_ends(&written[length..]).map(|()| (end, written))?
        }
    })
}

/// `text` up to the comment or the line end after `from`.
fn as_written(text: &str, from: usize) -> (usize, String) {
    let mut length = from;
    for line in text[from..].split_inclusive('\n') {
        let content = line.trim_end_matches(['\r', '\n']);
        let comment = content.match_indices('#').map(|(at, _)| at).find(|at| content[..*at].ends_with(BLANKS));
        let goes_on = content.ends_with(" \\") && content != line && after_sign(&text[length + line.len()..]).is_none();
        if comment.is_some() || !goes_on {
            length += content[..comment.unwrap_or(content.len())].trim_end_matches(BLANKS).len();
            break;
        }
        length += line.len();
    }
    (length, text[..length].to_owned())
}

fn bare_value(text: &str) -> Result<(usize, String)> {
    let line = text.lines().next().unwrap_or_default();
    // A shell would drop the backslash of `C:\dir`, and the libraries keep it.
    let is_path = line.split('\\').skip(1).any(|after| after.starts_with(char::is_alphanumeric));
    let (length, written) = as_written(text, 0);
    let whole = if line.ends_with('\\') { text } else { line };
    let is_whole = |length: usize| is_comment(&text[length..]) && !takes_in_assignment(&text[..length]);
    if let Some(plain) = word(whole).ok().filter(|(length, _)| !is_path && is_whole(*length)) {
        return Ok(plain);
    }
    let (length, written) = end_of_brackets(text, &written).map_or((length, written), |end| as_written(text, end));
    check_line_ends(&written).map(|()| (length, written))
}

/// Where an array, a command or text in backticks ends that is left open in `first`, the start of `text`.
/// `None` also where the mark is more likely text, as in the password `a$(b`.
fn end_of_brackets(text: &str, first: &str) -> Option<usize> {
    if first.starts_with('`') && quoted_length(first, false).is_none() {
        return quoted_length(text, false)
            .filter(|end| is_comment(&text[*end..]) && !takes_in_assignment(&text[..*end]));
    }
    let is_array = first.starts_with('(') && first.contains(' ') || first == "(";
    let open = if is_array { 0 } else { first.find("$(")? + 1 };
    let end = open + bracketed_length(&text[open..]).filter(|length| open + length > first.len())?;
    let closes_alone = text[..end - 1].trim_end_matches(BLANKS).ends_with('\n');
    (closes_alone || !takes_in_assignment(&text[..end])).then_some(end)
}

impl Syntax for Dotenv {
    fn read(&self, row: &Row) -> Result<Read> {
        if row.is_blank_or(&['#']) {
            return Ok(Read::Nothing);
        }
        let line = unexported(row.text);
        let name = row.text_end() - line.len()..row.text_end() - after_name(line).len();
        let Some(rest) = after_sign(row.text) else { return Ok(row.unknown()) };
        let start = row.after_sign(row.text.len() - rest.len() - 1);
        let text = &row.source[start..];
        let (length, meaning) = match text.chars().next() {
            Some('"' | '\'') => quoted_value(text)?,
            _ if rest.starts_with(BLANKS) && is_comment(text) => (0, String::new()),
            _ => bare_value(text)?,
        };
        let start = if length == 0 { row.text_end() - rest.len() } else { start };
        row.assignment(name, start..start + length, Value::string(meaning))
    }

    fn legal_name<'a>(&self, name: &'a str, is_section: bool) -> Cow<'a, str> {
        Env.legal_name(name, is_section)
    }

    fn spell(&self, text: &str, place: &Place) -> Result<String> {
        if place.replaces.starts_with('(') && place.replaces.ends_with(')') && text.starts_with('(') {
            return Err(Error::invalid("this is a shell array, which quotes would make text; edit the file itself"));
        }
        match keeping_references(text, &references(place.replaces), |text| escaped(text, SHELL_ESCAPES)) {
            Some(spelled) => Ok(format!("\"{spelled}\"")),
            None => Env.spell(text, place),
        }
    }

    fn disputed_marks(&self) -> &'static [char] {
        LIBRARY_MARKS
    }

    fn caution(&self, text: &str, spelled: &str, place: &Place) -> Option<String> {
        Env.caution(text, spelled, place).filter(|_| references(spelled).is_empty())
    }

    fn quotes_line_ends(&self) -> bool {
        true
    }

    fn sections(&self) -> Sections {
        Sections::None
    }

    fn manner(&self) -> (&'static str, &'static str) {
        Env.manner()
    }

    fn separator(&self) -> char {
        Env.separator()
    }
}
