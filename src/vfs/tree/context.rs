//! `Context`: what all items of a mount share. It keeps the catalogs in step with the store, and
//! reports what that changes.

use std::collections::HashMap;
use std::ffi::{OsStr, OsString};
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use parking_lot::Mutex;

use super::catalog::{Catalog, Catalogs, Class, Rules, split_file_name};
use super::change::{Change, Listener};
use super::former_values::FormerValues;
use super::shared_logs::SharedLogs;
use super::store_events::StoreEvents;
use crate::error::{Error, ErrorKind, Result};
use crate::format::{Codec, Recogniser};
use crate::hash::{CommitMode, Hash, Hashes, Observer, Reports, Settings, Touched};
use crate::key_names::LongNames;
use crate::logs::Logs;
use crate::logs::local::{LocalLogs, LocalOptions};
use crate::logs::store::LogStore;
use crate::store::local::is_own_name;
use crate::store::{Access, Event, Hold, Store};

/// What `mkdir` makes in a folder.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Mkdir {
    #[default]
    Hash,
    Folder,
}

pub struct Options {
    pub settings: Settings,
    /// The one file of the store's folder to show, if the store is a single file.
    pub only: Option<OsString>,
    pub mkdir: Mkdir,
    pub new_format: Codec,
    pub new_mode: Option<u32>,
    /// Key files have no newline added or dropped.
    pub exact: bool,
    pub log_patterns: globset::GlobSet,
    pub recogniser: Recogniser,
    /// Where else logs are rotated to.
    pub old_log_folders: Vec<PathBuf>,
    /// Where logs are kept, if not in the store.
    pub log_store: Option<Arc<dyn LogStore>>,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            settings: Settings::default(),
            only: None,
            mkdir: Mkdir::default(),
            new_format: Codec::plain(&crate::format::json::Json),
            new_mode: None,
            exact: false,
            log_patterns: globset::GlobSet::empty(),
            recogniser: Recogniser::default(),
            old_log_folders: Vec::new(),
            log_store: None,
        }
    }
}

pub struct Context {
    pub options: Options,
    pub store: Arc<dyn Store>,
    pub hashes: Hashes,
    pub logs: Option<Logs>,
    pub shared_logs: Option<SharedLogs>,
    pub reports: Arc<Reports>,
    pub long_names: LongNames,
    pub(super) former_values: FormerValues,
    /// The lock files that were opened through the mount and not unlinked since.
    pub lock_files: Mutex<HashMap<PathBuf, Access>>,
    catalogs: Catalogs,
    events: Arc<StoreEvents>,
    listener: OnceLock<Weak<dyn Listener>>,
}

impl Observer for Context {
    fn changed(&self, hash: &Hash, touched: &[Touched]) {
        self.report(&Change::Values { hash: hash.id(), file: &hash.path(), touched });
    }

    fn views_changed(&self, hash: &Hash) {
        self.report(&Change::Views(hash.id()));
    }
}

impl Context {
    pub fn new(store: Arc<dyn Store>, options: Options) -> Arc<Self> {
        let settings = &options.settings;
        let reports = Arc::new(Reports::new(store.local_folder().filter(|_| !settings.read_only)));
        let local_logs = || {
            let local = LocalOptions {
                lock_timeout: settings.lock_timeout,
                old_folders: options.old_log_folders.clone(),
                is_read_only: settings.read_only,
            };
            Some(LocalLogs::start(store.local_folder()?.to_owned(), local) as _)
        };
        let context = Arc::new(Self {
            hashes: Hashes::new(store.clone(), settings.clone(), reports.clone()),
            logs: options.log_store.clone().or_else(local_logs).map(|logs| Logs::new(logs, settings.keyring.clone())),
            shared_logs: options.log_store.clone().map(|logs| SharedLogs::new(logs, reports.clone())),
            long_names: LongNames::default(),
            former_values: FormerValues::default(),
            lock_files: Mutex::default(),
            catalogs: Catalogs::default(),
            events: Arc::default(),
            listener: OnceLock::new(),
            reports,
            store,
            options,
        });
        let observer: Arc<dyn Observer> = context.clone();
        context.hashes.observe(Arc::downgrade(&observer));
        context
    }

    /// Starts collecting the store's events, which `take_in_events` then handles.
    pub fn start_reporting(&self, listener: Weak<dyn Listener>) -> Result<()> {
        let _ = self.listener.set(listener);
        let events = self.events.clone();
        self.store.subscribe(Arc::new(move |event| events.add(event)))?;
        // The kernel caches the top folder's attributes before anything lists it.
        self.store.watch(Path::new(""));
        if let Some(logs) = &self.shared_logs {
            let events = self.events.clone();
            logs.store.subscribe(Arc::new(move |event| events.add(event)));
            // Warns of hidden files while the user is still looking.
            self.with_catalog(Path::new(""), |_| ())?;
        }
        Ok(())
    }

    pub fn report(&self, change: &Change<'_>) {
        if let Some(listener) = self.listener.get().and_then(Weak::upgrade) {
            listener.changed(change);
        }
    }

    pub fn is_local(&self) -> bool {
        self.store.local_folder().is_some()
    }

    /// Keeps other machines from making `what` in `file`. A remote store is up to date afterwards.
    pub fn claim(&self, file: &Path, what: &str) -> Result<Option<Hold>> {
        if self.is_local() || self.options.settings.commit == CommitMode::Manual {
            return Ok(None);
        }
        let name = xxhash_rust::xxh3::xxh3_128(&[file.as_os_str().as_encoded_bytes(), b"\0", what.as_bytes()].concat());
        let hold = self.store.try_hold(Path::new(&format!(".creating-{name:032x}")), false);
        Ok(Some(hold?.ok_or(ErrorKind::Exists)?))
    }

    /// The same for a whole file, which must not exist.
    pub fn claim_file(&self, file: &Path) -> Result<Option<Hold>> {
        let claim = self.claim(file, "")?;
        if claim.is_some() && self.store.stat(file)?.is_some() { Err(ErrorKind::Exists.into()) } else { Ok(claim) }
    }

    pub fn holds_shared_logs(&self, folder: &Path) -> bool {
        self.shared_logs.as_ref().is_some_and(|logs| logs.fill(folder))
    }

    pub fn is_shown(&self, path: &Path) -> bool {
        self.options.only.as_ref().is_none_or(|only| path == only)
    }

    pub fn has_secrets(&self) -> bool {
        let keyring = &self.options.settings.keyring;
        keyring.secret.is_some() || !keyring.identities.is_empty()
    }

    /// The folder, file or URL that is mounted.
    pub fn location(&self) -> String {
        let location = self.store.location();
        let of_file = |only: &OsString| Path::new(&location).join(only).display().to_string();
        self.options.only.as_ref().map_or(location.clone(), of_file)
    }

    /// Where a path of the store is on this machine.
    pub fn real_path(&self, path: &Path) -> Result<PathBuf> {
        let unsupported =
            || Error::new(ErrorKind::NotPermitted, "only a store in a local folder can do this").in_file(path);
        self.store.local_folder().map(|folder| folder.join(path)).ok_or_else(unsupported)
    }

    /// Refuses a new file that the mount would not show.
    pub fn check_may_add(&self, path: &Path) -> Result<()> {
        let cause = match path.file_name() {
            Some(name) if is_own_name(name) => "this name is reserved for persistfs; use another",
            _ if !self.is_shown(path) => "this mount shows a single file; mount its folder to add others",
            _ => return Ok(()),
        };
        Err(Error::new(ErrorKind::NotPermitted, cause).in_file(path))
    }

    pub fn with_catalog<T>(&self, folder: &Path, work: impl FnOnce(&mut Catalog<'_>) -> T) -> Result<T> {
        self.catalogs.with(self.rules(), folder, work)
    }

    pub fn rules(&self) -> Rules<'_> {
        Rules {
            store: &*self.store,
            logs: self.logs.as_ref(),
            shared_logs: self.shared_logs.as_ref(),
            only: self.options.only.as_deref(),
            log_patterns: &self.options.log_patterns,
            keyring: &self.options.settings.keyring,
            recogniser: &self.options.recogniser,
        }
    }

    /// Every entry in `folder` and below, with what it is. All those folders are watched from then on.
    pub fn walk(&self, folder: &Path) -> Vec<(PathBuf, Class)> {
        let (mut found, mut folders) = (Vec::new(), vec![folder.to_owned()]);
        while let Some(folder) = folders.pop() {
            let classes = self.with_catalog(&folder, |catalog| -> Vec<(PathBuf, Class)> {
                let names = catalog.file_names().into_iter();
                names.filter_map(|name| Some((folder.join(&name), catalog.class(&name)?))).collect()
            });
            for (path, class) in classes.unwrap_or_default() {
                folders.extend((class == Class::Folder).then(|| path.clone()));
                found.push((path, class));
            }
        }
        found
    }

    /// The codec of an ordinary file whose name says that it has a `FILE.keys`.
    pub fn config_codec(&self, path: &Path) -> Option<Codec> {
        let (folder, name, rules) = (path.parent()?, path.file_name()?.to_str()?, self.rules());
        let is_known = rules.recogniser.knows_name(&rules.full_path(path));
        is_known.then(|| self.with_catalog(folder, |catalog| catalog.codec_of_keys(name)).ok()?)?
    }

    /// What an entry is, if the history needs a copy of each hash: an outside change leaves no other.
    /// A config file counts as a hash.
    fn class_for_history(&self, path: &Path) -> Option<Class> {
        let (folder, name) = path.parent().zip(path.file_name()).filter(|_| self.hashes.keeps_copies())?;
        match self.with_catalog(folder, |catalog| catalog.class(name)).ok()?? {
            Class::Ordinary => self.config_codec(path).map(Class::Hash),
            class => Some(class),
        }
    }

    /// Names the current requester in the history of a config file that it has written in place.
    pub fn record_write(&self, path: &Path) {
        if let Some(Class::Hash(codec)) = self.class_for_history(path) {
            self.hashes.remember_as_requested(path, &codec);
        }
    }

    /// Runs `change` to an ordinary file, as `Hashes::record` if that is a config file with a history.
    pub fn recorded(&self, path: &Path, is_removal: bool, change: impl FnOnce() -> Result<bool>) -> Result<bool> {
        match (self.options.settings.history.versions > 0).then(|| self.config_codec(path)).flatten() {
            Some(codec) => self.hashes.record(path, &codec, is_removal, change),
            None => change(),
        }
    }

    /// Has the history take note of every hash in `folder` and below, opened or not.
    pub fn remember_hashes(&self, folder: &Path) {
        for (path, _) in if self.hashes.keeps_copies() { self.walk(folder) } else { Vec::new() } {
            if let Some(Class::Hash(codec)) = self.class_for_history(&path) {
                self.hashes.remember(&path, &codec);
            }
        }
    }

    /// The backing file that `path` is the lock of, if it is a view's name followed by `.lock`.
    pub fn guarded_file(&self, path: &Path) -> Option<PathBuf> {
        let (folder, view) = (path.parent()?, path.file_name()?.to_str()?.strip_suffix(".lock")?);
        Some(folder.join(self.with_catalog(folder, |catalog| catalog.file_behind_view(view)).ok()??))
    }

    /// Takes in a change to one entry of a folder. With `pin`, says whether it stays an ordinary file
    /// whatever it holds.
    pub fn file_changed(&self, path: &Path, pin: Option<bool>) {
        let names = self.update_catalog(path, pin);
        if !names.is_empty() {
            self.report(&Change::Names { folder: path.parent().unwrap_or(path), names: &names, entry: Some(path) });
        }
    }

    /// An ordinary file is complete. With a format's extension, its content now decides what it is.
    pub fn file_written(&self, path: &Path) {
        self.file_changed(path, Some(stem_of(path).is_none()));
        self.refresh_keys(path);
    }

    /// Shows an ordinary file's new text in its `FILE.keys`, where a shell may be that never looks it up again.
    pub fn refresh_keys(&self, path: &Path) {
        self.hashes.get(path).inspect(|hash| hash.follow_ordinary_file());
    }

    /// Like `file_changed` for both ends of a rename that the kernel knows of, and whose nodes stay.
    pub fn renamed(&self, from: &Path, to: &Path, pin: Option<bool>) {
        self.catalogs.forget(from);
        self.refresh_keys(to);
        for (path, pin) in [(from, None), (to, pin)] {
            let (mut names, folder) = (self.update_catalog(path, pin), path.parent().unwrap_or(path));
            names.retain(|name| Some(name.as_os_str()) != path.file_name() && name.to_str() != stem_of(path));
            self.report(&Change::Names { folder, names: &names, entry: None });
            // Renaming a hash's own view leaves its directory's old name behind.
            if let Some(stem) = stem_of(path) {
                self.report(&Change::NameGone(&folder.join(stem)));
            }
        }
    }

    /// Gives the names in the folder that may now mean something else.
    fn update_catalog(&self, path: &Path, pin: Option<bool>) -> Vec<OsString> {
        let (Some(folder), Some(name)) = (path.parent().filter(|folder| self.catalogs.has(folder)), path.file_name())
        else {
            return Vec::new();
        };
        let update = self.with_catalog(folder, |catalog| {
            catalog.update(name, pin).unwrap_or(false).then(|| catalog.names_affected_by(name))
        });
        let names = update.ok().flatten().unwrap_or_default();
        names.iter().filter_map(|name| self.hashes.get(&folder.join(name))).for_each(|hash| self.views_changed(&hash));
        names
    }

    /// Brings a folder's catalog up to date with the changes whose events are still on the way.
    pub fn catch_up(&self, folder: &Path, missed: &OsStr) {
        self.store.catch_up(folder);
        let is_inside = |event: &Event| match event {
            Event::Entry(path) | Event::Rewritten(path) => path.starts_with(folder),
            Event::Everything => true,
        };
        for event in self.events.unhandled(is_inside) {
            match event {
                Event::Entry(path) | Event::Rewritten(path) => self.entry_changed(&path),
                Event::Everything => self.catalogs.forget(folder),
            }
        }
        self.file_changed(&folder.join(missed), None);
    }

    /// Handles the events that have come, waiting up to `patience` for the first.
    pub fn take_in_events(&self, patience: Duration) {
        for event in self.events.next_batch(patience) {
            let (Event::Entry(path) | Event::Rewritten(path)) = &event else {
                self.everything_changed(Path::new(""));
                self.remember_hashes(Path::new(""));
                continue;
            };
            if let Some(hash) = self.hashes.get(path) {
                self.hashes.refresh_soon(hash, matches!(event, Event::Rewritten(_)));
            }
            // A folder that was replaced by another of its name has nothing in common with it.
            if self.catalogs.has(path) && self.is_local() {
                self.everything_changed(path);
            }
            let was = self.class_for_history(path);
            self.entry_changed(path);
            self.report(&Change::Entry(path));
            match self.class_for_history(path).or(was) {
                Some(Class::Folder) => self.remember_hashes(path),
                Some(Class::Hash(codec)) if self.hashes.get(path).is_none() => self.hashes.remember(path, &codec),
                _ => {}
            }
        }
    }

    fn entry_changed(&self, path: &Path) {
        // Where folders are only prefixes, they come and go with the files in them.
        let count = if self.is_local() { 1 } else { usize::MAX };
        path.ancestors().take(count).for_each(|entry| self.file_changed(entry, None));
    }

    fn everything_changed(&self, folder: &Path) {
        self.catalogs.forget(folder);
        self.hashes.under(folder).into_iter().for_each(|hash| self.hashes.refresh_soon(hash, false));
        self.report(&Change::Everything(folder));
    }
}

/// A file's name without its format's extension, if it has one.
fn stem_of(path: &Path) -> Option<&str> {
    Some(split_file_name(path.file_name()?.to_str()?)?.0)
}
