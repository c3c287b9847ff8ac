//! `Tree`: a TOML file's tables, with the place of everything that spells them. `parse` builds it,
//! and `edit` looks up in it which bytes a change concerns.

use std::collections::HashMap;
use std::ops::Range;

use crate::value::{Map, Text, Value, portable};

pub type Span = Range<usize>;

pub struct Tree {
    pub root: Item,
    /// In file order. The first holds the pairs before any header.
    pub sections: Vec<Block>,
    pub inline_tables: Vec<Block>,
}

/// A run of `key = value` pairs.
#[derive(Default)]
pub struct Block {
    /// A section's header, or a whole inline table.
    pub span: Span,
    pub pairs: Vec<Pair>,
}

pub struct Pair {
    /// With all its dotted parts.
    pub key: Span,
    pub value: Span,
}

/// The block that holds a table's pairs.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Home {
    Section(usize),
    Inline(usize),
}

/// A table's entry, or one table in an array of tables.
pub struct Item {
    pub node: Node,
    /// Every place where its key is spelled.
    pub mentions: Vec<Span>,
    /// Which pairs in its parent's home define it or something in it.
    pub pairs: Vec<usize>,
    /// Which sections do.
    pub sections: Vec<usize>,
}

pub enum Node {
    Scalar(Span, Value),
    Array(Span, Vec<Node>),
    Table(Box<Table>),
    /// `[[key]]`
    Tables(Vec<Item>),
}

pub struct Table {
    pub form: Form,
    pub entries: Vec<(Text, Item)>,
    pub positions: HashMap<Text, usize>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Form {
    /// The root, `[key]` or `[[key]]`, with its section.
    Header(usize),
    /// Only mentioned in the headers of its subtables.
    Implied,
    Dotted(Home),
    Inline(usize),
}

impl Tree {
    pub fn block(&self, home: Home) -> &Block {
        match home {
            Home::Section(section) => &self.sections[section],
            Home::Inline(table) => &self.inline_tables[table],
        }
    }

    /// Where a value that stands after `=` or in an array is written; `None` for other tables.
    pub fn span_of(&self, node: &Node) -> Option<Span> {
        match node {
            Node::Scalar(span, _) | Node::Array(span, _) => Some(span.clone()),
            Node::Table(table) => match table.form {
                Form::Inline(id) => Some(self.inline_tables[id].span.clone()),
                _ => None,
            },
            Node::Tables(_) => None,
        }
    }

    pub fn value(&self) -> Value {
        match &self.root.node {
            Node::Table(table) => Value::Map(table.to_map()),
            other => other.to_value(),
        }
    }
}

impl Item {
    pub fn new(node: Node) -> Self {
        Self { node, mentions: Vec::new(), pairs: Vec::new(), sections: Vec::new() }
    }
}

impl Node {
    pub fn table(form: Form) -> Self {
        Self::Table(Box::new(Table::new(form)))
    }

    pub fn form(&self) -> Option<Form> {
        if let Self::Table(table) = self { Some(table.form) } else { None }
    }

    pub fn to_value(&self) -> Value {
        match self {
            Self::Scalar(_, value) => value.clone(),
            Self::Array(_, items) => Value::List(items.iter().map(Self::to_value).collect()),
            Self::Table(table) => portable::unwrap_bytes(table.to_map()),
            Self::Tables(items) => Value::List(items.iter().map(|item| item.node.to_value()).collect()),
        }
    }
}

impl Table {
    pub fn new(form: Form) -> Self {
        Self { form, entries: Vec::new(), positions: HashMap::new() }
    }

    pub fn home(&self) -> Option<Home> {
        match self.form {
            Form::Header(section) => Some(Home::Section(section)),
            Form::Implied => None,
            Form::Dotted(home) => Some(home),
            Form::Inline(id) => Some(Home::Inline(id)),
        }
    }

    pub fn get(&self, key: &str) -> Option<&Item> {
        self.positions.get(key).map(|position| &self.entries[*position].1)
    }

    /// The entry for `key`, made from `new` if there is none, with `mention` noted.
    pub fn mention(&mut self, key: &Text, mention: &Span, new: impl FnOnce() -> Node) -> &mut Item {
        let position = *self.positions.entry(key.clone()).or_insert_with(|| {
            self.entries.push((key.clone(), Item::new(new())));
            self.entries.len() - 1
        });
        let item = &mut self.entries[position].1;
        item.mentions.push(mention.clone());
        item
    }

    fn to_map(&self) -> Map {
        self.entries.iter().map(|(key, item)| (key.clone(), item.node.to_value())).collect()
    }
}
