//! `Handle`: an open file, from its first read or write to its release.

use std::ffi::OsString;
use std::sync::Arc;

use parking_lot::Mutex;

use super::draft::Draft;
use super::facts::Facts;
use super::last_close::{Close, Writers};
use super::open::is_for_writing;
use super::table::{Node, NodeId};
use super::target::Target;
use super::{Caller, Ino, Vfs, process};
use crate::error::{Error, ErrorKind, Result};
use crate::hash::Content;

/// A file that is read and written in pieces: an ordinary file, or part of a log.
pub trait Stream: Send {
    fn read(&mut self, offset: u64, size: usize) -> Result<&[u8]>;
    fn write(&mut self, offset: u64, data: &[u8]) -> Result<()>;
    fn truncate(&mut self, size: u64) -> Result<()>;
    fn sync(&mut self) -> Result<()>;

    /// At every close of a descriptor.
    fn flush(&mut self) -> Result<()> {
        Ok(())
    }

    /// What was written but waits for the last close.
    fn unfinished(&self) -> &[u8] {
        &[]
    }

    /// At the writer's last close.
    fn finish(&mut self) -> Result<()> {
        Ok(())
    }

    /// Drops what is unfinished, since its writer was killed or it was refused.
    fn abandon(&mut self) {}

    /// The attributes of what is open, if they can differ from those of its name.
    fn facts(&self) -> Option<Facts> {
        None
    }

    /// Puts the exact size in `facts`, whatever that costs, and gives it from `facts` from then on.
    fn measure(&mut self, _facts: &mut Facts) -> Result<()> {
        Ok(())
    }

    fn bypasses_cache(&self) -> bool {
        true
    }
}

/// What a read asks for.
#[derive(Clone, Copy)]
pub struct Piece {
    pub offset: u64,
    pub size: usize,
    /// Whether it fills the page cache, rather than the caller's own buffer.
    pub is_for_cache: bool,
}

pub enum Body {
    /// The version pinned to the inode.
    Version(Content),
    /// A version other than the inode's, which must stay out of its page cache.
    Unshared(Content),
    Draft(Arc<Draft>),
    Stream(Mutex<Box<dyn Stream>>),
}

pub struct Handle {
    pub node: NodeId,
    pub inode: Ino,
    pub body: Body,
    pub opener: Caller,
    name_at_open: OsString,
    is_append: bool,
    /// `None` on a handle for reading.
    writers: Option<Mutex<Writers>>,
    /// Emacs and others take EINVAL from fsync to mean "not supported", so close says it again.
    refused_sync: Mutex<Option<Error>>,
}

impl Body {
    pub fn stream(stream: Box<dyn Stream>) -> Self {
        Self::Stream(Mutex::new(stream))
    }

    pub fn bypasses_cache(&self) -> bool {
        match self {
            Self::Version(_) => false,
            Self::Unshared(_) | Self::Draft(_) => true,
            Self::Stream(stream) => stream.lock().bypasses_cache(),
        }
    }

    fn has_unfinished(&self) -> bool {
        match self {
            Self::Version(_) | Self::Unshared(_) => false,
            Self::Draft(draft) => draft.lock().is_unsaved,
            Self::Stream(stream) => !stream.lock().unfinished().is_empty(),
        }
    }
}

impl Handle {
    pub fn new(id: NodeId, inode: Ino, node: &Node, body: Body, flags: i32, opener: Caller) -> Arc<Self> {
        let writers = is_for_writing(flags).then(|| Mutex::new(Writers::new(opener.pid)));
        if let (Target::Scratch(scratch), Some(_)) = (&*node.target, &writers) {
            scratch.opened();
        }
        if let (Body::Draft(draft), Some(_)) = (&body, &writers) {
            draft.writer_came();
        }
        let name_at_open = if writers.is_some() { node.name.clone() } else { OsString::new() };
        Arc::new(Self {
            node: id,
            inode,
            body,
            opener,
            name_at_open,
            is_append: flags & libc::O_APPEND != 0,
            writers,
            refused_sync: Mutex::default(),
        })
    }

    pub fn implicit(node: NodeId, inode: Ino, stream: Box<dyn Stream>) -> Arc<Self> {
        let opener = Caller { pid: 0, uid: 0, gid: 0 };
        Arc::new(Self {
            node,
            inode,
            body: Body::stream(stream),
            opener,
            name_at_open: OsString::new(),
            is_append: false,
            writers: None,
            refused_sync: Mutex::default(),
        })
    }

    pub fn facts(&self) -> Option<Facts> {
        match &self.body {
            Body::Stream(stream) => stream.lock().facts(),
            _ => None,
        }
    }
}

fn part(bytes: &[u8], offset: u64, size: usize) -> &[u8] {
    let rest = usize::try_from(offset).ok().and_then(|offset| bytes.get(offset..)).unwrap_or_default();
    &rest[..size.min(rest.len())]
}

impl Vfs {
    pub(super) fn handle(&self, number: u64) -> Result<Arc<Handle>> {
        self.table.lock().handles.get(&number).cloned().ok_or_else(|| ErrorKind::Os(libc::EBADF).into())
    }

    /// The attributes of a file whose name is gone but which someone has open.
    pub(super) fn facts_from_handle(&self, ino: Ino) -> Option<Facts> {
        let is_stream = |handle: &&Arc<Handle>| handle.inode == ino && matches!(handle.body, Body::Stream(_));
        let handle = self.table.lock().handles.values().find(is_stream).cloned();
        handle?.facts()
    }

    /// Calls `reply` with the bytes, unless it fails.
    pub fn read(
        &self,
        ino: Ino,
        number: u64,
        Piece { offset, size, is_for_cache }: Piece,
        caller: Caller,
        reply: impl FnOnce(&[u8]),
    ) -> Result<()> {
        let handle = match self.is_handleless.get() {
            Some(()) => self.implicit_handle(ino, caller)?,
            // Readahead would pass for a whole read. On EINVAL, callers of sendfile fall back to read.
            None if is_for_cache && self.table.lock().locate(ino)?.1.is_snapshot() => {
                return Err(ErrorKind::Invalid.into());
            }
            None => self.handle(number)?,
        };
        match &handle.body {
            Body::Version(content) => {
                // Only now is it sure that the open has emptied the cache of older versions.
                self.table.lock().inode(ino)?.cached = Some(content.tag);
                reply(part(&content.bytes, offset, size));
            }
            Body::Unshared(content) => reply(part(&content.bytes, offset, size)),
            Body::Draft(draft) => reply(part(&draft.lock().bytes, offset, size)),
            Body::Stream(stream) => {
                reply(stream.lock().read(offset, size).map_err(|error| self.refuse(handle.node, error, caller))?)
            }
        }
        Ok(())
    }

    fn implicit_handle(&self, ino: Ino, caller: Caller) -> Result<Arc<Handle>> {
        let mut table = self.table.lock();
        let (inode, node) = table.inode_and_node(ino)?;
        let (id, target, pinned, implicit) =
            (inode.node, node.target.clone(), inode.pinned.clone(), inode.implicit.clone());
        if let Some((content, _)) = pinned {
            return Ok(Handle::new(id, ino, node, Body::Unshared(content), libc::O_RDONLY, caller));
        }
        drop(table);
        // Keeping every ordinary file that was ever read open would use up the descriptors.
        let open_anew = || {
            Ok(Handle::implicit(
                id,
                ino,
                self.open_stream(&target, libc::O_RDONLY, caller)?.ok_or(ErrorKind::Unavailable)?,
            ))
        };
        implicit.map_or_else(open_anew, Ok)
    }

    /// `owner` is the kernel's lock owner, which stands for the writing process.
    pub fn write(&self, number: u64, offset: u64, data: &[u8], owner: Option<u64>, caller: Caller) -> Result<()> {
        let handle = self.handle(number)?;
        handle.writers.as_ref().ok_or(ErrorKind::Os(libc::EBADF))?.lock().wrote(caller.pid, owner);
        match &handle.body {
            Body::Draft(draft) => draft.write((!handle.is_append).then_some(offset), data),
            Body::Stream(stream) => {
                stream.lock().write(offset, data).map_err(|error| self.refuse(handle.node, error, caller))
            }
            Body::Version(_) | Body::Unshared(_) => Err(ErrorKind::Os(libc::EBADF).into()),
        }
    }

    /// One descriptor of the handle was closed.
    pub fn flush(&self, number: u64, owner: u64, caller: Caller) -> Result<()> {
        let handle = self.handle(number)?;
        // An exec must wait for nothing here: whoever looks at that process waits for the exec.
        let Some(writers) = handle.writers.as_ref().filter(|_| !process::is_in_exec(caller.pid)) else { return Ok(()) };
        if let Body::Stream(stream) = &handle.body {
            stream.lock().flush().map_err(|error| self.refuse(handle.node, error, caller))?;
        }
        if !handle.body.has_unfinished() {
            self.plain_closed(&handle);
            return handle.refused_sync.lock().clone().map_or(Ok(()), Err);
        }
        let name = self.table.lock().node(handle.node)?.name.clone();
        let names = [name.as_encoded_bytes(), handle.name_at_open.as_encoded_bytes()];
        let close = writers.lock().judge(caller.pid, owner, &names, &[handle.node, handle.inode]);
        match (close, &handle.body) {
            (Close::Last, _) => {
                let finished = self.finish(&handle);
                self.free_inode(&handle);
                return finished;
            }
            (Close::WriterKilled, Body::Draft(draft)) => {
                let cause = "its writer was killed before it had finished, so nothing was changed";
                draft.lock().refusal = Some(Error::new(ErrorKind::Os(libc::ECANCELED), cause));
            }
            (Close::WriterKilled, Body::Stream(stream)) => stream.lock().abandon(),
            (Close::KilledBeforeWriting, Body::Draft(draft)) => draft.lock().is_unsaved = false,
            _ => {}
        }
        Ok(())
    }

    /// Makes what was written take effect.
    pub(super) fn finish(&self, handle: &Handle) -> Result<()> {
        match &handle.body {
            Body::Draft(draft) if handle.writers.is_some() => self.save_draft(handle.node, draft, handle.opener),
            Body::Stream(stream) => self.finish_stream(handle, &mut **stream.lock(), |stream| stream.finish()),
            _ => Ok(()),
        }
    }

    fn finish_stream(
        &self,
        handle: &Handle,
        stream: &mut dyn Stream,
        step: fn(&mut dyn Stream) -> Result<()>,
    ) -> Result<()> {
        step(stream).map_err(|error| {
            let error = self.refuse_text(handle.node, error, stream.unfinished(), handle.opener);
            stream.abandon();
            error
        })
    }

    /// Lets lookups give the writer's inode again, without waiting for the release.
    fn free_inode(&self, handle: &Handle) {
        if let (Body::Draft(draft), Ok(inode)) = (&handle.body, self.table.lock().inode(handle.inode)) {
            inode.draft.take_if(|(open, _)| Arc::ptr_eq(open, draft));
        }
    }

    /// Whether `release` has nothing to do that could wait.
    pub fn is_release_quick(&self, number: u64) -> bool {
        self.handle(number).is_ok_and(|handle| handle.writers.is_none())
    }

    /// The last descriptor is gone. A failure can only be reported now, not returned.
    pub fn release(&self, number: u64) {
        let Some(handle) = self.table.lock().handles.remove(&number) else { return };
        match &handle.body {
            Body::Version(content) => {
                if let Ok(inode) = self.table.lock().inode(handle.inode) {
                    inode.readers -= 1;
                    inode.cached = Some(content.tag).filter(|_| inode.draft.is_none());
                    inode.pinned.take_if(|_| inode.readers == 0);
                }
            }
            _ if handle.writers.is_some() => {
                // A writer that opened /dev/stdout has a second handle on the same draft.
                if !matches!(&handle.body, Body::Draft(draft) if draft.writer_left() > 0) {
                    let _ = self.finish(&handle);
                    self.free_inode(&handle);
                }
                self.scratch_released(handle.node);
            }
            _ => {}
        }
    }

    /// `number` is `None` for a directory.
    pub fn fsync(&self, ino: Ino, number: Option<u64>, caller: Caller) -> Result<()> {
        if let Some(handle) =
            number.filter(|_| self.is_handleless.get().is_none()).map(|number| self.handle(number)).transpose()?
        {
            let had_unfinished = handle.body.has_unfinished();
            let finished = match &handle.body {
                Body::Stream(stream) => self.finish_stream(&handle, &mut **stream.lock(), |stream| stream.sync()),
                _ => self.finish(&handle),
            };
            if had_unfinished {
                *handle.refused_sync.lock() = finished.clone().err().filter(|error| error.kind() == ErrorKind::Invalid);
            }
            if finished.is_err() || matches!(handle.body, Body::Stream(_)) {
                return finished;
            }
        }
        let (id, target) = self.table.lock().locate(ino)?;
        self.sync_target(id, &target).map_err(|error| self.refuse(id, error, caller))
    }

    fn sync_target(&self, id: NodeId, target: &Target) -> Result<()> {
        match target {
            Target::Folder(folder) => {
                let path = self.table.lock().path_of(id);
                let settled =
                    self.settle_overlays(|(directory, _)| self.table.lock().path_of(directory).starts_with(&path));
                self.hashes.commit_journals(folder).and(settled)?;
                self.store.local_folder().map_or(Ok(()), |root| Ok(std::fs::File::open(root.join(folder))?.sync_all()?))
            }
            Target::Dir(place) | Target::Key(place) | Target::View(place, _) => {
                let is_ours = |(_, directory): (NodeId, &Target)| {
                    directory.place().is_some_and(|other| other.is_in_same_hash(place))
                };
                self.settle_overlays(is_ours).and(place.hash.commit())
            }
            Target::Log(file) if file.is_client() && self.is_read_only() => Err(ErrorKind::ReadOnly.into()),
            Target::Scratch(scratch) if scratch.is_closed_and_held() => {
                let parent = self.table.lock().node(id)?.parent;
                let directory = self.table.lock().node(parent)?.target.clone();
                self.sync_target(parent, &directory)
            }
            _ => Ok(()),
        }
    }
}
