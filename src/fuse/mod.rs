//! The kernel's side. `session` mounts and unmounts, `requests` translates each request into a call
//! on `Vfs` and `replies` its result, `listeners` picks the thread for it, and `cache` carries
//! `Vfs`'s invalidations back.

mod cache;
mod listeners;
mod replies;
mod requests;
mod session;

pub use session::{FILESYSTEM_TYPE, MountFlags, Session, mount, unmount};
