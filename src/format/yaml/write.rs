//! `Writer`: values as YAML text in a given `Style`, with `\n` line ends. It writes whole files for
//! `encode`, and the pieces that `edit` splices in.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;

use super::quote::{Quoting, fits_block, write_string};
use super::schema::{is_portable_float, is_timestamp};
use super::spellings::Spellings;
use super::tags;
use crate::error::{Error, Result};
use crate::format::text::Encoding;
use crate::limits::check_depth;
use crate::value::{Text, Value, portable};

/// Readers look no further than 1024 characters for a key's colon; longer keys need `?`.
const MAX_IMPLICIT_KEY: usize = 1000;

#[derive(Clone, Copy)]
pub(super) struct Style {
    /// How far a map's keys stand to the right of the key that holds it.
    pub map_indent: usize,
    /// How far a list's dashes do.
    pub list_indent: usize,
    /// How far an item stands to the right of its dash.
    pub item_indent: usize,
    pub keys: Quoting,
    pub strings: Quoting,
    /// Whether text of several lines may be a block scalar.
    pub literals: bool,
    /// Whether maps and lists go on one line, in brackets.
    pub flow: bool,
    pub encoding: Encoding,
}

impl Default for Style {
    fn default() -> Self {
        Self {
            map_indent: 2,
            list_indent: 2,
            item_indent: 2,
            keys: Quoting::Plain,
            strings: Quoting::Plain,
            literals: true,
            flow: false,
            encoding: Encoding::Utf8 { bom: false },
        }
    }
}

pub(super) struct Writer<'a> {
    out: &'a mut Vec<u8>,
    style: Style,
    depth: usize,
    /// Those of the file that the text is for, and the nearest key above the place that is being written.
    known: Option<(&'a Spellings<'a>, Text)>,
}

/// What `value` reads back as once written: objects are maps, and a lone time or a tagged date is a string.
pub(super) fn as_stored(value: &Value) -> Value {
    let stored = match portable::wrap_object(value).as_ref().unwrap_or(value.untagged()) {
        Value::DateTime(text) if !is_timestamp(text) || value.tag().is_some() => Value::String(text.clone()),
        Value::List(list) => Value::List(list.iter().map(as_stored).collect()),
        Value::Map(map) => Value::Map(map.iter().map(|(key, value)| (key.clone(), as_stored(value))).collect()),
        _ => return value.clone(),
    };
    stored.with_tag(value.tag())
}

/// The tag without which some reader would take `value` for a string.
pub(super) fn required_tag(value: &Value) -> Option<&'static str> {
    match value {
        Value::Bytes(_) => Some("!!binary "),
        Value::DateTime(text) if is_timestamp(text) => Some("!!timestamp "),
        Value::Float(text) if !is_portable_float(text) => Some("!!float "),
        _ => None,
    }
}

/// Refuses a tag that `value` cannot be written with.
pub(super) fn check_tag(value: &Value) -> Result<()> {
    match (value.tag(), value.untagged()) {
        (Some(_), Value::Bytes(_)) => {
            Err(Error::invalid("binary data cannot have a tag in YAML; remove the tag first"))
        }
        (tag, _) => tag.map_or(Ok(()), |tag| tags::check(tag)),
    }
}

impl Style {
    /// Whether `value` is written as entries on lines of their own.
    pub fn is_block(&self, value: &Value) -> bool {
        let has_entries = match value {
            Value::Map(map) => !map.is_empty(),
            Value::List(list) => !list.is_empty(),
            _ => return false,
        };
        !self.flow && (has_entries || value.class().is_some())
    }

    pub fn is_literal(&self, text: &str) -> bool {
        self.literals && text.as_bytes().contains(&b'\n') && fits_block(text, self.encoding)
    }

    /// How far the entries of `value` stand to the right of the key that holds it.
    pub fn indent_for(&self, value: &Value) -> usize {
        if matches!(value, Value::List(list) if list.class().is_none()) { self.list_indent } else { self.map_indent }
    }
}

impl<'a> Writer<'a> {
    pub fn new(out: &'a mut Vec<u8>, style: Style) -> Self {
        Self { out, style, depth: 0, known: None }
    }

    /// For text that goes into an existing file, under the key `name`.
    pub fn following(self, spellings: &'a Spellings<'a>, name: Text) -> Self {
        Self { known: Some((spellings, name)), ..self }
    }

    pub fn put(&mut self, text: &str) {
        self.out.extend_from_slice(text.as_bytes());
    }

    pub fn pad(&mut self, width: usize) {
        self.out.resize(self.out.len() + width, b' ');
    }

    pub fn document(&mut self, value: &Value) -> Result<()> {
        if !self.style.is_block(value) {
            return self.leaf(value, self.style.map_indent);
        }
        self.tag("", value, "\n")?;
        self.block(value, 0)
    }

    /// The tag of `value`, if it has one, between `before` and `after`.
    fn tag(&mut self, before: &str, value: &Value, after: &str) -> Result<()> {
        if let Some(tag) = value.tag() {
            check_tag(value)?;
            [before, tag, after].into_iter().for_each(|text| self.put(text));
        }
        Ok(())
    }

    /// The entries of a container at column `indent`, where the output already stands, without its tag.
    pub fn block(&mut self, value: &Value, indent: usize) -> Result<()> {
        self.each_child(value, |writer, index, key, child| {
            writer.pad(if index == 0 { 0 } else { indent });
            writer.block_entry(key, child, indent)
        })
    }

    /// A map entry, or without a key a list item, at column `indent`, where the output already stands.
    pub fn block_entry(&mut self, key: Option<&str>, value: &Value, indent: usize) -> Result<()> {
        let Some(key) = key else {
            self.out.push(b'-');
            self.pad(self.style.item_indent - 1);
            let indent = indent + self.style.item_indent;
            if !self.style.is_block(value) {
                return self.leaf(value, indent);
            }
            self.tag("", value, "\n")?;
            self.pad(if value.tag().is_some() { indent } else { 0 });
            return self.block(value, indent);
        };
        if self.key(key, false) {
            self.out.push(b'\n');
            self.pad(indent);
        }
        self.block_value(value, indent)
    }

    /// The colon and value of a key at column `indent`.
    pub fn block_value(&mut self, value: &Value, indent: usize) -> Result<()> {
        if !self.style.is_block(value) {
            self.put(": ");
            return self.leaf(value, indent + self.style.map_indent);
        }
        let indent = indent + self.style.indent_for(value);
        self.put(":");
        self.tag(" ", value, "")?;
        self.put("\n");
        self.pad(indent);
        self.block(value, indent)
    }

    /// Whether the key was so long that it got a `?`.
    fn key(&mut self, key: &str, in_flow: bool) -> bool {
        let start = self.out.len();
        match &self.known {
            Some((spellings, _)) if spellings.is_bare_key(key, in_flow) => self.put(key),
            _ => write_string(self.out, key, self.style.keys, in_flow, self.style.encoding),
        }
        self.known.iter_mut().for_each(|(_, name)| *name = key.into());
        let is_long = self.out.len() - start > MAX_IMPLICIT_KEY;
        if is_long {
            self.out.splice(start..start, *b"? ");
        }
        is_long
    }

    /// A value that is not `is_block`, to the end of its last line.
    fn leaf(&mut self, value: &Value, indent: usize) -> Result<()> {
        match value.untagged() {
            Value::String(text) if self.style.is_literal(text) => {
                self.tag("", value, " ")?;
                self.put(if text.ends_with('\n') { "|\n" } else { "|-\n" });
                self.text_lines(text, indent);
            }
            _ => {
                self.inline(value, false)?;
                self.out.push(b'\n');
            }
        }
        Ok(())
    }

    /// The content of a block scalar.
    pub fn text_lines(&mut self, text: &str, indent: usize) {
        for line in text.split_terminator('\n') {
            self.pad(if line.is_empty() { 0 } else { indent });
            self.put(line);
            self.out.push(b'\n');
        }
    }

    /// Any value on one line. `in_flow` tells whether brackets are open around it.
    pub fn inline(&mut self, value: &Value, in_flow: bool) -> Result<()> {
        if let Some(spelling) = self.known.as_ref().and_then(|(known, name)| known.of_value(name, value, in_flow)) {
            self.put(spelling);
            return Ok(());
        }
        self.tag("", value, if value.spelling() == Some("") && !in_flow { "" } else { " " })?;
        self.put(required_tag(value).unwrap_or_default());
        self.content(value, in_flow)
    }

    /// What `inline` writes after the tag.
    pub fn content(&mut self, value: &Value, in_flow: bool) -> Result<()> {
        match value {
            Value::Tagged(tagged) => match value.spelling() {
                Some(spelling) => self.put(spelling),
                None => self.content(tagged.scalar(), in_flow)?,
            },
            Value::String(text) if value.is_bare_word() => self.put(text),
            Value::Null => self.put("null"),
            Value::Bool(flag) => self.put(if *flag { "true" } else { "false" }),
            Value::Integer(digits) => self.put(digits),
            Value::Float(digits) => self.put(match digits.as_str() {
                "inf" => ".inf",
                "-inf" => "-.inf",
                "nan" => ".nan",
                finite => finite,
            }),
            Value::DateTime(text) if is_timestamp(text) && !in_flow => self.put(text),
            Value::String(text) | Value::DateTime(text) => {
                write_string(self.out, text, self.style.strings, in_flow, self.style.encoding);
            }
            Value::Bytes(bytes) if bytes.is_empty() => self.put("\"\""),
            Value::Bytes(bytes) => self.put(&STANDARD.encode(bytes)),
            Value::List(_) | Value::Map(_) => {
                let is_list = matches!(value, Value::List(list) if list.class().is_none());
                self.put(if is_list { "[" } else { "{" });
                self.each_child(value, |writer, index, key, child| {
                    writer.put(if index == 0 { "" } else { ", " });
                    writer.flow_entry(key, child)
                })?;
                self.put(if is_list { "]" } else { "}" });
            }
        }
        Ok(())
    }

    pub fn flow_entry(&mut self, key: Option<&str>, value: &Value) -> Result<()> {
        if let Some(key) = key {
            self.key(key, true);
            self.put(": ");
        }
        self.inline(value, true)
    }

    fn each_child(
        &mut self,
        container: &Value,
        mut write: impl FnMut(&mut Self, usize, Option<&str>, &Value) -> Result<()>,
    ) -> Result<()> {
        self.depth += 1;
        check_depth(self.depth)?;
        let outer = self.known.clone();
        match portable::wrap_object(container).as_ref().unwrap_or(container) {
            Value::Map(map) => map.iter().enumerate().try_for_each(|(index, (key, value))| {
                write(self, index, Some(key), value).map_err(|error| error.under(key))
            })?,
            Value::List(list) => list
                .iter()
                .enumerate()
                .try_for_each(|(index, item)| write(self, index, None, item).map_err(|error| error.under(index)))?,
            _ => {}
        }
        (self.depth, self.known) = (self.depth - 1, outer);
        Ok(())
    }
}
