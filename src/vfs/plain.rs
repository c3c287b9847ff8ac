//! Ordinary files of a local store, which pass through as they are.

use std::fs::{self, File, Metadata, Permissions};
use std::os::unix::fs::{FileExt, FileTypeExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Component, Path, PathBuf};

use super::catalog::split_file_name;
use super::facts::Facts;
use super::handles::{Body, Handle, Stream};
use super::open::is_for_writing;
use super::target::Target;
use super::{Caller, Kind, Vfs};
use crate::error::{Error, ErrorKind, Result};
use crate::store::Access;
use crate::store::local::meta_of;

pub struct PlainFile {
    file: File,
    path: PathBuf,
    buffer: Vec<u8>,
    is_written: bool,
}

pub fn facts_of(path: &Path, metadata: &Metadata) -> Facts {
    let kind = match metadata.file_type() {
        kind if kind.is_symlink() => Kind::Symlink,
        kind if kind.is_fifo() => Kind::Pipe,
        kind if kind.is_socket() => Kind::Socket,
        kind if kind.is_char_device() => Kind::CharDevice,
        kind if kind.is_block_device() => Kind::BlockDevice,
        _ => Kind::File,
    };
    let meta = meta_of(path, metadata);
    Facts { kind, ..Facts::file(meta.size, meta.access, meta.modified) }
}

impl PlainFile {
    pub fn new(file: File, path: PathBuf) -> Self {
        Self { file, path, buffer: Vec::new(), is_written: false }
    }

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
}

impl Stream for PlainFile {
    fn read(&mut self, offset: u64, size: usize) -> Result<&[u8]> {
        self.buffer.resize(size.max(self.buffer.len()), 0);
        let mut filled = 0;
        while filled < size {
            match self.file.read_at(&mut self.buffer[filled..size], offset + filled as u64)? {
                0 => break,
                count => filled += count,
            }
        }
        Ok(&self.buffer[..filled])
    }

    fn write(&mut self, offset: u64, data: &[u8]) -> Result<()> {
        self.drop_privileges()?;
        Ok(self.file.write_all_at(data, offset)?)
    }

    fn truncate(&mut self, size: u64) -> Result<()> {
        self.drop_privileges()?;
        Ok(self.file.set_len(size)?)
    }

    fn sync(&mut self) -> Result<()> {
        Ok(self.file.sync_all()?)
    }

    fn facts(&self) -> Option<Facts> {
        self.file.metadata().ok().map(|metadata| facts_of(&self.path, &metadata))
    }

    fn bypasses_cache(&self) -> bool {
        false
    }
}

fn open_options(flags: i32) -> fs::OpenOptions {
    let mut options = File::options();
    // The page cache reads around what is written, and a symlink is the kernel's to follow.
    options
        .read(true)
        .write(is_for_writing(flags))
        .custom_flags(flags & libc::O_APPEND | libc::O_NOFOLLOW | libc::O_NONBLOCK);
    options
}

impl Vfs {
    pub(super) fn plain_target(&self, path: PathBuf) -> Result<Target> {
        let Some(folder) = self.store.local_folder() else { return Ok(Target::Whole(path)) };
        let inode = folder.join(&path).symlink_metadata()?.ino();
        Ok(Target::Plain(path, inode))
    }

    /// Fails if the name no longer leads to `inode`, unless that is 0.
    pub(super) fn plain_facts(&self, path: &Path, inode: u64) -> Result<Facts> {
        let real = self.real_path(path)?;
        let metadata = Some(real.symlink_metadata()?)
            .filter(|metadata| !metadata.is_dir() && [0, metadata.ino()].contains(&inode));
        Ok(facts_of(&real, &metadata.ok_or(ErrorKind::NotFound)?))
    }

    pub(super) fn open_plain(&self, path: &Path, inode: u64, flags: i32) -> Result<Box<dyn Stream>> {
        let real = self.real_path(path)?;
        let file = open_options(flags)
            .open(&real)
            .or_else(|_| open_options(flags).read(!is_for_writing(flags)).open(&real))?;
        // The kernel checked the permissions of the file that it looked up, not of a successor.
        if file.metadata()?.ino() != inode {
            return Err(ErrorKind::Stale.into());
        }
        let mut plain = PlainFile::new(file, real);
        if flags & libc::O_TRUNC != 0 {
            plain.truncate(0)?;
        }
        Ok(Box::new(plain))
    }

    /// Makes a real file that belongs to whom `access` names.
    pub(super) fn create_real(&self, path: &Path, access: Access, flags: i32) -> Result<File> {
        let real = self.real_path(path)?;
        let file = open_options(flags).write(true).create_new(true).mode(0o600).open(&real)?;
        self.hand_over(&real, access.uid, access.gid)?;
        file.set_permissions(Permissions::from_mode(access.mode))?;
        Ok(file)
    }

    pub(super) fn create_plain(&self, path: &Path, access: Access, flags: i32) -> Result<(Target, Box<dyn Stream>)> {
        let file = self.create_real(path, access, flags)?;
        self.file_changed(path, Some(true));
        Ok((
            Target::Plain(path.to_owned(), file.metadata()?.ino()),
            Box::new(PlainFile::new(file, self.real_path(path)?)),
        ))
    }

    fn hand_over(&self, real: &Path, uid: u32, gid: u32) -> Result<()> {
        if rustix::process::geteuid().is_root() {
            let inherits_group = real
                .parent()
                .and_then(|folder| folder.metadata().ok())
                .is_some_and(|folder| folder.mode() & 0o2000 != 0);
            std::os::unix::fs::lchown(real, Some(uid), (!inherits_group).then_some(gid))?;
        }
        Ok(())
    }

    /// An ordinary file is complete. With a format's extension, its content now decides what it is.
    pub(super) fn plain_written(&self, path: &Path) {
        let has_extension = path.file_name().and_then(|name| split_file_name(name.to_str()?)).is_some();
        self.file_changed(path, Some(!has_extension));
    }

    pub(super) fn plain_closed(&self, handle: &Handle) {
        let Ok(target) = self.table.lock().node(handle.node).map(|node| node.target.clone()) else { return };
        if let (Target::Plain(path, _), Body::Stream(_)) = (&*target, &handle.body)
            && path.file_name().and_then(|name| split_file_name(name.to_str()?)).is_some()
        {
            self.plain_written(path);
        }
    }

    pub(super) fn remove_plain(&self, path: &Path) -> Result<()> {
        fs::remove_file(self.real_path(path)?)?;
        self.file_changed(path, None);
        Ok(())
    }

    /// We follow a symlink that is a hash or a log, so none made through the mount may lead out.
    pub(super) fn make_symlink(&self, path: &Path, link: &Path, caller: Caller) -> Result<()> {
        check_stays_inside(link)?;
        let real = self.real_path(path)?;
        std::os::unix::fs::symlink(link, &real)?;
        self.file_changed(path, Some(true));
        self.hand_over(&real, caller.uid, caller.gid)
    }

    pub(super) fn check_link_may_move(&self, path: &Path) -> Result<()> {
        self.real_path(path)
            .ok()
            .and_then(|real| fs::read_link(real).ok())
            .map_or(Ok(()), |link| check_stays_inside(&link))
    }

    pub(super) fn make_link(&self, existing: &Path, path: &Path) -> Result<()> {
        self.check_link_may_move(existing)?;
        fs::hard_link(self.real_path(existing)?, self.real_path(path)?)?;
        self.file_changed(path, Some(true));
        Ok(())
    }

    pub(super) fn make_special(&self, path: &Path, mode: u32, caller: Caller) -> Result<()> {
        let (real, kind) = (self.real_path(path)?, rustix::fs::FileType::from_raw_mode(mode));
        if !matches!(kind, rustix::fs::FileType::Fifo | rustix::fs::FileType::Socket) {
            return Err(Error::new(
                ErrorKind::NotPermitted,
                "devices cannot be made through the mount; make it in the store",
            ));
        }
        rustix::fs::mknodat(rustix::fs::CWD, &real, kind, rustix::fs::Mode::from_raw_mode(mode & 0o777), 0)?;
        self.file_changed(path, Some(true));
        self.hand_over(&real, caller.uid, caller.gid)
    }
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
