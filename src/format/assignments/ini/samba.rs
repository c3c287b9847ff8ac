//! smb.conf. Names ignore case and spaces, there are no quotes and no comments after a value, and a
//! backslash at the end of a line joins the next.

use std::borrow::Cow;

use crate::error::{Error, Result};
use crate::format::assignments::syntax::{BLANKS, Place, Read, Row, Syntax, check_unquoted, legalised};
use crate::value::Value;

pub struct Samba;

/// Samba keeps the first blank of each run.
fn squeezed(text: &str) -> String {
    let mut characters: Vec<char> = text.trim_matches(BLANKS).chars().collect();
    characters.dedup_by(|one, previous| BLANKS.contains(one) && BLANKS.contains(previous));
    characters.into_iter().collect()
}

impl Syntax for Samba {
    fn read(&self, row: &Row) -> Result<Read> {
        if row.is_blank_or(&['#', ';']) {
            return Ok(Read::Nothing);
        }
        if row.text.starts_with('[') {
            return row.header(row.text.find(']'), true);
        }
        let Some(sign) = row.text.find('=').filter(|sign| *sign > 0) else { return Ok(row.unknown()) };
        let (start, mut last) = (row.after_sign(sign), *row);
        let mut text = row.source[start..row.text_end()].to_owned();
        while let Some(next) = last.following().filter(|_| last.text.ends_with('\\')) {
            text.pop();
            text += &row.source[next.start..next.text_end()];
            last = next;
        }
        let end = last.at + last.text.trim_end_matches(BLANKS).len();
        row.assignment(row.trimmed(0..sign), start..end.max(start), Value::string(squeezed(&text)))
    }

    fn legal_name<'a>(&self, name: &'a str, is_section: bool) -> Cow<'a, str> {
        legalised(name, |character| character == if is_section { ']' } else { '=' })
    }

    fn spell(&self, text: &str, _: &Place) -> Result<String> {
        check_unquoted(text, "Samba")?;
        if text.ends_with('\\') {
            return Err(Error::invalid("Samba joins the next line to one that ends in a backslash"));
        }
        if squeezed(text) != text {
            return Err(Error::invalid("Samba reads several spaces in a row as one; write one"));
        }
        Ok(text.to_owned())
    }

    fn fold<'a>(&self, name: &'a str, _: bool) -> Cow<'a, str> {
        name.replace(BLANKS, "").to_lowercase().into()
    }

    fn manner(&self) -> (&'static str, &'static str) {
        ("   ", " = ")
    }

    fn may_repeat(&self, name: &str) -> bool {
        name == "include"
    }

    fn merges_sections(&self, _: &str) -> bool {
        true
    }
}
