//! `Ahead`: the fetches that are under way for a reader that goes through a stream in order. With
//! only one, the server, the connection and the reader would each wait for the other two.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, mpsc};

use super::position::Place;
use super::source::Source;
use super::stream::{MAX_FETCH_MESSAGES, Message};
use crate::error::Result;

pub(super) const MAX_FETCH_BYTES: usize = 2 << 20;
const MAX_DEPTH: usize = 4;
/// Bounds the memory of many readers, each of which still gets one.
const MAX_IN_PROCESS: usize = 8;

static IN_PROCESS: AtomicUsize = AtomicUsize::new(0);

struct Fetch {
    from: u64,
    end: u64,
    messages: mpsc::Receiver<Result<Vec<Message>>>,
}

impl Drop for Fetch {
    fn drop(&mut self) {
        IN_PROCESS.fetch_sub(1, Relaxed);
    }
}

#[derive(Default)]
pub(super) struct Ahead {
    fetches: VecDeque<Fetch>,
    /// It grows as the reader goes on, since what it does not take is wasted.
    depth: usize,
}

impl Ahead {
    /// The messages from `from` on, if they were fetched.
    pub fn take(&mut self, from: u64) -> Option<Vec<Message>> {
        self.fetches.front().filter(|fetch| fetch.from == from)?;
        self.fetches.pop_front()?.messages.recv().ok()?.ok()
    }

    /// Where the next fetch begins. One before it ends early if it meets larger messages than expected.
    pub fn start(&self) -> Option<u64> {
        self.fetches.front().map(|fetch| fetch.from)
    }

    /// Asks for what follows `latest`, up to `end`, and expects messages of the same size.
    pub fn fill(&mut self, source: &Source, latest: &[Message], end: Place) {
        let Some(last) = latest.last() else { return };
        let bytes: usize = latest.iter().map(|message| message.text.len()).sum();
        let count = ((MAX_FETCH_BYTES * latest.len() / bytes.max(1)) as u64).clamp(1, MAX_FETCH_MESSAGES);
        self.depth = (self.depth + 1).min(MAX_DEPTH);
        while self.fetches.is_empty() || self.fetches.len() < self.depth && IN_PROCESS.load(Relaxed) < MAX_IN_PROCESS {
            let from = self.fetches.back().map_or(last.sequence + 1, |fetch| fetch.end);
            if from >= end.sequence {
                return;
            }
            let (stream, (sender, messages)) = (Arc::clone(&source.stream), mpsc::channel());
            let until = Place { sequence: (from + count).min(end.sequence), ..end };
            IN_PROCESS.fetch_add(1, Relaxed);
            self.fetches.push_back(Fetch { from, end: until.sequence, messages });
            source
                .cluster
                .workers
                .run(move || _ = sender.send(stream.fetch_until(from, until, MAX_FETCH_BYTES * 3 / 2)));
        }
    }
}
