//! Other programs' XML as data. An element with only text is a string. Any other is a map of
//! `@attribute`, `#text` and its children, where a repeated name is a list.

mod edit;
mod read;
mod write;

pub use edit::edit_root;
pub use read::{Plain, TEXT_KEY};
pub use write::{keep_lists, node};
