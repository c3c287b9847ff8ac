//! The history as files in the store: its layout, its size, torn versions, and several mounts at once.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use persistfs::format::Codec;
use persistfs::hash::{Hashes, History, Reports, Settings};
use persistfs::requester::Requester;
use persistfs::store::archive::Retention;
use persistfs::store::local::LocalStore;
use persistfs::value::{Op, Step, Value};

use crate::common::*;
use crate::support::mount::Mount;

/// The hashes of a store, with no kernel in between.
struct Keeper(Hashes, Arc<Reports>);

fn codec(file: &str) -> Codec {
    Codec::split_name(file).unwrap().1
}

impl Keeper {
    fn new(mount: &Mount, versions: usize, bytes: u64) -> Self {
        let (history, reports) = (Retention { versions, bytes }, Arc::new(Reports::new(None)));
        let settings = Settings { history, lock_timeout: Duration::from_secs(200), ..Settings::default() };
        Self(
            Hashes::new(Arc::new(LocalStore::new(mount.store.clone(), false, true)), settings, reports.clone()),
            reports,
        )
    }

    fn set(&self, file: &str, key: &str, value: Value) {
        let hash = self.0.open(Path::new(file), &codec(file)).unwrap();
        hash.edit(|_| Ok(vec![Op::Set(vec![Step::Key(key.into())], value.clone())])).unwrap();
    }

    fn history(&self, file: &str) -> History {
        self.0.timeline(Path::new(file), &codec(file), &|_, _| true).unwrap().list(false)
    }

    fn undo(&self, file: &str, to: Option<u64>) -> Result<(), String> {
        let timeline = self.0.timeline(Path::new(file), &codec(file), &|_, _| true);
        timeline.and_then(|timeline| timeline.undo(to)).map_err(|error| error.to_string())
    }
}

fn with_sample() -> Mount {
    let mount = unmounted(&[]);
    let sample = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/samples/history/v1");
    mount.sh(&format!("mkdir store/.persistfs; cp -r {sample} store/.persistfs/history"));
    mount
}

#[test]
fn version_1_of_the_layout_is_read() {
    let mount = with_sample();
    let keeper = Keeper::new(&mount, 9, 1 << 20);
    let listed = serde_json::to_value(keeper.history("app.yaml").versions).unwrap();
    let column = |name: &str| {
        listed.as_array().unwrap().iter().map(|entry| entry[name].to_string()).collect::<Vec<_>>().join(" ")
    };
    assert_eq!(column("change"), r#""removed" "changed" "oldest""#);
    assert_eq!(column("keys"), r#"["port"] ["port"] []"#);
    assert_eq!(listed[1]["who"], serde_json::json!([{"uid": 1000, "pid": 4242, "program": "bash"}]));
    assert_eq!(listed[1]["time"], "2026-01-01T00:01:00Z");
    keeper.undo("app.yaml", None).unwrap();
    assert_eq!(mount.sh("cat store/app.yaml; stat -c '%a %u' store/app.yaml"), "port: 81  # public\n640 1000\n");
}

#[test]
fn a_torn_version_is_never_restored_and_a_later_layout_is_left_alone() {
    for (damage, outcome) in [
        ("truncate -s -3 2.version", Ok("port: 80  # public\n")),
        (": > 2.version", Ok("port: 80  # public\n")),
        ("sed -i '2s/81/99/' 2.version", Err("version 2 is damaged")),
        ("sed -i 's/\"layout\":1/\"layout\":2/' 3.version", Err("written by a later persistfs")),
    ] {
        let mount = with_sample();
        mount.sh(&format!("cd store/.persistfs/history/app.yaml; {damage}"));
        match (Keeper::new(&mount, 9, 1 << 20).undo("app.yaml", None), outcome) {
            (Ok(()), Ok(text)) => assert_eq!(mount.stored("app.yaml"), text),
            (Err(said), Err(words)) => {
                assert!(said.contains(words) && !mount.store.join("app.yaml").exists(), "{said}")
            }
            other => panic!("{damage}: {other:?}"),
        }
    }
}

#[test]
fn the_total_size_is_bounded_and_the_version_just_replaced_outlasts_older_ones() {
    const LIMIT: u64 = 400 << 10;
    let mount = unmounted(&[("quiet.json", "{}"), ("busy.json", "{}"), ("huge.json", "{}")]);
    let keeper = Keeper::new(&mount, 1000, LIMIT);
    let text = |size: usize, round: usize| Value::string(format!("{round}{}", "x".repeat(size)));
    keeper.set("quiet.json", "k", Value::integer(1));
    for round in 0..40 {
        keeper.set("busy.json", "k", text(30 << 10, round));
        let sizes = mount.sh("find store/.persistfs -type f -printf '%s\\n'");
        assert!(sizes.lines().map(|size| size.parse::<u64>().unwrap()).sum::<u64>() <= LIMIT);
    }
    assert!((8..14).contains(&keeper.history("busy.json").versions.len()));
    keeper.set("quiet.json", "k", Value::integer(2));
    keeper.undo("quiet.json", None).unwrap();
    assert_eq!(parsed(mount.store.join("quiet.json"))["k"], 1);
    assert!(keeper.1.visible_to(0).is_empty());

    keeper.set("huge.json", "k", text(LIMIT as usize, 0));
    assert!(keeper.1.visible_to(0)[0].message.contains("larger than --history-size"));
    keeper.undo("huge.json", None).unwrap();
    assert_eq!(mount.stored("huge.json"), "{}");
}

#[test]
fn two_mounts_keep_one_history_in_which_each_change_has_its_writer() {
    let mount = unmounted(&[("app.json", "{}")]);
    let keepers = [(); 2].map(|()| Keeper::new(&mount, 1000, 1 << 30));
    std::thread::scope(|scope| {
        for uid in 0..4 {
            let keeper = &keepers[uid as usize % 2];
            scope.spawn(move || {
                let _scope = Requester { pid: 0, uid, gid: 0 }.enter();
                (0..25).for_each(|round| keeper.set("app.json", &uid.to_string(), Value::integer(round)));
            });
        }
    });
    let versions = keepers[0].history("app.json").versions;
    for entry in &versions[..versions.len() - 1] {
        let mut writers: Vec<String> = entry.who.iter().map(|author| author.uid.to_string()).collect();
        let mut keys = entry.keys.clone();
        writers.sort();
        keys.sort();
        assert_eq!(writers, keys, "version {}", entry.version);
    }
    assert_eq!(versions.iter().map(|entry| entry.keys.len()).sum::<usize>(), 100);
}
