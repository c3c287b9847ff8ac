//! A hash's earlier versions. `recording` tells the store of each. `Timeline` is one file's versions
//! as one user may see them; `listing` describes them, and `undo` brings one back.

mod listing;
mod recording;
mod undo;

use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::sync::Arc;

pub use self::listing::{Change, History, HistoryEntry};
use super::hashes::Hashes;
use crate::error::{Error, ErrorKind, InFile, Result};
use crate::format::{Bytes, Codec, Document};
use crate::store::Access;
use crate::store::archive::{Action, Archive, Past};

const READ: u32 = 4;
const WRITE: u32 = 2;
const SEARCH: u32 = 1;

/// Whether the user who asks has these permission bits on something with this owner and mode.
pub type Rights<'a> = &'a dyn Fn(Access, u32) -> bool;

pub struct Timeline<'a> {
    hashes: &'a Hashes,
    archive: &'a dyn Archive,
    rights: Rights<'a>,
    path: PathBuf,
    codec: Codec,
    /// The file's, or what it last had.
    access: Access,
    /// Latest first.
    versions: Vec<Past>,
}

impl Hashes {
    /// Records what another program has made of a hash's file, whether or not the hash is open.
    pub fn remember(&self, path: &Path, codec: &Codec) {
        self.services.load_and_observe(path, codec);
    }

    /// The same for an ordinary file that the current requester has just written in place.
    pub fn remember_as_requested(&self, path: &Path, codec: &Codec) {
        self.remember(path, codec);
        self.services.name_author(path);
    }

    /// Records `change`, which replaces an ordinary file whole or removes it, and gives whether it did.
    pub fn record(
        &self,
        path: &Path,
        codec: &Codec,
        is_removal: bool,
        change: impl FnOnce() -> Result<bool>,
    ) -> Result<bool> {
        let store = &self.services.store;
        let Ok(Some(old)) = store.load(path) else { return change() };
        let action = if is_removal { Action::Remove(&old) } else { Action::Write(Some(&old)) };
        let (announced, is_done) = (self.services.announce(path, Some(codec), action), change()?);
        if is_done {
            announced.finish((self.keeps_copies() && !is_removal).then(|| store.load(path).ok()?).flatten().as_ref());
        }
        Ok(is_done)
    }

    /// The history of the hash in the file at `path`, which may have been removed.
    pub fn timeline<'a>(&'a self, path: &Path, codec: &Codec, rights: Rights<'a>) -> Result<Timeline<'a>> {
        let (archive, store) = (self.archive()?, &self.services.store);
        for folder in path.ancestors().skip(1) {
            // Whom a folder that is gone kept out is no longer known.
            let closed = store.local_folder().map(|_| closed_folder());
            let access = store.stat(folder)?.map(|meta| meta.access).or(closed);
            access.map_or(Ok(()), |access| require(rights, access, SEARCH)).in_file(path)?;
        }
        if let Some(hash) = self.get(path) {
            // What cannot be committed is no version yet, and must not hide the others.
            let _ = hash.commit_journal();
        }
        self.remember(path, codec);
        let versions = archive.versions(path).in_file(path)?;
        let access = store.stat(path)?.map(|meta| meta.access).or(versions.first().map(|latest| latest.access));
        let access = access.ok_or_else(|| Error::new(ErrorKind::NotFound, "has no history").in_file(path))?;
        require(rights, access, READ).in_file(path)?;
        Ok(Timeline { hashes: self, archive, rights, path: path.to_owned(), codec: codec.clone(), access, versions })
    }

    /// The file and codec of the hash that was last removed from `folder` with this name, be it the
    /// name of its directory, of its file or of a view.
    pub fn removed_hash(&self, folder: &Path, name: &OsStr) -> Result<Option<(PathBuf, Codec)>> {
        let archive = self.archive()?;
        let split = |name: &OsStr| Codec::split_name(name.to_str()?).map(|(stem, codec)| (stem.to_owned(), codec));
        let stem_of = |name: &OsStr| split(name).map_or(name.to_owned(), |(stem, _)| stem.into());
        let mut files = archive.names_in(folder);
        files.retain(|file| file != name && [name, &stem_of(name)].contains(&stem_of(file).as_os_str()));
        files.push(name.to_owned());
        let mut found = Vec::new();
        for file in files {
            let path = folder.join(&file);
            let versions = if self.services.store.stat(&path)?.is_none() { archive.versions(&path)? } else { continue };
            let recorded = versions.iter().find_map(|version| Codec::from_record(&version.note.as_ref()?.format).ok());
            let codec = recorded.or_else(|| split(&file).map(|(_, codec)| codec));
            found.extend(versions.first().zip(codec).map(|(latest, codec)| ((file == name, latest.time), path, codec)));
        }
        Ok(found.into_iter().max_by_key(|(rank, ..)| *rank).map(|(_, path, codec)| (path, codec)))
    }

    fn archive(&self) -> Result<&dyn Archive> {
        let off = || Error::new(ErrorKind::Unsupported, "this mount keeps no history; mount it with --history N");
        self.services.archive.as_deref().ok_or_else(off)
    }
}

impl Timeline<'_> {
    /// A version that was closed to a user stays so, whatever the file's mode has become.
    fn bytes(&self, version: &Past) -> Result<Bytes> {
        require(self.rights, version.access, READ)?;
        self.archive.bytes(version)
    }

    fn open(&self, version: &Past) -> Result<Arc<dyn Document>> {
        let recorded = version.note.as_ref().and_then(|note| Codec::from_record(&note.format).ok());
        recorded.as_ref().unwrap_or(&self.codec).open(self.bytes(version)?, &self.hashes.services.settings.keyring)
    }
}

/// One that only the daemon's user may enter.
fn closed_folder() -> Access {
    Access { uid: rustix::process::geteuid().as_raw(), gid: rustix::process::getegid().as_raw(), mode: 0o700 }
}

fn require(rights: Rights<'_>, access: Access, bits: u32) -> Result<()> {
    rights(access, bits).then_some(()).ok_or_else(|| Error::new(ErrorKind::Denied, "permission denied"))
}
