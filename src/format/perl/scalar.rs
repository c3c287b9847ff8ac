//! Perl's scalars. A string is either characters or bytes, and a boolean has several forms; `Scalar`
//! and `Name` remember which, so that the program that owns a file gets back the kind it stored.

use std::borrow::Cow;

use super::cursor::Span;
use crate::error::{Error, Result};
use crate::value::{List, Map, Text, Value};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum StringKind {
    /// ASCII, or not a string: it says nothing of how the program keeps other text.
    #[default]
    Plain,
    /// Characters: Perl's UTF-8 flag is on.
    Wide,
    Utf8Bytes,
    Latin1Bytes,
}

impl StringKind {
    /// This kind if `text` reads back the same from it, else characters.
    pub(super) fn fitted_to(self, text: &str) -> Self {
        let is_latin1 = || latin1_bytes(text).is_some_and(|bytes| kind_of_bytes(&bytes) == Some(Self::Latin1Bytes));
        match self {
            Self::Wide => self,
            _ if text.is_ascii() => Self::Plain,
            Self::Utf8Bytes => self,
            Self::Latin1Bytes if is_latin1() => self,
            _ => Self::Wide,
        }
    }

    fn encode(self, text: &str) -> Cow<'_, [u8]> {
        let narrow = if self == Self::Latin1Bytes { latin1_bytes(text) } else { None };
        narrow.map_or(Cow::Borrowed(text.as_bytes()), Cow::Owned)
    }
}

/// Perl's `\w` for bytes.
pub(super) fn is_word_byte(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || byte == b'_'
}

/// Perl's `\s` for bytes.
pub(super) fn is_space(byte: &u8) -> bool {
    byte.is_ascii_whitespace() || *byte == 0x0B
}

/// The byte whose two hex digits start `text`.
pub(super) fn hex_byte(text: &[u8]) -> Option<u8> {
    let mut byte = [0];
    hex::decode_to_slice(text.get(..2)?, &mut byte).ok().map(|()| byte[0])
}

pub(super) fn latin1_bytes(text: &str) -> Option<Vec<u8>> {
    text.chars().map(|character| u8::try_from(character).ok()).collect()
}

pub(super) fn latin1_text(bytes: &[u8]) -> Text {
    bytes.iter().map(|&byte| char::from(byte)).collect()
}

/// `None` for binary data. Western text has no control characters and is mostly ASCII.
fn kind_of_bytes(bytes: &[u8]) -> Option<StringKind> {
    if bytes.is_ascii() {
        return Some(StringKind::Plain);
    }
    if std::str::from_utf8(bytes).is_ok() {
        return Some(StringKind::Utf8Bytes);
    }
    let is_printable = |byte: &u8| matches!(byte, b'\t' | b'\n' | b'\r' | 0x20..0x7F | 0xA0..);
    let accented = bytes.iter().filter(|byte| !byte.is_ascii()).count();
    (bytes.iter().all(is_printable) && accented <= (bytes.len() / 3).max(3)).then_some(StringKind::Latin1Bytes)
}

pub(super) fn not_unicode() -> Error {
    Error::invalid("a string holds characters that are not Unicode; store it as bytes in Perl")
}

/// A hash key or a class.
#[derive(Clone, Default)]
pub(super) struct Name {
    pub(super) text: Text,
    pub(super) kind: StringKind,
    pub(super) span: Span,
}

impl Name {
    pub(super) fn new(text: impl Into<Text>, kind: StringKind) -> Self {
        Self { text: text.into(), kind, span: Span::default() }
    }

    /// A name must be text, so whatever is not UTF-8 is Latin-1.
    pub(super) fn from_bytes(bytes: &[u8]) -> Self {
        match std::str::from_utf8(bytes) {
            Ok(text) => Self::new(text, StringKind::Utf8Bytes.fitted_to(text)),
            Err(_) => Self::new(latin1_text(bytes), StringKind::Latin1Bytes),
        }
    }

    pub(super) fn from_utf8(bytes: &[u8]) -> Result<Self> {
        Ok(Self::new(std::str::from_utf8(bytes).map_err(|_| not_unicode())?, StringKind::Wide))
    }

    /// UTF-8 for a wide name.
    pub(super) fn bytes(&self) -> Cow<'_, [u8]> {
        self.kind.encode(&self.text)
    }
}

pub(super) const JSON_BOOLEAN: &str = "JSON::PP::Boolean";
const BOOLEAN_CLASSES: [&str; 7] = [
    JSON_BOOLEAN,
    "JSON::XS::Boolean",
    "JSON::backportPP::Boolean",
    "Cpanel::JSON::XS::Boolean",
    "Types::Serialiser::Boolean",
    "Mojo::JSON::_Bool",
    "boolean",
];

#[derive(Clone, Default)]
pub(super) struct Scalar {
    pub(super) value: Value,
    pub(super) kind: StringKind,
    /// For a boolean that is a reference to a blessed 1 or 0.
    pub(super) class: Option<&'static str>,
    pub(super) span: Span,
}

impl Scalar {
    pub(super) fn new(value: Value) -> Self {
        Self { value, ..Self::default() }
    }

    pub(super) fn from_bytes(bytes: &[u8]) -> Self {
        match kind_of_bytes(bytes) {
            Some(_) => Name::from_bytes(bytes).into(),
            None => Self::new(Value::Bytes(bytes.into())),
        }
    }

    /// The boolean that a reference to this scalar is when blessed into `class`, if it is one.
    pub(super) fn blessed(&self, class: &str) -> Option<Self> {
        let class = BOOLEAN_CLASSES.into_iter().find(|known| *known == class)?;
        let flag = match self.bytes().as_ref() {
            b"1" => true,
            b"0" | b"" => false,
            _ => return None,
        };
        Some(Self { class: Some(class), span: self.span, ..Self::new(Value::Bool(flag)) })
    }

    /// What Perl has when it uses the scalar as a string; UTF-8 for a wide one.
    pub(super) fn bytes(&self) -> Cow<'_, [u8]> {
        match &self.value {
            Value::String(text) => self.kind.encode(text),
            other => Cow::Borrowed(perl_text(other)),
        }
    }
}

impl From<Name> for Scalar {
    fn from(name: Name) -> Self {
        Self { value: Value::String(name.text), kind: name.kind, class: None, span: name.span }
    }
}

pub(super) fn perl_text(value: &Value) -> &[u8] {
    match (value, value.scalar_bytes()) {
        (Value::Bool(flag), _) => [b"0", b"1"][usize::from(*flag)],
        (Value::Float(_), b"inf") => b"Inf",
        (Value::Float(_), b"-inf") => b"-Inf",
        (Value::Float(_), b"nan") => b"NaN",
        (_, text) => text,
    }
}

/// `value` with strings for its dates and for the numbers that `is_held` rejects.
pub(super) fn with_string_stand_ins(value: &Value, is_held: fn(&Value) -> bool) -> Value {
    let class = value.class().cloned();
    let convert = |child| with_string_stand_ins(child, is_held);
    match value {
        Value::List(list) => Value::List(list.iter().map(convert).collect::<List>().with_class(class)),
        Value::Map(map) => {
            Value::Map(map.iter().map(|(key, child)| (key.clone(), convert(child))).collect::<Map>().with_class(class))
        }
        Value::Integer(_) | Value::Float(_) if !is_held(value) => Value::text_or_bytes(perl_text(value)),
        Value::DateTime(text) => Value::String(text.clone()),
        other => other.clone(),
    }
}
