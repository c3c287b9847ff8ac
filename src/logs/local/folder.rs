//! `PositionFolder`: `LOG.pos` in the store. Everything goes through one descriptor and follows no
//! symlink, and what is first made here gets the log's owner and no more than its mode.

use std::fs::{File, Permissions};
use std::io::{Read, Write};
use std::os::unix::fs::{MetadataExt, PermissionsExt, fchown};
use std::path::{Path, PathBuf};
use std::time::Instant;

use rustix::fs::{AtFlags, Mode, OFlags, XattrFlags};
use rustix::io::Errno;

use super::file::lock::lock;
use super::file::stamp::access_of;
use super::rotation::generation::folder_of;
use crate::error::{Error, ErrorKind, InFile, Result};
use crate::logs::names::{LOCK_SUFFIX, POSITIONS_SUFFIX, is_client_name};
use crate::store::Access;
use crate::store::local::meta_of;

const MAX_FILE_BYTES: u64 = 64 << 10;
const FIRST_READ_SUFFIX: &str = ".first-read";
const NOTES_ATTRIBUTE: &str = "user.persistfs.first-lines";

/// The file that holds where a client first read, until it has a position. It is hidden, since a mere
/// look makes one too.
pub fn first_read_name(client: &str) -> String {
    format!(".{client}{FIRST_READ_SUFFIX}")
}

pub struct PositionFolder {
    path: PathBuf,
    handle: File,
}

impl PositionFolder {
    pub fn path_for(log: &Path) -> PathBuf {
        let mut path = log.as_os_str().to_owned();
        path.push(POSITIONS_SUFFIX);
        path.into()
    }

    pub fn open(log: &Path) -> Result<Option<Self>> {
        let path = Self::path_for(log);
        match rustix::fs::open(&path, OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC, Mode::empty()) {
            Ok(handle) => Ok(Some(Self { path, handle: handle.into() })),
            Err(Errno::NOENT) => Ok(None),
            Err(Errno::NOTDIR | Errno::LOOP) => {
                let cause = "must be a folder, not a file or symlink; move it away";
                Err(Error::new(ErrorKind::NotDirectory, cause).in_file(path))
            }
            Err(errno) => Err(errno).in_file(path),
        }
    }

    pub fn create(log: &Path, access: Access) -> Result<Self> {
        let path = Self::path_for(log);
        let is_new = match rustix::fs::mkdir(&path, Mode::RWXU) {
            Err(Errno::EXIST) => false,
            made => made.map(|()| true).in_file(&path)?,
        };
        let folder = Self::open(log)?.ok_or(ErrorKind::NotFound).in_file(&path)?;
        if is_new {
            let searchable = (access.mode & 0o044) >> 2;
            grant(&folder.handle, Access { mode: 0o700 | access.mode & 0o066 | searchable, ..access })
                .in_file(&path)?;
            File::open(folder_of(&path)).and_then(|parent| parent.sync_all()).in_file(&path)?;
        }
        Ok(folder)
    }

    /// Who may add and remove clients. Until there is a folder for them, that is whoever may make it.
    pub fn own_access(log: &Path) -> Result<Access> {
        let parent = folder_of(log);
        match Self::open(log)? {
            Some(folder) => access_of(&folder.handle).in_file(&folder.path),
            None => Ok(meta_of(parent, &parent.metadata().in_file(parent)?).access),
        }
    }

    /// Keeps other mounts of the store from changing positions until this is dropped.
    pub fn lock(&self, deadline: Instant) -> Result<()> {
        lock(&self.handle, deadline).in_file(&self.path)
    }

    pub fn clients(&self) -> Result<Vec<String>> {
        let mut clients = Vec::new();
        for entry in rustix::fs::Dir::read_from(&self.handle).in_file(&self.path)? {
            let entry = entry.in_file(&self.path)?;
            let is_file =
                matches!(entry.file_type(), rustix::fs::FileType::RegularFile | rustix::fs::FileType::Unknown);
            clients.extend(
                entry.file_name().to_str().ok().filter(|name| is_file && is_client_name(name)).map(String::from),
            );
        }
        clients.sort();
        Ok(clients)
    }

    pub fn read(&self, client: &str) -> Result<Option<Vec<u8>>> {
        let path = self.path.join(client);
        let file = match self.open_file(client, OFlags::RDONLY) {
            Err(Errno::NOENT) => return Ok(None),
            opened => opened.in_file(&path)?,
        };
        let mut text = Vec::new();
        file.take(MAX_FILE_BYTES).read_to_end(&mut text).in_file(&path)?;
        Ok(Some(text))
    }

    pub fn access(&self, client: &str) -> Option<Access> {
        let file = self.open_file(client, OFlags::PATH).ok()?;
        access_of(&file).ok().filter(|_| file.metadata().is_ok_and(|metadata| metadata.is_file()))
    }

    /// Atomic and durable. The caller holds the lock, so the temporary name is ours.
    pub fn replace(&self, client: &str, text: &[u8], log: Access) -> Result<()> {
        // A client that was handed to a user stays theirs. The file quotes the log, so it is no more readable.
        let kept = self.access(client).map(|old| Access { mode: old.mode & (0o622 | log.mode & 0o044), ..old });
        let access = kept.unwrap_or(file_access(log));
        let temporary = format!(".{client}.tmp");
        let discard = || rustix::fs::unlinkat(&self.handle, &temporary, AtFlags::empty());
        let write = || -> Result<()> {
            let _ = discard();
            let mut file = self.open_file(&temporary, OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL)?;
            grant(&file, access)?;
            file.write_all(text)?;
            file.sync_all()?;
            rustix::fs::renameat(&self.handle, &temporary, &self.handle, client)?;
            Ok(self.handle.sync_all()?)
        };
        write().inspect_err(|_| _ = discard()).in_file(self.path.join(client))
    }

    pub fn remove(&self, client: &str) -> Result<()> {
        rustix::fs::unlinkat(&self.handle, client, AtFlags::empty()).in_file(self.path.join(client))?;
        self.handle.sync_all().in_file(&self.path)
    }

    pub fn forget_first_read(&self, client: &str) {
        let _ = rustix::fs::unlinkat(&self.handle, first_read_name(client), AtFlags::empty());
    }

    /// The clients that have read, and have no position yet.
    pub fn first_readers(&self) -> Result<Vec<String>> {
        let entries = rustix::fs::Dir::read_from(&self.handle).in_file(&self.path)?.flatten();
        let client_of = |name: &str| Some(name.strip_prefix('.')?.strip_suffix(FIRST_READ_SUFFIX)?.to_owned());
        Ok(entries.filter_map(|entry| client_of(entry.file_name().to_str().ok()?)).collect())
    }

    /// True if there were any.
    pub fn forget_first_reads(&self) -> Result<bool> {
        let clients = self.first_readers()?;
        clients.iter().for_each(|client| self.forget_first_read(client));
        Ok(!clients.is_empty())
    }

    /// What the witness has stored. It is no file, so that it goes with the folder and needs no lock.
    pub fn notes(&self) -> String {
        let mut text = [0; 4096];
        let length = rustix::fs::fgetxattr(&self.handle, NOTES_ATTRIBUTE, &mut text).unwrap_or(0);
        String::from_utf8_lossy(&text[..length]).into_owned()
    }

    pub fn keep_notes(&self, text: &[u8]) -> Result<()> {
        rustix::fs::fsetxattr(&self.handle, NOTES_ATTRIBUTE, text, XattrFlags::empty()).in_file(&self.path)
    }

    /// Opens `CLIENT.lock`, which Log::Unrotate's readers also lock.
    pub fn lock_file(&self, client: &str, access: Access) -> Result<File> {
        let name = format!("{client}{LOCK_SUFFIX}");
        let opened = match self.open_file(&name, OFlags::RDONLY | OFlags::CREATE | OFlags::EXCL) {
            Ok(file) => grant(&file, file_access(access)).map(|()| file),
            Err(Errno::EXIST) => self.open_file(&name, OFlags::RDONLY).map_err(Into::into),
            Err(errno) => Err(errno.into()),
        };
        opened.in_file(self.path.join(name))
    }

    fn open_file(&self, name: &str, flags: OFlags) -> rustix::io::Result<File> {
        let flags = flags | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC;
        rustix::fs::openat(&self.handle, name, flags, Mode::RUSR | Mode::WUSR).map(File::from)
    }
}

fn file_access(log: Access) -> Access {
    Access { mode: 0o600 | log.mode & 0o066, ..log }
}

/// Gives a new file the owner and mode of `access`, as far as we may. If its group has to stay ours,
/// that group gets no more than everyone.
pub fn grant(file: &File, access: Access) -> std::io::Result<()> {
    let _ = fchown(file, Some(access.uid), Some(access.gid)).or_else(|_| fchown(file, None, Some(access.gid)));
    let group_bits = if file.metadata()?.gid() == access.gid { 0o070 } else { (access.mode & 0o007) << 3 };
    file.set_permissions(Permissions::from_mode(access.mode & (0o707 | group_bits)))
}
