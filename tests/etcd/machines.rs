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
fn only_one_machine_makes_a_name_that_may_be_a_temporary_files() {
    let cluster = Cluster::start(1);
    cluster.put("state/app.json", "{}");
    let mounts = [(); 2].map(|()| mount(&cluster.url("state"), &["--etcd-timeout=30s"]));
    let names = "mnt/{,app/}{leader,theLeader,job.tmp} mnt/theLeader.json";
    let script = format!(
        "umask 077; set -C; for name in {names}; do if echo [] 2> /dev/null > $name; then echo $name; fi; done"
    );
    assert_eq!(mounts.each_ref().map(|mount| mount.sh(&script).lines().count()), [7, 0]);
    mounts[0].sh("umask 077; set -C; echo 1 > mnt/Private");
    mounts[1].sh_fails("umask 022; set -C; echo 2 > mnt/Private");
    mounts[0].sh("rm mnt/job.tmp mnt/app/job.tmp");
    mounts[1].sh("set -C; echo 1 > mnt/job.tmp; echo 1 > mnt/app/job.tmp");
}

#[test]
fn a_rename_that_must_not_replace_spares_what_another_machine_has_just_made() {
    let cluster = Cluster::start(1);
    cluster.put("state/app.json", r#"{"ours":1}"#);
    cluster.put("state/ours.txt", "1");
    let proxy = Proxy::start(&cluster);
    let mount = mount(&proxy.url("state"), &["--etcd-timeout=3s"]);
    for (file, text, folder, suffix) in
        [("app.json", r#"{"ours":1,"new":2}"#, "app", ""), ("new.txt", "2", ".", ".txt")]
    {
        mount.sh("ls mnt/app");
        proxy.silence_open_watches();
        cluster.put(&format!("state/{file}"), text);
        mount.sh(&format!("cd mnt/{folder}; mv -n ours{suffix} new{suffix} || true"));
        assert_eq!(stored(&cluster, file), text);
    }
}

#[test]
fn those_who_lock_with_mkdir_hear_only_that_the_name_exists() {
    let cluster = Cluster::start(1);
    let mounts = [(); 2].map(|()| mount(&cluster.url("state"), &["--etcd-timeout=30s"]));
    let said = on_both(&mounts, "for _ in {1..60}; do if mkdir mnt/turn 2>&1; then rmdir mnt/turn; fi; done");
    assert!(said.concat().lines().all(|line| line.ends_with("File exists")), "{said:?}");
}

/// A process with this many descriptors is one that the daemon does not look into.
const BECOME_OPAQUE: &str =
    "resource.setrlimit(resource.RLIMIT_NOFILE, (2048, 2048)); many = [os.dup(0) for _ in range(1100)]";

#[test]
fn a_close_saves_no_part_while_a_child_that_cannot_be_inspected_goes_on() {
    let cluster = Cluster::start(1);
    cluster.put("state/app.json", r#"{"k":"old"}"#);
    let mount = mount(&cluster.url("state"), &["--etcd-timeout=30s"]);
    let said = mount.sh(&format!(
        r#"/usr/bin/python3 -c 'if True:
        import os, resource
        for is_orphan in False, True:
            key, (hear, tell), (wait, go) = os.open("mnt/app/k", os.O_WRONLY | os.O_TRUNC), os.pipe(), os.pipe()
            os.write(key, b"head")
            if os.fork() == 0:
                if is_orphan and os.fork(): os._exit(0)
                {BECOME_OPAQUE}
                os.write(tell, b"!"); os.read(wait, 1); os.write(key, b" %d" % is_orphan); os.close(key)
                os.write(tell, b"!"); os._exit(0)
            if is_orphan: os.wait()
            os.read(hear, 1); os.close(key)
            print(open("mnt/app/k").read(), end="", flush=True)
            os.write(go, b"!"); os.read(hear, 1)
            if not is_orphan: os.wait()'; cat mnt/app/k"#
    ));
    assert_eq!(said, "old\nhead 0\nhead 1\n");
}

#[test]
fn a_writer_hears_of_a_refusal_whatever_starts_beside_it() {
    let cluster = Cluster::start(1);
    cluster.put("state/app.json", r#"{"k":"old"}"#);
    let mount = mount(&cluster.url("state"), &["--etcd-timeout=30s"]);
    let said = mount.sh(&format!(
        r#"mkfifo opened started closed
        /usr/bin/python3 -c 'if True:
            import os
            view = os.open("mnt/app.yaml", os.O_WRONLY | os.O_TRUNC); os.write(view, b"k: [")
            open("opened", "w").close(); open("started").read()
            try: os.close(view)
            except OSError as error: print(error.strerror)
            open("closed", "w").close()' &
        cat opened
        /usr/bin/python3 -c 'import os, resource; {BECOME_OPAQUE}; open("started", "w").close(); open("closed").read()'; wait"#
    ));
    assert_eq!(said, "Invalid argument\n");
}

#[test]
fn a_close_that_is_in_doubt_still_reports_a_lost_cluster() {
    let cluster = Cluster::start(1);
    cluster.put("state/app.json", r#"{"k":"old"}"#);
    let proxy = Proxy::start(&cluster);
    let mount = mount(&proxy.url("state"), &["--etcd-timeout=2s"]);
    let script = format!(
        r#"flock mnt/app.json.lock /usr/bin/python3 -c 'if True:
        import os, resource, time
        {BECOME_OPAQUE}
        key = os.open("mnt/app/k", os.O_WRONLY | os.O_TRUNC); os.write(key, b"new"); open("written", "w")
        while not os.path.exists("cut"): time.sleep(0.02)
        try: os.close(key)
        except OSError as error: print(error.strerror)'"#
    );
    std::thread::scope(|scope| {
        let writer = scope.spawn(|| mount.sh(&script));
        eventually("it has written", || mount.root.join("written").exists());
        proxy.cut();
        fs::write(mount.root.join("cut"), "").unwrap();
        assert_eq!(writer.join().unwrap(), "Input/output error\n");
    });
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
