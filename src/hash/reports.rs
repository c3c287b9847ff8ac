//! `Reports`: recent refusals and warnings, for `MNT/.persistfs/errors`, `persistfs status` and the
//! log, and the kept copies of saves that were refused.

use std::collections::VecDeque;
use std::fmt::Display;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use parking_lot::Mutex;

use crate::error::Error;
use crate::store::local::workspace::Area;

const MAX_REPORTS: usize = 200;
const MAX_COPIES: usize = 100;
const MAX_COPIES_BYTES: u64 = 256 << 20;
const MAX_NAME_CHARACTERS: usize = 40;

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
        if recent.len() == MAX_REPORTS {
            recent.pop_front();
        }
        recent.push_back(report);
    }

    /// Writes `text` to a new file that only `uid` may read, and drops the oldest ones over the bounds.
    pub fn keep(&self, name: &Path, text: &[u8], uid: u32) -> std::io::Result<Option<PathBuf>> {
        let Some(area) = &self.copies else { return Ok(None) };
        let name: Vec<char> =
            name.to_string_lossy().chars().map(|c| if c == '/' || c.is_control() { '_' } else { c }).collect();
        let tail: String = name[name.len().saturating_sub(MAX_NAME_CHARACTERS)..].iter().collect();
        let time = humantime::format_rfc3339_seconds(SystemTime::now()).to_string().replace([':', '-'], "");
        let (mut file, path) = area.create(&format!("{time}-{:06x}-{tail}", fastrand::u32(..1 << 24)))?;
        if let Err(error) = file.write_all(text) {
            area.remove(&path)?;
            return Err(error);
        }
        // Only a root daemon can give the file away, and only then need it.
        let _ = std::os::unix::fs::fchown(&file, Some(uid), None);
        let mut total = 0;
        for (age, (old, size)) in area.files()?.iter().rev().enumerate() {
            total += size;
            if *old != path && (age >= MAX_COPIES || total > MAX_COPIES_BYTES) {
                area.remove(old)?;
            }
        }
        Ok(Some(path))
    }

    pub fn visible_to(&self, uid: u32) -> Vec<Report> {
        let sees_all = uid == 0 || uid == rustix::process::geteuid().as_raw();
        self.recent.lock().iter().filter(|report| sees_all || report.uid == uid).cloned().collect()
    }
}

impl Report {
    pub fn text(&self) -> String {
        self.kept
            .as_ref()
            .map_or_else(|| self.message.clone(), |kept| format!("{} (text kept in {})", self.message, kept.display()))
    }
}
