//! `Replica` joins a `Client` to a `Mirror`, and its thread keeps the mirror current with a watch.
//! etcd reports a quiet watch's progress only every ten minutes by default, so in between a read
//! that needs the quorum checks on the cluster.

use std::io::{BufRead, BufReader, Read};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, RwLock};
use serde_json::json;

use super::client::{Client, MAX_ANSWER_BYTES, RETRY_PAUSE};
use super::http::is_silence;
use super::layout::Layout;
use super::mirror::Mirror;
use super::pages;
use super::wire::{self, Range, Span, Transaction, WatchLine};
use crate::error::{Error, ErrorKind, Result};
use crate::store::Access;

/// A watch is in doubt when it stays silent for this many checks while the cluster moves on. The
/// changes may all be under other prefixes, but a dead connection looks just the same.
const SUSPECT_CHECKS: u32 = 3;
/// Beyond this many revisions, reading the prefix again is cheaper than replaying history.
const MAX_REPLAY: i64 = 10_000;
/// Up to this size, having etcd look through the prefix is cheaper than replaying history.
const SMALL_PREFIX_BYTES: usize = 8 << 20;
const REFUSED_PAUSE: Duration = Duration::from_secs(1);

pub(super) struct Replica {
    pub client: Client,
    pub layout: Layout,
    pub mirror: RwLock<Mirror>,
    /// Why etcd, though it answers, will not let us follow the prefix.
    refusal: Mutex<Option<String>>,
    /// The cluster lost revisions that we had seen, and the prefix has not been read since.
    went_back: AtomicBool,
    /// Signalled when the thread has moved the mirror on.
    progress: (Mutex<()>, Condvar),
}

enum Next {
    Resume,
    Reload,
}

impl Replica {
    pub fn load(client: Client, layout: Layout, access: Access) -> Result<Replica> {
        let mirror = RwLock::new(Mirror::new(layout.clone(), access));
        let replica = Replica {
            client,
            layout,
            mirror,
            refusal: Mutex::new(None),
            went_back: false.into(),
            progress: Default::default(),
        };
        replica.reload().map_err(|error| replica.client.advised(error))?;
        replica.mirror.read().checked_version()?;
        Ok(replica)
    }

    pub fn trouble(&self) -> Option<String> {
        let unknown_layout = self.mirror.read().checked_version().err().map(|error| error.to_string());
        unknown_layout.or_else(|| self.client.trouble()).or_else(|| self.refusal.lock().clone())
    }

    /// False if the mirror is not ready by the deadline.
    pub fn await_mirror(&self, deadline: Instant, is_ready: impl Fn(&Mirror) -> bool) -> bool {
        let (lock, moved) = &self.progress;
        !moved.wait_while_until(&mut lock.lock(), |()| !is_ready(&self.mirror.read()), deadline).timed_out()
    }

    fn move_mirror(&self, change: impl FnOnce(&mut Mirror)) {
        change(&mut self.mirror.write());
        let (lock, moved) = &self.progress;
        let _no_waiter_is_looking = lock.lock();
        moved.notify_all();
    }

    /// Runs until the client is closed.
    pub fn follow(&self) {
        let mut next = Next::Resume;
        while !self.client.is_closed() {
            let started = Instant::now();
            let outcome = match next {
                Next::Resume => self.watch(),
                Next::Reload => self.renew().map(|()| Next::Resume),
            };
            match outcome {
                Ok(step) => next = step,
                Err(error) if error.kind() == ErrorKind::Stale => next = Next::Reload,
                Err(error) if error.kind() == ErrorKind::Unavailable => log::debug!("{error}"),
                Err(error) => {
                    *self.refusal.lock() = Some(error.to_string());
                    next = Next::Reload;
                    std::thread::sleep(REFUSED_PAUSE);
                }
            }
            std::thread::sleep(RETRY_PAUSE.saturating_sub(started.elapsed()));
        }
    }

    /// Gets past history that cannot be replayed.
    fn renew(&self) -> Result<()> {
        if self.refusal.lock().is_none() && self.skip_if_unchanged()? { Ok(()) } else { self.reload() }
    }

    /// Moves the mirror to the cluster's revision if the prefix is still as the mirror has it: no
    /// key is newer, and none is missing.
    fn skip_if_unchanged(&self) -> Result<bool> {
        let (everything, mirror) = (self.layout.everything(), self.mirror.read());
        let (revision, seen, count) =
            (mirror.revision(), mirror.latest_revision(), mirror.keys_in(&everything).count());
        drop(mirror);
        // A cluster that went back uses its revisions again, so they prove nothing from then on.
        if self.went_back.load(Relaxed) {
            return Ok(false);
        }
        // Without a read in it, etcd would answer from one member's own state.
        let counting = || vec![json!({"request_range": everything.count()})];
        let request = wire::transaction(vec![everything.not_written_after(revision)], counting(), counting());
        let answer: Transaction = self.client.call_patiently("kv/txn", &request)?;
        let is_unchanged = answer.succeeded && answer.count() == count as i64 && answer.header.revision >= seen;
        if is_unchanged {
            self.move_mirror(|mirror| mirror.advance(answer.header.revision));
        }
        Ok(is_unchanged)
    }

    fn is_small(&self) -> bool {
        let mirror = self.mirror.read();
        let sizes = mirror.keys_in(&self.layout.everything()).map(|known| known.key.len() + known.value.len());
        sizes.sum::<usize>() <= SMALL_PREFIX_BYTES
    }

    fn reload(&self) -> Result<()> {
        let seen = self.mirror.read().latest_revision();
        let (found, revision) = pages::read_all(&self.client, &self.layout)?;
        // Every refusal leads here. It ends before the data shows, so nobody sees both.
        *self.refusal.lock() = None;
        let went_back = self.went_back.swap(false, Relaxed) || revision < seen;
        self.move_mirror(|mirror| mirror.reload(found, revision, went_back));
        Ok(())
    }

    /// The cluster's revision. Fails as stale if it no longer has `revision`; 0 asks for any.
    fn check(&self, revision: i64) -> Result<i64> {
        let seen = self.mirror.read().latest_revision();
        let mut request = Span::key(&self.layout.version_key()).request();
        request["revision"] = revision.to_string().into();
        let answer: Range = match self.client.call("kv/range", &request, &mut self.client.effort()) {
            // It is either compacted or in the future, and the second must not go unnoticed.
            Err(error) if error.kind() == ErrorKind::Stale && revision != 0 => return self.check(0).and(Err(error)),
            answer => answer?,
        };
        if answer.header.revision < seen {
            self.went_back.store(true, Relaxed);
            return Err(ErrorKind::Stale.into());
        }
        Ok(answer.header.revision)
    }

    fn watch(&self) -> Result<Next> {
        let from = self.mirror.read().revision();
        // etcd lets a watch start at the very revision it compacted, yet has forgotten a removal
        // made there. So the revision before the start must still exist.
        let mut accounted_for = self.check(from)?;
        if accounted_for - from > MAX_REPLAY {
            return Ok(Next::Reload);
        }
        let (stream, member) = self.client.watch(&self.layout.everything(), from.saturating_add(1))?;
        let mut lines = BufReader::with_capacity(64 << 10, stream);
        let (mut line, mut suspect_checks) = (Vec::new(), 0);
        while member == self.client.current_member() && suspect_checks < SUSPECT_CHECKS {
            let room = MAX_ANSWER_BYTES - line.len() as u64;
            match lines.by_ref().take(room).read_until(b'\n', &mut line) {
                Err(error) if is_silence(&error) => {
                    suspect_checks += u32::from(!line.is_empty() || self.check(0)? > accounted_for);
                    if suspect_checks == SUSPECT_CHECKS && self.is_small() && self.skip_if_unchanged()? {
                        (accounted_for, suspect_checks) = (self.mirror.read().revision(), 0);
                    }
                    continue;
                }
                Ok(_) if line.len() as u64 == MAX_ANSWER_BYTES => return Ok(Next::Reload),
                Ok(_) if line.ends_with(b"\n") => {}
                _ => break,
            }
            let Ok(WatchLine { result }) = serde_json::from_slice(&std::mem::take(&mut line)) else {
                return Ok(Next::Reload);
            };
            let Some(watched) = result else { break };
            if watched.cancel_reason.contains("permission denied") {
                return Err(Error::new(ErrorKind::Denied, "etcd denies a watch; grant read access to the prefix"));
            }
            if watched.canceled {
                return Ok(Next::Reload);
            }
            if watched.events.is_empty() && !watched.created {
                self.move_mirror(|mirror| mirror.advance(watched.header.revision));
            } else {
                self.move_mirror(|mirror| mirror.follow(watched.events));
            }
            (accounted_for, suspect_checks) = (accounted_for.max(self.mirror.read().revision()), 0);
        }
        Ok(Next::Resume)
    }
}
