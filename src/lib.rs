//! The code behind the `persistfs` command. The interface is the command and the mount; these
//! modules are public only for `main.rs` and the tests.
#![doc(hidden)]

pub mod cli;
pub mod error;
pub mod format;
pub mod fuse;
pub mod hash;
mod key_names;
pub mod limits;
pub mod logs;
pub mod memory;
#[cfg(any(feature = "etcd", feature = "nats"))]
mod network;
pub mod requester;
pub mod schema;
pub mod store;
pub mod value;
pub mod vfs;
pub mod workers;
