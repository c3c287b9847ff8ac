//! `persistfs consume`.
