//! `Prefix`: JSON's grammar as a machine that takes one byte at a time and can stop anywhere, so
//! that a save is refused by the very write that spoils it. `index` then words the error.

use std::borrow::Cow;

use super::index;
use super::scan::{Grammar, plain_text_end};
use crate::error::{Error, Result};
use crate::format::PrefixCheck;
use crate::limits::MAX_DEPTH;

#[derive(Default)]
pub struct Prefix {
    /// How many bytes were accepted.
    seen: usize,
    is_spoiled: bool,
    expected: Expected,
    token: Token,
    closers: Vec<u8>,
}

/// What may come after the current token.
#[derive(Clone, Copy, Default, PartialEq)]
enum Expected {
    #[default]
    Value,
    /// An entry or the closing bracket.
    Entry,
    Colon,
    /// A comma or the closing bracket.
    Separator,
}

#[derive(Clone, Copy, Default, PartialEq)]
enum Token {
    #[default]
    None,
    Slash,
    LineComment,
    BlockComment,
    BlockCommentStar,
    Literal(&'static [u8]),
    String,
    Backslash,
    /// Inside `\uXXXX`, with `left` digits to go.
    Unit {
        so_far: u32,
        left: u32,
        is_second: bool,
    },
    /// After the first half of a surrogate pair.
    PairBackslash,
    PairU,
    Minus,
    Zero,
    Whole,
    Point,
    Fraction,
    ExponentMark,
    ExponentSign,
    Exponent,
}

/// How the ASCII characters lie in a text, as `DecodedText` would judge from its first bytes.
pub struct Units {
    /// The length of the byte-order mark.
    start: usize,
    /// For UTF-16, whether it is big-endian.
    big_endian: Option<bool>,
}

impl Units {
    /// `None` while more bytes could change the answer.
    pub fn of(head: &[u8]) -> Option<Self> {
        let (start, big_endian) = match head {
            [] | [0 | 0xEF | 0xFE | 0xFF] | [0xEF, 0xBB] => return None,
            [0xEF, 0xBB, 0xBF, ..] => (3, None),
            [0xFF, 0xFE, ..] => (2, Some(false)),
            [0xFE, 0xFF, ..] => (2, Some(true)),
            [1..=0x7F, 0, ..] => (0, Some(false)),
            [0, 1..=0x7F, ..] => (0, Some(true)),
            _ => (0, None),
        };
        Some(Self { start, big_endian })
    }

    /// The whole units of `bytes` from the offset `from` on, a byte each, and where they end.
    pub fn narrow<'a>(&self, bytes: &'a [u8], from: usize) -> (Cow<'a, [u8]>, usize) {
        let from = from.max(self.start);
        let Some(big_endian) = self.big_endian else { return (bytes[from..].into(), bytes.len()) };
        // A first byte taken alone was already the low half of its unit.
        let (pairs, odd) = bytes.get(from.next_multiple_of(2)..).unwrap_or_default().as_chunks::<2>();
        let unit = |pair: &[u8; 2]| if big_endian { u16::from_be_bytes(*pair) } else { u16::from_le_bytes(*pair) };
        (pairs.iter().map(|pair| unit(pair).min(0xFF) as u8).collect(), bytes.len() - odd.len())
    }
}

impl PrefixCheck for Prefix {
    fn check(&mut self, so_far: &[u8]) -> Result<()> {
        let Some(units) = Units::of(so_far).filter(|_| self.seen <= so_far.len()) else { return Ok(()) };
        let (fresh, end) = units.narrow(so_far, self.seen);
        if self.is_spoiled || !self.accepts(&fresh) {
            self.is_spoiled = true;
            let error = index::validate(&String::from_utf8_lossy(&units.narrow(so_far, 0).0), Grammar::Lenient).err();
            return Err(error.unwrap_or_else(|| Error::invalid("the text cannot become valid JSON")));
        }
        self.seen = end;
        Ok(())
    }
}

impl Prefix {
    fn accepts(&mut self, bytes: &[u8]) -> bool {
        let mut at = 0;
        loop {
            if self.token == Token::String {
                at = plain_text_end(bytes, at);
            }
            let Some(&byte) = bytes.get(at) else { return true };
            let Some(token) = self.token_after(byte) else { return false };
            self.token = token;
            at += 1;
        }
    }

    fn token_after(&mut self, byte: u8) -> Option<Token> {
        Some(match (self.token, byte) {
            (Token::Slash, b'/') => Token::LineComment,
            (Token::LineComment, b'\r' | b'\n') | (Token::BlockCommentStar, b'/') => Token::None,
            (Token::LineComment, _) => Token::LineComment,
            (Token::BlockComment | Token::BlockCommentStar, b'*') => Token::BlockCommentStar,
            (Token::Slash, b'*') | (Token::BlockComment | Token::BlockCommentStar, _) => Token::BlockComment,
            (Token::Literal([next, rest @ ..]), _) if *next == byte => Token::Literal(rest),
            (Token::String, b'"') => Token::None,
            (Token::String, b'\\') => Token::Backslash,
            (Token::Backslash, b'"' | b'\\' | b'/' | b'b' | b'f' | b'n' | b'r' | b't') => Token::String,
            (Token::Backslash | Token::PairU, b'u') => {
                Token::Unit { so_far: 0, left: 4, is_second: self.token == Token::PairU }
            }
            (Token::PairBackslash, b'\\') => Token::PairU,
            (Token::Unit { so_far, left, is_second }, _) => {
                unit_after(so_far << 4 | char::from(byte).to_digit(16)?, left - 1, is_second)?
            }
            (Token::Minus, b'0') => Token::Zero,
            (Token::Minus, b'I') => Token::Literal(b"nfinity"),
            (Token::Minus | Token::Whole, b'0'..=b'9') => Token::Whole,
            (Token::Zero | Token::Whole, b'.') => Token::Point,
            (Token::Point | Token::Fraction, b'0'..=b'9') => Token::Fraction,
            (Token::Zero | Token::Whole | Token::Fraction, b'e' | b'E') => Token::ExponentMark,
            (Token::ExponentMark, b'+' | b'-') => Token::ExponentSign,
            (Token::ExponentMark | Token::ExponentSign | Token::Exponent, b'0'..=b'9') => Token::Exponent,
            (Token::None | Token::Literal([]) | Token::Zero | Token::Whole | Token::Fraction | Token::Exponent, _) => {
                self.start_token(byte)?
            }
            _ => return None,
        })
    }

    fn start_token(&mut self, byte: u8) -> Option<Token> {
        let closer = self.closers.last().copied();
        let (token, expected) = match (self.expected, byte) {
            (expected, b' ' | b'\t' | b'\r' | b'\n') => (Token::None, expected),
            (expected, b'/') => (Token::Slash, expected),
            (Expected::Entry | Expected::Separator, _) if closer == Some(byte) => {
                self.closers.pop();
                (Token::None, Expected::Separator)
            }
            (Expected::Separator, b',') if closer.is_some() => (Token::None, Expected::Entry),
            (Expected::Colon, b':') => (Token::None, Expected::Value),
            (Expected::Separator | Expected::Colon, _) => return None,
            (Expected::Entry, _) if closer == Some(b'}') => ((byte == b'"').then_some(Token::String)?, Expected::Colon),
            (_, b'{' | b'[') if self.closers.len() < MAX_DEPTH => {
                self.closers.push(if byte == b'{' { b'}' } else { b']' });
                (Token::None, Expected::Entry)
            }
            _ => (scalar_starting_with(byte)?, Expected::Separator),
        };
        self.expected = expected;
        Some(token)
    }
}

fn scalar_starting_with(byte: u8) -> Option<Token> {
    Some(match byte {
        b'"' => Token::String,
        b'-' => Token::Minus,
        b'0' => Token::Zero,
        b'1'..=b'9' => Token::Whole,
        b't' => Token::Literal(b"rue"),
        b'f' => Token::Literal(b"alse"),
        b'n' => Token::Literal(b"ull"),
        b'N' => Token::Literal(b"aN"),
        b'I' => Token::Literal(b"nfinity"),
        _ => return None,
    })
}

/// The second half of a surrogate pair must come after a first half, and nowhere else.
fn unit_after(so_far: u32, left: u32, is_second: bool) -> Option<Token> {
    match (left, so_far) {
        (3, _) if is_second && so_far != 0xD => None,
        (2, _) if is_second != (0xDC..=0xDF).contains(&so_far) => None,
        (0, 0xD800..0xDC00) => Some(Token::PairBackslash),
        (0, _) => Some(Token::String),
        _ => Some(Token::Unit { so_far, left, is_second }),
    }
}
