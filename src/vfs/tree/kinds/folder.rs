//! `Folder`: a folder of the store. Each hash in it shows as a directory and its views, each log with
//! its companions, and the rest as it is.

use std::collections::HashSet;
use std::ffi::{OsStr, OsString};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::control::ControlFile;
use super::hash_directory::HashDirectory;
use super::local_file::LocalFile;
use super::lock_file::LockFile;
use super::log::LogFile;
use super::new_hash::NewHash;
use super::real_file;
use super::remote_file::RemoteFile;
use super::view::View;
use crate::error::{Error, ErrorKind, Result};
use crate::format::json::StrictJson;
use crate::format::{Claim, Codec, registry};
use crate::hash::Hash;
use crate::store::local::workspace;
use crate::store::{Access, EntryKind, Meta};
use crate::value::Value;
use crate::vfs::caller::Caller;
use crate::vfs::tree::attributes::{AttributeChange, Attributes, Kind};
use crate::vfs::tree::catalog::{
    Catalog, Class, INBOX_SUFFIX, KEYS_SUFFIX, POSITIONS_SUFFIX, codec_of_new_hash, is_verbatim, split_file_name,
};
use crate::vfs::tree::context::{Context, Mkdir};
use crate::vfs::tree::item::{Item, Likeness, Names, NewDirectory, SharedItem, Style};
use crate::vfs::tree::place::Place;

/// Reads as the folder's path in a local store. Not listed.
const REAL_PATH: &str = "user.persistfs.path";
/// docs/reliability.md names this number.
const CROWD: usize = 256;

pub struct Folder {
    context: Arc<Context>,
    pub path: PathBuf,
}

/// A name in a folder, before anything is opened.
enum Meaning {
    Folder,
    Ordinary,
    Hash(String, Codec),
    View(String, Codec, Codec),
    /// The `FILE.keys` of this file, or a view of that.
    Keys(String, Option<Codec>),
    /// The name of the log that it belongs to.
    Log(String),
}

impl Folder {
    pub fn top(context: &Arc<Context>) -> SharedItem {
        Arc::new(Self { context: context.clone(), path: PathBuf::new() })
    }

    /// Whether no name in it is a hash's, a log's or an editor's.
    pub fn is_verbatim(&self) -> bool {
        is_verbatim(&self.path)
    }

    /// The folder on this machine, unless the mount shows only one file of it.
    fn real(&self) -> Option<PathBuf> {
        self.context.real_path(&self.path).ok().filter(|_| self.context.options.only.is_none())
    }

    /// A folder that came with another machine's log is made in the store when it gets a file.
    fn make_real(&self) -> Result<()> {
        let real = self.real().filter(|_| self.context.holds_shared_logs(&self.path));
        real.map_or(Ok(()), |real| Ok(std::fs::create_dir_all(real)?))
    }

    fn item_of(&self, meaning: Meaning, name: &OsStr) -> Result<Option<SharedItem>> {
        let (context, path) = (&self.context, self.path.join(name));
        let top = |file: &str, codec: &Codec| {
            context.hashes.open(&self.path.join(file), codec).map(|hash| Place::top(context, hash))
        };
        Ok(Some(match meaning {
            Meaning::Folder => Arc::new(Self { context: context.clone(), path }),
            Meaning::Ordinary if context.is_local() => LocalFile::existing(context, path)?,
            Meaning::Ordinary => RemoteFile::at(context, path),
            Meaning::Hash(file, codec) => Arc::new(HashDirectory(top(&file, &codec)?)),
            Meaning::View(file, codec, view) => Arc::new(View { place: top(&file, &codec)?, codec: view }),
            Meaning::Keys(file, view) => {
                let place = Place::top(context, self.hash_of_keys(&file)?);
                match view {
                    Some(codec) => Arc::new(View { place, codec }),
                    None => Arc::new(HashDirectory(place)),
                }
            }
            Meaning::Log(log) => return LogFile::named(context, &self.path, &log, &name.to_string_lossy()),
        }))
    }

    /// Whether this name is some file's `FILE.keys`.
    pub fn has_keys_directory(&self, name: &OsStr) -> bool {
        let meaning = self.context.with_catalog(&self.path, |catalog| meaning_of(catalog, name));
        matches!(meaning, Ok(Some(Meaning::Keys(file, None))) if self.hash_of_keys(&file).is_ok())
    }

    fn hash_of_keys(&self, file: &str) -> Result<Arc<Hash>> {
        let (hashes, path) = (&self.context.hashes, self.path.join(file));
        let (codec, is_ordinary) = self.context.with_catalog(&self.path, |catalog| match catalog.class(file) {
            Some(Class::Hash(codec)) => (Some(codec), false),
            _ => (catalog.codec_of_keys(file), true),
        })?;
        // An open hash keeps its format while it has changes to lose, and to tell why its file is broken.
        let open = hashes.get(&path).filter(|open| is_ordinary && (codec.is_none() || open.summary().uncommitted > 0));
        let hash = hashes
            .open(&path, open.as_ref().map(|open| open.codec()).or(codec.as_ref()).ok_or(ErrorKind::NotFound)?)?;
        if is_ordinary {
            hash.show_as_ordinary_file();
        }
        Ok(hash)
    }

    /// Makes the file of a hash whose directory will be `name`.
    pub fn make_hash(&self, name: &OsStr, value: &Value, access: Access) -> Result<()> {
        let (context, options) = (&self.context, &self.context.options);
        // Where there are no logs, `x.log.pos` is refused as they are.
        let log = name.to_str().and_then(|name| name.strip_suffix(POSITIONS_SUFFIX));
        if let Some(log) = log.filter(|log| crate::logs::is_log_name(log)) {
            LogFile::new_log(context, self.path.join(log))?;
        }
        let codec = &options.new_format;
        let path = self.free_hash_path(name, &format!(".{codec}"))?;
        let access = Access { mode: options.new_mode.unwrap_or(access.mode & 0o666), ..access };
        let text = codec.encode(value, &options.settings.keyring)?;
        if text.is_empty() && !matches!(codec.format.claim(), Claim::Always) {
            return Err(Error::invalid(format!(
                "an empty .{codec} file would be an ordinary file; write one with content instead"
            )));
        }
        context.hashes.create(&path, &context.rules().refine(&path, codec.clone()), &text.into(), access)?;
        context.file_changed(&path, Some(false));
        Ok(())
    }

    /// The path of a file with this suffix, if its hash's directory would be called `name`.
    pub fn free_hash_path(&self, name: &OsStr, suffix: &str) -> Result<PathBuf> {
        let name = name.to_str().ok_or_else(|| Error::invalid("a hash's name must be UTF-8 text; use another"))?;
        let file = format!("{name}{suffix}");
        self.context.check_may_add(&self.path.join(&file))?;
        let (exists, is_free) = self.context.with_catalog(&self.path, |catalog| {
            let is_free = !catalog.is_taken(name)
                && !catalog.has(&file)
                && catalog.hashes_of_stem(name).is_empty()
                && !catalog.is_log_name(&file);
            (catalog.has(name) || catalog.hash_of_directory(name).is_some(), is_free)
        })?;
        // It has come since the kernel looked, and those who lock with mkdir try again only on this error.
        if exists {
            return Err(Error::from(ErrorKind::Exists).reported());
        }
        let is_plain_name = suffix.is_empty() || split_file_name(&file).is_some();
        if !is_free || !is_plain_name || self.is_verbatim() {
            return Err(Error::new(
                ErrorKind::NotPermitted,
                "a hash of this name would be taken for another file; use another name",
            ));
        }
        Ok(self.path.join(file))
    }

    fn list(&self, catalog: &mut Catalog<'_>) -> Names {
        let (mut names, mut log_directories) = (Names::new(), HashSet::new());
        for file in catalog.file_names() {
            match (catalog.class(&file), file.to_str()) {
                (Some(Class::Hash(codec)), Some(file)) => list_hash(catalog, file, &codec, &mut names),
                (Some(Class::Log), Some(log)) => {
                    names.push((log.into(), Kind::File));
                    let directories =
                        [INBOX_SUFFIX, POSITIONS_SUFFIX].map(|suffix| OsString::from(format!("{log}{suffix}")));
                    log_directories.extend(directories.into_iter().filter(|name| !catalog.has(name)));
                }
                (Some(Class::Folder), _) => names.push((file, Kind::Directory)),
                (Some(Class::Lock) | None, _) => {}
                _ if catalog.kind(&file) == Some(EntryKind::File) => names.push((file, Kind::File)),
                _ => {
                    let real = self.context.real_path(&self.path.join(&file)).ok();
                    let metadata = real.and_then(|real| real.symlink_metadata().ok());
                    names.extend(metadata.map(|metadata| (file, real_file::kind_of(&metadata))));
                }
            }
        }
        // Before the logs, so that `rm -r` finds them still there.
        let mut first: Names = log_directories.into_iter().map(|name| (name, Kind::Directory)).collect();
        first.sort_by(|(one, _), (other, _)| one.cmp(other));
        [first, names].concat()
    }
}

impl Item for Folder {
    fn style(&self) -> Style {
        Style::Directory
    }

    fn likeness(&self, later: &dyn Item) -> Likeness {
        Likeness::same_if(later.as_kind::<Self>().is_some_and(|later| later.path == self.path))
    }

    fn attributes(&self, _: Caller) -> Result<Attributes> {
        let stat = |path| self.context.store.stat(path).map(|meta| meta.filter(|meta| meta.kind == EntryKind::Folder));
        let of = |meta: Meta| Attributes {
            kind: Kind::Directory,
            ..Attributes::file(meta.size, meta.access, meta.modified)
        };
        match stat(&self.path)? {
            Some(meta) => Ok(of(meta).watched()),
            None if self.context.holds_shared_logs(&self.path) => {
                Ok(of(stat(Path::new(""))?.ok_or(ErrorKind::NotFound)?))
            }
            None => Err(ErrorKind::NotFound.into()),
        }
    }

    fn is_secret(&self) -> bool {
        self.context.has_secrets()
    }

    fn child(&self, name: &OsStr) -> Result<Option<SharedItem>> {
        if let Some(found) = self.known_child(name)? {
            return Ok(Some(found));
        }
        // The file may have come or changed a moment ago, with its event still on the way.
        self.context.catch_up(&self.path, name);
        self.known_child(name)
    }

    fn known_child(&self, name: &OsStr) -> Result<Option<SharedItem>> {
        if self.path.as_os_str().is_empty() && name == workspace::FOLDER_NAME {
            return Ok(Some(ControlFile::folder(&self.context, Self::top(&self.context))));
        }
        if let Some(lock) = LockFile::at(&self.context, &self.path, name)? {
            return Ok(lock.exists()?.then_some(lock));
        }
        let meaning = self.context.with_catalog(&self.path, |catalog| meaning_of(catalog, name));
        match meaning.and_then(|meaning| meaning.map_or(Ok(None), |meaning| self.item_of(meaning, name))) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            found => found,
        }
    }

    fn new_child(&self, name: &OsStr) -> Result<SharedItem> {
        let (context, path) = (&self.context, self.path.join(name));
        context.check_may_add(&path)?;
        if let Some(name) = name.to_str().filter(|_| !self.is_verbatim()) {
            if context.with_catalog(&self.path, |catalog| catalog.is_log_name(name))? {
                return LogFile::new_log(context, path);
            }
            self.make_real()?;
            if let Some(codec) = codec_of_new_hash(name).map(|codec| context.rules().refine(&path, codec)) {
                return Ok(Arc::new(NewHash { context: context.clone(), path, codec }));
            }
        }
        Ok(if context.is_local() { LocalFile::yet_to_make(context, path) } else { RemoteFile::at(context, path) })
    }

    fn new_lock_file(&self, name: &OsStr) -> Option<SharedItem> {
        Some(LockFile::at(&self.context, &self.path, name).ok()??)
    }

    fn children(&self) -> Result<Names> {
        self.context.with_catalog(&self.path, |catalog| self.list(catalog))
    }

    /// No event says that a file's new text has changed what its keys are read as.
    fn is_name_stable(&self, name: &OsStr) -> bool {
        let name = name.to_str().unwrap_or_default();
        !split_file_name(name).map_or(name, |(stem, _)| stem).ends_with(KEYS_SUFFIX)
    }

    fn is_crowded(&self) -> bool {
        self.context.with_catalog(&self.path, |catalog| catalog.file_count() > CROWD).unwrap_or(false)
    }

    fn make_directory(&self, name: &OsStr, new: &NewDirectory) -> Result<()> {
        let (context, path) = (&self.context, self.path.join(name));
        self.make_real()?;
        if context.options.mkdir == Mkdir::Hash && !is_verbatim(&path) {
            return self.make_hash(name, &Value::empty_map(), new.access);
        }
        context.check_may_add(&path)?;
        context.store.make_folder(&path, new.access.mode)?;
        context.file_changed(&path, None);
        context.real_path(&path).map_or(Ok(()), |real| real_file::hand_over(&real, new.access.uid, new.access.gid))
    }

    fn remove(&self) -> Result<()> {
        if self.context.holds_shared_logs(&self.path) {
            return Err(ErrorKind::NotEmpty.into());
        }
        self.context.store.remove_folder(&self.path)?;
        self.context.file_changed(&self.path, None);
        Ok(())
    }

    fn check_may_be_renamed(&self) -> Result<()> {
        if self.context.holds_shared_logs(&self.path) {
            return Err(Error::new(
                ErrorKind::NotPermitted,
                "it holds shared logs, which cannot be renamed; move the rest",
            ));
        }
        Ok(())
    }

    /// Commits the journals in it, but not what is only staged.
    fn sync(&self) -> Result<()> {
        self.context.hashes.commit_journals(&self.path)?;
        self.context.real_path(&self.path).map_or(Ok(()), |real| Ok(std::fs::File::open(real)?.sync_all()?))
    }

    fn change_attributes(&self, change: &AttributeChange) -> Result<()> {
        real_file::change_attributes(self.real(), change)
    }

    fn extended_attribute(&self, name: &str) -> Result<Option<Vec<u8>>> {
        if name == REAL_PATH {
            return Ok(self.context.real_path(&self.path).ok().map(|real| real.into_os_string().into_encoded_bytes()));
        }
        real_file::extended_attribute(self.real(), name)
    }

    fn extended_attribute_names(&self) -> Result<Vec<Vec<u8>>> {
        real_file::extended_attribute_names(self.real())
    }

    fn set_extended_attribute(&self, name: &str, value: Option<&[u8]>, flags: i32) -> Result<()> {
        real_file::set_extended_attribute(self.real(), name, value, flags)
    }
}

fn meaning_of(catalog: &mut Catalog<'_>, name: &OsStr) -> Option<Meaning> {
    let (class, text) = (catalog.class(name), name.to_str().unwrap_or_default());
    let is_positions = class == Some(Class::Folder) && text.ends_with(POSITIONS_SUFFIX);
    if let Some(log) = catalog.log_of_directory(text).filter(|_| class.is_none() || is_positions) {
        return Some(Meaning::Log(log.to_owned()));
    }
    match class {
        Some(Class::Folder) => return Some(Meaning::Folder),
        Some(Class::Ordinary | Class::Lock) => return Some(Meaning::Ordinary),
        Some(Class::Log) => return Some(Meaning::Log(text.to_owned())),
        Some(Class::Hash(_)) | None => {}
    }
    if let Some((file, codec)) = catalog.hash_of_directory(text) {
        return Some(Meaning::Hash(file, codec));
    }
    if let Some(file) = catalog.file_of_keys(text) {
        return Some(Meaning::Keys(file.to_owned(), None));
    }
    let (stem, view) = split_file_name(text)?;
    match catalog.hash_of_directory(stem) {
        // With `--as`, a file's own name need not say its format.
        Some((file, codec)) if file == text => Some(Meaning::View(file, codec.clone(), codec)),
        Some((file, codec)) => Some(Meaning::View(file, codec, view)),
        None if catalog.is_log(stem) => Some(Meaning::Log(stem.to_owned())),
        None => {
            let format = if view.format.name() == "json" { &StrictJson } else { view.format };
            Some(Meaning::Keys(catalog.file_of_keys(stem)?.to_owned(), Some(Codec { format, ..view })))
        }
    }
}

/// The views come first, so that `rm -r` of a folder reaches them before their hash is gone.
fn list_hash(catalog: &mut Catalog<'_>, file: &str, codec: &Codec, names: &mut Names) {
    let directory = catalog.directory_name(file);
    let own = if directory == file { format!("{file}.{}", codec.to_extension()) } else { file.to_owned() };
    let others = registry::LISTED_VIEWS
        .iter()
        .map(|format| format!("{directory}.{}", format.name()))
        .filter(|view| *view != own);
    let views = others
        .chain([own.clone()])
        .filter(|view| view.len() <= 255 && (*view == file || !catalog.has(view) && split_file_name(view).is_some()));
    names.extend(views.map(|view| (view.into(), Kind::File)));
    names.push((directory.into(), Kind::Directory));
}
