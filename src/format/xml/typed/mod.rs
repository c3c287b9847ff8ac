//! Our own XML, under `<persistfs version="1">`: one element for each value, with a `type`
//! attribute unless it is a string or a map. It holds any data exactly.

mod read;
mod write;

pub use read::{ROOT, Typed};
pub use write::{edit_root, root_node};
