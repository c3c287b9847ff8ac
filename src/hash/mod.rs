//! One open hash. `Hash` shows a file's value, takes changes, and commits them as the mount's
//! `CommitMode` says; `Hashes` keeps one per file and looks after them in the background. `vfs`
//! learns of changes as an `Observer`. Nothing here knows of inodes.
//!
//! Each file builds only on those before it: `state`, `load`, `guard`, `commit`, `edit`,
//! `revival`, `view`, `hashes`, `history`.
//!
//! Locks are taken in this order: the lead of the `queue`, the store's lock, `writer`, the archive's
//! lock, `state`. Readers need only `state`, which is never held across I/O.

mod commit;
mod contents;
mod edit;
mod guard;
mod hashes;
mod history;
mod journal;
mod load;
mod queue;
mod reports;
mod revival;
mod settings;
mod short_lists;
mod state;
mod touched;
mod view;
mod view_cache;

pub use hashes::Hashes;
pub use history::{Change, History, HistoryEntry, Rights, Timeline};
pub(crate) use journal::journaled_file;
pub use journal::record_file;
pub use journal::replay_journal;
pub use reports::{Report, Reports};
pub use revival::EarlierText;
pub use settings::{CommitMode, Settings};
pub use state::{Cursor, Hash, Observer, Summary};
pub use touched::Touched;
pub use view::ViewBasis;
pub use view_cache::{Content, Measure};
