//! Storing lines in a stream, all or none and at most once, however often they are sent.

use std::time::{Duration, Instant};

use async_nats::HeaderMap;
use bytes::Bytes;

use super::bucket::Stored;
use super::link::{self, Attempt, Effort, Fault, code};
use super::stream::{PIECE_HEADER, State, Stream};
use crate::error::{Error, ErrorKind, Result};

const HEADER_ROOM: usize = 512;
/// Larger messages would be no faster, and a reader must fetch the whole of one for a single line.
const USUAL_MESSAGE_BYTES: usize = 512 << 10;
/// The size limit drops whole messages, so each is a small part of it.
const MESSAGES_PER_LIMIT: u64 = 16;
const STORING_TIME_PER_PIECE: Duration = Duration::from_millis(100);

/// The sequence number and length of each message, where they are known.
pub(super) type Receipt = Vec<(u64, usize)>;

/// How many bytes of lines to gather for one message.
pub(super) fn usual_size(stream: &Stream, state: &State) -> usize {
    let share = state.retention.max_bytes.map_or(usize::MAX, |limit| (limit / MESSAGES_PER_LIMIT) as usize);
    largest_size(stream).min(USUAL_MESSAGE_BYTES).min(share)
}

fn largest_size(stream: &Stream) -> usize {
    stream.link.max_message_bytes().saturating_sub(HEADER_ROOM).max(1)
}

/// `None` if the stream is gone, and nothing was stored.
pub(super) fn publish(stream: &Stream, state: &State, lines: &Bytes, effort: &mut Effort) -> Result<Option<Receipt>> {
    if state.retention.max_bytes.is_some_and(|limit| (lines.len() + HEADER_ROOM) as u64 > limit) {
        let cause = "one write is larger than all that the log keeps; write less at a time, or raise its size limit";
        return Err(Error::new(ErrorKind::TooLarge, cause));
    }
    let (id, pieces) = (link::unique_id()?, split(lines, largest_size(stream)));
    let (mut first_doubt, mut is_gone) = (None::<Instant>, false);
    let attempt = |until| {
        let started = Instant::now();
        if first_doubt.is_some_and(|sent| sent.elapsed() > state.duplicate_window / 2) {
            let cause = "NATS did not answer for so long that it might no longer recognise these lines";
            return Err(Fault::Final(Error::new(ErrorKind::Unavailable, cause)));
        }
        let outcome = match pieces.as_slice() {
            [_] => send(stream, identified(&id), lines.clone(), until).map(|sequence| vec![(sequence, lines.len())]),
            _ => match send_batch(stream, &id, &pieces) {
                Err(Fault::Refused(refusal)) if refusal.err_code == code::DUPLICATE_IN_BATCH => {
                    confirm_stored(stream, state, &id).map(|()| Vec::new())
                }
                outcome => outcome,
            },
        };
        match outcome {
            Err(Fault::Unanswered(_)) => _ = first_doubt.get_or_insert(started),
            // No server listens to the subject of a stream that was removed.
            Err(Fault::Undelivered(_)) if first_doubt.is_none() => {
                is_gone = matches!(stream.state(&mut Effort { deadline: until, unanswered: false }), Ok(None));
            }
            _ => {}
        }
        if is_gone { Ok(None) } else { outcome.map(Some) }
    };
    Ok(stream.link.persist(effort, attempt)??)
}

fn identified(id: &str) -> HeaderMap {
    let mut headers = HeaderMap::new();
    headers.insert("Nats-Msg-Id", id);
    headers
}

fn send(stream: &Stream, headers: HeaderMap, payload: Bytes, until: Instant) -> Attempt<u64> {
    match link::parse(&stream.link.request(&stream.names.subject, headers, payload, until)?)? {
        Stored { seq: 0 } => Err(Fault::Unanswered("an earlier copy is still under way".into())),
        Stored { seq } => Ok(seq),
    }
}

/// A leader refuses a repeated batch even while the first has yet to reach a quorum. So it is asked,
/// with a message that can only be a duplicate or be refused.
fn confirm_stored(stream: &Stream, state: &State, id: &str) -> Attempt<()> {
    if state.retention.replicas <= 1 {
        return Ok(());
    }
    let mut headers = identified(id);
    headers.insert("Nats-Expected-Last-Subject-Sequence", i64::MAX.to_string());
    match send(stream, headers, Bytes::new(), stream.link.small_effort().deadline) {
        Err(Fault::Refused(refusal)) if refusal.err_code == code::WRONG_SEQUENCE => {
            Err(Fault::Undelivered("its leader changed during a large append".into()))
        }
        outcome => outcome.map(drop),
    }
}

/// The server keeps the pieces aside, and stores them together when the last has come.
fn send_batch(stream: &Stream, id: &str, pieces: &[Piece]) -> Attempt<Receipt> {
    let (link, batch) = (&stream.link, link::unique_id().map_err(Fault::Final)?);
    let mut last = 0;
    for (number, Piece { bytes, part }) in (1..).zip(pieces) {
        let mut headers = if number == 1 { identified(id) } else { HeaderMap::new() };
        headers.insert("Nats-Batch-Id", batch.as_str());
        headers.insert("Nats-Batch-Sequence", number.to_string());
        part.iter().for_each(|part| headers.insert(PIECE_HEADER, *part));
        let outcome = if number == pieces.len() {
            headers.insert("Nats-Batch-Commit", "1");
            let storing_time = STORING_TIME_PER_PIECE * pieces.len() as u32;
            send(stream, headers, bytes.clone(), link.small_effort().deadline + storing_time)
                .map(|sequence| last = sequence)
        } else {
            match link.request(&stream.names.subject, headers, bytes.clone(), link.small_effort().deadline) {
                Ok(answer) if answer.is_empty() => Ok(()),
                Ok(answer) => link::parse::<Stored>(&answer).map(drop),
                Err(Fault::Unanswered(reason)) => Err(Fault::Undelivered(reason)),
                Err(fault) => Err(fault),
            }
        };
        outcome.map_err(|fault| match fault {
            Fault::Refused(refusal) if refusal.err_code == code::INCOMPLETE_BATCH => {
                Fault::Undelivered("its leader changed during a large append".into())
            }
            fault => fault,
        })?;
    }
    let first = (last + 1).saturating_sub(pieces.len() as u64);
    Ok((first..).zip(pieces.iter().map(|piece| piece.bytes.len())).collect())
}

struct Piece {
    bytes: Bytes,
    /// Which part of a line it is, unless it holds whole lines.
    part: Option<&'static str>,
}

fn split(lines: &Bytes, limit: usize) -> Vec<Piece> {
    let (mut rest, mut pieces, mut is_within_line) = (lines.clone(), Vec::new(), false);
    while !rest.is_empty() {
        let room = &rest[..rest.len().min(limit)];
        let newline = if is_within_line { memchr::memchr(b'\n', room) } else { memchr::memrchr(b'\n', room) };
        let part = match (is_within_line, newline) {
            (false, Some(_)) => None,
            (false, None) => Some("first"),
            (true, None) => Some("middle"),
            (true, Some(_)) => Some("last"),
        };
        is_within_line = newline.is_none();
        pieces.push(Piece { bytes: rest.split_to(newline.map_or(room.len(), |at| at + 1)), part });
    }
    pieces
}
