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
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::listener::Listener;
use super::metadata::{is_mount_point, revision_of};
use super::root::Root;
use super::workspace::is_own_name;
use crate::error::Result;
use crate::store::{Event, EventSink, Revision};

const LOOK_EVERY: Duration = Duration::from_millis(30);
/// Each commit raises several events, and waking for each would cost as much as the commit. So in
/// a run of our own commits, with no longer a pause than this, events are read only this often.
const PACE: Duration = Duration::from_millis(10);
const COMMITS_IN_RUN: u32 = 16;
/// NFS, SMB (three kinds), FUSE, 9p and Ceph, where other machines' changes raise no event.
const REMOTE_FILESYSTEMS: [u32; 7] = [0x6969, 0x517B, 0xFF53_4D42, 0xFE53_4D42, 0x6573_5546, 0x0102_1997, 0x00C3_6400];

/// Keeps an idle mount's cost the same however many files it has read.
const FILES_PER_LOOK: usize = 16;

type Revisions = HashMap<PathBuf, Option<Revision>>;

pub(super) struct Watcher {
    pub root: Root,
    listener: Option<Listener>,
    sink: OnceLock<EventSink>,
    /// Held from finding events to handing them over, so that `catch_up` leaves none on the way.
    delivery: Mutex<()>,
    polled_folders: Mutex<HashMap<PathBuf, Revisions>>,
    links: Mutex<Revisions>,
    files: Mutex<ReadFiles>,
    /// When the last one was, and how many came in a run with it.
    own_commits: Mutex<(Instant, u32)>,
}

#[derive(Default)]
struct ReadFiles {
    /// The revision that was last read or written, and whether the last look found another.
    known: BTreeMap<PathBuf, (Revision, bool)>,
    looked_up_to: PathBuf,
}

impl Watcher {
    pub fn new(root: PathBuf, poll: bool) -> Arc<Self> {
        let listener = (!poll).then(Listener::new).and_then(|listener| {
            listener.inspect_err(|error| log::info!("inotify is unavailable ({error}), so the store is polled")).ok()
        });
        Arc::new(Self {
            root: Root::new(root),
            listener,
            sink: OnceLock::new(),
            delivery: Mutex::default(),
            files: Mutex::default(),
            own_commits: Mutex::new((Instant::now(), 0)),
            polled_folders: Mutex::default(),
            links: Mutex::default(),
        })
    }

    pub fn watch(&self, folder: &Path) {
        let full = self.root.join(folder);
        let is_remote =
            rustix::fs::statfs(&full).is_ok_and(|found| REMOTE_FILESYSTEMS.contains(&(found.f_type as u32)));
        if is_remote || !self.listener.as_ref().is_some_and(|listener| listener.watch_folder(&self.root, folder)) {
            self.polled_folders.lock().entry(folder.to_owned()).or_insert_with(|| self.look_at(folder));
        }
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
        if let Some(listener) = &self.listener
            && (metadata.nlink() > 1 || is_mount_point(&self.root.join(path)))
        {
            listener.watch_file(&self.root, path);
        }
    }

    /// Notes that we replaced a file ourselves.
    pub fn committed(&self, path: &Path, revision: Revision) {
        self.expect(path, revision);
        let (last, count) = &mut *self.own_commits.lock();
        (*last, *count) = (Instant::now(), if last.elapsed() < PACE { count.saturating_add(1) } else { 1 });
    }

    fn is_in_run_of_commits(&self) -> bool {
        let (last, count) = *self.own_commits.lock();
        count >= COMMITS_IN_RUN && last.elapsed() < PACE
    }

    /// Notes the revision at which a file holds no news.
    fn expect(&self, path: &Path, revision: Revision) {
        self.files.lock().known.insert(path.to_owned(), (revision, false));
    }

    /// Moves all watches from the store that was to the one that is, if it has been replaced.
    fn follow_root(&self, events: &mut Vec<Event>) {
        if self.root.was_replaced() {
            let mut folders: Vec<PathBuf> = self.polled_folders.lock().drain().map(|(folder, _)| folder).collect();
            folders.extend(self.listener.iter().flat_map(Listener::unwatch_all).chain([PathBuf::new()]));
            folders.iter().for_each(|folder| self.watch(folder));
            events.push(Event::Everything);
        }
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
        let _ = self.sink.set(sink);
        let watcher = Arc::downgrade(self);
        std::thread::Builder::new().name("watch".into()).spawn(move || {
            let mut next_look = Instant::now();
            while let Some(watcher) = watcher.upgrade() {
                match &watcher.listener {
                    Some(_) if watcher.is_in_run_of_commits() => std::thread::sleep(PACE),
                    Some(listener) => listener.wait(LOOK_EVERY),
                    None => std::thread::sleep(LOOK_EVERY),
                }
                watcher.deliver(|events| {
                    let started = Instant::now();
                    if started >= next_look {
                        watcher.look(events);
                        // A huge folder is looked at less often rather than all the time.
                        next_look = started + (started.elapsed() * 4).max(LOOK_EVERY / 2);
                    }
                });
            }
        })?;
        Ok(())
    }

    /// Reports now every name that has come into `folder`. If it is polled, only its names are read.
    pub fn catch_up(&self, folder: &Path) {
        self.root.wait_out_replacement();
        self.deliver(|events| {
            self.follow_root(events);
            if let Some(known) = self.polled_folders.lock().get_mut(folder) {
                for path in self.paths_in(folder) {
                    if !matches!(known.get(&path), Some(Some(_))) {
                        known.insert(path.clone(), self.revision(&path));
                        events.push(Event::Entry(path));
                    }
                }
            }
        });
    }

    /// Hands the sink what inotify has, and what `look` adds.
    fn deliver(&self, look: impl FnOnce(&mut Vec<Event>)) {
        let Some(sink) = self.sink.get() else { return };
        let (_delivery, mut events) = (self.delivery.lock(), Vec::new());
        self.listener.iter().for_each(|listener| listener.read(&self.root, &mut events));
        look(&mut events);
        events.dedup();
        events.into_iter().for_each(|event| sink(event));
    }

    fn revision(&self, path: &Path) -> Option<Revision> {
        self.root.join(path).metadata().ok().as_ref().map(revision_of)
    }

    fn paths_in(&self, folder: &Path) -> impl Iterator<Item = PathBuf> {
        let entries = std::fs::read_dir(self.root.join(folder)).into_iter().flatten().flatten();
        entries.map(|entry| entry.file_name()).filter(|name| !is_own_name(name)).map(|name| folder.join(name))
    }

    fn look_at(&self, folder: &Path) -> Revisions {
        let with_revision = |path: PathBuf| {
            let revision = self.revision(&path);
            (path, revision)
        };
        self.paths_in(folder).chain([folder.to_owned()]).map(with_revision).collect()
    }

    fn look(&self, events: &mut Vec<Event>) {
        self.follow_root(events);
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
