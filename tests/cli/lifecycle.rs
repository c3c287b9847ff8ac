//! Mounting, and each way to end a mount.

use crate::sandbox::{APP, Sandbox};

/// Enough writes that the last are only in the journal when the mount is told to end.
const BURST: &str = "for n in {1..150}; do echo $n > mnt/app/key$n; done";
const LEFT_AFTER_BURST: &str = "jq -c '[length, .key150]' store/app.json; ls -A store mnt; is_mounted || echo free";
const ALL_ON_DISK: &str = "[151,150]\nmnt:\n\nstore:\napp.json\nfree\n";

#[test]
fn a_background_mount_returns_once_it_answers_and_keeps_nothing_of_its_starter() {
    let sandbox = Sandbox::new(&APP);
    let rounds = "for n in {2..6}; do
        persistfs mount store mnt | cat; cat mnt/app/port; echo $n > mnt/app/port; persistfs unmount mnt
    done";
    assert_eq!(sandbox.sh(rounds), "1\n2\n3\n4\n5\n");
    let held = "flock lock persistfs mount store mnt --secret-file <(echo word); flock -n lock true
        pid=$(daemon_pid); readlink /proc/$pid/{cwd,fd/0,fd/1,fd/2}
        [ $(ps -o sid= $pid) = $pid ]; persistfs umount mnt/; eventually has_ended $pid";
    assert_eq!(sandbox.sh(held), "/\n/dev/null\n/dev/null\n/dev/null\n");
}

#[test]
fn a_single_file_is_mounted_alone() {
    let sandbox = Sandbox::new(&[APP[0], ("other.json", "{}")]);
    let script = "cd store; persistfs mount app.json beside; echo 2 > beside/app/port; ls beside
        findmnt -no SOURCE beside; persistfs unmount beside; cat app.json";
    assert_eq!(sandbox.sh(script), "app\napp.bin\napp.json\napp.yaml\nROOT/store/app.json\n{\"port\": 2}\n");
}

#[test]
fn a_missing_store_and_mount_point_are_made_whatever_their_names() {
    let script = r#"store='new/a, b\c'; point='other/m n\t'
        persistfs mount "$store" "$point" --format yaml --mode 0640; mkdir "$point/app"; echo 1 > "$point/app/port"
        persistfs status --json "$point" | jq -r .store; persistfs unmount "$point"
        cat "$store/app.yaml"; stat -c %a "$store/app.yaml""#;
    assert_eq!(Sandbox::new(&[]).sh(script), "ROOT/new/a, b\\c\nport: 1\n640\n");
}

#[test]
fn a_signal_or_a_plain_umount_ends_it_with_everything_on_disk() {
    for ending in ["kill -TERM $!", "kill -INT $!", "kill -HUP $!", "umount mnt", "fusermount3 -u mnt"] {
        let script = format!(
            "env --default-signal=HUP persistfs mount -f store mnt 2>log & eventually is_mounted
            {BURST}; {ending}; wait $!; {LEFT_AFTER_BURST}; cat log"
        );
        let expected = format!("{ALL_ON_DISK}persistfs: serving ROOT/store at ROOT/mnt\n");
        assert_eq!(Sandbox::new(&APP).sh(&script), expected, "{ending}");
    }
}

#[test]
fn under_nohup_a_hangup_is_ignored() {
    let script = "nohup persistfs mount -f store mnt &>log & eventually is_mounted; kill -HUP $!
        cat mnt/app/port; echo $((0x$(ps -o ignored= $! | tr -d ' ') & 1))";
    assert_eq!(Sandbox::new(&APP).sh(script), "1\n1\n");
}

#[test]
fn unmount_returns_with_everything_on_disk() {
    let script = format!("persistfs mount store mnt; {BURST}; persistfs unmount mnt; {LEFT_AFTER_BURST}");
    assert_eq!(Sandbox::new(&APP).sh(&script), ALL_ON_DISK);
}

#[test]
fn a_mount_right_after_a_plain_umount_sees_everything() {
    // The lock holds up the first daemon's last commit.
    let script = "persistfs mount store mnt; lock_with_journal_ahead; umount mnt; sleep 1 & exec 3>&-
        persistfs mount store mnt; echo missed $((n - $(cat mnt/app/port)))";
    assert_eq!(Sandbox::new(&APP).sh(script), "missed 0\n");
}

#[test]
fn a_signal_ends_a_mount_that_is_in_use() {
    let script = format!(
        "persistfs mount store mnt; pid=$(daemon_pid); {BURST}; exec 3< mnt/app/port
        kill $pid; eventually has_ended $pid; {LEFT_AFTER_BURST}"
    );
    assert_eq!(Sandbox::new(&APP).sh(&script), ALL_ON_DISK);
}

#[test]
fn a_detached_daemon_leaves_the_next_mount_alone() {
    let script = "persistfs mount -f store mnt 2>log & eventually is_mounted; exec 3< mnt/app/port; umount -l mnt
        persistfs mount store mnt; kill $!; wait $!; cat mnt/app/port";
    assert_eq!(Sandbox::new(&APP).sh(script), "1\n");
}

#[test]
fn a_busy_mount_stays_unless_forced() {
    let sandbox = Sandbox::new(&APP);
    sandbox.says("persistfs mount store mnt; cd mnt; persistfs unmount .", 1, &["is in use", "fuser", "--force"]);
    let forced = format!("{BURST}; exec 3< mnt/app/port; persistfs unmount --force mnt; {LEFT_AFTER_BURST}");
    assert_eq!(sandbox.sh(&forced), ALL_ON_DISK);
}

#[test]
fn a_dead_mount_is_explained_and_cleared() {
    let sandbox = Sandbox::new(&APP);
    let crash = "pid=$(daemon_pid); kill -KILL $pid; eventually has_ended $pid";
    sandbox.sh(&format!("persistfs mount store mnt; {BURST}; {crash}"));
    sandbox.says("persistfs status mnt", 1, &["ROOT/mnt", "mount it again"]);
    let again = "persistfs mount store mnt; cat mnt/app/key150; findmnt -no FSTYPE mnt";
    assert_eq!(sandbox.sh(again), "150\nfuse.persistfs\n");
    sandbox.says(&format!("{crash}; persistfs unmount mnt"), 0, &["its daemon had ended"]);
    sandbox.says("is_mounted", 1, &[]);
}

#[test]
fn rollback_and_unmount_drop_staged_changes() {
    let sandbox = Sandbox::new(&APP);
    let script = "persistfs mount store mnt --commit manual; echo 2 > mnt/app/port; cat mnt/app/port
        persistfs rollback mnt/app; cat mnt/app/port; echo 3 > mnt/app/port";
    assert_eq!(sandbox.sh(script), "2\n1\n");
    sandbox.says("persistfs unmount mnt", 0, &["warning: app.json: uncommitted changes were dropped"]);
    assert_eq!(sandbox.files.stored("app.json"), APP[0].1);
}

#[test]
fn an_ordinary_user_mounts_through_fusermount3() {
    let sandbox = Sandbox::new(&APP);
    sandbox.sh("chown -R 65534:65534 store mnt; mv store 'a, b'");
    let mount = "as_nobody persistfs mount 'a, b' mnt";
    let script = format!(
        "{mount}; as_nobody sh -c 'echo 2 > mnt/app/port'; findmnt -no SOURCE,FSTYPE mnt; findmnt -no OPTIONS mnt |
        grep -o 'user_id=[0-9]*'; as_nobody persistfs unmount mnt; cat 'a, b/app.json'; is_mounted || echo free"
    );
    assert_eq!(sandbox.sh(&script), "ROOT/a, b fuse.persistfs\nuser_id=65534\n{\"port\": 2}\nfree\n");

    sandbox.says(&format!("{mount}; persistfs status mnt"), 1, &["as the user who mounted it"]);
    sandbox.says("as_nobody sh -c 'cd mnt; persistfs unmount .'", 1, &["is in use"]);
    sandbox.sh("pid=$(as_nobody persistfs status --json mnt | jq .pid); kill $pid; eventually has_ended $pid");
    assert_eq!(sandbox.sh(&format!("{mount}; persistfs unmount mnt; is_mounted || echo free")), "free\n");
}
