//! What a `Log` does for its named clients: finding what each has not read, acknowledging reads, and
//! moving a client on request. Every change of a position goes through `Log::update`.

use std::collections::VecDeque;
use std::fs::File;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

use super::backlog::Backlog;
use super::chain::Chain;
use super::folder::PositionFolder;
use super::locate::{Place, Trust};
use super::mark::Mark;
use super::position::Position;
use super::stamp::{self, SECOND};
use super::{Log, Reader, is_client_name};
use crate::error::{Error, ErrorKind, InFile, Result};
use crate::format::Format;

const MAX_RECEIPTS: usize = 1024;

/// What one read of a client covers.
pub struct Receipt {
    client: String,
    session: i32,
    /// The client's record when the read began.
    stored: Option<Position>,
    from: Position,
    to: Position,
    late_end: Option<Mark>,
    is_empty: bool,
    pub is_complete: AtomicBool,
}

/// The latest read of each client by each session, oldest first.
#[derive(Default)]
pub struct Receipts(VecDeque<Arc<Receipt>>);

impl Receipts {
    pub fn add(&mut self, receipt: Arc<Receipt>) {
        self.0.retain(|other| (other.session, &other.client) != (receipt.session, &receipt.client));
        if self.0.len() >= MAX_RECEIPTS {
            self.0.pop_front();
        }
        self.0.push_back(receipt);
    }

    fn latest(&self, client: &str, session: i32) -> Option<Arc<Receipt>> {
        self.0.iter().find(|receipt| receipt.session == session && receipt.client == client).cloned()
    }

    fn forget(&mut self, client: &str) {
        self.0.retain(|receipt| receipt.client != client);
    }
}

impl Log {
    /// The bytes that a read of the client would give now.
    pub fn lag(&self, client: &str) -> Result<u64> {
        Ok(self.backlog(client, &self.records(client)?, None)?.length())
    }

    /// Opens the client's unacknowledged lines, decoded if there is a `view`. `session` is the
    /// caller's, and connects this read to a later acknowledgement through another reader.
    pub fn read_client(&self, client: &str, view: Option<&'static dyn Format>, session: i32) -> Result<Reader> {
        let records = self.records(client)?;
        let mut backlog = self.backlog(client, &records, None)?;
        let receipt = Receipt {
            client: client.to_owned(),
            session,
            stored: records.first().cloned(),
            from: backlog.start_position()?,
            to: backlog.position_at(backlog.length())?,
            late_end: backlog.late_end(),
            is_empty: backlog.length() == 0,
            is_complete: AtomicBool::new(false),
        };
        Reader::new(self.clone(), backlog, view, Some(Arc::new(receipt)))
    }

    /// Makes an unknown client exist, at the top of the current file.
    pub fn touch_client(&self, client: &str) -> Result<()> {
        self.update(client, |records| match records {
            Ok([]) => self.backlog(client, &[], None)?.position_at(0).map(Some),
            _ => Ok(None),
        })
    }

    /// Obeys what was written to a position file: `+N`, `first`, `begin`, `end` or a saved copy.
    pub fn move_client(&self, client: &str, command: &[u8]) -> Result<()> {
        self.move_client_for(client, command, None)
    }

    /// As `move_client`. With a `session`, `+N` counts the lines that its latest read gave, even if a
    /// late writer has since put others before them.
    pub fn move_client_for(&self, client: &str, command: &[u8], session: Option<i32>) -> Result<()> {
        let word = command.trim_ascii();
        let count = word.strip_prefix(b"+").and_then(|digits| std::str::from_utf8(digits).ok()?.parse().ok());
        if let Some(count) = count {
            let latest = session.and_then(|session| self.shared.receipts.lock().latest(client, session));
            return self
                .update(client, |records| self.after_lines(client, records?, count, latest.as_deref()).map(Some));
        }
        let saved = match word {
            b"first" | b"begin" | b"end" => Vec::new(),
            _ => Position::parse_all(command).map_err(|_| {
                Error::invalid("write +N, first, begin, end or a saved copy of the position file")
                    .in_file(self.position_path(client))
            })?,
        };
        self.update(client, |_| {
            let mut backlog = Chain::settled(&self.shared.files, |chain| {
                let place = match word {
                    b"first" => self.top(chain).map(|_| Place { index: 0, offset: 0, previous: None })?,
                    b"begin" | b"end" => self.top(chain)?,
                    _ => chain.find_any(&saved, Trust::Content)?.ok_or_else(|| self.lost(client))?,
                };
                Backlog::new(&self.shared.files, chain, place, None)
            })?;
            backlog.position_at(if word == b"end" { backlog.length() } else { 0 }).map(Some)
        })?;
        self.shared.receipts.lock().forget(client);
        Ok(())
    }

    pub fn forget_client(&self, client: &str) -> Result<()> {
        check_name(client)?;
        let _turn = self.shared.positions.lock();
        let folder = PositionFolder::open(self.path())?.ok_or(ErrorKind::NotFound)?;
        folder.lock(self.position_deadline())?;
        self.shared.receipts.lock().forget(client);
        folder.remove(client)
    }

    /// Opens the file that a consumer locks to be the client's only one, making it if need be.
    pub fn client_lock_file(&self, client: &str) -> Result<File> {
        check_name(client)?;
        let access = self.access()?;
        PositionFolder::create(self.path(), access)?.lock_file(client, access)
    }

    /// Acknowledges the read of `own`, or its session's latest if it `has_read` nothing.
    pub(super) fn acknowledge(&self, own: &Arc<Receipt>, has_read: bool) -> Result<()> {
        let client = &own.client;
        let refuse = |cause: &str| Err(Error::invalid(cause).in_file(self.position_path(client)));
        let latest = if has_read { None } else { self.shared.receipts.lock().latest(client, own.session) };
        let receipt = match latest.as_ref().filter(|_| !own.is_empty) {
            Some(latest) => latest,
            None if has_read || own.is_empty => own,
            None => return refuse("nothing acknowledged: this terminal or job has not read the client's lines"),
        };
        if !receipt.is_empty && !receipt.is_complete.load(Ordering::Acquire) {
            return refuse("nothing acknowledged: the read stopped before the end; read it all, or write +N here");
        }
        self.update(client, |records| {
            let records = records?;
            let moved = || refuse("nothing acknowledged: the client was moved back or removed since; read again");
            let Some(current) = records.first() else {
                return if receipt.stored.is_some() { moved().map(|()| None) } else { Ok(Some(receipt.to.clone())) };
            };
            if receipt.stored.as_ref().is_some_and(|stored| stored.is_same_place(current)) {
                return Ok(Some(receipt.to.clone()));
            }
            Chain::settled(&self.shared.files, |chain| {
                let now = chain.find_any(records, Trust::Identity)?.ok_or_else(|| self.lost(client))?;
                let (from, to) =
                    (chain.find(&receipt.from, Trust::Identity)?, chain.find(&receipt.to, Trust::Identity)?);
                match to {
                    // A start that is gone was before every file that is left.
                    _ if from.is_some_and(|from| now.is_before(&from)) => moved().map(|()| None),
                    Some(to) if !to.is_before(&now) => Ok(Some(receipt.to.clone())),
                    _ => Ok(None),
                }
            })
        })
    }

    fn after_lines(&self, client: &str, records: &[Position], count: u64, read: Option<&Receipt>) -> Result<Position> {
        let same_file = |late: &Mark| {
            let previous = records.first().and_then(|record| record.previous);
            previous.is_some_and(|previous| previous.file.id == late.file.id || previous.tail == late.tail)
        };
        let late_end = read.and_then(|read| read.late_end).filter(same_file).map(|late| late.offset);
        let mut backlog = self.backlog(client, records, late_end)?;
        let (mut found, mut offset) = (0, 0);
        if count > 0 {
            backlog.scan_lines(|end| {
                (found, offset) = (found + 1, end);
                found < count
            })?;
        }
        if found < count {
            let cause = format!("cannot acknowledge {count} lines, as only {found} are unread");
            return Err(Error::invalid(cause).in_file(self.position_path(client)));
        }
        backlog.position_at(offset)
    }

    /// Stores the position that `decide` gives, if any. It is shown the client's records, or why
    /// they cannot be read.
    fn update(&self, client: &str, decide: impl FnOnce(Result<&[Position]>) -> Result<Option<Position>>) -> Result<()> {
        check_name(client)?;
        let _turn = self.shared.positions.lock();
        let access = self.access()?;
        let folder = PositionFolder::create(self.path(), access)?;
        folder.lock(self.position_deadline())?;
        let records = self.records(client);
        let Some(mut position) = decide(records.as_deref().map_err(Error::clone))? else { return Ok(()) };
        let records = records.unwrap_or_default();
        if let Some(current) = records.first() {
            if current.is_same_place(&position) {
                return Ok(());
            }
            // Perl may check that this is spelled as it spells it.
            if current.log_file.rsplit(|&byte| byte == b'/').next()
                == position.log_file.rsplit(|&byte| byte == b'/').next()
            {
                position.log_file.clone_from(&current.log_file);
            }
        }
        // A position must not reach the disk before the lines that it counts.
        self.sync_files(|file| Some(file.stamp.id.inode) == position.inode)?;
        folder.replace(client, &position.render_over(&records, stamp::now() / SECOND), access)
    }

    /// None for an unknown client, or for an empty file such as `touch` makes in the store.
    fn records(&self, client: &str) -> Result<Vec<Position>> {
        match self.position_text(client)?.filter(|text| !text.is_empty()) {
            Some(text) => Position::parse_all(&text)
                .map_err(|error| error.with_kind(ErrorKind::Unavailable).with_advice(self.how_to_reset(client)))
                .in_file(self.position_path(client)),
            None => Ok(Vec::new()),
        }
    }

    fn backlog(&self, client: &str, records: &[Position], late_end: Option<u64>) -> Result<Backlog> {
        Chain::settled(&self.shared.files, |chain| {
            let place = match records {
                [] => self.top(chain)?,
                _ => chain.find_any(records, Trust::Identity)?.ok_or_else(|| self.lost(client))?,
            };
            Backlog::new(&self.shared.files, chain, place, late_end)
        })
    }

    /// The top of the current file, or where that will be if rotation has left none.
    pub(super) fn top(&self, chain: &mut Chain<'_>) -> Result<Place> {
        let last = chain.generations.len().checked_sub(1).ok_or(ErrorKind::NotFound).in_file(self.path())?;
        let offset = if chain.generations[last].is_current() { 0 } else { chain.end(last)? };
        chain.place(last, offset)
    }

    fn lost(&self, client: &str) -> Error {
        let cause = "the file of this position is gone: it was removed, overwritten or rotated out of the log's \
                     folder, and unread lines may have gone with it";
        Error::new(ErrorKind::Unavailable, cause)
            .with_advice(self.how_to_reset(client))
            .in_file(self.position_path(client))
    }

    fn how_to_reset(&self, client: &str) -> String {
        let name = self.path().file_name().unwrap_or_default().display();
        format!("to reset, write first, begin or end to {name}.pos/{client} in the mount")
    }

    /// Another mount holds this lock only for one update, so even `--lock-timeout 0` waits a little.
    fn position_deadline(&self) -> Instant {
        super::deadline(self.shared.lock_timeout.max(super::chain::STEP_TIME))
    }
}

pub fn check_name(client: &str) -> Result<()> {
    if is_client_name(client) {
        return Ok(());
    }
    Err(Error::invalid("a client's name is up to 200 letters, digits, _ and -"))
}
