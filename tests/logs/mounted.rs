//! Logs through a real mount, with the tools that people use on them.

use std::fs::{self, File};
use std::process::Stdio;

use crate::folder::{MODES, logrotate, numbered, succeed};
use crate::support::eventually;
use crate::support::mount::Mount;

const ROOT: &str = env!("CARGO_MANIFEST_DIR");

fn mounted(lines: &str) -> Mount {
    Mount::new(&[("e.log", lines)], &[])
}

#[test]
fn a_log_is_made_by_appending_or_touching_and_never_truncated() {
    let mount = Mount::new(&[("sub/keep", "")], &["--mode", "0640"]);
    mount.sh(
        "echo 1 >> mnt/a.log; touch mnt/sub/b.jsonl; echo 2 > mnt/sub/b.jsonl; printf 3 > mnt/c.ndjson; sync mnt/a.log",
    );
    assert_eq!(mount.sh("cat store/a.log store/sub/b.jsonl store/c.ndjson mnt/sub/b.jsonl.in/x"), "1\n2\n3\n2\n");
    for script in
        ["echo x > mnt/a.log", "truncate -s 0 mnt/a.log", "truncate -s 1 mnt/a.log", "truncate -s 9 mnt/a.log"]
    {
        assert!(mount.sh_fails(script).contains("not permitted"), "{script}");
    }
    assert!(mount.errors().contains("a.log"), "{}", mount.errors());
    assert_eq!(mount.stored("a.log"), "1\n");
}

#[test]
fn other_names_are_logs_by_flag_or_by_their_position_folder() {
    let files = [("audit.txt", "1\n"), ("feed", "{\"a\":2}\n"), ("feed.pos/old", ""), ("notes.md", "3\n")];
    let mount = Mount::new(&files, &["--log", "*.txt"]);
    assert_eq!(mount.sh("printf 4 >> mnt/new.txt; cat mnt/{audit.txt,feed,new.txt}.in/a"), "1\n{\"a\":2}\n4\n");
    mount.sh_fails("cat mnt/notes.md.in/a");
}

#[test]
fn the_queue_works_while_rotation_has_left_no_current_file() {
    let mount = mounted("1\n2\n");
    mount.sh("touch mnt/e.log.in/a; chmod 640 store/e.log; mv store/e.log{,.1}");
    mount.sh_fails("cat mnt/e.log");
    assert_eq!(mount.sh("echo +1 > mnt/e.log.pos/a; persistfs consume mnt/e.log a -- cat"), "2\n");
    mount.sh("echo '[3]' >> mnt/e.log.json; mv store/e.log.{1,2}; mv store/e.log{,.1}; echo 4 >> mnt/e.log");
    assert_eq!(mount.sh("cat mnt/e.log.in/a; stat -c %a store/e.log"), "3\n4\n640\n");
}

#[test]
fn each_way_to_rotate_keeps_every_line_and_holds_back_a_half_written_one() {
    for mode in MODES {
        let mount = mounted("1\n");
        let rotate = |round| succeed(&mut logrotate(&mount.store.join("e.log"), &mount.root, mode, round));
        assert_eq!(mount.sh("printf 2 >> store/e.log; persistfs consume mnt/e.log a -- cat"), "1\n", "{mode}");
        rotate(1);
        mount.sh("echo 3 >> store/e.log; echo 4 >> mnt/e.log");
        rotate(2);
        assert_eq!(mount.sh("cat mnt/e.log.in/a; sync mnt/e.log.in/a; cat mnt/e.log.in/a"), "2\n3\n4\n", "{mode}");
    }
}

#[test]
fn a_killed_sync_that_takes_effect_late_covers_only_the_read_before_it() {
    let mount = mounted(&numbered(1..=2));
    mount.sh("touch mnt/e.log.in/a; cat mnt/e.log.in/a");
    let slow_disk = File::open(mount.store.join("e.log.pos")).unwrap();
    slow_disk.lock().unwrap();
    let mut sync = std::process::Command::new("sync").arg(mount.mnt.join("e.log.in/a")).spawn().unwrap();
    let has_open = |pid: u32, name: &str| {
        let mut descriptors = fs::read_dir(format!("/proc/{pid}/fd")).unwrap().flatten();
        descriptors.any(|open| fs::read_link(open.path()).is_ok_and(|path| path.ends_with(name)))
    };
    eventually("the daemon waits for the lock", || has_open(sync.id(), "a") && has_open(mount.pid(), "e.log.pos"));
    sync.kill().unwrap();
    mount.put("e.log", numbered(1..=3));
    assert_eq!(mount.read("e.log.in/a"), numbered(1..=3));
    slow_disk.unlock().unwrap();
    sync.wait().unwrap();
    assert_eq!(mount.read("e.log.in/a"), numbered(3..=3));
}

#[test]
fn tail_follows_outside_writers_and_rotation() {
    for flag in ["-f", "-F"] {
        let mount = mounted("first\n");
        let mut tail = mount.command("tail");
        tail.args([flag, "-s", "0.05", "mnt/e.log"]).stderr(Stdio::null());
        let mut tail = tail.stdout(File::create(mount.root.join("seen")).unwrap()).spawn().unwrap();
        let mut expected = String::new();
        let mut steps =
            vec![(":", "first"), ("echo outside >> store/e.log", "outside"), ("echo inside >> mnt/e.log", "inside")];
        if flag == "-F" {
            steps.push((
                "mv store/e.log store/e.log.1; echo 'after the rename of the log' > store/e.log",
                "after the rename of the log",
            ));
        }
        steps.push(("cp store/e.log store/e.log.2; : > store/e.log; echo cut >> store/e.log", "cut"));
        for (script, line) in steps {
            mount.sh(script);
            expected += &format!("{line}\n");
            eventually(&format!("tail {flag} shows {line}"), || {
                fs::read_to_string(mount.root.join("seen")).unwrap() == expected
            });
        }
        rustix::process::kill_process(rustix::process::Pid::from_child(&tail), rustix::process::Signal::TERM).unwrap();
        tail.wait().unwrap();
    }
}

#[test]
fn a_read_only_mount_shows_the_queue_and_changes_nothing() {
    let mount = Mount::new(&[("e.log", "1\n")], &["--read-only"]);
    assert_eq!(
        mount.sh("cat mnt/e.log mnt/e.log.in/a; jq -c . mnt/e.log.json mnt/e.log.in/a.json"),
        "1\n1\n[1]\n[1]\n"
    );
    mount.sh("echo 2 >> store/e.log");
    eventually("the new line shows", || {
        mount.sh("cat mnt/e.log mnt/e.log.in/a; jq -c . mnt/e.log.json") == "1\n2\n1\n2\n[1,2]\n"
    });
    for script in ["echo 3 >> mnt/e.log", "echo end > mnt/e.log.pos/a", "persistfs consume mnt/e.log a -- cat"] {
        assert!(mount.sh_fails(script).to_lowercase().contains("read-only"), "{script}");
    }
    assert!(mount.sh_fails("cat mnt/e.log.in/a; sync mnt/e.log.in/a").contains("Read-only"));
    assert_eq!(mount.sh("ls -A store"), "e.log\n");
}

#[test]
fn a_lost_position_fails_with_its_reason_and_can_be_reset() {
    let mount = mounted("1\n");
    mount.sh("echo end > mnt/e.log.pos/a; echo other > store/e.log; ls -l mnt/e.log.in mnt/e.log.pos");
    assert!(mount.sh_fails("cat mnt/e.log.in/a").contains("Input/output error"));
    assert!(mount.errors().contains("write first, begin or end"), "{}", mount.errors());
    assert!(mount.sh_fails("persistfs consume mnt/e.log a -- cat").contains("write first, begin or end"));
    assert_eq!(mount.sh("echo first > mnt/e.log.pos/a; cat mnt/e.log.in/a"), "other\n");
}

#[test]
fn perl_and_the_mount_take_turns_with_the_legacy_sample() {
    let mount = Mount::new(&[], &[]);
    mount.sh(&format!("cp -r '{ROOT}'/tests/samples/legacy/events.log* store"));
    eventually("the log shows", || mount.mnt.join("events.log").exists());
    let functions = format!(
        r#"perl_reads() {{ perl '{ROOT}/tests/logs/unrotate.pl' store/events.log billing $1; }}
           we_read() {{ head -n $1 mnt/events.log.in/billing; echo +$1 > mnt/events.log.pos/billing; }}
           add() {{ for n; do echo "{{\"n\":$n}}" >> mnt/events.log; done; }}
           rotate() {{ for n in 3 2 1; do [ ! -e store/events.log.$n ] || mv store/events.log.{{$n,$((n + 1))}}; done
                      mv store/events.log{{,.1}}; touch store/events.log; }}"#
    );
    let turns = "we_read 1; perl_reads 1; add 6 7; we_read 1; rotate; perl_reads 1; we_read 1; add 8; perl_reads 9
                 rotate; perl_reads 9; add 9; rotate; add 10; we_read 1; perl_reads 9; cat mnt/events.log.in/billing";
    assert_eq!(mount.sh(&format!("{functions}\n{{ {turns}; }} | jq .n | xargs")), "3 4 5 6 7 8 9 10\n");

    let long = "echo \"$(seq -s é 200)\" >> mnt/events.log; we_read 1 > /dev/null; add 11; perl_reads 9";
    assert_eq!(mount.sh(&format!("{functions}\n{long}")), "{\"n\":11}\n");
    let meanwhile = format!(
        "add 12; persistfs consume mnt/events.log billing -- perl '{ROOT}/tests/logs/unrotate.pl' store/events.log billing 1"
    );
    assert!(mount.sh_fails(&format!("{functions}\n{meanwhile}")).contains("billing is locked"));
}

#[test]
fn tar_finds_a_logs_folders_unchanged() {
    let mount = mounted("1\n2\n");
    mount.sh("touch mnt/e.log.pos/a; sleep 0.05; tar -C mnt -cf all.tar .");
    assert_eq!(mount.sh("tar -xOf all.tar ./e.log.in/a"), "1\n2\n");
}
