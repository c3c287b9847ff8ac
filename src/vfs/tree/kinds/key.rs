//! `Key`: a scalar of a hash, or one that is yet to be made, as a file that holds its text.

use std::sync::Arc;

use parking_lot::Mutex;

use crate::error::{Error, ErrorKind, Result};
use crate::hash::{Content, Cursor};
use crate::store::{Access, Hold};
use crate::value::{Op, Type, Value};
use crate::vfs::caller::Caller;
use crate::vfs::tree::attributes::Attributes;
use crate::vfs::tree::item::{Destination, Item, Likeness, Save, SharedItem, Style, no_such_attribute};
use crate::vfs::tree::labels::{TAG, TYPE, parse_type};
use crate::vfs::tree::place::Place;

pub struct Key(pub Place);

struct KeyDestination {
    key: Arc<Key>,
    cursor: Cursor,
    /// What this writer saved last, and whether its text ended without a newline.
    last_saved: Option<(Value, bool)>,
}

/// A list item and a map entry of one name are the same file.
pub fn likeness(place: &Place, later: Option<&Place>) -> Likeness {
    match later.filter(|later| later.is_in_same_hash(place)) {
        Some(later) if later.path != place.path => Likeness::Continued,
        later => Likeness::same_if(later.is_some()),
    }
}

impl Key {
    pub fn text_of(&self, value: &Value) -> Vec<u8> {
        value.key_text(self.0.context.options.exact)
    }

    pub(super) fn without_newline<'a>(&self, text: &'a [u8]) -> &'a [u8] {
        text.strip_suffix(b"\n").filter(|_| !self.0.context.options.exact).unwrap_or(text)
    }

    /// The value of this key if it holds `text` and held `previous`.
    pub fn value_of(&self, text: &[u8], previous: Option<&Value>, wanted_type: Option<Type>) -> Value {
        self.0.hash.key_value(text, previous, wanted_type, self.0.context.options.exact)
    }
}

impl Item for Key {
    fn style(&self) -> Style {
        Style::Whole
    }

    fn likeness(&self, later: &dyn Item) -> Likeness {
        likeness(&self.0, later.as_kind::<Self>().map(|later| &later.0))
    }

    fn attributes(&self, _: Caller) -> Result<Attributes> {
        let value = self.0.value()?.filter(|value| !value.is_container()).ok_or(ErrorKind::NotFound)?;
        let (access, modified) = self.0.hash.access_and_time();
        let access = Access { mode: access.mode & 0o666, ..access };
        Ok(Attributes::whole(Content::new(self.text_of(&value)), access, modified).watched())
    }

    fn access(&self) -> Option<Access> {
        let access = self.0.hash.access_and_time().0;
        Some(Access { mode: access.mode & 0o666, ..access })
    }

    fn is_secret(&self) -> bool {
        self.0.hash.is_secret()
    }

    fn place(&self) -> Option<&Place> {
        Some(&self.0)
    }

    fn claim(&self) -> Result<Option<Hold>> {
        let Place { context, hash, path } = &self.0;
        let Some(claim) = context.claim(&hash.path(), &format!("{path:?}"))? else { return Ok(None) };
        hash.catch_up()?;
        // An empty hash may be given a single value.
        if !path.is_empty() && self.0.value()?.is_some() { Err(ErrorKind::Exists.into()) } else { Ok(Some(claim)) }
    }

    fn destination(self: Arc<Self>) -> Result<Box<dyn Destination>> {
        if self.0.context.store.may_refuse(&self.0.hash.path()) {
            self.0.consult_store()?;
        }
        Ok(Box::new(KeyDestination { cursor: self.0.hash.cursor(&self.0.path), key: self, last_saved: None }))
    }

    fn remove(&self) -> Result<()> {
        self.0.remove(|value| if value.is_container() { Err(ErrorKind::IsDirectory.into()) } else { Ok(()) })
    }

    fn extended_attribute(&self, name: &str) -> Result<Option<Vec<u8>>> {
        Ok(match name {
            TYPE => self.0.value()?.map(|value| value.type_of().name().into()),
            TAG => self.0.tag()?,
            _ => None,
        })
    }

    fn extended_attribute_names(&self) -> Result<Vec<Vec<u8>>> {
        let is_set = |name: &&str| matches!(self.extended_attribute(name), Ok(Some(_)));
        Ok([TYPE, TAG].into_iter().filter(is_set).map(Vec::from).collect())
    }

    fn set_extended_attribute(&self, name: &str, value: Option<&[u8]>, _: i32) -> Result<()> {
        match (name, value) {
            (TYPE, Some(value)) => {
                let wanted = parse_type(value, false)?;
                self.0.change(|old| Ok(old.ok_or(ErrorKind::NotFound)?.converted_to(wanted)?.into_owned()))
            }
            (TAG, tag) => self.0.set_tag(tag),
            _ => Err(no_such_attribute(value)),
        }
    }
}

impl KeyDestination {
    /// What an append goes after. The newline that a key shows is not one that its writer wrote.
    fn text_before(&self, old: &Value) -> Vec<u8> {
        match &self.last_saved {
            Some((own, true)) if own == old => old.key_text(true),
            _ => self.key.text_of(old),
        }
    }
}

impl Destination for KeyDestination {
    fn save(&mut self, save: &Save<'_>) -> Result<Option<SharedItem>> {
        let (key, labels, saved) = (&self.key, save.labels, Mutex::new(None));
        let predecessor = labels
            .predecessor
            .as_ref()
            .filter(|old| !old.value.is_container() && (!old.is_for_same_text || key.text_of(&old.value) == save.text));
        let schema = key.0.hash.schema();
        let former_values = &key.0.context.former_values;
        let former = predecessor.and_then(|old| former_values.recall(&key.0, &old.value, save.text));
        let unlinked = predecessor.map(|old| &old.value);
        key.0.edit(predecessor, |root| {
            let path = self.cursor.path()?;
            // An empty hash may be given a single value.
            let now = root.at(&path).filter(|top| !(path.is_empty() && top.is_container() && top.child_count() == 0));
            if now.is_some_and(Value::is_container) {
                return Err(Error::new(ErrorKind::IsDirectory, "another writer made this key a directory meanwhile"));
            }
            if now.is_some() && labels.must_be_new {
                return Err(Error::new(ErrorKind::Exists, "another writer made this key meanwhile"));
            }
            let appended = now.zip(save.appended).map(|(now, appended)| [&self.text_before(now), appended].concat());
            let text = appended.as_deref().or(save.appended).unwrap_or(save.text);
            let value = key.value_of(text, now.or(former.as_ref()).or(unlinked), labels.wanted_type);
            let value = match labels.wanted_type {
                None => schema.fit(root, &path, value, key.without_newline(text)),
                Some(_) => value,
            };
            let value = labels.tagged(value);
            let retyped = now.or(unlinked).filter(|old| old.type_of() != value.type_of());
            *saved.lock() = Some((value.clone(), !text.ends_with(b"\n"), retyped.cloned()));
            Ok(Vec::from_iter((Some(&value) != now).then_some(Op::Set(path, value))))
        })?;
        self.last_saved = saved.into_inner().map(|(value, lacks_newline, retyped)| {
            retyped.inspect(|old| former_values.note(&key.0, old));
            (value, lacks_newline)
        });
        Ok(None)
    }
}
