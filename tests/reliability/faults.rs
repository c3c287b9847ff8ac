//! An error, and the daemon's death, at each step of the commit protocol.

use std::fs;
use std::path::PathBuf;

use serde_json::json;

use crate::common::*;
use crate::strace::Tracer;
use crate::support::eventually;
use crate::support::mount::Mount;

#[derive(Clone, Copy, Debug, PartialEq)]
enum On {
    Lock,
    File,
    Staged,
    Journal,
    Folder,
}

/// The system calls, what they work on, and whether the new version is in place by then.
type Step = (&'static str, On, bool);

const STEPS: [Step; 13] = [
    ("/^open", On::Lock, false),
    ("flock", On::Lock, false),
    ("/^open", On::Staged, false),
    ("write", On::Staged, false),
    ("fchmod", On::Staged, false),
    ("fsync", On::Staged, false),
    ("pwrite64", On::Journal, false),
    ("fdatasync", On::Journal, false),
    ("read", On::File, false),
    ("/^rename", On::Staged, false),
    ("fsync", On::Folder, true),
    ("/^unlink", On::Journal, true),
    ("/^unlink", On::Lock, true),
];

fn inject(mount: &Mount, (calls, on, _): Step, fault: &str) -> Tracer {
    let journal = journals(mount).pop();
    let label = journal.as_ref().map_or("next".into(), |journal| journal.file_name().unwrap().to_string_lossy());
    let path: PathBuf = match on {
        On::Lock => mount.store.join("app.json.lock"),
        On::File => mount.store.join("app.json"),
        On::Staged => mount.store.join(format!(".app.json.{label}.persistfs-tmp")),
        On::Journal => journal.clone().unwrap(),
        On::Folder => mount.store.clone(),
    };
    let (trace, inject) = (format!("--trace={calls}"), format!("--inject={calls}:{fault}"));
    Tracer::attach(mount, &["-P", path.to_str().unwrap(), &trace, &inject])
}

fn stored_items(mount: &Mount) -> usize {
    item_count(&parsed(mount.store.join("app.json")))
}

/// The hash takes another change, and nothing is left in the store but its file and refused saves.
fn assert_recovers(mount: &mut Mount, count: usize, step: Step) {
    add_item(mount, count).unwrap();
    mount.stop();
    assert_eq!(stored_items(mount), count + 1, "{step:?}");
    assert_eq!(mount.sh("find $STORE -name rejected -prune -o -type f -printf %P"), "app.json", "{step:?}");
}

fn without_journal() -> impl Iterator<Item = Step> {
    STEPS.into_iter().filter(|(_, on, _)| *on != On::Journal)
}

#[test]
fn an_error_at_any_step_reaches_the_writer_and_leaves_a_whole_file() {
    for step @ (calls, _, is_in_place) in without_journal() {
        let mut mount = mounted(&[("app.json", &ballasted())], &[]);
        assert_eq!(mount.read("app/flag"), "0\n");
        let tracer = inject(&mount, step, "error=EIO");
        let outcome = add_item(&mount, 0).map_err(|error| error.raw_os_error().unwrap());
        assert!(tracer.trace().contains("INJECTED"), "{step:?}");
        drop(tracer);
        // A lock file that stays behind does no harm.
        assert_eq!(outcome, if calls == "/^unlink" { Ok(()) } else { Err(libc::EIO) }, "{step:?}");
        assert_eq!(outcome.is_err(), mount.errors().contains("Input/output error"), "{step:?}");
        assert_eq!(stored_items(&mount), usize::from(is_in_place), "{step:?}");
        assert_eq!(item_count(&parsed(mount.mnt.join("app.json"))), usize::from(is_in_place), "{step:?}");
        assert_recovers(&mut mount, usize::from(is_in_place), step);
    }
}

#[test]
fn death_at_any_step_leaves_the_old_file_or_the_new() {
    for step @ (_, _, is_in_place) in without_journal() {
        let mut mount = mounted(&[("app.json", &ballasted())], &[]);
        assert_eq!(mount.read("app/flag"), "0\n");
        let tracer = inject(&mount, step, "error=EIO:signal=KILL");
        assert!(add_item(&mount, 0).is_err(), "{step:?}");
        mount.wait();
        drop(tracer);
        assert_eq!(stored_items(&mount), usize::from(is_in_place), "{step:?}");
        mount.start(&[]);
        assert_recovers(&mut mount, usize::from(is_in_place), step);
    }
}

/// The outside item would make a second replay show: a merge could not tell that it was done.
fn assert_replayed_once(mount: &mut Mount, count: usize, step: Step) {
    let file = mount.store.join("app.json");
    edit_outside(&file, |hash| hash["items"].as_array_mut().unwrap().insert(0, json!("outside")));
    mount.start(&[]);
    mount.stop();
    edit_outside(&file, |hash| assert_eq!(hash["items"].as_array_mut().unwrap().remove(0), "outside", "{step:?}"));
    assert_eq!(stored_items(mount), count, "{step:?}");
    mount.start(&[]);
    assert_recovers(mount, count, step);
}

#[test]
fn death_at_any_step_of_a_journals_commit_replays_it_exactly_once() {
    for step in STEPS {
        let mut mount = mounted(&[("app.json", &ballasted())], &[]);
        let (count, lock) = catch_journal(&mount);
        // The daemon already polls the lock, so that step may kill it while strace is attaching.
        let tracer = (step.0 != "flock").then(|| inject(&mount, step, "error=EIO:signal=KILL"));
        if tracer.is_some() {
            drop(lock);
            eventually("the daemon dies", || !mount.is_mounted());
            mount.wait();
        } else {
            mount.signal(rustix::process::Signal::KILL);
            drop(lock);
        }
        assert_eq!(stored_items(&mount) == count, step.2, "{step:?}");
        assert_replayed_once(&mut mount, count, step);
    }
}

#[test]
fn a_failed_background_commit_is_kept_reported_and_retried() {
    for step @ (_, _, is_in_place) in STEPS.into_iter().filter(|(calls, ..)| *calls != "/^unlink") {
        let mut mount = mounted(&[("app.json", &ballasted())], &[]);
        let (count, lock) = catch_journal(&mount);
        let tracer = inject(&mount, step, "error=EIO");
        drop(lock);
        eventually("the background commit fails", || tracer.trace().contains("INJECTED"));
        assert_eq!(errno(sync(mount.mnt.join("app"))), libc::EIO, "{step:?}");
        assert!(mount.sh_fails("persistfs unmount mnt").contains("Input/output error"), "{step:?}");
        assert_eq!(stored_items(&mount) == count, is_in_place, "{step:?}");
        assert_eq!(item_count(&parsed(mount.mnt.join("app.json"))), count, "{step:?}");
        drop(tracer);
        eventually("the commit is retried", || stored_items(&mount) == count && journals(&mount).is_empty());
        assert_recovers(&mut mount, count, step);
    }
}

#[test]
fn a_store_that_is_moved_after_a_crash_before_the_rename_keeps_its_changes() {
    let mut mount = mounted(&[("app.json", &ballasted())], &[]);
    let (count, lock) = catch_journal(&mount);
    let step = ("/^rename", On::Staged, false);
    let _tracer = inject(&mount, step, "error=EIO:signal=KILL");
    drop(lock);
    mount.wait();
    let moved = mount.root.join("moved");
    fs::rename(std::mem::replace(&mut mount.store, moved), &mount.store).unwrap();
    assert_replayed_once(&mut mount, count, step);
}
