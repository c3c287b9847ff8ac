//! Reading a log as a client.

use crate::documents::write_log;
use crate::measure::{Amount, Target, in_turns, peak_memory, row, run, store};
use crate::support::mount::Mount;

pub fn mounted_log(lines: usize) -> Mount {
    let mut mount = store(&[]);
    write_log(&mount.store.join("events.log"), lines);
    mount.start(&[]);
    mount
}

pub fn read_as_client(mount: &Mount) -> f64 {
    run(&mount.mnt, &["cat", "events.log.in/a"])
}

pub fn reading() {
    let mount = mounted_log(1_000_000);
    let [ours, cat, perl] = in_turns(
        9,
        [&mut || read_as_client(&mount), &mut || run(&mount.store, &["cat", "events.log"]), &mut || {
            run(&mount.store, &["perl", "-ne", "$bytes += length", "events.log"])
        }],
    );
    row("A client reads a 1,000,000-line, 95 MB log", ours, "`cat`", cat, Target::Within(3.0));
    row("", ours, "a Perl loop", perl, Target::None);

    let mount = mounted_log(22_000_000);
    read_as_client(&mount);
    run(&mount.mnt, &["cat", "events.log.json"]);
    let size = Amount::Bytes(mount.store.join("events.log").metadata().unwrap().len() as f64);
    row(
        "Peak memory after a 2 GB log and its JSON view",
        peak_memory(&mount),
        "the log",
        size,
        Target::UnderBytes(50e6),
    );
}
