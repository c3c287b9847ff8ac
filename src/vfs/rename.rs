//! Renaming: within a hash, between hashes, of a hash's file, and the renames that editors save by.

use std::ffi::OsStr;
use std::path::Path;
use std::sync::Arc;

use super::catalog::{is_examined, split_file_name};
use super::credentials::{Credentials, READ, WRITE};
use super::draft::{Draft, DraftText};
use super::keys::removal;
use super::remove::only_if_empty;
use super::scratch::{GRACE, Overlay, Scratch};
use super::table::NodeId;
use super::target::{Place, Target};
use super::{Caller, Ino, Vfs, editors};
use crate::error::{Error, ErrorKind, Result};
use crate::hash::Hash;
use crate::value::{Op, Step, Value};

/// One end of a rename.
struct End<'a> {
    parent: NodeId,
    directory: Arc<Target>,
    name: &'a OsStr,
}

impl Vfs {
    pub fn rename(&self, from: (Ino, &OsStr), to: (Ino, &OsStr), caller: Caller) -> Result<()> {
        let end = |(ino, name): (Ino, _)| {
            self.table.lock().locate(ino).map(|(parent, directory)| End { parent, directory, name })
        };
        let (from, to) = (end(from)?, end(to)?);
        let id = self.table.lock().child(from.parent, from.name);
        // A file may be renamed before it is closed.
        if let (Some(id), Some((ino, opener))) = (id, self.unfinished(from.parent, from.name))
            && super::process::descends_from(caller.pid, opener)
            && let Some((draft, _)) = { self.table.lock().inode(ino)?.draft.clone() }
        {
            self.save_draft(id, &draft, caller)?;
        }
        let source = self.resolve(from.parent, &from.directory, from.name)?;
        let moved = if source.is_directory() {
            self.move_directory(&source, &to, caller)
        } else {
            self.move_file(&from, &source, &to, caller)
        };
        moved.map_err(|error| match error.kind() {
            ErrorKind::Os(libc::EXDEV) => error,
            _ => self.refuse_name(to.parent, to.name, error, caller),
        })?;
        if let Some(id) = id {
            self.table.lock().rename(id, to.parent, to.name)?;
            self.renamed(id);
        }
        Ok(())
    }

    fn move_file(&self, from: &End<'_>, source: &Target, to: &End<'_>, caller: Caller) -> Result<()> {
        let is_secret_copy = matches!((source, &*to.directory), (Target::View(place, _), Target::Folder(_)) if place.hash.is_secret())
            && matches!(self.destination(&to.directory, to.name), Ok(Target::Plain(_, 0) | Target::Whole(_)));
        if self.is_editors_name(&to.directory, to.name) || is_secret_copy {
            return self.move_to_scratch(from, source, to, caller);
        }
        let destination = Arc::new(self.destination(&to.directory, to.name)?);
        match (source, &*destination) {
            (_, Target::Dir(_) | Target::Folder(_)) => return Err(ErrorKind::IsDirectory.into()),
            (Target::Key(source), Target::Key(destination)) => self.move_value(source, destination)?,
            (Target::View(place, own), Target::NewHash(path, codec))
                if source.whole_hash().is_some() && own == codec =>
            {
                self.rename_hash(&place.hash, path)?;
            }
            _ => match (self.stored_path(source), self.stored_path(&destination)) {
                (Some(old), Some(new)) => self.rename_stored(&old, &new, &destination)?,
                _ => self.move_text(from, source, to, &destination, caller)?,
            },
        }
        self.set_overlay(to.parent, to.name, None);
        Ok(())
    }

    /// Saves the source's text at the destination, then removes the source.
    fn move_text(
        &self,
        from: &End<'_>,
        source: &Target,
        to: &End<'_>,
        destination: &Arc<Target>,
        caller: Caller,
    ) -> Result<()> {
        let facts = self.facts(source, caller)?;
        if facts.kind != super::Kind::File {
            return Err(Error::new(ErrorKind::NotPermitted, "hashes cannot be or hold links and devices"));
        }
        // The kernel has checked only the directories, but this reads one file and writes another.
        let credentials = Credentials::of(caller);
        credentials.check(READ, facts.access)?;
        if let Ok(replaced) = self.facts(destination, caller) {
            credentials.check(WRITE, replaced.access)?;
        }
        let mut text = DraftText::default();
        if let Target::Scratch(scratch) = source {
            // From here on it never becomes a key, even if the save is refused.
            let mut draft = scratch.draft.lock();
            scratch.fate.lock().is_held = false;
            self.spool.forget(scratch);
            draft.refusal.clone().map_or(Ok(()), Err)?;
            (text.bytes, text.wanted_type, draft.is_unsaved) = (draft.bytes.clone(), draft.wanted_type, false);
        } else {
            text.bytes = self.content(source, caller)?.bytes.to_vec();
        }
        self.save(destination, &mut text, facts.access).map_err(|error| {
            let replaced = self.table.lock().child(to.parent, to.name);
            self.refuse_text(replaced.unwrap_or(to.parent), error, &text.bytes, caller)
        })?;
        match (source, destination.place()) {
            (Target::Key(place), Some(other)) if !place.is_in_same_hash(other) => other.hash.commit()?,
            (Target::View(place, _), other)
                if other.is_some_and(|other| !place.is_in_same_hash(other)) && self.is_temporary_hash(from, source) =>
            {
                self.hashes.remove(&place.hash, |_| Ok(()))?;
                self.file_changed(&place.hash.path(), None);
                return Ok(());
            }
            _ => {}
        }
        // The save may have been of a view that no longer has the source in it.
        self.remove_file(from.parent, from.name, source)
            .or_else(|error| if error.kind() == ErrorKind::NotFound { Ok(()) } else { Err(error) })
    }

    /// Whether a hash is only the first half of `jq ... > new.json && mv new.json app.json`.
    fn is_temporary_hash(&self, from: &End<'_>, source: &Target) -> bool {
        let is_named_so = from.name.to_str().is_some_and(editors::is_temporary_name);
        source
            .whole_hash()
            .is_some_and(|hash| is_named_so || hash.age_if_made_here().is_some_and(|age| age < GRACE * 5))
    }

    fn move_to_scratch(&self, from: &End<'_>, source: &Target, to: &End<'_>, caller: Caller) -> Result<()> {
        let scratch = match source {
            Target::Scratch(scratch) => scratch.clone(),
            _ => {
                let access = self.facts(source, caller)?.access;
                Credentials::of(caller).check(READ, access)?;
                Scratch::new(Draft::new(self.content(source, caller)?.bytes.to_vec(), access), None, false, caller)
            }
        };
        match source {
            Target::Key(_) | Target::Whole(_) | Target::Log(_) => self.hide(from.parent, from.name, None),
            _ => self.remove_file(from.parent, from.name, source)?,
        }
        self.set_overlay(to.parent, to.name, Some(Overlay::File(scratch)));
        Ok(())
    }

    fn move_value(&self, source: &Place, destination: &Place) -> Result<()> {
        // Renaming a file over a key is a write to that key.
        let arriving = |value: &Value, replaced: Option<&Value>| match replaced {
            Some(old) if value.is_container() => only_if_empty(old).map(|()| value.clone()),
            Some(old) if old.is_container() && !destination.path.is_empty() => Err(ErrorKind::IsDirectory.into()),
            Some(old) if *old != Value::Null && !old.is_container() => {
                Ok(self.key_value(&self.key_text(value), Some(old), None))
            }
            _ => Ok(value.clone()),
        };
        if !source.is_in_same_hash(destination) {
            let value = source.hash.read(|root| root.at(&source.path).cloned())?.ok_or(ErrorKind::NotFound)?;
            self.change_value(destination, |replaced| arriving(&value, replaced))?;
            destination.hash.commit()?;
            return self.remove_moved(source, &value);
        }
        let cursors = [source, destination].map(|place| place.hash.cursor(&place.path));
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

    /// Removes what was copied elsewhere, unless it has changed since.
    fn remove_moved(&self, source: &Place, copied: &Value) -> Result<()> {
        let is_unchanged = |now: &Value| {
            let cause = "it was copied, but another writer changed it meanwhile, so it also stays where it was";
            if now == copied { Ok(()) } else { Err(Error::new(ErrorKind::Locked, cause)) }
        };
        if !source.path.is_empty() || !copied.is_container() {
            return self.remove_value(source, is_unchanged);
        }
        self.hashes.remove(&source.hash, is_unchanged)?;
        self.file_changed(&source.hash.path(), None);
        Ok(())
    }

    fn move_directory(&self, source: &Target, to: &End<'_>, caller: Caller) -> Result<()> {
        let replaced = self.resolve_stored(&to.directory, to.name)?;
        if let (Target::Dir(place), Target::Dir(_)) = (source, &*to.directory) {
            Credentials::of(caller).check(READ, place.hash.access_and_time().0)?;
        }
        match (source, &*to.directory) {
            (Target::Dir(place), Target::Dir(directory)) if place.hash.read(Value::is_container)? => {
                self.move_value(place, &self.new_place(directory, to.name)?)?;
            }
            (Target::Dir(place), Target::Folder(folder)) => {
                replaced.map_or(Ok(()), |replaced| self.remove_directory(to.parent, to.name, &replaced))?;
                if place.path.is_empty() {
                    self.rename_hash(
                        &place.hash,
                        &self.free_hash_path(folder, to.name, &suffix_after_rename(&place.hash, to.name))?,
                    )?;
                } else if place.hash.is_secret() && !self.options.new_format.is_encrypted() {
                    return Err(Error::new(
                        ErrorKind::NotPermitted,
                        "the new hash would not be encrypted; copy it if that is meant",
                    ));
                } else {
                    let value = place.hash.read(|root| root.at(&place.path).cloned())?.ok_or(ErrorKind::NotFound)?;
                    self.make_hash(folder, to.name, &value, place.hash.access_and_time().0.mode, caller)?;
                    self.remove_moved(place, &value)?;
                }
            }
            (Target::Folder(old), Target::Folder(folder)) => {
                let new = folder.join(to.name);
                self.check_may_add(&new)?;
                replaced.map_or(Ok(()), |replaced| self.remove_directory(to.parent, to.name, &replaced))?;
                self.hashes.rename_folder(old, &new)?;
                self.drop_catalogs(old);
                self.own_rename(old, &new, None);
            }
            // `mv` then copies and removes.
            _ => return Err(ErrorKind::Os(libc::EXDEV).into()),
        }
        self.set_overlay(to.parent, to.name, None);
        Ok(())
    }

    fn rename_hash(&self, hash: &Arc<Hash>, to: &Path) -> Result<()> {
        let from = hash.path();
        self.hashes.rename(hash, to)?;
        self.own_rename(&from, to, None);
        self.hash_made(to);
        Ok(())
    }

    /// The path in the store of a file that a plain rename can move or replace.
    fn stored_path(&self, target: &Target) -> Option<std::path::PathBuf> {
        match target {
            Target::Plain(path, _) | Target::Whole(path) | Target::NewHash(path, _) => Some(path.clone()),
            Target::Log(file) => file.text_path(),
            _ => None,
        }
    }

    fn rename_stored(&self, from: &Path, to: &Path, destination: &Target) -> Result<()> {
        self.check_may_add(to)?;
        self.check_link_may_move(from)?;
        if let Target::NewHash(_, codec) = destination {
            codec.open(self.store.load(from)?.ok_or(ErrorKind::NotPermitted)?.bytes, &self.options.settings.keyring)?;
        }
        let is_pinned = self.with_catalog(from.parent().unwrap_or(from), |catalog| {
            catalog.is_pinned(from.file_name().unwrap_or_default())
        })?;
        self.store.rename(from, to)?;
        let has_extension = to.file_name().and_then(OsStr::to_str).and_then(split_file_name).is_some();
        self.own_rename(from, to, Some(is_pinned && !has_extension));
        Ok(())
    }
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
        None => format!(".{}", hash.codec()),
    }
}
