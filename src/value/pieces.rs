//! `Pieces`: a vector whose copies share the pieces that neither has changed, so that changing one
//! entry of a large `Map` copies and compares little.

use std::ops::{Index, IndexMut};
use std::sync::Arc;

const PIECE: usize = 256;

#[derive(Clone, Default)]
pub struct Pieces<T> {
    /// Not shared, since most vectors have no more than this.
    first: Vec<T>,
    rest: Vec<Arc<Vec<T>>>,
}

impl<T: Clone> Pieces<T> {
    pub fn with_capacity(capacity: usize) -> Self {
        Self { first: Vec::with_capacity(capacity.min(PIECE)), rest: Vec::new() }
    }

    pub fn len(&self) -> usize {
        self.rest.len() * PIECE + self.rest.last().map_or(self.first.len(), |last| last.len())
    }

    pub fn push(&mut self, item: T) {
        if self.first.len() < PIECE {
            return self.first.push(item);
        }
        if self.len().is_multiple_of(PIECE) {
            self.rest.push(Arc::new(Vec::with_capacity(PIECE)));
        }
        if let Some(last) = self.rest.last_mut() {
            Arc::make_mut(last).push(item);
        }
    }

    pub fn iter(&self) -> impl DoubleEndedIterator<Item = &T> + Clone {
        self.first.iter().chain(self.rest.iter().flat_map(|piece| piece.iter()))
    }

    /// Our items, less those in pieces that `other` shares.
    pub fn apart_from<'a>(&'a self, other: &'a Self) -> impl Iterator<Item = &'a T> {
        let is_shared = |at: usize, piece| other.rest.get(at).is_some_and(|theirs| Arc::ptr_eq(piece, theirs));
        let own = self.rest.iter().enumerate().filter(move |(at, piece)| !is_shared(*at, piece));
        self.first.iter().chain(own.flat_map(|(_, piece)| piece.iter()))
    }
}

impl<T> Index<usize> for Pieces<T> {
    type Output = T;

    fn index(&self, at: usize) -> &T {
        if at < PIECE { &self.first[at] } else { &self.rest[at / PIECE - 1][at % PIECE] }
    }
}

impl<T: Clone> IndexMut<usize> for Pieces<T> {
    fn index_mut(&mut self, at: usize) -> &mut T {
        if at < PIECE { &mut self.first[at] } else { &mut Arc::make_mut(&mut self.rest[at / PIECE - 1])[at % PIECE] }
    }
}
