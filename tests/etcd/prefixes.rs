//! Which keys a URL names, and reading a large prefix.

use crate::cluster::Cluster;
use crate::proxy::{Proxy, Verdict};
use crate::support::mount::Mount;
use crate::*;

#[test]
fn a_missed_slash_is_pointed_out_and_the_whole_key_space_can_be_mounted() {
    let cluster = Cluster::start(1);
    cluster.put("/state/app.json", "{\"a\": 1}");
    for (typed, works) in [("state", "/state"), ("", "/")] {
        let mut mount = Mount::unmounted(&[]);
        mount.start_on(&cluster.url(typed), &["--etcd-timeout=30s"]);
        assert!(mount.daemon_log().contains(&format!("write {}\n", cluster.url(works))), "{}", mount.daemon_log());
    }
    assert_eq!(text(&connect(&cluster.url("/")), "state/app.json").unwrap(), "{\"a\": 1}");

    cluster.put("über/x", "1");
    let all = connect(&cluster.url(""));
    write(&all, "top", "2");
    all.rename(Path::new("über"), Path::new("dir")).unwrap();
    cluster.put("zebra", "3");
    sees(&all, "zebra", Some("3"));
    assert_eq!(cluster.keys(""), ["/state/app.json", "dir/x", "top", "zebra"]);
}

#[test]
fn a_files_url_leads_to_the_prefix_that_mounts_use() {
    let cluster = Cluster::start(1);
    let open = |key: &str| EtcdStore::connect_to_file(&cluster.url(key), &with_timeout(30), 0o600);
    let place = |key: &str| open(key).map(|(store, path)| (store.location(), path)).unwrap();
    assert_eq!(place("state/sub/a.json"), (cluster.url("state/sub"), "a.json".into()));
    assert_eq!(place("a.json"), (cluster.url(""), "a.json".into()));
    write(&connect(&cluster.url("state")), "b", "1");
    assert_eq!(place("state/sub/a.json"), (cluster.url("state"), "sub/a.json".into()));
    fails(open("state/"), ErrorKind::Invalid, "names no file");
}

#[test]
fn pages_of_large_files_are_short() {
    let cluster = Cluster::start(1);
    let (writer, large) = (connect(&cluster.url("state")), vec![b'x'; 1 << 20]);
    (0..12).for_each(|number| writer.bare_put(Path::new(&format!("f{number}")), &large).unwrap());
    let (proxy, (sender, limits)) = (Proxy::start(&cluster), std::sync::mpsc::channel());
    proxy.rule(move |request| {
        request.page_limit().map(|limit| sender.send(limit));
        Verdict::Pass
    });
    let store = connect_within(&proxy.url("state"), 1);
    assert_eq!(store.list(Path::new("")).unwrap().len(), 12);
    assert_eq!(limits.try_iter().max(), Some(4));
}
