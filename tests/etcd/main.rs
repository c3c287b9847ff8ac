//! The etcd store against real etcd members, by itself and under real mounts.

mod access;
#[path = "../support/etcd.rs"]
mod cluster;
mod files;
mod lost_replies;
mod mounts;
mod outages;
mod proxy;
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
    EtcdStore::connect(url, &with_timeout(seconds), 0o640).unwrap()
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

/// Replaces whatever the store knows to be there.
#[track_caller]
fn write(store: &EtcdStore, path: &str, new: &str) -> Stored {
    let meta = replace(store, path, load(store, path).as_ref(), new).unwrap().expect("no conflict");
    Stored { bytes: Bytes::from(new.to_owned()), meta }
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
