//! `Catalog`: the files of one folder of the store, what each is, and what the mount calls it. A
//! name depends on its neighbours, so the folder is listed once and then kept up to date by events.

use std::collections::{BTreeMap, HashMap};
use std::ffi::{OsStr, OsString};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;

use super::shared_logs::SharedLogs;
use crate::error::Result;
use crate::format::{Bytes, Claim, Codec, HEAD_BYTES, Keyring, Recogniser, registry};
use crate::key_names::owner_of_scratch;
use crate::logs::Logs;
use crate::store::local::{is_bare_lock, is_own_lock, is_own_name};
use crate::store::{Entry, EntryKind, Revision, Store};

/// A larger `.xml`, `.ini` or `.env` file passes through, rather than be parsed for a listing.
const MAX_TRIAL_BYTES: u64 = 16 << 20;
const BACKUP_SUFFIXES: [&str; 7] = [".lock", ".tmp", ".bak", ".orig", ".old", ".rej", ".save"];
const VERSION_CONTROL_FOLDERS: [&str; 4] = [".git", ".hg", ".svn", ".jj"];
pub const POSITIONS_SUFFIX: &str = ".pos";
pub const KEYS_SUFFIX: &str = ".keys";
pub const INBOX_SUFFIX: &str = ".in";

#[derive(Clone, PartialEq)]
pub enum Class {
    Folder,
    Ordinary,
    Log,
    Hash(Codec),
    /// A hash's lock file, which comes and goes with every commit.
    Lock,
}

struct File {
    kind: EntryKind,
    /// `None` until someone asks, since finding out may mean reading the file.
    class: Option<Class>,
    /// An ordinary file made through the mount stays one, whatever is written to it.
    is_pinned: bool,
    /// What an ordinary file was last read as for `FILE.keys`, and at which revision.
    keys: Option<(Revision, Option<Codec>)>,
}

#[derive(Default)]
struct Files {
    by_name: BTreeMap<OsString, File>,
    /// The files that have a format's extension, by their name without it.
    by_stem: HashMap<String, Vec<String>>,
}

#[derive(Default)]
pub struct Catalogs(Mutex<HashMap<PathBuf, Arc<Mutex<Option<Files>>>>>);

/// What decides, besides a file itself, what it is.
pub struct Rules<'a> {
    pub store: &'a dyn Store,
    pub logs: Option<&'a Logs>,
    pub shared_logs: Option<&'a SharedLogs>,
    /// The one file to show.
    pub only: Option<&'a OsStr>,
    pub log_patterns: &'a globset::GlobSet,
    pub keyring: &'a Keyring,
    pub recogniser: &'a Recogniser,
}

pub struct Catalog<'a> {
    rules: Rules<'a>,
    folder: &'a Path,
    files: &'a mut Files,
}

/// The name without its format's extension, and that format.
pub fn split_file_name(name: &str) -> Option<(&str, Codec)> {
    Codec::split_name(name).filter(|(stem, _)| !["", ".", ".."].contains(stem) && owner_of_scratch(name).is_none())
}

/// Whether a file without a format's extension is looked into.
pub fn is_examined(name: &str) -> bool {
    !name.starts_with('.')
        && owner_of_scratch(name).is_none()
        && !BACKUP_SUFFIXES.iter().any(|suffix| name.ends_with(suffix))
}

/// Whether all in this folder passes through as it is, because a version control system owns it.
pub fn is_verbatim(folder: &Path) -> bool {
    folder.iter().any(|part| VERSION_CONTROL_FOLDERS.iter().any(|name| part == *name))
}

/// The codec of a new file whose name alone makes it a hash. Other formats share their extension
/// with ordinary files, and the content decides.
pub fn codec_of_new_hash(name: &str) -> Option<Codec> {
    let (_, codec) = split_file_name(name)?;
    (matches!(codec.format.claim(), Claim::Always) || codec.is_encrypted()).then_some(codec)
}

impl Catalogs {
    pub fn with<T>(&self, rules: Rules<'_>, folder: &Path, work: impl FnOnce(&mut Catalog<'_>) -> T) -> Result<T> {
        let slot = self.0.lock().entry(folder.to_owned()).or_default().clone();
        let mut slot = slot.lock();
        let files = match &mut *slot {
            Some(files) => files,
            empty => {
                // Watching comes first, so that nothing falls between the two.
                rules.store.watch(folder);
                let mut files = Files::default();
                let entries = rules.list(folder)?.into_iter().filter(|entry| rules.admit(folder, &entry.name));
                entries.for_each(|entry| files.insert(entry.name, entry.kind));
                empty.insert(files)
            }
        };
        Ok(work(&mut Catalog { rules, folder, files }))
    }

    pub fn has(&self, folder: &Path) -> bool {
        self.0.lock().contains_key(folder)
    }

    /// Forgets `folder` and all below it.
    pub fn forget(&self, folder: &Path) {
        self.0.lock().retain(|known, _| !known.starts_with(folder));
    }
}

impl Rules<'_> {
    /// The path that `--as` and the names of config files are matched with, as the commands would have it.
    pub fn full_path(&self, path: &Path) -> PathBuf {
        self.store.local_folder().map_or_else(|| path.to_owned(), |folder| folder.join(path))
    }

    pub fn load(&self, path: &Path) -> Option<Bytes> {
        Some(self.store.load(path).ok()??.bytes)
    }

    /// `codec` in the dialect and encoding of the file at `path`.
    pub fn refine(&self, path: &Path, codec: Codec) -> Codec {
        self.recogniser.refine(&self.full_path(path), codec, || self.load(path), self.keyring)
    }

    fn list(&self, folder: &Path) -> Result<Vec<Entry>> {
        match self.shared_logs {
            Some(logs) => logs.list(self.store, folder, |path| self.names_a_log(path)),
            None => self.store.list(folder),
        }
    }

    fn kind(&self, path: &Path) -> Result<Option<EntryKind>> {
        let stored = self.store.stat(path)?.map(|meta| meta.kind);
        Ok(self.shared_logs.map_or(stored, |logs| logs.kind(path, stored, |path| self.names_a_log(path))))
    }

    fn names_a_log(&self, path: &Path) -> bool {
        let (name, patterns) = (path.file_name().and_then(OsStr::to_str).unwrap_or_default(), self.log_patterns);
        let is_named_so = crate::logs::is_log_name(name)
            || (!patterns.is_empty() && (patterns.is_match(name) || patterns.is_match(path)))
            || self.shared_logs.is_some_and(|logs| logs.store.exists(path));
        is_named_so && !path.parent().is_some_and(is_verbatim)
    }

    pub fn admit(&self, folder: &Path, name: &OsStr) -> bool {
        let owner = name.to_str().and_then(|name| name.strip_suffix(POSITIONS_SUFFIX)).map_or(name, OsStr::new);
        !is_own_name(name) && self.only.is_none_or(|only| [name, owner].iter().any(|name| folder.join(name) == only))
    }
}

impl Files {
    fn insert(&mut self, name: OsString, kind: EntryKind) {
        if let Some(name) = name.to_str()
            && let Some((stem, _)) = split_file_name(name)
        {
            self.by_stem.entry(stem.to_owned()).or_default().push(name.to_owned());
        }
        self.by_name.insert(name, File { kind, class: None, is_pinned: false, keys: None });
    }

    fn remove(&mut self, name: &OsStr) -> Option<File> {
        if let Some((stem, _)) = name.to_str().and_then(split_file_name)
            && let Some(names) = self.by_stem.get_mut(stem)
        {
            names.retain(|other| OsStr::new(other) != name);
            if names.is_empty() {
                self.by_stem.remove(stem);
            }
        }
        self.by_name.remove(name)
    }
}

impl Catalog<'_> {
    pub fn file_names(&self) -> Vec<OsString> {
        self.files.by_name.keys().cloned().collect()
    }

    pub fn file_count(&self) -> usize {
        self.files.by_name.len()
    }

    pub fn has(&self, name: impl AsRef<OsStr>) -> bool {
        self.files.by_name.contains_key(name.as_ref())
    }

    pub fn kind(&self, name: &OsStr) -> Option<EntryKind> {
        self.files.by_name.get(name).map(|file| file.kind)
    }

    pub fn class(&mut self, name: impl AsRef<OsStr>) -> Option<Class> {
        let name = name.as_ref();
        let file = self.files.by_name.get(name)?;
        if file.class.is_some() {
            return file.class.clone();
        }
        let class = match (file.kind, name.to_str()) {
            (EntryKind::Folder, _) => Class::Folder,
            (EntryKind::File, Some(name)) if !is_verbatim(self.folder) => self.classify(name, file.is_pinned),
            _ => Class::Ordinary,
        };
        self.files.by_name.get_mut(name)?.class.insert(class).clone().into()
    }

    pub fn is_log_name(&self, name: &str) -> bool {
        let has_positions = || self.kind(format!("{name}{POSITIONS_SUFFIX}").as_ref()) == Some(EntryKind::Folder);
        self.rules.names_a_log(&self.folder.join(name)) || has_positions() && !is_verbatim(self.folder)
    }

    /// Also while rotation has left the log no current file. The disk is asked, as events lag behind.
    pub fn is_log(&mut self, name: &str) -> bool {
        match self.class(name) {
            Some(class) => class == Class::Log,
            None => self.is_log_name(name) && self.rules.logs.is_some_and(|logs| logs.exists(&self.folder.join(name))),
        }
    }

    fn classify(&mut self, name: &str, is_pinned: bool) -> Class {
        let (store, path) = (self.rules.store, self.folder.join(name));
        let size = || store.stat(&path).ok().flatten().map_or(0, |meta| meta.size);
        let head = || store.head(&path, HEAD_BYTES).unwrap_or_default();
        if let Some(guarded) = name.strip_suffix(".lock").filter(|_| !is_pinned)
            && let Some(class) = self.class(guarded)
            && is_bare_lock(size())
            && (matches!(class, Class::Hash(_)) || class == Class::Ordinary && is_own_lock(&head()))
        {
            return Class::Lock;
        }
        if self.is_log_name(name)
            && self.rules.shared_logs.map_or(store.local_folder().is_some(), |logs| logs.store.exists(&path))
        {
            return Class::Log;
        }
        let codec = match split_file_name(name)
            .filter(|(_, codec)| !matches!(codec.format.claim(), Claim::VariantOf(_)))
        {
            _ if is_pinned => None,
            Some((_, codec)) => Some(codec).filter(|codec| match codec.format.claim() {
                Claim::Always => true,
                Claim::IfHead(accepts) if codec.layers.is_empty() => accepts(&head()),
                _ if codec.is_encrypted() => true,
                _ => {
                    let stored = (1..=MAX_TRIAL_BYTES).contains(&size()).then(|| store.load(&path).ok()?).flatten();
                    let codec =
                        Codec { charset: self.rules.recogniser.charset(&self.rules.full_path(&path)), ..codec.clone() };
                    stored.is_some_and(|stored| codec.open(stored.bytes, self.rules.keyring).is_ok())
                }
            }),
            None if self.rules.only.is_some() || (is_examined(name) && !self.is_rotated_log(name)) => {
                registry::by_content(name, &head()).map(Codec::plain)
            }
            None => None,
        };
        codec.map_or(Class::Ordinary, |codec| Class::Hash(self.rules.refine(&path, codec)))
    }

    /// The file whose `FILE.keys` has this name, if nothing else has it.
    pub fn file_of_keys<'n>(&mut self, name: &'n str) -> Option<&'n str> {
        let file = name.strip_suffix(KEYS_SUFFIX).filter(|file| self.has(file) && !self.has(name))?;
        let has_keys = matches!(self.class(file)?, Class::Hash(_) | Class::Ordinary);
        (has_keys && self.hash_of_directory(name).is_none()).then_some(file)
    }

    /// What an ordinary file is read as in its `FILE.keys`. It may be written at any time, and events
    /// lag behind, so the store is asked each time.
    pub fn codec_of_keys(&mut self, name: &str) -> Option<Codec> {
        let (rules, path) = (&self.rules, self.folder.join(name));
        let meta = rules.store.stat(&path).ok()?.filter(|meta| meta.kind == EntryKind::File)?;
        let file = self.files.by_name.get_mut(OsStr::new(name))?;
        if file.keys.as_ref().is_none_or(|(revision, _)| *revision != meta.revision) {
            let full_path = rules.full_path(&path);
            // A file that was made through the mount stays ordinary, even with a signature.
            let has_signature =
                || registry::by_signature(&rules.store.head(&path, HEAD_BYTES).unwrap_or_default()).is_some();
            let content = (rules.recogniser.knows_name(&full_path) || has_signature())
                .then(|| rules.load(&path).unwrap_or_default());
            let codec =
                content.and_then(|content| rules.recogniser.recognise(&full_path, &content, rules.keyring).ok()?);
            file.keys = Some((meta.revision, codec));
        }
        file.keys.as_ref()?.1.clone()
    }

    /// `events.log.1` starts like JSON too.
    fn is_rotated_log(&self, name: &str) -> bool {
        name.match_indices(['.', '-', '_']).any(|(end, _)| self.is_log_name(&name[..end]))
    }

    /// The name of the directory of the hash in `file`.
    pub fn directory_name<'n>(&mut self, file: &'n str) -> &'n str {
        split_file_name(file)
            .map(|(stem, _)| stem)
            .filter(|stem| self.hashes_of_stem(stem).len() == 1 && !self.is_taken(stem))
            .unwrap_or(file)
    }

    pub fn hashes_of_stem(&mut self, stem: &str) -> Vec<String> {
        let mut files = self.files.by_stem.get(stem).cloned().unwrap_or_default();
        files.retain(|file| matches!(self.class(file), Some(Class::Hash(_))));
        files
    }

    /// Whether `name` is a file's, or could be a view's or a log's.
    pub fn is_taken(&mut self, name: &str) -> bool {
        let is_view = split_file_name(name).is_some_and(|(stem, _)| {
            matches!(self.class(stem), Some(Class::Hash(_) | Class::Log)) || !self.hashes_of_stem(stem).is_empty()
        });
        is_view || self.has(name) || is_own_name(name.as_ref()) || self.log_of_directory(name).is_some()
    }

    /// The log whose `.in` or `.pos` directory has this name.
    pub fn log_of_directory<'n>(&mut self, name: &'n str) -> Option<&'n str> {
        name.strip_suffix(INBOX_SUFFIX).or(name.strip_suffix(POSITIONS_SUFFIX)).filter(|log| self.is_log(log))
    }

    /// The file and codec of the hash whose directory has this name.
    pub fn hash_of_directory(&mut self, name: &str) -> Option<(String, Codec)> {
        let file = if self.has(name) { name.to_owned() } else { self.hashes_of_stem(name).pop()? };
        match self.class(&file)? {
            Class::Hash(codec) if self.directory_name(&file) == name => Some((file, codec)),
            _ => None,
        }
    }

    /// The file that a save to this name of a whole hash would replace or make.
    pub fn file_behind_view(&mut self, name: &str) -> Option<String> {
        if let Some(class) = self.class(name) {
            return matches!(class, Class::Hash(_)).then(|| name.to_owned());
        }
        let (stem, _) = split_file_name(name).filter(|_| !is_verbatim(self.folder))?;
        match self.hash_of_directory(stem) {
            Some((file, _)) => Some(file),
            None => codec_of_new_hash(name).filter(|_| !self.is_log(stem)).map(|_| name.to_owned()),
        }
    }

    pub fn is_pinned(&self, name: &OsStr) -> bool {
        self.files.by_name.get(name).is_some_and(|file| file.is_pinned)
    }

    /// Looks at one file again. True if that may change what any name in the folder means.
    pub fn update(&mut self, name: &OsStr, pin: Option<bool>) -> Result<bool> {
        if !self.rules.admit(self.folder, name) {
            return Ok(false);
        }
        let kind = self.rules.kind(&self.folder.join(name))?;
        let old = self.files.remove(name);
        let Some(kind) = kind else {
            return Ok(old.is_some_and(|old| old.class != Some(Class::Lock)) | self.reclassify_log(name));
        };
        self.files.insert(name.to_owned(), kind);
        let old = old.filter(|old| old.kind == kind);
        if let Some(file) = self.files.by_name.get_mut(name) {
            file.is_pinned = pin.unwrap_or(old.as_ref().is_some_and(|old| old.is_pinned));
        }
        let Some(old) = old else { return Ok(self.reclassify_log(name) | (self.class(name) != Some(Class::Lock))) };
        let Some(old_class) = old.class else { return Ok(false) };
        // A hash that no longer looks like one is a corrupt hash, not an ordinary file.
        if matches!(old_class, Class::Hash(_))
            && pin.is_none()
            && (name.to_str().and_then(split_file_name).is_some() || self.class(name) == Some(Class::Ordinary))
            && let Some(file) = self.files.by_name.get_mut(name)
        {
            file.class = Some(old_class.clone());
        }
        Ok(self.class(name) != Some(old_class))
    }

    /// A `.pos` folder makes its namesake a log.
    fn reclassify_log(&mut self, name: &OsStr) -> bool {
        let log = name.to_str().and_then(|name| name.strip_suffix(POSITIONS_SUFFIX));
        log.and_then(|log| self.files.by_name.get_mut(OsStr::new(log))).is_some_and(|file| file.class.take().is_some())
    }

    /// The directory names that a change to `name` can bear on.
    pub fn names_affected_by(&self, name: &OsStr) -> Vec<OsString> {
        let mut names = vec![name.to_owned()];
        if let Some(name) = name.to_str() {
            let stem = split_file_name(name).map(|(stem, _)| stem);
            for root in [Some(name), stem, name.strip_suffix(POSITIONS_SUFFIX)].into_iter().flatten() {
                let views = registry::FORMATS
                    .iter()
                    .flat_map(|format| format.extensions())
                    .map(|extension| format!("{root}.{extension}"));
                for stem in views.filter(|view| self.files.by_stem.contains_key(view)).chain([root.to_owned()]) {
                    names
                        .extend(self.files.by_stem.get(&stem).into_iter().flatten().chain([&stem]).map(OsString::from));
                }
            }
        }
        names.sort();
        names.dedup();
        names
    }
}
