//! Folders: which files are hashes, what they are called, and ordinary files beside them.

use inotify::{Inotify, WatchMask};

use crate::site::{APP, Store};
use crate::support::eventually;
use crate::support::mount::Mount;

on_both_stores!(
    hashes_are_made_renamed_and_removed,
    format_and_mode_apply_to_new_hashes,
    files_that_would_share_a_name_keep_their_full_ones,
    content_makes_a_hash_of_any_name_but_a_backups,
    ordinary_files_and_folders_pass_through,
    files_that_others_make_and_change_show,
    hashes_and_config_files_have_a_keys_directory,
);

fn hashes_and_config_files_have_a_keys_directory(store: Store) {
    let site = store.mount(&[("app.yaml", "l: [a]\n"), ("sub/.env", "A=${B} # why\nK=1\n")], &[]);
    let script = "echo b > mnt/app.yaml.keys/l/+; echo 2 > mnt/sub/.env.keys/K; cat mnt/app/l/1 mnt/sub/.env";
    assert_eq!(site.sh(script), "b\nA=${B} # why\nK=2\n");
    assert_eq!(site.sh("cd mnt/sub/.env.keys; cat K; echo K=3 > ../.env; cat K; ls"), "2\n3\nK\n");
    assert_eq!([site.stored("app.yaml"), site.stored("sub/.env")], ["l: [a, b]\n", "K=3\n"]);
}

fn hashes_are_made_renamed_and_removed(store: Store) {
    let site = store.mount(&[("sub/keep.txt", "")], &[]);
    site.sh("mkdir mnt/a; echo 1 > mnt/a/k; echo 'k: 2 # two' > mnt/b.yaml; cat mnt/b/k");
    assert_eq!([site.stored("a.json"), site.stored("b.yaml")], ["{\n  \"k\": 1\n}\n", "k: 2 # two\n"]);
    site.sh("cd mnt/b; mv ../a ../c; mv ../b ../sub/d; echo 3 > k; test ! -e ../../a -a ! -e ../../b.json");
    assert_eq!([site.files(), site.stored("sub/d.yaml")], ["c.json sub/d.yaml sub/keep.txt", "k: 3 # two\n"]);
    site.sh("mv mnt/sub mnt/folder; echo 4 > mnt/folder/d/k; rm -r mnt/c");
    assert_eq!([site.files(), site.stored("folder/d.yaml")], ["folder/d.yaml folder/keep.txt", "k: 4 # two\n"]);
}

fn format_and_mode_apply_to_new_hashes(store: Store) {
    let site = store.mount(&[], &["--format", "yaml", "--mode", "0640"]);
    assert_eq!(
        site.sh("mkdir mnt/a; echo 1 > mnt/a/k; echo '{}' > mnt/b.json; stat -c %a mnt/a.yaml mnt/b.json"),
        "640\n640\n"
    );
    assert_eq!([site.files(), site.stored("a.yaml")], ["a.yaml b.json", "k: 1\n"]);
}

fn files_that_would_share_a_name_keep_their_full_ones(store: Store) {
    let site = store.mount(&[("app.json", "{\"k\": 1}"), ("db.toml", "k = 3\n"), ("db/notes.txt", "")], &[]);
    assert_eq!(site.sh("cd mnt; cat app/k db.toml/k; ls db"), "1\n3\nnotes.txt\n");
    site.put("app.yaml", "k: 2\n");
    eventually("the short name goes", || !site.mnt.join("app").exists());
    assert_eq!(site.sh("cd mnt; cat app.json/k app.yaml/k app.yaml.yaml"), "1\n2\nk: 2\n");
    site.sh("rm -r mnt/app.json");
    eventually("the short name returns", || site.try_sh("cat mnt/app/k").stdout == b"2\n");
}

fn content_makes_a_hash_of_any_name_but_a_backups(store: Store) {
    let ordinary = [".hidden", "old.bak", "app.json~", "x.tmp", "x.lock", "data.bin"];
    let files: Vec<_> = ordinary.iter().chain(&["obj.state"]).map(|name| (*name, "{\"k\": 1}")).collect();
    let site = store.mount(&files, &[]);
    site.sh("echo 2 > mnt/obj.state/k; cp mnt/obj.state.json mnt/copy");
    for name in ordinary {
        assert_eq!(site.read(name), "{\"k\": 1}");
    }
    assert_eq!(
        [site.stored("obj.state"), site.read("copy"), site.read("obj.state.yaml")],
        ["{\"k\": 2}", "{\"k\": 2}", "k: 2\n"]
    );
}

fn ordinary_files_and_folders_pass_through(store: Store) {
    let site = store.mount(&[("sub/notes.txt", "one\n"), ("sub/app.yaml", APP)], &[]);
    site.sh(
        "cd mnt/sub; echo two >> notes.txt; cp notes.txt ../copy.txt; sed -i s/one/1/ notes.txt; mv notes.txt n.txt
        head -c 300000 /dev/urandom > ../../blob; cp ../../blob blob; cmp ../../blob blob; rm blob",
    );
    assert_eq!(site.files(), "copy.txt sub/app.yaml sub/n.txt");
    assert_eq!(
        [site.stored("copy.txt"), site.stored("sub/n.txt"), site.read("sub/app/port")],
        ["one\ntwo\n", "1\ntwo\n", "8080\n"]
    );
}

fn files_that_others_make_and_change_show(store: Store) {
    let site = store.app(&[]);
    assert_eq!(site.sh("ls mnt/app/db; cat mnt/app/db/pool; ls mnt | wc -l; test ! -e mnt/new"), "host\npool\n5\n4\n");
    site.put("app.yaml", "db: {pool: 6}\n");
    site.put("new.json", "[1]");
    eventually("both show", || {
        site.try_sh("ls mnt/app/db; cat mnt/app/db/pool mnt/new/0; ls mnt | wc -l").stdout == b"pool\n6\n1\n8\n"
    });
}

#[test]
fn ordinary_local_files_keep_their_modes_times_and_links() {
    let mount = Mount::new(&[], &[]);
    mount.sh("cd mnt; printf '#!/bin/sh\\necho ran\\n' > run; chmod 750 run; touch -d @1000000000 run; ln -s run link; ln run hard");
    assert_eq!(mount.sh("mnt/link; stat -c '%a %Y %h' store/run; readlink store/link"), "ran\n750 1000000000 2\nrun\n");
    assert_eq!(mount.sh("stat -f -c '%b %S' mnt"), mount.sh("stat -f -c '%b %S' store"));
}

#[test]
fn mounting_and_listing_open_no_hash() {
    let (mut mount, mut inotify) = (Mount::unmounted(&[("a.json", "{}"), ("b.yaml", APP)]), Inotify::init().unwrap());
    inotify.watches().add(&mount.store, WatchMask::OPEN).unwrap();
    let mut opened = || {
        let mut buffer = [0; 4096];
        let events = inotify.read_events(&mut buffer).into_iter().flatten();
        events.filter_map(|event| Some(event.name?.to_owned())).collect::<Vec<_>>()
    };
    mount.start(&[]);
    assert_eq!(mount.sh("ls mnt | xargs"), "a a.bin a.json a.yaml b b.bin b.json b.yaml\n");
    assert_eq!(opened(), [""; 0]);
    mount.sh("ls mnt/b");
    assert_eq!(opened(), ["b.yaml"]);
}

#[test]
fn a_single_file_is_mounted_without_its_neighbours() {
    let mut mount = Mount::unmounted(&[("app.yaml", APP), ("other.json", "{}")]);
    let file = mount.store.join("app.yaml");
    mount.start_on(file.to_str().unwrap(), &[]);
    assert_eq!(mount.sh("sed -i s/8080/1/ mnt/app.json; ls -A mnt"), "app\napp.bin\napp.json\napp.yaml\n");
    assert!(mount.sh_fails("mkdir mnt/new").contains("not permitted"));
    assert_eq!(
        [mount.stored("app.yaml"), mount.sh("ls -A store")],
        [APP.replace("8080", "1"), "app.yaml\nother.json\n".into()]
    );
}
