//! Writers alone and sixteen at once: of keys, each on disk before the next, and of a log's lines.

use std::io::{BufRead, BufReader, Write};
use std::path::Path;
use std::process::{Command, Stdio};

use crate::measure::{Target, in_turns, persistfs, row, store, time};

/// Both sides are driven by the same program, so that its own cost is on both.
const WRITER: &str = include_str!("writer.py");
const WRITERS: usize = 16;

/// Times `count` processes that each make `changes` changes, from when all are ready.
fn write_together(kind: &str, place: &Path, count: usize, changes: usize) -> f64 {
    let start = |number: usize| {
        let mut command = Command::new("python3");
        command.args(["-c", WRITER, kind]).arg(place).args([format!("k{number}"), changes.to_string()]);
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let mut said = BufReader::new(child.stdout.take().unwrap()).lines();
        assert_eq!(said.next().unwrap().unwrap(), "ready");
        (child, said)
    };
    let mut writers: Vec<_> = (0..count).map(start).collect();
    let took = time(|| {
        writers.iter_mut().for_each(|(child, _)| child.stdin.as_mut().unwrap().write_all(b"go\n").unwrap());
        writers.iter_mut().for_each(|(_, said)| assert_eq!(said.next().unwrap().unwrap(), "done"));
    });
    writers.into_iter().for_each(|(mut child, _)| assert!(child.wait().unwrap().success()));
    took
}

pub fn synced_writes() {
    let keys = serde_json::Value::from_iter((0..WRITERS).map(|number| (format!("k{number}"), "value")));
    let (mount, peer) = (persistfs(&[("app.json", &keys.to_string())], &[]), store(&[]));
    let hash = mount.mnt.join("app");
    for (count, changes, kind, name, target) in [
        (WRITERS, 200, "sqlite", "SQLite, WAL and `synchronous=FULL`", Target::Faster(1.0)),
        (1, 1000, "replace", "write, fsync, rename, fsync", Target::Within(1.5)),
    ] {
        let mut ours = || write_together("key", &hash, count, changes);
        let mut theirs = || write_together(kind, &peer.store, count, changes);
        let [ours, theirs] = in_turns(5, [&mut ours, &mut theirs]).map(|all| all.per(count * changes));
        row(&format!("Write and fsync a key, {count} at once, each"), ours, name, theirs, target);
    }
}

pub fn log_appends() {
    const LINES: usize = 16_000;
    let mount = persistfs(&[("events.log", "")], &[]);
    let log = mount.mnt.join("events.log");
    for (kind, how) in [("append", "an open log"), ("reopen", "a log, opened for each line")] {
        let mut many = || write_together(kind, &log, WRITERS, LINES / WRITERS);
        let mut one = || write_together(kind, &log, 1, LINES);
        let [many, one] = in_turns(5, [&mut many, &mut one]).map(|all| all.per(LINES));
        row(&format!("Append a line to {how}, {WRITERS} at once, each"), many, "one writer", one, Target::Faster(1.0));
    }
}
