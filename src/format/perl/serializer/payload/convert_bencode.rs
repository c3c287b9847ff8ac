//! `ConvertBencode`: bencode as Convert::Bencode writes it. Every string of digits is an integer there,
//! also a key or one with leading zeros, and nothing else is.

use std::ops::Range;
use std::sync::Arc;

use crate::error::Result;
use crate::format::bencode::Bencode;
use crate::format::packed::{self, Grammar, Input, Token};
use crate::format::{Bytes, Document, Format, Keyring};
use crate::value::Value;

pub(super) struct ConvertBencode;

impl Format for ConvertBencode {
    fn extensions(&self) -> &'static [&'static str] {
        &["Convert::Bencode"]
    }

    fn open(&self, bytes: Bytes, _: &Keyring) -> Result<Arc<dyn Document>> {
        packed::open(&Self, bytes)
    }

    fn encode(&self, value: &Value, _: &Keyring) -> Result<Vec<u8>> {
        packed::encode(self, value)
    }

    fn approximate(&self, value: &Value) -> Value {
        packed::approximate(self, value)
    }

    fn complete_length(&self, text: &[u8]) -> Option<usize> {
        packed::value_length(self, text)
    }
}

/// How much of `text` the module takes for an integer. Its pattern lets one newline follow the digits.
fn digits_length(text: &[u8]) -> Option<usize> {
    let digits = text.iter().take_while(|byte| byte.is_ascii_digit()).count();
    (digits > 0).then(|| digits + usize::from(text.get(digits) == Some(&b'\n')))
}

impl Grammar for ConvertBencode {
    fn read(&self, input: &mut Input) -> Result<Token> {
        if let [b'i', rest @ ..] = input.rest()
            && let Some(length) = digits_length(rest).filter(|length| rest.get(*length) == Some(&b'e'))
        {
            input.take(length + 2)?;
            let text = String::from_utf8_lossy(&rest[..length]);
            return Ok(Token::Leaf(Value::number(&text).unwrap_or_else(|| Value::string(text))));
        }
        Bencode.read(input)
    }

    fn write_leaf(&self, value: &Value, out: &mut Vec<u8>) -> Result<bool> {
        let text = value.scalar_bytes();
        if digits_length(text) == Some(text.len()) {
            out.extend([b"i", text, b"e"].concat());
            return Ok(true);
        }
        match value {
            Value::Integer(negative) => Bencode.write_leaf(&Value::String(negative.clone()), out),
            other => Bencode.write_leaf(other, out),
        }
    }

    fn write_start(&self, is_map: bool, count: usize, out: &mut Vec<u8>) -> Result<&'static [u8]> {
        Bencode.write_start(is_map, count, out)
    }

    fn content(&self, file: &[u8]) -> Range<usize> {
        Bencode.content(file)
    }

    fn sorts_keys(&self) -> bool {
        true
    }

    fn has_digit_keys(&self) -> bool {
        true
    }
}
