//! Data::Dumper, Storable and Data::Serializer against the real Perl modules.

#[path = "../support/mod.rs"]
mod support;

mod bad_input;
mod dumper;
mod generated;
mod meaning;
mod mounted;
mod real;
mod serializer;
mod storable;
