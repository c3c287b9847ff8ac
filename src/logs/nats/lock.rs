//! `Lease`: a consumer's lock. It is a key that the server removes unless its holder writes it again.

use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::bucket::Put;
use super::link;
use super::source::Cluster;
use crate::error::{Error, ErrorKind, Result};
use crate::logs::store::ConsumerLock;

const RENEWALS_PER_LIFE: u32 = 10;

pub(super) struct Lease {
    key: Arc<Key>,
    _stops_renewing: mpsc::Sender<()>,
}

struct Key {
    cluster: Arc<Cluster>,
    name: String,
    holder: String,
    life: Duration,
    /// Its revision, and a time before that was written. `None` once it is lost or given up.
    held: Mutex<Option<(u64, Instant)>>,
}

impl Lease {
    /// `None` if another consumer has it.
    pub fn take(cluster: &Arc<Cluster>, name: String) -> Result<Option<Lease>> {
        // Waiting consumers ask often, and a read costs the cluster no write.
        if cluster.bucket.get(&name, &mut cluster.link.effort())?.is_some() {
            return Ok(None);
        }
        let life = Duration::from_secs(cluster.link.timeout.as_secs().max(2));
        let key = Arc::new(Key { cluster: cluster.clone(), name, holder: link::unique_id()?, life, held: None.into() });
        let Some(held) = key.write(0)? else { return Ok(None) };
        *key.held.lock() = Some(held);
        let (renewed, (stop, stopped)) = (key.clone(), mpsc::channel());
        let lease = Lease { key, _stops_renewing: stop };
        std::thread::Builder::new().name("nats-lock".into()).spawn(move || {
            while stopped.recv_timeout(life / RENEWALS_PER_LIFE) == Err(mpsc::RecvTimeoutError::Timeout) {
                if let Err(error) = renewed.renew() {
                    log::debug!("{error}");
                }
            }
        })?;
        Ok(Some(lease))
    }
}

impl Key {
    fn write(&self, expected: u64) -> Result<Option<(u64, Instant)>> {
        let put =
            Put { key: &self.name, value: self.holder.as_bytes(), expected: Some(expected), life: Some(self.life) };
        let started = Instant::now();
        Ok(self.cluster.bucket.put(&put)?.map(|revision| (revision, started)))
    }

    /// The key's revision, if it is ours. A renewal that got no answer may have changed it.
    fn own_revision(&self) -> Result<Option<u64>> {
        let entry = self.cluster.bucket.get(&self.name, &mut self.cluster.link.effort())?;
        Ok(entry.filter(|entry| entry.value == self.holder.as_bytes()).map(|entry| entry.revision))
    }

    fn renew(&self) -> Result<()> {
        let mut held = self.held.lock();
        while let Some((revision, since)) = *held {
            if let Some(renewed) = self.write(revision)? {
                *held = Some(renewed);
                return Ok(());
            }
            *held = self.own_revision()?.map(|revision| (revision, since));
        }
        let cause = "this consumer's lock has expired in NATS, so another may have had the same lines";
        Err(Error::new(ErrorKind::Os(libc::ENOLCK), cause))
    }
}

impl ConsumerLock for Lease {
    fn check(&self) -> Result<()> {
        let is_recent = self.key.held.lock().is_some_and(|(_, since)| since.elapsed() < self.key.life / 2);
        if is_recent { Ok(()) } else { self.key.renew() }
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        let Some((revision, _)) = self.key.held.lock().take() else { return };
        if let Err(error) = self.key.cluster.bucket.remove(&self.key.name, revision) {
            log::debug!("a consumer's lock is left to expire: {error}");
        }
    }
}
