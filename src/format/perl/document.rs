//! `Syntax`, one way to write a `Graph` as bytes, and the `Document` that all of them share.

use std::sync::Arc;

use super::graph::Graph;
use crate::error::Result;
use crate::format::{Bytes, Document};
use crate::limits;
use crate::value::{Delta, Value};

/// A value of this type holds the dialect of one file. The default is that of a new file.
pub(super) trait Syntax: Default + Send + Sync + 'static {
    /// Whether it has objects, and references to scalars.
    const HAS_CLASSES: bool = true;

    fn read(bytes: &[u8]) -> Result<(Graph, Self)>;

    /// `graph` is new, or an edited copy of the one that was read from `source` along with `self`.
    fn write(&self, graph: &Graph, source: &[u8]) -> Result<Vec<u8>>;

    /// As `Format::complete_length`.
    fn complete_length(_text: &[u8]) -> Option<usize> {
        None
    }

    /// What a view shows for `value`, not counting what is inside it.
    fn stand_in(value: &Value) -> Value {
        value.clone()
    }

    fn open(bytes: Bytes) -> Result<Arc<dyn Document>> {
        Self::default().open_or_start(bytes)
    }

    /// An empty file gets the dialect of `self`.
    fn open_or_start(self, bytes: Bytes) -> Result<Arc<dyn Document>> {
        limits::check_size(bytes.len() as u64)?;
        let (graph, syntax) =
            if bytes.is_empty() { (Graph::holding(&Value::empty_map(), false)?, self) } else { Self::read(&bytes)? };
        Ok(Arc::new(GraphDocument { value: graph.value()?, bytes, graph, syntax }))
    }

    fn encode(&self, value: &Value) -> Result<Vec<u8>> {
        self.write(&Graph::holding(value, Self::HAS_CLASSES)?, &[])
    }
}

struct GraphDocument<S> {
    bytes: Bytes,
    value: Value,
    graph: Graph,
    syntax: S,
}

impl<S: Syntax> Document for GraphDocument<S> {
    fn bytes(&self) -> &Bytes {
        &self.bytes
    }

    fn value(&self) -> &Value {
        &self.value
    }

    fn exported(&self) -> Result<Value> {
        self.graph.exported()
    }

    fn edit(&self, delta: &Delta) -> Result<Arc<dyn Document>> {
        let bytes = self.syntax.write(&self.graph.edited(&self.value, delta)?, &self.bytes)?;
        S::open(bytes.into())
    }
}
