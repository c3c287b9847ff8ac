//! Sharing a file with other writers: `FILE.lock`, merge by key, and writers that die.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::path::Path;

use serde_json::json;

use crate::common::*;
use crate::support::eventually;
use crate::support::mount::Mount;

/// Whether the daemon has a file's lock open, which it does while it waits for it.
fn waits_for_lock(mount: &Mount, file: &str) -> bool {
    let descriptors = fs::read_dir(format!("/proc/{}/fd", mount.pid())).unwrap().flatten();
    descriptors.filter_map(|entry| fs::read_link(entry.path()).ok()).any(|path| path.ends_with(format!("{file}.lock")))
}

#[test]
fn a_held_lock_fails_a_write_after_the_timeout_and_never_a_read() {
    for timeout in ["0", "100ms"] {
        let mount = mounted(&[("app.json", r#"{"k":1}"#)], &["--lock-timeout", timeout]);
        let lock = OutsideLock::take(&mount.store.join("app.json"));
        assert_eq!(errno(write(mount.mnt.join("app/k"), "2")), libc::EAGAIN);
        assert!(mount.errors().contains("app.json.lock; try again, or raise --lock-timeout"));
        assert_eq!((mount.read("app/k"), mount.stored("app.json")), ("1\n".into(), r#"{"k":1}"#.into()));
        drop(lock);
        write(mount.mnt.join("app/k"), "3").unwrap();
        assert_eq!(mount.stored("app.json"), r#"{"k":3}"#);
        assert!(!mount.store.join("app.json.lock").exists());
    }
}

#[test]
fn a_lock_file_that_we_did_not_make_stays() {
    let mount = mounted(&[("app.json", "{}"), ("app.json.lock", "")], &["--lock-timeout", "0"]);
    assert!(mount.sh_fails("flock store/app.json.lock mkdir mnt/app/a").contains("temporarily unavailable"));
    assert_eq!(mount.sh("mkdir mnt/app/b; ls store"), "app.json\napp.json.lock\n");
}

#[test]
fn waiting_for_one_lock_stalls_no_other_hash_and_merges_what_its_holder_wrote() {
    let mount = mounted(&[("app.json", r#"{"k":1}"#), ("other.json", "{}")], &["--lock-timeout", "200s"]);
    let file = mount.store.join("app.json");
    std::thread::scope(|scope| {
        let lock = OutsideLock::take(&file);
        let keys = (0..40).map(|number| mount.mnt.join(format!("app/w{number}")));
        let waiting: Vec<_> = keys.map(|key| scope.spawn(|| write(key, "1").unwrap())).collect();
        eventually("a writer waits", || waits_for_lock(&mount, "app.json"));
        for round in 0..20 {
            write(mount.mnt.join("other/k"), round.to_string()).unwrap();
            assert_eq!((mount.read("other/k"), mount.read("app/k")), (format!("{round}\n"), "1\n".into()));
        }
        assert!(!waiting.iter().any(|writer| writer.is_finished()));
        edit_outside(&file, |hash| hash["k"] = json!("theirs"));
        drop(lock);
    });
    sync(&mount.mnt).unwrap();
    assert_eq!((parsed(&file).as_object().unwrap().len(), &parsed(&file)["k"]), (41, &json!("theirs")));
}

#[test]
fn on_the_same_key_the_later_commit_wins_and_says_so() {
    let mount = mounted(&[("app.yaml", "a: 1\nb: 1\n")], &["--commit", "manual"]);
    mount.sh("echo 2 > mnt/app/a; printf '# theirs\\na: 3\\nb: 3\\n' > store/app.yaml; sync mnt/app");
    assert_eq!(mount.stored("app.yaml"), "# theirs\na: 2\nb: 3\n");
    assert!(mount.errors().contains("key a: conflict"), "{}", mount.errors());
}

#[test]
fn an_outside_insertion_never_redirects_a_pending_edit() {
    let (before, inserted) = (r#"{"l":[{"id":"a"},{"id":"b"}]}"#, r#"{"l":[{"id":"new"},{"id":"a"},{"id":"b"}]}"#);
    for (mode, is_closed_first) in [("manual", true), ("manual", false), ("auto", false), ("close", false)] {
        let mount = mounted(&[("app.json", before)], &["--commit", mode]);
        let (file, mut key) = (mount.store.join("app.json"), Some(File::create(mount.mnt.join("app/l/1/id")).unwrap()));
        key.as_ref().unwrap().write_all(b"edited\n").unwrap();
        key.take_if(|_| is_closed_first).map(close).transpose().unwrap();
        rename_over(&file, inserted);
        key.map(close).transpose().unwrap();
        sync(mount.mnt.join("app")).unwrap();
        assert_eq!(parsed(&file), json!({"l": [{"id": "new"}, {"id": "a"}, {"id": "edited"}]}), "{mode}");
    }
}

#[test]
fn an_edit_of_an_item_that_was_removed_outside_hits_no_other() {
    let mount = mounted(&[("app.json", r#"["a","b","c"]"#)], &[]);
    let mut key = File::create(mount.mnt.join("app/1")).unwrap();
    key.write_all(b"edited\n").unwrap();
    rename_over(&mount.store.join("app.json"), r#"["a","c"]"#);
    assert_eq!(errno(close(key)), libc::ENOENT);
    assert_eq!(mount.stored("app.json"), r#"["a","c"]"#);
    assert!(mount.errors().contains("removed this list item"));
}

#[test]
fn a_reader_keeps_its_version_from_open_to_close() {
    for (name, flags) in [("app.json", &[][..]), ("app.yaml", &[]), ("app/k", &[]), ("app/k", &["--read-only"])] {
        let text = |letter: &str, count| json!({"k": letter.repeat(count)}).to_string();
        let mount = mounted(&[("app.json", &text("o", 900_000))], flags);
        let (mut reader, mut seen) = (File::open(mount.mnt.join(name)).unwrap(), vec![0; 10]);
        reader.read_exact(&mut seen).unwrap();
        rename_over(&mount.store.join("app.json"), text("N", 500_000));
        eventually("the next reader sees the change", || mount.read(name).contains('N'));
        if flags.is_empty() {
            write(mount.mnt.join("app/k"), "N").unwrap();
        }
        reader.read_to_end(&mut seen).unwrap();
        assert_eq!(String::from_utf8(seen).unwrap().matches('o').count(), 900_000, "{name} {flags:?}");
    }
}

#[test]
fn a_killed_writer_changes_nothing() {
    let mut mount = mounted(&[("app.yaml", "k: old\n")], &[]);
    for (name, signal) in [("app/k", "KILL"), ("app/new", "TERM"), ("app.yaml", "KILL"), ("new.yaml", "SEGV")] {
        let writer = format!(r#"open my $f, ">", "mnt/{name}" or die; syswrite $f, "a: 1\n"; kill "{signal}", $$"#);
        mount.sh_fails(&format!("ulimit -c 0; perl -e '{writer}'; true"));
    }
    mount.sh_fails(r#"perl -e 'syswrite STDOUT, "half"; kill "KILL", $$' > mnt/app/k; true"#);
    assert_eq!(mount.read("app/k"), "old\n");
    mount.stop();
    assert_eq!(mount.sh("ls store; cat store/app.yaml"), "app.yaml\nk: old\n");
}

#[test]
fn flock_on_a_hash_serialises_read_modify_write() {
    let mount = mounted(&[("app.json", r#"{"n":0}"#)], &[]);
    mount.sh(r#"add() { for _ in {1..15}; do flock mnt/app sh -c 'echo $(($(cat mnt/app/n) + 1)) > mnt/app/n'; done; }
        add & add & add & add & wait; sync mnt"#);
    assert_eq!(mount.stored("app.json"), r#"{"n":60}"#);
}

/// Each round reads the writer's own counter back, so one lost update shows in the end.
fn count_up(key: &Path, rounds: u64) {
    for round in 0..rounds {
        assert_eq!(fs::read_to_string(key).unwrap(), format!("{round}\n"), "{}", key.display());
        write(key, format!("{}\n", round + 1)).unwrap();
    }
}

#[test]
fn eight_writers_on_two_mounts_and_an_outside_writer_lose_no_update() {
    let rounds = setting("SOAK_UPDATES", 60);
    let counters =
        |count| (0..8).map(|n| format!("w{n}")).chain(["outside".into()]).map(move |key| (key, json!(count)));
    for mode in ["auto", "close"] {
        let flags = ["--commit", mode, "--lock-timeout", "100s"];
        let mut first = mounted(&[("app.json", &serde_json::Value::from_iter(counters(0)).to_string())], &flags);
        let (mut second, file) = (unmounted(&[]), first.store.join("app.json"));
        second.start_on(first.store.to_str().unwrap(), &flags);
        std::thread::scope(|scope| {
            for writer in 0..8 {
                let key = if writer < 6 { &first } else { &second }.mnt.join(format!("app/w{writer}"));
                scope.spawn(move || count_up(&key, rounds));
            }
            for _ in 0..rounds {
                let lock = OutsideLock::take(&file);
                edit_outside(&file, |hash| hash["outside"] = json!(hash["outside"].as_u64().unwrap() + 1));
                drop(lock);
                std::thread::sleep(std::time::Duration::from_millis(3));
            }
        });
        for mount in [&mut first, &mut second] {
            assert_eq!(mount.errors(), "");
            mount.stop();
        }
        assert_eq!(parsed(&file), serde_json::Value::from_iter(counters(rounds)), "{mode}");
    }
    println!("writers: {} updates, none lost", 2 * 9 * rounds);
}
