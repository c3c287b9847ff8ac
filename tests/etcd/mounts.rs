//! Real mounts that share a cluster.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

use crate::cluster::Cluster;
use crate::proxy::{Proxy, Verdict};
use crate::support::eventually;
use crate::support::mount::Mount;
use crate::*;

fn mount(url: &str, timeout: &str) -> Mount {
    let mut mount = Mount::unmounted(&[]);
    mount.start_on(url, &["--etcd-timeout", timeout]);
    mount
}

fn stored(cluster: &Cluster, name: &str) -> String {
    String::from_utf8(cluster.get(&format!("state/{name}")).unwrap()).unwrap()
}

fn stored_numbers(cluster: &Cluster, name: &str) -> BTreeMap<String, usize> {
    serde_yaml::from_str(&stored(cluster, name)).unwrap()
}

#[track_caller]
fn shows(mount: &Mount, name: &str, expected: &str) {
    let read = || std::fs::read_to_string(mount.mnt.join(name));
    eventually(&format!("{name} shows {expected:?}"), || read().is_ok_and(|text| text == expected));
}

#[test]
fn two_mounts_writing_one_hash_lose_nothing_and_converge() {
    let cluster = Cluster::start(1);
    cluster.put("state/app.yaml", "# shared\nstart: 0 # stays\n");
    let mounts = [mount(&cluster.url("state"), "30s"), mount(&cluster.url("state"), "30s")];
    std::thread::scope(|scope| {
        for (mount, name) in mounts.iter().zip(["a", "b"]) {
            scope.spawn(move || mount.sh(&format!("for n in $(seq 60); do /bin/echo $n > mnt/app/{name}$n; done")));
        }
    });
    let keys = (1..=60).flat_map(|number| [(format!("a{number}"), number), (format!("b{number}"), number)]);
    assert_eq!(stored_numbers(&cluster, "app.yaml"), keys.chain([("start".into(), 0)]).collect());
    let text = stored(&cluster, "app.yaml");
    assert!(text.starts_with("# shared\nstart: 0 # stays\n"), "{text}");
    for mount in &mounts {
        shows(mount, "app.yaml", &text);
        eventually("all keys are listed", || mount.sh("ls mnt/app | wc -l") == "121\n");
    }
}

#[test]
fn killing_the_leader_under_load_loses_no_acknowledged_write() {
    let cluster = Cluster::start(3);
    cluster.put("state/app.json", "{}\n");
    let leader = cluster.leader();
    let mounts = [leader, (leader + 1) % 3].map(|first| mount(&cluster.url_from(first, "state"), "15s"));
    let (counts, stop) = ([AtomicUsize::new(0), AtomicUsize::new(0)], AtomicBool::new(false));
    let total = || counts.iter().map(|count| count.load(SeqCst)).sum::<usize>();
    std::thread::scope(|scope| {
        for (writer, (mount, count)) in mounts.iter().zip(&counts).enumerate() {
            let stop = &stop;
            scope.spawn(move || {
                // The bound ends the load if the test fails before it says stop.
                for number in (0..2000).take_while(|_| !stop.load(SeqCst)) {
                    mount.sh(&format!("/bin/echo {number} > mnt/app/w{writer}-{number}"));
                    count.fetch_add(1, SeqCst);
                }
            });
        }
        eventually("the load is under way", || total() >= 30);
        cluster.kill(cluster.leader());
        let before = [0, 1].map(|writer| counts[writer].load(SeqCst));
        eventually("both mounts write again", || {
            (0..2).all(|writer| counts[writer].load(SeqCst) > before[writer] + 10)
        });
        stop.store(true, SeqCst);
    });
    let written_by =
        |writer: usize| (0..counts[writer].load(SeqCst)).map(move |number| (format!("w{writer}-{number}"), number));
    assert_eq!(stored_numbers(&cluster, "app.json"), (0..2).flat_map(written_by).collect());
    mounts.iter().for_each(|mount| shows(mount, "app.json", &stored(&cluster, "app.json")));
}

#[test]
fn mounts_recover_when_the_quorum_is_gone_and_back() {
    let cluster = Cluster::start(3);
    cluster.put("state/app.yaml", "a: 1\nb: 1\n");
    let mounts = [0, 2].map(|first| mount(&cluster.url_from(first, "state"), "3s"));
    // Not the whole status, whose recent errors outlast the outage.
    let trouble = |mount: &Mount| mount.sh("{ persistfs status mnt --json || true; } | jq -r .trouble");
    let all_is_well = || mounts.iter().all(|mount| trouble(mount) == "null\n");
    eventually("both mounts are well", all_is_well);
    cluster.kill(0);
    cluster.kill(1);
    for mount in &mounts {
        eventually("status reports the lost quorum", || mount.sh("persistfs status mnt || true").contains("no leader"));
        assert!(trouble(mount).contains("no quorum"));
        mount.sh_fails("persistfs status mnt");
        assert_eq!(mount.read("app/a"), "1\n");
    }
    assert!(mounts[0].sh_fails("/bin/echo 2 > mnt/app/a").contains("Input/output error"));
    assert!(mounts[0].errors().contains("no quorum"), "{}", mounts[0].errors());
    assert_eq!(mounts[0].read("app/a"), "1\n");

    cluster.restart(0);
    eventually("the trouble ends", all_is_well);
    // On a busy machine a further election can outlast the short timeout.
    for (mount, write) in mounts.iter().zip(["/bin/echo 3 > mnt/app/b", "/bin/echo 4 > mnt/app/c"]) {
        eventually("the mount writes again", || mount.try_sh(write).status.success());
        eventually("status exits 0", || mount.try_sh("persistfs status mnt").status.success());
    }
    mounts.iter().for_each(|mount| shows(mount, "app.yaml", "a: 1\nb: 3\nc: 4\n"));
    assert_eq!(stored(&cluster, "app.yaml"), "a: 1\nb: 3\nc: 4\n");
}

#[test]
fn cp_imports_a_hash_and_comments_survive() {
    let cluster = Cluster::start(1);
    let (here, there) = (mount(&cluster.url("state"), "30s"), mount(&cluster.url("state"), "30s"));
    let original = "# the service\nport: 8080   # public\nhosts: [a, 'b']\n";
    here.put("app.yaml", original);
    here.sh("cp store/app.yaml mnt/");
    assert_eq!(stored(&cluster, "app.yaml"), original);
    shows(&there, "app/port", "8080\n");
    there.sh("/bin/echo 8081 > mnt/app/port");
    assert_eq!(stored(&cluster, "app.yaml"), original.replace("8080", "8081"));
    shows(&here, "app/port", "8081\n");

    here.sh("mv mnt/app mnt/web; /bin/echo hello > mnt/notes.txt");
    assert_eq!(cluster.keys("state/"), ["state/notes.txt", "state/web.yaml"]);
    shows(&there, "notes.txt", "hello\n");
    eventually("the rename shows", || there.mnt.join("web").exists() && !there.mnt.join("app").exists());
    there.sh("rm -r mnt/web mnt/notes.txt");
    assert_eq!(cluster.keys("state/"), [""; 0]);
    eventually("the removal shows", || here.sh("ls mnt").is_empty());

    here.put("obj.state", "$data = {'k' => 1};");
    here.sh("cp store/obj.state mnt/");
    shows(&there, "obj.state/k", "1\n");
}

#[test]
fn oversized_hashes_and_logs_are_refused_with_the_reason() {
    let cluster = Cluster::start(1);
    cluster.put("state/app.json", "{\"a\": 1}\n");
    let mount = mount(&cluster.url("state"), "30s");
    mount.put("large", "x".repeat(1600 << 10));
    assert!(mount.sh_fails("cp store/large mnt/app/a").contains("File too large"));
    assert!(mount.errors().contains("--max-request-bytes"), "{}", mount.errors());
    assert_eq!(mount.read("app/a"), "1\n");
    mount.sh("/bin/echo 2 > mnt/app/a");
    assert_eq!(stored(&cluster, "app.json"), "{\"a\": 2}\n");

    mount.sh_fails("mkdir mnt/events.log.pos");
    mount.sh_fails("/bin/echo line >> mnt/events.log");
    let errors = mount.errors();
    assert!(errors.lines().any(|line| line.contains("events.log") && line.contains("local")), "{errors}");
    assert_eq!(cluster.keys("state/"), ["state/app.json"]);
}

#[test]
fn a_list_item_is_added_once_when_the_reply_is_lost() {
    let cluster = Arc::new(Cluster::start(1));
    cluster.put("state/app.json", r#"{"list":["a"]}"#);
    let proxy = Proxy::start(&cluster);
    let (mount, weak) = (mount(&proxy.url("state"), "30s"), Arc::downgrade(&cluster));
    proxy.on_next_commit(move |request| {
        request.deliver();
        weak.upgrade().unwrap().put("state/app.json", r#"{"list":["a","b"],"theirs":1}"#);
        Verdict::HangUp
    });
    mount.sh("/bin/echo b > mnt/app/list/1");
    shows(&mount, "app/theirs", "1\n");
    assert_eq!(stored(&cluster, "app.json"), r#"{"list":["a","b"],"theirs":1}"#);
}

#[test]
fn a_commit_of_unknown_outcome_is_not_repeated_by_the_next() {
    for mode in ["auto", "manual"] {
        let cluster = Cluster::start(1);
        cluster.put("state/app.json", r#"{"list":["a"]}"#);
        let (proxy, mut mount) = (Proxy::start(&cluster), Mount::unmounted(&[]));
        mount.start_on(&proxy.url("state"), &["--etcd-timeout", "4s", "--commit", mode]);
        proxy.lose_commits(true);
        mount.sh_fails("/bin/echo b > mnt/app/list/1 && sync mnt/app");
        assert!(mount.errors().contains("unknown whether"), "{}", mount.errors());
        cluster.put("state/app.json", r#"{"list":["a","b"],"theirs":1}"#);
        proxy.heal();
        shows(&mount, "app/theirs", "1\n");
        mount.sh("/bin/echo 1 > mnt/app/ours && sync mnt/app");
        assert_eq!(stored(&cluster, "app.json"), r#"{"list":["a","b"],"theirs":1,"ours":1}"#, "{mode}");
    }
}

#[test]
fn a_read_only_mount_writes_nothing_and_uses_no_proxy() {
    let cluster = Cluster::start(1);
    cluster.put("state/app.json", "{\"a\": 1}\n");
    let (before, closed_port, mut mount) = (cluster.revision(), cluster::Port::reserve(), Mount::unmounted(&[]));
    let mut daemon = std::process::Command::new(support::mount::BINARY);
    daemon.args(["mount", "--foreground", "--read-only", &cluster.url("state")]).arg(&mount.mnt);
    daemon.env("ALL_PROXY", format!("http://{}", closed_port.address())).env_remove("NO_PROXY").env_remove("no_proxy");
    mount.start_command(daemon);
    assert_eq!(mount.read("app/a"), "1\n");
    assert!(mount.sh_fails("touch mnt/app/b").contains("Read-only"));
    mount.stop();
    assert_eq!(cluster.revision(), before);
}

#[test]
fn a_local_mount_opens_no_connection_and_starts_no_event_loop() {
    let mut mount = Mount::unmounted(&[("app.json", "{}")]);
    let mut daemon = std::process::Command::new("strace");
    // With -D the daemon itself is our child, so it is the one that a drop kills.
    daemon.current_dir(&mount.root).args("-D -f -o trace -e trace=fsync,socket,connect,/^epoll_create".split(' '));
    daemon.args([support::mount::BINARY, "mount", "--foreground", "store", "mnt"]);
    mount.start_command(daemon);
    mount.sh("/bin/echo 1 > mnt/app/a; sync mnt/app");
    let trace = || std::fs::read_to_string(mount.root.join("trace")).unwrap();
    eventually("the commit is traced", || trace().contains("fsync("));
    assert!(!trace().contains("AF_INET") && !trace().contains("epoll_create"), "{}", trace());
}
