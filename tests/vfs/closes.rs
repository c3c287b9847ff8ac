//! When a draft takes effect, for each thing that `/proc` can say.

use persistfs::vfs::{Fate, Holding};

use crate::rig::{REPLACE, Rig, errno};
use crate::script::World;

/// Process 10 writes and closes in this world. Says whether the close saved; the release must.
#[track_caller]
fn close_saves(arrange: impl FnOnce(&mut World)) -> bool {
    let rig = Rig::new();
    let file = rig.writing(10, "new");
    arrange(&mut rig.world());
    rig.flush(10, file).unwrap();
    let is_saved = rig.stored() == "new";
    rig.release(file);
    assert_eq!(rig.stored(), "new");
    is_saved
}

fn newcomer(world: &mut World, parent: u32, holding: Holding) {
    world.parent.extend([(10, 5), (5, 1), (3, 1), (20, parent)]);
    world.newcomers.push(20);
    world.holding.insert(20, holding);
}

#[test]
fn the_last_close_saves() {
    assert!(close_saves(|world| newcomer(world, 10, Holding::No)));
}

#[test]
fn another_descriptor_of_the_closer_holds_the_save_back() {
    assert!(!close_saves(|world| _ = world.holding.insert(10, Holding::Yes)));
}

#[test]
fn so_does_an_orphan_that_started_since_the_open() {
    assert!(!close_saves(|world| newcomer(world, 1, Holding::Yes)));
}

#[test]
fn and_a_process_that_starts_during_the_search() {
    assert!(!close_saves(|world| {
        newcomer(world, 10, Holding::Ended);
        world.latecomers.push(21);
        world.holding.insert(21, Holding::Yes);
    }));
}

#[test]
fn a_process_that_hides_its_descriptors_counts_only_if_it_can_be_an_heir() {
    let saves = [10, 1, 3].map(|parent| close_saves(|world| newcomer(world, parent, Holding::Unknown)));
    assert_eq!(saves, [false, false, true]);
    assert!(close_saves(|world| {
        newcomer(world, 1, Holding::Unknown);
        world.program.extend([(1, "init"), (20, "init")]);
    }));
}

#[test]
fn hidden_processes_and_an_exec_leave_it_to_the_release() {
    assert!(!close_saves(|world| world.is_list_hidden = true));
    assert!(!close_saves(|world| world.in_exec.push(10)));
}

#[test]
fn a_killed_writer_changes_nothing() {
    let rig = Rig::new();
    let file = rig.writing(10, "half");
    rig.kill(10);
    rig.close(10, file);
    assert_eq!(rig.stored(), "old");
}

#[test]
fn nor_does_one_whose_close_is_overtaken_by_its_parents() {
    let rig = Rig::new();
    let file = rig.open(10, "app/k", REPLACE);
    rig.write(11, file, "half");
    rig.kill(11);
    rig.close(10, file);
    assert_eq!(rig.stored(), "old");
}

#[test]
fn a_child_that_is_killed_before_anyone_wrote_does_not_empty_the_key() {
    let rig = Rig::new();
    let file = rig.open(10, "app/k", REPLACE);
    rig.kill(11);
    rig.flush(11, file).unwrap();
    rig.close(10, file);
    assert_eq!(rig.stored(), "old");
}

#[test]
fn where_the_writers_fate_is_unknown_the_replaced_version_is_kept() {
    let rig = Rig::new();
    let file = rig.writing(10, "maybe half");
    rig.world().holding.insert(10, Holding::Ended);
    rig.world().fate.insert(10, Fate::Unknown);
    rig.close(10, file);
    let kept = std::fs::read_dir(rig.store.path().join(".persistfs/rejected")).unwrap();
    let kept: Vec<String> = kept.map(|file| std::fs::read_to_string(file.unwrap().path()).unwrap()).collect();
    assert_eq!((rig.stored(), kept), ("maybe half".into(), vec!["old\n".into()]));
}

#[test]
fn a_write_after_the_last_close_waits_for_the_release() {
    let rig = Rig::new();
    let file = rig.writing(10, "one");
    rig.flush(10, file).unwrap();
    rig.write(11, file, " two");
    rig.flush(11, file).unwrap();
    assert_eq!(rig.stored(), "one");
    rig.release(file);
    assert_eq!(rig.stored(), "one two");
}

#[test]
fn a_request_waits_for_a_release_that_has_arrived() {
    let rig = Rig::new();
    let file = rig.writing(0, "new");
    rig.flush(0, file).unwrap();
    assert!(rig.vfs.expects_release());
    let release = rig.vfs.release(file.opened.handle).unwrap();
    std::thread::scope(|scope| {
        let reader = scope.spawn(|| rig.read(rig.open(11, "app/k", libc::O_RDONLY)));
        std::thread::sleep(std::time::Duration::from_millis(50));
        rig.vfs.finish_release(release);
        assert_eq!(reader.join().unwrap(), "new\n");
    });
}

#[test]
fn a_second_open_joins_a_draft_only_if_its_caller_holds_it() {
    for (holding, expected) in [(Holding::Yes, "ab"), (Holding::No, "a")] {
        let rig = Rig::new();
        let first = rig.writing(10, "a");
        rig.world().holding.extend([(10, Holding::Yes), (11, holding)]);
        let reopen = || rig.open_inode(11, first.inode, libc::O_WRONLY | libc::O_APPEND);
        assert_eq!(errno(reopen()), libc::ESTALE);
        let second = reopen().unwrap();
        rig.write(11, second, "b");
        rig.world().holding.remove(&11);
        rig.close(11, second);
        rig.world().holding.clear();
        rig.close(10, first);
        assert_eq!(rig.stored(), expected);
    }
}

#[test]
fn callers_that_cannot_be_told_apart_never_share_a_draft() {
    let rig = Rig::new();
    let (one, other) = (rig.writing(0, "a"), rig.writing(0, "x"));
    rig.write(0, one, "b");
    rig.write(0, other, "y");
    rig.close(0, one);
    assert_eq!(rig.stored(), "ab");
    rig.close(0, other);
    assert_eq!(rig.stored(), "xy");
}

#[test]
fn a_draft_follows_its_rename_and_an_unlinked_one_is_dropped() {
    let rig = Rig::new();
    let app = rig.lookup(10, "app");
    let (moved, unlinked) = (rig.create(10, app, "next"), rig.create(10, app, "gone"));
    rig.write(10, moved, "first");
    rig.vfs.rename((app, "next".as_ref()), (app, "k".as_ref()), false, rig.caller(10)).unwrap();
    rig.vfs.unlink(app, "gone".as_ref(), rig.caller(10)).unwrap();
    assert_eq!(rig.stored(), "old");
    rig.write(10, moved, " second");
    [moved, unlinked].into_iter().for_each(|file| rig.close(10, file));
    assert_eq!(rig.read(rig.open(11, "app.json", libc::O_RDONLY)), r#"{"k":"first second","other":1}"#);
}

#[test]
fn a_new_key_shows_only_to_its_writers_family_until_it_is_whole() {
    let rig = Rig::new();
    rig.world().parent.insert(11, 10);
    let file = rig.create(10, rig.lookup(10, "app"), "new");
    assert_eq!([11, 12].map(|pid| errno(rig.try_lookup(pid, "app/new"))), [0, libc::ENOENT]);
    rig.close(10, file);
    assert_eq!(errno(rig.try_lookup(12, "app/new")), 0);
}
