//! Which close is the last, and whose writer was killed.

use crate::stage::{Setting, Stage, python};
use crate::support::eventually;
use crate::support::mount::Mount;

const APP: [(&str, &str); 1] = [("app.json", r#"{"k":"old"}"#)];

/// Each leaves the key with a process that writes `new` once `go` exists, and returns before that.
const LEAVERS: [&str; 4] = [
    r#"dash -c 'setsid -f sh late > $M/app/k'"#,
    r#"dash -c '( (sh late &) & ) > $M/app/k'"#,
    r#"node -e 'const fs = require("fs"), key = fs.openSync(process.env.M + "/app/k", "w");
        require("child_process").spawn("sh", ["late"], {stdio: ["ignore", key, "ignore"], detached: true}).unref();
        fs.closeSync(key)'"#,
    r#"perl -e 'open my $key, ">", "$ENV{M}/app/k" or die; pipe my $end, my $start;
        for (1 .. 80) { fork or do { close $key; close $start; <$end>; exit } }
        fork or do { close $start; open STDOUT, ">&", $key; exec "sh", "late" }; close $key or die'"#,
];

#[test]
fn a_descriptor_that_outlives_its_opener_holds_the_save_back() {
    for setting in Setting::ALL {
        let stage = Stage::new(setting, &APP, &[]);
        stage.run("echo 'exec 2>&-; until [ -e go ]; do sleep 0.02; done; echo new' > late");
        for leaver in LEAVERS {
            let seen = stage.run(&format!(
                "rm -f go; echo old > $M/app/k; {leaver} > /dev/null 2>&1; cat $M/app/k ../store/app.json"
            ));
            assert_eq!(seen, "old\n{\"k\":\"old\"}", "{setting:?}: {leaver}");
            stage.run("touch go");
            eventually("the late write lands", || stage.stored("app.json") == r#"{"k":"new"}"#);
        }
        assert_eq!(stage.errors(), "", "{setting:?}");
    }
}

#[test]
fn the_next_command_sees_a_write_whatever_the_daemon_can_see() {
    for setting in Setting::ALL {
        let stage = Stage::new(setting, &APP, &[]);
        stage.run(
            r#"cd $M; for n in {1..25}; do
                echo $((n * n)) > app/k; [ "$(cat app/k)" = $((n * n)) ]
                /bin/echo $n > app/new$n; ls app | grep -x new$n > /dev/null; grep -q new$n app.yaml
                echo "{\"only$n\": 1}" > app.json; [ "$(ls app)" = only$n ]
                : > app/k; sync app; grep -q '"k": *null' $STORE/app.json
            done"#,
        );
        assert_eq!(stage.errors(), "", "{setting:?}");
    }
}

#[test]
fn a_killed_writer_changes_nothing_or_else_the_old_version_is_kept() {
    for setting in Setting::ALL {
        let stage = Stage::new(setting, &APP, &[]);
        for signal in ["KILL", "TERM", "SEGV"] {
            let writer = format!(
                r#"open my $f, ">", "$ENV{{M}}/app/k" or die; syswrite $f, "half"; kill "{signal}", $$; sleep 9"#
            );
            let now = stage.run(&format!(
                "ulimit -c 0; echo old{signal} > $M/app/k; (perl -e '{writer}' || true) 2> /dev/null; cat $M/app/k"
            ));
            let old = format!("old{signal}\n");
            if setting.shows_deaths() {
                assert_eq!(now, old, "{setting:?} {signal}");
            } else {
                assert!(stage.kept("replaced-").contains(&old), "{setting:?} {signal}: {:?}", stage.kept(""));
            }
        }
    }
}

#[test]
fn a_script_that_is_killed_between_its_commands_changes_nothing() {
    let mount = Mount::new(&APP, &[]);
    for script in [
        r#"dash -c 'sh -c "/bin/echo half; kill -9 \$\$" > mnt/app/k'"#,
        r#"timeout 100 sh -c '/bin/echo half; kill $$' > mnt/app/k"#,
        r#"sh -c 'trap "exit 143" TERM; echo half; kill $$; echo rest' > mnt/app/k"#,
        r#"mkfifo wrote; { sh -c 'sh -c "echo half; echo > wrote; sleep 0.2" & read _ < wrote; kill $$'; } > mnt/app/k"#,
    ] {
        let said = mount.sh(&format!("set +e; {{ ({script}) 2>&1 | cat; }} > /dev/null 2>&1; cat mnt/app/k"));
        assert_eq!(said, "old\n", "{script}");
    }
    assert_eq!(mount.sh("sh -c 'echo failed; exit 1' > mnt/app/k || cat mnt/app/k"), "failed\n");
    // One that has not written, itself or through others, has no say.
    assert_eq!(mount.sh("{ sleep 100 & /bin/echo new; kill $!; wait; } > mnt/app/k; cat mnt/app/k"), "new\n");
}

#[test]
fn a_writer_that_is_killed_while_its_parent_closes_changes_nothing() {
    let mount = Mount::new(&APP, &[]);
    mount.sh(&python(
        r#"
    for _ in range(150):
        key, (hear, tell) = os.open("mnt/app/k", os.O_WRONLY | os.O_TRUNC), os.pipe()
        child = os.fork()
        if child == 0:
            os.write(key, b"half"); os.write(tell, b"!"); time.sleep(9)
        os.read(hear, 1); os.kill(child, 9)
        try: os.close(key)
        except OSError: pass
        os.waitpid(child, 0); os.close(hear); os.close(tell)
        assert open("mnt/app/k").read() == "old\n""#,
    ));
}

#[test]
fn a_descriptor_that_comes_back_over_a_socket_still_saves_all_that_it_writes() {
    let mount = Mount::new(&APP, &[]);
    mount.sh(&python(
        r#"
    import socket
    one, other = socket.socketpair()
    key = os.open("mnt/app/k", os.O_WRONLY | os.O_TRUNC)
    os.write(key, b"first"); socket.send_fds(one, [b"!"], [key]); os.close(key)
    key = socket.recv_fds(other, 1, 1)[1][0]
    os.write(key, b" second"); os.close(os.dup(key))
    assert open("mnt/app/k").read() == "first\n"
    os.write(key, b" third"); os.close(key)
    assert open("mnt/app/k").read() == "first second third\n""#,
    ));
}

#[test]
fn a_close_does_not_look_through_thousands_of_descriptors() {
    let mount = Mount::new(&APP, &[]);
    let calls = mount.sh(&format!(
        "strace -f -qq -e trace=statx,readlinkat -o calls -p {} 2> /dev/null & until grep -q 'TracerPid:.[1-9]' /proc/{0}/status; do sleep 0.02; done
        {}
        kill $!; wait; wc -l < calls",
        mount.pid(),
        python(
            r#"
    import resource
    resource.setrlimit(resource.RLIMIT_NOFILE, (4096, 4096))
    many = [os.dup(0) for _ in range(4000)]
    for n in range(10):
        with open("mnt/app/k", "w") as key: key.write(str(n))
        assert open("mnt/app/k").read() == f"{n}\n""#
        )
    ));
    assert!(calls.trim().parse::<u32>().unwrap() < 12_000, "{calls}");
}

#[test]
fn two_writers_of_one_key_never_mix_and_one_joins_itself_through_dev_stdout() {
    for setting in Setting::ALL {
        let stage = Stage::new(setting, &APP, &[]);
        let seen = stage.run(
            "exec 3> $M/app/k; printf a >&3; (exec 3>&- 4> $M/app/k; printf x >&4; printf y >&4); cat $M/app/k
             printf b >&3; exec 3>&-; cat $M/app/k
             { echo 1; echo 2 >> /dev/stdout; } > $M/app/k; cat $M/app/k",
        );
        assert_eq!(seen, "xy\nab\n1\n2\n", "{setting:?}");
    }
}
