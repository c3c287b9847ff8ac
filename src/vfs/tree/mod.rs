//! What a name in the mount is. `Item` says what can be asked of one, and `kinds` has a file for
//! each kind. A `Node` ties a name to its item. Items share a `Context`, which holds the store, the
//! open hashes and each folder's `Catalog`, and reports every `Change`. Nothing here knows of inodes
//! or handles.

mod attributes;
mod catalog;
mod change;
mod context;
mod former_values;
mod item;
pub mod kinds;
mod labels;
pub mod moves;
mod node;
mod place;
mod refusals;
mod shared_logs;
mod store_events;
mod stream;

pub use attributes::{AttributeChange, Attributes, Kind, Time};
pub use catalog::split_file_name;
pub use change::{Change, Listener};
pub use context::{Context, Mkdir, Options};
pub use item::{
    Created, Destination, Item, Likeness, LockSubject, Names, NewDirectory, Save, SharedItem, Special, Style,
    no_such_attribute,
};
pub use labels::{Labels, Predecessor, TAG};
pub use node::{Node, NodeId};
pub use place::Place;
pub use refusals::Refusals;
pub use stream::{SharedStream, Stream, is_for_writing, part_of};
