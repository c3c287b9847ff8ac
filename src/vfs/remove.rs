//! Removing files and directories.

use std::ffi::OsStr;

use super::scratch::Overlay;
use super::table::NodeId;
use super::target::Target;
use super::{Caller, Ino, Vfs, editors, process};
use crate::error::{ErrorKind, Result};
use crate::value::Value;

pub fn only_if_empty(value: &Value) -> Result<()> {
    if value.is_container() && value.child_count() == 0 { Ok(()) } else { Err(ErrorKind::NotEmpty.into()) }
}

impl Vfs {
    pub fn unlink(&self, parent: Ino, name: &OsStr, caller: Caller) -> Result<()> {
        let (id, directory) = self.table.lock().locate(parent)?;
        let removed = match self.resolve(id, &directory, name) {
            Ok(Target::Key(place)) if self.is_about_to_replace(id, name, caller) => {
                self.hide(id, name, Some(place));
                Ok(())
            }
            Ok(target) => self.remove_file(id, name, &target),
            Err(_) if self.unfinished(id, name).is_some() => Ok(()),
            Err(error) => Err(error),
        };
        removed.map_err(|error| self.refuse_name(id, name, error, caller))?;
        self.table.lock().unlink(id, name);
        Ok(())
    }

    /// `install` and its like unlink a file in order to make it anew. `mv` also unlinks what it has
    /// copied to another filesystem, but it has read that first.
    fn is_about_to_replace(&self, parent: NodeId, name: &OsStr, caller: Caller) -> bool {
        let mut table = self.table.lock();
        let has_read_it =
            table.child(parent, name).is_some_and(|id| table.node(id).is_ok_and(|node| node.last_reader == caller.pid));
        drop(table);
        !has_read_it && editors::is_copier(&process::program(caller.pid))
    }

    pub(super) fn remove_file(&self, parent: NodeId, name: &OsStr, target: &Target) -> Result<()> {
        match target {
            Target::Key(place) => self.remove_value(place, |value| {
                if value.is_container() { Err(ErrorKind::IsDirectory.into()) } else { Ok(()) }
            })?,
            Target::View(..) => self.hide(parent, name, None),
            Target::Scratch(scratch) => {
                scratch.fate.lock().is_held = false;
                self.set_overlay(parent, name, None);
            }
            Target::Plain(path, _) => self.remove_plain(path)?,
            Target::Whole(path) => {
                let revision = self.store.stat(path)?.ok_or(ErrorKind::NotFound)?.revision;
                self.store.remove(path, revision)?.then_some(()).ok_or(ErrorKind::Locked)?;
                self.file_changed(path, None);
            }
            Target::Log(file) => self.remove_log_file(file)?,
            _ => return Err(ErrorKind::NotPermitted.into()),
        }
        Ok(())
    }

    pub fn rmdir(&self, parent: Ino, name: &OsStr, caller: Caller) -> Result<()> {
        let (id, directory) = self.table.lock().locate(parent)?;
        let target = self.resolve(id, &directory, name)?;
        self.remove_directory(id, name, &target).map_err(|error| self.refuse_name(id, name, error, caller))?;
        self.table.lock().unlink(id, name);
        Ok(())
    }

    /// Removes a directory if it is empty.
    pub(super) fn remove_directory(&self, parent: NodeId, name: &OsStr, target: &Target) -> Result<()> {
        let node = self.table.lock().child(parent, name);
        if node.is_some_and(|node| self.overlays(node).iter().any(|(_, overlay)| matches!(overlay, Overlay::File(_)))) {
            return Err(ErrorKind::NotEmpty.into());
        }
        match target {
            Target::Dir(place) if place.path.is_empty() => {
                self.hashes.remove(&place.hash, only_if_empty)?;
                self.file_changed(&place.hash.path(), None);
            }
            Target::Dir(place) => self.remove_value(place, only_if_empty)?,
            Target::Folder(path) => {
                self.store.remove_folder(path)?;
                self.file_changed(path, None);
            }
            Target::Log(file) => self.remove_log_file(file)?,
            _ => return Err(ErrorKind::NotPermitted.into()),
        }
        node.into_iter().for_each(|node| self.clear_overlays(node));
        Ok(())
    }
}
