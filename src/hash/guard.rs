//! Holding hashes to their schemas. Every version that we write passes `check_commit` or
//! `check_new_file`, whichever route its change took, and a hash with a schema has no journal that
//! could acknowledge a change before that.

use std::path::Path;

use super::contents::{Contents, Snapshot};
use super::settings::CommitMode;
use super::state::{Hash, Services, Writer};
use crate::error::{InFile, Result};
use crate::format::{Bytes, Codec};
use crate::schema::Schema;
use crate::store::EntryKind;
use crate::value::{Op, Value};

impl Services {
    pub(super) fn schema_of(&self, path: &Path, codec: &Codec) -> Schema {
        if self.settings.schemas.is_empty() {
            return Schema::default();
        }
        self.settings.schemas.of(&self.store.local_folder().unwrap_or(Path::new("")).join(path), codec.format)
    }

    pub(super) fn check_new_file(&self, path: &Path, codec: &Codec, text: &Bytes) -> Result<()> {
        let document = codec.open(text.clone(), &self.settings.keyring)?;
        self.schema_of(path, codec).check(None, document.value()).in_file(path)
    }

    /// Refuses to rename a file, or a folder of them, under a schema that it breaks.
    pub(super) fn check_rename(&self, from: &Path, to: &Path, codec_of: &dyn Fn(&Path) -> Option<Codec>) -> Result<()> {
        if self.store.stat(from)?.is_some_and(|meta| meta.kind == EntryKind::Folder) {
            let mut names = self.store.list(from)?.into_iter().map(|entry| entry.name);
            return names.try_for_each(|name| self.check_rename(&from.join(&name), &to.join(&name), codec_of));
        }
        let Some(codec) = codec_of(from) else { return Ok(()) };
        let schema = self.schema_of(to, &codec).beyond(&self.schema_of(from, &codec));
        if !schema.is_empty()
            && let Some(stored) = self.store.load(from)?
        {
            let document = codec.open(stored.bytes, &self.settings.keyring).in_file(from)?;
            schema.check(None, document.value()).in_file(to)?;
        }
        Ok(())
    }
}

impl Hash {
    pub fn schema(&self) -> Schema {
        self.services.schema_of(&self.path(), &self.codec)
    }

    /// Whether the schema would let `op` through now. A move between hashes asks before its first half.
    pub fn check_allowed(&self, op: &Op) -> Result<()> {
        let schema = self.schema();
        if schema.is_empty() || self.services.settings.commit == CommitMode::Manual {
            return Ok(());
        }
        let before = self.read(Value::clone)?;
        let mut after = before.clone();
        after.apply(op).and_then(|()| schema.check(Some(&before), &after)).in_file(self.path())
    }

    /// Judges one change of a shared commit by itself, since the next may cover it up.
    pub(super) fn check_change(&self, before: &Snapshot, after: Contents) -> Result<Contents> {
        if self.services.settings.commit != CommitMode::Manual {
            self.schema().check(before.contents.as_ref().map(|before| &before.current), &after.current)?;
        }
        Ok(after)
    }

    /// Judges what the file is about to hold, which an alias can make more than was asked for.
    pub(super) fn check_commit(&self, writer: &Writer, after: &Value) -> Result<()> {
        let schema = self.schema();
        // A mount without this schema acknowledged what a journal holds, and that must not be lost.
        if schema.is_empty() || writer.journal.is_some() {
            return Ok(());
        }
        let before = self.state.lock().contents.as_ref().map(|contents| contents.base.value.clone());
        schema.check(before.as_ref(), after)
    }
}
