//! The command line and the packaging, as an administrator meets them. These tests need root.

mod direct;
mod failures;
mod help;
mod install;
mod lifecycle;
mod manual;
mod options;
mod packing;
mod sandbox;
mod status;
#[path = "../support/mod.rs"]
mod support;
