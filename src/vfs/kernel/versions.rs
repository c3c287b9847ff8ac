//! Who has an inode: the readers of one pinned version, or writers.

use super::cache::Ino;
use super::inodes::Found;
use super::state::Kernel;
use crate::error::{ErrorKind, Result};
use crate::hash::Content;
use crate::vfs::tree::Attributes;

impl Kernel {
    /// Adds a reader of the version in `attributes`, and says whether the page cache holds that
    /// already. `None` if the inode cannot serve it. `is_last_resort` waives what is only a risk.
    pub fn pin(&self, found: &Found, attributes: &Attributes, is_last_resort: bool) -> Result<Option<bool>> {
        let content = attributes.content.clone().ok_or(ErrorKind::Unavailable)?;
        let (version, mut table) = (content.tag, self.table.lock());
        let (inode, name) = table.inode_and_name(found.ino)?;
        let has_other = inode.readers > 0 && inode.pinned.as_ref().is_some_and(|(pinned, _)| pinned.tag != version);
        let is_risky = inode.size != Some(attributes.size) || (name.is_lock_target && inode.readers > 0);
        if inode.writers > 0 || has_other || (is_risky && !is_last_resort) {
            return Ok(None);
        }
        if inode.pinned.as_ref().is_none_or(|(pinned, _)| pinned.tag != version) {
            inode.pinned = Some((content, name.describe(attributes)));
        }
        inode.readers += 1;
        inode.page_cache_version.take_if(|cached| *cached != version);
        let (keeps_cache, was_told_otherwise) =
            (inode.page_cache_version.is_some(), inode.reported_version != Some(version));
        let had_fresh_attr = std::mem::take(&mut inode.has_fresh_attr);
        drop(table);
        if was_told_otherwise || had_fresh_attr {
            self.drop_attributes(&[found.ino]);
        }
        Ok(Some(keeps_cache))
    }

    /// The pinned version, for a read. Only now is it sure that the open has emptied the page cache.
    pub fn read_pinned(&self, ino: Ino) -> Option<Content> {
        let mut table = self.table.lock();
        let inode = table.inode(ino).ok()?;
        let content = inode.pinned.as_ref()?.0.clone();
        debug_assert!(inode.page_cache_version.is_none_or(|cached| cached == content.tag));
        inode.page_cache_version = Some(content.tag).filter(|_| inode.writers == 0);
        Some(content)
    }

    pub fn unpin(&self, ino: Ino, was_locker: bool) {
        if let Ok(inode) = self.table.lock().inode(ino) {
            debug_assert!(inode.readers > 0 && inode.pinned.is_some());
            inode.readers -= 1;
            inode.lockers -= u32::from(was_locker);
            inode.pinned.take_if(|_| inode.readers == 0);
        }
    }

    /// Notes that a name is being locked, and whether by a reader of this inode that has not before.
    pub fn add_locker(&self, ino: Ino, is_new_reader: bool) {
        if let Ok((inode, name)) = self.table.lock().inode_and_name(ino) {
            name.is_lock_target = true;
            inode.lockers += u32::from(is_new_reader);
        }
    }

    /// Moves the inode's readers on to the version in `attributes`. False if one of them has not asked
    /// for a lock and may have read a part of the old one.
    pub fn repin(&self, ino: Ino, attributes: &Attributes) -> Result<bool> {
        let content = attributes.content.clone().ok_or(ErrorKind::Unavailable)?;
        let mut table = self.table.lock();
        let (inode, name) = table.inode_and_name(ino)?;
        if inode.pinned.as_ref().is_some_and(|(pinned, _)| pinned.tag == content.tag) {
            return Ok(true);
        }
        if inode.readers > inode.lockers && inode.page_cache_version.is_some() {
            return Ok(false);
        }
        (inode.pinned, inode.size, inode.page_cache_version) = (Some((content, name.describe(attributes))), None, None);
        drop(table);
        self.drop_pages(ino);
        Ok(true)
    }

    /// False if others have the inode, unless this is the last resort.
    pub fn add_writer(&self, ino: Ino, is_last_resort: bool) -> Result<bool> {
        let mut table = self.table.lock();
        let inode = table.inode(ino)?;
        let is_taken = inode.readers + inode.writers > 0;
        if is_taken && !is_last_resort {
            return Ok(false);
        }
        inode.pinned.take_if(|_| inode.readers == 0);
        inode.writers += 1;
        (inode.size, inode.is_size_disputed, inode.page_cache_version, inode.reported_version) =
            (None, is_taken, None, None);
        let had_fresh_attr = std::mem::take(&mut inode.has_fresh_attr);
        drop(table);
        if had_fresh_attr {
            self.drop_attributes(&[ino]);
        }
        Ok(true)
    }

    /// `size` is the one that the writer's own calls have left the kernel with, if that is known.
    pub fn remove_writer(&self, ino: Ino, size: Option<u64>) {
        if let Ok(inode) = self.table.lock().inode(ino) {
            debug_assert!(inode.writers > 0);
            inode.writers -= 1;
            inode.size = size.filter(|_| inode.writers == 0 && !inode.is_size_disputed);
        }
    }

    /// A write came after its draft had left the inode.
    pub fn forget_size(&self, ino: Ino) {
        if let Ok(inode) = self.table.lock().inode(ino) {
            (inode.size, inode.is_size_disputed) = (None, true);
        }
    }
}
