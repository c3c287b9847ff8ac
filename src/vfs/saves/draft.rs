//! `Draft`: one open for writing, with what it has written that has not taken effect.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::time::SystemTime;

use parking_lot::Mutex;

use super::holders::Holders;
use super::progress::Stage;
use super::text::Text;
use crate::error::{Error, Result};
use crate::store::Access;
use crate::vfs::caller::Caller;
use crate::vfs::tree::{AttributeChange, Attributes, Destination, Node, SharedItem, SharedStream, part_of};

pub struct Draft {
    pub node: Arc<Node>,
    pub inode: u64,
    pub opener: Caller,
    pub(super) holders: Holders,
    /// Held through each write and save, which may wait for a lock.
    pub(super) work: Mutex<Work>,
    /// These two can be read meanwhile. `shown` is `None` for a stream that shows its own attributes.
    pub(super) stage: Mutex<Stage>,
    shown: Mutex<Option<Attributes>>,
    is_text: bool,
    /// The node's count when the stream was opened.
    conversions: u32,
    pub(super) handles: AtomicUsize,
    /// Its last close may have passed.
    pub(super) is_in_doubt: AtomicBool,
    /// Its save waits for a program that holds the hash's lock through the mount.
    pub(super) is_queued: AtomicBool,
    /// Another writer's save has taken effect since this one last changed its text.
    pub(super) is_overtaken: AtomicBool,
    has_left_inode: AtomicBool,
}

pub(super) enum Body {
    Text(Text),
    /// Writes go straight on, unless the stream holds some back or is renamed over a key or view.
    Stream(SharedStream),
}

/// Is told whether the text took effect.
pub type Sequel = Box<dyn FnOnce(bool) + Send>;

pub(super) struct Work {
    pub body: Body,
    /// With the item that it was taken for, which a rename may have changed since.
    pub destination: Option<(SharedItem, Box<dyn Destination>)>,
    /// Why the last save failed.
    pub failure: Option<Error>,
    /// A writer may have been killed since the last save.
    pub is_unwitnessed: bool,
    /// An fsync came while the text was not whole, so the next save is to be made durable.
    pub is_sync_owed: bool,
    /// The kernel's size for the inode is the text's, unless somebody has told it otherwise.
    pub is_size_in_step: bool,
    pub sequels: Vec<Sequel>,
}

impl Work {
    /// Points at the node's present item, keeping what the writer started from if that is the same.
    pub fn aim(&mut self, node: &Node) -> Result<SharedItem> {
        let item = node.item();
        if self.destination.as_ref().is_none_or(|(taken_for, _)| !Arc::ptr_eq(taken_for, &item)) {
            self.destination = Some((item.clone(), item.clone().destination()?));
        }
        Ok(item)
    }
}

impl Draft {
    /// `destination` must have been taken before the text was read, so that it is no newer.
    pub fn of_text(
        (node, inode): (Arc<Node>, u64),
        opener: Caller,
        text: Text,
        access: Access,
        destination: Box<dyn Destination>,
    ) -> Self {
        let shown = Attributes::file(text.bytes().len() as u64, access, SystemTime::now());
        let (is_changed, item) = (text.is_changed(), node.item());
        let mut draft = Self::new((node, inode), opener, Body::Text(text), is_changed);
        let work = draft.work.get_mut();
        (work.destination, work.is_size_in_step) = (Some((item, destination)), is_changed);
        *draft.shown.get_mut() = Some(shown);
        draft
    }

    pub fn of_stream(place: (Arc<Node>, u64), opener: Caller, stream: SharedStream, is_emptied: bool) -> Self {
        Self::new(place, opener, Body::Stream(stream), is_emptied)
    }

    fn new((node, inode): (Arc<Node>, u64), opener: Caller, body: Body, is_changed: bool) -> Self {
        let (destination, failure, sequels) = Default::default();
        let (is_unwitnessed, is_sync_owed, is_size_in_step) = Default::default();
        Self {
            is_text: matches!(body, Body::Text(_)),
            conversions: node.conversions(),
            node,
            inode,
            opener,
            holders: Holders::new(inode, opener),
            work: Mutex::new(Work {
                body,
                destination,
                failure,
                is_unwitnessed,
                is_sync_owed,
                is_size_in_step,
                sequels,
            }),
            stage: Mutex::new(if is_changed { Stage::Unsaved } else { Stage::Saved }),
            shown: Mutex::default(),
            handles: AtomicUsize::new(1),
            is_in_doubt: AtomicBool::new(false),
            is_queued: AtomicBool::new(false),
            is_overtaken: AtomicBool::new(false),
            has_left_inode: AtomicBool::new(false),
        }
    }

    pub(super) fn stage(&self) -> Stage {
        *self.stage.lock()
    }

    pub fn is_text(&self) -> bool {
        self.is_text
    }

    pub fn has_unsaved_text(&self) -> bool {
        self.stage().has_unsaved_text()
    }

    /// Whether its stream no longer writes to what its name shows, and so is to be saved whole.
    pub(super) fn is_redirected(&self) -> bool {
        self.node.conversions() != self.conversions
    }

    /// Of the text as its writer sees it.
    pub fn attributes(&self) -> Option<Attributes> {
        self.shown.lock().clone()
    }

    pub(super) fn show(&self, text: &Text) {
        if let Some(shown) = &mut *self.shown.lock() {
            (shown.size, shown.modified) = (text.bytes().len() as u64, SystemTime::now());
        }
    }

    /// A stream is on its way to a name that may not exist yet, where its writer must still find it.
    pub(super) fn show_stream(&self, attributes: Option<Attributes>) {
        *self.shown.lock() = attributes;
    }

    /// For a file that the save will make.
    pub fn change_access(&self, change: &AttributeChange) {
        if let Some(shown) = &mut *self.shown.lock() {
            shown.access = change.applied_to(shown.access);
        }
    }

    /// False if the attribute is not one that waits for the text, or if no text waits.
    pub fn set_label(&self, name: &str, value: &[u8]) -> Result<bool> {
        match &mut self.work.lock().body {
            Body::Text(text) if self.has_unsaved_text() => text.labels.set(name, value),
            _ => Ok(false),
        }
    }

    pub fn read<T>(&self, offset: u64, size: usize, reply: impl FnOnce(&[u8]) -> T) -> T {
        match &self.work.lock().body {
            Body::Text(text) => reply(part_of(text.bytes(), offset, size)),
            Body::Stream(_) => reply(&[]),
        }
    }

    /// Gives it a further handle, unless its last one has gone.
    pub fn join(&self) -> bool {
        self.handles.fetch_update(SeqCst, SeqCst, |count| (count > 0).then_some(count + 1)).is_ok()
    }

    pub fn is_joined(&self) -> bool {
        self.handles.load(SeqCst) > 1
    }

    pub fn is_on_inode(&self, inode: u64) -> bool {
        self.inode == inode && self.is_text() && !self.has_left_inode.load(SeqCst)
    }

    /// The first time for a text: the size that the kernel then has for the inode, if that is known.
    pub fn leave_inode(&self) -> Option<Option<u64>> {
        let size = self.attributes().filter(|_| self.is_text && !self.has_left_inode.swap(true, SeqCst))?.size;
        Some(self.work.lock().is_size_in_step.then_some(size))
    }
}
