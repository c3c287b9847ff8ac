//! `Run`: the text between two places of a stream, read at any offset through a window of messages.
//! It is a client's backlog, or an open `LOG`, whose end moves on.

use std::sync::Arc;

use super::ahead::{Ahead, MAX_FETCH_BYTES};
use super::position::Place;
use super::source::{Outline, Source};
use super::stream::{Message, State};
use crate::error::{Error, ErrorKind, InFile, Result};
use crate::logs::store::{Backlog, Extent, Position, Text, TextMeta};

/// Each fetch is larger than the one before, since many readers want only a few lines.
const FIRST_FETCH_BYTES: usize = 64 << 10;
const MAX_PAGE_BYTES: usize = 64 << 10;

pub(super) struct Run {
    source: Arc<Source>,
    start: Place,
    end: Place,
    length: u64,
    /// Messages in a row, each with its offset. The first of the run may begin before 0.
    window: Vec<(i64, Message)>,
    /// The sequence number and offset of the message after the window.
    next: (u64, i64),
    fetch_bytes: usize,
    ahead: Ahead,
    /// What to do about lines that go before they are read.
    advice: String,
}

impl Run {
    /// `bytes` counts from the start of the message that `start` is in.
    pub fn new(source: Arc<Source>, start: Place, state: &State, bytes: u64, advice: String) -> Run {
        Run {
            source,
            start,
            end: end_of(state),
            length: bytes.saturating_sub(start.offset as u64),
            window: Vec::new(),
            next: (start.sequence, -(start.offset as i64)),
            fetch_bytes: FIRST_FETCH_BYTES,
            ahead: Ahead::default(),
            advice,
        }
    }

    /// The message that holds the byte at `offset`, and where in it that is.
    fn message_at(&mut self, offset: u64) -> Result<(&Message, usize)> {
        let index = self.reach(offset as i64).map_err(|error| match error.kind() {
            ErrorKind::Stale => error.with_kind(ErrorKind::Unavailable).with_advice(&self.advice),
            _ => error,
        });
        let (start, message) = &self.window[index.in_file(&self.source.path)?];
        Ok((message, (offset as i64 - start) as usize))
    }

    fn reach(&mut self, offset: i64) -> Result<usize> {
        let window_start = self.window.first().map_or(self.next.1, |(start, _)| *start);
        if offset < window_start
            || offset > self.next.1 + MAX_FETCH_BYTES as i64
            || self.window.is_empty() && offset > 0
        {
            self.jump(offset)?;
        }
        while offset >= self.next.1 {
            self.slide()?;
        }
        Ok(self.window.partition_point(|(start, _)| *start <= offset) - 1)
    }

    fn jump(&mut self, offset: i64) -> Result<()> {
        let (source, back) = (&self.source, self.length - offset as u64);
        let found =
            source.with_state(source.cluster.link.effort(), |state| match state.identity == self.start.identity {
                true => source.ruler.find(state, self.start.sequence, self.end.sequence, back),
                false => Ok(None),
            });
        // If the place is gone, the fetch from the start says why.
        let from_start = (self.start.sequence, -(self.start.offset as i64));
        self.next =
            found?.flatten().map_or(from_start, |(sequence, back)| (sequence, self.length as i64 - back as i64));
        (self.window, self.ahead, self.fetch_bytes) = (Vec::new(), Ahead::default(), FIRST_FETCH_BYTES);
        Ok(())
    }

    fn slide(&mut self) -> Result<()> {
        let (identity, end) = (self.start.identity, self.end.sequence);
        let messages = match self.ahead.take(self.next.0) {
            Some(messages) => messages,
            None if self.next.0 >= end => return Err(self.mismeasured()),
            None => {
                let until = Place { sequence: self.ahead.start().unwrap_or(end), ..self.end };
                self.source.stream.fetch_until(self.next.0, until, self.fetch_bytes)?
            }
        };
        self.source.ruler.note_read(identity, &messages);
        let length: usize = messages.iter().map(|message| message.text.len()).sum();
        let next = (self.next.0 + messages.len() as u64, self.next.1 + length as i64);
        let ends_a_line = messages.last().is_some_and(|last| last.text.ends_with(b"\n"));
        if (next.0 == end || next.1 >= self.length as i64) && (next != (end, self.length as i64) || !ends_a_line) {
            return Err(self.mismeasured());
        }
        if self.fetch_bytes == MAX_FETCH_BYTES {
            self.ahead.fill(&self.source, &messages, self.end);
        }
        let mut start = std::mem::replace(&mut self.next, next).1;
        let placed = messages.into_iter().map(|message| {
            start += message.text.len() as i64;
            (start - message.text.len() as i64, message)
        });
        self.window = placed.collect();
        self.fetch_bytes = (self.fetch_bytes * 4).min(MAX_FETCH_BYTES);
        Ok(())
    }

    fn mismeasured(&self) -> Error {
        self.source.ruler.start_over();
        let cause =
            "its stream does not hold the lines that were counted at opening, as after a restore; read it again";
        Error::new(ErrorKind::Unavailable, cause)
    }
}

pub(super) fn end_of(state: &State) -> Place {
    Place::at_start_of(state.identity, state.end, state.last_time)
}

impl Backlog for Run {
    fn length(&self) -> u64 {
        self.length
    }

    fn read_at(&mut self, buffer: &mut [u8], offset: u64) -> Result<usize> {
        let wanted = self.length.saturating_sub(offset).min(buffer.len() as u64) as usize;
        let mut filled = 0;
        while filled < wanted {
            let (message, within) = self.message_at(offset + filled as u64)?;
            let count = (message.text.len() - within).min(wanted - filled);
            buffer[filled..filled + count].copy_from_slice(&message.text[within..within + count]);
            filled += count;
        }
        Ok(filled)
    }

    fn position_at(&mut self, offset: u64) -> Result<Position> {
        if offset == 0 || offset >= self.length {
            return Ok(if offset == 0 { self.start } else { self.end }.write());
        }
        let identity = self.start.identity;
        let (message, last) = self.message_at(offset - 1)?;
        let (sequence, offset) = match last + 1 == message.text.len() {
            true => (message.sequence + 1, 0),
            false => (message.sequence, last + 1),
        };
        Ok(Place { identity, sequence, offset, after: Some(message.time) }.write())
    }

    fn extent(&self) -> Extent {
        Extent([self.start.write().0, self.end.write().0].concat())
    }
}

/// An open `LOG`. It begins with the line that was the oldest at opening, whatever expires later.
pub(super) struct GrowingRun {
    run: parking_lot::Mutex<(Run, State)>,
    /// The last bytes that were read, and their offset. The page cache asks again for the start of
    /// the last page, whose lines may have expired by then.
    last_page: (u64, Vec<u8>),
}

impl GrowingRun {
    pub fn new(source: Arc<Source>, Outline { state, head, size }: Outline) -> GrowingRun {
        let start = Place::at_start_of(state.identity, head, None);
        let run = Run::new(source, start, &state, size, "open it again to read what is left".into());
        GrowingRun { run: parking_lot::Mutex::new((run, state)), last_page: (0, Vec::new()) }
    }

    fn grow(&self) -> Result<()> {
        let (run, known) = &mut *self.run.lock();
        let source = run.source.clone();
        // Like a file that was removed, a log that is gone just stops growing.
        let is_news = |now: &Outline| now.state.identity == known.identity && now.state.end > known.end;
        let Some(Outline { state, .. }) = source.outline()?.filter(is_news) else { return Ok(()) };
        // Readers are told of lines that went uncounted by the changed time, and then by the error.
        known.modified = state.modified;
        let added = source.ruler.length_from(&state, known.end).map_err(|error| match error.kind() {
            ErrorKind::Stale => error.with_kind(ErrorKind::Unavailable).with_advice(&run.advice),
            _ => error,
        });
        (run.length, run.end, *known) = (run.length + added.in_file(&source.path)?, end_of(&state), state);
        Ok(())
    }
}

impl Text for GrowingRun {
    fn read_at(&mut self, buffer: &mut [u8], offset: u64) -> Result<usize> {
        let length = self.run.get_mut().0.length;
        if offset + buffer.len() as u64 > length {
            self.grow().or_else(|error| if offset < length { Ok(()) } else { Err(error) })?;
        }
        let (start, page) = &self.last_page;
        let kept = offset.checked_sub(*start).and_then(|within| page.get(within as usize..)).unwrap_or_default();
        let mut count = kept.len().min(buffer.len());
        buffer[..count].copy_from_slice(&kept[..count]);
        count += self.run.get_mut().0.read_at(&mut buffer[count..], offset + count as u64)?;
        if (1..buffer.len()).contains(&count) {
            let start = count.saturating_sub(MAX_PAGE_BYTES);
            self.last_page = (offset + start as u64, buffer[start..count].to_vec());
        }
        Ok(count)
    }

    fn meta(&self) -> Result<TextMeta> {
        // A read at the end reports what is wrong.
        let _ = self.grow();
        let (run, state) = &*self.run.lock();
        let access = run.source.cluster.access;
        Ok(TextMeta { identity: state.identity, size: run.length, modified: state.modified, access })
    }
}
