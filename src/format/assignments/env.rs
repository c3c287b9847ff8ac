//! Env files: assignments that a POSIX shell can source without expanding or running anything. A
//! file with more than that fails to open, so that a stored one passes through.

use std::borrow::Cow;
use std::sync::Arc;

use super::{Assignments, Line, Syntax, flat, line_end, unflatten};
use crate::error::{Error, Result};
use crate::format::{Bytes, Claim, Document, Format, Keyring};
use crate::value::Value;

/// Variables that bash or dash evaluate, compute or refuse to set, besides those that start with `BASH`.
#[rustfmt::skip]
const SHELL_VARIABLES: &[&str] = &[
    "_", "COMP_WORDBREAKS", "DIRSTACK", "EPOCHREALTIME", "EPOCHSECONDS", "EUID", "FUNCNAME", "GROUPS", "HISTCMD",
    "LINENO", "MAILCHECK", "MAILPATH", "OPTIND", "PIPESTATUS", "PPID", "PROMPT_COMMAND", "PS0", "PS1", "PS2", "PS4",
    "RANDOM", "SECONDS", "SHELLOPTS", "SRANDOM", "UID",
];
const BLANKS: [char; 2] = [' ', '\t'];

pub struct Env;

impl Format for Env {
    fn extensions(&self) -> &'static [&'static str] {
        &["env"]
    }

    fn open(&self, bytes: Bytes, _: &Keyring) -> Result<Arc<dyn Document>> {
        Assignments::open(&Self, bytes)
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

fn is_name_character(character: char) -> bool {
    character.is_ascii_alphanumeric() || character == '_'
}

/// The length and meaning of the shell word that `text` starts with.
fn word(text: &str) -> Result<(usize, String)> {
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
fn is_comment(rest: &str) -> bool {
    let rest = rest.trim_start_matches(BLANKS);
    rest.is_empty() || rest.starts_with(['#', '\n']) || rest.starts_with("\r\n")
}

impl Syntax for Env {
    fn read_line(&self, text: &str, start: usize, _: Option<&Line>) -> Result<(Option<Line>, usize)> {
        let line = text[start..].trim_start_matches(BLANKS);
        if is_comment(line) {
            return Ok((None, line_end(text, start)?));
        }
        let exported = line.strip_prefix("export").filter(|rest| rest.starts_with(BLANKS));
        let line = exported.map_or(line, |rest| rest.trim_start_matches(BLANKS));
        let after_name = line.trim_start_matches(is_name_character);
        let name = text.len() - line.len()..text.len() - after_name.len();
        let is_name = !name.is_empty() && !line.starts_with(|first: char| first.is_ascii_digit());
        let rest = after_name.strip_prefix('=').filter(|_| is_name);
        let (length, meaning) =
            word(rest.ok_or_else(|| Error::invalid("expected NAME=value, with no space around ="))?)?;
        let value = name.end + 1..name.end + 1 + length;
        if !is_comment(&text[value.end..]) {
            return Err(Error::invalid("a shell would run what follows the space; put the value in single quotes"));
        }
        let end = line_end(text, value.end)?;
        Ok((Some(Line { span: start..end, name, value: Some((value, meaning)) }), end))
    }

    fn legal_name<'a>(&self, name: &'a str, _: bool) -> Cow<'a, str> {
        let needs_prefix = name.chars().next().is_none_or(|first| first.is_ascii_digit());
        let rest = name.chars().map(|character| if is_name_character(character) { character } else { '_' });
        needs_prefix.then_some('_').into_iter().chain(rest).collect()
    }

    fn spell(&self, text: &str, replaces: &str) -> Result<String> {
        if text.contains('\0') {
            return Err(Error::invalid("a shell variable cannot hold a NUL character; encode the text"));
        }
        let is_bare = text.chars().all(|character| is_name_character(character) || "-+.,/:@%".contains(character));
        // Libraries that read env files know double quotes better than the shell's way to escape a single one.
        let prefers_double = replaces.starts_with('"') || text.contains('\'');
        Ok(if is_bare && !replaces.starts_with(['\'', '"']) {
            text.to_owned()
        } else if prefers_double && !text.contains(['$', '`', '"', '\\', '!']) {
            format!("\"{text}\"")
        } else {
            format!("'{}'", text.replace('\'', "'\\''"))
        })
    }

    fn has_sections(&self) -> bool {
        false
    }

    fn equals_sign(&self) -> &'static str {
        "="
    }

    fn is_reserved(&self, name: &str) -> bool {
        name.starts_with("BASH") || SHELL_VARIABLES.contains(&name)
    }
}
