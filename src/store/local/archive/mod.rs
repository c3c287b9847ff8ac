//! `LocalArchive`: the versions of `sub/app.yaml` are the files in `.persistfs/history/sub/app.yaml`.
//!
//! The latest is a copy of the present file, because another program may replace that at any time.
//! Mounts take turns through a flock on the file's folder of versions. A commit holds it from before
//! its rename, so that no other mount takes the new version for an outside change.

mod space;
mod version_file;

use std::ffi::OsString;
use std::fs::{self, DirBuilder, File};
use std::io::Write;
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant, SystemTime};

use bytes::Bytes;
use parking_lot::Mutex;

use self::space::Space;
use self::version_file::{Header, latest_in, numbers_in};
use super::lock::is_named;
use super::metadata::{if_present, revision_of};
use super::workspace::Area;
use crate::error::{Error, ErrorKind, InFile, Result};
use crate::requester::Author;
use crate::store::archive::{Action, Archive, Note, Past, Recording, Retention};
use crate::store::{Access, Stored};

/// Longer than a commit takes. A mount that is stopped must not stop the others.
const LONGEST_WAIT: Duration = Duration::from_secs(5);
const PAUSE: Duration = Duration::from_millis(1);

pub(super) struct LocalArchive {
    area: Area,
    versions: usize,
    space: Mutex<Space>,
}

/// The locked folder of one file's versions.
struct Shelf<'a> {
    archive: &'a LocalArchive,
    folder: PathBuf,
    _lock: File,
}

struct Writing<'a> {
    shelf: Shelf<'a>,
    note: Note,
    /// Set for a removal.
    last_access: Option<Access>,
}

struct Renaming<'a> {
    archive: &'a LocalArchive,
    from: PathBuf,
    to: PathBuf,
    /// `None` for a folder.
    shelf: Option<Shelf<'a>>,
}

impl LocalArchive {
    pub fn new(store: &Path, retention: Retention) -> Self {
        let space = Mutex::new(Space::new(retention.bytes));
        Self { area: Area::new(store, "history"), versions: retention.versions, space }
    }

    fn folder_of(&self, path: &Path) -> PathBuf {
        self.area.folder().join(path)
    }

    fn lock(&self, path: &Path) -> Result<Shelf<'_>> {
        let (folder, started) = (self.folder_of(path), Instant::now());
        let attempt = || {
            self.area.make()?;
            // The store may be a git checkout, whose ignored files must not get in as copies.
            let _ = File::create_new(self.area.folder().join(".gitignore")).and_then(|mut file| file.write_all(b"*\n"));
            DirBuilder::new().recursive(true).mode(0o700).create(&folder)?;
            let lock = File::open(&folder)?;
            Ok((lock.try_lock().is_ok() && is_named(&lock, &folder)?).then_some(lock))
        };
        loop {
            // An empty folder may be removed between the steps.
            if let Some(_lock) = if_present(attempt()).in_file(&folder)?.flatten() {
                return Ok(Shelf { archive: self, folder, _lock });
            }
            if started.elapsed() > LONGEST_WAIT {
                return Err(Error::new(ErrorKind::Locked, "another mount does not let go of it").in_file(folder));
            }
            std::thread::sleep(PAUSE);
        }
    }

    /// Puts the versions of all files at or under `from` after those that their new names have.
    fn move_versions(&self, from: &Path, to: &Path) -> Result<()> {
        let (source, numbers) = (self.folder_of(from), numbers_in(&self.folder_of(from)));
        if let Some(first) = numbers.first() {
            let shelf = self.lock(to)?;
            shelf.drop_copy_of(&source)?;
            let shift = numbers_in(&shelf.folder).last().map_or(0, |last| (last + 1).saturating_sub(*first));
            for number in &numbers {
                let target = version_file::path_of(&shelf.folder, number + shift);
                fs::rename(version_file::path_of(&source, *number), target).in_file(&source)?;
            }
            shelf.prune()?;
        }
        self.names_in(from).iter().try_for_each(|name| self.move_versions(&from.join(name), &to.join(name)))?;
        let _ = fs::remove_dir(source);
        Ok(())
    }
}

impl Shelf<'_> {
    fn latest(&self) -> Result<Option<(u64, Header)>> {
        latest_in(&self.folder)
    }

    fn observe(&self, path: &Path, format: &str, found: Option<&Stored>) -> Result<()> {
        let now = self.archive.area.store().join(path).metadata().ok();
        // Whoever saw the file after us may have been quicker, and versions must stay in order.
        if now.as_ref().map(revision_of) != found.map(|found| found.meta.revision) {
            return Ok(());
        }
        let (bytes, inode) = (found.map(|found| &found.bytes[..]), now.map(|file| file.ino()));
        let outside = |time: SystemTime, access: Access| {
            Header::new(Note::new(time, Vec::new(), format.to_owned(), false), access, bytes)
        };
        let has_room = |bytes: &Bytes| self.archive.space.lock().has_room(self.archive.area.folder(), bytes.len());
        match (self.latest()?, found) {
            (Some((number, mut latest)), Some(found))
                if latest.describes(bytes) && latest.access != found.meta.access =>
            {
                latest.access = found.meta.access;
                version_file::write(&self.folder, number, &latest, bytes)
            }
            (Some((_, latest)), _) if latest.describes(bytes) => Ok(()),
            (Some((_, latest)), None) => self.add(&outside(SystemTime::now(), latest.access), None),
            (Some((number, latest)), Some(found)) => {
                let mut new = outside(found.meta.modified, found.meta.access);
                let is_rest = latest.unfinished_inode == inode && is_rest_of_write(&latest, &new, &found.bytes);
                new.unfinished_inode = inode.filter(|_| is_rest || new.size() < latest.size().max(1));
                if is_rest { self.put(number, &new, bytes) } else { self.add(&new, bytes) }
            }
            // A copy of a file that nobody has changed must not push out real history.
            (None, Some(found)) if has_room(&found.bytes) => {
                let mut first = outside(found.meta.modified, found.meta.access);
                first.unfinished_inode = inode.filter(|_| found.bytes.is_empty());
                self.add(&first, bytes)
            }
            (None, _) => Ok(()),
        }
    }

    fn name_author(&self, path: &Path, author: Author) -> Result<()> {
        let modified = self.archive.area.store().join(path).metadata().and_then(|file| file.modified()).ok();
        // An observed version has the file's time, so one with another time is not this change.
        let is_this_change = |latest: &Header| {
            latest.note.authors.is_empty()
                && modified.map_or(!latest.exists(), |time| latest.exists() && latest.note.is_at(time))
        };
        let Some((number, mut latest)) = self.latest()?.filter(|(_, latest)| is_this_change(latest)) else {
            return Ok(());
        };
        let bytes = latest.exists().then(|| version_file::bytes(&self.folder, number)).transpose()?;
        latest.note.authors.push(author);
        // Its writer has closed it. But a shell also closes the file that it has just emptied.
        latest.unfinished_inode = latest.unfinished_inode.filter(|_| latest.size() == 0);
        version_file::write(&self.folder, number, &latest, bytes.as_deref())
    }

    /// The version that is about to be replaced is kept even where room must be made for it.
    fn keep_before_change(&self, path: &Path, format: &str, old: Option<&Stored>) -> Result<()> {
        match old.filter(|_| numbers_in(&self.folder).is_empty()) {
            Some(old) => {
                let note = Note::new(old.meta.modified, Vec::new(), format.to_owned(), false);
                self.add(&Header::new(note, old.meta.access, Some(&old.bytes)), Some(&old.bytes))
            }
            None => self.observe(path, format, old),
        }
    }

    fn add(&self, header: &Header, bytes: Option<&[u8]>) -> Result<()> {
        let number = match self.latest()? {
            Some((number, latest)) if header.note.continues(&latest.note) => number,
            _ => numbers_in(&self.folder).last().map_or(1, |last| last.saturating_add(1)),
        };
        self.put(number, header, bytes)
    }

    fn put(&self, number: u64, header: &Header, bytes: Option<&[u8]>) -> Result<()> {
        let (mut space, size) = (self.archive.space.lock(), bytes.map_or(0, <[u8]>::len));
        if !space.could_hold(size) {
            return Err(Error::new(ErrorKind::TooLarge, "the file is larger than --history-size"));
        }
        space.make_room(self.archive.area.folder(), size);
        drop(space);
        version_file::write(&self.folder, number, header, bytes)?;
        self.prune()
    }

    /// A renamed file may be observed under its new name before its versions arrive from `source`.
    fn drop_copy_of(&self, source: &Path) -> Result<()> {
        if let Some(((number, own), (_, arriving))) = self.latest()?.zip(latest_in(source)?)
            && own.note.authors.is_empty()
            && own.has_content_of(&arriving)
        {
            if_present(fs::remove_file(version_file::path_of(&self.folder, number))).in_file(&self.folder)?;
        }
        Ok(())
    }

    fn prune(&self) -> Result<()> {
        let surplus = numbers_in(&self.folder).into_iter().rev().skip(self.archive.versions.saturating_add(1));
        let remove = |number| if_present(fs::remove_file(version_file::path_of(&self.folder, number))).map(drop);
        surplus.into_iter().try_for_each(remove).in_file(&self.folder)
    }
}

/// Whether `latest` was the start of a write that has now come to `bytes`. It must then make way,
/// or an undo would restore half a file.
fn is_rest_of_write(latest: &Header, new: &Header, bytes: &[u8]) -> bool {
    (latest.size() == 0 || new.note.follows_closely(&latest.note)) && latest.is_start_of(bytes)
}

impl Drop for Shelf<'_> {
    fn drop(&mut self) {
        // It goes only if it is empty.
        let _ = fs::remove_dir(&self.folder);
    }
}

impl Recording for Writing<'_> {
    fn finish(self: Box<Self>, written: Option<&Stored>) -> Result<()> {
        let access = written.map(|written| written.meta.access).or(self.last_access);
        let bytes = written.map(|written| &written.bytes[..]);
        access.map_or(Ok(()), |access| self.shelf.add(&Header::new(self.note, access, bytes), bytes))
    }
}

impl Recording for Renaming<'_> {
    fn finish(self: Box<Self>, _written: Option<&Stored>) -> Result<()> {
        let moved = self.archive.move_versions(&self.from, &self.to);
        drop(self.shelf);
        moved
    }
}

impl Archive for LocalArchive {
    fn observe(&self, path: &Path, format: &str, found: Option<&Stored>) -> Result<()> {
        self.lock(path)?.observe(path, format, found)
    }

    fn name_author(&self, path: &Path, author: Author) -> Result<()> {
        self.lock(path)?.name_author(path, author)
    }

    fn begin(&self, path: &Path, action: Action<'_>, note: Note) -> Result<Box<dyn Recording + '_>> {
        let (old, last_access) = match action {
            Action::Write(old) => (old, None),
            Action::Remove(old) => (Some(old), Some(old.meta.access)),
            Action::RenameTo(to) => {
                self.area.check().in_file(self.area.folder())?;
                let shelf = (!numbers_in(&self.folder_of(path)).is_empty()).then(|| self.lock(path)).transpose()?;
                return Ok(Box::new(Renaming { archive: self, from: path.to_owned(), to: to.to_owned(), shelf }));
            }
        };
        let shelf = self.lock(path)?;
        shelf.keep_before_change(path, &note.format, old)?;
        Ok(Box::new(Writing { shelf, note, last_access }))
    }

    fn versions(&self, path: &Path) -> Result<Vec<Past>> {
        self.area.check().in_file(self.area.folder())?;
        let (folder, mut versions) = (self.folder_of(path), Vec::new());
        for number in numbers_in(&folder).into_iter().rev().take(self.versions.saturating_add(1)) {
            versions.extend(version_file::header(&folder, number)?.map(|header| Past {
                number,
                time: Some(header.note.time()),
                exists: header.exists(),
                access: header.access,
                note: Some(header.note),
                place: (path.to_owned(), number),
            }));
        }
        Ok(versions)
    }

    fn bytes(&self, version: &Past) -> Result<Bytes> {
        version_file::bytes(&self.folder_of(&version.place.0), version.place.1)
    }

    fn names_in(&self, folder: &Path) -> Vec<OsString> {
        let entries = fs::read_dir(self.folder_of(folder)).into_iter().flatten().flatten();
        entries
            .filter(|entry| entry.file_type().is_ok_and(|kind| kind.is_dir()))
            .map(|entry| entry.file_name())
            .collect()
    }
}
