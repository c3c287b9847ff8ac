//! Tags: YAML's marks on a value, such as `!Ref` or `!secret`, which tell the file's program how to
//! read it. A map or list holds its own tag, and a scalar with one is a `Value::Tagged`. A format
//! without tags is never given any: its views get `without_tags`, and storing one there is refused.

use std::sync::Arc;

use super::{Delta, ListChange, MapChange, Text, Value};
use crate::error::{Error, Result};

#[derive(Clone, Debug)]
pub struct Tagged {
    tag: Text,
    /// Neither a container nor tagged itself.
    scalar: Value,
    /// The tag's program gets the scalar as text, so `0x1F` must not become `31` when it is moved.
    spelling: Option<Text>,
}

impl Tagged {
    pub fn scalar(&self) -> &Value {
        &self.scalar
    }

    /// What a format without tags answers when it is given one.
    pub fn refusal() -> Error {
        Error::invalid("only YAML can hold its tag; keep it in a YAML file, or remove the tag first")
    }
}

impl PartialEq for Tagged {
    fn eq(&self, other: &Self) -> bool {
        self.tag == other.tag && self.scalar == other.scalar
    }
}

impl Value {
    /// As YAML spells it: `!Ref`, `!!set` or `!<tag:example.org,2002:point>`.
    pub fn tag(&self) -> Option<&Text> {
        match self {
            Self::Tagged(tagged) => Some(&tagged.tag),
            Self::List(list) => list.tag(),
            Self::Map(map) => map.tag(),
            _ => None,
        }
    }

    pub fn with_tag(self, tag: Option<&Text>) -> Self {
        match (self, tag) {
            (value, _) if value.tag() == tag => value,
            (Self::List(list), _) => Self::List(list.with_tag(tag.cloned())),
            (Self::Map(map), _) => Self::Map(map.with_tag(tag.cloned())),
            (scalar, Some(tag)) => Self::tagged_scalar(tag.clone(), &scalar, scalar.spelling()),
            (scalar, None) => scalar.untagged().clone(),
        }
    }

    pub(crate) fn tagged_scalar(tag: Text, scalar: &Self, spelling: Option<&str>) -> Self {
        debug_assert!(!scalar.is_container());
        Self::Tagged(Arc::new(Tagged { tag, scalar: scalar.untagged().clone(), spelling: spelling.map(Text::new) }))
    }

    /// How a tagged scalar other than a string stood in the file that it was read from. A new null is
    /// no text, as in its key file.
    pub(crate) fn spelling(&self) -> Option<&str> {
        let Self::Tagged(tagged) = self else { return None };
        tagged.spelling.as_deref().or((tagged.scalar == Self::Null).then_some(""))
    }

    /// A scalar without its tag, to match on. A container is returned as it is.
    pub fn untagged(&self) -> &Self {
        if let Self::Tagged(tagged) = self { &tagged.scalar } else { self }
    }

    /// The value with no tag anywhere in it. Parts that had none stay shared.
    pub fn without_tags(&self) -> Self {
        self.stripped().unwrap_or_else(|| self.clone())
    }

    /// `None` if there is no tag to strip.
    fn stripped(&self) -> Option<Self> {
        let mut stripped = self.tag().map(|_| self.clone().with_tag(None));
        match self {
            Self::List(list) => {
                for (number, item) in list.numbered().filter_map(|(number, item)| Some((number, item.stripped()?))) {
                    if let Self::List(copy) = stripped.get_or_insert_with(|| self.clone()) {
                        copy.set_number(number, item);
                    }
                }
            }
            Self::Map(map) => {
                for (key, value) in map.iter().filter_map(|(key, value)| Some((key, value.stripped()?))) {
                    if let Self::Map(copy) = stripped.get_or_insert_with(|| self.clone()) {
                        copy.insert(key.clone(), value);
                    }
                }
            }
            _ => {}
        }
        stripped
    }

    /// The refusal of a format without tags, which names the first key that has one.
    pub fn check_untagged(&self) -> Result<()> {
        match self {
            _ if self.tag().is_some() => Err(Tagged::refusal()),
            Self::List(list) => list
                .numbered()
                .try_for_each(|(number, item)| item.check_untagged().map_err(|error| error.under(number))),
            Self::Map(map) => {
                map.iter().try_for_each(|(key, value)| value.check_untagged().map_err(|error| error.under(key)))
            }
            _ => Ok(()),
        }
    }
}

impl Delta {
    /// `Value::check_untagged` for each value that the change brings.
    pub(crate) fn check_untagged(&self) -> Result<()> {
        match self {
            Self::Replace(value) => value.check_untagged(),
            Self::Map(changes) => changes.iter().try_for_each(|change| match change {
                MapChange::Edit { key, delta } | MapChange::Rename { to: key, delta: Some(delta), .. } => {
                    delta.check_untagged().map_err(|error| error.under(key))
                }
                MapChange::Insert { key, value, .. } => value.check_untagged().map_err(|error| error.under(key)),
                MapChange::Remove { .. } | MapChange::Rename { .. } => Ok(()),
            }),
            Self::List(changes) => changes.iter().try_for_each(|change| match change {
                ListChange::Edit { index, delta } => delta.check_untagged().map_err(|error| error.under(index)),
                ListChange::Insert { before, value } => value.check_untagged().map_err(|error| error.under(before)),
                ListChange::Remove { .. } => Ok(()),
            }),
        }
    }
}
