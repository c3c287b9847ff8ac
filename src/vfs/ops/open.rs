//! Opening files. A reader pins a version to its inode and reads it through the page cache. A writer
//! gets a draft, on an inode that no reader shares.

use std::sync::Arc;

use parking_lot::Mutex;

use crate::error::{Error, ErrorKind, Result};
use crate::store::Access;
use crate::vfs::Vfs;
use crate::vfs::caller::{Caller, Credentials, Holding};
use crate::vfs::handles::{Opened, Source};
use crate::vfs::kernel::{Found, Ino};
use crate::vfs::saves::{Draft, Text};
use crate::vfs::tree::{Attributes, Destination, Stream, Style, is_for_writing};

/// How often an open follows a name whose file keeps being replaced.
const MAX_SUCCESSORS: usize = 16;

/// An open that can be sent to another inode until the kernel has come back with it once.
struct Opening<'a> {
    vfs: &'a Vfs,
    found: &'a Found,
    flags: i32,
    caller: Caller,
    is_last_resort: bool,
}

impl Vfs {
    pub fn open(&self, ino: Ino, flags: i32, caller: Caller) -> Result<Opened> {
        let found = self.locate(ino)?;
        found.node.notes().last_reader = if is_for_writing(flags) { 0 } else { caller.pid };
        let opened = Opening { vfs: self, found: &found, flags, caller, is_last_resort: found.is_private }.open();
        if !matches!(&opened, Err(error) if error.kind() == ErrorKind::Stale) {
            self.kernel.retries.finish(caller.pid);
        }
        opened.map_err(|error| self.refusals.at(&found.node, error, caller.uid))
    }

    pub(super) fn add_stream(
        &self,
        found: &Found,
        stream: Box<dyn Stream>,
        is_foreign: bool,
        flags: i32,
        caller: Caller,
    ) -> Opened {
        let (bypasses_cache, stream) = (is_foreign || stream.bypasses_cache(), Arc::new(Mutex::new(stream)));
        let is_emptied = flags & (libc::O_TRUNC | libc::O_CREAT) != 0;
        let draft = || Draft::of_stream((found.node.clone(), found.ino), caller, stream.clone(), is_emptied);
        let draft = is_for_writing(flags).then(|| self.saves.open(draft()));
        self.handles.add(found, caller, Source::Stream(stream), draft, bypasses_cache)
    }

    /// The inode must have been given its writer.
    pub(super) fn add_text(
        &self,
        found: &Found,
        text: Text,
        access: Access,
        destination: Box<dyn Destination>,
        caller: Caller,
    ) -> Opened {
        let draft = self.saves.open(Draft::of_text((found.node.clone(), found.ino), caller, text, access, destination));
        self.handles.add(found, caller, Source::Draft(draft.clone()), Some(draft), true)
    }
}

impl Opening<'_> {
    /// Fails with ESTALE, unless this open has to make do with the inode that it has.
    fn try_elsewhere(&mut self) -> Result<()> {
        if !self.is_last_resort {
            self.vfs.kernel.retry_lookup(self.found, self.caller.pid)?;
            self.is_last_resort = true;
        }
        Ok(())
    }

    fn open(mut self) -> Result<Opened> {
        let item = &self.found.item;
        // The kernel went by a mode that has changed, as it does for `/dev/fd/3`.
        if let Some(now) = self.found.standing_access.and_then(|then| item.access().filter(|now| *now != then)) {
            Credentials::of(self.caller).check_open(self.flags, now)?;
        }
        if self.vfs.is_outdated_view(self.found) {
            self.try_elsewhere()?;
        }
        if let Some(joined) = self.join()? {
            return Ok(joined);
        }
        match item.style() {
            Style::Stream | Style::Snapshot => self.open_stream(),
            _ if is_for_writing(self.flags) => self.open_draft(),
            _ => self.open_version(),
        }
    }

    /// An open that comes to a draft's inode by `/dev/stdout` or the like is one more handle on it.
    fn join(&mut self) -> Result<Option<Opened>> {
        let Some(draft) = self.vfs.draft_on(self.found) else { return Ok(None) };
        self.try_elsewhere()?;
        let (caller, is_writer) = (self.caller, is_for_writing(self.flags));
        let holds_it = match caller.processes.holding(caller.pid, self.found.ino) {
            Holding::Yes | Holding::UntilExec { .. } => true,
            // No path leads to a private inode a second time.
            Holding::Unknown => self.found.is_private || caller.descends_from(draft.opener) == Some(true),
            Holding::No | Holding::Ended => false,
        };
        if !holds_it || (is_writer && !draft.join()) {
            return Ok(None);
        }
        if self.flags & libc::O_TRUNC != 0 {
            // Emptying a text cannot fail.
            let _ = self.vfs.saves.truncate(&draft, 0, caller);
        }
        Ok(Some(self.vfs.handles.add(
            self.found,
            caller,
            Source::Draft(draft.clone()),
            is_writer.then_some(draft),
            true,
        )))
    }

    fn open_stream(&mut self) -> Result<Opened> {
        let Self { vfs, found, flags, caller, .. } = *self;
        let is_taken = || vfs.saves.drafts.of_node(&found.node).iter().any(|draft| draft.inode == found.ino);
        let wants_own_inode = is_for_writing(flags) && found.item.keeps_writers_apart();
        if wants_own_inode && vfs.kernel.retries.may_retry(caller.pid) && is_taken() {
            self.try_elsewhere()?;
        }
        let is_replaced = |error: &Error| matches!(error.kind(), ErrorKind::Stale | ErrorKind::NotFound);
        match found.item.open_stream(flags, caller) {
            Err(error) if is_replaced(&error) => {}
            opened => return Ok(vfs.add_stream(found, opened?, false, flags, caller)),
        }
        if !vfs.kernel.retries.may_have_retried(&found.node, caller.pid) {
            self.try_elsewhere()?;
        }
        // The kernel will not ask again, so this inode has to serve the file that has the name now.
        let directory = found.node.parent().ok_or(ErrorKind::NotFound)?;
        for _ in 0..MAX_SUCCESSORS {
            let item = vfs.editors.resolve(&directory, &found.node.name())?.ok_or(ErrorKind::NotFound)?;
            let may_open =
                item.attributes(caller).and_then(|now| Credentials::of(caller).check_open(flags, now.access));
            match may_open.and_then(|()| item.open_stream(flags, caller)) {
                Err(error) if is_replaced(&error) => {}
                opened => return Ok(vfs.add_stream(found, opened?, true, flags, caller)),
            }
        }
        Err(ErrorKind::NotFound.into())
    }

    /// The version to start from. If it is gone, the kernel may have to create the file instead.
    fn present(&mut self) -> Result<Option<Attributes>> {
        match self.found.item.attributes(self.caller) {
            Err(error) if error.kind() == ErrorKind::NotFound => self.try_elsewhere().map(|()| None),
            attributes => attributes.map(Some),
        }
    }

    fn open_version(&mut self) -> Result<Opened> {
        let Self { vfs, found, caller, .. } = *self;
        let Some(mut attributes) =
            found.captured.clone().map_or_else(|| self.present(), |captured| Ok(Some(captured)))?
        else {
            // Its own writer may read a file that is not whole yet, until it has given it its final name.
            let draft = vfs
                .unfinished(&found.node)
                .filter(|draft| found.node.conversions() == 0 && caller.descends_from(draft.opener) == Some(true));
            return Ok(vfs.handles.add(found, caller, Source::Draft(draft.ok_or(ErrorKind::NotFound)?), None, true));
        };
        if found.item.codec().is_some() {
            vfs.editors.replacements.note_look(&*found.item);
            // A view that cannot be shown looks empty, and says why now.
            if attributes.size == 0 {
                attributes = Attributes::whole(found.item.content(caller)?, attributes.access, attributes.modified);
            }
        }
        let mut pinned = vfs.kernel.pin(found, &attributes, self.is_last_resort)?;
        if pinned.is_none() && !self.is_last_resort {
            self.try_elsewhere()?;
            pinned = vfs.kernel.pin(found, &attributes, true)?;
        }
        Ok(match pinned {
            Some(keeps_cache) => Opened { keeps_cache, ..vfs.handles.add(found, caller, Source::Pinned, None, false) },
            None => vfs.handles.add(
                found,
                caller,
                Source::Unshared(Mutex::new(attributes.content.unwrap_or_default())),
                None,
                true,
            ),
        })
    }

    fn open_draft(&mut self) -> Result<Opened> {
        let Self { vfs, found, flags, caller, .. } = *self;
        let (item, is_emptied) = (&found.item, flags & libc::O_TRUNC != 0);
        let destination = item.clone().destination()?;
        // Callers that cannot be told apart can be shown to hold a draft only on a private inode.
        if caller.pid == 0 {
            self.try_elsewhere()?;
        }
        let (mut text, access) = match item.access().filter(|_| is_emptied) {
            Some(access) => (Text::emptied(item.codec()), access),
            None => match self.present()? {
                Some(now) if is_emptied => (Text::emptied(item.codec()), now.access),
                Some(now) => (Text::of(now.content.unwrap_or_default().bytes.to_vec()), now.access),
                // It was there at the lookup, so the write comes after its removal and makes it anew.
                None => {
                    let access =
                        vfs.kernel.last_attr(found).filter(|_| found.is_private).ok_or(ErrorKind::NotFound)?.access;
                    (Text::of_new_file(item.codec(), is_emptied), access)
                }
            },
        };
        if !vfs.kernel.add_writer(found.ino, self.is_last_resort)? {
            self.try_elsewhere()?;
            vfs.kernel.add_writer(found.ino, true)?;
        }
        text.labels = *found.node.notes().promised.take().unwrap_or_default();
        Ok(vfs.add_text(found, text, access, destination, caller))
    }
}
