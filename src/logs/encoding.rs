//! Lines end at the byte 0x0A, which in UTF-16 and UTF-32 is a part of many characters. Such a log
//! is refused rather than cut there.

use crate::error::{Error, ErrorKind, Result};

/// `sample` is the start of a file's text.
pub fn check_is_bytewise(sample: &[u8]) -> Result<()> {
    let encoding = match sample {
        [0xFF, 0xFE, 0, 0, ..] | [0, 0, 0xFE, 0xFF, ..] => "UTF-32",
        [0xFF, 0xFE, ..] | [0xFE, 0xFF, ..] => "UTF-16",
        _ if is_utf16(sample, u16::from_le_bytes) || is_utf16(sample, u16::from_be_bytes) => "UTF-16",
        _ => return Ok(()),
    };
    let cause = format!(
        "is {encoding} text, which cannot be split into lines byte by byte; have its logger write UTF-8, or convert \
         it with iconv"
    );
    Err(Error::new(ErrorKind::Unavailable, cause))
}

/// The same for the start of what a writer appends. Binary lines may begin like a byte order mark,
/// so that alone is not enough.
pub fn check_appended_is_bytewise(sample: &[u8]) -> Result<()> {
    let has_newline = |unit: &[u8]| sample.chunks(unit.len()).any(|chunk| chunk == unit);
    if has_newline(b"\n\0") || has_newline(b"\0\n") { check_is_bytewise(sample) } else { Ok(()) }
}

/// Without a byte order mark: whether the first line ends as UTF-16 lines do, and is no UTF-8 text.
fn is_utf16(sample: &[u8], unit_of: fn([u8; 2]) -> u16) -> bool {
    if memchr::memchr(0, sample).is_none() {
        return false;
    }
    let units: Vec<u16> = sample.as_chunks().0.iter().copied().map(unit_of).collect();
    let newline = units.iter().position(|&unit| unit == 0x0A);
    let line = &units[..newline.map_or(units.len(), |end| end + 1)];
    if line.contains(&0) {
        return false;
    }
    let is_mostly_latin = line.len() > 1 && line.iter().filter(|&&unit| unit < 0x100).count() * 2 > line.len();
    match newline {
        None => is_mostly_latin && !sample.contains(&b'\n'),
        Some(_) if is_mostly_latin => true,
        // Other scripts leave no NUL but the newline's, so all of the sample has to agree.
        Some(_) => {
            let has_whole_lines = sample.len().is_multiple_of(2) && (units.ends_with(&[0x0A]) || sample.len() >= 1024);
            has_whole_lines && !units.contains(&0) && char::decode_utf16(line.iter().copied()).all(|unit| unit.is_ok())
        }
    }
}
