//! The mount grants another user no more than the backing file does, and no name leads out of the store.

use std::fs;
use std::os::unix::fs::MetadataExt;

use crate::common::*;
use crate::support::mount::{BINARY, Mount};

const NOBODY: u32 = 65534;
const SECRET: &str = r#"{"hidden-key":"hidden-value"}"#;

fn as_user(uid: u32, script: &str) -> String {
    format!("setpriv --reuid {uid} --regid {uid} --clear-groups bash -e -o pipefail <<'AS_USER'\n{script}\nAS_USER")
}

#[track_caller]
fn assert_refused(mount: &Mount, scripts: &[&str]) {
    for script in scripts {
        let said = mount.sh_fails(&as_user(NOBODY, script));
        assert!(said.contains("Permission denied") || said.contains("not permitted"), "{script}: {said}");
    }
}

#[test]
fn other_users_are_kept_out_without_allow_other() {
    assert_refused(&mounted(&[("app.json", SECRET)], &[]), &["ls mnt", "cat mnt/app.json"]);
}

#[test]
fn an_open_view_cannot_be_opened_again_by_the_mode_that_it_had() {
    let mount = mounted(&[("app.json", SECRET)], &["--allow-other"]);
    let reopen = as_user(NOBODY, "cat /dev/fd/3 2>&1 || true");
    let said =
        mount.sh(&format!("exec 3< mnt/app.yaml\n{reopen}\nstat - <&3 > /dev/null; chmod 600 mnt/app\n{reopen}"));
    assert_eq!(said, "hidden-key: hidden-value\ncat: /dev/fd/3: Permission denied\n");
}

#[test]
fn another_user_may_do_what_the_file_and_its_folder_allow() {
    let files =
        ["private.json", "public.json", "own.json", "shut/in.json", "sticky/roots.json"].map(|name| (name, SECRET));
    let mut mount = unmounted(&files);
    mount.put("events.log", "line\n");
    mount.sh(
        "cd store; chmod 600 private.json events.log; chmod 700 shut; chmod 1777 sticky; chown 65534:65534 own.json",
    );
    mount.start(&["--allow-other"]);
    // What root has brought into the kernel's caches must not show to others.
    mount.sh("cat mnt/private/* mnt/private.{json,yaml} mnt/shut/in/* mnt/events.log > /dev/null");
    assert_refused(
        &mount,
        &[
            "ls mnt/private",
            "stat mnt/private/hidden-key",
            "cat mnt/private.json",
            "cat mnt/private.toml",
            "cat mnt/shut/in.yaml",
            "cat mnt/events.log",
            "cat mnt/events.log.json",
            "cat mnt/events.log.in/a",
            "echo end > mnt/events.log.pos/a",
            "echo x > mnt/public/hidden-key",
            "echo x > mnt/public/new",
            "echo x > mnt/public/new.tmp",
            "echo {} > mnt/public.yaml",
            "rm -f mnt/public/hidden-key",
            "mv mnt/public/hidden-key mnt/own/taken",
            "chmod 666 mnt/public.json",
            "setfattr -n user.type -v bytes mnt/public/hidden-key",
            "mkdir mnt/new",
            "mv mnt/own mnt/renamed",
            "rm -f mnt/sticky/roots.json",
            "mv mnt/sticky/roots mnt/sticky/mine",
            "echo {} > mnt/sticky/x.tmp; mv -f mnt/sticky/x.tmp mnt/sticky/roots.yaml",
            "echo {} > mnt/sticky/y.tmp; mv -f mnt/sticky/y.tmp mnt/sticky/roots.toml",
        ],
    );
    let allowed = "cat mnt/public/hidden-key; echo 1 > mnt/own/k; mkdir mnt/sticky/made; echo 1 > mnt/sticky/made/k";
    assert_eq!(mount.sh(&as_user(NOBODY, allowed)), "hidden-value\n");
    assert_eq!(mount.sh("stat -c %u:%g store/own.json store/sticky/made.json"), "65534:65534\n".repeat(2));
    files.iter().filter(|(name, _)| *name != "own.json").for_each(|(name, _)| assert_eq!(mount.stored(name), SECRET));

    mount.sh("chmod 600 store/public.json");
    let is_shut = |script| !mount.try_sh(&as_user(NOBODY, script)).status.success();
    crate::support::eventually("chmod shows", || {
        ["cat mnt/public/hidden-key", "cat mnt/public.json"].into_iter().all(is_shut)
    });
}

/// A name that is free for a moment, or a view that is not listed, is still the hash's.
#[test]
fn a_folder_that_all_may_write_gives_no_way_into_a_private_hash() {
    let mut mount = unmounted(&[("private.json", SECRET)]);
    mount.sh("chmod 777 store; chmod 600 store/private.json");
    mount.start(&["--allow-other"]);
    for script in [
        "mv mnt/private.json mnt/copy.txt; cat mnt/copy.txt",
        "mv mnt/private.yaml mnt/private.yaml~; cat mnt/private.yaml~",
        "echo 'a: 1' > mnt/mine.yaml; mv mnt/private.json mnt/mine.yaml; cat mnt/mine.yaml store/mine.yaml",
        "mkdir mnt/box; mv mnt/private.bin mnt/box/k; cat mnt/box/k",
        "echo > mnt/mine.txt; mv mnt/private.toml mnt/mine.txt; cat mnt/mine.txt",
        "mkdir mnt/bag; mv mnt/private mnt/bag/in; cat mnt/bag.json",
        "mkdir mnt/sack; mv mnt/private.cbor mnt/sack.json; cat mnt/.persistfs/errors store/.persistfs/rejected/*",
    ] {
        let output = mount.try_sh(&as_user(NOBODY, &format!("set +e; {script}; grep -rh hidden store")));
        assert!(!String::from_utf8_lossy(&output.stdout).contains("hidden"), "{script}");
    }
}

#[test]
fn journals_refused_saves_and_error_lines_are_private() {
    let mut mount = unmounted(&[("app.json", &ballasted()), ("own.json", "{}")]);
    mount.sh("chmod 600 store/app.json; chown 65534 store/own.json; chmod 600 store/own.json");
    mount.start(&["--allow-other"]);
    assert!(write(mount.mnt.join("app.yaml"), "hidden-key: [hidden-value").is_err());
    mount.sh_fails(&as_user(NOBODY, "echo 'mine: [' | cp /dev/stdin mnt/own.yaml"));
    let (_, _lock) = catch_journal(&mount);
    write(mount.mnt.join("app/held.tmp"), "hidden-value").unwrap();
    assert!(mount.errors().contains("app.yaml") && mount.errors().contains("own.yaml"));

    let errors = mount.sh(&as_user(NOBODY, "cat mnt/.persistfs/errors"));
    assert!(errors.contains("own.yaml") && !errors.contains("app.yaml"), "{errors}");
    assert_eq!(mount.sh(&as_user(1234, "cat mnt/.persistfs/errors")), "");
    fs::copy(BINARY, mount.root.join("persistfs")).unwrap();
    let status = mount.sh(&as_user(1234, "./persistfs status mnt --json 2>&1 || true"));
    assert!(!status.contains("app.yaml") && !status.contains("own.yaml"), "{status}");
    let kept = mount.sh("find store/.persistfs -type f").replace('\n', " ");
    assert!(kept.contains("journal/") && kept.contains("rejected/"), "{kept}");
    let read_all = format!("cat {kept} {} 2> /dev/null || true", kept.replace("store/", "mnt/"));
    assert_eq!(mount.sh(&as_user(NOBODY, &read_all)), "mine: [\n");
    assert_eq!(mount.sh(&as_user(1234, &read_all)), "");
}

#[test]
fn a_commit_keeps_owner_mode_attributes_and_the_symlink() {
    let mut mount = unmounted(&[("../real.json", "{}")]);
    mount.sh("chown 12:34 real.json; chmod 640 real.json; setfattr -n user.note -v x real.json; ln -s ../real.json store/app.json");
    mount.start(&[]);
    let script = "mkdir mnt/app/k; stat -c '%u:%g %a' real.json; getfattr --only-values -n user.note real.json";
    assert_eq!(mount.sh(script), "12:34 640\nx");
    assert!(mount.store.join("app.json").is_symlink() && mount.stored("app.json").contains("\"k\""));
}

#[test]
fn a_file_with_an_acl_shows_only_its_owners_bits_and_keeps_the_acl() {
    let mut mount = unmounted(&[("app.json", SECRET)]);
    // user::rw- user:65534:--- group::r-- mask::r-- other::r--
    let acl = "0x0200000001000600ffffffff02000000feff000004000400ffffffff10000400ffffffff20000400ffffffff";
    mount.sh(&format!("setfattr -n system.posix_acl_access -v {acl} store/app.json"));
    mount.start(&["--allow-other"]);
    mount.sh("echo 1 > mnt/app/k");
    assert_refused(&mount, &["cat store/app.json", "cat mnt/app.json", "cat mnt/app/k"]);
}

#[test]
fn no_name_key_or_link_reaches_outside_the_store() {
    let mut mount =
        unmounted(&[("app.json", r#"{"../../escaped":1,"..":{"..":{"x":1}}}"#), ("../shut/s.json", SECRET)]);
    mount.sh("chmod 700 shut; chmod 777 store; chmod 666 store/app.json shut/s.json");
    mount.start(&["--allow-other"]);
    for script in [
        "echo 2 > mnt/app/..%2F..%2Fescaped; echo 2 > mnt/app/%2E%2E/%2E%2E/x; echo 2 > mnt/app/%2Fescaped",
        "mkdir mnt/..%2Fescaped; echo 'a: 1' > mnt/%2E%2E%2Fescaped.yaml; mv mnt/app/%2E%2E mnt/%2E%2E",
        "echo [ | cp /dev/stdin mnt/app/%2E%2E.yaml; touch mnt/e.log mnt/e.log.pos/..%2F..%2Fescaped",
        "ln -s ../shut/s.json mnt/l.txt; mv mnt/l.txt mnt/l.json; cat mnt/l.json mnt/l/*; echo 1 > mnt/l/k",
        "ln -s $PWD/shut/s.json mnt/m.json; cat mnt/m.json mnt/m/*; echo 1 > mnt/m/k",
        "ln -s ../shut store/.persistfs; echo [ | cp /dev/stdin mnt/app.yaml",
        "ln -s ../shut/made store/app.json.lock; echo 3 > mnt/app/k",
        // The mount's root daemon could follow this link, though its maker cannot.
        "ln -s ../shut/s.json store/n.json; cat mnt/n.json mnt/n/*; echo 1 > mnt/n/k",
    ] {
        let output = mount.try_sh(&as_user(NOBODY, &format!("set +e; {script}")));
        assert!(!String::from_utf8_lossy(&output.stdout).contains("hidden"), "{script}");
    }
    assert_eq!(parsed(mount.store.join("app.json"))["../../escaped"], 2);
    assert_eq!(names(&mount.root).unwrap(), ["daemon.log", "mnt", "shut", "store"]);
    assert_eq!(mount.sh("ls -A shut; cat shut/s.json"), format!("s.json\n{SECRET}"));
}

#[test]
fn a_daemon_that_is_not_root_survives_a_crash_and_keeps_to_its_own_files() {
    let mount = unmounted(&[("app.json", "{}"), ("roots.json", "{}"), ("shut.json", SECRET)]);
    mount.sh("chown 65534:65534 store mnt store/app.json; chmod 666 store/roots.json; chmod 600 store/shut.json");
    fs::copy(BINARY, mount.root.join("persistfs")).unwrap();
    let user = r#"
        ./persistfs mount --foreground store mnt 2> /dev/null & daemon=$!
        trap 'kill -9 $daemon 2> /dev/null || true; fusermount3 -uzq mnt || true' EXIT
        until [ -d mnt/app ]; do kill -0 $daemon; sleep 0.02; done
        for n in {1..200}; do echo $n > mnt/app/k; done
        { kill -9 $daemon; wait $daemon || true; } 2> /dev/null
        ./persistfs mount store mnt
        cat mnt/app/k
        cat mnt/shut.json 2> /dev/null || echo unreadable
        mkdir mnt/roots/k 2> /dev/null || grep -o 'could not keep the owner' mnt/.persistfs/errors
        ./persistfs unmount mnt"#;
    // /dev/fuse may be root's alone, so a private namespace gets its own. It lets go of its copies
    // of other tests' mounts, which would keep their daemons alive.
    let namespace = "findmnt -rn -t fuse.persistfs -o TARGET | xargs -r umount -lc 2> /dev/null || true
        mkdir dev; mount -t tmpfs tmpfs dev; mknod -m 666 dev/fuse c 10 229; mount --bind dev/fuse /dev/fuse";
    let script = format!(
        "unshare --mount --propagation private bash -e <<'INSIDE'\n{namespace}\n{}\nINSIDE",
        as_user(NOBODY, user)
    );
    assert_eq!(mount.sh(&script), "200\nunreadable\ncould not keep the owner\n");
    assert_eq!(
        (mount.stored("roots.json"), mount.store.join("app.json").metadata().unwrap().uid()),
        ("{}".into(), NOBODY)
    );
}
