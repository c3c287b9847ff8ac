//! `persistfs convert`.
