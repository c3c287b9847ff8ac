//! `Listener`: inotify's watches, and its events in the store's terms.

use std::collections::HashMap;
use std::os::fd::{AsFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use inotify::{EventMask, Inotify, WatchDescriptor, WatchMask};
use parking_lot::Mutex;
use rustix::event::{PollFd, PollFlags};

use super::root::Root;
use super::workspace::is_own_name;
use crate::store::Event;

/// A file being rewritten in place is reported when it is closed, or else after this long, so that
/// the moment when it is empty usually goes unseen.
const SETTLE_TIME: Duration = Duration::from_millis(40);
const WRITES: WatchMask = WatchMask::MODIFY.union(WatchMask::CLOSE_WRITE).union(WatchMask::ATTRIB);
const NAMES: WatchMask = WatchMask::CREATE.union(WatchMask::DELETE).union(WatchMask::MOVE);
const BUFFER_BYTES: usize = 16 << 10;
/// Enough for a full queue of the kernel's default size. A writer that never pauses cannot keep a reader longer.
const MAX_READS: usize = 256;

pub(super) struct Listener {
    /// For waiting without the lock.
    readiness: OwnedFd,
    state: Mutex<State>,
}

struct State {
    inotify: Inotify,
    watched: HashMap<WatchDescriptor, Watched>,
    being_written: HashMap<PathBuf, Instant>,
}

enum Watched {
    Folder(PathBuf),
    /// One file, by all its names in the store.
    File(Vec<PathBuf>),
}

impl Listener {
    pub fn new() -> std::io::Result<Self> {
        let inotify = Inotify::init()?;
        let readiness = inotify.as_fd().try_clone_to_owned()?;
        let state = State { inotify, watched: HashMap::new(), being_written: HashMap::new() };
        Ok(Self { readiness, state: Mutex::new(state) })
    }

    /// False if the kernel refuses the watch.
    pub fn watch_folder(&self, root: &Root, folder: &Path) -> bool {
        let state = &mut *self.state.lock();
        let added = state.inotify.watches().add(root.join(folder), WRITES | NAMES | WatchMask::EXCL_UNLINK);
        added.map(|descriptor| state.watched.insert(descriptor, Watched::Folder(folder.to_owned()))).is_ok()
    }

    pub fn watch_file(&self, root: &Root, path: &Path) {
        let state = &mut *self.state.lock();
        if let Ok(descriptor) = state.inotify.watches().add(root.join(path), WRITES)
            && let Watched::File(names) = state.watched.entry(descriptor).or_insert(Watched::File(Vec::new()))
            && !names.iter().any(|name| name == path)
        {
            names.push(path.to_owned());
        }
    }

    /// Ends all watches, and gives the folders that had one.
    pub fn unwatch_all(&self) -> Vec<PathBuf> {
        let state = &mut *self.state.lock();
        let folders = state.watched.drain().filter_map(|(descriptor, watched)| {
            let _ = state.inotify.watches().remove(descriptor);
            if let Watched::Folder(folder) = watched { Some(folder) } else { None }
        });
        folders.collect()
    }

    pub fn wait(&self, at_most: Duration) {
        let _ =
            rustix::event::poll(&mut [PollFd::new(&self.readiness, PollFlags::IN)], at_most.try_into().ok().as_ref());
    }

    /// Adds the events that have come, without waiting.
    pub fn read(&self, root: &Root, events: &mut Vec<Event>) {
        let state = &mut *self.state.lock();
        let mut buffer = [0; BUFFER_BYTES];
        for _ in 0..MAX_READS {
            let Ok(batch) = state.inotify.read_events(&mut buffer) else { break };
            batch.for_each(|event| state.translate(&event, root, events));
        }
        let settled = state.being_written.extract_if(|_, since| since.elapsed() >= SETTLE_TIME);
        events.extend(settled.map(|(path, _)| Event::Rewritten(path)));
    }
}

impl State {
    fn translate(&mut self, event: &inotify::Event<&std::ffi::OsStr>, root: &Root, events: &mut Vec<Event>) {
        if event.mask.contains(EventMask::Q_OVERFLOW) {
            events.push(Event::Everything);
        } else if event.mask.contains(EventMask::IGNORED)
            && matches!(self.watched.remove(&event.wd), Some(Watched::Folder(top)) if top.as_os_str().is_empty())
        {
            root.forget();
        }
        let paths = match (self.watched.get(&event.wd), event.name) {
            (Some(Watched::File(names)), _) => names.clone(),
            (Some(Watched::Folder(folder)), None) => vec![folder.clone()],
            (Some(Watched::Folder(folder)), Some(name)) if !is_own_name(name) => vec![folder.join(name)],
            _ => return,
        };
        for path in paths {
            if event.mask.contains(EventMask::MODIFY) {
                self.being_written.entry(path).or_insert_with(Instant::now);
            } else if event.mask.contains(EventMask::CLOSE_WRITE) && self.being_written.remove(&path).is_some() {
                events.push(Event::Rewritten(path));
            } else {
                events.push(Event::Entry(path));
            }
        }
    }
}
