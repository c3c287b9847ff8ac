//! `--history`, `persistfs history` and `persistfs undo`.

use serde_json::Value as Json;

use crate::site::{APP, Store};
use crate::support::eventually;
use crate::support::mount::Mount;

on_both_stores!(
    each_change_is_listed_with_its_writer_and_undone_byte_for_byte,
    only_the_last_versions_are_kept_and_they_outlast_the_mount,
    one_undo_takes_back_a_whole_rm_r,
    a_hash_comes_back_with_its_folders,
    a_config_file_has_a_history_whichever_way_it_is_changed,
    a_renamed_hash_keeps_its_history,
    undo_repairs_a_corrupt_file_and_passes_over_it_later,
    undo_commits_at_once_in_manual_mode_but_drops_nothing_staged,
    undo_is_held_to_the_schema,
    what_cannot_be_done_is_explained,
);

const KEEP: [&str; 2] = ["--history", "20"];

fn versions(mount: &Mount, hash: &str) -> Vec<Json> {
    let listed: Json = serde_json::from_str(&mount.sh(&format!("persistfs history --json mnt/{hash}"))).unwrap();
    listed["versions"].as_array().unwrap().clone()
}

/// Each version as its writer, kind of change and keys, latest first.
fn story(mount: &Mount, hash: &str) -> Vec<String> {
    let filter = r#".versions[] | [.who, .change] + .keys | join(" ")"#;
    mount.sh(&format!("persistfs history --json mnt/{hash} | jq -r '{filter}'")).lines().map(Into::into).collect()
}

#[track_caller]
fn says(mount: &Mount, script: &str, words: &str) {
    let said = mount.sh_fails(script);
    assert!(said.contains(words), "{script}\n{said}");
}

fn each_change_is_listed_with_its_writer_and_undone_byte_for_byte(store: Store) {
    let site = store.app(&KEEP);
    let outside = APP.replace("# for now", "# for good").replace("pool: 5", "pool:   6");
    site.put("app.yaml", &outside);
    eventually("the outside change shows", || site.read("app/db/pool") == "6\n");
    site.sh("echo 81 > mnt/app/port; mv mnt/app/name mnt/app/title; echo z | tee mnt/app/hosts/1 > /dev/null");
    let told = [
        "root (tee) changed hosts/1",
        "root (mv) changed name title",
        "root (bash) changed port",
        "outside changed db/pool",
        "outside oldest",
    ];
    assert_eq!(story(&site, "app"), told);
    assert_eq!([story(&site, "app.json"), story(&site, "app/db/host")], [told, told]);
    let time = humantime::parse_rfc3339(versions(&site, "app")[0]["time"].as_str().unwrap()).unwrap();
    assert!(time.elapsed().unwrap() < site.time_limit);
    let diff = site.sh("persistfs history mnt/app --diff");
    assert!(diff.contains("\n-port: 8080   # public\n+port: 81   # public\n"), "{diff}");

    let last = site.stored("app.yaml");
    assert_eq!(site.sh("persistfs undo mnt/app; cat mnt/app/hosts/1"), "b\n");
    assert_eq!(story(&site, "app")[0], "root (persistfs) changed hosts/1");
    site.sh("persistfs undo mnt/app");
    assert_eq!(site.stored("app.yaml"), last);
    for (entry, text) in versions(&site, "app").iter().rev().zip([APP, &outside]) {
        assert_eq!(site.sh(&format!("persistfs undo mnt/app --to {}; cat mnt/app.yaml", entry["version"])), text);
        assert_eq!(site.stored("app.yaml"), text);
    }
}

fn only_the_last_versions_are_kept_and_they_outlast_the_mount(store: Store) {
    let mut site = store.mount(&[("sub/app.json", "{}")], &["--history", "3"]);
    site.sh("for n in {1..60}; do echo $n > mnt/sub/app/n; done");
    site.stop();
    site.put("sub/app.json", "[]");
    site.start(&["--history", "3"]);
    assert_eq!(story(&site, "sub/app")[..2], ["outside changed %value", "root (bash) changed n"]);
    let kept = versions(&site, "sub/app");
    assert_eq!(kept.len(), 4);
    assert_eq!(site.sh(&format!("persistfs undo mnt/sub/app --to {}; cat mnt/sub/app/n", kept[3]["version"])), "58\n");
    if store == Store::Local {
        assert_eq!(site.sh("ls store/.persistfs/history/sub/app.json | wc -l"), "4\n");
    }
}

fn one_undo_takes_back_a_whole_rm_r(store: Store) {
    let many: String = (0..60).map(|number| format!("  k{number}: [{number}]  # note\n")).collect();
    let text = format!("{APP}many:\n{many}");
    let site = store.mount(&[("app.yaml", &text)], &["--history", "1"]);
    site.sh("rm -r mnt/app/many");
    assert_eq!(story(&site, "app"), ["root (rm) changed many", "outside oldest"]);
    site.sh("persistfs undo mnt/app");
    assert_eq!(site.stored("app.yaml"), text);
    for name in ["app", "app.yaml", "app.json"] {
        site.sh("rm -r mnt/app; ! test -e mnt/app");
        assert!(story(&site, name)[0].starts_with("root (rm) removed "));
        assert_eq!(site.sh(&format!("persistfs undo mnt/{name}; cat mnt/app/port")), "8080\n");
        assert_eq!(site.stored("app.yaml"), text);
    }
    site.remove("app.yaml");
    eventually("the hash goes", || !site.mnt.join("app").exists());
    assert!(story(&site, "app")[0].starts_with("outside removed "));
    site.sh("persistfs undo mnt/app");
    assert_eq!(site.stored("app.yaml"), text);
}

fn a_hash_comes_back_with_its_folders(store: Store) {
    let site = store.mount(&[("deep/er/app.yaml", APP)], &KEEP);
    assert_eq!(site.sh("rm -rf mnt/deep; persistfs undo mnt/deep/er/app; cat mnt/deep/er/app/port"), "8080\n");
    assert_eq!(site.stored("deep/er/app.yaml"), APP);
    if store == Store::Local {
        assert_eq!(site.sh("stat -c %a store/deep store/deep/er"), "700\n700\n");
    }
}

fn a_config_file_has_a_history_whichever_way_it_is_changed(store: Store) {
    let site = store.mount(&[(".env", "A=1\n"), ("my.cnf", "[client]\nport = 1\n")], &KEEP);
    site.sh("echo A=2 > mnt/.env; sed -i s/2/3/ mnt/.env; echo 4 > mnt/.env.keys/A");
    site.put(".env", "A=4\nB=5\n");
    eventually("the outside change shows", || site.read(".env") == "A=4\nB=5\n");
    let told = [
        "outside changed B",
        "root (bash) changed A",
        "root (sed) changed A",
        "root (bash) changed A",
        "outside oldest",
    ];
    assert_eq!([story(&site, ".env"), story(&site, ".env.keys")], [told, told]);
    assert_eq!(site.sh("echo A=6 > mnt/.env; persistfs undo mnt/.env; cat mnt/.env"), "A=4\nB=5\n");
    let appended = "echo A=7 > mnt/.env; echo B=8 >> mnt/.env; persistfs undo mnt/.env; cat mnt/.env";
    assert_eq!(site.sh(appended), "A=7\n");
    for name in ["my.cnf", "my.cnf.keys"] {
        site.sh("rm mnt/my.cnf");
        assert_eq!(story(&site, name)[0], "root (rm) removed client");
        assert_eq!(site.sh(&format!("persistfs undo mnt/{name}; cat mnt/my.cnf")), "[client]\nport = 1\n");
    }
    if store == Store::Local {
        assert_eq!(site.sh("cd store; git init -q; git status --porcelain"), "?? .env\n?? my.cnf\n");
    }
}

fn a_renamed_hash_keeps_its_history(store: Store) {
    let site = store.app(&KEEP);
    site.sh("echo 81 > mnt/app/port; mv mnt/app mnt/web; persistfs undo mnt/web");
    assert_eq!(site.stored("web.yaml"), APP);
    if store == Store::Local {
        // The watcher may see the new name before the versions have moved.
        site.sh("for round in {1..15}; do mv mnt/web mnt/next; mv mnt/next mnt/web; done");
        assert_eq!(
            story(&site, "web"),
            ["root (persistfs) changed port", "root (bash) changed port", "outside oldest"]
        );
    }
}

fn undo_repairs_a_corrupt_file_and_passes_over_it_later(store: Store) {
    let site = store.mount(&[("app.json", "{\"k\": 1}")], &KEEP);
    site.put("app.json", "{\"k\": ");
    eventually("the damage shows", || site.read("app.json") == "{\"k\": ");
    assert!(versions(&site, "app")[0]["error"].as_str().unwrap().contains("line 1"));
    assert_eq!(site.sh("persistfs undo mnt/app; cat mnt/app/k"), "1\n");
    says(&site, "persistfs undo mnt/app", "has no earlier version");
    assert_eq!(site.stored("app.json"), "{\"k\": 1}");
}

fn undo_commits_at_once_in_manual_mode_but_drops_nothing_staged(store: Store) {
    let site = store.app(&["--history", "5", "--commit", "manual"]);
    site.sh("echo 81 > mnt/app/port; rm mnt/app/name; sync mnt/app; echo 82 > mnt/app/port");
    assert_eq!(story(&site, "app")[0], "root (bash), root (rm) changed port name");
    says(&site, "persistfs undo mnt/app", "has uncommitted changes");
    assert_eq!(site.sh("cat mnt/app/port; persistfs rollback mnt/app; persistfs undo mnt/app"), "82\n");
    assert_eq!(site.stored("app.yaml"), APP);
}

fn undo_is_held_to_the_schema(store: Store) {
    let schema = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&schema, "properties: {port: {maximum: 999}}").unwrap();
    let site = store.app(&["--history", "5", "--schema", &format!("app={}", schema.path().display())]);
    site.sh("echo 81 > mnt/app/port");
    says(&site, "persistfs undo mnt/app", "key port: breaks the rule \"maximum\"");
    assert_eq!(site.read("app/port"), "81\n");
}

fn what_cannot_be_done_is_explained(store: Store) {
    let mut site = store.mount(&[("app.yaml", APP), ("notes.txt", "text")], &[]);
    site.sh("echo 81 > mnt/app/port");
    assert!(!site.files().contains("history"));
    for command in ["history", "undo"] {
        says(&site, &format!("persistfs {command} mnt/app"), "mount it with --history N");
    }
    site.stop();
    site.start(&KEEP);
    for command in ["history", "undo"] {
        says(&site, &format!("persistfs {command} mnt/notes.txt"), "is not a hash");
        says(&site, &format!("persistfs {command} mnt"), "is not a hash");
        says(&site, &format!("persistfs {command} mnt/never"), "no history of one");
        says(&site, &format!("persistfs {command} store"), "is not in a persistfs mount");
    }
    says(&site, "persistfs undo mnt/app --to 999999", "has no version 999999");
    site.sh("echo 82 > mnt/app/port");
    site.stop();
    site.start(&["--history", "5", "--read-only"]);
    assert_eq!(story(&site, "app")[0], "root (bash) changed port");
    says(&site, "persistfs undo mnt/app", "read-only");
}

#[test]
fn on_etcd_the_history_ends_where_it_was_compacted() {
    let cluster = crate::cluster::Cluster::start(1);
    (1..=3).for_each(|number| cluster.put("p/app.json", format!("[{number}]")));
    let mut mount = Mount::unmounted(&[]);
    mount.start_on(&cluster.url("p"), &["--history", "9", "--etcd-timeout", "60s"]);
    mount.sh("echo 4 > mnt/app/0");
    assert_eq!(
        story(&mount, "app"),
        ["root (bash) changed 0", "outside changed 0", "outside changed 0", "outside oldest"]
    );
    cluster.ctl(&["compact", "--physical", &versions(&mount, "app")[1]["version"].to_string()]);
    assert_eq!(story(&mount, "app"), ["root (bash) changed 0", "outside oldest"]);
    assert_eq!(mount.sh("persistfs undo mnt/app; cat mnt/app.json"), "[3]");

    // A record as version 1 of the layout has it.
    let record = std::fs::read_to_string(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/samples/history/etcd-v1.json"));
    let puts =
        format!("\nput p/app.json [5]\nput p/.persistfs/etcd/history/app.json {:?}\n\n\n", record.unwrap().trim());
    cluster.ctl_with_input(&["txn"], puts.as_bytes());
    assert_eq!(story(&mount, "app")[0], "root (vim) changed 0");
}

#[test]
fn an_outside_change_is_kept_for_a_hash_that_nobody_has_opened() {
    let mount = Mount::new(&[("deep/er/app.json", "[1]")], &KEEP);
    for (file, number) in [("deep/er/app.json", 2), ("deep/er/app.json", 3), ("late/new.json", 1), ("late/new.json", 2)]
    {
        mount.sh(&format!("echo [{number}] > next; mkdir -p $(dirname store/{file}); mv next store/{file}"));
        let kept = mount.store.join(format!(".persistfs/history/{file}/{number}.version"));
        eventually("the version is kept", || kept.exists());
    }
    assert_eq!(mount.sh("persistfs undo mnt/deep/er/app --to 1; cat store/deep/er/app.json"), "[1]");
}

#[test]
fn a_file_that_is_rewritten_in_place_leaves_no_half_version() {
    let mount = Mount::new(&[("app.yaml", "a: 1\nb: 2\n")], &KEEP);
    let look = "persistfs history mnt/app > /dev/null";
    mount.sh(&format!("({look}; echo 'a: 2'; {look}; echo 'longer: 3'; {look}; echo 'c: 4') > store/app.yaml"));
    assert_eq!(story(&mount, "app"), ["outside changed a b longer c", "outside oldest"]);
    assert_eq!(mount.sh("persistfs undo mnt/app; cat store/app.yaml"), "a: 1\nb: 2\n");
    mount.sh(&format!("echo 'c: 3' >> store/app.yaml; {look}; echo 'd: 4' >> store/app.yaml"));
    assert_eq!(story(&mount, "app")[..2], ["outside changed d", "outside changed c"]);
    // A file that was replaced whole is no half, even if the next one starts with it.
    mount.sh(&format!("persistfs del store/app.yaml d; {look}; persistfs set store/app.yaml e=5"));
    assert_eq!(story(&mount, "app")[..2], ["outside changed e", "outside changed d"]);
}

#[test]
fn old_versions_are_no_more_readable_than_the_file() {
    let mut mount =
        Mount::unmounted(&[("app.json", r#"{"secret":1}"#), ("shut/app.json", "{}"), ("open/app.json", "{}")]);
    mount.sh("chmod 600 store/app.json; chmod 700 store/shut; chmod 666 store/*/app.json; cp $(type -p persistfs) .");
    mount.start(&["--history", "9", "--allow-other"]);
    let as_nobody = |command: &str| format!("setpriv --reuid 65534 --regid 65534 --clear-groups {command}");
    mount.sh("rm mnt/app/secret; echo 1 > mnt/shut/app/k");
    says(&mount, &as_nobody("./persistfs history mnt/app"), "ermission denied");
    let asked_directly = mount.sh(&as_nobody("cat mnt/.persistfs/history/shut/app/.persistfs"));
    assert!(asked_directly.contains("permission denied") && !asked_directly.contains("versions"));
    says(&mount, &as_nobody("cat store/.persistfs/history/app.json/1.version"), "Permission denied");

    mount.sh("chmod 644 mnt/app.json; echo 1 > mnt/app/public");
    let seen = mount.sh(&as_nobody("./persistfs history mnt/app --diff"));
    assert!(seen.contains("public") && !seen.contains("secret"), "{seen}");
    says(&mount, &as_nobody("./persistfs undo mnt/app"), "permission denied");
    mount.sh("chmod 666 mnt/app.json");
    says(&mount, &as_nobody("./persistfs undo mnt/app --to 1"), "permission denied");
    mount.sh(&as_nobody("./persistfs undo mnt/app"));
    assert_eq!(story(&mount, "app")[0], "nobody (persistfs) changed public");

    mount.sh("rm -r mnt/open/app");
    says(&mount, &as_nobody("./persistfs undo mnt/open/app"), "permission denied");
    assert_eq!(mount.sh("persistfs undo mnt/open/app; stat -c %a store/open/app.json"), "666\n");
}

#[test]
fn the_versions_of_an_encrypted_file_stay_encrypted() {
    let mut mount = Mount::unmounted(&[]);
    mount.sh(r#"age-keygen -o key 2> /dev/null; echo '{"hushed": "first"}' | age -e -i key > before; cp before store/app.json.age"#);
    let key = mount.root.join("key");
    mount.start(&["--history", "9", "--identity", key.to_str().unwrap()]);
    mount.sh("echo second > mnt/app/hushed");
    assert!(mount.sh("persistfs history mnt/app --diff").contains(r#"+{"hushed": "second"}"#));
    mount.sh("persistfs undo mnt/app; cmp before store/app.json.age");
    assert_eq!(
        mount.sh("ls store/.persistfs/history/* | wc -l; grep -rlE 'hushed|first|second' store daemon.log || true"),
        "3\n"
    );
}
