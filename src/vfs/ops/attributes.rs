//! Changing attributes: size, mode, owner and times, and the extended attributes.

use std::ffi::OsStr;
use std::sync::Arc;

use crate::error::{ErrorKind, Result};
use crate::hash::CommitMode;
use crate::value::Tagged;
use crate::vfs::Vfs;
use crate::vfs::caller::Caller;
use crate::vfs::editors::Editors;
use crate::vfs::kernel::{Attr, Found, Ino};
use crate::vfs::saves::Draft;
use crate::vfs::tree::kinds::{HistoryFile, UNDO_ATTRIBUTE};
use crate::vfs::tree::{AttributeChange, Place, TAG, no_such_attribute};

/// Setting it on any part of a hash drops the hash's uncommitted changes.
pub const ROLLBACK_ATTRIBUTE: &str = "user.persistfs.rollback";

impl Vfs {
    pub fn setattr(&self, ino: Ino, handle: Option<u64>, change: AttributeChange, caller: Caller) -> Result<Attr> {
        let found = self.locate(ino)?;
        let refuse = |error| self.refusals.at(&found.node, error, caller.uid);
        if let Some(size) = change.size {
            self.truncate(ino, handle, size, caller).map_err(refuse)?;
        }
        if change.is_more_than_size() {
            found.item.change_attributes(&change).map_err(refuse)?;
            // A file that is not saved yet gets them when it is.
            self.draft_for(&found)
                .filter(|_| found.item.place().is_none())
                .inspect(|draft| draft.change_access(&change));
        }
        self.getattr(ino, handle, caller)
    }

    fn truncate(&self, ino: Ino, handle: Option<u64>, size: u64, caller: Caller) -> Result<()> {
        if let Some(number) = handle {
            return self.saves.truncate(self.handles.get(number)?.draft()?, size, caller);
        }
        let number = self.open(ino, libc::O_WRONLY, caller)?.handle;
        let truncated = self.handles.get(number).and_then(|handle| {
            let draft = handle.draft()?;
            self.saves.truncate(draft, size, caller)?;
            // A draft that was joined is its own writer's to finish.
            if draft.is_joined() { Ok(()) } else { self.saves.finish(draft, caller) }
        });
        self.release_now(number);
        truncated
    }

    /// The draft on the inode, or that of a new file which its writer has found by its name.
    fn draft_for(&self, found: &Found) -> Option<Arc<Draft>> {
        self.draft_on(found)
            .or_else(|| self.unfinished(&found.node).filter(|_| found.is_private && found.captured.is_none()))
    }

    pub fn getxattr(&self, ino: Ino, name: &OsStr) -> Result<Vec<u8>> {
        let name = name.to_str().ok_or(ErrorKind::NoAttribute)?;
        // `ls -l` asks for these on every name, until it hears that the filesystem has none.
        if name == "security.selinux" || name.starts_with("system.posix_acl_") {
            return Err(ErrorKind::Unsupported.into());
        }
        self.locate(ino)?.item.extended_attribute(name)?.ok_or_else(|| ErrorKind::NoAttribute.into())
    }

    /// The names, each ending in a NUL.
    pub fn listxattr(&self, ino: Ino) -> Result<Vec<u8>> {
        let names = self.locate(ino)?.item.extended_attribute_names()?;
        Ok(names.into_iter().flat_map(|name| name.into_iter().chain([0])).collect())
    }

    /// `value` is `None` to remove the attribute.
    pub fn setxattr(&self, ino: Ino, name: &OsStr, value: Option<&[u8]>, flags: i32, caller: Caller) -> Result<()> {
        let (found, name) = (self.locate(ino)?, name.to_str().ok_or_else(|| no_such_attribute(value))?);
        if let Some((history, version)) = found.item.as_kind().zip(value).filter(|_| name == UNDO_ATTRIBUTE) {
            return self.undo(history, version, caller);
        }
        let set = || {
            if name == ROLLBACK_ATTRIBUTE {
                return found
                    .item
                    .place()
                    .zip(value)
                    .map_or(Err(no_such_attribute(value)), |(place, _)| self.roll_back(place));
            }
            // Refused now and not at close, so that a copy arrives as on any filesystem without the attribute.
            if name == TAG && value.is_some() && found.item.place().is_some_and(|place| !place.hash.has_tags()) {
                return Err(Tagged::refusal());
            }
            if self.draft_for(&found).zip(value).map_or(Ok(false), |(draft, value)| draft.set_label(name, value))? {
                return Ok(());
            }
            let file = found.item.backing_file().filter(|_| name.starts_with("user.") && found.item.codec().is_none());
            let _admission = self.saves.admissions.admit(file, &[caller], || {})?;
            Editors::set_extended_attribute(&found.node, name, value, flags, caller)
        };
        // Tools try to copy attributes of all sorts, and those of an ordinary file explain themselves.
        set().map_err(|error| match error.kind() {
            ErrorKind::Unsupported | ErrorKind::Os(_) if found.item.place().is_none() => error,
            ErrorKind::Unsupported | ErrorKind::NoAttribute => error,
            _ => self.refusals.at(&found.node, error, caller.uid),
        })
    }

    /// Every failure gets a line among the errors, where `persistfs undo` finds its reason.
    fn undo(&self, history: &HistoryFile, version: &[u8], caller: Caller) -> Result<()> {
        let undone = history.find_hash(caller).and_then(|hash| {
            let _admission = self.saves.admissions.admit(Some(hash.0.clone()), &[caller], || {})?;
            history.undo(&hash, version, caller)
        });
        undone.inspect_err(|error| self.context.reports.refuse(error, caller.uid, None, self.context.has_secrets()))
    }

    fn roll_back(&self, place: &Place) -> Result<()> {
        if self.context.options.settings.commit == CommitMode::Manual {
            self.editors
                .drop_waiting(|directory| directory.item().place().is_some_and(|other| other.is_in_same_hash(place)));
        }
        place.hash.rollback().map(drop)
    }
}
