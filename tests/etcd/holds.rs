//! Locks across stores, and changes that look like none.

use persistfs::store::Hold;

use crate::cluster::Cluster;
use crate::proxy::{Proxy, Verdict};
use crate::support::eventually;
use crate::*;

fn try_hold(store: &EtcdStore, path: &str, is_shared: bool) -> Option<Hold> {
    patiently(|| store.try_hold(Path::new(path), is_shared)).unwrap()
}

#[track_caller]
fn hold(store: &EtcdStore, path: &str, is_shared: bool) -> Hold {
    let mut hold = None;
    eventually("the lock is granted", || hold.insert(try_hold(store, path, is_shared)).is_some());
    hold.flatten().unwrap()
}

fn confirm(store: &EtcdStore, path: &str, old: Option<&Stored>) -> Result<bool> {
    patiently(|| store.confirm(Path::new(path), old.map(|old| old.meta.revision)))
}

#[test]
fn a_hold_keeps_out_other_holders_and_every_change_by_other_stores() {
    let cluster = Cluster::start(1);
    let [ours, theirs] = [(); 2].map(|()| connect(&cluster.url("state")));
    let other = write(&theirs, "other", "1");
    write(&theirs, "dir/a", "1");
    let held = hold(&ours, "dir/a", false);
    assert_eq!(text(&ours, "other").unwrap(), "1");
    for (store, is_shared) in [(&ours, false), (&ours, true), (&theirs, false), (&theirs, true)] {
        assert!(try_hold(store, "dir/a", is_shared).is_none());
    }
    drop(hold(&theirs, "dir/ab", false));
    let (path, file) = (Path::new("dir/a"), write(&ours, "dir/a", "2"));
    assert!(confirm(&ours, "dir/a", Some(&file)).unwrap());
    ours.lock(path, Duration::ZERO).unwrap();
    for outcome in [
        theirs.lock(path, Duration::from_millis(20)).map(drop),
        replace(&theirs, "dir/a", Some(&file), "3").map(drop),
        confirm(&theirs, "dir/a", Some(&file)).map(drop),
        theirs.remove(path, file.meta.revision).map(drop),
        theirs.rename(path, Path::new("b")),
        theirs.rename(Path::new("other"), path),
        theirs.rename(Path::new("dir"), Path::new("moved")),
    ] {
        fails(outcome, ErrorKind::Locked, "holds its lock");
    }
    assert!(replace(&theirs, "other", Some(&other), "2").unwrap().is_some());
    std::thread::scope(|scope| {
        scope.spawn(|| drop(held));
        theirs.lock(path, Duration::from_secs(60)).unwrap();
    });
    write(&theirs, "dir/a", "3");

    let shared = [&ours, &ours, &theirs].map(|store| hold(store, "dir/a", true));
    assert!(try_hold(&ours, "dir/a", false).is_none());
    fails(replace(&ours, "dir/a", load(&ours, "dir/a").as_ref(), "4"), ErrorKind::Locked, "holds its lock");
    let [first, _second, foreign] = shared;
    drop((first, foreign));
    write(&ours, "dir/a", "4");
}

#[test]
fn a_hold_is_renewed_and_once_it_has_expired_its_commits_are_refused() {
    let cluster = Cluster::start(1);
    let proxy = Proxy::start(&cluster);
    let (ours, theirs) = (connect_within(&proxy.url("state"), 2), connect(&cluster.url("state")));
    let file = write(&theirs, "a", "1");
    let held = hold(&ours, "a", false);
    let (sender, renewals) = std::sync::mpsc::channel();
    proxy.rule(move |request| {
        request.is("lease/keepalive").then(|| sender.send(()));
        Verdict::Pass
    });
    // Five renewals take as long as the lease.
    assert_eq!(renewals.iter().take(6).count(), 6);
    assert!(try_hold(&theirs, "a", false).is_none());

    proxy.cut();
    drop(hold(&theirs, "a", false));
    proxy.heal();
    let expired = ErrorKind::Os(libc::ENOLCK);
    fails(replace_patiently(&ours, "a", Some(&file), "2"), expired, "has expired");
    fails(confirm(&ours, "a", Some(&file)), expired, "has expired");
    assert_eq!(cluster.get("state/a").unwrap(), b"1");
    drop(held);
    write_patiently(&ours, "a", "2");
}

#[test]
fn a_grant_survives_a_lost_reply_and_waits_for_a_silent_watch() {
    let cluster = Cluster::start(1);
    let proxy = Proxy::start(&cluster);
    let store = connect_within(&proxy.url("state"), 2);
    cluster.put("state/a", "1");
    sees(&store, "a", Some("1"));
    proxy.silence_open_watches();
    cluster.put("state/a", "2");
    proxy.on_next_commit(|request| {
        request.deliver();
        Verdict::HangUp
    });
    let held = try_hold(&store, "a", false).unwrap();
    assert_eq!(text(&store, "a").unwrap(), "2");
    drop(held);
    eventually("the lock's key is gone", || cluster.all_keys("state/.persistfs/etcd/locks/").is_empty());
}

#[test]
fn confirming_asks_the_cluster_and_cancels_a_commit_in_doubt() {
    let cluster = Cluster::start(1);
    let proxy = Proxy::start(&cluster);
    let store = connect_within(&proxy.url("state"), 2);
    let off = write_patiently(&store, "flag", "off");
    let delayed = proxy.lose_commits(false);
    fails(replace(&store, "flag", Some(&off), "late"), ErrorKind::Unavailable, "unknown whether");
    proxy.stop_watches();
    assert!(confirm(&store, "flag", Some(&off)).unwrap());
    delayed.lock().unwrap().take().unwrap().deliver();
    assert_eq!(cluster.get("state/flag").unwrap(), b"off");

    cluster.put("state/flag", "on");
    cluster.put("state/new", "1");
    assert!(!confirm(&store, "flag", Some(&off)).unwrap() && !confirm(&store, "new", None).unwrap());
    assert_eq!(text(&store, "flag").unwrap(), "on");
}

#[test]
fn another_programs_lease_stays_on_its_key() {
    let cluster = Cluster::start(1);
    let granted = cluster.ctl(&["lease", "grant", "600"]);
    let lease = granted.split(' ').nth(1).unwrap();
    for name in ["written", "moved", "saved", "dir/inside"] {
        cluster.ctl(&["put", "--lease", lease, &format!("state/{name}"), "1"]);
    }
    let store = connect(&cluster.url("state"));
    for name in ["written", "moved", "saved.tmp", "lasting"] {
        write(&store, name, "2");
    }
    for (from, to) in [("moved", "arrived"), ("saved.tmp", "saved"), ("dir", "folder")] {
        store.rename(Path::new(from), Path::new(to)).unwrap();
    }
    cluster.ctl(&["lease", "revoke", lease]);
    assert_eq!(cluster.keys("state/"), ["state/lasting"]);
}
