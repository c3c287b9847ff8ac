//! `Writer`: puts lines in a log's current file, opened anew for each batch and locked, as Flux::Log
//! does it, and with care for a rotation that happens at the same moment.

use std::collections::HashSet;
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt, PermissionsExt, fchown};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::chain::Chain;
use super::copying::CopyGuard;
use super::file::content::{SAMPLE_BYTES, fill, rotating};
use super::file::lock::{deadline, lock};
use super::file::stamp::{FileId, STEP_TIME, Stamp};
use super::files::Files;
use super::folder;
use super::members::{Clues, Wanted};
use super::rotation::generation::{Generation, folder_of};
use super::truncate::empty_into_copy;
use crate::error::{Error, ErrorKind, InFile, Result};
use crate::logs::encoding::check_is_bytewise;
use crate::logs::store::LineWriter;
use crate::requester::Requester;
use crate::store::Access;

const PAUSE: Duration = Duration::from_millis(5);
/// How many pauses a writer that takes no lock gets to finish its line.
const PAUSES_FOR_A_LINE: usize = 10;
/// How long a rotator that we cannot see, as in another container, gets to make the new log.
const CREATE_TIME: Duration = Duration::from_millis(20);

#[derive(Default)]
struct Turn {
    /// The last file that was found to hold no UTF-16.
    bytewise: Option<FileId>,
    /// The copy that allowed the last truncation.
    copy: Option<FileId>,
    guard: CopyGuard,
}

/// All writers of a log in one mount share it.
pub struct Writer {
    files: Arc<Files>,
    lock_timeout: Duration,
    /// Our own writers queue here rather than poll for the file's lock.
    appending: Mutex<Turn>,
    /// The files appended to since the last sync.
    unsynced: Mutex<HashSet<FileId>>,
}

impl LineWriter for Arc<Writer> {
    fn append(&mut self, mut lines: &[u8]) -> Result<()> {
        let deadline = deadline(self.lock_timeout);
        let mut turn = self.appending.lock();
        while !lines.is_empty() {
            lines = &lines[self.try_append(lines, deadline, &mut turn).in_file(self.path())?..];
        }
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
            Err(error) if error.kind() == ErrorKind::Stale => {
                Chain::settled(files, &Clues::wanting(Wanted::All), |chain| sync(&chain.generations))
            }
            outcome => outcome,
        }
    }

    /// Empties the log, if a rotated copy holds its lines.
    pub fn empty(&self) -> Result<()> {
        let mut turn = self.appending.lock();
        let file = File::options().read(true).write(true).custom_flags(libc::O_NONBLOCK).open(self.path())?;
        // The rotator itself may hold the lock, under `flock`.
        let _ = lock(&file, deadline(self.lock_timeout.min(CREATE_TIME)));
        turn.copy = Some(empty_into_copy(&self.files, &file, turn.copy)?);
        turn.bytewise = None;
        Ok(())
    }

    /// How many bytes of the lines are stored, which is not all if rotation took them away.
    fn try_append(&self, lines: &[u8], deadline: Instant, turn: &mut Turn) -> Result<usize> {
        let path = self.current_path()?;
        let file = self.open_current(&path)?;
        lock(&file, deadline)?;
        let separator: &[u8] = if ends_within_line(&file)? { b"\n" } else { b"" };
        let metadata = file.metadata()?;
        let before = Stamp::from(metadata.clone());
        let is_current = || fs::metadata(&path).is_ok_and(|meta| Stamp::from(meta).id == before.id);
        if !is_current() {
            return Ok(0);
        }
        if before.size > 0 && turn.bytewise != Some(before.id) {
            let mut sample = vec![0; SAMPLE_BYTES as usize];
            let count = fill(&file, &mut sample, 0)?;
            check_is_bytewise(&sample[..count])?;
            turn.bytewise = Some(before.id);
        }
        match separator {
            [] => write_or_undo(&file, lines, &metadata)?,
            _ => write_or_undo(&file, &[separator, lines].concat(), &metadata)?,
        }
        self.unsynced.lock().insert(before.id);
        if is_current() {
            return Ok(turn.guard.safe_length(&self.files, &file, &before, lines));
        }
        Ok(if self.outlived_rotation(&file)? { lines.len() } else { 0 })
    }

    /// The inode of the current file, which is made if there is none.
    pub fn create(&self, access: Access) -> Result<u64> {
        // After a rotation the log is logrotate's to make, or else gets the owner and mode of the last.
        if self.files.has_rotated() {
            return Ok(self.open_current(self.path()).in_file(self.path())?.metadata()?.ino());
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

    /// The log's own, unless that is a link which its rotator has left behind.
    fn current_path(&self) -> Result<PathBuf> {
        let is_link = self.path().symlink_metadata().is_ok_and(|own| own.is_symlink() || own.nlink() > 1);
        let current = if is_link { self.files.list()?.pop().filter(Generation::is_current) } else { None };
        Ok(current.map_or_else(|| self.path().to_owned(), |file| file.path))
    }

    fn open_current(&self, path: &Path) -> Result<File> {
        let mut options = File::options();
        options.read(true).append(true).custom_flags(libc::O_NONBLOCK).mode(0o600);
        loop {
            match options.open(path) {
                Ok(file) if file.metadata()?.is_file() => return Ok(file),
                Ok(_) => return Err(Error::new(ErrorKind::NotPermitted, "is not a regular file")),
                Err(error) if error.kind() != io::ErrorKind::NotFound || path != self.path() => {
                    return Err(error.into());
                }
                Err(_) => {}
            }
            if self.wait_for_rotator()? {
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

    /// logrotate moves aside a log that appears between its rename and its `create`, and then fails.
    /// Other rotators take the file that they find, or make none. True if the log has appeared.
    fn wait_for_rotator(&self) -> Result<bool> {
        let Some(renamed) = self.files.list()?.into_iter().map(|file| file.stamp).max_by_key(|stamp| stamp.changed)
        else {
            return Ok(false);
        };
        let rotators = if renamed.changed_within(STEP_TIME / 2) { logrotate_processes() } else { Vec::new() };
        if Requester::current().is_some_and(|caller| rotators.iter().any(|it| it.ends_with(caller.pid.to_string()))) {
            return Ok(false);
        }
        let patience = || if rotators.iter().any(|process| process.exists()) { STEP_TIME / 2 } else { CREATE_TIME };
        while !self.path().exists() && renamed.changed_within(patience()) {
            std::thread::sleep(PAUSE);
        }
        Ok(self.path().exists())
    }

    /// Whether what was just written to `file`, since renamed, is safe. A compressor may have read
    /// to the end before the write, and will then remove the file.
    fn outlived_rotation(&self, mut file: &File) -> Result<bool> {
        let end = io::Seek::stream_position(&mut file)?;
        let stamp = Stamp::from(file.metadata()?);
        let mut written = vec![0; end.min(SAMPLE_BYTES) as usize];
        let start = end - written.len() as u64;
        file.read_exact_at(&mut written, start)?;
        let outcome = Chain::settled(&self.files, &Clues::wanting(Wanted::All), |chain| {
            if let Some(own) = chain.generations.iter().find(|other| other.stamp.id == stamp.id) {
                let all = self.files.list()?;
                let is_namesake = |other: &&Generation| other.plain_path() == own.path;
                let is_listed = all.iter().filter(is_namesake).any(|other| other.stamp.id == stamp.id);
                let has_twin =
                    all.iter().filter(is_namesake).count() > chain.generations.iter().filter(is_namesake).count();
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
            // It was moved to where no client looks, and its lines are there.
            Ok(file.metadata()?.nlink() > 0)
        });
        // In doubt the lines are written again: twice is better than never.
        Ok(outcome.unwrap_or(false))
    }
}

/// Their folders in `/proc`.
fn logrotate_processes() -> Vec<PathBuf> {
    let processes = fs::read_dir("/proc").into_iter().flatten().flatten().map(|entry| entry.path());
    processes.filter(|process| fs::read(process.join("comm")).is_ok_and(|name| name == b"logrotate\n")).collect()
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
fn write_or_undo(mut file: &File, bytes: &[u8], before: &fs::Metadata) -> io::Result<()> {
    let mut written = 0;
    while written < bytes.len() {
        match file.write(&bytes[written..]) {
            Ok(count) if count > 0 => written += count,
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            failed => {
                if written > 0 && file.metadata()?.len() == before.len() + written as u64 {
                    file.set_len(before.len())?;
                    // Or a client at an empty log would take this for a rotation that lost lines.
                    let _ = before.modified().and_then(|time| file.set_modified(time));
                }
                return Err(failed.err().unwrap_or_else(|| io::ErrorKind::WriteZero.into()));
            }
        }
    }
    Ok(())
}
