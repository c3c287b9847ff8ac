//! `Yaml`: read as YAML 1.2 with merge keys, written so that 1.1 readers agree, and edited in place.
//! `read` gives the value and a `tree` of positions, `write` makes new text, and `edit` splices the
//! one into the other.

mod fault;
mod lenient;
mod quote;
mod read;
mod schema;
mod source;
mod tree;
mod write;

use std::sync::Arc;

use self::tree::Tree;
use self::write::{Style, Writer};
use super::text::DecodedText;
use super::{Bytes, Document, Format, Keyring};
use crate::error::Result;
use crate::limits::check_size;
use crate::value::{Delta, Value};

pub struct Yaml;

impl Format for Yaml {
    fn extensions(&self) -> &'static [&'static str] {
        &["yaml", "yml"]
    }

    fn open(&self, bytes: Bytes, _: &Keyring) -> Result<Arc<dyn Document>> {
        let (text, parsed) = decode(&bytes)?;
        Ok(Arc::new(YamlDocument::new(bytes, text, parsed)))
    }

    fn encode(&self, value: &Value, _: &Keyring) -> Result<Vec<u8>> {
        let mut out = Vec::new();
        Writer::new(&mut out, Style::default()).document(value)?;
        Ok(out)
    }
}

/// Appends `value` as one document that starts with `---`, or nothing if it cannot be written.
pub fn encode_document(value: &Value, out: &mut Vec<u8>) -> Result<()> {
    let start = out.len();
    out.extend_from_slice(b"---\n");
    Writer::new(out, Style::default()).document(value).inspect_err(|_| out.truncate(start))
}

/// The value of each document; none for text that is empty or only comments.
pub fn decode_documents(bytes: &[u8]) -> Result<Vec<Value>> {
    Ok(decode(&Bytes::copy_from_slice(bytes))?.1.documents)
}

fn decode(bytes: &Bytes) -> Result<(DecodedText, read::Parsed)> {
    check_size(bytes.len() as u64)?;
    let text = DecodedText::decode(bytes)?;
    let parsed = lenient::parse(text.as_str()).map_err(|fault| fault.located(text.as_str()))?;
    Ok((text, parsed))
}

struct YamlDocument {
    bytes: Bytes,
    text: DecodedText,
    value: Value,
    tree: Tree,
    warnings: Vec<String>,
}

impl YamlDocument {
    fn new(bytes: Bytes, text: DecodedText, parsed: read::Parsed) -> Self {
        let value = parsed.value();
        let warnings = text.warning().into_iter().chain(parsed.warnings).collect();
        Self { bytes, text, value, tree: parsed.tree, warnings }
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
        let bytes = Bytes::from(Yaml.encode(&delta.apply(&self.value)?, &Keyring::default())?);
        let (text, mut parsed) = decode(&bytes)?;
        parsed.warnings.push("rewrote the whole file".to_owned());
        Ok(Arc::new(Self::new(bytes, text, parsed)))
    }

    fn warnings(&self) -> &[String] {
        &self.warnings
    }
}
