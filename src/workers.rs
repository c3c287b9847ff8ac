//! `Workers`: threads for jobs that may wait. There are as many as jobs under way, so one that
//! waits for a lock never holds up another.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

use crate::limits::STACK_BYTES;

const IDLE_LIFE: Duration = Duration::from_secs(5);

type Job = Box<dyn FnOnce() + Send>;

#[derive(Clone, Default)]
pub struct Workers(Arc<(Mutex<Queue>, Condvar)>);

#[derive(Default)]
struct Queue {
    jobs: VecDeque<Job>,
    idle: usize,
}

impl Workers {
    pub fn run(&self, job: impl FnOnce() + Send + 'static) {
        let (queue, wake) = &*self.0;
        let mut queue = queue.lock();
        queue.jobs.push_back(Box::new(job));
        if queue.idle >= queue.jobs.len() {
            wake.notify_one();
            return;
        }
        drop(queue);
        let workers = self.clone();
        if std::thread::Builder::new()
            .name("worker".into())
            .stack_size(STACK_BYTES)
            .spawn(move || workers.work())
            .is_err()
        {
            // Out of threads: late is better than never.
            let job = self.0.0.lock().jobs.pop_front();
            job.into_iter().for_each(|job| job());
        }
    }

    fn work(&self) {
        let (queue, wake) = &*self.0;
        let mut queue = queue.lock();
        loop {
            if let Some(job) = queue.jobs.pop_front() {
                parking_lot::MutexGuard::unlocked(&mut queue, job);
                continue;
            }
            queue.idle += 1;
            let timed_out = wake.wait_for(&mut queue, IDLE_LIFE).timed_out();
            queue.idle -= 1;
            if timed_out && queue.jobs.is_empty() {
                return;
            }
        }
    }
}
