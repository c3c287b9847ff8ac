//! `NewItem`: the name `+` in a list. Each writer of it adds an item of its own at the end, so the
//! name never exists. `+.json` and the like add a map or list.

use std::sync::Arc;

use parking_lot::Mutex;

use super::key::Key;
use crate::error::{ErrorKind, Result};
use crate::format::{Bytes, Codec};
use crate::hash::Cursor;
use crate::store::Access;
use crate::value::{Op, Value};
use crate::vfs::caller::Caller;
use crate::vfs::tree::attributes::Attributes;
use crate::vfs::tree::item::{Destination, Item, Likeness, Save, SharedItem, Style};
use crate::vfs::tree::place::{Place, end_of_list};

pub const NEW_ITEM: &str = "+";

pub struct NewItem {
    pub list: Place,
    codec: Option<Codec>,
}

struct Appender {
    item: Arc<NewItem>,
    list: Cursor,
    /// The item that this writer added, which its later saves replace.
    added: Option<Cursor>,
}

impl NewItem {
    /// `None` unless `name` is `+`, with or without a format's extension.
    pub fn named(list: &Place, name: &str) -> Option<Self> {
        let (stem, codec) = Codec::split_name(name).map_or((name, None), |(stem, codec)| (stem, Some(codec)));
        (stem == NEW_ITEM).then(|| Self { list: list.clone(), codec })
    }

    fn parse(&self, codec: &Codec, text: &[u8]) -> Result<Value> {
        let document = codec.open(Bytes::copy_from_slice(text), &self.list.context.options.settings.keyring)?;
        Ok(document.value().clone())
    }
}

impl Item for NewItem {
    fn style(&self) -> Style {
        Style::Whole
    }

    fn likeness(&self, later: &dyn Item) -> Likeness {
        Likeness::same_if(
            later.as_kind::<Self>().is_some_and(|later| later.list == self.list && later.codec == self.codec),
        )
    }

    fn attributes(&self, _: Caller) -> Result<Attributes> {
        Err(ErrorKind::NotFound.into())
    }

    fn access(&self) -> Option<Access> {
        Key(self.list.clone()).access()
    }

    fn is_secret(&self) -> bool {
        self.list.hash.is_secret()
    }

    fn place(&self) -> Option<&Place> {
        Some(&self.list)
    }

    fn codec(&self) -> Option<&Codec> {
        self.codec.as_ref()
    }

    fn destination(self: Arc<Self>) -> Result<Box<dyn Destination>> {
        Ok(Box::new(Appender { list: self.list.hash.cursor(&self.list.path), item: self, added: None }))
    }
}

impl Destination for Appender {
    fn save(&mut self, save: &Save<'_>) -> Result<Option<SharedItem>> {
        let (list, made) = (&self.item.list, Mutex::new(None));
        let parsed = self.item.codec.as_ref().map(|codec| self.item.parse(codec, save.text)).transpose()?;
        let schema = list.hash.schema();
        list.hash.edit(|root| {
            let path = self.added.as_ref().map_or_else(|| end_of_list(root, self.list.path()?), Cursor::path)?;
            let key = Key(Place { path: path.clone(), ..list.clone() });
            let value = parsed.clone().unwrap_or_else(|| key.value_of(save.text, None, save.labels.wanted_type));
            let value = match (&parsed, save.labels.wanted_type) {
                (None, None) => schema.fit(root, &path, value, key.without_newline(save.text)),
                _ => value,
            };
            *made.lock() = Some(path.clone());
            Ok(vec![Op::Set(path, save.labels.tagged(value))])
        })?;
        self.added = made.into_inner().map(|path| list.hash.cursor(&path));
        Ok(None)
    }
}
