//! `Space`: keeps the whole history within its size, without measuring it at every commit.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use super::version_file;

/// What even the smallest version takes, so that their number is bounded too.
const BLOCK_BYTES: u64 = 4096;

pub(super) struct Space {
    limit: u64,
    /// As last measured, which is at first use.
    measured: Option<u64>,
    /// By this mount since then, whatever it has removed meanwhile.
    added: u64,
}

struct Kept {
    /// When it stopped being its file's latest version, or else when it became that.
    last_needed: SystemTime,
    path: PathBuf,
    size: u64,
}

fn taken_by(size: u64) -> u64 {
    size.div_ceil(BLOCK_BYTES).max(1) * BLOCK_BYTES
}

/// What a version of this many bytes takes at most, with its first line.
fn needed_for(bytes: usize) -> u64 {
    taken_by(bytes as u64 + BLOCK_BYTES / 2)
}

impl Space {
    pub fn new(limit: u64) -> Self {
        Self { limit, measured: None, added: 0 }
    }

    pub fn could_hold(&self, bytes: usize) -> bool {
        needed_for(bytes) <= self.limit
    }

    /// Whether a version fits without pushing out another.
    pub fn has_room(&mut self, top: &Path, bytes: usize) -> bool {
        let measured = *self.measured.get_or_insert_with(|| all_in(top).iter().map(|kept| kept.size).sum());
        measured + self.added + needed_for(bytes) <= self.limit
    }

    /// Removes the versions that have been out of use the longest, until one more fits.
    pub fn make_room(&mut self, top: &Path, bytes: usize) {
        // Other mounts add versions too, which only measuring shows.
        let slack = self.limit / 8;
        if !self.has_room(top, bytes) || self.added > slack {
            let mut all = all_in(top);
            all.sort_by_key(|kept| kept.last_needed);
            let mut total: u64 = all.iter().map(|kept| kept.size).sum();
            let wanted = self.limit.saturating_sub(needed_for(bytes).max(slack));
            for kept in all {
                if total > wanted && fs::remove_file(&kept.path).is_ok() {
                    total -= kept.size;
                    let folders = kept.path.ancestors().skip(1).take_while(|folder| *folder != top);
                    let _ = folders.into_iter().try_for_each(remove_if_unused);
                }
            }
            (self.measured, self.added) = (Some(total), 0);
        }
        self.added += needed_for(bytes);
    }
}

/// A locked folder is about to get a version.
fn remove_if_unused(folder: &Path) -> std::io::Result<()> {
    let lock = fs::File::open(folder)?;
    lock.try_lock()?;
    fs::remove_dir(folder)
}

fn all_in(top: &Path) -> Vec<Kept> {
    let (mut all, mut folders) = (Vec::new(), vec![top.to_owned()]);
    while let Some(folder) = folders.pop() {
        let entries = fs::read_dir(&folder).into_iter().flatten().flatten();
        folders.extend(
            entries.filter(|entry| entry.file_type().is_ok_and(|kind| kind.is_dir())).map(|entry| entry.path()),
        );
        let (first, mut replaced_at) = (all.len(), None);
        for path in
            version_file::numbers_in(&folder).into_iter().rev().map(|number| version_file::path_of(&folder, number))
        {
            let Ok((size, Ok(written))) = path.metadata().map(|file| (file.len(), file.modified())) else { continue };
            all.push(Kept { last_needed: replaced_at.replace(written).unwrap_or(written), path, size: taken_by(size) });
        }
        all[first..].reverse();
    }
    all
}
