//! A save is whole or does not happen, whoever writes and however, and programs that lock or keep state
//! work unchanged. Needs root. `scripts/soak` lengthens the stress test through `SOAK_*` variables.

#[path = "../support/mod.rs"]
mod support;

mod events;
mod habits;
mod hash_locks;
mod last_close;
mod locks;
mod names;
mod stage;
mod stress;
mod syncs;
