//! Readers, writers and outside changes at once, for `SOAK_SECONDS`: no hang, no torn read, no leak.

use std::fs;
use std::io::ErrorKind::NotFound;
use std::time::{Duration, Instant};

use serde_json::json;

use crate::common::*;
use crate::support::mount::Mount;

/// A shorter run is still filling caches and thread pools when it ends.
const SHORTEST_RUN_TO_JUDGE_MEMORY: u64 = 300;

const LOADS: [fn(&Mount, u64); 7] = [
    |mount, n| write(mount.mnt.join("app/pair.json"), json!({"a": n, "b": n}).to_string()).unwrap(),
    |mount, n| {
        // Names that never return would show anything that is kept for each.
        let (made, renamed) = (mount.mnt.join(format!("app/d{n}")), mount.mnt.join(format!("app/e{n}")));
        fs::create_dir(&made).and_then(|()| write(made.join("k"), n.to_string())).unwrap();
        fs::rename(made, &renamed).unwrap();
        assert_eq!(fs::read_to_string(renamed.join("k")).unwrap(), format!("{n}\n"));
        fs::remove_dir_all(renamed).unwrap();
    },
    |mount, n| {
        let hash = mount.mnt.join(format!("h{n}"));
        fs::create_dir(&hash)
            .and_then(|()| write(hash.join("k"), "1"))
            .and_then(|()| fs::remove_dir_all(hash))
            .unwrap();
    },
    |mount, n| {
        let hash = parsed(mount.mnt.join(if n % 2 == 0 { "app.json" } else { "app.yaml" }));
        assert!(hash["pair"]["a"] == hash["pair"]["b"] && hash["theirs"][0] == hash["theirs"][1], "{hash}");
    },
    |mount, _| {
        for name in names(mount.mnt.join("app")).unwrap() {
            let found = mount.mnt.join("app").join(&name).metadata();
            assert!(found.as_ref().err().is_none_or(|error| error.kind() == NotFound), "{name}: {found:?}");
        }
        mount.read("app/theirs/0").trim().parse::<u64>().unwrap();
    },
    |mount, n| {
        let (file, _lock) = (mount.store.join("app.json"), OutsideLock::take(&mount.store.join("app.json")));
        edit_outside(&file, |hash| hash["theirs"] = json!([n, n]));
    },
    |mount, n| {
        let file = mount.store.join(format!("o{n}.json"));
        rename_over(&file, r#"{"k":1}"#);
        let shows = || fs::read(mount.mnt.join(format!("o{n}/k"))).is_ok_and(|text| text == b"1\n");
        crate::support::eventually("a new file shows", shows);
        fs::remove_file(file).unwrap();
    },
];

/// The daemon's own memory in KiB, and its open descriptors.
fn footprint(mount: &Mount) -> (u64, usize) {
    let status = fs::read_to_string(format!("/proc/{}/status", mount.pid())).unwrap();
    let memory =
        status.lines().find_map(|line| line.strip_prefix("RssAnon:")?.trim().strip_suffix(" kB")?.parse().ok());
    (memory.unwrap(), names(format!("/proc/{}/fd", mount.pid())).unwrap().len())
}

#[test]
fn readers_writers_and_outside_changes_neither_hang_nor_leak() {
    let seconds = setting("SOAK_SECONDS", 3);
    let mut mount = mounted(&[("app.json", r#"{"pair":{"a":0,"b":0},"theirs":[0,0]}"#)], &["--lock-timeout", "100s"]);
    let (length, started, mut rng) = (Duration::from_secs(seconds), Instant::now(), seeded());
    let (rounds, samples) = std::thread::scope(|scope| {
        let mount = &mount;
        let run = |load: fn(&Mount, u64)| {
            let mut rng = rng.fork();
            scope.spawn(move || {
                let round = |n| {
                    load(mount, n);
                    std::thread::sleep(Duration::from_micros(rng.u64(..40_000)));
                };
                (1..).take_while(|n| *n == 1 || started.elapsed() < length).map(round).count()
            })
        };
        let loads = LOADS.map(run);
        let sample = |_| {
            std::thread::sleep(length / 100);
            footprint(mount)
        };
        let samples: Vec<_> = (0..100).map(sample).collect();
        (loads.map(|load| load.join().unwrap()), samples)
    });
    assert_eq!(mount.errors(), "");
    mount.stop();
    let expected = json!({"pair": {"a": rounds[0], "b": rounds[0]}, "theirs": [rounds[5], rounds[5]]});
    assert_eq!(parsed(mount.store.join("app.json")), expected);
    assert_eq!(names(&mount.store).unwrap(), ["app.json"]);

    let fifths: Vec<u64> =
        samples.chunks(20).map(|fifth| fifth.iter().map(|sample| sample.0).sum::<u64>() / 20).collect();
    let descriptors = samples[80..].iter().map(|sample| sample.1).min().unwrap();
    println!(
        "endurance: {seconds} s, {} rounds, KiB by fifths {fifths:?}, {descriptors} descriptors",
        rounds.iter().sum::<usize>()
    );
    assert!(descriptors < 40, "{samples:?}");
    assert!(seconds < SHORTEST_RUN_TO_JUDGE_MEMORY || fifths[4] <= fifths[1] * 5 / 4, "memory grows");
}
