//! Locks, and who is admitted under them. The rig's lock timeout is zero.

use libc::{EAGAIN, O_RDONLY, O_RDWR};
use persistfs::vfs::LockMode::{Exclusive, Shared, Unlocked};
use persistfs::vfs::{Holding, Lock, LockMode, ROOT};

use crate::rig::{Dropped, File, Rig, errno};

fn lock(rig: &Rig, pid: u32, file: File, mode: LockMode) -> i32 {
    let lock = Lock { owner: pid.into(), mode, range: Lock::WHOLE, is_flock: false, pid };
    errno(rig.vfs.set_lock(file.opened.handle, lock, false, rig.caller(pid)))
}

#[test]
fn an_unlock_saves_before_the_next_holder_reads() {
    let rig = Rig::new();
    let (first, second) = (rig.open(10, "app/k", O_RDWR), rig.open(11, "app/k", O_RDWR));
    assert_eq!([lock(&rig, 10, first, Exclusive), lock(&rig, 11, second, Shared)], [0, EAGAIN]);
    rig.write(10, first, "more");
    assert_eq!([lock(&rig, 10, first, Unlocked), lock(&rig, 11, second, Exclusive)], [0, 0]);
    assert_eq!(rig.read(second), "old\nmore\n");
}

#[test]
fn a_close_that_ends_a_lock_saves_although_others_have_the_file() {
    let rig = Rig::new();
    let file = rig.writing(10, "new");
    lock(&rig, 10, file, Exclusive);
    rig.world().newcomers.push(11);
    rig.world().holding.insert(11, Holding::Yes);
    rig.flush(10, file).unwrap();
    assert_eq!((rig.stored(), lock(&rig, 12, rig.open(12, "app/k", O_RDWR), Exclusive)), ("new".into(), 0));
}

#[test]
fn a_lock_moves_a_reader_on_and_drops_its_pages() {
    let rig = Rig::new();
    let reader = rig.open(10, "app/k", O_RDONLY);
    rig.read(reader);
    rig.close(11, rig.writing(11, "new"));
    assert_eq!(lock(&rig, 10, reader, Shared), 0);
    assert!(rig.dropped().contains(&Dropped::Pages(reader.inode)));
    assert_eq!(rig.read(reader), "new\n");
}

#[test]
fn but_not_under_a_reader_that_has_no_lock() {
    let rig = Rig::new();
    let (locker, bystander) = (rig.open(10, "app/k", O_RDONLY), rig.open(12, "app/k", O_RDONLY));
    rig.read(bystander);
    rig.close(11, rig.writing(11, "new"));
    assert_eq!((lock(&rig, 10, locker, Shared), rig.read(bystander)), (libc::ENOLCK, "old\n".into()));
}

#[test]
fn a_hashs_lock_admits_its_holders_descendants_and_nobody_else() {
    let rig = Rig::new();
    rig.world().parent.extend([(11, 10), (12, 11)]);
    let lock_file = rig.create(10, ROOT, "app.yaml.lock");
    assert_eq!(lock(&rig, 10, lock_file, Exclusive), 0);
    let save = |pid, text| errno(rig.flush(pid, rig.writing(pid, text)));
    assert_eq!(([save(12, "ours"), save(20, "theirs")], rig.stored()), ([0, EAGAIN], "ours".into()));
    rig.close(10, lock_file);
    assert_eq!((save(20, "theirs"), rig.stored()), (0, "theirs".into()));
}
