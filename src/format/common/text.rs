//! `DecodedText`: a text file as UTF-8, whatever it was saved in, and the way back. Text formats
//! parse and edit the UTF-8 and leave encodings to this file. Line ends are not touched.

use encoding_rs::WINDOWS_1252;

use crate::error::{Error, Result};
use crate::format::Bytes;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Encoding {
    Utf8 {
        bom: bool,
    },
    Utf16 {
        big_endian: bool,
        bom: bool,
    },
    /// Also stands for Latin-1, whose printable characters it includes.
    Windows1252,
}

#[derive(Clone)]
pub struct DecodedText {
    /// Valid UTF-8 without a byte-order mark. It shares the file's memory when that is UTF-8.
    utf8: Bytes,
    pub encoding: Encoding,
}

impl DecodedText {
    pub fn decode(bytes: &Bytes) -> Result<Self> {
        match bytes.as_ref() {
            [0xFF, 0xFE, 0, 0, ..] | [0, 0, 0xFE, 0xFF, ..] => {
                Err(Error::invalid("the text is UTF-32; save it as UTF-8"))
            }
            [0xEF, 0xBB, 0xBF, ..] => Self::from_utf8(bytes.slice(3..), true),
            [0xFF, 0xFE, rest @ ..] => Self::from_utf16(rest, false, true),
            [0xFE, 0xFF, rest @ ..] => Self::from_utf16(rest, true, true),
            [1..=0x7F, 0, ..] => Self::from_utf16(bytes, false, false),
            [0, 1..=0x7F, ..] => Self::from_utf16(bytes, true, false),
            _ => Self::from_utf8(bytes.clone(), false),
        }
    }

    fn from_utf8(bytes: Bytes, bom: bool) -> Result<Self> {
        let Err(fault) = std::str::from_utf8(&bytes) else {
            return Ok(Self { utf8: bytes, encoding: Encoding::Utf8 { bom } });
        };
        // Legacy text can hold a UTF-8 sequence by chance, but not mostly such sequences.
        let sequences: usize =
            bytes.utf8_chunks().map(|chunk| chunk.valid().chars().filter(|c| !c.is_ascii()).count()).sum();
        let strays: usize = bytes.utf8_chunks().map(|chunk| chunk.invalid().len()).sum();
        if bom || sequences * 4 > strays {
            let cause =
                "the text mixes UTF-8 with another encoding, or is in an East Asian one; save it again as UTF-8";
            return Err(Error::invalid(cause).at_offset(&bytes, fault.valid_up_to()));
        }
        let text = WINDOWS_1252.decode_without_bom_handling(&bytes).0.into_owned();
        Ok(Self { utf8: text.into(), encoding: Encoding::Windows1252 })
    }

    fn from_utf16(bytes: &[u8], big_endian: bool, bom: bool) -> Result<Self> {
        let (pairs, odd) = bytes.as_chunks::<2>();
        let units =
            pairs.iter().map(|pair| if big_endian { u16::from_be_bytes(*pair) } else { u16::from_le_bytes(*pair) });
        let text: Option<String> = char::decode_utf16(units).map(std::result::Result::ok).collect();
        let text = text.filter(|_| odd.is_empty());
        let text =
            text.ok_or_else(|| Error::invalid("the text starts as UTF-16 but is cut off or damaged; save it again"))?;
        Ok(Self { utf8: text.into(), encoding: Encoding::Utf16 { big_endian, bom } })
    }

    pub fn as_str(&self) -> &str {
        // SAFETY: every constructor validates `utf8` or takes it from a `String`, and it is immutable.
        unsafe { std::str::from_utf8_unchecked(&self.utf8) }
    }

    /// A note for `Document::warnings` when the encoding was a guess.
    pub fn warning(&self) -> Option<String> {
        (self.encoding == Encoding::Windows1252)
            .then(|| "not UTF-8, so it is read and written as Windows-1252 (Latin-1)".to_owned())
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
        let next = Self { utf8, encoding: self.encoding };
        let text = next.as_str();
        let bytes = match self.encoding {
            Encoding::Utf8 { bom: false } => next.utf8.clone(),
            Encoding::Utf8 { bom: true } => format!("\u{FEFF}{text}").into(),
            Encoding::Utf16 { big_endian, bom } => {
                let units = bom.then_some(0xFEFF).into_iter().chain(text.encode_utf16());
                units.flat_map(|unit| if big_endian { unit.to_be_bytes() } else { unit.to_le_bytes() }).collect()
            }
            Encoding::Windows1252 => {
                let bytes = Bytes::from(WINDOWS_1252.encode(text).0.into_owned());
                if !Self::decode(&bytes).is_ok_and(|reread| reread.utf8 == next.utf8) {
                    return Err(Error::invalid(
                        "the file is in Windows-1252, which cannot hold this text; save the file as UTF-8 first",
                    ));
                }
                bytes
            }
        };
        Ok((bytes, next))
    }
}

impl Encoding {
    /// Whether `character` can be written as it is. A format with escapes uses one otherwise.
    pub fn can_hold(self, character: char) -> bool {
        self != Self::Windows1252 || character.is_ascii() || !WINDOWS_1252.encode(character.encode_utf8(&mut [0; 4])).2
    }
}
