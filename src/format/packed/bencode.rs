//! Bencode, as BitTorrent and Perl's Bencode write it: integers, byte strings, lists and maps with
//! sorted keys. Booleans become 0 and 1, and floats and dates their text.

use std::ops::Range;
use std::sync::Arc;

use crate::error::{Error, Result};
use crate::format::packed::{self, Grammar, Input, Token};
use crate::format::{Bytes, Document, Format, Keyring};
use crate::value::Value;

pub struct Bencode;

impl Format for Bencode {
    fn extensions(&self) -> &'static [&'static str] {
        &["bencode"]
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

/// The integer that is next, without leading zeros, and `end` after it.
fn integer<'a>(input: &mut Input<'a>, end: u8) -> Result<&'a str> {
    let length = input.rest().iter().take_while(|byte| byte.is_ascii_digit() || **byte == b'-').count();
    let digits = std::str::from_utf8(input.take(length)?).unwrap_or_default();
    if input.take(1)? != [end] || digits == "-0" || Value::number(digits).is_none() {
        return Err(input.fault("an integer or a length is malformed"));
    }
    Ok(digits)
}

impl Grammar for Bencode {
    fn read(&self, input: &mut Input) -> Result<Token> {
        if input.rest().first().is_some_and(u8::is_ascii_digit) {
            let length = integer(input, b':')?.parse().unwrap_or(usize::MAX);
            return Ok(Token::Leaf(Value::text_or_bytes(input.take(length)?)));
        }
        match input.take(1)? {
            b"i" => Ok(Token::Leaf(Value::Integer(integer(input, b'e')?.into()))),
            b"l" => Ok(Token::Start { is_map: false, count: None }),
            b"d" => Ok(Token::Start { is_map: true, count: None }),
            b"e" => Ok(Token::End),
            _ => Err(input.fault("expected a bencoded value; the file is damaged or in another format")),
        }
    }

    fn write_leaf(&self, value: &Value, out: &mut Vec<u8>) -> Result<bool> {
        match value {
            Value::List(_) | Value::Map(_) => return Ok(false),
            Value::Null => return Err(Error::invalid("bencode has no null; give it a value or remove it")),
            Value::Bool(flag) => out.extend(if *flag { b"i1e" } else { b"i0e" }),
            Value::Integer(digits) if digits == "-0" => out.extend(b"i0e"),
            Value::Integer(digits) => out.extend(format!("i{digits}e").bytes()),
            _ => {
                out.extend(format!("{}:", value.scalar_bytes().len()).bytes());
                out.extend(value.scalar_bytes());
            }
        }
        Ok(true)
    }

    fn write_start(&self, is_map: bool, _: usize, out: &mut Vec<u8>) -> Result<&'static [u8]> {
        out.push(if is_map { b'd' } else { b'l' });
        Ok(b"e")
    }

    /// Editors add a newline. After a string at the top, white space may be part of the string.
    fn content(&self, file: &[u8]) -> Range<usize> {
        0..if file.first().is_some_and(u8::is_ascii_digit) { file.len() } else { file.trim_ascii_end().len() }
    }

    fn sorts_keys(&self) -> bool {
        true
    }
}
