//! Lines to records and back.

use super::Log;
use super::append::check_line_length;
use crate::error::{Error, Result};
use crate::format::{Format, Keyring, json};
use crate::value::Value;

pub fn from_line(line: &[u8], keyring: &Keyring) -> Result<Value> {
    Ok((&json::Json as &dyn Format).decode(line, keyring).unwrap_or_else(|_| Value::text_or_bytes(line)))
}

pub fn to_lines(log: &Log, view: &'static dyn Format, text: &[u8]) -> Result<Vec<u8>> {
    let records = match view.decode(text, &log.shared.keyring)? {
        Value::List(list) => list.iter().cloned().collect(),
        record => vec![record],
    };
    let mut lines = Vec::new();
    for record in records {
        let line = json::Json.encode(&record, &log.shared.keyring)?;
        check_line_length(line.len())?;
        lines.extend(line.into_iter().filter(|&byte| byte != b'\n').chain([b'\n']));
    }
    Ok(lines)
}

/// `number` counts from 1.
pub fn in_record(number: u64, error: Error) -> Error {
    Error::new(error.kind(), format!("record {number}: {error}"))
}
