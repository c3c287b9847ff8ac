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

fn unknown_specifier(text: &str) -> Option<&str> {
    let mut marks = text.match_indices('%').map(|(at, _)| at);
    while let Some(at) = marks.next() {
        match text[at + 1..].chars().next() {
            Some('%') => _ = marks.next(),
            Some(letter) if UNKNOWN_SPECIFIERS.contains(letter) => return Some(&text[at..at + 2]),
            _ => {}
        }
    }
    None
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
        let takes_specifiers = !place.name.starts_with("X-") && unknown_specifier(place.replaces).is_none();
        if let Some(specifier) = unknown_specifier(text).filter(|_| takes_specifiers) {
            let cause = format!("systemd ignores a setting with the unknown specifier {specifier}; write % as %%");
            return Err(Error::invalid(cause));
        }
        Ok(text.to_owned())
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
