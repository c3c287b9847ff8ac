//! The requests. Each is an order of steps through the parts, whose fields and locks it never sees.

mod admission;
mod attributes;
mod background;
mod close;
mod create;
mod events;
mod io;
mod locks;
mod lookup;
mod open;
mod remove;
mod rename;

pub use attributes::ROLLBACK_ATTRIBUTE;
pub use close::Release;
pub use events::{Poke, PokeCall};
pub use io::{ReadRequest, WriteRequest};
