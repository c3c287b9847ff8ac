//! Lines to records and back. A line is JSON, a Data::Serializer line, or else a string; new records
//! are written the way the log's last line is.

use super::append::check_line_length;
use super::chain::Chain;
use super::{Log, MAX_LINE_BYTES, split};
use crate::error::{Error, InFile, Result};
use crate::format::perl::Envelope;
use crate::format::{Format, Keyring, json};
use crate::value::{Value, portable};

enum LineFormat {
    Json,
    Serializer(Envelope),
    /// Strings are lines as they are, where they read back so. Other records are JSON.
    Text,
}

/// A Data::Serializer line that cannot be opened is an error: a missing secret must not look like data.
pub fn from_line(line: &[u8], keyring: &Keyring) -> Result<Value> {
    match Envelope::of_line(line) {
        Some(envelope) => envelope.decode_line(line, keyring),
        None => Ok(json::decode_line(line).unwrap_or_else(|_| Value::text_or_bytes(line))),
    }
}

/// The lines for the records in `text`, which was written to a `view` of `log`.
pub fn to_lines(log: &Log, view: &'static dyn Format, text: &[u8]) -> Result<Vec<u8>> {
    let (format, keyring) = (LineFormat::of(log)?, &log.shared.keyring);
    let (mut lines, mut number) = (Vec::new(), 0);
    let appended = split::each_record(view, text, keyring, &mut |record| {
        number += 1;
        let line = format.encode(&record, view, keyring).and_then(|line| check_line_length(line.len()).map(|()| line));
        lines.extend(line.map_err(|error| in_record(number, error))?);
        lines.push(b'\n');
        Ok(())
    });
    appended.map_err(|error| error.with_advice("no record was appended")).in_file(log.path())?;
    Ok(lines)
}

/// `number` counts from 1.
pub fn in_record(number: u64, error: Error) -> Error {
    Error::new(error.kind(), format!("record {number}: {error}"))
}

impl LineFormat {
    fn of(log: &Log) -> Result<Self> {
        let line = Chain::settled(&log.shared.files, last_line)?;
        Ok(match Envelope::of_line(&line) {
            Some(envelope) => Self::Serializer(envelope),
            None if line.is_empty() || json::decode_line(&line).is_ok() => Self::Json,
            None => Self::Text,
        })
    }

    fn encode(&self, record: &Value, view: &dyn Format, keyring: &Keyring) -> Result<Vec<u8>> {
        match (self, record) {
            // What a view showed of an object goes back in as an object.
            (Self::Serializer(envelope), _) if !view.has_classes() => {
                envelope.encode_line(&portable::unwrap_objects(record), keyring)
            }
            (Self::Serializer(envelope), _) => envelope.encode_line(record, keyring),
            (Self::Text, Value::String(_) | Value::Bytes(_))
                if !record.scalar_bytes().contains(&b'\n')
                    && from_line(record.scalar_bytes(), keyring).is_ok_and(|read| read == *record) =>
            {
                Ok(record.scalar_bytes().to_vec())
            }
            _ => json::encode_line(record),
        }
    }
}

/// The last line that is not empty in the newest file that has one. Of a compressed file the first
/// line is taken instead, to spare decompressing it all.
fn last_line(chain: &mut Chain<'_>) -> Result<Vec<u8>> {
    for index in (0..chain.generations.len()).rev() {
        let is_plain = chain.generations[index].is_plain();
        let end = if is_plain { chain.end(index)? } else { u64::MAX };
        for size in [4 << 10, 1 << 20, MAX_LINE_BYTES as u64 + 2] {
            let mut bytes = vec![0; size.min(end) as usize];
            let start = if is_plain { end - bytes.len() as u64 } else { 0 };
            let count = chain.content(index)?.read_at(&mut bytes, start)?;
            let is_all = (count as u64) < size;
            let mut lines = bytes[..count].split(|&byte| byte == b'\n').filter(|line| !line.is_empty());
            let line = if is_plain { lines.next_back() } else { lines.next() };
            match line {
                // Another line beside it shows that this one is whole.
                Some(line) if is_all || lines.next().is_some() || size > MAX_LINE_BYTES as u64 => {
                    return Ok(line.to_vec());
                }
                None if is_all => break,
                _ => {}
            }
        }
    }
    Ok(Vec::new())
}
