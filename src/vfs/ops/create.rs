//! Making files, directories and links.

use std::ffi::OsStr;
use std::path::Path;
use std::sync::Arc;
use std::time::SystemTime;

use parking_lot::Mutex;

use crate::error::{Error, ErrorKind, Result};
use crate::hash::Content;
use crate::store::Access;
use crate::value::Value;
use crate::vfs::Vfs;
use crate::vfs::caller::{Caller, Credentials, READ, WRITE};
use crate::vfs::editors::Scratch;
use crate::vfs::handles::{Opened, Source};
use crate::vfs::kernel::{Entry, Found, Ino};
use crate::vfs::saves::Text;
use crate::vfs::tree::kinds::{LocalFile, LogFile, NEW_ITEM, NewItem};
use crate::vfs::tree::{
    Attributes, Created, Kind, Labels, NewDirectory, Save, SharedItem, Special, Stream, Style, is_for_writing,
};

/// How often a create starts again because others keep making and removing the file.
const MAX_ATTEMPTS: usize = 16;

/// What a create was asked for.
#[derive(Clone, Copy)]
struct Wanted<'a> {
    directory: &'a Found,
    name: &'a OsStr,
    access: Access,
    flags: i32,
    caller: Caller,
}

fn access_of(caller: Caller, mode: u32) -> Access {
    Access { uid: caller.uid, gid: caller.gid, mode }
}

impl Vfs {
    pub fn create(&self, parent: Ino, name: &OsStr, mode: u32, flags: i32, caller: Caller) -> Result<(Entry, Opened)> {
        let directory = &self.locate(parent)?;
        let wanted = Wanted { directory, name, access: access_of(caller, mode & 0o777), flags, caller };
        let has_lost_race = |error: &Error| match error.errno() {
            libc::EEXIST => flags & libc::O_EXCL == 0,
            errno => errno == libc::ESTALE || errno == libc::ENOENT,
        };
        let mut attempts = std::iter::repeat_with(|| self.try_create(wanted)).take(MAX_ATTEMPTS);
        let made = attempts.find(|made| !made.as_ref().is_err_and(has_lost_race));
        self.kernel.retries.finish(caller.pid);
        made.iter().flatten().for_each(|_| self.kernel.events.raised_on_name(&directory.node, name));
        let made = made.unwrap_or_else(|| Err(ErrorKind::NotFound.into()));
        made.map_err(|error| self.refusals.at_name(&directory.node, name, error, caller.uid))
    }

    fn try_create(&self, wanted: Wanted<'_>) -> Result<(Entry, Opened)> {
        let Wanted { directory, name, access, flags, caller } = wanted;
        // Someone may have made it since the kernel looked.
        let existing = self.resolve(&directory.node, name)?;
        let is_being_made = || {
            self.kernel
                .child(&directory.node, name)
                .is_some_and(|node| !node.item().is::<NewItem>() && self.unfinished(&node).is_some())
        };
        if flags & libc::O_EXCL != 0 && (existing.is_some() || is_being_made()) {
            return Err(ErrorKind::Exists.into());
        }
        if let Some(item) = existing {
            if item.is_directory() {
                return Err(ErrorKind::IsDirectory.into());
            }
            // To the kernel this is a new file, for which the directory's permissions are enough.
            Credentials::of(caller).check_open(flags, item.attributes(caller)?.access)?;
            return self.open_made(Wanted { flags: flags & !libc::O_CREAT, ..wanted }, item, None);
        }
        if flags & libc::O_EXCL != 0 {
            let admit = || self.saves.admissions.admit(directory.item.backing_file(), &[caller], || {});
            self.restore_directory(directory, name, admit)?;
        }
        if let Some(scratch) = self.editors.create(&directory.node, name, access, flags, caller)? {
            return self.open_made(Wanted { flags: flags | libc::O_CREAT, ..wanted }, scratch, None);
        }
        let lock_file = directory.item.new_lock_file(name).filter(|_| flags & libc::O_EXCL == 0);
        let item = lock_file.map_or_else(|| directory.item.child_or_new(name), Ok)?;
        if item.is_directory() {
            return Err(ErrorKind::IsDirectory.into());
        }
        if let Some(access) = item.access() {
            let reads_too = flags & libc::O_ACCMODE == libc::O_RDWR && flags & libc::O_TRUNC == 0;
            Credentials::of(caller).check(if reads_too { READ | WRITE } else { WRITE }, access)?;
        }
        let was_hidden = self.editors.uncover(&directory.node, name);
        match item.create(access, flags)? {
            Some(Created { item, stream }) => {
                self.open_made(Wanted { flags: flags | libc::O_CREAT, ..wanted }, item, stream)
            }
            None if item.style() == Style::Whole => self.open_new_text(wanted, item, was_hidden),
            // It has come since we looked.
            None => Err(ErrorKind::Stale.into()),
        }
    }

    /// A directory that was removed and made anew gets its type back with the first of its old entries.
    fn restore_directory<T>(&self, directory: &Found, name: &OsStr, admit: impl FnOnce() -> Result<T>) -> Result<()> {
        let Some(place) = directory.item.place() else { return Ok(()) };
        let Some(earlier) = self.editors.replacements.earlier_parent(place, name) else { return Ok(()) };
        let _admission = admit()?;
        place.change(|now| {
            let now = now.ok_or(ErrorKind::NotFound)?;
            Ok(if *now == Value::empty_map() { &earlier } else { now }.clone())
        })
    }

    /// Opens a file that exists.
    fn open_made(
        &self,
        wanted: Wanted<'_>,
        item: SharedItem,
        stream: Option<Box<dyn Stream>>,
    ) -> Result<(Entry, Opened)> {
        let Wanted { directory, name, flags, caller, .. } = wanted;
        if item.style() == Style::Whole {
            let destination = is_for_writing(flags).then(|| item.clone().destination()).transpose()?;
            let attributes = item.attributes(caller)?;
            let (entry, found) = self.kernel.enter_new(directory, name, item.clone(), &attributes)?;
            let content = attributes.content.unwrap_or_default();
            let Some(destination) = destination else { return Ok((entry, self.add_unshared(&found, content, caller))) };
            let text =
                if flags & libc::O_TRUNC == 0 { Text::of(content.bytes.to_vec()) } else { Text::emptied(item.codec()) };
            self.kernel.add_writer(found.ino, true)?;
            return Ok((entry, self.add_text(&found, text, attributes.access, destination, caller)));
        }
        let stream = stream.map_or_else(|| item.open_stream(flags, caller), Ok)?;
        let (entry, found) = self.kernel.enter_new(directory, name, item.clone(), &stream.attributes()?)?;
        item.as_kind::<Scratch>().inspect(|scratch| scratch.made_as(&found.node));
        Ok((entry, self.add_stream(&found, stream, false, flags, caller)))
    }

    /// Opens a file that comes with its first save.
    fn open_new_text(&self, wanted: Wanted<'_>, item: SharedItem, was_hidden: bool) -> Result<(Entry, Opened)> {
        let Wanted { directory, name, flags, caller, .. } = wanted;
        let access = item.access().unwrap_or(wanted.access);
        let must_be_new = flags & libc::O_EXCL != 0 && !was_hidden;
        let labels = Labels {
            must_be_new,
            claim: if must_be_new { item.claim()?.map(Arc::new) } else { None },
            predecessor: self.editors.replacements.predecessor(&directory.item, name, flags, caller),
            ..Labels::default()
        };
        let attributes = Attributes::file(0, access, SystemTime::now());
        if !is_for_writing(flags) {
            // Made only to be locked, say: it has no last close to wait for, and empties nothing.
            let _admission = self.saves.admissions.admit(item.backing_file(), &[caller], || {})?;
            let appended = (!was_hidden).then_some(&[][..]);
            let item = item.save(&Save { text: &[], appended, labels: &labels, access, writer: caller })?;
            let (entry, found) = self.kernel.enter_new(directory, name, item, &attributes)?;
            return Ok((entry, self.add_unshared(&found, Content::default(), caller)));
        }
        let is_emptied = flags & libc::O_TRUNC != 0 || was_hidden;
        let (mut text, destination) = (Text::of_new_file(item.codec(), is_emptied), item.clone().destination()?);
        text.labels = labels;
        let (entry, found) = self.kernel.enter_new(directory, name, item, &attributes)?;
        self.kernel.add_writer(found.ino, true)?;
        Ok((entry, self.add_text(&found, text, access, destination, caller)))
    }

    fn add_unshared(&self, found: &Found, content: Content, caller: Caller) -> Opened {
        self.handles.add(found, caller, Source::Unshared(Mutex::new(content)), None, true)
    }

    /// Runs `make`, and answers as a lookup of the name that it made.
    fn make(
        &self,
        parent: Ino,
        name: &OsStr,
        caller: Caller,
        make: impl FnOnce(&Found) -> Result<()>,
    ) -> Result<Entry> {
        let directory = self.locate(parent)?;
        make(&directory).map_err(|error| self.refusals.at_name(&directory.node, name, error, caller.uid))?;
        self.kernel.events.raised_on_name(&directory.node, name);
        self.lookup(parent, name, caller)
    }

    pub fn mkdir(&self, parent: Ino, name: &OsStr, mode: u32, caller: Caller) -> Result<Entry> {
        let made = self.make(parent, name, caller, |directory| {
            let _admissions = self.admit(directory, directory.item.backing_file(), false, caller)?;
            self.restore_directory(directory, name, || Ok(()))?;
            let new = NewDirectory {
                access: access_of(caller, mode & 0o7777),
                replaces_file: self.editors.uncover(&directory.node, name),
                predecessor: self.editors.replacements.earlier_directory(&directory.item, name, caller),
            };
            directory.item.make_directory(name, &new)
        });
        match made {
            Err(error) if name == NEW_ITEM && error.kind() == ErrorKind::NotFound => {
                self.enter_last_item(parent, caller)
            }
            made => made,
        }
    }

    /// Answers `mkdir +` with the item that it added. The kernel does not keep that name.
    fn enter_last_item(&self, parent: Ino, caller: Caller) -> Result<Entry> {
        let list = self.locate(parent)?;
        let last = list.item.children()?.into_iter().rfind(|(_, kind)| *kind == Kind::Directory);
        let item = list.item.child(&last.ok_or(ErrorKind::NotFound)?.0)?.ok_or(ErrorKind::NotFound)?;
        self.kernel.enter(&list, NEW_ITEM.as_ref(), self.sight(item, false, caller)?)
    }

    pub fn symlink(&self, parent: Ino, name: &OsStr, link: &Path, caller: Caller) -> Result<Entry> {
        self.make(parent, name, caller, |directory| {
            let is_editors = self.editors.create_symlink(&directory.node, name, link, caller);
            if is_editors { Ok(()) } else { make_special(directory, name, &Special::Symlink(link), caller) }
        })
    }

    pub fn link(&self, ino: Ino, parent: Ino, name: &OsStr, caller: Caller) -> Result<Entry> {
        let source = self.kernel.locate(ino)?.item;
        // Editors try a link before a copy, so a refusal is nothing to report.
        // savelog rotates by linking a log to its next name.
        let existing = source
            .stored_path()
            .filter(|_| source.is::<LocalFile>() || source.is::<LogFile>())
            .ok_or(ErrorKind::NotPermitted)?;
        self.make(parent, name, caller, |directory| {
            make_special(directory, name, &Special::HardLink(&existing), caller)
        })
    }

    pub fn mknod(&self, parent: Ino, name: &OsStr, mode: u32, caller: Caller) -> Result<Entry> {
        if mode & libc::S_IFMT == libc::S_IFREG {
            let (entry, opened) = self.create(parent, name, mode, libc::O_RDONLY, caller)?;
            self.release_now(opened.handle);
            self.kernel.locate(entry.inode)?.node.notes().maker = Some(caller.pid);
            return Ok(entry);
        }
        self.make(parent, name, caller, |directory| make_special(directory, name, &Special::Node(mode), caller))
    }
}

fn make_special(directory: &Found, name: &OsStr, special: &Special<'_>, caller: Caller) -> Result<()> {
    // Where no file of this name can be made, the directory gives the reason that all but folders have.
    directory.item.child_or_new(name).unwrap_or_else(|_| directory.item.clone()).make_special(special, caller)
}
