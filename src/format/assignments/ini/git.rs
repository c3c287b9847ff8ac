//! Git's config files. `[remote "origin"]` is the section `remote.origin`, as git itself names it,
//! and shows as the directory `origin` in `remote`.

use std::borrow::Cow;

use crate::error::{Error, Result};
use crate::format::assignments::syntax::{BLANKS, Line, Place, Read, Row, Syntax, escaped, quoted_length};
use crate::value::{List, Map, Value};

const ESCAPES: &[(char, char)] = &[('\\', '\\'), ('"', '"'), ('\n', 'n'), ('\t', 't'), ('\u{8}', 'b')];

/// The keys outside subsections of which git reads every value. Any other new directory there is a subsection.
#[rustfmt::skip]
const REPEATED_KEYS: &[&str] = &[
    "blame.ignoreRevsFile", "core.gitProxy", "credential.helper", "format.cc", "format.headers",
    "format.to", "http.extraHeader", "include.path", "log.excludeDecoration", "maintenance.repo", "notes.displayRef",
    "notes.rewriteRef", "push.pushOption", "receive.hideRefs", "safe.directory", "sendemail.cc", "sendemail.suppressCc",
    "sendemail.to", "submodule.active", "transfer.hideRefs", "uploadpack.hideRefs", "versionsort.suffix",
];

pub struct Git;

fn is_name_character(character: char) -> bool {
    character.is_ascii_alphanumeric() || character == '-'
}

fn header(row: &Row) -> Option<Read> {
    let rest = row.text[1..].trim_start_matches(|one| is_name_character(one) || one == '.');
    let mut key = row.text[1..row.text.len() - rest.len()].to_owned();
    let quoted = rest.trim_start_matches(BLANKS);
    let rest = if quoted.len() < rest.len() && quoted.starts_with('"') {
        let length = quoted_length(quoted, true)?;
        let mut characters = quoted[1..length - 1].chars();
        key.push('.');
        while let Some(character) = characters.next() {
            key.push(if character == '\\' { characters.next()? } else { character });
        }
        &quoted[length..]
    } else {
        // The old spelling `[branch.Main]` does not keep the case of its subsection.
        key = if key.contains('.') { key.to_ascii_lowercase() } else { key };
        rest
    };
    let close = row.text_end() - rest.len();
    // An assignment may follow on the same line.
    let has_more = rest.strip_prefix(']')?.trim_start_matches(BLANKS).starts_with(is_name_character);
    let span = row.start..if has_more { close + 1 } else { row.end };
    (!key.is_empty()).then(|| Read::Line(Line { span, name: row.at + 1..close, key: key.into(), value: None }))
}

/// The length and meaning of the value that `text` starts with.
fn value(text: &str) -> Result<(usize, String)> {
    let (mut meaning, mut is_quoted, mut kept) = (String::new(), false, (0, 0));
    let mut characters = text.char_indices().filter(|(at, _)| !text[*at..].starts_with("\r\n"));
    while let Some((at, character)) = characters.next() {
        let mut end = at + character.len_utf8();
        match character {
            '\n' => break,
            ';' | '#' if !is_quoted => break,
            ' ' | '\t' if !is_quoted => {
                meaning.extend((!meaning.is_empty()).then_some(character));
                continue;
            }
            '"' => is_quoted = !is_quoted,
            '\\' => match characters.next() {
                None => {}
                Some((at, '\n')) => end = at + 1,
                Some((at, letter)) => {
                    let known = ESCAPES.iter().find(|(_, known)| *known == letter);
                    let unknown = || Error::invalid("git knows no such escape; write a backslash itself as \\\\");
                    meaning.push(known.ok_or_else(unknown)?.0);
                    end = at + 1;
                }
            },
            _ => meaning.push(character),
        }
        kept = (end, meaning.len());
    }
    meaning.truncate(kept.1);
    if is_quoted { Err(Error::invalid("a quote is not closed on its line")) } else { Ok((kept.0, meaning)) }
}

/// The name of a subsection's directory. `color.diff` can be both a key and a subsection, and then
/// the subsection keeps its quotes.
fn directory_name(subsection: &str, keys: Option<&Value>) -> String {
    let is_taken = matches!(keys, Some(Value::Map(keys)) if keys.contains_key(subsection));
    if is_taken || unquoted(subsection).is_some() { format!("\"{subsection}\"") } else { subsection.to_owned() }
}

fn unquoted(name: &str) -> Option<&str> {
    name.strip_prefix('"')?.strip_suffix('"')
}

impl Syntax for Git {
    fn read(&self, row: &Row) -> Result<Read> {
        if row.is_blank_or(&[';', '#']) {
            return Ok(Read::Nothing);
        }
        if row.text.starts_with('[') {
            return header(row)
                .ok_or_else(|| Error::invalid("expected a header such as [core] or [remote \"origin\"]"));
        }
        let after_name = row.text.trim_start_matches(is_name_character);
        let (name, rest) = (row.at..row.text_end() - after_name.len(), after_name.trim_start_matches(BLANKS));
        if !row.text.starts_with(|first: char| first.is_ascii_alphabetic())
            || !(rest.is_empty() || rest.starts_with('='))
        {
            return Err(Error::invalid("expected name = value, with only letters, digits and - in the name"));
        }
        if rest.is_empty() {
            return row.assignment(name.clone(), name.end..name.end, Value::string("true"));
        }
        let start = row.after_sign(row.text.len() - rest.len());
        let (length, meaning) = value(&row.source[start..])?;
        row.assignment(name, start..start + length, Value::string(meaning))
    }

    fn legal_name<'a>(&self, name: &'a str, is_section: bool) -> Cow<'a, str> {
        let (word, subsection) = name.split_at(name.find('.').filter(|_| is_section).unwrap_or(name.len()));
        let is_well_begun = word.starts_with(|first: char| is_section || first.is_ascii_alphabetic());
        let word = word.replace(|character| !is_name_character(character), "-");
        format!("{}{word}{}", if is_well_begun { "" } else { "x" }, subsection.replace(char::is_control, "_")).into()
    }

    fn spell(&self, text: &str, place: &Place) -> Result<String> {
        let spelled = escaped(text, ESCAPES);
        let was_quoted = place.replaces.starts_with('"');
        let needs_quotes = text.contains([';', '#', '\r']) || text.trim() != text;
        Ok(if was_quoted || needs_quotes { format!("\"{spelled}\"") } else { spelled })
    }

    fn spell_name<'a>(&self, name: &'a str, _: bool) -> Cow<'a, str> {
        match name.split_once('.') {
            Some((section, subsection)) => format!("{section} \"{}\"", escaped(subsection, &ESCAPES[..2])).into(),
            None => name.into(),
        }
    }

    fn fold<'a>(&self, name: &'a str, _: bool) -> Cow<'a, str> {
        let (word, subsection) = name.split_at(name.find('.').unwrap_or(name.len()));
        (word.to_ascii_lowercase() + subsection).into()
    }

    fn quotes_line_ends(&self) -> bool {
        true
    }

    fn manner(&self) -> (&'static str, &'static str) {
        ("\t", " = ")
    }

    fn may_repeat(&self, _: &str) -> bool {
        true
    }

    fn merges_sections(&self, _: &str) -> bool {
        true
    }

    fn nest(&self, sections: &Map) -> Map {
        let mut shown = Map::default();
        for (name, content) in sections.iter() {
            let (section, subsection) =
                name.split_once('.').map_or((name.as_str(), None), |(one, other)| (one, Some(other)));
            let keys = sections.get(section);
            if !shown.contains_key(section) {
                shown.insert(section, keys.cloned().unwrap_or_else(Value::empty_map));
            }
            match (subsection, shown.get_mut(section)) {
                (Some(subsection), Some(Value::Map(parent))) => {
                    parent.insert(directory_name(subsection, keys), content.clone());
                }
                // A key above the first section has the name.
                (Some(_), _) => _ = shown.insert(name.clone(), content.clone()),
                (None, _) => {}
            }
        }
        shown
    }

    fn unnest(&self, shown: &Map, stored: &Map) -> Result<Map> {
        let mut sections = Map::default();
        for (section, content) in shown.iter() {
            if section.split_once('.').is_some_and(|(word, _)| stored.get(word).is_none_or(Value::is_container)) {
                return Err(
                    Error::invalid("a subsection is a directory in its section, as in remote/origin").under(section)
                );
            }
            let Value::Map(content) = content else {
                sections.insert(section.clone(), content.clone());
                continue;
            };
            let full_name = |name: &str| format!("{section}.{}", unquoted(name).unwrap_or(name));
            let is_new_list = |key: &str, value: &Value| {
                *value == Value::empty_map()
                    && REPEATED_KEYS.iter().any(|known| known.eq_ignore_ascii_case(&format!("{section}.{key}")))
                    && !stored.contains_key(&full_name(key))
            };
            let entries = content.iter().map(|(key, value)| {
                (key.clone(), if is_new_list(key, value) { Value::List(List::default()) } else { value.clone() })
            });
            let (subsections, keys): (Vec<_>, Vec<_>) = entries.partition(|(_, value)| matches!(value, Value::Map(_)));
            // The empty header that `mkdir` made gives way to the first subsection.
            let is_as_stored = stored.contains_key(section)
                && subsections.iter().all(|(name, _)| stored.contains_key(&full_name(name)));
            if subsections.is_empty() || !keys.is_empty() || is_as_stored {
                sections.insert(section.clone(), Value::Map(Map::from_iter(keys).with_class(content.class().cloned())));
            }
            for (name, keys) in subsections {
                if sections.insert(full_name(&name), keys).is_some() {
                    return Err(Error::invalid("this subsection exists, with or without quotes")
                        .under(name)
                        .under(section));
                }
            }
        }
        Ok(sections)
    }
}
