//! `Charset`: an encoding other than Unicode's own, and how sure we are that a file is in it.

use std::borrow::Cow;

use encoding_rs::{Encoding, UTF_8, WINDOWS_1252_INIT};

use crate::error::{Error, Result};

/// Names that Windows and Python use, and the Encoding Standard lacks.
const ALIASES: [(&str, &str); 7] = [
    ("cp932", "shift_jis"),
    ("cp936", "gbk"),
    ("cp949", "euc-kr"),
    ("cp950", "big5"),
    ("cp874", "windows-874"),
    ("latin-1", "latin1"),
    ("euckr", "euc-kr"),
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Charset {
    encoding: &'static Encoding,
    source: Source,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Source {
    Guess,
    /// Named for a whole store, where many files will be UTF-8 all the same.
    AllFiles,
    ThisFile,
}

impl Charset {
    /// Windows-1252 also stands for Latin-1, whose printable characters it includes.
    pub const GUESS: Self = Self { encoding: &WINDOWS_1252_INIT, source: Source::Guess };

    pub fn parse(label: &str) -> Result<Self> {
        let lower = label.to_ascii_lowercase().replace('_', "-");
        let known = ALIASES.iter().find(|(alias, _)| *alias == lower).map_or(lower.as_str(), |(_, name)| name);
        match Encoding::for_label(label.as_bytes()).or_else(|| Encoding::for_label(known.as_bytes())) {
            Some(encoding) if encoding.is_ascii_compatible() => Ok(Self { encoding, source: Source::AllFiles }),
            Some(encoding) if encoding.name().starts_with("UTF-16") => {
                Err(Error::invalid("UTF-16 is found by itself; leave the flag out"))
            }
            _ => Err(Error::invalid(format!(
                "{label} is not a supported encoding; use a name such as windows-1251, gbk, shift_jis or euc-kr"
            ))),
        }
    }

    pub(crate) fn for_this_file(self) -> Self {
        Self { source: Source::ThisFile, ..self }
    }

    pub fn name(self) -> &'static str {
        self.encoding.name()
    }

    pub(crate) fn to_record(self) -> String {
        format!("{}{}", self.name(), if self.source == Source::ThisFile { "!" } else { "" })
    }

    pub(crate) fn from_record(record: &str) -> Result<Self> {
        record.strip_suffix('!').map_or_else(|| Self::parse(record), |name| Self::parse(name).map(Self::for_this_file))
    }

    /// Whether `bytes` are in this encoding rather than UTF-8. Hardly any other text is valid UTF-8
    /// by chance, except a few East Asian characters that look like two-byte sequences.
    pub(super) fn applies_to(self, bytes: &[u8]) -> bool {
        let could_be_chance = || {
            self.source == Source::ThisFile
                && !self.encoding.is_single_byte()
                && bytes.iter().all(|byte| *byte < 0xE0)
                && self.decode(bytes).is_some()
        };
        self.encoding != UTF_8 && (bytes.is_ascii() || std::str::from_utf8(bytes).is_err() || could_be_chance())
    }

    pub(super) fn decode(self, bytes: &[u8]) -> Option<Cow<'_, str>> {
        self.encoding.decode_without_bom_handling_and_without_replacement(bytes)
    }

    pub(super) fn encode(self, text: &str) -> Option<Cow<'_, [u8]>> {
        let (bytes, _, has_unknown) = self.encoding.encode(text);
        (!has_unknown).then_some(bytes)
    }

    /// Shift_JIS encodes the yen sign, but as a backslash.
    pub(super) fn can_hold(self, character: char) -> bool {
        let text = character.to_string();
        self.encode(&text).is_some_and(|bytes| self.decode(&bytes).is_some_and(|read| read == text))
    }
}
