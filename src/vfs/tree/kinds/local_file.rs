//! `LocalFile`: an ordinary file, symlink or device of a local store, which passes through as it is.

use std::borrow::Cow;
use std::ffi::OsString;
use std::fs::{self, File, Metadata, Permissions};
use std::io::IoSlice;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Component, Path, PathBuf};
use std::sync::Arc;
use std::time::SystemTime;

use rustix::fs::{CWD, FileType, Mode, OFlags};

use super::{real_file, remote_file};
use crate::error::{Error, ErrorKind, Result};
use crate::hash::Content;
use crate::store::Access;
use crate::vfs::caller::Caller;
use crate::vfs::tree::attributes::{AttributeChange, Attributes};
use crate::vfs::tree::catalog::split_file_name;
use crate::vfs::tree::context::Context;
use crate::vfs::tree::item::{Created, Destination, Item, Likeness, LockSubject, Save, SharedItem, Special, Style};
use crate::vfs::tree::stream::{Stream, is_for_writing};

/// The time of birth tells a file from a later one that was given its number.
type Identity = (u64, Option<SystemTime>);

pub struct LocalFile {
    context: Arc<Context>,
    path: PathBuf,
    /// `None` if it is yet to be made.
    identity: Option<Identity>,
    /// An `O_PATH` descriptor, which outlasts the name.
    held: Option<File>,
}

struct OpenFile {
    context: Arc<Context>,
    path: PathBuf,
    file: File,
    is_written: bool,
}

fn identity_of(metadata: &Metadata) -> Identity {
    (metadata.ino(), metadata.created().ok())
}

/// The page cache reads around what is written. `O_APPEND` is left to each write, since it would
/// also send the pages of a mapping to the end.
fn open_options(flags: i32, more: i32) -> fs::OpenOptions {
    let mut options = File::options();
    options.read(true).write(is_for_writing(flags)).custom_flags(more | libc::O_NONBLOCK);
    options
}

impl LocalFile {
    pub fn existing(context: &Arc<Context>, path: PathBuf) -> Result<SharedItem> {
        let identity = Some(identity_of(&context.real_path(&path)?.symlink_metadata()?));
        Ok(Arc::new(Self { context: context.clone(), path, identity, held: None }))
    }

    pub fn yet_to_make(context: &Arc<Context>, path: PathBuf) -> SharedItem {
        Arc::new(Self { context: context.clone(), path, identity: None, held: None })
    }

    pub fn is_made(&self) -> bool {
        self.identity.is_some()
    }

    fn is_this(&self, metadata: &Metadata) -> bool {
        self.identity == Some(identity_of(metadata))
    }

    /// Its path on this machine, while that still leads to it.
    fn real(&self) -> Option<PathBuf> {
        let real = self.context.real_path(&self.path).ok()?;
        self.is_this(&real.symlink_metadata().ok()?).then_some(real)
    }

    fn stream(&self, file: File) -> OpenFile {
        OpenFile { context: self.context.clone(), path: self.path.clone(), file, is_written: false }
    }
}

/// Makes a real file that belongs to whom `access` names.
pub fn create_real(real: &Path, access: Access) -> Result<File> {
    let file = open_options(libc::O_RDWR, libc::O_NOFOLLOW).create_new(true).mode(0o600).open(real)?;
    real_file::hand_over(real, access.uid, access.gid)?;
    file.set_permissions(Permissions::from_mode(access.mode))?;
    Ok(file)
}

impl Item for LocalFile {
    fn style(&self) -> Style {
        Style::Stream
    }

    fn likeness(&self, later: &dyn Item) -> Likeness {
        let is_same = |later: &Self| later.path == self.path && later.identity == self.identity;
        Likeness::same_if(later.as_kind().is_some_and(is_same))
    }

    fn attributes(&self, _: Caller) -> Result<Attributes> {
        let real = self.context.real_path(&self.path)?;
        let metadata = self.held.as_ref().map_or_else(|| real.symlink_metadata(), File::metadata)?;
        if metadata.is_dir() || !self.is_this(&metadata) {
            return Err(ErrorKind::NotFound.into());
        }
        Ok(real_file::attributes_of(&real, &metadata))
    }

    fn stored_path(&self) -> Option<PathBuf> {
        Some(self.path.clone())
    }

    fn lock_subject(&self) -> Option<LockSubject> {
        self.context.guarded_file(&self.path).map(LockSubject::BackingFile)
    }

    fn content(&self, _: Caller) -> Result<Content> {
        Ok(Content::new(self.context.store.load(&self.path)?.ok_or(ErrorKind::NotPermitted)?.bytes))
    }

    fn open_stream(&self, flags: i32, _: Caller) -> Result<Box<dyn Stream>> {
        // A symlink is the kernel's to follow.
        let (way, more) = match &self.held {
            Some(held) => (format!("/proc/self/fd/{}", held.as_raw_fd()).into(), 0),
            None => (self.context.real_path(&self.path)?, libc::O_NOFOLLOW),
        };
        let write_only = || open_options(flags, more).read(!is_for_writing(flags)).open(&way);
        // A file with the append-only attribute opens in no other way.
        let appending = || open_options(flags, more | flags & libc::O_APPEND).open(&way);
        let file = open_options(flags, more).open(&way).or_else(|_| write_only()).or_else(|_| appending())?;
        // The kernel checked the permissions of the file that it looked up, not of a successor.
        if !self.is_this(&file.metadata()?) {
            return Err(ErrorKind::Stale.into());
        }
        let mut stream = self.stream(file);
        if flags & libc::O_TRUNC != 0 {
            stream.truncate(0)?;
        }
        Ok(Box::new(stream))
    }

    fn held(&self) -> Option<SharedItem> {
        let flags = OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        let held = File::from(rustix::fs::open(self.context.real_path(&self.path).ok()?, flags, Mode::empty()).ok()?);
        let metadata = held.metadata().ok().filter(Metadata::is_file)?;
        let (context, path) = (self.context.clone(), self.path.clone());
        Some(Arc::new(Self { context, path, identity: Some(identity_of(&metadata)), held: Some(held) }))
    }

    fn create(&self, access: Access, _: i32) -> Result<Option<Created>> {
        if self.is_made() {
            return Ok(None);
        }
        let made = create_real(&self.context.real_path(&self.path)?, access);
        self.context.file_changed(&self.path, made.is_ok().then_some(true));
        let file = made?;
        let (context, path) = (self.context.clone(), self.path.clone());
        let item = Self { context, path, identity: Some(identity_of(&file.metadata()?)), held: None };
        Ok(Some(Created { stream: Some(Box::new(item.stream(file))), item: Arc::new(item) }))
    }

    fn make_special(&self, special: &Special<'_>, caller: Caller) -> Result<()> {
        let real = self.context.real_path(&self.path)?;
        match *special {
            Special::Symlink(link) => {
                check_stays_inside(link)?;
                std::os::unix::fs::symlink(link, &real)?;
            }
            Special::HardLink(existing) => {
                check_link_may_move(&self.context, existing)?;
                fs::hard_link(self.context.real_path(existing)?, &real)?;
            }
            Special::Node(mode) => match FileType::from_raw_mode(mode) {
                kind @ (FileType::Fifo | FileType::Socket) => {
                    rustix::fs::mknodat(CWD, &real, kind, Mode::from_raw_mode(mode & 0o777), 0)?;
                }
                _ => {
                    let cause = "devices cannot be made through the mount; make it in the store";
                    return Err(Error::new(ErrorKind::NotPermitted, cause));
                }
            },
        }
        self.context.file_changed(&self.path, Some(true));
        if matches!(special, Special::HardLink(_)) {
            Ok(())
        } else {
            real_file::hand_over(&real, caller.uid, caller.gid)
        }
    }

    fn link_target(&self) -> Result<OsString> {
        Ok(fs::read_link(self.context.real_path(&self.path)?)?.into())
    }

    /// For a key or view that is renamed to this name.
    fn destination(self: Arc<Self>) -> Result<Box<dyn Destination>> {
        Ok(Box::new(move |save: &Save<'_>| {
            remote_file::replace_whole(&self.context, &self.path, save)?;
            Self::existing(&self.context, self.path.clone()).map(Some)
        }))
    }

    fn remove(&self) -> Result<()> {
        let real = self.context.real_path(&self.path)?;
        self.context.recorded(&self.path, true, || Ok(fs::remove_file(real).map(|()| true)?))?;
        self.context.file_changed(&self.path, None);
        Ok(())
    }

    fn change_attributes(&self, change: &AttributeChange) -> Result<()> {
        real_file::change_attributes(self.real(), change)
    }

    fn extended_attribute(&self, name: &str) -> Result<Option<Vec<u8>>> {
        real_file::extended_attribute(self.real(), name)
    }

    fn extended_attribute_names(&self) -> Result<Vec<Vec<u8>>> {
        real_file::extended_attribute_names(self.real())
    }

    fn set_extended_attribute(&self, name: &str, value: Option<&[u8]>, flags: i32) -> Result<()> {
        real_file::set_extended_attribute(self.real(), name, value, flags)
    }
}

impl OpenFile {
    /// A root daemon's writes would otherwise leave another user's changes set-user-id.
    fn drop_privileges(&mut self) -> Result<()> {
        if !std::mem::replace(&mut self.is_written, true) {
            let mode = self.file.metadata()?.mode();
            if mode & 0o6000 != 0 && rustix::process::geteuid().is_root() {
                self.file.set_permissions(Permissions::from_mode(mode & 0o1777))?;
            }
        }
        Ok(())
    }

    fn append(&self, mut data: &[u8]) -> Result<()> {
        while !data.is_empty() {
            match rustix::io::pwritev2(&self.file, &[IoSlice::new(data)], 0, rustix::io::ReadWriteFlags::APPEND)? {
                0 => return Err(ErrorKind::Os(libc::ENOSPC).into()),
                count => data = &data[count..],
            }
        }
        Ok(())
    }
}

impl Stream for OpenFile {
    fn read(&mut self, offset: u64, size: usize) -> Result<Cow<'_, [u8]>> {
        let mut buffer = Vec::with_capacity(size);
        while buffer.len() < size {
            let at = offset + buffer.len() as u64;
            if rustix::io::pread(&self.file, rustix::buffer::spare_capacity(&mut buffer), at)? == 0 {
                break;
            }
        }
        buffer.truncate(size);
        Ok(buffer.into())
    }

    fn write(&mut self, offset: Option<u64>, data: &[u8]) -> Result<()> {
        self.drop_privileges()?;
        offset.map_or_else(|| self.append(data), |offset| Ok(self.file.write_all_at(data, offset)?))
    }

    fn truncate(&mut self, size: u64) -> Result<()> {
        self.drop_privileges()?;
        Ok(self.file.set_len(size)?)
    }

    fn sync(&mut self) -> Result<()> {
        Ok(self.file.sync_all()?)
    }

    fn attributes(&self) -> Result<Attributes> {
        let by_descriptor = format!("/proc/self/fd/{}", self.file.as_raw_fd());
        Ok(real_file::attributes_of(by_descriptor.as_ref(), &self.file.metadata()?))
    }

    fn flush(&mut self) -> Result<()> {
        if self.path.file_name().and_then(|name| split_file_name(name.to_str()?)).is_some() {
            self.context.file_written(&self.path);
        } else {
            self.context.refresh_keys(&self.path);
        }
        if self.is_written {
            self.context.record_write(&self.path);
        }
        Ok(())
    }

    fn bypasses_cache(&self) -> bool {
        false
    }

    fn real_file(&self) -> Option<&File> {
        Some(&self.file)
    }

    fn is_movable(&self) -> bool {
        true
    }
}

/// We follow a symlink that is a hash or a log, so none made or moved through the mount may lead out.
pub fn check_link_may_move(context: &Context, path: &Path) -> Result<()> {
    let link = context.real_path(path).ok().and_then(|real| fs::read_link(real).ok());
    link.map_or(Ok(()), |link| check_stays_inside(&link))
}

fn check_stays_inside(link: &Path) -> Result<()> {
    if link.components().all(|component| matches!(component, Component::Normal(_) | Component::CurDir)) {
        return Ok(());
    }
    Err(Error::new(
        ErrorKind::NotPermitted,
        "a symlink that is absolute or has .. in it can only be made or moved in the store itself",
    ))
}
