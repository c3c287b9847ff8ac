//! `Writer`: a value as JSON text in a given `Style`, for new files, log records and the parts that
//! `edit` splices in.

use std::fmt::Write;

use super::layout::Style;
use super::scan::plain_text_end;
use crate::error::{Error, Result};
use crate::limits;
use crate::value::{List, Map, Tagged, Value, portable};

pub struct Writer<'a> {
    pub out: &'a mut String,
    pub style: Style<'a>,
    /// Which characters beyond ASCII are written as escapes; `None` for none.
    pub must_escape: Option<&'a dyn Fn(char) -> bool>,
    /// Whether `NaN` and `Infinity` may be written; `None` for no.
    pub allows_non_finite: Option<&'a dyn Fn() -> bool>,
    /// How many containers are open around the value.
    pub outer_depth: usize,
}

pub fn encode(value: &Value, style: Style) -> Result<String> {
    let mut out = String::new();
    Writer { out: &mut out, style, must_escape: None, allows_non_finite: None, outer_depth: 0 }.value(value, 0)?;
    Ok(out)
}

/// One log record: compact, and without a newline.
pub fn encode_line(value: &Value) -> Result<Vec<u8>> {
    encode(value, Style::COMPACT).map(String::into_bytes)
}

fn is_finite(digits: &str) -> bool {
    !matches!(digits, "inf" | "-inf" | "nan")
}

/// `value` with strings for `inf`, `-inf` and `nan`, or `None` if it has none.
pub fn with_stand_ins(value: &Value) -> Option<Value> {
    if let Value::Float(digits) = value {
        return (!is_finite(digits)).then(|| Value::String(digits.clone()));
    }
    if !value.is_container() {
        return None;
    }
    let mut changed: Option<Value> = None;
    for (step, child) in value.children() {
        if let Some(stand_in) = with_stand_ins(child) {
            *changed.get_or_insert_with(|| value.clone()).at_mut(&[step])? = stand_in;
        }
    }
    changed
}

impl Writer<'_> {
    /// `level` counts the containers that this writer has open.
    pub fn value(&mut self, value: &Value, level: usize) -> Result<()> {
        match value {
            Value::Tagged(_) => return Err(Tagged::refusal()),
            Value::Null => self.out.push_str("null"),
            Value::Bool(flag) => self.out.push_str(if *flag { "true" } else { "false" }),
            Value::Float(digits) if !is_finite(digits) => {
                if !self.allows_non_finite.is_some_and(|allows| allows()) {
                    return Err(Error::invalid("JSON has no infinity or NaN; store a string or a finite number"));
                }
                self.out.push_str(&digits.replace("inf", "Infinity").replace("nan", "NaN"));
            }
            Value::Integer(digits) | Value::Float(digits) => self.out.push_str(digits),
            Value::String(text) | Value::DateTime(text) => self.string(text),
            Value::Bytes(bytes) => self.value(&portable::wrap_bytes(bytes), level)?,
            _ if value.class().is_some() => self.value(&portable::wrap_object(value).unwrap_or_default(), level)?,
            Value::List(list) => self.list(list, level + 1)?,
            Value::Map(map) => self.map(map, level + 1)?,
        }
        Ok(())
    }

    fn list(&mut self, list: &List, level: usize) -> Result<()> {
        self.open('[', level)?;
        for (position, item) in list.iter().enumerate() {
            self.begin_entry(position, level)?;
            self.value(item, level).map_err(|error| error.under(position))?;
        }
        self.close(']', list.is_empty(), level);
        Ok(())
    }

    fn map(&mut self, map: &Map, level: usize) -> Result<()> {
        self.open('{', level)?;
        for (position, (key, value)) in map.iter().enumerate() {
            self.begin_entry(position, level)?;
            self.string(key);
            self.out.push_str(self.style.after_key);
            self.value(value, level).map_err(|error| error.under(key))?;
        }
        self.close('}', map.is_empty(), level);
        Ok(())
    }

    fn open(&mut self, bracket: char, level: usize) -> Result<()> {
        self.out.push(bracket);
        limits::check_depth(self.outer_depth + level)
    }

    fn begin_entry(&mut self, position: usize, level: usize) -> Result<()> {
        if position > 0 {
            self.out.push(',');
        }
        if self.style.is_multi_line {
            self.style.break_line(self.out, level);
        } else if position > 0 {
            self.out.push_str(self.style.after_comma);
        }
        limits::check_size(self.out.len() as u64)
    }

    fn close(&mut self, bracket: char, is_empty: bool, level: usize) {
        if self.style.is_multi_line && !is_empty {
            self.out.extend(self.style.has_trailing_comma.then_some(','));
            self.style.break_line(self.out, level - 1);
        }
        self.out.push(bracket);
    }

    pub fn string(&mut self, text: &str) {
        self.out.push('"');
        let mut at = 0;
        loop {
            let stop = plain_text_end(text.as_bytes(), at);
            self.plain_text(&text[at..stop]);
            match text.as_bytes().get(stop) {
                None => return self.out.push('"'),
                Some(b'"') => self.out.push_str("\\\""),
                Some(b'\\') => self.out.push_str("\\\\"),
                Some(b'\n') => self.out.push_str("\\n"),
                Some(b'\r') => self.out.push_str("\\r"),
                Some(b'\t') => self.out.push_str("\\t"),
                Some(0x08) => self.out.push_str("\\b"),
                Some(0x0C) => self.out.push_str("\\f"),
                Some(control) => self.escape(char::from(*control)),
            }
            at = stop + 1;
        }
    }

    fn plain_text(&mut self, text: &str) {
        let Some(must_escape) = self.must_escape.filter(|_| !text.is_ascii()) else { return self.out.push_str(text) };
        for character in text.chars() {
            if !character.is_ascii() && must_escape(character) {
                self.escape(character);
            } else {
                self.out.push(character);
            }
        }
    }

    fn escape(&mut self, character: char) {
        for unit in character.encode_utf16(&mut [0; 2]) {
            _ = write!(self.out, "\\u{unit:04x}");
        }
    }
}
