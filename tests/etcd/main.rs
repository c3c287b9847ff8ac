//! The etcd store against real etcd members, by itself and under real mounts.

mod access;
#[path = "../support/etcd.rs"]
mod cluster;
mod commands;
mod files;
mod history;
mod holds;
mod lost_replies;
mod machines;
mod mounts;
mod outages;
mod prefixes;
mod proxy;
mod relay;
#[path = "../support/mod.rs"]
mod support;

use std::path::Path;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use bytes::Bytes;
use persistfs::error::{Error, ErrorKind, Result};
use persistfs::store::etcd::{EtcdOptions, EtcdStore};
use persistfs::store::{Access, Event, Expected, Meta, Store, Stored};

fn with_timeout(seconds: u64) -> EtcdOptions {
    EtcdOptions { timeout: Some(Duration::from_secs(seconds)), ..EtcdOptions::default() }
}

/// Patient enough for a busy machine.
fn connect(url: &str) -> EtcdStore {
    connect_within(url, 30)
}

fn connect_within(url: &str, seconds: u64) -> EtcdStore {
    patiently(|| EtcdStore::connect(url, &with_timeout(seconds), 0o640)).unwrap()
}

/// Repeats what timed out. Tests of outages need short timeouts, which a busy machine can exceed.
#[track_caller]
fn patiently<T>(mut attempt: impl FnMut() -> Result<T>) -> Result<T> {
    let mut outcome = None;
    support::eventually("etcd answers in time", || {
        let timed_out = outcome.insert(attempt()).as_ref().err().filter(|error| error.kind() == ErrorKind::Unavailable);
        timed_out.inspect(|error| println!("{error}")).is_none()
    });
    outcome.unwrap()
}

/// Waits for the reason in `words`, in place of which a busy machine may give a timeout.
#[track_caller]
fn is_unavailable<T>(mut attempt: impl FnMut() -> Result<T>, words: &str) {
    support::eventually(words, || {
        let reason = fails(attempt(), ErrorKind::Unavailable, "").to_string();
        println!("{reason}");
        reason.contains(words)
    });
}

/// Writes all the keys at one revision.
fn put_together(cluster: &cluster::Cluster, pairs: impl Iterator<Item = (String, String)>) {
    let puts: String = pairs.map(|(key, value)| format!("put {key} {value:?}\n")).collect();
    cluster.ctl_with_input(&["txn"], format!("\n{puts}\n\n").as_bytes());
}

fn load(store: &EtcdStore, path: &str) -> Option<Stored> {
    store.load(Path::new(path)).unwrap()
}

fn text(store: &EtcdStore, path: &str) -> Option<String> {
    load(store, path).map(|file| String::from_utf8(file.bytes.to_vec()).unwrap())
}

fn replace(store: &EtcdStore, path: &str, old: Option<&Stored>, new: &str) -> Result<Option<Meta>> {
    let expected = old.map_or(Expected::Absent(Access { uid: 0, gid: 0, mode: 0o600 }), Expected::Version);
    store.replace(Path::new(path), expected, &Bytes::from(new.to_owned()), None)
}

fn replace_patiently(store: &EtcdStore, path: &str, old: Option<&Stored>, new: &str) -> Result<Option<Meta>> {
    patiently(|| replace(store, path, old, new))
}

/// Replaces whatever the store knows to be there, at the first try.
#[track_caller]
fn write(store: &EtcdStore, path: &str, new: &str) -> Stored {
    written(replace(store, path, load(store, path).as_ref(), new), new)
}

#[track_caller]
fn write_patiently(store: &EtcdStore, path: &str, new: &str) -> Stored {
    written(replace_patiently(store, path, load(store, path).as_ref(), new), new)
}

#[track_caller]
fn written(outcome: Result<Option<Meta>>, text: &str) -> Stored {
    Stored { bytes: Bytes::from(text.to_owned()), meta: outcome.unwrap().expect("no conflict") }
}

#[track_caller]
fn sees(store: &EtcdStore, path: &str, expected: Option<&str>) {
    support::eventually(&format!("{path} is {expected:?}"), || text(store, path).as_deref() == expected);
}

fn events(store: &EtcdStore) -> Arc<Mutex<Vec<Event>>> {
    let events = Arc::new(Mutex::new(Vec::new()));
    let sink = Arc::clone(&events);
    store.subscribe(Arc::new(move |event| sink.lock().unwrap().push(event))).unwrap();
    events
}

#[track_caller]
fn fails<T>(outcome: Result<T>, kind: ErrorKind, words: &str) -> Error {
    let Err(error) = outcome else { panic!("should fail with: {words}") };
    assert!(error.kind() == kind && error.to_string().contains(words), "{:?}: {error}", error.kind());
    error
}
