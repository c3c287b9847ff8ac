//! `Hashes`: the open hashes of a mount, by file. It makes, renames and removes them, replays
//! journals, and does the work that no caller waits for.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU64, Ordering};
use std::sync::{Arc, OnceLock, Weak};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::journal::record_file::wait_for_daemons;
use super::journal::{Burst, Journal, Recovered};
use super::load::Compare;
use super::queue::Queue;
use super::reports::Reports;
use super::settings::{CommitMode, Settings};
use super::state::{Hash, Observer, Services, State};
use super::view_cache::ViewCache;
use crate::error::{Error, ErrorKind, InFile, Result};
use crate::format::{Bytes, Codec};
use crate::store::archive::Action;
use crate::store::local::workspace::Area;
use crate::store::{Access, EntryKind, Expected, Meta, Revision, Store, Stored};
use crate::value::Value;
use crate::workers::Workers;

/// How long a burst may run ahead of its file.
const MAX_JOURNAL_AGE: Duration = Duration::from_millis(600);
const RETRY_PAUSE: Duration = Duration::from_millis(500);
/// Longer than a working daemon keeps a journal or a held file.
const MIN_HANDOVER_TIME: Duration = Duration::from_secs(3);
const IDLE_TIME: Duration = Duration::from_secs(30);
/// Time for `ls -l` to get from one view of a hash to the next.
const MEASURING_TIME: Duration = Duration::from_millis(500);
/// Smaller hashes stay loaded while their directory is known, as the last good state.
const UNLOAD_BYTES: u64 = 64 << 10;
const MAX_LOADED_AHEAD: usize = 64;

pub struct Hashes {
    pub(super) services: Arc<Services>,
    open: Mutex<HashMap<PathBuf, Arc<Hash>>>,
    next_id: AtomicU64,
    loaded_ahead: Mutex<Vec<Instant>>,
    workers: Workers,
}

impl Hashes {
    pub fn new(store: Arc<dyn Store>, settings: Settings, reports: Arc<Reports>) -> Self {
        let services = Services {
            journals: store.local_folder().map(|folder| Area::new(folder, "journal")),
            archive: (settings.history.versions > 0).then(|| store.archive(settings.history)).flatten(),
            store,
            settings,
            reports,
            observer: OnceLock::new(),
            closed: AtomicBool::new(false),
            journaled: Mutex::default(),
        };
        Self {
            services: Arc::new(services),
            open: Mutex::default(),
            next_id: AtomicU64::new(0),
            loaded_ahead: Mutex::default(),
            workers: Workers::default(),
        }
    }

    pub fn observe(&self, observer: Weak<dyn Observer>) {
        let _ = self.services.observer.set(observer);
    }

    /// The hash in the file at `path`, up to date with it. Parses nothing that was not in use.
    pub fn open(&self, path: &Path, codec: &Codec) -> Result<Arc<Hash>> {
        let meta =
            self.services.store.stat(path)?.filter(|meta| meta.kind == EntryKind::File).ok_or(ErrorKind::NotFound)?;
        let hash = self.register(path, codec, meta);
        // While a commit has the writer lock, the newer file is most likely its own.
        if hash.state.lock().meta != meta && !hash.writer.is_locked() {
            // A file that cannot be read still has a name; its readers hear why.
            let _ = hash.refresh(Compare::Revision);
        }
        Ok(hash)
    }

    fn register(&self, path: &Path, codec: &Codec, meta: Meta) -> Arc<Hash> {
        let mut open = self.open.lock();
        if let Some(hash) = open.get(path).filter(|hash| hash.codec == *codec) {
            return hash.clone();
        }
        let state = State {
            path: path.to_owned(),
            meta,
            stored: None,
            fault: None,
            contents: None,
            version: 0,
            modified: meta.modified,
            last_used: Instant::now(),
            is_only_measured: false,
            last_commit: None,
            unreadable: None,
            synced: None,
            commit_failure: None,
            cursors: Vec::new(),
            burst: Burst::default(),
            views: ViewCache::default(),
        };
        let hash = Arc::new_cyclic(|myself| Hash {
            id: self.next_id.fetch_add(1, Ordering::Relaxed),
            myself: myself.clone(),
            codec: codec.clone(),
            services: self.services.clone(),
            queue: Queue::default(),
            writer: Mutex::default(),
            state: Mutex::new(state),
            queued_reload: AtomicU8::new(0),
            is_committing_in_background: AtomicBool::new(false),
            made_here: OnceLock::new(),
            is_ordinary_file: AtomicBool::new(false),
            appending: Mutex::default(),
        });
        let displaced = open.insert(path.to_owned(), hash.clone());
        drop(open);
        displaced.inspect(|displaced| displaced.notify_of_views());
        hash
    }

    pub fn get(&self, path: &Path) -> Option<Arc<Hash>> {
        self.open.lock().get(path).cloned()
    }

    /// The open hashes in `folder` and below.
    pub fn under(&self, folder: &Path) -> Vec<Arc<Hash>> {
        self.open.lock().iter().filter(|(path, _)| path.starts_with(folder)).map(|(_, hash)| hash.clone()).collect()
    }

    /// Makes a new file, at once in every commit mode, if `text` parses.
    pub fn create(&self, path: &Path, codec: &Codec, text: &Bytes, access: Access) -> Result<Arc<Hash>> {
        let Services { store, settings, .. } = &*self.services;
        self.check_new_file(path, codec, text)?;
        let lock = store.lock(path, settings.lock_timeout)?;
        let exists = || {
            Error::new(ErrorKind::Exists, "another writer made this file meanwhile; save again to replace it")
                .in_file(path)
        };
        let announced = self.services.announce(path, Some(codec), Action::Write(None));
        let meta = store.replace(path, Expected::Absent(access), text, None)?.ok_or_else(exists)?;
        announced.finish(Some(&Stored { bytes: text.clone(), meta }));
        drop(lock);
        self.open(path, codec).inspect(|hash| _ = hash.made_here.set(Instant::now()))
    }

    /// Whether `text` may become a hash at `path`: it parses, and satisfies the schema.
    pub fn check_new_file(&self, path: &Path, codec: &Codec, text: &Bytes) -> Result<()> {
        self.services.check_new_file(path, codec, text)
    }

    /// Renames an ordinary file, which has passed `check_new_file`, to a name that makes it a hash.
    pub fn adopt(&self, from: &Path, to: &Path, codec: &Codec) -> Result<()> {
        let (store, announced) = (&self.services.store, self.services.announce(to, Some(codec), Action::Write(None)));
        store.rename(from, to)?;
        announced.finish(self.keeps_copies().then(|| store.load(to).ok()?).flatten().as_ref());
        Ok(())
    }

    /// Whether the history is made of copies, which only `remember` makes of a hash that is not open.
    pub fn keeps_copies(&self) -> bool {
        self.services.keeps_copies()
    }

    pub fn has_schema(&self, path: &Path, codec: &Codec) -> bool {
        !self.services.schema_of(path, codec).is_empty()
    }

    /// How the hash at `path`, as the mount shows it, breaks its schema. Only one that has a schema is read.
    pub fn violations(&self, path: &Path, codec: &Codec) -> Vec<Error> {
        let schema = self.services.schema_of(path, codec);
        let value = (!schema.is_empty()).then(|| self.open(path, codec).ok()?.read(Value::clone).ok()).flatten();
        value.iter().flat_map(|value| schema.violations(value)).map(|error| error.in_file(path)).collect()
    }

    /// Removes a hash's file if `may_go` accepts its value.
    pub fn remove(&self, hash: &Hash, may_go: impl Fn(&Value) -> Result<()>) -> Result<()> {
        hash.remove(may_go)?;
        let path = hash.path();
        self.open.lock().remove(&path);
        hash.notify_of_views();
        Ok(())
    }

    pub fn rename(&self, hash: &Arc<Hash>, to: &Path) -> Result<()> {
        let from = hash.path();
        self.check_rename(&from, to)?;
        hash.rename(to)?;
        let mut open = self.open.lock();
        open.remove(&from);
        let displaced = open.insert(to.to_owned(), hash.clone());
        drop(open);
        displaced.iter().chain([hash]).for_each(|hash| hash.notify_of_views());
        Ok(())
    }

    /// Renames a folder, and the open hashes in it.
    pub fn rename_folder(&self, from: &Path, to: &Path) -> Result<()> {
        self.check_rename(from, to)?;
        let mut hashes = self.under(from);
        hashes.sort_by_key(|hash| hash.id);
        hashes.iter().try_for_each(|hash| hash.commit_journal())?;
        // Nobody holds these while waiting for a store's lock, so one hash cannot stall the others.
        let writers: Vec<_> = hashes.iter().map(|hash| hash.writer.lock()).collect();
        if writers.iter().any(|writer| writer.journal.is_some()) {
            return Err(
                Error::new(ErrorKind::Os(libc::EBUSY), "a hash in it is being written; try again").in_file(from)
            );
        }
        let announced = self.services.announce(from, None, Action::RenameTo(to));
        self.services.store.rename(from, to)?;
        announced.finish(None);
        let mut open = self.open.lock();
        for hash in &hashes {
            let path = &mut hash.state.lock().path;
            open.remove(path.as_path());
            *path = to.join(path.strip_prefix(from).unwrap_or(path));
            open.insert(path.clone(), hash.clone());
        }
        Ok(())
    }

    fn check_rename(&self, from: &Path, to: &Path) -> Result<()> {
        if self.services.settings.schemas.is_empty() {
            return Ok(());
        }
        self.commit_journals(from)?;
        let by_name = |path: &Path| Some(Codec::split_name(path.file_name()?.to_str()?)?.1);
        let codec_of = |path: &Path| self.get(path).map(|hash| hash.codec.clone()).or_else(|| by_name(path));
        self.services.check_rename(from, to, &codec_of)
    }

    /// Brings each hash up to date with its file, unless it is being changed, which does the same.
    pub fn refresh_idle(&self) {
        for hash in self.under(Path::new("")).into_iter().filter(|hash| !hash.writer.is_locked()) {
            // Its readers hear why a file cannot be read.
            let _ = hash.refresh(Compare::Revision);
        }
    }

    /// Has a hash take in an outside change, in the background.
    pub fn refresh_soon(&self, hash: Arc<Hash>, compare_content: bool) {
        let compare = if compare_content { Compare::Content } else { Compare::Revision };
        if hash.queued_reload.fetch_max(compare as u8, Ordering::SeqCst) != 0 {
            return;
        }
        self.workers.run(move || {
            // Events that come while a commit has the writer lock are all served by this one job.
            drop(hash.writer.lock());
            let is_thorough = hash.queued_reload.swap(0, Ordering::SeqCst) == Compare::Content as u8;
            if let Err(error) = hash.refresh(if is_thorough { Compare::Content } else { Compare::Revision }) {
                hash.services.reports.refuse(&error, hash.access_and_time().0.uid, None, false);
            }
        });
    }

    /// Replays what dead daemons had acknowledged for the files that `is_wanted` accepts.
    pub fn recover(&self, is_wanted: impl Fn(&Path) -> bool) {
        let Services { journals: Some(area), settings, reports, .. } = &*self.services else { return };
        // A plain `umount` returns before its daemon has committed, and we must not start behind it.
        let deadline = Instant::now() + settings.lock_timeout.max(MIN_HANDOVER_TIME);
        if ![&Area::new(area.store(), "held"), area].into_iter().all(|area| wait_for_daemons(area, deadline)) {
            log::warn!("another mount of this store has changes that it cannot commit; they show once it has");
        }
        let files =
            area.files().inspect_err(|error| log::warn!("journals cannot be replayed: {error}")).unwrap_or_default();
        if settings.read_only {
            if !files.is_empty() {
                log::warn!("the store has journals, whose changes show once a writable mount has committed them");
            }
            return;
        }
        for (path, _) in files {
            // Two journals of one file are replayed in turn, never at once.
            let is_free =
                |file: &Path| is_wanted(file) && self.get(file).is_none_or(|hash| hash.summary().uncommitted == 0);
            let recovered = Journal::recover(area, &path, &settings.keyring, is_free);
            if let Err(error) =
                recovered.and_then(|recovered| recovered.map_or(Ok(()), |recovered| self.resume(recovered)))
            {
                reports.refuse(&error.with_advice("the journal stays where it is"), 0, None, false);
            }
        }
        area.tidy();
    }

    fn resume(&self, Recovered { journal, file, codec, contents }: Recovered) -> Result<()> {
        let (uid, gid) = (rustix::process::geteuid().as_raw(), rustix::process::getegid().as_raw());
        let access = Access { uid, gid, mode: 0o600 };
        let vanished = Meta {
            kind: EntryKind::File,
            size: 0,
            modified: std::time::SystemTime::now(),
            access,
            revision: Revision(0),
        };
        let hash = self.register(&file, &codec, self.services.store.stat(&file).in_file(&file)?.unwrap_or(vanished));
        let mut writer = hash.writer.lock();
        writer.journal = Some(journal);
        hash.install(Some(contents), |state| state.stored = None);
        hash.reload(&mut writer, Compare::Content)?;
        drop(writer);
        self.services.journaled.lock().push(Arc::downgrade(&hash));
        // A failure is reported there, and retried like any other.
        let _ = hash.commit_journal();
        Ok(())
    }

    /// Starts the commits of journals that are due. Call it many times a second.
    pub fn commit_due_journals(&self) {
        self.services.journaled.lock().retain(|hash| {
            let Some(hash) = hash.upgrade() else { return false };
            // A long wait here would hold up the other hashes.
            let Some(writer) = hash.writer.try_lock_for(Duration::from_millis(2)) else { return true };
            let Some(journal) = &writer.journal else { return false };
            let is_due = hash.state.lock().burst.has_paused() || journal.started.elapsed() >= MAX_JOURNAL_AGE;
            drop(writer);
            if is_due && !hash.is_committing_in_background.swap(true, Ordering::SeqCst) {
                self.workers.run(move || {
                    if hash.commit_journal().is_err() {
                        std::thread::sleep(RETRY_PAUSE);
                    }
                    hash.is_committing_in_background.store(false, Ordering::SeqCst);
                });
            }
            true
        });
    }

    /// Keeps a small hash in memory although nobody has read it, so that an outside change can be reported
    /// key by key. Only so many at a time, since a listing of a large store asks for all.
    pub fn load_ahead(&self, hash: &Hash) {
        let state = hash.state.lock();
        let is_wanted = state.meta.size < UNLOAD_BYTES && (!state.is_in_use() || state.is_only_measured);
        drop(state);
        if !is_wanted || hash.is_secret() {
            return;
        }
        let mut recent = self.loaded_ahead.lock();
        recent.retain(|since| since.elapsed() < IDLE_TIME);
        if recent.len() < MAX_LOADED_AHEAD {
            recent.push(Instant::now());
            drop(recent);
            // Its readers hear why if it cannot be read.
            drop(hash.loaded_state());
        }
    }

    /// Gives back the memory of hashes that have not been used for a while.
    pub fn drop_idle(&self) {
        self.services.settings.schemas.forget_values();
        for hash in self.under(Path::new("")) {
            hash.unload_if_idle(|state| match state.last_used.elapsed() {
                unused if state.is_only_measured => unused >= MEASURING_TIME,
                unused => state.meta.size >= UNLOAD_BYTES && unused >= IDLE_TIME,
            });
        }
        let is_unwanted = |hash: &Arc<Hash>| {
            let is_idle = |state: &State| state.uncommitted() == 0 && state.last_used.elapsed() >= IDLE_TIME;
            Arc::strong_count(hash) == 1 && hash.state.try_lock().is_some_and(|state| is_idle(&state))
        };
        self.open.lock().retain(|_, hash| !is_unwanted(hash));
    }

    /// Commits every journal under `folder`, and gives the first failure.
    pub fn commit_journals(&self, folder: &Path) -> Result<()> {
        self.under(folder).iter().map(|hash| hash.commit_journal()).fold(Ok(()), Result::and)
    }

    /// Refuses further changes and commits what was acknowledged.
    pub fn close(&self) -> Result<()> {
        self.services.closed.store(true, Ordering::SeqCst);
        let outcome = self.commit_journals(Path::new(""));
        for hash in self.under(Path::new("")) {
            // Waits for a commit that is under way.
            drop(hash.queue.enter(None));
            let uncommitted = hash.summary().uncommitted;
            if self.services.settings.commit == CommitMode::Manual && uncommitted > 0 {
                log::warn!("{}: {uncommitted} uncommitted changes were dropped", hash.path().display());
            }
        }
        outcome
    }
}
