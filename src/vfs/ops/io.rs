//! Reading, writing and syncing what is open.

use super::close::as_plain_failure;
use crate::error::{ErrorKind, Result};
use crate::vfs::Vfs;
use crate::vfs::caller::Caller;
use crate::vfs::editors::Scratch;
use crate::vfs::handles::Source;
use crate::vfs::kernel::Ino;
use crate::vfs::saves::SyncCause;
use crate::vfs::tree::{Node, Style, part_of};

#[derive(Clone, Copy)]
pub struct ReadRequest {
    pub offset: u64,
    pub size: usize,
    /// Whether it fills the page cache, rather than the caller's own buffer.
    pub is_for_cache: bool,
}

#[derive(Clone, Copy, Default)]
pub struct WriteRequest {
    /// `None` for an append.
    pub offset: Option<u64>,
    /// The kernel's lock owner, which stands for the writing process.
    pub owner: Option<u64>,
    /// The handle has `O_SYNC` or `O_DSYNC`.
    pub is_synced: bool,
    /// It is as large as a request can be, so the same system call may bring more.
    pub is_full: bool,
}

impl Vfs {
    /// Calls `reply` with the bytes, unless it fails.
    pub fn read(
        &self,
        ino: Ino,
        number: u64,
        request: ReadRequest,
        caller: Caller,
        reply: impl FnOnce(&[u8]),
    ) -> Result<()> {
        let ReadRequest { offset, size, is_for_cache } = request;
        if self.kernel.is_handleless() {
            let found = self.kernel.locate(ino)?;
            let refuse = |error| self.refusals.at(&found.node, error, caller.uid);
            match (self.kernel.read_pinned(ino), &found.stream) {
                (Some(content), _) => reply(part_of(&content.bytes, offset, size)),
                (None, Some(stream)) => reply(&stream.lock().read(offset, size).map_err(refuse)?),
                (None, None) => {
                    reply(&found.item.open_stream(libc::O_RDONLY, caller)?.read(offset, size).map_err(refuse)?)
                }
            }
            return Ok(());
        }
        let handle = self.handles.get(number)?;
        // The page cache is another version's, or readahead would pass for a whole read. On EINVAL,
        // callers of sendfile fall back to read.
        let is_unfit = || matches!(handle.source, Source::Unshared(_)) || handle.node.item().style() == Style::Snapshot;
        match &handle.source {
            _ if is_for_cache && handle.bypasses_cache && is_unfit() => return Err(ErrorKind::Invalid.into()),
            Source::Pinned => {
                reply(part_of(&self.kernel.read_pinned(ino).ok_or(ErrorKind::Unavailable)?.bytes, offset, size))
            }
            Source::Unshared(content) => reply(part_of(&content.lock().bytes, offset, size)),
            Source::Draft(draft) => draft.read(offset, size, reply),
            Source::Stream(stream) => reply(
                &stream.lock().read(offset, size).map_err(|error| self.refusals.at(&handle.node, error, caller.uid))?,
            ),
        }
        Ok(())
    }

    pub fn write(&self, number: u64, data: &[u8], request: WriteRequest, caller: Caller) -> Result<()> {
        let handle = self.handles.get(number)?;
        let draft = handle.draft()?;
        if draft.is_text() && !draft.is_on_inode(handle.inode) {
            self.kernel.forget_size(handle.inode);
        }
        self.saves.write(draft, request.offset, data, request.owner, caller)?;
        // For what goes through the page cache, the kernel sends an fsync by itself.
        if request.is_synced && handle.bypasses_cache {
            self.saves
                .sync(draft, SyncCause::Write { may_be_a_piece: request.is_full }, caller)
                .map_err(as_plain_failure)?;
        }
        Ok(())
    }

    /// `number` is `None` for a directory.
    pub fn fsync(&self, ino: Ino, number: Option<u64>, caller: Caller) -> Result<()> {
        let node = self.kernel.locate(ino)?.node;
        let handle =
            number.filter(|_| !self.kernel.is_handleless()).map(|number| self.handles.get(number)).transpose()?;
        let refuse = |error| self.refusals.at(&node, error, caller.uid);
        self.saves.drafts.wait_for_all_in(&node, &*node.item());
        match handle.as_ref().map(|handle| (&handle.draft, &handle.source)) {
            Some((Some(draft), _)) => self.saves.sync(draft, SyncCause::Fsync, caller)?,
            Some((None, Source::Stream(stream))) => stream.lock().sync().map_err(refuse)?,
            _ => {}
        }
        let item = node.item();
        match item.as_kind::<Scratch>() {
            Some(scratch) if scratch.is_closed_and_held() => self.sync_node(&scratch.directory()),
            _ if handle.is_some() && item.style() != Style::Whole => Ok(()),
            _ => self.sync_node(&node),
        }
        .map_err(refuse)
    }

    /// Makes durable all that waits in the node's hash, or in the folder and below it.
    fn sync_node(&self, node: &Node) -> Result<()> {
        let item = node.item();
        let settled = self.editors.settle(|directory| match item.place() {
            Some(place) => directory.item().place().is_some_and(|other| other.is_in_same_hash(place)),
            None => directory.id == node.id || directory.is_below(node),
        });
        item.sync().and(settled)
    }
}
