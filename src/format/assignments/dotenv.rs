//! `.env` files as people write them, for a shell or a dotenv library. A reference such as `${APP}`
//! shows as written and is never expanded, and lines that are no assignment stay as they are.

use std::borrow::Cow;

use super::Dialect;
use super::env::{Env, SHELL_ESCAPES, is_comment, is_name_character, unexported, word};
use super::syntax::{
    BLANKS, Place, Read, Row, Sections, Syntax, bracketed_length, escaped, keeping_references, quoted_length,
    reference_length, references, unescaped,
};
use crate::error::{Error, Result};
use crate::value::Value;

/// In double quotes the libraries also know `\n` and `\r`.
const ESCAPES: &[(char, char)] = &[('\\', '\\'), ('"', '"'), ('$', '$'), ('`', '`'), ('\n', 'n'), ('\r', 'r')];

pub static DOTENV: Dialect = Dialect { names: &["dotenv"], family: "env", syntax: &Dotenv };

struct Dotenv;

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
    // The shell's `'it'\''s'`, or else the libraries' `'it\'s'`.
    let is_whole = |length: &usize| is_comment(&text[*length..]);
    if let Some(joined) = word(text).ok().filter(|(length, _)| is_whole(length)) {
        return Ok(joined);
    }
    Ok(match quoted_length(text, true).filter(is_whole) {
        Some(length) => (length, text[1..length - 1].replace("\\'", "'")),
        None => as_written(text, length),
    })
}

/// `text` up to the comment or the line end after `from`.
fn as_written(text: &str, from: usize) -> (usize, String) {
    let mut length = from;
    for line in text[from..].split_inclusive('\n') {
        let content = line.trim_end_matches(['\r', '\n']);
        let comment = content.match_indices('#').map(|(at, _)| at).find(|at| content[..*at].ends_with(BLANKS));
        if comment.is_some() || !content.ends_with(" \\") || content == line {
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
    if let Some(plain) = word(whole).ok().filter(|(length, _)| !is_path && is_comment(&text[*length..])) {
        return Ok(plain);
    }
    // An array or a command that goes on over several lines.
    let open = if written.starts_with('(') && written.contains(' ') || written == "(" {
        Some(0)
    } else {
        written.find("$(").map(|at| at + 1)
    };
    match open.filter(|open| bracketed_length(&written[*open..]).is_none()) {
        None => Ok((length, written)),
        Some(open) => {
            let closed = bracketed_length(&text[open..]).ok_or_else(|| Error::invalid("a bracket is never closed"))?;
            Ok(as_written(text, open + closed))
        }
    }
}

impl Syntax for Dotenv {
    fn read(&self, row: &Row) -> Result<Read> {
        if row.is_blank_or(&['#']) {
            return Ok(Read::Nothing);
        }
        let line = unexported(row.text);
        let after_name = line.trim_start_matches(|one| is_name_character(one) || one == '.' || one == '-');
        let name = row.text_end() - line.len()..row.text_end() - after_name.len();
        let Some(rest) = after_name.trim_start_matches(BLANKS).strip_prefix('=').filter(|_| !name.is_empty()) else {
            return Ok(row.unknown());
        };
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

    fn caution(&self, text: &str, spelled: &str) -> Option<String> {
        Env.caution(text, spelled).filter(|_| references(spelled).is_empty())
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
