//! Perl's formats. Each `Syntax` reads a file into a `Graph`, which keeps what a `Value` cannot:
//! which references are shared and what kind each string is. An edit changes the graph and writes
//! it again. `serializer` is Data::Serializer's envelope around these and other formats.

mod cursor;
mod document;
mod dumper;
mod edit;
mod graph;
mod moves;
mod scalar;
mod serializer;
mod storable;

pub use dumper::{Dumper, PerlData};
pub use serializer::{Envelope, Serializer};
pub use storable::{NFreeze, Storable};
