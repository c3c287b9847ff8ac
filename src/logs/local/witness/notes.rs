//! `Notes`: what was seen of one log's files. The latest are also stored, since a read that was
//! refused must not pass just because the store was mounted again.

use std::collections::VecDeque;
use std::fs::File;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Weak};

use parking_lot::{MappedMutexGuard, Mutex, MutexGuard};

use crate::logs::local::file::content::{Content, SAMPLE_BYTES};
use crate::logs::local::file::stamp::{Stamp, Time};
use crate::logs::local::folder::PositionFolder;
use crate::logs::local::mark::{Mark, Sighting};
use crate::logs::local::position::{parse_mark, render_mark};
use crate::logs::local::rotation::generation::folder_of;

/// How many of the times that a log was found new or empty are remembered.
const MAX_VIGILS: usize = 256;
/// All extended attributes of a folder must fit in one block of ext4.
const MAX_STORED: usize = 12;

#[derive(Clone, Copy)]
pub struct FirstLines {
    /// At the top of the file, as it was when they were seen.
    pub mark: Mark,
    pub written: Time,
    /// Whether no other lines can have come and gone before we looked.
    pub is_surely_first: bool,
}

impl FirstLines {
    fn render(&self) -> Vec<u8> {
        let certainty = if self.is_surely_first { "first" } else { "some" };
        [format!("{certainty} {} ", self.written).as_bytes(), &render_mark(self.mark), b"\n"].concat()
    }

    fn parse(line: &str) -> Option<Self> {
        let (certainty, rest) = line.split_once(' ')?;
        let (written, mark) = rest.split_once(' ')?;
        Some(Self { mark: parse_mark(mark)?, written: written.parse().ok()?, is_surely_first: certainty == "first" })
    }
}

/// The wait for one file's first lines.
pub struct Vigil {
    pub path: PathBuf,
    pub empty: Sighting,
    pub seen: Mutex<Option<FirstLines>>,
    /// Whether it was changed, as by `touch` or `> LOG`, and nobody has read anything from it.
    pub is_unread: AtomicBool,
    notes: Weak<Notes>,
}

impl Vigil {
    fn is_of(&self, empty: &Sighting) -> bool {
        (self.empty.id, self.empty.modified) == (empty.id, empty.modified)
    }

    /// True if there is nothing more to wait for.
    pub fn look(&self) -> bool {
        self.look_up_to(|head| memchr::memrchr(b'\n', head))
    }

    fn open(&self) -> Option<Content> {
        let file = File::options().read(true).custom_flags(libc::O_NONBLOCK).open(&self.path).ok()?;
        Content::of_plain(self.path.clone(), file).ok().filter(|content| content.stamp.id == self.empty.id)
    }

    /// Whether the file has yet to get lines, or still starts with those that were seen.
    fn is_up_to_date(&self) -> bool {
        let seen = *self.seen.lock();
        seen.is_none_or(|seen| self.open().is_some_and(|mut content| seen.mark.fits(&mut content).unwrap_or(true)))
    }

    fn look_up_to(&self, newline_in: fn(&[u8]) -> Option<usize>) -> bool {
        let Some(mut content) = self.seen.lock().is_none().then(|| self.open()).flatten() else { return true };
        // Read just once, as the file may be truncated at any moment.
        let head = content.head(SAMPLE_BYTES).unwrap_or_default();
        let length = match newline_in(&head) {
            Some(newline) => newline + 1,
            None if head.len() as u64 == SAMPLE_BYTES && content.end_of_lines().is_ok_and(|end| end > 0) => head.len(),
            None => return false,
        };
        let mark = Mark::before_lines(self.empty, &head[..length]);
        *self.seen.lock() = Some(FirstLines { mark, written: content.stamp.modified, is_surely_first: false });
        self.notes.upgrade().inspect(|notes| notes.store());
        true
    }

    /// Takes note that what was seen came before any other lines.
    pub fn confirm(&self) {
        self.seen.lock().iter_mut().for_each(|seen| seen.is_surely_first = true);
        self.notes.upgrade().inspect(|notes| notes.store());
    }
}

pub struct Notes {
    pub log: PathBuf,
    pub arrivals: AtomicU64,
    is_read_only: bool,
    /// Oldest first. `None` until the stored ones are loaded.
    vigils: Mutex<Option<VecDeque<Arc<Vigil>>>>,
}

impl Notes {
    pub fn new(log: PathBuf, is_read_only: bool) -> Self {
        Self { log, arrivals: 0.into(), is_read_only, vigils: Mutex::default() }
    }

    /// `None` if there is such a vigil already.
    pub fn begin(self: &Arc<Self>, path: &Path, empty: Sighting) -> Option<Arc<Vigil>> {
        let mut vigils = self.vigils();
        if vigils.iter().any(|vigil| vigil.is_of(&empty)) {
            return None;
        }
        if vigils.len() >= MAX_VIGILS {
            vigils.pop_front();
        }
        let (path, notes) = (path.to_owned(), Arc::downgrade(self));
        vigils.push_back(Arc::new(Vigil { path, empty, seen: Mutex::default(), is_unread: false.into(), notes }));
        vigils.back().cloned()
    }

    /// Looks at the current file if it is new or has started over, and gives its vigil if that has yet to see lines.
    pub fn begin_with_current(self: &Arc<Self>) -> Option<Arc<Vigil>> {
        let Stamp { id, size, modified, .. } = self.log.metadata().ok().filter(|file| file.is_file())?.into();
        let latest = self.vigils().iter().rfind(|vigil| vigil.empty.id == id).cloned();
        if latest.is_some_and(|latest| latest.is_up_to_date()) {
            return None;
        }
        let folder = folder_of(&self.log).metadata().ok()?.ino();
        let empty = Sighting { id, folder, length: 0, modified, older: 0, passed: 0, hints: Default::default() };
        // If it is being copied just now, its last lines may never reach the copy.
        let first_newline = |head: &[u8]| memchr::memchr(b'\n', head);
        self.begin(&self.log, empty).filter(|vigil| size == 0 || !vigil.look_up_to(first_newline))
    }

    pub fn vigil_of(&self, empty: &Sighting) -> Option<Arc<Vigil>> {
        self.vigils().iter().find(|vigil| vigil.is_of(empty)).cloned()
    }

    pub fn all_seen(&self) -> Vec<FirstLines> {
        self.vigils().iter().filter_map(|vigil| *vigil.seen.lock()).collect()
    }

    fn vigils(&self) -> MappedMutexGuard<'_, VecDeque<Arc<Vigil>>> {
        let ended = |seen: FirstLines| {
            let (path, empty, notes) = (self.log.clone(), seen.mark.file, Weak::new());
            Arc::new(Vigil { path, empty, seen: Some(seen).into(), is_unread: false.into(), notes })
        };
        let load = || {
            let text = PositionFolder::open(&self.log).ok().flatten().map(|folder| folder.notes()).unwrap_or_default();
            text.lines().filter_map(FirstLines::parse).map(ended).collect()
        };
        MutexGuard::map(self.vigils.lock(), |vigils| vigils.get_or_insert_with(load))
    }

    fn store(&self) {
        if !self.is_read_only
            && let Ok(Some(folder)) = PositionFolder::open(&self.log)
        {
            let seen = self.all_seen();
            let latest = &seen[seen.len().saturating_sub(MAX_STORED)..];
            if let Err(error) = folder.keep_notes(&latest.iter().flat_map(FirstLines::render).collect::<Vec<_>>()) {
                log::debug!("what was seen of the log will not outlast this mount: {error}");
            }
        }
    }
}
