//! Takes apart what was written to a decoded view, so that a fault can be pinned on one record.

use serde::de::IgnoredAny;

use super::framing::Kind;
use super::line_format::in_record;
use crate::error::{Error, Result};
use crate::format::perl::Envelope;
use crate::format::text::DecodedText;
use crate::format::{Bytes, Format, Keyring, json, yaml};
use crate::value::Value;

type Visit<'a> = &'a mut dyn FnMut(Value) -> Result<()>;

/// In YAML each document is a record. Elsewhere a list at the top holds records, and any other
/// value is one.
pub fn each_record(view: &'static dyn Format, text: &[u8], keyring: &Keyring, visit: Visit<'_>) -> Result<()> {
    match Kind::of(view)? {
        Kind::Json => each_in_json(DecodedText::decode(&Bytes::copy_from_slice(text))?.as_str().as_bytes(), visit),
        Kind::Yaml => {
            let documents = yaml::decode_documents(text).map_err(|error| in_record(bad_document(text), error))?;
            documents.into_iter().try_for_each(visit)
        }
        Kind::Serializer => {
            let lines = text.split(|&byte| byte == b'\n').filter(|line| !line.is_empty());
            (1..).zip(lines).try_for_each(|(number, line)| {
                let envelope =
                    Envelope::of_stored(line, keyring).ok_or_else(|| Error::invalid("not a Data::Serializer line"));
                visit(
                    envelope
                        .and_then(|envelope| envelope.decode_line(line, keyring))
                        .map_err(|error| in_record(number, error))?,
                )
            })
        }
        // PHP's empty array reads as an empty map.
        Kind::Php if text.trim_ascii_end() == b"a:0:{}" => Ok(()),
        _ => match view.decode(text, keyring)? {
            Value::List(list) if list.class().is_none() => list.iter().cloned().try_for_each(visit),
            record => visit(record),
        },
    }
}

/// Takes arrays and other values one after another, so JSON lines and jq's output do too.
fn each_in_json(text: &[u8], visit: Visit<'_>) -> Result<()> {
    let skip_blank = |at: usize| text.len() - text[at..].trim_ascii_start().len();
    let (mut at, mut number, mut is_in_array) = (skip_blank(0), 0, false);
    while at < text.len() || is_in_array {
        if !is_in_array && text[at] == b'[' {
            at = skip_blank(at + 1);
            is_in_array = text.get(at) != Some(&b']');
            at = if is_in_array { at } else { skip_blank(at + 1) };
            continue;
        }
        number += 1;
        let (record, length) = json_record(text, at).map_err(|error| in_record(number, error))?;
        visit(record)?;
        at = skip_blank(at + length);
        if is_in_array {
            is_in_array = match text.get(at) {
                Some(b',') => true,
                Some(b']') => false,
                _ => return Err(in_record(number, Error::invalid("expected , or ] after it").at_offset(text, at))),
            };
            at = skip_blank(at + 1);
        }
    }
    Ok(())
}

/// The value that starts at `at`, and its length.
fn json_record(text: &[u8], at: usize) -> Result<(Value, usize)> {
    let mut values = serde_json::Deserializer::from_slice(&text[at..]).into_iter::<IgnoredAny>();
    let length = if let Some(Ok(_)) = values.next() { values.byte_offset() } else { text.len() - at };
    json::decode_line(&text[at..at + length]).map(|record| (record, length)).map_err(|error| {
        // Read again behind blanks, so that the line and column are those of the whole text.
        let before = text[..at].iter().filter(|&&byte| byte & 0xC0 != 0x80);
        let blanks = before.map(|&byte| if byte == b'\n' { byte } else { b' ' });
        let placed: Vec<u8> = blanks.chain(text[at..at + length].iter().copied()).collect();
        json::decode_line(&placed).err().unwrap_or(error)
    })
}

/// The number of the first document that does not parse by itself.
fn bad_document(text: &[u8]) -> u64 {
    let is_start = |&at: &usize| text.get(at + 3).is_none_or(u8::is_ascii_whitespace);
    let starts = memchr::memmem::find_iter(text, b"\n---").map(|newline| newline + 1).filter(is_start);
    let (mut start, mut good) = (0, 0);
    for end in starts {
        match yaml::decode_documents(&text[start..end]) {
            Ok(documents) => (start, good) = (end, good + documents.len() as u64),
            Err(_) => break,
        }
    }
    good + 1
}
