//! The data model. A `Value` is cheap to clone: containers are shared and copied on write, and a
//! format may leave them unparsed until first use. `diff` describes a change for formats to apply
//! in place; `merge` and `rebase` combine changes for `hash`.

mod align;
mod bare_word;
mod datetime;
mod delta;
mod lazy;
mod list;
mod map;
mod merge;
mod path;
mod pieces;
pub mod portable;
mod rebase;
mod retag;
mod scalar;
mod tag;

pub use datetime::{DateTimeKind, is_datetime};
pub use delta::{Delta, ListChange, MapChange, diff};
pub use lazy::LazySource;
pub use list::List;
pub use map::Map;
pub use merge::{Merged, follow, merge};
pub use path::{KeyPath, Op, Step, describe_path};
pub use rebase::rebase;
pub use retag::retag;
pub use scalar::Type;
pub use tag::Tagged;

/// Immutable text that is cheap to clone.
pub type Text = smol_str::SmolStr;

/// Equality ignores the order of map keys, and compares numbers by their digits.
#[derive(Clone, Debug, Default, PartialEq)]
pub enum Value {
    #[default]
    Null,
    Bool(bool),
    /// Decimal digits of any length, in JSON's grammar.
    Integer(Text),
    /// A number in JSON's grammar with a fraction or exponent, or `inf`, `-inf` or `nan`.
    Float(Text),
    String(Text),
    Bytes(std::sync::Arc<[u8]>),
    /// A date, a time or both, as RFC 3339 and TOML spell them.
    DateTime(Text),
    List(List),
    Map(Map),
    /// A scalar with a YAML tag. Maps and lists hold their tags themselves.
    Tagged(std::sync::Arc<Tagged>),
}

impl Value {
    pub fn string(text: impl Into<Text>) -> Self {
        Self::String(text.into())
    }

    pub fn integer(number: impl Into<i128>) -> Self {
        Self::Integer(smol_str::format_smolstr!("{}", number.into()))
    }

    /// The shortest digits that read back as `number`.
    pub fn float(number: f64) -> Self {
        Self::Float(if number.is_nan() { "nan".into() } else { smol_str::format_smolstr!("{number:?}") })
    }

    /// A string when `bytes` is UTF-8, else bytes.
    pub fn text_or_bytes(bytes: &[u8]) -> Self {
        std::str::from_utf8(bytes).map_or_else(|_| Self::Bytes(bytes.into()), Self::string)
    }

    pub fn empty_map() -> Self {
        Self::Map(Map::default())
    }

    pub fn is_container(&self) -> bool {
        matches!(self, Self::List(_) | Self::Map(_))
    }

    /// Whether it is a container that has been parsed or made, rather than one that waits for its first use.
    pub(crate) fn is_read(&self) -> bool {
        match self {
            Self::List(list) => list.is_read(),
            Self::Map(map) => map.is_read(),
            _ => false,
        }
    }

    /// The class of a Perl or PHP object.
    pub fn class(&self) -> Option<&Text> {
        match self {
            Self::List(list) => list.class(),
            Self::Map(map) => map.class(),
            _ => None,
        }
    }

    /// The entries of a map or the items of a list, in order; nothing for a scalar.
    pub fn children(&self) -> Box<dyn Iterator<Item = (Step, &Value)> + '_> {
        match self {
            Self::List(list) => Box::new(list.numbered().map(|(number, item)| (Step::Item(number), item))),
            Self::Map(map) => Box::new(map.iter().map(|(key, value)| (Step::Key(key.clone()), value))),
            _ => Box::new(std::iter::empty()),
        }
    }

    /// How many containers deep the value goes: 0 for a scalar.
    pub fn depth(&self) -> usize {
        usize::from(self.is_container()) + self.children().map(|(_, child)| child.depth()).max().unwrap_or(0)
    }

    pub fn child_count(&self) -> usize {
        match self {
            Self::List(list) => list.len(),
            Self::Map(map) => map.len(),
            _ => 0,
        }
    }

    pub fn with_class(self, class: Option<Text>) -> Self {
        match self {
            Self::List(list) => Self::List(list.with_class(class)),
            Self::Map(map) => Self::Map(map.with_class(class)),
            scalar => scalar,
        }
    }

    /// Like `is_identical`, but also true for containers that stand unchanged on the same text.
    pub fn is_plainly_same(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::List(one), Self::List(other)) => one.is_plainly_equal(other),
            (Self::Map(one), Self::Map(other)) => one.is_plainly_equal(other),
            _ => self == other,
        }
    }

    /// Whether both are the same scalar or the same shared container. Never looks inside one.
    pub fn is_identical(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::List(one), Self::List(other)) => one.is_identical(other),
            (Self::Map(one), Self::Map(other)) => one.is_identical(other),
            _ => self == other,
        }
    }
}
