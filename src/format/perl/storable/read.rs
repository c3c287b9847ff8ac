//! Reads a Storable image. Every item gets the next number, by which later ones refer to it. A key
//! follows its value, so what cannot be shown is stepped over and refused once its key is known.

use std::collections::HashMap;

use super::{FILE_MAGIC, HashFlags, Image, LONG_CLASS, Machine, code, key_flag};
use crate::error::{Error, Result};
use crate::format::HEAD_BYTES;
use crate::format::perl::cursor::Cursor;
use crate::format::perl::graph::{self, Container, Graph, Id, Node};
use crate::format::perl::scalar::{Name, Scalar, StringKind, latin1_text};
use crate::limits;
use crate::value::Value;

const TIED: &str = "a tied variable";
const HOOKED: &str = "an object that its class packed with STORABLE_freeze";
const NOT_UNICODE: &str = "a string of characters that are not Unicode";

pub(super) fn read(bytes: &[u8]) -> Result<(Graph, Image)> {
    let mut reader = Reader::new(bytes);
    reader.header()?;
    reader.body()?;
    Ok((reader.graph, reader.image))
}

pub(super) fn image_length(text: &[u8]) -> Option<usize> {
    let mut reader = Reader::new(text);
    reader.header().and_then(|()| reader.item()).ok().map(|_| reader.cursor.at)
}

/// `nfreeze` writes only two bytes of header, so all of the head must be a hash or an array.
pub(super) fn is_start_of_image(head: &[u8]) -> bool {
    let mut reader = Reader::new(head);
    (reader.most_items, reader.longest_key) = (1 << 24, 1 << 10);
    if reader.header().is_err() {
        return false;
    }
    if head.starts_with(FILE_MAGIC.as_bytes()) || reader.image.machine.is_some() {
        return true;
    }
    let starts = [code::HASH, code::HASH_WITH_FLAGS, code::ARRAY, code::NEW_CLASS];
    (4..=20).contains(&reader.image.minor_version)
        && reader.cursor.peek().is_some_and(|first| starts.contains(&first))
        && (reader.body().is_ok() || (reader.cursor.ran_out && head.len() >= HEAD_BYTES))
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Item {
    Itself(Id),
    Reference { to: Id, is_weak: bool, number: usize },
}

struct Reader<'a> {
    cursor: Cursor<'a>,
    graph: Graph,
    image: Image,
    /// By number; `None` for a reference that is still being read.
    seen: Vec<Option<Item>>,
    /// The `Node::Reference` for each unblessed scalar that something refers to.
    references: HashMap<Item, Id>,
    classes: Vec<Name>,
    open_items: usize,
    /// Lower while guessing, when bytes are more likely another format than an unusual image.
    most_items: usize,
    longest_key: usize,
}

impl<'a> Reader<'a> {
    fn new(bytes: &'a [u8]) -> Self {
        let (graph, image) = Default::default();
        Self {
            cursor: Cursor::new(bytes),
            graph,
            image,
            seen: Vec::new(),
            references: HashMap::new(),
            classes: Vec::new(),
            open_items: 0,
            most_items: limits::MAX_BYTES,
            longest_key: limits::MAX_BYTES,
        }
    }

    fn header(&mut self) -> Result<()> {
        self.cursor.eat(FILE_MAGIC);
        let version = self.cursor.byte()?;
        if version >> 1 != 2 {
            return Err(Error::invalid("not a Storable image of version 2, as Perl has written since 5.6"));
        }
        self.image.minor_version = self.cursor.byte()?;
        if version & 1 == 0 {
            let order = self.sized(false)?;
            let sizes = self.cursor.take(if self.image.minor_version >= 2 { 4 } else { 3 })?;
            if !matches!(order, b"1234" | b"4321" | b"12345678" | b"87654321") || sizes[0] != 4 {
                return Err(Error::invalid("the image has an unknown byte order; write it with nstore or nfreeze"));
            }
            let float_bytes = sizes.get(3).map_or(8, |&size| size.into());
            self.image.machine =
                Some(Machine { is_little_endian: order[0] == b'1', integer_bytes: order.len(), float_bytes });
        }
        self.image.header = self.cursor.span_from(0);
        Ok(())
    }

    fn body(&mut self) -> Result<()> {
        let root = self.item()?;
        let (Item::Itself(id) | Item::Reference { to: id, .. }) = root;
        self.graph.root = id;
        self.image.root_is_reference = matches!(root, Item::Reference { .. });
        self.cursor.finish()
    }

    fn number(&mut self, size: usize, is_little_endian: bool) -> Result<u64> {
        let digits = self.cursor.take(size)?.iter();
        let append = |number: u64, digit: &u8| number << 8 | u64::from(*digit);
        Ok(if is_little_endian { digits.rev().fold(0, append) } else { digits.fold(0, append) })
    }

    fn length(&mut self, is_long: bool) -> Result<usize> {
        self.length_up_to(limits::MAX_BYTES, is_long)
    }

    fn length_up_to(&mut self, most: usize, is_long: bool) -> Result<usize> {
        let length = self.number(if is_long { 4 } else { 1 }, self.image.is_little_endian())?;
        if length > most as u64 {
            return Err(self.cursor.damaged("an impossible length"));
        }
        Ok(length as usize)
    }

    fn sized(&mut self, is_long: bool) -> Result<&'a [u8]> {
        let length = self.length(is_long)?;
        self.cursor.take(length)
    }

    fn numbered(&mut self, node: Node) -> Id {
        let id = self.graph.add(node);
        self.seen.push(Some(Item::Itself(id)));
        id
    }

    fn item(&mut self) -> Result<Item> {
        // A level of nesting is two items: a reference and what it refers to.
        self.open_items += 1;
        limits::check_depth((self.open_items / 2).saturating_sub(1))?;
        let class = self.class()?;
        let start = self.cursor.at;
        let item = match self.cursor.byte()? {
            code::SEEN_BEFORE if class.is_none() => {
                let number = self.number(4, false)? as usize;
                let seen = *self.seen.get(number).ok_or_else(|| self.cursor.damaged("a reference to nothing"))?;
                seen.unwrap_or_else(|| Item::Itself(self.graph.reserve()))
            }
            code @ (code::REFERENCE
            | code::OVERLOADED_REFERENCE
            | code::WEAK_REFERENCE
            | code::WEAK_OVERLOADED_REFERENCE) => self.reference(code, class)?,
            code @ (code::ARRAY | code::HASH | code::HASH_WITH_FLAGS) => Item::Itself(self.container(code, class)?),
            code => Item::Itself(match self.scalar(code)? {
                Some(Node::Scalar(scalar)) => {
                    let mut node = Node::Scalar(Scalar { span: self.cursor.span_from(start), ..scalar });
                    if class.is_some() {
                        let plain = self.graph.add(node);
                        node = self.graph.reference_to(plain, class);
                    }
                    self.numbered(node)
                }
                Some(unsupported) => self.numbered(unsupported),
                None => self.step_over(code)?,
            }),
        };
        self.open_items -= 1;
        Ok(item)
    }

    fn class(&mut self) -> Result<Option<Name>> {
        let Some(code @ (code::NEW_CLASS | code::KNOWN_CLASS)) = self.cursor.peek() else { return Ok(None) };
        self.cursor.at += 1;
        let is_long = self.cursor.peek().is_some_and(|byte| byte & LONG_CLASS != 0);
        self.cursor.at += usize::from(is_long);
        self.class_name(code == code::KNOWN_CLASS, is_long).map(Some)
    }

    fn class_name(&mut self, is_known: bool, is_long: bool) -> Result<Name> {
        if is_known {
            let number = self.length(is_long)?;
            return self.classes.get(number).cloned().ok_or_else(|| self.cursor.damaged("an unknown class"));
        }
        let class = Name::from_bytes(self.sized(is_long)?);
        self.classes.push(class.clone());
        Ok(class)
    }

    fn reference(&mut self, code: u8, class: Option<Name>) -> Result<Item> {
        let number = self.seen.len();
        self.seen.push(None);
        let to = match self.item()? {
            Item::Itself(to) if self.graph[to].is_reference() => to,
            scalar => match self.references.get(&scalar) {
                Some(known) => *known,
                None => {
                    let new = self.scalar_reference(scalar, None);
                    *self.references.entry(scalar).or_insert(new)
                }
            },
        };
        if matches!(code, code::OVERLOADED_REFERENCE | code::WEAK_OVERLOADED_REFERENCE) {
            self.image.overloaded_classes.extend(self.graph[to].class().map(|class| class.text));
        }
        let is_weak = matches!(code, code::WEAK_REFERENCE | code::WEAK_OVERLOADED_REFERENCE);
        let item = Item::Reference { to, is_weak, number };
        let item = if class.is_some() { Item::Itself(self.scalar_reference(item, class)) } else { item };
        self.seen[number] = Some(item);
        Ok(item)
    }

    fn scalar_reference(&mut self, scalar: Item, class: Option<Name>) -> Id {
        let (Item::Itself(target) | Item::Reference { to: target, .. }) = scalar;
        let id = self.graph.add(self.graph.reference_to(target, class));
        if matches!(scalar, Item::Reference { is_weak: true, .. }) {
            self.image.weak_slots.insert((id, 0));
        }
        id
    }

    /// `None` if `code` does not start a scalar.
    fn scalar(&mut self, code: u8) -> Result<Option<Node>> {
        let value = match (code, self.image.machine) {
            (code::BYTES | code::LONG_BYTES, _) => {
                return Ok(Some(Node::Scalar(Scalar::from_bytes(self.sized(code == code::LONG_BYTES)?))));
            }
            (code::CHARACTERS | code::LONG_CHARACTERS, _) => {
                let text = Name::from_utf8(self.sized(code == code::LONG_CHARACTERS)?);
                return Ok(Some(text.map_or(Node::Unsupported(NOT_UNICODE), |text| Node::Scalar(text.into()))));
            }
            (code::UNDEF | code::CONSTANT_UNDEF | code::UNDEF_ITEM, _) => Value::Null,
            (code::TRUE | code::CONSTANT_TRUE, _) => Value::Bool(true),
            (code::FALSE | code::CONSTANT_FALSE, _) => Value::Bool(false),
            (code::SMALL_INTEGER, _) => Value::integer(i16::from(self.cursor.byte()?) - 128),
            (code::NETWORK_INTEGER, _) => Value::integer(self.number(4, false)? as i32),
            (code::NATIVE_INTEGER, Some(machine)) => {
                let bits = self.number(machine.integer_bytes, machine.is_little_endian)?;
                Value::integer(if machine.integer_bytes == 4 { (bits as i32).into() } else { bits as i64 })
            }
            (code::NATIVE_FLOAT, Some(machine)) if machine.float_bytes == 8 => {
                Value::float(f64::from_bits(self.number(8, machine.is_little_endian)?))
            }
            (code::NATIVE_FLOAT, Some(machine)) => {
                self.cursor.take(machine.float_bytes)?;
                return Ok(Some(Node::Unsupported("a long double")));
            }
            _ => return Ok(None),
        };
        Ok(Some(Node::Scalar(Scalar::new(value))))
    }

    fn container(&mut self, code: u8, class: Option<Name>) -> Result<Id> {
        let mut container = Container::new(code != code::ARRAY, class);
        let id = self.numbered(Node::Container(container.clone()));
        let has_flags = code == code::HASH_WITH_FLAGS;
        let mut flags = HashFlags { of_hash: if has_flags { self.cursor.byte()? } else { 0 }, ..HashFlags::default() };
        for _ in 0..self.length_up_to(self.most_items, true)? {
            let (target, is_weak) = match self.item()? {
                Item::Reference { to, is_weak, .. } => (to, is_weak),
                Item::Itself(id) if self.graph[id].class().is_some() || self.graph.container(id).is_some() => {
                    (self.graph.add(Node::Unsupported("an object that is held without a reference")), false)
                }
                Item::Itself(id) => (id, false),
            };
            let key_flags = if has_flags { self.cursor.byte()? } else { 0 };
            let key = if container.is_hash { self.key(key_flags)? } else { Name::default() };
            if key_flags & key_flag::PLACEHOLDER != 0 {
                flags.placeholders.push((key, key_flags));
                continue;
            }
            if is_weak {
                self.image.weak_slots.insert((id, container.slots.len()));
            }
            flags.of_keys.extend(has_flags.then_some(key_flags));
            container.push(key, target);
        }
        if has_flags {
            self.image.hash_flags.insert(id, flags);
        }
        self.graph[id] = Node::Container(container);
        Ok(id)
    }

    fn key(&mut self, flags: u8) -> Result<Name> {
        if flags & key_flag::IS_ITEM != 0 {
            return Err(graph::unsupported("a hash key that is not a string"));
        }
        let start = self.cursor.at;
        let length = self.length_up_to(self.longest_key, true)?;
        let bytes = self.cursor.take(length)?;
        let name = match flags {
            _ if flags & key_flag::UTF8 != 0 => Name::from_utf8(bytes)?,
            _ if flags & key_flag::WAS_UTF8 != 0 => Name::new(latin1_text(bytes), StringKind::Wide),
            _ => Name::from_bytes(bytes),
        };
        Ok(Name { span: self.cursor.span_from(start), ..name })
    }

    fn step_over(&mut self, code: u8) -> Result<Id> {
        let what = match code {
            code::TIED_ARRAY..=code::TIED_SCALAR | code::TIED_ENTRY | code::TIED_ITEM => TIED,
            code::CODE => graph::CODE,
            code::REGEXP => graph::REGEXP,
            code::HOOK => HOOKED,
            code::VERSION_STRING | code::LONG_VERSION_STRING => graph::VERSION_STRING,
            _ => return Err(self.cursor.damaged("an unknown kind of item")),
        };
        let id = self.numbered(Node::Unsupported(what));
        match code {
            code::HOOK => self.step_over_hook()?,
            code::REGEXP => {
                let is_long = self.cursor.byte()? & 1 != 0;
                self.sized(is_long)?;
                self.sized(false)?;
            }
            code::VERSION_STRING | code::LONG_VERSION_STRING => {
                self.sized(code == code::LONG_VERSION_STRING)?;
                self.item()?;
                // The string that follows is the same item.
                self.seen.pop();
            }
            _ => _ = self.item()?,
        }
        match code {
            code::TIED_ENTRY => _ = self.item()?,
            code::TIED_ITEM => _ = self.cursor.take(4)?,
            _ => {}
        }
        Ok(id)
    }

    fn step_over_hook(&mut self) -> Result<()> {
        const TIED_TYPE: u8 = 0x03;
        const LONG_CLASS_NAME: u8 = 0x04;
        const LONG_STRING: u8 = 0x08;
        const LONG_LIST: u8 = 0x10;
        const KNOWN_CLASS: u8 = 0x20;
        const ITEM_FOLLOWS: u8 = 0x40;
        const HAS_LIST: u8 = 0x80;
        let mut flags = self.cursor.byte()?;
        let is_tied = flags & TIED_TYPE == TIED_TYPE;
        self.cursor.take(is_tied.into())?;
        while flags & ITEM_FOLLOWS != 0 {
            self.item()?;
            flags = self.cursor.byte()?;
        }
        self.class_name(flags & KNOWN_CLASS != 0, flags & LONG_CLASS_NAME != 0)?;
        self.sized(flags & LONG_STRING != 0)?;
        if flags & HAS_LIST != 0 {
            let count = self.length(flags & LONG_LIST != 0)?;
            self.cursor.take(count * 4)?;
        }
        if is_tied { self.item().map(drop) } else { Ok(()) }
    }
}
