//! `Draft`: a file's text while it is being written. It takes effect whole, or not at all.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::SystemTime;

use parking_lot::{Mutex, MutexGuard};

use super::target::Target;
use super::{Attr, Kind};
use crate::error::{Error, Result};
use crate::format::PrefixCheck;
use crate::hash::{Cursor, ViewBasis};
use crate::limits;
use crate::store::Access;
use crate::value::Type;

/// What the writer saw when it opened the file.
pub enum Basis {
    Key(Cursor),
    View(ViewBasis),
}

/// Size and access can be read while a save holds the text and waits for a lock.
pub struct Draft {
    text: Mutex<DraftText>,
    size: AtomicU64,
    /// The handles that are open for writing.
    writers: AtomicU64,
    stamp: Mutex<(Access, SystemTime)>,
}

#[derive(Default)]
pub struct DraftText {
    pub bytes: Vec<u8>,
    /// Whether there is something that has not taken effect.
    pub is_unsaved: bool,
    /// Where the appended part starts, while nothing but appends has happened.
    pub appended_from: Option<usize>,
    pub wanted_type: Option<Type>,
    /// With the target it was taken for, which a rename may have changed since.
    pub basis: Option<(Arc<Target>, Basis)>,
    /// The thread that opened the file.
    pub writer: u32,
    /// Why the text is not to be saved.
    pub refusal: Option<Error>,
    check: Option<Box<dyn PrefixCheck>>,
}

impl Draft {
    pub fn new(bytes: Vec<u8>, access: Access) -> Arc<Self> {
        let size = AtomicU64::new(bytes.len() as u64);
        Arc::new(Self {
            text: Mutex::new(DraftText { bytes, ..DraftText::default() }),
            size,
            writers: AtomicU64::new(0),
            stamp: Mutex::new((access, SystemTime::now())),
        })
    }

    pub fn lock(&self) -> MutexGuard<'_, DraftText> {
        self.text.lock()
    }

    pub fn writer_came(&self) {
        self.writers.fetch_add(1, Ordering::SeqCst);
    }

    /// Says how many remain.
    pub fn writer_left(&self) -> u64 {
        self.writers.fetch_sub(1, Ordering::SeqCst) - 1
    }

    pub fn text(&self) -> Vec<u8> {
        self.lock().bytes.clone()
    }

    pub fn size(&self) -> u64 {
        self.size.load(Ordering::Relaxed)
    }

    pub fn access(&self) -> Access {
        self.stamp.lock().0
    }

    pub fn set_access(&self, access: Access) {
        self.stamp.lock().0 = access;
    }

    pub fn attr(&self, serial: u64) -> Attr {
        let (access, modified) = *self.stamp.lock();
        Attr { serial, kind: Kind::File, size: self.size(), modified, access, links: 1, is_cacheable: false }
    }

    /// `offset` is `None` for an append.
    pub fn write(&self, offset: Option<u64>, data: &[u8]) -> Result<()> {
        let text = &mut *self.lock();
        let start = offset.unwrap_or(text.bytes.len() as u64);
        let is_at_end = start == text.bytes.len() as u64;
        self.resize(text, start.saturating_add(data.len() as u64).max(self.size()))?;
        text.bytes[start as usize..][..data.len()].copy_from_slice(data);
        if !is_at_end {
            (text.check, text.appended_from) = (None, None);
        }
        if let Some(Err(error)) = text.check.as_mut().map(|check| check.check(&text.bytes)) {
            (text.check, text.refusal) = (None, Some(error));
        }
        text.refusal.clone().map_or(Ok(()), Err)
    }

    /// Emptying the file starts afresh, with `check` watching what is written next.
    pub fn truncate(&self, size: u64, check: Option<Box<dyn PrefixCheck>>) -> Result<()> {
        let text = &mut *self.lock();
        self.resize(text, size)?;
        text.appended_from = None;
        text.check = check.filter(|_| size == 0);
        text.refusal.take_if(|_| size == 0);
        Ok(())
    }

    fn resize(&self, text: &mut DraftText, size: u64) -> Result<()> {
        text.is_unsaved = true;
        let growth = size.saturating_sub(text.bytes.len() as u64) as usize;
        let out_of_memory = |_| Error::from(crate::error::ErrorKind::Os(libc::ENOMEM));
        // What was written so far is only a part, and must not take effect at close.
        limits::check_size(size)
            .and_then(|()| {
                text.bytes.try_reserve(growth).or_else(|_| text.bytes.try_reserve_exact(growth)).map_err(out_of_memory)
            })
            .inspect_err(|error| text.refusal = Some(error.clone()))?;
        text.bytes.resize(size as usize, 0);
        self.size.store(size, Ordering::Relaxed);
        self.stamp.lock().1 = SystemTime::now();
        Ok(())
    }
}
