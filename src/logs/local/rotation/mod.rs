//! The names that rotation gives to a log's files. `listing` finds files with such names, `tag`
//! reads the number or date in one, and `order` weighs that against the files' times.

pub mod generation;
pub mod listing;
pub mod order;
pub mod tag;
