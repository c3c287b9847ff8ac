//! Which inode each caller gets, and what the kernel is told.

use libc::O_RDONLY;

use crate::rig::{Dropped, Rig, errno};

#[test]
fn a_change_drops_the_attributes_of_what_it_touches_and_no_others() {
    let rig = Rig::new();
    let [app, key, other] = ["app", "app/k", "app/other"].map(|path| rig.lookup(10, path));
    let view = rig.open(10, "app.json", crate::rig::REPLACE);
    rig.write(10, view, r#"{"k":"new","other":1}"#);
    rig.flush(10, view).unwrap();
    let dropped = rig.dropped();
    assert_eq!([key, other, app].map(|inode| dropped.contains(&Dropped::Attributes(inode))), [true, false, false]);
}

#[test]
fn a_key_that_goes_changes_its_directorys_time_and_loses_its_cached_name() {
    let rig = Rig::new();
    let (app, _) = (rig.lookup(10, "app"), rig.lookup(10, "app/k"));
    let before = rig.vfs.getattr(app, None, rig.caller(10)).unwrap().modified;
    let view = rig.open(10, "app.json", crate::rig::REPLACE);
    rig.write(10, view, "{}");
    rig.close(10, view);
    assert!(rig.dropped().contains(&Dropped::Attributes(app)));
    assert!(rig.vfs.getattr(app, None, rig.caller(10)).unwrap().modified > before);
    assert!(rig.dropped().contains(&Dropped::Name(app, "k".into())));
}

#[test]
fn readers_of_one_version_share_an_inode_and_its_pages() {
    let rig = Rig::new();
    let first = rig.open(10, "app/k", O_RDONLY);
    rig.read(first);
    let second = rig.open(11, "app/k", O_RDONLY);
    assert_eq!((second.inode, first.opened.keeps_cache, second.opened.keeps_cache), (first.inode, false, true));
}

#[test]
fn a_reader_keeps_its_version_and_its_size_while_all_show_one_number() {
    let rig = Rig::new();
    let old = rig.open(10, "app/k", O_RDONLY);
    let writer = rig.writing(11, "much newer");
    rig.close(11, writer);
    let new = rig.open(12, "app/k", O_RDONLY);
    let [then, now] = [old, new].map(|file| rig.vfs.getattr(file.inode, None, rig.caller(12)).unwrap());
    assert!(writer.inode != old.inode && new.inode != old.inode && then.serial == now.serial);
    assert_eq!((rig.read(old), then.size, rig.read(new), now.size), ("old\n".into(), 4, "much newer\n".into(), 11));
}

#[test]
fn no_reader_gets_an_inode_that_had_another_size() {
    let rig = Rig::new();
    let cached = rig.lookup(10, "app/k");
    let view = rig.open(11, "app.json", crate::rig::REPLACE);
    rig.write(11, view, r#"{"k":"longer"}"#);
    rig.close(11, view);
    assert_eq!(errno(rig.open_inode(10, cached, O_RDONLY)), libc::ESTALE);
    let entry = rig.try_lookup(10, "app/k").unwrap();
    assert!(entry.inode != cached && entry.attr.size == 7 && !entry.is_name_cacheable);
}

#[test]
fn a_retry_gets_the_version_of_its_lookup_whatever_happens_next() {
    for pid in [10, 0] {
        let rig = Rig::new();
        let writer = rig.writing(11, "second");
        assert_eq!(errno(rig.open_inode(pid, writer.inode, O_RDONLY)), libc::ESTALE);
        let retry = rig.lookup(pid, "app/k");
        rig.close(11, writer);
        rig.vfs.unlink(rig.lookup(11, "app"), "k".as_ref(), rig.caller(11)).unwrap();
        assert_eq!(rig.vfs.getattr(retry, None, rig.caller(pid)).unwrap().size, 4);
        assert_eq!(rig.read(rig.open_inode(pid, retry, O_RDONLY).unwrap()), "old\n");
    }
}

#[test]
fn an_open_that_comes_back_to_the_same_inode_stays_out_of_its_pages() {
    let rig = Rig::new();
    let old = rig.open(10, "app/k", O_RDONLY);
    rig.close(11, rig.writing(11, "new"));
    assert_eq!(errno(rig.open_inode(12, old.inode, O_RDONLY)), libc::ESTALE);
    let again = rig.open_inode(12, old.inode, O_RDONLY).unwrap();
    assert_eq!((again.opened.bypasses_cache, rig.read(again), rig.read(old)), (true, "new\n".into(), "old\n".into()));
}

#[test]
fn only_its_writer_sees_a_drafts_size() {
    let rig = Rig::new();
    let file = rig.writing(10, "a long draft");
    assert_eq!([10, 11].map(|pid| rig.vfs.getattr(file.inode, None, rig.caller(pid)).unwrap().size), [12, 4]);
}

#[test]
fn an_inode_serves_a_reader_again_after_a_plain_write() {
    let rig = Rig::new();
    let file = rig.writing(10, "longer\n");
    rig.flush(10, file).unwrap();
    assert_eq!(rig.read(rig.open_inode(11, file.inode, O_RDONLY).unwrap()), "longer\n");
}

#[test]
fn a_listing_goes_on_from_a_name_that_is_gone() {
    let rig = Rig::new();
    let app = rig.lookup(10, "app");
    let list = |position| {
        let mut entries = Vec::new();
        rig.vfs.list(app, position, |entry| (entries.push((entry.name.to_owned(), entry.next)), false).1).unwrap();
        entries
    };
    let after_k = list(0).into_iter().find(|(name, _)| name == "k").unwrap().1;
    rig.vfs.unlink(app, "k".as_ref(), rig.caller(10)).unwrap();
    list(0);
    assert_eq!(list(after_k).into_iter().map(|(name, _)| name).collect::<Vec<_>>(), ["other"]);
}
