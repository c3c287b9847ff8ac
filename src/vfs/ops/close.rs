//! Closing: FLUSH for each descriptor, and RELEASE after the last.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use crate::error::{Error, ErrorKind, Result};
use crate::vfs::Vfs;
use crate::vfs::caller::Caller;
use crate::vfs::handles::{Handle, Source};
use crate::vfs::locks::Lock;
use crate::vfs::saves::Draft;

/// What remains to do for a handle that is gone.
#[must_use]
pub struct Release {
    handle: Arc<Handle>,
    ends_draft: bool,
    lock_owners: Vec<u64>,
}

/// For a close or a write whose wait for a lock was ended by a signal. Node, musl and others take EINTR
/// from close for success, and a write that is repeated after it would append its text twice.
pub(super) fn as_plain_failure(error: Error) -> Error {
    if error.errno() == libc::EINTR { Error::from(ErrorKind::Locked).reported() } else { error }
}

impl Vfs {
    /// One descriptor of the handle was closed by the process that `owner` stands for.
    pub fn flush(&self, number: u64, owner: u64, caller: Caller) -> Result<()> {
        let handle = self.handles.get(number)?;
        let Some(draft) = &handle.draft else { return Ok(()) };
        // An exec must wait for nothing here: whoever looks at that process waits for the exec.
        if caller.processes.is_in_exec(caller.pid) {
            self.saves.doubt(draft);
            return Ok(());
        }
        let (was_last, saved) = self.saves.close(draft, owner, caller);
        let saved = saved.and_then(|()| if was_last { self.editors.settle_copy(&handle.node) } else { Ok(()) });
        // A process's `fcntl` locks end with its close, even while others have the file.
        let unlocked = match handle.lock_target.get().filter(|target| self.locks.take_claim(target, owner)) {
            Some(target) => self.unlock(&handle, target, Lock::end_of(owner), caller),
            None => Ok(()),
        };
        if was_last {
            self.free_inode(draft);
            self.kernel.events.raised_on_inode(handle.inode);
            handle.node.parent().inspect(|directory| self.kernel.events.raised_on_name(directory, &handle.node.name()));
        }
        saved.and(unlocked).map_err(as_plain_failure)
    }

    /// Lets others have the writer's inode, without waiting for the release.
    fn free_inode(&self, draft: &Draft) {
        if let Some(size) = draft.leave_inode() {
            self.kernel.remove_writer(draft.inode, size);
        }
    }

    /// Whether a close has returned whose RELEASE would bring a save. Requests must then take their turn.
    pub fn expects_release(&self) -> bool {
        self.saves.drafts.has_doubts()
    }

    /// The last descriptor is gone. This waits for nothing, and gives what is left for `finish_release`.
    /// Requests that come after it wait for that.
    pub fn release(&self, number: u64) -> Option<Release> {
        let handle = self.handles.remove(number)?;
        if matches!(handle.source, Source::Pinned) {
            self.kernel.unpin(handle.inode, handle.is_locker.load(SeqCst));
        }
        let ending = handle.draft.as_ref().and_then(|draft| self.saves.release(draft));
        let lock_owners = handle.lock_target.get().map(|_| self.locks.begin_ending(number)).unwrap_or_default();
        let may_commit =
            !lock_owners.is_empty() && !handle.lock_target.get().is_some_and(|target| target.is_in_store());
        let release = Release { handle, ends_draft: ending.is_some(), lock_owners };
        if ending == Some(true) || may_commit {
            return Some(release);
        }
        self.finish_release(release);
        None
    }

    /// A failure can only be reported now, not returned.
    pub fn finish_release(&self, Release { handle, ends_draft, lock_owners }: Release) {
        let _requester = handle.opener.requester().enter_after_return();
        if let Some(draft) = handle.draft.as_ref().filter(|_| ends_draft) {
            self.saves.end(draft);
            self.free_inode(draft);
        }
        if let Some(target) = handle.lock_target.get() {
            lock_owners
                .into_iter()
                .for_each(|owner| _ = self.unlock(&handle, target, Lock::end_of(owner), handle.opener));
            self.locks.ended(handle.number);
        }
    }

    /// For a handle that we opened ourselves.
    pub(super) fn release_now(&self, number: u64) {
        self.release(number).into_iter().for_each(|release| self.finish_release(release));
    }
}
