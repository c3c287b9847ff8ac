//! `Clients`: a log's named clients, wherever it is stored. It finds what each has not read,
//! acknowledges reads, and moves a client on request.
//!
//! A script reads through one handle and acknowledges through another, so each read leaves a
//! `Receipt`. An acknowledgement moves the client to the end of a receipt, but only forwards and never
//! over lines that this read did not give. Other mounts move the same clients, so each change is
//! decided on one stored position and takes effect only if that still stands.

use std::cmp::Ordering::{Greater, Less};
use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;

use super::lines::Lines;
use super::names::check_client_name;
use super::store::{Expected, Extent, Position, Start, StoredLog, StoredPosition, position_path};
use crate::error::{Error, Result};

const MAX_RECEIPTS: usize = 1024;

/// What one read of a client covers.
pub struct Receipt {
    client: String,
    session: i32,
    /// The client's position when the read began.
    stored: Option<Position>,
    /// Whether the client had neither that nor an earlier read.
    is_first: bool,
    from: Position,
    to: Position,
    extent: Extent,
    is_empty: bool,
    pub is_complete: AtomicBool,
}

/// The latest read of each client by each session, oldest first.
#[derive(Default)]
struct Receipts(VecDeque<Arc<Receipt>>);

impl Receipts {
    fn add(&mut self, receipt: Arc<Receipt>) {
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

pub struct Clients {
    pub log: Arc<dyn StoredLog>,
    /// Held while a position changes, so that our own changes do not conflict.
    changing: Mutex<()>,
    receipts: Mutex<Receipts>,
}

impl Clients {
    pub fn new(log: Arc<dyn StoredLog>) -> Self {
        Self { log, changing: Mutex::default(), receipts: Mutex::default() }
    }

    pub fn load(&self, client: &str) -> Result<Option<StoredPosition>> {
        check_client_name(client)?;
        self.log.load_position(client)
    }

    pub fn lag(&self, client: &str) -> Result<u64> {
        Ok(self.unread(client, place_of(&self.load(client)?), None)?.length())
    }

    pub fn open(&self, client: &str, session: i32) -> Result<(Lines, Arc<Receipt>)> {
        let stored = place_of(&self.load(client)?).cloned();
        let mut lines = self.unread(client, stored.as_ref(), None)?;
        let length = lines.length();
        let receipt = Receipt {
            client: client.to_owned(),
            session,
            is_first: stored.is_none() && self.log.first_read(client)?.is_none(),
            stored,
            from: lines.backlog.start_position()?,
            to: lines.backlog.position_at(length)?,
            extent: lines.backlog.extent(),
            is_empty: length == 0,
            is_complete: AtomicBool::new(false),
        };
        Ok((lines, Arc::new(receipt)))
    }

    /// Makes this its session's latest read.
    pub fn note_read(&self, receipt: Arc<Receipt>) {
        self.receipts.lock().add(receipt);
    }

    /// A new client starts at the top of `LOG`. If it dies before it acknowledges, and rotation then
    /// moves that top, it must still get the same lines again.
    pub fn keep_first_read(&self, receipt: &Receipt) {
        if receipt.is_first
            && let Err(error) = self.log.keep_first_read(&receipt.client, &receipt.from)
        {
            // Its acknowledgement will meet the same fault, and a look needs none.
            log::warn!("the start of client {} was not kept: {error}", receipt.client);
        }
    }

    pub fn touch(&self, client: &str) -> Result<()> {
        self.update(client, |stored| match stored {
            None => self.unread(client, None, None)?.backlog.position_at(0).map(Some),
            Some(_) => Ok(None),
        })
    }

    pub fn obey(&self, client: &str, command: &[u8], session: Option<i32>) -> Result<()> {
        check_client_name(client)?;
        let word = command.trim_ascii();
        let count = word.strip_prefix(b"+").and_then(|digits| std::str::from_utf8(digits).ok()?.parse().ok());
        if let Some(count) = count {
            let latest = session.and_then(|session| self.receipts.lock().latest(client, session));
            let earlier = latest.as_ref().map(|receipt| &receipt.extent);
            return self.update(client, |stored| self.after_lines(client, stored, count, earlier).map(Some));
        }
        let saved = Position(command.to_vec());
        let start = match word {
            b"first" => Start::First,
            b"begin" => Start::Begin,
            b"end" => Start::End,
            _ if self.log.is_position(command) => Start::Saved(&saved),
            _ => return Err(self.refusal(client, "write +N, first, begin, end or a saved copy of the position file")),
        };
        let _turn = self.changing.lock();
        let position = self.log.read(client, start)?.position_at(0)?;
        self.log.replace_position(client, Expected::Anything, &position)?;
        self.receipts.lock().forget(client);
        Ok(())
    }

    pub fn forget(&self, client: &str) -> Result<()> {
        check_client_name(client)?;
        let _turn = self.changing.lock();
        self.receipts.lock().forget(client);
        self.log.remove_position(client)
    }

    /// Acknowledges the read of `own`, or its session's latest if it `has_read` nothing.
    pub fn acknowledge(&self, own: &Arc<Receipt>, has_read: bool) -> Result<()> {
        let client = &own.client;
        let refusal = |cause: &str| self.refusal(client, &format!("nothing acknowledged: {cause}"));
        let latest = if has_read { None } else { self.receipts.lock().latest(client, own.session) };
        let receipt = match latest.as_ref().filter(|_| !own.is_empty) {
            Some(latest) => latest,
            None if has_read || own.is_empty => own,
            None => return Err(refusal("this terminal or job has not read the client's lines")),
        };
        if !receipt.is_empty && !receipt.is_complete.load(Ordering::Acquire) {
            return Err(refusal("the read stopped before the end; read it all, or write +N here"));
        }
        let moved_back = || refusal("the client was moved back or removed since; read again");
        self.update(client, |stored| match (stored, &receipt.stored) {
            (None, None) => Ok(Some(receipt.to.clone())),
            (None, Some(_)) => Err(moved_back()),
            (Some(now), Some(then)) if self.log.is_same_place(now, then) => Ok(Some(receipt.to.clone())),
            // A start that has expired was before every line that is left.
            (Some(now), _) if self.log.compare(client, now, &receipt.from)? == Some(Less) => Err(moved_back()),
            (Some(now), _) => {
                let order = self.log.compare(client, now, &receipt.to)?;
                Ok(order.is_some_and(|order| order != Greater).then(|| receipt.to.clone()))
            }
        })
    }

    fn after_lines(
        &self,
        client: &str,
        stored: Option<&Position>,
        count: u64,
        earlier: Option<&Extent>,
    ) -> Result<Position> {
        let mut lines = self.unread(client, stored, earlier)?;
        let (mut found, mut offset) = (0, 0);
        if count > 0 {
            lines.scan_lines(|end| {
                (found, offset) = (found + 1, end);
                found < count
            })?;
        }
        if found < count {
            return Err(self.refusal(client, &format!("cannot acknowledge {count} lines, as only {found} are unread")));
        }
        lines.backlog.position_at(offset)
    }

    /// Stores the position that `decide` gives, if any. After a conflict it decides again.
    fn update(&self, client: &str, decide: impl Fn(Option<&Position>) -> Result<Option<Position>>) -> Result<()> {
        let _turn = self.changing.lock();
        loop {
            let stored = self.load(client)?;
            let Some(position) = decide(place_of(&stored))? else { return Ok(()) };
            let expected = stored.as_ref().map_or(Expected::Absent, Expected::Version);
            if place_of(&stored).is_some_and(|now| self.log.is_same_place(now, &position))
                || self.log.replace_position(client, expected, &position)?
            {
                return Ok(());
            }
        }
    }

    fn unread(&self, client: &str, stored: Option<&Position>, earlier: Option<&Extent>) -> Result<Lines> {
        let first_read = if stored.is_none() { self.log.first_read(client)? } else { None };
        let start = stored.or(first_read.as_ref()).map_or(Start::Begin, |position| Start::Stored { position, earlier });
        Ok(Lines::new(self.log.read(client, start)?, self.log.path()))
    }

    fn refusal(&self, client: &str, cause: &str) -> Error {
        Error::invalid(cause).in_file(position_path(self.log.path(), client))
    }
}

fn place_of(stored: &Option<StoredPosition>) -> Option<&Position> {
    stored.as_ref().map(|stored| &stored.position).filter(|position| !position.0.is_empty())
}
