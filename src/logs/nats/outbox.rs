//! `Outbox`: the lines that this mount has yet to store in one log. One message is under way at a
//! time, so a repeated one cannot overtake another, and what is written meanwhile gathers for the next.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::{Condvar, Mutex, MutexGuard};

use super::link::{self, Effort};
use super::publish::{publish, usual_size};
use super::source::Source;
use crate::error::{Error, InFile, Result};
use crate::logs::store::LineWriter;

/// Writers wait while this many messages are yet to be sent.
const MAX_WAITING: usize = 2;

pub(super) struct Outbox {
    source: Arc<Source>,
    queue: Mutex<Queue>,
    moved: Condvar,
}

#[derive(Default)]
struct Queue {
    waiting: VecDeque<Parcel>,
    is_sending: bool,
    /// Parcels are numbered from 1, and all up to `settled` are stored or given up.
    numbered: u64,
    settled: u64,
    /// Why a writer's lines were given up, until a flush has told it.
    failures: HashMap<u64, Error>,
    writers: u64,
}

#[derive(Default)]
struct Parcel {
    lines: Vec<u8>,
    writers: Vec<u64>,
}

pub(super) struct Writer {
    outbox: Arc<Outbox>,
    id: u64,
    last_parcel: u64,
    /// Its last append is known to have been stored, so the next need not be waited for. Shells
    /// report an error from write, but not one from close.
    is_flowing: bool,
    /// A loss that a write has reported, and that the next flush must report too.
    loss: Option<Error>,
}

impl Outbox {
    pub fn new(source: Arc<Source>) -> Arc<Outbox> {
        Arc::new(Outbox { source, queue: Mutex::default(), moved: Condvar::new() })
    }

    pub fn writer(self: &Arc<Self>) -> Writer {
        let mut queue = self.queue.lock();
        queue.writers += 1;
        Writer { outbox: self.clone(), id: queue.writers, last_parcel: 0, is_flowing: false, loss: None }
    }

    /// Waits for all lines so far. It fails if any were lost of which their writer has not heard.
    pub fn drain(&self) -> Result<()> {
        let mut queue = self.queue.lock();
        let last = queue.numbered;
        self.await_parcel(&mut queue, last);
        queue.failures.values().next().map_or(Ok(()), |failure| Err(failure.clone()))
    }

    fn await_parcel(&self, queue: &mut MutexGuard<'_, Queue>, number: u64) {
        self.moved.wait_while(queue, |queue| queue.settled < number);
    }

    fn send_all(&self) {
        let mut queue = self.queue.lock();
        while let Some(Parcel { lines, writers }) = queue.waiting.pop_front() {
            self.moved.notify_all();
            let outcome = MutexGuard::unlocked(&mut queue, || self.send(lines.into()));
            queue.settled += 1;
            if let Err((error, effort)) = outcome {
                // Later lines must not be stored after a hole, nor wait for a timeout each.
                let unsent = error.clone().with_advice("nothing was written");
                let error = link::with_outcome(error, &effort);
                queue.failures.extend(writers.into_iter().map(|writer| (writer, error.clone())));
                for writer in std::mem::take(&mut queue.waiting).into_iter().flat_map(|parcel| parcel.writers) {
                    queue.failures.entry(writer).or_insert_with(|| unsent.clone());
                }
                queue.settled = queue.numbered;
            }
        }
        queue.is_sending = false;
        self.moved.notify_all();
    }

    fn send(&self, lines: Bytes) -> std::result::Result<(), (Error, Effort)> {
        let (source, mut effort) = (&self.source, self.source.cluster.link.effort());
        let mut known = source.last_state();
        loop {
            // As with a file, an append makes a log that has gone.
            let state = known.take().map_or_else(|| source.create(&mut effort), Ok);
            effort.unanswered = false;
            let sent = state.and_then(|state| Ok((state, publish(&source.stream, &state, &lines, &mut effort)?)));
            source.note_append();
            match sent.in_file(&source.path) {
                Ok((state, Some(receipt))) => {
                    source.ruler.note_own(state.identity, receipt);
                    return Ok(());
                }
                Ok((_, None)) => {}
                Err(error) => return Err((error, effort)),
            }
        }
    }
}

impl LineWriter for Writer {
    fn append(&mut self, lines: &[u8]) -> Result<()> {
        let (outbox, source) = (&self.outbox, &self.outbox.source);
        let room = source.last_state().map_or(0, |state| usual_size(&source.stream, &state));
        let fits = |parcel: &Parcel| parcel.lines.len() + lines.len() <= room;
        let mut queue = outbox.queue.lock();
        outbox.moved.wait_while(&mut queue, |queue| {
            queue.waiting.len() >= MAX_WAITING && !queue.waiting.back().is_some_and(fits)
        });
        if let Some(loss) = queue.failures.remove(&self.id) {
            (self.is_flowing, self.loss) = (false, Some(of_earlier_writes(loss.clone())));
            return Err(of_earlier_writes(loss));
        }
        if !queue.waiting.back().is_some_and(fits) {
            queue.waiting.push_back(Parcel::default());
            queue.numbered += 1;
        }
        if let Some(parcel) = queue.waiting.back_mut() {
            parcel.lines.extend_from_slice(lines);
            parcel.writers.extend((!parcel.writers.contains(&self.id)).then_some(self.id));
        }
        self.last_parcel = queue.numbered;
        if !std::mem::replace(&mut queue.is_sending, true) {
            let sender = outbox.clone();
            MutexGuard::unlocked(&mut queue, || source.cluster.workers.run(move || sender.send_all()));
        }
        if !self.is_flowing {
            outbox.await_parcel(&mut queue, self.last_parcel);
            queue.failures.remove(&self.id).map_or(Ok(()), Err)?;
            self.is_flowing = true;
        }
        Ok(())
    }

    fn flush(&mut self) -> Result<()> {
        let mut queue = self.outbox.queue.lock();
        self.outbox.await_parcel(&mut queue, self.last_parcel);
        let loss = self.loss.take().or(queue.failures.remove(&self.id).map(of_earlier_writes));
        drop(queue);
        self.outbox.source.ruler.share_now();
        // After a flush comes a new command or transaction, whose first write should tell of an outage.
        self.is_flowing = false;
        loss.map_or(Ok(()), Err)
    }
}

fn of_earlier_writes(loss: Error) -> Error {
    loss.with_advice("this is about the writer's latest lines, from the first that the log does not show")
}

impl Drop for Writer {
    fn drop(&mut self) {
        if let Err(loss) = self.flush() {
            log::warn!("{loss}");
        }
    }
}
