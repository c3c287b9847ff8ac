//! `DecodedText`: a text file as UTF-8, whatever it was saved in, and the way back. Text formats
//! parse and edit the UTF-8 and leave encodings to this file. Line ends are not touched.

use std::collections::HashMap;
use std::sync::Arc;

pub use super::charset::Charset;
use crate::error::{Error, Result};
use crate::format::Bytes;

pub const GUESS_WARNING: &str =
    "not UTF-8, so it is read and written as Windows-1252 (Latin-1); if that guess is wrong, give --encoding";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Encoding {
    Utf8 { bom: bool },
    Utf16 { big_endian: bool, bom: bool },
    Legacy(Charset),
}

#[derive(Clone)]
pub struct DecodedText {
    /// Valid UTF-8 without a byte-order mark. It shares the file's memory when that is UTF-8.
    utf8: Bytes,
    pub encoding: Encoding,
    /// The lines that encoding would not give back, since Shift_JIS and others spell some
    /// characters in two ways.
    odd_lines: Option<Arc<HashMap<String, Vec<u8>>>>,
}

impl DecodedText {
    pub fn decode(bytes: &Bytes) -> Result<Self> {
        Self::decode_in(bytes, None)
    }

    /// `charset` is what the user named for text that is not marked as Unicode.
    pub fn decode_in(bytes: &Bytes, charset: Option<Charset>) -> Result<Self> {
        match (bytes.as_ref(), charset) {
            ([0xFF, 0xFE, 0, 0, ..] | [0, 0, 0xFE, 0xFF, ..], _) => {
                Err(Error::invalid("the text is UTF-32; save it as UTF-8"))
            }
            ([0xEF, 0xBB, 0xBF, ..], _) => Self::from_utf8(bytes.slice(3..), true),
            ([0xFF, 0xFE, rest @ ..], _) => Self::from_utf16(rest, false, true),
            ([0xFE, 0xFF, rest @ ..], _) => Self::from_utf16(rest, true, true),
            ([1..=0x7F, 0, ..], _) => Self::from_utf16(bytes, false, false),
            ([0, 1..=0x7F, ..], _) => Self::from_utf16(bytes, true, false),
            (_, Some(charset)) if charset.applies_to(bytes) => Self::from_legacy(bytes, charset),
            (_, Some(_)) => Self::from_utf8(bytes.clone(), false),
            (_, None) => Self::from_utf8(bytes.clone(), false).or_else(|error| match could_be_western(bytes) {
                true => Self::from_legacy(bytes, Charset::GUESS),
                false => Err(error),
            }),
        }
    }

    fn new(utf8: impl Into<Bytes>, encoding: Encoding) -> Self {
        Self { utf8: utf8.into(), encoding, odd_lines: None }
    }

    fn from_utf8(bytes: Bytes, bom: bool) -> Result<Self> {
        let Err(fault) = std::str::from_utf8(&bytes) else { return Ok(Self::new(bytes, Encoding::Utf8 { bom })) };
        let cause = "the text mixes UTF-8 with another encoding, or is in an East Asian one; \
            name that with --encoding, or save it again as UTF-8";
        Err(Error::invalid(cause).at_offset(&bytes, fault.valid_up_to()))
    }

    fn from_legacy(bytes: &[u8], charset: Charset) -> Result<Self> {
        let (mut text, mut odd_lines) = (String::with_capacity(bytes.len()), HashMap::new());
        for (number, line) in bytes.split_inclusive(|byte| *byte == b'\n').enumerate() {
            let foreign = || Error::invalid(format!("this line is not in {}; check --encoding", charset.name()));
            let decoded = charset.decode(line).ok_or_else(|| foreign().at_line(number + 1, 1))?;
            if charset.encode(&decoded).is_none_or(|encoded| encoded != line) {
                odd_lines.insert(decoded.to_string(), line.to_vec());
            }
            text += &decoded;
        }
        let odd_lines = (!odd_lines.is_empty()).then(|| Arc::new(odd_lines));
        Ok(Self { odd_lines, ..Self::new(text, Encoding::Legacy(charset)) })
    }

    fn from_utf16(bytes: &[u8], big_endian: bool, bom: bool) -> Result<Self> {
        let (pairs, odd) = bytes.as_chunks::<2>();
        let units =
            pairs.iter().map(|pair| if big_endian { u16::from_be_bytes(*pair) } else { u16::from_le_bytes(*pair) });
        let text: Option<String> = char::decode_utf16(units).map(std::result::Result::ok).collect();
        let text = text.filter(|_| odd.is_empty());
        let text =
            text.ok_or_else(|| Error::invalid("the text starts as UTF-16 but is cut off or damaged; save it again"))?;
        Ok(Self::new(text, Encoding::Utf16 { big_endian, bom }))
    }

    pub fn as_str(&self) -> &str {
        // SAFETY: every constructor validates `utf8` or takes it from a `String`, and it is immutable.
        unsafe { std::str::from_utf8_unchecked(&self.utf8) }
    }

    /// A note for `Document::warnings` when the encoding was a guess.
    pub fn warning(&self) -> Option<String> {
        self.encoding.is_guess().then(|| GUESS_WARNING.to_owned())
    }

    /// The line end that the text's first line uses.
    pub fn newline(&self) -> &'static str {
        match memchr::memchr(b'\n', &self.utf8) {
            Some(at) if self.utf8[..at].ends_with(b"\r") => "\r\n",
            _ => "\n",
        }
    }

    /// The file's bytes for an edited `text`, and that text for the next edit.
    pub fn successor(&self, text: String) -> Result<(Bytes, Self)> {
        let utf8 = Bytes::from(text);
        let next = Self { utf8, ..self.clone() };
        let text = next.as_str();
        let bytes = match self.encoding {
            Encoding::Utf8 { bom: false } => next.utf8.clone(),
            Encoding::Utf8 { bom: true } => format!("\u{FEFF}{text}").into(),
            Encoding::Utf16 { big_endian, bom } => {
                let units = bom.then_some(0xFEFF).into_iter().chain(text.encode_utf16());
                units.flat_map(|unit| if big_endian { unit.to_be_bytes() } else { unit.to_le_bytes() }).collect()
            }
            Encoding::Legacy(charset) => next.to_legacy(charset).ok_or_else(|| {
                let name = charset.name();
                Error::invalid(format!(
                    "the file is in {name}, which cannot hold this text; save the file as UTF-8 first"
                ))
            })?,
        };
        Ok((bytes, next))
    }

    /// `None` unless the bytes would read back as this text.
    fn to_legacy(&self, charset: Charset) -> Option<Bytes> {
        let mut bytes = Vec::with_capacity(self.utf8.len());
        for line in self.as_str().split_inclusive('\n') {
            match self.odd_lines.as_ref().and_then(|lines| lines.get(line)) {
                Some(as_read) => bytes.extend(as_read),
                None => bytes.extend(charset.encode(line)?.iter()),
            }
        }
        let bytes = Bytes::from(bytes);
        (Self::decode_in(&bytes, self.encoding.named()).ok()?.utf8 == self.utf8).then_some(bytes)
    }
}

/// Legacy text can hold a UTF-8 sequence by chance, but not mostly such sequences.
fn could_be_western(bytes: &[u8]) -> bool {
    let sequences: usize =
        bytes.utf8_chunks().map(|chunk| chunk.valid().chars().filter(|c| !c.is_ascii()).count()).sum();
    let strays: usize = bytes.utf8_chunks().map(|chunk| chunk.invalid().len()).sum();
    sequences * 4 <= strays
}

impl Encoding {
    /// Whether `character` can be written as it is. A format with escapes uses one otherwise.
    pub fn can_hold(self, character: char) -> bool {
        match self {
            Self::Legacy(charset) => character.is_ascii() || charset.can_hold(character),
            _ => true,
        }
    }

    pub fn is_legacy(self) -> bool {
        matches!(self, Self::Legacy(_))
    }

    pub fn is_guess(self) -> bool {
        self == Self::Legacy(Charset::GUESS)
    }

    /// What `DecodedText::decode_in` needs to read another version of the same file.
    pub fn named(self) -> Option<Charset> {
        match self {
            Self::Legacy(charset) if !self.is_guess() => Some(charset),
            _ => None,
        }
    }
}
