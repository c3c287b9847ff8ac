//! A command that fails says why and what to do, and a failed mount leaves nothing behind.

use crate::sandbox::{APP, Sandbox, assert_has};

const TRACES: &str = "find . -xdev -not -path './.*' | sort; findmnt -rno TARGET; pgrep -x persistfs || true";

#[track_caller]
fn mount_fails(setup: &str, command: &str, words: &[&str]) {
    let sandbox = Sandbox::new(&APP);
    let before = sandbox.sh(&format!("chown 65534 . store; {setup}\n{TRACES}"));
    for flag in ["", "--foreground"] {
        let said = sandbox.says(&format!("{command} {flag} 2>&1"), 1, &[]);
        assert_has(&said, words);
        assert_eq!(said.lines().count(), 1, "{said}");
        assert_eq!(sandbox.sh(TRACES), before, "{command}");
    }
}

const AS_USER: &str = "as_nobody persistfs mount new/store other/mnt";

#[test]
fn without_the_device() {
    mount_fails("rm /dev/fuse", "persistfs mount new/store other/mnt", &["no usable /dev/fuse", "modprobe fuse"]);
    mount_fails("chmod 600 /dev/fuse", AS_USER, &["may not open /dev/fuse", "chmod 666"]);
}

#[test]
fn without_fusermount3() {
    let hide = "for helper in $(type -P fusermount3 fusermount); do mount --bind /dev/null $helper; done";
    mount_fails(hide, AS_USER, &["fusermount3 was not found", "apt install fuse3"]);
}

#[test]
fn without_permission() {
    let allow_other = format!("{AS_USER} --allow-other");
    mount_fails("mount --bind /dev/null /etc/fuse.conf", &allow_other, &["user_allow_other", "/etc/fuse.conf"]);
    mount_fails("mount -t tmpfs -o ro small mnt", "persistfs mount new mnt/below", &["mnt/below", "Read-only"]);
    mount_fails("", "as_nobody persistfs mount store mnt", &["ROOT/mnt", "may write to the mount point"]);
    mount_fails("", "as_nobody persistfs mount new mnt/below", &["mnt/below", "make this folder"]);
    mount_fails("mkdir -m 700 closed", "as_nobody persistfs mount closed new", &["closed", "may read"]);
}

#[test]
fn on_a_mount_point_that_is_taken() {
    let words = ["mnt: is already a mount point", "unmount it"];
    mount_fails("persistfs mount store mnt", "persistfs mount new mnt", &words);
    mount_fails("mount -t tmpfs other mnt", "persistfs mount new mnt", &words);
    mount_fails("touch file", "persistfs mount new file", &["file: is not a folder", "give a folder"]);
}

#[test]
fn on_a_mount_point_that_overlaps_the_store() {
    for paths in ["store store", "store store/mnt", "store link/mnt", "new new/mnt", "new mnt/../new/mnt"] {
        mount_fails("ln -s store link", &format!("persistfs mount {paths}"), &["inside the store", "beside it"]);
    }
    for paths in ["mnt/store mnt", "store/app.json store"] {
        mount_fails("", &format!("persistfs mount {paths}"), &["would hide the store", "beside it"]);
    }
}

#[test]
fn with_a_file_that_is_missing() {
    mount_fails("", "persistfs mount app.yaml new", &["app.yaml: there is no such file", "create it"]);
    mount_fails("", "persistfs mount new mnt --secret-file absent", &["absent: No such file", "check --secret-file"]);
    mount_fails("", "persistfs mount store absent/../new", &["absent/..: No such file", "without `..`"]);
    mount_fails("ln -s absent link", "persistfs mount link new", &["link", "choose another"]);
}

#[test]
fn the_other_commands_name_the_path_and_the_way_out() {
    let sandbox = Sandbox::new(&APP);
    for command in ["status", "unmount", "rollback"] {
        sandbox.says(&format!("persistfs {command} mnt"), 1, &["mnt: is not in a persistfs mount", "findmnt"]);
    }
    sandbox.sh("persistfs mount store mnt");
    sandbox.says("persistfs unmount mnt/app", 1, &["mnt/app: is not the mount point; give ROOT/mnt"]);
    sandbox.says("persistfs rollback mnt", 1, &["mnt: is not a hash", "such as MNT/app"]);
    sandbox.says("persistfs rollback mnt/absent", 1, &["mnt/absent: No such file", "give the directory of a hash"]);
    sandbox.says("as_nobody persistfs unmount mnt", 1, &["as the user who mounted it"]);
    sandbox.says("persistfs status mnt > /dev/full", 1, &["standard output: No space left"]);
    assert_eq!(sandbox.sh("cat mnt/app/port"), "1\n");
}
