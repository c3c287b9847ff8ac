//! `LocalLog`: one path in a local folder, with its rotated files and its clients' position files.

use std::cmp::Ordering;
use std::fs::{self, File, TryLockError};
use std::io::ErrorKind::NotFound;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use super::backlog::{FileBacklog, late_end, rotated_ends};
use super::chain::Chain;
use super::file::lock::deadline;
use super::file::stamp::{self, SECOND, STEP_TIME, Stamp};
use super::files::Files;
use super::folder::{PositionFolder, first_read_name};
use super::locate::{Place, Trust};
use super::members::{Clues, Wanted};
use super::position::Record;
use super::text::{CurrentFile, last_line, text_meta};
use super::verify::OLDDIR_ADVICE;
use super::write::Writer;
use crate::error::{ErrorKind, InFile, Result};
use crate::logs::store::{
    Backlog, ConsumerLock, Expected, LineWriter, Position, Start, StoredLog, StoredPosition, Text, TextMeta,
    lost_position,
};
use crate::store::Access;

#[derive(Clone, Default)]
pub struct LocalOptions {
    pub lock_timeout: Duration,
    /// Where else rotated files go: absolute, or relative to each log's folder.
    pub old_folders: Vec<PathBuf>,
    /// Whether even a read must leave the store as it is.
    pub is_read_only: bool,
}

pub struct LocalLog {
    files: Arc<Files>,
    writer: Arc<Writer>,
    lock_timeout: Duration,
    is_read_only: bool,
}

impl ConsumerLock for File {}

impl LocalLog {
    pub fn new(path: PathBuf, options: &LocalOptions) -> Self {
        let LocalOptions { lock_timeout, is_read_only, .. } = *options;
        let files = Arc::new(Files::new(path, options.old_folders.clone(), is_read_only));
        Self { writer: Arc::new(Writer::new(files.clone(), lock_timeout)), files, lock_timeout, is_read_only }
    }

    /// Opens the file that a consumer locks to be the client's only one, making it if need be.
    pub(crate) fn consumer_lock_file(&self, client: &str) -> Result<File> {
        let access = self.access()?;
        PositionFolder::create(self.path(), access)?.lock_file(client, access)
    }

    /// Has the witness watch the log for its clients, before any of them is used.
    pub(super) fn watch(&self) -> Result<()> {
        let Some(folder) = PositionFolder::open(self.path())? else { return Ok(()) };
        let now = Stamp::from(self.path().metadata()?);
        let first_reads = folder.first_readers()?.into_iter().map(|client| first_read_name(&client));
        for name in folder.clients()?.into_iter().chain(first_reads) {
            let mark = folder.read(&name).ok().flatten().and_then(|text| Record::parse_all(&text).ok()?[0].mark);
            // If it is empty again, lines may have come and gone, and later ones would prove nothing.
            if let Some(empty) = mark.filter(|mark| mark.is_blank()).map(|mark| mark.file)
                && empty.id == now.id
                && (now.size > 0 || now.modified == empty.modified)
            {
                self.files.witness.watch(self.path(), empty);
            }
        }
        self.files.witness.follow(now.id);
        Ok(())
    }

    fn records(&self, client: &str, position: &Position) -> Result<Vec<Record>> {
        Record::parse_all(&position.0).map_err(|error| lost_position(self.path(), client, error.to_string()))
    }

    fn find(&self, chain: &mut Chain<'_>, client: &str, records: &[Record], trust: Trust) -> Result<Place> {
        let Some(place) = chain.find_any(records, trust)? else {
            let cause = "the file of this position is gone: it was removed, overwritten or rotated out of the log's \
                         folder, and unread lines may have gone with it";
            return Err(lost_position(self.path(), client, format!("{cause}; {OLDDIR_ADVICE}")));
        };
        let Record { mark: Some(mark), previous, .. } = &records[0] else { return Ok(place) };
        let doubt = chain.doubt_about(place.index, mark, previous.as_ref())?;
        doubt.map_or(Ok(place), |cause| Err(lost_position(self.path(), client, cause)))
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
        fs::remove_file(self.path())?;
        // Mere looks at the log must not leave a folder behind it.
        if PositionFolder::open(self.path()).ok().flatten().is_some_and(|it| it.forget_first_reads().unwrap_or(false)) {
            let _ = fs::remove_dir(PositionFolder::path_for(self.path()));
        }
        Ok(())
    }

    fn empty(&self) -> Result<()> {
        self.writer.empty().in_file(self.path())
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
        Chain::settled(&self.files, &Clues::wanting(Wanted::Likely), last_line)
    }

    fn read(&self, client: &str, start: Start<'_>) -> Result<Box<dyn Backlog>> {
        let records = match start {
            Start::Stored { position, .. } | Start::Saved(position) => self.records(client, position)?,
            _ => Vec::new(),
        };
        let late_end = match start {
            Start::Stored { earlier: Some(earlier), .. } => {
                let ends = late_end(earlier).zip(records[0].previous);
                ends.filter(|(late, previous)| previous.file.id == late.file.id || previous.tail == late.tail)
                    .map(|(late, _)| late.offset)
            }
            _ => None,
        };
        let earlier = match start {
            Start::Stored { earlier: Some(earlier), .. } => rotated_ends(earlier),
            _ => Vec::new(),
        };
        let is_own =
            |saved| self.load_position(client).ok().flatten().is_some_and(|it| self.is_same_place(&it.position, saved));
        let clues = match start {
            Start::First => Clues { waived: stamp::now(), ..Clues::wanting(Wanted::Likely) },
            Start::Saved(saved) if is_own(saved) => Clues { waived: stamp::now(), ..Clues::of(records.first()) },
            _ => Clues::of(records.first()),
        };
        let backlog = Chain::settled(&self.files, &clues, |chain| {
            let place = match start {
                Start::First => chain.newest().map(|_| Place { index: 0, offset: 0, previous: None })?,
                Start::Begin => chain.top()?,
                Start::Text => Place { previous: None, ..chain.top()? },
                Start::End => {
                    let newest = chain.newest()?;
                    let end = chain.end(newest)?;
                    chain.place(newest, end)?
                }
                Start::Stored { .. } => self.find(chain, client, &records, Trust::Identity)?,
                Start::Saved(_) => self.find(chain, client, &records, Trust::Content)?,
            };
            FileBacklog::new(&self.files, chain, place, late_end, &earlier)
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
        folder.replace(client, &record.render_over(&earlier, stamp::now() / SECOND), access)?;
        if earlier.is_empty() {
            folder.forget_first_read(client);
        }
        Ok(true)
    }

    fn first_read(&self, client: &str) -> Result<Option<Position>> {
        let text =
            PositionFolder::open(self.path())?.map_or(Ok(None), |folder| folder.read(&first_read_name(client)))?;
        Ok(text.map(Position))
    }

    fn keep_first_read(&self, client: &str, position: &Position) -> Result<()> {
        if self.is_read_only {
            return Ok(());
        }
        let (access, name) = (self.access()?, first_read_name(client));
        let folder = PositionFolder::create(self.path(), access)?;
        self.lock_positions(&folder)?;
        if folder.read(&name)?.is_some() || folder.read(client)?.is_some_and(|text| !text.is_empty()) {
            return Ok(());
        }
        folder.replace(&name, &position.0, access)
    }

    fn remove_position(&self, client: &str) -> Result<()> {
        let folder = PositionFolder::open(self.path())?.ok_or(ErrorKind::NotFound)?;
        self.lock_positions(&folder)?;
        folder.forget_first_read(client);
        folder.remove(client)
    }

    fn remove_positions_folder(&self) -> Result<()> {
        PositionFolder::open(self.path())?.map(|folder| folder.forget_first_reads()).transpose()?;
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
        let (stored, other) = (self.records(client, stored)?, self.records(client, other)?);
        Chain::settled(&self.files, &Clues::of([&stored[0], &other[0]]), |chain| {
            let now = self.find(chain, client, &stored, Trust::Identity)?;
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
