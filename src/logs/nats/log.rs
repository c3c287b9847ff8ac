//! `NatsLog`: one log in JetStream, with its clients' positions in the bucket.

use std::cmp::Ordering;
use std::path::Path;
use std::sync::Arc;

use super::bucket::{Bucket, Put};
use super::link::{self, Effort};
use super::lock::Lease;
use super::outbox::Outbox;
use super::position::Place;
use super::run::{GrowingRun, Run, end_of};
use super::source::{Outline, Source};
use super::stream::State;
use crate::error::{Error, ErrorKind, InFile, Result};
use crate::logs::names::is_client_name;
use crate::logs::store::{
    Backlog, ConsumerLock, Expected, LineWriter, Position, Start, StoredLog, StoredPosition, Text, TextMeta,
    lost_position, position_path,
};
use crate::store::Access;

/// Enough for the longest line, at the usual size of a message.
const MAX_SAMPLE_MESSAGES: usize = 64;

pub(super) struct NatsLog {
    source: Arc<Source>,
    outbox: Arc<Outbox>,
}

impl NatsLog {
    pub fn new(source: Source) -> NatsLog {
        let source = Arc::new(source);
        NatsLog { outbox: Outbox::new(source.clone()), source }
    }

    fn bucket(&self) -> &Bucket {
        &self.source.cluster.bucket
    }

    fn effort(&self) -> Effort {
        self.source.cluster.link.effort()
    }

    fn key(&self, client: &str) -> String {
        self.source.stream.names.position_key(client)
    }

    fn with_state<T>(&self, work: impl Fn(&State) -> Result<T>) -> Result<T> {
        let removed = || Error::new(ErrorKind::NotFound, "the log was removed");
        self.source.with_state(self.effort(), work).and_then(|done| done.ok_or_else(removed)).in_file(self.path())
    }

    /// The place that `position` names, if the very next line is still there.
    fn find(&self, state: &State, client: &str, position: &Position) -> Result<Place> {
        let lost = |cause: &str| lost_position(self.path(), client, cause);
        let place = Place::read(&position.0).ok_or_else(|| lost("this is not a position in a log in NATS"))?;
        if place.identity != state.identity {
            return Err(lost("the log was removed and made again, and unread lines may have gone with it"));
        }
        if place.sequence < state.first {
            return Err(lost(&format!(
                "unread lines are gone: messages {} to {} of the log's stream expired or were purged",
                place.sequence,
                state.first - 1
            )));
        }
        let previous = place.previous_sequence();
        let is_unchanged = match place.after {
            _ if previous >= state.end => false,
            None if place.offset == 0 => true,
            _ if previous < state.first => true,
            after if place.offset == 0 && place.sequence == state.end && after == state.last_time => true,
            after => {
                let message = self.source.stream.fetch(state.identity, previous, previous + 1, 1)?.swap_remove(0);
                let is_between_lines =
                    || message.text.get(place.offset - 1..).is_some_and(|rest| rest.len() > 1 && rest[0] == b'\n');
                after.is_none_or(|time| time == message.time) && (place.offset == 0 || is_between_lines())
            }
        };
        if !is_unchanged {
            return Err(lost(
                "the line before this position is gone: the log's stream lost its end, or was made again",
            ));
        }
        Ok(place)
    }
}

impl StoredLog for NatsLog {
    fn path(&self) -> &Path {
        &self.source.path
    }

    fn current(&self) -> Result<Option<TextMeta>> {
        if !self.source.cluster.catalog.has(self.path()) {
            return Ok(None);
        }
        let access = self.source.cluster.access;
        let meta =
            |Outline { state, size, .. }| TextMeta { identity: state.identity, size, modified: state.modified, access };
        Ok(self.source.outline().in_file(self.path())?.map(meta))
    }

    fn access(&self) -> Result<Access> {
        Ok(self.source.cluster.access)
    }

    fn create(&self, _access: Access) -> Result<u64> {
        let made = self.source.create(&mut self.effort()).map_err(|error| error.with_advice("nothing was written"));
        Ok(made.in_file(self.path())?.identity)
    }

    fn remove(&self) -> Result<()> {
        self.source.remove().in_file(self.path())
    }

    fn open_text(&self, identity: u64) -> Result<Option<Box<dyn Text>>> {
        self.source.doubt_outline();
        let outline = self.source.outline().in_file(self.path())?.filter(|outline| outline.state.identity == identity);
        Ok(outline.map(|outline| Box::new(GrowingRun::new(self.source.clone(), outline)) as _))
    }

    fn writer(&self) -> Box<dyn LineWriter> {
        Box::new(self.outbox.writer())
    }

    fn sync(&self) -> Result<()> {
        self.outbox.drain()
    }

    fn sample_line(&self) -> Result<Vec<u8>> {
        let sample = self.source.with_state(self.effort(), |state| {
            let mut text = Vec::new();
            for sequence in (state.first..state.end).rev().take(MAX_SAMPLE_MESSAGES) {
                let message = self.source.stream.fetch(state.identity, sequence, sequence + 1, 1)?.swap_remove(0);
                text.splice(..0, message.text.iter().copied());
                let line = text.rsplit(|&byte| byte == b'\n').find(|line| !line.is_empty());
                if let Some(line) = line.filter(|_| !message.is_rest) {
                    return Ok(line.to_vec());
                }
            }
            Ok(Vec::new())
        });
        let unsent = |error| link::with_outcome(error, &self.effort());
        Ok(sample.map_err(unsent).in_file(self.path())?.unwrap_or_default())
    }

    fn read(&self, client: &str, start: Start<'_>) -> Result<Box<dyn Backlog>> {
        self.with_state(|state| {
            let place = match start {
                Start::First | Start::Begin | Start::Text => {
                    Place::at_start_of(state.identity, self.source.head(state)?, None)
                }
                Start::End => end_of(state),
                Start::Stored { position, .. } | Start::Saved(position) => self.find(state, client, position)?,
            };
            let bytes = self.source.ruler.length_from(state, place.sequence)?;
            Ok(Box::new(Run::new(self.source.clone(), place, state, bytes, "read it again to learn the way on".into()))
                as _)
        })
    }

    fn clients(&self) -> Result<Vec<String>> {
        let names = self.bucket().keys_after(&self.key("")).in_file(self.path())?;
        Ok(names.into_iter().filter(|name| is_client_name(name)).collect())
    }

    fn load_position(&self, client: &str) -> Result<Option<StoredPosition>> {
        let entry =
            self.bucket().get(&self.key(client), &mut self.effort()).in_file(position_path(self.path(), client))?;
        Ok(entry.map(|entry| StoredPosition { position: Position(entry.value), revision: entry.revision }))
    }

    fn replace_position(&self, client: &str, expected: Expected<'_>, position: &Position) -> Result<bool> {
        let expected = match expected {
            Expected::Absent => Some(0),
            Expected::Version(stored) => Some(stored.revision),
            Expected::Anything => None,
        };
        let put = Put { key: &self.key(client), value: &position.0, expected, life: None };
        Ok(self.bucket().put(&put).in_file(position_path(self.path(), client))?.is_some())
    }

    fn first_read(&self, client: &str) -> Result<Option<Position>> {
        let entry = self.bucket().get(&self.source.stream.names.first_read_key(client), &mut self.effort());
        Ok(entry.in_file(position_path(self.path(), client))?.map(|entry| Position(entry.value)))
    }

    fn keep_first_read(&self, client: &str, position: &Position) -> Result<()> {
        if self.source.cluster.is_read_only {
            return Ok(());
        }
        let key = &self.source.stream.names.first_read_key(client);
        self.bucket().put(&Put { key, value: &position.0, expected: Some(0), life: None }).map(drop)
    }

    fn remove_position(&self, client: &str) -> Result<()> {
        self.bucket().remove_all(&self.source.stream.names.first_read_key(client)).in_file(self.path())?;
        let mut stored = self.load_position(client)?.ok_or(ErrorKind::NotFound)?;
        loop {
            self.bucket().remove(&self.key(client), stored.revision).in_file(position_path(self.path(), client))?;
            // A consumer may have moved it meanwhile.
            match self.load_position(client)? {
                Some(now) if now.revision != stored.revision => stored = now,
                _ => return Ok(()),
            }
        }
    }

    fn remove_positions_folder(&self) -> Result<()> {
        self.clients()?.is_empty().then_some(()).ok_or(ErrorKind::NotEmpty.into())
    }

    fn is_position(&self, text: &[u8]) -> bool {
        Place::read(text).is_some()
    }

    fn is_same_place(&self, one: &Position, other: &Position) -> bool {
        let places = Place::read(&one.0).zip(Place::read(&other.0));
        places.is_some_and(|(one, other)| (one.identity, one.order()) == (other.identity, other.order()))
    }

    fn compare(&self, client: &str, stored: &Position, other: &Position) -> Result<Option<Ordering>> {
        self.with_state(|state| {
            let now = self.find(state, client, stored)?;
            let other =
                Place::read(&other.0).filter(|other| other.identity == state.identity && other.sequence >= state.first);
            Ok(other.map(|other| now.order().cmp(&other.order())))
        })
    }

    fn position_access(&self, client: &str) -> Result<Option<Access>> {
        Ok(self.load_position(client)?.map(|_| self.source.cluster.access))
    }

    fn positions_access(&self) -> Result<Access> {
        let access = self.source.cluster.access;
        Ok(Access { mode: access.mode | (access.mode & 0o444) >> 2, ..access })
    }

    fn try_lock_consumer(&self, client: &str) -> Result<Option<Box<dyn ConsumerLock>>> {
        let lease = Lease::take(&self.source.cluster, self.source.stream.names.lock_key(client));
        Ok(lease.in_file(self.path())?.map(|lease| Box::new(lease) as _))
    }
}
