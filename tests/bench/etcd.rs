//! Commits to one etcd member on loopback, and the time until another mount shows them.

use std::path::Path;

use persistfs::store::etcd::{EtcdOptions, EtcdStore};

use crate::cluster::Cluster;
use crate::documents;
use crate::measure::{Target, in_turns, row, store, time, write_key};

pub fn commits() {
    let (cluster, text) = (Cluster::start(1), documents::flat(40));
    cluster.put("state/app.json", &text);
    let [here, there] = [(); 2].map(|()| {
        let mut mount = store(&[]);
        mount.start_on(&cluster.url("state"), &[]);
        mount
    });
    // The mounts follow this prefix too, so both kinds of write have the same watchers to feed.
    let client = EtcdStore::connect(&cluster.url("state"), &EtcdOptions::default(), 0o644).unwrap();
    let (key, seen_there) = (here.mnt.join("app/k1"), there.mnt.join("app/k1"));
    let settled = |took: f64| {
        std::thread::sleep(std::time::Duration::from_millis(5));
        took
    };
    let mut until_seen = || {
        let before = std::fs::read(&seen_there).unwrap();
        settled(time(|| {
            drop(write_key(&key));
            while std::fs::read(&seen_there).unwrap() == before {}
        }))
    };
    let mut bare_put = || settled(time(|| client.bare_put(Path::new("bare.txt"), text.as_bytes()).unwrap()));
    let [commit, put, seen] =
        in_turns(201, [&mut || settled(time(|| drop(write_key(&key)))), &mut bare_put, &mut until_seen]);
    row("etcd: a key write, committed", commit, "a bare put", put, Target::Within(2.0));
    row("From that write's start until another mount shows it", seen, "a bare put", put, Target::None);
}
