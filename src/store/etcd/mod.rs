//! `EtcdStore` keeps each file in one key of an etcd cluster, reached through its JSON gateway.
//! Reads come from a `Mirror` that a `Replica` keeps current. A write is a `Plan` that the
//! `Committer` applies at most once. docs/cluster.md gives the layout and the guarantees.

mod client;
mod commit;
mod emptied;
mod http;
mod layout;
mod mirror;
mod options;
mod plan;
mod replica;
mod wire;

use std::path::Path;
use std::sync::{Arc, mpsc};
use std::thread;
use std::time::Instant;

use bytes::Bytes;
use rustix::process::{getegid, geteuid};

use self::client::Client;
use self::commit::Committer;
use self::emptied::Emptied;
use self::layout::Layout;
use self::mirror::{mod_revision, time_after};
use self::options::Address;
pub use self::options::EtcdOptions;
use self::plan::{Plan, Replacement};
use self::replica::Replica;
use super::{Access, Entry, EventSink, Expected, Meta, ReplaceHooks, Revision, Store, Stored};
use crate::error::{Error, ErrorKind, InFile, Result};
use crate::limits;

pub struct EtcdStore {
    url: String,
    replica: Arc<Replica>,
    committer: Committer,
    emptied: Emptied,
}

impl EtcdStore {
    /// Reads the whole prefix and starts the thread that follows it. Writes nothing.
    pub fn connect(url: &str, options: &EtcdOptions, file_mode: u32) -> Result<EtcdStore> {
        let address = Address::parse(url)?;
        let client = Client::new(&address, options)?;
        let access = Access { uid: geteuid().as_raw(), gid: getegid().as_raw(), mode: file_mode };
        let loaded = Replica::load(client, Layout::new(&address.prefix), access).map_err(|error| match error.kind() {
            ErrorKind::Unavailable => error.with_advice(
                "check that most members are running at these addresses, \
                 and that --etcd-ca-file and --etcd-cert-file match their TLS settings",
            ),
            _ => error,
        });
        let replica = Arc::new(loaded.in_file(url)?);
        let followed = Arc::clone(&replica);
        thread::Builder::new().name("etcd-watch".into()).spawn(move || followed.follow())?;
        Ok(EtcdStore { url: url.to_owned(), replica, committer: Committer::default(), emptied: Emptied::default() })
    }

    /// One unconditional put of the file's key, as the benchmark's baseline for a commit.
    pub fn bare_put(&self, path: &Path, bytes: &[u8]) -> Result<()> {
        let Replica { client, layout, .. } = &*self.replica;
        let request = wire::pair(&layout.writable_key(path)?, bytes);
        client.call::<wire::Range>("kv/put", &request, &mut client.effort()).map(drop)
    }

    fn commit(&self, plan: &Plan) -> Result<Option<i64>> {
        self.committer.commit(&self.replica, plan, &mut self.replica.client.effort())
    }

    fn commit_replacement(&self, new: Replacement) -> Result<Option<Meta>> {
        let Replica { layout, mirror, .. } = &*self.replica;
        limits::check_size(new.bytes.len() as u64)?;
        let plan = Plan::replace(layout, &mirror.read(), new.clone())?;
        if let Some(revision) = self.commit(&plan)? {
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
        Ok(self.emptied.across(&self.replica.mirror, path, || self.commit(&plan)).in_file(path)?.is_some())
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
            let plan = Plan::rename(&self.replica.layout, &self.replica.mirror.read(), from, to).in_file(from)?;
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

    fn trouble(&self) -> Option<String> {
        self.replica.trouble()
    }
}
