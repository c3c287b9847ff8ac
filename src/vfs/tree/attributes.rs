//! `Attributes`: an item as it is now, before any caching, and `AttributeChange`, a change to them.

use std::time::SystemTime;

use crate::hash::{Content, Measure};
use crate::store::Access;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    File,
    Directory,
    Symlink,
    Pipe,
    Socket,
    CharDevice,
    BlockDevice,
}

#[derive(Clone)]
pub struct Attributes {
    pub kind: Kind,
    pub size: u64,
    pub modified: SystemTime,
    pub access: Access,
    /// For a file that is read as one whole version.
    pub content: Option<Content>,
    /// Stands for content that is left out: such a file's, or the names in a directory that is not watched.
    pub tag: Option<u64>,
    /// Whether we hear of every change, and so can let the kernel cache.
    pub is_watched: bool,
}

impl Attributes {
    pub fn file(size: u64, access: Access, modified: SystemTime) -> Self {
        Self { kind: Kind::File, size, modified, access, content: None, tag: None, is_watched: false }
    }

    pub fn whole(content: Content, access: Access, modified: SystemTime) -> Self {
        let size = content.bytes.len() as u64;
        Self { content: Some(content), ..Self::file(size, access, modified) }
    }

    pub fn measured(Measure { size, tag }: Measure, access: Access, modified: SystemTime) -> Self {
        Self { tag: Some(tag), ..Self::file(size, access, modified) }
    }

    /// The directory that stands for a file with this access: whoever may read the file may enter.
    pub fn directory_for(file: Access, modified: SystemTime) -> Self {
        let mode = (file.mode & 0o666) | ((file.mode & 0o444) >> 2);
        Self { kind: Kind::Directory, ..Self::file(0, Access { mode, ..file }, modified) }
    }

    pub fn watched(self) -> Self {
        Self { is_watched: true, ..self }
    }

    pub fn version(&self) -> Option<u64> {
        self.content.as_ref().map(|content| content.tag).or(self.tag)
    }
}

#[derive(Clone, Copy)]
pub enum Time {
    Now,
    At(SystemTime),
}

#[derive(Clone, Copy, Default)]
pub struct AttributeChange {
    pub size: Option<u64>,
    pub mode: Option<u32>,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub accessed: Option<Time>,
    pub modified: Option<Time>,
}

impl AttributeChange {
    pub(in crate::vfs) fn is_more_than_size(&self) -> bool {
        self.mode.or(self.uid).or(self.gid).is_some() || self.accessed.or(self.modified).is_some()
    }

    pub(in crate::vfs) fn applied_to(&self, access: Access) -> Access {
        Access {
            uid: self.uid.unwrap_or(access.uid),
            gid: self.gid.unwrap_or(access.gid),
            mode: self.mode.map_or(access.mode, |mode| mode & 0o777),
        }
    }
}
