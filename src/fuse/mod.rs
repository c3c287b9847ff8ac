//! The kernel's side. `session` mounts and unmounts, `requests` translates each request into a call
//! on `Vfs` and `replies` its result, `dispatch` gives it its turn (`arrivals`) and its thread
//! (`listeners`), and `cache` carries `Vfs`'s invalidations back. `poker` raises change events.

mod arrivals;
mod cache;
mod dispatch;
mod listeners;
mod lock_requests;
mod poker;
mod replies;
mod requests;
mod session;

pub use session::{FILESYSTEM_TYPE, MountFlags, Session, mount, unmount};
