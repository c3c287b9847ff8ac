//! What the kernel knows and caches of the mount, and keeping that true.
//!
//! **The problem.** The kernel keeps one size and one page cache for each inode, and `sendfile` and
//! `mmap` use them without asking. But a reader must keep the version that it opened, and a writer's
//! text must show to nobody until it is whole.
//!
//! **The approach.** A name has as many inodes as it needs, and `stat` shows its node's number for all.
//! Readers of one version share an inode, to which that version is pinned. An open that finds the
//! inode taken gets ESTALE, upon which the kernel looks the name up again, once. That lookup gives a
//! private inode, with the version of that moment, which no other path can reach (`retries`).
//! Attributes are dropped before a change is acknowledged (`invalidation`), which makes the kernel ask
//! before it trusts a size, a page, a listing or a name (`stale_names`). Direct I/O for all was
//! rejected: it costs a request for each read, and `sendfile` would still go by the shared size.
//!
//! **Invariants.**
//! - An inode that has readers has one pinned version, and its page cache holds no other.
//! - Readers get an inode only if the kernel has never had another size for it than that version's.
//! - Readers and writers share an inode only where the kernel leaves no choice, as for `/dev/fd/3`.
//! - No system call gets ESTALE twice, since the second would reach the program.
//! - The table's lock is never held across I/O or while telling the kernel anything.

mod cache;
mod events;
mod inodes;
mod invalidation;
mod listings;
mod names;
mod pokes;
mod retries;
mod stale_names;
mod state;
mod table;
mod versions;

pub use cache::{Attr, Entry, Ino, KernelCache, ROOT};
pub(super) use events::News;
pub(super) use inodes::{Found, Sighting};
pub use listings::Listed;
pub(super) use state::Kernel;
