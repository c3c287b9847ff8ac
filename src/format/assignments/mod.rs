//! Files of `name = value` lines, perhaps in sections: INI in its dialects, env files and Java
//! properties. They share one document and one editor. Each brings a `Syntax`, which reads a line
//! as the program that owns such files does, and spells a value so that this program reads it back.
//!
//! `Ini` and `Env` are strict, because they are also views: a saved line that we did not understand
//! would be lost. A `Dialect` is only ever a stored file, whose other lines simply stay.

mod dialect;
mod document;
pub mod dotenv;
mod edit;
pub mod env;
mod flat;
pub mod ini;
mod outline;
pub mod properties;
mod syntax;
mod unflatten;

pub use dialect::Dialect;
