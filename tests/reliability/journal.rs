//! Replaying what a dead daemon left: its journals and its held files.

use std::fs;

use rustix::process::Signal;
use serde_json::json;

use crate::common::*;
use crate::support::eventually;
use crate::support::mount::Mount;

/// A store whose daemon died with a journal, and the number of items that it had acknowledged.
fn crashed() -> (Mount, usize) {
    let mut mount = mounted(&[("app.json", &ballasted())], &[]);
    let (count, _lock) = catch_journal(&mount);
    mount.signal(Signal::KILL);
    (mount, count)
}

fn replayed(mount: &mut Mount) -> serde_json::Value {
    mount.start(&[]);
    assert_eq!(names(&mount.store).unwrap(), ["app.json"]);
    assert_eq!(parsed(mount.mnt.join("app.json")), parsed(mount.store.join("app.json")));
    parsed(mount.store.join("app.json"))
}

#[test]
fn a_torn_or_garbled_tail_costs_only_the_last_record() {
    let (mut mount, count) = crashed();
    let (journal, file) = (journals(&mount).remove(0), mount.stored("app.json"));
    let (whole, name) = (fs::read(&journal).unwrap(), journal.strip_prefix(&mount.store).unwrap().to_str().unwrap());
    let (most, last) = whole.split_at(whole.len() - 1);
    for (bytes, expected) in [
        (most.to_vec(), count - 1),
        ([most, &[!last[0]]].concat(), count - 1),
        ([&whole[..], &[0; 4096]].concat(), count),
        ([&whole[..], &[0xFF; 13]].concat(), count),
        (whole[..100].to_vec(), item_count(&file.parse().unwrap())),
        (Vec::new(), item_count(&file.parse().unwrap())),
    ] {
        mount.put("app.json", &file);
        mount.put(name, bytes);
        assert_eq!(item_count(&replayed(&mut mount)), expected);
        mount.stop();
    }
}

#[test]
fn a_replay_merges_with_a_file_that_was_changed_meanwhile() {
    let (mut mount, count) = crashed();
    edit_outside(&mount.store.join("app.json"), |hash| hash["flag"] = json!("theirs"));
    let hash = replayed(&mut mount);
    assert_eq!((item_count(&hash), &hash["flag"]), (count, &json!("theirs")));
}

#[test]
fn a_replay_brings_back_a_file_that_was_removed_meanwhile() {
    let (mut mount, count) = crashed();
    fs::remove_file(mount.store.join("app.json")).unwrap();
    assert_eq!(item_count(&replayed(&mut mount)), count);
}

#[test]
fn a_replay_waits_for_the_repair_of_a_corrupt_file() {
    let (mut mount, count) = crashed();
    let good = mount.stored("app.json");
    mount.put("app.json", "{broken");
    mount.start(&[]);
    assert!(sync(mount.mnt.join("app")).is_err());
    assert_eq!(mount.stored("app.json"), "{broken");
    rename_over(&mount.store.join("app.json"), good);
    eventually("the journal is committed", || journals(&mount).is_empty());
    assert_eq!(item_count(&parsed(mount.store.join("app.json"))), count);
}

#[test]
fn a_live_daemons_journal_and_a_read_only_mount_are_not_replayed() {
    let mut mount = mounted(&[("app.json", &ballasted())], &[]);
    let (count, lock) = catch_journal(&mount);
    let mut second = unmounted(&[]);
    second.start_on(mount.store.to_str().unwrap(), &["--lock-timeout", "0"]);
    assert_eq!(second.errors(), "");
    mount.signal(Signal::KILL);
    drop(lock);
    let before = mount.stored("app.json");
    mount.start(&["--read-only"]);
    mount.stop();
    assert_eq!((mount.stored("app.json"), journals(&mount).len()), (before, 1));
    assert_eq!(item_count(&replayed(&mut mount)), count);
}

#[test]
fn sigterm_commits_the_journal() {
    let mut mount = mounted(&[("app.json", &ballasted())], &[]);
    let (count, _) = catch_journal(&mount);
    assert!(mount.signal(Signal::TERM).success());
    assert_eq!(item_count(&parsed(mount.store.join("app.json"))), count);
    assert_eq!(names(&mount.store).unwrap(), ["app.json"]);
}

#[test]
fn a_held_file_survives_a_crash_and_one_that_was_renamed_does_not_return() {
    let mut mount = mounted(&[("app.json", "{}")], &[]);
    write(mount.mnt.join("app/kept.tmp"), "1\n").unwrap();
    write(mount.mnt.join("app/k.tmp"), "2\n").unwrap();
    fs::rename(mount.mnt.join("app/k.tmp"), mount.mnt.join("app/k")).unwrap();
    mount.signal(Signal::KILL);
    assert_eq!(replayed(&mut mount), json!({"k": 2, "kept.tmp": 1}));
}

fn with_sample() -> Mount {
    let mount = unmounted(&[]);
    let sample = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/samples/journal/v1");
    mount.sh(&format!(
        "mkdir store/.persistfs; cd '{sample}'; cp app.json $STORE; cp -r journal held $STORE/.persistfs"
    ));
    mount
}

#[test]
fn version_1_of_the_journal_and_the_held_files_is_replayed() {
    let mut hash = replayed(&mut with_sample());
    hash.as_object_mut().unwrap().retain(|key, _| key != "ballast");
    let expected =
        json!({"count": "last", "new name": true, "list": ["b", "c", "d"], "map": {"k": "Zürich"}, "kept.tmp": 7});
    assert_eq!(hash, expected);
}

#[test]
fn a_journal_of_a_later_version_is_left_alone() {
    let mut mount = with_sample();
    let journal = journals(&mount).remove(0);
    let mut bytes = fs::read(&journal).unwrap();
    bytes[7] = 2;
    fs::write(&journal, &bytes).unwrap();
    mount.start(&[]);
    assert!(mount.errors().contains("later persistfs"), "{}", mount.errors());
    assert_eq!(fs::read(&journal).unwrap(), bytes);
}
