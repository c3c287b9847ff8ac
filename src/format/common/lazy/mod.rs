//! Reading a text format without building its tree.
//!
//! A tree takes dozens of times the memory of its text, and as long to build as the text is. Here a
//! value is only a *node*: the few marks that say where it is spelled. The format's `Grammar` tells a
//! node's shape and lists its children, one level at a time, with an `Outline` to spare it from
//! scanning large containers again. A `Reader` makes values of that: on first use for a file that was
//! opened, and by comparison with the previous version for one that was edited (`reread`).
//!
//! Invariant: a node's value depends on nothing but the text of its marks. That is what allows a value
//! to be carried from one version to the next unread.

mod children;
mod outline;
mod reread;

use std::any::Any;
use std::hash::Hash;
use std::ops::Range;
use std::sync::Arc;

use hashbrown::HashMap;
use parking_lot::Mutex;

pub use self::children::{Children, Gatherer};
pub use self::outline::{Entries, Entry, Open, Outline, Outliner};
use crate::error::{Error, Result};
use crate::limits;
use crate::value::{LazySource, List, Map, Text, Value};

/// Children of fewer marks are listed again whenever they are needed.
const KEPT_MARKS: usize = 256;
const CHECKED: &str = "the text was checked when it was opened";

pub enum Shape {
    Scalar(Value),
    List,
    Map,
}

/// One version of a text, whose syntax has been checked.
pub trait Grammar: Send + Sync + 'static {
    type Mark: Copy + Eq + Hash + Send + Sync;

    fn root(&self) -> Self::Mark;

    /// Should not look far into a container.
    fn shape(&self, node: &[Self::Mark]) -> Result<Shape>;

    fn children(&self, node: &[Self::Mark]) -> Result<Children<Self::Mark>>;

    /// Whether the marks have the same text in the same role. The key that leads to them may be left out.
    fn is_alike(&self, mark: Self::Mark, other: &Self, other_mark: Self::Mark) -> bool;

    /// A byte of the mark that stays when it is renamed or edited inside. Those of children ascend.
    fn anchor(mark: Self::Mark) -> usize;

    /// Adds to `error` where `mark` is.
    fn locate(&self, error: Error, mark: Self::Mark) -> Error;

    /// Adds to `error` that it came from the child called `step`.
    fn under(error: Error, step: &dyn std::fmt::Display) -> Error {
        error.under(step)
    }
}

/// By a node's first mark and length, which tell it from all others.
type Kept<Mark> = HashMap<(Mark, usize), Arc<Children<Mark>>>;

pub struct Reader<G: Grammar> {
    pub grammar: G,
    kept: Mutex<Kept<G::Mark>>,
}

impl<G: Grammar> Reader<G> {
    pub fn new(grammar: G) -> Arc<Self> {
        Arc::new(Self { grammar, kept: Mutex::default() })
    }

    pub fn children(&self, node: &[G::Mark]) -> Result<Arc<Children<G::Mark>>> {
        let id = (node[0], node.len());
        if let Some(children) = self.kept.lock().get(&id) {
            return Ok(children.clone());
        }
        let children = Arc::new(self.grammar.children(node)?);
        if children.mark_count() >= KEPT_MARKS {
            self.kept.lock().insert(id, children.clone());
        }
        Ok(children)
    }

    /// Visits every node, for the faults that the syntax does not show.
    pub fn check(&self) -> Result<()> {
        self.check_node(&[self.grammar.root()], 0)
    }

    fn check_node(&self, node: &[G::Mark], depth: usize) -> Result<()> {
        if let Shape::Scalar(_) = self.grammar.shape(node)? {
            return Ok(());
        }
        let children = self.children_at(node, depth)?;
        children.nodes().enumerate().try_for_each(|(position, child)| {
            self.check_node(child, depth + 1).map_err(|error| Self::under(error, &children, position))
        })
    }

    /// `depth` counts the containers around `node`.
    fn children_at(&self, node: &[G::Mark], depth: usize) -> Result<Arc<Children<G::Mark>>> {
        limits::check_depth(depth + 1).map_err(|error| self.grammar.locate(error, node[0]))?;
        self.children(node)
    }

    fn under(error: Error, children: &Children<G::Mark>, position: usize) -> Error {
        match children.keys().get(position) {
            Some(key) => G::under(error, key),
            None => G::under(error, &position),
        }
    }

    /// The whole text's value, whose containers are read on first use. `check` must have passed, or be
    /// sure to.
    pub fn lazy_value(self: &Arc<Self>) -> Value {
        let children = Arc::new(Children::list(vec![self.grammar.root()], |_| true));
        Arc::new(Source { reader: self.clone(), children }).value(0)
    }

    fn is_alike(&self, node: &[G::Mark], other: &Self, other_node: &[G::Mark]) -> bool {
        node.len() == other_node.len()
            && node.iter().zip(other_node).all(|(mark, theirs)| self.grammar.is_alike(*mark, &other.grammar, *theirs))
    }
}

/// The children of one container. The start of a lazy value's span is its position among them.
struct Source<G: Grammar> {
    reader: Arc<Reader<G>>,
    children: Arc<Children<G::Mark>>,
}

impl<G: Grammar> Source<G> {
    fn value(self: &Arc<Self>, position: usize) -> Value {
        match self.reader.grammar.shape(self.children.node(position)).expect(CHECKED) {
            Shape::Scalar(value) => value,
            Shape::List => Value::List(List::lazy(self.clone(), position..position)),
            Shape::Map => Value::Map(Map::lazy(self.clone(), position..position)),
        }
    }

    fn enter(&self, position: usize) -> Arc<Self> {
        let children = self.reader.children(self.children.node(position)).expect(CHECKED);
        Arc::new(Self { reader: self.reader.clone(), children })
    }
}

impl<G: Grammar> LazySource for Source<G> {
    fn is_spelled_like(&self, span: Range<usize>, other: &dyn Any, other_span: Range<usize>) -> bool {
        other.downcast_ref::<Self>().is_some_and(|other| {
            self.reader.is_alike(self.children.node(span.start), &other.reader, other.children.node(other_span.start))
        })
    }

    fn entries(self: Arc<Self>, span: Range<usize>) -> Vec<(Text, Value)> {
        let inner = self.enter(span.start);
        inner.children.keys().iter().enumerate().map(|(position, key)| (key.clone(), inner.value(position))).collect()
    }

    fn items(self: Arc<Self>, span: Range<usize>) -> Vec<Value> {
        let inner = self.enter(span.start);
        (0..inner.children.len()).map(|position| inner.value(position)).collect()
    }
}
