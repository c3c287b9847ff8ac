//! Writers that wait share one replacement of the file, and each gets its own outcome.

use std::fs::File;
use std::io::Write;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Weak};
use std::time::Duration;

use persistfs::format::Codec;
use persistfs::hash::{Hash, Observer, Touched};
use persistfs::value::{Op, Step, Value};
use serde_json::json;

use super::{hashes, open, queued, set};
use crate::common::*;
use crate::strace::Tracer;

const PATIENT: Duration = Duration::from_secs(200);

#[derive(Default)]
struct Versions(AtomicUsize);

impl Observer for Versions {
    fn changed(&self, _: &Hash, _: &[Touched]) {
        self.0.fetch_add(1, SeqCst);
    }
}

#[test]
fn waiting_writers_share_one_commit_and_none_returns_before_it() {
    let mount = unmounted(&[("app.json", r#"{"n":0}"#)]);
    let (hashes, versions, file) =
        (hashes(&mount, PATIENT), Arc::new(Versions::default()), mount.store.join("app.json"));
    hashes.observe(Arc::downgrade(&versions) as Weak<dyn Observer>);
    let hash = open(&hashes, "app.json");
    let count_up = || {
        let path = vec![Step::Key("n".into())];
        let number = |root: &Value| std::str::from_utf8(root.at(&path).unwrap().scalar_bytes()).unwrap().parse::<u8>();
        hash.edit(|root| Ok(vec![Op::Set(path.clone(), Value::integer(number(root).unwrap() + 1))])).unwrap();
        parsed(&file)
    };
    std::thread::scope(|scope| {
        let lock = OutsideLock::take(&file);
        let writers: Vec<_> = (0..8).map(|_| queued(scope, count_up)).collect();
        drop(lock);
        writers.into_iter().for_each(|writer| assert_eq!(writer.join().unwrap(), json!({"n": 8})));
    });
    assert_eq!(versions.0.load(SeqCst), 1);
}

#[test]
fn a_refused_change_fails_only_its_writer() {
    let mount = unmounted(&[("app.toml", "")]);
    let hashes = hashes(&mount, PATIENT);
    let hash = &open(&hashes, "app.toml");
    let outcomes: Vec<_> = std::thread::scope(|scope| {
        let lock = OutsideLock::take(&mount.store.join("app.toml"));
        let remove_missing = || hash.edit(|_| Ok(vec![Op::Remove(vec![Step::Key("missing".into())])]));
        let writers = [
            queued(scope, || set(hash, "null", Value::Null)),
            queued(scope, || set(hash, "a", Value::integer(1))),
            queued(scope, move || remove_missing().map_err(|error| error.errno())),
            queued(scope, || set(hash, "b", Value::integer(2))),
            queued(scope, || set(hash, "other", Value::Null)),
            queued(scope, || set(hash, "c", Value::integer(3))),
        ];
        drop(lock);
        writers.map(|writer| writer.join().unwrap()).into()
    });
    assert_eq!(outcomes, [Err(libc::EINVAL), Ok(()), Err(libc::ENOENT), Ok(()), Err(libc::EINVAL), Ok(())]);
    assert_eq!(mount.stored("app.toml"), "a = 1\nb = 2\nc = 3\n");
}

#[test]
fn an_edit_follows_its_item_past_an_insertion_in_the_same_group() {
    let mount = unmounted(&[("app.json", r#"["a","b"]"#)]);
    let hashes = hashes(&mount, PATIENT);
    let hash = open(&hashes, "app.json");
    let (mut whole, item) = (hash.view_basis(&[]), hash.cursor(&[Step::Item(1)]));
    std::thread::scope(|scope| {
        let _lock = OutsideLock::take(&mount.store.join("app.json"));
        queued(scope, || hash.save_view(&mut whole, hash.codec(), r#"["new","a","b"]"#.into()).unwrap());
        queued(scope, || hash.edit(|_| Ok(vec![Op::Set(item.path()?, Value::string("edited"))])).unwrap());
    });
    assert_eq!(mount.stored("app.json"), r#"["new","a","edited"]"#);
}

#[test]
fn writers_that_sync_cost_two_fsyncs_a_commit_and_no_journal() {
    let mount = mounted(&[("app.json", &ballasted())], &[]);
    let write_and_sync = |key: usize, round: usize| {
        let mut file = File::create(mount.mnt.join(format!("app/w{key}"))).unwrap();
        write!(file, "{round}").and_then(|()| file.sync_all()).unwrap();
        assert_eq!(parsed(mount.store.join("app.json"))[format!("w{key}")], round);
    };
    let tracer = Tracer::attach(&mount, &["--trace=/^(fsync|fdatasync|rename.*)$"]);
    (0..30).for_each(|round| write_and_sync(0, round));
    let counts = ["rename", "fsync(", "fdatasync("].map(|call| tracer.trace().matches(call).count());
    assert_eq!(counts, [30, 60, 0]);
    drop(tracer);
    std::thread::scope(|scope| {
        for key in 1..=16 {
            scope.spawn(move || (0..8).for_each(|round| write_and_sync(key, round)));
        }
    });
}

#[test]
fn a_views_size_is_known_without_rendering_it_again() {
    let mount = unmounted(&[("app.json", r#"{"k": 1}"#)]);
    let hashes = hashes(&mount, PATIENT);
    let (hash, yaml) = (open(&hashes, "app.json"), Codec::parse("yaml").unwrap());
    let sizes = || [hash.codec(), &yaml].map(|codec| hash.measure_view(&[], codec).unwrap().size);
    assert_eq!(sizes(), [8, 5]);
    set(&hash, "k", Value::integer(100)).unwrap();
    assert_eq!(sizes(), [10, 7]);
    rename_over(&mount.store.join("app.json"), r#"{"k":22}"#);
    open(&hashes, "app.json");
    assert_eq!(sizes(), [8, 6]);
}

#[test]
fn a_hash_that_was_only_measured_leaves_memory_and_its_sizes_stay() {
    let mount = unmounted(&[("listed.json", r#"{"k": 1}"#), ("read.json", r#"{"k": 1}"#)]);
    let (hashes, yaml) = (hashes(&mount, PATIENT), Codec::parse("yaml").unwrap());
    let both = ["listed.json", "read.json"].map(|file| open(&hashes, file));
    let sizes = || both.each_ref().map(|hash| hash.measure_view(&[], &yaml).unwrap().size);
    assert_eq!(sizes(), [5, 5]);
    both[1].read(|_| ()).unwrap();
    // Nothing tells the hashes of this, so only one that has to read its file again can notice.
    mount.sh("rm store/*.json; sleep 0.6");
    hashes.drop_idle();
    assert_eq!(sizes(), [5, 5]);
    assert_eq!(both.each_ref().map(|hash| hash.read(|_| ()).is_ok()), [false, true]);
}
