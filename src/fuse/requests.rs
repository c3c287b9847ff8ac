//! `Requests`: each FUSE request as a call on `Vfs`, and its result as a reply.

use std::ffi::OsStr;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use fuser::{
    BsdFileFlags, Errno, FileHandle, Filesystem, FopenFlags, Generation, INodeNo, InitFlags, KernelConfig, LockOwner,
    OpenFlags, Owner, RenameFlags, ReplyAttr, ReplyCreate, ReplyData, ReplyDirectory, ReplyEmpty, ReplyEntry,
    ReplyOpen, ReplyStatfs, ReplyWrite, ReplyXattr, Request, TimeOrNow, WriteFlags,
};

use super::listeners::Listeners;
use super::replies::{
    BLOCK_BYTES, errno, file_attr, file_type, open_flags, send_attr, send_empty, send_entry, send_sized,
};
use crate::vfs::{AttributeChange, Caller, Piece, Time, Vfs};

const MAX_WRITE_BYTES: u32 = 1 << 20;
const NOBODY: u32 = 65534;

pub struct Requests {
    vfs: Arc<Vfs>,
    listeners: Arc<Listeners>,
    skips_opendir: bool,
    skips_open: bool,
}

impl Requests {
    pub fn new(vfs: Arc<Vfs>, listeners: Arc<Listeners>) -> Self {
        Self { vfs, listeners, skips_opendir: false, skips_open: false }
    }

    /// A reply that is dropped unanswered, as by a panic, reaches the caller as EIO.
    fn answer(&self, request: &Request, work: impl FnOnce(&Vfs, Caller) + Send + 'static) {
        // Ids are missing only on idmapped mounts, which we do not ask for.
        let caller =
            Caller { pid: request.pid(), uid: request.uid().unwrap_or(NOBODY), gid: request.gid().unwrap_or(NOBODY) };
        let vfs = self.vfs.clone();
        self.listeners.run(caller.pid, move || drop(catch_unwind(AssertUnwindSafe(|| work(&vfs, caller)))));
    }
}

impl Filesystem for Requests {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> std::io::Result<()> {
        // Without the first, truncation would come apart from its write; without the second, stale listings would stay.
        let needed = InitFlags::FUSE_ATOMIC_O_TRUNC | InitFlags::FUSE_AUTO_INVAL_DATA;
        config
            .add_capabilities(needed)
            .map_err(|lacking| std::io::Error::other(format!("this kernel's FUSE lacks {lacking:?}")))?;
        for wanted in [InitFlags::FUSE_PARALLEL_DIROPS, InitFlags::FUSE_HANDLE_KILLPRIV_V2] {
            let _ = config.add_capabilities(wanted);
        }
        let _ = config.set_max_write(MAX_WRITE_BYTES);
        self.skips_opendir = config.capabilities().contains(InitFlags::FUSE_NO_OPENDIR_SUPPORT);
        self.skips_open = self.vfs.is_read_only() && config.capabilities().contains(InitFlags::FUSE_NO_OPEN_SUPPORT);
        if self.skips_open {
            self.vfs.go_handleless();
        }
        Ok(())
    }

    fn lookup(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let name = name.to_owned();
        self.answer(request, move |vfs, caller| send_entry(reply, vfs.lookup(parent.0, &name, caller)));
    }

    fn forget(&self, _: &Request, inode: INodeNo, count: u64) {
        self.vfs.forget(inode.0, count);
    }

    fn getattr(&self, request: &Request, inode: INodeNo, handle: Option<FileHandle>, reply: ReplyAttr) {
        self.answer(request, move |vfs, caller| {
            send_attr(reply, vfs.getattr(inode.0, handle.map(|handle| handle.0), caller))
        });
    }

    fn setattr(
        &self,
        request: &Request,
        inode: INodeNo,
        mode: Option<u32>,
        uid: Option<u32>,
        gid: Option<u32>,
        size: Option<u64>,
        accessed: Option<TimeOrNow>,
        modified: Option<TimeOrNow>,
        _: Option<SystemTime>,
        handle: Option<FileHandle>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        _: bool,
        reply: ReplyAttr,
    ) {
        let time = |time: TimeOrNow| if let TimeOrNow::SpecificTime(time) = time { Time::At(time) } else { Time::Now };
        let change =
            AttributeChange { size, mode, uid, gid, accessed: accessed.map(time), modified: modified.map(time) };
        self.answer(request, move |vfs, caller| {
            send_attr(reply, vfs.setattr(inode.0, handle.map(|handle| handle.0), change, caller))
        });
    }

    fn readlink(&self, request: &Request, inode: INodeNo, reply: ReplyData) {
        self.answer(request, move |vfs, _| match vfs.readlink(inode.0) {
            Ok(link) => reply.data(link.as_encoded_bytes()),
            Err(error) => reply.error(errno(&error)),
        });
    }

    fn mknod(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        _: u32,
        _: u32,
        _: Owner,
        reply: ReplyEntry,
    ) {
        let name = name.to_owned();
        self.answer(request, move |vfs, caller| send_entry(reply, vfs.mknod(parent.0, &name, mode, caller)));
    }

    fn mkdir(&self, request: &Request, parent: INodeNo, name: &OsStr, mode: u32, _: u32, _: Owner, reply: ReplyEntry) {
        let name = name.to_owned();
        self.answer(request, move |vfs, caller| send_entry(reply, vfs.mkdir(parent.0, &name, mode, caller)));
    }

    fn unlink(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let name = name.to_owned();
        self.answer(request, move |vfs, caller| send_empty(reply, vfs.unlink(parent.0, &name, caller)));
    }

    fn rmdir(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let name = name.to_owned();
        self.answer(request, move |vfs, caller| send_empty(reply, vfs.rmdir(parent.0, &name, caller)));
    }

    fn symlink(&self, request: &Request, parent: INodeNo, name: &OsStr, link: &Path, _: Owner, reply: ReplyEntry) {
        let (name, link) = (name.to_owned(), link.to_owned());
        self.answer(request, move |vfs, caller| send_entry(reply, vfs.symlink(parent.0, &name, &link, caller)));
    }

    fn rename(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        new_parent: INodeNo,
        new_name: &OsStr,
        flags: RenameFlags,
        _: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        // The kernel has checked for itself that nothing is replaced.
        if !flags.difference(RenameFlags::RENAME_NOREPLACE).is_empty() {
            return reply.error(Errno::EINVAL);
        }
        let (name, new_name) = (name.to_owned(), new_name.to_owned());
        self.answer(request, move |vfs, caller| {
            send_empty(reply, vfs.rename((parent.0, &name), (new_parent.0, &new_name), caller))
        });
    }

    fn link(&self, request: &Request, inode: INodeNo, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let name = name.to_owned();
        self.answer(request, move |vfs, caller| send_entry(reply, vfs.link(inode.0, parent.0, &name, caller)));
    }

    fn open(&self, request: &Request, inode: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        if self.skips_open {
            return reply.error(Errno::ENOSYS);
        }
        self.answer(request, move |vfs, caller| match vfs.open(inode.0, flags.0, caller) {
            Ok(opened) => reply.opened(FileHandle(opened.handle), open_flags(&opened)),
            Err(error) => reply.error(errno(&error)),
        });
    }

    fn create(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        _: u32,
        flags: i32,
        _: bool,
        _: Owner,
        reply: ReplyCreate,
    ) {
        let name = name.to_owned();
        self.answer(request, move |vfs, caller| match vfs.create(parent.0, &name, mode, flags, caller) {
            Ok((entry, opened)) => {
                reply.created(
                    &Duration::ZERO,
                    &file_attr(entry.inode, &entry.attr),
                    Generation(0),
                    FileHandle(opened.handle),
                    open_flags(&opened),
                );
            }
            Err(error) => reply.error(errno(&error)),
        });
    }

    fn read(
        &self,
        request: &Request,
        inode: INodeNo,
        handle: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        owner: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let piece = Piece { offset, size: size as usize, is_for_cache: owner.is_none() };
        self.answer(request, move |vfs, caller| {
            let mut reply = Some(reply);
            let send = |bytes: &[u8]| reply.take().into_iter().for_each(|reply| reply.data(bytes));
            if let (Err(error), Some(reply)) = (vfs.read(inode.0, handle.0, piece, caller, send), reply) {
                reply.error(errno(&error));
            }
        });
    }

    fn write(
        &self,
        request: &Request,
        _: INodeNo,
        handle: FileHandle,
        offset: u64,
        data: &[u8],
        _: WriteFlags,
        _: OpenFlags,
        owner: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let data = data.to_vec();
        self.answer(request, move |vfs, caller| {
            match vfs.write(handle.0, offset, &data, owner.map(|owner| owner.0), caller) {
                Ok(()) => reply.written(data.len() as u32),
                Err(error) => reply.error(errno(&error)),
            }
        });
    }

    fn flush(&self, request: &Request, _: INodeNo, handle: FileHandle, owner: LockOwner, reply: ReplyEmpty) {
        if self.vfs.is_read_only() {
            return reply.error(Errno::ENOSYS);
        }
        self.answer(request, move |vfs, caller| send_empty(reply, vfs.flush(handle.0, owner.0, caller)));
    }

    fn release(
        &self,
        request: &Request,
        _: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        _: Option<LockOwner>,
        _: bool,
        reply: ReplyEmpty,
    ) {
        // Nobody waits for this reply, and the kernel lets only a few such requests be outstanding.
        reply.ok();
        if self.vfs.is_release_quick(handle.0) {
            self.listeners.run_quick(|| self.vfs.release(handle.0));
        } else {
            self.answer(request, move |vfs, _| vfs.release(handle.0));
        }
    }

    fn fsync(&self, request: &Request, inode: INodeNo, handle: FileHandle, _: bool, reply: ReplyEmpty) {
        self.answer(request, move |vfs, caller| send_empty(reply, vfs.fsync(inode.0, Some(handle.0), caller)));
    }

    fn opendir(&self, _: &Request, _: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        if self.skips_opendir { reply.error(Errno::ENOSYS) } else { reply.opened(FileHandle(0), FopenFlags::empty()) }
    }

    fn readdir(&self, request: &Request, inode: INodeNo, _: FileHandle, position: u64, mut reply: ReplyDirectory) {
        self.answer(request, move |vfs, _| {
            match vfs.list(inode.0, position, |entry| {
                reply.add(INodeNo(entry.number), entry.next, file_type(entry.kind), entry.name)
            }) {
                Ok(()) => reply.ok(),
                Err(error) => reply.error(errno(&error)),
            }
        });
    }

    fn fsyncdir(&self, request: &Request, inode: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.answer(request, move |vfs, caller| send_empty(reply, vfs.fsync(inode.0, None, caller)));
    }

    fn statfs(&self, request: &Request, _: INodeNo, reply: ReplyStatfs) {
        self.answer(request, move |vfs, _| match vfs.space() {
            Ok(Some(space)) => {
                let (block, fragment) = (space.f_bsize as u32, space.f_frsize as u32);
                reply.statfs(
                    space.f_blocks,
                    space.f_bfree,
                    space.f_bavail,
                    space.f_files,
                    space.f_ffree,
                    block,
                    255,
                    fragment,
                );
            }
            Ok(None) => reply.statfs(0, 0, 0, 0, 0, BLOCK_BYTES, 255, BLOCK_BYTES),
            Err(error) => reply.error(errno(&error)),
        });
    }

    fn setxattr(
        &self,
        request: &Request,
        inode: INodeNo,
        name: &OsStr,
        value: &[u8],
        flags: i32,
        _: u32,
        reply: ReplyEmpty,
    ) {
        let (name, value) = (name.to_owned(), value.to_vec());
        self.answer(request, move |vfs, caller| {
            send_empty(reply, vfs.setxattr(inode.0, &name, Some(&value), flags, caller))
        });
    }

    fn getxattr(&self, request: &Request, inode: INodeNo, name: &OsStr, room: u32, reply: ReplyXattr) {
        let name = name.to_owned();
        self.answer(request, move |vfs, _| send_sized(reply, room, vfs.getxattr(inode.0, &name)));
    }

    fn listxattr(&self, request: &Request, inode: INodeNo, room: u32, reply: ReplyXattr) {
        self.answer(request, move |vfs, _| send_sized(reply, room, vfs.listxattr(inode.0)));
    }

    fn removexattr(&self, request: &Request, inode: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let name = name.to_owned();
        self.answer(request, move |vfs, caller| send_empty(reply, vfs.setxattr(inode.0, &name, None, 0, caller)));
    }
}
