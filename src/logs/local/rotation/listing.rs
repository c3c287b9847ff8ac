//! `Lister`: finds the files that are named like rotated files of a log: beside it, in the folders
//! that `--olddir` names, and around the file that it is a link to.

use std::collections::{HashMap, HashSet};
use std::ffi::{OsStr, OsString};
use std::fs;
use std::io::ErrorKind::{NotADirectory, NotFound};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirEntryExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use rustix::fs::{AtFlags, CWD, StatxFlags, statx};
use xxhash_rust::xxh3::xxh3_64;

use super::generation::{Claim, Generation, Name, Scheme, folder_of};
use super::tag::Tag;
use crate::error::{InFile, Result};
use crate::logs::local::file::stamp::Stamp;

/// Also those we cannot read, so that such a file is reported instead of passed over.
const COMPRESSED: &[&str] = &["gz", "zst", "zstd", "xz", "bz2", "lz4", "lzma", "lzo", "lz", "br", "zip", "Z"];

type Named = (PathBuf, Arc<Name>);
/// By folder and by the start of the names.
type Folders = HashMap<(PathBuf, Vec<u8>), (Stamp, Arc<[OsString]>)>;

pub struct Lister {
    log: PathBuf,
    /// As the user gave them: absolute, or relative to the log's folder.
    old_folders: Vec<PathBuf>,
    /// Spares a large folder from being read again while it is unchanged.
    folders: Mutex<Folders>,
    /// The log's other name, and its inode. It outlasts the moment in which a link is made anew.
    target: Mutex<Option<(PathBuf, u64)>>,
}

impl Lister {
    pub fn new(log: PathBuf, old_folders: Vec<PathBuf>) -> Self {
        Self { log, old_folders, folders: Mutex::default(), target: Mutex::default() }
    }

    /// The files by path, then the current one; and the stamp of the log's folder. Rotated files are
    /// never symlinks, which could lead out of the store.
    pub fn list(&self) -> Result<(Vec<Generation>, Stamp)> {
        let (home, own) = (folder_of(&self.log), self.log.file_name().unwrap_or_default());
        let stamp = Stamp::from(fs::metadata(home).in_file(home)?);
        let mut named = self.named_after(own, Path::new(""), Claim::Certain)?;
        for folder in &self.old_folders {
            named.extend(self.named_after(own, folder, Claim::Declared)?);
        }
        let current = file_at(&self.log, fs::metadata(&self.log))?;
        if let Some(target) = self.target(current.as_ref())
            && !named.iter().any(|(path, _)| *path == home.join(&target))
        {
            named.extend(self.named_like(&target)?);
        }
        // A folder can be reached in two ways, and the first name that a file got is the surest.
        let mut seen = HashSet::new();
        let mut generations = Vec::new();
        for (path, name) in named {
            let Some(metadata) = file_at(&path, fs::symlink_metadata(&path))? else { continue };
            if path != self.log && seen.insert((metadata.dev(), metadata.ino())) {
                generations.push(Generation { path, name: Some(name), stamp: metadata.into() });
            }
        }
        generations.sort_by(|one, other| one.path.as_os_str().cmp(other.path.as_os_str()));
        let current = current.map(|file| Generation { path: self.log.clone(), name: None, stamp: file.into() });
        let current = current.map(|linked| past_stale_link(&generations, &linked).unwrap_or(linked));
        generations.extend(current);
        Ok((generations, stamp))
    }

    pub fn old_folders(&self) -> impl Iterator<Item = PathBuf> {
        self.old_folders.iter().map(|folder| folder_of(&self.log).join(folder))
    }

    /// The symlinks that are named as only rotated files are, each with the file that it leads to.
    pub fn links(&self) -> Vec<(PathBuf, Stamp)> {
        let own = self.log.file_name().unwrap_or_default();
        let folders = [Path::new("")].into_iter().chain(self.old_folders.iter().map(PathBuf::as_path));
        let named = folders.filter_map(|folder| self.named_after(own, folder, Claim::Certain).ok()).flatten();
        let links = named.filter(|(path, name)| name.claim == Claim::Certain && path.is_symlink());
        links
            .filter_map(|(path, _)| Some((path.clone(), path.metadata().ok().filter(fs::Metadata::is_file)?.into())))
            .collect()
    }

    /// Files of this log's name in the folders up to two levels below its own, beside it and above it,
    /// other than those that have such a log themselves.
    pub fn strays(&self) -> Vec<Generation> {
        let (home, own) = (folder_of(&self.log), self.log.file_name().unwrap_or_default());
        let near = folders_in(home);
        let far: Vec<PathBuf> = near.iter().flat_map(|folder| folders_in(folder)).collect();
        let above = home.join("..");
        let around = [near, far, folders_in(&above), vec![above]].concat();
        let logs = around.into_iter().map(|folder| folder.join(own)).filter(|log| !log.exists());
        logs.filter_map(|log| Self::new(log, Vec::new()).list().ok()).flat_map(|(files, _)| files).collect()
    }

    /// All files beside the log whose names start with its own, such as `app.log.bak`.
    pub fn namesakes(&self) -> Vec<Generation> {
        let (home, own) = (folder_of(&self.log), self.log.file_name().unwrap_or_default());
        let namesake = |file: &OsString| {
            let (path, compression) = (home.join(file), without_compression(file.as_bytes()).1);
            let stamp = path.symlink_metadata().ok().filter(fs::Metadata::is_file)?.into();
            let name = Name { tag: Tag::default(), scheme: 0, claim: Claim::Weak, compression };
            Some(Generation { path, name: Some(Arc::new(name)), stamp })
        };
        self.names_in(home, own.as_bytes()).unwrap_or_default().iter().filter_map(namesake).collect()
    }

    /// The files in `folder` whose names are `own` with a tag after it, or before an extension of it.
    fn named_after(&self, own: &OsStr, folder: &Path, most: Claim) -> Result<Vec<Named>> {
        let (own, path) = (own.as_bytes(), folder_of(&self.log).join(folder));
        let dots = || (1..own.len()).filter(|&at| own[at] == b'.');
        let parse = |file: &[u8]| {
            let (plain, compression) = without_compression(file);
            [own.len()].into_iter().chain(dots().rev()).find_map(|at| {
                let text = std::str::from_utf8(plain.strip_prefix(&own[..at])?.strip_suffix(&own[at..])?).ok()?;
                let is_usual = at == own.len() && is_usual_suffix(text);
                let tag = Some(Tag::parse(text)).filter(|tag| is_usual || !tag.is_strange && !text.is_empty())?;
                let claim = match tag.starts_with_date() || tag.is_dot_and_number() {
                    _ if is_usual => most,
                    true if most == Claim::Declared => most,
                    true => Claim::Strong,
                    false => Claim::Weak,
                };
                Some(Name { scheme: scheme_of(folder, &own[..at], &tag), tag, claim, compression })
            })
        };
        // logrotate's `renamecopy` adds `.tmp`, and logback adds digits and `.tmp` while it compresses.
        let in_transit = |file: &[u8]| {
            let marked = file.strip_suffix(b".tmp")?;
            let before = &marked[..marked.iter().rposition(|byte| !byte.is_ascii_digit())? + 1];
            (before == own || parse(before).or_else(|| parse(marked)).is_some()).then(|| Name {
                tag: Tag::default(),
                scheme: 0,
                claim: Claim::InTransit,
                compression: None,
            })
        };
        let names = self.names_in(&path, &own[..dots().next().unwrap_or(own.len())])?;
        let named = names.iter().filter_map(|file| {
            let name = parse(file.as_bytes()).or_else(|| in_transit(file.as_bytes()))?;
            Some((path.join(file), Arc::new(name)))
        });
        Ok(named.collect())
    }

    /// The other name of a log that is a symlink or a hard link, relative to its folder if it is below that.
    fn target(&self, current: Option<&fs::Metadata>) -> Option<PathBuf> {
        let (home, mut known) = (folder_of(&self.log), self.target.lock());
        let Some(current) = current else { return known.clone().map(|(path, _)| path) };
        let found = if self.log.is_symlink() {
            let (real, home) = (self.log.canonicalize().ok()?, home.canonicalize().ok()?);
            Some(real.strip_prefix(home).unwrap_or(&real).to_owned())
        } else if current.nlink() == 1 {
            None
        } else if known.as_ref().is_some_and(|(_, inode)| *inode == current.ino()) {
            return known.clone().map(|(path, _)| path);
        } else {
            [PathBuf::new()].iter().chain(&self.old_folders).find_map(|folder| {
                let mut entries = fs::read_dir(home.join(folder)).ok()?.flatten();
                let other = entries.find(|entry| entry.ino() == current.ino() && entry.path() != self.log)?;
                Some(folder.join(other.file_name()))
            })
        };
        *known = found.clone().map(|path| (path, current.ino()));
        found
    }

    /// The files whose paths differ from `target` only in their date or number.
    fn named_like(&self, target: &Path) -> Result<Vec<Named>> {
        let (home, Some(text)) = (folder_of(&self.log), target.to_str()) else { return Ok(Vec::new()) };
        // A date in the path that leads to the store as well is not the rotator's.
        let real_home = home.canonicalize().in_file(home)?;
        let shared =
            target.ancestors().find(|folder| real_home.starts_with(folder)).map_or(0, |it| it.as_os_str().len());
        let is_number_start =
            |&at: &usize| text.as_bytes()[at].is_ascii_digit() && !text[..at].ends_with(|it: char| it.is_ascii_digit());
        let Some(start) =
            (shared..text.len()).filter(is_number_start).find(|&at| Tag::parse(&text[at..]).starts_with_date())
        else {
            return self.ring_of(target);
        };
        let (folder, prefix) = text[..start].split_at(text[..start].rfind('/').map_or(0, |slash| slash + 1));
        let levels: Vec<Tag> = text[start..].split('/').map(Tag::parse).collect();
        let mut found = vec![(home.join(folder), String::new(), None)];
        for (depth, level) in levels.iter().enumerate() {
            let prefix = if depth == 0 { prefix } else { "" };
            for (parent, tag, _) in std::mem::take(&mut found) {
                if depth > 0 && parent.is_symlink() {
                    continue;
                }
                for file in self.names_in(&parent, prefix.as_bytes())?.iter() {
                    let (plain, compression) = without_compression(&file.as_bytes()[prefix.len()..]);
                    let own = std::str::from_utf8(plain).ok().filter(|own| Tag::parse(own).has_text_of(level));
                    found.extend(own.map(|own| (parent.join(file), format!("{tag}/{own}"), compression)));
                }
            }
        }
        let named = found.into_iter().map(|(path, tag, compression)| {
            let tag = Tag::parse(&tag);
            let scheme = scheme_of(folder.as_ref(), prefix.as_bytes(), &tag);
            (path, Arc::new(Name { tag, scheme, claim: Claim::Strong, compression }))
        });
        Ok(named.collect())
    }

    /// `BASE` and its rotated files, for a link to `BASE` or `BASE.2`.
    fn ring_of(&self, target: &Path) -> Result<Vec<Named>> {
        let is_numbered = target.extension().is_some_and(|last| last.as_bytes().iter().all(u8::is_ascii_digit));
        let base = if is_numbered { target.with_extension("") } else { target.to_owned() };
        let (folder, own) = (base.parent().unwrap_or(Path::new("")), base.file_name().unwrap_or_default());
        let mut named = self.named_after(own, folder, Claim::Strong)?;
        let tag = Tag::zero();
        let name =
            Name { scheme: scheme_of(folder, own.as_bytes(), &tag), tag, claim: Claim::Strong, compression: None };
        named.push((folder_of(&self.log).join(&base), Arc::new(name)));
        Ok(named)
    }

    /// None if there is no such folder.
    fn names_in(&self, folder: &Path, start: &[u8]) -> Result<Arc<[OsString]>> {
        let key = (folder.to_owned(), start.to_vec());
        let stamp = match fs::metadata(folder) {
            Ok(metadata) if metadata.is_dir() => Stamp::from(metadata),
            Err(error) if !matches!(error.kind(), NotFound | NotADirectory) => return Err(error).in_file(folder),
            _ => return Ok(Arc::default()),
        };
        if let Some((_, names)) = self.folders.lock().get(&key).filter(|(then, _)| *then == stamp) {
            return Ok(names.clone());
        }
        // A change within the same tick of the clock would leave the stamp as it is.
        let is_quiet = !stamp.changed_within(Duration::from_secs(2));
        let mut names = Vec::new();
        for entry in fs::read_dir(folder).in_file(folder)? {
            names.extend(Some(entry.in_file(folder)?.file_name()).filter(|name| name.as_bytes().starts_with(start)));
        }
        names.sort();
        let names: Arc<[OsString]> = names.into();
        if is_quiet {
            self.folders.lock().insert(key, (stamp, names.clone()));
        }
        Ok(names)
    }
}

/// The file that is really current, if the rotator has gone on to later dated files without moving
/// its link, as cronolog does unless it is given `--prev-symlink`.
fn past_stale_link(files: &[Generation], linked: &Generation) -> Option<Generation> {
    let is_dated = |file: &&Generation| file.name.as_ref().is_some_and(|name| name.tag.starts_with_date());
    let alias = files.iter().filter(is_dated).find(|file| file.stamp.id == linked.stamp.id)?;
    let later = files.iter().filter(|file| file.is_next_after(alias) && file.stamp.size > 0);
    later.max_by_key(|file| file.stamp.id.born).map(|file| Generation { name: None, ..file.clone() })
}

/// Those on the same file system. Another may be this very mount, so it is not asked anything.
pub fn folders_in(folder: &Path) -> Vec<PathBuf> {
    let device = |path: &Path| {
        let found = statx(CWD, path, AtFlags::STATX_DONT_SYNC | AtFlags::NO_AUTOMOUNT, StatxFlags::empty()).ok()?;
        Some((found.stx_dev_major, found.stx_dev_minor))
    };
    let (own, entries) = (device(folder), fs::read_dir(folder).into_iter().flatten().flatten());
    let folders = entries.filter(|entry| entry.file_type().is_ok_and(|kind| kind.is_dir())).map(|entry| entry.path());
    folders.filter(|path| device(path) == own).collect()
}

fn file_at(path: &Path, metadata: std::io::Result<fs::Metadata>) -> Result<Option<fs::Metadata>> {
    match metadata {
        Err(error) if error.kind() != NotFound => Err(error).in_file(path),
        found => Ok(found.ok().filter(fs::Metadata::is_file)),
    }
}

fn without_compression(name: &[u8]) -> (&[u8], Option<&'static str>) {
    let strip = |known: &&'static str| Some((name.strip_suffix(known.as_bytes())?.strip_suffix(b".")?, Some(*known)));
    COMPRESSED.iter().find_map(strip).unwrap_or((name, None))
}

/// Whether this, after a log's whole name, is a number or date as logrotate writes them.
fn is_usual_suffix(text: &str) -> bool {
    let digits = |text: &str| text.bytes().filter(u8::is_ascii_digit).count();
    // logrotate moves a log aside as `.backup` if a writer made it before logrotate could.
    let date = text.strip_suffix(".backup").unwrap_or(text).strip_prefix(['-', '.', '_']).unwrap_or_default();
    text.strip_prefix('.').is_some_and(|number| !number.is_empty() && digits(number) == number.len())
        || date.starts_with(|first: char| first.is_ascii_digit())
            && digits(date) >= 6
            && date.bytes().all(|byte| byte.is_ascii_digit() || b"-_.:TW".contains(&byte))
}

fn scheme_of(folder: &Path, before_tag: &[u8], tag: &Tag) -> Scheme {
    xxh3_64(&[folder.as_os_str().as_bytes(), before_tag, tag.family().as_bytes()].join(&0)).max(1)
}
