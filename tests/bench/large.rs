//! One large hash: opening it, committing to it, and showing it in another format.

use std::fs;
use std::path::Path;
use std::time::Duration;

use crate::documents::{self, MANY_RECORDS, ONE_KEY, ONE_KEY_FOR_JQ, as_yaml};
use crate::measure::{
    Amount, Target, ffs, in_turns, peak_memory, persistfs, read_key, row, run, store, time, write_key,
};
use crate::support::mount::{BINARY, Mount};

/// Longer than the pause that ends a burst.
const PAUSE: Duration = Duration::from_millis(150);

pub fn mount_read_unmount(folder: &Path) -> f64 {
    mount_read_unmount_at(folder, &Path::new("app").join(ONE_KEY))
}

pub fn mount_read_unmount_at(folder: &Path, key: &Path) -> f64 {
    run(folder, &[BINARY, "mount", "store", "mnt"])
        + run(folder, &["cat", &format!("mnt/{}", key.display())])
        + run(folder, &[BINARY, "unmount", "mnt"])
}

pub fn write_and_sync(mount: &Mount) -> f64 {
    write_and_sync_at(mount, &Path::new("app").join(ONE_KEY))
}

pub fn write_and_sync_at(mount: &Mount, key: &Path) -> f64 {
    std::thread::sleep(PAUSE);
    time(|| write_key(&mount.mnt.join(key)).sync_all().unwrap())
}

pub fn memory_after_one_key(mount: &Mount) -> Amount {
    read_key(&mount.mnt.join("app").join(ONE_KEY));
    peak_memory(mount)
}

/// Reads a view that no one has read since the last change.
pub fn first_read(mount: &Mount, view: &str) -> f64 {
    write_and_sync(mount);
    run(&mount.mnt, &["cat", view])
}

fn replace_durably(path: &Path, write: impl FnOnce(&Path)) -> f64 {
    let next = path.with_extension("next");
    std::thread::sleep(PAUSE);
    time(|| {
        write(&next);
        fs::File::open(&next).unwrap().sync_all().unwrap();
        fs::rename(&next, path).unwrap();
        fs::File::open(path.parent().unwrap()).unwrap().sync_all().unwrap();
    })
}

pub fn one_key() {
    let records = documents::records(MANY_RECORDS);
    let files = [("app.json", records.as_str())];
    let plain = store(&files);
    let mut by_jq = || run(&plain.store, &["jq", ONE_KEY_FOR_JQ, "app.json"]);
    let [ours, jq] = in_turns(7, [&mut || mount_read_unmount(&plain.root), &mut by_jq]);
    row("Mount, read one key of 12 MB, unmount", ours, "jq", jq, Target::Faster(4.0));

    let (mount, peer) = (persistfs(&files, &[]), ffs(&records));
    read_key(&peer.mnt.join(ONE_KEY));
    row(
        "Peak memory after one key of 12 MB",
        memory_after_one_key(&mount),
        "ffs",
        peak_memory(&peer),
        Target::UnderBytes(50e6),
    );

    let file = plain.store.join("app.json");
    let edit = format!("jq '{ONE_KEY_FOR_JQ} = \"x\"' app.json > \"$0\"");
    let [ours, jq, copy] = in_turns(
        11,
        [
            &mut || write_and_sync(&mount),
            &mut || replace_durably(&file, |next| _ = run(&plain.store, &["sh", "-c", &edit, next.to_str().unwrap()])),
            &mut || replace_durably(&file, |next| _ = fs::copy(&file, next).unwrap()),
        ],
    );
    row("One key write and fsync in 12 MB", ours, "jq, atomic replace", jq, Target::Faster(10.0));
    row("", ours, "copy, sync, rename", copy, Target::Within(1.5));
}

pub fn views() {
    let mut mount = store(&[("app.json", &documents::records(MANY_RECORDS))]);
    let file = mount.store.join("app.json");
    let mut from_fresh_mount = || {
        mount.start(&[]);
        let took = run(&mount.mnt, &["cat", "app.yaml"]);
        mount.stop();
        took
    };
    let [ours, serde] = in_turns(5, [&mut from_fresh_mount, &mut || time(|| drop(as_yaml(&fs::read(&file).unwrap())))]);
    row("First read of the 12 MB hash as YAML", ours, "serde_json into serde_yaml", serde, Target::Faster(1.0));

    mount.start(&[]);
    fs::write(mount.root.join("app.yaml"), mount.read("app.yaml")).unwrap();
    let [ours, plain] =
        in_turns(21, [&mut || run(&mount.mnt, &["cat", "app.yaml"]), &mut || run(&mount.root, &["cat", "app.yaml"])]);
    row("Later reads of it", ours, "`cat`", plain, Target::Within(2.0));
}
