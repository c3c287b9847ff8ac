//! `Holds`: the locks that programs take through this mount. Each is a key under a lease of its
//! own, so whatever goes wrong, a lock that nobody renews ends by itself.

use std::collections::{BTreeMap, HashMap};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Weak, mpsc};
use std::thread;
use std::time::{Duration, Instant};

use bytes::Bytes;
use parking_lot::Mutex;
use serde_json::json;

use super::fence::{self, Fence};
use super::layout;
use super::replica::Replica;
use super::wire::{self, Granted, KeyValue, Lease, Put, Range, Renewal, Span, Transaction};
use crate::error::{Error, ErrorKind, Result};
use crate::requester;

/// The mirror may show a holder that has gone, so those who wait ask the cluster this often.
const ASKING_PAUSE: Duration = Duration::from_millis(200);
const LOOKING_PAUSE: Duration = Duration::from_millis(2);
const RENEWALS_PER_LEASE: u32 = 5;

pub(super) struct Holds {
    replica: Arc<Replica>,
    /// The machine's name and a random number.
    name: Bytes,
    /// Oldest first.
    granted: Mutex<Vec<(PathBuf, Weak<Held>)>>,
    /// When the cluster last showed a holder, by the revision of its key.
    asked: Mutex<HashMap<i64, Instant>>,
}

/// A lease, which is renewed until this is dropped.
pub(super) struct Held {
    replica: Arc<Replica>,
    lease: i64,
    key: Vec<u8>,
    _stops_renewing: mpsc::Sender<()>,
}

impl Holds {
    pub fn new(replica: Arc<Replica>) -> Result<Holds> {
        let machine = std::fs::read_to_string("/proc/sys/kernel/hostname").unwrap_or_else(|_| "unknown".into());
        let name = format!("{} {:032x}", machine.trim(), layout::random_id()?).into();
        Ok(Holds { replica, name, granted: Mutex::default(), asked: Mutex::default() })
    }

    pub fn try_hold(&self, path: &Path, is_shared: bool) -> Result<Option<Arc<Held>>> {
        let Replica { client, layout, mirror, .. } = &*self.replica;
        layout.writable_key(path)?;
        mirror.read().checked_version()?;
        let rivals = if is_shared { layout.exclusive_holders(path) } else { layout.holders(path) };
        // Polling must not cost the cluster a write.
        if self.real_holder(&rivals, |keys| keys.first().cloned())?.is_some() {
            return Ok(None);
        }
        let held = Held::grant(&self.replica, layout.holder_key(path, is_shared, layout::random_id()?))?;
        let put = Put { key: held.key.clone(), value: self.name.clone(), lease: Lease::Given(held.lease) };
        let (own, mut effort) = (Span::key(&held.key), client.effort());
        let request = wire::transaction(vec![rivals.written_at(0)], vec![put.request()], vec![own.read()]);
        let answer: Transaction = client.call("kv/txn", &request, &mut effort)?;
        let revision = match answer.succeeded {
            true => Some(answer.header.revision),
            // The rival may be an earlier copy of this request.
            false => answer.found().first().map(|own| own.mod_revision),
        };
        let Some(revision) = revision else { return Ok(None) };
        self.await_key(&own, revision)?;
        let held = Arc::new(held);
        let mut granted = self.granted.lock();
        granted.retain(|(_, held)| held.strong_count() > 0);
        granted.push((path.to_owned(), Arc::downgrade(&held)));
        Ok(Some(held))
    }

    /// Once the watch has brought our own key, it has brought all that was committed before.
    fn await_key(&self, key: &Span, revision: i64) -> Result<()> {
        // It takes one timeout to give up on a silent watch.
        let deadline = Instant::now() + 2 * self.replica.client.timeout();
        if self.replica.await_mirror(deadline, |now| now.revision() >= revision && now.keys_in(key).next().is_some()) {
            return Ok(());
        }
        let cause = "the lock was not taken, as this mount could not catch up with etcd; try again";
        Err(Error::new(ErrorKind::Unavailable, cause))
    }

    /// The fence for changing `path`, and the holds in it, which must outlive the transaction.
    pub fn fence(&self, path: &Path) -> (Fence, Vec<Arc<Held>>) {
        let inside: Vec<_> = self.granted.lock().iter().filter(|(file, _)| file.starts_with(path)).cloned().collect();
        let mut oldest = BTreeMap::new();
        for (file, held) in inside.into_iter().filter_map(|(file, held)| Some((file, held.upgrade()?))) {
            oldest.entry(file).or_insert(held);
        }
        let own = oldest.values().map(|held| held.key.clone()).collect();
        let fence = Fence { holders: self.replica.layout.holders(path), name: self.name.clone(), own };
        (fence, oldest.into_values().collect())
    }

    /// Waits until no other mount is known to hold the lock of `path`.
    pub fn await_others(&self, path: &Path, timeout: Duration) -> Result<()> {
        let started = Instant::now();
        loop {
            let (fence, _) = self.fence(path);
            match self.real_holder(&fence.holders, |keys| fence.obstacle(keys.iter()).cloned())? {
                // With a hold of our own, the transaction will tell whether it has expired.
                Some(holder) if fence.own.iter().all(|key| self.is_known(key)) => {
                    if started.elapsed() >= timeout {
                        return Err(fence::held_by(&holder));
                    }
                }
                _ => return Ok(()),
            }
            requester::check_interrupted()?;
            thread::sleep(LOOKING_PAUSE);
        }
    }

    fn is_known(&self, key: &[u8]) -> bool {
        self.replica.mirror.read().keys_in(&Span::key(key)).next().is_some()
    }

    /// The key that `pick` finds in the mirror, if the cluster had it a moment ago.
    fn real_holder(&self, span: &Span, pick: impl Fn(&[KeyValue]) -> Option<KeyValue>) -> Result<Option<KeyValue>> {
        let Replica { client, mirror, .. } = &*self.replica;
        let known: Vec<KeyValue> = mirror.read().keys_in(span).cloned().collect();
        let Some(holder) = pick(&known) else { return Ok(None) };
        if self.asked.lock().get(&holder.mod_revision).is_some_and(|when| when.elapsed() < ASKING_PAUSE) {
            return Ok(Some(holder));
        }
        let answer: Range = client.call("kv/range", &span.request(), &mut client.effort())?;
        let holder = pick(&answer.kvs);
        mirror.write().learn(vec![span.clone()], answer.kvs, answer.header.revision);
        let mut asked = self.asked.lock();
        asked.retain(|_, when| when.elapsed() < ASKING_PAUSE);
        asked.extend(holder.as_ref().map(|holder| (holder.mod_revision, Instant::now())));
        Ok(holder)
    }
}

impl Held {
    fn grant(replica: &Arc<Replica>, key: Vec<u8>) -> Result<Held> {
        let client = &replica.client;
        // Long enough to outlast an outage that a write would wait for.
        let life = 2 * client.timeout().max(Duration::from_secs(1));
        let request = json!({"TTL": life.as_millis().div_ceil(1000).to_string()});
        let Granted { id: lease } = client.call("lease/grant", &request, &mut client.effort())?;
        let (stop, stopped) = mpsc::channel();
        let renewer = Arc::clone(replica);
        thread::Builder::new().name("etcd-lease".into()).spawn(move || {
            let (client, request) = (&renewer.client, json!({"ID": lease.to_string()}));
            while stopped.recv_timeout(life / RENEWALS_PER_LEASE) == Err(mpsc::RecvTimeoutError::Timeout) {
                match client.call::<Renewal>("lease/keepalive", &request, &mut client.effort()) {
                    Ok(renewal) if renewal.result.seconds_left <= 0 => return,
                    Ok(_) => {}
                    Err(error) => log::debug!("a lock was not renewed: {error}"),
                }
            }
        })?;
        Ok(Held { replica: Arc::clone(replica), lease, key, _stops_renewing: stop })
    }
}

impl Drop for Held {
    fn drop(&mut self) {
        let (client, request) = (&self.replica.client, json!({"ID": self.lease.to_string()}));
        match client.call::<Range>("lease/revoke", &request, &mut client.effort()) {
            Ok(answer) => self.replica.mirror.write().forget(&self.key, answer.header.revision),
            Err(error) => log::debug!("a lock is left to expire: {error}"),
        }
    }
}
