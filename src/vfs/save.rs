//! Making a whole file's text take effect at its target, and reporting what is refused.

use std::sync::Arc;

use super::draft::{Basis, Draft, DraftText};
use super::keys::KeyWrite;
use super::open::take_basis;
use super::table::NodeId;
use super::target::{Place, Target};
use super::{Caller, Vfs};
use crate::error::{Error, ErrorKind, Result};
use crate::format::Bytes;
use crate::store::{Access, Expected};

impl Vfs {
    /// Saves what a draft holds to wherever its node now leads.
    pub(super) fn save_draft(&self, id: NodeId, draft: &Draft, writer: Caller) -> Result<()> {
        let text = &mut *draft.lock();
        let mut table = self.table.lock();
        let node = table.node(id)?;
        let (target, is_unlinked) = (node.target.clone(), node.is_unlinked);
        drop(table);
        if !std::mem::take(&mut text.is_unsaved) || is_unlinked {
            return Ok(());
        }
        text.writer = writer.pid;
        let saved = match (text.refusal.clone(), &*target) {
            (Some(refusal), _) => Err(refusal),
            (None, Target::Scratch(scratch)) => {
                self.scratch_written(id, scratch, text, draft.access());
                return Ok(());
            }
            (None, _) => self.save(&target, text, draft.access()),
        };
        text.appended_from = None;
        if let Some(made) = saved.map_err(|error| self.refuse_text(id, error, &text.bytes, writer))? {
            self.table.lock().retarget(id, made);
        }
        Ok(())
    }

    /// Gives the target that the name has from now on, if saving made a new file.
    pub(super) fn save(&self, target: &Arc<Target>, text: &mut DraftText, access: Access) -> Result<Option<Target>> {
        if text.basis.as_ref().is_none_or(|(taken_for, _)| taken_for != target) {
            text.basis = take_basis(target);
        }
        let bytes = || Bytes::copy_from_slice(&text.bytes);
        match (&**target, text.basis.as_mut().map(|(_, basis)| basis)) {
            (Target::Key(place), Some(Basis::Key(cursor))) => {
                let (start, wanted_type) = (text.appended_from, text.wanted_type);
                let write =
                    KeyWrite { text: &text.bytes[start.unwrap_or(0)..], is_append: start.is_some(), wanted_type };
                self.write_key(place, cursor, &write)?;
            }
            // An empty save is refused, except where it leaves the view as it is.
            (Target::View(place, codec), _)
                if text.bytes.is_empty()
                    && place.hash.view(&place.path, codec).is_ok_and(|view| view.bytes.is_empty()) => {}
            (Target::View(place, codec), Some(Basis::View(basis))) => place.hash.save_view(basis, codec, bytes())?,
            (Target::NewHash(path, codec), _) => {
                let access = Access { mode: self.options.new_mode.unwrap_or(access.mode), ..access };
                let hash = self.hashes.create(path, codec, &bytes(), access)?;
                self.hash_made(path);
                return Ok(Some(Target::View(Place::top(hash), codec.clone())));
            }
            (Target::Whole(path) | Target::Plain(path, _), _) => {
                let exists = self.store.load(path)?;
                let expected = exists.as_ref().map_or(Expected::Absent(access), Expected::Version);
                let conflict = || Error::new(ErrorKind::Locked, "another writer changed it meanwhile; save again");
                self.store.replace(path, expected, &bytes(), None)?.ok_or_else(conflict)?;
                self.plain_written(path);
                return self.plain_target(path.clone()).map(Some);
            }
            (Target::Log(file), _) => {
                self.save_log_file(file, &text.bytes[text.appended_from.unwrap_or(0)..], text.writer)?
            }
            _ => return Err(ErrorKind::IsDirectory.into()),
        }
        Ok(None)
    }

    /// Records an error that the errno alone would not explain, and passes it on.
    pub(super) fn refuse(&self, id: NodeId, error: Error, caller: Caller) -> Error {
        use ErrorKind::{Exists, IsDirectory, NoAttribute, NotDirectory, NotEmpty, NotFound, Stale};
        if error.is_reported()
            || matches!(error.kind(), NotFound | Exists | NotEmpty | NotDirectory | IsDirectory | NoAttribute | Stale)
        {
            return error;
        }
        self.refuse_text(id, error, &[], caller)
    }

    /// Records why `text` did not take effect at a node, and keeps a copy of it.
    pub(super) fn refuse_text(&self, id: NodeId, error: Error, text: &[u8], caller: Caller) -> Error {
        let path = self.table.lock().path_of(id);
        let error = error.in_file(&path);
        self.reports.refuse(&error, caller.uid, Some((&path, text)), self.may_be_secret(id));
        error.reported()
    }

    /// The same for a name that has no node of its own.
    pub(super) fn refuse_name(&self, parent: NodeId, name: &std::ffi::OsStr, error: Error, caller: Caller) -> Error {
        let path = self.table.lock().path_of(parent).join(name);
        self.refuse(parent, error.in_file(path), caller)
    }

    /// Whether what is written at a node must stay off the disk.
    pub(super) fn may_be_secret(&self, id: NodeId) -> bool {
        let node = self.table.lock().node(id).map(|node| (node.target.clone(), node.parent));
        node.is_ok_and(|(target, parent)| match &*target {
            Target::Dir(place) | Target::Key(place) | Target::View(place, _) => place.hash.is_secret(),
            Target::NewHash(_, codec) if codec.is_encrypted() => true,
            Target::Scratch(_) => self.may_be_secret(parent),
            Target::Plain(..) | Target::Whole(_) | Target::Control(_) => false,
            _ => self.has_secrets(),
        })
    }

    pub(super) fn has_secrets(&self) -> bool {
        let keyring = &self.options.settings.keyring;
        keyring.secret.is_some() || !keyring.identities.is_empty()
    }
}
