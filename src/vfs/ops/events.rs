//! Pokes: the calls that the daemon makes through its own mount so that the kernel raises inotify
//! events. This says which to make, and answers their requests without changing anything.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, SystemTime};

use crate::error::{ErrorKind, Result};
use crate::store::Access;
use crate::store::local::workspace;
use crate::vfs::Vfs;
use crate::vfs::caller::Caller;
use crate::vfs::handles::Opened;
use crate::vfs::kernel::{Attr, Entry, Ino, News};
use crate::vfs::tree::kinds::LockFile;
use crate::vfs::tree::{Kind, Node, SharedItem, Style};

/// Inodes from here on are stand-ins, which exist for one poke.
const FIRST_STAND_IN: Ino = 1 << 62;
/// In the control folder. Only a poke finds it, and it is whichever inode that poke is for.
const ALIAS: &str = "poked";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PokeCall {
    /// Open for writing, set the time and close.
    Write,
    /// Only set the time, since a program cannot be started while it is open for writing.
    Touch,
    Create,
    MakeDirectory,
    Unlink,
    RemoveDirectory,
}

#[derive(Clone, Debug)]
pub struct Poke {
    pub call: PokeCall,
    /// From the top of the mount.
    pub path: PathBuf,
    directory: Option<Ino>,
    /// What the alias stands for.
    inode: Option<Ino>,
    /// Its lookup was answered with a stand-in. Clones share it.
    has_stand_in: Arc<AtomicBool>,
}

fn stand_in_attr(ino: Ino, caller: Caller) -> Attr {
    let kind = if ino.is_multiple_of(2) { Kind::File } else { Kind::Directory };
    let access = Access { uid: caller.uid, gid: caller.gid, mode: 0o700 };
    Attr { serial: ino, kind, size: 0, modified: SystemTime::now(), access, links: 1, is_cacheable: false }
}

fn stand_in(is_directory: bool, caller: Caller) -> Entry {
    static NEXT: AtomicU64 = AtomicU64::new(FIRST_STAND_IN);
    let inode = NEXT.fetch_add(2, Relaxed) + u64::from(is_directory);
    Entry { inode, attr: stand_in_attr(inode, caller), is_name_cacheable: false, is_attr_fresh: false }
}

/// How a file is poked, if it is one that can be.
fn call_for(item: &SharedItem, daemon: Caller) -> Option<PokeCall> {
    if item.style() == Style::Whole {
        return Some(PokeCall::Write);
    }
    match item.attributes(daemon) {
        Ok(file) if file.kind != Kind::File => None,
        Ok(file) if file.access.mode & 0o111 != 0 => Some(PokeCall::Touch),
        _ => Some(PokeCall::Write),
    }
}

impl Vfs {
    /// False if nothing changed in that time.
    pub fn wait_for_changes(&self, patience: Duration) -> bool {
        self.kernel.events.wait(patience)
    }

    /// The pokes for up to `count` names.
    pub fn take_name_pokes(&self, count: usize, daemon: Caller) -> Vec<Poke> {
        let version_of = |node: &Node| match node.item() {
            view if view.codec().is_some() => Some(0),
            key => key.attributes(daemon).ok()?.version(),
        };
        let names = self.kernel.take_changed_names(count, version_of);
        names.iter().flat_map(|(directory, name, news)| self.pokes_of_name(directory, name, *news, daemon)).collect()
    }

    fn pokes_of_name(&self, directory: &Arc<Node>, name: &OsStr, news: News, daemon: Caller) -> Vec<Poke> {
        use PokeCall::{Create, MakeDirectory, RemoveDirectory, Unlink, Write};
        let item = directory.item().known_child(name).ok().flatten();
        let known = self.kernel.is_known_as_directory(directory, name);
        let calls = match (news, item, known) {
            _ if directory.is_gone() || name == workspace::FOLDER_NAME => vec![],
            (News::Unnamed, ..) => vec![Write],
            (_, Some(item), _) if item.is::<LockFile>() => vec![],
            (News::Written, None, _) => vec![],
            (News::Listed, None, Some(true)) => vec![RemoveDirectory, Write],
            (News::Listed, None, _) => vec![Write, Unlink],
            // Whoever has looked a name up since it came must not lose it to a stand-in.
            (News::Listed, Some(item), None) if item.is_directory() => vec![MakeDirectory, Write],
            (News::Listed, Some(_), None) => vec![Create],
            (_, Some(item), _) => Vec::from_iter(call_for(&item, daemon)),
        };
        let path = directory.path().join(name);
        calls
            .into_iter()
            .map(|call| Poke {
                call,
                path: path.clone(),
                directory: Some(directory.id),
                inode: None,
                has_stand_in: Arc::default(),
            })
            .collect()
    }

    /// The pokes for up to `count` inodes that no poke of a name has reached.
    pub fn take_inode_pokes(&self, count: usize, daemon: Caller) -> Vec<Poke> {
        let poke = |ino: Ino| {
            let call = call_for(&self.kernel.locate(ino).ok()?.item, daemon)?;
            Some(Poke {
                call,
                path: Path::new(workspace::FOLDER_NAME).join(ALIAS),
                directory: None,
                inode: Some(ino),
                has_stand_in: Arc::default(),
            })
        };
        self.kernel.events.take_inodes(count).into_iter().filter_map(poke).collect()
    }

    pub fn poke_lookup(&self, poke: &Poke, parent: Ino, name: &OsStr, caller: Caller) -> Result<Entry> {
        let directory = self.kernel.locate(parent)?.node;
        let is_last_step = poke.path.file_name() == Some(name) && poke.directory.is_none_or(|id| id == directory.id);
        if !is_last_step {
            return self.lookup(parent, name, caller);
        }
        let exists = || matches!(directory.item().known_child(name), Ok(Some(_)));
        let known = self.kernel.is_known_as_directory(&directory, name).filter(|_| exists());
        let real = match (poke.call, known) {
            _ if poke.inode.is_some() => poke.inode,
            (PokeCall::Write | PokeCall::Touch, Some(false)) => self.kernel.current_inode(&directory, name),
            // This is the one failure that leaves the kernel's name as it is.
            (_, Some(_)) => return Err(ErrorKind::Os(libc::EINTR).into()),
            (PokeCall::Create | PokeCall::MakeDirectory, None) => return Err(ErrorKind::NotFound.into()),
            (_, None) => None,
        };
        let attr = real.and_then(|ino| self.poke_getattr(ino, caller).ok());
        let real = real.zip(attr).filter(|(ino, _)| self.kernel.look_up_again(*ino));
        poke.has_stand_in.store(real.is_none(), Relaxed);
        Ok(match real {
            Some((inode, attr)) => Entry { inode, attr, is_name_cacheable: false, is_attr_fresh: false },
            None => stand_in(poke.call == PokeCall::RemoveDirectory, caller),
        })
    }

    /// Also answers the setting of the time.
    pub fn poke_getattr(&self, ino: Ino, caller: Caller) -> Result<Attr> {
        if ino >= FIRST_STAND_IN {
            return Ok(stand_in_attr(ino, caller));
        }
        let found = self.kernel.locate(ino)?;
        if found.item.style() == Style::Whole && self.handles.stream_on(ino).is_none() {
            return self.kernel.unchanged_attr(ino).ok_or_else(|| ErrorKind::NotFound.into());
        }
        self.getattr(ino, None, caller)
    }

    /// The kernel takes a removed inode for dead, which must not happen to one whose name has come back.
    pub fn poke_remove(&self, poke: &Poke) -> Result<()> {
        if poke.has_stand_in.load(Relaxed) { Ok(()) } else { Err(ErrorKind::Os(libc::EBUSY).into()) }
    }

    pub fn poke_open(&self, ino: Ino) -> Opened {
        self.kernel.events.raised_on_inode(ino);
        Opened { handle: 0, bypasses_cache: true, keeps_cache: true, needs_flush: false }
    }

    pub fn poke_create(&self, is_directory: bool, caller: Caller) -> (Entry, Opened) {
        let entry = stand_in(is_directory, caller);
        (entry, self.poke_open(entry.inode))
    }
}
