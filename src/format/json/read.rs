//! Values from JSON text: `lazy_value` for a validated file, whose containers are read on first use,
//! and `decode_line` for a log record, which is read at once.

use std::any::Any;
use std::ops::Range;
use std::sync::Arc;

use super::index::{Entry, Index, Node, hash_key};
use super::json5;
use super::scan::{Grammar, Next, Scanner};
use crate::error::{Error, Result};
use crate::format::text::DecodedText;
use crate::value::{LazySource, List, Map, Text, Value, portable};

const VALIDATED: &str = "the text was validated when it was opened";

/// A big container has a source of its own, with its index; the small ones in it share one without.
struct Source {
    text: DecodedText,
    grammar: Grammar,
    index: Option<Arc<Index>>,
}

/// The value at `node`, which `index::validate` found in `text`.
pub fn lazy_value(text: &DecodedText, grammar: Grammar, node: Node) -> Value {
    Arc::new(Source { text: text.clone(), grammar, index: None }).value(node)
}

impl Source {
    fn scanner(&self) -> Scanner<'_> {
        Scanner::new(self.text.as_str(), self.grammar)
    }

    fn value(self: &Arc<Self>, Node { span, index }: Node) -> Value {
        let scanner = self.scanner();
        let source = || match index {
            None => self.clone(),
            index => Arc::new(Self { text: self.text.clone(), grammar: self.grammar, index }),
        };
        match scanner.byte(span.start) {
            b'[' => Value::List(List::lazy(source(), span)),
            b'{' if starts_with_base64_key(scanner, span.start) => portable::unwrap_bytes(Map::lazy(source(), span)),
            b'{' => Value::Map(Map::lazy(source(), span)),
            b'"' | b'\'' => Value::string(scanner.string(span.start).expect(VALIDATED).0),
            _ => unquoted_scalar(&scanner.text[span]),
        }
    }

    /// Calls `build` with where each child's entry starts, and its value.
    fn children<T>(self: &Arc<Self>, span: Range<usize>, build: impl Fn(usize, Value) -> T) -> Vec<T> {
        let open = span.start;
        let index = Node { span, index: self.index.clone() }.index_in(self.scanner()).expect(VALIDATED);
        let shared = match self.index {
            None => self.clone(),
            Some(_) => Arc::new(Self { text: self.text.clone(), grammar: self.grammar, index: None }),
        };
        let entries = index.entries.iter().enumerate();
        entries
            .map(|(position, entry)| build(entry.span(open).start, shared.value(index.child(open, position))))
            .collect()
    }
}

impl LazySource for Source {
    fn is_spelled_like(&self, span: Range<usize>, other: &dyn Any, other_span: Range<usize>) -> bool {
        other.downcast_ref::<Self>().is_some_and(|other| self.text.as_str()[span] == other.text.as_str()[other_span])
    }

    fn entries(self: Arc<Self>, span: Range<usize>) -> Vec<(Text, Value)> {
        self.children(span, |start, value| (self.scanner().string(start).expect(VALIDATED).0.into(), value))
    }

    fn entry(self: Arc<Self>, span: Range<usize>, key: &str) -> Option<Value> {
        let (open, key_hash) = (span.start, hash_key(key));
        let index = Node { span, index: self.index.clone() }.index_in(self.scanner()).expect(VALIDATED);
        let has_key = |entry: &Entry| {
            entry.key_hash == key_hash && self.scanner().string(entry.span(open).start).expect(VALIDATED).0 == key
        };
        Some(lazy_value(&self.text, self.grammar, index.child(open, index.entries.iter().rposition(has_key)?)))
    }

    fn items(self: Arc<Self>, span: Range<usize>) -> Vec<Value> {
        self.children(span, |_, value| value)
    }
}

fn starts_with_base64_key(scanner: Scanner, open: usize) -> bool {
    scanner.skip_blank(open + 1).is_ok_and(|at| {
        matches!(scanner.byte(at + 1), b'_' | b'\\')
            && scanner.string(at).is_ok_and(|(key, _)| key == portable::BASE64_KEY)
    })
}

fn unquoted_scalar(token: &str) -> Value {
    match token {
        "null" => Value::Null,
        "true" => Value::Bool(true),
        "false" => Value::Bool(false),
        _ => Value::number(token).unwrap_or_else(|| json5::number(token)),
    }
}

/// Reads one log record: UTF-8 JSON without comments or trailing commas.
pub fn decode_line(line: &[u8]) -> Result<Value> {
    let text = std::str::from_utf8(line)
        .map_err(|fault| Error::invalid("the record is not UTF-8").at_offset(line, fault.valid_up_to()))?;
    let scanner = Scanner::new(text, Grammar::Strict);
    let (value, end) = eager_value(scanner, scanner.skip_blank(0)?, 0)?;
    scanner.expect_end(end).map(|()| value)
}

fn eager_value(scanner: Scanner, at: usize, depth: usize) -> Result<(Value, usize)> {
    let closer = match scanner.byte(at) {
        b'{' => b'}',
        b'[' => b']',
        b'"' => return scanner.string(at).map(|(text, end)| (Value::string(text), end)),
        _ => return scanner.scalar_end(at).map(|end| (unquoted_scalar(&scanner.text[at..end]), end)),
    };
    let (mut entries, mut items) = (Vec::new(), Vec::new());
    let mut next = scanner.first_entry(at, closer, depth + 1)?;
    loop {
        let (key, start) = match next {
            Next::Entry(start) if closer == b']' => (None, start),
            Next::Entry(start) => scanner.key(start).map(|(key, start)| (Some(key), start))?,
            Next::End(end) if closer == b']' => return Ok((Value::List(items.into()), end)),
            Next::End(end) => return Ok((portable::unwrap_bytes(Map::from_iter(entries)), end)),
        };
        let (value, end) = eager_value(scanner, start, depth + 1)?;
        match key {
            Some(key) => entries.push((key, value)),
            None => items.push(value),
        }
        next = scanner.next_entry(end, closer)?;
    }
}
