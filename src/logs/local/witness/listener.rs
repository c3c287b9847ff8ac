//! `Listener`: the one inotify instance that serves all logs. A thread takes in its events as they
//! come, and so does whoever needs to know of all that has happened so far.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock, Weak};

use inotify::{EventMask, Inotify, WatchDescriptor, WatchMask};
use parking_lot::Mutex;
use rustix::event::{PollFd, PollFlags, poll};
use rustix::io::Errno;

use super::notes::{Notes, Vigil};
use crate::logs::local::file::stamp::Stamp;
use crate::logs::local::rotation::generation::folder_of;

/// How far a file's events have gone along those of `copytruncate`. They keep their order however
/// late we read them.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    Empty,
    Written,
    Read,
    MaybeEmptied,
}

pub struct Listener {
    inotify: Inotify,
    waiting: HashMap<WatchDescriptor, (Stage, Vec<Weak<Vigil>>)>,
    /// The logs that are followed in each folder.
    folders: HashMap<WatchDescriptor, Vec<Weak<Notes>>>,
}

impl Listener {
    pub fn shared() -> Option<&'static Mutex<Self>> {
        static SHARED: OnceLock<Option<Mutex<Listener>>> = OnceLock::new();
        let start = || {
            let inotify = Inotify::init()?;
            let events = inotify.as_fd().try_clone_to_owned()?;
            std::thread::Builder::new().name("log witness".into()).spawn(|| Self::listen(events))?;
            Ok(Mutex::new(Self { inotify, waiting: HashMap::new(), folders: HashMap::new() }))
        };
        let report = |error: &std::io::Error| log::info!("logs are not watched: {error}");
        SHARED.get_or_init(|| start().inspect_err(report).ok()).as_ref()
    }

    pub fn add(&mut self, vigil: &Arc<Vigil>) {
        let mask = WatchMask::MODIFY | WatchMask::ACCESS | WatchMask::ATTRIB;
        let Ok(watch) = self.inotify.watches().add(&vigil.path, mask) else { return };
        let (stage, vigils) = self.waiting.entry(watch).or_insert((Stage::Empty, Vec::new()));
        vigils.retain(|other| other.strong_count() > 0);
        vigils.push(Arc::downgrade(vigil));
        // A write sets the time first and the size later, so the time alone may hide one.
        let is_untouched = |now: Stamp| now.size == 0 && now.modified == vigil.empty.modified;
        if !vigil.path.metadata().map(Stamp::from).is_ok_and(is_untouched) {
            *stage = Stage::MaybeEmptied;
            vigil.look();
        }
    }

    /// False if the log's folder cannot be watched.
    pub fn follow(&mut self, notes: &Arc<Notes>) -> bool {
        let mask = WatchMask::CREATE | WatchMask::MOVED_TO | WatchMask::ONLYDIR;
        let Ok(watch) = self.inotify.watches().add(folder_of(&notes.log), mask) else { return false };
        let logs = self.folders.entry(watch).or_default();
        logs.retain(|other| other.strong_count() > 0 && other.as_ptr() != Arc::as_ptr(notes));
        logs.push(Arc::downgrade(notes));
        notes.begin_with_current().inspect(|vigil| self.add(vigil));
        true
    }

    pub fn catch_up(&mut self) {
        let mut buffer = [0; 4096];
        while let Ok(events) = self.inotify.read_events(&mut buffer) {
            for event in events {
                match event.name {
                    _ if event.mask.contains(EventMask::Q_OVERFLOW) => self.note_overflow(),
                    Some(name) => self.note_arrival(&event.wd, name),
                    None => self.note_change(event.wd, event.mask),
                }
            }
        }
    }

    fn listen(events: OwnedFd) {
        while let (Ok(_) | Err(Errno::INTR), Some(listener)) =
            (poll(&mut [PollFd::new(&events, PollFlags::IN)], None), Self::shared())
        {
            listener.lock().catch_up();
        }
    }

    fn note_overflow(&mut self) {
        self.waiting.values_mut().for_each(|(stage, _)| *stage = Stage::MaybeEmptied);
        for notes in self.folders.values().flatten().filter_map(Weak::upgrade) {
            notes.arrivals.fetch_add(1, Relaxed);
        }
    }

    fn note_arrival(&mut self, watch: &WatchDescriptor, name: &OsStr) {
        let logs = self.folders.get(watch).into_iter().flatten().filter_map(Weak::upgrade);
        for notes in logs.filter(|notes| is_named_after(name, &notes.log)).collect::<Vec<_>>() {
            notes.arrivals.fetch_add(1, Relaxed);
            notes.begin_with_current().inspect(|vigil| self.add(vigil));
        }
    }

    fn note_change(&mut self, watch: WatchDescriptor, mask: EventMask) {
        if mask.contains(EventMask::IGNORED) {
            self.folders.remove(&watch);
            // It follows all that happened before our look.
            let ended = self.waiting.remove(&watch).filter(|(stage, _)| *stage != Stage::MaybeEmptied);
            ended.iter().flat_map(|(_, vigils)| vigils).filter_map(Weak::upgrade).for_each(|vigil| vigil.confirm());
            return;
        }
        let Some((stage, vigils)) = self.waiting.get_mut(&watch) else { return };
        let vigils: Vec<Arc<Vigil>> = vigils.iter().filter_map(Weak::upgrade).collect();
        if mask.contains(EventMask::MODIFY) {
            *stage = if matches!(stage, Stage::Empty | Stage::Written) { Stage::Written } else { Stage::MaybeEmptied };
            if vigils.iter().filter(|vigil| !vigil.look()).count() == 0 {
                let _ = self.inotify.watches().remove(watch);
            }
        } else if mask.contains(EventMask::ATTRIB) {
            *stage = if *stage == Stage::Empty { Stage::Written } else { *stage };
        } else if *stage == Stage::Written {
            *stage = Stage::Read;
        }
        vigils.iter().for_each(|vigil| vigil.is_unread.store(*stage == Stage::Written, Relaxed));
    }
}

/// Whether `name` starts as the log's does, up to its first dot, and has its extension somewhere.
fn is_named_after(name: &OsStr, log: &Path) -> bool {
    let start = log.file_name().and_then(|own| own.as_bytes().split(|&byte| byte == b'.').next()).unwrap_or_default();
    let rest = name.as_bytes().strip_prefix(start);
    rest.is_some_and(|rest| memchr::memmem::find(rest, log.extension().unwrap_or_default().as_bytes()).is_some())
}
