//! The mirror and the writes when watches break, history goes and members fail.

use rustix::process::Signal;

use crate::cluster::Cluster;
use crate::proxy::{Proxy, Verdict};
use crate::support::eventually;
use crate::*;

#[test]
fn transactions_inform_the_mirror_and_a_late_watch_does_not_undo_that() {
    let cluster = Cluster::start(1);
    let proxy = Proxy::start(&cluster);
    let store = connect_within(&proxy.url("state"), 5);
    let (changed, removed) = (write_patiently(&store, "changed", "1"), write_patiently(&store, "removed", "1"));
    write_patiently(&store, "dir/known", "1");
    proxy.stop_watches();
    cluster.put("state/changed", "2");
    cluster.put("state/removed", "2");
    cluster.delete("state/removed");
    cluster.put("state/dir/unknown", "2");
    cluster.put("state/folder/inside", "2");
    assert_eq!(text(&store, "changed").unwrap(), "1");

    assert!(!patiently(|| store.remove(Path::new("changed"), changed.meta.revision)).unwrap());
    assert_eq!(text(&store, "changed").unwrap(), "2");
    assert_eq!(replace_patiently(&store, "removed", Some(&removed), "3").unwrap(), None);
    assert_eq!(text(&store, "removed"), None);
    assert_eq!(replace_patiently(&store, "folder", None, "3").unwrap(), None);
    fails(replace(&store, "folder", None, "3"), ErrorKind::IsDirectory, "folder");
    write_patiently(&store, "changed", "3");
    store.rename(Path::new("dir"), Path::new("moved")).unwrap();
    assert_eq!(text(&store, "moved/unknown").unwrap(), "2");

    let seen = events(&store);
    cluster.put("state/last", "1");
    proxy.heal();
    eventually("the watch catches up", || !seen.lock().unwrap().is_empty());
    assert_eq!(*seen.lock().unwrap(), [Event::Entry("last".into())]);
}

#[test]
fn a_silent_watch_is_noticed_and_a_compacted_one_reloads() {
    let cluster = Cluster::start(1);
    let proxy = Proxy::start(&cluster);
    let store = connect_within(&proxy.url("state"), 2);
    for name in ["same", "changed", "removed"] {
        cluster.put(&format!("state/{name}"), "1");
    }
    sees(&store, "removed", Some("1"));
    let same = load(&store, "same").unwrap().meta;
    proxy.silence_open_watches();
    cluster.put("state/changed", "2");
    sees(&store, "changed", Some("2"));

    // The removal is the compacted revision itself, which a resumed watch would silently skip.
    let seen = events(&store);
    proxy.stop_watches();
    cluster.delete("state/removed");
    cluster.compact();
    proxy.heal();
    eventually("the removal is reported", || !seen.lock().unwrap().is_empty());
    assert_eq!(*seen.lock().unwrap(), [Event::Entry("removed".into())]);
    assert_eq!((text(&store, "removed"), load(&store, "same").unwrap().meta), (None, same));

    // This time the history goes just as the watch is being opened, so etcd cancels it.
    let cluster = Arc::new(cluster);
    let mut once = Some(Arc::downgrade(&cluster));
    proxy.rule(move |request| {
        if let Some(cluster) = once.take_if(|_| request.is("watch")).and_then(|weak| weak.upgrade()) {
            cluster.put("state/changed", "4");
            cluster.compact();
        }
        Verdict::Pass
    });
    proxy.silence_open_watches();
    cluster.put("state/changed", "3");
    sees(&store, "changed", Some("4"));
}

#[test]
fn a_quiet_watch_stays_open() {
    let cluster = Cluster::start(1);
    let proxy = Proxy::start(&cluster);
    let store = connect_within(&proxy.url("state"), 3);
    cluster.put("state/a", "1");
    sees(&store, "a", Some("1"));
    let (sender, checks) = std::sync::mpsc::channel();
    proxy.rule(move |request| {
        let _ = sender.send(());
        if request.is("watch") { Verdict::HangUp } else { Verdict::Pass }
    });
    assert_eq!(checks.iter().take(2).count(), 2);
    cluster.put("state/a", "2");
    sees(&store, "a", Some("2"));
}

#[test]
fn a_quiet_prefix_is_not_read_again_after_compactions() {
    let cluster = Cluster::start(1);
    cluster.put("state/a", "1");
    cluster.put("state/b", "1");
    let proxy = Proxy::start(&cluster);
    let store = connect_within(&proxy.url("state"), 2);
    let (sender, requests) = std::sync::mpsc::channel();
    proxy.rule(move |request| {
        let _ = sender.send(request.clone());
        Verdict::Pass
    });
    (0..2).for_each(|round| cluster.put("elsewhere", round.to_string()));
    cluster.compact();
    proxy.silence_open_watches();
    cluster.put("elsewhere", "more");
    let is_page = |request: &crate::proxy::Request| request.page_limit().is_some();
    // The transaction is the question whether anything under the prefix has changed.
    assert!(!requests.iter().take_while(|request| !request.is("kv/txn")).any(|request| is_page(&request)));
    assert!(!requests.iter().take(2).any(|request| is_page(&request)));
    cluster.delete("state/b");
    cluster.compact();
    sees(&store, "b", None);
}

#[test]
fn progress_notifications_move_the_mirror_on() {
    let cluster = Cluster::start_with(1, &["--experimental-watch-progress-notify-interval=100ms"], &[]);
    cluster.put("state/a", "1");
    let proxy = Proxy::start(&cluster);
    // With so long a timeout, only a notification can tell the store of other keys' revisions.
    let store = connect_within(&proxy.url("state"), 600);
    (0..2).for_each(|round| cluster.put("elsewhere", round.to_string()));
    cluster.compact();
    let latest = format!("\"revision\":\"{}\"", cluster.revision());
    eventually("etcd reports progress", || proxy.watched().matches(&latest).count() >= 3);
    let (sender, requests) = std::sync::mpsc::channel();
    proxy.rule(move |request| {
        let _ = sender.send(request.clone());
        Verdict::Pass
    });
    proxy.break_open_watches();
    let before_resuming: Vec<_> = requests.iter().take_while(|request| !request.is("watch")).collect();
    assert_eq!(before_resuming.len(), 1, "one check that the revision is still there");
    cluster.put("state/a", "2");
    sees(&store, "a", Some("2"));
}

#[test]
fn pages_are_of_one_revision_even_when_it_is_compacted_meanwhile() {
    let cluster = Arc::new(Cluster::start_with(1, &["--max-txn-ops=1000"], &[]));
    for compacts in [false, true] {
        put_together(&cluster, (100..400).map(|index| (format!("state/{index}"), "old".into())));
        let (proxy, weak, mut pages) = (Proxy::start(&cluster), Arc::downgrade(&cluster), 0);
        proxy.rule(move |request| {
            pages += u32::from(request.page_limit().is_some());
            if let Some(cluster) = weak.upgrade().filter(|_| pages == 3 && request.page_limit().is_some()) {
                put_together(&cluster, ["state/100", "state/399"].into_iter().map(|key| (key.into(), "new".into())));
                compacts.then(|| cluster.compact());
            }
            if request.is("watch") { Verdict::HangUp } else { Verdict::Pass }
        });
        let store = connect(&proxy.url("state"));
        let expected = if compacts { "new" } else { "old" };
        assert_eq!([text(&store, "100").unwrap(), text(&store, "399").unwrap()], [expected; 2]);
        assert_eq!(store.list(Path::new("")).unwrap().len(), 300);
    }
}

#[test]
fn a_cluster_that_lost_its_data_is_read_again() {
    let cluster = Cluster::start(1);
    let store = connect_within(&cluster.url("state"), 3);
    (0..5).for_each(|round| drop(write_patiently(&store, "old", &round.to_string())));
    cluster.wipe(0);
    cluster.restart(0);
    cluster.wait_until_ready();
    cluster.put("state/new", "1");
    sees(&store, "new", Some("1"));
    assert_eq!(text(&store, "old"), None);
    write_patiently(&store, "new", "2");
    assert_eq!(cluster.get("state/new").unwrap(), b"2");
}

#[test]
fn a_frozen_member_is_left_and_a_lost_quorum_is_reported() {
    let cluster = Cluster::start(3);
    let leader = cluster.leader();
    let [writer, reader] = [9, 2].map(|seconds| connect_within(&cluster.url_from(leader, "state"), seconds));
    write_patiently(&writer, "a", "1");
    sees(&reader, "a", Some("1"));
    cluster.signal(leader, Signal::STOP);
    write(&writer, "a", "2");
    sees(&reader, "a", Some("2"));

    cluster.kill(leader);
    cluster.kill((leader + 1) % 3);
    eventually("trouble shows without a write", || reader.trouble().is_some_and(|why| why.contains("no leader")));
    let old = load(&reader, "a").unwrap();
    assert_eq!(old.bytes, "2");
    is_unavailable(|| replace(&reader, "a", Some(&old), "3"), "nothing was written");

    cluster.restart(leader);
    eventually("the trouble ends", || reader.trouble().is_none() && writer.trouble().is_none());
    write_patiently(&writer, "a", "4");
    sees(&reader, "a", Some("4"));
}
