//! The time in `copytruncate` from the start of the copy to the truncation. A reader would then find
//! the same lines in two files, and what is appended after the copy has ended is destroyed.

use std::fs::{self, File};
use std::io::Seek;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::time::{Duration, Instant};

use super::file::content::fill;
use super::file::stamp::{FileId, PATIENCE, SECOND, STEP_TIME, Stamp, Time};
use super::files::Files;
use super::rotation::generation::{Claim, Generation, folder_of};
use crate::error::{Error, ErrorKind, Result};

/// How long a truncation may take to follow a copy that is closed, as by `cp` in a script.
const TRUNCATE_TIME: Duration = Duration::from_millis(500);
const PAUSE: Duration = Duration::from_millis(1);
const LONGEST_PAUSE: Duration = Duration::from_millis(20);
/// The clock of files advances at least this often, unless it counts whole seconds.
const TICK: Duration = Duration::from_millis(20);

/// The copy of the log that has been begun, if the log has yet to be emptied. An empty file is a copy
/// of anything, so it needs a name with at least this claim.
pub fn copy_under_way(files: &Files, listed: &[Generation], claim_if_empty: Claim) -> Result<Option<Generation>> {
    let [rotated @ .., current] = listed else { return Ok(None) };
    let (own, age) = (current.stamp.id, |file: &&Generation| (file.stamp.id.born, file.stamp.modified));
    let may_be_copy = |file: &&Generation| {
        // Another program's log may be empty and open for as long as it likes.
        let is_named_so = file.stamp.size > 0 || file.claim() >= claim_if_empty;
        let is_rotated = matches!(file.claim(), Claim::Certain | Claim::Declared);
        let is_later = file.stamp.id != own && file.stamp.id.born >= own.born;
        file.is_plain() && is_later && is_named_so && (is_rotated || file.stamp.changed_within(STEP_TIME))
    };
    let is_link = rotated.iter().any(|file| file.stamp.id == own);
    let Some(file) = rotated.iter().filter(may_be_copy).max_by_key(age).filter(|_| !is_link) else { return Ok(None) };
    let Ok(mut copy) = files.open(file) else { return Ok(None) };
    // Opened anew, as the copy may have gone past the length that was measured.
    let (size, mut current) = (copy.stamp.size, files.open(current)?);
    if (copy.head(size)?, copy.before(size)?) != (current.head(size)?, current.before(size)?) {
        return Ok(None);
    }
    let is_under_way = match copy.is_being_written() {
        Some(true) if copy.stamp.id.born > own.born => true,
        // It may have been filled and closed since it was measured.
        Some(false) => size > 0 && copy.stamp.changed_within(TRUNCATE_TIME) || copy.has_grown(),
        _ => copy.stamp.changed_within(STEP_TIME),
    };
    Ok(is_under_way.then(|| Generation { stamp: copy.stamp, ..file.clone() }))
}

/// Stays the same for as long as no file appears that could be a copy of the log.
#[derive(PartialEq)]
struct Surroundings {
    log: FileId,
    arrivals: Option<u64>,
    /// Those whose new files the witness does not count.
    folders: Vec<Stamp>,
}

impl Surroundings {
    fn of(files: &Files, log: FileId) -> Self {
        let (arrivals, home) = (files.witness.arrivals(log), folder_of(&files.path));
        let unwatched = files.lister.old_folders().chain(arrivals.is_none().then(|| home.to_owned()));
        Self { log, arrivals, folders: unwatched.filter_map(|it| Some(it.metadata().ok()?.into())).collect() }
    }

    /// A second change within one tick of the clock would not show.
    fn are_settled(&self) -> bool {
        !self.folders.iter().any(|it| it.changed_within(if it.changed % SECOND == 0 { STEP_TIME } else { TICK }))
    }
}

/// Sees appends through a `copytruncate` that takes no lock.
#[derive(Default)]
pub struct CopyGuard {
    /// When no copy was under way.
    calm: Option<Surroundings>,
}

impl CopyGuard {
    /// How much of `lines`, which were just appended to `log`, is safe. While a copy that lacks them is
    /// under way, that is known only once it has them or the log is emptied. `before` is the log's stamp.
    pub fn safe_length(&mut self, files: &Files, log: &File, before: &Stamp, lines: &[u8]) -> usize {
        // The lines are written, so a folder that cannot be listed is no reason to fail.
        self.follow_copy(files, log, before, lines).unwrap_or(lines.len())
    }

    fn follow_copy(&mut self, files: &Files, mut log: &File, before: &Stamp, lines: &[u8]) -> Result<usize> {
        let surroundings = Surroundings::of(files, before.id);
        if self.calm.as_ref() == Some(&surroundings) {
            return Ok(lines.len());
        }
        let (end, is_settled) = (log.stream_position()?, surroundings.are_settled());
        let start = end.saturating_sub(lines.len() as u64);
        let may_go_on =
            |copy: &Generation| copy.stamp.changed_within(if copy.stamp.size > 0 { PATIENCE } else { STEP_TIME });
        let began = Instant::now();
        // Copying a large log takes long, and needs no close watch.
        let pause = || std::thread::sleep((began.elapsed() / 10).clamp(PAUSE, LONGEST_PAUSE));
        loop {
            let listed = files.list()?;
            let copy = match copy_under_way(files, &listed, Claim::Strong) {
                Err(error) if error.kind() == ErrorKind::Stale && began.elapsed() < PATIENCE => {
                    pause();
                    continue;
                }
                copy => copy?.filter(may_go_on),
            };
            if !holds(log, start, lines)? {
                return copied_length(files, start, lines, before.modified);
            }
            let Some(copy) = copy else {
                let is_just_begun = |file: &Generation| {
                    !file.is_current() && file.stamp.size == 0 && file.stamp.changed_within(STEP_TIME)
                };
                self.calm = (is_settled && !listed.iter().any(is_just_begun)).then_some(surroundings);
                return Ok(lines.len());
            };
            // A truncation through this mount waits for our write, and then adds the lines to the copy itself.
            if copy.stamp.size >= end || is_written_by_us(&copy.path) {
                return Ok(lines.len());
            }
            pause();
        }
    }
}

fn holds(log: &File, start: u64, lines: &[u8]) -> Result<bool> {
    let mut found = vec![0; lines.len()];
    Ok(fill(log, &mut found, start)? == found.len() && found == lines)
}

/// How much of `lines` is in a copy that was written to after `since`, up to the end of a line.
fn copied_length(files: &Files, start: u64, lines: &[u8], since: Time) -> Result<usize> {
    let length_in = |file: &Generation| {
        let found = files.open(file)?.bytes_at(start, lines.len())?;
        let length = memchr::memrchr(b'\n', &found).filter(|_| lines.starts_with(&found));
        Ok::<_, Error>(length.map_or(0, |newline| newline + 1))
    };
    // A compressor may keep only the seconds of a time.
    let is_recent = |time: Time| time >= since || time == since - since % SECOND;
    let deadline = Instant::now() + PATIENCE;
    loop {
        let listed = files.list()?;
        let copies = listed.iter().filter(|file| !file.is_current() && is_recent(file.stamp.modified));
        let lengths: Vec<Result<usize>> = copies.map(length_in).collect();
        // A compressor may have taken the copy away meanwhile. One that is not done has left it in place.
        let has_moved = lengths.iter().any(|it| it.as_ref().is_err_and(|error| error.kind() == ErrorKind::Stale));
        if !has_moved || Instant::now() > deadline {
            return Ok(lengths.into_iter().flatten().max().unwrap_or(0));
        }
        std::thread::sleep(PAUSE);
    }
}

fn is_written_by_us(path: &Path) -> bool {
    let Ok(path) = path.canonicalize() else { return false };
    let mut descriptors = fs::read_dir("/proc/self/fd").into_iter().flatten().flatten();
    descriptors.any(|link| {
        fs::read_link(link.path()).is_ok_and(|target| target == path)
            && link.metadata().is_ok_and(|link| link.permissions().mode() & 0o200 != 0)
    })
}
