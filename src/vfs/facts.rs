//! `Facts`: a target's attributes and content as they are now, before any caching.

use std::time::SystemTime;

use super::target::Target;
use super::{Caller, Kind, Vfs};
use crate::error::{ErrorKind, Result};
use crate::hash::Content;
use crate::store::Access;

pub struct Facts {
    pub kind: Kind,
    pub size: u64,
    pub modified: SystemTime,
    pub access: Access,
    /// For a file that is read as one whole version.
    pub content: Option<Content>,
    /// Whether we hear of every change, and so can let the kernel cache.
    pub is_watched: bool,
}

impl Facts {
    pub fn file(size: u64, access: Access, modified: SystemTime) -> Self {
        Self { kind: Kind::File, size, modified, access, content: None, is_watched: false }
    }

    pub fn whole(content: Content, access: Access, modified: SystemTime) -> Self {
        let size = content.bytes.len() as u64;
        Self { content: Some(content), ..Self::file(size, access, modified) }
    }

    /// The directory that stands for a file with this access: whoever may read the file may enter.
    pub fn directory_for(file: Access, modified: SystemTime) -> Self {
        let mode = (file.mode & 0o666) | ((file.mode & 0o444) >> 2);
        Self { kind: Kind::Directory, ..Self::file(0, Access { mode, ..file }, modified) }
    }

    pub fn watched(self) -> Self {
        Self { is_watched: true, ..self }
    }
}

/// A view has its file's owner and mode.
pub fn view_access(target: &Target) -> Option<Access> {
    let Target::View(place, _) = target else { return None };
    let access = place.hash.access_and_time().0;
    Some(Access { mode: access.mode & 0o777, ..access })
}

impl Vfs {
    pub(super) fn facts(&self, target: &Target, caller: Caller) -> Result<Facts> {
        match target {
            Target::Folder(path) => {
                let meta = self
                    .store
                    .stat(path)?
                    .filter(|meta| meta.kind == crate::store::EntryKind::Folder)
                    .ok_or(ErrorKind::NotFound)?;
                Ok(Facts { kind: Kind::Directory, ..Facts::file(meta.size, meta.access, meta.modified) }.watched())
            }
            Target::Plain(path, inode) => self.plain_facts(path, *inode),
            Target::Whole(path) => {
                let stored = self.store.load(path)?.ok_or(ErrorKind::NotFound)?;
                Ok(Facts::whole(Content::new(stored.bytes), stored.meta.access, stored.meta.modified))
            }
            Target::Dir(place) => {
                let exists =
                    |root: &crate::value::Value| root.at(&place.path).is_some_and(|value| value.is_container());
                if !place.path.is_empty() && !place.hash.read(exists)? {
                    return Err(ErrorKind::NotFound.into());
                }
                let (access, modified) = place.hash.access_and_time();
                Ok(Facts::directory_for(access, modified).watched())
            }
            Target::Key(place) => {
                let content = self.key_content(place)?;
                let (access, modified) = place.hash.access_and_time();
                Ok(Facts::whole(content, Access { mode: access.mode & 0o666, ..access }, modified).watched())
            }
            Target::View(place, codec) => {
                // A view that cannot be shown still exists: opening it says why, and it can be saved.
                let content = place.hash.view(&place.path, codec).or_else(|error| match error.kind() {
                    ErrorKind::NotFound => Err(error),
                    _ => Ok(Content::default()),
                })?;
                let (access, modified) = place.hash.access_and_time();
                Ok(Facts::whole(content, view_access(target).unwrap_or(access), modified))
            }
            Target::NewHash(..) => Err(ErrorKind::NotFound.into()),
            Target::Scratch(scratch) => Ok(scratch.facts()),
            Target::Log(file) => self.log_facts(file, caller),
            Target::Control(file) => self.control_facts(*file, caller),
        }
    }

    /// All of a file that is read as one version, or why it cannot be read.
    pub(super) fn content(&self, target: &Target, caller: Caller) -> Result<Content> {
        match target {
            Target::View(place, codec) => place.hash.view(&place.path, codec),
            Target::Scratch(scratch) => Ok(Content::new(scratch.draft.text())),
            Target::Plain(path, _) => Ok(Content::new(self.store.load(path)?.ok_or(ErrorKind::NotPermitted)?.bytes)),
            _ => self.facts(target, caller)?.content.ok_or_else(|| ErrorKind::NotPermitted.into()),
        }
    }
}
