//! `EtcdStore` keeps each file in one key of an etcd cluster, reached through its JSON gateway.
//! Reads come from a `Mirror` that a `Replica` keeps current. A write is a `Plan` that the
//! `Committer` applies at most once, behind the `Fence` of its file's lock.
//! docs/cluster/shared-hashes.md gives the layout and the guarantees.

mod client;
mod commit;
mod emptied;
mod fence;
mod holds;
mod http;
mod layout;
mod mirror;
mod options;
mod pages;
mod plan;
mod replica;
mod revisions;
mod wire;

use std::path::{Path, PathBuf};
use std::sync::{Arc, mpsc};
use std::thread;
use std::time::{Duration, Instant};

use bytes::Bytes;
use rustix::process::{getegid, geteuid};

use self::client::Client;
use self::commit::Committer;
use self::emptied::Emptied;
use self::holds::{Held, Holds};
use self::layout::Layout;
use self::mirror::{mod_revision, time_after};
use self::options::Address;
pub use self::options::EtcdOptions;
use self::plan::{Plan, Replacement};
use self::replica::Replica;
use self::revisions::{Pending, Revisions};
use self::wire::Span;
use super::archive::{Archive, Retention};
use super::{Access, Entry, EventSink, Expected, Hold, Lock, Meta, ReplaceHooks, Revision, Store, Stored};
use crate::error::{Error, ErrorKind, InFile, Result};
use crate::limits;

pub struct EtcdStore {
    url: String,
    replica: Arc<Replica>,
    committer: Committer,
    holds: Holds,
    emptied: Emptied,
    history_records: Arc<Pending>,
    access: Access,
}

impl EtcdStore {
    /// Reads the whole prefix and starts the thread that follows it. Writes nothing.
    pub fn connect(url: &str, options: &EtcdOptions, file_mode: u32) -> Result<EtcdStore> {
        let address = Address::parse(url)?;
        EtcdStore::start(url, Client::new(&address, options)?, &address, file_mode)
    }

    /// The store of the file that `url` names, and its path there. Locks and times are kept under
    /// the prefix that mounts use: the longest one that has a version key, or else the file's folder.
    pub fn connect_to_file(url: &str, options: &EtcdOptions, file_mode: u32) -> Result<(EtcdStore, PathBuf)> {
        let mut address = Address::parse(url)?;
        let key = std::mem::take(&mut address.prefix);
        let Some(key) = key.strip_suffix('/').filter(|_| !url.ends_with('/')) else {
            return Err(Error::invalid("the URL names no file; write etcd://HOST:PORT/PREFIX/FILE"));
        };
        let client = Client::new(&address, options)?;
        let prefixes: Vec<&str> = key.rmatch_indices('/').map(|(slash, _)| &key[..=slash]).chain([""]).collect();
        let mut chosen = prefixes[0];
        for prefix in prefixes {
            let request = Span::key(&Layout::new(prefix).version_key()).count();
            match client.call::<wire::Range>("kv/range", &request, &mut client.effort()) {
                Ok(answer) if answer.count == 0 => continue,
                Ok(_) if Layout::new(prefix).path(key.as_bytes()).is_some() => chosen = prefix,
                Err(error) if error.kind() != ErrorKind::Denied => return Err(client.advised(error).in_file(url)),
                _ => {}
            }
            break;
        }
        address.prefix = chosen.to_owned();
        Ok((EtcdStore::start(&address.url(), client, &address, file_mode)?, key[chosen.len()..].into()))
    }

    fn start(url: &str, client: Client, address: &Address, file_mode: u32) -> Result<EtcdStore> {
        let access = Access { uid: geteuid().as_raw(), gid: getegid().as_raw(), mode: file_mode };
        let replica = Arc::new(Replica::load(client, Layout::new(&address.prefix), access).in_file(url)?);
        warn_of_missed_slash(&replica, address);
        let (followed, holds) = (Arc::clone(&replica), Holds::new(Arc::clone(&replica))?);
        thread::Builder::new().name("etcd-watch".into()).spawn(move || followed.follow())?;
        let (committer, emptied, history_records) = Default::default();
        Ok(EtcdStore { url: url.to_owned(), replica, committer, holds, emptied, history_records, access })
    }

    /// One unconditional put of the file's key, as the benchmark's baseline for a commit.
    pub fn bare_put(&self, path: &Path, bytes: &[u8]) -> Result<()> {
        let Replica { client, layout, .. } = &*self.replica;
        let request = wire::pair(&layout.writable_key(path)?, bytes);
        client.call::<wire::Range>("kv/put", &request, &mut client.effort()).map(drop)
    }

    /// Makes the plan respect the lock of `path`. Our own holds on it last while the result does.
    #[must_use]
    fn fence(&self, plan: &mut Plan, path: &Path) -> Vec<Arc<Held>> {
        let (fence, held) = self.holds.fence(path);
        plan.add_fence(fence);
        held
    }

    fn commit(&self, mut plan: Plan, path: &Path) -> Result<Option<i64>> {
        let _held = self.fence(&mut plan, path);
        plan.puts.extend(self.history_records.of(path));
        self.committer.commit(&self.replica, &plan, &mut self.replica.client.effort())
    }

    fn commit_replacement(&self, new: Replacement) -> Result<Option<Meta>> {
        let Replica { layout, mirror, .. } = &*self.replica;
        limits::check_size(new.bytes.len() as u64)?;
        let plan = Plan::replace(layout, &mirror.read(), new.clone())?;
        if let Some(revision) = self.commit(plan, &new.path)? {
            return Ok(Some(mirror.read().file_meta(&new.bytes, revision, new.modified)));
        }
        // A conflict with our own write must not be reported: merging would repeat its changes.
        let mirror = mirror.read();
        match self.committer.landed_late(&new, &mirror) {
            None => Ok(None),
            Some(meta) if meta == mirror.file_meta(&new.bytes, mod_revision(meta.revision), meta.modified) => {
                Ok(Some(meta))
            }
            Some(_) => Err(Error::new(
                ErrorKind::Stale,
                "the earlier change whose outcome was unknown did reach etcd, and this one was not written; \
                 read the file again and redo what is missing",
            )),
        }
    }
}

/// `etcd://HOST:PORT/state` looks as if it named the keys under `/state/`.
fn warn_of_missed_slash(Replica { client, mirror, .. }: &Replica, address: &Address) {
    if mirror.read().list(Path::new("")).is_some_and(|entries| !entries.is_empty()) {
        return;
    }
    let other = address.with_other_slash();
    let counted =
        client.call::<wire::Range>("kv/range", &Layout::new(&other.prefix).everything().count(), &mut client.effort());
    let own = mirror.read().keys_in(&Layout::new(&address.prefix).everything()).count() as i64;
    // The whole key space includes our own records.
    if counted.is_ok_and(|answer| answer.count > if other.prefix.is_empty() { own } else { 0 }) {
        let (here, there) = (&address.prefix, &other.prefix);
        log::warn!(
            "no file's key begins with {here:?}, but there are keys under {there:?}; to mount those, write {}",
            other.url()
        );
    }
}

impl Drop for EtcdStore {
    fn drop(&mut self) {
        self.replica.mirror.write().events = None;
        self.replica.client.close();
    }
}

impl Store for EtcdStore {
    fn location(&self) -> String {
        self.url.clone()
    }

    fn list(&self, folder: &Path) -> Result<Vec<Entry>> {
        let mirror = self.replica.mirror.read();
        let missing = || if mirror.file(folder).is_some() { ErrorKind::NotDirectory } else { ErrorKind::NotFound };
        self.emptied.list(folder, mirror.list(folder)).ok_or_else(missing).in_file(folder)
    }

    fn stat(&self, path: &Path) -> Result<Option<Meta>> {
        Ok(self.replica.mirror.read().stat(path).or_else(|| self.emptied.stat(path)))
    }

    fn head(&self, path: &Path, count: usize) -> Result<Bytes> {
        let bytes = self.load(path)?.ok_or(ErrorKind::NotFound).in_file(path)?.bytes;
        Ok(bytes.slice(..count.min(bytes.len())))
    }

    fn load(&self, path: &Path) -> Result<Option<Stored>> {
        Ok(self.replica.mirror.read().file(path).cloned())
    }

    fn lock(&self, path: &Path, timeout: Duration) -> Result<Lock> {
        self.holds.await_others(path, timeout).in_file(path)?;
        Ok(Box::new(()))
    }

    fn try_hold(&self, path: &Path, is_shared: bool) -> Result<Option<Hold>> {
        Ok(self.holds.try_hold(path, is_shared).in_file(path)?.map(|held| Box::new(held) as Hold))
    }

    fn confirm(&self, path: &Path, expected: Option<Revision>) -> Result<bool> {
        let mut plan = Plan::confirm(&self.replica.layout, path, expected.map_or(0, mod_revision)).in_file(path)?;
        let _held = self.fence(&mut plan, path);
        self.committer.confirm(&self.replica, &plan).in_file(path)
    }

    fn replace(
        &self,
        path: &Path,
        expected: Expected<'_>,
        bytes: &Bytes,
        _hooks: Option<&mut dyn ReplaceHooks>,
    ) -> Result<Option<Meta>> {
        let before = match expected {
            Expected::Absent(_) => None,
            Expected::Version(stored) => Some(stored.meta),
        };
        let replacement = Replacement {
            path: path.to_owned(),
            expected: before.map_or(0, |meta| mod_revision(meta.revision)),
            bytes: bytes.clone(),
            modified: time_after(before.map(|meta| meta.modified)),
        };
        self.commit_replacement(replacement).in_file(path)
    }

    fn remove(&self, path: &Path, expected: Revision) -> Result<bool> {
        let plan = Plan::remove(&self.replica.layout, path, mod_revision(expected)).in_file(path)?;
        Ok(self.emptied.across(&self.replica.mirror, path, || self.commit(plan, path)).in_file(path)?.is_some())
    }

    fn make_folder(&self, path: &Path, _: u32) -> Result<()> {
        self.stat(path)?.is_none().then_some(()).ok_or(ErrorKind::Exists)?;
        let parent = self.stat(path.parent().unwrap_or(path))?.ok_or(ErrorKind::NotFound)?;
        self.emptied.add(path, parent);
        Ok(())
    }

    fn remove_folder(&self, path: &Path) -> Result<()> {
        self.list(path)?.is_empty().then_some(()).ok_or(ErrorKind::NotEmpty)?;
        self.emptied.forget(path);
        Ok(())
    }

    fn rename(&self, from: &Path, to: &Path) -> Result<()> {
        if from == to {
            return self.stat(from)?.map(drop).ok_or(ErrorKind::NotFound).in_file(from);
        }
        let mut effort = self.replica.client.effort();
        while Instant::now() < effort.deadline {
            let mut plan = Plan::rename(&self.replica.layout, &self.replica.mirror.read(), from, to).in_file(from)?;
            let _held = [from, to].map(|path| self.fence(&mut plan, path));
            plan.puts.extend(self.history_records.of(from).or_else(|| self.history_records.of(to)));
            let commit = || self.committer.commit(&self.replica, &plan, &mut effort);
            if self.emptied.across(&self.replica.mirror, from, commit).in_file(from)?.is_some() {
                self.emptied.forget(from);
                return Ok(());
            }
        }
        Err(Error::new(ErrorKind::Locked, "others kept changing it, so it was not renamed; try again").in_file(from))
    }

    fn subscribe(&self, sink: EventSink) -> Result<()> {
        // Our own writes make events too, and their callers may hold locks that the sink needs.
        let (sender, events) = mpsc::channel();
        thread::Builder::new().name("etcd-events".into()).spawn(move || events.iter().for_each(|event| sink(event)))?;
        self.replica.mirror.write().events = Some(sender);
        Ok(())
    }

    fn archive(&self, retention: Retention) -> Option<Box<dyn Archive>> {
        let (replica, pending) = (self.replica.clone(), self.history_records.clone());
        Some(Box::new(Revisions { replica, pending, versions: retention.versions, access: self.access }))
    }

    /// A lock of ours may have expired without our knowing.
    fn may_refuse(&self, path: &Path) -> bool {
        self.trouble().is_some() || !self.holds.fence(path).0.own.is_empty()
    }

    fn trouble(&self) -> Option<String> {
        self.replica.trouble()
    }
}
