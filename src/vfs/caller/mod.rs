//! `Caller`: who sent a request, and `Processes`, all that can be found out about them. `Proc`
//! answers from `/proc`, and tests answer from a script.

mod credentials;
mod last_closer;
mod proc;
mod processes;

pub(super) use credentials::{Credentials, READ, WRITE};
pub use proc::Proc;
pub use processes::{Caller, Fate, Holding, Moment, Processes};
