//! Renaming, the one request about two items. `FileRoute` and `move_directory` are its table of cases.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::error::{Error, ErrorKind, Result};
use crate::hash::Hash;
use crate::vfs::Vfs;
use crate::vfs::caller::{Caller, Credentials, READ, WRITE};
use crate::vfs::editors::{Editors, Scratch};
use crate::vfs::kernel::{Found, Ino};
use crate::vfs::saves::{Draft, Sequel};
use crate::vfs::tree::kinds::{
    Folder, HashDirectory, Key, LocalFile, NewHash, NewItem, RemoteFile, View, check_link_may_move,
};
use crate::vfs::tree::{Attributes, Kind, Labels, Node, Save, SharedItem, Style, moves, split_file_name};

/// One end of a rename.
struct End<'a> {
    directory: Found,
    name: &'a OsStr,
}

struct Rename<'a> {
    vfs: &'a Vfs,
    from: End<'a>,
    to: End<'a>,
    /// The source's, if the kernel has it.
    node: Option<Arc<Node>>,
    source: SharedItem,
    caller: Caller,
}

/// How a file gets to its new name.
enum FileRoute<'a> {
    /// A key to a key: the value moves.
    Value(&'a Key, &'a Key),
    /// A key to a list's `+`: the value is added.
    Item(&'a Key, &'a NewItem),
    /// A hash's own view to a free name of that format: its file is renamed.
    HashFile(&'a Arc<Hash>, &'a Path),
    /// Ordinary files and logs are renamed in the store.
    InStore(PathBuf, PathBuf),
    /// Anything else: its text is saved at the new name, and then it is removed.
    Text,
}

fn route<'a>(source: &'a SharedItem, target: &'a SharedItem) -> FileRoute<'a> {
    if let Some((source, target)) = source.as_kind().zip(target.as_kind()) {
        return FileRoute::Value(source, target);
    }
    if let Some((source, item)) = source.as_kind().zip(target.as_kind().filter(|_| target.codec().is_none())) {
        return FileRoute::Item(source, item);
    }
    match source.as_kind::<View>().zip(target.as_kind::<NewHash>()) {
        Some((view, new)) if view.is_own() && view.place.hash.codec() == &new.codec => {
            FileRoute::HashFile(&view.place.hash, &new.path)
        }
        _ => source
            .stored_path()
            .zip(target.stored_path())
            .map_or(FileRoute::Text, |(old, new)| FileRoute::InStore(old, new)),
    }
}

impl Vfs {
    pub fn rename(&self, from: (Ino, &OsStr), to: (Ino, &OsStr), must_be_new: bool, caller: Caller) -> Result<()> {
        let end = |(ino, name): (Ino, _)| self.locate(ino).map(|directory| End { directory, name });
        let (from, to) = (end(from)?, end(to)?);
        let (stored, node) =
            (self.claim(&from.directory.node, from.name)?, self.kernel.child(&from.directory.node, from.name));
        // A file may be renamed before its first close.
        let unsaved = || node.as_ref().filter(|node| self.unfinished(node).is_some()).map(|node| node.item());
        let rename =
            Rename { vfs: self, source: stored.or_else(unsaved).ok_or(ErrorKind::NotFound)?, from, to, node, caller };
        let Rename { to, node, .. } = &rename;
        rename.run(must_be_new).map_err(|error| match error.kind() {
            ErrorKind::Os(libc::EXDEV) => error,
            // `mv` tries that first.
            ErrorKind::Exists if must_be_new => error,
            _ => self.refusals.at_name(&to.directory.node, to.name, error, caller.uid),
        })?;
        if let Some(node) = node {
            self.kernel.rename(node, &to.directory.node, to.name, |node| self.editors.rebind(node));
            self.saves.follow(node);
        }
        Ok(())
    }
}

impl Rename<'_> {
    fn run(&self, must_be_new: bool) -> Result<()> {
        let Self { vfs, from, to, source, .. } = self;
        source.check_may_be_renamed()?;
        if !source.is_directory() && self.is_to_scratch() {
            return self.move_to_scratch();
        }
        // The kernel has checked this too, but someone may have made it since.
        if vfs.resolve(&to.directory.node, to.name)?.is_some() && must_be_new {
            return Err(ErrorKind::Exists.into());
        }
        let replaced = to.directory.item.child(to.name)?;
        let files = [Some(source), replaced.as_ref(), Some(&to.directory.item)];
        let files = files.into_iter().flatten().filter_map(|item| item.backing_file());
        // Between two directories, the kernel lets only one rename run in the whole mount.
        let stops_other_hashes = to.directory.item.place().is_none() || from.directory.ino != to.directory.ino;
        let _admissions = vfs.admit(&to.directory, files, stops_other_hashes, self.caller)?;
        let _claim =
            if must_be_new && replaced.is_none() { vfs.editors.claim_name(&to.directory.item, to.name)? } else { None };
        match replaced {
            _ if source.is_directory() => self.move_directory(replaced)?,
            Some(replaced) => self.move_file(&replaced, true)?,
            None => self.move_file(&to.directory.item.new_child(to.name)?, false)?,
        }
        vfs.editors.uncover(&to.directory.node, to.name);
        Ok(())
    }

    fn move_file(&self, target: &SharedItem, target_exists: bool) -> Result<()> {
        if target.is_directory() {
            return Err(ErrorKind::IsDirectory.into());
        }
        target.check_may_be_renamed()?;
        let (route, source) = (route(&self.source, target), self.source.attributes(self.caller).ok());
        // An open file goes along by itself where nothing is replaced, or nothing is saved whole.
        let goes_along = match route {
            FileRoute::InStore(..) if target.style() == Style::Stream => true,
            FileRoute::Text => false,
            _ => source.is_some() && !target_exists && self.source.style() == Style::Whole,
        };
        if !goes_along && self.move_unfinished(source.as_ref(), target)? {
            return Ok(());
        }
        match route {
            FileRoute::Value(source, target) => moves::move_value(&source.0, &target.0),
            FileRoute::Item(source, item) => moves::move_to_end(&source.0, &item.list),
            FileRoute::HashFile(hash, path) => moves::rename_hash(&self.vfs.context, hash, path),
            // A writer that has synced it and still has it open must not go on in the hash's file.
            FileRoute::InStore(..) if target.is::<NewHash>() && !self.drafts().is_empty() => self.move_text(target),
            FileRoute::InStore(old, new) => self.rename_stored(&old, &new, target),
            FileRoute::Text => self.move_text(target),
        }
    }

    /// The kernel has checked only the directories, but a text is read from one file and written to another.
    fn check_may_copy(&self, source: Option<&Attributes>, target: &SharedItem) -> Result<()> {
        if source.is_some_and(|source| source.kind != Kind::File) {
            return Err(Error::new(ErrorKind::NotPermitted, "hashes cannot be or hold links and devices"));
        }
        if let Some(Key(place)) =
            self.source.as_kind().filter(|_| source.is_some() && self.source.backing_file() != target.backing_file())
        {
            place.check_removable()?;
        }
        let credentials = Credentials::of(self.caller);
        source.map_or(Ok(()), |source| credentials.check(READ, source.access))?;
        target.attributes(self.caller).map_or(Ok(()), |replaced| credentials.check(WRITE, replaced.access))
    }

    /// Sends a file that is still being written to `target`, which keeps its old content until the file
    /// is finished. False if there is no such writer.
    fn move_unfinished(&self, source: Option<&Attributes>, target: &SharedItem) -> Result<bool> {
        let Self { vfs, from, .. } = self;
        let prepare = || -> Result<Option<Sequel>> {
            self.check_may_copy(source, target)?;
            let is_data =
                self.source.style() == Style::Whole && (!self.source.is::<View>() || self.is_temporary_hash(target));
            if source.is_none() || !is_data {
                return source
                    .map_or(Ok(()), |_| vfs.editors.remove(&from.directory.node, from.name, &self.source))
                    .map(|()| None);
            }
            // What the source held before stays in the data until its successor is there.
            let unhide = vfs.editors.hide_for_now(&from.directory.node, from.name, &self.source);
            let (source, target) = (self.source.clone(), target.clone());
            let remove = move || {
                remove_saved(&source, &target)
                    .unwrap_or_else(|error| log::warn!("a renamed file stays: {:?}", error.kind()))
            };
            Ok(Some(Box::new(move |is_saved| unhide(if is_saved { &remove } else { &|| {} }))))
        };
        self.drafts()
            .iter()
            .try_fold(false, |is_moved, draft| Ok(is_moved || vfs.saves.redirect(draft, target, prepare)?))
    }

    fn drafts(&self) -> Vec<Arc<Draft>> {
        self.node.as_ref().map(|node| self.vfs.saves.drafts.of_node(node)).unwrap_or_default()
    }

    fn is_temporary_hash(&self, target: &SharedItem) -> bool {
        let is_elsewhere =
            self.source.place().zip(target.place()).is_some_and(|(own, other)| !own.is_in_same_hash(other));
        is_elsewhere && Editors::is_temporary_hash(self.from.name, &self.source)
    }

    fn move_text(&self, target: &SharedItem) -> Result<()> {
        let Self { vfs, from, to, source, caller, .. } = self;
        let attributes = source.attributes(*caller)?;
        self.check_may_copy(Some(&attributes), target)?;
        let (text, labels) = match source.as_kind::<Scratch>() {
            Some(scratch) => scratch.whole()?,
            None => (source.content(*caller)?.bytes.to_vec(), Labels::default()),
        };
        let save = Save { text: &text, appended: None, labels: &labels, access: attributes.access, writer: *caller };
        let saved = target.clone().save(&save).map_err(|error| {
            let (path, is_secret) = (to.directory.node.path().join(to.name), target.is_secret() || source.is_secret());
            vfs.refusals.of_text_at(&path, is_secret, error, &text, caller.uid)
        })?;
        self.node.as_ref().inspect(|node| node.convert(saved));
        if source.is::<Key>() || self.is_temporary_hash(target) {
            return remove_saved(source, target);
        }
        vfs.editors.remove(&from.directory.node, from.name, source)
    }

    fn rename_stored(&self, from: &Path, to: &Path, target: &SharedItem) -> Result<()> {
        let context = &self.vfs.context;
        context.check_may_add(to)?;
        check_link_may_move(context, from)?;
        if let Some(new) = target.as_kind::<NewHash>() {
            let bytes = context.store.load(from)?.ok_or(ErrorKind::NotPermitted)?.bytes;
            context.hashes.check_new_file(to, &new.codec, &bytes)?;
        }
        let name = from.file_name().unwrap_or_default();
        let is_pinned = context.with_catalog(from.parent().unwrap_or(from), |catalog| catalog.is_pinned(name))?;
        match target.as_kind::<NewHash>() {
            Some(new) => context.hashes.adopt(from, to, &new.codec)?,
            None => _ = context.recorded(to, false, || context.store.rename(from, to).map(|()| true))?,
        }
        let has_extension = to.file_name().and_then(OsStr::to_str).and_then(split_file_name).is_some();
        context.renamed(from, to, Some(is_pinned && !has_extension));
        Ok(())
    }

    /// To an editor's name, or out of an encrypted hash to an ordinary file, which would be plaintext.
    fn is_to_scratch(&self) -> bool {
        let Self { vfs, to, source, .. } = self;
        let is_new_file = |item: SharedItem| {
            item.is::<RemoteFile>() || item.as_kind::<LocalFile>().is_some_and(|file| !file.is_made())
        };
        let is_secret_copy =
            source.is::<View>() && source.is_secret() && to.directory.item.child_or_new(to.name).is_ok_and(is_new_file);
        is_secret_copy || vfs.editors.is_editors_name(&to.directory.node, to.name)
    }

    fn move_to_scratch(&self) -> Result<()> {
        let Self { vfs, from, to, source, caller, .. } = self;
        let (from_name, to_name) = ((&from.directory.node, from.name), (&to.directory.node, to.name));
        if source.is::<Scratch>() {
            vfs.editors.move_scratch(from_name, to_name);
            return Ok(());
        }
        let unsaved = || vfs.unfinished(self.node.as_ref()?)?.attributes();
        let value = source.as_kind::<Key>().and_then(|key| key.0.value().ok().flatten());
        let labels = value.as_ref().map(Labels::of).unwrap_or_default();
        let (text, access) = match source.attributes(*caller) {
            Ok(attributes) => {
                Credentials::of(*caller).check(READ, attributes.access)?;
                let text = source.content(*caller)?.bytes.to_vec();
                if Editors::survives_backup(source) {
                    vfs.editors.hide(from_name.0, from_name.1, source);
                } else {
                    vfs.editors.remove(from_name.0, from_name.1, source)?;
                }
                (text, attributes.access)
            }
            Err(error) => (Vec::new(), unsaved().ok_or(error)?.access),
        };
        let copy = vfs.editors.create_copy(to_name.0, to_name.1, (text, labels), access, *caller);
        self.node.as_ref().inspect(|node| node.convert(copy));
        Ok(())
    }

    fn move_directory(&self, replaced: Option<SharedItem>) -> Result<()> {
        let Self { vfs, to, source, caller, .. } = self;
        let is_second_name = |end: &End| {
            end.directory.item.as_kind::<Folder>().is_some_and(|folder| folder.has_keys_directory(end.name))
        };
        if is_second_name(&self.from) || is_second_name(to) {
            return Err(Error::new(
                ErrorKind::NotPermitted,
                "FILE.keys goes by its file's name; rename or replace the file",
            ));
        }
        let make_room =
            || replaced.as_ref().map_or(Ok(()), |replaced| vfs.remove_directory(&to.directory, to.name, replaced));
        let (in_hash, in_folder) =
            (to.directory.item.as_kind::<HashDirectory>(), to.directory.item.as_kind::<Folder>());
        match (source.as_kind::<HashDirectory>(), source.as_kind::<Folder>(), in_hash, in_folder) {
            (Some(HashDirectory(place)), _, Some(directory), _) if place.hash.read(|root| root.is_container())? => {
                Credentials::of(*caller).check(READ, place.hash.access_and_time().0)?;
                match directory.new_item(to.name)? {
                    Some(item) => moves::move_to_end(place, &item.list),
                    None => moves::move_value(place, &directory.new_place(to.name)?),
                }
            }
            (Some(HashDirectory(place)), _, _, Some(folder)) if !folder.is_verbatim() => {
                make_room()?;
                moves::move_to_folder(place, folder, to.name, *caller)
            }
            (_, Some(old), _, Some(folder)) => {
                let new = folder.path.join(to.name);
                vfs.context.check_may_add(&new)?;
                make_room()?;
                vfs.context.hashes.rename_folder(&old.path, &new)?;
                vfs.context.renamed(&old.path, &new, None);
                Ok(())
            }
            // `mv` then copies and removes.
            _ => Err(ErrorKind::Os(libc::EXDEV).into()),
        }
    }
}

/// Removes a key, a temporary hash or another whole file whose text has been saved at `target`.
fn remove_saved(source: &SharedItem, target: &SharedItem) -> Result<()> {
    // In another file it has to be durable first, in every commit mode.
    if source.backing_file() != target.backing_file() {
        target.sync()?;
    }
    let removed = source.as_kind::<View>().map_or_else(|| source.remove(), |view| view.place.remove_hash(|_| Ok(())));
    // The save may have been of a view that no longer has the source in it.
    removed.or_else(|error| if error.kind() == ErrorKind::NotFound { Ok(()) } else { Err(error) })
}
