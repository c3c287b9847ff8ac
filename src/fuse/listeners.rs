//! `Listeners`: how the threads that read requests share the work.
//!
//! Waking a thread costs far more than answering most requests, and one system call is often
//! several requests. So while requests follow closely, one thread stays awake for the next, and the
//! others nap away from the device, where the kernel would wake them for each.

use std::os::fd::OwnedFd;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, Timespec};

use crate::workers::Workers;

pub const COUNT: usize = 3;
const AWAKE_TIME: Duration = Duration::from_micros(150);
/// A slow request keeps the next one unread for at most two of these.
const NAP: Duration = Duration::from_millis(1);
/// Fewer requests during a nap mean that they are slow or far apart.
const BUSY_REQUESTS: u64 = 4;

pub struct Listeners {
    /// Unset on a single core, where staying awake would only keep the caller from running.
    device: OnceLock<OwnedFd>,
    /// The threads that are reading the device, or are about to.
    at_device: AtomicUsize,
    busy: AtomicUsize,
    taken: AtomicU64,
    workers: Workers,
}

impl Listeners {
    pub fn new() -> Self {
        let (device, busy, taken, workers) = Default::default();
        Self { device, at_device: AtomicUsize::new(COUNT), busy, taken, workers }
    }

    pub fn attach(&self, device: OwnedFd) {
        if std::thread::available_parallelism().is_ok_and(|cores| cores.get() > 1) {
            let _ = self.device.set(device);
        }
    }

    /// Does work that may wait. The last free thread passes it on rather than risk that.
    pub fn run(&self, work: impl FnOnce() + Send + 'static) {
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
        self.taken.fetch_add(1, Relaxed);
        work();
        match self.device.get() {
            Some(device) if self.at_device.compare_exchange(0, 1, Relaxed, Relaxed).is_ok() => stay_awake(device),
            device => {
                while device.is_some() && self.taken_during_nap() >= BUSY_REQUESTS {}
                self.at_device.fetch_add(1, Relaxed);
            }
        }
    }

    fn taken_during_nap(&self) -> u64 {
        let before = self.taken.load(Relaxed);
        std::thread::sleep(NAP);
        self.taken.load(Relaxed) - before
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
