//! `Yaml`: read as YAML 1.2 with merge keys, written so that 1.1 readers agree, and edited in place.
//! `read` gives the value and a `tree` of positions, `write` makes new text, and `edit` splices the
//! one into the other. `large` does the same for a large file by reading only parts of it.

mod edit;
mod fault;
mod large;
mod lenient;
mod quote;
mod read;
mod schema;
mod source;
mod spellings;
mod tags;
mod tree;
mod write;

use std::sync::Arc;

use self::edit::Edited;
pub use self::large::Grain;
use self::large::{Large, LargeEdit};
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
        open_by(Grain::BySize, bytes, charset)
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
    let text = decode(&Bytes::copy_from_slice(bytes), None)?;
    Ok(parse(text.as_str())?.documents.iter().map(Value::without_tags).collect())
}

/// `Format::open_in`, with a say in how finely the file is divided.
pub fn open_by(grain: Grain, bytes: Bytes, charset: Option<Charset>) -> Result<Arc<dyn Document>> {
    let text = decode(&bytes, charset)?;
    let reading = match Large::open(&text, grain) {
        Some(large) => Reading::InParts(large),
        None => Reading::whole(parse(text.as_str())?),
    };
    Ok(Arc::new(YamlDocument::new(bytes, text, grain, reading, Vec::new())))
}

fn decode(bytes: &Bytes, charset: Option<Charset>) -> Result<DecodedText> {
    check_size(bytes.len() as u64)?;
    DecodedText::decode_in(bytes, charset)
}

fn parse(text: &str) -> Result<read::Parsed> {
    lenient::parse(text).map_err(|fault| fault.located(text))
}

/// The version before an edit that the text alone cannot undo, such as filling an empty file or
/// writing under an alias. Its bytes come back if its data does.
#[derive(Clone)]
struct Earlier {
    bytes: Bytes,
    value: Value,
}

enum Reading {
    Whole { value: Value, tree: Tree, warnings: Vec<String> },
    InParts(Large),
}

impl Reading {
    fn whole(parsed: read::Parsed) -> Self {
        Self::Whole { value: parsed.value(), tree: parsed.tree, warnings: parsed.warnings }
    }
}

struct YamlDocument {
    bytes: Bytes,
    text: DecodedText,
    grain: Grain,
    reading: Reading,
    warnings: Vec<String>,
    earlier: Option<Earlier>,
}

impl YamlDocument {
    fn new(bytes: Bytes, text: DecodedText, grain: Grain, reading: Reading, notes: Vec<String>) -> Self {
        let of_reading = match &reading {
            Reading::Whole { warnings, .. } => warnings.as_slice(),
            Reading::InParts(_) => &[],
        };
        let warnings = text.warning().into_iter().chain(of_reading.iter().cloned()).chain(notes).collect();
        Self { bytes, text, grain, reading, warnings, earlier: None }
    }

    /// The next version, and whether the opposite change would not bring this text back.
    fn next(&self, delta: &Delta) -> Result<(Self, bool)> {
        let old = self.text.as_str();
        let edited = match &self.reading {
            Reading::Whole { value, tree, .. } => edit::apply(old, &self.text, tree, value, delta)?,
            Reading::InParts(large) => {
                if let Some(LargeEdit { text, large, notes, is_one_way }) = large.edit(&self.text, delta, self.grain)? {
                    let (bytes, text) = self.text.successor(text)?;
                    return Ok((Self::new(bytes, text, self.grain, Reading::InParts(large), notes), is_one_way));
                }
                let whole = parse(old)?;
                edit::apply(old, &self.text, &whole.tree, &whole.value(), delta)?
            }
        };
        let Edited { spliced, parsed, notes, is_one_way } = edited;
        let (bytes, text) = self.text.successor(spliced.text)?;
        // A large file that could not be divided is not tried again at each edit.
        let is_indivisible = matches!(self.reading, Reading::Whole { .. }) && self.grain.divides(old.len());
        let large = (!is_indivisible).then(|| Large::open(&text, self.grain)).flatten();
        let reading = large.map_or_else(|| Reading::whole(parsed), Reading::InParts);
        Ok((Self::new(bytes, text, self.grain, reading, notes), is_one_way))
    }
}

impl Document for YamlDocument {
    fn bytes(&self) -> &Bytes {
        &self.bytes
    }

    fn value(&self) -> &Value {
        let (Reading::Whole { value, .. } | Reading::InParts(Large { value, .. })) = &self.reading;
        value
    }

    fn edit(&self, delta: &Delta) -> Result<Arc<dyn Document>> {
        let (next, is_one_way) = self.next(delta)?;
        if let Some(earlier) = self.earlier.as_ref().filter(|earlier| earlier.value == *next.value()) {
            return open_by(self.grain, earlier.bytes.clone(), self.text.encoding.named());
        }
        check_size(next.bytes.len() as u64)?;
        let earlier = match is_one_way && self.bytes.len() <= MAX_EARLIER_BYTES {
            true => Some(Earlier { bytes: self.bytes.clone(), value: self.value().clone() }),
            false => self.earlier.clone(),
        };
        Ok(Arc::new(Self { earlier, ..next }))
    }

    fn has_tags(&self) -> bool {
        true
    }

    fn warnings(&self) -> &[String] {
        &self.warnings
    }
}
