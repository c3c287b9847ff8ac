//! Parses serialized PHP into a `Graph`. PHP numbers every value as it reads it; `R:n` is the
//! variable numbered n once more, and `r:n` is a new variable that holds the same object.

use std::collections::HashSet;
use std::ops::Range;

use super::names::{self, CASE_KEY, PAYLOAD_KEY};
use crate::error::{Error, Result};
use crate::limits::{self, Expansion};
use crate::value::{List, Map, Text, Value};

#[derive(Default)]
pub(super) struct Graph {
    /// In reading order, so the root is first.
    pub(super) cells: Vec<Cell>,
    /// Where the root ends; only white space follows.
    pub(super) end: usize,
    pub(super) latin1_names: HashSet<Text>,
    /// Classes that PHP would refuse, as Perl's PHP::Serialization writes them.
    pub(super) foreign_classes: HashSet<Text>,
}

/// One PHP variable.
#[derive(Default)]
pub(super) struct Cell {
    pub(super) number: usize,
    /// The whole value, or a container's bytes up to and with its `{`.
    pub(super) span: Range<usize>,
    pub(super) value: Value,
    pub(super) kind: Kind,
    size: Size,
}

#[derive(Default)]
pub(super) enum Kind {
    /// Still being read, so a reference to it is a cycle.
    #[default]
    Open,
    /// A scalar or an enum case.
    Plain,
    /// `C:`
    Custom(Payload),
    Container(Box<[Entry]>),
    /// `r:`, with the cell that spells the object out.
    Alias(usize),
}

pub(super) struct Entry {
    pub(super) key: Range<usize>,
    pub(super) cell: usize,
}

/// What a `C:` object's own format does to the numbering of the file around it.
#[derive(Clone, Copy)]
pub(super) struct Payload {
    /// How many numbers it uses up, if that can be told.
    pub(super) numbers: Option<usize>,
    pub(super) has_references: bool,
}

/// What a value amounts to with its references written out.
#[derive(Clone, Copy, Default)]
struct Size {
    values: usize,
    bytes: usize,
    depth: usize,
}

pub(super) fn parse(bytes: &[u8]) -> Result<Graph> {
    let mut parser = Parser { input: Input { bytes, at: 0 }, ..Parser::default() };
    if bytes.trim_ascii().is_empty() {
        return Ok(parser.graph);
    }
    parser.value(0)?;
    if !bytes[parser.input.at..].trim_ascii().is_empty() {
        return Err(parser.input.fault("more data follows the value; a file holds one serialized value"));
    }
    Ok(Graph { end: parser.input.at, ..parser.graph })
}

pub(super) fn value_length(text: &[u8]) -> Option<usize> {
    let mut parser = Parser { input: Input { bytes: text, at: 0 }, ..Parser::default() };
    parser.value(0).ok().map(|_| parser.input.at)
}

#[derive(Default)]
struct Input<'a> {
    bytes: &'a [u8],
    at: usize,
}

enum Token<'a> {
    Scalar(Value),
    String(&'a [u8]),
    Enum(&'a [u8]),
    Custom { class: &'a [u8], payload: &'a [u8] },
    Start { class: Option<&'a [u8]>, count: usize },
    Reference { is_alias: bool, number: usize },
}

impl<'a> Input<'a> {
    fn fault(&self, cause: &str) -> Error {
        Error::invalid(format!("at byte {}, {cause}", self.at))
    }

    fn expect(&mut self, wanted: &str) -> Result<()> {
        if !self.bytes[self.at..].starts_with(wanted.as_bytes()) {
            let cause = format!("expected `{wanted}`; the file is cut off, or a length or count before it is wrong");
            return Err(self.fault(&cause));
        }
        self.at += wanted.len();
        Ok(())
    }

    /// The number that is next, and `end` after it.
    fn number<T>(&mut self, end: &str, parse: impl Fn(&str) -> Option<T>) -> Result<T> {
        let rest = &self.bytes[self.at..];
        let length = rest.iter().take_while(|byte| byte.is_ascii_alphanumeric() || b"+-.".contains(byte)).count();
        let number = std::str::from_utf8(&rest[..length]).ok().and_then(parse);
        let number = number.ok_or_else(|| self.fault("expected a number that fits this type"))?;
        self.at += length;
        self.expect(end).map(|()| number)
    }

    fn count(&mut self, end: &str) -> Result<usize> {
        self.number(end, |digits| digits.parse().ok())
    }

    fn counted(&mut self, open: &str, close: &str) -> Result<&'a [u8]> {
        let length = self.count(open)?;
        let content = self.bytes[self.at..].get(..length);
        let content = content.ok_or_else(|| self.fault("a string runs past the end; the file is cut off"))?;
        self.at += length;
        self.expect(close).map(|()| content)
    }

    fn token(&mut self) -> Result<Token<'a>> {
        let kind = match self.bytes[self.at..] {
            [b'N', b';', ..] => b'N',
            [kind, b':', ..] if b"bidsEaOCrR".contains(&kind) => kind,
            _ => return Err(self.fault("expected a serialized PHP value; the file is cut off or in another format")),
        };
        self.at += 2;
        Ok(match kind {
            b'N' => Token::Scalar(Value::Null),
            b'b' => {
                Token::Scalar(Value::Bool(self.number(";", |flag| matches!(flag, "0" | "1").then(|| flag == "1"))?))
            }
            b'i' => Token::Scalar(self.number(";", |digits| digits.parse::<i128>().ok().map(Value::integer))?),
            b'd' => Token::Scalar(self.number(";", float)?),
            b's' => Token::String(self.counted(":\"", "\";")?),
            b'E' => Token::Enum(self.counted(":\"", "\";")?),
            b'a' => Token::Start { class: None, count: self.count(":{")? },
            b'O' => Token::Start { class: Some(self.counted(":\"", "\":")?), count: self.count(":{")? },
            b'C' => Token::Custom { class: self.counted(":\"", "\":")?, payload: self.counted(":{", "}")? },
            _ => Token::Reference { is_alias: kind == b'r', number: self.count(";")? },
        })
    }

    /// How many numbers the next value uses up.
    fn count_numbers(&mut self, depth: usize) -> Option<usize> {
        limits::check_depth(depth).ok()?;
        match self.token().ok()? {
            Token::Reference { is_alias, .. } => Some(usize::from(is_alias)),
            Token::Custom { payload, .. } => Some(1 + Payload::numbers(payload, depth + 1)?),
            Token::Start { count, .. } => {
                let mut entry = |_| self.token().ok().and_then(|_| self.count_numbers(depth + 1));
                let inside: usize = (0..count).map(&mut entry).sum::<Option<usize>>()?;
                self.expect("}").ok().map(|()| inside + 1)
            }
            _ => Some(1),
        }
    }
}

fn float(text: &str) -> Option<Value> {
    match Value::number(text) {
        Some(Value::Integer(digits)) => Some(Value::Float(format!("{digits}.0").into())),
        spelled => spelled.or_else(|| text.parse().ok().map(Value::float)),
    }
}

impl Payload {
    pub(super) fn examine(payload: &[u8]) -> Self {
        let has_references = payload.windows(4).any(|four| matches!(four, [b';', b'r' | b'R', b':', b'0'..=b'9']))
            || matches!(payload, [b'r' | b'R', b':', b'0'..=b'9', ..]);
        Self { numbers: Self::numbers(payload, 0), has_references }
    }

    /// A class that calls `serialize()` for its payload shares the numbering of the outer call.
    fn numbers(payload: &[u8], depth: usize) -> Option<usize> {
        let mut input = Input { bytes: payload, at: 0 };
        let whole = input.count_numbers(depth).filter(|_| input.at == payload.len());
        whole.or_else(|| (!payload.contains(&b';') && memchr::memmem::find(payload, b":0:{}").is_none()).then_some(0))
    }
}

#[derive(Default)]
struct Parser<'a> {
    input: Input<'a>,
    graph: Graph,
    last_number: usize,
    /// The number of the first `C:` object after which numbers are unknown.
    last_sure_number: Option<usize>,
    expansion: Expansion,
}

impl Parser<'_> {
    /// Reads a value inside `depth` containers and returns its cell.
    fn value(&mut self, depth: usize) -> Result<usize> {
        let start = self.input.at;
        let token = self.input.token()?;
        if let Token::Reference { is_alias: false, number } = token {
            return self.referenced(number, depth);
        }
        self.last_number += 1;
        let (index, number, span) = (self.graph.cells.len(), self.last_number, start..self.input.at);
        self.graph.cells.push(Cell { number, ..Cell::default() });
        let mut size = Size { values: 1, bytes: span.len(), depth: 0 };
        let (value, kind) = match token {
            Token::Scalar(value) => (value, Kind::Plain),
            Token::String(bytes) => (Value::text_or_bytes(bytes), Kind::Plain),
            Token::Enum(name) => {
                let name = self.name(name);
                let (class, case) = name.split_once(':').ok_or_else(|| self.input.fault("an enum lacks its case"))?;
                (one_key_object(class.into(), CASE_KEY, Value::string(case)), Kind::Plain)
            }
            Token::Custom { class, payload } => {
                let effect = Payload::examine(payload);
                self.last_number += effect.numbers.unwrap_or(0);
                self.last_sure_number = self.last_sure_number.or(effect.numbers.is_none().then_some(number));
                (one_key_object(self.class(class), PAYLOAD_KEY, Value::text_or_bytes(payload)), Kind::Custom(effect))
            }
            Token::Start { class, count } => {
                limits::check_depth(depth + 1)?;
                let class = class.map(|class| self.class(class));
                self.container(class, count, depth + 1, &mut size)?
            }
            Token::Reference { number, .. } => {
                let target = self.referenced(number, depth)?;
                let cell = &self.graph.cells[target];
                size = cell.size;
                (cell.value.clone(), Kind::Alias(if let Kind::Alias(object) = cell.kind { object } else { target }))
            }
        };
        size.depth = size.depth.max(usize::from(value.is_container()));
        limits::check_depth(depth + size.depth)?;
        self.graph.cells[index] = Cell { number, span, value, kind, size };
        Ok(index)
    }

    fn referenced(&mut self, number: usize, depth: usize) -> Result<usize> {
        if self.last_sure_number.is_some_and(|sure| number > sure) {
            return Err(self.input.fault(
                "a reference counts past an object with a format of its own, so only PHP can follow it; \
                 give that class __serialize() and save the file again",
            ));
        }
        let index = self.graph.cells.binary_search_by_key(&number, |cell| cell.number);
        let index = index.map_err(|_| self.input.fault("a reference leads to no earlier value that can be shown"))?;
        let Cell { kind, size, .. } = &self.graph.cells[index];
        if matches!(kind, Kind::Open) {
            return Err(Error::invalid("refers to a value that contains it, and a cycle cannot be shown as a tree"));
        }
        limits::check_depth(depth + size.depth)?;
        self.expansion.add(size.values, size.bytes)?;
        Ok(index)
    }

    fn container(&mut self, class: Option<Text>, count: usize, depth: usize, size: &mut Size) -> Result<(Value, Kind)> {
        let (mut entries, mut children) = (Vec::new(), Vec::new());
        let mut is_list = class.is_none();
        for position in 0..count {
            let start = self.input.at;
            let name = match self.input.token()? {
                Token::Scalar(Value::Integer(digits)) => digits,
                Token::String(bytes) => self.name(bytes),
                _ => return Err(self.input.fault("a key must be an integer or a string")),
            };
            let name = if class.is_some() { names::key_of_property(&name).into() } else { name };
            is_list &= List::parse_number(&name) == Some(position as u64);
            let key = start..self.input.at;
            let cell = self.value(depth).map_err(|error| error.under(&name))?;
            let child = &self.graph.cells[cell];
            size.values += child.size.values;
            size.bytes += child.size.bytes + key.len();
            size.depth = size.depth.max(child.size.depth + 1);
            children.push((name, child.value.clone()));
            entries.push(Entry { key, cell });
        }
        self.input.expect("}")?;
        let kind = Kind::Container(entries.into());
        if is_list {
            return Ok((Value::List(children.into_iter().map(|(_, item)| item).collect()), kind));
        }
        let mut map = Map::default().with_class(class);
        for (name, child) in children {
            if map.insert(name.clone(), child).is_some() {
                return Err(Error::invalid("the key appears twice; remove one of them").under(name));
            }
        }
        Ok((Value::Map(map), kind))
    }

    fn name(&mut self, bytes: &[u8]) -> Text {
        std::str::from_utf8(bytes).map(Text::from).unwrap_or_else(|_| {
            let name: Text = bytes.iter().copied().map(char::from).collect();
            self.graph.latin1_names.insert(name.clone());
            name
        })
    }

    fn class(&mut self, bytes: &[u8]) -> Text {
        let class = self.name(bytes);
        if !names::is_class_name(&class) {
            self.graph.foreign_classes.insert(class.clone());
        }
        class
    }
}

fn one_key_object(class: Text, key: &str, value: Value) -> Value {
    Value::Map(Map::from_iter([(key, value)]).with_class(Some(class)))
}
