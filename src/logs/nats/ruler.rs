//! `Ruler` measures a stream in bytes. It knows the lengths of this mount's own messages, takes over
//! the `Marks` that other mounts have shared, and fetches only the messages that neither covers.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Mutex, MutexGuard};

use super::bucket::Bucket;
use super::marks::{Mark, Marks};
use super::publish::Receipt;
use super::stream::{Message, State, Stream, expired};
use crate::error::Result;

const FETCH_BYTES: usize = 2 << 20;
/// Fewer messages are fetched without asking whether another mount has measured them.
const FEW_MESSAGES: u64 = 8;
const MAX_OWN_LENGTHS: usize = 4096;
const SHARING_PAUSE: Duration = Duration::from_millis(200);

pub(super) struct Ruler {
    stream: Arc<Stream>,
    bucket: Arc<Bucket>,
    may_share: bool,
    /// Held while fetching.
    known: Mutex<Known>,
    /// The lengths of our latest messages, by the stream's identity and their sequence numbers.
    own: Mutex<BTreeMap<(u64, u64), usize>>,
}

#[derive(Default)]
struct Known {
    identity: u64,
    marks: Marks,
    shared_at: Option<Instant>,
    /// The shared marks have proved wrong.
    distrusts_others: bool,
}

impl Ruler {
    pub fn new(stream: Arc<Stream>, bucket: Arc<Bucket>, may_share: bool) -> Ruler {
        Ruler { stream, bucket, may_share, known: Mutex::default(), own: Mutex::default() }
    }

    /// The bytes from the message `from` to the end. It fails as `Stale` if `state` is out of date.
    pub fn length_from(&self, state: &State, from: u64) -> Result<u64> {
        if from < state.first {
            return Err(expired());
        }
        if from >= state.end {
            // The first of our own messages needs a place to be counted from.
            if let Some(mut known) = self.known.try_lock().filter(|known| known.identity != state.identity) {
                *known = Known { identity: state.identity, marks: Marks::starting_at(state.end), ..Known::default() };
            }
            return Ok(0);
        }
        let mut known = self.prepared(state, from)?;
        let start = self.offset_of(&mut known.marks, state, from)?;
        let length = self.offset_of(&mut known.marks, state, state.end)? - start;
        self.share(&mut known, Duration::ZERO);
        // No message is empty, so less than this shows marks that are wrong. A read will find that out.
        Ok((length.max(0) as u64).max(state.end - from))
    }

    /// A message from `first` on that begins at least `back` bytes before the message `end`, and
    /// how far before it begins.
    pub fn find(&self, state: &State, first: u64, end: u64, back: u64) -> Result<Option<(u64, u64)>> {
        let first = first.max(state.first);
        if first >= end {
            return Ok(None);
        }
        let marks = &mut self.prepared(state, first)?.marks;
        let start = Mark { sequence: first, offset: self.offset_of(marks, state, first)? };
        let end = self.offset_of(marks, state, end)?;
        marks.add(start);
        Ok(marks.before(first, end - back as i64).map(|mark| (mark.sequence, (end - mark.offset) as u64)))
    }

    /// Takes in messages that a reader has fetched, so that the next one can start near them.
    pub fn note_read(&self, identity: u64, messages: &[Message]) {
        let Some(mut known) = self.known.try_lock().filter(|known| known.identity == identity) else { return };
        let Some(sequence) = messages.first().map(|first| first.sequence) else { return };
        if let Some(offset) = known.marks.offset(sequence) {
            messages.iter().fold(Mark { sequence, offset }, |mark, message| known.marks.step(mark, message.text.len()));
        }
    }

    pub fn note_own(&self, identity: u64, receipt: Receipt) {
        let mut own = self.own.lock();
        own.extend(receipt.into_iter().map(|(sequence, length)| ((identity, sequence), length)));
        while own.len() > MAX_OWN_LENGTHS {
            own.pop_first();
        }
        let Some(mut known) = self.known.try_lock().filter(|known| known.identity == identity) else { return };
        let Some(mut latest) = known.marks.latest(0, u64::MAX) else { return };
        while let Some(length) = own.remove(&(identity, latest.sequence)) {
            latest = known.marks.step(latest, length);
        }
        drop(own);
        self.share(&mut known, SHARING_PAUSE);
    }

    /// At the end of a writer's burst.
    pub fn share_now(&self) {
        if let Some(mut known) = self.known.try_lock() {
            self.share(&mut known, Duration::ZERO);
        }
    }

    /// For when the messages do not add up to what was measured, as after a restore from a backup.
    pub fn start_over(&self) {
        *self.known.lock() = Known { distrusts_others: true, ..Known::default() };
        self.own.lock().clear();
    }

    fn share(&self, known: &mut Known, pause: Duration) {
        if self.may_share && known.marks.has_news && known.shared_at.is_none_or(|time| time.elapsed() >= pause) {
            (known.marks.has_news, known.shared_at) = (false, Some(Instant::now()));
            self.bucket.offer(&self.stream.names.marks_key(), known.marks.write(known.identity));
        }
    }

    /// The best marks to be had for measuring from `from`.
    fn prepared(&self, state: &State, from: u64) -> Result<MutexGuard<'_, Known>> {
        let mut known = self.known.lock();
        if known.identity != state.identity {
            (known.identity, known.marks) = (state.identity, Marks::default());
        }
        let uncovered = |marks: &Marks| match marks.earliest(state.first, state.end).zip(marks.latest(0, state.end)) {
            Some((earliest, latest)) => earliest.sequence.saturating_sub(from) + (state.end - latest.sequence),
            None => state.end - from,
        };
        if uncovered(&known.marks) > FEW_MESSAGES
            && !known.distrusts_others
            && known.marks.offset(from).zip(known.marks.offset(state.end)).is_none()
        {
            let shared = self.bucket.get(&self.stream.names.marks_key(), &mut self.stream.link.effort())?;
            let shared = shared.and_then(|entry| Marks::read(&entry.value, state.identity, state.end));
            if let Some(shared) = shared.filter(|shared| uncovered(shared) < uncovered(&known.marks)) {
                known.marks = shared;
            }
        }
        known.marks.forget_before(state.first);
        Ok(known)
    }

    fn offset_of(&self, marks: &mut Marks, state: &State, sequence: u64) -> Result<i64> {
        if let Some(offset) = marks.offset(sequence) {
            return Ok(offset);
        }
        let after = marks.earliest(sequence, state.end);
        let is_nearer =
            |before: &Mark| after.is_none_or(|after| sequence - before.sequence <= after.sequence - sequence);
        if let Some(before) = marks.latest(state.first, sequence).filter(is_nearer) {
            return self.walk(marks, state, before, sequence);
        }
        let Some(after) = after else {
            *marks = Marks::starting_at(sequence);
            return Ok(0);
        };
        let mut part = Marks::starting_at(sequence);
        let offset = after.offset - self.walk(&mut part, state, Mark { sequence, offset: 0 }, after.sequence)?;
        marks.merge(part, offset);
        marks.add(Mark { sequence, offset });
        Ok(offset)
    }

    fn walk(&self, marks: &mut Marks, state: &State, mut mark: Mark, end: u64) -> Result<i64> {
        while mark.sequence < end {
            let own = self.own.lock().get(&(state.identity, mark.sequence)).copied();
            mark = match own {
                Some(length) => marks.step(mark, length),
                None => {
                    let messages = self.stream.fetch(state.identity, mark.sequence, end, FETCH_BYTES)?;
                    messages.iter().fold(mark, |mark, message| marks.step(mark, message.text.len()))
                }
            };
        }
        Ok(mark.offset)
    }
}
