//! `Witness`: notes the first lines that an empty log gets.
//!
//! A position in an empty file has no content to be found by, and a file that was filled and emptied
//! again looks like one that never was. So while a client stands at an empty log, inotify tells us of
//! the first write. Those lines must then turn up among the client's unread ones.

use std::collections::{HashMap, VecDeque};
use std::fs::File;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock, Weak};

use inotify::{EventMask, Inotify, WatchDescriptor, WatchMask, Watches};
use parking_lot::Mutex;

use super::file::content::Content;
use super::file::stamp::{Stamp, Time};
use super::mark::{Mark, Sighting};

/// How many of the times that a log was found empty are remembered.
const MAX_VIGILS: usize = 256;

#[derive(Clone, Copy)]
pub struct FirstLines {
    /// At the top of the file, as it was when they were seen.
    pub mark: Mark,
    pub written: Time,
    /// Whether no other lines can have come and gone before we looked.
    pub is_surely_first: bool,
}

/// The wait for one empty file's first lines.
struct Vigil {
    path: PathBuf,
    empty: Sighting,
    seen: Mutex<Option<FirstLines>>,
    /// Whether it was changed, as by `touch` or `> LOG`, and nobody has read anything from it.
    is_unread: AtomicBool,
}

#[derive(Default)]
pub struct Witness(Mutex<VecDeque<Arc<Vigil>>>);

impl Witness {
    /// Where inotify is missing or blind, nothing will be seen.
    pub fn watch(&self, path: &Path, empty: Sighting) {
        let mut vigils = self.0.lock();
        if vigils.iter().any(|vigil| vigil.is_of(&empty)) {
            return;
        }
        let vigil = Arc::new(Vigil { path: path.to_owned(), empty, seen: Mutex::default(), is_unread: false.into() });
        if vigils.len() >= MAX_VIGILS {
            vigils.pop_front();
        }
        vigils.push_back(vigil.clone());
        if let Some(listener) = Listener::shared() {
            listener.lock().add(&vigil);
        }
    }

    /// Whether the file was touched or truncated without ever having lines to copy.
    pub fn saw_it_stay_empty(&self, empty: &Sighting) -> bool {
        self.0.lock().iter().any(|vigil| vigil.is_of(empty) && vigil.is_unread.load(Relaxed))
    }

    pub fn first_lines(&self, empty: &Sighting) -> Option<FirstLines> {
        *self.0.lock().iter().find(|vigil| vigil.is_of(empty))?.seen.lock()
    }
}

impl Vigil {
    fn is_of(&self, empty: &Sighting) -> bool {
        (self.empty.id, self.empty.modified) == (empty.id, empty.modified)
    }

    /// True if there is nothing more to wait for.
    fn look(&self) -> bool {
        let opened = File::options().read(true).custom_flags(libc::O_NONBLOCK).open(&self.path);
        let content = opened.ok().and_then(|file| Content::of_plain(self.path.clone(), file).ok());
        let Some(mut content) = content.filter(|content| content.stamp.id == self.empty.id) else { return true };
        let mark = content.end_of_lines().and_then(|end| Mark::new(&mut content, self.empty, 0, end));
        let Some(mark) = mark.ok().filter(|mark| !mark.is_blank()) else { return false };
        self.seen.lock().get_or_insert(FirstLines { mark, written: content.stamp.modified, is_surely_first: false });
        true
    }
}

/// How far a file's events have gone along those of `copytruncate`. They keep their order however
/// late we read them.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    Empty,
    Written,
    Read,
    MaybeEmptied,
}

/// One thread listens for all logs.
struct Listener {
    watches: Watches,
    waiting: HashMap<WatchDescriptor, (Stage, Vec<Weak<Vigil>>)>,
}

impl Listener {
    fn shared() -> Option<&'static Mutex<Self>> {
        static SHARED: OnceLock<Option<Mutex<Listener>>> = OnceLock::new();
        let start = || {
            let inotify =
                Inotify::init().inspect_err(|error| log::info!("empty logs are not watched: {error}")).ok()?;
            let listener = Self { watches: inotify.watches(), waiting: HashMap::new() };
            std::thread::Builder::new().name("empty logs".into()).spawn(|| Self::listen(inotify)).ok()?;
            Some(Mutex::new(listener))
        };
        SHARED.get_or_init(start).as_ref()
    }

    fn add(&mut self, vigil: &Arc<Vigil>) {
        let Ok(watch) = self.watches.add(&vigil.path, WatchMask::MODIFY | WatchMask::ACCESS | WatchMask::ATTRIB) else {
            return;
        };
        let (stage, vigils) = self.waiting.entry(watch).or_insert((Stage::Empty, Vec::new()));
        vigils.retain(|other| other.strong_count() > 0);
        vigils.push(Arc::downgrade(vigil));
        if !vigil.path.metadata().is_ok_and(|now| Stamp::from(now).modified == vigil.empty.modified) {
            *stage = Stage::MaybeEmptied;
            vigil.look();
        }
    }

    fn listen(mut inotify: Inotify) {
        let mut buffer = [0; 4096];
        loop {
            match (inotify.read_events_blocking(&mut buffer), Self::shared()) {
                (Ok(events), Some(listener)) => events.for_each(|event| listener.lock().note(event.wd, event.mask)),
                (Err(error), _) if error.kind() == std::io::ErrorKind::Interrupted => {}
                _ => return,
            }
        }
    }

    fn note(&mut self, watch: WatchDescriptor, mask: EventMask) {
        if mask.contains(EventMask::Q_OVERFLOW) {
            self.waiting.values_mut().for_each(|(stage, _)| *stage = Stage::MaybeEmptied);
        }
        let Some((stage, vigils)) = self.waiting.get_mut(&watch) else { return };
        let vigils: Vec<Arc<Vigil>> = vigils.iter().filter_map(Weak::upgrade).collect();
        if mask.contains(EventMask::IGNORED) {
            // It follows all that happened before our look.
            for vigil in &vigils {
                vigil.seen.lock().iter_mut().for_each(|seen| seen.is_surely_first = *stage != Stage::MaybeEmptied);
            }
            self.waiting.remove(&watch);
            return;
        }
        if mask.contains(EventMask::MODIFY) {
            *stage = if matches!(stage, Stage::Empty | Stage::Written) { Stage::Written } else { Stage::MaybeEmptied };
            if vigils.iter().filter(|vigil| !vigil.look()).count() == 0 {
                let _ = self.watches.remove(watch);
            }
        } else if mask.contains(EventMask::ATTRIB) {
            *stage = if *stage == Stage::Empty { Stage::Written } else { *stage };
        } else if *stage == Stage::Written {
            *stage = Stage::Read;
        }
        vigils.iter().for_each(|vigil| vigil.is_unread.store(*stage == Stage::Written, Relaxed));
    }
}
