//! Outside changes of every kind show in the mount. The delays are printed, never asserted.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, symlink};
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process};

use crate::common::*;
use crate::support::eventually;
use crate::support::mount::{BINARY, Mount};

/// Every number gives a file of the same size.
fn text(number: u64) -> String {
    format!("{{\"k\":{number}}}")
}

fn point_link(mount: &Mount, link: &str, target: &str) {
    let temporary = mount.root.join("link");
    symlink(mount.root.join(target), &temporary).and_then(|()| fs::rename(temporary, mount.root.join(link))).unwrap();
}

/// The hash that changes, and how it comes to hold a number.
type Change = (&'static str, fn(&Mount, u64));

const CHANGES: [Change; 7] = [
    ("app", |mount, number| rename_over(&mount.store.join("app.json"), text(number))),
    ("app", |mount, number| mount.put("app.json", text(number))),
    ("app", |mount, number| {
        let file = File::options().write(true).open(mount.store.join("app.json")).unwrap();
        let modified = file.metadata().and_then(|meta| meta.modified()).unwrap();
        file.write_all_at(text(number).as_bytes(), 0).and_then(|()| file.set_modified(modified)).unwrap();
    }),
    ("sub/new", |mount, number| mount.put("sub/new.json", text(number))),
    ("linked", |mount, number| {
        fs::write(mount.root.join(number.to_string()), text(number)).unwrap();
        point_link(mount, "store/linked.json", &number.to_string());
    }),
    ("linked", |mount, number| rename_over(&mount.store.join("linked.json").canonicalize().unwrap(), text(number))),
    // As Kubernetes swaps a ConfigMap: a link further along the way changes.
    ("mapped", |mount, number| {
        mount.put(&format!("../{number}/mapped.json"), text(number));
        point_link(mount, "data", &number.to_string());
    }),
];

fn prepared() -> Mount {
    let mount = unmounted(&[("app.json", &text(100_000)), ("sub/other.txt", ""), ("../first/mapped.json", "{}")]);
    point_link(&mount, "data", "first");
    point_link(&mount, "store/mapped.json", "data/mapped.json");
    mount
}

fn delay_until(what: &str, holds: impl Fn() -> bool) -> Duration {
    let started = Instant::now();
    while !holds() {
        assert!(started.elapsed() < Duration::from_secs(30), "never showed: {what}");
        std::thread::sleep(Duration::from_millis(1));
    }
    started.elapsed()
}

fn all_kinds_show(mount: &Mount, how: &str) {
    let (mut delays, mut numbers, mut rng) = (Vec::new(), 100_001.., seeded());
    for _ in 0..setting("SOAK_CHANGES", 2) {
        for ((hash, change), number) in CHANGES.into_iter().zip(&mut numbers) {
            let shows = |name: String, expected: String| {
                fs::read_to_string(mount.mnt.join(name)).is_ok_and(|found| found == expected)
            };
            let both_show =
                || shows(format!("{hash}/k"), format!("{number}\n")) & shows(format!("{hash}.json"), text(number));
            // This also fills the kernel's caches.
            assert!(!both_show());
            std::thread::sleep(Duration::from_millis(rng.u64(..30)));
            change(mount, number);
            delays.push(delay_until(&format!("{hash} {number}"), both_show));
        }
        assert!(names(mount.mnt.join("sub")).unwrap().contains(&"new".into()));
        fs::remove_file(mount.store.join("sub/new.json")).unwrap();
        let is_gone =
            || !mount.mnt.join("sub/new/k").exists() && names(mount.mnt.join("sub")).unwrap() == ["other.txt"];
        delays.push(delay_until("the removal", is_gone));
    }
    delays.sort();
    let at = |percent: usize| delays[(delays.len() - 1) * percent / 100];
    println!(
        "{} outside changes, {how}: median {:.0?}, 99% {:.0?}, most {:.0?}",
        delays.len(),
        at(50),
        at(99),
        at(100)
    );
}

#[test]
fn outside_changes_show_through_inotify() {
    let mut mount = prepared();
    mount.start(&[]);
    all_kinds_show(&mount, "inotify");
}

#[test]
fn outside_changes_show_with_poll() {
    let mut mount = prepared();
    mount.start(&["--poll"]);
    all_kinds_show(&mount, "--poll");
}

#[test]
fn a_folders_new_mode_shows_though_the_old_one_was_cached() {
    for flags in [&[][..], &["--poll"]] {
        let mount = mounted(&[("sub/app.json", "{}")], flags);
        for (folder, mode) in [("", "750"), ("sub", "750"), ("", "700"), ("sub", "700")] {
            let shown = || mount.sh(&format!("stat -c %a mnt/{folder}"));
            assert_ne!(shown().trim(), mode);
            mount.sh(&format!("chmod {mode} store/{folder}"));
            eventually("the mode shows", || shown().trim() == mode);
        }
    }
}

#[test]
fn warm_walks_and_read_only_reads_need_no_daemon() {
    let reads = "cat mnt/app/db/hosts/0 && stat -c %s mnt/app/db/hosts/0";
    for (flags, script) in [(&[][..], "find mnt/app -printf '%P %s\\n'"), (&["--read-only"], reads)] {
        let mount = mounted(&[("app.json", r#"{"db": {"hosts": ["a", "b"], "port": 1}}"#)], flags);
        let (daemon, expected) = (Pid::from_raw(mount.pid().cast_signed()).unwrap(), mount.sh(script));
        mount.sh(script);
        kill_process(daemon, Signal::STOP).unwrap();
        let output = mount.command("timeout").args(["-s", "KILL", "20", "sh", "-c", script]).output().unwrap();
        kill_process(daemon, Signal::CONT).unwrap();
        assert_eq!(String::from_utf8_lossy(&output.stdout), expected, "{flags:?}");
    }
}

#[test]
fn a_new_hash_is_found_by_its_names_before_any_event_tells_of_it() {
    let mount = mounted(&[], &["--poll"]);
    for number in 0..20 {
        mount.put(&format!("h{number}.json"), text(number));
        let (name, expected) = if number % 2 == 0 { ("/k", "") } else { (".yaml", "k: ") };
        assert_eq!(mount.read(&format!("h{number}{name}")), format!("{expected}{number}\n"));
    }
}

#[test]
fn polling_notices_a_file_that_came_and_went_between_two_looks() {
    let mount = mounted(&[], &["--poll"]);
    for folder in (0..10).map(|number| format!("f{number}")) {
        mount.put(&format!("{folder}/other.txt"), "");
        eventually("the folder shows", || mount.mnt.join(&folder).join("other.txt").exists());
        let (file, key) = (format!("{folder}/brief.json"), mount.mnt.join(&folder).join("brief/k"));
        mount.put(&file, text(1));
        delay_until("the file", || key.exists());
        fs::remove_file(mount.store.join(file)).unwrap();
        delay_until("its removal", || !key.exists());
    }
}

#[test]
fn outside_changes_show_where_inotify_is_refused() {
    for call in ["inotify_init1", "inotify_add_watch"] {
        let mut mount = prepared();
        // With -D the daemon is our child, and strace ends with it.
        let mut command = std::process::Command::new("strace");
        command.args(["-D", "-f", "--seccomp-bpf", "-o"]).arg(mount.root.join("trace"));
        command.args([format!("--trace={call}"), format!("--inject={call}:error=ENOSPC")]);
        command.args([BINARY, "mount", "--foreground"]).args([&mount.store, &mount.mnt]);
        mount.start_command(command);
        all_kinds_show(&mount, &format!("{call} refused"));
        mount.sh("grep -q INJECTED trace");
    }
}

#[test]
fn an_outside_change_shows_though_inotify_overflowed() {
    let mount = mounted(&[("app.json", &text(1)), ("a.txt", ""), ("b.txt", "")], &[]);
    assert_eq!(mount.sh("cat mnt/app/k; ls mnt > /dev/null"), "1\n");
    let daemon = Pid::from_raw(mount.pid() as i32).unwrap();
    let queue: usize = fs::read_to_string("/proc/sys/fs/inotify/max_queued_events").unwrap().trim().parse().unwrap();
    let files = ["a.txt", "b.txt"].map(|name| File::create(mount.store.join(name)).unwrap());
    kill_process(daemon, Signal::STOP).unwrap();
    // Events merge only with the one before, so two files take turns.
    (0..queue + 5000).for_each(|event| files[event % 2].write_all_at(b"x", 0).unwrap());
    mount.put("app.json", text(2));
    mount.put("new.json", text(3));
    kill_process(daemon, Signal::CONT).unwrap();
    eventually("both show", || mount.read("app/k") == "2\n" && names(&mount.mnt).unwrap().contains(&"new".into()));
}
