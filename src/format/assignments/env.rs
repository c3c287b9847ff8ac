//! Env files: assignments that a POSIX shell can source without expanding or running anything. A
//! file with more than that fails to open here, and is for `dotenv` to read.

use std::borrow::Cow;
use std::sync::Arc;

use super::document::Assignments;
use super::syntax::{BLANKS, Place, Read, Row, Sections, Syntax, escaped};
use super::{flat, unflatten};
use crate::error::{Error, Result};
use crate::format::text::Charset;
use crate::format::{Bytes, Claim, Document, Format, Keyring};
use crate::value::Value;

/// Variables that bash or dash evaluate, compute or refuse to set, besides those that start with `BASH`.
#[rustfmt::skip]
const SHELL_VARIABLES: &[&str] = &[
    "_", "COMP_WORDBREAKS", "DIRSTACK", "EPOCHREALTIME", "EPOCHSECONDS", "EUID", "FUNCNAME", "GROUPS", "HISTCMD",
    "LINENO", "MAILCHECK", "MAILPATH", "OPTIND", "PIPESTATUS", "PPID", "PROMPT_COMMAND", "PS0", "PS1", "PS2", "PS4",
    "RANDOM", "SECONDS", "SHELLOPTS", "SRANDOM", "UID",
];
/// What a backslash must protect from a shell inside double quotes.
pub(super) const SHELL_ESCAPES: &[(char, char)] = &[('\\', '\\'), ('"', '"'), ('$', '$'), ('`', '`')];

pub struct Env;

impl Format for Env {
    fn extensions(&self) -> &'static [&'static str] {
        &["env"]
    }

    fn has_types(&self) -> bool {
        false
    }

    fn open(&self, bytes: Bytes, keyring: &Keyring) -> Result<Arc<dyn Document>> {
        self.open_in(bytes, None, keyring)
    }

    fn open_in(&self, bytes: Bytes, charset: Option<Charset>, _: &Keyring) -> Result<Arc<dyn Document>> {
        Assignments::open(&Self, bytes, charset)
    }

    fn encode(&self, value: &Value, _: &Keyring) -> Result<Vec<u8>> {
        flat::encode(self, value)
    }

    fn claim(&self) -> Claim {
        Claim::IfItOpens
    }

    fn approximate(&self, value: &Value) -> Value {
        flat::approximate(self, value)
    }

    fn reshape(&self, parsed: Value, original: &Value) -> Result<Value> {
        unflatten::reshape(self, &parsed, original)
    }
}

pub(super) fn is_name_character(character: char) -> bool {
    character.is_ascii_alphanumeric() || character == '_'
}

/// The length and meaning of the shell word that `text` starts with.
pub(super) fn word(text: &str) -> Result<(usize, String)> {
    let active = || Error::invalid("a shell would expand or run part of this line; put the value in single quotes");
    let (mut meaning, mut quote) = (String::new(), None);
    let mut characters = text.char_indices();
    while let Some((at, character)) = characters.next() {
        match (quote, character) {
            (Some(open), _) if open == character => quote = None,
            (Some('\''), _) => meaning.push(character),
            (_, '$' | '`') | (None, ';' | '&' | '|' | '<' | '>' | '(' | ')') => return Err(active()),
            (None, '~') if at == 0 || text[..at].ends_with([':', '\n']) => return Err(active()),
            (_, '\\') => match (quote, characters.next().map(|(_, next)| next)) {
                (_, Some('\n')) => {}
                (_, None) | (None, Some('\r')) => return Err(Error::invalid("a backslash ends the line; quote it")),
                (None, Some(next)) | (_, Some(next @ ('$' | '`' | '"' | '\\'))) => meaning.push(next),
                (_, Some(next)) => meaning.extend([character, next]),
            },
            (None, '\'' | '"') => quote = Some(character),
            (None, ' ' | '\t' | '\r' | '\n') => return Ok((at, meaning)),
            _ => meaning.push(character),
        }
    }
    if quote.is_some() { Err(Error::invalid("a quote is never closed")) } else { Ok((text.len(), meaning)) }
}

/// Whether the line that `rest` starts with holds at most a comment.
pub(super) fn is_comment(rest: &str) -> bool {
    let rest = rest.trim_start_matches(BLANKS);
    rest.is_empty() || rest.starts_with(['#', '\n']) || rest.starts_with("\r\n")
}

/// A line without its `export`.
pub(super) fn unexported(line: &str) -> &str {
    let exported = line.strip_prefix("export").filter(|rest| rest.starts_with(BLANKS));
    exported.map_or(line, |rest| rest.trim_start_matches(BLANKS))
}

/// Whether the shell, python-dotenv and Node's dotenv all read `'text'` as `text`.
fn fits_single_quotes(text: &str) -> bool {
    !text.contains('\'') && !text.contains("\\\\") && !text.ends_with('\\')
}

/// The same for `"text"`.
fn fits_double_quotes(text: &str) -> bool {
    text.match_indices(['"', '`', '$', '\\']).all(|(at, special)| {
        let next = text[at + 1..].chars().next();
        match special {
            "$" => next.is_none_or(|next| " \t\n%&)+,./:;<=>]^|}~'".contains(next)),
            "\\" => next.is_some_and(|next| !"\\'\"$`\n\rabfnrtv".contains(next)),
            _ => false,
        }
    })
}

impl Syntax for Env {
    fn read(&self, row: &Row) -> Result<Read> {
        if row.is_blank_or(&['#']) {
            return Ok(Read::Nothing);
        }
        let line = unexported(row.text);
        let after_name = line.trim_start_matches(is_name_character);
        let name = row.text_end() - line.len()..row.text_end() - after_name.len();
        if name.is_empty() || line.starts_with(|first: char| first.is_ascii_digit()) || !after_name.starts_with('=') {
            return Err(Error::invalid("expected NAME=value, with no space around ="));
        }
        let (length, meaning) = word(&row.source[name.end + 1..])?;
        let value = name.end + 1..name.end + 1 + length;
        if !is_comment(&row.source[value.end..]) {
            return Err(Error::invalid("a shell would run what follows the space; put the value in single quotes"));
        }
        row.assignment(name, value, Value::string(meaning))
    }

    fn legal_name<'a>(&self, name: &'a str, _: bool) -> Cow<'a, str> {
        let needs_prefix = name.chars().next().is_none_or(|first| first.is_ascii_digit());
        let rest = name.chars().map(|character| if is_name_character(character) { character } else { '_' });
        needs_prefix.then_some('_').into_iter().chain(rest).collect()
    }

    /// The shell always reads the exact text, and the libraries do wherever one spelling serves all.
    fn spell(&self, text: &str, place: &Place) -> Result<String> {
        if text.contains('\0') {
            return Err(Error::invalid("a shell variable cannot hold a NUL character; encode the text"));
        }
        let is_bare = text.chars().all(|character| is_name_character(character) || "-+.,/:@%".contains(character));
        // python-dotenv takes the comment in `A= # why` for the value.
        let is_emptied = text.is_empty() && !place.replaces.is_empty();
        Ok(if is_bare && !is_emptied && !place.replaces.starts_with(['\'', '"']) {
            text.to_owned()
        } else if fits_double_quotes(text) && (place.replaces.starts_with('"') || !fits_single_quotes(text)) {
            format!("\"{text}\"")
        } else if fits_single_quotes(text) || !text.contains('\'') && text.contains(['$', '`']) && !text.ends_with('\\')
        {
            format!("'{text}'")
        } else {
            format!("\"{}\"", escaped(text, SHELL_ESCAPES))
        })
    }

    fn caution(&self, text: &str, _: &str, _: &Place) -> Option<String> {
        let cause = if text.split_once("${").is_some_and(|(_, rest)| rest.contains('}')) {
            "python-dotenv expands ${...} in any quotes, unless it is given interpolate=False"
        } else if text.contains('\r') || !fits_single_quotes(text) && !fits_double_quotes(text) {
            "no quoting of this text suits the shell and the dotenv libraries alike, so it is quoted for the shell"
        } else {
            return None;
        };
        Some(cause.to_owned())
    }

    fn quotes_line_ends(&self) -> bool {
        true
    }

    fn sections(&self) -> Sections {
        Sections::None
    }

    fn manner(&self) -> (&'static str, &'static str) {
        ("", "=")
    }

    fn separator(&self) -> char {
        '_'
    }

    fn is_strict(&self) -> bool {
        true
    }

    fn is_reserved(&self, name: &str) -> bool {
        name.starts_with("BASH") || SHELL_VARIABLES.contains(&name)
    }
}
