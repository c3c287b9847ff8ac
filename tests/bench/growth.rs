//! The same work at ten times the size. Linear growth takes ten times as long.

use std::fs;
use std::ops::Range;
use std::path::{Path, PathBuf};

use crate::documents::{self, FEW_RECORDS, FLAT_KEYS, MANY_RECORDS};
use crate::measure::{Amount, Target, in_turns, persistfs, read_key, row, run, store, time, write_key};
use crate::{large, logs, small};

/// Leaves room for caches that the larger size outgrows, and none for quadratic work.
const LINEAR: Target = Target::Within(15.0);

/// Writes `PREFIX0`, `PREFIX1` and so on, and syncs them.
pub fn fill(directory: &Path, prefix: &str, count: usize) -> f64 {
    fill_with(directory, prefix, 0..count)
}

fn fill_with(directory: &Path, prefix: &str, numbers: Range<usize>) -> f64 {
    time(|| {
        numbers.for_each(|n| drop(write_key(&directory.join(format!("{prefix}{n}")))));
        fs::File::open(directory).unwrap().sync_all().unwrap();
    })
}

/// Removes and syncs the first `count` entries of a fresh listing, or of what is `left` of an earlier one.
fn empty(directory: &Path, left: &mut Vec<PathBuf>, count: usize) -> f64 {
    time(|| {
        if left.is_empty() {
            left.extend(fs::read_dir(directory).unwrap().map(|entry| entry.unwrap().path()));
        }
        left.drain(..count).for_each(|path| fs::remove_file(path).unwrap());
        fs::File::open(directory).unwrap().sync_all().unwrap();
    })
}

/// Each tenth of the large container takes turns with a whole small one. These rows run for a minute,
/// over which the cost of a request on a shared host drifts by more than the bound.
fn fill_and_empty(kind: &str, empty_text: &str, prefix: &str) {
    let mounted = || persistfs(&[("app.json", &format!("{{\"in\": {empty_text}}}"))], &[]);
    let (large, small) = (mounted(), [(); 10].map(|()| mounted()));
    let compare = |work: &str, on_large: &mut dyn FnMut(&Path, usize) -> f64, on_small: &dyn Fn(&Path) -> f64| {
        let (mut whole, mut tenth) = (0.0, 0.0);
        for (turn, small) in small.iter().enumerate() {
            whole += on_large(&large.mnt.join("app/in"), turn * FLAT_KEYS);
            tenth += on_small(&small.mnt.join("app/in")) / 10.0;
        }
        row(work, Amount::Seconds(whole), "a tenth of it", Amount::Seconds(tenth), LINEAR);
    };
    compare(
        &format!("Filling a {kind} with 100,000 entries"),
        &mut |directory, done| fill_with(directory, prefix, done..done + FLAT_KEYS),
        &|directory| fill(directory, prefix, FLAT_KEYS),
    );
    let mut left = Vec::new();
    compare("Listing and emptying it", &mut |directory, _| empty(directory, &mut left, FLAT_KEYS), &|directory| {
        empty(directory, &mut Vec::new(), FLAT_KEYS)
    });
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
    fill_and_empty("map", "{}", "k");
    fill_and_empty("list", "[]", "");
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
