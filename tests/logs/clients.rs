//! Acknowledgements, moves and the position file.

use std::fs;
use std::os::unix::fs::symlink;
use std::path::Path;

use persistfs::logs::MAX_LINE_BYTES;

use crate::folder::{Folder, SESSION, numbered, read_all, read_from};

fn with_samples(samples: &str) -> Folder {
    let folder = Folder::new("");
    let samples = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/samples").join(samples);
    folder.sh(&format!("for name in '' .1 .pos; do cp -r '{}'$name e.log$name; done", samples.display()));
    folder
}

#[test]
fn reading_neither_moves_nor_makes_a_client() {
    let folder = Folder::new("old\n");
    folder.rotate("create");
    folder.write("e.log", "new\n");
    assert_eq!([folder.peek("a"), folder.peek("a")], ["new\n", "new\n"]);
    assert_eq!(folder.log.position_text("a").unwrap(), None);
    folder.take("a");
    folder.log.touch_client("a").unwrap();
    folder.log.touch_client("b").unwrap();
    assert_eq!(folder.log.stored().clients().unwrap(), ["a", "b"]);
    assert_eq!([folder.peek("a"), folder.peek("b")], ["", "new\n"]);
    folder.log.forget_client("a").unwrap();
    assert_eq!(folder.log.stored().clients().unwrap(), ["b"]);
}

#[test]
fn a_fresh_handle_acknowledges_its_own_sessions_latest_read() {
    let folder = Folder::new("1\n");
    let sync = |session| folder.log.read_client("a", None, session).unwrap().acknowledge();
    assert!(sync(SESSION).unwrap_err().to_string().contains("has not read"));
    folder.peek("a");
    folder.write("e.log", "2\n");
    read_all(&mut folder.log.read_client("a", None, 2).unwrap());
    assert!(sync(3).is_err());
    sync(SESSION).unwrap();
    sync(SESSION).unwrap();
    assert_eq!(folder.peek("a"), "2\n");
    folder.open("a").read_at(0, 1).unwrap();
    assert!(sync(SESSION).unwrap_err().to_string().contains("stopped before the end"));
    assert_eq!(folder.log.lag("a").unwrap(), 2);
}

#[test]
fn only_reads_that_used_every_byte_count() {
    let folder = Folder::new(&"1234567\n".repeat(1024));
    let counts = |reads: &[(u64, usize)]| {
        folder.command("a", "begin");
        let mut reader = folder.open("a");
        reads.iter().for_each(|&(offset, size)| _ = reader.read_at(offset, size).unwrap());
        reader.acknowledge().is_ok()
    };
    assert!(counts(&[(0, 65536), (8192, 65536)]), "cat");
    assert!(counts(&[(0, 5000), (5000, 3192)]), "a tool that stops at the size");
    assert!(!counts(&[(0, 65536)]), "head, on a short file");
    assert!(!counts(&[(0, 8192)]), "head, on a file that just fills its buffer");
    assert!(!counts(&[(0, 8), (16, 65536), (8192, 65536)]), "a gap");
}

#[test]
fn an_acknowledgement_never_goes_backwards_or_over_unread_lines() {
    let folder = Folder::new(&numbered(1..=2));
    let mut early = folder.open("a");
    read_all(&mut early);
    folder.write("e.log", numbered(3..=3));
    folder.take("a");
    early.acknowledge().unwrap();
    assert_eq!(folder.peek("a"), "");

    folder.write("e.log", numbered(4..=5));
    let mut late = folder.open("a");
    read_all(&mut late);
    folder.command("a", "begin");
    assert!(late.acknowledge().unwrap_err().to_string().contains("moved back"));
    assert_eq!(folder.peek("a"), numbered(1..=5));
    folder.command("a", "+4");
    late.acknowledge().unwrap();
    assert_eq!(folder.peek("a"), "");
}

#[test]
fn commands_move_a_client_and_bad_ones_do_not() {
    let folder = Folder::new(&numbered(1..=2));
    folder.rotate("create");
    folder.write("e.log", numbered(3..=4) + "half");
    folder.command("a", "first\n");
    folder.command("a", "+1\n");
    let saved = folder.stored("e.log.pos/a");
    for (command, unread) in [("+2", 4), ("end", 5), ("begin", 3), (&saved, 2)] {
        folder.command("a", command);
        assert_eq!(folder.peek("a"), numbered(unread..=4), "{command}");
    }
    for bad in ["+4", "-1", "+", "", "3", "+99999999999999999999999", "position: 3\nlastline: other\n"] {
        assert!(folder.log.move_client("a", bad.as_bytes(), None).is_err(), "{bad}");
    }
    assert_eq!(folder.peek("a"), numbered(2..=4));
}

#[test]
fn the_sample_of_each_position_format_is_read() {
    for samples in ["legacy/events.log", "logs/v1.log"] {
        let folder = with_samples(samples);
        assert_eq!(folder.take("billing"), "{\"n\":3}\n{\"n\":4}\n{\"n\":5}\n", "{samples}");
        assert_eq!(folder.take("billing"), "");
    }
}

#[test]
fn positions_of_the_first_release_are_read() {
    let folder = Folder::new("");
    folder.sh(&format!("cp -r '{}'/tests/samples/logs/0.1.0/* .", env!("CARGO_MANIFEST_DIR")));
    folder.write("e.log", "6\n");
    for (client, unread) in [("compressed", 2), ("rotated", 4), ("top", 5), ("current", 6)] {
        let expected: String = (unread..=6).map(|number| format!("{number}\n")).collect();
        assert_eq!([folder.take(client), folder.take(client)], [expected, String::new()], "{client}");
    }
}

#[test]
fn a_new_client_that_dies_before_it_acknowledges_gets_its_lines_again() {
    for first in ["", "1\n"] {
        let mut folder = Folder::new(first);
        assert_eq!(folder.peek("a"), first);
        folder.write("e.log", "2\n");
        folder.rotate("create\ncompress");
        folder.write("e.log", "3\n");
        folder.remount(&[]);
        assert_eq!(folder.log.stored().clients().unwrap(), [""; 0]);
        assert_eq!([folder.take("a"), folder.take("a")], [format!("{first}2\n3\n"), String::new()]);
        assert_eq!(folder.sh("ls -A e.log.pos"), "a\n");
    }
}

#[test]
fn an_older_record_does_not_hide_that_a_rotated_file_is_gone() {
    let folder = Folder::new("1\n2\n");
    folder.command("a", "+1");
    folder.rotate("copytruncate");
    folder.write("e.log", "3\n");
    folder.take("a");
    folder.sh("echo 4 > e.log");
    assert!(folder.refusal("a").contains("is gone"));
}

#[test]
fn fallback_records_are_kept_as_log_unrotate_keeps_them() {
    let folder = Folder::new(&"x\n".repeat(9));
    let offsets = || folder.sh("sed -n 's/^position: //p' e.log.pos/a | xargs");
    (0..3).for_each(|_| folder.command("a", "+1"));
    assert_eq!(offsets(), "6 2\n");
    folder.sh("sed -i '/^###/,$s/^committime: .*/committime: 1000/' e.log.pos/a");
    (0..2).for_each(|_| folder.command("a", "+1"));
    assert_eq!(offsets(), "10 6 2\n");
    folder.sh("sed -i 's/^committime: .*/committime: 1000/' e.log.pos/a");
    folder.command("a", "+1");
    assert_eq!(offsets(), "12 10\n");
}

#[test]
fn a_log_that_lost_its_end_is_read_from_a_fallback_record() {
    let folder = Folder::new(&numbered(1..=4));
    folder.command("a", "+1");
    folder.command("a", "+3");
    folder.sh("truncate -s 14 e.log; echo 'after the reboot' >> e.log");
    assert_eq!(folder.take("a"), "line 2\nafter the reboot\n");
}

#[test]
fn a_damaged_position_file_is_reported_and_can_be_reset() {
    let folder = Folder::new("1\n");
    folder.log.touch_client("a").unwrap();
    for damage in
        [&b"position: x\n"[..], b"\xFF\0", b"position: 18446744073709551615\n", b"position: 9223372036854775807\n"]
    {
        fs::write(folder.path.join("e.log.pos/a"), damage).unwrap();
        assert!(folder.refusal("a").contains("to reset, write first, begin or end to e.log.pos/a"));
        folder.command("a", "begin");
        assert_eq!(folder.peek("a"), "1\n");
    }
}

#[test]
fn positions_grant_no_more_than_the_log() {
    for (mode, expected) in [("600", "700 600"), ("640", "750 640"), ("664", "775 664")] {
        let folder = Folder::new("private\n");
        folder.sh(&format!("chmod {mode} e.log; [ $UID != 0 ] || chown 1234:5678 e.log"));
        folder.take("a");
        assert_eq!(folder.sh("stat -c %a e.log.pos e.log.pos/a | xargs").trim(), expected);
        assert_eq!(folder.sh("stat -c %u:%g e.log e.log.pos e.log.pos/a | uniq | wc -l"), "1\n");
        assert_eq!(folder.sh("ls -A e.log.pos"), "a\n");
    }
}

#[test]
fn no_name_or_symlink_leads_out_of_the_store() {
    let folder = Folder::new("1\n");
    for name in ["", "..", "../x", "a/b", "a.lock", "a\n"] {
        assert!(folder.log.touch_client(name).is_err() && folder.log.lag(name).is_err(), "{name}");
    }
    folder.sh("mkdir ../outside; echo outside > ../outside/file; ln -s ../outside/file e.log.1");
    symlink("../outside", folder.path.join("e.log.pos")).unwrap();
    assert!(folder.log.touch_client("a").unwrap_err().to_string().contains("must be a folder"));
    folder.sh("rm e.log.pos; mkdir e.log.pos; ln -s ../../outside/file e.log.pos/a");
    assert!(folder.log.position_text("a").is_err());
    folder.command("a", "first");
    assert_eq!(folder.peek("a"), "1\n");
    assert_eq!(folder.sh("cd ../outside; ls -A; cat file"), "file\noutside\n");
}

#[test]
fn a_line_over_the_limit_is_named_and_can_be_skipped() {
    let longest = "x".repeat(MAX_LINE_BYTES);
    let folder = Folder::new(&format!("{longest}\n"));
    assert_eq!(folder.take("a").len(), MAX_LINE_BYTES + 1);
    folder.write("e.log", format!("short\n{longest}x\nafter\n"));
    let refusal = folder.refusal("a");
    assert!(refusal.contains("line 2 of this read is longer than the limit of 16 MiB") && refusal.contains("+2"));
    folder.command("a", "+2");
    assert_eq!(folder.take("a"), "after\n");
}

#[test]
fn opening_a_client_near_the_end_does_not_scan() {
    let bytes_read = || {
        let counters = fs::read_to_string("/proc/thread-self/io").unwrap();
        counters.lines().find_map(|line| line.strip_prefix("rchar: ")).unwrap().parse::<u64>().unwrap()
    };
    let folder = Folder::new("");
    folder.sh("seq 300000 | gzip > e.log.1.gz; truncate -s 2G e.log; echo >> e.log");
    folder.command("a", "end");
    folder.write("e.log", "last\n");
    let fresh = crate::folder::local_log(folder.log.path().to_owned(), Default::default());
    let before = bytes_read();
    let mut reader = fresh.read_client("a", None, SESSION).unwrap();
    assert_eq!(read_from(&mut reader, 0).unwrap(), b"last\n");
    reader.acknowledge().unwrap();
    assert!(bytes_read() - before < 200_000, "{} bytes", bytes_read() - before);
}
