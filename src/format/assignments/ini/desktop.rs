//! Desktop entries and GLib's other key files. A value is the rest of its line, with a few escapes.

use std::borrow::Cow;

use crate::error::Result;
use crate::format::assignments::syntax::{Place, Read, Row, Syntax, escaped, legalised, unescaped};
use crate::value::Value;

/// A space needs its escape only at either end.
const ESCAPES: &[(char, char)] = &[('\\', '\\'), ('\n', 'n'), ('\t', 't'), ('\r', 'r'), (' ', 's')];

pub struct Desktop;

impl Syntax for Desktop {
    fn read(&self, row: &Row) -> Result<Read> {
        if row.is_blank_or(&['#']) {
            return Ok(Read::Nothing);
        }
        if row.text.starts_with('[') {
            return row.header(row.text.find(']'), false);
        }
        let sign = row.text.find('=').filter(|sign| *sign > 0 && !row.text.starts_with(';'));
        let Some(sign) = sign else { return Ok(row.unknown()) };
        let value = row.after_sign(sign)..row.text_end();
        row.assignment(row.trimmed(0..sign), value.clone(), Value::string(unescaped(&row.source[value], ESCAPES)))
    }

    fn legal_name<'a>(&self, name: &'a str, is_section: bool) -> Cow<'a, str> {
        let is_locale = |text: &str| text.chars().all(|one| one.is_ascii_alphanumeric() || "-_.@".contains(one));
        let is_localised = name
            .strip_suffix(']')
            .and_then(|rest| rest.split_once('['))
            .is_some_and(|(key, locale)| !is_section && !key.contains(']') && !key.ends_with(' ') && is_locale(locale));
        legalised(name, |character| character == '=' && !is_section || "[]".contains(character) && !is_localised)
    }

    fn spell(&self, text: &str, place: &Place) -> Result<String> {
        let mut spelled = escaped(text, &ESCAPES[..4]);
        // In a list, `\;` is a semicolon inside an item. It shows as written, and so must stay.
        if place.replaces.replace("\\\\", "").contains("\\;") {
            spelled = spelled.replace("\\\\;", "\\;");
        }
        if spelled.starts_with(' ') {
            spelled.replace_range(..1, "\\s");
        }
        Ok(spelled.strip_suffix(' ').map_or_else(|| spelled.clone(), |rest| format!("{rest}\\s")))
    }

    fn manner(&self) -> (&'static str, &'static str) {
        ("", "=")
    }

    fn merges_sections(&self, _: &str) -> bool {
        true
    }
}
