//! `LockFile`: a view's name followed by `.lock`. Locking it takes the lock of the backing file,
//! whatever that file's format.
//!
//! The store's own lock file comes and goes with every commit, while programs check that the name
//! still leads to what they locked. So this file exists from its first open through the mount until
//! it is unlinked there, whatever happens in the store. A file of its name that holds data, or that
//! was made with `O_EXCL`, is an ordinary file.

use std::ffi::OsStr;
use std::fs::File;
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::SystemTime;

use super::{local_file, remote_file};
use crate::error::{ErrorKind, Result};
use crate::hash::Content;
use crate::store::local::{is_bare_lock, is_own_lock};
use crate::store::{Access, EntryKind};
use crate::vfs::caller::Caller;
use crate::vfs::tree::attributes::{AttributeChange, Attributes};
use crate::vfs::tree::context::Context;
use crate::vfs::tree::item::{Created, Destination, Item, Likeness, LockSubject, Save, Style};

#[derive(Clone)]
pub struct LockFile {
    context: Arc<Context>,
    path: PathBuf,
    /// The backing file.
    pub guarded: PathBuf,
}

impl LockFile {
    /// The lock file of this name, whether or not it exists, unless the name is anything else's.
    pub fn at(context: &Arc<Context>, folder: &Path, name: &OsStr) -> Result<Option<Arc<Self>>> {
        if !name.as_encoded_bytes().ends_with(b".lock") {
            return Ok(None);
        }
        let (path, store) = (folder.join(name), &context.store);
        let Some(guarded) = context.guarded_file(&path) else { return Ok(None) };
        let is_own = |size: u64| store.head(&path, size as usize).map_or(true, |text| is_own_lock(&text));
        let is_bare = store.stat(&path)?.is_none_or(|meta| {
            meta.kind == EntryKind::File && is_bare_lock(meta.size) && (meta.size == 0 || is_own(meta.size))
        });
        let is_ordinary = !is_bare
            || context.with_catalog(folder, |catalog| {
                catalog.is_pinned(name) || name.to_str().is_some_and(|name| catalog.hash_of_directory(name).is_some())
            })?;
        Ok((!is_ordinary).then(|| Arc::new(Self { context: context.clone(), path, guarded })))
    }

    /// Whether the store's lock file has this very name.
    pub fn is_named_as_in_store(&self) -> bool {
        self.path.with_extension("") == self.guarded
    }

    pub fn exists(&self) -> Result<bool> {
        Ok(self.access_if_there()?.is_some())
    }

    fn access_if_there(&self) -> Result<Option<Access>> {
        if let Some(access) = self.context.lock_files.lock().get(&self.path) {
            return Ok(Some(*access));
        }
        Ok(self.context.store.stat(&self.path)?.filter(|meta| meta.size == 0).map(|meta| meta.access))
    }

    /// In place, since others may have the file locked.
    fn store_data(&self, save: &Save<'_>) -> Result<()> {
        self.context.check_may_add(&self.path)?;
        let Ok(real) = self.context.real_path(&self.path) else {
            return remote_file::replace_whole(&self.context, &self.path, save);
        };
        let reopen = || File::options().write(true).truncate(true).custom_flags(libc::O_NOFOLLOW).open(&real);
        let mut file = local_file::create_real(&real, save.access).or_else(|_| reopen())?;
        file.write_all(save.text).and_then(|()| file.sync_all())?;
        self.context.lock_files.lock().remove(&self.path);
        self.context.file_changed(&self.path, Some(true));
        Ok(())
    }
}

impl Item for LockFile {
    fn style(&self) -> Style {
        Style::Whole
    }

    fn likeness(&self, later: &dyn Item) -> Likeness {
        match later.as_kind::<Self>().filter(|later| later.path == self.path) {
            Some(later) if later.guarded != self.guarded => Likeness::Continued,
            later => Likeness::same_if(later.is_some()),
        }
    }

    fn attributes(&self, _: Caller) -> Result<Attributes> {
        let access = self.access_if_there()?.ok_or(ErrorKind::NotFound)?;
        let modified = self.context.store.stat(&self.path)?.map_or(SystemTime::UNIX_EPOCH, |meta| meta.modified);
        Ok(Attributes::whole(Content::new(Vec::new()), access, modified))
    }

    fn lock_subject(&self) -> Option<LockSubject> {
        // From here on it outlasts the store's file, which another holder may unlink.
        if let Ok(Some(access)) = self.access_if_there() {
            self.context.lock_files.lock().entry(self.path.clone()).or_insert(access);
        }
        Some(LockSubject::BackingFile(self.guarded.clone()))
    }

    fn create(&self, access: Access, _: i32) -> Result<Option<Created>> {
        let is_stored = self.is_named_as_in_store() && self.context.is_shown(&self.path);
        if let Some(real) = self.context.real_path(&self.path).ok().filter(|_| is_stored) {
            match local_file::create_real(&real, access) {
                Err(error) if error.errno() != libc::EEXIST => return Err(error),
                _ => self.context.file_changed(&self.path, None),
            }
        }
        self.context.lock_files.lock().entry(self.path.clone()).or_insert(access);
        Ok(Some(Created { item: Arc::new(self.clone()), stream: None }))
    }

    fn destination(self: Arc<Self>) -> Result<Box<dyn Destination>> {
        Ok(Box::new(
            move |save: &Save<'_>| if save.text.is_empty() { Ok(None) } else { self.store_data(save).map(|()| None) },
        ))
    }

    /// Leaves the store's lock file, which is only its holder's to remove.
    fn remove(&self) -> Result<()> {
        self.context.lock_files.lock().remove(&self.path);
        let store = &self.context.store;
        let is_locked_there = self.is_named_as_in_store() && self.context.is_local();
        if let Some(meta) = store.stat(&self.path)?.filter(|meta| meta.size == 0 && !is_locked_there) {
            store.remove(&self.path, meta.revision)?;
        }
        self.context.file_changed(&self.path, None);
        Ok(())
    }

    fn change_attributes(&self, change: &AttributeChange) -> Result<()> {
        if let Some(access) = self.access_if_there()? {
            self.context.lock_files.lock().insert(self.path.clone(), change.applied_to(access));
        }
        Ok(())
    }
}
