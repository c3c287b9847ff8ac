//! `Splices`: replacements in a text, collected in any order and made in one pass.

use std::ops::Range;

use crate::error::Result;
use crate::value::Delta;

#[derive(Default)]
pub struct Splices(Vec<(Range<usize>, String)>);

impl Splices {
    pub fn replace(&mut self, span: Range<usize>, text: impl Into<String>) {
        self.0.push((span, text.into()));
    }

    /// Insertions at one place keep their order, and come before what replaces the text there.
    pub fn insert(&mut self, at: usize, text: impl Into<String>) {
        self.replace(at..at, text);
    }

    pub fn remove(&mut self, span: Range<usize>) {
        self.replace(span, "");
    }

    pub fn apply(mut self, old: &str) -> Result<String> {
        self.0.sort_by_key(|(span, _)| (span.start, span.end));
        let (mut new, mut copied) = (String::with_capacity(old.len()), 0);
        for (span, text) in self.0 {
            new.push_str(old.get(copied..span.start).ok_or_else(Delta::misfit)?);
            new.push_str(&text);
            copied = span.end;
        }
        Ok(new + &old[copied..])
    }
}
