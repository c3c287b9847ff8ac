//! Perl's string and number literals, in both directions.

use crate::error::{Error, Result};
use crate::format::perl::cursor::Cursor;
use crate::format::perl::scalar::{Name, Scalar, StringKind, is_word_byte, latin1_bytes, not_unicode};
use crate::value::Value;

const ESCAPES: [(u8, u8); 7] =
    [(b'n', b'\n'), (b'r', b'\r'), (b't', b'\t'), (b'f', 0x0C), (b'b', 0x08), (b'a', 0x07), (b'e', 0x1B)];

pub(super) enum Quoted {
    Bytes(Vec<u8>),
    Characters(String),
}

impl Quoted {
    pub(super) fn name(self) -> Name {
        match self {
            Self::Bytes(bytes) => Name::from_bytes(&bytes),
            Self::Characters(text) => Name::new(text, StringKind::Wide),
        }
    }

    pub(super) fn scalar(self) -> Scalar {
        match self {
            Self::Bytes(bytes) => Scalar::from_bytes(&bytes),
            characters => characters.name().into(),
        }
    }
}

/// Reads the string that starts at the cursor with either quote.
pub(super) fn read_quoted(cursor: &mut Cursor) -> Result<Quoted> {
    let start = cursor.at;
    let quoted = if cursor.byte()? == b'"' { read_double_quoted(cursor) } else { read_single_quoted(cursor) };
    quoted.map_err(|error| match cursor.ran_out {
        true => Error::invalid("this string never ends; the file may be cut off").at_offset(cursor.bytes, start),
        false => error,
    })
}

fn read_single_quoted(cursor: &mut Cursor) -> Result<Quoted> {
    let mut bytes = Vec::new();
    loop {
        bytes.extend_from_slice(cursor.take_while(|byte| byte != b'\'' && byte != b'\\'));
        if cursor.byte()? == b'\'' {
            return Ok(Quoted::Bytes(bytes));
        }
        bytes.push(if matches!(cursor.peek(), Some(b'\'' | b'\\')) { cursor.byte()? } else { b'\\' });
    }
}

/// Data::Dumper writes `\x{..}` for characters only, and octal or the byte itself for bytes.
fn read_double_quoted(cursor: &mut Cursor) -> Result<Quoted> {
    let (mut text, mut is_wide) = (String::new(), false);
    loop {
        let code = match cursor.byte()? {
            b'"' => break,
            b'\\' if cursor.eat("x{") => {
                let code = read_digits(cursor, 16, 8)?;
                is_wide |= code > 0x7F;
                if cursor.byte()? == b'}' { code } else { return Err(unknown_escape()) }
            }
            b'\\' => read_escape(cursor)?,
            sigil @ (b'$' | b'@') if cursor.peek().is_some_and(|next| starts_variable(sigil, next)) => {
                return Err(Error::invalid("the string names a variable, which is never evaluated; put \\ before it"));
            }
            byte => byte.into(),
        };
        text.push(char::from_u32(code).ok_or_else(not_unicode)?);
    }
    Ok(latin1_bytes(&text).filter(|_| !is_wide).map_or(Quoted::Characters(text), Quoted::Bytes))
}

fn starts_variable(sigil: u8, next: u8) -> bool {
    sigil == b'$' || next.is_ascii_alphanumeric() || b"_{$:".contains(&next)
}

fn unknown_escape() -> Error {
    Error::invalid("Data::Dumper does not write this escape; use \\x{...} for the character")
}

fn read_escape(cursor: &mut Cursor) -> Result<u32> {
    if matches!(cursor.peek(), Some(b'0'..=b'7')) {
        return read_digits(cursor, 8, 3);
    }
    match cursor.byte()? {
        b'x' => read_digits(cursor, 16, 2),
        byte if !byte.is_ascii_alphanumeric() => Ok(byte.into()),
        letter => {
            ESCAPES.iter().find(|(own, _)| *own == letter).map(|(_, byte)| (*byte).into()).ok_or_else(unknown_escape)
        }
    }
}

fn read_digits(cursor: &mut Cursor, radix: u32, most: usize) -> Result<u32> {
    let digits = cursor.rest().iter().take(most).map_while(|&byte| char::from(byte).to_digit(radix));
    let (count, code) = digits.fold((0, 0), |(count, code), digit| (count + 1, code * radix + digit));
    cursor.at += count;
    if count == 0 { Err(unknown_escape()) } else { Ok(code) }
}

/// Whether Perl can read the number without quotes and keep its value.
pub(super) fn is_bare_number(value: &Value) -> bool {
    match value {
        Value::Integer(digits) => digits.parse::<i64>().is_ok() || digits.parse::<u64>().is_ok(),
        Value::Float(digits) => digits.parse().is_ok_and(f64::is_finite),
        _ => false,
    }
}

/// Whether Perl reads `key` as itself when it has no quotes.
pub(super) fn is_bare_key(key: &str) -> bool {
    let is_word =
        |word: &str| word.bytes().all(is_word_byte) && word.starts_with(|first: char| !first.is_ascii_digit());
    key.strip_prefix('-').unwrap_or(key).split("::").all(is_word)
        || key.parse::<i64>().is_ok_and(|number| number.to_string() == key)
}

/// `bytes` is UTF-8 for a wide string.
pub(super) fn write_quoted(out: &mut Vec<u8>, bytes: &[u8], kind: StringKind, prefer_double: bool) {
    if kind == StringKind::Wide && !bytes.is_ascii() {
        let escape = |out: &mut Vec<u8>, code: u32| out.extend(format!("\\x{{{code:x}}}").bytes());
        return write_double_quoted(out, String::from_utf8_lossy(bytes).chars().map(u32::from), escape);
    }
    // Perl drops a carriage return from a source file, even between single quotes.
    if prefer_double || bytes.iter().any(|byte| byte.is_ascii_control() && !b"\n\t".contains(byte)) {
        return write_double_quoted(out, bytes.iter().map(|&byte| byte.into()), write_octal);
    }
    out.push(b'\'');
    for &byte in bytes {
        if byte == b'\'' || byte == b'\\' {
            out.push(b'\\');
        }
        out.push(byte);
    }
    out.push(b'\'');
}

fn write_octal(out: &mut Vec<u8>, code: u32) {
    out.extend(format!("\\{code:03o}").bytes());
}

fn write_double_quoted(out: &mut Vec<u8>, codes: impl Iterator<Item = u32>, write_non_ascii: fn(&mut Vec<u8>, u32)) {
    out.push(b'"');
    for code in codes {
        match u8::try_from(code) {
            Ok(byte @ (b'"' | b'\\' | b'$' | b'@')) => out.extend([b'\\', byte]),
            Ok(byte @ b' '..=b'~') => out.push(byte),
            Ok(byte @ ..0x80) => match ESCAPES.iter().find(|(_, own)| *own == byte) {
                Some((letter, _)) => out.extend([b'\\', *letter]),
                None => write_octal(out, code),
            },
            _ => write_non_ascii(out, code),
        }
    }
    out.push(b'"');
}
