//! Logs as queues: first the library on a plain folder, then through a mount.

#[path = "../support/etcd.rs"]
mod cluster;
#[path = "../support/nats.rs"]
mod servers;
#[path = "../support/mod.rs"]
mod support;

mod appending;
mod both_stores;
mod clients;
mod consume;
mod folder;
#[path = "loggers/holes.rs"]
mod holes;
mod large;
mod mounted;
mod nats;
mod permissions;
mod reports;
mod rotation;
#[path = "loggers/rotators.rs"]
mod rotators;
#[path = "loggers/schemes.rs"]
mod schemes;
#[path = "loggers/skipped.rs"]
mod skipped;
mod soak;
#[path = "loggers/through.rs"]
mod through;
mod views;
