//! `LocalLog`: one path in a local folder, with its rotated files and its clients' position files.

use std::cmp::Ordering;
use std::fs::{self, File, TryLockError};
use std::io::ErrorKind::NotFound;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use super::backlog::{FileBacklog, late_end};
use super::chain::{Chain, Files, STEP_TIME};
use super::folder::PositionFolder;
use super::locate::{Place, Trust};
use super::lock::deadline;
use super::position::Record;
use super::stamp::{self, SECOND};
use super::text::{CurrentFile, last_line, text_meta};
use super::write::Writer;
use crate::error::{ErrorKind, InFile, Result};
use crate::logs::store::{
    Backlog, ConsumerLock, Expected, LineWriter, Position, Start, StoredLog, StoredPosition, Text, TextMeta,
    lost_position,
};
use crate::store::Access;

pub struct LocalLog {
    files: Arc<Files>,
    writer: Arc<Writer>,
    lock_timeout: Duration,
}

impl ConsumerLock for File {}

impl LocalLog {
    pub fn new(path: PathBuf, lock_timeout: Duration) -> Self {
        let files = Arc::new(Files::new(path));
        Self { writer: Arc::new(Writer::new(files.clone(), lock_timeout)), files, lock_timeout }
    }

    /// Opens the file that a consumer locks to be the client's only one, making it if need be.
    pub(crate) fn consumer_lock_file(&self, client: &str) -> Result<File> {
        let access = self.access()?;
        PositionFolder::create(self.path(), access)?.lock_file(client, access)
    }

    fn records(&self, client: &str, position: &Position) -> Result<Vec<Record>> {
        Record::parse_all(&position.0).map_err(|error| lost_position(self.path(), client, error.to_string()))
    }

    fn find(&self, chain: &mut Chain<'_>, client: &str, position: &Position, trust: Trust) -> Result<Place> {
        let cause = "the file of this position is gone: it was removed, overwritten or rotated out of the log's \
                     folder, and unread lines may have gone with it";
        chain
            .find_any(&self.records(client, position)?, trust)?
            .ok_or_else(|| lost_position(self.path(), client, cause))
    }

    /// Another mount holds this lock only for one update, so even `--lock-timeout 0` waits a little.
    fn lock_positions(&self, folder: &PositionFolder) -> Result<()> {
        folder.lock(deadline(self.lock_timeout.max(STEP_TIME)))
    }
}

impl StoredLog for LocalLog {
    fn path(&self) -> &Path {
        &self.files.path
    }

    fn is_local(&self) -> bool {
        true
    }

    fn current(&self) -> Result<Option<TextMeta>> {
        Ok(self.path().metadata().ok().map(|metadata| text_meta(self.path(), &metadata)))
    }

    fn access(&self) -> Result<Access> {
        self.files.access()
    }

    fn create(&self, access: Access) -> Result<u64> {
        self.writer.create(access)
    }

    fn remove(&self) -> Result<()> {
        Ok(fs::remove_file(self.path())?)
    }

    fn open_text(&self, identity: u64) -> Result<Option<Box<dyn Text>>> {
        let file = match File::open(self.path()) {
            Err(error) if error.kind() == NotFound => return Ok(None),
            opened => opened?,
        };
        let is_same = file.metadata()?.ino() == identity;
        Ok(is_same.then(|| Box::new(CurrentFile { file, path: self.path().to_owned() }) as _))
    }

    fn writer(&self) -> Box<dyn LineWriter> {
        Box::new(self.writer.clone())
    }

    fn sync(&self) -> Result<()> {
        self.writer.sync()
    }

    fn sample_line(&self) -> Result<Vec<u8>> {
        Chain::settled(&self.files, last_line)
    }

    fn read(&self, client: &str, start: Start<'_>) -> Result<Box<dyn Backlog>> {
        let late_end = match start {
            Start::Stored { position, earlier: Some(earlier) } => {
                let previous = self.records(client, position)?.first().and_then(|record| record.previous);
                let ends = late_end(earlier).zip(previous);
                ends.filter(|(late, previous)| previous.file.id == late.file.id || previous.tail == late.tail)
                    .map(|(late, _)| late.offset)
            }
            _ => None,
        };
        let backlog = Chain::settled(&self.files, |chain| {
            let place = match start {
                Start::First => chain.newest().map(|_| Place { index: 0, offset: 0, previous: None })?,
                Start::Begin => chain.top()?,
                Start::Text => Place { previous: None, ..chain.top()? },
                Start::End => {
                    let newest = chain.newest()?;
                    let end = chain.end(newest)?;
                    chain.place(newest, end)?
                }
                Start::Stored { position, .. } => self.find(chain, client, position, Trust::Identity)?,
                Start::Saved(position) => self.find(chain, client, position, Trust::Content)?,
            };
            FileBacklog::new(&self.files, chain, place, late_end)
        })?;
        Ok(Box::new(backlog))
    }

    fn clients(&self) -> Result<Vec<String>> {
        PositionFolder::open(self.path())?.map_or(Ok(Vec::new()), |folder| folder.clients())
    }

    fn load_position(&self, client: &str) -> Result<Option<StoredPosition>> {
        let text = PositionFolder::open(self.path())?.map_or(Ok(None), |folder| folder.read(client))?;
        Ok(text.map(|text| StoredPosition { position: Position(text), revision: 0 }))
    }

    fn replace_position(&self, client: &str, expected: Expected<'_>, position: &Position) -> Result<bool> {
        let access = self.access()?;
        let folder = PositionFolder::create(self.path(), access)?;
        self.lock_positions(&folder)?;
        let stored = match (folder.read(client), expected) {
            (stored, Expected::Anything) => stored.unwrap_or_default(),
            (Ok(None), Expected::Absent) => None,
            (Ok(Some(text)), Expected::Version(version)) if text == version.position.0 => Some(text),
            (stored, _) => return stored.map(|_| false),
        };
        let earlier = stored.and_then(|text| Record::parse_all(&text).ok()).unwrap_or_default();
        let mut record = self.records(client, position)?.swap_remove(0);
        if let Some(current) = earlier.first() {
            if current.is_same_place(&record) {
                return Ok(true);
            }
            // Perl may check that this is spelled as it spells it.
            let is_slash = |byte: &u8| *byte == b'/';
            if current.log_file.rsplit(is_slash).next() == record.log_file.rsplit(is_slash).next() {
                record.log_file.clone_from(&current.log_file);
            }
        }
        // A position must not reach the disk before the lines that it counts.
        self.writer.sync_files(|file| Some(file.stamp.id.inode) == record.inode)?;
        folder.replace(client, &record.render_over(&earlier, stamp::now() / SECOND), access).map(|()| true)
    }

    fn remove_position(&self, client: &str) -> Result<()> {
        let folder = PositionFolder::open(self.path())?.ok_or(ErrorKind::NotFound)?;
        self.lock_positions(&folder)?;
        folder.remove(client)
    }

    fn remove_positions_folder(&self) -> Result<()> {
        match fs::remove_dir(PositionFolder::path_for(self.path())) {
            Err(error) if error.kind() == NotFound => Ok(()),
            removed => Ok(removed?),
        }
    }

    fn is_position(&self, text: &[u8]) -> bool {
        Record::parse_all(text).is_ok()
    }

    fn is_same_place(&self, one: &Position, other: &Position) -> bool {
        let parsed = Record::parse_all(&one.0).ok().zip(Record::parse_all(&other.0).ok());
        parsed.is_some_and(|(one, other)| one[0].is_same_place(&other[0]))
    }

    fn compare(&self, client: &str, stored: &Position, other: &Position) -> Result<Option<Ordering>> {
        let other = self.records(client, other)?;
        Chain::settled(&self.files, |chain| {
            let now = self.find(chain, client, stored, Trust::Identity)?;
            Ok(chain.find(&other[0], Trust::Identity)?.map(|other| now.compare(&other)))
        })
    }

    fn position_access(&self, client: &str) -> Result<Option<Access>> {
        Ok(PositionFolder::open(self.path())?.and_then(|folder| folder.access(client)))
    }

    fn positions_access(&self) -> Result<Access> {
        PositionFolder::own_access(self.path())
    }

    fn try_lock_consumer(&self, client: &str) -> Result<Option<Box<dyn ConsumerLock>>> {
        let file = self.consumer_lock_file(client)?;
        match file.try_lock() {
            Ok(()) => Ok(Some(Box::new(file))),
            Err(TryLockError::WouldBlock) => Ok(None),
            Err(TryLockError::Error(error)) => Err(error).in_file(self.path()),
        }
    }
}
