//! Parses the subset of Perl that Data::Dumper prints. Anything else is refused, never run.

use std::collections::HashMap;

use super::literal::{is_bare_key, read_quoted};
use super::{Brackets, Frame, INSIDE, Indent, Layout, Spacing, indentation, last_line};
use crate::error::{Error, Result};
use crate::format::HEAD_BYTES;
use crate::format::perl::cursor::{Cursor, Span};
use crate::format::perl::graph::{self, Container, Graph, Id, Node, unsupported};
use crate::format::perl::scalar::{Name, Scalar, StringKind, is_word_byte};
use crate::limits;
use crate::value::{KeyPath, Step, Text, Value};

pub(super) fn read(bytes: &[u8]) -> Result<(Graph, Layout)> {
    if bytes.starts_with(b"\xFF\xFE") || bytes.starts_with(b"\xFE\xFF") {
        return Err(Error::invalid("the text is UTF-16, which Data::Dumper does not write; save it as UTF-8"));
    }
    let mut reader = Reader::new(bytes);
    reader.document().map_err(|error| error.at_offset(bytes, reader.cursor.at))?;
    reader.layout.indent = reader.indent();
    Ok((reader.graph, reader.layout))
}

/// The two well-known variables are enough. Other text could be any Perl program, so it must parse.
pub(super) fn is_start_of_dump(head: &[u8]) -> bool {
    if head.starts_with(b"$VAR1 = ") || head.starts_with(b"$data = ") {
        return true;
    }
    let mut reader = Reader::new(head);
    let parses = reader.document().is_ok();
    // The head can end inside any token.
    let is_cut = head.len() >= HEAD_BYTES && (reader.cursor.ran_out || reader.cursor.rest().len() < 16);
    (parses || is_cut)
        && (reader.has_perl_syntax || (parses && head.starts_with(b"$") && !reader.layout.containers.is_empty()))
}

/// Only a container without a variable says where it ends: statements can follow any other dump.
pub(super) fn terse_length(text: &[u8]) -> Option<usize> {
    let mut reader = Reader::new(text);
    let root = reader.value(None, 0).ok()?;
    reader.graph.container(root).map(|_| reader.cursor.at)
}

/// A slot: its container and its index.
type Place = (Id, usize);

struct Reader<'a> {
    cursor: Cursor<'a>,
    graph: Graph,
    layout: Layout,
    /// Whether the text has something that JSON and its relatives do not.
    has_perl_syntax: bool,
    has_plain_string: bool,
    /// References inside the data, with their offsets; they are resolved once all of it is read.
    links: Vec<(Place, KeyPath, usize)>,
    key_indexes: HashMap<Id, HashMap<Text, usize>>,
}

impl<'a> Reader<'a> {
    fn new(bytes: &'a [u8]) -> Self {
        Self {
            cursor: Cursor::new(bytes),
            graph: Graph::default(),
            layout: Layout::default(),
            has_perl_syntax: false,
            has_plain_string: false,
            links: Vec::new(),
            key_indexes: HashMap::new(),
        }
    }

    /// Skips spaces and comments.
    fn space(&mut self) -> Span {
        let start = self.cursor.at;
        loop {
            self.cursor.take_while(|byte| byte.is_ascii_whitespace());
            if self.cursor.peek() != Some(b'#') {
                return self.cursor.span_from(start);
            }
            self.cursor.take_while(|byte| byte != b'\n');
        }
    }

    fn remark(&mut self) -> Span {
        let start = self.cursor.at;
        self.cursor.take_while(|byte| byte == b' ' || byte == b'\t');
        if self.cursor.peek() == Some(b'#') {
            self.cursor.take_while(|byte| byte != b'\n' && byte != b'\r');
        } else {
            self.cursor.at = start;
        }
        self.cursor.span_from(start)
    }

    /// Takes all of `tokens`, with any space before each, or nothing.
    fn eat(&mut self, tokens: &[&str]) -> bool {
        let start = self.cursor.at;
        let found = tokens.iter().all(|token| {
            self.space();
            self.cursor.eat(token)
        });
        if !found {
            self.cursor.at = start;
        }
        found
    }

    fn expect(&mut self, token: &str) -> Result<()> {
        self.space();
        if self.cursor.eat(token) { Ok(()) } else { Err(self.expected(&format!("`{token}`"))) }
    }

    fn expected(&self, what: &str) -> Error {
        Error::invalid(match self.cursor.peek() {
            None => format!("the text ends where {what} should be; the file may be cut off"),
            Some(_) => format!("expected {what}; only data as Data::Dumper prints it is read, and no code is run"),
        })
    }

    fn word(&mut self, accepts: impl Fn(u8) -> bool) -> &'a str {
        std::str::from_utf8(self.cursor.take_while(accepts)).unwrap_or_default()
    }

    fn document(&mut self) -> Result<()> {
        self.cursor.eat("\u{FEFF}");
        let is_named = self.eat(&["$"]) || self.eat(&["my", "$"]) || self.eat(&["our", "$"]);
        if is_named {
            self.variable()?;
            self.expect("=")?;
        }
        self.eat(&["+"]);
        self.space();
        let before = self.cursor.span_from(0);
        self.graph.root = self.value(None, 0)?;
        let start = self.cursor.at;
        let has_semicolon = self.eat(&[";"]);
        let semicolon = self.cursor.span_from(start);
        for (place, source, offset) in std::mem::take(&mut self.links) {
            let target = self.find(&source).map_err(|error| error.at_offset(self.cursor.bytes, offset))?;
            self.assign(place, target);
        }
        while is_named && has_semicolon && self.statement()? {}
        let start = self.cursor.at;
        if has_semicolon && self.eat(&["1"]) {
            self.eat(&[";"]);
        }
        self.space();
        self.layout.frame = Frame::Read { before, semicolon, end: self.cursor.span_from(start) };
        if self.cursor.rest().is_empty() { Ok(()) } else { Err(self.expected("the end of the file")) }
    }

    fn variable(&mut self) -> Result<()> {
        let name = self.word(|byte| is_word_byte(byte) || byte == b':');
        if name.is_empty() {
            return Err(self.expected("a variable's name"));
        }
        if self.layout.variable.get_or_insert_with(|| name.into()) != name {
            return Err(Error::invalid("the text has more than one variable; dump a single reference"));
        }
        Ok(())
    }

    /// `$data->{'b'} = $data->{'a'};`
    fn statement(&mut self) -> Result<bool> {
        let start = self.cursor.at;
        if !self.eat(&["$"]) {
            return Ok(false);
        }
        let target = self.path(0)?;
        let Some((last, parents)) = target.split_last() else {
            return Err(Error::invalid("the variable is assigned twice; keep one dump in a file"));
        };
        self.expect("=")?;
        let takes_reference = self.eat(&["\\"]);
        self.expect("$")?;
        let source = self.path(0)?;
        let parent = self.find(parents)?;
        let index = self.index_in(parent, last)?;
        let mut assigned = self.find(&source)?;
        if takes_reference {
            assigned = self.graph.add(self.graph.reference_to(assigned, None));
            self.layout.references_to_slots.insert(assigned);
        }
        self.assign((parent, index), assigned);
        self.expect(";")?;
        self.layout.statements.insert((target, source, takes_reference), self.cursor.span_from(start));
        Ok(true)
    }

    /// `VAR1->{'a'}[0]`, or `{$VAR1->{'a'}}->[0]`, after its `$`.
    fn path(&mut self, depth: usize) -> Result<KeyPath> {
        limits::check_depth(depth)?;
        let mut path = Vec::new();
        if self.eat(&["{", "$"]) {
            path = self.path(depth + 1)?;
            self.expect("}")?;
            path.push(INSIDE);
        } else {
            self.variable()?;
        }
        loop {
            if self.eat(&["->", "{"]) || (!path.is_empty() && self.eat(&["{"])) {
                self.space();
                path.push(Step::Key(self.key()?.text));
                self.expect("}")?;
            } else if self.eat(&["->", "["]) || (!path.is_empty() && self.eat(&["["])) {
                let index = self.word(|byte| byte.is_ascii_digit()).parse();
                path.push(Step::Item(index.map_err(|_| self.expected("an index"))?));
                self.expect("]")?;
            } else {
                return Ok(path);
            }
            limits::check_depth(path.len())?;
        }
    }

    fn index_in(&mut self, id: Id, step: &Step) -> Result<usize> {
        if *step == INSIDE && matches!(self.graph[id], Node::Reference(_)) {
            return Ok(0);
        }
        let index = self.graph.container(id).and_then(|container| match step {
            Step::Key(key) if container.is_hash => {
                let keys = || container.slots.iter().map(|slot| slot.key.text.clone()).zip(0..).collect();
                self.key_indexes.entry(id).or_insert_with(keys).get(key).copied()
            }
            Step::Item(index) if !container.is_hash => {
                usize::try_from(*index).ok().filter(|at| *at < container.slots.len())
            }
            _ => None,
        });
        index.ok_or_else(|| Error::invalid("this reference leads to nothing in the data; correct or remove it"))
    }

    fn find(&mut self, path: &[Step]) -> Result<Id> {
        let mut id = self.graph.root;
        for step in path {
            let index = self.index_in(id, step)?;
            id = self.graph.holder(id).map_or(id, |holder| holder.slots[index].target);
        }
        self.layout.named.insert(id);
        Ok(id)
    }

    fn assign(&mut self, (id, index): Place, target: Id) {
        if let Some(holder) = self.graph.holder_mut(id) {
            holder.slots[index].target = target;
        }
    }

    fn key(&mut self) -> Result<Name> {
        let start = self.cursor.at;
        let name = if let Some(quote @ (b'\'' | b'"')) = self.cursor.peek() {
            let name = read_quoted(&mut self.cursor)?.name();
            self.note_quote(quote, name.text.as_bytes());
            name
        } else {
            let word = self.word(|byte| is_word_byte(byte) || byte == b':' || byte == b'-');
            if !is_bare_key(word) {
                return Err(self.expected("a key"));
            }
            self.layout.bare_keys |= !word.ends_with(|last: char| last.is_ascii_digit());
            Name::new(word, StringKind::Plain)
        };
        Ok(Name { span: self.cursor.span_from(start), ..name })
    }

    /// The first string that could have had either quote shows the dialect.
    fn note_quote(&mut self, quote: u8, text: &[u8]) {
        if !self.has_plain_string && text.iter().all(|byte| matches!(byte, b' '..=b'~')) {
            self.has_plain_string = true;
            self.layout.double_quotes = quote == b'"';
        }
    }

    fn value(&mut self, place: Option<Place>, depth: usize) -> Result<Id> {
        let start = self.cursor.at;
        let is_blessed = self.eat(&["bless", "("]);
        self.has_perl_syntax |= is_blessed;
        self.space();
        let scalar = match (self.cursor.peek(), place) {
            (Some(b'{' | b'['), _) => return self.container(start, is_blessed, depth + 1),
            _ if is_blessed => return self.reference(start, true, depth),
            (Some(b'\\'), _) if !matches!(self.cursor.rest(), [_, b'&' | b'*', ..]) => {
                return self.reference(start, false, depth);
            }
            (Some(b'$'), Some(place)) => {
                let is_alias = self.eat(&["${", "\\"]);
                self.expect("$")?;
                let source = self.path(0)?;
                if is_alias {
                    self.expect("}")?;
                } else {
                    self.layout.references.insert(source.clone(), self.cursor.span_from(start));
                }
                self.links.push((place, source, start));
                return Ok(self.graph.reserve());
            }
            _ => self.scalar()?,
        };
        Ok(self.graph.add(Node::Scalar(Scalar { span: self.cursor.span_from(start), ..scalar })))
    }

    fn scalar(&mut self) -> Result<Scalar> {
        let start = self.cursor.at;
        if let Some(quote @ (b'\'' | b'"')) = self.cursor.peek() {
            let scalar = read_quoted(&mut self.cursor)?.scalar();
            self.note_quote(quote, scalar.value.scalar_bytes());
            return Ok(scalar);
        }
        let word = self.word(|byte| is_word_byte(byte) || b"!+-.".contains(&byte));
        let value = match word {
            "undef" => Some(Value::Null),
            "!!1" | "!0" => Some(Value::Bool(true)),
            "!!0" | "!1" => Some(Value::Bool(false)),
            // Holds the place of a reference until a statement assigns it.
            "do" if self.eat(&["{", "my", "$o", "}"]) => Some(Value::Null),
            _ => Value::number(word),
        };
        value.map(Scalar::new).ok_or_else(|| {
            self.cursor.at = start;
            match (word, self.cursor.rest()) {
                ("sub", _) | (_, [b'\\', b'&', ..]) => unsupported(graph::CODE),
                ("qr", _) => unsupported(graph::REGEXP),
                (_, [b'*', ..] | [b'\\', b'*', ..]) => unsupported(graph::GLOB),
                (_, [b'v', b'0'..=b'9', ..]) => unsupported(graph::VERSION_STRING),
                _ => self.expected("a value"),
            }
        })
    }

    /// `\'text'`, or after `bless(` the rest of it: `do{\(my $o = 'text')}, 'Class' )`
    fn reference(&mut self, start: usize, is_blessed: bool, depth: usize) -> Result<Id> {
        limits::check_depth(depth)?;
        if !self.eat(if is_blessed { &["do", "{", "\\", "(", "my", "$o", "="] } else { &["\\"] }) {
            self.scalar()?;
            return Err(self.expected("a reference to bless"));
        }
        self.space();
        let (id, open) = (self.graph.reserve(), self.cursor.span_from(start));
        let target = self.value(Some((id, 0)), depth + 1)?;
        let close_start = self.cursor.at;
        let class = is_blessed.then(|| self.expect(")").and_then(|()| self.expect("}")).and_then(|()| self.class()));
        self.graph[id] = match self.graph.reference_to(target, class.transpose()?) {
            Node::Scalar(boolean) => Node::Scalar(Scalar { span: self.cursor.span_from(start), ..boolean }),
            reference => {
                self.layout.wrappers.insert(id, (open, self.cursor.span_from(close_start)));
                reference
            }
        };
        Ok(id)
    }

    /// `, 'Class' )`
    fn class(&mut self) -> Result<Name> {
        self.expect(",")?;
        self.space();
        if !matches!(self.cursor.peek(), Some(b'\'' | b'"')) {
            return Err(self.expected("a class in quotes"));
        }
        let class = read_quoted(&mut self.cursor)?.name();
        self.expect(")")?;
        Ok(class)
    }

    fn container(&mut self, start: usize, is_blessed: bool, depth: usize) -> Result<Id> {
        limits::check_depth(depth)?;
        let id = self.graph.reserve();
        let mut container = Container::new(self.cursor.byte()? == b'{', None);
        let closer = if container.is_hash { "}" } else { "]" };
        let mut brackets = Brackets { open: self.cursor.span_from(start), ..Brackets::default() };
        let close_start = loop {
            let lead = self.space();
            if self.cursor.eat(closer) {
                brackets.before_close = lead;
                break lead.end();
            }
            if !container.slots.is_empty() && !brackets.has_final_comma {
                return Err(self.expected(&format!("`,` or `{closer}`")));
            }
            let mut spacing = Spacing { lead, ..Spacing::default() };
            let key = if container.is_hash { self.key()? } else { Name::default() };
            if container.is_hash {
                self.expect("=>")?;
                self.has_perl_syntax = true;
                self.space();
                spacing.arrow = self.cursor.span_from(key.span.end());
            }
            let index = container.slots.len();
            container.push(key, id);
            let target = self.value(Some((id, index)), depth);
            container.slots[index].target = target.map_err(|error| error.under(container.step(index)))?;
            let value_end = self.cursor.at;
            let before_comma = self.space();
            brackets.has_final_comma = self.cursor.eat(",");
            if brackets.has_final_comma {
                spacing.before_comma = before_comma;
            } else {
                self.cursor.at = value_end;
            }
            brackets.slots.push(Spacing { remark: self.remark(), ..spacing });
        };
        container.class = is_blessed.then(|| self.class()).transpose()?;
        brackets.class = container.class_text().cloned();
        brackets.close = self.cursor.span_from(close_start);
        self.layout.containers.insert(id, brackets);
        self.graph[id] = Node::Container(container);
        Ok(id)
    }

    /// Indent 1 and 2 differ only where a bracket is not the first thing on its line.
    fn indent(&mut self) -> Indent {
        let source = self.cursor.bytes;
        self.layout.has_crlf = source.ends_with(b"\r\n");
        let containers = (0..self.graph.nodes().len()).filter_map(|id| self.layout.containers.get(&id));
        let mut leads =
            containers.filter_map(|brackets| Some((brackets.open, brackets.slots.first()?.lead.of(source))));
        let first = leads.next();
        match first {
            None if source.ends_with(b"\n") => return Indent::UnderBracket,
            Some((_, lead)) if lead.contains(&b'\n') => {}
            _ => return Indent::None,
        }
        let telling =
            first.into_iter().chain(leads).filter(|(_, lead)| lead.contains(&b'\n')).find_map(|(open, lead)| {
                let before_bracket = last_line(&source[..open.end() - 1]);
                (indentation(before_bracket) != before_bracket)
                    .then(|| last_line(lead).len() == before_bracket.len() + 2)
            });
        if telling == Some(false) { Indent::ByLevel } else { Indent::UnderBracket }
    }
}
