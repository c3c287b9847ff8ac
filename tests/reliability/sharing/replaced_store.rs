//! A store that is swapped for another, and store files that have a second name.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::mpsc::channel;

use persistfs::store::local::LocalStore;
use persistfs::store::{Event, Store};
use rustix::mount::{UnmountFlags, unmount};

use crate::common::*;
use crate::support::eventually;
use crate::support::mount::Mount;

#[track_caller]
fn shows(mount: &Mount, name: &str, text: &str) {
    let is_shown = || std::fs::read_to_string(mount.mnt.join(name)).is_ok_and(|found| found == text);
    eventually(&format!("{name} shows {text}"), is_shown);
}

#[test]
fn a_store_that_is_swapped_is_followed_and_watched_from_then_on() {
    let swaps = [
        "mv site/state site/old; mv next/state site/state",
        "mv site/state site/old; sleep 1.2; mv next/state site/state",
        "mv site old; mv next site",
        "ln -s next link; mv -T link current",
        "rm -r site/state; cp -r next/state site/state",
    ];
    for (swap, flags) in swaps.into_iter().zip([&[][..]; 5]).chain([(swaps[0], &["--poll"][..])]) {
        let mut mount = unmounted(&[("../site/state/gone.json", "{}"), ("../next/state/came.json", "{}")]);
        for (site, number) in [("site", 1), ("next", 2)] {
            for name in ["app.json", "sub/app.json"] {
                mount.put(&format!("../{site}/state/{name}"), format!(r#"{{"k":{number}}}"#));
            }
        }
        mount.sh("ln -s site current");
        let store = mount.root.join("current/state");
        mount.start_on(store.to_str().unwrap(), flags);
        assert_eq!(mount.sh("ls -R mnt >/dev/null; cat mnt/app/k mnt/sub/app/k"), "1\n1\n");
        mount.sh(swap);
        for hash in ["app", "sub/app"] {
            shows(&mount, &format!("{hash}/k"), "2\n");
            rename_over(&store.join(format!("{hash}.json")), r#"{"k":3}"#);
            shows(&mount, &format!("{hash}/k"), "3\n");
        }
        eventually("the listing follows", || mount.sh("cd mnt; echo */") == "app/ came/ sub/\n");
        assert_eq!(mount.sh("echo 4 > mnt/app/k; cat current/state/app.json"), r#"{"k":4}"#, "{swap}");
    }
}

#[test]
fn a_write_between_the_two_renames_lands_in_the_new_store() {
    let mount = mounted(&[("app.json", r#"{"k":1}"#), ("../new/app.json", r#"{"k":2}"#)], &[]);
    mount.sh(r#"perl -e 'open F, ">mnt/app/mine" or die; syswrite F, "x"; pipe R, W;
        rename "store", "old"; defined(my $pid = open P, "-|", "perl", "-e", q{select undef, undef, undef, 0.1; rename "new", "store"}) or die;
        close F or die $!; close P'"#);
    assert_eq!(mount.sh("cat old/app.json store/app.json"), r#"{"k":1}{"k":2,"mine":"x"}"#);
}

#[test]
fn journaled_changes_follow_a_swap_once_and_leave_no_journal_behind() {
    let mut mount = mounted(&[("app.json", &ballasted())], &["--lock-timeout", "100s"]);
    let (count, lock) = catch_journal(&mount);
    mount.sh("cp -a store new; rm new/app.json.lock; mv store old; mv new store");
    add_item(&mount, count).unwrap();
    drop(lock);
    mount.stop();
    assert_eq!(item_count(&parsed(mount.store.join("app.json"))), count + 1);
    assert_eq!(mount.sh("find old store -name .persistfs"), "");
}

#[test]
fn a_change_through_another_hard_link_shows() {
    for is_linked_first in [true, false] {
        let mount = mounted(&[("app.json", r#"{"k":1}"#)], &[]);
        let mut steps = ["ln store/app.json other", "cat mnt/app/k"];
        steps.rotate_left(usize::from(!is_linked_first));
        assert_eq!(mount.sh(&steps.join(";")), "1\n");
        for number in 2..5 {
            mount.put("../other", format!(r#"{{"k":{number}}}"#));
            shows(&mount, "app/k", &format!("{number}\n"));
        }
    }
}

struct Bound(PathBuf);

impl Drop for Bound {
    fn drop(&mut self) {
        let _ = unmount(&self.0, UnmountFlags::DETACH);
    }
}

#[test]
fn a_bind_mounted_file_is_followed_and_a_commit_says_why_it_cannot_be_replaced() {
    let mut mount = unmounted(&[("app.json", ""), ("../source", r#"{"k":1}"#)]);
    let _bound = Bound(mount.store.join("app.json"));
    mount.sh("mount --bind source store/app.json");
    mount.start(&[]);
    assert_eq!(mount.read("app/k"), "1\n");
    mount.put("../source", r#"{"k":2}"#);
    shows(&mount, "app/k", "2\n");
    assert_eq!(errno(write(mount.mnt.join("app/k"), "3")), libc::EBUSY);
    assert!(mount.errors().contains("cannot be replaced atomically; bind its folder"), "{}", mount.errors());
    assert_eq!(mount.sh("ls store; cat source mnt/app/k"), "app.json\n{\"k\":2}2\n");
}

#[test]
fn catching_up_reports_a_new_name_and_a_swap_before_it_returns() {
    for poll in [false, true] {
        let mount = unmounted(&[]);
        let (store, (sender, events)) = (LocalStore::new(mount.store.clone(), false, poll), channel());
        store.subscribe(Arc::new(move |event| drop(sender.send(event)))).unwrap();
        store.watch(Path::new(""));
        let is_reported = |wanted: Event| {
            store.catch_up(Path::new(""));
            events.try_iter().any(|event| event == wanted)
        };
        for name in (0..200).map(|number| format!("{number}.json.gz")) {
            mount.put(&name, "");
            assert!(is_reported(Event::Entry(name.into())), "polled: {poll}");
        }
        mount.sh("mkdir new; mv store old; mv new store");
        assert!(is_reported(Event::Everything), "polled: {poll}");
    }
}
