//! Builds a `Tree` from toml_parser's events, which checks the syntax. The rules on what may be
//! defined where are checked here.

use std::borrow::Cow;

use toml_parser::decoder::ScalarKind;
use toml_parser::parser::{Event, EventKind, RecursionGuard, ValidateWhitespace, parse_document};
use toml_parser::{Expected, ParseError, Raw, Source};

use super::tree::{Block, Form, Home, Item, Node, Pair, Span, Table, Tree};
use super::write::check_number;
use crate::error::{Error, Result};
use crate::limits::{self, MAX_DEPTH};
use crate::value::{Text, Value, is_datetime};

/// The parts of a dotted key. There is at least one.
type Key = Vec<(Text, Span)>;

pub fn parse(text: &str) -> Result<Tree> {
    let mut parser = Parser { text, events: events(text)?.into_iter().peekable(), inline_tables: Vec::new() };
    let (mut root, mut sections) = (Item::new(Node::table(Form::Header(0))), Vec::new());
    let (mut header, mut span, mut is_array) = (Key::new(), 0..0, false);
    loop {
        let (table, depth) = parser.open_section(&mut root, &header, is_array, sections.len())?;
        let pairs = parser.pairs(table, Home::Section(sections.len()), depth)?;
        sections.push(Block { span, pairs });
        let Some(opener) = parser.events.next() else { break };
        is_array = opener.kind() == EventKind::ArrayTableOpen;
        header = parser.key()?;
        span = opener.span().start()..parser.next()?.span().end();
    }
    Ok(Tree { root, sections, inline_tables: parser.inline_tables })
}

/// The events that carry meaning.
fn events(text: &str) -> Result<Vec<Event>> {
    use EventKind::{Comment, KeySep, Newline, ValueSep, Whitespace};
    let (source, mut events, mut fault) = (Source::new(text), Vec::new(), None);
    let mut keep = |event: Event| {
        if !matches!(event.kind(), Whitespace | Comment | Newline | KeySep | ValueSep) {
            events.push(event);
        }
    };
    let mut validated = ValidateWhitespace::new(&mut keep, source);
    parse_document(&source.lex().into_vec(), &mut RecursionGuard::new(&mut validated, MAX_DEPTH as u32), &mut fault);
    check(text, fault).map(|()| events)
}

fn check(text: &str, fault: Option<ParseError>) -> Result<()> {
    let Some(fault) = fault else { return Ok(()) };
    let expected = fault.expected().unwrap_or_default().iter().filter_map(|expected| match expected {
        Expected::Literal("\n") => Some("a new line"),
        Expected::Literal(name) | Expected::Description(name) => Some(*name),
        _ => None,
    });
    let error = match (fault.description(), Vec::from_iter(expected).join(" or ")) {
        (cause, _) if cause.contains("recurs") => limits::check_depth(usize::MAX).err(),
        (_, expected) if expected.is_empty() => None,
        (cause, expected) => Some(Error::invalid(format!("{cause}; expected {expected}"))),
    };
    let offset = fault.unexpected().or(fault.context()).map_or(0, |span| span.start());
    Err(error.unwrap_or_else(|| Error::invalid(fault.description())).at_offset(text.as_bytes(), offset))
}

fn span_of(event: Event) -> Span {
    event.span().start()..event.span().end()
}

struct Parser<'a> {
    text: &'a str,
    events: std::iter::Peekable<std::vec::IntoIter<Event>>,
    inline_tables: Vec<Block>,
}

impl Parser<'_> {
    fn fault(&self, at: usize, cause: &str) -> Error {
        Error::invalid(cause).at_offset(self.text.as_bytes(), at)
    }

    fn defined_twice(&self, (key, span): &(Text, Span)) -> Error {
        self.fault(span.start, &format!("the key {key:?} is already defined, and TOML allows that once; remove one"))
    }

    fn check_depth(&self, depth: usize, at: usize) -> Result<()> {
        limits::check_depth(depth).map_err(|error| error.at_offset(self.text.as_bytes(), at))
    }

    fn next(&mut self) -> Result<Event> {
        self.events.next().ok_or_else(|| self.fault(self.text.len(), "the TOML is cut off"))
    }

    fn is_next(&mut self, kind: EventKind) -> bool {
        self.events.peek().is_some_and(|event| event.kind() == kind)
    }

    fn key(&mut self) -> Result<Key> {
        let mut parts = Key::new();
        while parts.is_empty() || self.is_next(EventKind::SimpleKey) {
            let (event, mut part, mut fault) = (self.next()?, Cow::Borrowed(""), None);
            let raw = Raw::new_unchecked(&self.text[span_of(event)], event.encoding(), event.span());
            raw.decode_key(&mut part, &mut fault);
            check(self.text, fault)?;
            parts.push((part.into(), span_of(event)));
        }
        Ok(parts)
    }

    /// The table that `header` names, and its depth.
    fn open_section<'t>(
        &self,
        root: &'t mut Item,
        header: &Key,
        is_array: bool,
        section: usize,
    ) -> Result<(&'t mut Table, usize)> {
        let (mut item, mut depth) = (root, 1);
        item.sections.push(section);
        for (position, part) in header.iter().enumerate() {
            let is_last = position + 1 == header.len();
            let appends = is_last && is_array;
            let new = || if appends { Node::Tables(Vec::new()) } else { Node::table(Form::Implied) };
            item = self.table_of(item)?.mention(&part.0, &part.1, new);
            item.sections.push(section);
            match &mut item.node {
                Node::Tables(tables) if appends => tables.push(Item::new(Node::table(Form::Header(section)))),
                Node::Table(table) if is_last && !appends && table.form == Form::Implied => {
                    table.form = Form::Header(section);
                }
                Node::Tables(_) if !is_last => {}
                Node::Table(table) if !is_last && !matches!(table.form, Form::Inline(_)) => {}
                _ => return Err(self.defined_twice(part)),
            }
            if matches!(item.node, Node::Tables(_)) {
                let Node::Tables(tables) = &mut item.node else { return Err(self.defined_twice(part)) };
                item = tables.last_mut().ok_or_else(|| self.defined_twice(part))?;
                item.sections.push(section);
                depth += 1;
            }
            depth += 1;
            self.check_depth(depth, part.1.start)?;
        }
        Ok((self.table_of(item)?, depth))
    }

    fn table_of<'t>(&self, item: &'t mut Item) -> Result<&'t mut Table> {
        match &mut item.node {
            Node::Table(table) => Ok(table),
            _ => Err(self.fault(item.mentions.last().map_or(0, |span| span.start), "this key is not a table")),
        }
    }

    /// Reads pairs into `table`, which is `depth` containers deep, up to a header or closing brace.
    fn pairs(&mut self, table: &mut Table, home: Home, depth: usize) -> Result<Vec<Pair>> {
        let mut pairs = Vec::new();
        while self.is_next(EventKind::SimpleKey) {
            let key = self.key()?;
            let (parents, last) = (&key[..key.len() - 1], &key[key.len() - 1]);
            self.check_depth(depth + parents.len(), last.1.start)?;
            self.next()?;
            let (node, value) = self.value(depth + parents.len())?;
            let mut parent = &mut *table;
            for part in parents {
                let item = parent.mention(&part.0, &part.1, || Node::table(Form::Implied));
                item.pairs.push(pairs.len());
                if !item.node.form().is_some_and(|form| form == Form::Implied || form == Form::Dotted(home)) {
                    return Err(self.defined_twice(part));
                }
                parent = self.table_of(item)?;
                parent.form = Form::Dotted(home);
            }
            if parent.get(&last.0).is_some() {
                return Err(self.defined_twice(last));
            }
            parent.mention(&last.0, &last.1, || node).pairs.push(pairs.len());
            pairs.push(Pair { key: key[0].1.start..last.1.end, value });
        }
        Ok(pairs)
    }

    fn value(&mut self, depth: usize) -> Result<(Node, Span)> {
        let event = self.next()?;
        let start = event.span().start();
        match event.kind() {
            EventKind::Scalar => Ok((Node::Scalar(span_of(event), self.scalar(event)?), span_of(event))),
            EventKind::ArrayOpen => {
                self.check_depth(depth + 1, start)?;
                let mut items = Vec::new();
                while !self.is_next(EventKind::ArrayClose) {
                    items.push(self.value(depth + 1)?.0);
                }
                let span = start..self.next()?.span().end();
                Ok((Node::Array(span.clone(), items), span))
            }
            EventKind::InlineTableOpen => {
                self.check_depth(depth + 1, start)?;
                let id = self.inline_tables.len();
                self.inline_tables.push(Block::default());
                let mut table = Table::new(Form::Inline(id));
                let pairs = self.pairs(&mut table, Home::Inline(id), depth + 1)?;
                let span = start..self.next()?.span().end();
                self.inline_tables[id] = Block { span: span.clone(), pairs };
                Ok((Node::Table(Box::new(table)), span))
            }
            _ => Err(self.fault(start, "expected a value")),
        }
    }

    fn scalar(&self, event: Event) -> Result<Value> {
        let spelling = &self.text[span_of(event)];
        let (mut decoded, mut fault) = (Cow::Borrowed(""), None);
        let kind = Raw::new_unchecked(spelling, event.encoding(), event.span()).decode_scalar(&mut decoded, &mut fault);
        check(self.text, fault)?;
        let unsigned = decoded.trim_start_matches('+');
        let value = match kind {
            // A file means the same with either kind of line end.
            ScalarKind::String if spelling.contains("\r\n") => {
                let (with_newlines, mut decoded) = (spelling.replace("\r\n", "\n"), String::new());
                _ = Raw::new_unchecked(&with_newlines, event.encoding(), event.span())
                    .decode_scalar(&mut decoded, &mut ());
                Some(Value::string(decoded))
            }
            ScalarKind::String => Some(Value::string(&*decoded)),
            ScalarKind::Boolean(flag) => Some(Value::Bool(flag)),
            ScalarKind::DateTime => is_datetime(spelling).then(|| Value::DateTime(spelling.into())),
            ScalarKind::Float => match unsigned {
                "inf" | "-inf" => Some(Value::Float(unsigned.into())),
                "nan" | "-nan" => Some(Value::float(f64::NAN)),
                _ => Value::number(unsigned),
            },
            ScalarKind::Integer(radix) if radix.value() == 10 => Value::number(unsigned),
            ScalarKind::Integer(radix) => i128::from_str_radix(unsigned, radix.value()).ok().map(Value::integer),
        };
        let start = event.span().start();
        let misspelled =
            || self.fault(start, &format!("{}; correct it or put it in quotes", kind.invalid_description()));
        let value = value.ok_or_else(misspelled)?;
        check_number(&value).map_err(|error| error.at_offset(self.text.as_bytes(), start))?;
        Ok(value)
    }
}
