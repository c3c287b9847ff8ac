//! What two mounts promise each other: locks, appends, exclusive creation, and writes that look like none.

use std::fs;

use rustix::process::Signal;

use crate::cluster::Cluster;
use crate::proxy::Proxy;
use crate::support::eventually;
use crate::support::mount::Mount;

fn mount(url: &str, flags: &[&str]) -> Mount {
    let mut mount = Mount::unmounted(&[]);
    mount.start_on(url, flags);
    mount
}

fn stored(cluster: &Cluster, name: &str) -> String {
    String::from_utf8(cluster.get(&format!("state/{name}")).unwrap()).unwrap()
}

/// Runs the script on both at once, with `$who` set to 0 or 1, and gives their outputs.
fn on_both(mounts: &[Mount; 2], script: &str) -> [String; 2] {
    std::thread::scope(|scope| {
        [0, 1]
            .map(|who| scope.spawn(move || mounts[who].sh(&format!("who={who}; {script}"))))
            .map(|run| run.join().unwrap())
    })
}

#[test]
fn two_mounts_count_append_and_create_without_losing_anything() {
    let cluster = Cluster::start(1);
    cluster.put("state/app.json", "{\"n\": 0, \"jobs\": {}}");
    cluster.put("state/notes.txt", "");
    let mounts = [(); 2].map(|()| mount(&cluster.url("state"), &["--etcd-timeout=30s", "--lock-timeout=60s"]));
    on_both(
        &mounts,
        "for _ in $(seq 25); do flock mnt/app.json.lock sh -c '/bin/echo $(($(cat mnt/app/n) + 1)) > mnt/app/n'; done",
    );
    assert!(stored(&cluster, "app.json").contains("\"n\": 50"), "{}", stored(&cluster, "app.json"));

    on_both(
        &mounts,
        "for n in $(seq 20); do /bin/echo $who-$n >> mnt/notes.txt; /bin/echo $who-$n >> mnt/new-$n.txt; done",
    );
    assert_eq!(stored(&cluster, "notes.txt").lines().count(), 40);
    eventually("each new file has both lines", || mounts[0].sh("cat mnt/new-*.txt | sort -u | wc -l") == "40\n");

    // The shell's own echo sees only an error from open.
    let names = "mnt/app/jobs/k{1..10} mnt/job{1..10}.txt mnt/hash{1..5}.json";
    let won = on_both(
        &mounts,
        &format!(
            "set -C; for name in {names}; do if {{ echo [$who] > $name; }} 2> /dev/null; then echo $name; fi; done"
        ),
    );
    assert_eq!(won.concat().lines().count(), 25, "{won:?}");
    for (who, name) in won.iter().enumerate().flat_map(|(who, names)| names.lines().map(move |name| (who, name))) {
        eventually(name, || {
            fs::read_to_string(mounts[1 - who].root.join(name)).is_ok_and(|text| text == format!("[{who}]\n"))
        });
    }
}

#[test]
fn a_mount_that_is_behind_acknowledges_only_what_the_cluster_has() {
    const OFF: &str = "flag: off\n";
    let writes = [
        ("a.yaml", "/bin/echo off > mnt/a/flag"),
        ("a.yaml", "/bin/echo 'flag: off' > mnt/a.yaml"),
        ("a.yaml", "/bin/echo '{\"flag\": \"off\"}' > mnt/a.json"),
        ("a.txt", "/bin/echo 'flag: off' > mnt/a.txt"),
    ];
    let cluster = Cluster::start(1);
    for (mode, ending) in [("auto", ""), ("manual", " && sync mnt/a")] {
        ["state/a.yaml", "state/a.txt"].iter().for_each(|key| cluster.put(key, OFF));
        let proxy = Proxy::start(&cluster);
        let mount = mount(&proxy.url("state"), &["--etcd-timeout=2s", "--commit", mode]);
        assert_eq!(mount.read("a/flag"), "off\n");
        proxy.stop_watches();
        for (file, write) in writes {
            cluster.put(&format!("state/{file}"), "flag: on\n");
            mount.sh(&format!("{write}{ending}"));
            assert_eq!(stored(&cluster, file).replace('"', ""), OFF, "{mode}: {write}");
        }
        proxy.cut();
        std::thread::scope(|scope| {
            for (_, write) in writes {
                let mount = &mount;
                scope
                    .spawn(move || assert!(mount.sh_fails(&format!("{write}{ending}")).contains("Input/output error")));
            }
        });
    }
}

#[test]
fn a_holder_that_is_cut_off_or_killed_loses_its_lock() {
    let cluster = Cluster::start(1);
    cluster.put("state/app.json", "{\"n\": 0}");
    let proxy = Proxy::start(&cluster);
    let mut holder = mount(&proxy.url("state"), &["--etcd-timeout=2s"]);
    let other = mount(&cluster.url("state"), &["--etcd-timeout=30s", "--lock-timeout=100ms"]);
    let hold = |holder: &Mount| {
        let script = "touch held; until [ -e go ]; do sleep 0.05; done; rm held go; /bin/echo 1 > mnt/app/n";
        let run = holder
            .command("flock")
            .args(["mnt/app.json.lock", "sh", "-c", script])
            .stderr(std::process::Stdio::null())
            .spawn();
        eventually("the lock is held", || holder.root.join("held").exists());
        run.unwrap()
    };
    let mut run = hold(&holder);
    other.sh_fails("flock -n mnt/app.json.lock true");
    other.sh_fails("/bin/echo 2 > mnt/app/n");
    assert!(other.errors().contains("holds its lock"), "{}", other.errors());
    proxy.cut();
    other.sh("flock mnt/app.json.lock bash -c '/bin/echo 3 > mnt/app/n'");
    proxy.heal();
    holder.sh("touch go");
    assert!(!run.wait().unwrap().success());
    assert!(holder.errors().contains("has expired"), "{}", holder.errors());
    assert_eq!(stored(&cluster, "app.json"), "{\"n\": 3}");

    let mut run = hold(&holder);
    holder.signal(Signal::KILL);
    other.sh("flock mnt/app.json.lock true");
    holder.sh("touch go");
    run.wait().unwrap();
}
