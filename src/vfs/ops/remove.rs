//! Removing files and directories.

use std::ffi::OsStr;

use crate::error::{ErrorKind, Result};
use crate::vfs::Vfs;
use crate::vfs::caller::Caller;
use crate::vfs::kernel::{Found, Ino};
use crate::vfs::tree::SharedItem;

impl Vfs {
    pub fn unlink(&self, parent: Ino, name: &OsStr, caller: Caller) -> Result<()> {
        self.remove(parent, name, caller, |directory| {
            let node = self.kernel.child(&directory.node, name);
            let Some(item) = self.claim(&directory.node, name)? else {
                return node
                    .and_then(|node| self.unfinished(&node))
                    .map(drop)
                    .ok_or_else(|| ErrorKind::NotFound.into());
            };
            // Unlinking a view changes nothing.
            let _admissions =
                self.admit(directory, item.backing_file().filter(|_| item.codec().is_none()), false, caller)?;
            self.remove_store_lock(&item, caller)?;
            self.editors.unlink(&directory.node, name, &item, node.as_deref(), caller)
        })
    }

    pub fn rmdir(&self, parent: Ino, name: &OsStr, caller: Caller) -> Result<()> {
        self.remove(parent, name, caller, |directory| {
            let item = self.resolve(&directory.node, name)?.ok_or(ErrorKind::NotFound)?;
            let _admissions = self.admit(directory, item.backing_file(), directory.item.place().is_none(), caller)?;
            self.editors.replacements.remembering(&item, caller, || self.remove_directory(directory, name, &item))
        })
    }

    fn remove(
        &self,
        parent: Ino,
        name: &OsStr,
        caller: Caller,
        remove: impl FnOnce(&Found) -> Result<()>,
    ) -> Result<()> {
        let directory = self.locate(parent)?;
        remove(&directory).map_err(|error| self.refusals.at_name(&directory.node, name, error, caller.uid))?;
        self.kernel.unlink(&directory.node, name);
        Ok(())
    }

    /// Removes a directory if it is empty.
    pub(super) fn remove_directory(&self, parent: &Found, name: &OsStr, item: &SharedItem) -> Result<()> {
        let node = self.kernel.child(&parent.node, name);
        if !item.is_directory() {
            return Err(ErrorKind::NotDirectory.into());
        }
        if node.as_ref().is_some_and(|node| self.editors.has_files(node)) {
            return Err(ErrorKind::NotEmpty.into());
        }
        item.remove()?;
        node.inspect(|node| self.editors.clear(node));
        Ok(())
    }
}
