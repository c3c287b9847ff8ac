//! `kill -9` at random moments under load loses nothing that was acknowledged.

use std::fs::{self, File};
use std::io::{self, Read};
use std::path::Path;
use std::time::Duration;

use rustix::process::Signal;
use serde_json::json;

use crate::common::*;
use crate::support::mount::Mount;

/// A load makes change number `n`; its check reads from the store how many have been made.
type Load = (fn(&Path, usize) -> io::Result<()>, fn(&Mount) -> usize);

const LOADS: [Load; 4] = [
    (
        |mnt, n| write(mnt.join(format!("app/items/{n}")), n.to_string()),
        |mount| item_count(&parsed(mount.store.join("app.json"))),
    ),
    (
        |mnt, n| write(mnt.join("counter/db/n"), (n + 1).to_string()),
        |mount| {
            assert!(mount.stored("counter.yaml").starts_with("# kept\n"));
            parsed(mount.store.join("counter.yaml"))["db"]["n"].as_u64().unwrap() as usize
        },
    ),
    (
        |mnt, n| write(mnt.join("pair.json"), json!({"a": n + 1, "b": n + 1}).to_string()),
        |mount| {
            let pair = parsed(mount.store.join("pair.yaml"));
            assert_eq!(pair["a"], pair["b"]);
            pair["a"].as_u64().unwrap() as usize
        },
    ),
    (
        |mnt, n| {
            append(mnt.join("events.log"), &format!("{n}\n")).map(|()| std::thread::sleep(Duration::from_millis(2)))
        },
        |mount| {
            let log = mount.stored("events.log");
            assert_eq!(log, (0..log.lines().count()).map(|n| format!("{n}\n")).collect::<String>());
            log.lines().count()
        },
    ),
];

/// Acknowledges lines until the mount dies. Gives how many are acknowledged for sure, and at most.
fn consume(mnt: &Path, mut done: usize) -> (usize, usize) {
    let mut read = done;
    let mut batch = || -> io::Result<()> {
        let (mut inbox, mut text) = (File::open(mnt.join("events.log.in/client"))?, String::new());
        inbox.read_to_string(&mut text)?;
        assert!(text.lines().next().is_none_or(|first| first == done.to_string()), "{text} after {done}");
        read = done + text.lines().count();
        inbox.sync_all()?;
        done = read;
        std::thread::sleep(Duration::from_millis(5));
        Ok(())
    };
    assert_is_death(std::iter::repeat_with(&mut batch).find_map(Result::err).unwrap());
    (done, read)
}

fn assert_is_death(error: io::Error) {
    assert!(matches!(error.raw_os_error(), Some(libc::ENOTCONN | libc::ECONNABORTED)), "{error}");
}

#[test]
fn nothing_acknowledged_is_lost_to_kill_9() {
    let files = [("counter.yaml", "# kept\ndb:\n  n: 0\n"), ("pair.yaml", "a: 0\nb: 0\n"), ("events.log", "")];
    let (mut mount, mut rng) = (unmounted(&files), seeded());
    let (mut counts, mut position, mut changes, mut replays) = ([0; 4], 0, 0, 0);
    let kills = setting("SOAK_KILLS", 16);
    for round in 0..kills {
        let flags = ["--commit", if round % 4 == 3 { "close" } else { "auto" }];
        if round % 20 == 0 {
            mount.put("app.json", ballasted());
            counts[0] = 0;
        }
        mount.start(&flags);
        let mnt = &mount.mnt.clone();
        let (acknowledged, (least, most)) = std::thread::scope(|scope| {
            let run = |((change, _), from): (Load, usize)| {
                scope.spawn(move || (from..).find(|n| change(mnt, *n).map_err(assert_is_death).is_err()).unwrap())
            };
            let writers: Vec<_> = LOADS.into_iter().zip(counts).map(run).collect();
            let consumer = scope.spawn(move || consume(mnt, position));
            std::thread::sleep(Duration::from_micros(rng.u64(..400_000)));
            mount.signal(Signal::KILL);
            (writers.into_iter().map(|writer| writer.join().unwrap()).collect::<Vec<_>>(), consumer.join().unwrap())
        });
        // Other programs may read the files before any mount has replayed a journal.
        LOADS.iter().for_each(|(_, check)| _ = check(&mount));
        replays += journals(&mount).len();
        mount.start(&flags);
        for (index, (_, check)) in LOADS.iter().enumerate() {
            let (found, expected) = (check(&mount), acknowledged[index]);
            assert!(found == expected || found == expected + 1, "kill {round}, load {index}: {found} of {expected}");
            changes += found - std::mem::replace(&mut counts[index], found);
        }
        position = counts[3] - mount.read("events.log.in/client").lines().count();
        assert!(position == least || position == most, "kill {round}: at line {position}, not {least} or {most}");
        assert_eq!(mount.errors(), "");
        mount.signal(Signal::KILL);
    }
    assert!(counts[1..].iter().all(|count| *count > 0) && position > 0, "a load never ran: {counts:?} {position}");
    assert!(!fs::exists(mount.store.join(".persistfs")).unwrap());
    println!("kill -9: {kills} kills, {changes} changes, {replays} journals replayed, {position} log lines consumed");
}
