//! The command line.

pub mod consume;
pub mod convert;
