//! `Generation`: one file of a log, current or rotated. This module knows the names that rotation
//! gives and the order they stand for; `chain` opens the files.

use std::collections::{BTreeMap, HashSet};
use std::ffi::OsString;
use std::fs;
use std::io::ErrorKind::NotFound;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use parking_lot::Mutex;

use super::stamp::Stamp;
use crate::error::{InFile, Result};

/// Also those we cannot read, so that such a file is reported instead of passed over.
const COMPRESSED: &[&str] = &["gz", "zst", "zstd", "xz", "bz2", "lz4", "lzma", "lzo", "lz", "br", "zip", "Z"];

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Rank {
    /// `LOG-20240131`: later names are newer.
    Dated(String),
    /// `LOG.2`: smaller numbers are newer.
    Numbered(std::cmp::Reverse<u32>),
    Current,
}

#[derive(Clone, Debug)]
pub struct Generation {
    pub path: PathBuf,
    pub rank: Rank,
    /// The extension of a compressed file.
    pub compression: Option<&'static str>,
    pub stamp: Stamp,
}

impl Generation {
    pub fn is_current(&self) -> bool {
        self.rank == Rank::Current
    }

    pub fn is_plain(&self) -> bool {
        self.compression.is_none()
    }

    pub fn number(&self) -> Option<u32> {
        match self.rank {
            Rank::Numbered(number) => Some(number.0),
            _ => None,
        }
    }
}

/// Reads what follows the log's name in the name of a rotated file.
fn parse_suffix(suffix: &[u8]) -> Option<(Rank, Option<&'static str>)> {
    let suffix = std::str::from_utf8(suffix).ok()?;
    let compressed = suffix
        .rsplit_once('.')
        .and_then(|(stem, extension)| Some((stem, *COMPRESSED.iter().find(|known| **known == extension)?)));
    let stem = compressed.map_or(suffix, |(stem, _)| stem);
    let number = stem.strip_prefix('.').filter(|digits| digits.len() < 6 && !digits.starts_with('+'));
    let rank = match number.and_then(|digits| digits.parse().ok()) {
        Some(number) => Rank::Numbered(std::cmp::Reverse(number)),
        None => {
            // logrotate moves a log aside as `.backup` if a writer made it before logrotate could.
            let date = stem.strip_suffix(".backup").unwrap_or(stem).strip_prefix(['-', '.', '_'])?;
            let is_date = date.starts_with(|first: char| first.is_ascii_digit())
                && date.bytes().filter(u8::is_ascii_digit).count() >= 6
                && date.bytes().all(|byte| byte.is_ascii_digit() || b"-_.:TW".contains(&byte));
            is_date.then(|| Rank::Dated(stem.to_owned()))?
        }
    };
    Some((rank, compressed.map(|(_, extension)| extension)))
}

/// Finds a log's files, and spares a large folder from being read again while it is unchanged.
#[derive(Default)]
pub struct Lister {
    names: Mutex<Option<(Stamp, Vec<OsString>)>>,
}

impl Lister {
    /// The log's files by name, and the stamp of their folder. Rotated files are never symlinks,
    /// which could lead out of the store.
    pub fn list(&self, log: &Path) -> Result<(Vec<Generation>, Stamp)> {
        let folder = folder_of(log);
        let stamp = Stamp::from(fs::metadata(folder).in_file(folder)?);
        let own = log.file_name().unwrap_or_default().as_bytes();
        let rank_of = |name: &OsString| parse_suffix(name.as_bytes().strip_prefix(own)?);
        let known = self.names.lock().clone().filter(|(then, _)| *then == stamp);
        let names = match known {
            Some((_, names)) => names,
            None => {
                // A change within the same tick of the clock would leave the stamp as it is.
                let is_quiet = !stamp.changed_within(Duration::from_secs(2));
                let mut names = Vec::new();
                for entry in fs::read_dir(folder).in_file(folder)? {
                    names.extend(Some(entry.in_file(folder)?.file_name()).filter(|name| rank_of(name).is_some()));
                }
                names.sort();
                *self.names.lock() = is_quiet.then(|| (stamp, names.clone()));
                names
            }
        };
        let rotated = names.iter().filter_map(|name| Some((folder.join(name), rank_of(name)?)));
        let mut generations = Vec::new();
        for (path, (rank, compression)) in rotated.chain([(log.to_owned(), (Rank::Current, None))]) {
            match if rank == Rank::Current { fs::metadata(&path) } else { fs::symlink_metadata(&path) } {
                Ok(meta) if meta.is_file() => {
                    generations.push(Generation { path, rank, compression, stamp: meta.into() });
                }
                Err(error) if error.kind() != NotFound => return Err(error).in_file(&path),
                _ => {}
            }
        }
        Ok((generations, stamp))
    }
}

pub fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

/// Whether each number is used once. Otherwise the rotation's settings were changed, and each kind
/// of compression counts on its own.
pub fn has_one_numbering(generations: &[Generation]) -> bool {
    let mut seen = HashSet::new();
    generations.iter().filter_map(Generation::number).all(|number| seen.insert(number))
}

/// Names give the order within one naming scheme, and modification times between schemes.
pub fn oldest_first(generations: Vec<Generation>) -> Vec<Generation> {
    let one_numbering = has_one_numbering(&generations);
    let mut schemes: BTreeMap<String, Vec<Generation>> = BTreeMap::new();
    for generation in generations {
        let scheme = match &generation.rank {
            Rank::Dated(date) => date.replace(|letter: char| letter.is_ascii_digit(), "0"),
            Rank::Numbered(_) => generation.compression.filter(|_| !one_numbering).unwrap_or("plain").to_owned(),
            Rank::Current => String::new(),
        };
        schemes.entry(scheme).or_default().push(generation);
    }
    let current = schemes.remove("").unwrap_or_default();
    let mut schemes: Vec<Vec<Generation>> = schemes.into_values().collect();
    for scheme in &mut schemes {
        scheme.sort_by(|one, other| (&other.rank, other.stamp.modified).cmp(&(&one.rank, one.stamp.modified)));
    }
    let next_oldest = || {
        let age = |oldest: &Generation| (oldest.stamp.modified, oldest.rank.clone(), oldest.is_plain());
        schemes.iter_mut().filter(|scheme| !scheme.is_empty()).min_by_key(|scheme| scheme.last().map(age))?.pop()
    };
    std::iter::from_fn(next_oldest).chain(current).collect()
}
