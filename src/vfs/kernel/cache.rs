//! What passes between the filesystem and the kernel's caches.

use std::ffi::OsString;
use std::time::SystemTime;

use crate::store::Access;
use crate::vfs::tree::Kind;

/// The kernel's name for one incarnation of a file.
pub type Ino = u64;
pub const ROOT: Ino = 1;

#[derive(Clone, Copy, Debug)]
pub struct Attr {
    /// What `stat` shows as the inode number. It stays the same across a file's incarnations.
    pub serial: u64,
    pub kind: Kind,
    pub size: u64,
    pub modified: SystemTime,
    pub access: Access,
    pub links: u32,
    /// Whether the kernel may keep these until we say otherwise.
    pub is_cacheable: bool,
}

/// A name's answer to a lookup. The kernel holds a reference to `inode` until it forgets it.
#[derive(Clone, Copy, Debug)]
pub struct Entry {
    pub inode: Ino,
    pub attr: Attr,
    pub is_name_cacheable: bool,
    /// The system call that looked the name up may use the attributes without asking again.
    pub is_attr_fresh: bool,
}

pub trait KernelCache: Send + Sync {
    /// Takes effect before it returns, and waits for no request.
    fn drop_attributes(&self, inode: Ino);
    /// Drops the attributes too. It waits for reads and writes of the inode that are under way.
    fn drop_pages(&self, inode: Ino);
    /// Takes effect soon. Doing it in a request could deadlock on the directory's lock.
    fn drop_names(&self, names: Vec<(Ino, OsString)>);
    /// Like `drop_names`, but waits a moment for it to take effect, and says whether it did.
    fn try_drop_names(&self, names: Vec<(Ino, OsString)>) -> bool;
}
