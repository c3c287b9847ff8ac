//! `persistfs status` and the daemon's log.

use std::os::unix::net::UnixDatagram;

use crate::sandbox::{APP, Sandbox, assert_has};

const REFUSED_SAVE: &str = "echo '{\"port\": ' | cat > mnt/app.json";

fn in_use() -> Sandbox {
    let sandbox = Sandbox::new(&[APP[0], ("sub/db.yaml", "a: 1\n"), ("events.log", "one\ntwo\n")]);
    sandbox.sh("persistfs mount store mnt --commit manual; echo 2 > mnt/app/port; echo 3 > mnt/app/new
        echo 2 > mnt/sub/db/a; sync mnt/sub/db; echo +1 > mnt/events.log.pos/billing");
    sandbox.says(REFUSED_SAVE, 1, &["Invalid argument"]);
    sandbox
}

#[test]
fn the_table_shows_hashes_clients_and_errors() {
    let table = in_use().sh("persistfs status mnt/sub | sed -E 's/[0-9-]{10}T[0-9:]{8}Z/TIME/; s/pid [0-9]+/pid N/'");
    let expected = "\
ROOT/store (commit manual, pid N)

HASH         FORMAT  SIZE  UNCOMMITTED  LAST COMMIT
app.json     json    12 B  2            -
sub/db.yaml  yaml    5 B   0            TIME

LOG         CLIENT   LAG
events.log  billing  4 B

RECENT ERRORS
TIME app.json: line ";
    assert!(table.starts_with(expected), "{table}");
    assert_has(&table, &["(text kept in ROOT/store/.persistfs/rejected/"]);
}

#[test]
fn the_json_has_the_same_facts() {
    let script = r#"persistfs status mnt --json > json; cat "$(jq -r '.errors[0].kept' json)"
        jq -c '[.ok, .store, .uncommitted], (.hashes[] | [.file, .format, .size, .uncommitted, (.last_commit | type)]), .clients' json"#;
    let expected = "{\"port\": \n".to_owned()
        + r#"[true,"ROOT/store",["app.json"]]
["app.json","json",12,2,"null"]
["sub/db.yaml","yaml",5,0,"string"]
[{"log":"events.log","client":"billing","lag":4,"error":null}]
"#;
    assert_eq!(in_use().sh(script), expected);
}

#[test]
fn a_commit_that_fails_gives_exit_1_until_it_succeeds() {
    let sandbox = Sandbox::new(&[]);
    sandbox.sh("mount -t tmpfs -o size=64k small store; echo {} > store/app.json
        persistfs mount store mnt --commit manual; echo 2 > mnt/app/port");
    sandbox.says("cat /dev/zero > store/filler", 1, &["No space left"]);
    sandbox.says("sync mnt/app", 1, &["No space left"]);
    assert_has(&sandbox.says("persistfs status mnt", 1, &[]), &["CANNOT COMMIT\napp.json: No space left"]);
    assert_has(
        &sandbox.says("persistfs status mnt --json", 1, &[]),
        &["\"ok\": false", "\"commit_error\": \"app.json"],
    );
    let freed = "rm store/filler; sync mnt/app; persistfs status mnt --json | jq .ok; jq .port store/app.json";
    assert_eq!(sandbox.sh(freed), "true\n2\n");
}

#[test]
fn unmount_fails_while_acknowledged_changes_cannot_be_committed() {
    let sandbox = Sandbox::new(&APP);
    let script = "persistfs mount store mnt --lock-timeout 0; lock_with_journal_ahead
        persistfs unmount mnt || echo unmount $?; persistfs status mnt > table || echo status $?
        exec 3>&-; persistfs unmount mnt; [ $(jq .port store/app.json) = $n ]";
    let words = ["not everything is on disk", "app.json", "it stays mounted"];
    assert_eq!(sandbox.says(script, 0, &words), "unmount 1\nstatus 1\n");
}

#[test]
fn a_corrupt_file_is_shown_but_is_no_failure() {
    let sandbox = Sandbox::new(&[("bad.json", "{\"a\": }")]);
    sandbox.says("persistfs mount store mnt; cat mnt/bad/a", 1, &[]);
    assert_has(&sandbox.sh("persistfs status mnt"), &["CANNOT READ\nbad.json: line 1, column 7"]);
}

/// What a background daemon sends to the sandbox's `/dev/log` while it refuses a save.
fn syslog(environment: &str) -> String {
    let sandbox = Sandbox::new(&APP);
    let socket = UnixDatagram::bind(sandbox.outside("/dev/log")).unwrap();
    let reading = socket.try_clone().unwrap();
    // A sender waits when a few messages are unread.
    let reader = std::thread::spawn(move || {
        let (mut log, mut message) = (String::new(), vec![0; 1 << 16]);
        while let length @ 1.. = reading.recv(&mut message).unwrap() {
            log += &(String::from_utf8_lossy(&message[..length]) + "\n");
        }
        log
    });
    sandbox.says(&format!("{environment} persistfs mount store mnt; {REFUSED_SAVE}"), 1, &["Invalid argument"]);
    sandbox.sh("persistfs unmount mnt");
    socket.shutdown(std::net::Shutdown::Read).unwrap();
    reader.join().unwrap()
}

#[test]
fn a_background_daemon_logs_to_syslog_as_much_as_rust_log_says() {
    // Facility daemon (3) times 8, plus warning (4), info (6) or debug (7).
    let priorities = |log: &str| ["<28>", "<30>", "<31>"].map(|start| log.lines().any(|line| line.starts_with(start)));
    let log = syslog("");
    assert_has(&log, &[" persistfs[", "]: serving /", "]: app.json: line "]);
    assert_eq!(priorities(&log), [true, true, false], "{log}");
    assert_eq!(priorities(&syslog("RUST_LOG=debug")), [true, true, true]);
    assert_eq!(syslog("RUST_LOG=error"), "");
}
