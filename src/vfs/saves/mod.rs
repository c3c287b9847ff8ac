//! When what was written takes effect.
//!
//! **The problem.** A save must be whole, but the kernel does not say when a writer has finished. It
//! sends FLUSH for every close of every copy of a descriptor, and RELEASE, which is final, only after
//! the last close has returned, too late for an error or for the next command to rely on.
//!
//! **The approach.** Each open for writing has a `Draft`, which takes effect only on proof: an fsync,
//! the end of an exclusive lock, a FLUSH after which `holders` finds that nobody has the file, or
//! RELEASE. What is unknown means waiting for RELEASE, and requests that come after it wait for that
//! save (`registry`). `progress` is the state machine, with no I/O; `flow` feeds it and does what it
//! says. `admissions` makes a save wait while another program holds the hash's lock through the mount.
//!
//! **Invariants.**
//! - A draft belongs to one open, and to those who are shown to hold it already.
//! - It is saved at its node's present item, so it follows a rename.
//! - Once its writer is seen killed, nothing of it is saved unless somebody empties it and starts over.
//! - Its state changes only under its `work` lock, which is never held while reading `/proc`.

mod admissions;
mod draft;
mod flow;
mod holders;
mod progress;
mod registry;
mod text;

pub(super) use admissions::{Admission, Family, HolderId, held_too_long};
pub(super) use draft::{Draft, Sequel};
pub(super) use flow::{Saves, SyncCause, killed};
pub(super) use text::Text;
