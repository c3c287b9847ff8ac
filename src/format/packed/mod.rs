//! What MessagePack, CBOR and bencode share. Each is a `Grammar` of tokens; `open` and `encode`
//! make a format of it, whose edits copy the bytes of every value they do not concern.

pub mod bencode;
pub mod cbor;
pub mod msgpack;
mod read;
mod write;

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;

pub use self::write::encode;
use crate::error::{Error, Result};
use crate::format::view;
use crate::format::{Bytes, Document};
use crate::value::{Delta, Map, Text, Value, portable};

/// A tagged value is a map of these two keys.
const TAG_KEY: &str = "__TAG__";
const TAGGED_KEY: &str = "__VALUE__";

pub enum Token {
    /// A scalar, or something that is shown as a map but has no children in the file.
    Leaf(Value),
    /// Without a count, `End` closes it.
    Start {
        is_map: bool,
        count: Option<usize>,
    },
    End,
    Tag(u64),
}

pub trait Grammar: Send + Sync {
    fn read(&self, input: &mut Input) -> Result<Token>;

    /// Writes `value` if it is a leaf, and says whether it was.
    fn write_leaf(&self, value: &Value, out: &mut Vec<u8>) -> Result<bool>;

    /// Opens a container, and returns what closes it.
    fn write_start(&self, is_map: bool, count: usize, out: &mut Vec<u8>) -> Result<&'static [u8]>;

    /// Writes a tag if the format has tags, and says whether it did.
    fn write_tag(&self, _tag: u64, _out: &mut Vec<u8>) -> Result<bool> {
        Ok(false)
    }

    /// The part of a file that is its value.
    fn content(&self, file: &[u8]) -> Range<usize> {
        0..file.len()
    }

    /// Whether keys are strings in the order of their bytes.
    fn sorts_keys(&self) -> bool {
        false
    }

    /// Whether an integer in a key's place is only another way to write the string of its digits.
    fn has_digit_keys(&self) -> bool {
        false
    }
}

#[derive(Clone, Copy)]
pub struct Input<'a> {
    bytes: &'a [u8],
    at: usize,
}

impl<'a> Input<'a> {
    pub fn rest(&self) -> &'a [u8] {
        &self.bytes[self.at..]
    }

    pub fn take(&mut self, length: usize) -> Result<&'a [u8]> {
        let taken = self.rest().get(..length).ok_or_else(|| self.cut_off())?;
        self.at += length;
        Ok(taken)
    }

    pub fn cut_off(&self) -> Error {
        self.fault("the data ends inside a value; the file is cut off or in another format")
    }

    pub fn fault(&self, cause: &str) -> Error {
        Error::invalid(format!("at byte {}, {cause}", self.at))
    }
}

/// The values of a map that has exactly these keys.
pub fn fields<'a, const N: usize>(value: &'a Value, keys: [&str; N]) -> Option<[&'a Value; N]> {
    let Value::Map(map) = value else { return None };
    let map: &Map = Some(map).filter(|map| map.len() == N)?;
    keys.iter().filter_map(|key| map.get(key)).collect::<Vec<&Value>>().try_into().ok()
}

/// The double for a float's digits, unless that would lose some of them.
pub fn double(digits: &str) -> Result<f64> {
    let mantissa = digits.split(['e', 'E']).next().unwrap_or(digits).replace(['-', '.'], "");
    let significant = mantissa.trim_matches('0');
    let is_word = matches!(digits, "inf" | "-inf" | "nan");
    let fits =
        |number: &f64| significant.len() <= 17 && number.is_finite() && (*number != 0.0 || significant.is_empty());
    let number = digits.parse().ok().filter(|number| is_word || fits(number));
    number.ok_or_else(|| Error::invalid("a 64-bit float cannot hold this number; round it or store it as a string"))
}

/// `value` with the text of each scalar that `grammar` refuses in its place; without text, it is left out.
pub fn approximate(grammar: &dyn Grammar, value: &Value) -> Value {
    view::approximate(value, &|value| match value {
        Value::Null | Value::Integer(_) | Value::Float(_) if grammar.write_leaf(value, &mut Vec::new()).is_err() => {
            (*value != Value::Null).then(|| view::as_text(value))
        }
        _ => Some(portable::wrap_object(value).unwrap_or_else(|| value.clone())),
    })
}

pub fn value_length(grammar: &dyn Grammar, text: &[u8]) -> Option<usize> {
    let mut reader = read::Reader::new(grammar, text, 0);
    reader.first().ok().map(|_| reader.at())
}

pub fn open(grammar: &'static dyn Grammar, bytes: Bytes) -> Result<Arc<dyn Document>> {
    let content = grammar.content(&bytes);
    let mut reader = read::Reader::new(grammar, &bytes[..content.end], content.start);
    let value = if content.is_empty() { Value::empty_map() } else { reader.whole()? };
    let odd_keys = reader.odd_keys;
    let warning = "some keys are not text, and other formats get their names as text";
    let warnings = Vec::from_iter((!odd_keys.is_empty()).then(|| warning.to_owned()));
    Ok(Arc::new(Packed { grammar, bytes, content, value, odd_keys, warnings }))
}

struct Packed {
    grammar: &'static dyn Grammar,
    bytes: Bytes,
    content: Range<usize>,
    value: Value,
    /// Where the file spells each key that is not text, so that it keeps its type when moved.
    odd_keys: HashMap<Text, Range<usize>>,
    warnings: Vec<String>,
}

impl Document for Packed {
    fn bytes(&self) -> &Bytes {
        &self.bytes
    }

    fn value(&self) -> &Value {
        &self.value
    }

    fn edit(&self, delta: &Delta) -> Result<Arc<dyn Document>> {
        open(self.grammar, write::edit(self, delta)?.into())
    }

    fn warnings(&self) -> &[String] {
        &self.warnings
    }
}
