//! The same work at ten times the size. Linear growth takes ten times as long.

use std::path::Path;

use crate::documents::{self, FEW_RECORDS, FLAT_KEYS, MANY_RECORDS};
use crate::measure::{Amount, Target, in_turns, persistfs, read_key, row, run, store, time, write_key};
use crate::{large, logs, small};

/// Leaves room for caches that the larger size outgrows, and none for quadratic work.
const LINEAR: Target = Target::Within(15.0);

/// Writes `PREFIX0`, `PREFIX1` and so on, and syncs them.
pub fn fill(directory: &Path, prefix: &str, count: usize) -> f64 {
    time(|| {
        (0..count).for_each(|n| drop(write_key(&directory.join(format!("{prefix}{n}")))));
        std::fs::File::open(directory).unwrap().sync_all().unwrap();
    })
}

fn compare<const N: usize>(works: [&str; N], size: usize, measure: impl Fn(usize) -> [Amount; N]) {
    let [first, second, large, third] = [size, size, size * 10, size].map(measure);
    for index in 0..N {
        let mut small = [first[index], second[index], third[index]];
        small.sort_by(|one, other| one.value().total_cmp(&other.value()));
        row(works[index], large[index], "a tenth of it", small[1], LINEAR);
    }
}

fn median(mut work: impl FnMut() -> f64) -> Amount {
    in_turns(3, [&mut work])[0]
}

pub fn tenfold() {
    for (kind, empty, prefix) in [("map", "{}", "k"), ("list", "[]", "")] {
        compare([&format!("Filling a {kind} with 100,000 entries"), "`rm -r` of it"], FLAT_KEYS, |count| {
            let mount = persistfs(&[("app.json", &format!("{{\"in\": {empty}}}"))], &[]);
            let filled = fill(&mount.mnt.join("app/in"), prefix, count);
            let removed = run(&mount.mnt, &["sh", "-c", "rm -r app/in && sync app"]);
            [filled, removed].map(Amount::Seconds)
        });
    }
    compare(["Warm reads of 100,000 keys"], FLAT_KEYS, |count| {
        let mount = persistfs(&[("app.json", &documents::flat(count))], &[]);
        let paths = documents::flat_paths(&mount.mnt.join("app"), count);
        in_turns(1, [&mut || time(|| paths.iter().for_each(|path| read_key(path)))])
    });
    compare(["Warm `find` over 12 MB"], FEW_RECORDS, |count| {
        let mount = persistfs(&[("app.json", &documents::records(count))], &[]);
        in_turns(1, [&mut || run(&mount.mnt, &["find", "app", "-printf", "%s"])])
    });
    let works = [
        "Mount, read one key of 120 MB, unmount",
        "Peak memory after that key",
        "One key write and fsync",
        "First read as YAML",
    ];
    compare(works, MANY_RECORDS, |count| {
        let mut mount = store(&[("app.json", &documents::records(count))]);
        let opened = median(|| large::mount_read_unmount(&mount.root));
        mount.start(&[]);
        let memory = large::memory_after_one_key(&mount);
        [
            opened,
            memory,
            median(|| large::write_and_sync(&mount)),
            Amount::Seconds(large::first_read(&mount, "app.yaml")),
        ]
    });
    compare(["A client reads 10,000,000 lines"], 1_000_000, |lines| {
        let mount = logs::mounted_log(lines);
        [median(|| logs::read_as_client(&mount))]
    });
    compare(["Mount and `ls` 100,000 files"], 10_000, |count| {
        let store = small::store_of(count);
        [median(|| small::mount_and_list(&store.root))]
    });
}
