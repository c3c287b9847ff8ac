//! `persistfs consume`.

use std::fs;

use persistfs::logs::MAX_LINE_BYTES;
use rustix::process::{Pid, Signal, kill_process};

use crate::support::eventually;
use crate::support::mount::Mount;

#[test]
fn follow_waits_for_lines_across_rotation_and_keeps_others_out() {
    let mount = Mount::new(&[("e.log", "1\n")], &[]);
    let mut command = mount.command("persistfs");
    let mut follower =
        command.args(["consume", "mnt/e.log", "a", "--follow", "--", "sh", "-c", "cat >> got"]).spawn().unwrap();
    let has =
        |lines: &str| eventually(lines, || fs::read_to_string(mount.root.join("got")).is_ok_and(|got| got == lines));
    has("1\n");
    assert!(mount.sh_fails("persistfs consume mnt/e.log a --no-wait -- cat").contains("has another consumer"));
    mount.sh("cd store; echo 2 >> e.log; mv e.log e.log.1; sleep 0.3; gzip e.log.1; echo 3 >> e.log");
    has("1\n2\n3\n");
    kill_process(Pid::from_child(&follower), Signal::TERM).unwrap();
    follower.wait().unwrap();
}

#[test]
fn lines_before_one_that_is_too_long_are_consumed() {
    let mount = Mount::new(&[("e.log", &format!("1\n{}\n2\n", "x".repeat(MAX_LINE_BYTES + 1)))], &[]);
    let failed = mount.try_sh("persistfs consume mnt/e.log a -- cat");
    let said = String::from_utf8_lossy(&failed.stderr);
    assert!(
        failed.stdout == b"1\n" && said.contains("longer than the limit of 16 MiB") && said.contains("+1"),
        "{said}"
    );
    assert_eq!(mount.sh("echo +1 > mnt/e.log.pos/a; persistfs consume mnt/e.log a -- cat"), "2\n");
}

#[test]
fn mistakes_are_explained() {
    let mount = Mount::new(&[("e.log", "1\n"), ("notes.txt", "")], &[]);
    for (arguments, reason) in [
        ("store/e.log a -- cat", "is not a log in a persistfs mount"),
        ("mnt/notes.txt a -- cat", "is not a log in a persistfs mount"),
        ("mnt/e.log a.b -- cat", "is not a client's name"),
        ("mnt/e.log a -- no-such-program", "check the command"),
    ] {
        let said = mount.sh_fails(&format!("persistfs consume {arguments}"));
        assert!(said.contains(reason), "{said}");
    }
    assert_eq!(mount.read("e.log.in/a"), "1\n");
}
