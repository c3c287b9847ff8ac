//! `VIEW.lock` is the lock of the backing file.

use crate::stage::python;
use crate::support::mount::Mount;

const PERSISTENT: &str = concat!("perl ", env!("CARGO_MANIFEST_DIR"), "/tests/saves/persistent.pl");
const APP: &str = "# kept\nn: 0 # counted\nname: web\n";

#[test]
fn a_views_lock_excludes_holders_in_the_store_and_on_other_mounts() {
    let (mount, mut other) = (Mount::new(&[("app.yaml", APP)], &[]), Mount::unmounted(&[]));
    other.start_on(mount.store.to_str().unwrap(), &[]);
    let elsewhere = other.mnt.join("app.toml.lock").display().to_string();
    let locks = ["mnt/app.json.lock", "mnt/app.yaml.lock", "store/app.yaml.lock", &elsewhere];
    for (outer, inner) in locks.iter().flat_map(|outer| locks.map(|inner| (outer, inner))) {
        let script = format!(
            "flock -w 60 -o {outer} flock -n {inner} true || echo busy; flock -w 60 -so {outer} flock -w 60 -s {inner} echo shared"
        );
        assert_eq!(mount.sh(&script), "busy\nshared\n", "{outer} {inner}");
    }
    assert_eq!(mount.sh("ls store"), "app.yaml\napp.yaml.lock\n");
}

#[test]
fn the_holders_saves_go_through_and_are_committed_and_others_wait() {
    for mode in ["auto", "manual"] {
        let mount = Mount::new(&[("app.yaml", APP)], &["--commit", mode, "--lock-timeout", "60s"]);
        let said =
            mount.sh(r#"flock mnt/app.json.lock sh -ec 'touch held; until [ -e tried ]; do sleep 0.02; done; sleep 0.3
                    for n in $(seq 40); do echo $n > mnt/app/n; done; cat mnt/app/name; ls mnt/app/name' &
               until [ -e held ]; do sleep 0.02; done
               touch tried; rm mnt/app/name; wait; flock store/app.yaml.lock grep -c 'n: 40' store/app.yaml"#);
        assert_eq!(said, "web\nmnt/app/name\n1\n", "{mode}");
        assert_eq!(mount.sh("sync mnt/app; cat store/app.yaml"), "# kept\nn: 40 # counted\n");
    }
}

#[test]
fn another_writer_gives_up_after_the_timeout() {
    let mount = Mount::new(&[("app.yaml", APP)], &["--lock-timeout", "100ms"]);
    let said = mount.sh("flock mnt/app.json.lock sh -c 'touch held; until [ -e tried ]; do sleep 0.02; done' &
         until [ -e held ]; do sleep 0.02; done
         for change in 'cp store/app.yaml mnt/app/n' 'rm mnt/app/n' 'mkdir mnt/app/d'; do $change 2>&1 || true; done
         touch tried; wait");
    assert_eq!(said.matches("temporarily unavailable").count(), 3, "{said}");
    assert_eq!(mount.stored("app.yaml"), APP);
}

#[test]
fn only_its_holder_removes_the_stores_lock_file() {
    let mount = Mount::new(&[("app.yaml", APP)], &[]);
    let said = mount.sh(
        "exec 9> store/app.yaml.lock; flock 9; touch mnt/app.json.lock; rm mnt/app.json.lock mnt/app.yaml.lock
         echo 123 >&9; rm mnt/app.yaml.lock 2> /dev/null || ls store; exec 9>&-; rm mnt/app.yaml.lock
         flock mnt/app.json.lock sh -c 'ls store; rm mnt/app.json.lock; ls store'",
    );
    assert_eq!(said, "app.yaml\napp.yaml.lock\napp.yaml\napp.yaml.lock\napp.yaml\n");
}

#[test]
fn a_file_with_a_locks_name_keeps_its_data() {
    let mount = Mount::new(&[("deps.yaml", APP)], &[]);
    mount.sh("cd mnt; echo pinned > deps.json.lock; echo 123456789 > deps.yaml.lock; echo 1 > deps/n");
    assert_eq!(mount.sh("cat {store,mnt}/deps.{json,yaml}.lock"), "pinned\n123456789\n".repeat(2));
}

#[test]
fn hash_persistent_commits_to_any_view_and_keeps_the_comments() {
    let mount = Mount::new(&[("app.yaml", APP)], &[]);
    mount.sh(&format!("for view in json perldata nfreeze; do {PERSISTENT} mnt/app.$view 2; done"));
    assert_eq!(
        mount.sh("ls -A store; cat store/app.yaml mnt/.persistfs/errors"),
        format!("app.yaml\n{}", APP.replace('0', "6"))
    );
}

#[test]
fn hash_persistent_on_both_sides_and_shell_writes_lose_no_update() {
    let mount = Mount::new(&[("app.json", r#"{"n":0,"own":0}"#)], &["--lock-timeout", "60s"]);
    mount.sh(&format!(
        "{PERSISTENT} mnt/app.json 25 & a=$!; {PERSISTENT} mnt/app.nfreeze 25 & b=$!; {PERSISTENT} store/app.json 25 & c=$!
         for n in {{1..25}}; do /bin/echo $(($(cat mnt/app/own) + 1)) > mnt/app/own; /bin/echo 1 > mnt/app/k$n; done
         wait $a; wait $b; wait $c; sync mnt"
    ));
    assert_eq!(mount.sh("jq -c '[.n, .own, length]' store/app.json"), "[75,25,27]\n");
}

#[test]
fn python_filelock_serialises_writers() {
    let mount = Mount::new(&[("app.yaml", APP)], &[]);
    let add = r#"/usr/bin/python3 -c 'if True:
        import filelock, pathlib
        for _ in range(20):
            with filelock.FileLock("mnt/app.json.lock"):
                key = pathlib.Path("mnt/app/n"); key.write_text(str(int(key.read_text()) + 1))'"#;
    mount.sh(&format!("{add} & {add}; wait $!"));
    assert_eq!(mount.stored("app.yaml"), APP.replace('0', "40"));
}

#[test]
fn the_holder_of_a_lock_can_make_the_hash_and_change_it() {
    let mount = Mount::new(&[], &["--lock-timeout", "2s"]);
    mount.sh(&format!(
        r#"cd mnt; flock new.perldata.lock sh -ec 'echo "\$data = {{n => 1}};" > new.perldata.tmp
           mv new.perldata.tmp new.perldata; /bin/echo 2 > new/n; rm new.perldata.lock'; {PERSISTENT} new.perldata 2"#
    ));
    assert_eq!(mount.sh("ls store; cat mnt/new/n mnt/.persistfs/errors"), "new.perldata\n4\n");
}

#[test]
fn a_change_to_a_directory_gets_its_turn_between_holders() {
    let mount = Mount::new(&[("app.yaml", APP)], &["--lock-timeout", "20s"]);
    mount.sh(
        r#"add() { until [ -e done ]; do flock mnt/app.json.lock sh -ec '/bin/echo 1 > mnt/app/k$$; rm mnt/app/k$$'; done; }
           add & a=$!; add & b=$!; add & c=$!; trap 'touch done' EXIT
           for _ in {1..8}; do mkdir mnt/app/d; rmdir mnt/app/d; done; touch done; wait $a; wait $b; wait $c"#,
    );
    assert_eq!(mount.sh("sync mnt/app; cat store/app.yaml mnt/.persistfs/errors"), APP);
}

#[test]
fn the_holder_of_a_config_files_lock_can_change_its_keys() {
    let mount = Mount::new(&[(".env", "A=1\n")], &["--commit", "close", "--lock-timeout", "2s"]);
    mount.sh("flock -o mnt/.env.lock sh -ec 'echo 2 | tee mnt/.env.keys/A; ! flock -n store/.env.lock true'");
    assert_eq!(mount.stored(".env") + &mount.errors(), "A=2\n");
}

#[test]
fn a_symlink_that_a_program_makes_as_its_lock_stops_no_commit() {
    let mount = Mount::new(&[("app.yaml", APP)], &[]);
    mount.sh("ln -s host.1234 mnt/app.yaml.lock; /bin/echo 1 > mnt/app/n; rm mnt/app.yaml.lock");
    assert_eq!(mount.stored("app.yaml"), APP.replace("n: 0", "n: 1"));
    mount.sh_fails("ln -s app.yaml mnt/app.yaml.lock; /bin/echo 2 > mnt/app/n");
    assert!(mount.errors().contains("app.yaml.lock is a symlink"), "{}", mount.errors());
    mount.sh("rm mnt/app.yaml.lock; /bin/echo 2 > mnt/app/n");
}

#[test]
fn a_save_that_a_signal_has_ended_is_not_taken_for_done_or_repeated() {
    let mount = Mount::new(&[("app.yaml", APP)], &["--lock-timeout", "60s"]);
    let node = r#"node -e 'process.on("SIGHUP", () => 0)
        const pest = require("child_process").spawn("sh", ["-c", "while kill -HUP $PPID; do sleep 0.05; done"])
        try { require("fs").writeFileSync("mnt/app/n", "1") } catch (error) { console.log(error.code) }
        pest.kill()'"#;
    let appender = python(
        r#"
    signal.signal(signal.SIGALRM, lambda *_: None); signal.setitimer(signal.ITIMER_REAL, 0.05, 0.05)
    try: os.write(os.open("mnt/app/name", os.O_WRONLY | os.O_APPEND | os.O_SYNC), b"more")
    except BlockingIOError: print("refused")
    signal.setitimer(signal.ITIMER_REAL, 0)"#,
    );
    assert_eq!(
        mount.sh(&format!("exec 9> store/app.yaml.lock; flock 9; {node}; timeout 20 {appender}")),
        "EAGAIN\nrefused\n"
    );
    assert_eq!(mount.stored("app.yaml"), APP);
}

#[test]
fn a_daemon_that_has_inherited_the_lock_writes_and_one_who_has_only_opened_it_does_not() {
    let mount = Mount::new(&[("app.yaml", APP)], &["--lock-timeout", "100ms"]);
    mount.sh("mkfifo go done; echo 'read _ < go; /bin/echo $1 > mnt/app/n && mkdir mnt/app/d$1; echo $? > done' > job");
    for (number, start) in
        ["flock mnt/app.json.lock setsid -f sh job 0", "(flock 9; sh job 1 &) 9> mnt/app.json.lock"].iter().enumerate()
    {
        let said = mount.sh(&format!(
            "{start} > /dev/null 2>&1
             (exec 8< mnt/app.json.lock; /bin/echo 9 > mnt/app/name) 2> /dev/null || echo kept out
             echo > go; cat done; flock mnt/app.json.lock cat mnt/app/n"
        ));
        assert_eq!(said, format!("kept out\n0\n{number}\n"), "{start}");
    }
    // This one has a descriptor from a lock that has ended.
    let said = mount.sh("(flock 9; flock -u 9; sh job 2 &) 9> mnt/app.json.lock > /dev/null 2>&1
         flock mnt/app.json.lock sh -c 'echo > go; cat done mnt/app/n'");
    assert_eq!(said, "1\n1\n");
}
