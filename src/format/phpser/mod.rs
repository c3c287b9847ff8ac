//! PHP's `serialize()`. `read` parses a file into a `Graph` of the cells that references count, and
//! `write` writes that graph again with a delta applied. Nothing is instantiated or evaluated.

mod names;
mod read;
mod write;

use std::sync::Arc;

use self::read::Graph;
use super::{Bytes, Document, Format, Keyring, view};
use crate::error::Result;
use crate::value::{Delta, Value, portable};

pub struct PhpSer;

impl Format for PhpSer {
    fn extensions(&self) -> &'static [&'static str] {
        &["phpser"]
    }

    fn open(&self, bytes: Bytes, _: &Keyring) -> Result<Arc<dyn Document>> {
        PhpDocument::open(bytes)
    }

    fn encode(&self, value: &Value, _: &Keyring) -> Result<Vec<u8>> {
        write::encode(value)
    }

    fn has_signature(&self, head: &[u8]) -> bool {
        let [kind, b':', rest @ ..] = head else { return false };
        let (digits, rest) = rest.split_at(rest.iter().take_while(|byte| byte.is_ascii_digit()).count());
        !digits.is_empty() && matches!((kind, rest), (b'a', [b':', b'{', ..]) | (b'O' | b'C', [b':', b'"', ..]))
    }

    fn approximate(&self, value: &Value) -> Value {
        view::approximate(value, &|value| {
            Some(match value {
                Value::Integer(digits) if digits.parse::<i64>().is_err() => view::as_text(value),
                _ if write::is_object(value) => value.clone(),
                _ => portable::wrap_object(value).unwrap_or_else(|| value.clone()),
            })
        })
    }

    fn reshape(&self, parsed: Value, original: &Value) -> Result<Value> {
        view::reshape(self, &parsed, original)
    }

    fn has_classes(&self) -> bool {
        true
    }

    fn complete_length(&self, text: &[u8]) -> Option<usize> {
        read::value_length(text)
    }
}

struct PhpDocument {
    bytes: Bytes,
    graph: Graph,
    value: Value,
    warnings: Vec<String>,
}

impl PhpDocument {
    fn open(bytes: Bytes) -> Result<Arc<dyn Document>> {
        let graph = read::parse(&bytes)?;
        let value = match graph.cells.first().map(|root| &root.value) {
            Some(Value::List(list)) if list.is_empty() => Value::empty_map(),
            root => root.cloned().unwrap_or_else(Value::empty_map),
        };
        let latin1 = "some keys are not UTF-8, so they are shown as Latin-1";
        let warnings = Vec::from_iter((!graph.latin1_names.is_empty()).then(|| latin1.to_owned()));
        Ok(Arc::new(Self { bytes, graph, value, warnings }))
    }
}

impl Document for PhpDocument {
    fn bytes(&self) -> &Bytes {
        &self.bytes
    }

    fn value(&self) -> &Value {
        &self.value
    }

    fn edit(&self, delta: &Delta) -> Result<Arc<dyn Document>> {
        let mut bytes = if self.value == Value::empty_map() {
            write::encode(&delta.apply(&self.value)?)?
        } else {
            write::edit(&self.bytes, &self.graph, delta)?
        };
        bytes.extend_from_slice(&self.bytes[self.graph.end..]);
        Self::open(bytes.into())
    }

    fn warnings(&self) -> &[String] {
        &self.warnings
    }
}
