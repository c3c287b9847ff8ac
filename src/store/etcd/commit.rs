//! `Committer` applies a `Plan` at most once, however often its transaction is sent.
//!
//! Each commit in flight has a `Writer`: a receipt key that nobody else writes. The transaction
//! requires the receipt to be as the writer left it, and overwrites it. So only one copy can land,
//! and any other copy reads back the receipt, which proves the landing whatever has happened to
//! the file or to etcd's history since. Overwriting the receipt cancels copies still under way.

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use parking_lot::Mutex;

use super::client::Effort;
use super::layout::{self, VERSION};
use super::mirror::{Mirror, mod_revision};
use super::plan::{Plan, Replacement};
use super::replica::Replica;
use super::wire::{self, KeyValue, Put, Range, Span, Transaction};
use crate::error::{Error, ErrorKind, Result};
use crate::store::Meta;

const RECEIPT_LIFE: Duration = Duration::from_secs(30 * 24 * 3600);
const RECEIPTS_PER_SWEEP: usize = 100;

#[derive(Default)]
pub(super) struct Committer {
    idle: Mutex<Vec<Writer>>,
    /// Commits that were reported as unknown, and still are.
    doubts: Mutex<Vec<(Writer, Option<Replacement>)>>,
    /// What was written by replacements that were reported as unknown, by path and expected version.
    landed_late: Mutex<HashMap<(PathBuf, i64), Meta>>,
    swept: AtomicBool,
}

#[derive(Clone)]
struct Writer {
    key: Vec<u8>,
    /// Of the receipt, as we last knew it.
    revision: i64,
    /// What the latest commit puts in the receipt.
    receipt: Bytes,
    commits: u64,
}

impl Writer {
    /// Notes how the receipt stands, and gives the revision at which the latest commit landed.
    fn read_back(&mut self, found: &[KeyValue]) -> Option<i64> {
        let receipt = found.iter().find(|found| found.key == self.key);
        self.revision = receipt.map_or(0, |receipt| receipt.mod_revision);
        receipt.filter(|receipt| receipt.value == self.receipt).map(|receipt| receipt.mod_revision)
    }

    /// Finds out whether the latest commit landed, and makes sure that otherwise it never will.
    fn settle(&mut self, replica: &Replica, effort: &mut Effort) -> Result<Option<i64>> {
        let receipt = Span::key(&self.key);
        let cancel = Put::lasting(self.key.clone(), format!("{} cancelled", layout::write_time(SystemTime::now())));
        let request = wire::transaction(
            vec![receipt.written_at(self.revision)],
            vec![cancel.request(), receipt.read()],
            vec![receipt.read()],
        );
        Ok(self.read_back(&replica.client.call::<Transaction>("kv/txn", &request, effort)?.found()))
    }
}

impl Committer {
    /// The revision at which the plan landed, or `None` on a conflict. Either way the mirror knows.
    pub fn commit(&self, replica: &Replica, plan: &Plan, effort: &mut Effort) -> Result<Option<i64>> {
        self.settle_doubts(replica, effort).map_err(unchanged)?;
        let mut writer = self.next_writer(replica)?;
        effort.unanswered = false;
        let outcome = send(replica, plan, &mut writer, effort);
        match outcome {
            Err(error) if effort.unanswered => {
                self.doubts.lock().push((writer, plan.replacement.clone()));
                let advice = "it is unknown whether the change was stored, so look before repeating it";
                return Err(error.with_kind(ErrorKind::Unavailable).with_advice(advice));
            }
            Ok(Some(_)) if !self.swept.swap(true, Relaxed) => sweep(replica, effort),
            _ => {}
        }
        self.idle.lock().push(writer);
        outcome.map_err(unchanged)
    }

    /// Whether the conditions of a plan that changes nothing hold. If not, the mirror knows why.
    pub fn confirm(&self, replica: &Replica, plan: &Plan) -> Result<bool> {
        let effort = &mut replica.client.effort();
        // An earlier commit that landed afterwards would undo the write that is being confirmed.
        self.settle_doubts(replica, effort).map_err(unchanged)?;
        replica.mirror.read().checked_version()?;
        let reads = plan.depends_on.iter().map(Span::read).collect();
        let request = wire::transaction(plan.conditions.clone(), Vec::new(), reads);
        let answer: Transaction = replica.client.call("kv/txn", &request, effort).map_err(unchanged)?;
        if answer.succeeded {
            return Ok(true);
        }
        let (revision, found) = (answer.header.revision, answer.found());
        let fenced = check_fences(plan, &found);
        replica.mirror.write().learn(plan.depends_on.clone(), found, revision);
        fenced.map(|()| false)
    }

    /// The earlier replacement of the same version that was reported as unknown, if it did land.
    pub fn landed_late(&self, again: &Replacement, mirror: &Mirror) -> Option<Meta> {
        let landed = self.landed_late.lock();
        let meta = *landed.get(&(again.path.clone(), again.expected))?;
        // Unlike a version, absence comes back: a file made since then is someone else's.
        (again.expected != 0 || mirror.created_at(&again.path) == Some(mod_revision(meta.revision))).then_some(meta)
    }

    fn settle_doubts(&self, replica: &Replica, effort: &mut Effort) -> Result<()> {
        // The lock is not held across a request, where it would keep others past their deadlines.
        // Two threads may thus settle one doubt, and get the same answer.
        loop {
            let first = self.doubts.lock().first().map(|(writer, _)| writer.clone());
            let Some(mut writer) = first else { return Ok(()) };
            let landed = writer.settle(replica, effort)?;
            let mirror = replica.mirror.read();
            let mut doubts = self.doubts.lock();
            let same = |(own, _): &(Writer, _)| own.key == writer.key && own.commits == writer.commits;
            if let Some(index) = doubts.iter().position(same) {
                if let Some((late, revision)) = doubts.remove(index).1.zip(landed) {
                    let meta = mirror.file_meta(&late.bytes, revision, late.modified);
                    self.landed_late.lock().insert((late.path, late.expected), meta);
                }
                self.idle.lock().push(writer);
            }
        }
    }

    fn next_writer(&self, replica: &Replica) -> Result<Writer> {
        let idle = self.idle.lock().pop();
        let mut writer = match idle {
            Some(writer) => writer,
            None => {
                let key = replica.layout.receipt_key(layout::random_id()?);
                Writer { key, revision: 0, receipt: Bytes::new(), commits: 0 }
            }
        };
        writer.commits += 1;
        writer.receipt = format!("{} {}", layout::write_time(SystemTime::now()), writer.commits).into();
        Ok(writer)
    }
}

fn unchanged(error: Error) -> Error {
    match error.kind() {
        ErrorKind::Unavailable => error.with_advice("nothing was written; try again when it is back"),
        _ => error,
    }
}

fn check_fences(plan: &Plan, found: &[KeyValue]) -> Result<()> {
    plan.fences.iter().try_for_each(|fence| fence.check(found))
}

fn send(replica: &Replica, plan: &Plan, writer: &mut Writer, effort: &mut Effort) -> Result<Option<i64>> {
    let version_key = replica.layout.version_key();
    let (version, receipt) = (Span::key(&version_key), Span::key(&writer.key));
    loop {
        let (version_revision, receipt_revision) = (replica.mirror.read().checked_version()?, writer.revision);
        let mut puts = plan.puts.clone();
        puts.push(Put::lasting(writer.key.clone(), writer.receipt.clone()));
        if version_revision == 0 {
            puts.push(Put::lasting(version_key.clone(), VERSION));
        }
        let read_back = [&plan.depends_on[..], &[version.clone(), receipt.clone()]].concat();
        let request = wire::transaction(
            [&plan.conditions[..], &[version.written_at(version_revision), receipt.written_at(receipt_revision)]]
                .concat(),
            plan.removals.iter().map(Span::delete).chain(puts.iter().map(Put::request)).collect(),
            read_back.iter().map(Span::read).collect(),
        );
        let landed = match replica.client.call::<Transaction>("kv/txn", &request, effort) {
            Ok(answer) if answer.succeeded => answer.header.revision,
            Ok(answer) => {
                let (revision, found) = (answer.header.revision, answer.found());
                let landed = writer.read_back(&found);
                let version_now = found.iter().find(|found| found.key == version_key).map_or(0, |key| key.mod_revision);
                let conflict = check_fences(plan, &found).map(|()| None);
                replica.mirror.write().learn(read_back, found, revision);
                match landed {
                    Some(revision) => revision,
                    None if (version_now, writer.revision) != (version_revision, receipt_revision) => continue,
                    // A copy still under way could land if the file's name became free again.
                    None if effort.unanswered => match writer.settle(replica, effort)? {
                        Some(revision) => revision,
                        None => {
                            effort.unanswered = false;
                            return conflict;
                        }
                    },
                    None => return conflict,
                }
            }
            // etcd may apply the write that fills its quota, and report it as refused all the same.
            Err(error) if error.kind() == ErrorKind::Os(libc::ENOSPC) => {
                let unanswered = std::mem::replace(&mut effort.unanswered, true);
                let answer: Range = replica.client.call("kv/range", &receipt.request(), effort)?;
                effort.unanswered = unanswered;
                writer.read_back(&answer.kvs).ok_or(error)?
            }
            Err(error) => return Err(error),
        };
        writer.revision = landed;
        let spans = plan.removals.iter().cloned().chain(puts.iter().map(|put| Span::key(&put.key))).collect();
        replica.mirror.write().learn(spans, puts.into_iter().map(|put| put.landed_at(landed)).collect(), landed);
        return Ok(Some(landed));
    }
}

/// Removes the receipts that earlier mounts left. A writer that still lives simply makes a new one.
fn sweep(replica: &Replica, effort: &mut Effort) {
    let is_old = |receipt: &&KeyValue| {
        layout::read_time(&receipt.value).is_some_and(|time| time.elapsed().is_ok_and(|age| age > RECEIPT_LIFE))
    };
    let (unchanged, removals): (Vec<_>, Vec<_>) = (replica.mirror.read().keys_in(&replica.layout.receipts()))
        .filter(is_old)
        .take(RECEIPTS_PER_SWEEP)
        .map(|receipt| (Span::key(&receipt.key).written_at(receipt.mod_revision), Span::key(&receipt.key).delete()))
        .unzip();
    if !removals.is_empty() {
        let request = wire::transaction(unchanged, removals, Vec::new());
        if let Err(error) = replica.client.call::<Transaction>("kv/txn", &request, effort) {
            log::debug!("old receipts stay for now: {error}");
        }
    }
}
