//! Scalars as the text of key files: how they print, and which type written text gets.

use std::borrow::Cow;

use super::datetime::{after_digits, is_datetime};
use super::{List, Value};
use crate::error::{Error, Result};

/// What the attribute `user.type` shows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Type {
    Null,
    Boolean,
    Integer,
    Float,
    String,
    Bytes,
    DateTime,
    List,
    Map,
}

const TYPE_NAMES: [(Type, &str); 9] = [
    (Type::Null, "null"),
    (Type::Boolean, "boolean"),
    (Type::Integer, "integer"),
    (Type::Float, "float"),
    (Type::String, "string"),
    (Type::Bytes, "bytes"),
    (Type::DateTime, "datetime"),
    (Type::List, "list"),
    (Type::Map, "map"),
];

impl Type {
    pub fn name(self) -> &'static str {
        TYPE_NAMES[self as usize].1
    }

    pub fn from_name(name: &str) -> Result<Self> {
        TYPE_NAMES.iter().find(|(_, known)| *known == name).map(|(kind, _)| *kind).ok_or_else(|| {
            Error::invalid(format!("{name} is not a type; use one of {}", TYPE_NAMES.map(|(_, name)| name).join(", ")))
        })
    }
}

impl Value {
    /// An integer or float, if `text` is a number in JSON's grammar.
    pub fn number(text: &str) -> Option<Self> {
        let unsigned = text.strip_prefix('-').unwrap_or(text);
        let mut rest = unsigned.strip_prefix('0').or_else(|| after_digits(unsigned))?;
        if rest.is_empty() {
            return Some(Self::Integer(text.into()));
        }
        if let Some(fraction) = rest.strip_prefix('.') {
            rest = after_digits(fraction)?;
        }
        if let Some(exponent) = rest.strip_prefix(['e', 'E']) {
            rest = after_digits(exponent.strip_prefix(['+', '-']).unwrap_or(exponent))?;
        }
        rest.is_empty().then(|| Self::Float(text.into()))
    }

    pub fn type_of(&self) -> Type {
        match self {
            Self::Null => Type::Null,
            Self::Bool(_) => Type::Boolean,
            Self::Integer(_) => Type::Integer,
            Self::Float(_) => Type::Float,
            Self::String(_) => Type::String,
            Self::Bytes(_) => Type::Bytes,
            Self::DateTime(_) => Type::DateTime,
            Self::List(_) => Type::List,
            Self::Map(_) => Type::Map,
            Self::Tagged(tagged) => tagged.scalar().type_of(),
        }
    }

    /// A scalar's text. Null and containers have none.
    pub fn scalar_bytes(&self) -> &[u8] {
        match self {
            Self::Null | Self::List(_) | Self::Map(_) => b"",
            Self::Bool(true) => b"true",
            Self::Bool(false) => b"false",
            Self::Integer(text) | Self::Float(text) | Self::String(text) | Self::DateTime(text) => text.as_bytes(),
            Self::Bytes(bytes) => bytes,
            Self::Tagged(tagged) => tagged.scalar().scalar_bytes(),
        }
    }

    /// What this scalar's key file holds. `is_exact` leaves out the final newline.
    pub fn key_text(&self, is_exact: bool) -> Vec<u8> {
        let has_newline = !is_exact && !matches!(self.untagged(), Self::Null | Self::Bytes(_));
        [self.scalar_bytes(), if has_newline { b"\n" } else { b"" }].concat()
    }

    /// The value of a key file that holds `text` and held `previous`, whose tag it keeps.
    pub fn from_key_text(text: &[u8], previous: Option<&Self>, wanted_type: Option<Type>, is_exact: bool) -> Self {
        let is_binary = wanted_type == Some(Type::Bytes) || std::str::from_utf8(text).is_err();
        let bare = text.strip_suffix(b"\n").filter(|_| !is_exact && !is_binary).unwrap_or(text);
        // Editors copy the attribute to their new file, where it may no longer fit the text.
        let value = match (wanted_type.and_then(|wanted| Self::scalar_of_type(bare, wanted)), previous) {
            (Some(typed), _) => typed,
            (_, Some(previous)) if previous.key_text(is_exact) == text => previous.clone(),
            (_, Some(old)) if is_exact && old.type_of() == Type::String => Self::from_written(bare, previous),
            _ if text.is_empty() => Self::Null,
            _ => Self::from_written(bare, previous),
        };
        value.with_tag(previous.and_then(Self::tag))
    }

    /// The value that `written` means for a key that held `previous`, whose tag it keeps.
    pub fn from_written(written: &[u8], previous: Option<&Self>) -> Self {
        let text = std::str::from_utf8(written).ok();
        let kept = match previous.map(Self::untagged) {
            Some(Self::Integer(_) | Self::Float(_)) => text.and_then(Self::number),
            Some(word) if word.is_bare_word() => text.and_then(Self::yaml_boolean),
            _ => None,
        };
        let same_type = || Self::scalar_of_type(written, previous?.type_of()).filter(|value| *value != Self::Null);
        kept.or_else(same_type).unwrap_or_else(|| Self::inferred(written)).with_tag(previous.and_then(Self::tag))
    }

    /// Booleans and numbers that print back identically are typed; other text is a string.
    fn inferred(written: &[u8]) -> Self {
        let Ok(text) = std::str::from_utf8(written) else { return Self::Bytes(written.into()) };
        match (text, Self::number(text)) {
            ("true" | "false", _) => Self::Bool(text == "true"),
            (_, Some(integer @ Self::Integer(_))) if text != "-0" => integer,
            (_, Some(float)) if text.parse().is_ok_and(|parsed| Self::float(parsed) == float) => float,
            _ => Self::string(text),
        }
    }

    fn scalar_of_type(written: &[u8], wanted: Type) -> Option<Self> {
        if wanted == Type::Bytes {
            return Some(Self::Bytes(written.into()));
        }
        let text = std::str::from_utf8(written).ok()?;
        match (wanted, text) {
            (Type::Null, "") => Some(Self::Null),
            (Type::Boolean, "true" | "false") => Some(Self::Bool(text == "true")),
            (Type::String, _) => Some(Self::string(text)),
            (Type::DateTime, _) if is_datetime(text) => Some(Self::DateTime(text.into())),
            (Type::Float, "inf" | "-inf" | "nan") => Some(Self::Float(text.into())),
            (Type::Float, _) => match Self::number(text)? {
                Self::Integer(digits) => Some(Self::Float(format!("{digits}.0").into())),
                float => Some(float),
            },
            (Type::Integer, _) => Self::number(text).filter(|number| number.type_of() == Type::Integer),
            _ => None,
        }
    }

    /// The scalar of type `wanted` whose text is `written`.
    pub fn parse_as(written: &[u8], wanted: Type) -> Result<Self> {
        Self::scalar_of_type(written, wanted).ok_or_else(|| {
            Error::invalid(format!("its text is not of type {}; write such a value first", wanted.name()))
        })
    }

    /// The same data as another type, if nothing is lost by that.
    pub fn converted_to(&self, wanted: Type) -> Result<Cow<'_, Self>> {
        let class = self.class().cloned();
        let converted = match (self, wanted) {
            _ if self.type_of() == wanted => return Ok(Cow::Borrowed(self)),
            (Self::List(list), Type::Map) => {
                let entries = list.numbered().map(|(number, item)| (number.to_string(), item.clone()));
                Self::Map(entries.collect::<super::Map>().with_class(class))
            }
            (Self::Map(map), Type::List) => {
                let mut list = List::default().with_class(class);
                for (key, item) in map.iter() {
                    let not_a_number = || Error::invalid("a list's entries must be named 0, 1, 2 and so on").under(key);
                    list.set_number(List::parse_number(key).ok_or_else(not_a_number)?, item.clone());
                }
                Self::List(list)
            }
            (Self::List(_) | Self::Map(_), _) => return Err(Error::invalid("a directory can only be a list or a map")),
            _ => Self::parse_as(self.scalar_bytes(), wanted)?,
        };
        Ok(Cow::Owned(converted.with_tag(self.tag())))
    }
}

impl List {
    /// An item's number from its name, which has no sign or leading zero.
    pub fn parse_number(name: &str) -> Option<u64> {
        name.parse().ok().filter(|_| name == "0" || !name.starts_with(['0', '+']))
    }
}
