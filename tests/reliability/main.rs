//! Nothing is lost: crashes, other writers, failing disks, other users and bad input, all through
//! real mounts. Needs root. `scripts/soak` lengthens the random tests through `SOAK_*` variables.

#[path = "../support/mod.rs"]
mod support;

mod common;
mod disks;
mod endurance;
mod faults;
mod history_files;
mod journal;
mod kills;
mod limits;
mod model;
mod outside;
mod permissions;
mod power_cut;
mod sequences;
mod sharing;
mod strace;
mod writers;
