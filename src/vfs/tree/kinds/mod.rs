//! The kinds of item, one in each file. `real_file` and `status` only help them.

mod control;
mod folder;
mod hash_directory;
mod history;
mod key;
mod local_file;
mod lock_file;
mod log;
mod new_hash;
mod new_item;
mod real_file;
mod remote_file;
mod status;
mod view;

pub use control::ControlFile;
pub use folder::Folder;
pub use hash_directory::HashDirectory;
pub use history::{HistoryAnswer, HistoryFile, UNDO_ATTRIBUTE, history_file};
pub use key::Key;
pub use local_file::{LocalFile, check_link_may_move};
pub use lock_file::LockFile;
pub use log::LogFile;
pub use new_hash::NewHash;
pub use new_item::{NEW_ITEM, NewItem};
pub use remote_file::RemoteFile;
pub use status::{
    ClientStatus, DaemonStatus, GuessedEncoding, HashStatus, Status, Survey, guessed_encodings, unmatched_schemas,
};
pub use view::View;
