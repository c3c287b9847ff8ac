//! `Plain`: which maps, lists and strings the elements of another program's file are.

use crate::error::{Error, Result};
use crate::format::lazy::{Children, Entry, Gatherer, Grammar, Shape};
use crate::format::xml::scan::attribute_text;
use crate::format::xml::tree::Tree;
use crate::limits::MAX_DEPTH;
use crate::value::Value;

pub const TEXT_KEY: &str = "#text";

/// The tree has a root.
pub struct Plain(pub Tree);

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Role {
    /// The map that holds the root element.
    Document,
    Element,
    Attribute,
    /// `#text`, with the entry of its element.
    Text,
}

/// A node of several marks is a repeated element.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Mark {
    role: Role,
    /// An element's place among its parent's children.
    pub position: u32,
    /// An attribute's value is what stands inside its quotes.
    pub entry: Entry,
}

impl Mark {
    fn new(role: Role, position: usize, entry: Entry) -> Self {
        Self { role, position: position as u32, entry }
    }

    pub fn is_element(self) -> bool {
        self.role == Role::Element
    }
}

impl Plain {
    /// Nothing else can be wrong with a file whose syntax is right. Each element may add a list and a map.
    pub fn may_be_too_deep(&self) -> bool {
        self.0.depth() * 2 >= MAX_DEPTH
    }
}

impl Grammar for Plain {
    type Mark = Mark;

    fn root(&self) -> Mark {
        Mark::new(Role::Document, 0, self.0.root().map(|root| root.entry).unwrap_or_default())
    }

    fn shape(&self, node: &[Mark]) -> Result<Shape> {
        let [Mark { role, entry, .. }] = *node else { return Ok(Shape::List) };
        let text = match role {
            Role::Document => return Ok(Shape::Map),
            Role::Attribute => attribute_text(&self.0.source()[entry.value_span()])?,
            Role::Text => self.0.element(entry).text(),
            Role::Element => match self.0.element(entry) {
                element if element.has_attributes() || element.is_container() || element.is_marked_empty() => {
                    return Ok(Shape::Map);
                }
                element => element.text(),
            },
        };
        Ok(Shape::Scalar(Value::string(&*text)))
    }

    fn children(&self, node: &[Mark]) -> Result<Children<Mark>> {
        let [Mark { role, entry, .. }] = *node else { return Ok(Children::list(node.to_vec(), |_| true)) };
        let element = self.0.element(entry);
        if role == Role::Document {
            let mut entries = Gatherer::with_capacity(1);
            entries.add(element.name, Mark::new(Role::Element, 0, entry));
            return Ok(entries.finish());
        }
        let children = element.children();
        let mut entries = Gatherer::with_capacity(children.len());
        for attribute in element.attributes() {
            let place = Entry::new(attribute.name_start, attribute.span.start, attribute.span.end);
            entries.add(&["@", attribute.name].concat(), Mark::new(Role::Attribute, 0, place));
        }
        if children.len() == 0 && !element.text().is_empty() {
            entries.add(TEXT_KEY, Mark::new(Role::Text, 0, entry));
        }
        for (position, child) in children.enumerate() {
            entries.add(child.name, Mark::new(Role::Element, position, child.entry));
        }
        Ok(entries.finish())
    }

    fn is_alike(&self, mark: Mark, other: &Self, theirs: Mark) -> bool {
        mark.role == theirs.role && self.0.has_same_text(mark.entry, &other.0, theirs.entry)
    }

    fn anchor(mark: Mark) -> usize {
        if mark.is_element() { mark.entry.start() } else { mark.entry.value() }
    }

    fn locate(&self, error: Error, mark: Mark) -> Error {
        self.0.locate(error, mark.entry)
    }
}
