//! Lines to records and back. A line is JSON, a Data::Serializer line, or else a string; new records
//! are written the way the log's last line is.

use crate::error::{Error, Result};
use crate::format::perl::Envelope;
use crate::format::{Format, Keyring, json};
use crate::value::{Value, portable};

pub enum LineFormat {
    Json,
    Serializer(Envelope),
    /// Strings are lines as they are, where they read back so. Other records are JSON.
    Text,
}

/// A Data::Serializer line that cannot be opened is an error: a missing secret must not look like data.
pub fn from_line(line: &[u8], keyring: &Keyring) -> Result<Value> {
    match Envelope::of_log_line(line, keyring) {
        Some(envelope) => envelope.decode_line(line, keyring),
        None => Ok(json::decode_line(line).unwrap_or_else(|_| Value::text_or_bytes(line))),
    }
}

/// `number` counts from 1.
pub fn in_record(number: u64, error: Error) -> Error {
    Error::new(error.kind(), format!("record {number}: {error}"))
}

impl LineFormat {
    pub fn of(line: &[u8], keyring: &Keyring) -> Self {
        match Envelope::of_log_line(line, keyring) {
            Some(envelope) => Self::Serializer(envelope),
            None if line.is_empty() || json::decode_line(line).is_ok() => Self::Json,
            None => Self::Text,
        }
    }

    pub fn encode(&self, record: &Value, view: &dyn Format, keyring: &Keyring) -> Result<Vec<u8>> {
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
