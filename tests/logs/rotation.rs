//! A client gets each line once, whatever rotation does between or during its reads.

use std::fs::{self, File};
use std::io::Write;
use std::time::Duration;

use persistfs::format::Keyring;

use crate::folder::{Folder, MODES, local_log, numbered, read_all, read_from};

/// Runs `check` for each mode at once, as several of them spend their time waiting.
fn in_each_mode(check: impl Fn(&str) + Sync) {
    std::thread::scope(|scope| {
        for mode in MODES {
            std::thread::Builder::new().name(mode.replace('\n', " ")).spawn_scoped(scope, || check(mode)).unwrap();
        }
    });
}

#[test]
fn several_rotations_between_reads_with_empty_files_among_them() {
    in_each_mode(|mode| {
        let folder = Folder::new(&numbered(1..=3));
        folder.command("a", "+2");
        for batch in [numbered(4..=4), String::new(), numbered(5..=6), String::new()] {
            folder.write("e.log", batch);
            folder.rotate(mode);
        }
        folder.write("e.log", numbered(7..=7));
        folder.command("a", "+1");
        assert_eq!(folder.take("a"), numbered(4..=7));
        assert_eq!(folder.take("a"), "");
        folder.command("b", "first");
        assert_eq!(folder.take("b"), numbered(1..=7));
    });
}

#[test]
fn a_client_that_waits_in_an_empty_log_gets_what_is_rotated_past_it() {
    in_each_mode(|mode| {
        let folder = Folder::new("");
        folder.log.touch_client("a").unwrap();
        for round in 0..3 {
            folder.write("e.log", numbered(round..=round + 2));
            folder.rotate(mode);
            assert_eq!(folder.take("a"), numbered(round..=round + 2));
            assert_eq!(folder.take("a"), "");
        }
    });
}

#[test]
fn files_of_identical_lines_are_told_apart() {
    in_each_mode(|mode| {
        let ticks = |count: usize| "tick\n".repeat(count);
        let folder = Folder::new(&ticks(2000));
        folder.rotate(mode);
        folder.write("e.log", ticks(2000));
        folder.command("a", "+1500");
        for _ in 0..2 {
            folder.rotate(mode);
            folder.write("e.log", ticks(2000));
        }
        assert_eq!(folder.take("a").len(), ticks(4500).len());
        assert_eq!(folder.take("a"), "");
        folder.rotate(mode);
        folder.write("e.log", ticks(2000));
        assert_eq!(folder.take("a").len(), ticks(2000).len());
    });
}

#[test]
fn rotations_during_a_read_change_nothing_in_it() {
    in_each_mode(|mode| {
        let lines = numbered(1..=3000);
        let folder = Folder::new(&lines);
        let mut reader = folder.open("a");
        assert_eq!(reader.read_at(0, 100).unwrap(), &lines.as_bytes()[..100]);
        for batch in [numbered(3001..=7000), numbered(7001..=12000)] {
            folder.rotate(mode);
            folder.write("e.log", batch);
        }
        assert!(read_from(&mut reader, 100).unwrap() == lines.as_bytes()[100..]);
        reader.acknowledge().unwrap();
        assert!(folder.take("a") == numbered(3001..=12000));
    });
}

#[test]
fn a_half_written_line_waits_unless_its_file_is_rotated() {
    in_each_mode(|mode| {
        let folder = Folder::new("one\ntw");
        assert_eq!(folder.take("a"), "one\n");
        folder.write("e.log", "o\nthr");
        assert_eq!(folder.take("a"), "two\n");
        folder.rotate(mode);
        folder.write("e.log", "four\n");
        assert_eq!(folder.peek("a"), "thr\nfour\n");
        folder.command("a", "+1");
        assert_eq!(folder.take("a"), "four\n");
    });
}

#[test]
fn the_settings_may_change_from_one_rotation_to_the_next() {
    let folder = Folder::new("");
    folder.log.touch_client("seldom").unwrap();
    folder.log.touch_client("often").unwrap();
    // logrotate itself overwrites a plain `.1` when it goes on to compress, so those modes come last.
    let modes = [1, 3, 4, 5, 6, 7, 1, 8, 3, 9, 10, 0, 2, 4].map(|index| MODES[index]);
    for (number, mode) in modes.iter().enumerate() {
        folder.write("e.log", numbered(number..=number));
        folder.rotate(mode);
        assert_eq!(folder.take("often"), numbered(number..=number), "{mode}");
    }
    assert_eq!(folder.take("seldom"), numbered(0..=modes.len() - 1));
}

#[test]
fn a_position_whose_file_has_expired_fails_and_says_how_to_reset() {
    in_each_mode(|mode| {
        if mode.contains("DATE") {
            return;
        }
        let folder = Folder::new(&numbered(1..=1));
        folder.rotate(mode);
        folder.write("e.log", "");
        folder.log.touch_client("waiting").unwrap();
        folder.write("e.log", numbered(2..=3));
        folder.log.touch_client("behind").unwrap();
        folder.command("behind", "+1");
        for number in 4..=6 {
            folder.rotate(&format!("{mode}\nrotate 2"));
            folder.write("e.log", numbered(number..=number));
        }
        for client in ["waiting", "behind"] {
            let refusal = folder.refusal(client);
            assert!(refusal.contains("is gone") && refusal.contains("write first, begin or end"), "{refusal}");
            folder.command(client, "first");
            assert_eq!(folder.take(client), numbered(4..=6));
        }
    });
}

#[test]
fn a_quiet_log_outlasts_its_rotated_files() {
    for mode in ["create\ncompress", "copytruncate"] {
        let folder = Folder::new("old\n");
        assert_eq!(folder.take("a"), "old\n");
        for _ in 0..4 {
            folder.rotate(&format!("{mode}\nrotate 2"));
            assert_eq!(folder.take("a"), "");
        }
        folder.write("e.log", "new\n");
        assert_eq!(folder.take("a"), "new\n");
    }
}

#[test]
fn a_reused_inode_is_not_the_same_file() {
    // Overwritten in place, so even the birth time stays; the last line and the size are as before.
    let folder = Folder::new("");
    folder.log.touch_client("a").unwrap();
    folder.write("e.log", "a\nend\n");
    folder.take("a");
    folder.sh("printf 'b\\nend\\nmore\\n' > e.log");
    assert!(folder.refusal("a").contains("is gone"));

    let folder = Folder::new("same\nsame\n");
    folder.take("a");
    folder.sh("cp e.log.pos/a ../saved; sleep 0.02; rm e.log; printf 'same\\nsame\\nsame\\n' > e.log");
    assert!(folder.refusal("a").contains("is gone"));
    folder.command("a", &folder.stored("../saved"));
    assert_eq!(folder.take("a"), "same\n");
}

#[test]
fn a_later_file_of_the_same_lines_does_not_stand_in_for_an_expired_one() {
    let folder = Folder::new("tick\n");
    folder.take("a");
    for _ in 0..2 {
        folder.rotate("create\nrotate 1");
        folder.write("e.log", "tick\ntick\n");
    }
    assert!(folder.refusal("a").contains("is gone"));
}

#[test]
fn a_missing_file_among_the_unread_is_reported() {
    let folder = Folder::new("");
    folder.log.touch_client("a").unwrap();
    for number in 1..=3 {
        folder.write("e.log", numbered(number..=number));
        folder.rotate("create");
    }
    folder.sh("rm e.log.2");
    assert!(folder.refusal("a").contains("e.log.2: is missing"));
    folder.sh("touch e.log.2");
    assert_eq!(folder.take("a"), "line 1\nline 3\n");
}

#[test]
fn a_damaged_or_unknown_compression_is_reported() {
    for (damage, reason) in [
        ("gzip e.log.1; truncate -s -9 e.log.1.gz", "e.log.1.gz: cannot be decompressed"),
        ("mv e.log.1 e.log.1.bz2", "e.log.1.bz2: is not compressed with gzip, zstd or xz"),
    ] {
        let folder = Folder::new(&numbered(1..=2));
        folder.command("a", "+1");
        folder.rotate("create");
        folder.write("e.log", numbered(3..=900));
        folder.rotate("create");
        folder.sh(damage);
        assert!(folder.refusal("a").contains(reason), "{}", folder.refusal("a"));
        folder.command("a", "end");
        assert_eq!(folder.take("a"), "");
    }
}

#[test]
fn lines_that_a_late_writer_adds_to_the_rotated_file_are_delivered() {
    let folder = Folder::new("1\n");
    folder.take("a");
    folder.rotate("create");
    folder.write("e.log", "2\n");
    assert_eq!(folder.take("a"), "2\n");
    folder.write("e.log.1", "late 1\nlate 2\n");
    folder.write("e.log", "3\n4\n");
    folder.command("a", "+1");
    assert_eq!(folder.peek("a"), "late 2\n3\n4\n");

    // `+2` means the two lines that were read, although another has come in between them.
    folder.write("e.log.1", "late 3\n");
    folder.log.move_client("a", b"+2", Some(crate::folder::SESSION)).unwrap();
    folder.rotate("create\ncompress\ndelaycompress");
    assert_eq!(folder.take("a"), "late 3\n4\n");
    assert_eq!(folder.take("a"), "");
}

#[test]
fn a_file_that_is_being_compressed_is_read_once() {
    let folder = Folder::new(&numbered(1..=900));
    folder.log.touch_client("a").unwrap();
    folder.rotate("create");
    for state in [": > e.log.1.gz", "gzip -c e.log.1 > ../all; head -c 99 ../all > e.log.1.gz", "gzip -kf e.log.1"] {
        folder.sh(state);
        assert_eq!(folder.peek("a"), numbered(1..=900));
    }
}

#[test]
fn a_log_that_is_copied_but_not_yet_truncated_is_read_once() {
    let folder = Folder::new(&numbered(1..=3));
    folder.log.touch_client("a").unwrap();
    std::thread::sleep(Duration::from_millis(20));
    let mut copy = File::create(folder.path.join("e.log.1")).unwrap();
    copy.write_all(numbered(1..=2).as_bytes()).unwrap();
    let log = folder.log.clone();
    let reading = std::thread::spawn(move || read_all(&mut log.read_client("a", None, 1).unwrap()));
    std::thread::sleep(Duration::from_millis(700));
    copy.write_all(numbered(3..=3).as_bytes()).unwrap();
    fs::write(folder.log.path(), "").unwrap();
    drop(copy);
    assert_eq!(reading.join().unwrap(), numbered(1..=3));
}

#[test]
fn a_truncation_without_a_copy_fails_the_read_it_interrupts() {
    let folder = Folder::new(&numbered(1..=900));
    let mut reader = folder.open("a");
    reader.read_at(0, 10).unwrap();
    fs::write(folder.log.path(), numbered(1000..=2000)).unwrap();
    assert!(read_from(&mut reader, 10).unwrap_err().to_string().contains("truncated or overwritten"));
    assert!(reader.acknowledge().is_err());
}

#[test]
fn positions_survive_a_copy_of_the_store() {
    let folder = Folder::new(&numbered(1..=2));
    folder.command("rotated", "+1");
    folder.rotate("create");
    folder.write("e.log", numbered(3..=4));
    folder.command("current", "+1");
    for (flags, name) in [("-a", "kept"), ("-r", "plain")] {
        folder.sh(&format!("cp {flags} . ../{name}; echo 'line 5' >> ../{name}/e.log"));
        let copy = local_log(folder.path.with_file_name(name).join("e.log"), Keyring::default());
        assert_eq!(read_all(&mut copy.read_client("rotated", None, 1).unwrap()), numbered(2..=5));
        assert_eq!(read_all(&mut copy.read_client("current", None, 1).unwrap()), numbered(4..=5));
    }
}

#[test]
fn a_compressed_file_can_be_read_at_any_offset_and_in_batches() {
    let lines = numbered(1..=300_000);
    let folder = Folder::new(&lines);
    folder.log.touch_client("a").unwrap();
    folder.rotate("create\ncompress");
    let mut reader = folder.open("a");
    for offset in [3_000_000, 5, 2_500_000, 2_400_000] {
        assert_eq!(reader.read_at(offset as u64, 999).unwrap(), &lines.as_bytes()[offset..][..999]);
    }
    for next in [100_001, 200_001] {
        folder.command("a", "+100000");
        assert_eq!(folder.open("a").read_at(0, 12).unwrap(), numbered(next..=next).as_bytes());
    }
}
