//! Waiting for `flock`, which has no timeout of its own.

use std::fs::{File, TryLockError};
use std::time::{Duration, Instant};

use crate::error::{Error, ErrorKind, Result};

pub fn deadline(timeout: Duration) -> Instant {
    Instant::now() + timeout.min(Duration::from_secs(u32::MAX.into()))
}

/// Takes `flock` on a file until that is closed.
pub fn lock(file: &File, deadline: Instant) -> Result<()> {
    let mut pause = Duration::from_micros(100);
    loop {
        match file.try_lock() {
            Ok(()) => return Ok(()),
            Err(TryLockError::Error(error)) => return Err(error.into()),
            Err(TryLockError::WouldBlock) if Instant::now() >= deadline => {
                return Err(Error::new(
                    ErrorKind::Locked,
                    "is locked by another program; try again, or raise --lock-timeout",
                ));
            }
            Err(TryLockError::WouldBlock) => std::thread::sleep(pause),
        }
        pause = (pause * 2).min(Duration::from_millis(5));
    }
}
