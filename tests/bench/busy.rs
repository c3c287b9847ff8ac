//! Key reads and writes while other programs want every core, and what they cost the daemon.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use crate::documents::{self, FLAT_KEYS, flat_paths};
use crate::measure::{Amount, Target, ffs, in_turns, persistfs, read_key, row, time, write_key};
use crate::support::mount::Mount;

const ROUNDS: usize = 5;

/// Stops the spinning threads, also when the work panics.
struct Stop<'a>(&'a AtomicBool);

impl Drop for Stop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

pub fn with_every_core_busy<T>(work: impl FnOnce() -> T) -> T {
    let is_done = AtomicBool::new(false);
    std::thread::scope(|scope| {
        let _stop = Stop(&is_done);
        for _ in 0..std::thread::available_parallelism().unwrap().get() {
            scope.spawn(|| while !std::hint::black_box(&is_done).load(Relaxed) {});
        }
        work()
    })
}

/// In user space and in the kernel, with the threads that have ended.
fn processor_seconds(mount: &Mount) -> f64 {
    let stat = std::fs::read_to_string(format!("/proc/{}/stat", mount.pid())).unwrap();
    let fields = stat.rsplit_once(") ").unwrap().1.split(' ');
    let ticks: f64 = fields.skip(11).take(2).map(|ticks| ticks.parse::<f64>().unwrap()).sum();
    ticks / rustix::param::clock_ticks_per_second() as f64
}

/// Gives the time and the daemon's processor time for each use of a key: ours, then ffs's.
fn against_ffs(use_key: fn(&std::path::Path)) -> [[Amount; 2]; 2] {
    let flat = documents::flat(FLAT_KEYS);
    let (ours, peer) = (persistfs(&[("app.json", &flat)], &[]), ffs(&flat));
    let paths = [ours.mnt.join("app"), peer.mnt.clone()].map(|directory| flat_paths(&directory, FLAT_KEYS));
    let use_all = |side: usize| time(|| paths[side].iter().for_each(|path| use_key(path)));
    (0..2).for_each(|side| _ = use_all(side));
    let before = [&ours, &peer].map(processor_seconds);
    let times = in_turns(ROUNDS, [&mut || use_all(0), &mut || use_all(1)]).map(|all| all.per(FLAT_KEYS));
    let after = [&ours, &peer].map(processor_seconds);
    [times, [0, 1].map(|side| Amount::Seconds(after[side] - before[side]).per((ROUNDS + 1) * FLAT_KEYS))]
}

pub fn keys() {
    let write: fn(&std::path::Path) = |path| drop(write_key(path));
    for (work, use_key, target) in [("read", read_key as _, Target::Faster(1.0)), ("write", write, Target::Within(1.5))]
    {
        let [[ours, peer], [our_cost, their_cost]] = with_every_core_busy(|| against_ffs(use_key));
        row(&format!("A key {work} with every core busy"), ours, "ffs", peer, target);
        row("The daemon's processor time for it", our_cost, "ffs", their_cost, Target::None);
        let [_, [our_cost, their_cost]] = against_ffs(use_key);
        row("The daemon's processor time with the cores idle", our_cost, "ffs", their_cost, Target::None);
    }
}
