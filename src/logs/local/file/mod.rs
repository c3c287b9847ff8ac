//! One file of a log, whatever its name and place among the others.

pub mod content;
pub mod holes;
pub mod inflate;
pub mod lock;
pub mod stamp;
