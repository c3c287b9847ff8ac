//! Moving data as it is: a value within a hash or to another, and a hash's file.

use std::ffi::OsStr;
use std::path::Path;
use std::sync::Arc;

use super::catalog::{is_examined, split_file_name};
use super::context::Context;
use super::kinds::{Folder, Key};
use super::place::{Place, end_of_list, only_if_empty, removal};
use crate::error::{Error, ErrorKind, Result};
use crate::hash::Hash;
use crate::store::Access;
use crate::value::{Op, Step, Value};
use crate::vfs::caller::Caller;

/// Between hashes the target is committed, in every mode, before the source is removed.
pub fn move_value(source: &Place, target: &Place) -> Result<()> {
    // Renaming a file over a key is a write to that key, unless it brings a tag.
    let key = Key(target.clone());
    let arriving = |value: &Value, replaced: Option<&Value>| match replaced {
        Some(old) if value.is_container() => only_if_empty(old).map(|()| value.clone()),
        Some(old) if old.is_container() && !target.is_top() => Err(ErrorKind::IsDirectory.into()),
        Some(old) if *old != Value::Null && !old.is_container() && value.tag().is_none() => {
            Ok(key.value_of(&key.text_of(value), Some(old), None))
        }
        _ => Ok(value.clone()),
    };
    if !source.is_in_same_hash(target) {
        let value = source.value()?.ok_or(ErrorKind::NotFound)?;
        source.check_removable()?;
        target.change(|replaced| arriving(&value, replaced))?;
        target.hash.commit()?;
        return remove_moved(source, &value);
    }
    let cursors = [source, target].map(|place| place.hash.cursor(&place.path));
    source.hash.edit(|root| {
        let (from, to) = (cursors[0].path()?, cursors[1].path()?);
        let (value, replaced) = (root.at(&from).ok_or(ErrorKind::NotFound)?, root.at(&to));
        Ok(match (from.split_last(), to.split_last(), replaced) {
            _ if from == to => Vec::new(),
            (Some((_, here)), Some((Step::Key(key), there)), None) if here == there => {
                vec![Op::Rename(from.clone(), key.clone())]
            }
            _ => vec![removal(from.clone()), Op::Set(to.clone(), arriving(value, replaced)?)],
        })
    })
}

/// As `move_value`, to a new item at the end of `list`.
pub fn move_to_end(source: &Place, list: &Place) -> Result<()> {
    let cursors = [source, list].map(|place| place.hash.cursor(&place.path));
    if !source.is_in_same_hash(list) {
        let value = source.value()?.ok_or(ErrorKind::NotFound)?;
        list.hash.edit(|root| Ok(vec![Op::Set(end_of_list(root, cursors[1].path()?)?, value.clone())]))?;
        list.hash.commit()?;
        return remove_moved(source, &value);
    }
    source.hash.edit(|root| {
        let from = cursors[0].path()?;
        let value = root.at(&from).ok_or(ErrorKind::NotFound)?.clone();
        Ok(vec![Op::Set(end_of_list(root, cursors[1].path()?)?, value), removal(from)])
    })
}

/// Removes what was copied elsewhere, unless it has changed since.
fn remove_moved(source: &Place, copied: &Value) -> Result<()> {
    let is_unchanged = |now: &Value| {
        let cause = "it was copied, but another writer changed it meanwhile, so it also stays where it was";
        if now == copied { Ok(()) } else { Err(Error::new(ErrorKind::Locked, cause)) }
    };
    if source.is_top() && copied.is_container() {
        source.remove_hash(is_unchanged)
    } else {
        source.remove(is_unchanged)
    }
}

/// Renames a hash, or makes a hash of its own of a map or list.
pub fn move_to_folder(source: &Place, folder: &Folder, name: &OsStr, caller: Caller) -> Result<()> {
    let (context, hash) = (&source.context, &source.hash);
    if source.is_top() {
        return rename_hash(context, hash, &folder.free_hash_path(name, &suffix_after_rename(hash, name))?);
    }
    if hash.is_secret() && !context.options.new_format.is_encrypted() {
        return Err(Error::new(
            ErrorKind::NotPermitted,
            "the new hash would not be encrypted; copy it if that is meant",
        ));
    }
    let value = source.value()?.ok_or(ErrorKind::NotFound)?;
    source.check_removable()?;
    folder.make_hash(name, &value, Access { uid: caller.uid, gid: caller.gid, mode: hash.access_and_time().0.mode })?;
    remove_moved(source, &value)
}

pub fn rename_hash(context: &Context, hash: &Arc<Hash>, to: &Path) -> Result<()> {
    let from = hash.path();
    context.hashes.rename(hash, to)?;
    context.renamed(&from, to, None);
    context.file_changed(to, Some(false));
    Ok(())
}

/// A file keeps its extension. One known by its content gets one only if its new name needs it.
fn suffix_after_rename(hash: &Hash, new_name: &OsStr) -> String {
    let path = hash.path();
    let file = path.file_name().and_then(OsStr::to_str).unwrap_or_default();
    match split_file_name(file) {
        Some((stem, _)) => file[stem.len()..].to_owned(),
        None if new_name.to_str().is_some_and(|name| is_examined(name) && split_file_name(name).is_none()) => {
            String::new()
        }
        None => format!(".{}", hash.codec().to_extension()),
    }
}
