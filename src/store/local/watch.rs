//! `Watcher`: reports changes in the folders that were asked for. It listens to inotify, and looks
//! for itself where inotify is missing or blind: on network filesystems, behind symlinks, and when
//! the whole store is replaced.
//!
//! A folder's watch also misses what is written through a file's other name, be it a hard link or
//! the source of a bind mount. Such a file gets a watch of its own when it is read. Since a file can
//! gain a name at any time and without an event, all files that were read are also looked at in turn.

use std::collections::{BTreeMap, HashMap};
use std::fs::Metadata;
use std::ops::Bound;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use inotify::{EventMask, Inotify, WatchDescriptor, WatchMask};
use parking_lot::Mutex;
use rustix::event::{PollFd, PollFlags, Timespec};

use super::metadata::{is_mount_point, revision_of};
use super::root::Root;
use super::workspace::is_own_name;
use crate::error::Result;
use crate::store::{Event, EventSink, Revision};

const LOOK_EVERY: Duration = Duration::from_millis(30);
/// A file being rewritten in place is reported when it is closed, or else after this long, so that
/// the moment when it is empty usually goes unseen.
const SETTLE_TIME: Duration = Duration::from_millis(40);
/// NFS, SMB (three kinds), FUSE, 9p and Ceph, where other machines' changes raise no event.
const REMOTE_FILESYSTEMS: [u32; 7] = [0x6969, 0x517B, 0xFF53_4D42, 0xFE53_4D42, 0x6573_5546, 0x0102_1997, 0x00C3_6400];

/// Keeps an idle mount's cost the same however many files it has read.
const FILES_PER_LOOK: usize = 16;
const WRITES: WatchMask = WatchMask::MODIFY.union(WatchMask::CLOSE_WRITE).union(WatchMask::ATTRIB);

type Revisions = HashMap<PathBuf, Option<Revision>>;

pub(super) struct Watcher {
    pub root: Root,
    inotify: Mutex<Option<Inotify>>,
    watches: Option<Mutex<(inotify::Watches, HashMap<WatchDescriptor, Watched>)>>,
    polled_folders: Mutex<HashMap<PathBuf, Revisions>>,
    links: Mutex<Revisions>,
    files: Mutex<ReadFiles>,
}

enum Watched {
    Folder(PathBuf),
    /// One file, by all its names in the store.
    File(Vec<PathBuf>),
}

#[derive(Default)]
struct ReadFiles {
    /// The revision that was last read or written, and whether the last look found another.
    known: BTreeMap<PathBuf, (Revision, bool)>,
    looked_up_to: PathBuf,
}

impl Watcher {
    pub fn new(root: PathBuf, poll: bool) -> Arc<Self> {
        let inotify = (!poll).then(Inotify::init).and_then(|inotify| {
            inotify.inspect_err(|error| log::info!("inotify is unavailable ({error}), so the store is polled")).ok()
        });
        let watches = inotify.as_ref().map(|inotify| Mutex::new((inotify.watches(), HashMap::new())));
        Arc::new(Self {
            root: Root::new(root),
            files: Mutex::default(),
            inotify: Mutex::new(inotify),
            watches,
            polled_folders: Mutex::default(),
            links: Mutex::default(),
        })
    }

    pub fn watch(&self, folder: &Path) {
        let full = self.root.join(folder);
        let is_remote =
            rustix::fs::statfs(&full).is_ok_and(|found| REMOTE_FILESYSTEMS.contains(&(found.f_type as u32)));
        if let Some(watches) = self.watches.as_ref().filter(|_| !is_remote) {
            let (watches, folders) = &mut *watches.lock();
            let names = WatchMask::CREATE | WatchMask::DELETE | WatchMask::MOVE;
            if let Ok(descriptor) = watches.add(&full, WRITES | names | WatchMask::EXCL_UNLINK) {
                folders.insert(descriptor, Watched::Folder(folder.to_owned()));
                return;
            }
        }
        self.polled_folders.lock().entry(folder.to_owned()).or_insert_with(|| self.look_at(folder));
    }

    /// A name that came after one look, was seen by the mount, and went before the next, must be reported.
    pub fn saw(&self, path: &Path) {
        if let Some(known) = self.polled_folders.lock().get_mut(path.parent().unwrap_or(path))
            && path.file_name().is_some_and(|name| !is_own_name(name))
        {
            known.entry(path.to_owned()).or_insert(None);
        }
    }

    pub fn follow_link(&self, path: &Path) {
        self.links.lock().entry(path.to_owned()).or_insert_with(|| self.revision(path));
    }

    /// Notes that a file was read.
    pub fn follow_file(&self, path: &Path, metadata: &Metadata) {
        self.expect(path, revision_of(metadata));
        let full = self.root.join(path);
        if let Some(watches) = self.watches.as_ref().filter(|_| metadata.nlink() > 1 || is_mount_point(&full)) {
            let (watches, watched) = &mut *watches.lock();
            if let Ok(descriptor) = watches.add(&full, WRITES)
                && let Watched::File(names) = watched.entry(descriptor).or_insert(Watched::File(Vec::new()))
                && !names.iter().any(|name| name == path)
            {
                names.push(path.to_owned());
            }
        }
    }

    /// Notes the revision at which a file holds no news.
    pub fn expect(&self, path: &Path, revision: Revision) {
        self.files.lock().known.insert(path.to_owned(), (revision, false));
    }

    /// Moves all watches from the store that was to the one that is.
    fn watch_anew(&self) {
        let mut folders: Vec<PathBuf> = self.polled_folders.lock().drain().map(|(folder, _)| folder).collect();
        if let Some(watches) = &self.watches {
            let (watches, watched) = &mut *watches.lock();
            for (descriptor, old) in watched.drain() {
                let _ = watches.remove(descriptor);
                if let Watched::Folder(folder) = old {
                    folders.push(folder);
                }
            }
        }
        folders.iter().map(PathBuf::as_path).chain([Path::new("")]).for_each(|folder| self.watch(folder));
    }

    /// A change is reported at the second look, if no event has had the file read again by then.
    fn look_at_read_files(&self, events: &mut Vec<Event>) {
        let mut files = self.files.lock();
        let next = files.known.range::<Path, _>((Bound::Excluded(files.looked_up_to.as_path()), Bound::Unbounded));
        let paths: Vec<PathBuf> = next.take(FILES_PER_LOOK).map(|(path, _)| path.clone()).collect();
        files.looked_up_to = paths.get(FILES_PER_LOOK - 1).cloned().unwrap_or_default();
        drop(files);
        for path in paths {
            let now = self.revision(&path);
            let known = &mut self.files.lock().known;
            if let Some((_, was_other)) = known.get_mut(&path).filter(|(revision, _)| Some(*revision) != now)
                && std::mem::replace(was_other, true)
            {
                known.remove(&path);
                events.push(Event::Entry(path));
            }
        }
    }

    pub fn start(self: &Arc<Self>, sink: EventSink) -> Result<()> {
        let (watcher, inotify) = (Arc::downgrade(self), self.inotify.lock().take());
        std::thread::Builder::new().name("watch".into()).spawn(move || {
            let mut listener = Listener { inotify, being_written: HashMap::new() };
            let mut next_look = Instant::now();
            while let Some(watcher) = watcher.upgrade() {
                let mut events = listener.listen(&watcher);
                let started = Instant::now();
                if started >= next_look {
                    watcher.look(&mut events);
                    // A huge folder is looked at less often rather than all the time.
                    next_look = started + (started.elapsed() * 4).max(LOOK_EVERY / 2);
                }
                events.dedup();
                events.into_iter().for_each(|event| sink(event));
            }
        })?;
        Ok(())
    }

    fn revision(&self, path: &Path) -> Option<Revision> {
        self.root.join(path).metadata().ok().as_ref().map(revision_of)
    }

    fn look_at(&self, folder: &Path) -> Revisions {
        let entries = std::fs::read_dir(self.root.join(folder)).into_iter().flatten().flatten();
        let paths =
            entries.map(|entry| entry.file_name()).filter(|name| !is_own_name(name)).map(|name| folder.join(name));
        paths
            .chain([folder.to_owned()])
            .map(|path| (self.revision(&path), path))
            .map(|(revision, path)| (path, revision))
            .collect()
    }

    fn look(&self, events: &mut Vec<Event>) {
        if self.root.was_replaced() {
            self.watch_anew();
            events.push(Event::Everything);
        }
        if self.root.is_missing() {
            return;
        }
        self.look_at_read_files(events);
        self.polled_folders.lock().retain(|folder, before| {
            let now = self.look_at(folder);
            let changed = now.iter().filter(|(path, revision)| before.get(*path) != Some(revision));
            let removed = before.iter().filter(|(path, _)| !now.contains_key(*path));
            events.extend(changed.chain(removed).map(|(path, _)| Event::Entry(path.clone())));
            *before = now;
            self.root.join(folder).is_dir()
        });
        self.links.lock().retain(|path, before| {
            let now = self.revision(path);
            if std::mem::replace(before, now) != now {
                events.push(Event::Entry(path.clone()));
            }
            self.root.join(path).is_symlink()
        });
    }
}

struct Listener {
    inotify: Option<Inotify>,
    being_written: HashMap<PathBuf, Instant>,
}

impl Listener {
    /// Waits a short while for events.
    fn listen(&mut self, watcher: &Watcher) -> Vec<Event> {
        let (Some(inotify), Some(watches)) = (&mut self.inotify, &watcher.watches) else {
            std::thread::sleep(LOOK_EVERY);
            return Vec::new();
        };
        let timeout = Timespec { tv_sec: 0, tv_nsec: LOOK_EVERY.subsec_nanos().into() };
        let _ = rustix::event::poll(&mut [PollFd::new(inotify, PollFlags::IN)], Some(&timeout));
        let mut events = Vec::new();
        let mut buffer = [0; 16 << 10];
        for event in inotify.read_events(&mut buffer).into_iter().flatten() {
            let watched = &mut watches.lock().1;
            if event.mask.contains(EventMask::Q_OVERFLOW) {
                events.push(Event::Everything);
            } else if event.mask.contains(EventMask::IGNORED) {
                if matches!(watched.remove(&event.wd), Some(Watched::Folder(top)) if top.as_os_str().is_empty()) {
                    watcher.root.forget();
                }
                continue;
            }
            let paths = match (watched.get(&event.wd), event.name) {
                (Some(Watched::File(names)), _) => names.clone(),
                (Some(Watched::Folder(folder)), None) => vec![folder.clone()],
                (Some(Watched::Folder(folder)), Some(name)) if !is_own_name(name) => vec![folder.join(name)],
                _ => continue,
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
        let settled = self.being_written.extract_if(|_, since| since.elapsed() >= SETTLE_TIME);
        events.extend(settled.map(|(path, _)| Event::Rewritten(path)));
        events
    }
}
