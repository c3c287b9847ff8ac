//! Making files, directories and links.

use std::ffi::{OsStr, OsString};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::catalog::{POSITIONS_SUFFIX, split_file_name};
use super::credentials::{Credentials, READ, WRITE};
use super::draft::Draft;
use super::handles::Body;
use super::open::{Opened, is_for_writing, prefix_check, take_basis};
use super::scratch::{Overlay, Scratch};
use super::table::NodeId;
use super::target::Target;
use super::{Caller, Entry, Ino, Vfs, editors, process};
use crate::error::{Error, ErrorKind, Result};
use crate::store::Access;
use crate::value::Value;

impl Vfs {
    pub fn create(&self, parent: Ino, name: &OsStr, mode: u32, flags: i32, caller: Caller) -> Result<(Entry, Opened)> {
        let (id, directory) = self.table.lock().locate(parent)?;
        // Someone may have made it since the kernel looked.
        let exists = self.resolve(id, &directory, name).is_ok();
        if flags & libc::O_EXCL != 0 && (exists || self.unfinished(id, name).is_some()) {
            return Err(ErrorKind::Exists.into());
        }
        let made = self.make_file(id, &directory, name, (mode, flags), exists, caller);
        match made.map_err(|error| self.refuse_name(id, name, error, caller))? {
            Made::Draft(target, draft) => self.open_new(id, name, target, draft, flags, caller),
            Made::Stream(target, body) => {
                let facts = self.facts(&target, caller)?;
                self.open_entry(
                    id,
                    name,
                    target,
                    |id, node| super::lookup::describe(id, node, &facts),
                    (body, flags),
                    caller,
                )
            }
        }
    }

    fn make_file(
        &self,
        parent: NodeId,
        directory: &Target,
        name: &OsStr,
        (mode, flags): (u32, i32),
        exists: bool,
        caller: Caller,
    ) -> Result<Made> {
        let access = Access { uid: caller.uid, gid: caller.gid, mode: mode & 0o777 };
        if exists && let Target::Scratch(scratch) = self.resolve(parent, directory, name)? {
            return Ok(Made::Draft(Target::Scratch(scratch.clone()), scratch.draft.clone()));
        }
        let is_editors = self.is_editors_name(directory, name);
        if !exists && (is_editors || self.should_hold(directory, name, mode, flags, caller)?) {
            let scratch = Scratch::new(Draft::new(Vec::new(), access), None, !is_editors, caller);
            self.set_overlay(parent, name, Some(Overlay::File(scratch.clone())));
            return Ok(Made::Draft(Target::Scratch(scratch.clone()), scratch.draft.clone()));
        }
        let target = self.destination(directory, name)?;
        self.set_overlay(parent, name, None);
        let target = match target {
            Target::Plain(path, 0) => {
                let (target, stream) = self.create_plain(&path, access, flags)?;
                return Ok(Made::Stream(target, Body::stream(stream)));
            }
            Target::Log(file) => self.create_log_file(&file, access)?,
            target if target.is_directory() => return Err(ErrorKind::IsDirectory.into()),
            target => target,
        };
        if let Some(stream) = self.open_stream(&target, flags, caller)? {
            return Ok(Made::Stream(target, Body::stream(stream)));
        }
        let access = target.place().map_or(access, |place| place.hash.access_and_time().0);
        let keeps_text = exists && flags & libc::O_TRUNC == 0;
        // To the kernel this is a new file, for which the directory's permissions are enough.
        if target.place().is_some() {
            Credentials::of(caller).check(if keeps_text { READ | WRITE } else { WRITE }, access)?;
        }
        let draft =
            Draft::new(if keeps_text { self.content(&target, caller)?.bytes.to_vec() } else { Vec::new() }, access);
        if !keeps_text {
            draft.truncate(0, prefix_check(&target))?;
        }
        // Two first appends to a new key both count.
        let is_append = flags & libc::O_APPEND != 0 && flags & libc::O_TRUNC == 0;
        draft.lock().appended_from = is_append.then_some(draft.size() as usize);
        Ok(Made::Draft(target, draft))
    }

    /// Whether a file of this name belongs to an editor and stays in memory.
    pub(super) fn is_editors_name(&self, directory: &Target, name: &OsStr) -> bool {
        let Some(owner) = name.to_str().and_then(editors::owner_of_scratch) else { return false };
        match directory {
            Target::Folder(_) if self.options.only.is_none() => {
                let is_ours = |owner: &str| {
                    let found = self.destination(directory, owner.as_ref());
                    matches!(found, Ok(Target::View(..) | Target::NewHash(..) | Target::Whole(_)))
                };
                // Vim adds no second dot to the name of a dotfile.
                !matches!(self.resolve_stored(directory, name), Ok(Some(_)))
                    && (is_ours(owner) || is_ours(&format!(".{owner}")))
            }
            Target::Folder(_) | Target::Dir(_) | Target::Log(_) => true,
            _ => false,
        }
    }

    /// Whether a new file may be the first half of a write-then-rename save.
    fn should_hold(&self, directory: &Target, name: &OsStr, mode: u32, flags: i32, caller: Caller) -> Result<bool> {
        let Some(text) = name.to_str() else { return Ok(false) };
        let is_probe = flags & libc::O_EXCL != 0 && editors::is_probe(text);
        let is_private = editors::is_made_privately(flags, mode);
        if !(is_probe || is_private || editors::is_temporary_name(text))
            || self.resolve_stored(directory, name)?.is_some()
        {
            return Ok(false);
        }
        let is_copy = || editors::is_copier(&process::program(caller.pid));
        Ok(match directory {
            Target::Dir(place) => self.new_place(place, name).is_err() || !is_copy(),
            Target::Folder(_) => {
                // In a local folder a real file will do, unless it could be plaintext or pass for a hash.
                let must_stay_out =
                    self.store.local_folder().is_none() || self.options.only.is_some() || self.has_secrets();
                (is_probe || must_stay_out || (is_private && split_file_name(text).is_some())) && !is_copy()
            }
            _ => true,
        })
    }

    fn open_new(
        &self,
        parent: NodeId,
        name: &OsStr,
        target: Target,
        draft: Arc<Draft>,
        flags: i32,
        caller: Caller,
    ) -> Result<(Entry, Opened)> {
        let is_scratch = matches!(target, Target::Scratch(_));
        let mut text = draft.lock();
        text.basis = take_basis(&Arc::new(target.clone()));
        text.is_unsaved |= is_scratch;
        drop(text);
        let describe = |id: NodeId, node: &mut super::table::Node| *node.last_attr.insert(draft.attr(id));
        let (entry, opened) =
            self.open_entry(parent, name, target, describe, (Body::Draft(draft.clone()), flags), caller)?;
        if is_for_writing(flags) {
            self.table.lock().inode(entry.inode)?.draft = (!is_scratch).then_some((draft, caller.pid));
        } else if let Err(error) = self.save_draft(entry.attr.serial, &draft, caller) {
            // Made only to be locked, say: it has no last close to wait for.
            self.release(opened.handle);
            self.forget(entry.inode, 1);
            return Err(error);
        }
        Ok((entry, opened))
    }

    fn open_entry(
        &self,
        parent: NodeId,
        name: &OsStr,
        target: Target,
        describe: impl FnOnce(NodeId, &mut super::table::Node) -> super::Attr,
        (body, flags): (Body, i32),
        caller: Caller,
    ) -> Result<(Entry, Opened)> {
        let mut table = self.table.lock();
        let id = table.enter(parent, name, target)?;
        let (ino, inode) = table.new_inode(id)?;
        inode.lookups = 1;
        let node = table.node(id)?;
        node.current = Some(ino);
        let attr = super::Attr { is_cacheable: false, ..describe(id, node) };
        let opened = self.register(&mut table, id, ino, body, flags, caller)?;
        Ok((Entry { inode: ino, attr, is_name_cacheable: false }, opened))
    }

    pub fn mkdir(&self, parent: Ino, name: &OsStr, mode: u32, caller: Caller) -> Result<Entry> {
        let (id, directory) = self.table.lock().locate(parent)?;
        let was_hidden = self.set_overlay(id, name, None).is_some();
        let made = match &*directory {
            Target::Dir(place) => self.new_place(place, name).and_then(|place| {
                self.change_value(&place, |old| match old {
                    Some(old) if old.is_container() || !was_hidden => Err(ErrorKind::Exists.into()),
                    _ => Ok(Value::empty_map()),
                })
            }),
            Target::Folder(folder) => self.make_hash(folder, name, &Value::empty_map(), mode, caller),
            _ => Err(ErrorKind::NotPermitted.into()),
        };
        made.map_err(|error| self.refuse_name(id, name, error, caller))?;
        self.lookup(parent, name, caller)
    }

    /// Makes the file of a hash whose directory will be `name`.
    pub(super) fn make_hash(
        &self,
        folder: &Path,
        name: &OsStr,
        value: &Value,
        mode: u32,
        caller: Caller,
    ) -> Result<()> {
        // Where there are no logs, `x.log.pos` is refused as they are.
        if let Some(log) = name
            .to_str()
            .and_then(|name| name.strip_suffix(POSITIONS_SUFFIX))
            .filter(|log| crate::logs::is_log_name(log))
        {
            self.new_log_target(folder.join(log))?;
        }
        let codec = &self.options.new_format;
        let path = self.free_hash_path(folder, name, &format!(".{codec}"))?;
        let access = Access { uid: caller.uid, gid: caller.gid, mode: self.options.new_mode.unwrap_or(mode & 0o666) };
        let text = codec.encode(value, &self.options.settings.keyring)?;
        if text.is_empty() && !matches!(codec.format.claim(), crate::format::Claim::Always) {
            return Err(Error::invalid(format!(
                "an empty .{codec} file would be an ordinary file; write one with content instead"
            )));
        }
        self.hashes.create(&path, codec, &text.into(), access)?;
        self.hash_made(&path);
        Ok(())
    }

    /// The path of a file with this suffix, if its hash's directory would be called `name`.
    pub(super) fn free_hash_path(&self, folder: &Path, name: &OsStr, suffix: &str) -> Result<PathBuf> {
        let name = name.to_str().ok_or_else(|| Error::invalid("a hash's name must be UTF-8 text; use another"))?;
        let file = format!("{name}{suffix}");
        self.check_may_add(&folder.join(&file))?;
        let is_free = self.with_catalog(folder, |catalog| {
            !catalog.is_taken(name)
                && !catalog.has(&file)
                && catalog.hashes_of_stem(name).is_empty()
                && !catalog.is_log_name(&file)
        })?;
        let is_plain_name = suffix.is_empty() || split_file_name(&file).is_some();
        if !is_free || !is_plain_name {
            return Err(Error::new(
                ErrorKind::NotPermitted,
                "a hash of this name would be taken for another file; use another name",
            ));
        }
        Ok(folder.join(file))
    }

    pub fn symlink(&self, parent: Ino, name: &OsStr, link: &Path, caller: Caller) -> Result<Entry> {
        let (id, directory) = self.table.lock().locate(parent)?;
        let made = if self.is_editors_name(&directory, name) {
            let draft = Draft::new(Vec::new(), Access { uid: caller.uid, gid: caller.gid, mode: 0o777 });
            self.set_overlay(id, name, Some(Overlay::File(Scratch::new(draft, Some(link.to_owned()), false, caller))));
            Ok(())
        } else {
            self.new_plain_path(&directory, name).and_then(|path| self.make_symlink(&path, link, caller))
        };
        made.map_err(|error| self.refuse_name(id, name, error, caller))?;
        self.lookup(parent, name, caller)
    }

    pub fn link(&self, ino: Ino, parent: Ino, name: &OsStr, caller: Caller) -> Result<Entry> {
        let (_, source) = self.table.lock().locate(ino)?;
        let (id, directory) = self.table.lock().locate(parent)?;
        // Editors try a link before a copy, so a refusal is nothing to report.
        let Target::Plain(source, _) = &*source else { return Err(ErrorKind::NotPermitted.into()) };
        let made = self.new_plain_path(&directory, name).and_then(|path| self.make_link(source, &path));
        made.map_err(|error| self.refuse_name(id, name, error, caller))?;
        self.lookup(parent, name, caller)
    }

    pub fn mknod(&self, parent: Ino, name: &OsStr, mode: u32, caller: Caller) -> Result<Entry> {
        if mode & libc::S_IFMT == libc::S_IFREG {
            let (entry, opened) = self.create(parent, name, mode, libc::O_RDONLY, caller)?;
            self.release(opened.handle);
            return Ok(entry);
        }
        let (id, directory) = self.table.lock().locate(parent)?;
        let made = self.new_plain_path(&directory, name).and_then(|path| self.make_special(&path, mode, caller));
        made.map_err(|error| self.refuse_name(id, name, error, caller))?;
        self.lookup(parent, name, caller)
    }

    fn new_plain_path(&self, directory: &Target, name: &OsStr) -> Result<PathBuf> {
        match self.destination(directory, name) {
            Ok(Target::Plain(path, _)) => Ok(path),
            _ => Err(Error::new(ErrorKind::NotPermitted, "hashes and logs cannot be or hold links and devices")),
        }
    }

    pub fn readlink(&self, ino: Ino) -> Result<OsString> {
        let (_, target) = self.table.lock().locate(ino)?;
        match &*target {
            Target::Scratch(scratch) => Ok(scratch.link.clone().ok_or(ErrorKind::Invalid)?.into()),
            Target::Plain(path, _) => Ok(std::fs::read_link(self.real_path(path)?)?.into()),
            _ => Err(ErrorKind::Invalid.into()),
        }
    }
}

/// A file that was just made, and how it is written.
enum Made {
    Draft(Target, Arc<Draft>),
    Stream(Target, Body),
}
