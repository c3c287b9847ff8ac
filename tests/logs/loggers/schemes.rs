//! Under any logger's rotation a client gets each line once and in order, or is told why not.

use std::io::Write;
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::folder::{Folder, SESSION, numbered, read_all, setting};
use crate::rotators::{OLD, ROTATORS, Rotator};
use crate::support::eventually;

/// Runs `check` on an empty log for each rotator, a few at a time.
fn with_each_rotator(check: impl Fn(&mut Folder, Rotator) + Sync) {
    for some in ROTATORS.chunks(8) {
        std::thread::scope(|scope| {
            for (name, rotator) in some {
                let run = || {
                    let mut folder = Folder::new("");
                    folder.remount(&[OLD]);
                    rotator.run(&folder.path, 0);
                    check(&mut folder, *rotator);
                };
                std::thread::Builder::new().name((*name).into()).spawn_scoped(scope, run).unwrap();
            }
        });
    }
}

#[test]
fn clients_that_come_often_seldom_and_late_get_every_line() {
    with_each_rotator(|folder, rotator| {
        folder.write("e.log", numbered(1..=1));
        assert_eq!([folder.take("often"), folder.take("seldom")], ["line 1\n", "line 1\n"]);
        for round in 1..=5 {
            folder.write("e.log", numbered(round + 1..=round + 1));
            rotator.run(&folder.path, round);
            assert_eq!(folder.take("often"), numbered(round + 1..=round + 1));
        }
        folder.write("e.log", numbered(7..=7));
        folder.remount(&[OLD]);
        for next in 2..=7 {
            assert_eq!(folder.peek("seldom"), numbered(next..=7));
            folder.command("seldom", "+1");
        }
        folder.command("late", "first");
        assert_eq!([folder.take("late"), folder.take("often")], [numbered(1..=7), numbered(7..=7)]);
    });
}

#[test]
fn a_client_at_an_empty_log_gets_what_is_rotated_past_it_mounted_or_not() {
    with_each_rotator(|folder, rotator| {
        ["mounted", "unmounted", "early"].iter().for_each(|client| folder.log.touch_client(client).unwrap());
        rotator.run(&folder.path, 1);
        assert_eq!(folder.take("early"), "");
        for round in 1..=3 {
            folder.write("e.log", numbered(round..=round));
            rotator.run(&folder.path, round + 1);
        }
        folder.write("e.log", numbered(4..=4));
        assert_eq!([folder.take("mounted"), folder.take("early")], [numbered(1..=4), numbered(1..=4)]);
        folder.remount(&[OLD]);
        assert_eq!(folder.take("unmounted"), numbered(1..=4));
    });
}

/// Many of the files stay empty. `SOAK_STEPS` sets the length and `SOAK_SEED` the seed.
#[test]
fn random_writes_rotations_and_reads() {
    let seeds = AtomicU64::new(setting("SOAK_SEED", 1) * 100);
    with_each_rotator(|folder, rotator| {
        let mut random = fastrand::Rng::with_seed(seeds.fetch_add(1, Relaxed));
        let (mut written, mut read, mut round, mut steps) = (0, [0, 0], 0, String::new());
        ["0", "1"].iter().for_each(|client| folder.log.touch_client(client).unwrap());
        for _ in 0..setting("SOAK_STEPS", 200) / 8 {
            let (step, client) = (char::from(random.choice(*b"wwrrrtt+0m").unwrap()), random.usize(..2));
            let (name, unread) = (client.to_string(), numbered(read[client] + 1..=written));
            steps += &format!(" {step}{client}");
            let lines = folder.log.read_client(&name, None, SESSION).map(|mut reader| read_all(&mut reader));
            assert_eq!(lines.map_err(|error| error.to_string()), Ok(unread), "before the last of{steps}");
            match step {
                'w' => {
                    written += 1;
                    folder.write("e.log", numbered(written..=written));
                }
                'r' if folder.log.path().exists() => {
                    round += 1;
                    rotator.run(&folder.path, round);
                }
                't' => read[client] += folder.take(&name).lines().count(),
                '+' if read[client] < written => {
                    read[client] += 1;
                    folder.command(&name, "+1");
                }
                'm' => folder.remount(&[OLD]),
                _ => folder.command(&name, "+0"),
            }
        }
    });
}

#[test]
fn other_programs_logs_with_like_names_stay_out() {
    for mode in ["create", "copytruncate\ncompress"] {
        let folder = Folder::new("");
        let others = |text: &str| {
            for name in ["e-1.log", "e.2.log", "e-2026-01-02.log", "e2.log", "e-error.log", "e-2-20260102.log"] {
                folder.write(name, text);
            }
        };
        others("started\n");
        folder.write("e.log", "started\n");
        assert_eq!(folder.take("a"), "started\n");
        for round in 1..=3 {
            folder.write("e.log", numbered(round..=round));
            others("other\n");
            assert_eq!(folder.take("a"), numbered(round..=round));
            folder.rotate(mode);
            others("other\n");
            assert_eq!(folder.take("a"), "");
        }
    }
}

#[test]
fn lines_that_go_to_an_unnamed_folder_fail_the_read_until_it_is_named() {
    for (old, is_mounted, last) in
        [("old", false, "3\n"), ("../away", false, ""), ("../away", true, "3\n"), ("old/deeper", true, "")]
    {
        let mut folder = Folder::new("");
        folder.sh(&format!("mkdir -p {old}"));
        folder.log.touch_client("a").unwrap();
        if !is_mounted {
            folder.remount(&[]);
        }
        for line in ["1\n", "2\n"] {
            folder.write("e.log", line);
            folder.rotate(&format!("copytruncate\nolddir {old}"));
        }
        folder.write("e.log", last);
        assert!(folder.refusal("a").contains("--olddir"), "{old}: {}", folder.refusal("a"));
        folder.remount(&[old]);
        assert_eq!(folder.take("a"), format!("1\n2\n{last}"), "{old}");
    }
}

#[test]
fn touching_truncating_or_rotating_an_empty_log_loses_nothing() {
    let folder = Folder::new("");
    folder.log.touch_client("a").unwrap();
    for script in ["touch e.log", ": > e.log"] {
        folder.sh(script);
        assert_eq!(folder.take("a"), "", "{script}");
    }
    folder.rotate("copytruncate\nextension .log");
    assert_eq!(folder.take("a"), "");
    folder.write("e.log", "1\n");
    assert_eq!(folder.take("a"), "1\n");
}

#[test]
fn a_line_that_copytruncate_itself_destroys_does_not_stop_the_client() {
    let folder = Folder::new("");
    folder.log.touch_client("a").unwrap();
    folder.sh("cp e.log e.log.1; echo destroyed >> e.log; sleep 0.3; : > e.log; echo 1 >> e.log");
    assert_eq!(folder.take("a"), "1\n");
}

#[test]
fn an_order_that_nothing_shows_is_refused() {
    for names in ["e.log-01-02-2026 e.log-02-01-2026 e.log-03-01-2026", "e.log.1 e.log.2 e.log.3"] {
        let folder = Folder::new("1\n");
        folder.take("a");
        folder.sh(&format!(
            "for name in {names}; do echo $name >> e.log; mv e.log $name; done; gzip {names}; touch e.log"
        ));
        folder.sh("touch -r e.log e.log*.gz");
        assert!(folder.refusal("a").contains("neither names nor times"), "{}", folder.refusal("a"));
    }
}

#[test]
fn a_gap_in_rising_numbers_is_reported() {
    let folder = Folder::new("1\n");
    folder.take("a");
    folder.sh("for n in 08 09 10; do mv e.log e-$n.log; echo $n > e.log; done; rm e-09.log");
    assert!(folder.refusal("a").contains("e-09.log: is missing"), "{}", folder.refusal("a"));
}

#[test]
fn a_change_to_names_that_may_be_other_logs_is_refused() {
    let folder = Folder::new("1\n");
    folder.take("a");
    folder.rotate("create");
    folder.write("e.log", "2\n");
    folder.rotate("create\nextension .log");
    assert!(folder.refusal("a").contains("e.1.log may hold unread lines"), "{}", folder.refusal("a"));
    folder.sh("mv e.log.1 e.log.2; mv e.1.log e.log.1");
    assert_eq!(folder.take("a"), "2\n");
}

#[test]
fn a_copy_without_truncation_is_not_delivered_twice() {
    let folder = Folder::new("1\n");
    folder.take("a");
    folder.write("e.log", "2\n");
    folder.rotate("copy");
    for line in ["", "3\n"] {
        folder.write("e.log", line);
        assert!(folder.refusal("a").contains("still in the log"), "{}", folder.refusal("a"));
    }
    folder.sh("rm e.log.1");
    assert_eq!(folder.take("a"), "2\n3\n");
}

#[test]
fn a_copied_store_keeps_its_order_whatever_times_the_copy_gives() {
    for (rotate, copied) in [("mv e.log e.log.$((5 - n))", "1 2 3 4"), ("mv e.log e.log.$n", "4 3 2 1")] {
        let mut folder = Folder::new("");
        folder.sh(&format!("for n in 1 2 3 4; do echo $n > e.log; {rotate}; done; echo 5 > e.log"));
        folder.command("a", "first");
        folder.command("a", "+1");
        folder.sh(&format!(
            "mkdir ../copy; for n in {copied}; do cp e.log.$n ../copy; done; cp -r e.log e.log.pos ../copy
             cd ..; mv store original; mv copy store"
        ));
        folder.remount(&[]);
        for unread in ["2345", "345", "45"] {
            assert_eq!(folder.peek("a").replace('\n', ""), unread, "{rotate}");
            folder.command("a", "+1");
        }
    }
}

#[test]
fn a_link_that_lags_behind_its_files_hides_no_lines() {
    let folder = Folder::new("");
    folder.sh("echo 1 > e.log.20260101; ln -sf e.log.20260101 e.log; sleep 0.02; touch e.log.20260102");
    assert_eq!(folder.take("a"), "1\n");
    folder.sh("echo 2 >> e.log; echo 3 >> e.log.20260102; sleep 0.02; echo 4 > e.log.20260103");
    assert_eq!(folder.take("a"), "2\n3\n4\n");
    folder.log.appender(None).unwrap().write(b"5\n").unwrap();
    folder.sh("ln -sf e.log.20260103 e.log");
    assert_eq!([folder.take("a"), folder.take("a")], ["5\n", ""]);
}

#[test]
fn loggers_that_read_a_pipe_and_keep_a_link() {
    let line = |number: usize| format!("{number} {}\n", "x".repeat(1100));
    let loggers: [(&[&str], u64); 4] = [
        (&["rotatelogs", "-L", "e.log", "access.%Y-%m-%d-%H_%M_%S", "1"], 1100),
        (&["rotatelogs", "-n", "4", "-L", "e.log", "ring", "1K"], 20),
        (&["cronolog", "--symlink", "e.log", "--prev-symlink", "last", "%Y/%m/%d/%H%M%S-access.log"], 1100),
        (&["cronolog", "--hardlink", "e.log", "e.log.%Y%m%d%H%M%S"], 1100),
    ];
    std::thread::scope(|scope| {
        for (arguments, milliseconds) in loggers {
            scope.spawn(move || {
                let folder = Folder::new("");
                folder.sh("rm e.log");
                let mut command = Command::new(arguments[0]);
                command.args(&arguments[1..]).current_dir(&folder.path).stdin(Stdio::piped());
                let mut logger = command.spawn().unwrap();
                let (last, mut unread) = (if milliseconds < 1000 { 9 } else { 4 }, String::new());
                for number in 1..=last {
                    logger.stdin.as_mut().unwrap().write_all(line(number).as_bytes()).unwrap();
                    let has_line =
                        || !folder.sh(&format!("grep -rl '^{number} x' . --exclude-dir e.log.pos || :")).is_empty();
                    eventually("the logger has written", has_line);
                    unread += &line(number);
                    if number % 3 == 1 {
                        assert!(folder.take("a") == std::mem::take(&mut unread), "{arguments:?}: {number}");
                    }
                    std::thread::sleep(std::time::Duration::from_millis(milliseconds));
                }
                drop(logger.stdin.take());
                logger.wait().unwrap();
                assert!(folder.take("a") == unread, "{arguments:?}");
            });
        }
    });
}

#[test]
fn pythons_timed_handler() {
    let folder = Folder::new("0\n");
    folder.take("a");
    folder.sh(r#"/usr/bin/python3 -c '
import logging.handlers
handler = logging.handlers.TimedRotatingFileHandler("e.log", when="D", utc=True, delay=True)
handler.suffix = "%d-%m-%Y"
for day in range(1, 5):
    handler.emit(logging.makeLogRecord({"msg": day}))
    handler.rolloverAt = 1769688000 + day * 86400
    handler.doRollover()'"#);
    assert_eq!(folder.sh("ls -d e.log.*2026 | wc -l"), "4\n");
    assert_eq!(folder.take("a"), "1\n2\n3\n4\n");
}
