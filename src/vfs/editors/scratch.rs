//! `Scratch`: a file in memory. It is an editor's own file, or one that is held because it may be the
//! first half of a write-then-rename save. A held file that is not renamed or removed in time becomes
//! a real key or file.

use std::borrow::Cow;
use std::ffi::{OsStr, OsString};
use std::path::PathBuf;
use std::sync::{Arc, Weak};
use std::time::{Instant, SystemTime};

use parking_lot::{Mutex, MutexGuard};

use super::held_journal::HeldJournal;
use crate::error::{Error, ErrorKind, Result};
use crate::hash::Content;
use crate::store::{Access, Hold};
use crate::vfs::caller::Caller;
use crate::vfs::saves::Text;
use crate::vfs::tree::{
    AttributeChange, Attributes, Destination, Item, Kind, Labels, Likeness, Node, Save, Stream, Style, Time,
    is_for_writing, no_such_attribute, part_of,
};

pub struct Scratch {
    myself: Weak<Self>,
    pub maker: Caller,
    pub made: Instant,
    link: Option<PathBuf>,
    /// `None` where nothing held is to reach the disk.
    journal: Option<Arc<HeldJournal>>,
    state: Mutex<State>,
    /// Held while it becomes a real key or file, and true afterwards.
    pub(super) is_adopted: Mutex<bool>,
}

pub(super) struct State {
    pub text: Text,
    pub access: Access,
    modified: SystemTime,
    /// Its directory and its name there.
    pub home: (Arc<Node>, OsString),
    /// The node that it was made with.
    pub node: Weak<Node>,
    pub is_held: bool,
    /// `None` once it has turned out to be a copy that is meant to stay.
    pub suspicion: Option<Suspicion>,
    /// Keeps other machines from making its name with `O_EXCL`.
    pub claim: Option<Hold>,
    /// Written since its last close or fsync.
    pub is_unfinished: bool,
    is_writer_killed: bool,
    pub writers: u32,
    pub last_closed: Instant,
    /// In the journal.
    number: Option<u64>,
}

/// How sure it is that a file is to be held.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Suspicion {
    Firm,
    /// It ends if its maker gives it a date before closing it, as tar and gunzip do.
    UnlessDated,
}

/// What a new scratch file is.
pub enum Start {
    Empty,
    Held { suspicion: Suspicion, labels: Labels, claim: Option<Hold> },
    Copy(Vec<u8>, Labels),
    Symlink(PathBuf),
}

struct OpenScratch {
    scratch: Arc<Scratch>,
    is_writer: bool,
}

impl State {
    /// The text, unless it is only a part.
    pub fn whole(&self) -> Result<(Vec<u8>, Labels)> {
        if self.is_writer_killed {
            return Err(crate::vfs::saves::killed());
        }
        self.text.refusal().map(|()| (self.text.bytes().to_vec(), self.text.labels.clone()))
    }
}

impl Scratch {
    pub(super) fn new(
        (directory, name): (&Arc<Node>, &OsStr),
        start: Start,
        access: Access,
        maker: Caller,
        journal: Option<Arc<HeldJournal>>,
    ) -> Arc<Self> {
        let (mut text, mut link, mut is_held) = (Text::default(), None, false);
        let (mut suspicion, mut claim) = (Suspicion::Firm, None);
        match start {
            Start::Empty => {}
            Start::Held { suspicion: how, labels, claim: taken } => {
                (text.labels, is_held, suspicion, claim) = (labels, true, how, taken);
            }
            Start::Copy(bytes, labels) => {
                text = Text::of(bytes);
                text.labels = labels;
            }
            Start::Symlink(target) => link = Some(target),
        }
        let made = Instant::now();
        let state = Mutex::new(State {
            text,
            access,
            modified: SystemTime::now(),
            home: (directory.clone(), name.to_owned()),
            node: Weak::new(),
            is_held,
            suspicion: Some(suspicion),
            claim,
            is_unfinished: false,
            is_writer_killed: false,
            writers: 0,
            last_closed: made,
            number: None,
        });
        Arc::new_cyclic(|myself| Self {
            myself: myself.clone(),
            maker,
            made,
            link,
            journal,
            state,
            is_adopted: Mutex::new(false),
        })
    }

    pub(super) fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock()
    }

    pub fn made_as(&self, node: &Arc<Node>) {
        self.state().node = Arc::downgrade(node);
    }

    pub fn directory(&self) -> Arc<Node> {
        self.state().home.0.clone()
    }

    pub fn is_closed_and_held(&self) -> bool {
        let state = self.state();
        state.is_held && state.writers == 0
    }

    /// From here on it never becomes a key by itself, and a crash does not make it one.
    pub(super) fn stop_holding(&self) {
        let mut state = self.state();
        state.is_held = false;
        if let Some((journal, number)) = self.journal.as_ref().zip(state.number.take()) {
            journal.forget(number);
        }
    }

    /// The text for a rename to save, unless it is only a part.
    pub fn whole(&self) -> Result<(Vec<u8>, Labels)> {
        self.state().whole()
    }

    fn change<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let mut state = self.state();
        (state.modified, state.is_unfinished) = (SystemTime::now(), true);
        change(&mut state)
    }

    /// Its writer has closed or synced it.
    fn finish(&self) {
        let is_secret = self.is_secret();
        let state = &mut *self.state();
        (state.is_unfinished, state.suspicion) = (false, state.suspicion.and(Some(Suspicion::Firm)));
        if let Some(journal) = self.journal.as_ref().filter(|_| state.is_held && !is_secret && state.whole().is_ok()) {
            let path = state.home.0.path().join(&state.home.1);
            let recorded = journal.record(&mut state.number, &path, state.text.bytes(), state.access);
            recorded.unwrap_or_else(|error| log::warn!("{error}"));
        }
    }

    fn shown(&self) -> Attributes {
        let state = self.state();
        let file = |size: usize| Attributes::file(size as u64, state.access, state.modified);
        match &self.link {
            Some(link) => Attributes { kind: Kind::Symlink, ..file(link.as_os_str().len()) },
            None => file(state.text.bytes().len()),
        }
    }
}

impl Item for Scratch {
    fn style(&self) -> Style {
        Style::Stream
    }

    fn likeness(&self, later: &dyn Item) -> Likeness {
        Likeness::same_if(later.as_kind::<Self>().is_some_and(|later| std::ptr::eq(later, self)))
    }

    fn attributes(&self, _: Caller) -> Result<Attributes> {
        Ok(self.shown())
    }

    fn is_secret(&self) -> bool {
        self.directory().item().is_secret()
    }

    fn content(&self, _: Caller) -> Result<Content> {
        Ok(Content::new(self.whole()?.0))
    }

    fn open_stream(&self, flags: i32, _: Caller) -> Result<Box<dyn Stream>> {
        let scratch = self.myself.upgrade().ok_or(ErrorKind::NotFound)?;
        let mut open = OpenScratch { scratch, is_writer: is_for_writing(flags) };
        self.state().writers += u32::from(open.is_writer);
        if flags & libc::O_TRUNC != 0 {
            open.truncate(0)?;
        }
        if flags & libc::O_CREAT != 0 {
            // One that is made only to be locked, say, has no last close to wait for.
            if open.is_writer { self.change(|_| ()) } else { self.finish() }
        }
        Ok(Box::new(open))
    }

    fn link_target(&self) -> Result<OsString> {
        Ok(self.link.clone().ok_or(ErrorKind::Invalid)?.into())
    }

    /// For a file that was renamed to this name while it was open.
    fn destination(self: Arc<Self>) -> Result<Box<dyn Destination>> {
        Ok(Box::new(move |save: &Save<'_>| {
            let mut state = self.state();
            (state.text, state.modified) = (Text::of(save.text.to_vec()), SystemTime::now());
            Ok(None)
        }))
    }

    fn change_attributes(&self, change: &AttributeChange) -> Result<()> {
        let state = &mut *self.state();
        state.access = change.applied_to(state.access);
        let is_dated = state.is_unfinished && matches!(change.modified, Some(Time::At(_)));
        state.suspicion.take_if(|suspicion| is_dated && *suspicion == Suspicion::UnlessDated);
        Ok(())
    }

    fn set_extended_attribute(&self, name: &str, value: Option<&[u8]>, _: i32) -> Result<()> {
        let is_taken = value.map_or(Ok(false), |value| self.state().text.labels.set(name, value))?;
        is_taken.then_some(()).ok_or_else(|| no_such_attribute(value))
    }
}

impl Stream for OpenScratch {
    fn read(&mut self, offset: u64, size: usize) -> Result<Cow<'_, [u8]>> {
        Ok(part_of(self.scratch.state().text.bytes(), offset, size).to_vec().into())
    }

    fn write(&mut self, offset: Option<u64>, data: &[u8]) -> Result<()> {
        self.scratch.change(|state| state.text.write(offset, data)).map_err(Error::reported)
    }

    fn truncate(&mut self, size: u64) -> Result<()> {
        self.scratch.change(|state| {
            state.is_writer_killed &= size > 0;
            state.text.truncate(size, None).map(drop)
        })
    }

    fn sync(&mut self) -> Result<()> {
        if self.is_writer { self.finish() } else { Ok(()) }
    }

    fn attributes(&self) -> Result<Attributes> {
        Ok(self.scratch.shown())
    }

    fn awaits_last_close(&self) -> bool {
        self.scratch.state().is_unfinished
    }

    fn finish(&mut self) -> Result<()> {
        self.scratch.finish();
        self.scratch.state().text.refusal()
    }

    fn abandon(&mut self) {
        let state = &mut *self.scratch.state();
        (state.is_writer_killed, state.is_unfinished) = (state.text.refusal().is_ok(), false);
    }

    fn is_movable(&self) -> bool {
        true
    }

    fn whole(&mut self) -> Result<(Vec<u8>, Labels)> {
        self.scratch.whole()
    }
}

impl Drop for OpenScratch {
    fn drop(&mut self) {
        if self.is_writer {
            let state = &mut *self.scratch.state();
            (state.writers, state.last_closed) = (state.writers - 1, Instant::now());
            state.is_unfinished &= state.writers > 0;
        }
    }
}
