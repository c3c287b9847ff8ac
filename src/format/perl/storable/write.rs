//! Writes a graph as a Storable image in the dialect of the one that was read. Items and classes are
//! numbered afresh, since an edit moves every number after it.

use std::collections::{HashMap, HashSet};

use super::{FILE_MAGIC, Image, LONG_CLASS, NEW_HEADER, code, key_flag};
use crate::error::Result;
use crate::format::perl::graph::{Container, Graph, Id, Node, Slot, unsupported};
use crate::format::perl::scalar::{JSON_BOOLEAN, Name, Scalar, StringKind};
use crate::value::{Text, Value};

/// The minor version that added Perl's own booleans.
const HAS_BOOLEANS: u8 = 12;

pub(super) fn write(image: &Image, graph: &Graph, source: &[u8]) -> Result<Vec<u8>> {
    let new_header = &NEW_HEADER[if image.lacks_magic { FILE_MAGIC.len() } else { 0 }..];
    let header = if image.header.is_empty() { new_header } else { image.header.of(source) };
    let mut writer = Writer {
        image,
        graph,
        source,
        out: header.to_vec(),
        numbers: vec![None; graph.nodes().len()],
        next_number: 0,
        classes: HashMap::new(),
        strong_uses: graph.uses(|id, slot| !is_weak(image, id, slot)),
    };
    if image.root_is_reference { writer.slot(graph.root, false) } else { writer.item(graph.root) }?;
    Ok(writer.out)
}

fn is_weak(image: &Image, container: Id, slot: &Slot) -> bool {
    slot.origin.is_some_and(|index| image.weak_slots.contains(&(container, index)))
}

/// The integer, if it prints as `value` does.
pub(super) fn exact_integer(value: &Value) -> Option<i64> {
    if let Value::Integer(digits) = value { digits.parse().ok().filter(|_| digits != "-0") } else { None }
}

struct Writer<'a> {
    image: &'a Image,
    graph: &'a Graph,
    source: &'a [u8],
    out: Vec<u8>,
    numbers: Vec<Option<u32>>,
    next_number: u32,
    classes: HashMap<Text, usize>,
    strong_uses: Vec<u32>,
}

impl Writer<'_> {
    fn native(&mut self, bits: u64, size: usize) {
        if self.image.is_little_endian() {
            self.out.extend_from_slice(&bits.to_le_bytes()[..size]);
        } else {
            self.out.extend_from_slice(&bits.to_be_bytes()[8 - size..]);
        }
    }

    fn length(&mut self, length: usize) {
        self.native(length as u64, 4);
    }

    /// Older images have true and false only as constants, which Perl would load as read-only slots.
    fn needs_boolean_object(&self, id: Id) -> bool {
        matches!(&self.graph[id], Node::Scalar(Scalar { value: Value::Bool(_), class: None, span, .. })
            if span.is_empty() && self.image.minor_version < HAS_BOOLEANS)
    }

    fn class_of(&self, id: Id) -> Option<Name> {
        if self.needs_boolean_object(id) {
            Some(Name::from_bytes(JSON_BOOLEAN.as_bytes()))
        } else {
            self.graph[id].class()
        }
    }

    fn slot(&mut self, target: Id, is_weak: bool) -> Result<()> {
        if self.graph[target].is_reference() || self.needs_boolean_object(target) {
            // An overloaded reference makes Perl load the class, without which false would be true.
            let is_overloaded = self.needs_boolean_object(target)
                || self.class_of(target).is_some_and(|class| self.image.overloaded_classes.contains(&class.text));
            // Perl frees what only weak references hold.
            self.out.push(match (is_weak && self.strong_uses[target] > 0, is_overloaded) {
                (false, false) => code::REFERENCE,
                (false, true) => code::OVERLOADED_REFERENCE,
                (true, false) => code::WEAK_REFERENCE,
                (true, true) => code::WEAK_OVERLOADED_REFERENCE,
            });
            self.next_number += 1;
        }
        self.item(target)
    }

    fn item(&mut self, id: Id) -> Result<()> {
        if let Some(number) = self.numbers[id] {
            self.out.push(code::SEEN_BEFORE);
            self.out.extend(number.to_be_bytes());
            return Ok(());
        }
        self.numbers[id] = Some(self.next_number);
        // A reference's item is the scalar that it refers to, which takes the number.
        self.next_number += u32::from(!matches!(self.graph[id], Node::Reference(_)));
        let class = self.class_of(id);
        if let Some(class) = &class {
            self.class(class);
        }
        match &self.graph[id] {
            Node::Scalar(scalar) => self.scalar(scalar, class.is_some()),
            Node::Container(container) if container.is_hash => self.hash(id, container)?,
            Node::Container(container) => {
                self.out.push(code::ARRAY);
                self.length(container.slots.len());
                container.try_each(|_, slot| self.slot(slot.target, is_weak(self.image, id, slot)))?;
            }
            Node::Reference(reference) => {
                let slot = &reference.slots[0];
                if !self.graph[slot.target].is_reference() {
                    self.numbers[id] = self.numbers[slot.target].or(self.numbers[id]);
                }
                self.slot(slot.target, is_weak(self.image, id, slot))?;
            }
            Node::Unsupported(what) => return Err(unsupported(what)),
        }
        Ok(())
    }

    fn class(&mut self, class: &Name) {
        let (name, known) = (class.bytes(), self.classes.get(&class.text).copied());
        self.out.push(if known.is_some() { code::KNOWN_CLASS } else { code::NEW_CLASS });
        match known.unwrap_or(name.len()) {
            short @ ..0x80 => self.out.push(short as u8),
            long => {
                self.out.push(LONG_CLASS);
                self.length(long);
            }
        }
        if known.is_none() {
            self.out.extend_from_slice(&name);
            self.classes.insert(class.text.clone(), self.classes.len());
        }
    }

    fn scalar(&mut self, scalar: &Scalar, is_blessed: bool) {
        let integer = exact_integer(&scalar.value);
        let float = if let Value::Float(digits) = &scalar.value { digits.parse::<f64>().ok() } else { None };
        let fits_32_bits = integer.is_some_and(|integer| i32::try_from(integer).is_ok());
        match (&scalar.value, integer, float, self.image.machine) {
            _ if !scalar.span.is_empty() => self.out.extend_from_slice(scalar.span.of(self.source)),
            (Value::Null, ..) => self.out.push(code::UNDEF),
            (Value::Bool(flag), ..) if is_blessed => self.out.extend([code::SMALL_INTEGER, 128 + u8::from(*flag)]),
            (Value::Bool(flag), ..) => self.out.push(if *flag { code::TRUE } else { code::FALSE }),
            (_, Some(small @ -128..128), ..) => self.out.extend([code::SMALL_INTEGER, (small + 128) as u8]),
            (_, Some(integer), _, None) if fits_32_bits => {
                self.out.push(code::NETWORK_INTEGER);
                self.out.extend((integer as i32).to_be_bytes());
            }
            (_, Some(integer), _, Some(machine)) if fits_32_bits || machine.integer_bytes == 8 => {
                self.out.push(code::NATIVE_INTEGER);
                self.native(integer as u64, machine.integer_bytes);
            }
            (_, _, Some(float), Some(machine)) if machine.float_bytes == 8 => {
                self.out.push(code::NATIVE_FLOAT);
                self.native(float.to_bits(), 8);
            }
            _ => self.string(&scalar.bytes(), scalar.kind == StringKind::Wide),
        }
    }

    fn string(&mut self, bytes: &[u8], is_wide: bool) {
        if let Ok(length) = u8::try_from(bytes.len()) {
            self.out.extend([if is_wide { code::CHARACTERS } else { code::BYTES }, length]);
        } else {
            self.out.push(if is_wide { code::LONG_CHARACTERS } else { code::LONG_BYTES });
            self.length(bytes.len());
        }
        self.out.extend_from_slice(bytes);
    }

    fn hash(&mut self, id: Id, hash: &Container) -> Result<()> {
        let old = self.image.hash_flags.get(&id);
        let has_flags = old.is_some() || hash.slots.iter().any(|slot| slot.key.kind == StringKind::Wide);
        let mut placeholders: Vec<&(Name, u8)> = old.iter().flat_map(|old| &old.placeholders).collect();
        if !placeholders.is_empty() {
            let keys: HashSet<&Text> = hash.slots.iter().map(|slot| &slot.key.text).collect();
            placeholders.retain(|(key, _)| !keys.contains(&key.text));
        }
        if has_flags {
            self.out.extend([code::HASH_WITH_FLAGS, old.map_or(0, |old| old.of_hash)]);
        } else {
            self.out.push(code::HASH);
        }
        self.length(hash.slots.len() + placeholders.len());
        hash.try_each(|_, slot| {
            self.slot(slot.target, is_weak(self.image, id, slot))?;
            let flags = old.zip(slot.origin).map_or(0, |(old, index)| old.of_keys[index]);
            self.key(&slot.key, has_flags.then_some(flags));
            Ok(())
        })?;
        for (key, flags) in placeholders {
            self.out.push(code::CONSTANT_UNDEF);
            self.next_number += 1;
            self.key(key, Some(*flags));
        }
        Ok(())
    }

    fn key(&mut self, key: &Name, old_flags: Option<u8>) {
        if !key.span.is_empty() {
            self.out.extend(old_flags);
            return self.out.extend_from_slice(key.span.of(self.source));
        }
        let encoding = if key.kind == StringKind::Wide { key_flag::UTF8 } else { 0 };
        self.out.extend(old_flags.map(|flags| flags & key_flag::LOCKED | encoding));
        let bytes = key.bytes();
        self.length(bytes.len());
        self.out.extend_from_slice(&bytes);
    }
}
