//! What becomes of held files and hidden names when their time is up, or when a sync asks for them.

use std::ffi::OsStr;
use std::path::Path;
use std::sync::Arc;
use std::time::Instant;

use super::overlays::{Editors, GRACE, Overlaid, Overlay};
use super::scratch::Scratch;
use crate::error::{Error, ErrorKind, Result};
use crate::store::Access;
use crate::vfs::caller::Caller;
use crate::vfs::tree::kinds::Folder;
use crate::vfs::tree::{Item, Labels, Node, Refusals, Save, SharedItem};
use crate::workers::Workers;

/// Whether a sync has to settle it.
fn is_waiting(overlay: &Overlay) -> bool {
    match overlay {
        // Its release may still be on the way, but its last close has been seen.
        Overlay::File(scratch) => {
            let state = scratch.state();
            state.is_held && !state.is_unfinished
        }
        Overlay::Hidden(hidden) => hidden.doomed_by.is_some(),
    }
}

fn is_expired(overlay: &Overlay) -> bool {
    match overlay {
        Overlay::File(scratch) => scratch.is_closed_and_held() && scratch.state().last_closed.elapsed() >= GRACE,
        Overlay::Hidden(hidden) => hidden.until.is_some_and(|until| Instant::now() >= until),
    }
}

impl Editors {
    fn refusals(&self) -> Refusals {
        Refusals(self.context.reports.clone())
    }

    /// Ends the wait of held files and doomed keys in the directories that `is_wanted` accepts.
    pub fn settle(&self, is_wanted: impl Fn(&Node) -> bool) -> Result<()> {
        let wanted = self.all_overlaid().into_iter().filter(|overlaid| is_wanted(&overlaid.node));
        let outcomes = wanted.map(|overlaid| {
            let _turn = overlaid.turn.lock();
            self.settle_in(&overlaid.node, is_waiting)
        });
        outcomes.fold(Ok(()), Result::and)
    }

    /// After the last close of `node`: a held file that has turned out to be a copy waits no longer.
    pub fn settle_copy(&self, node: &Node) -> Result<()> {
        let item = node.item();
        let Some(copy) = item.as_kind::<Scratch>().filter(|scratch| scratch.state().suspicion.is_none()) else {
            return Ok(());
        };
        let Some(Overlaid { node: directory, turn, .. }) = self.overlaid(&copy.directory()) else { return Ok(()) };
        let is_it = |overlay: &Overlay| matches!(overlay, Overlay::File(scratch) if std::ptr::eq(&**scratch, copy));
        let _turn = turn.lock();
        self.settle_in(&directory, |overlay| is_it(overlay) && is_waiting(overlay))
    }

    /// Before the end of a lock on this backing file: settles what its holder has left waiting, and says
    /// whether there was any. What others have left waits for that very lock.
    pub fn settle_own(&self, file: &Path) -> Result<bool> {
        let is_own = |overlay: &Overlay| {
            let maker = match overlay {
                Overlay::File(scratch) => Some(scratch.maker),
                Overlay::Hidden(hidden) => hidden.doomed_by,
            };
            is_waiting(overlay) && maker.is_some_and(|maker| !self.saves.admissions.keeps_out(file, maker))
        };
        let mut wanted = self.all_overlaid();
        wanted.retain(|overlaid| {
            overlaid.node.item().backing_file().as_deref() == Some(file) && overlaid.names.values().any(is_own)
        });
        let outcomes = wanted.iter().map(|overlaid| self.settle_in(&overlaid.node, is_own));
        outcomes.fold(Ok(()), Result::and).map(|()| !wanted.is_empty())
    }

    /// Gives each directory a worker of its own, so that one whose hash is locked holds up no other.
    pub fn settle_expired(self: &Arc<Self>, workers: &Workers) {
        let is_due = |overlaid: &Overlaid| !overlaid.turn.is_locked() && overlaid.names.values().any(is_expired);
        for Overlaid { node, turn, .. } in self.all_overlaid().into_iter().filter(is_due) {
            let editors = self.clone();
            // Each failure has been reported.
            workers.run(move || drop(turn.try_lock().map(|_turn| editors.settle_in(&node, is_expired))));
        }
    }

    /// Part of a rollback: nothing that waits in these directories is to take effect later.
    pub fn drop_waiting(&self, is_wanted: impl Fn(&Node) -> bool) {
        for overlaid in self.all_overlaid().into_iter().filter(|overlaid| is_wanted(&overlaid.node)) {
            let stays = |overlay: &Overlay| matches!(overlay, Overlay::File(scratch) if !scratch.is_closed_and_held());
            let waiting = overlaid.names.iter().filter(|(_, overlay)| !stays(overlay));
            waiting.for_each(|(name, _)| _ = self.uncover(&overlaid.node, name));
        }
    }

    fn settle_in(&self, directory: &Arc<Node>, is_due: impl Fn(&Overlay) -> bool) -> Result<()> {
        let names = self.overlaid(directory).into_iter().flat_map(|overlaid| overlaid.names);
        let mut due: Vec<_> = names.filter(|(_, overlay)| is_due(overlay)).collect();
        // Keys come in the order in which their files were made.
        due.sort_by_key(|(_, overlay)| if let Overlay::File(scratch) = overlay { Some(scratch.made) } else { None });
        let outcomes = due.iter().map(|(name, overlay)| {
            let outcome = match overlay {
                Overlay::File(scratch) => self.adopt(directory, name, scratch),
                Overlay::Hidden(hidden) => hidden.doomed_by.map_or(Ok(true), |caller| {
                    let removed = self.remove_doomed(&*hidden.item, caller).map(|()| true);
                    removed.map_err(|error| self.refusals().at_name(directory, name, error, caller.uid))
                }),
            };
            if !matches!(outcome, Ok(false)) {
                self.replace_overlay(directory, name, None, |now| now.is(overlay));
            }
            outcome.map(drop)
        });
        outcomes.fold(Ok(()), Result::and)
    }

    fn remove_doomed(&self, key: &dyn Item, caller: Caller) -> Result<()> {
        let _requester = caller.requester().enter_after_return();
        let _admission = self.saves.admissions.admit(key.backing_file(), &[caller], || {})?;
        key.remove().or_else(|error| if error.kind() == ErrorKind::NotFound { Ok(()) } else { Err(error) })
    }

    /// What a rename or unlink of this name takes. A held file is then held no longer, even if that request
    /// is refused. One that has become a key meanwhile is given as that.
    pub fn claim(&self, directory: &Arc<Node>, name: &OsStr, item: SharedItem) -> Result<Option<SharedItem>> {
        let Some(scratch) = item.as_kind::<Scratch>() else { return Ok(Some(item)) };
        let is_adopted = scratch.is_adopted.lock();
        scratch.stop_holding();
        if *is_adopted {
            self.uncover(directory, name);
            return directory.item().child(name);
        }
        drop(is_adopted);
        Ok(Some(item))
    }

    /// Makes a held file a real key or file. False if a rename or unlink has claimed it meanwhile.
    fn adopt(&self, directory: &Node, name: &OsStr, scratch: &Scratch) -> Result<bool> {
        let (writer, _requester) = (scratch.maker, scratch.maker.requester().enter_after_return());
        let store = || -> Result<bool> {
            let mut item = directory.item().child_or_new(name)?;
            let _admission = self.saves.admissions.admit(item.backing_file(), &[writer], || {})?;
            let mut is_adopted = scratch.is_adopted.lock();
            if !std::mem::take(&mut scratch.state().is_held) {
                return Ok(false);
            }
            // Its writer may still have it open, and go on until the node leads to the new item.
            loop {
                let ((text, labels), access) = (scratch.whole()?, scratch.attributes(writer)?.access);
                item = item.save(&Save { text: &text, appended: None, labels: &labels, access, writer })?;
                let state = scratch.state();
                if state.is_unfinished || state.text.bytes() == text {
                    state.node.upgrade().inspect(|node| node.convert(item));
                    *is_adopted = true;
                    return Ok(true);
                }
            }
        };
        store().or_else(|error| {
            let (path, text) = (directory.path().join(name), scratch.state().text.bytes().to_vec());
            let error = self.refusals().of_text_at(&path, scratch.is_secret(), error, &text, writer.uid);
            // A killed writer's file is only a part, and its loss is no failure of a sync.
            if scratch.whole().is_ok() { Err(error) } else { Ok(true) }
        })
    }

    /// Stores the held files that a dead daemon had not got to.
    pub fn recover(&self, daemon: Caller) {
        let store = |path: &Path, text: &[u8], access: Access| -> Result<()> {
            let descend =
                |directory: SharedItem, name: &OsStr| directory.child(name)?.ok_or(Error::from(ErrorKind::NotFound));
            let directory = path.parent().unwrap_or(path).iter().try_fold(Folder::top(&self.context), descend)?;
            let (name, labels) = (path.file_name().ok_or(ErrorKind::NotFound)?, &Labels::default());
            if directory.child(name)?.is_none() {
                directory.new_child(name)?.save(&Save { text, appended: None, labels, access, writer: daemon })?;
            }
            Ok(())
        };
        let failures = self.journal.recover(|path, text, access| {
            let _ = store(path, text, access)
                .map_err(|error| self.refusals().of_text_at(path, false, error, text, access.uid));
        });
        failures.iter().for_each(|error| self.context.reports.refuse(error, 0, None, false));
    }
}
