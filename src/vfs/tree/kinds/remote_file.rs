//! `RemoteFile`: an ordinary file of a store that only loads and replaces whole files.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::error::{Error, ErrorKind, Result};
use crate::format::Bytes;
use crate::hash::Content;
use crate::store::{Access, Expected, Hold};
use crate::vfs::caller::Caller;
use crate::vfs::tree::attributes::Attributes;
use crate::vfs::tree::context::Context;
use crate::vfs::tree::item::{
    Created, Destination, Item, Likeness, LockSubject, Save, SharedItem, Style, no_such_attribute,
};
use crate::vfs::tree::labels;

/// How long a change goes on losing races with other writers before it fails.
const RETRY_TIME: Duration = Duration::from_secs(10);

pub struct RemoteFile {
    context: Arc<Context>,
    path: PathBuf,
}

impl RemoteFile {
    pub fn at(context: &Arc<Context>, path: PathBuf) -> SharedItem {
        Arc::new(Self { context: context.clone(), path })
    }
}

/// Repeats `attempt` until it meets no conflict and gives true.
fn until_no_conflict(mut attempt: impl FnMut() -> Result<bool>) -> Result<()> {
    let started = Instant::now();
    while !attempt()? {
        if started.elapsed() > RETRY_TIME {
            return Err(Error::new(ErrorKind::Locked, "other writers keep changing the file; try again"));
        }
        std::thread::sleep(Duration::from_micros(fastrand::u64(..5000)));
    }
    Ok(())
}

/// Makes the file hold what was saved. An append goes after the file's latest version.
pub fn replace_whole(context: &Context, path: &Path, save: &Save<'_>) -> Result<()> {
    until_no_conflict(|| {
        let old = context.store.load(path)?;
        let bytes: Bytes = match old.as_ref().zip(save.appended) {
            Some((old, appended)) => [&old.bytes, appended].concat().into(),
            None => Bytes::copy_from_slice(save.appended.unwrap_or(save.text)),
        };
        let expected = old.as_ref().map_or(Expected::Absent(save.access), Expected::Version);
        context.recorded(path, false, || Ok(context.store.replace(path, expected, &bytes, None)?.is_some()))
    })?;
    context.file_written(path);
    Ok(())
}

impl Item for RemoteFile {
    fn style(&self) -> Style {
        Style::Whole
    }

    fn likeness(&self, later: &dyn Item) -> Likeness {
        Likeness::same_if(later.as_kind::<Self>().is_some_and(|later| later.path == self.path))
    }

    fn attributes(&self, _: Caller) -> Result<Attributes> {
        let stored = self.context.store.load(&self.path)?.ok_or(ErrorKind::NotFound)?;
        Ok(Attributes::whole(Content::new(stored.bytes), stored.meta.access, stored.meta.modified))
    }

    fn stored_path(&self) -> Option<PathBuf> {
        Some(self.path.clone())
    }

    fn lock_subject(&self) -> Option<LockSubject> {
        Some(
            self.context
                .guarded_file(&self.path)
                .map_or(LockSubject::Path(self.path.clone()), LockSubject::BackingFile),
        )
    }

    fn claim(&self) -> Result<Option<Hold>> {
        self.context.claim_file(&self.path)
    }

    /// Only the store can say which of two machines made the file, and the open must hear that.
    fn create(&self, access: Access, flags: i32) -> Result<Option<Created>> {
        if flags & libc::O_EXCL == 0 || self.context.store.stat(&self.path)?.is_some() {
            return Ok(None);
        }
        // Another machine may be holding back a file of this name.
        let _claim = self.claim()?;
        let made = self.context.store.replace(&self.path, Expected::Absent(access), &Bytes::new(), None)?;
        self.context.file_changed(&self.path, made.map(|_| true));
        made.ok_or(ErrorKind::Exists)?;
        Ok(Some(Created { item: Self::at(&self.context, self.path.clone()), stream: None }))
    }

    fn destination(self: Arc<Self>) -> Result<Box<dyn Destination>> {
        Ok(Box::new(move |save: &Save<'_>| replace_whole(&self.context, &self.path, save).map(|()| None)))
    }

    fn remove(&self) -> Result<()> {
        let store = &self.context.store;
        let remove = || store.remove(&self.path, store.stat(&self.path)?.ok_or(ErrorKind::NotFound)?.revision);
        until_no_conflict(|| self.context.recorded(&self.path, true, remove))?;
        self.context.file_changed(&self.path, None);
        Ok(())
    }

    fn set_extended_attribute(&self, name: &str, value: Option<&[u8]>, _: i32) -> Result<()> {
        labels::ignore(name, value).then_some(()).ok_or_else(|| no_such_attribute(value))
    }
}
