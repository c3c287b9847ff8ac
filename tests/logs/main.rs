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
mod holes;
mod large;
mod mounted;
mod nats;
mod permissions;
mod reports;
mod rotation;
mod rotators;
mod schemes;
mod soak;
mod through;
mod views;
