//! CBOR (RFC 8949). Big integers and dates are scalars. Any other tag is a map of `__TAG__` and
//! `__VALUE__`, and `undefined` or another simple value is a map of `__SIMPLE__`.

use std::ops::Range;
use std::sync::Arc;

use ciborium_ll::{Decoder, Encoder, Header, simple, tag};

use crate::error::{Error, Result};
use crate::format::packed::{self, Grammar, Input, Token};
use crate::format::{Bytes, Document, Format, Keyring};
use crate::value::{DateTimeKind, Map, Tagged, Value};

const SIMPLE_KEY: &str = "__SIMPLE__";
const LONGEST_HEADER: usize = 9;
const DATE_AND_TIME: u64 = 0;
const DATE: u64 = 1004;
/// These count earlier strings or values, so an edit before them would change their meaning.
const BACK_REFERENCES: [u64; 2] = [25, 29];
/// Tag 55799, which only marks a file as CBOR.
const MAGIC: &[u8] = &[0xD9, 0xD9, 0xF7];
/// Changing the base takes quadratic time, so a longer integer is shown as its tag and bytes.
const MAX_BIGNUM_BYTES: usize = 1024;

pub struct Cbor;

impl Format for Cbor {
    fn extensions(&self) -> &'static [&'static str] {
        &["cbor"]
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
}

fn header(input: &mut Input) -> Result<Header> {
    let mut decoder = Decoder::from(input.rest());
    let header = decoder.pull().map_err(|error| match error {
        ciborium_ll::Error::Io(_) => input.cut_off(),
        ciborium_ll::Error::Syntax(_) => input.fault("expected a CBOR value; the file is damaged or in another format"),
    })?;
    input.take(decoder.offset()).map(|_| header)
}

/// The text or bytes after `first`, which may come in pieces; `None` after any other header.
fn string(first: Header, input: &mut Input) -> Result<Option<Value>> {
    let (Header::Bytes(length) | Header::Text(length)) = first else { return Ok(None) };
    let mut joined = Vec::new();
    let content = match length {
        Some(length) => input.take(length)?,
        None => loop {
            match (first, header(input)?) {
                (_, Header::Break) => break &joined[..],
                (Header::Bytes(_), Header::Bytes(Some(length))) | (Header::Text(_), Header::Text(Some(length))) => {
                    joined.extend_from_slice(input.take(length)?);
                }
                _ => return Err(input.fault("a piece of a string is of another type")),
            }
        },
    };
    if matches!(first, Header::Bytes(_)) {
        return Ok(Some(Value::Bytes(content.into())));
    }
    let text = std::str::from_utf8(content).map_err(|_| input.fault("a text string is not UTF-8"))?;
    Ok(Some(Value::string(text)))
}

/// The tag that spells this date or time, if CBOR has one.
fn date_tag(text: &str) -> Option<u64> {
    let is_strict = text.as_bytes().get(10) == Some(&b'T') && text.as_bytes().get(16) == Some(&b':');
    match DateTimeKind::of(text)? {
        DateTimeKind::Date => Some(DATE),
        DateTimeKind::WithOffset if is_strict => Some(DATE_AND_TIME),
        _ => None,
    }
}

/// The scalar that `tag` makes of the string after it. Otherwise `input` does not move.
fn tagged_scalar(tag: u64, input: &mut Input) -> Result<Option<Value>> {
    let mut ahead = *input;
    let scalar = match (tag, string(header(&mut ahead)?, &mut ahead)?) {
        (tag::BIGPOS | tag::BIGNEG, Some(Value::Bytes(bytes))) if bytes.len() <= MAX_BIGNUM_BYTES => {
            let is_negative = tag == tag::BIGNEG;
            let digits = change_base(bytes.iter().copied(), 256, 10, is_negative.into());
            let digits: String = digits.iter().map(|digit| char::from(b'0' + digit)).collect();
            Value::Integer(format!("{}{digits}", if is_negative { "-" } else { "" }).into())
        }
        (_, Some(Value::String(text))) if date_tag(&text) == Some(tag) => Value::DateTime(text),
        _ => return Ok(None),
    };
    *input = ahead;
    Ok(Some(scalar))
}

/// The digits of a number plus `offset` in another base, most significant first. The sum is not negative.
fn change_base(digits: impl Iterator<Item = u8>, from: i32, to: i32, offset: i32) -> Vec<u8> {
    let mut result: Vec<u8> = vec![0];
    for (factor, mut carry) in digits.map(|digit| (from, i32::from(digit))).chain([(1, offset)]) {
        for place in &mut result {
            carry += i32::from(*place) * factor;
            (*place, carry) = (carry.rem_euclid(to) as u8, carry.div_euclid(to));
        }
        while carry > 0 {
            result.push((carry % to) as u8);
            carry /= to;
        }
    }
    while result.len() > 1 && result.last() == Some(&0) {
        result.pop();
    }
    result.reverse();
    result
}

fn push(header: Header, out: &mut Vec<u8>) -> Result<()> {
    let mut buffer = [0; LONGEST_HEADER];
    let mut unused = &mut buffer[..];
    Encoder::from(&mut unused).push(header).map_err(|_| Error::invalid("a CBOR header is too long"))?;
    let length = LONGEST_HEADER - unused.len();
    out.extend_from_slice(&buffer[..length]);
    Ok(())
}

fn push_string(header: fn(Option<usize>) -> Header, content: &[u8], out: &mut Vec<u8>) -> Result<()> {
    push(header(Some(content.len())), out).map(|()| out.extend_from_slice(content))
}

fn write_integer(digits: &str, out: &mut Vec<u8>) -> Result<()> {
    if let Ok(number) = digits.parse::<i128>() {
        match (u64::try_from(number), u64::try_from(!number)) {
            (Ok(positive), _) => return push(Header::Positive(positive), out),
            (_, Ok(negative)) => return push(Header::Negative(negative), out),
            _ => {}
        }
    }
    let (magnitude, is_negative) = (digits.trim_start_matches('-'), digits.starts_with('-'));
    let bytes = (magnitude.len() < MAX_BIGNUM_BYTES * 3)
        .then(|| change_base(magnitude.bytes().map(|digit| digit - b'0'), 10, 256, -i32::from(is_negative)))
        .filter(|bytes| bytes.len() <= MAX_BIGNUM_BYTES);
    let too_long = || format!("the integer is longer than {MAX_BIGNUM_BYTES} bytes; store it as a string");
    let bytes = bytes.ok_or_else(|| Error::invalid(too_long()))?;
    push(Header::Tag(if is_negative { tag::BIGNEG } else { tag::BIGPOS }), out)?;
    push_string(Header::Bytes, &bytes, out)
}

fn as_simple(value: &Value) -> Option<u8> {
    let [Value::Integer(digits)] = packed::fields(value, [SIMPLE_KEY])? else { return None };
    digits.parse().ok().filter(|number| matches!(*number, ..simple::FALSE | simple::UNDEFINED | 32..))
}

impl Grammar for Cbor {
    fn read(&self, input: &mut Input) -> Result<Token> {
        let first = header(input)?;
        Ok(Token::Leaf(match first {
            Header::Array(count) => return Ok(Token::Start { is_map: false, count }),
            Header::Map(count) => return Ok(Token::Start { is_map: true, count }),
            Header::Break => return Ok(Token::End),
            Header::Tag(tag) if BACK_REFERENCES.contains(&tag) => {
                return Err(input.fault("string and value sharing (tags 25 and 29) is not supported; save without it"));
            }
            Header::Tag(tag) => return Ok(tagged_scalar(tag, input)?.map_or(Token::Tag(tag), Token::Leaf)),
            Header::Positive(number) => Value::integer(number),
            Header::Negative(number) => Value::integer(!i128::from(number)),
            Header::Float(number) => Value::float(number),
            Header::Simple(simple::NULL) => Value::Null,
            Header::Simple(flag @ (simple::FALSE | simple::TRUE)) => Value::Bool(flag == simple::TRUE),
            Header::Simple(other) => Value::Map(Map::from_iter([(SIMPLE_KEY, Value::integer(other))])),
            Header::Bytes(_) | Header::Text(_) => string(first, input)?.unwrap_or_default(),
        }))
    }

    fn write_leaf(&self, value: &Value, out: &mut Vec<u8>) -> Result<bool> {
        match value {
            Value::List(_) | Value::Map(_) => match as_simple(value) {
                Some(number) => push(Header::Simple(number), out)?,
                None => return Ok(false),
            },
            Value::Tagged(_) => return Err(Tagged::refusal()),
            Value::Null => push(Header::Simple(simple::NULL), out)?,
            Value::Bool(flag) => push(Header::Simple(if *flag { simple::TRUE } else { simple::FALSE }), out)?,
            Value::Integer(digits) => write_integer(digits, out)?,
            Value::Float(digits) => push(Header::Float(packed::double(digits)?), out)?,
            Value::Bytes(bytes) => push_string(Header::Bytes, bytes, out)?,
            Value::String(text) => push_string(Header::Text, text.as_bytes(), out)?,
            Value::DateTime(text) => {
                date_tag(text).into_iter().try_for_each(|tag| push(Header::Tag(tag), out))?;
                push_string(Header::Text, text.as_bytes(), out)?;
            }
        }
        Ok(true)
    }

    fn write_start(&self, is_map: bool, count: usize, out: &mut Vec<u8>) -> Result<&'static [u8]> {
        push(if is_map { Header::Map(Some(count)) } else { Header::Array(Some(count)) }, out).map(|()| &b""[..])
    }

    fn write_tag(&self, tag: u64, out: &mut Vec<u8>) -> Result<bool> {
        if BACK_REFERENCES.contains(&tag) {
            return Ok(false);
        }
        push(Header::Tag(tag), out).map(|()| true)
    }

    fn content(&self, file: &[u8]) -> Range<usize> {
        (if file.starts_with(MAGIC) && file != MAGIC { MAGIC.len() } else { 0 })..file.len()
    }
}
