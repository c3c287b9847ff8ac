//! A store that is really full, or really read-only.

use std::fs;
use std::path::PathBuf;

use rustix::mount::{UnmountFlags, unmount};

use crate::common::*;
use crate::support::eventually;
use crate::support::mount::Mount;

/// Unmounts what a test has mounted on its own store.
struct StoreMount(PathBuf);

impl StoreMount {
    fn new(mount: &Mount, command: &str) -> Self {
        let guard = Self(mount.store.clone());
        mount.sh(command);
        guard
    }
}

impl Drop for StoreMount {
    fn drop(&mut self) {
        let _ = unmount(&self.0, UnmountFlags::DETACH);
    }
}

fn on_small_disk(mount: &mut Mount) -> StoreMount {
    let disk = StoreMount::new(mount, "mount -t tmpfs -o size=512k tmpfs store");
    mount.put("app.json", ballasted());
    mount.start(&[]);
    disk
}

fn fill(mount: &Mount) {
    assert_eq!(errno(fs::write(mount.store.join("filler"), vec![1; 1 << 20])), libc::ENOSPC);
}

#[test]
fn a_full_disk_reaches_the_writer_and_leaves_the_old_file() {
    let mut mount = unmounted(&[]);
    let _disk = on_small_disk(&mut mount);
    mount.put("events.log", "one\n");
    fill(&mount);
    assert_eq!(errno(add_item(&mount, 0)), libc::ENOSPC);
    assert_eq!(errno(fs::remove_file(mount.mnt.join("app/flag"))), libc::ENOSPC);
    assert_eq!(errno(write(mount.mnt.join("app.yaml"), "a: 1\n")), libc::ENOSPC);
    assert_eq!(errno(write(mount.mnt.join("new.yaml"), "a: 1\n")), libc::ENOSPC);
    assert_eq!(errno(append(mount.mnt.join("events.log"), &("x".repeat(9000) + "\n"))), libc::ENOSPC);
    assert!(mount.errors().contains("No space left"));
    assert_eq!(names(&mount.store).unwrap(), ["app.json", "events.log", "filler"]);
    assert_eq!((mount.stored("app.json"), mount.read("app.json")), (ballasted(), ballasted()));
    assert_eq!(mount.stored("events.log"), "one\n");
    fs::remove_file(mount.store.join("filler")).unwrap();
    add_item(&mount, 0).unwrap();
    assert_eq!(item_count(&parsed(mount.store.join("app.json"))), 1);
}

#[test]
fn a_burst_that_meets_a_full_disk_is_kept_across_a_forced_unmount() {
    let mut mount = unmounted(&[]);
    let _disk = on_small_disk(&mut mount);
    let (count, lock) = catch_journal(&mount);
    fill(&mount);
    drop(lock);
    eventually("the failure is reported", || mount.errors().contains("No space left"));
    assert!(mount.sh("persistfs status mnt || true").contains("No space left"));
    assert_eq!(errno(add_item(&mount, count)), libc::ENOSPC);
    assert_eq!(errno(sync(mount.mnt.join("app/flag"))), libc::ENOSPC);
    assert!(mount.sh_fails("persistfs unmount --force mnt").contains("No space left"));
    assert!(!mount.wait().success());
    mount.start(&[]);
    assert_eq!(item_count(&parsed(mount.mnt.join("app.json"))), count);
    fs::remove_file(mount.store.join("filler")).unwrap();
    eventually("the commit is retried", || item_count(&parsed(mount.store.join("app.json"))) == count);
}

#[test]
fn a_read_only_store_reaches_the_writer_in_every_mode() {
    for mode in ["auto", "close", "manual"] {
        let mut mount = unmounted(&[("app.json", r#"{"k":1}"#)]);
        let _disk = StoreMount::new(&mount, "mount --bind store store; mount -o remount,bind,ro store");
        mount.start(&["--commit", mode]);
        let key = mount.mnt.join("app/k");
        assert_eq!(errno(write(&key, "2").and_then(|()| sync(&key))), libc::EROFS, "{mode}");
        assert_eq!(errno(fs::create_dir(mount.mnt.join("new"))), libc::EROFS, "{mode}");
        mount.sh("persistfs rollback mnt/app; sync mnt/app");
        assert_eq!((mount.read("app/k"), mount.stored("app.json")), ("1\n".into(), r#"{"k":1}"#.into()));
        mount.stop();
    }
}
