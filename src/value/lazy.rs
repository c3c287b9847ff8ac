//! `Shared`, the copy-on-write cell behind maps and lists, and `LazySource`, through which a format
//! fills one on first use.

use std::any::Any;
use std::ops::Range;
use std::sync::{Arc, OnceLock};

use super::{Text, Value};

/// Text that has been validated already, so that reading any container in it cannot fail.
pub trait LazySource: Any + Send + Sync {
    /// Whether `other` is a source of the same format with the same text there, so that the values are
    /// equal. Comparisons rely on it to skip parsing.
    fn is_spelled_like(&self, span: Range<usize>, other: &dyn Any, other_span: Range<usize>) -> bool;
    fn entries(self: Arc<Self>, span: Range<usize>) -> Vec<(Text, Value)>;
    fn items(self: Arc<Self>, span: Range<usize>) -> Vec<Value>;

    /// One of `entries`, for a source that can find it without building the others.
    fn entry(self: Arc<Self>, span: Range<usize>, key: &str) -> Option<Value> {
        self.entries(span).into_iter().rfind(|(own, _)| own == key).map(|(_, value)| value)
    }
}

pub(super) trait Content: Clone + Default {
    fn read(source: Arc<dyn LazySource>, span: Range<usize>) -> Self;
}

#[derive(Clone, Default)]
pub(super) struct Shared<T>(Arc<Cell<T>>);

#[derive(Clone, Default)]
struct Cell<T> {
    // Boxed, so that the many containers nobody opens stay small.
    content: OnceLock<Box<T>>,
    origin: Option<(Arc<dyn LazySource>, Range<usize>)>,
}

impl<T: Content> Shared<T> {
    pub fn new(content: T) -> Self {
        Self(Arc::new(Cell { content: OnceLock::from(Box::new(content)), origin: None }))
    }

    pub fn lazy(source: Arc<dyn LazySource>, span: Range<usize>) -> Self {
        Self(Arc::new(Cell { content: OnceLock::new(), origin: Some((source, span)) }))
    }

    pub fn get(&self) -> &T {
        self.0.content.get_or_init(|| {
            Box::new(self.0.origin.clone().map_or_else(T::default, |(source, span)| T::read(source, span)))
        })
    }

    pub fn if_read(&self) -> Option<&T> {
        self.0.content.get().map(Box::as_ref)
    }

    /// Where the content is to come from, while it has not been read.
    pub fn if_unread(&self) -> Option<(Arc<dyn LazySource>, Range<usize>)> {
        self.0.origin.clone().filter(|_| self.0.content.get().is_none())
    }

    pub fn get_mut(&mut self) -> &mut T {
        self.get();
        let cell = Arc::make_mut(&mut self.0);
        cell.origin = None;
        cell.content.get_mut().expect("the content was read just above")
    }

    pub fn is_identical(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }

    /// True when equality shows without reading either side.
    pub fn is_plainly_equal(&self, other: &Self) -> bool {
        self.is_identical(other)
            || self.0.origin.as_ref().zip(other.0.origin.as_ref()).is_some_and(
                |((source, span), (other, other_span))| {
                    source.is_spelled_like(span.clone(), other.as_ref(), other_span.clone())
                },
            )
    }
}
