//! Lines as records. `Decoded` shows a backlog in another format, and `to_lines` takes what was
//! written to such a view.

mod decoded;
mod framing;
mod line_format;
mod split;

pub use decoded::{Decoded, Progress};
use line_format::{LineFormat, in_record};

use super::lines::check_line_length;
use crate::error::Result;
use crate::format::{Format, Keyring};

/// Fails, with the formats that can, unless `format` can hold a sequence of records.
pub fn check_view(format: &'static dyn Format) -> Result<()> {
    framing::Kind::of(format).map(drop)
}

/// The lines for the records in `text`, which was written to a `view`. They are written as `sample` is.
pub fn to_lines(view: &'static dyn Format, text: &[u8], sample: &[u8], keyring: &Keyring) -> Result<Vec<u8>> {
    let format = LineFormat::of(sample, keyring);
    let (mut lines, mut number) = (Vec::new(), 0);
    let appended = split::each_record(view, text, keyring, &mut |record| {
        number += 1;
        let line = format.encode(&record, view, keyring).and_then(|line| check_line_length(line.len()).map(|()| line));
        lines.extend(line.map_err(|error| in_record(number, error))?);
        lines.push(b'\n');
        Ok(())
    });
    appended.map_err(|error| error.with_advice("no record was appended"))?;
    Ok(lines)
}
