//! systemd's units and config files. There are no comments after a value, and each setting reads
//! quotes, `%i` and `$VAR` in its own way, so a value shows as it is written.

use std::borrow::Cow;

use crate::error::{Error, Result};
use crate::format::assignments::syntax::{BLANKS, Place, Read, Row, Syntax, check_unquoted, ends_in_escape, legalised};
use crate::value::Value;

const COMMENT_MARKS: [char; 2] = ['#', ';'];
/// The letters and digits that stand for nothing after a `%`.
const UNKNOWN_SPECIFIERS: &str = "ekxzFKOQXZ0123456789";
/// Other sections, such as a network's `[Route]`, describe one more thing each time they occur.
#[rustfmt::skip]
const MERGED_SECTIONS: &[&str] = &[
    "Unit", "Install", "Service", "Socket", "Timer", "Mount", "Automount", "Swap", "Path", "Slice", "Match", "Link",
    "Network", "NetDev", "Manager", "Journal", "Login", "Resolve", "Time",
];

pub struct Systemd;

/// The rest of `row` from `start` with its continuation lines, and where that ends.
fn joined(row: &Row, start: usize) -> (usize, String) {
    let (mut text, mut last, mut next) = (String::new(), *row, *row);
    let mut part = &row.source[start..row.text_end()];
    while ends_in_escape(part) {
        text.extend([&part[..part.len() - 1], " "]);
        part = "";
        while let Some(following) = next.following() {
            next = following;
            if !next.text.starts_with(COMMENT_MARKS) {
                (last, part) = (next, &row.source[next.start..next.text_end()]);
                break;
            }
        }
    }
    let end = last.at + last.text.trim_end_matches(BLANKS).len();
    (end.max(start), (text + part).trim_matches(BLANKS).to_owned())
}

/// Where each `%` stands that starts a specifier, and that specifier.
fn specifiers(text: &str) -> impl Iterator<Item = (usize, &str)> {
    let mut marks = text.match_indices('%').map(|(at, _)| at);
    std::iter::from_fn(move || {
        loop {
            let at = marks.next()?;
            match text.as_bytes().get(at + 1) {
                Some(b'%') => _ = marks.next(),
                Some(letter) if letter.is_ascii_alphanumeric() => return Some((at, &text[at..at + 2])),
                _ => {}
            }
        }
    })
}

fn unknown_specifier(text: &str) -> Option<&str> {
    specifiers(text).map(|(_, specifier)| specifier).find(|specifier| UNKNOWN_SPECIFIERS.contains(&specifier[1..]))
}

/// An old value with an unknown specifier shows that the setting has none.
fn takes_specifiers(place: &Place) -> bool {
    !place.name.starts_with("X-") && unknown_specifier(place.replaces).is_none()
}

/// The first specifier in `text` that the old value lacks, and for whose place `is_suspect` holds.
fn new_specifier<'a>(text: &'a str, place: &Place, is_suspect: impl Fn(usize) -> bool) -> Option<&'a str> {
    let found = specifiers(text).find(|(at, specifier)| is_suspect(*at) && !place.replaces.contains(specifier));
    found.filter(|_| takes_specifiers(place)).map(|(_, specifier)| specifier)
}

impl Syntax for Systemd {
    fn read(&self, row: &Row) -> Result<Read> {
        if row.is_blank_or(&COMMENT_MARKS) {
            return Ok(Read::Nothing);
        }
        if row.text.starts_with('[') {
            return row.header(row.text.trim_end_matches(BLANKS).strip_suffix(']').map(str::len), false);
        }
        let Some(sign) = row.text.find('=').filter(|sign| *sign > 0) else {
            return Ok(Row::new(row.source, joined(row, row.at).0).unknown());
        };
        let start = row.after_sign(sign);
        let (end, meaning) = joined(row, start);
        row.assignment(row.trimmed(0..sign), start..end, Value::string(meaning))
    }

    fn legal_name<'a>(&self, name: &'a str, is_section: bool) -> Cow<'a, str> {
        legalised(name, |character| if is_section { "]\"'\\".contains(character) } else { character == '=' })
    }

    fn spell(&self, text: &str, place: &Place) -> Result<String> {
        check_unquoted(text, "systemd")?;
        if ends_in_escape(text) {
            return Err(Error::invalid("systemd joins the next line to one that ends in a backslash; double it"));
        }
        if let Some(specifier) = unknown_specifier(text).filter(|_| takes_specifiers(place)) {
            let cause = format!("systemd ignores a setting with the unknown specifier {specifier}; write % as %%");
            return Err(Error::invalid(cause));
        }
        if let Some(specifier) = new_specifier(text, place, |at| text[at + 2..].starts_with(char::is_alphanumeric)) {
            let cause = format!("systemd would replace the {specifier} inside this word; write % as %%");
            return Err(Error::invalid(cause).with_advice("if it is meant, make the change in the file's text"));
        }
        Ok(text.to_owned())
    }

    fn caution(&self, text: &str, _: &str, place: &Place) -> Option<String> {
        let follows_word = |at: usize| text[..at].ends_with(|last: char| last.is_alphanumeric() || last == '+');
        let specifier = new_specifier(text, place, follows_word)?;
        Some(format!("systemd replaces {specifier}; if the sign itself is meant, write %%"))
    }

    fn manner(&self) -> (&'static str, &'static str) {
        ("", "=")
    }

    fn may_repeat(&self, _: &str) -> bool {
        true
    }

    fn merges_sections(&self, name: &str) -> bool {
        MERGED_SECTIONS.contains(&name)
    }
}
