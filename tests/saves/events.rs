//! Watchers hear of a change by any route, and of nothing else.

use std::fs::File;
use std::process::{Child, Stdio};

use crate::stage::{Setting, Stage};
use crate::support::eventually;
use crate::support::mount::Mount;

const APP: [(&str, &str); 2] = [("app.yaml", "port: 1\nname: web\ndb:\n  host: a\n"), ("notes.txt", "one\n")];

/// A program that prints a line for each event, once it has printed that it is ready.
struct Watcher {
    child: Child,
    output: tempfile::NamedTempFile,
}

impl Watcher {
    fn start(mount: &Mount, script: &str, ready: &str) -> Self {
        let output = tempfile::NamedTempFile::new().unwrap();
        let file = || Stdio::from(File::options().append(true).open(output.path()).unwrap());
        let child = mount.command("bash").args(["-c", script]).stdout(file()).stderr(file()).spawn().unwrap();
        let watcher = Self { child, output };
        watcher.hears(ready);
        watcher
    }

    fn inotify(mount: &Mount, paths: &str) -> Self {
        Self::start(
            mount,
            &format!("exec inotifywait -m -e close_write,create,delete --format '%e %w%f' {paths}"),
            "established",
        )
    }

    fn heard(&self) -> String {
        std::fs::read_to_string(self.output.path()).unwrap()
    }

    #[track_caller]
    fn hears(&self, text: &str) {
        eventually(text, || self.heard().contains(text));
    }

    /// Lets events that are under way arrive, and gives all so far.
    fn drain(&self) -> String {
        std::thread::sleep(std::time::Duration::from_millis(150));
        let heard = self.heard();
        self.output.as_file().set_len(0).unwrap();
        heard
    }
}

impl Drop for Watcher {
    fn drop(&mut self) {
        // `timeout` passes the signal on.
        let _ =
            rustix::process::kill_process(rustix::process::Pid::from_child(&self.child), rustix::process::Signal::TERM);
        let _ = self.child.wait();
    }
}

#[test]
fn one_watch_hears_every_change_by_any_route_and_then_reads_the_new_data() {
    for (setting, mode) in [
        (Setting::Plain, "auto"),
        (Setting::Plain, "manual"),
        (Setting::OtherUser, "auto"),
        (Setting::Container, "auto"),
    ] {
        let stage = Stage::new(setting, &APP, &["--commit", mode]);
        let watchers = ["app/db/host", "app.json", "app/db.toml"].map(|name| {
            let script = format!("inotifywait -m -e close_write mnt/{name} | while read -r _; do cat mnt/{name}; done");
            Watcher::start(&stage, &script, "established")
        });
        let routes = [
            "echo $V > mnt/app/db/host",
            "echo \"host: $V\" > mnt/app/db.yaml",
            "sync mnt/app; sed \"s/host: .*/host: $V/\" store/app.yaml > next; cat next > store/app.yaml",
            "sed -i \"s/host: .*/host: $V/\" store/app.yaml",
            "sed -i \"s/host: .*/host: $V/\" mnt/app.yaml",
        ];
        for (round, route) in routes.iter().chain(&routes).enumerate() {
            let value = format!("v{round}{}z", "x".repeat(round));
            stage.sh(&format!("V={value}; {route}"));
            watchers.iter().for_each(|watcher| watcher.hears(&value));
        }
    }
}

#[test]
fn a_directory_hears_of_keys_that_come_change_and_go_and_of_no_others() {
    let mount = Mount::new(&APP, &[]);
    let watcher = Watcher::inotify(&mount, "mnt/app");
    mount.sh("sed -i 's/port: 1/port: 2/' store/app.yaml");
    watcher.hears("CLOSE_WRITE,CLOSE mnt/app/port");
    mount.sh("jq '.new = 1 | .map = {} | del(.port)' mnt/app.json > next; cp next mnt/app.json");
    ["CREATE mnt/app/new", "CREATE,ISDIR mnt/app/map", "DELETE mnt/app/port"]
        .iter()
        .for_each(|event| watcher.hears(event));
    let heard = watcher.drain();
    assert!(!heard.contains("name") && !heard.contains("db") && !heard.contains('%'), "{heard}");
    assert_eq!(mount.sh("ls mnt/app | xargs; cat mnt/app/new"), "db map name new\n1\n");
}

#[test]
fn a_folder_hears_of_its_views_and_files_and_events_cause_no_more() {
    let mount = Mount::new(&APP, &[]);
    let (folder, file) = (Watcher::inotify(&mount, "mnt"), Watcher::inotify(&mount, "mnt/notes.txt"));
    mount.sh("cat mnt/app.json > /dev/null; echo 2 > mnt/app/port; echo 1 > store/new.txt");
    ["CLOSE mnt/app.yaml", "CLOSE mnt/app.json", "CREATE mnt/new.txt"].iter().for_each(|event| folder.hears(event));
    for word in ["two", "three", "four"] {
        file.drain();
        mount.sh(&format!("sed -i s/.*/{word}/ store/notes.txt"));
        file.hears("CLOSE_WRITE");
        assert_eq!(mount.read("notes.txt"), format!("{word}\n"));
    }
    let stored = mount.sh("stat -c '%n %y %s' store/*");
    eventually("the events end", || folder.drain().is_empty());
    assert_eq!(
        (folder.drain(), mount.sh("stat -c '%n %y %s' store/*"), mount.errors()),
        (String::new(), stored, String::new())
    );
}

#[test]
fn a_key_of_a_large_hash_is_not_woken_by_another() {
    let mount = Mount::new(&[("big.json", &format!(r#"{{"a":1,"b":1,"fill":"{}"}}"#, "x".repeat(100_000)))], &[]);
    let directory = Watcher::inotify(&mount, "mnt/big");
    mount.sh(r#"sed -i 's/"a":1/"a":2/' store/big.json"#);
    directory.hears("CLOSE_WRITE");
    let keys = Watcher::inotify(&mount, "mnt/big/a mnt/big/b");
    mount.sh(r#"sed -i 's/"a":2/"a":3/' store/big.json"#);
    keys.hears("mnt/big/a");
    assert!(!keys.drain().contains("big/b"));
}

#[test]
fn a_directory_that_keeps_going_and_coming_stays_usable() {
    let mount = Mount::new(&APP, &[]);
    mount.sh(r#"cd mnt/app/db; for n in {1..40}; do
            echo '{"port": 1}' > $MNT/app.json; sleep 0.01$((n % 10))
            echo "{\"db\": {\"k$n\": $n}}" > $MNT/app.json; [ "$(cat $MNT/app/db/k$n)" = $n ]
        done"#);
}

#[test]
fn entr_node_and_watchdog_hear_of_changes() {
    let mount = Mount::new(&APP, &[]);
    let node = r#"exec node -e 'const fs = require("fs");
        fs.watch("mnt/app.json", () => console.log(fs.readFileSync("mnt/app/name", "utf8"))); console.log("web")'"#;
    let watchdog = r#"exec /usr/bin/python3 -uc 'if True:
        from watchdog.events import FileSystemEventHandler
        from watchdog.observers import Observer
        class Reader(FileSystemEventHandler):
            def on_modified(self, event):
                if event.src_path.endswith("name"): print(open(event.src_path).read())
        observer = Observer(); observer.schedule(Reader(), "mnt/app"); observer.start(); print("web"); observer.join()'"#;
    let entr = "echo mnt/app/name | entr -n cat mnt/app/name";
    let watchers = [node, watchdog, entr].map(|script| Watcher::start(&mount, script, "web"));
    for name in ["first", "the second", "third"] {
        // entr ignores what happens while its command runs.
        watchers[2].drain();
        mount.sh(&format!("sed -i 's/name: .*/name: {name}/' store/app.yaml"));
        watchers.iter().for_each(|watcher| watcher.hears(name));
    }
}

#[test]
fn events_keep_neither_umount_nor_a_killed_daemon_waiting() {
    let mut mount = Mount::unmounted(&APP);
    for round in 0..10 {
        mount.start(&[]);
        let changes = format!("seq 200 | jq -n '[inputs + {round}]' > mnt/app.json; sleep 0.0{}", 15 + round);
        mount.sh(&format!("ls -l mnt/app > /dev/null; {changes}"));
        if round % 2 == 0 {
            mount.sh("umount mnt");
            assert!(mount.wait().success());
        } else {
            mount.signal(rustix::process::Signal::KILL);
        }
    }
}
