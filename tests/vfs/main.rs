//! `Vfs` without a kernel: a `Rig` sends it requests, records what it tells the kernel's caches, and
//! answers its questions about processes from a script.

mod caches;
mod closes;
mod locks;
mod rig;
mod script;
