//! `Splices`: replacements in a text, collected in any order and made in one pass, and
//! `Moves`, which tells afterwards where the rest of the text went.

use std::ops::Range;

use crate::error::Result;
use crate::memory::reusable_capacity;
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

    pub fn apply(self, old: &str) -> Result<String> {
        self.apply_with_moves(old).map(|(new, _)| new)
    }

    pub fn apply_with_moves(mut self, old: &str) -> Result<(String, Moves)> {
        self.0.sort_by_key(|(span, _)| (span.start, span.end));
        let added: usize = self.0.iter().map(|(_, text)| text.len()).sum();
        let mut new = String::with_capacity(reusable_capacity(old.len() + added));
        let (mut moves, mut copied) = (Moves::default(), 0);
        for (span, text) in self.0 {
            old.get(copied..span.start).ok_or_else(Delta::misfit)?;
            moves.copy(old, copied..span.start, &mut new);
            new.push_str(&text);
            copied = span.end;
        }
        moves.copy(old, copied..old.len(), &mut new);
        Ok((new, moves))
    }
}

/// Where in a new text each stretch starts that was copied from the old one, and what it was there.
#[derive(Default)]
pub struct Moves(Vec<(usize, Range<usize>)>);

impl Moves {
    pub fn copy(&mut self, old: &str, stretch: Range<usize>, new: &mut String) {
        self.0.extend((!stretch.is_empty()).then(|| (new.len(), stretch.clone())));
        new.push_str(&old[stretch]);
    }

    /// The old text that the new one repeats from `at` on; `None` if the byte there is new.
    pub fn origin(&self, at: usize) -> Option<Range<usize>> {
        let (start, stretch) = self.0[..self.0.partition_point(|(start, _)| *start <= at)].last()?;
        Some(stretch.start + (at - start)..stretch.end).filter(|rest| !rest.is_empty())
    }
}
