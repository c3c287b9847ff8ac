//! Changing attributes: size, mode, owner and times, and the extended attributes that carry types.

use std::ffi::OsStr;
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::SystemTime;

use rustix::fs::{AtFlags, CWD, Timespec, Timestamps, XattrFlags};

use super::draft::Draft;
use super::handles::Body;
use super::open::prefix_check;
use super::target::Target;
use super::{Attr, Caller, Ino, Kind, Vfs, editors, process};
use crate::error::{Error, ErrorKind, Result};
use crate::store::Access;
use crate::value::{Type, Value};

const TYPE: &str = "user.type";
const CLASS: &str = "user.class";
/// Reads as a folder's path in a local store. Not listed.
const REAL_PATH: &str = "user.persistfs.path";
/// Setting it on any part of a hash drops the hash's uncommitted changes.
pub const ROLLBACK_ATTRIBUTE: &str = "user.persistfs.rollback";
const MAX_ATTRIBUTE_BYTES: usize = 64 << 10;

#[derive(Clone, Copy)]
pub enum Time {
    Now,
    At(SystemTime),
}

#[derive(Clone, Copy, Default)]
pub struct AttributeChange {
    pub size: Option<u64>,
    pub mode: Option<u32>,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub accessed: Option<Time>,
    pub modified: Option<Time>,
}

impl AttributeChange {
    fn applied_to(&self, access: Access) -> Access {
        Access {
            uid: self.uid.unwrap_or(access.uid),
            gid: self.gid.unwrap_or(access.gid),
            mode: self.mode.map_or(access.mode, |mode| mode & 0o777),
        }
    }
}

fn timespec(time: Option<Time>) -> Timespec {
    let special = |tv_nsec| Timespec { tv_sec: 0, tv_nsec };
    match time {
        None => special(rustix::fs::UTIME_OMIT),
        Some(Time::Now) => special(rustix::fs::UTIME_NOW),
        Some(Time::At(time)) => time
            .duration_since(SystemTime::UNIX_EPOCH)
            .ok()
            .and_then(|since| since.try_into().ok())
            .unwrap_or(special(0)),
    }
}

impl Vfs {
    pub fn setattr(&self, ino: Ino, handle: Option<u64>, change: AttributeChange, caller: Caller) -> Result<Attr> {
        let (id, target) = self.table.lock().locate(ino)?;
        if let Some(size) = change.size {
            self.truncate(ino, &target, handle, size, caller).map_err(|error| self.refuse(id, error, caller))?;
        }
        let is_more_than_size =
            change.mode.or(change.uid).or(change.gid).is_some() || change.accessed.or(change.modified).is_some();
        if is_more_than_size {
            self.change_metadata(ino, &target, &change).map_err(|error| self.refuse(id, error, caller))?;
        }
        self.getattr(ino, handle, caller)
    }

    fn truncate(&self, ino: Ino, target: &Target, handle: Option<u64>, size: u64, caller: Caller) -> Result<()> {
        let Some(number) = handle else {
            // Through a handle of our own, which takes effect as it is released.
            let opened = self.open(ino, libc::O_WRONLY, caller)?;
            let truncated = self
                .truncate(ino, target, Some(opened.handle), size, caller)
                .and_then(|()| self.finish(&*self.handle(opened.handle)?));
            self.release(opened.handle);
            return truncated;
        };
        match &self.handle(number)?.body {
            Body::Draft(draft) => draft.truncate(size, prefix_check(target)),
            Body::Stream(stream) => stream.lock().truncate(size),
            Body::Version(_) | Body::Unshared(_) => Err(ErrorKind::Os(libc::EBADF).into()),
        }
    }

    /// The draft that stands for a file which is in memory or not saved yet.
    fn draft_of(&self, ino: Ino, target: &Target) -> Option<Arc<Draft>> {
        match target {
            Target::Scratch(scratch) => Some(scratch.draft.clone()),
            _ => self.table.lock().inode(ino).ok()?.draft.clone().map(|(draft, _)| draft),
        }
    }

    /// The real file behind a target that passes through.
    fn passed_through(&self, target: &Target) -> Option<PathBuf> {
        match target {
            Target::Plain(path, inode) => self.plain_facts(path, *inode).ok().and(self.real_path(path).ok()),
            Target::Folder(path) if self.options.only.is_none() => self.real_path(path).ok(),
            Target::Log(file) => self.real_path(&file.text_path()?).ok()?.canonicalize().ok(),
            _ => None,
        }
    }

    /// Keys and converted views have the file's mode and owner, and ignore attempts to change them.
    fn change_metadata(&self, ino: Ino, target: &Target, change: &AttributeChange) -> Result<()> {
        if let Some(real) = self.passed_through(target) {
            if change.uid.or(change.gid).is_some() {
                std::os::unix::fs::lchown(&real, change.uid, change.gid)?;
            }
            if let Some(mode) = change.mode.filter(|_| !real.is_symlink()) {
                std::fs::set_permissions(&real, std::fs::Permissions::from_mode(mode & 0o7777))?;
            }
            let times =
                Timestamps { last_access: timespec(change.accessed), last_modification: timespec(change.modified) };
            return Ok(rustix::fs::utimensat(CWD, &real, &times, AtFlags::SYMLINK_NOFOLLOW)?);
        }
        if let Some(hash) = target.whole_hash() {
            let old = hash.access_and_time().0;
            let new = change.applied_to(old);
            // A directory's search bits say nothing about its file.
            let mode = if target.is_directory() && change.mode.is_some() {
                new.mode & 0o666 | old.mode & 0o111
            } else {
                new.mode
            };
            return hash.set_access(Access { mode, ..new });
        }
        if let Some(draft) = self.draft_of(ino, target).filter(|_| target.place().is_none()) {
            draft.set_access(change.applied_to(draft.access()));
        }
        Ok(())
    }

    fn value_at(&self, target: &Target) -> Result<Option<Value>> {
        match target {
            // The directory of a single value holds it as a map would.
            Target::Dir(place) => place.hash.read(|root| {
                Some(root.at(&place.path)?.clone()).filter(Value::is_container).or_else(|| Some(Value::empty_map()))
            }),
            Target::Key(place) => place.hash.read(|root| root.at(&place.path).cloned()),
            _ => Ok(None),
        }
    }

    pub fn getxattr(&self, ino: Ino, name: &OsStr) -> Result<Vec<u8>> {
        let (_, target) = self.table.lock().locate(ino)?;
        let found = match (name.to_str(), &*target) {
            (Some(TYPE), Target::Dir(_) | Target::Key(_)) => {
                self.value_at(&target)?.map(|value| value.type_of().name().into())
            }
            (Some(CLASS), Target::Dir(_)) => {
                self.value_at(&target)?.and_then(|value| Some(value.class()?.as_bytes().into()))
            }
            (Some(REAL_PATH), Target::Folder(path)) => {
                self.real_path(path).ok().map(|real| real.into_os_string().into_encoded_bytes())
            }
            _ => match self.real_attributes(&target, name) {
                Some(real) => Some(read_sized(|buffer| rustix::fs::lgetxattr(real, name, buffer))?),
                None => None,
            },
        };
        found.ok_or_else(|| ErrorKind::NoAttribute.into())
    }

    /// Only users' attributes pass through: the others grant things, and the daemon may be root.
    fn real_attributes(&self, target: &Target, name: &OsStr) -> Option<PathBuf> {
        name.as_encoded_bytes().starts_with(b"user.").then(|| self.passed_through(target))?
    }

    /// The names, each ending in a NUL.
    pub fn listxattr(&self, ino: Ino) -> Result<Vec<u8>> {
        let (_, target) = self.table.lock().locate(ino)?;
        if let Some(real) = self.passed_through(&target) {
            let names = read_sized(|buffer| rustix::fs::llistxattr(real, buffer))?;
            return Ok(names
                .split_inclusive(|byte| *byte == 0)
                .filter(|name| name.starts_with(b"user."))
                .flatten()
                .copied()
                .collect());
        }
        Ok(match self.value_at(&target).ok().flatten() {
            Some(value) if value.class().is_some() => format!("{TYPE}\0{CLASS}\0").into(),
            Some(_) => format!("{TYPE}\0").into(),
            None => Vec::new(),
        })
    }

    /// `value` is `None` to remove the attribute.
    pub fn setxattr(&self, ino: Ino, name: &OsStr, value: Option<&[u8]>, flags: i32, caller: Caller) -> Result<()> {
        let (id, target) = self.table.lock().locate(ino)?;
        if let Some(real) = self.real_attributes(&target, name).filter(|_| name != ROLLBACK_ATTRIBUTE) {
            let flags = XattrFlags::from_bits_truncate(flags.cast_unsigned());
            return Ok(match value {
                Some(value) => rustix::fs::lsetxattr(real, name, value, flags),
                None => rustix::fs::lremovexattr(real, name),
            }?);
        }
        let text = value.map(|value| String::from_utf8_lossy(value));
        let changed = match (name.to_str(), &*target, text.as_deref()) {
            (Some(TYPE), Target::Dir(_) | Target::Key(_) | Target::Scratch(_), Some(text)) => {
                self.set_type(ino, &target, text.trim_end(), caller)
            }
            (Some(CLASS), Target::Dir(place), class) => self.change_value(place, |old| {
                Ok(old
                    .ok_or(ErrorKind::NotFound)?
                    .clone()
                    .with_class(class.filter(|class| !class.is_empty()).map(Into::into)))
            }),
            (Some(ROLLBACK_ATTRIBUTE), Target::Dir(place) | Target::Key(place) | Target::View(place, _), Some(_)) => {
                self.drop_held_in(place);
                place.hash.rollback().map(drop)
            }
            // A copy of a key brings its type along, which means nothing to a view.
            (Some(TYPE), Target::View(..) | Target::NewHash(..) | Target::Whole(_), Some(_)) => Ok(()),
            (_, _, None) => return Err(ErrorKind::NoAttribute.into()),
            _ => return Err(ErrorKind::Unsupported.into()),
        };
        changed.map_err(|error| self.refuse(id, error, caller))
    }

    fn set_type(&self, ino: Ino, target: &Target, name: &str, caller: Caller) -> Result<()> {
        let wanted = Type::from_name(name)?;
        if self.facts(target, caller).is_ok_and(|facts| facts.kind == Kind::Directory)
            != matches!(wanted, Type::List | Type::Map)
        {
            return Err(Error::invalid("a directory is a list or a map, and a file is of any other type"));
        }
        if let Some(draft) = self.draft_of(ino, target) {
            let mut text = draft.lock();
            if text.is_unsaved || matches!(target, Target::Scratch(_)) {
                text.wanted_type = Some(wanted);
                return Ok(());
            }
        }
        let Some(place) = target.place() else { return Ok(()) };
        // tar gives a file its attributes while it is still empty.
        if self.value_at(target)? == Some(Value::Null) && editors::is_copier(&process::program(caller.pid)) {
            self.table.lock().inode_and_node(ino)?.1.promised_type = Some(wanted);
            if Value::Null.converted_to(wanted).is_err() {
                return Ok(());
            }
        }
        self.change_value(place, |old| match old.ok_or(ErrorKind::NotFound)? {
            single if target.is_directory() && !single.is_container() => Ok(single.clone()),
            old => Ok(old.converted_to(wanted)?.into_owned()),
        })
    }
}

fn read_sized(read: impl FnOnce(&mut [u8]) -> rustix::io::Result<usize>) -> Result<Vec<u8>> {
    let mut buffer = vec![0; MAX_ATTRIBUTE_BYTES];
    let length = read(&mut buffer)?;
    buffer.truncate(length);
    Ok(buffer)
}
