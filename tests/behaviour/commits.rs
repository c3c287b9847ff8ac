//! When a write reaches the backing file.

use crate::site::{APP, Store};
use crate::support::eventually;
use crate::support::mount::Mount;

on_both_stores!(
    a_write_is_stored_when_its_command_returns,
    a_write_takes_effect_whole_at_the_last_close,
    a_writer_may_run_other_programs,
    fsync_commits_a_file_that_is_still_open,
    manual_mode_commits_many_keys_at_once,
    manual_changes_are_dropped_by_rollback_and_unmount,
    close_mode_replaces_the_file_for_every_change,
    staged_changes_merge_with_another_writers,
    a_read_only_mount_follows_the_store_and_refuses_changes,
);

#[test]
fn the_next_command_finds_the_write_in_the_file() {
    let mount = Mount::new(&[("app.json", "{\"port\": 1}")], &[]);
    for shell in ["bash", "dash"] {
        for echo in ["echo", "/bin/echo"] {
            let script = format!("for n in 9090 2 3; do {echo} $n > mnt/app/port; jq .port store/app.json; done");
            assert_eq!(mount.sh(&format!("{shell} -ec '{script}'")), "9090\n2\n3\n", "{shell} {echo}");
        }
    }
}

#[test]
fn a_commit_keeps_mode_attributes_and_symlink() {
    let mut mount = Mount::unmounted(&[]);
    mount.sh("echo 'k: 1' > real.yaml; chmod 640 real.yaml; setfattr -n user.note -v kept real.yaml; ln -s ../real.yaml store/app.yaml");
    mount.start(&[]);
    let script =
        "echo 2 > mnt/app/k; test -L store/app.yaml; cat real.yaml; stat -c %a real.yaml mnt/app mnt/app/k mnt/app.json
        getfattr --only-values -n user.note real.yaml";
    assert_eq!(mount.sh(script), "k: 2\n640\n750\n640\n640\nkept");
}

fn a_write_is_stored_when_its_command_returns(store: Store) {
    let site = store.app(&[]);
    let mut expected = APP.to_string();
    for (command, old, new) in [
        ("echo 9090 > port", "8080", "9090"),
        ("mv name title", "name", "title"),
        ("rm db/pool", "  pool: 5\n", ""),
        ("mkdir more", "c]\n", "c]\nmore: {}\n"),
    ] {
        site.sh(&format!("cd mnt/app; {command}"));
        expected = expected.replace(old, new);
        assert_eq!(site.stored("app.yaml"), expected);
    }
}

fn a_write_takes_effect_whole_at_the_last_close(store: Store) {
    for shell in ["bash", "dash"] {
        let site = store.mount(&[("app.json", r#"{"k":"old"}"#)], &[]);
        let script = "{ echo a; cat mnt/app/k >&3; /bin/echo b; (echo c); echo d >> /dev/stdout; cat mnt/app/k >&3; } 3>&1 > mnt/app/k";
        assert_eq!(site.sh(&format!("{shell} -ec '{script}; cat mnt/app/k'")), "old\nold\na\nb\nc\nd\n", "{shell}");
        assert_eq!(site.changes("app.json"), 1, "{shell}");
    }
}

fn a_writer_may_run_other_programs(store: Store) {
    let site = store.app(&[]);
    let script = r#"perl -e '$| = 1; open $key, ">", "mnt/app/name" or die; syswrite $key, "a";
        system "cat", "mnt/app/name"; syswrite $key, "b"; exec "true"'"#;
    assert_eq!(site.sh(script), "web\n");
    eventually("the close at exec counts", || site.read("app/name") == "ab\n");
}

fn fsync_commits_a_file_that_is_still_open(store: Store) {
    let site = store.app(&["--commit", "manual"]);
    let mut file = std::fs::File::create(site.mnt.join("app/name")).unwrap();
    std::io::Write::write_all(&mut file, b"api\n").unwrap();
    assert_eq!(site.read("app/name"), "web\n");
    file.sync_all().unwrap();
    assert_eq!(site.stored("app.yaml"), APP.replace("web", "api"));
}

fn manual_mode_commits_many_keys_at_once(store: Store) {
    let site = store.app(&["--commit", "manual"]);
    for (round, synced) in ["app", "app/name", "app/db", "app.json", "app/hosts.yaml"].into_iter().enumerate() {
        let before = site.stored("app.yaml");
        site.sh(&format!("cd mnt/app; echo {round} > port; echo {round} > db/pool; echo h{round} > hosts/1"));
        let after = APP
            .replace("8080", &round.to_string())
            .replace('5', &round.to_string())
            .replace(" b,", &format!(" h{round},"));
        assert_eq!(
            (site.read("app.yaml"), site.stored("app.yaml"), site.changes("app.yaml")),
            (after.clone(), before, round)
        );
        site.sh(&format!("sync mnt/{synced}"));
        assert_eq!((site.stored("app.yaml"), site.changes("app.yaml")), (after, round + 1));
    }
}

fn manual_changes_are_dropped_by_rollback_and_unmount(store: Store) {
    let mut site = store.app(&["--commit", "manual"]);
    site.sh("cd mnt/app; echo 1 > port; rm -r db; echo 2 > new; sed -i s/web/api/ ../app.yaml; cat port name; persistfs rollback .");
    assert_eq!([site.read("app.yaml"), site.read("app/port"), site.list("app")], [APP, "8080\n", "port name db hosts"]);
    site.sh("sync mnt/app; echo 1 > mnt/app/port");
    assert!(site.stop().contains("app.yaml: uncommitted changes were dropped"));
    assert_eq!(site.changes("app.yaml"), 0);
}

fn close_mode_replaces_the_file_for_every_change(store: Store) {
    let site = store.app(&["--commit", "close"]);
    site.sh("for n in {1..60}; do echo $n > mnt/app/port; done");
    assert_eq!((site.stored("app.yaml"), site.changes("app.yaml")), (APP.replace("8080", "60"), 60));
}

fn staged_changes_merge_with_another_writers(store: Store) {
    let site = store.app(&["--commit", "manual"]);
    site.sh("echo 1 > mnt/app/port; echo B > mnt/app/hosts/1");
    let theirs = APP.replace("web", "api").replace("8080", "2").replace("[a", "[first, a") + "# their note\n";
    site.put("app.yaml", &theirs);
    eventually("their change shows", || site.read("app/name") == "api\n");
    site.sh("sync mnt/app");
    assert_eq!(site.stored("app.yaml"), theirs.replace('2', "1").replace(" b,", " B,"));
    assert!(site.errors().contains("key port: conflict"), "{}", site.errors());
}

fn a_read_only_mount_follows_the_store_and_refuses_changes(store: Store) {
    let site = store.mount(&[("app.yaml", APP), ("notes.txt", "hello\n")], &["--read-only"]);
    for command in ["echo 1 > app/port", "rm app/port", "mkdir new", "cp app.json app.yaml"] {
        assert!(site.sh_fails(&format!("cd mnt; {command}")).contains("Read-only"), "{command}");
    }
    let look = || site.try_sh("cd mnt; cat app/port notes.txt; ls app; jq .port app.json").stdout;
    assert_eq!(look(), b"8080\nhello\ndb\nhosts\nname\nport\n8080\n");
    let mut reader = std::fs::File::open(site.mnt.join("app/port")).unwrap();
    site.put("app.yaml", "port: 123456\n");
    site.put("notes.txt", "good night\n");
    eventually("the changes show", || look() == b"123456\ngood night\nport\n123456\n");
    assert_eq!(std::io::read_to_string(&mut reader).unwrap(), "8080\n");
}
