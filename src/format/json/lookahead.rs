//! `Lookahead`: a second thread that skims a large text from its end while `index` reads from its start.
//!
//! It cannot know where values begin, so it tries each opening bracket, even one in a string. That is
//! safe because `skim` answers from the bytes at an offset alone: an answer is right if it is ever
//! asked for, and the reader works out for itself whatever is missing, so it never waits.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicUsize, Ordering};

use super::skim;

const PIECE_BYTES: usize = 128 << 10;
/// Below this, starting a thread costs about what it saves.
const MIN_BYTES: usize = 1 << 20;

/// Where each container that was skimmed starts, in ascending order, and its length.
type Found = Vec<(u32, u32)>;

pub struct Lookahead {
    pieces: Vec<OnceLock<Found>>,
    /// The piece that the reader is in.
    reached: AtomicUsize,
}

/// The reader's side.
#[derive(Default)]
pub struct Skimmer<'a> {
    lookahead: Option<&'a Lookahead>,
    piece: usize,
    rest: &'a [(u32, u32)],
}

impl Lookahead {
    /// Runs `read`, with a second thread's help if `text` is large.
    pub fn beside<T>(text: &[u8], read: impl FnOnce(Skimmer<'_>) -> T) -> T {
        if text.len() < MIN_BYTES {
            return read(Skimmer::default());
        }
        let pieces = text.chunks(PIECE_BYTES).map(|_| OnceLock::new()).collect();
        let lookahead = Self { pieces, reached: AtomicUsize::new(0) };
        std::thread::scope(|scope| {
            // Without the thread, the reader does it all.
            let _ = std::thread::Builder::new().spawn_scoped(scope, || lookahead.fill(text));
            let outcome = read(Skimmer { lookahead: Some(&lookahead), ..Skimmer::default() });
            lookahead.reached.store(usize::MAX, Ordering::Relaxed);
            outcome
        })
    }

    fn fill(&self, text: &[u8]) {
        let ahead = self.pieces.iter().enumerate().rev();
        for (number, piece) in ahead.take_while(|(number, _)| *number > self.reached.load(Ordering::Relaxed)) {
            let (mut at, mut found) = (number * PIECE_BYTES, Found::new());
            let end = text.len().min(at + PIECE_BYTES);
            while let Some(skipped) = text.get(at..end).and_then(|rest| memchr::memchr2(b'{', b'[', rest)) {
                at += skipped;
                let length = skim::container_length(&text[at..]);
                found.extend(length.map(|length| (at as u32, length as u32)));
                at += length.unwrap_or(1);
            }
            let _ = piece.set(found);
        }
    }
}

impl Skimmer<'_> {
    /// `skim::container_length` of the text from `at` on.
    #[inline(always)]
    pub fn container_length(&mut self, text: &[u8], at: usize) -> Option<usize> {
        if let Some(lookahead) = self.lookahead.filter(|_| at / PIECE_BYTES != self.piece) {
            self.piece = at / PIECE_BYTES;
            self.rest = lookahead.pieces[self.piece].get().map_or(&[], Vec::as_slice);
            lookahead.reached.store(self.piece, Ordering::Relaxed);
        }
        while let [(start, length), rest @ ..] = self.rest
            && *start as usize <= at
        {
            self.rest = rest;
            if *start as usize == at {
                return Some(*length as usize);
            }
        }
        skim::container_length(&text[at..])
    }
}
