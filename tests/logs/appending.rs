//! Appends reach the current file in whole lines, under its lock.

use std::fs::File;

use persistfs::error::ErrorKind;
use persistfs::logs::MAX_LINE_BYTES;

use crate::folder::{Folder, MODES};

#[test]
fn a_partial_line_waits_for_its_end_or_the_close() {
    let folder = Folder::new("");
    let [mut one, mut other, mut killed] = [(); 3].map(|()| folder.log.appender(None).unwrap());
    one.write(b"a\nb").unwrap();
    other.write(b"c").unwrap();
    killed.write(b"d").unwrap();
    one.sync().unwrap();
    assert_eq!(folder.stored("e.log"), "a\n");
    other.finish().unwrap();
    other.finish().unwrap();
    one.write(b"b\n").unwrap();
    one.finish().unwrap();
    drop(killed);
    assert_eq!(folder.stored("e.log"), "a\nc\nbb\n");
}

#[test]
fn a_line_that_another_writer_left_open_is_ended_not_cut() {
    let folder = Folder::new("torn");
    folder.log.appender(None).unwrap().write(b"next\n").unwrap();
    assert_eq!(folder.stored("e.log"), "torn\nnext\n");
}

#[test]
fn an_open_appender_follows_rotation() {
    for mode in MODES {
        let folder = Folder::new("");
        folder.sh("chmod 640 e.log");
        let mut appender = folder.log.appender(None).unwrap();
        appender.write(b"before\n").unwrap();
        folder.rotate(mode);
        appender.write(b"after\n").unwrap();
        appender.sync().unwrap();
        assert_eq!(folder.sh("cat e.log; stat -c %a e.log"), "after\n640\n", "{mode}");
    }
}

#[test]
fn the_lock_on_the_log_keeps_appends_out() {
    let folder = Folder::new("");
    let holder = File::open(folder.log.path()).unwrap();
    holder.lock().unwrap();
    let mut appender = folder.log.appender(None).unwrap();
    appender.write(b"half").unwrap();
    assert_eq!(appender.write(b" a line\n").unwrap_err().kind(), ErrorKind::Locked);
    holder.unlock().unwrap();
    assert!(appender.finish().is_err(), "half a line must not be completed");
    assert_eq!(appender.unfinished(), b"half");
    appender.write(b"whole\n").unwrap();
    assert_eq!(folder.stored("e.log"), "whole\n");
}

#[test]
fn no_part_of_a_line_over_the_limit_is_stored() {
    let folder = Folder::new("");
    let mut appender = folder.log.appender(None).unwrap();
    appender.write(b"kept\n").unwrap();
    appender.write(&vec![b'x'; MAX_LINE_BYTES]).unwrap();
    assert!(appender.write(b"x").unwrap_err().to_string().contains("longer than the limit of 16 MiB"));
    assert!(appender.write(b"\n").is_err() && appender.finish().is_err());
    assert_eq!(folder.stored("e.log"), "kept\n");
}
