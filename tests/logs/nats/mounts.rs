//! Mounts that share their logs.

use std::fs::{self, File};
use std::process::Child;

use rustix::process::{Pid, Signal, kill_process};
use serde_json::json;

use crate::cluster::Cluster;
use crate::servers::Servers;
use crate::support::eventually;
use crate::support::mount::Mount;

fn mount(servers: &Servers, files: &[(&str, &str)], flags: &[&str]) -> Mount {
    Mount::new(files, &[&["--logs", &servers.url("p")], flags].concat())
}

pub fn end(mut child: Child) {
    kill_process(Pid::from_child(&child), Signal::TERM).unwrap();
    child.wait().unwrap();
}

#[track_caller]
fn has(mount: &Mount, name: &str, text: &str) {
    eventually(&format!("{name} has {text:?}"), || {
        fs::read_to_string(mount.root.join(name)).is_ok_and(|now| now == text)
    });
}

#[test]
fn a_client_goes_on_from_another_mount_whose_hashes_are_in_etcd() {
    let (servers, cluster) = (Servers::start(1), Cluster::start(1));
    let (here, mut there) = (mount(&servers, &[("eu/keep", "")], &[]), Mount::unmounted(&[]));
    there.start_on(&cluster.url("state"), &["--logs", &servers.url("p")]);
    assert_eq!(there.sh("ls mnt"), "");
    here.sh("seq 3 >> mnt/eu/e.log; echo +1 > mnt/eu/e.log.pos/a");
    eventually("the log is listed", || {
        there.sh("ls -R mnt | xargs")
            == "mnt: eu mnt/eu: e.log e.log.in e.log.pos mnt/eu/e.log.in: a mnt/eu/e.log.pos: a\n"
    });
    assert_eq!(
        there.sh("persistfs status --json mnt | jq -c '.clients | map([.log, .client, .lag])'"),
        "[[\"eu/e.log\",\"a\",4]]\n"
    );
    assert_eq!(there.sh("persistfs consume mnt/eu/e.log a -- cat; echo 4 >> mnt/eu/e.log"), "2\n3\n");
    assert_eq!(here.sh("cat mnt/eu/e.log.in/a; tail -n 1 mnt/eu/e.log; ls store/eu"), "4\n4\nkeep\n");
    for script in ["mv mnt/eu/{e,f}.log", "mv mnt/eu/{keep,e.log}", "mv mnt/eu mnt/us", "echo 1 > mnt/eu/e.log"] {
        assert!(here.sh_fails(script).contains("not permitted"), "{script}");
    }
    let long =
        "{ head -c 16M /dev/zero | tr '\\0' x; echo; } > long; cat long >> mnt/long.log; cmp long mnt/long.log.in/a";
    here.sh(long);

    let third = mount(&servers, &[], &[]);
    assert_eq!(third.sh("echo 1 > mnt/eu/notes; cat store/eu/notes; rm mnt/eu/e.log"), "1\n");
    eventually("the log is gone", || there.sh("ls mnt | xargs") == "long.log long.log.in long.log.pos\n");
    assert_eq!(cluster.keys("state/").len(), 0);
}

#[test]
fn tail_follows_another_mount_and_repeats_nothing_when_old_lines_go() {
    let servers = Servers::start(1);
    let writer = mount(&servers, &[], &[]);
    writer.sh("echo 1 >> mnt/e.log");
    let readers = [mount(&servers, &[], &[]), mount(&servers, &[], &["--read-only"])];
    let ways = [(&readers[0], "-f"), (&readers[0], "-F"), (&readers[1], "-F")];
    let tails = ways.map(|(reader, flag)| {
        let seen = File::create(reader.root.join(flag)).unwrap();
        let mut tail = reader.command("tail");
        tail.args([flag, "-s", "0.02", "--max-unchanged-stats=1", "mnt/e.log"])
            .stderr(seen.try_clone().unwrap())
            .stdout(seen)
            .spawn()
            .unwrap()
    });
    let mut expected = "1\n".to_owned();
    for number in 2..5 {
        ways.iter().for_each(|(reader, flag)| has(reader, flag, &expected));
        servers.call(&format!("STREAM.PURGE.{}", servers.stream_of("p.logs.e.log")), json!({"seq": number}));
        readers.iter().for_each(|reader| has(reader, "mnt/e.log", ""));
        writer.sh(&format!("sleep 0.2; echo {number} >> mnt/e.log"));
        expected += &format!("{number}\n");
    }
    ways.iter().for_each(|(reader, flag)| has(reader, flag, &expected));
    tails.into_iter().for_each(end);
}

#[test]
fn consume_keeps_out_other_mounts_until_its_own_is_killed() {
    let servers = Servers::start(1);
    let (mut here, there) = (mount(&servers, &[], &["--nats-timeout=4s"]), mount(&servers, &[], &[]));
    here.sh("echo 1 >> mnt/e.log");
    let arguments = ["consume", "mnt/e.log", "a", "--follow", "--", "sh", "-c", "cat >> got"];
    let mut follower = here.command("persistfs").args(arguments).stderr(std::process::Stdio::null()).spawn().unwrap();
    has(&here, "got", "1\n");
    has(&there, "mnt/e.log.in/a", "");
    assert!(there.sh_fails("persistfs consume mnt/e.log a --no-wait -- cat").contains("has another consumer"));
    here.signal(Signal::KILL);
    follower.wait().unwrap();
    assert_eq!(there.sh("echo 2 >> mnt/e.log; persistfs consume mnt/e.log a -- cat"), "2\n");
}

#[test]
fn a_follower_outlasts_an_outage_and_its_lock_but_not_a_lost_position() {
    let servers = Servers::start(1);
    let mount = mount(&servers, &[], &["--nats-timeout=2s"]);
    let append = |line: &str| eventually(line, || mount.try_sh(&format!("echo {line} >> mnt/e.log")).status.success());
    append("1");
    let (mut command, said) = (mount.command("persistfs"), File::create(mount.root.join("said")).unwrap());
    let mut follower =
        command.args(["consume", "mnt/e.log", "a", "-f", "--", "sh", "-c", "cat >> got"]).stderr(said).spawn().unwrap();
    let holds = |name: &str, words: &str| {
        eventually(words, || fs::read_to_string(mount.root.join(name)).is_ok_and(|text| text.contains(words)))
    };
    holds("got", "1");
    servers.kill(0);
    holds("said", "trying again");
    servers.restart(0);
    append("2");
    holds("got", "2");
    servers.publish(
        &format!("$KV.persistfs_p.positions.{}.a", &servers.stream_of("p.logs.e.log")["persistfs_p_".len()..]),
        "",
        b"nowhere",
    );
    assert!(!follower.wait().unwrap().success());
    holds("said", "write first, begin or end");
}

#[test]
fn a_hidden_file_and_other_limits_are_warned_of() {
    let servers = Servers::start(1);
    let first = mount(
        &servers,
        &[("e.log", "local\n"), ("sub/f.jsonl", "local\n")],
        &["--nats-max-bytes=10M", "--nats-max-age=7d"],
    );
    assert!(
        first.daemon_log().contains("e.log: warning: the store's own file of this name is hidden"),
        "{}",
        first.daemon_log()
    );
    assert_eq!(
        first.sh("ls mnt/sub; cat store/e.log >> mnt/e.log; echo shared >> mnt/e.log; cat mnt/e.log store/e.log"),
        "local\nshared\nlocal\n"
    );
    assert!(first.errors().contains("sub/f.jsonl: warning"), "{}", first.errors());
    let config = &servers.call(&format!("STREAM.INFO.{}", servers.stream_of("p.logs.e.log")), json!({}))["config"];
    assert_eq!([&config["max_bytes"], &config["max_age"]], [10 << 20, 7 * 86_400 * 1_000_000_000u64]);
    assert!(mount(&servers, &[], &["--nats-max-age=1h"]).daemon_log().contains("nats stream edit persistfs_p_e-log_"));
}
