//! `Labels`: what a writer has said of a file besides its text. They wait with the text, and only a
//! key makes use of them.

use std::sync::Arc;

use crate::error::{Error, Result};
use crate::hash::EarlierText;
use crate::store::Hold;
use crate::value::{Text, Type, Value};

pub const TYPE: &str = "user.type";
pub const TAG: &str = "user.tag";

#[derive(Clone, Default)]
pub struct Labels {
    pub wanted_type: Option<Type>,
    /// Without one, the key keeps the tag that it has.
    pub wanted_tag: Option<Text>,
    /// The file was made with `O_EXCL`, so the save fails if another writer has made it meanwhile.
    pub must_be_new: bool,
    /// Until then, other machines cannot make it with `O_EXCL`.
    pub claim: Option<Arc<Hold>>,
    pub predecessor: Option<Predecessor>,
}

/// A key that was unlinked, and that a new file of its name is taken to replace.
#[derive(Clone)]
pub struct Predecessor {
    pub value: Value,
    /// Versions of the backing file that may still have the key's comment and place.
    pub texts: Vec<EarlierText>,
    /// It counts only if the new file has the very same text.
    pub is_for_same_text: bool,
}

impl Labels {
    /// Takes an extended attribute of a file. False if it is not one that waits for the text.
    pub fn set(&mut self, name: &str, value: &[u8]) -> Result<bool> {
        match name {
            TYPE => self.wanted_type = Some(parse_type(value, false)?),
            TAG => self.wanted_tag = parse_tag(value),
            _ => return Ok(false),
        }
        Ok(true)
    }

    /// The labels that go along when the text of the key that holds `value` is moved elsewhere.
    pub fn of(value: &Value) -> Self {
        Self { wanted_tag: value.tag().cloned(), ..Self::default() }
    }

    pub fn tagged(&self, value: Value) -> Value {
        if self.wanted_tag.is_some() { value.with_tag(self.wanted_tag.as_ref()) } else { value }
    }
}

pub fn parse_type(name: &[u8], is_for_directory: bool) -> Result<Type> {
    let wanted = Type::from_name(String::from_utf8_lossy(name).trim_end())?;
    if is_for_directory != matches!(wanted, Type::List | Type::Map) {
        return Err(Error::invalid("a directory is a list or a map, and a file is of any other type"));
    }
    Ok(wanted)
}

/// An empty attribute is no tag. The hash checks the spelling when it stores one.
pub fn parse_tag(name: &[u8]) -> Option<Text> {
    Some(String::from_utf8_lossy(name).trim_end().into()).filter(|tag: &Text| !tag.is_empty())
}

/// Whether a file that is no key should take this attribute and forget it: a copy of a key brings
/// its labels along.
pub fn ignore(name: &str, value: Option<&[u8]>) -> bool {
    matches!(name, TYPE | TAG) && value.is_some()
}
