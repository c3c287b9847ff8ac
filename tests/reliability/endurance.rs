//! Readers, writers and outside changes. At once, for `SOAK_SECONDS`: no hang and no torn read. In
//! turns, with data so large that anything kept from each round shows: no leak.

use std::fs;
use std::io::ErrorKind::NotFound;
use std::process::Command;
use std::time::{Duration, Instant};

use serde_json::json;

use crate::common::*;
use crate::support::mount::{BINARY, Mount};

/// A shorter run is still filling caches and thread pools when it ends.
const SHORTEST_RUN_TO_SHOW_CREEP: u64 = 300;

/// Each is given the number of its round, and text to make what it writes larger.
const LOADS: [fn(&Mount, u64, &str); 7] = [
    |mount, n, _| write(mount.mnt.join("app/pair.json"), json!({"a": n, "b": n}).to_string()).unwrap(),
    |mount, n, filler| {
        // Names that never return would show anything that is kept for each.
        let (made, renamed) = (mount.mnt.join(format!("app/d{n}")), mount.mnt.join(format!("app/e{n}")));
        fs::create_dir(&made).and_then(|()| write(made.join("k"), format!("{n}{filler}"))).unwrap();
        fs::rename(made, &renamed).unwrap();
        assert_eq!(fs::read_to_string(renamed.join("k")).unwrap(), format!("{n}{filler}\n"));
        fs::remove_dir_all(renamed).unwrap();
    },
    |mount, n, filler| {
        let hash = mount.mnt.join(format!("h{n}"));
        fs::create_dir(&hash)
            .and_then(|()| write(hash.join("k"), format!("1{filler}")))
            .and_then(|()| fs::remove_dir_all(hash))
            .unwrap();
    },
    |mount, n, _| {
        let hash = parsed(mount.mnt.join(if n % 2 == 0 { "app.json" } else { "app.yaml" }));
        assert!(hash["pair"]["a"] == hash["pair"]["b"] && hash["theirs"][0] == hash["theirs"][1], "{hash}");
    },
    |mount, _, _| {
        for name in names(mount.mnt.join("app")).unwrap() {
            let found = mount.mnt.join("app").join(&name).metadata();
            assert!(found.as_ref().err().is_none_or(|error| error.kind() == NotFound), "{name}: {found:?}");
        }
        mount.read("app/theirs/0").trim().parse::<u64>().unwrap();
    },
    |mount, n, _| {
        let (file, _lock) = (mount.store.join("app.json"), OutsideLock::take(&mount.store.join("app.json")));
        edit_outside(&file, |hash| hash["theirs"] = json!([n, n]));
    },
    |mount, n, filler| {
        let file = mount.store.join(format!("o{n}.json"));
        rename_over(&file, json!({"k": 1, "filler": filler}).to_string());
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
fn rounds_of_reads_writes_and_outside_changes_leak_no_memory() {
    const FILLER_KIB: u64 = 256;
    const WARMING: u64 = 2;
    const ROUNDS: u64 = 16;
    let filler = "x".repeat(FILLER_KIB as usize * 1024);
    let mut mount = unmounted(&[
        ("app.json", &json!({"pair": {"a": 0, "b": 0}, "theirs": [0, 0], "filler": filler}).to_string()),
        ("in_yaml.yaml", &format!("top:\n  filler: {filler}\n")),
        ("in_toml.toml", &format!("[top]\nfiller = '{filler}'\n")),
        ("in_xml.xml", &format!("<top><filler>{filler}</filler></top>")),
    ]);
    let mut daemon = Command::new(BINARY);
    // glibc then gives each large block back to the system as soon as it is freed.
    daemon.args(["mount", "--foreground"]).args([&mount.store, &mount.mnt]).env("MALLOC_MMAP_THRESHOLD_", "65536");
    mount.start_command(daemon);
    let round = |n| {
        LOADS.iter().for_each(|load| load(&mount, n, &filler));
        // A value that was added in one version of a file must not keep that version alive.
        for hash in ["in_yaml", "in_toml", "in_xml"] {
            fs::create_dir(mount.mnt.join(format!("{hash}/top/d{n}"))).unwrap();
        }
    };
    (0..WARMING).for_each(round);
    let before = footprint(&mount).0;
    (WARMING..WARMING + ROUNDS).for_each(round);
    let started = Instant::now();
    crate::support::eventually("memory is given back", || {
        let grown = footprint(&mount).0.saturating_sub(before);
        let is_back = grown < ROUNDS * FILLER_KIB / 2;
        assert!(is_back || started.elapsed().as_secs() < 25, "{ROUNDS} rounds left {grown} KiB behind");
        is_back
    });
    assert_eq!(mount.errors(), "");
}

#[test]
fn readers_writers_and_outside_changes_at_once_neither_hang_nor_tear() {
    let seconds = setting("SOAK_SECONDS", 3);
    let mut mount = mounted(&[("app.json", r#"{"pair":{"a":0,"b":0},"theirs":[0,0]}"#)], &["--lock-timeout", "100s"]);
    let (length, started, mut rng) = (Duration::from_secs(seconds), Instant::now(), seeded());
    let (rounds, samples) = std::thread::scope(|scope| {
        let mount = &mount;
        let run = |load: fn(&Mount, u64, &str)| {
            let mut rng = rng.fork();
            scope.spawn(move || {
                let round = |n| {
                    load(mount, n, "");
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
    assert!(seconds < SHORTEST_RUN_TO_SHOW_CREEP || fifths[4] <= fifths[1] * 5 / 4, "memory grows");
}
