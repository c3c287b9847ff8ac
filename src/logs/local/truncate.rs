//! `copytruncate` through the mount. A log is emptied only if a rotated file holds its lines, and
//! those that came after the copy was made are added to it first.

use std::fs::File;
use std::io::{self, Seek, SeekFrom};
use std::os::unix::fs::OpenOptionsExt;
use std::time::Duration;

use super::file::content::{Content, fill};
use super::file::stamp::{FileId, Stamp};
use super::files::Files;
use super::rotation::generation::{Claim, Generation, folder_of};
use crate::error::{InFile, Result};
use crate::logs::lines::CHUNK_BYTES;
use crate::logs::store::only_appends;

/// How long after a copy was closed the log may be truncated, if it has grown meanwhile.
const COPY_LIFE: Duration = Duration::from_secs(60);

/// `log` is the current file, open for writing. `used` is the copy that allowed the last truncation,
/// and the result the one that allowed this.
pub fn empty_into_copy(files: &Files, log: &File, used: Option<FileId>) -> Result<FileId> {
    let own = Stamp::from(log.metadata()?);
    let mut copies = files.list()?;
    copies.retain(|file| {
        let is_fresh = file.stamp.modified >= own.modified || file.stamp.changed_within(COPY_LIFE);
        let is_other = file.stamp.id != own.id && Some(file.stamp.id) != used && file.claim() != Claim::InTransit;
        is_fresh && is_other && file.stamp.id.born >= own.id.born
    });
    copies.sort_by_key(|file| std::cmp::Reverse((file.stamp.modified, file.stamp.id.born)));
    for copy in copies {
        let Ok(mut content) = files.open(&copy) else { continue };
        let Some(length) = copied_length(&mut content, log).unwrap_or(None) else { continue };
        let is_whole = length == log.metadata()?.len();
        // Nothing is added to what may be another log. An empty file is a copy of anything, so it counts
        // only while its maker has it open.
        if !is_whole
            && (!copy.is_plain()
                || copy.claim() == Claim::Weak
                || length == 0 && content.is_being_written() != Some(true))
        {
            continue;
        }
        content.sync()?;
        File::open(folder_of(&copy.path))?.sync_all()?;
        add_rest(&copy, log, length).in_file(&copy.path)?;
        log.set_len(0)?;
        return Ok(copy.stamp.id);
    }
    Err(only_appends().with_advice("to rotate it, first copy it to a name such as LOG.1, beside it or in an --olddir"))
}

/// The length of `copy`, if `log` starts with all of it.
fn copied_length(copy: &mut Content, log: &File) -> Result<Option<u64>> {
    let (mut theirs, mut ours, mut offset) = (vec![0; CHUNK_BYTES], vec![0; CHUNK_BYTES], 0);
    loop {
        let count = copy.read_at(&mut theirs, offset)?;
        if count == 0 {
            return Ok(Some(offset));
        }
        if fill(log, &mut ours[..count], offset)? < count || ours[..count] != theirs[..count] {
            return Ok(None);
        }
        offset += count as u64;
    }
}

/// Appends to `copy` what `log` holds from `offset` on.
fn add_rest(copy: &Generation, mut log: &File, offset: u64) -> io::Result<()> {
    if log.metadata()?.len() == offset {
        return Ok(());
    }
    let mut file = File::options().append(true).custom_flags(libc::O_NOFOLLOW | libc::O_NONBLOCK).open(&copy.path)?;
    if !copy.is_plain() || Stamp::from(file.metadata()?).id != copy.stamp.id {
        return Err(io::Error::from_raw_os_error(libc::EAGAIN));
    }
    log.seek(SeekFrom::Start(offset))?;
    io::copy(&mut log, &mut file)?;
    file.sync_data()?;
    // Writers outside the mount went on during the sync.
    io::copy(&mut log, &mut file).map(drop)
}
