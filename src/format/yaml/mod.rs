//! `Yaml`: read as YAML 1.2 with merge keys, written so that 1.1 readers agree, and edited in place.
//! `read` gives the value and a `tree` of positions, `write` makes new text, and `edit` splices the
//! one into the other.

mod edit;
mod fault;
mod lenient;
mod quote;
mod read;
mod schema;
mod source;
mod tags;
mod tree;
mod write;

use std::sync::Arc;

use self::edit::Edited;
use self::tree::Tree;
use self::write::{Style, Writer};
use super::text::{Charset, DecodedText};
use super::{Bytes, Document, Format, Keyring};
use crate::error::Result;
use crate::limits::check_size;
use crate::value::{Delta, Value};

/// An `Earlier` doubles a document's memory, so larger files go without.
const MAX_EARLIER_BYTES: usize = 4 << 20;

pub struct Yaml;

impl Format for Yaml {
    fn extensions(&self) -> &'static [&'static str] {
        &["yaml", "yml"]
    }

    fn open(&self, bytes: Bytes, keyring: &Keyring) -> Result<Arc<dyn Document>> {
        self.open_in(bytes, None, keyring)
    }

    fn open_in(&self, bytes: Bytes, charset: Option<Charset>, _: &Keyring) -> Result<Arc<dyn Document>> {
        let (text, parsed) = decode(&bytes, charset)?;
        Ok(Arc::new(YamlDocument::new(bytes, text, parsed)))
    }

    fn encode(&self, value: &Value, _: &Keyring) -> Result<Vec<u8>> {
        let mut out = Vec::new();
        Writer::new(&mut out, Style::default()).document(value)?;
        Ok(out)
    }

    fn has_tags(&self) -> bool {
        true
    }

    /// `no` or `False` over a boolean must stay one to a YAML 1.1 reader.
    fn written_over(&self, previous: &Value, written: Value) -> Value {
        match (previous, &written) {
            (Value::Bool(_), Value::String(text)) => Value::yaml_boolean(text).unwrap_or(written),
            _ => written,
        }
    }
}

/// Appends `value` as one document that starts with `---`, or nothing if it cannot be written.
pub fn encode_document(value: &Value, out: &mut Vec<u8>) -> Result<()> {
    let start = out.len();
    out.extend_from_slice(b"---\n");
    Writer::new(out, Style::default()).document(value).inspect_err(|_| out.truncate(start))
}

/// The value of each document, without tags; none for text that is empty or only comments.
pub fn decode_documents(bytes: &[u8]) -> Result<Vec<Value>> {
    Ok(decode(&Bytes::copy_from_slice(bytes), None)?.1.documents.iter().map(Value::without_tags).collect())
}

fn decode(bytes: &Bytes, charset: Option<Charset>) -> Result<(DecodedText, read::Parsed)> {
    check_size(bytes.len() as u64)?;
    let text = DecodedText::decode_in(bytes, charset)?;
    let parsed = lenient::parse(text.as_str()).map_err(|fault| fault.located(text.as_str()))?;
    Ok((text, parsed))
}

/// The version before an edit that the text alone cannot undo, such as filling an empty file or
/// writing under an alias. Its bytes come back if its data does.
#[derive(Clone)]
struct Earlier {
    bytes: Bytes,
    value: Value,
}

struct YamlDocument {
    bytes: Bytes,
    text: DecodedText,
    value: Value,
    tree: Tree,
    warnings: Vec<String>,
    earlier: Option<Earlier>,
}

impl YamlDocument {
    fn new(bytes: Bytes, text: DecodedText, parsed: read::Parsed) -> Self {
        let value = parsed.value();
        let warnings = text.warning().into_iter().chain(parsed.warnings).collect();
        Self { bytes, text, value, tree: parsed.tree, warnings, earlier: None }
    }
}

impl Document for YamlDocument {
    fn bytes(&self) -> &Bytes {
        &self.bytes
    }

    fn value(&self) -> &Value {
        &self.value
    }

    fn edit(&self, delta: &Delta) -> Result<Arc<dyn Document>> {
        let Edited { text, parsed, is_one_way } = edit::apply(&self.text, &self.tree, &self.value, delta)?;
        if let Some(earlier) = self.earlier.as_ref().filter(|earlier| earlier.value == parsed.value()) {
            return Yaml.open_in(earlier.bytes.clone(), self.text.encoding.named(), &Keyring::default());
        }
        let (bytes, text) = self.text.successor(text)?;
        check_size(bytes.len() as u64)?;
        let earlier = match is_one_way && self.bytes.len() <= MAX_EARLIER_BYTES {
            true => Some(Earlier { bytes: self.bytes.clone(), value: self.value.clone() }),
            false => self.earlier.clone(),
        };
        Ok(Arc::new(Self { earlier, ..Self::new(bytes, text, parsed) }))
    }

    fn has_tags(&self) -> bool {
        true
    }

    fn warnings(&self) -> &[String] {
        &self.warnings
    }
}
