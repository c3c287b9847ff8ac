//! Lines that are behind a client, or in a file that it would not come to, are delivered or fail its read.

use std::fs::File;
use std::io::Write;
use std::path::Path;

use crate::folder::{Folder, SESSION};
use crate::support::eventually;
use crate::support::mount::Mount;

#[track_caller]
fn assert_refused(folder: &Folder, client: &str, reason: &str) {
    let refusal = folder.refusal(client);
    assert!(refusal.contains(reason), "{refusal}");
}

fn write_position_back(folder: &Folder, client: &str) {
    folder.command(client, &folder.stored(&format!("e.log.pos/{client}")));
}

fn notes(folder: &Path) -> String {
    let mut text = [0; 4096];
    let length = rustix::fs::getxattr(folder.join("e.log.pos"), "user.persistfs.first-lines", &mut text);
    String::from_utf8_lossy(&text[..length.unwrap_or(0)]).into_owned()
}

fn logger(folder: &Folder) -> File {
    File::options().append(true).open(folder.log.path()).unwrap()
}

#[test]
fn a_logger_that_never_reopens_its_log_is_found_out() {
    for mode in ["create", "create\ndateext\ndateformat DATE", "create\nextension .log"] {
        let folder = Folder::new("1\n");
        let mut logger = logger(&folder);
        folder.take("a");
        for line in ["2\n", "3\n"] {
            folder.rotate(mode);
            logger.write_all(line.as_bytes()).unwrap();
            assert_eq!(folder.take("a"), line, "{mode}");
        }
        folder.sh("sleep 0.02; touch e*log*");
        assert_eq!(folder.peek("a"), "", "{mode}");
        logger.write_all(b"4\n").unwrap();
        drop(logger);
        folder.write("e.log", "5\n");
        assert_refused(&folder, "a", "got lines after the client had passed it");
        write_position_back(&folder, "a");
        assert_eq!(folder.take("a"), "5\n", "{mode}");
    }
}

#[test]
fn a_line_that_a_buffering_logger_ends_after_the_rename_stays_whole() {
    for mode in ["create", "nocreate"] {
        let folder = Folder::new("one\ntw");
        let mut logger = logger(&folder);
        assert_eq!(folder.take("a"), "one\n");
        folder.rotate(mode);
        assert_eq!(folder.take("a"), "", "{mode}");
        folder.write("e.log", "other\n");
        logger.write_all(b"o\nthr").unwrap();
        assert_eq!(folder.take("a"), "two\nother\n", "{mode}");
        drop(logger);
        // A child of another test may hold the descriptor until its exec.
        eventually("the last line is ended", || folder.peek("a") == "thr\n");
    }
}

#[test]
fn a_count_acknowledges_the_lines_that_were_read_whichever_file_has_grown_since() {
    for rotations in [1, 2] {
        let folder = Folder::new("1\n");
        folder.log.touch_client("a").unwrap();
        for line in ["2\n", "3\n"].iter().take(rotations) {
            folder.rotate("create");
            folder.write("e.log", line);
        }
        let count = format!("+{}", folder.peek("a").lines().count());
        folder.write(&format!("e.log.{rotations}"), "late\n");
        let moved = folder.log.move_client("a", count.as_bytes(), Some(SESSION));
        assert_eq!(moved.is_ok(), rotations == 1, "{moved:?}");
        assert_eq!(folder.take("a"), if rotations == 1 { "late\n" } else { "1\nlate\n2\n3\n" });
    }
}

#[test]
fn a_file_that_goes_from_among_the_unread_is_missed_also_after_a_remount() {
    let dated = "e.log-20260101 e.log-20260102 e.log-20260103";
    for (names, then, left) in [
        (dated, "rm e.log-20260102", "1 3 4"),
        (dated, "gzip e.log-*; rm e.log-20260103.gz", "1 2 4"),
        ("e.log-20260101 e.log-20260102 e.log-20260102", ":", "1 3 4"),
        ("e.log.1 e.log.2 e.log.3", "rm e.log.3", "1 2 4"),
        ("e.log.2 before-the-upgrade e.log.1", ":", "1 3 4"),
    ] {
        let mut folder = Folder::new("1\n");
        folder.log.touch_client("a").unwrap();
        for (name, next) in names.split(' ').zip(2..) {
            folder.sh(&format!("sleep 0.02; mv e.log {name}; echo {next} > e.log"));
            // Whoever asks about the log makes the witness catch up.
            _ = folder.log.lag("a");
        }
        folder.sh(then);
        assert_refused(&folder, "a", "was removed, overwritten or moved away");
        folder.remount(&[]);
        assert_refused(&folder, "a", "was removed, overwritten or moved away");
        write_position_back(&folder, "a");
        assert_eq!(folder.take("a").trim().replace('\n', " "), left, "{names}");
    }
}

#[test]
fn so_is_a_copy() {
    for (second, third) in [("e.log-20260102", "e.log-20260102"), ("e.log.bak", "e.log-20260102")] {
        let folder = Folder::new("1\n");
        folder.take("a");
        for (name, next) in ["e.log-20260101", second, third].iter().zip(2..) {
            folder.sh(&format!("sleep 0.02; cp e.log {name}"));
            eventually("the witness has seen the second copy made", || {
                next != 3 || notes(&folder.path).lines().count() >= 2
            });
            folder.sh(&format!("echo {next} > e.log"));
        }
        assert_refused(&folder, "a", "was removed, overwritten or moved away");
    }
}

#[test]
fn a_rotated_file_that_is_a_symlink_is_not_passed_over() {
    let mut folder = Folder::new("1\n");
    folder.take("a");
    folder.remount(&[]);
    folder.sh("sleep 0.02; mv e.log e.log-20260101; echo 2 > ../far; ln -s ../far e.log-20260102; echo 3 > e.log");
    assert_refused(&folder, "a", "e.log-20260102 is a symlink");
    folder.sh("mv ../far e.log-20260102");
    assert_eq!(folder.take("a"), "2\n3\n");
}

#[test]
fn a_copy_that_nobody_saw_made_is_noticed() {
    for (before, copy, reason) in [
        ("mkdir ../old", "../old/e.log.1", "--olddir ../old"),
        (":", "../e.log.1", "--olddir .."),
        (":", "e.log.bak", "e.log.bak may hold unread lines"),
        (":", "e.log.old", "e.log.old may hold unread lines"),
        ("echo 0 > e.log; cp e.log e.log.1; : > e.log", "e.log.1", "e.log.1 got lines"),
    ] {
        let mut folder = Folder::new("");
        folder.sh(before);
        folder.log.touch_client("a").unwrap();
        folder.remount(&[]);
        folder.sh(&format!("sleep 0.02; echo 1 >> e.log; cp e.log {copy}; : > e.log; echo 2 >> e.log"));
        assert_refused(&folder, "a", reason);
    }
}

#[test]
fn scripts_that_copy_each_file_over_the_next_are_followed() {
    let folder = Folder::new("");
    folder.sh("for n in 3 2 1; do echo old $n > e.log.$n; done");
    for line in ["a\n", "bb\n", "ccc\n", "dddd\n"] {
        folder.sh("sleep 0.02; cp e.log.2 e.log.3; cp e.log.1 e.log.2; cp e.log e.log.1; : > e.log");
        folder.write("e.log", line);
        assert_eq!(folder.take("a"), line);
    }
}

#[test]
fn a_mount_watches_an_empty_log_before_its_client_is_used_and_keeps_what_it_saw() {
    let mut mount = Mount::new(&[("sub/e.log", "")], &[]);
    let remount = |mount: &mut Mount| {
        mount.signal(rustix::process::Signal::KILL);
        mount.start(&[]);
    };
    mount.sh("touch mnt/sub/e.log.in/a");
    remount(&mut mount);
    mount.sh("echo 1 >> store/sub/e.log");
    eventually("the line is seen", || !notes(&mount.store.join("sub")).is_empty());
    mount.sh("cp store/sub/e.log far-away; echo 2 > store/sub/e.log");
    remount(&mut mount);
    mount.sh_fails("cat mnt/sub/e.log.in/a");
    assert!(mount.errors().contains("the log was emptied"), "{}", mount.errors());
}

#[test]
fn a_copy_of_a_single_line_is_not_delivered_twice() {
    for mode in ["copy", "copy\ncompress"] {
        let folder = Folder::new("");
        folder.sh("sleep 0.02; echo 1 >> e.log; sleep 0.02");
        folder.log.touch_client("a").unwrap();
        folder.rotate(mode);
        folder.command("b", "first");
        for line in ["", "2\n"] {
            folder.write("e.log", line);
            ["a", "b"].iter().for_each(|client| assert_refused(&folder, client, "still in the log"));
        }
    }
}

#[test]
fn a_later_copy_of_the_same_lines_does_not_stand_in_for_an_expired_one() {
    for mode in ["create\ncompress", "copytruncate"] {
        let folder = Folder::new("tick\n");
        let rotate = || {
            folder.rotate(&format!("{mode}\nrotate 2"));
            folder.write("e.log", "tick\ntick\n");
        };
        rotate();
        folder.command("a", "+1");
        (0..3).for_each(|_| rotate());
        assert_refused(&folder, "a", "is gone");
    }
}
