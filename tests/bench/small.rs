//! Many small operations: key reads and writes, a walk, and a store of many files.

use std::path::{Path, PathBuf};

use crate::documents::{self, FEW_RECORDS, FLAT_KEYS, flat_paths};
use crate::measure::{Target, ffs, in_turns, persistfs, read_key, row, run, store, time, write_key};
use crate::support::mount::BINARY;

pub fn key_reads() {
    let flat = documents::flat(FLAT_KEYS);
    let files = [("app.json", flat.as_str())];
    let (ours, read_only, peer, plain) =
        (persistfs(&files, &[]), persistfs(&files, &["--read-only"]), ffs(&flat), store(&[]));
    flat_paths(&plain.store, FLAT_KEYS).iter().for_each(|path| drop(write_key(path)));
    let reader = |directory: &Path| {
        let paths = flat_paths(directory, FLAT_KEYS);
        move || time(|| paths.iter().for_each(|path| read_key(path)))
    };
    let [mut one, mut two, mut three, mut four] =
        [&ours.mnt.join("app"), &read_only.mnt.join("app"), &peer.mnt, &plain.store].map(|directory| reader(directory));
    let [ours, read_only, peer, plain] =
        in_turns(5, [&mut one, &mut two, &mut three, &mut four]).map(|all| all.per(FLAT_KEYS));
    row("Warm open, fstat, read, close of a key", ours, "ffs", peer, Target::Faster(1.3));
    row("The same with `--read-only`", read_only, "ffs", peer, Target::Faster(10.0));
    row("", read_only, "plain files", plain, Target::Within(1.5));
}

pub fn find() {
    let records = documents::records(FEW_RECORDS);
    let (ours, peer) = (persistfs(&[("app.json", &records)], &[]), ffs(&records));
    let walk = |directory: &Path| run(directory, &["find", ".", "-printf", "%s"]);
    let [ours, peer] = in_turns(3, [&mut || walk(&ours.mnt.join("app")), &mut || walk(&peer.mnt)]);
    row("Warm `find -printf %s` over 1.2 MB", ours, "ffs", peer, Target::Faster(10.0));
}

pub fn key_writes() {
    let flat = documents::flat(FLAT_KEYS);
    let (ours, peer) = (persistfs(&[("app.json", &flat)], &[]), ffs(&flat));
    let (our_paths, their_paths) = (flat_paths(&ours.mnt.join("app"), FLAT_KEYS), flat_paths(&peer.mnt, FLAT_KEYS));
    let write_all = |paths: &[PathBuf]| time(|| paths.iter().for_each(|path| drop(write_key(path))));
    let [ours, peer] = in_turns(5, [&mut || write_all(&our_paths), &mut || write_all(&their_paths)]);
    row("10,000 key writes, each", ours.per(FLAT_KEYS), "ffs", peer.per(FLAT_KEYS), Target::Faster(1.0));
}

/// A store of this many small hashes.
pub fn store_of(count: usize) -> crate::support::mount::Mount {
    let names: Vec<String> = (0..count).map(|n| format!("state{n}.json")).collect();
    store(&names.iter().map(|name| (name.as_str(), "{\"k\": 1}\n")).collect::<Vec<_>>())
}

pub fn mount_and_list(folder: &Path) -> f64 {
    let took = run(folder, &[BINARY, "mount", "store", "mnt"]) + run(folder, &["ls", "mnt"]);
    run(folder, &[BINARY, "unmount", "mnt"]);
    took
}

pub fn many_files() {
    let store = store_of(10_000);
    let [ours, plain] =
        in_turns(7, [&mut || mount_and_list(&store.root), &mut || run(&store.root, &["ls", "-l", "store"])]);
    row("Mount and `ls` a store of 10,000 files", ours, "`ls -l`", plain, Target::Within(3.0));
}

/// Each hash has four names in the mount: its directory and three views.
pub fn long_listing() {
    let (mut hashes, plain) = (store_of(5_000), store_of(20_000));
    hashes.start(&[]);
    let list = |folder: &Path| run(folder, &["ls", "-l"]);
    let [ours, plain] = in_turns(7, [&mut || list(&hashes.mnt), &mut || list(&plain.store)]);
    row("Warm `ls -l` of 5,000 hashes", ours, "as many plain names", plain, Target::Within(3.0));
}
