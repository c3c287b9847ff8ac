//! What the topics share: checked writes, an outside writer, and a way to catch a journal.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::fd::IntoRawFd;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use rustix::process::Signal;
use serde_json::{Value as Json, json};

use crate::support::mount::Mount;

pub fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |text| text.parse().unwrap())
}

pub fn seeded() -> fastrand::Rng {
    fastrand::Rng::with_seed(setting("SOAK_SEED", 1))
}

/// Call this before opening anything. It gives the test descriptors of its own: a child that
/// another test forks would otherwise hold our files for a moment, and our close not be the last.
pub fn unmounted(files: &[(&str, &str)]) -> Mount {
    thread_local!(static HAS_OWN_DESCRIPTORS: bool = {
        // SAFETY: this closes only this thread's copies, and it owns no descriptor yet.
        unsafe { libc::syscall(libc::SYS_close_range, 3, u32::MAX, libc::CLOSE_RANGE_UNSHARE) == 0 }
    });
    assert!(HAS_OWN_DESCRIPTORS.with(|has| *has), "close_range needs Linux 5.9");
    let mut mount = Mount::unmounted(files);
    mount.time_limit += Duration::from_secs(setting("SOAK_SECONDS", 0));
    mount
}

pub fn mounted(files: &[(&str, &str)], flags: &[&str]) -> Mount {
    let mut mount = unmounted(files);
    mount.start(flags);
    mount
}

pub fn crash_and_remount(mount: &mut Mount, flags: &[&str]) {
    mount.signal(Signal::KILL);
    mount.start(flags);
}

/// Dropping a `File` ignores what close says, and close is where a write is acknowledged.
pub fn close(file: File) -> io::Result<()> {
    // SAFETY: `into_raw_fd` hands the descriptor over, and nothing uses it afterwards.
    if unsafe { libc::close(file.into_raw_fd()) } == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}

pub fn write(path: impl AsRef<Path>, text: impl AsRef<[u8]>) -> io::Result<()> {
    let mut file = File::create(path)?;
    file.write_all(text.as_ref())?;
    close(file)
}

pub fn append(path: impl AsRef<Path>, text: &str) -> io::Result<()> {
    let mut file = File::options().append(true).open(path)?;
    file.write_all(text.as_bytes())?;
    close(file)
}

pub fn sync(path: impl AsRef<Path>) -> io::Result<()> {
    File::open(path)?.sync_all()
}

#[track_caller]
pub fn errno<T: std::fmt::Debug>(outcome: io::Result<T>) -> i32 {
    outcome.unwrap_err().raw_os_error().unwrap()
}

pub fn names(folder: impl AsRef<Path>) -> io::Result<Vec<String>> {
    let entries = fs::read_dir(folder)?.map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned()));
    let mut names: Vec<String> = entries.collect::<io::Result<_>>()?;
    names.sort();
    Ok(names)
}

/// Reads a JSON or YAML file with a parser that is not ours.
#[track_caller]
pub fn parsed(path: impl AsRef<Path>) -> Json {
    let (path, text) = (path.as_ref(), fs::read_to_string(&path).unwrap());
    let value = match path.extension().is_some_and(|extension| extension == "yaml") {
        true => serde_yaml::from_str(&text).map_err(|error| error.to_string()),
        false => serde_json::from_str(&text).map_err(|error| error.to_string()),
    };
    value.unwrap_or_else(|error| panic!("{}: {error}\n{text}", path.display()))
}

/// Another program's hold on `FILE.lock`, taken as Hash::Persistent takes it.
pub struct OutsideLock(PathBuf, #[expect(dead_code, reason = "closing it unlocks")] File);

impl OutsideLock {
    pub fn take(file: &Path) -> Self {
        let path = PathBuf::from(format!("{}.lock", file.display()));
        loop {
            let lock = File::options().append(true).create(true).open(&path).unwrap();
            lock.lock().unwrap();
            if path.metadata().is_ok_and(|named| named.ino() == lock.metadata().unwrap().ino()) {
                return Self(path, lock);
            }
        }
    }
}

impl Drop for OutsideLock {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.0);
    }
}

pub fn rename_over(file: &Path, content: impl AsRef<[u8]>) {
    let temporary = format!("{}.tmp", file.display());
    fs::write(&temporary, content).unwrap();
    fs::rename(temporary, file).unwrap();
}

/// Changes a JSON file as another program would, without taking its lock.
pub fn edit_outside(file: &Path, change: impl FnOnce(&mut Json)) {
    let mut value = parsed(file);
    change(&mut value);
    rename_over(file, value.to_string());
}

/// An empty list `items`, a `flag`, and enough else that a run of commits counts as a burst.
pub fn ballasted() -> String {
    json!({"items": [], "flag": 0, "ballast": (0..3000).collect::<Vec<_>>()}).to_string()
}

/// The length of `items` in a `ballasted` hash, which must count up from 0 with nothing twice.
#[track_caller]
pub fn item_count(hash: &Json) -> usize {
    let count = hash["items"].as_array().unwrap().len();
    assert_eq!(hash["items"], json!((0..count).collect::<Vec<_>>()));
    assert_eq!(hash["ballast"].as_array().unwrap().len(), 3000);
    count
}

pub fn add_item(mount: &Mount, number: usize) -> io::Result<()> {
    write(mount.mnt.join(format!("app/items/{number}")), format!("{number}\n"))
}

pub fn journals(mount: &Mount) -> Vec<PathBuf> {
    let folder = mount.store.join(".persistfs/journal");
    names(&folder).unwrap_or_default().iter().map(|name| folder.join(name)).collect()
}

/// Repeats `change` without a pause until it goes to a journal.
pub fn burst(mount: &Mount, mut change: impl FnMut()) {
    let started = Instant::now();
    while journals(mount).is_empty() {
        assert!(started.elapsed() < Duration::from_secs(60), "the burst never went to a journal");
        change();
    }
}

/// Adds items to a `ballasted` `app.json` until at least two of them are only in a journal, where
/// they stay while the lock is held. Gives the number of items that were acknowledged.
pub fn catch_journal(mount: &Mount) -> (usize, OutsideLock) {
    let file = mount.store.join("app.json");
    let mut count = item_count(&parsed(&file));
    loop {
        let mut add = || {
            add_item(mount, count).unwrap();
            count += 1;
        };
        burst(mount, &mut add);
        add();
        let lock = OutsideLock::take(&file);
        if item_count(&parsed(&file)) + 2 <= count {
            return (count, lock);
        }
    }
}
