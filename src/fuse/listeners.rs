//! `Listeners`: how the threads that read requests share the work.
//!
//! Waking a thread costs far more than answering most requests, and one system call is often
//! several requests. So during a streak, when one caller sends quick requests back to back, one
//! thread stays awake for the next. The others nap away from the device, where the kernel would wake
//! them for each. Several callers, or slow requests, are better served by all threads.

use std::os::fd::OwnedFd;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU32, AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, Timespec};

use crate::workers::Workers;

pub const COUNT: usize = 3;
const AWAKE_TIME: Duration = Duration::from_micros(250);
const MIN_STREAK: u64 = 16;
/// A longer request ends a streak, and keeps the next one unread for at most twice this.
const NAP: Duration = Duration::from_millis(1);

pub struct Listeners {
    /// Unset on a single core, where staying awake would only keep the caller from running.
    device: OnceLock<OwnedFd>,
    /// The threads that are reading the device, or are about to.
    at_device: AtomicUsize,
    busy: AtomicUsize,
    last_caller: AtomicU32,
    streak: AtomicU64,
    workers: Workers,
}

impl Listeners {
    pub fn new() -> Self {
        let (device, busy, last_caller, streak, workers) = Default::default();
        Self { device, at_device: AtomicUsize::new(COUNT), busy, last_caller, streak, workers }
    }

    pub fn attach(&self, device: OwnedFd) {
        if std::thread::available_parallelism().is_ok_and(|cores| cores.get() > 1) {
            let _ = self.device.set(device);
        }
    }

    /// Does work that may wait. The last free thread passes it on rather than risk that.
    pub fn run(&self, caller: u32, work: impl FnOnce() + Send + 'static) {
        // Requests that the kernel sends by itself have no caller.
        if caller != 0 && self.last_caller.swap(caller, Relaxed) != caller {
            self.streak.store(0, Relaxed);
        }
        self.run_quick(|| {
            if self.busy.fetch_add(1, Relaxed) + 1 < COUNT {
                work();
            } else {
                self.workers.run(work);
            }
            self.busy.fetch_sub(1, Relaxed);
        });
    }

    /// Does work that waits for nothing, and returns when this thread should read again.
    pub fn run_quick(&self, work: impl FnOnce()) {
        self.at_device.fetch_sub(1, Relaxed);
        let started = Instant::now();
        work();
        if started.elapsed() > NAP {
            self.streak.store(0, Relaxed);
        }
        let is_streak = self.streak.fetch_add(1, Relaxed) >= MIN_STREAK;
        match self.device.get().filter(|_| is_streak) {
            Some(device) if self.at_device.compare_exchange(0, 1, Relaxed, Relaxed).is_ok() => stay_awake(device),
            device => {
                while device.is_some() && self.streak_outlasts_nap() {}
                self.at_device.fetch_add(1, Relaxed);
            }
        }
    }

    fn streak_outlasts_nap(&self) -> bool {
        let before = self.streak.load(Relaxed);
        std::thread::sleep(NAP);
        self.streak.load(Relaxed) > before.max(MIN_STREAK)
    }
}

/// Until there is a request, or it is clear that none follows closely.
fn stay_awake(device: &OwnedFd) {
    let started = Instant::now();
    while rustix::event::poll(&mut [PollFd::new(device, PollFlags::IN)], Some(&Timespec::default())) == Ok(0)
        && started.elapsed() < AWAKE_TIME
    {
        std::thread::yield_now();
    }
}
