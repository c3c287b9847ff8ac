//! Data::Dumper, Storable and Data::Serializer against the real Perl modules.

#[path = "../support/mod.rs"]
mod support;

mod bad_input;
mod dumper;
mod envelopes;
mod fixtures;
mod generated;
mod meaning;
mod mounted;
mod real;
mod references;
mod serializer;
mod storable;
mod unpackaged;
