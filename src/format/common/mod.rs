//! What several formats use: text encodings, reading on demand, walking and splicing an edit, and stand-ins in views.

mod charset;
pub(super) mod lazy;
pub mod rounding;
pub(super) mod slots;
pub(super) mod splices;
pub mod text;
pub(super) mod view;
