//! `Scanner`: JSON's tokens. Each method takes the offset where a token starts and gives the offset
//! after it. `index` validates whole texts with it, and `read` builds values.

use std::borrow::Cow;

use super::json5;
use crate::error::{Error, Result};
use crate::limits;

#[derive(Clone, Copy)]
pub struct Scanner<'a> {
    pub text: &'a str,
    grammar: Grammar,
}

/// Each takes all that the one before it does, with the same meaning.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub enum Grammar {
    Strict,
    /// With comments, trailing commas, and the `NaN` and `Infinity` that Python writes.
    Lenient,
    Json5,
}

/// What follows an opening bracket or an entry.
pub enum Next {
    Entry(usize),
    /// The offset after the closing bracket.
    End(usize),
}

/// The first offset from `at` that holds a quote, a backslash or a control character, or the length.
#[inline(always)]
pub fn plain_text_end(bytes: &[u8], mut at: usize) -> usize {
    const ONES: u64 = u64::MAX / 0xFF;
    while let Some(word) = bytes[at..].first_chunk::<8>() {
        let word = u64::from_le_bytes(*word);
        // Subtraction sets the top bit of each byte that is too small. Flipping bit 1 puts the quote
        // right above the control characters, so one subtraction finds both.
        let small = (word ^ (ONES * 2)).wrapping_sub(ONES * 0x21) | (word ^ (ONES * 0x5C)).wrapping_sub(ONES);
        let found = small & !word & (ONES * 0x80);
        if found != 0 {
            return at + found.trailing_zeros() as usize / 8;
        }
        at += 8;
    }
    at + bytes[at..].iter().take_while(|byte| !matches!(byte, b'"' | b'\\' | ..0x20)).count()
}

impl<'a> Scanner<'a> {
    pub fn new(text: &'a str, grammar: Grammar) -> Self {
        Self { text, grammar }
    }

    /// Zero past the end, which no token accepts.
    #[inline(always)]
    pub fn byte(self, at: usize) -> u8 {
        self.text.as_bytes().get(at).copied().unwrap_or(0)
    }

    #[cold]
    pub fn fault(self, at: usize, cause: &str) -> Error {
        Error::invalid(cause).at_offset(self.text.as_bytes(), at)
    }

    #[cold]
    fn expected(self, at: usize, what: &str) -> Error {
        let cut_off = if at >= self.text.len() { "the JSON is cut off: " } else { "" };
        self.fault(at, &format!("{cut_off}expected {what}"))
    }

    /// Skips whitespace and comments.
    #[inline(always)]
    pub fn skip_blank(self, mut at: usize) -> Result<usize> {
        loop {
            match self.byte(at) {
                b'0'..0x80 | b'"' => return Ok(at),
                b' ' | b'\n' | b'\r' | b'\t' => at += 1,
                b'/' if self.grammar > Grammar::Strict => at = self.comment_end(at)?,
                0x0B | 0x0C | 0x80.. if self.grammar == Grammar::Json5 => match json5::space_length(&self.text[at..]) {
                    0 => return Ok(at),
                    length => at += length,
                },
                _ => return Ok(at),
            }
        }
    }

    #[cold]
    fn comment_end(self, at: usize) -> Result<usize> {
        let body = self.text.as_bytes().get(at + 2..).unwrap_or_default();
        match self.byte(at + 1) {
            b'/' => Ok(at + 2 + memchr::memchr2(b'\n', b'\r', body).unwrap_or(body.len())),
            b'*' => memchr::memmem::find(body, b"*/")
                .map(|length| at + length + 4)
                .ok_or_else(|| self.fault(at, "this comment is never closed; end it with */")),
            _ => Err(self.expected(at + 1, "// or /* to start a comment")),
        }
    }

    /// Refuses anything but whitespace and comments from `at` on.
    pub fn expect_end(self, at: usize) -> Result<()> {
        let at = self.skip_blank(at)?;
        if at < self.text.len() {
            return Err(self.fault(at, "more text follows the JSON value; remove it, or put the values in a list"));
        }
        Ok(())
    }

    /// Enters the container that opens at `at` and is the `depth`th one open.
    #[inline(always)]
    pub fn first_entry(self, at: usize, closer: u8, depth: usize) -> Result<Next> {
        limits::check_depth(depth).map_err(|error| error.at_offset(self.text.as_bytes(), at))?;
        let at = self.skip_blank(at + 1)?;
        Ok(if self.byte(at) == closer { Next::End(at + 1) } else { Next::Entry(at) })
    }

    /// Moves on from an entry that ends at `at`.
    #[inline(always)]
    pub fn next_entry(self, at: usize, closer: u8) -> Result<Next> {
        let at = self.skip_blank(at)?;
        match self.byte(at) {
            b',' => {
                let at = self.skip_blank(at + 1)?;
                Ok(if self.byte(at) == closer && self.grammar > Grammar::Strict {
                    Next::End(at + 1)
                } else {
                    Next::Entry(at)
                })
            }
            byte if byte == closer => Ok(Next::End(at + 1)),
            _ => Err(self.expected(at, if closer == b'}' { "a comma or }" } else { "a comma or ]" })),
        }
    }

    /// The key at `at`, and where its value starts.
    #[inline(always)]
    pub fn key(self, at: usize) -> Result<(Cow<'a, str>, usize)> {
        let (key, end) = self.string(at)?;
        let colon = self.skip_blank(end)?;
        if self.byte(colon) != b':' {
            return Err(self.expected(colon, "a colon after the key"));
        }
        Ok((key, self.skip_blank(colon + 1)?))
    }

    /// The string or key at `at`, and its end.
    #[inline(always)]
    pub fn string(self, at: usize) -> Result<(Cow<'a, str>, usize)> {
        if self.byte(at) != b'"' {
            return self.json5_text(at);
        }
        let stop = plain_text_end(self.text.as_bytes(), at + 1);
        if self.byte(stop) == b'"' {
            return Ok((Cow::Borrowed(&self.text[at + 1..stop]), stop + 1));
        }
        if self.grammar == Grammar::Json5 {
            return self.json5_text(at);
        }
        let mut decoded = self.text[at + 1..stop].to_owned();
        let end = self.escaped_string_end(stop, |character, plain| {
            decoded.push(character);
            decoded.push_str(plain);
        })?;
        Ok((Cow::Owned(decoded), end))
    }

    #[inline(never)]
    fn json5_text(self, at: usize) -> Result<(Cow<'a, str>, usize)> {
        if self.grammar < Grammar::Json5 {
            return Err(self.expected(at, "a key in double quotes"));
        }
        let (text, length) =
            json5::text(&self.text[at..]).map_err(|(offset, what)| self.expected(at + offset, what))?;
        Ok((text.into(), at + length))
    }

    /// Reads on from the end of plain text, passing each escape and the plain text after it to `sink`.
    #[inline(never)]
    fn escaped_string_end(self, mut at: usize, mut sink: impl FnMut(char, &str)) -> Result<usize> {
        loop {
            match self.byte(at) {
                b'"' => return Ok(at + 1),
                b'\\' => {
                    let (character, plain) = self.escape(at)?;
                    at = plain_text_end(self.text.as_bytes(), plain);
                    sink(character, &self.text[plain..at]);
                }
                _ => return Err(self.expected(at, "a closing quote; write line breaks and tabs as \\n and \\t")),
            }
        }
    }

    fn escape(self, at: usize) -> Result<(char, usize)> {
        let character = match self.byte(at + 1) {
            plain @ (b'"' | b'\\' | b'/') => char::from(plain),
            b'b' => '\u{8}',
            b'f' => '\u{c}',
            b'n' => '\n',
            b'r' => '\r',
            b't' => '\t',
            b'u' => return self.unicode_escape(at),
            _ => return Err(self.expected(at + 1, "an escape after the backslash; write a backslash itself as \\\\")),
        };
        Ok((character, at + 2))
    }

    fn unicode_escape(self, at: usize) -> Result<(char, usize)> {
        let unit = |at: usize| {
            (at + 2..at + 6).try_fold(0, |unit: u16, at| match char::from(self.byte(at)).to_digit(16) {
                Some(digit) => Ok(unit << 4 | digit as u16),
                None => Err(self.expected(at, "four hexadecimal digits after \\u")),
            })
        };
        let first = unit(at)?;
        let is_pair = (0xD800..0xDC00).contains(&first) && self.text[at + 6..].starts_with("\\u");
        let second = if is_pair { Some(unit(at + 6)?) } else { None };
        match char::decode_utf16(std::iter::once(first).chain(second)).next() {
            Some(Ok(character)) => Ok((character, at + if is_pair { 12 } else { 6 })),
            _ => Err(self.fault(at, "this escape is half of a surrogate pair, not a character; complete or remove it")),
        }
    }

    /// The end of the string, number or literal at `at`.
    #[inline(always)]
    pub fn scalar_end(self, at: usize) -> Result<usize> {
        let rest = self.text.as_bytes().get(at..).unwrap_or_default();
        match rest {
            [b'"', ..] => match plain_text_end(self.text.as_bytes(), at + 1) {
                stop if self.byte(stop) == b'"' => Ok(stop + 1),
                _ if self.grammar == Grammar::Json5 => self.json5_text(at).map(|(_, end)| end),
                stop => self.escaped_string_end(stop, |_, _| ()),
            },
            [b'\'', ..] if self.grammar == Grammar::Json5 => self.json5_text(at).map(|(_, end)| end),
            [b'+' | b'-' | b'.' | b'0'..=b'9', ..] if self.grammar == Grammar::Json5 => {
                json5::number_length(&self.text[at..])
                    .map(|length| at + length)
                    .ok_or_else(|| self.expected(at, "a number"))
            }
            [b'N' | b'I', ..] | [b'-', b'I', ..] => self.non_finite_end(at),
            [b'-' | b'0'..=b'9', ..] => self.number_end(at),
            _ if rest.starts_with(b"true") || rest.starts_with(b"null") => Ok(at + 4),
            _ if rest.starts_with(b"false") => Ok(at + 5),
            _ => Err(self.expected(at, "a value; text needs double quotes")),
        }
    }

    #[cold]
    fn non_finite_end(self, at: usize) -> Result<usize> {
        match ["NaN", "Infinity", "-Infinity"].iter().find(|word| self.text[at..].starts_with(**word)) {
            Some(word) if self.grammar > Grammar::Strict => Ok(at + word.len()),
            Some(_) => Err(self.expected(at, "a value; JSON has no NaN or Infinity, so use null or double quotes")),
            None => Err(self.expected(at, "a value; text needs double quotes")),
        }
    }

    #[inline(always)]
    fn number_end(self, mut at: usize) -> Result<usize> {
        at += usize::from(self.byte(at) == b'-');
        at = match self.byte(at) {
            b'0' if self.byte(at + 1).is_ascii_digit() => {
                return Err(self.fault(at, "a number cannot start with 0; remove the zero or add double quotes"));
            }
            _ => self.digits_end(at)?,
        };
        if self.byte(at) == b'.' {
            at = self.digits_end(at + 1)?;
        }
        if matches!(self.byte(at), b'e' | b'E') {
            at = self.digits_end(at + 1 + usize::from(matches!(self.byte(at + 1), b'+' | b'-')))?;
        }
        Ok(at)
    }

    #[inline(always)]
    fn digits_end(self, start: usize) -> Result<usize> {
        let mut at = start;
        while self.byte(at).is_ascii_digit() {
            at += 1;
        }
        if at == start { Err(self.expected(at, "a digit")) } else { Ok(at) }
    }
}
