//! `KeyName`: a key as the mount spells its path, such as `db/port` or `mirrors/0`.

use std::fmt;

use super::failure::{Failure, Outcome};
use super::typing::Typing;
use crate::error::{Error, ErrorKind, Result};
use crate::format::Codec;
use crate::key_names::{self, LongNames, TOP_SCALAR};
use crate::limits;
use crate::value::{KeyPath, List, Op, Step, Value};

/// Written to in a list, this name is a new last item.
const APPEND: &str = "+";

/// No names at all stand for the whole hash.
#[derive(Clone, Default)]
pub(super) struct KeyName(Vec<String>);

impl KeyName {
    pub fn parse(text: &str) -> Result<Self> {
        if text.is_empty() {
            return Err(Error::invalid("the key is empty; write . for the whole file, or %empty for the empty key"));
        }
        let names: Vec<String> = text.split('/').filter(|name| !["", "."].contains(name)).map(str::to_owned).collect();
        if names.iter().any(|name| name == "..") {
            return Err(Error::invalid("a path cannot go up; a key named .. is spelled %2E%2E"));
        }
        limits::check_depth(names.len())?;
        Ok(Self(names))
    }

    pub fn parse_below_top(text: &str) -> Result<Self> {
        let whole = || Error::invalid("this is the whole file; name its keys, or empty it with `set FILE .:={}`");
        Some(Self::parse(text)?).filter(|key| !key.0.is_empty()).ok_or_else(whole)
    }

    pub fn depth(&self) -> usize {
        self.0.len()
    }

    fn is_top_scalar(&self) -> bool {
        self.0 == [TOP_SCALAR]
    }

    pub fn find(&self, root: &Value) -> Outcome<(KeyPath, Value)> {
        match self.find_or_view(root)? {
            (path, value, None) => Ok((path, value)),
            _ => Err(Failure::missing_key(view_not_key().under(self))),
        }
    }

    /// As `find`, where the last name may be a view, as `db.yaml` is of `db`.
    pub fn find_or_view(&self, root: &Value) -> Outcome<(KeyPath, Value, Option<Codec>)> {
        let (mut path, mut value, mut view) = (KeyPath::new(), root.clone(), None);
        if self.is_top_scalar() && !root.is_container() {
            return Ok((path, value, view));
        }
        for (depth, name) in self.0.iter().enumerate() {
            let (stem, codec) = view_in(&value, name).filter(|_| depth + 1 == self.0.len()).unzip();
            let step = step_in(&value, stem.unwrap_or(name));
            let Some((child, step)) = step.and_then(|step| Some((value.peek(&step)?, step))) else {
                return Err(Failure::missing_key(Error::new(ErrorKind::NotFound, "there is no such key").under(self)));
            };
            path.push(step);
            (value, view) = (child, codec);
        }
        Ok((path, value, view))
    }

    /// Where a write to this name goes. Adds the maps on the way to it that `root` lacks.
    pub fn make_way(&self, root: &mut Value, typing: &Typing) -> Result<KeyPath> {
        let mut path = KeyPath::new();
        if self.is_top_scalar() && root.child_count() == 0 {
            *root = if root.is_container() { Value::Null } else { root.clone() };
            return Ok(path);
        }
        for name in &self.0 {
            let container = match root.at(&path) {
                // YAML's `db:` with nothing under it is null.
                None | Some(Value::Null) => {
                    let made = if name == APPEND { Value::List(List::default()) } else { Value::empty_map() };
                    let made = typing.fit(root, &path, made);
                    root.apply(&Op::Set(path.clone(), made.clone()))?;
                    made
                }
                Some(container) => container.clone(),
            };
            path.push(step_to_write(&container, name).map_err(|error| error.under(self))?);
        }
        Ok(path)
    }
}

impl fmt::Display for KeyName {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&if self.0.is_empty() { ".".into() } else { self.0.join("/") })
    }
}

fn view_not_key() -> Error {
    Error::invalid("this names a view of a map or list; for a key of that name, spell the last dot %2E")
}

fn view_in<'a>(container: &Value, name: &'a str) -> Option<(&'a str, Codec)> {
    let is_directory = |stem: &str| {
        let child = step_in(container, stem).and_then(|step| container.peek(&step));
        !stem.is_empty() && child.is_some_and(|child| child.is_container())
    };
    Codec::split_name(name).filter(|(stem, _)| is_directory(stem))
}

fn step_in(container: &Value, name: &str) -> Option<Step> {
    match container {
        Value::Map(map) if name != TOP_SCALAR => Some(Step::Key(LongNames::default().key_of(name, map))),
        Value::List(_) => List::parse_number(name).map(Step::Item),
        _ => None,
    }
}

fn step_to_write(container: &Value, name: &str) -> Result<Step> {
    if view_in(container, name).is_some() {
        return Err(view_not_key());
    }
    let step = match container {
        Value::List(list) if name == APPEND => {
            list.numbered().last().map_or(Some(0), |(last, _)| last.checked_add(1)).map(Step::Item)
        }
        _ => step_in(container, name),
    };
    match (step, container) {
        (Some(step), _) if !key_names::is_shortened(name) || container.child(&step).is_some() => Ok(step),
        (Some(_), _) => Err(Error::invalid("no key has this shortened name; give the whole key")),
        (None, Value::Map(_)) => {
            Err(Error::invalid("only an empty hash can be given a %value; spell the key %25value"))
        }
        (None, Value::List(_)) => Err(Error::invalid("this is a list; name an item by its number, or a new one by +")),
        (None, _) => Err(Error::new(ErrorKind::NotDirectory, "a key on the way holds a single value; remove it first")),
    }
}
