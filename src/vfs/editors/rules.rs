//! What a tool means by making, unlinking or renaming a file.

use std::ffi::OsStr;
use std::path::Path;
use std::sync::Arc;
use std::time::Instant;

use super::habits;
use super::overlays::{Editors, GRACE, Hidden};
use super::scratch::{Scratch, Start, Suspicion};
use crate::error::{ErrorKind, Result};
use crate::key_names::owner_of_scratch;
use crate::store::{Access, Hold};
use crate::value::Value;
use crate::vfs::caller::Caller;
use crate::vfs::tree::kinds::{ControlFile, Folder, HashDirectory, Key, LogFile, NewHash, RemoteFile, View};
use crate::vfs::tree::{Labels, Node, SharedItem, split_file_name};

impl Editors {
    /// Whether a file of this name belongs to an editor and stays in memory.
    pub fn is_editors_name(&self, directory: &Node, name: &OsStr) -> bool {
        let (Some(owner), directory) = (name.to_str().and_then(owner_of_scratch), directory.item()) else {
            return false;
        };
        match directory.as_kind::<Folder>() {
            Some(folder) if folder.is_verbatim() => false,
            Some(_) if self.context.options.only.is_none() => {
                let is_ours = |owner: &str| {
                    let found = directory.child_or_new(owner.as_ref());
                    found.is_ok_and(|item| item.is::<View>() || item.is::<NewHash>() || item.is::<RemoteFile>())
                };
                // Vim adds no second dot to the name of a dotfile.
                !matches!(directory.child(name), Ok(Some(_))) && (is_ours(owner) || is_ours(&format!(".{owner}")))
            }
            _ => !directory.is::<ControlFile>(),
        }
    }

    /// Why a new file may be the first half of a write-then-rename save, if it may.
    fn suspect(
        &self,
        directory: &SharedItem,
        name: &OsStr,
        mode: u32,
        flags: i32,
        caller: Caller,
    ) -> Result<Option<Suspicion>> {
        // Nobody makes a temporary file with mknod.
        let Some(text) = name.to_str().filter(|_| flags & libc::O_CREAT != 0) else { return Ok(None) };
        let is_probe = flags & libc::O_EXCL != 0 && habits::is_probe(text);
        let is_private = habits::is_made_privately(flags, mode);
        let in_hash = directory.as_kind::<HashDirectory>();
        let cannot_be_key = || in_hash.is_some_and(|directory| directory.new_place(name).is_err());
        let has_owner = |owner: &str| matches!(directory.child(owner.as_ref()), Ok(Some(_)));
        let is_named_so = is_probe
            || habits::is_temporary_name(text)
            || habits::owner_of_numbered(text).is_some_and(has_owner)
            || (habits::is_made_from_item(text) && cannot_be_key());
        if !(is_named_so || is_private) || directory.child(name)?.is_some() {
            return Ok(None);
        }
        // Whether a temporary file that was taken for a real one would be refused, or be plaintext.
        let must_stay_out = match (directory.as_kind::<Folder>(), in_hash) {
            (Some(folder), _) => {
                let must_stay_out = self.context.options.only.is_some() || self.context.has_secrets();
                // In a local folder a real file will do, unless it could pass for a hash.
                let may_be_hash = is_private && split_file_name(text).is_some();
                if folder.is_verbatim() || !(is_probe || must_stay_out || may_be_hash || !self.context.is_local()) {
                    return Ok(None);
                }
                must_stay_out
            }
            (None, Some(directory)) if !cannot_be_key() => !directory.0.hash.schema().is_empty(),
            (None, _) => return Ok(Some(Suspicion::Firm)),
        };
        // A copy has its original's name or one that its maker was given, and is often made privately too.
        let Caller { processes, pid, .. } = caller;
        let is_plain = !is_named_so
            && !must_stay_out
            && habits::is_made_by_name(text, flags)
            && !text.rsplit_once(['.', '-']).is_some_and(|(owner, _)| has_owner(owner));
        let is_meant =
            is_plain || processes.has_namesake_open(pid, name) || (!is_named_so && processes.was_given_name(pid, name));
        let may_be_unpacked = !is_named_so && !text.starts_with("tmp");
        Ok((!is_meant).then_some(if may_be_unpacked { Suspicion::UnlessDated } else { Suspicion::Firm }))
    }

    /// The scratch file that a new file of this name is to be, if any.
    pub fn create(
        &self,
        directory: &Arc<Node>,
        name: &OsStr,
        access: Access,
        flags: i32,
        caller: Caller,
    ) -> Result<Option<Arc<Scratch>>> {
        let item = directory.item();
        if self.is_editors_name(directory, name) {
            return Ok(Some(self.add_scratch(directory, name, Start::Empty, access, caller)));
        }
        let Some(suspicion) = self.suspect(&item, name, access.mode, flags, caller)? else { return Ok(None) };
        // It may be meant to stay, and then no other machine may make it too.
        let claim = if flags & libc::O_EXCL != 0 { self.claim_name(&item, name)? } else { None };
        // A private file in the place of a key that was just unlinked is that key.
        let labels =
            Labels { predecessor: self.replacements.predecessor(&item, name, flags, caller), ..Labels::default() };
        Ok(Some(self.add_scratch(directory, name, Start::Held { suspicion, labels, claim }, access, caller)))
    }

    /// Keeps other machines from making a file of this name, and fails if one has.
    pub fn claim_name(&self, directory: &SharedItem, name: &OsStr) -> Result<Option<Hold>> {
        let future = (!self.context.is_local()).then(|| directory.new_child(name).ok()).flatten();
        future.map_or(Ok(None), |future| future.claim())
    }

    /// False if the symlink is not an editor's lock.
    pub fn create_symlink(&self, directory: &Arc<Node>, name: &OsStr, link: &Path, caller: Caller) -> bool {
        let access = Access { uid: caller.uid, gid: caller.gid, mode: 0o777 };
        let make = || self.add_scratch(directory, name, Start::Symlink(link.to_owned()), access, caller);
        self.is_editors_name(directory, name).then(make).is_some()
    }

    /// An editor's backup, made by renaming the file.
    pub fn create_copy(
        &self,
        directory: &Arc<Node>,
        name: &OsStr,
        (text, labels): (Vec<u8>, Labels),
        access: Access,
        caller: Caller,
    ) -> SharedItem {
        self.add_scratch(directory, name, Start::Copy(text, labels), access, caller)
    }

    /// Whether a file that is renamed to a backup's name stays in the data, as its editor is about to
    /// write it anew.
    pub fn survives_backup(item: &SharedItem) -> bool {
        item.is::<Key>() || item.is::<RemoteFile>() || item.is::<LogFile>()
    }

    /// Takes a file's name away. A view has no data of its own, and is only hidden.
    pub fn remove(&self, directory: &Arc<Node>, name: &OsStr, item: &SharedItem) -> Result<()> {
        if item.is::<View>() {
            self.hide(directory, name, item);
        } else if item.is::<Scratch>() {
            self.uncover(directory, name);
        } else {
            return item.remove();
        }
        Ok(())
    }

    /// As `remove`, for an unlink that may be the first half of a replacement.
    pub fn unlink(
        &self,
        directory: &Arc<Node>,
        name: &OsStr,
        item: &SharedItem,
        node: Option<&Node>,
        caller: Caller,
    ) -> Result<()> {
        // `mv` also unlinks what it has copied to another filesystem, but it has read that first.
        let has_read_it = node.is_some_and(|node| node.notes().last_reader == caller.pid);
        if item.is::<Key>() && !has_read_it && habits::unlinks_only_to_replace(&caller.program()) {
            let hidden = Hidden { item: item.clone(), until: Some(Instant::now() + GRACE), doomed_by: Some(caller) };
            self.set_hidden(directory, name, hidden);
            return Ok(());
        }
        self.replacements.remembering(item, caller, || self.remove(directory, name, item))
    }

    /// Whether a hash is only the first half of `jq ... > new.json && mv new.json app.json`.
    pub fn is_temporary_hash(name: &OsStr, item: &SharedItem) -> bool {
        let is_named_so = name.to_str().is_some_and(habits::is_temporary_name);
        let is_young = |view: &View| view.place.hash.age_if_made_here().is_some_and(|age| age < GRACE * 5);
        item.as_kind::<View>().is_some_and(|view| view.is_own() && (is_named_so || is_young(view)))
    }

    /// Sets an extended attribute. tar does that between its mknod and its write, so it holds for that write too.
    pub fn set_extended_attribute(
        node: &Node,
        name: &str,
        value: Option<&[u8]>,
        flags: i32,
        caller: Caller,
    ) -> Result<()> {
        let item = node.item();
        let is_empty = |key: &Key| matches!(key.0.value(), Ok(Some(Value::Null)));
        let is_early = item.as_kind::<Key>().is_some_and(is_empty) && node.notes().maker == Some(caller.pid);
        let promise = |value: &[u8]| node.notes().promised.get_or_insert_default().set(name, value);
        let is_promised = value.filter(|_| is_early).map_or(Ok(false), promise)?;
        match item.set_extended_attribute(name, value, flags) {
            Err(error) if is_promised && error.kind() == ErrorKind::Invalid => Ok(()),
            outcome => outcome,
        }
    }
}
