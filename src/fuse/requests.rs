//! `Requests`: each FUSE request as a call on `Vfs`, and its result as a reply.

use std::ffi::OsStr;
use std::path::Path;
use std::time::SystemTime;

use fuser::{
    BsdFileFlags, Errno, FileHandle, Filesystem, FopenFlags, INodeNo, InitFlags, KernelConfig, LockOwner, OpenFlags,
    Owner, RenameFlags, ReplyAttr, ReplyCreate, ReplyData, ReplyDirectory, ReplyEmpty, ReplyEntry, ReplyLock,
    ReplyOpen, ReplyStatfs, ReplyWrite, ReplyXattr, Request, TimeOrNow, WriteFlags,
};

use super::dispatch::Dispatcher;
use super::lock_requests::{kind_of, lock_of};
use super::replies::{
    BLOCK_BYTES, errno, file_type, send_attr, send_created, send_empty, send_entry, send_opened, send_sized,
};
use crate::error::Result;
use crate::vfs::{AttributeChange, Lock, ReadRequest, Time, WriteRequest};

const MAX_WRITE_BYTES: u32 = 1 << 20;
/// RELEASE counts as such a request, and one that had to wait its turn could be overtaken.
const MAX_BACKGROUND_REQUESTS: u16 = 1024;

pub struct Requests {
    dispatcher: Dispatcher,
    skips_opendir: bool,
    skips_open: bool,
}

impl Requests {
    pub fn new(dispatcher: Dispatcher) -> Self {
        Self { dispatcher, skips_opendir: false, skips_open: false }
    }
}

/// Requests for which the kernel has a fallback. They are answered here only so that `Arrivals` counts them.
macro_rules! leave_to_kernel {
    ($($name:ident($($argument:ty),*) -> $reply:ident;)*) => {$(
        fn $name(&self, request: &Request, $(_: $argument,)* reply: fuser::$reply) {
            self.dispatcher.note(request);
            reply.error(Errno::ENOSYS);
        }
    )*};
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
        // Where nothing can be written, the kernel's own locks will do.
        if !self.dispatcher.vfs.is_read_only() {
            let _ = config.add_capabilities(InitFlags::FUSE_POSIX_LOCKS | InitFlags::FUSE_FLOCK_LOCKS);
        }
        let _ = config.set_max_write(MAX_WRITE_BYTES);
        let _ = config.set_max_background(MAX_BACKGROUND_REQUESTS);
        self.skips_opendir = config.capabilities().contains(InitFlags::FUSE_NO_OPENDIR_SUPPORT);
        self.skips_open =
            self.dispatcher.vfs.is_read_only() && config.capabilities().contains(InitFlags::FUSE_NO_OPEN_SUPPORT);
        if self.skips_open {
            self.dispatcher.vfs.go_handleless();
        }
        Ok(())
    }

    fn lookup(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let poke = self.dispatcher.poke(request);
        let (call, name) = (self.dispatcher.call(request, "lookup", parent).named(name), name.to_owned());
        call.answer(reply, send_entry, move |vfs, caller, _| match poke {
            Some(poke) => vfs.poke_lookup(&poke, parent.0, &name, caller),
            None => vfs.lookup(parent.0, &name, caller),
        });
    }

    fn forget(&self, request: &Request, inode: INodeNo, count: u64) {
        self.dispatcher.note(request);
        self.dispatcher.vfs.forget(inode.0, count);
    }

    fn getattr(&self, request: &Request, inode: INodeNo, handle: Option<FileHandle>, reply: ReplyAttr) {
        let poke = self.dispatcher.poke(request);
        self.dispatcher.call(request, "getattr", inode).answer(
            reply,
            move |reply, attr| send_attr(reply, inode.0, attr),
            move |vfs, caller, _| match poke {
                Some(_) => vfs.poke_getattr(inode.0, caller),
                None => vfs.getattr(inode.0, handle.map(|handle| handle.0), caller),
            },
        );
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
        let poke = self.dispatcher.poke(request);
        let time = |time: TimeOrNow| if let TimeOrNow::SpecificTime(time) = time { Time::At(time) } else { Time::Now };
        let change =
            AttributeChange { size, mode, uid, gid, accessed: accessed.map(time), modified: modified.map(time) };
        self.dispatcher.call(request, "setattr", inode).answer(
            reply,
            move |reply, attr| send_attr(reply, inode.0, attr),
            move |vfs, caller, _| match poke {
                Some(_) => vfs.poke_getattr(inode.0, caller),
                None => vfs.setattr(inode.0, handle.map(|handle| handle.0), change, caller),
            },
        );
    }

    fn readlink(&self, request: &Request, inode: INodeNo, reply: ReplyData) {
        let send = |reply: ReplyData, link: Result<std::ffi::OsString>| match link {
            Ok(link) => reply.data(link.as_encoded_bytes()),
            Err(error) => reply.error(errno(&error)),
        };
        self.dispatcher.call(request, "readlink", inode).answer(reply, send, move |vfs, _, _| vfs.readlink(inode.0));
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
        let (call, name) = (self.dispatcher.call(request, "mknod", parent).named(name), name.to_owned());
        call.answer(reply, send_entry, move |vfs, caller, _| vfs.mknod(parent.0, &name, mode, caller));
    }

    fn mkdir(&self, request: &Request, parent: INodeNo, name: &OsStr, mode: u32, _: u32, _: Owner, reply: ReplyEntry) {
        let poke = self.dispatcher.poke(request);
        let (call, name) = (self.dispatcher.call(request, "mkdir", parent).named(name), name.to_owned());
        call.answer(reply, send_entry, move |vfs, caller, _| match poke {
            Some(_) => Ok(vfs.poke_create(true, caller).0),
            None => vfs.mkdir(parent.0, &name, mode, caller),
        });
    }

    fn unlink(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let poke = self.dispatcher.poke(request);
        let (call, name) =
            (self.dispatcher.call(request, "unlink", parent).named(name).after_releases(), name.to_owned());
        call.answer(reply, send_empty, move |vfs, caller, _| match poke {
            Some(poke) => vfs.poke_remove(&poke),
            None => vfs.unlink(parent.0, &name, caller),
        });
    }

    fn rmdir(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let poke = self.dispatcher.poke(request);
        let (call, name) = (self.dispatcher.call(request, "rmdir", parent).named(name), name.to_owned());
        call.answer(reply, send_empty, move |vfs, caller, _| match poke {
            Some(poke) => vfs.poke_remove(&poke),
            None => vfs.rmdir(parent.0, &name, caller),
        });
    }

    fn symlink(&self, request: &Request, parent: INodeNo, name: &OsStr, link: &Path, _: Owner, reply: ReplyEntry) {
        let link = link.to_owned();
        let (call, name) = (self.dispatcher.call(request, "symlink", parent).named(name), name.to_owned());
        call.answer(reply, send_entry, move |vfs, caller, _| vfs.symlink(parent.0, &name, &link, caller));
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
        if !flags.difference(RenameFlags::RENAME_NOREPLACE).is_empty() {
            self.dispatcher.note(request);
            return reply.error(Errno::EINVAL);
        }
        let new_name = new_name.to_owned();
        let (call, name) =
            (self.dispatcher.call(request, "rename", parent).named(name).after_releases(), name.to_owned());
        call.answer(reply, send_empty, move |vfs, caller, _| {
            vfs.rename(
                (parent.0, &name),
                (new_parent.0, &new_name),
                flags.contains(RenameFlags::RENAME_NOREPLACE),
                caller,
            )
        });
    }

    fn link(&self, request: &Request, inode: INodeNo, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let (call, name) = (self.dispatcher.call(request, "link", parent).named(name), name.to_owned());
        call.answer(reply, send_entry, move |vfs, caller, _| vfs.link(inode.0, parent.0, &name, caller));
    }

    fn open(&self, request: &Request, inode: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        let poke = self.dispatcher.poke(request);
        if self.skips_open {
            self.dispatcher.note(request);
            return reply.error(Errno::ENOSYS);
        }
        self.dispatcher.call(request, "open", inode).answer(reply, send_opened, move |vfs, caller, _| match poke {
            Some(_) => Ok(vfs.poke_open(inode.0)),
            None => vfs.open(inode.0, flags.0, caller),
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
        let poke = self.dispatcher.poke(request);
        let (call, name) = (self.dispatcher.call(request, "create", parent).named(name), name.to_owned());
        call.answer(reply, send_created, move |vfs, caller, _| match poke {
            Some(_) => Ok(vfs.poke_create(false, caller)),
            None => vfs.create(parent.0, &name, mode, flags, caller),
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
        let wanted = ReadRequest { offset, size: size as usize, is_for_cache: owner.is_none() };
        let send_failure = |reply: Option<ReplyData>, outcome: Result<()>| {
            reply.zip(outcome.err()).into_iter().for_each(|(reply, error)| reply.error(errno(&error)));
        };
        self.dispatcher.call(request, "read", inode).answer(Some(reply), send_failure, move |vfs, caller, reply| {
            vfs.read(inode.0, handle.0, wanted, caller, |bytes| {
                reply.take().into_iter().for_each(|reply| reply.data(bytes))
            })
        });
    }

    fn write(
        &self,
        request: &Request,
        inode: INodeNo,
        handle: FileHandle,
        offset: u64,
        data: &[u8],
        origin: WriteFlags,
        flags: OpenFlags,
        owner: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        // The pages of a mapping go where they belong, whatever the flags of the handle that they come by.
        let flags = if origin.contains(WriteFlags::FUSE_WRITE_CACHE) { 0 } else { flags.0 };
        let write = WriteRequest {
            offset: (flags & libc::O_APPEND == 0).then_some(offset),
            owner: owner.map(|owner| owner.0),
            is_synced: flags & libc::O_DSYNC != 0,
            is_full: data.len() + rustix::param::page_size() > MAX_WRITE_BYTES as usize,
        };
        let (data, count) = (data.to_vec(), data.len() as u32);
        let send = move |reply: ReplyWrite, outcome: Result<()>| match outcome {
            Ok(()) => reply.written(count),
            Err(error) => reply.error(errno(&error)),
        };
        self.dispatcher
            .call(request, "write", inode)
            .answer(reply, send, move |vfs, caller, _| vfs.write(handle.0, &data, write, caller));
    }

    fn flush(&self, request: &Request, inode: INodeNo, handle: FileHandle, owner: LockOwner, reply: ReplyEmpty) {
        if self.dispatcher.vfs.is_read_only() {
            self.dispatcher.note(request);
            return reply.error(Errno::ENOSYS);
        }
        self.dispatcher
            .call(request, "flush", inode)
            .answer(reply, send_empty, move |vfs, caller, _| vfs.flush(handle.0, owner.0, caller));
    }

    fn release(
        &self,
        request: &Request,
        inode: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        _: Option<LockOwner>,
        _: bool,
        reply: ReplyEmpty,
    ) {
        // Nobody waits for this reply, and the kernel lets only so many such requests be outstanding.
        reply.ok();
        let (call, release) = (self.dispatcher.call(request, "release", inode), self.dispatcher.vfs.release(handle.0));
        match release {
            Some(release) => call.answer(
                (),
                |(), _| {},
                move |vfs, _, ()| {
                    vfs.finish_release(release);
                    Ok(())
                },
            ),
            None => call.done(),
        }
    }

    fn fsync(&self, request: &Request, inode: INodeNo, handle: FileHandle, _: bool, reply: ReplyEmpty) {
        self.dispatcher.call(request, "fsync", inode).after_releases().answer(
            reply,
            send_empty,
            move |vfs, caller, _| vfs.fsync(inode.0, Some(handle.0), caller),
        );
    }

    fn opendir(&self, request: &Request, _: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        self.dispatcher.note(request);
        if self.skips_opendir { reply.error(Errno::ENOSYS) } else { reply.opened(FileHandle(0), FopenFlags::empty()) }
    }

    fn readdir(&self, request: &Request, inode: INodeNo, _: FileHandle, position: u64, reply: ReplyDirectory) {
        let send = |reply: ReplyDirectory, outcome: Result<()>| match outcome {
            Ok(()) => reply.ok(),
            Err(error) => reply.error(errno(&error)),
        };
        self.dispatcher.call(request, "readdir", inode).answer(reply, send, move |vfs, _, reply| {
            vfs.list(inode.0, position, |entry| {
                reply.add(INodeNo(entry.number), entry.next, file_type(entry.kind), entry.name)
            })
        });
    }

    fn fsyncdir(&self, request: &Request, inode: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.dispatcher.call(request, "fsyncdir", inode).after_releases().answer(
            reply,
            send_empty,
            move |vfs, caller, _| vfs.fsync(inode.0, None, caller),
        );
    }

    fn statfs(&self, request: &Request, inode: INodeNo, reply: ReplyStatfs) {
        let send = |reply: ReplyStatfs, space: Result<Option<rustix::fs::StatVfs>>| match space {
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
        };
        self.dispatcher.call(request, "statfs", inode).answer(reply, send, move |vfs, _, _| vfs.space());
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
        self.dispatcher
            .call(request, "setxattr", inode)
            .answer(reply, send_empty, move |vfs, caller, _| vfs.setxattr(inode.0, &name, Some(&value), flags, caller));
    }

    fn getxattr(&self, request: &Request, inode: INodeNo, name: &OsStr, room: u32, reply: ReplyXattr) {
        let name = name.to_owned();
        self.dispatcher.call(request, "getxattr", inode).answer(
            reply,
            move |reply, bytes| send_sized(reply, room, bytes),
            move |vfs, _, _| vfs.getxattr(inode.0, &name),
        );
    }

    fn listxattr(&self, request: &Request, inode: INodeNo, room: u32, reply: ReplyXattr) {
        self.dispatcher.call(request, "listxattr", inode).answer(
            reply,
            move |reply, bytes| send_sized(reply, room, bytes),
            move |vfs, _, _| vfs.listxattr(inode.0),
        );
    }

    fn removexattr(&self, request: &Request, inode: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let name = name.to_owned();
        self.dispatcher
            .call(request, "removexattr", inode)
            .answer(reply, send_empty, move |vfs, caller, _| vfs.setxattr(inode.0, &name, None, 0, caller));
    }

    fn getlk(
        &self,
        request: &Request,
        inode: INodeNo,
        handle: FileHandle,
        owner: LockOwner,
        start: u64,
        end: u64,
        kind: i32,
        pid: u32,
        reply: ReplyLock,
    ) {
        let lock = lock_of(request, owner, (start, end), kind, pid);
        let send = move |reply: ReplyLock, conflict: Result<Option<Lock>>| match conflict {
            Ok(Some(other)) => reply.locked(other.range.0, other.range.1, kind_of(other.mode), other.pid),
            Ok(None) => reply.locked(start, end, libc::F_UNLCK, 0),
            Err(error) => reply.error(errno(&error)),
        };
        self.dispatcher
            .call(request, "getlk", inode)
            .after_releases()
            .answer(reply, send, move |vfs, caller, _| vfs.test_lock(handle.0, lock, caller));
    }

    fn setlk(
        &self,
        request: &Request,
        inode: INodeNo,
        handle: FileHandle,
        owner: LockOwner,
        start: u64,
        end: u64,
        kind: i32,
        pid: u32,
        waits: bool,
        reply: ReplyEmpty,
    ) {
        let lock = lock_of(request, owner, (start, end), kind, pid);
        self.dispatcher.call(request, "setlk", inode).after_releases().answer(
            reply,
            send_empty,
            move |vfs, caller, _| vfs.set_lock(handle.0, lock, waits, caller),
        );
    }

    leave_to_kernel! {
        ioctl(INodeNo, FileHandle, fuser::IoctlFlags, u32, &[u8], u32) -> ReplyIoctl;
        statx(INodeNo, Option<FileHandle>, u32, fuser::StatxMask) -> ReplyStatx;
        poll(INodeNo, FileHandle, fuser::PollNotifier, fuser::PollEvents, fuser::PollFlags) -> ReplyPoll;
        fallocate(INodeNo, FileHandle, u64, u64, i32) -> ReplyEmpty;
        lseek(INodeNo, FileHandle, i64, i32) -> ReplyLseek;
        copy_file_range(INodeNo, FileHandle, u64, INodeNo, FileHandle, u64, u64, fuser::CopyFileRangeFlags) -> ReplyWrite;
        tmpfile(INodeNo, u32, u32, i32, bool, Owner) -> ReplyCreate;
    }
}
