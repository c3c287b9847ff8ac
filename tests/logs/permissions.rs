//! With `--allow-other`, a user gets no more of a log through the mount than from the store.

use crate::support::mount::Mount;

/// `as UID GROUPS SCRIPT` runs a script as another user.
const AS: &str = r#"as() { setpriv --reuid $1 --regid $1 --groups $2 bash -ec "$3"; }"#;

/// The log is user 1001's, and everyone may read it. Client `a` is at the top of the rotated file.
fn shared(flags: &[&str]) -> Mount {
    let mut mount = Mount::new(&[("e.log.1", "old\nsecret\n"), ("e.log", "new\n")], &[]);
    mount.sh("chown 1001:2000 store/e.log*; chmod 644 store/e.log; chmod 640 store/e.log.1");
    mount.sh("echo first > mnt/e.log.pos/a");
    mount.stop();
    mount.start(&[&["--allow-other"], flags].concat());
    mount
}

#[track_caller]
fn allowed(mount: &Mount, script: &str) -> String {
    mount.sh(&format!("{AS}\n{script}"))
}

#[track_caller]
fn denied(mount: &Mount, script: &str) {
    let said = mount.sh_fails(&format!("{AS}\n{script}"));
    assert!(said.contains("Permission denied"), "{script}: {said}");
}

#[test]
fn a_rotated_file_is_read_only_by_those_who_may_read_it() {
    for flags in [&[][..], &["--read-only"]] {
        let mount = shared(flags);
        for reader in ["1001 1001", "1002 2000"] {
            assert_eq!(allowed(&mount, &format!("as {reader} 'cat mnt/e.log.in/a'")), "old\nsecret\nnew\n");
        }
        denied(&mount, "as 1002 1002 'cat mnt/e.log.in/a'");
        denied(&mount, "as 1002 1002 'cat mnt/e.log.in/a.json'");
        assert!(allowed(&mount, "as 1002 1002 'cat mnt/.persistfs/errors'").contains("e.log.1: holds lines"));
        assert_eq!(allowed(&mount, "as 1002 1002 'cat mnt/e.log.in/b'"), "new\n");
    }
}

#[test]
fn an_acl_on_a_rotated_file_does_not_open_it_to_its_group() {
    let mount = shared(&[]);
    // user::rw, user:1003:r, group::-, mask::r, other::-, which shows as mode 640.
    let acl = "0x0200000001000600ffffffff02000400eb03000004000000ffffffff10000400ffffffff20000000ffffffff";
    assert_eq!(
        mount.sh(&format!("setfattr -n system.posix_acl_access -v {acl} store/e.log.1; stat -c %a store/e.log.1")),
        "640\n"
    );
    denied(&mount, "as 1002 2000 'cat store/e.log.1'");
    denied(&mount, "as 1002 2000 'cat mnt/e.log.in/a'");
}

#[test]
fn a_position_does_not_quote_a_file_that_is_more_private_than_the_log() {
    let mount = shared(&[]);
    assert!(
        !mount.sh("echo +2 > mnt/e.log.pos/a; echo begin > mnt/e.log.pos/b; cat mnt/e.log.pos/*").contains("secret")
    );
    assert_eq!(mount.sh("cat mnt/e.log.in/{a,b}"), "new\nnew\n");
    assert!(mount.sh("chmod 644 store/e.log.1; echo begin > mnt/e.log.pos/c; cat mnt/e.log.pos/c").contains("secret"));
}

#[test]
fn a_position_is_changed_only_by_those_who_may_write_it() {
    let mount = shared(&[]);
    mount.sh("chmod 666 store/e.log");
    let before = mount.stored("e.log.pos/a");
    for change in [
        "cat mnt/e.log.in/a; sync mnt/e.log.in/a",
        "cat mnt/e.log.in/b.json; sync mnt/e.log.in/b.json",
        "touch mnt/e.log.in/b",
        "echo end > mnt/e.log.pos/a",
        "echo end > mnt/e.log.pos/b",
        "rm -f mnt/e.log.pos/a",
    ] {
        denied(&mount, &format!("as 1002 2000 '{change}; test -e store/e.log.pos/b'"));
    }
    assert_eq!((mount.sh("ls store/e.log.pos"), mount.stored("e.log.pos/a")), ("a\n".into(), before));

    mount.sh("chown 1002 store/e.log.pos/a; chmod 600 store/e.log.pos/a");
    let handed_over =
        "as 1002 2000 'echo +1 > mnt/e.log.pos/a; cat mnt/e.log.in/a; sync mnt/e.log.in/a; cat mnt/e.log.in/a'";
    assert_eq!(allowed(&mount, handed_over), "secret\nnew\n");
    assert_eq!(mount.sh("stat -c '%u %a' store/e.log.pos/a"), "1002 600\n");
    denied(&mount, "as 1003 2000 'cat mnt/e.log.pos/a'");
}

#[test]
fn the_first_client_takes_the_right_to_make_the_position_folder() {
    let mount = Mount::new(&[("e.log", "1\n")], &["--allow-other"]);
    mount.sh("chmod 666 store/e.log");
    denied(&mount, "as 1002 1002 'cat mnt/e.log.in/a; sync mnt/e.log.in/a'");
    denied(&mount, "as 1002 1002 'echo end > mnt/e.log.pos/a'");
    assert_eq!(
        allowed(&mount, "chmod 777 store; as 1002 1002 'echo end > mnt/e.log.pos/a; ls store/e.log.pos'"),
        "a\n"
    );
}

#[test]
fn a_log_that_rotation_left_unmade_keeps_its_owner_and_mode() {
    let mount = shared(&[]);
    mount.sh("chmod 777 mnt; rm store/e.log");
    denied(&mount, "as 1002 1002 'echo x >> mnt/e.log'");
    denied(
        &mount,
        "rm store/e.log; as 1002 1002 'perl -MFcntl -e \"sysopen F, shift, O_CREAT or die \\$!\" mnt/e.log'",
    );
    assert_eq!(
        allowed(&mount, "as 1001 1001 'echo y >> mnt/e.log'; stat -c '%u %a' store/e.log; cat store/e.log"),
        "1001 640\ny\n"
    );
}
