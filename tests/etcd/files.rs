//! Files, folders and the key layout on a healthy cluster.

use std::time::SystemTime;

use persistfs::store::EntryKind::{self, File, Folder};

use crate::cluster::Cluster;
use crate::*;

fn names(store: &EtcdStore, folder: &str) -> Vec<(String, EntryKind)> {
    let entries = store.list(Path::new(folder)).unwrap();
    entries.into_iter().map(|entry| (entry.name.into_string().unwrap(), entry.kind)).collect()
}

fn rename(store: &EtcdStore, from: &str, to: &str) -> Result<()> {
    store.rename(Path::new(from), Path::new(to))
}

#[test]
fn a_file_is_one_key_and_folders_are_prefixes() {
    let cluster = Cluster::start(1);
    for key in ["state", "state0", "state2/other", "state/a//b", "state/../up", "state/slash/"] {
        cluster.put(key, "not a file of this store");
    }
    cluster.put("state/binary", [0, 255, 10]);
    let store = connect(&cluster.url("state/"));
    let seen = events(&store);
    let app = write(&store, "app.yaml", "# why\nport: 1\n");
    let empty = write(&store, "sub/deep/empty", "");

    assert_eq!(cluster.get("state/app.yaml").unwrap(), b"# why\nport: 1\n");
    assert_eq!(cluster.get("state/sub/deep/empty").unwrap(), b"");
    assert_eq!(names(&store, ""), [("app.yaml".into(), File), ("binary".into(), File), ("sub".into(), Folder)]);
    assert_eq!(load(&store, "binary").unwrap().bytes[..], [0, 255, 10]);
    assert_eq!(store.head(Path::new("app.yaml"), 5).unwrap(), "# why");
    assert_eq!(store.stat(Path::new("app.yaml")).unwrap(), Some(app.meta));
    assert_eq!((app.meta.size, app.meta.access.mode), (14, 0o640));
    assert_eq!(store.stat(Path::new("sub")).unwrap().unwrap().access.mode, 0o750);
    fails(replace(&store, "sub", None, ""), ErrorKind::IsDirectory, "sub");
    fails(replace(&store, "app.yaml/x", None, ""), ErrorKind::NotDirectory, "app.yaml/x");
    fails(replace(&store, "../x", None, ""), ErrorKind::NotPermitted, "reserved");
    fails(replace(&store, ".persistfs/etcd/version", None, "2"), ErrorKind::NotPermitted, "reserved");

    assert!(store.remove(Path::new("sub/deep/empty"), empty.meta.revision).unwrap());
    fails(connect(&cluster.url("state")).list(Path::new("sub")), ErrorKind::NotFound, "sub");
    assert_eq!(names(&store, "sub"), [("deep".into(), Folder)]);
    ["sub/deep", "sub"].iter().for_each(|folder| store.remove_folder(Path::new(folder)).unwrap());
    fails(store.list(Path::new("sub")), ErrorKind::NotFound, "sub");
    assert!(!cluster.all_keys("state/").iter().any(|key| key.contains("empty")));
    cluster.put("state/outside", "1");
    let folder = ["sub/deep/empty", "sub/deep", "sub"];
    let expected: Vec<Event> = [&["app.yaml"][..], &folder, &folder, &["outside"]]
        .concat()
        .iter()
        .map(|path| Event::Entry(path.into()))
        .collect();
    support::eventually("all events arrive", || seen.lock().unwrap().len() >= expected.len());
    assert_eq!(*seen.lock().unwrap(), expected);

    write(&connect(&cluster.url("/rooted")), "a", "1");
    assert_eq!(cluster.keys("/"), ["/rooted/a"]);
}

#[test]
fn writers_that_retry_on_conflict_lose_and_repeat_nothing() {
    let cluster = Cluster::start(1);
    let stores = [connect(&cluster.url("state")), connect(&cluster.url("state"))];
    std::thread::scope(|scope| {
        for writer in 0..4 {
            let store = &stores[writer % 2];
            scope.spawn(move || {
                for item in 0..15 {
                    loop {
                        let old = load(store, "list");
                        let before = old.as_ref().map_or("", |old| std::str::from_utf8(&old.bytes).unwrap());
                        let outcome = replace(store, "list", old.as_ref(), &format!("{before}{writer}-{item}\n"));
                        // Landed or not, the store already knows a later version.
                        assert!(load(store, "list").unwrap().bytes.len() > before.len());
                        if outcome.unwrap().is_some() {
                            break;
                        }
                    }
                }
            });
        }
    });
    let list = String::from_utf8(cluster.get("state/list").unwrap()).unwrap();
    assert_eq!((list.lines().count(), list.lines().collect::<std::collections::HashSet<_>>().len()), (60, 60));
    stores.iter().for_each(|store| sees(store, "list", Some(&list)));
}

#[test]
fn renames_are_atomic_and_keep_times() {
    let cluster = Cluster::start(1);
    let store = connect(&cluster.url("state"));
    let first = write(&store, "a", "first");
    write(&store, "b", "second");
    write(&store, "other/x", "x");
    rename(&store, "a", "b").unwrap();
    rename(&store, "b", "dir/in/b").unwrap();
    write(&store, "dir/c", "third");
    let before = cluster.revision();
    rename(&store, "dir", "moved").unwrap();
    assert_eq!(cluster.revision(), before + 1);
    assert_eq!(cluster.keys("state/"), ["state/moved/c", "state/moved/in/b", "state/other/x"]);
    let moved = load(&connect(&cluster.url("state")), "moved/in/b").unwrap();
    assert_eq!((moved.bytes, moved.meta.modified), (first.bytes, first.meta.modified));

    rename(&store, "moved", "moved").unwrap();
    fails(rename(&store, "dir", "x"), ErrorKind::NotFound, "dir");
    fails(rename(&store, "moved", "other"), ErrorKind::NotEmpty, "moved");
    fails(rename(&store, "moved", "other/x"), ErrorKind::NotDirectory, "moved");
    fails(rename(&store, "moved/c", "other"), ErrorKind::IsDirectory, "moved/c");
    fails(rename(&store, "moved", "moved/in/self"), ErrorKind::Invalid, "into itself");

    put_together(&cluster, (0..62).map(|index| (format!("state/big/{index}"), "1".into())));
    sees(&store, "big/61", Some("1"));
    rename(&store, "big", "large").unwrap();
    write(&store, "large/62", "1");
    fails(rename(&store, "large", "big"), ErrorKind::TooLarge, "--max-txn-ops");
    assert_eq!(cluster.keys("state/large/").len(), 63);
}

#[test]
fn times_are_the_same_everywhere_and_move_with_the_data() {
    let cluster = Cluster::start(1);
    let (store, other) = (connect(&cluster.url("state")), connect(&cluster.url("state")));
    let (first, second) = (write(&store, "a", "1").meta, write(&store, "a", "2").meta);
    assert!(second.modified > first.modified);
    sees(&other, "a", Some("2"));
    assert_eq!(load(&other, "a").unwrap().meta, second);
    assert_eq!(load(&connect(&cluster.url("state")), "a").unwrap().meta, second);
    cluster.put("state/a", "3");
    sees(&store, "a", Some("3"));
    assert!(load(&store, "a").unwrap().meta.modified > second.modified);
}

#[test]
fn a_prefix_of_many_pages_loads_whole() {
    let cluster = Cluster::start_with(1, &["--max-txn-ops=1000"], &[]);
    put_together(&cluster, (0..700).map(|index| (format!("state/{index}"), index.to_string())));
    let store = connect(&cluster.url("state"));
    assert_eq!(names(&store, "").len(), 700);
    (0..700).for_each(|index| assert_eq!(text(&store, &index.to_string()), Some(index.to_string())));
}

#[test]
fn the_request_limit_and_the_quota_are_explained() {
    let cluster = Cluster::start_with(1, &["--quota-backend-bytes=4000000"], &[]);
    let store = connect(&cluster.url("state"));
    let fits = write(&store, "a", &"x".repeat((1536 - 2) << 10));
    // etcd has one check at its limit, and gRPC another further out.
    for size in [1536 << 10, 3 << 20] {
        fails(replace(&store, "a", Some(&fits), &"y".repeat(size)), ErrorKind::TooLarge, "--max-request-bytes");
    }
    assert!(cluster.get("state/a").unwrap() == fits.bytes);
    assert_eq!(store.trouble(), None);

    let outcomes = (0..50).map(|index| (index, replace(&store, &format!("f{index}"), None, &"z".repeat(500_000))));
    let (stored, refusal) = outcomes.into_iter().find(|(_, outcome)| outcome.is_err()).unwrap();
    fails(refusal, ErrorKind::Os(libc::ENOSPC), "alarm disarm");
    assert_eq!(cluster.keys("state/f").len(), stored);
}

#[test]
fn layout_1_is_read_and_written_and_a_later_one_is_refused() {
    let cluster = Cluster::start(1);
    let sample: std::collections::BTreeMap<String, String> =
        serde_json::from_str(include_str!("samples/layout-1.json")).unwrap();
    put_together(&cluster, sample.clone().into_iter());
    let before = cluster.revision();
    let (store, fresh) = (connect(&cluster.url("state")), connect(&cluster.url("fresh")));
    assert_eq!(cluster.revision(), before, "connecting writes nothing");
    assert_eq!(names(&store, ""), [("app.yaml".into(), File), ("sub".into(), Folder)]);
    let app = load(&store, "app.yaml").unwrap();
    assert_eq!(app.bytes, sample["state/app.yaml"]);
    assert_eq!(app.meta.modified, SystemTime::UNIX_EPOCH + Duration::new(1_790_000_000, 123_456_789));

    write(&fresh, "app.yaml", "a: 1\n");
    write(&fresh, "sub/notes.txt", "text\n");
    let shape = |key: &String| key["state".len()..].split("writers/").next().unwrap().to_owned();
    assert!(cluster.all_keys("fresh/").iter().map(shape).eq(sample.keys().map(shape)));
    assert_eq!(cluster.get("fresh/.persistfs/etcd/version").unwrap(), b"1");

    // The sample's receipt is old, so the first write sweeps it away.
    let app = write(&store, "app.yaml", "port: 1\n");
    let receipts = cluster.all_keys("state/.persistfs/etcd/writers/");
    assert!(receipts.len() == 1 && !sample.contains_key(&receipts[0]), "{receipts:?}");
    cluster.delete(&receipts[0]);
    let app = Stored { meta: replace(&store, "app.yaml", Some(&app), "port: 2\n").unwrap().unwrap(), ..app };

    cluster.put("state/.persistfs/etcd/version", "2");
    fails(replace(&store, "app.yaml", Some(&app), "port: 3\n"), ErrorKind::Unsupported, "layout version 2");
    assert!(store.trouble().unwrap().contains("upgrade persistfs"));
    fails(EtcdStore::connect(&cluster.url("state"), &with_timeout(30), 0o600), ErrorKind::Unsupported, "version 2");
    assert_eq!(cluster.get("state/app.yaml").unwrap(), b"port: 2\n");
}
