//! JSON, with comments and trailing commas, and JSON5. Opening validates the text and indexes its big
//! containers (`index`); values are read on first use (`read`); an edit splices the text and carries
//! value and index over to the next version (`edit`).

mod edit;
mod index;
mod json5;
pub(super) mod layout;
mod lookahead;
mod outcome;
mod plan;
mod prefix;
mod read;
mod scan;
mod skim;
mod write;

use std::cell::LazyCell;
use std::sync::Arc;

pub use read::decode_line;
pub use write::encode_line;

use self::edit::Editor;
use self::index::Node;
use self::layout::Style;
use self::scan::{Grammar, Next, Scanner};
use super::text::{Charset, DecodedText};
use super::{Bytes, Document, Format, Keyring, PrefixCheck};
use crate::error::Result;
use crate::limits;
use crate::value::{Delta, Value};

pub struct Json;

impl Format for Json {
    fn extensions(&self) -> &'static [&'static str] {
        &["json"]
    }

    /// Only a map or list says where it ends.
    fn complete_length(&self, text: &[u8]) -> Option<usize> {
        let mut values = serde_json::Deserializer::from_slice(text).into_iter::<serde::de::IgnoredAny>();
        let is_container = matches!(text.trim_ascii_start().first(), Some(b'{' | b'['));
        (is_container && values.next()?.is_ok()).then(|| values.byte_offset())
    }

    fn open(&self, bytes: Bytes, keyring: &Keyring) -> Result<Arc<dyn Document>> {
        self.open_in(bytes, None, keyring)
    }

    fn open_in(&self, bytes: Bytes, charset: Option<Charset>, _: &Keyring) -> Result<Arc<dyn Document>> {
        JsonDocument::open(bytes, charset, Grammar::Lenient)
    }

    fn encode(&self, value: &Value, _: &Keyring) -> Result<Vec<u8>> {
        Ok((write::encode(value, Style::INDENTED)? + "\n").into_bytes())
    }

    fn has_signature(&self, head: &[u8]) -> bool {
        let Some(units) = prefix::Units::of(head) else { return false };
        starts_as_one_object(&String::from_utf8_lossy(&units.narrow(head, 0).0)).unwrap_or(false)
    }

    fn approximate(&self, value: &Value) -> Value {
        write::with_stand_ins(value).unwrap_or_else(|| value.clone())
    }

    fn prefix_check(&self) -> Option<Box<dyn PrefixCheck>> {
        Some(Box::new(prefix::Prefix::default()))
    }
}

/// JSON as a view that any reader takes. It is written afresh even for a JSON file, which may have
/// comments, and a save to it is applied to that file key by key.
pub struct StrictJson;

impl Format for StrictJson {
    fn extensions(&self) -> &'static [&'static str] {
        &["strict-json"]
    }

    fn open(&self, bytes: Bytes, keyring: &Keyring) -> Result<Arc<dyn Document>> {
        Json.open(bytes, keyring)
    }

    fn encode(&self, value: &Value, keyring: &Keyring) -> Result<Vec<u8>> {
        Json.encode(value, keyring)
    }

    fn approximate(&self, value: &Value) -> Value {
        Json.approximate(value)
    }

    fn prefix_check(&self) -> Option<Box<dyn PrefixCheck>> {
        Json.prefix_check()
    }
}

pub struct Json5;

impl Format for Json5 {
    fn extensions(&self) -> &'static [&'static str] {
        &["json5"]
    }

    /// A `.json5` file that starts like JSON is a hash under its own name, with its text in the `.json` view.
    fn family(&self) -> &'static str {
        "json"
    }

    fn open(&self, bytes: Bytes, keyring: &Keyring) -> Result<Arc<dyn Document>> {
        self.open_in(bytes, None, keyring)
    }

    fn open_in(&self, bytes: Bytes, charset: Option<Charset>, _: &Keyring) -> Result<Arc<dyn Document>> {
        JsonDocument::open(bytes, charset, Grammar::Json5)
    }

    fn encode(&self, value: &Value, keyring: &Keyring) -> Result<Vec<u8>> {
        Ok(self.open(Bytes::new(), keyring)?.edit(&Delta::Replace(value.clone()))?.bytes().to_vec())
    }
}

fn starts_as_one_object(head: &str) -> Result<bool> {
    let (scanner, open) = (Scanner::new(head, Grammar::Lenient), head.len() - head.trim_ascii_start().len());
    if scanner.byte(open) != b'{' {
        return Ok(false);
    }
    if let Next::Entry(start) = scanner.first_entry(open, b'}', 1)? {
        scanner.key(start)?;
    }
    // In JSON lines, a whole value on the first line has more after it.
    let (first_line, rest) = head[open..].split_once('\n').unwrap_or_default();
    Ok(decode_line(first_line.as_bytes()).is_err() || Scanner::new(rest, Grammar::Lenient).expect_end(0).is_ok())
}

struct JsonDocument {
    bytes: Bytes,
    text: DecodedText,
    grammar: Grammar,
    /// `None` while the file holds only whitespace and comments.
    root: Option<Node>,
    value: Value,
    has_duplicates: bool,
    warnings: Vec<String>,
}

impl JsonDocument {
    fn open(bytes: Bytes, charset: Option<Charset>, grammar: Grammar) -> Result<Arc<dyn Document>> {
        let text = DecodedText::decode_in(&bytes, charset)?;
        let outline = index::validate(text.as_str(), grammar)?;
        let value = outline.root.clone().map_or_else(Value::empty_map, |root| read::lazy_value(&text, grammar, root));
        Ok(Self::shared((bytes, text), grammar, outline.root, value, outline.duplicate_warnings))
    }

    fn shared(
        (bytes, text): (Bytes, DecodedText),
        grammar: Grammar,
        root: Option<Node>,
        value: Value,
        duplicates: Vec<String>,
    ) -> Arc<Self> {
        let has_duplicates = !duplicates.is_empty();
        let warnings = text.warning().into_iter().chain(duplicates).collect();
        Arc::new(Self { bytes, text, grammar, root, value, has_duplicates, warnings })
    }

    fn edit_escaping(&self, delta: &Delta, must_escape: &dyn Fn(char) -> bool) -> Result<Arc<dyn Document>> {
        let text = self.text.as_str();
        let span = self.root.as_ref().map_or(text.len()..text.len(), |root| root.span.clone());
        // A file that has such a number is read by a program that takes them.
        let has_non_finite = LazyCell::new(|| write::with_stand_ins(&self.value).is_some());
        let allows_non_finite = &|| self.grammar == Grammar::Json5 || *has_non_finite;
        // Room to grow, so that the text is copied only once.
        let out = String::with_capacity(text.len() + text.len() / 64 + 256);
        let mut editor = Editor { text, grammar: self.grammar, out, must_escape, allows_non_finite };
        editor.out.push_str(&text[..span.start]);
        let style = Style { newline: self.text.newline(), ..Style::INDENTED };
        if self.root.is_none() && !text.is_empty() && !text.ends_with('\n') {
            editor.out.push_str(style.newline);
        }
        let start = editor.out.len();
        let written = match &self.root {
            Some(root) => {
                editor.edit(root, &self.value, delta, edit::spaced_like(text[span.clone()].as_bytes(), style), 0)?
            }
            None => editor.write(&delta.apply(&self.value)?, style, 0)?,
        };
        let root = Node { span: start..editor.out.len(), index: written.index };
        editor.out.push_str(if self.root.is_some() { &text[span.end..] } else { style.newline });
        limits::check_size(editor.out.len() as u64)?;
        let duplicates = if self.has_duplicates {
            index::validate(&editor.out, self.grammar)?.duplicate_warnings
        } else {
            Vec::new()
        };
        let (bytes, text) = self.text.successor(editor.out)?;
        limits::check_size(bytes.len() as u64)?;
        Ok(Self::shared((bytes, text), self.grammar, Some(root), written.value, duplicates))
    }
}

/// Whether the file's writer spelled every character beyond ASCII as an escape, as Python's does.
fn prefers_escapes(text: &str) -> bool {
    let is_wide_escape = |at: usize| {
        let backslashes = text[..at].bytes().rev().take_while(|byte| *byte == b'\\').count();
        let unit = text.get(at + 2..at + 6).and_then(|digits| u16::from_str_radix(digits, 16).ok());
        // JavaScript and Go escape the two line separators and nothing else.
        backslashes % 2 == 0 && unit.is_some_and(|unit| unit >= 0x80 && !matches!(unit, 0x2028 | 0x2029))
    };
    text.is_ascii() && memchr::memmem::find_iter(text.as_bytes(), b"\\u").any(is_wide_escape)
}

impl Document for JsonDocument {
    fn bytes(&self) -> &Bytes {
        &self.bytes
    }

    fn value(&self) -> &Value {
        &self.value
    }

    fn edit(&self, delta: &Delta) -> Result<Arc<dyn Document>> {
        let (encoding, escapes_all) = (self.text.encoding, LazyCell::new(|| prefers_escapes(self.text.as_str())));
        match self.edit_escaping(delta, &|character| *escapes_all || !encoding.can_hold(character)) {
            // Some legacy text would read back as UTF-8, which escapes never do.
            Err(_) if encoding.is_legacy() => self.edit_escaping(delta, &|_| true),
            edited => edited,
        }
    }

    fn warnings(&self) -> &[String] {
        &self.warnings
    }
}
