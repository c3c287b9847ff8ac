//! The bounds on what one hash may hold. Every reader of untrusted bytes checks them.

use crate::error::{Error, ErrorKind, Result};

/// The largest file, key or saved view, measured after decompression.
pub const MAX_BYTES: usize = 256 << 20;
/// The deepest nesting of maps and lists.
pub const MAX_DEPTH: usize = 512;
/// How many values aliases and shared references may add to a document when written out.
pub const MAX_EXPANDED_VALUES: usize = 5_000_000;
/// The stack that recursion to `MAX_DEPTH` needs, with room for unoptimised builds.
pub const STACK_BYTES: usize = 32 << 20;

pub fn check_size(bytes: u64) -> Result<()> {
    if bytes > MAX_BYTES as u64 {
        let cause = format!("larger than the limit of {} MiB; split it into several files", MAX_BYTES >> 20);
        return Err(Error::new(ErrorKind::TooLarge, cause));
    }
    Ok(())
}

/// `depth` counts the containers that are open, the current one included.
pub fn check_depth(depth: usize) -> Result<()> {
    if depth > MAX_DEPTH {
        return Err(Error::invalid(format!("nested deeper than the limit of {MAX_DEPTH} levels")));
    }
    Ok(())
}

/// Counts what aliases and shared references stand for, so that a small file cannot ask for a
/// huge view.
#[derive(Default)]
pub struct Expansion {
    values: usize,
    bytes: usize,
}

impl Expansion {
    /// Adds one use of a shared node that holds `values` values and `bytes` bytes of text.
    pub fn add(&mut self, values: usize, bytes: usize) -> Result<()> {
        self.values = self.values.saturating_add(values);
        self.bytes = self.bytes.saturating_add(bytes);
        if self.values > MAX_EXPANDED_VALUES || self.bytes > MAX_BYTES {
            let cause = format!(
                "aliases or shared references expand past the limit of {MAX_EXPANDED_VALUES} values or {} MiB",
                MAX_BYTES >> 20
            );
            return Err(Error::new(ErrorKind::TooLarge, cause));
        }
        Ok(())
    }
}
