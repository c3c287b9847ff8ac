//! Logs as queues: first the library on a plain folder, then through a mount.

#[path = "../support/mod.rs"]
mod support;

mod appending;
mod clients;
mod folder;
mod rotation;
mod views;
