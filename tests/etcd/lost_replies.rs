//! A commit is applied at most once, whatever becomes of its request or its reply.

use crate::cluster::Cluster;
use crate::proxy::{Proxy, Verdict};
use crate::*;

fn start(timeout: u64) -> (Arc<Cluster>, Proxy, EtcdStore) {
    let cluster = Arc::new(Cluster::start(1));
    let proxy = Proxy::start(&cluster);
    let store = connect_within(&proxy.url("state"), timeout);
    (cluster, proxy, store)
}

/// The next commit lands, `meanwhile` happens, and the store's connection breaks.
fn lose_reply(proxy: &Proxy, cluster: &Arc<Cluster>, meanwhile: fn(&Cluster)) {
    let cluster = Arc::downgrade(cluster);
    proxy.on_next_commit(move |request| {
        request.deliver();
        meanwhile(&cluster.upgrade().unwrap());
        Verdict::HangUp
    });
}

#[test]
fn a_commit_whose_reply_is_lost_counts_as_done() {
    let cluster = Arc::new(Cluster::start(1));
    let proxy = Proxy::start(&cluster);
    let store = connect(&proxy.url("state"));

    lose_reply(&proxy, &cluster, |cluster| cluster.delete("state/a"));
    write(&store, "a", "made once");
    assert_eq!((cluster.get("state/a"), load(&store, "a").is_none()), (None, true));

    write(&store, "a", "1");
    lose_reply(&proxy, &cluster, |cluster| {
        cluster.put("state/a", "1 2 theirs");
        cluster.compact();
    });
    let ours = write(&store, "a", "1 2");
    assert_eq!(text(&store, "a").unwrap(), "1 2 theirs");
    assert_eq!(replace(&store, "a", Some(&ours), "1 2 3").unwrap(), None);

    lose_reply(&proxy, &cluster, |cluster| cluster.put("state/a", "new"));
    store.rename(Path::new("a"), Path::new("b")).unwrap();
    assert_eq!((text(&store, "a").unwrap(), text(&store, "b").unwrap()), ("new".into(), "1 2 theirs".into()));

    lose_reply(&proxy, &cluster, |_| ());
    assert!(store.remove(Path::new("b"), load(&store, "b").unwrap().meta.revision).unwrap());
    assert_eq!(cluster.keys("state/"), ["state/a"]);
}

#[test]
fn a_commit_that_times_out_is_resolved() {
    let (cluster, proxy, store) = start(9);
    for lands in [true, false] {
        let before = cluster.revision();
        proxy.on_next_commit(move |request| {
            lands.then(|| request.deliver());
            Verdict::Ignore
        });
        let written = write(&store, "a", &lands.to_string());
        assert_eq!(cluster.revision(), before + 1);
        assert_eq!(load(&store, "a").unwrap().meta, written.meta);
    }
}

#[test]
fn an_unknown_commit_that_landed_is_never_a_conflict() {
    let (cluster, proxy, store) = start(2);
    let base = write_patiently(&store, "list", "a");
    proxy.lose_commits(true);
    fails(replace(&store, "list", Some(&base), "a b"), ErrorKind::Unavailable, "unknown whether");
    fails(replace(&store, "list", Some(&base), "a b"), ErrorKind::Unavailable, "nothing was written");
    cluster.put("state/list", "a b theirs");
    cluster.compact();
    proxy.heal();

    fails(replace_patiently(&store, "list", Some(&base), "a b c"), ErrorKind::Stale, "did reach etcd");
    assert!(replace_patiently(&store, "list", Some(&base), "a b").unwrap().is_some());
    assert_eq!(cluster.get("state/list").unwrap(), b"a b theirs");
    write_patiently(&store, "list", "a b theirs c");
    assert!(replace_patiently(&store, "list", Some(&base), "a b").unwrap().is_some());
    assert_eq!(cluster.get("state/list").unwrap(), b"a b theirs c");
}

#[test]
fn a_delayed_request_cannot_land_once_the_store_has_moved_on() {
    let (cluster, proxy, store) = start(2);
    let delayed = proxy.lose_commits(false);
    fails(replace(&store, "a", None, "late"), ErrorKind::Unavailable, "unknown whether");
    proxy.heal();
    write_patiently(&store, "other", "1");
    delayed.lock().unwrap().take().unwrap().deliver();
    assert_eq!(cluster.get("state/a"), None);

    // Nor after its second copy met a conflict.
    let (sender, delayed) = std::sync::mpsc::channel();
    cluster.put("state/b", "theirs");
    proxy.on_next_commit(move |request| {
        sender.send(request.clone()).unwrap();
        Verdict::HangUp
    });
    assert_eq!(replace_patiently(&store, "b", None, "late").unwrap(), None);
    cluster.delete("state/b");
    delayed.recv().unwrap().deliver();
    assert_eq!(cluster.get("state/b"), None);
}

#[test]
fn an_unknown_creation_is_not_confused_with_a_later_one() {
    let (cluster, proxy, store) = start(2);
    proxy.lose_commits(true);
    fails(replace(&store, "a", None, "ours"), ErrorKind::Unavailable, "unknown whether");
    proxy.heal();
    assert!(replace_patiently(&store, "a", None, "ours").unwrap().is_some());
    cluster.delete("state/a");
    cluster.put("state/a", "theirs");
    assert_eq!(replace_patiently(&store, "a", None, "ours").unwrap(), None);
}
