//! What a name in a directory stands for, and what it would stand for if a file were made there.

use std::ffi::OsStr;
use std::path::Path;

use super::catalog::{Catalog, Class, split_file_name};
use super::control::ControlFile;
use super::scratch::Overlay;
use super::table::NodeId;
use super::target::{Place, Target};
use super::{ROOT, Vfs};
use crate::error::{Error, ErrorKind, Result};
use crate::format::{Claim, Codec, registry};
use crate::key_names::{self as names, TOP_SCALAR};
use crate::store::local::{is_own_name, workspace};
use crate::value::{List, Step, Value};

/// A name in a folder, before anything is opened.
enum Meaning {
    Folder,
    Plain,
    Hash(String, Codec),
    View(String, Codec, Codec),
    /// The name of the log that it belongs to.
    Log(String),
}

impl Vfs {
    /// What the name stands for just now, editors' files and hidden names considered.
    pub(super) fn resolve(&self, parent: NodeId, directory: &Target, name: &OsStr) -> Result<Target> {
        let overlay = self.table.lock().node(parent)?.overlay.get(name).cloned();
        match overlay {
            Some(Overlay::File(scratch)) => Ok(Target::Scratch(scratch)),
            Some(Overlay::Hidden { .. }) => Err(ErrorKind::NotFound.into()),
            None if parent == ROOT && name == workspace::FOLDER_NAME => Ok(Target::Control(ControlFile::Folder)),
            None => self.resolve_stored(directory, name)?.ok_or_else(|| ErrorKind::NotFound.into()),
        }
    }

    /// What the name stands for in the data.
    pub(super) fn resolve_stored(&self, directory: &Target, name: &OsStr) -> Result<Option<Target>> {
        match (directory, name.to_str()) {
            (Target::Folder(folder), _) => match self.resolve_in_folder(folder, name) {
                // The file may have come or gone a moment ago, with its event still on the way.
                Ok(None) => {
                    self.look_again_for(folder, name);
                    self.resolve_in_folder(folder, name)
                }
                Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
                found => found,
            },
            (Target::Dir(place), Some(name)) => place.hash.read(|root| self.resolve_in_value(place, root, name)),
            (Target::Log(file), Some(name)) => file.child(name),
            (Target::Control(ControlFile::Folder), Some(name)) => Ok(ControlFile::named(name).map(Target::Control)),
            _ if directory.is_directory() => Ok(None),
            _ => Err(ErrorKind::NotDirectory.into()),
        }
    }

    /// Brings the catalog up to date with the files that could give a folder this name.
    fn look_again_for(&self, folder: &Path, name: &OsStr) {
        let stem = name.to_str().map(|name| split_file_name(name).map_or(name, |(stem, _)| stem));
        let extensions = registry::FORMATS.iter().flat_map(|format| format.extensions());
        let hashes = extensions.filter_map(|extension| Some(folder.join(format!("{}.{extension}", stem?))));
        let present = hashes.filter(|path| self.store.stat(path).is_ok_and(|meta| meta.is_some()));
        present.chain([folder.join(name)]).for_each(|path| _ = self.file_changed(&path, None));
    }

    /// What a name in a folder stands for by its catalog alone.
    pub(super) fn resolve_known(&self, directory: &Target, name: &OsStr) -> Option<Target> {
        let Target::Folder(folder) = directory else { return None };
        self.resolve_in_folder(folder, name).ok()?
    }

    fn resolve_in_value(&self, place: &Place, root: &Value, name: &str) -> Option<Target> {
        let value = root.at(&place.path)?;
        let view = match value {
            Value::Map(map) => names::view_of_sibling(name, map, &self.long_names),
            Value::List(_) => Codec::split_name(name),
            _ => return (place.path.is_empty() && name == TOP_SCALAR).then(|| Target::Key(place.clone())),
        };
        let step = self.step_of(value, view.as_ref().map_or(name, |(stem, _)| stem)).filter(|_| name != TOP_SCALAR)?;
        match (value.child(&step)?.is_container(), view) {
            (true, Some((_, codec))) => Some(Target::View(place.child(step), codec)),
            (true, None) => Some(Target::Dir(place.child(step))),
            (false, None) => Some(Target::Key(place.child(step))),
            (false, Some(_)) => None,
        }
    }

    fn step_of(&self, container: &Value, name: &str) -> Option<Step> {
        match container {
            Value::Map(map) => Some(Step::Key(self.long_names.key_of(name, map))),
            Value::List(_) => List::parse_number(name).map(Step::Item),
            _ => None,
        }
    }

    fn resolve_in_folder(&self, folder: &Path, name: &OsStr) -> Result<Option<Target>> {
        let Some(meaning) = self.with_catalog(folder, |catalog| meaning_of(catalog, name))? else { return Ok(None) };
        let top = |file: &str, codec: &Codec| self.hashes.open(&folder.join(file), codec).map(Place::top);
        Ok(Some(match meaning {
            Meaning::Folder => Target::Folder(folder.join(name)),
            Meaning::Plain => self.plain_target(folder.join(name))?,
            Meaning::Hash(file, codec) => Target::Dir(top(&file, &codec)?),
            Meaning::View(file, codec, view) => Target::View(top(&file, &codec)?, view),
            Meaning::Log(log) => return self.log_target(folder, &log, &name.to_string_lossy()),
        }))
    }

    /// Where what is written to this name goes, whether or not it exists. Overlays aside.
    pub(super) fn destination(&self, directory: &Target, name: &OsStr) -> Result<Target> {
        if let Some(existing) = self.resolve_stored(directory, name)? {
            return Ok(existing);
        }
        match directory {
            Target::Dir(place) => self.new_place(place, name).map(Target::Key),
            Target::Folder(folder) => self.new_file(folder, name),
            Target::Log(file) => file.new_child(name),
            _ => Err(ErrorKind::NotPermitted.into()),
        }
    }

    /// The place of the entry or item that `name` would add to a directory of a hash.
    pub(super) fn new_place(&self, directory: &Place, name: &OsStr) -> Result<Place> {
        let name = name.to_str().ok_or_else(|| Error::invalid("a key must be UTF-8 text; use another name"))?;
        directory.hash.read(|root| {
            let container = root.at(&directory.path).ok_or(ErrorKind::NotFound)?;
            match self.step_of(container, name) {
                _ if name == TOP_SCALAR && directory.path.is_empty() && container.child_count() == 0 => {
                    Ok(directory.clone())
                }
                _ if name == TOP_SCALAR => {
                    Err(Error::invalid("only an empty hash can be given a %value; spell the key %25value"))
                }
                Some(step) => Ok(directory.child(step)),
                None if container.is_container() => {
                    Err(Error::invalid("this is a list, whose items are named 0, 1, 2 and so on"))
                }
                None => Err(Error::invalid("this hash is a single value; remove %value before adding keys")),
            }
        })?
    }

    fn new_file(&self, folder: &Path, name: &OsStr) -> Result<Target> {
        let path = folder.join(name);
        self.check_may_add(&path)?;
        if let Some(name) = name.to_str() {
            if self.with_catalog(folder, |catalog| catalog.is_log_name(name))? {
                return self.new_log_target(path);
            }
            // Other formats share their extension with ordinary files, and the content decides.
            let is_surely_hash = |codec: &Codec| matches!(codec.format.claim(), Claim::Always) || codec.is_encrypted();
            if let Some((_, codec)) = split_file_name(name).filter(|(_, codec)| is_surely_hash(codec)) {
                return Ok(Target::NewHash(path, codec));
            }
        }
        Ok(if self.store.local_folder().is_some() { Target::Plain(path, 0) } else { Target::Whole(path) })
    }

    /// Refuses a new file that the mount would not show.
    pub(super) fn check_may_add(&self, path: &Path) -> Result<()> {
        let cause = match path.file_name() {
            Some(name) if is_own_name(name) => "this name is reserved for persistfs; use another",
            _ if !self.is_shown(path) => "this mount shows a single file; mount its folder to add others",
            _ => return Ok(()),
        };
        Err(Error::new(ErrorKind::NotPermitted, cause).in_file(path))
    }
}

fn meaning_of(catalog: &mut Catalog<'_>, name: &OsStr) -> Option<Meaning> {
    let (class, text) = (catalog.class(name), name.to_str().unwrap_or_default());
    let is_positions = class == Some(Class::Folder) && text.ends_with(super::catalog::POSITIONS_SUFFIX);
    if let Some(log) = catalog.log_of_directory(text).filter(|_| class.is_none() || is_positions) {
        return Some(Meaning::Log(log.to_owned()));
    }
    match class {
        Some(Class::Folder) => return Some(Meaning::Folder),
        Some(Class::Plain | Class::Lock) => return Some(Meaning::Plain),
        Some(Class::Log) => return Some(Meaning::Log(text.to_owned())),
        Some(Class::Hash(_)) | None => {}
    }
    if let Some((file, codec)) = catalog.hash_of_directory(text) {
        return Some(Meaning::Hash(file, codec));
    }
    let (stem, view) = split_file_name(text)?;
    match catalog.hash_of_directory(stem) {
        Some((file, codec)) => Some(Meaning::View(file, codec, view)),
        None => catalog.is_log(stem).then(|| Meaning::Log(stem.to_owned())),
    }
}
