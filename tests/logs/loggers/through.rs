//! Rotating a log on the mount's path, as a program does that knows nothing of the store, or in the
//! store under a writer that uses the mount.

use crate::folder::{MODES, logrotate, numbered, succeed};
use crate::rotators::{OLD, ROTATORS, Rotator};
use crate::support::mount::Mount;

#[test]
fn each_rotator_works_through_the_mount() {
    let others = ROTATORS.iter().map(|(_, rotator)| *rotator).filter(|rotator| !rotator.does(&["link"]));
    let rotators: Vec<Rotator> = MODES.iter().map(|mode| Rotator::Logrotate(mode)).chain(others).collect();
    let mount = Mount::new(&[], &["--olddir", OLD]);
    for (number, rotator) in rotators.iter().enumerate() {
        mount.put(&format!("{number}/e.log"), numbered(1..=1));
        mount.put(&format!("{number}/{OLD}/.keep"), "");
        let sh = |script: &str| mount.sh(&format!("cd mnt/{number}; {script}"));
        sh("echo +1 > e.log.pos/a");
        for round in 1..=3 {
            sh(&format!("echo line {} >> e.log", round + 1));
            succeed(&mut rotator.command(&mount.mnt.join(number.to_string()), &mount.root, round));
        }
        let read = sh("echo line 5 >> e.log; cat e.log.in/a; sync e.log.in/a; cat e.log.in/a e.log");
        assert_eq!(read, numbered(2..=5) + "line 5\n", "{rotator:?}");
    }
    assert_eq!(mount.errors(), "");
}

#[test]
fn lines_that_come_between_the_copy_and_the_truncation_are_kept() {
    let mount = Mount::new(&[("e.log", "1\n")], &[]);
    mount.sh("cd mnt; touch e.log.in/a; cp e.log e.log.1; echo 2 >> e.log; truncate -s 0 e.log; echo 3 >> e.log");
    assert_eq!(mount.sh("cat store/e.log.1; echo; cat mnt/e.log.in/a"), "1\n2\n\n1\n2\n3\n");
}

#[test]
fn copytruncate_in_the_store_destroys_no_append_through_the_mount() {
    for (before, copy) in [("1\n", "e.log.1"), ("", "e.log.1"), ("", "e.1.log"), ("1\n", "old/e.log-20260101")] {
        let mount = Mount::new(&[("e.log", before), ("old/.keep", "")], &["--olddir", OLD]);
        let read = mount.sh(&format!(
            "touch mnt/e.log.in/a; sleep 0.02
             (exec 3> store/{copy}; cat store/e.log >&3; touch copied
              until grep -q 2 store/e.log; do sleep 0.01; done; : > store/e.log) &
             until [ -e copied ]; do sleep 0.01; done; echo 2 >> mnt/e.log; wait; echo 3 >> mnt/e.log; cat mnt/e.log.in/a"
        ));
        assert_eq!(read, format!("{before}2\n3\n"), "{copy}");
    }
}

#[test]
fn a_busy_writer_loses_and_repeats_nothing_wherever_logrotate_copies_and_truncates() {
    for place in ["store", "mnt"] {
        let mount = Mount::new(&[("e.log", "")], &[]);
        mount.sh("touch mnt/e.log.in/a");
        let writing = "n=0; until [ -e enough ]; do echo line $((++n)) >> mnt/e.log; done; echo $n";
        let written = std::thread::scope(|scope| {
            let writer = scope.spawn(|| mount.sh(writing));
            for round in 1..=6 {
                let mode = if round < 4 { "copytruncate\ncompress" } else { "copytruncate" };
                succeed(&mut logrotate(&mount.root.join(place).join("e.log"), &mount.root, mode, round));
            }
            mount.sh("touch enough");
            writer.join().unwrap().trim().parse().unwrap()
        });
        assert_eq!(mount.read("e.log.in/a"), numbered(1..=written), "{place}");
    }
}

#[test]
fn a_log_is_not_truncated_without_a_copy_of_its_lines() {
    let mount = Mount::new(&[("e.log", "1\n")], &[]);
    for before in [
        "echo other > e.log.1",
        ": > e.log.1",
        "cp e.log e.log.1; : > e.log; printf '1\\n2\\n' >> e.log",
        "echo 1 > e-2.log",
    ] {
        assert!(mount.sh_fails(&format!("cd mnt; {before}; echo lost > e.log")).contains("not permitted"), "{before}");
    }
    assert_eq!(mount.sh("cat store/e.log store/e-2.log"), "1\n2\n1\n");
    assert!(mount.errors().contains("first copy it"), "{}", mount.errors());
}

#[test]
fn a_rotated_file_that_is_named_like_a_log_is_one_too() {
    let mount = Mount::new(&[("e.log", "1\n")], &[]);
    mount.sh("touch mnt/e.log.in/a; mv store/e.log store/e-2026-01-02T03-04-05.000.log; echo 2 > store/e.log");
    let read = "persistfs consume mnt/e-2026-01-02T03-04-05.000.log b -- cat; persistfs consume mnt/e.log a -- cat";
    assert_eq!(mount.sh(read), "1\n1\n2\n");
}

#[test]
fn a_consumer_that_keeps_failing_pushes_nothing_out() {
    let mount = Mount::new(&[("e.log", "1\n"), ("app.json", "{}")], &[]);
    mount.sh_fails("/bin/echo '{precious' > mnt/app.json");
    mount.sh("echo end > mnt/e.log.pos/a; echo other > store/e.log");
    mount.sh("for n in $(seq 10); do ! persistfs consume mnt/e.log a -- cat; done 2> said");
    mount.sh("for n in $(seq 220); do ! echo +$n > mnt/e.log.pos/a || :; done 2> /dev/null");
    assert_eq!(mount.sh("grep -c 'is gone' said; cat store/.persistfs/rejected/*"), "10\n{precious\n");
    assert!(mount.errors().contains("app.json"), "{}", mount.errors());
}
