//! `Replica` joins a `Client` to a `Mirror`, and its thread keeps the mirror current with a watch.
//! The gateway cannot be asked for progress on an open watch, so when the watch is quiet a read
//! that needs the quorum checks on the cluster instead.

use std::io::{BufRead, BufReader, Read};
use std::time::{Duration, Instant};

use parking_lot::{Mutex, RwLock};

use super::client::{Client, MAX_ANSWER_BYTES, RETRY_PAUSE};
use super::http::is_silence;
use super::layout::Layout;
use super::mirror::Mirror;
use super::wire::{Range, Span, WatchLine};
use crate::error::{Error, ErrorKind, Result};
use crate::store::Access;

/// A watch is reopened when it stays silent for this many checks while the cluster moves on. The
/// changes may all be under other prefixes, but a dead connection looks just the same.
const SUSPECT_CHECKS: u32 = 3;
/// Beyond this many revisions, reading the prefix again is cheaper than replaying history.
const MAX_REPLAY: i64 = 10_000;
const REFUSED_PAUSE: Duration = Duration::from_secs(1);

pub(super) struct Replica {
    pub client: Client,
    pub layout: Layout,
    pub mirror: RwLock<Mirror>,
    /// Why etcd, though it answers, will not let us follow the prefix.
    refusal: Mutex<Option<String>>,
}

enum Next {
    Resume,
    Reload,
}

impl Replica {
    pub fn load(client: Client, layout: Layout, access: Access) -> Result<Replica> {
        let mirror = RwLock::new(Mirror::new(layout.clone(), access));
        let replica = Replica { client, layout, mirror, refusal: Mutex::new(None) };
        replica.reload()?;
        replica.mirror.read().checked_version()?;
        Ok(replica)
    }

    pub fn trouble(&self) -> Option<String> {
        let unknown_layout = self.mirror.read().checked_version().err().map(|error| error.to_string());
        unknown_layout.or_else(|| self.client.trouble()).or_else(|| self.refusal.lock().clone())
    }

    /// Runs until the client is closed.
    pub fn follow(&self) {
        let mut next = Next::Resume;
        while !self.client.is_closed() {
            let started = Instant::now();
            let outcome = match next {
                Next::Resume => self.watch(),
                Next::Reload => self.reload().map(|()| Next::Resume),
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

    fn reload(&self) -> Result<()> {
        let seen = self.mirror.read().latest_revision();
        let (found, revision) = self.client.read_all(&self.layout.everything())?;
        // Every refusal leads here. It ends before the data shows, so nobody sees both.
        *self.refusal.lock() = None;
        self.mirror.write().reload(found, revision, revision < seen);
        Ok(())
    }

    /// The cluster's revision. Fails as stale if it no longer has `revision`; 0 asks for any.
    fn check(&self, revision: i64) -> Result<i64> {
        let seen = self.mirror.read().latest_revision();
        let mut request = Span::key(&self.layout.version_key()).request();
        request["revision"] = revision.to_string().into();
        let answer: Range = self.client.call("kv/range", &request, &mut self.client.effort())?;
        if answer.header.revision < seen {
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
            let mut mirror = self.mirror.write();
            mirror.follow(watched.events);
            (accounted_for, suspect_checks) = (accounted_for.max(mirror.revision()), 0);
        }
        Ok(Next::Resume)
    }
}
