//! `Listeners`: how the threads that read requests share the work.
//!
//! Waking a thread costs far more than answering most requests, and one system call is often
//! several requests. So during a streak, when one caller sends quick requests back to back, one
//! thread stays awake for the next. The others nap away from the device, where the kernel would wake
//! them for each. Several callers, or slow requests, are better served by all threads.
//!
//! That holds only while a core is free. If other programs want it, a thread that stays awake is made
//! to wait its turn behind them, where a sleeping one would be woken at once. So each time that this
//! happens, staying awake is given up for a while, and for twice as long if it happens again soon. The
//! streak then still has one thread, which sleeps at the device.

use std::os::fd::OwnedFd;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU32, AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::thread::ThreadId;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rustix::event::{PollFd, PollFlags, Timespec};

use crate::workers::Workers;

pub const COUNT: usize = 3;
const AWAKE_TIME: Duration = Duration::from_micros(250);
const MIN_STREAK: u64 = 16;
/// A longer request ends a streak, and keeps the next one unread for at most twice this.
const NAP: Duration = Duration::from_millis(1);
/// Longer than a caller keeps our core between two requests, and shorter than a busy program's turn.
const CROWDED_OUT: Duration = Duration::from_micros(700);
const SHORTEST_REST: Duration = Duration::from_millis(2);
const LONGEST_REST: Duration = Duration::from_secs(1);
/// After staying awake undisturbed this often in a row, the next rest is the shortest again.
const CALM_WAITS: u32 = 200;

#[derive(Default)]
struct Rest {
    until: Option<Instant>,
    length: Duration,
    calm_waits: u32,
}

impl Rest {
    fn is_over(&self, now: Instant) -> bool {
        self.until.is_none_or(|until| now >= until)
    }

    /// Notes how long the thread stayed awake, the time that it was kept from its core included.
    fn note(&mut self, away: Duration, now: Instant) {
        if away < CROWDED_OUT {
            self.calm_waits = self.calm_waits.saturating_add(1);
            return;
        }
        let longer = if self.calm_waits < CALM_WAITS { self.length * 2 } else { Duration::ZERO };
        let length = longer.clamp(SHORTEST_REST, LONGEST_REST);
        *self = Self { until: Some(now + length), length, calm_waits: 0 };
    }
}

pub struct Listeners {
    /// Unset on a single core, where staying awake would only keep the caller from running.
    device: OnceLock<OwnedFd>,
    /// The threads that are reading the device, or are about to.
    at_device: AtomicUsize,
    first: OnceLock<ThreadId>,
    busy: AtomicUsize,
    last_caller: AtomicU32,
    streak: AtomicU64,
    rest: Mutex<Rest>,
    workers: Workers,
}

impl Listeners {
    pub fn new() -> Self {
        let (device, first, busy, last_caller, streak, rest, workers) = Default::default();
        Self { device, at_device: AtomicUsize::new(COUNT), first, busy, last_caller, streak, rest, workers }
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
        let now = Instant::now();
        if now - started > NAP {
            self.streak.store(0, Relaxed);
        }
        let is_streak = self.streak.fetch_add(1, Relaxed) >= MIN_STREAK;
        match self.device.get().filter(|_| is_streak) {
            Some(device) if self.at_device.compare_exchange(0, 1, Relaxed, Relaxed).is_ok() => {
                if self.rest.lock().is_over(now) {
                    let away = stay_awake(device);
                    self.rest.lock().note(away, Instant::now());
                }
            }
            device => {
                while device.is_some() && !self.is_first() && self.streak_outlasts_nap() {}
                self.at_device.fetch_add(1, Relaxed);
            }
        }
    }

    /// The first thread never naps, so that each streak is served by the same one. The scheduler then
    /// keeps it on its caller's core, where waking it costs least.
    fn is_first(&self) -> bool {
        let thread = std::thread::current().id();
        *self.first.get_or_init(|| thread) == thread
    }

    fn streak_outlasts_nap(&self) -> bool {
        let before = self.streak.load(Relaxed);
        std::thread::sleep(NAP);
        self.streak.load(Relaxed) > before.max(MIN_STREAK)
    }
}

/// Until there is a request, or it is clear that none follows closely. Gives the time that it took.
fn stay_awake(device: &OwnedFd) -> Duration {
    let started = Instant::now();
    while rustix::event::poll(&mut [PollFd::new(device, PollFlags::IN)], Some(&Timespec::default())) == Ok(0)
        && started.elapsed() < AWAKE_TIME
    {
        std::thread::yield_now();
    }
    started.elapsed()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rests_grow_while_the_cores_are_taken_and_shrink_once_they_are_free() {
        let (mut rest, now) = (Rest::default(), Instant::now());
        rest.note(AWAKE_TIME, now);
        assert!(rest.is_over(now));
        (0..20).for_each(|_| rest.note(CROWDED_OUT, now));
        assert!(!rest.is_over(now + LONGEST_REST / 2) && rest.is_over(now + LONGEST_REST));
        (0..CALM_WAITS).for_each(|_| rest.note(AWAKE_TIME, now));
        rest.note(CROWDED_OUT, now);
        assert!(!rest.is_over(now) && rest.is_over(now + SHORTEST_REST));
    }
}
