//! `Vfs`'s results in fuser's types.

use std::time::{Duration, UNIX_EPOCH};

use fuser::{
    Errno, FileAttr, FileHandle, FileType, FopenFlags, Generation, INodeNo, ReplyAttr, ReplyCreate, ReplyEmpty,
    ReplyEntry, ReplyOpen, ReplyXattr,
};

use crate::error::{Error, Result};
use crate::vfs::{Attr, Entry, Ino, Kind, Opened, Proc};

/// We say when something changes, so this only bounds the harm of a lost event.
const CACHE_TIME: Duration = Duration::from_secs(300);
/// The kernel rounds this up to one tick of its clock.
const MOMENT: Duration = Duration::from_millis(1);
pub const BLOCK_BYTES: u32 = 4096;
/// Tools size their buffers by this, and each buffer of a large file is a round trip.
const LARGE_BLOCK_BYTES: u32 = 256 << 10;

pub fn errno(error: &Error) -> Errno {
    Errno::from_i32(error.errno())
}

fn time_to_live(is_cacheable: bool) -> &'static Duration {
    if is_cacheable { &CACHE_TIME } else { &Duration::ZERO }
}

pub fn file_type(kind: Kind) -> FileType {
    match kind {
        Kind::File => FileType::RegularFile,
        Kind::Directory => FileType::Directory,
        Kind::Symlink => FileType::Symlink,
        Kind::Pipe => FileType::NamedPipe,
        Kind::Socket => FileType::Socket,
        Kind::CharDevice => FileType::CharDevice,
        Kind::BlockDevice => FileType::BlockDevice,
    }
}

/// `number` is what `stat` shows, and `inode` what the access time is marked with.
fn file_attr(number: u64, inode: Ino, attr: &Attr) -> FileAttr {
    let seconds = attr.modified.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs();
    FileAttr {
        ino: INodeNo(number),
        size: attr.size,
        blocks: attr.size.div_ceil(512),
        atime: UNIX_EPOCH + Duration::new(seconds, Proc::mark_of(inode)),
        mtime: attr.modified,
        ctime: attr.modified,
        crtime: attr.modified,
        kind: file_type(attr.kind),
        perm: (attr.access.mode & 0o7777) as u16,
        nlink: attr.links,
        uid: attr.access.uid,
        gid: attr.access.gid,
        rdev: 0,
        blksize: if attr.size > LARGE_BLOCK_BYTES.into() { LARGE_BLOCK_BYTES } else { BLOCK_BYTES },
        flags: 0,
    }
}

fn open_flags(opened: &Opened) -> FopenFlags {
    let mut flags = FopenFlags::empty();
    flags.set(FopenFlags::FOPEN_DIRECT_IO, opened.bypasses_cache);
    flags.set(FopenFlags::FOPEN_KEEP_CACHE, opened.keeps_cache);
    flags.set(FopenFlags::FOPEN_NOFLUSH, !opened.needs_flush);
    flags
}

pub fn send_empty(reply: ReplyEmpty, outcome: Result<()>) {
    match outcome {
        Ok(()) => reply.ok(),
        Err(error) => reply.error(errno(&error)),
    }
}

pub fn send_entry(reply: ReplyEntry, outcome: Result<Entry>) {
    match outcome {
        Ok(Entry { inode, attr, is_name_cacheable, is_attr_fresh }) => {
            reply.entry_with_ttls(
                if is_attr_fresh { &MOMENT } else { time_to_live(attr.is_cacheable) },
                time_to_live(is_name_cacheable),
                &file_attr(inode, inode, &attr),
                Generation(0),
            );
        }
        Err(error) => reply.error(errno(&error)),
    }
}

pub fn send_attr(reply: ReplyAttr, inode: Ino, outcome: Result<Attr>) {
    match outcome {
        Ok(attr) => reply.attr(time_to_live(attr.is_cacheable), &file_attr(attr.serial, inode, &attr)),
        Err(error) => reply.error(errno(&error)),
    }
}

pub fn send_opened(reply: ReplyOpen, outcome: Result<Opened>) {
    match outcome {
        Ok(opened) => reply.opened(FileHandle(opened.handle), open_flags(&opened)),
        Err(error) => reply.error(errno(&error)),
    }
}

pub fn send_created(reply: ReplyCreate, outcome: Result<(Entry, Opened)>) {
    match outcome {
        Ok((Entry { inode, attr, .. }, opened)) => {
            let (attr, handle) = (file_attr(inode, inode, &attr), FileHandle(opened.handle));
            reply.created(&Duration::ZERO, &attr, Generation(0), handle, open_flags(&opened));
        }
        Err(error) => reply.error(errno(&error)),
    }
}

/// A caller with no room asks how much it needs.
pub fn send_sized(reply: ReplyXattr, room: u32, outcome: Result<Vec<u8>>) {
    match outcome {
        Ok(bytes) if room == 0 => reply.size(bytes.len() as u32),
        Ok(bytes) if bytes.len() > room as usize => reply.error(Errno::ERANGE),
        Ok(bytes) => reply.data(&bytes),
        Err(error) => reply.error(errno(&error)),
    }
}
