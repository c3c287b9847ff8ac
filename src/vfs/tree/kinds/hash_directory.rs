//! `HashDirectory`: a map or list of a hash, or the top of a hash whatever its type.

use std::ffi::OsStr;
use std::sync::Arc;

use super::key::Key;
use super::new_item::{NEW_ITEM, NewItem};
use super::view::View;
use crate::error::{Error, ErrorKind, Result};
use crate::format::Codec;
use crate::key_names::{self, TOP_SCALAR};
use crate::value::{List, Step, Value};
use crate::vfs::caller::Caller;
use crate::vfs::tree::attributes::{AttributeChange, Attributes, Kind};
use crate::vfs::tree::item::{Item, Likeness, Names, NewDirectory, SharedItem, Style, no_such_attribute};
use crate::vfs::tree::labels::{TAG, TYPE, parse_type};
use crate::vfs::tree::place::{Place, end_of_list, only_if_empty};

const CLASS: &str = "user.class";

pub struct HashDirectory(pub Place);

impl HashDirectory {
    fn step_of(&self, container: &Value, name: &str) -> Option<Step> {
        match container {
            Value::Map(map) => Some(Step::Key(self.0.context.long_names.key_of(name, map))),
            Value::List(_) => List::parse_number(name).map(Step::Item),
            _ => None,
        }
    }

    fn child_in(&self, root: &Value, name: &str) -> Option<SharedItem> {
        let place = &self.0;
        let value = root.at(&place.path)?;
        let view = match value {
            Value::Map(map) => key_names::view_of_sibling(name, map, &place.context.long_names),
            Value::List(_) => Codec::split_name(name),
            _ if place.is_top() && name == TOP_SCALAR => return Some(Arc::new(Key(place.clone()))),
            _ => return None,
        };
        let step = self.step_of(value, view.as_ref().map_or(name, |(stem, _)| stem)).filter(|_| name != TOP_SCALAR)?;
        Some(match (value.child(&step)?.is_container(), view) {
            (true, Some((_, codec))) => Arc::new(View { place: place.child(step), codec }),
            (true, None) => Arc::new(Self(place.child(step))),
            (false, None) => Arc::new(Key(place.child(step))),
            (false, Some(_)) => return None,
        })
    }

    /// The place of the entry or item that `name` would add.
    pub fn new_place(&self, name: &OsStr) -> Result<Place> {
        let name = name.to_str().ok_or_else(|| Error::invalid("a key must be UTF-8 text; use another name"))?;
        let place = &self.0;
        place.hash.read(|root| {
            let container = root.at(&place.path).ok_or(ErrorKind::NotFound)?;
            match self.step_of(container, name) {
                _ if name == TOP_SCALAR && place.is_top() && container.child_count() == 0 => Ok(place.clone()),
                _ if name == TOP_SCALAR => {
                    Err(Error::invalid("only an empty hash can be given a %value; spell the key %25value"))
                }
                Some(step) => Ok(place.child(step)),
                None if name == NEW_ITEM && container.is_container() => {
                    Ok(Place { path: end_of_list(root, place.path.clone())?, ..place.clone() })
                }
                None if container.is_container() => {
                    Err(Error::invalid("this is a list, whose items are named 0, 1, 2 and so on; + adds one"))
                }
                None => Err(Error::invalid("this hash is a single value; remove %value before adding keys")),
            }
        })?
    }

    /// In a map, `+` is a key like any other.
    pub fn new_item(&self, name: &OsStr) -> Result<Option<NewItem>> {
        let Some(item) = name.to_str().and_then(|name| NewItem::named(&self.0, name)) else { return Ok(None) };
        Ok(matches!(self.0.value()?, Some(Value::List(_))).then_some(item))
    }

    /// The directory of a single value holds it as a map would.
    fn container(&self) -> Result<Value> {
        Ok(self.0.value()?.filter(Value::is_container).unwrap_or_else(Value::empty_map))
    }
}

impl Item for HashDirectory {
    fn style(&self) -> Style {
        Style::Directory
    }

    fn likeness(&self, later: &dyn Item) -> Likeness {
        super::key::likeness(&self.0, later.as_kind::<Self>().map(|later| &later.0))
    }

    fn attributes(&self, _: Caller) -> Result<Attributes> {
        let place = &self.0;
        if !place.is_top() && !place.hash.read(|root| root.at(&place.path).is_some_and(Value::is_container))? {
            return Err(ErrorKind::NotFound.into());
        }
        // A watch gives no other sign of itself, and keys can be reported only against an earlier version.
        place.context.hashes.load_ahead(&place.hash);
        let (access, modified) = place.hash.access_and_time();
        Ok(Attributes::directory_for(access, modified).watched())
    }

    fn is_secret(&self) -> bool {
        self.0.hash.is_secret()
    }

    fn place(&self) -> Option<&Place> {
        Some(&self.0)
    }

    fn child(&self, name: &OsStr) -> Result<Option<SharedItem>> {
        name.to_str().map_or(Ok(None), |name| self.0.hash.read(|root| self.child_in(root, name)))
    }

    fn new_child(&self, name: &OsStr) -> Result<SharedItem> {
        match self.new_item(name)? {
            Some(item) => Ok(Arc::new(item)),
            None => Ok(Arc::new(Key(self.new_place(name)?))),
        }
    }

    fn children(&self) -> Result<Names> {
        let (place, long_names) = (&self.0, &self.0.context.long_names);
        let kind = |value: &Value| if value.is_container() { Kind::Directory } else { Kind::File };
        place.hash.read(|root| match root.at(&place.path) {
            Some(Value::Map(map)) => {
                map.iter().map(|(key, value)| (long_names.name_of(key, map).into_owned().into(), kind(value))).collect()
            }
            Some(Value::List(list)) => {
                list.numbered().map(|(number, item)| (number.to_string().into(), kind(item))).collect()
            }
            Some(_) if place.is_top() => vec![(TOP_SCALAR.into(), Kind::File)],
            _ => Vec::new(),
        })
    }

    fn is_name_stable(&self, name: &OsStr) -> bool {
        name != NEW_ITEM && name.to_str().is_some_and(key_names::is_stable)
    }

    fn make_directory(&self, name: &OsStr, new: &NewDirectory) -> Result<()> {
        let predecessor = new.predecessor.as_ref().filter(|predecessor| predecessor.value.is_container());
        let (place, schema) = (self.new_place(name)?, self.0.hash.schema());
        let empty = schema.fit(&place.hash.read(Value::clone)?, &place.path, Value::empty_map(), b"");
        place.change_reviving(predecessor, |old| match old {
            Some(old) if old.is_container() || !new.replaces_file => Err(ErrorKind::Exists.into()),
            _ => Ok(predecessor.map_or(&empty, |predecessor| &predecessor.value).clone()),
        })
    }

    fn remove(&self) -> Result<()> {
        if self.0.is_top() { self.0.remove_hash(only_if_empty) } else { self.0.remove(only_if_empty) }
    }

    /// A directory's search bits say nothing about its file.
    fn change_attributes(&self, change: &AttributeChange) -> Result<()> {
        if self.0.is_top() { self.0.change_access(change, 0o111) } else { Ok(()) }
    }

    fn extended_attribute(&self, name: &str) -> Result<Option<Vec<u8>>> {
        Ok(match name {
            TYPE => Some(self.container()?.type_of().name().into()),
            TAG => self.0.tag()?,
            CLASS => self.container()?.class().map(|class| class.as_bytes().into()),
            _ => None,
        })
    }

    fn extended_attribute_names(&self) -> Result<Vec<Vec<u8>>> {
        let is_set = |name: &&str| matches!(self.extended_attribute(name), Ok(Some(_)));
        Ok([TYPE, CLASS, TAG].into_iter().filter(is_set).map(Vec::from).collect())
    }

    fn set_extended_attribute(&self, name: &str, value: Option<&[u8]>, _: i32) -> Result<()> {
        match (name, value) {
            (TYPE, Some(value)) => {
                let wanted = parse_type(value, true)?;
                self.0.change(|old| match old.ok_or(ErrorKind::NotFound)? {
                    single if !single.is_container() => Ok(single.clone()),
                    old => Ok(old.converted_to(wanted)?.into_owned()),
                })
            }
            (CLASS, class) => {
                let class = class.filter(|class| !class.is_empty()).map(|class| String::from_utf8_lossy(class).into());
                self.0.change(|old| Ok(old.ok_or(ErrorKind::NotFound)?.clone().with_class(class.clone())))
            }
            (TAG, tag) => self.0.set_tag(tag),
            _ => Err(no_such_attribute(value)),
        }
    }
}
