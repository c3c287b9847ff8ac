//! What the test programs share. Each uses only a part of it.
#![allow(dead_code)]

pub mod certificates;
pub mod mount;
pub mod port;
pub mod properties;
pub mod values;

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

/// The public corpus files with this extension, or `None` (after saying so) without the corpora.
pub fn corpus(folder: &str, extension: &str) -> Option<Vec<PathBuf>> {
    let corpora = Path::new(env!("CARGO_MANIFEST_DIR")).join("../shared/corpora");
    if !corpora.is_dir() {
        // Straight to the descriptor, which the test runner does not capture.
        std::io::Write::write_all(&mut std::io::stderr(), b"skipped: ../shared/corpora is absent\n").unwrap();
        return None;
    }
    let paths = std::fs::read_dir(corpora.join(folder)).unwrap().map(|entry| entry.unwrap().path());
    let mut files: Vec<PathBuf> = paths.filter(|path| path.extension().is_some_and(|own| own == extension)).collect();
    files.sort();
    assert!(!files.is_empty(), "no .{extension} files in corpus {folder}");
    Some(files)
}

/// Waits for something that happens in the background. The deadline only turns a hang into a failure.
#[track_caller]
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(30);
    while !holds() {
        assert!(Instant::now() < deadline, "never happened: {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}

/// Runs `work` with the stack that the daemon's threads have.
pub fn with_daemon_stack<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    let thread = std::thread::Builder::new().stack_size(persistfs::limits::STACK_BYTES);
    std::thread::scope(|scope| thread.spawn_scoped(scope, work).unwrap().join().unwrap())
}
