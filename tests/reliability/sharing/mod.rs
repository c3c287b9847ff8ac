//! A store is shared: among the mount's own writers, and with whoever deploys it.

mod group_commit;
mod replaced_store;
mod waiting;

use std::sync::Arc;
use std::time::Duration;

use persistfs::format::Codec;
use persistfs::hash::{CommitMode, Hash, Hashes, Reports, Settings};
use persistfs::store::local::LocalStore;
use persistfs::value::{Op, Step, Value};

use crate::support::mount::Mount;

/// The hashes of a store, with no kernel in between.
fn hashes(mount: &Mount, lock_timeout: Duration) -> Hashes {
    let settings = Settings { commit: CommitMode::Close, lock_timeout, ..Settings::default() };
    Hashes::new(Arc::new(LocalStore::new(mount.store.clone(), false, true)), settings, Arc::new(Reports::new(None)))
}

fn open(hashes: &Hashes, file: &str) -> Arc<Hash> {
    hashes.open(file.as_ref(), &Codec::split_name(file).unwrap().1).unwrap()
}

fn set(hash: &Hash, key: &str, value: Value) -> Result<(), i32> {
    hash.edit(|_| Ok(vec![Op::Set(vec![Step::Key(key.into())], value.clone())])).map_err(|error| error.errno())
}

/// Starts a writer, and returns once it sleeps, which with the lock held means that it has queued.
fn queued<'scope, T: Send + 'scope>(
    scope: &'scope std::thread::Scope<'scope, '_>,
    writer: impl FnOnce() -> T + Send + 'scope,
) -> std::thread::ScopedJoinHandle<'scope, T> {
    let (sender, started) = std::sync::mpsc::channel();
    let thread = scope.spawn(move || {
        sender.send(std::fs::canonicalize("/proc/thread-self").unwrap().join("status")).unwrap();
        writer()
    });
    let status = started.recv().unwrap();
    // One sleep may be for a mutex; only a writer that waits keeps waking and going back to sleep.
    let sleeps = || {
        let text = std::fs::read_to_string(&status).unwrap();
        text.lines().find_map(|line| line.strip_prefix("voluntary_ctxt_switches:")?.trim().parse::<u64>().ok()).unwrap()
    };
    let before = sleeps();
    crate::support::eventually("the writer queues", || sleeps() >= before + 3);
    thread
}
