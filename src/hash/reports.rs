//! `Reports`: recent refusals and warnings, for `MNT/.persistfs/errors`, `persistfs status` and the
//! log, and the kept copies of saves that were refused.
//!
//! Both are bounded, and a program that fails in a loop must not push out what a person is looking
//! for. So a repeat takes no more room, and whoever has more than a share of the room gives way first.

use std::collections::{HashMap, VecDeque};
use std::fmt::Display;
use std::fs::{self, File};
use std::hash::Hash;
use std::io::Write;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use parking_lot::Mutex;

use crate::error::Error;
use crate::store::local::workspace::Area;

const MAX_REPORTS: usize = 200;
/// How many lines the very same report may have.
const MAX_REPEATS: usize = 5;
const MAX_NAME_CHARACTERS: usize = 40;
/// One source's share of a bound is this fraction of it.
const SHARES: u64 = 5;

/// A kind of copy in `rejected`. Each has its own bounds.
#[derive(PartialEq)]
struct Quota {
    prefix: &'static str,
    files: u64,
    bytes: u64,
}

const REFUSED: Quota = Quota { prefix: "", files: 100, bytes: 256 << 20 };
const REPLACED: Quota = Quota { prefix: "replaced-", files: 100, bytes: 64 << 20 };

#[derive(Clone, serde::Serialize, serde::Deserialize)]
pub struct Report {
    /// RFC 3339, in UTC.
    pub time: String,
    pub message: String,
    /// Where the refused text is.
    pub kept: Option<PathBuf>,
    /// Besides root and the daemon's user, only this user sees the report.
    #[serde(skip)]
    uid: u32,
}

pub struct Reports {
    recent: Mutex<VecDeque<Report>>,
    copies: Option<Area>,
}

impl Reports {
    /// Copies are kept under `folder`, if there is one.
    pub fn new(folder: Option<&Path>) -> Self {
        Self { recent: Mutex::default(), copies: folder.map(|folder| Area::new(folder, "rejected")) }
    }

    /// Records a refusal that concerns user `uid`, and keeps `text` unless it is secret.
    pub fn refuse(&self, error: &Error, uid: u32, text: Option<(&Path, &[u8])>, is_secret: bool) {
        let kept = text.filter(|(_, text)| !is_secret && !text.is_empty()).and_then(|(name, text)| {
            self.keep(name, text, uid)
                .inspect_err(|failure| log::warn!("{}: no copy was kept: {failure}", name.display()))
                .ok()?
        });
        self.add(error.to_string(), kept, uid, is_secret);
    }

    pub fn warn(&self, file: &Path, warning: impl Display, uid: u32, is_secret: bool) {
        self.add(format!("{}: warning: {warning}", file.display()), None, uid, is_secret);
    }

    fn add(&self, message: String, kept: Option<PathBuf>, uid: u32, is_secret: bool) {
        let on_one_line = |character: char| {
            if character.is_control() { character.escape_default().to_string() } else { character.to_string() }
        };
        let message = message.chars().map(on_one_line).collect();
        let report =
            Report { time: humantime::format_rfc3339_seconds(SystemTime::now()).to_string(), message, kept, uid };
        if is_secret {
            // Even a key's name is plaintext, and the log may be written to disk.
            log::warn!("there is a report about an encrypted hash in .persistfs/errors of the mount");
        } else {
            log::warn!("{}", report.text());
        }
        let mut recent = self.recent.lock();
        let is_repeat = |old: &Report| (old.uid, &old.message, &old.kept) == (uid, &report.message, &report.kept);
        let dropped = if recent.iter().filter(|old| is_repeat(old)).count() >= MAX_REPEATS {
            recent.iter().position(is_repeat)
        } else {
            let sources = recent.iter().map(|old| (old.source(), 1));
            (recent.len() >= MAX_REPORTS).then(|| first_to_go(sources, MAX_REPORTS as u64))
        };
        if let Some(index) = dropped {
            recent.remove(index);
        }
        recent.push_back(report);
    }

    /// Puts `text` in a file that only `uid` may read, and drops older ones over the bounds.
    pub fn keep(&self, name: &Path, text: &[u8], uid: u32) -> std::io::Result<Option<PathBuf>> {
        self.keep_within(&REFUSED, name, text, uid)
    }

    /// Keeps the version that a save replaced, when its writer may have been killed halfway. Most such
    /// saves are good, so this is not reported, and pushes out no refused save. `bytes` must not be secret.
    pub fn keep_replaced(&self, name: &Path, bytes: &[u8], uid: u32) {
        if let Err(failure) = self.keep_within(&REPLACED, name, bytes, uid) {
            log::warn!("{}: no copy of the replaced version was kept: {failure}", name.display());
        }
    }

    fn keep_within(&self, quota: &Quota, name: &Path, text: &[u8], uid: u32) -> std::io::Result<Option<PathBuf>> {
        let Some(area) = &self.copies else { return Ok(None) };
        let name: Vec<char> =
            name.to_string_lossy().chars().map(|c| if c == '/' || c.is_control() { '_' } else { c }).collect();
        let tail: String = name[name.len().saturating_sub(MAX_NAME_CHARACTERS)..].iter().collect();
        let mut older = area.files()?;
        older.retain(|(path, _)| quota_of(path) == quota);
        let is_same = |(path, size): &&(PathBuf, u64)| {
            *size == text.len() as u64 && origin_of(path) == tail && renew_if_same(path, text, uid).unwrap_or(false)
        };
        if let Some((path, _)) = older.iter().find(is_same) {
            return Ok(Some(path.clone()));
        }

        let time = humantime::format_rfc3339_seconds(SystemTime::now()).to_string().replace([':', '-'], "");
        let (mut file, path) =
            area.create(&format!("{}{time}-{:06x}-{tail}", quota.prefix, fastrand::u32(..1 << 24)))?;
        if let Err(error) = file.write_all(text) {
            area.remove(&path)?;
            return Err(error);
        }
        // Only a root daemon can give the file away, and only then need it.
        let _ = std::os::unix::fs::fchown(&file, Some(uid), None);
        while !older.is_empty() {
            let index = if older.len() as u64 >= quota.files {
                first_to_go(older.iter().map(|(old, _)| (origin_of(old), 1)), quota.files)
            } else if older.iter().map(|(_, size)| size).sum::<u64>() + text.len() as u64 > quota.bytes {
                first_to_go(older.iter().map(|(old, size)| (origin_of(old), *size)), quota.bytes)
            } else {
                break;
            };
            area.remove(&older.remove(index).0)?;
        }
        Ok(Some(path))
    }

    pub fn visible_to(&self, uid: u32) -> Vec<Report> {
        let sees_all = uid == 0 || uid == rustix::process::geteuid().as_raw();
        self.recent.lock().iter().filter(|report| sees_all || report.uid == uid).cloned().collect()
    }
}

/// Which of some things, oldest first and each with its source and weight, makes room under `bound`:
/// the oldest of the heaviest source if that has more than its share, and otherwise the oldest of all.
fn first_to_go<S: Hash + Eq>(things: impl Iterator<Item = (S, u64)>, bound: u64) -> usize {
    let mut sources = HashMap::new();
    for (index, (source, weight)) in things.enumerate() {
        sources.entry(source).or_insert((0, index)).0 += weight;
    }
    sources.into_values().max().filter(|(weight, _)| *weight > bound / SHARES).map_or(0, |(_, oldest)| oldest)
}

fn name_of(copy: &Path) -> &str {
    copy.file_name().and_then(|name| name.to_str()).unwrap_or_default()
}

fn quota_of(copy: &Path) -> &'static Quota {
    if name_of(copy).starts_with(REPLACED.prefix) { &REPLACED } else { &REFUSED }
}

/// The end of the name that a copy was kept for.
fn origin_of(copy: &Path) -> &str {
    name_of(copy)[quota_of(copy).prefix.len()..].splitn(3, '-').nth(2).unwrap_or_default()
}

/// Makes a copy the newest one, if it is this user's and holds `text`.
fn renew_if_same(copy: &Path, text: &[u8], uid: u32) -> std::io::Result<bool> {
    let is_theirs = !rustix::process::geteuid().is_root() || copy.metadata()?.uid() == uid;
    let is_same = is_theirs && fs::read(copy)? == text;
    if is_same {
        File::open(copy)?.set_modified(SystemTime::now())?;
    }
    Ok(is_same)
}

impl Report {
    /// The same for reports that differ only in their numbers.
    fn source(&self) -> (u32, String) {
        (self.uid, self.message.replace(|letter: char| letter.is_ascii_digit(), ""))
    }

    pub fn text(&self) -> String {
        self.kept
            .as_ref()
            .map_or_else(|| self.message.clone(), |kept| format!("{} (text kept in {})", self.message, kept.display()))
    }
}
