//! Directory listings. The kernel reads one in pieces and without a handle, so each position names
//! the version of the listing that it belongs to: removing entries while reading skips none.

use std::collections::{HashSet, VecDeque};
use std::ffi::{OsStr, OsString};
use std::path::Path;
use std::sync::Arc;

use super::catalog::{Catalog, Class, INBOX_SUFFIX, POSITIONS_SUFFIX};
use super::control::ControlFile;
use super::scratch::Overlay;
use super::table::NodeId;
use super::target::{Place, Target};
use super::{Ino, Kind, Vfs};
use crate::error::{ErrorKind, Result};
use crate::format::{Codec, registry};
use crate::key_names::TOP_SCALAR;
use crate::store::EntryKind;
use crate::value::Value;

const KEPT_LISTINGS: usize = 64;
const END: u64 = i64::MAX as u64;
/// Entries get made-up inode numbers that ascend, because `cp` and `rm` work in that order.
const FIRST_NUMBER: u64 = 1 << 48;

pub type Names = Vec<(OsString, Kind)>;

/// The listings that were too long for one reply, latest first.
#[derive(Default)]
pub struct Recent(VecDeque<((NodeId, u32), Arc<Names>)>);

pub struct Listed<'a> {
    pub name: &'a OsStr,
    pub kind: Kind,
    pub number: u64,
    /// Where the next reply goes on.
    pub next: u64,
}

impl Vfs {
    /// Gives `add` the entries from `position` on, until it says that the reply is full.
    pub fn list(&self, ino: Ino, position: u64, mut add: impl FnMut(Listed<'_>) -> bool) -> Result<()> {
        if position == END {
            return Ok(());
        }
        let mut table = self.table.lock();
        let (id, directory) = table.locate(ino)?;
        let version = if position == 0 { table.node(id)?.listing & (u32::MAX >> 2) } else { (position >> 32) as u32 };
        drop(table);
        let kept = self
            .listings
            .lock()
            .0
            .iter()
            .find(|(key, _)| position != 0 && *key == (id, version))
            .map(|(_, names)| names.clone());
        let is_kept = kept.is_some();
        let names = kept.map_or_else(|| self.names_in(id, &directory).map(Arc::new), Ok)?;
        for (index, (name, kind)) in names.iter().enumerate().skip(position as u32 as usize) {
            let next = if index + 1 == names.len() { END } else { u64::from(version) << 32 | (index as u64 + 1) };
            if add(Listed { name, kind: *kind, number: FIRST_NUMBER + index as u64, next }) {
                if !is_kept {
                    let recent = &mut self.listings.lock().0;
                    // Two old versions of a directory are plenty for readers that lag behind.
                    let mut versions = 0;
                    recent.retain(|((other, old), _)| {
                        *other != id || (*old != version && (versions += 1, versions <= 2).1)
                    });
                    recent.truncate(KEPT_LISTINGS - 1);
                    recent.push_front(((id, version), names.clone()));
                }
                break;
            }
        }
        Ok(())
    }

    fn names_in(&self, id: NodeId, directory: &Target) -> Result<Names> {
        let mut names: Names = vec![(".".into(), Kind::Directory), ("..".into(), Kind::Directory)];
        match directory {
            Target::Folder(folder) => {
                self.with_catalog(folder, |catalog| self.add_files(folder, catalog, &mut names))?
            }
            Target::Dir(place) => self.add_keys(place, &mut names)?,
            Target::Log(file) => names.extend(file.children()?),
            Target::Control(_) => names.extend(ControlFile::FILES.map(|(name, _)| (name.into(), Kind::File))),
            _ => return Err(ErrorKind::NotDirectory.into()),
        }
        let overlay = self.table.lock().node(id)?.overlay.clone();
        if !overlay.is_empty() {
            names.retain(|(name, _)| !overlay.contains_key(name));
            names.extend(overlay.into_iter().filter_map(|(name, overlay)| match overlay {
                Overlay::File(scratch) => Some((name, scratch.facts().kind)),
                Overlay::Hidden { .. } => None,
            }));
        }
        Ok(names)
    }

    fn add_keys(&self, place: &Place, names: &mut Names) -> Result<()> {
        let kind = |value: &Value| if value.is_container() { Kind::Directory } else { Kind::File };
        place.hash.read(|root| match root.at(&place.path) {
            Some(Value::Map(map)) => names.extend(
                map.iter().map(|(key, value)| (self.long_names.name_of(key, map).into_owned().into(), kind(value))),
            ),
            Some(Value::List(list)) => {
                names.extend(list.numbered().map(|(number, item)| (number.to_string().into(), kind(item))))
            }
            Some(_) if place.path.is_empty() => names.push((TOP_SCALAR.into(), Kind::File)),
            _ => {}
        })
    }

    fn add_files(&self, folder: &Path, catalog: &mut Catalog<'_>, names: &mut Names) {
        let mut log_directories: HashSet<OsString> = HashSet::new();
        for file in catalog.file_names() {
            match (catalog.class(&file), file.to_str()) {
                (Some(Class::Hash(codec)), Some(file)) => add_hash(catalog, file, &codec, names),
                (Some(Class::Log), Some(log)) => {
                    names.push((log.into(), Kind::File));
                    let directories =
                        [INBOX_SUFFIX, POSITIONS_SUFFIX].map(|suffix| OsString::from(format!("{log}{suffix}")));
                    log_directories.extend(directories.into_iter().filter(|name| !catalog.has(name)));
                }
                (Some(Class::Folder), _) => names.push((file, Kind::Directory)),
                (Some(Class::Lock) | None, _) => {}
                _ if catalog.kind(&file) == Some(EntryKind::File) => names.push((file, Kind::File)),
                _ => names.extend(self.plain_facts(&folder.join(&file), 0).ok().map(|facts| (file, facts.kind))),
            }
        }
        // Before the logs, so that `rm -r` finds them still there.
        names.splice(2..2, log_directories.into_iter().map(|name| (name, Kind::Directory)));
    }
}

/// The views come first, so that `rm -r` of a folder reaches them before their hash is gone.
fn add_hash(catalog: &mut Catalog<'_>, file: &str, codec: &Codec, names: &mut Names) {
    let directory = catalog.directory_name(file);
    let own = if directory == file { format!("{file}.{codec}") } else { file.to_owned() };
    let others = registry::LISTED_VIEWS
        .iter()
        .map(|format| format!("{directory}.{}", format.name()))
        .filter(|view| *view != own);
    let views = others.chain([own.clone()]).filter(|view| view.len() <= 255 && (*view == file || !catalog.has(view)));
    names.extend(views.map(|view| (view.into(), Kind::File)));
    names.push((directory.into(), Kind::Directory));
}
