//! How a `Log` puts lines in its current file: opened anew for each batch and locked, as Flux::Log
//! does it, and with care for a rotation that happens at the same moment.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::time::{Duration, Instant};

use super::chain::{Chain, STEP_TIME};
use super::content::rotating;
use super::rotation::{Generation, folder_of};
use super::stamp::Stamp;
use super::{Log, deadline, folder, lock};
use crate::error::{Error, ErrorKind, InFile, Result};

const PAUSE: Duration = Duration::from_millis(5);
/// How many pauses a writer that takes no lock gets to finish its line.
const PAUSES_FOR_A_LINE: usize = 10;

impl Log {
    /// Makes all that was appended durable.
    pub fn sync(&self) -> Result<()> {
        let unsynced = std::mem::take(&mut *self.shared.unsynced.lock());
        let synced = self.sync_files(|file| file.is_current() || unsynced.contains(&file.stamp.id));
        // The log may be new, from us or from rotation.
        let synced = synced.and_then(|()| File::open(folder_of(self.path()))?.sync_all().in_file(self.path()));
        synced.inspect_err(|_| self.shared.unsynced.lock().extend(unsynced))
    }

    pub(super) fn sync_files(&self, is_wanted: impl Fn(&Generation) -> bool) -> Result<()> {
        let files = &self.shared.files;
        let sync = |all: &[Generation]| {
            all.iter().filter(|file| is_wanted(file)).try_for_each(|file| files.open(file)?.sync())
        };
        match sync(&files.list()?) {
            Err(error) if error.kind() == ErrorKind::Stale => Chain::settled(files, |chain| sync(&chain.generations)),
            outcome => outcome,
        }
    }

    /// Appends whole lines, all or none.
    pub(super) fn append(&self, lines: &[u8]) -> Result<()> {
        if lines.is_empty() {
            return Ok(());
        }
        let deadline = deadline(self.shared.lock_timeout);
        let _turn = self.shared.appending.lock();
        while !self.try_append(lines, deadline).in_file(self.path())? {}
        Ok(())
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
        self.shared.unsynced.lock().insert(before.id);
        Ok(is_current() || self.outlived_rotation(&file)?)
    }

    /// The inode of the current file, which is made if rotation has left none.
    pub fn ensure_current(&self) -> Result<u64> {
        Ok(self.open_current().in_file(self.path())?.metadata()?.ino())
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
            if self.shared.files.list()?.iter().any(|file| file.stamp.changed_within(STEP_TIME / 2)) {
                std::thread::sleep(PAUSE);
                continue;
            }
            let access = self.access()?;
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
        let outcome = Chain::settled(&self.shared.files, |chain| {
            if let Some(own) = chain.generations.iter().find(|other| other.stamp.id == stamp.id) {
                let all = self.shared.files.list()?;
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
