//! `MemoryStore`: a store of one file that lives in memory, for text that comes from a stream or is
//! only looked at.

use std::path::Path;
use std::time::SystemTime;

use parking_lot::Mutex;

use crate::error::{ErrorKind, Result};
use crate::format::Bytes;
use crate::store::{Access, Entry, EntryKind, EventSink, Expected, Meta, ReplaceHooks, Revision, Store, Stored};

/// Every path leads to the one file.
pub(super) struct MemoryStore(Mutex<Option<Stored>>);

impl MemoryStore {
    pub fn new(bytes: Option<Bytes>, access: Access) -> Self {
        Self(Mutex::new(bytes.map(|bytes| version(bytes, access, 0))))
    }
}

fn version(bytes: Bytes, access: Access, number: u128) -> Stored {
    let (size, modified) = (bytes.len() as u64, SystemTime::now());
    Stored { bytes, meta: Meta { kind: EntryKind::File, size, modified, access, revision: Revision(number) } }
}

impl Store for MemoryStore {
    fn location(&self) -> String {
        "memory".into()
    }

    fn list(&self, _: &Path) -> Result<Vec<Entry>> {
        Err(ErrorKind::Unsupported.into())
    }

    fn stat(&self, _: &Path) -> Result<Option<Meta>> {
        Ok(self.0.lock().as_ref().map(|stored| stored.meta))
    }

    fn head(&self, path: &Path, count: usize) -> Result<Bytes> {
        let bytes = self.load(path)?.ok_or(ErrorKind::NotFound)?.bytes;
        Ok(bytes.slice(..count.min(bytes.len())))
    }

    fn load(&self, _: &Path) -> Result<Option<Stored>> {
        Ok(self.0.lock().clone())
    }

    /// There is no other writer, and so no conflict.
    fn replace(
        &self,
        _: &Path,
        expected: Expected<'_>,
        bytes: &Bytes,
        _: Option<&mut dyn ReplaceHooks>,
    ) -> Result<Option<Meta>> {
        let next = match expected {
            Expected::Absent(access) => version(bytes.clone(), access, 0),
            Expected::Version(old) => version(bytes.clone(), old.meta.access, old.meta.revision.0 + 1),
        };
        Ok(Some(self.0.lock().insert(next).meta))
    }

    fn remove(&self, _: &Path, _: Revision) -> Result<bool> {
        Err(ErrorKind::Unsupported.into())
    }

    fn remove_folder(&self, _: &Path) -> Result<()> {
        Err(ErrorKind::Unsupported.into())
    }

    fn rename(&self, _: &Path, _: &Path) -> Result<()> {
        Err(ErrorKind::Unsupported.into())
    }

    fn subscribe(&self, _: EventSink) -> Result<()> {
        Ok(())
    }
}
