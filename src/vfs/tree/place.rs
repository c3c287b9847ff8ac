//! `Place`: a value in a hash, with the changes that its directory, key file and views have in common.

use std::sync::Arc;

use super::attributes::AttributeChange;
use super::context::Context;
use super::labels::{Predecessor, parse_tag};
use crate::error::{ErrorKind, Result};
use crate::hash::{CommitMode, Hash};
use crate::store::Access;
use crate::value::{KeyPath, Op, Step, Value};

#[derive(Clone)]
pub struct Place {
    pub context: Arc<Context>,
    pub hash: Arc<Hash>,
    pub path: KeyPath,
}

/// Removing a hash's single value leaves it empty.
pub fn removal(path: KeyPath) -> Op {
    if path.is_empty() { Op::Set(path, Value::empty_map()) } else { Op::Remove(path) }
}

/// Where an item goes that is added to the list at `path`.
pub fn end_of_list(root: &Value, mut path: KeyPath) -> Result<KeyPath> {
    let Some(Value::List(list)) = root.at(&path) else { return Err(ErrorKind::NotFound.into()) };
    let after_last = || list.numbered().last().map_or(Some(0), |(number, _)| number.checked_add(1));
    let number = if list.has_gaps() { after_last() } else { Some(list.len() as u64) };
    path.push(Step::Item(number.ok_or(ErrorKind::TooLarge)?));
    Ok(path)
}

pub fn only_if_empty(value: &Value) -> Result<()> {
    if value.is_container() && value.child_count() == 0 { Ok(()) } else { Err(ErrorKind::NotEmpty.into()) }
}

impl PartialEq for Place {
    fn eq(&self, other: &Self) -> bool {
        self.is_in_same_hash(other) && self.path == other.path
    }
}

impl Place {
    pub fn top(context: &Arc<Context>, hash: Arc<Hash>) -> Self {
        Self { context: context.clone(), hash, path: Vec::new() }
    }

    pub fn child(&self, step: Step) -> Self {
        let path = [self.path.as_slice(), &[step]].concat();
        Self { context: self.context.clone(), hash: self.hash.clone(), path }
    }

    pub fn is_top(&self) -> bool {
        self.path.is_empty()
    }

    /// Catches up with a remote store for a writer, and fails if that would refuse the save. Shells
    /// report an error from open, but not one from close.
    pub fn consult_store(&self) -> Result<()> {
        let may_stage = self.context.options.settings.commit == CommitMode::Manual;
        match (!self.context.is_local()).then(|| self.hash.catch_up()) {
            Some(Err(error)) if !may_stage => Err(error),
            _ => Ok(()),
        }
    }

    pub fn is_in_same_hash(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.hash, &other.hash)
    }

    pub fn value(&self) -> Result<Option<Value>> {
        self.hash.read(|root| root.at(&self.path).cloned())
    }

    /// Applies what `plan` derives from the hash's value. A key that this makes in the place of a
    /// `predecessor` gets that one's comment and position back.
    pub fn edit(
        &self,
        predecessor: Option<&Predecessor>,
        plan: impl Fn(&Value) -> Result<Vec<Op>> + Sync,
    ) -> Result<()> {
        match predecessor {
            Some(predecessor) => self.hash.edit_reviving(&self.path, &predecessor.texts, plan),
            None => self.hash.edit(plan),
        }
    }

    /// Replaces what is here with what `change` makes of it.
    pub fn change(&self, change: impl Fn(Option<&Value>) -> Result<Value> + Sync) -> Result<()> {
        self.change_reviving(None, change)
    }

    pub fn change_reviving(
        &self,
        predecessor: Option<&Predecessor>,
        change: impl Fn(Option<&Value>) -> Result<Value> + Sync,
    ) -> Result<()> {
        let cursor = self.hash.cursor(&self.path);
        self.edit(predecessor, |root| {
            let path = cursor.path()?;
            let value = change(root.at(&path))?;
            Ok(Vec::from_iter((Some(&value) != root.at(&path)).then_some(Op::Set(path, value))))
        })
    }

    /// The attribute `user.tag`.
    pub fn tag(&self) -> Result<Option<Vec<u8>>> {
        Ok(self.value()?.and_then(|value| Some(value.tag()?.as_bytes().into())))
    }

    /// `None` removes the attribute.
    pub fn set_tag(&self, attribute: Option<&[u8]>) -> Result<()> {
        let tag = attribute.and_then(parse_tag);
        self.change(|old| match old.ok_or(ErrorKind::NotFound)? {
            old if old.tag().is_none() && attribute.is_none() => Err(ErrorKind::NoAttribute.into()),
            old => Ok(old.clone().with_tag(tag.as_ref())),
        })
    }

    /// Removes what is here, if `may_go` accepts it.
    pub fn remove(&self, may_go: impl Fn(&Value) -> Result<()> + Sync) -> Result<()> {
        let cursor = self.hash.cursor(&self.path);
        self.hash.edit(|root| {
            let path = cursor.path()?;
            may_go(root.at(&path).ok_or(ErrorKind::NotFound)?)?;
            Ok(vec![removal(path)])
        })
    }

    /// Whether the schema lets what is here go. A move asks before it has changed anything.
    pub fn check_removable(&self) -> Result<()> {
        if self.is_top() { Ok(()) } else { self.hash.check_allowed(&removal(self.path.clone())) }
    }

    /// Removes the hash's file, if `may_go` accepts its value.
    pub fn remove_hash(&self, may_go: impl Fn(&Value) -> Result<()>) -> Result<()> {
        self.context.hashes.remove(&self.hash, may_go)?;
        self.context.file_changed(&self.hash.path(), None);
        Ok(())
    }

    /// Changes the owner and mode of the hash's file. The mode bits in `kept` stay as they are.
    pub fn change_access(&self, change: &AttributeChange, kept: u32) -> Result<()> {
        let old = self.hash.access_and_time().0;
        let new = change.applied_to(old);
        self.hash.set_access(Access { mode: new.mode & !kept | old.mode & kept, ..new })
    }
}
