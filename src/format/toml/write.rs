//! `Writer`: keys, inline values and sections as TOML text.

use std::fmt::Write;

use super::stored::{as_table, suits_sections};
use crate::error::Result;
use crate::limits;
use crate::value::{List, Map, Value, portable};

/// An array that would be longer than this gets a line for each item.
const ARRAY_COLUMNS: usize = 100;

/// Writes only values that `as_stored` accepts.
#[derive(Clone, Copy)]
pub struct Writer<'a> {
    pub newline: &'a str,
    /// What stands between a key and its value.
    pub equals: &'a str,
    /// Which characters beyond ASCII are written as escapes.
    pub must_escape: &'a dyn Fn(char) -> bool,
}

impl Writer<'_> {
    /// `model` is the spelling of the key that this one replaces, or empty.
    pub fn key(self, key: &str, model: &str) -> String {
        let is_bare = !key.is_empty() && key.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-".contains(&byte));
        if is_bare && !model.starts_with(['"', '\'']) { key.to_owned() } else { self.string(key, model) }
    }

    fn needs_escape(self, character: char) -> bool {
        character.is_control() || (!character.is_ascii() && (self.must_escape)(character))
    }

    /// In the quotes of `model` where they can hold the text.
    fn string(self, text: &str, model: &str) -> String {
        let is_multi_line = model.starts_with("'''") || model.starts_with("\"\"\"");
        let is_verbatim = |character| (is_multi_line && character == '\n') || !self.needs_escape(character);
        let is_literal = model.starts_with('\'')
            && !text.contains(if is_multi_line { "'''" } else { "'" })
            && text.chars().all(|character| character == '\t' || is_verbatim(character));
        let quotes = if is_literal { "'" } else { "\"" }.repeat(if is_multi_line { 3 } else { 1 });
        let mut out = quotes.clone();
        // A line end right after the quotes is not part of the string.
        if is_multi_line && (model[3..].starts_with(['\r', '\n']) || text.starts_with('\n')) {
            out.push_str(self.newline);
        }
        for character in text.chars() {
            match character {
                '\n' if is_multi_line => out.push_str(self.newline),
                _ if is_literal => out.push(character),
                '"' if is_multi_line && !out.ends_with('"') => out.push('"'),
                '"' | '\\' => out.extend(['\\', character]),
                '\n' => out.push_str("\\n"),
                '\r' => out.push_str("\\r"),
                '\t' => out.push_str("\\t"),
                _ if !self.needs_escape(character) => out.push(character),
                ..='\u{FFFF}' => _ = write!(out, "\\u{:04X}", u32::from(character)),
                _ => _ = write!(out, "\\U{:08X}", u32::from(character)),
            }
        }
        out + &quotes
    }

    /// A value for after `=` or in an array. `model` is the spelling of the one it replaces.
    pub fn inline(self, value: &Value, model: &str) -> String {
        match (as_table(value), value) {
            (Some(map), _) if map.is_empty() => "{}".to_owned(),
            (Some(map), _) => {
                let pairs = map.iter().map(|(key, value)| self.key(key, "") + self.equals + &self.inline(value, ""));
                format!("{{ {} }}", Vec::from_iter(pairs).join(", "))
            }
            (_, Value::List(list)) => format!("[{}]", self.items(list).join(", ")),
            (_, Value::Bytes(bytes)) => self.inline(&portable::wrap_bytes(bytes), ""),
            (_, Value::String(text)) => self.string(text, model),
            _ => String::from_utf8_lossy(value.scalar_bytes()).into_owned(),
        }
    }

    fn items(self, list: &List) -> Vec<String> {
        list.iter().map(|item| self.inline(item, "")).collect()
    }

    /// Like `inline`, for a pair that has its line to itself.
    pub fn folded(self, value: &Value, model: &str) -> String {
        let items = match value {
            Value::List(list) if list.class().is_none() => self.items(list),
            _ => return self.inline(value, model),
        };
        if items.iter().map(|item| item.len() + 2).sum::<usize>() <= ARRAY_COLUMNS {
            return format!("[{}]", items.join(", "));
        }
        let newline = self.newline;
        format!("[{newline}  {},{newline}]", items.join(&format!(",{newline}  ")))
    }

    /// The pairs of `map` and then its sections. `path` is its header's key, empty for the root.
    pub fn body(self, out: &mut String, path: &str, map: &Map) -> Result<()> {
        for (key, value) in map.iter().filter(|(_, value)| !suits_sections(value)) {
            out.extend([&self.key(key, ""), self.equals, &self.folded(value, ""), self.newline]);
            limits::check_size(out.len() as u64)?;
        }
        let dot = if path.is_empty() { "" } else { "." };
        let mut tables = map.iter().filter(|(_, value)| suits_sections(value));
        tables.try_for_each(|(key, value)| self.sections(out, &[path, dot, &self.key(key, "")].concat(), value))
    }

    /// A value that `suits_sections`, with a blank line between sections.
    pub fn sections(self, out: &mut String, path: &str, value: &Value) -> Result<()> {
        let Some(map) = as_table(value) else {
            return value.children().filter_map(|(_, item)| as_table(item)).try_for_each(|map| {
                self.header(out, ["[[", path, "]]"])?;
                self.body(out, path, &map)
            });
        };
        if map.is_empty() || !map.iter().all(|(_, value)| suits_sections(value)) {
            self.header(out, ["[", path, "]"])?;
        }
        self.body(out, path, &map)
    }

    fn header(self, out: &mut String, header: [&str; 3]) -> Result<()> {
        if !out.is_empty() {
            out.push_str(self.newline);
        }
        out.extend(header);
        out.push_str(self.newline);
        limits::check_size(out.len() as u64)
    }
}
