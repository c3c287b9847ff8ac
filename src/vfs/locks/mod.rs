//! `flock` and `fcntl` locks. The kernel would keep them for each inode, but a key or view has an
//! inode for each version and format, and the store would never hear of them.
//!
//! A `Target` says whom a lock must keep out. `ranges` keeps the locks of this mount, `real` takes
//! them on files of the store, and `Locks` waits for both. `Parking` lets a request wait for a hash's
//! lock outside the kernel's lock on a directory.

mod parking;
mod ranges;
mod real;
mod table;

pub(super) use parking::Parking;
pub use ranges::{Lock, LockMode};
pub(super) use table::{Locks, Target};
