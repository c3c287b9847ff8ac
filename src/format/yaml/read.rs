//! `parse`: text to its documents' values and a `Tree`. saphyr-parser decides what the text means.
//! Its marks count characters and take in trailing comments, so the `Reader` follows the events
//! through the text itself to learn each node's exact bytes.

use std::collections::{BTreeMap, HashSet};
use std::ops::{Add, Sub};
use std::sync::Arc;

use saphyr_parser::{Event, Parser, ScalarStyle, Span, StrInput, Tag};

use super::fault::Fault;
use super::schema;
use super::source::Source;
use super::tags::{self, core_name};
use super::tree::{
    Entry, Frame, Kind, Node, NodeId, Opening, Role, STREAM, STREAM_MARK, Tree, merge_sources, resolve_entries,
};
use crate::error::Error;
use crate::limits::{Expansion, check_depth};
use crate::value::{Map, Text, Value};

/// More duplicate keys than this get no warning of their own.
const MAX_WARNINGS: usize = 20;

pub(super) struct Parsed {
    pub documents: Vec<Value>,
    pub tree: Tree,
    pub warnings: Vec<String>,
    /// Those that the last document defines, in order.
    pub anchors: Vec<Arc<Anchor>>,
    /// What aliases and merges add.
    pub expanded: Size,
    /// Of the deepest document.
    pub depth: usize,
}

impl Parsed {
    pub fn value(&self) -> Value {
        if self.tree.is_list {
            return Value::List(self.documents.clone().into());
        }
        self.documents.first().cloned().unwrap_or_else(Value::empty_map)
    }
}

/// An amount of data, with aliases written out.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) struct Size {
    pub values: usize,
    pub bytes: usize,
}

impl Add for Size {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self { values: self.values + other.values, bytes: self.bytes + other.bytes }
    }
}

impl Sub for Size {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        Self { values: self.values - other.values, bytes: self.bytes - other.bytes }
    }
}

pub(super) struct Anchor {
    pub name: Text,
    pub value: Value,
    /// What it stands for as a key, if it is a scalar.
    text: Option<Text>,
    pub size: Size,
    pub height: usize,
}

/// Where a node is expected.
#[derive(Clone, Copy)]
struct Place {
    lead: usize,
    in_flow: bool,
    is_key: bool,
    depth: usize,
}

struct Reader<'a> {
    source: Source<'a>,
    parser: Parser<'a, StrInput<'a>>,
    /// The end of the last token that the events have covered.
    cursor: usize,
    tree: Tree,
    /// By the parser's numbers, which count from 1.
    anchors: BTreeMap<usize, (NodeId, Arc<Anchor>)>,
    outer: &'a [Arc<Anchor>],
    expanded: Size,
    size: Size,
    deepest: usize,
    /// The text of the scalar key that was read last.
    key_text: Option<Text>,
    warnings: Vec<String>,
}

/// The first anchors of `text` only stand in for `outer`, which come from text before it.
pub(super) fn parse(text: &str, outer: &[Arc<Anchor>]) -> Result<Parsed, Fault> {
    let mut reader = Reader {
        source: Source(text),
        parser: Parser::new_from_str(text),
        cursor: 0,
        tree: Tree::default(),
        anchors: BTreeMap::new(),
        outer,
        expanded: Size::default(),
        size: Size::default(),
        deepest: 0,
        key_text: None,
        warnings: Vec::new(),
    };
    let documents = reader.stream()?;
    reader.tree.nodes.shrink_to_fit();
    let anchors = reader.anchors.into_values().skip(outer.len()).map(|(_, anchor)| anchor).collect();
    let Reader { tree, warnings, expanded, deepest: depth, .. } = reader;
    Ok(Parsed { documents, tree, warnings, anchors, expanded, depth })
}

impl<'a> Reader<'a> {
    fn event(&mut self) -> Result<(Event<'a>, Span), Fault> {
        let next = self.parser.next_event().unwrap_or(Ok((Event::StreamEnd, Span::default())));
        next.map_err(|error| Fault::from_parser(self.source, &error))
    }

    fn expand(&mut self, by: Size, at: usize) -> Result<(), Fault> {
        self.expanded = self.expanded + by;
        Expansion::default().add(self.expanded.values, self.expanded.bytes).map_err(|error| Fault::limit(error, at))
    }

    /// Moves past `indicator` if it is the next token.
    fn take(&mut self, indicator: u8) -> bool {
        let at = self.source.next_token(self.cursor);
        let found = self.source.byte(at) == indicator;
        if found {
            self.cursor = at + 1;
        }
        found
    }

    fn open_node(&mut self, kind: Kind, lead: usize, start: usize, body: usize) -> NodeId {
        let [lead, start, body] = [lead, start, body].map(|at| at as u32);
        let node = Node { lead, start, body, end: body, next: 0, kind, typed: false, has_alias: false, aliased: false };
        self.tree.nodes.push(node);
        self.tree.nodes.len() - 1
    }

    fn close_node(&mut self, id: NodeId, aliases_before: usize) {
        let next = self.tree.nodes.len() as u32;
        let node = &mut self.tree.nodes[id];
        (node.end, node.next) = (self.cursor as u32, next);
        node.has_alias = self.tree.targets.len() > aliases_before;
    }

    fn stream(&mut self) -> Result<Vec<Value>, Fault> {
        self.open_node(Kind::Stream, 0, 0, 0);
        let mut documents = Vec::new();
        loop {
            match self.event()?.0 {
                Event::DocumentStart(has_dashes) => documents.push(self.document(has_dashes)?),
                Event::StreamEnd => break,
                _ => {}
            }
        }
        self.close_node(STREAM, 0);
        self.tree.is_list = documents.len() > 1 || self.source.slice(0..self.source.line_end(0)) == STREAM_MARK;
        check_depth(self.deepest + usize::from(self.tree.is_list)).map_err(|error| Fault::limit(error, 0))?;
        Ok(documents)
    }

    fn take_document_ends(&mut self) -> bool {
        let before = self.cursor;
        loop {
            let at = self.source.next_token(self.cursor);
            if !self.source.has_indicator(at, "...") {
                return self.cursor > before;
            }
            self.cursor = at + 3;
        }
    }

    fn document(&mut self, has_dashes: bool) -> Result<Value, Fault> {
        self.anchors.clear();
        self.take_document_ends();
        self.cursor = self.source.next_token(self.cursor);
        let start = self.source.line_start(self.cursor);
        let mut opening = if has_dashes { Opening::Dashes } else { Opening::Bare };
        while self.source.byte(self.cursor) == b'%' {
            opening = Opening::Directives;
            self.cursor = self.source.next_token(self.source.line_end(self.cursor));
        }
        self.cursor += if has_dashes { 3 } else { 0 };
        let event = self.event()?;
        let value = self.node(event, Place { lead: self.cursor, in_flow: false, is_key: false, depth: 0 })?;
        let closed = self.take_document_ends();
        self.tree.frames.push(Frame { start, opening, closed });
        Ok(value)
    }

    fn node(&mut self, (event, span): (Event<'a>, Span), place: Place) -> Result<Value, Fault> {
        let (anchor, tag) = match &event {
            Event::Scalar(_, _, anchor, tag) | Event::SequenceStart(anchor, tag) | Event::MappingStart(anchor, tag) => {
                (*anchor, tag.as_deref())
            }
            _ => (0, None),
        };
        let properties = usize::from(anchor != 0) + usize::from(tag.is_some());
        let first_token = self.source.next_token(self.cursor);
        let (mut carried_tag, mut name) = (None, "");
        for _ in 0..properties {
            let start = self.source.next_token(self.cursor);
            self.cursor = self.source.name_end(start);
            match tag.filter(|_| self.source.byte(start) == b'!') {
                Some(tag) => carried_tag = tags::carried(tag, self.source.slice(start..self.cursor)),
                None => name = self.source.slice(start + 1..self.cursor),
            }
        }
        let mut body = if properties == 0 { first_token } else { self.source.next_token(self.cursor) };
        // A block map can start with a bracket too, but then the bracket is not part of its event.
        let bracketed = matches!(self.source.byte(body), b'[' | b'{')
            && span.end.index() > span.start.index() + self.source.slice(first_token..body).chars().count();
        let kind = match &event {
            Event::Scalar(text, ScalarStyle::Plain, ..) if text.is_empty() => Kind::Empty,
            Event::Scalar(_, ScalarStyle::Plain, ..) => Kind::Plain,
            Event::Scalar(_, ScalarStyle::SingleQuoted, ..) => Kind::SingleQuoted,
            Event::Scalar(_, ScalarStyle::DoubleQuoted, ..) => Kind::DoubleQuoted,
            Event::Scalar(_, ScalarStyle::Literal, ..) => Kind::Literal,
            Event::Scalar(_, ScalarStyle::Folded, ..) => Kind::Folded,
            Event::SequenceStart(..) if bracketed => Kind::FlowList,
            Event::SequenceStart(..) => Kind::BlockList,
            Event::MappingStart(..) if bracketed => Kind::FlowMap,
            Event::MappingStart(..) if place.in_flow => Kind::Pair,
            Event::MappingStart(..) => Kind::BlockMap,
            _ => Kind::Alias,
        };
        if kind == Kind::Empty {
            body = self.cursor;
        }
        let id = self.open_node(kind, place.lead, first_token.min(body), body);
        let (size_before, aliases_before) = (self.size, self.tree.targets.len());
        let deepest_before = std::mem::replace(&mut self.deepest, place.depth);
        self.size.values += 1;
        self.tree.nodes[id].typed = tag.is_some() && carried_tag.is_none();
        let mut key_text = None;
        let value = match &event {
            Event::Scalar(text, ..) => {
                key_text = (place.is_key || anchor != 0).then(|| Text::new(text));
                self.scalar(id, text, tag)?
            }
            Event::Alias(anchor) => {
                key_text = self.anchors.get(anchor).and_then(|(_, anchor)| anchor.text.clone());
                self.alias(id, *anchor, place.depth)?
            }
            Event::SequenceStart(..) | Event::MappingStart(..) => self.container(id, place.depth + 1)?,
            _ => return Err(Fault::syntax(Error::invalid("a value is missing here"), body)),
        };
        let value = match (carried_tag, &event) {
            (Some(tag), Event::Scalar(text, ..)) => {
                Value::tagged_scalar(tag, &value, (!matches!(value, Value::String(_))).then_some(text))
            }
            (Some(tag), _) => value.with_tag(Some(&tag)),
            (None, _) => value,
        };
        self.close_node(id, aliases_before);
        if anchor != 0 {
            let (size, height) = (self.size - size_before, self.deepest - place.depth);
            let own =
                || Arc::new(Anchor { name: name.into(), value: value.clone(), text: key_text.clone(), size, height });
            self.anchors.insert(anchor, (id, self.outer.get(anchor - 1).cloned().unwrap_or_else(own)));
        }
        self.deepest = self.deepest.max(deepest_before);
        self.key_text = key_text;
        Ok(value)
    }

    fn scalar(&mut self, id: NodeId, text: &str, tag: Option<&Tag>) -> Result<Value, Fault> {
        let node = self.tree.nodes[id];
        self.size.bytes += text.len();
        self.cursor = match node.kind {
            Kind::SingleQuoted | Kind::DoubleQuoted => self.source.quoted_end(node.body()),
            Kind::Literal | Kind::Folded => self.source.block_scalar_end(node.body(), text),
            _ => self.source.unquoted_end(node.body(), text),
        };
        if let Some(typed) = tag.and_then(core_name).and_then(|name| schema::tagged(name, text)) {
            return typed.map_err(|error| Fault::syntax(error, node.start()));
        }
        let is_plain = matches!(node.kind, Kind::Plain | Kind::Empty) && tag.is_none_or(|tag| tag.suffix != "!");
        Ok(if is_plain { schema::plain(text) } else { Value::string(text) })
    }

    fn alias(&mut self, id: NodeId, anchor: usize, depth: usize) -> Result<Value, Fault> {
        let at = self.tree.nodes[id].body();
        self.cursor = self.source.name_end(at);
        let Some((target, anchor)) = self.anchors.get(&anchor).cloned() else {
            let cause =
                "this alias is inside its own anchor, or its anchor is in another document; write the value out";
            return Err(Fault::syntax(Error::invalid(cause), at));
        };
        self.deepest = depth + anchor.height;
        self.expand(anchor.size, at)?;
        check_depth(self.deepest).map_err(|error| Fault::limit(error, at))?;
        self.size = self.size + anchor.size;
        self.tree.targets.insert(id, target);
        self.tree.nodes[target].aliased = true;
        Ok(anchor.value.clone())
    }

    fn container(&mut self, id: NodeId, depth: usize) -> Result<Value, Fault> {
        let node = self.tree.nodes[id];
        check_depth(depth).map_err(|error| Fault::limit(error, node.body()))?;
        self.deepest = depth;
        let bracketed = matches!(node.kind, Kind::FlowMap | Kind::FlowList);
        let in_flow = bracketed || node.kind == Kind::Pair;
        self.cursor = node.body() + usize::from(bracketed);
        let (mut items, mut entries) = (Vec::new(), Vec::new());
        loop {
            let event = self.event()?;
            if bracketed {
                self.take(b',');
            }
            if matches!(event.0, Event::SequenceEnd | Event::MappingEnd) {
                break;
            }
            self.cursor = self.source.next_token(self.cursor);
            let place = Place { lead: self.cursor, in_flow, is_key: false, depth };
            if matches!(node.kind, Kind::BlockList | Kind::FlowList) {
                self.cursor += usize::from(!in_flow);
                items.push(self.node(event, place)?);
            } else {
                entries.push(self.entry(event, place)?);
            }
        }
        if bracketed {
            self.cursor = self.source.next_token(self.cursor) + 1;
        }
        Ok(match node.kind {
            Kind::BlockList | Kind::FlowList => Value::List(items.into()),
            _ => Value::Map(self.gather(id, entries)?),
        })
    }

    fn entry(&mut self, event: (Event<'a>, Span), place: Place) -> Result<Entry, Fault> {
        let is_explicit = self.source.has_indicator(place.lead, "?");
        self.cursor += usize::from(is_explicit);
        let key_id = self.tree.nodes.len();
        self.node(event, Place { is_key: true, ..place })?;
        let key_node = self.tree.nodes[key_id];
        let key = self.key_text.take().map_or_else(|| self.container_key(key_node), Ok)?;
        let event = self.event()?;
        let colon = self.source.next_token(self.cursor);
        // After `? key`, a colon further left belongs to an outer map.
        let is_outer = is_explicit && !place.in_flow && self.source.column(colon) < self.source.column(place.lead);
        let has_colon = !is_outer && self.take(b':');
        let value_id = self.tree.nodes.len();
        let value = self.node(event, Place { lead: self.cursor, ..place })?;
        if !has_colon {
            self.tree.nodes[value_id].kind = Kind::Absent;
        }
        let merges = key == "<<" && key_node.kind == Kind::Plain && merge_sources(&value).is_some();
        Ok(Entry { key, value, role: if merges { Role::Merge } else { Role::Own } })
    }

    /// A map or list that is a key goes by its own text, on one line.
    fn container_key(&mut self, key: Node) -> Result<Text, Fault> {
        let text = self.source.slice(key.body()..key.end());
        self.expand(Size { values: 0, bytes: text.len() }, key.body())?;
        Ok(text.split_ascii_whitespace().collect::<Vec<&str>>().join(" ").into())
    }

    fn gather(&mut self, id: NodeId, mut entries: Vec<Entry>) -> Result<Map, Fault> {
        let plain: Map = entries.iter().map(|entry| (entry.key.clone(), entry.value.clone())).collect();
        if plain.len() == entries.len() && entries.iter().all(|entry| entry.role == Role::Own) {
            return Ok(plain);
        }
        // The map is still open, so `Tree::pairs` needs to be told how far it has come.
        self.tree.nodes[id].next = self.tree.nodes.len() as u32;
        let keys: Vec<NodeId> = self.tree.pairs(id).map(|(key, _)| key).collect();
        let mut later = HashSet::new();
        for (entry, key) in entries.iter_mut().zip(keys).rev() {
            if entry.role == Role::Own && !later.insert(entry.key.clone()) {
                entry.role = Role::Shadowed;
                if self.warnings.len() < MAX_WARNINGS {
                    let warning = Error::invalid("duplicate key; the last one counts");
                    let at = self.tree.nodes[key].start();
                    self.warnings.push(warning.under(&entry.key).at_offset(self.source.0.as_bytes(), at).to_string());
                }
            }
        }
        let map = resolve_entries(entries.iter());
        // Maps merged inline are copied at each level, and no alias has counted them.
        if self
            .tree
            .pairs(id)
            .zip(&entries)
            .any(|((_, value), entry)| entry.role == Role::Merge && self.tree.nodes[value].kind != Kind::Alias)
        {
            self.expand(Size { values: map.len(), bytes: 0 }, self.tree.nodes[id].body())?;
        }
        self.tree.irregular.insert(id, entries);
        Ok(map)
    }
}
