//! `Tree`: a TOML text as tables and arrays, worked out one level at a time.
//!
//! A table can be spread over the whole file, so a value's node is the list of its `Mention`s: every
//! header or pair whose key goes through it. Reading one more part of each of those keys sorts them
//! into the table's entries, and that is where the rules on what may be defined twice are checked.

use std::ops::Range;

use super::scalar;
use super::scan::{self, Kind, after_blanks};
use crate::error::{Error, Result};
use crate::format::lazy::{Children, Entries, Entry, Gatherer, Grammar, Outline, Outliner, Shape};
use crate::format::splices::Moves;
use crate::format::text::DecodedText;
use crate::value::{Map, Value, portable};

pub type Span = Range<usize>;

pub struct Tree {
    pub text: DecodedText,
    outline: Outline,
    /// The end of the pairs before any header.
    top_end: usize,
    headed_sections: Entries,
}

/// The block that holds a table's pairs. Section 0 is what comes before any header.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Home {
    Section(usize),
    /// The start and end of an inline table.
    Inline(usize, usize),
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Role {
    Root,
    /// `key = value`, or an item of an inline array.
    Value,
    /// `key.more = value`
    DottedPart,
    /// `[key]`, or `[[key]]` for the one table that it starts.
    Header,
    /// `[[key]]` for the whole array.
    ArrayHeader,
    /// `[key.more]`
    HeaderPart,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Mention {
    pub role: Role,
    /// The number of the section, or that of the pair in its block.
    position: u32,
    /// The one part of the key that names the value.
    key: (u32, u32),
    pub entry: Entry,
}

impl Mention {
    fn keyless(role: Role, position: usize, at: usize, entry: Entry) -> Self {
        Self { role, position: position as u32, key: (at as u32, at as u32), entry }
    }

    pub fn key(self) -> Span {
        self.key.0 as usize..self.key.1 as usize
    }

    pub fn section(self) -> Option<usize> {
        self.pair().is_none().then_some(self.position as usize)
    }

    pub fn pair(self) -> Option<usize> {
        matches!(self.role, Role::Value | Role::DottedPart).then_some(self.position as usize)
    }
}

impl Tree {
    /// Checks the syntax. `earlier` is the tree of the text that an edit made this one from.
    pub fn scan(text: DecodedText, earlier: Option<(&Self, &Moves)>) -> Result<Self> {
        let outliner = Outliner::new(earlier.map(|(tree, moves)| (&tree.outline, moves)));
        let (outline, top_end, headed_sections) = scan::outline(text.as_str(), outliner)?;
        Ok(Self { text, outline, top_end, headed_sections })
    }

    pub fn section_count(&self) -> usize {
        self.headed_sections.len() + 1
    }

    /// Its header, and as its value all up to the end of its last pair.
    pub fn section(&self, section: usize) -> Entry {
        section.checked_sub(1).map_or(Entry::new(0, 0, self.top_end), |headed| self.headed_sections.at(headed))
    }

    pub fn pairs(&self, home: Home) -> Result<Entries> {
        match home {
            Home::Section(0) => self.entries(Kind::Top, self.section(0)),
            Home::Section(section) => self.entries(Kind::Section, self.section(section)),
            Home::Inline(start, end) => self.entries(Kind::InlineTable, Entry::new(start, start + 1, end)),
        }
    }

    pub fn items(&self, array: &Span) -> Result<Entries> {
        self.entries(Kind::Array, Entry::new(array.start, array.start + 1, array.end))
    }

    fn entries(&self, kind: Kind, container: Entry) -> Result<Entries> {
        let known = self.outline.entries((container.start(), kind as u8), container.end());
        known.map_or_else(|| scan::entries(self.text.as_str(), container.start(), kind, container.value()), Ok)
    }

    fn byte(&self, at: usize) -> u8 {
        self.text.as_str().as_bytes().get(at).copied().unwrap_or(0)
    }

    /// Adds `mention` under the part of its key that comes `after` those that were read.
    fn gather(&self, entries: &mut Gatherer<Mention>, mention: Mention, after: usize) -> Result<()> {
        let text = self.text.as_str();
        let start = after_blanks(text, after);
        let end = scan::key_part_end(text, start)?;
        let role = match (mention.pair(), self.byte(after_blanks(text, end)) == b'.') {
            (Some(_), true) => Role::DottedPart,
            (Some(_), false) => Role::Value,
            (None, true) => Role::HeaderPart,
            (None, false) if self.byte(mention.entry.start() + 1) == b'[' => Role::ArrayHeader,
            (None, false) => Role::Header,
        };
        entries.add(&scalar::key(text, start..end)?, Mention { role, key: (start as u32, end as u32), ..mention });
        Ok(())
    }

    fn after_dot(&self, mention: Mention) -> usize {
        after_blanks(self.text.as_str(), mention.key().end) + 1
    }

    fn table(&self, node: &[Mention]) -> Result<Children<Mention>> {
        let home = node.iter().find_map(|mention| match mention.role {
            Role::Root | Role::Header => mention.section().map(Home::Section),
            Role::Value => Some(Home::Inline(mention.entry.value(), mention.entry.end())),
            _ => None,
        });
        let pairs = home.map(|home| self.pairs(home)).transpose()?;
        let sections = if node[0].role == Role::Root { self.headed_sections.len() } else { 0 };
        let mut entries = Gatherer::with_capacity(node.len() + sections + pairs.as_ref().map_or(0, Entries::len));
        for mention in node {
            if let Role::DottedPart | Role::HeaderPart = mention.role {
                self.gather(&mut entries, *mention, self.after_dot(*mention))?;
                continue;
            }
            for (position, pair) in pairs.iter().flat_map(Entries::iter).enumerate() {
                self.gather(&mut entries, Mention::keyless(Role::Value, position, 0, pair), pair.start())?;
            }
        }
        for (number, section) in (1..=sections).map(|number| (number, self.section(number))) {
            let key = section.start() + 1 + usize::from(self.byte(section.start() + 1) == b'[');
            self.gather(&mut entries, Mention::keyless(Role::Header, number, 0, section), key)?;
        }
        let entries = entries.finish();
        for (key, node) in entries.keys().iter().zip(entries.nodes()) {
            if let Some(second) = redefinition(node) {
                let cause = format!("the key {key:?} is already defined, and TOML allows that once; remove one");
                return Err(self.locate(Error::invalid(cause), second));
            }
        }
        Ok(entries)
    }

    /// The bytes that a table stands for, if it is what `portable::wrap_bytes` makes.
    fn as_bytes(&self, node: &[Mention]) -> Result<Option<Value>> {
        let text = self.text.as_str();
        let first_key = match node {
            [only] if only.role == Role::Value => scan::after_space(text, only.entry.value() + 1)?,
            [only] if only.role == Role::Header => scan::after_space(text, only.entry.value())?,
            [only] if only.role == Role::DottedPart => after_blanks(text, self.after_dot(*only)),
            _ => return Ok(None),
        };
        if !matches!(self.byte(first_key), b'_' | b'"' | b'\'')
            || scalar::key(text, first_key..scan::key_part_end(text, first_key)?)? != portable::BASE64_KEY
        {
            return Ok(None);
        }
        let entries = self.table(node)?;
        let [pair] = entries.node(0) else { return Ok(None) };
        if entries.len() > 1 || pair.role != Role::Value || !matches!(self.byte(pair.entry.value()), b'"' | b'\'') {
            return Ok(None);
        }
        let wrapper = Map::from_iter([(portable::BASE64_KEY, scalar::value(text, pair.entry.value_span())?)]);
        Ok(Some(portable::unwrap_bytes(wrapper)).filter(|value| !value.is_container()))
    }
}

/// The first mention that TOML does not allow after those before it.
fn redefinition(node: &[Mention]) -> Option<Mention> {
    let mut so_far = node[0].role;
    node[1..].iter().copied().find(|mention| {
        match (so_far, mention.role) {
            (Role::Value, _) => return true,
            (_, Role::HeaderPart) | (Role::ArrayHeader, Role::ArrayHeader) => {}
            (Role::HeaderPart, Role::Header | Role::DottedPart) | (Role::DottedPart, Role::DottedPart) => {
                so_far = mention.role;
            }
            _ => return true,
        }
        false
    })
}

impl Grammar for Tree {
    type Mark = Mention;

    fn root(&self) -> Mention {
        Mention::keyless(Role::Root, 0, 0, Entry::new(0, 0, self.text.as_str().len()))
    }

    fn shape(&self, node: &[Mention]) -> Result<Shape> {
        match (node[0].role, self.byte(node[0].entry.value())) {
            (Role::ArrayHeader, _) | (Role::Value, b'[') => Ok(Shape::List),
            (Role::Value, first) if first != b'{' => {
                scalar::value(self.text.as_str(), node[0].entry.value_span()).map(Shape::Scalar)
            }
            _ => Ok(self.as_bytes(node)?.map_or(Shape::Map, Shape::Scalar)),
        }
    }

    fn children(&self, node: &[Mention]) -> Result<Children<Mention>> {
        match (node[0].role, self.byte(node[0].entry.value())) {
            (Role::ArrayHeader, _) => {
                let in_item = |mention: &Mention| match mention.role {
                    Role::ArrayHeader => Mention { role: Role::Header, ..*mention },
                    _ => *mention,
                };
                Ok(Children::list(node.iter().map(in_item).collect(), |mention| mention.role == Role::Header))
            }
            (Role::Value, b'[') => {
                let items = self.items(&node[0].entry.value_span())?.iter().enumerate();
                let item =
                    |(position, item): (usize, Entry)| Mention::keyless(Role::Value, position, item.start(), item);
                Ok(Children::list(items.map(item).collect(), |_| true))
            }
            _ => self.table(node),
        }
    }

    fn is_alike(&self, mention: Mention, other: &Self, theirs: Mention) -> bool {
        let (text, other_text) = (self.text.as_str().as_bytes(), other.text.as_str().as_bytes());
        mention.role == theirs.role
            && text[mention.key().end..mention.entry.end()] == other_text[theirs.key().end..theirs.entry.end()]
    }

    fn anchor(mention: Mention) -> usize {
        if mention.pair().is_some() { mention.entry.value() } else { mention.entry.start() }
    }

    fn locate(&self, error: Error, mention: Mention) -> Error {
        error.at_offset(self.text.as_str().as_bytes(), mention.key().start)
    }

    /// The line says it all.
    fn under(error: Error, _: &dyn std::fmt::Display) -> Error {
        error
    }
}
