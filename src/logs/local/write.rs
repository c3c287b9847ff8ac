//! `Writer`: puts lines in a log's current file, opened anew for each batch and locked, as Flux::Log
//! does it, and with care for a rotation that happens at the same moment.

use std::collections::HashSet;
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt, PermissionsExt, fchown};
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::chain::{Chain, Files, STEP_TIME};
use super::content::rotating;
use super::folder;
use super::lock::{deadline, lock};
use super::rotation::{Generation, folder_of};
use super::stamp::{FileId, Stamp};
use crate::error::{Error, ErrorKind, InFile, Result};
use crate::logs::store::LineWriter;
use crate::store::Access;

const PAUSE: Duration = Duration::from_millis(5);
/// How many pauses a writer that takes no lock gets to finish its line.
const PAUSES_FOR_A_LINE: usize = 10;

/// All writers of a log in one mount share it.
pub struct Writer {
    files: Arc<Files>,
    lock_timeout: Duration,
    /// Our own writers queue here rather than poll for the file's lock.
    appending: Mutex<()>,
    /// The files appended to since the last sync.
    unsynced: Mutex<HashSet<FileId>>,
}

impl LineWriter for Arc<Writer> {
    fn append(&mut self, lines: &[u8]) -> Result<()> {
        let deadline = deadline(self.lock_timeout);
        let _turn = self.appending.lock();
        while !self.try_append(lines, deadline).in_file(self.path())? {}
        Ok(())
    }
}

impl Writer {
    pub fn new(files: Arc<Files>, lock_timeout: Duration) -> Self {
        Self { files, lock_timeout, appending: Mutex::default(), unsynced: Mutex::default() }
    }

    fn path(&self) -> &Path {
        &self.files.path
    }

    /// Makes all that was appended durable.
    pub fn sync(&self) -> Result<()> {
        let unsynced = std::mem::take(&mut *self.unsynced.lock());
        let synced = self.sync_files(|file| file.is_current() || unsynced.contains(&file.stamp.id));
        // The log may be new, from us or from rotation.
        let synced = synced.and_then(|()| File::open(folder_of(self.path()))?.sync_all().in_file(self.path()));
        synced.inspect_err(|_| self.unsynced.lock().extend(unsynced))
    }

    pub fn sync_files(&self, is_wanted: impl Fn(&Generation) -> bool) -> Result<()> {
        let files = &self.files;
        let sync = |all: &[Generation]| {
            all.iter().filter(|file| is_wanted(file)).try_for_each(|file| files.open(file)?.sync())
        };
        match sync(&files.list()?) {
            Err(error) if error.kind() == ErrorKind::Stale => Chain::settled(files, |chain| sync(&chain.generations)),
            outcome => outcome,
        }
    }

    /// False if rotation took the file away and the lines are not in it.
    fn try_append(&self, lines: &[u8], deadline: Instant) -> Result<bool> {
        let file = self.open_current()?;
        lock(&file, deadline)?;
        let separator: &[u8] = if ends_within_line(&file)? { b"\n" } else { b"" };
        let before = Stamp::from(file.metadata()?);
        let is_current = || fs::metadata(self.path()).is_ok_and(|meta| Stamp::from(meta).id == before.id);
        if !is_current() {
            return Ok(false);
        }
        match separator {
            [] => write_or_undo(&file, lines, before.size)?,
            _ => write_or_undo(&file, &[separator, lines].concat(), before.size)?,
        }
        self.unsynced.lock().insert(before.id);
        Ok(is_current() || self.outlived_rotation(&file)?)
    }

    /// The inode of the current file, which is made if there is none.
    pub fn create(&self, access: Access) -> Result<u64> {
        // After a rotation the log is logrotate's to make, or else gets the owner and mode of the last.
        if self.files.has_rotated() {
            return Ok(self.open_current().in_file(self.path())?.metadata()?.ino());
        }
        let file = match File::options().write(true).create_new(true).mode(0o600).open(self.path()) {
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => return Ok(self.path().metadata()?.ino()),
            made => made?,
        };
        if rustix::process::geteuid().is_root() {
            let inherits_group = folder_of(self.path()).metadata()?.mode() & libc::S_ISGID != 0;
            fchown(&file, Some(access.uid), (!inherits_group).then_some(access.gid))?;
        }
        file.set_permissions(fs::Permissions::from_mode(access.mode))?;
        Ok(file.metadata()?.ino())
    }

    fn open_current(&self) -> Result<File> {
        let mut options = File::options();
        options.read(true).append(true).custom_flags(libc::O_NONBLOCK).mode(0o600);
        loop {
            match options.open(self.path()) {
                Ok(file) if file.metadata()?.is_file() => return Ok(file),
                Ok(_) => return Err(Error::new(ErrorKind::NotPermitted, "is not a regular file")),
                Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(error.into()),
                Err(_) => {}
            }
            // logrotate moves aside a log that appears between its rename and its `create`.
            if self.files.list()?.iter().any(|file| file.stamp.changed_within(STEP_TIME / 2)) {
                std::thread::sleep(PAUSE);
                continue;
            }
            let access = self.files.access()?;
            match options.clone().create_new(true).open(self.path()) {
                Ok(file) => return Ok(folder::grant(&file, access).map(|()| file)?),
                Err(error) if error.kind() == io::ErrorKind::AlreadyExists && !self.path().is_symlink() => {}
                Err(error) => return Err(error.into()),
            }
        }
    }

    /// Whether what was just written to `file`, since renamed, is safe. A compressor may have read
    /// to the end before the write, and will then remove the file.
    fn outlived_rotation(&self, mut file: &File) -> Result<bool> {
        let end = io::Seek::stream_position(&mut file)?;
        let stamp = Stamp::from(file.metadata()?);
        let mut written = vec![0; end.min(super::content::SAMPLE_BYTES) as usize];
        let start = end - written.len() as u64;
        file.read_exact_at(&mut written, start)?;
        let outcome = Chain::settled(&self.files, |chain| {
            if let Some(own) = chain.generations.iter().find(|other| other.stamp.id == stamp.id) {
                let all = self.files.list()?;
                let is_listed = all.iter().any(|other| other.stamp.id == stamp.id && other.rank == own.rank);
                let has_twin = all.iter().filter(|other| other.rank == own.rank).count()
                    > chain.generations.iter().filter(|other| other.rank == own.rank).count();
                return if is_listed && !has_twin { Ok(true) } else { Err(rotating()) };
            }
            for index in (0..chain.generations.len()).rev() {
                let other = &chain.generations[index];
                let is_made_since = other.stamp.changed >= stamp.id.born && other.stamp.changed_within(10 * STEP_TIME);
                if !other.is_current() && is_made_since && chain.content(index)?.before(end)?.as_ref() == Some(&written)
                {
                    return Ok(true);
                }
            }
            Ok(false)
        });
        // In doubt the lines are written again: twice is better than never.
        Ok(outcome.unwrap_or(false))
    }
}

/// Whether the last line lacks its newline and nobody is about to add it.
fn ends_within_line(file: &File) -> io::Result<bool> {
    for _ in 0..PAUSES_FOR_A_LINE {
        let mut last = [b'\n'];
        file.read_at(&mut last, file.metadata()?.len().saturating_sub(1))?;
        if last == [b'\n'] {
            return Ok(false);
        }
        std::thread::sleep(PAUSE);
    }
    Ok(true)
}

/// Takes back a write that a full disk cut short, unless someone has written after it.
fn write_or_undo(mut file: &File, bytes: &[u8], size_before: u64) -> io::Result<()> {
    let mut written = 0;
    while written < bytes.len() {
        match file.write(&bytes[written..]) {
            Ok(count) if count > 0 => written += count,
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            failed => {
                if written > 0 && file.metadata()?.len() == size_before + written as u64 {
                    file.set_len(size_before)?;
                }
                return Err(failed.err().unwrap_or_else(|| io::ErrorKind::WriteZero.into()));
            }
        }
    }
    Ok(())
}
