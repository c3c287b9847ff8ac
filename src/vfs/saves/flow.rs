//! `Saves`: each thing that can happen to a draft, from its first write to its release. All go
//! through `step`, which asks the state machine and does what it says.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use super::admissions::Admissions;
use super::draft::{Body, Draft, Sequel, Work};
use super::progress::{Action, Close, Event, Stage};
use super::registry::Registry;
use super::text::{Extent, Text};
use crate::error::{Error, ErrorKind, Result};
use crate::format::{Bytes, Keyring};
use crate::vfs::caller::Caller;
use crate::vfs::tree::{Change, Context, Item, Node, Place, Refusals, Save, SharedItem, Stream};

pub struct Saves {
    context: Arc<Context>,
    refusals: Refusals,
    pub drafts: Registry,
    pub admissions: Admissions,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum SyncCause {
    Fsync,
    /// A write with `O_SYNC` or `O_DSYNC`. The kernel passes on a large one in several pieces.
    Write {
        may_be_a_piece: bool,
    },
}

pub fn killed() -> Error {
    Error::new(ErrorKind::Os(libc::ECANCELED), "its writer was killed before it had finished, so nothing was changed")
}

impl Saves {
    pub fn new(context: &Arc<Context>) -> Self {
        Self {
            context: context.clone(),
            refusals: Refusals(context.reports.clone()),
            drafts: Registry::default(),
            admissions: Admissions::new(context.options.settings.lock_timeout),
        }
    }

    pub fn open(&self, draft: Draft) -> Arc<Draft> {
        let draft = Arc::new(draft);
        self.note_family(&draft);
        // A remote store can refuse at any moment, and only a close that is not in doubt can tell the writer.
        if !self.context.is_local() {
            draft.holders.note_children();
        }
        self.drafts.add(&draft);
        draft
    }

    /// The opener may be gone by the time that its save asks to be admitted.
    fn note_family(&self, draft: &Draft) {
        if let Some(file) = draft.node.item().backing_file() {
            self.admissions.keeps_out(&file, draft.opener);
        }
    }

    /// `offset` is `None` for an append. `owner` is the kernel's lock owner.
    pub fn write(
        &self,
        draft: &Draft,
        offset: Option<u64>,
        data: &[u8],
        owner: Option<u64>,
        caller: Caller,
    ) -> Result<()> {
        // The kernel writes a mapping's pages back by itself, in nobody's name.
        if caller.pid != 0 || owner.is_some() {
            draft.holders.wrote(caller.pid, owner);
        }
        let work = &mut *draft.work.lock();
        let written = match &mut work.body {
            Body::Text(text) => text.write(offset, data).map_err(Error::reported).inspect(|()| draft.show(text)),
            Body::Stream(stream) => stream.lock().write(offset, data),
        };
        work.is_size_in_step &= written.is_ok();
        self.step(draft, work, Event::Changed, caller)?;
        written.map_err(|error| self.refusals.at(&draft.node, error, caller.uid))
    }

    pub fn truncate(&self, draft: &Draft, size: u64, caller: Caller) -> Result<()> {
        let work = &mut *draft.work.lock();
        let (outcome, cuts_old_tail) = match &mut work.body {
            Body::Text(text) => {
                let item = draft.node.item();
                let cuts_old_tail = text.extent(item.codec()) != Extent::All && size > 0;
                (text.truncate(size, item.codec()).inspect(|_| draft.show(text)), cuts_old_tail)
            }
            Body::Stream(stream) => (stream.lock().truncate(size).map(|()| true), false),
        };
        if !matches!(outcome, Ok(false)) {
            self.step(draft, work, if size == 0 { Event::Emptied } else { Event::Changed }, caller)?;
        }
        outcome?;
        // The order of TinyDB and its like is write, fsync, truncate.
        if work.is_sync_owed && cuts_old_tail { self.step(draft, work, Event::Synced, caller) } else { Ok(()) }
    }

    /// Makes what was written take effect and last, or puts that off if the text is not whole yet.
    pub fn sync(&self, draft: &Draft, cause: SyncCause, caller: Caller) -> Result<()> {
        let work = &mut *draft.work.lock();
        let item = draft.node.item();
        let mut has_old_tail = false;
        match &work.body {
            Body::Stream(stream) if !draft.is_redirected() => {
                let sync = if cause == SyncCause::Fsync { Stream::sync } else { Stream::sync_written };
                self.on_stream(draft, &mut **stream.lock(), sync)?;
                // A log's partial line goes on waiting for the last close.
                if !stream.lock().awaits_last_close() {
                    *draft.stage.lock() = Stage::Saved;
                }
                return Ok(());
            }
            _ if !draft.has_unsaved_text() => {}
            Body::Text(text) => {
                let extent = text.extent(item.codec());
                has_old_tail = matches!(extent, Extent::Unclear { .. });
                if extent == (Extent::Unclear { is_harmless: false }) || must_go_on(text, &*item, cause) {
                    work.is_sync_owed = true;
                    return Ok(());
                }
            }
            Body::Stream(_) => {}
        }
        work.is_sync_owed = true;
        self.step(draft, work, Event::Synced, caller)?;
        self.pay_sync(draft, work, caller)?;
        work.is_sync_owed = has_old_tail;
        Ok(())
    }

    /// One descriptor was closed. True if that was the last, so that no write can follow.
    pub fn close(&self, draft: &Draft, owner: u64, caller: Caller) -> (bool, Result<()>) {
        let needs_verdict = match &draft.work.lock().body {
            Body::Stream(stream) if !draft.is_redirected() => {
                let mut stream = stream.lock();
                if let Err(error) = stream.flush() {
                    return (false, Err(self.refusals.at(&draft.node, error, caller.uid)));
                }
                stream.awaits_last_close()
            }
            _ => draft.has_unsaved_text(),
        };
        let verdict = if needs_verdict { draft.holders.judge(caller.pid, owner) } else { Close::Held };
        let work = &mut *draft.work.lock();
        work.is_unwitnessed |= verdict == Close::Unwitnessed;
        let is_in_doubt = matches!(verdict, Close::Unknown | Close::Unwitnessed);
        if is_in_doubt && draft.is_text() && draft.stage() == Stage::Unsaved {
            self.foresee_refusal(draft, work);
        }
        let outcome = self.step(draft, work, Event::Closed(verdict), caller);
        if is_in_doubt || draft.stage() == Stage::Late {
            self.doubt(draft);
        }
        (verdict == Close::Last && draft.stage() != Stage::Late, outcome)
    }

    /// Refuses the draft now, while its writer can still hear of it, if the store would do so at RELEASE.
    fn foresee_refusal(&self, draft: &Draft, work: &mut Work) {
        let item = draft.node.item();
        let at_risk = item.place().filter(|place| self.context.store.may_refuse(&place.hash.path()));
        if let Some(Err(error)) = at_risk.map(Place::consult_store) {
            self.refuse(draft, work, error);
            *draft.stage.lock() = Stage::Refused;
        }
    }

    /// RELEASE may come next, so the kernel must ask before it trusts what that would change.
    pub fn doubt(&self, draft: &Draft) {
        if draft.has_unsaved_text() {
            self.drafts.set_doubt(draft, true);
            self.context.report(&Change::Imminent(draft.node.id));
        }
    }

    /// For a draft that was opened only to make one change, such as a truncation by name.
    pub fn finish(&self, draft: &Draft, caller: Caller) -> Result<()> {
        self.step(draft, &mut draft.work.lock(), Event::Closed(Close::Last), caller)
    }

    /// Its writer is giving up an exclusive lock on the file. A text that was only emptied goes on
    /// waiting, since what belongs in it may still be in the writer's buffer.
    pub fn unlock(&self, draft: &Draft, caller: Caller) -> Result<()> {
        let work = &mut *draft.work.lock();
        match &work.body {
            Body::Text(text) if !text.bytes().is_empty() => self.step(draft, work, Event::Unlocked, caller),
            _ => Ok(()),
        }
    }

    /// One of the draft's handles is gone. If it was the last, `end` has to follow, and this says whether
    /// that may wait. It waits for nothing itself.
    pub fn release(&self, draft: &Arc<Draft>) -> Option<bool> {
        (draft.handles.fetch_sub(1, SeqCst) == 1).then_some(())?;
        let is_settled = |work: &Work| match &work.body {
            Body::Stream(stream) if !draft.is_redirected() => {
                stream.try_lock().is_some_and(|stream| !stream.awaits_last_close())
            }
            _ => !draft.has_unsaved_text(),
        };
        let may_wait = !draft.work.try_lock().is_some_and(|work| is_settled(&work));
        if may_wait {
            self.drafts.mark_ending(draft);
        }
        Some(may_wait)
    }

    /// A failure can only be reported now, not returned.
    pub fn end(&self, draft: &Arc<Draft>) {
        let mut work = draft.work.lock();
        let _ = self.step(draft, &mut work, Event::Released, draft.opener);
        debug_assert!(matches!(draft.stage(), Stage::Saved | Stage::Finished | Stage::Abandoned | Stage::Refused));
        work.sequels.drain(..).for_each(|sequel| sequel(false));
        drop(work);
        self.drafts.remove(draft);
    }

    /// After an unmount, which discards the RELEASE of a file that was closed just before it.
    pub fn end_doubtful(&self) {
        for draft in self.drafts.all().iter().filter(|draft| draft.is_in_doubt.load(SeqCst)) {
            draft.work.lock().is_unwitnessed = true;
            self.end(draft);
        }
    }

    fn step(&self, draft: &Draft, work: &mut Work, event: Event, caller: Caller) -> Result<()> {
        let (mut next, action) = draft.stage().after(event);
        if matches!(event, Event::Changed | Event::Emptied) && next != Stage::Abandoned {
            work.failure = None;
            draft.is_overtaken.store(false, SeqCst);
            self.drafts.set_doubt(draft, false);
        }
        let outcome = match (&work.body, action) {
            // A stream keeps its own account of what went wrong, and may be written on after it.
            (Body::Stream(stream), _) if !draft.is_redirected() => {
                if next == Stage::Abandoned {
                    stream.lock().abandon();
                    next = Stage::Saved;
                }
                let finish = |()| self.on_stream(draft, &mut **stream.lock(), Stream::finish);
                (action == Action::Save).then_some(()).map_or(Ok(()), finish)
            }
            (_, Action::Nothing) => Ok(()),
            (_, Action::Fail) => Err(work.failure.clone().unwrap_or_else(|| self.refuse(draft, work, killed()))),
            (_, Action::Save) => self.save(draft, work, caller).map_err(|error| {
                next = Stage::Refused;
                self.refuse(draft, work, error)
            }),
        };
        *draft.stage.lock() = next;
        if action == Action::Save {
            self.drafts.set_doubt(draft, false);
        }
        outcome.and_then(|()| if action == Action::Save { self.pay_sync(draft, work, caller) } else { Ok(()) })
    }

    fn on_stream(
        &self,
        draft: &Draft,
        stream: &mut (dyn Stream + 'static),
        act: fn(&mut (dyn Stream + 'static)) -> Result<()>,
    ) -> Result<()> {
        act(stream).map_err(|error| {
            let error = self.refusals.of_text(&draft.node, error, stream.unfinished(), draft.opener.uid);
            stream.abandon();
            error
        })
    }

    fn pay_sync(&self, draft: &Draft, work: &mut Work, caller: Caller) -> Result<()> {
        if !std::mem::take(&mut work.is_sync_owed) {
            return Ok(());
        }
        draft.node.item().sync().map_err(|error| self.refusals.at(&draft.node, error, caller.uid))
    }

    /// Reports why the text did not take effect, and keeps a copy of it.
    fn refuse(&self, draft: &Draft, work: &mut Work, error: Error) -> Error {
        let report = |text: &[u8]| self.refusals.of_text(&draft.node, error, text, draft.opener.uid);
        let error = match &work.body {
            Body::Text(text) => report(text.bytes()),
            Body::Stream(stream) => report(&stream.lock().whole().unwrap_or_default().0),
        };
        (work.failure, work.is_size_in_step) = (Some(error.clone()), false);
        error
    }

    /// Makes the whole text take effect at whatever the draft's name now stands for.
    fn save(&self, draft: &Draft, work: &mut Work, caller: Caller) -> Result<()> {
        debug_assert!(draft.stage() != Stage::Abandoned, "a killed writer changes nothing");
        // The file was emptied before that other save, as in `(flock 9; echo 1 > k) 9> k`.
        let is_outdated = matches!(&work.body, Body::Text(text) if text.bytes().is_empty() && text.refusal().is_ok() && !text.labels.must_be_new)
            && draft.is_overtaken.load(SeqCst);
        if draft.node.is_unlinked() || is_outdated || self.pass_to_other_writer(draft) {
            return Ok(());
        }
        let item = work.aim(&draft.node)?;
        let on_wait = || draft.is_queued.store(true, SeqCst);
        let admission = self.admissions.admit(item.backing_file(), &[caller, draft.opener], on_wait);
        draft.is_queued.store(false, SeqCst);
        let _admission = admission?;
        let replaced = work.is_unwitnessed.then(|| item.content(caller).ok()).flatten();
        let (_, destination) = work.destination.as_mut().ok_or(ErrorKind::Unavailable)?;
        let made = match &mut work.body {
            Body::Text(text) => {
                text.refusal()?;
                let length =
                    if let Extent::Head(length) = text.extent(item.codec()) { length } else { text.bytes().len() };
                let access = draft.attributes().ok_or(ErrorKind::Unavailable)?.access;
                let (appended, labels) = (text.appended(), &text.labels);
                let made = destination.save(&Save {
                    text: &text.bytes()[..length],
                    appended,
                    labels,
                    access,
                    writer: draft.opener,
                })?;
                text.mark_saved(length);
                made
            }
            Body::Stream(stream) => {
                let ((text, labels), access) = {
                    let mut stream = stream.lock();
                    (stream.whole()?, draft.attributes().map_or_else(|| stream.attributes(), Ok)?.access)
                };
                destination.save(&Save {
                    text: &text,
                    appended: None,
                    labels: &labels,
                    access,
                    writer: draft.opener,
                })?
            }
        };
        if let Some(made) = made {
            draft.node.set_item(made);
            work.aim(&draft.node)?;
        }
        work.is_unwitnessed = false;
        for other in self.drafts.of_node(&draft.node) {
            other.is_overtaken.store(!std::ptr::eq(&*other, draft), SeqCst);
        }
        self.keep_replaced(draft, &item, replaced.map(|content| content.bytes), caller);
        work.sequels.drain(..).for_each(|sequel| sequel(true));
        Ok(())
    }

    /// Two opens of one stream write to the same text, which is whole only when both have finished.
    fn pass_to_other_writer(&self, draft: &Draft) -> bool {
        let is_open = |draft: &Draft| draft.handles.load(SeqCst) > 0;
        let is_writing = |other: &Arc<Draft>| is_open(other) && !other.is_text() && other.has_unsaved_text();
        !is_open(draft) && !draft.is_text() && self.drafts.of_node(&draft.node).iter().any(is_writing)
    }

    /// The writer of this save may have been killed, so the version before it may be the good one.
    fn keep_replaced(&self, draft: &Draft, item: &SharedItem, replaced: Option<Bytes>, caller: Caller) {
        let is_lost = |old: &Bytes| !old.is_empty() && item.content(caller).is_ok_and(|now| now.bytes != old);
        if let Some(old) = replaced.filter(|old| !item.is_secret() && is_lost(old)) {
            self.context.reports.keep_replaced(&draft.node.path(), &old, draft.opener.uid);
        }
    }

    /// Sends an unfinished draft to another item, where it takes effect once it is finished. `prepare`
    /// runs while no save can, and says what is to follow one. False if the draft is not unfinished.
    pub fn redirect(
        &self,
        draft: &Draft,
        to: &SharedItem,
        prepare: impl FnOnce() -> Result<Option<Sequel>>,
    ) -> Result<bool> {
        let work = &mut *draft.work.lock();
        let is_movable = matches!(&work.body, Body::Text(_))
            || matches!(&work.body, Body::Stream(stream) if stream.lock().is_movable());
        if !draft.has_unsaved_text() || !is_movable {
            return Ok(false);
        }
        let destination = to.clone().destination()?;
        work.sequels.extend(prepare()?);
        match &mut work.body {
            Body::Text(text) => text.mark_moved(),
            Body::Stream(stream) => draft.show_stream(stream.lock().attributes().ok()),
        }
        draft.is_overtaken.store(false, SeqCst);
        draft.node.convert(to.clone());
        work.destination = Some((to.clone(), destination));
        self.note_family(draft);
        Ok(true)
    }

    /// After a rename of `node`: the drafts at and below it start from what their new names hold.
    pub fn follow(&self, node: &Node) {
        for draft in self.drafts.all().iter().filter(|draft| draft.node.id == node.id || draft.node.is_below(node)) {
            if draft.is_text() && draft.node.is_gone() {
                draft.node.rebind();
            }
            if draft.is_text() || draft.is_redirected() {
                // What fails here fails again at the save, where it is reported.
                let _ = draft.work.lock().aim(&draft.node);
            }
        }
    }

    /// After a lock was granted: a draft that has nothing unsaved starts from the present version. So does
    /// one of a new file that somebody else has saved first.
    pub fn refresh(&self, draft: &Draft, caller: Caller) -> Result<()> {
        let work = &mut *draft.work.lock();
        let (item, is_unsaved) = (draft.node.item(), draft.has_unsaved_text());
        let Body::Text(text) = &mut work.body else { return Ok(()) };
        // What replaces all of an emptied file is measured against the present version too.
        if is_unsaved && !text.bytes().is_empty() {
            return Ok(());
        }
        work.destination = Some((item.clone(), item.clone().destination()?));
        if let Some(content) = item.content(caller).ok().filter(|_| !is_unsaved || text.is_only_made()) {
            let labels = std::mem::take(&mut text.labels);
            *text = Text::of(content.bytes.to_vec());
            (text.labels, work.is_size_in_step) = (labels, false);
            draft.show(text);
            *draft.stage.lock() = Stage::Saved;
        }
        Ok(())
    }
}

/// Whether more of the text has to come before a write that asks for a sync can have it.
fn must_go_on(text: &Text, item: &dyn Item, cause: SyncCause) -> bool {
    let SyncCause::Write { may_be_a_piece } = cause else { return false };
    let is_cut_short =
        |codec: &crate::format::Codec| codec.open(Bytes::copy_from_slice(text.bytes()), &Keyring::default()).is_err();
    may_be_a_piece || (text.is_good_start() && item.codec().is_some_and(is_cut_short))
}
