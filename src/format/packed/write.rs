//! `Writer`: new values as tokens, and edited containers around the old bytes of their children.

use std::ops::Range;

use super::read::Reader;
use super::{Grammar, Packed, TAG_KEY, TAGGED_KEY, Token, fields};
use crate::error::Result;
use crate::format::slots::{self, Slot};
use crate::limits;
use crate::value::{Delta, MapChange, Text, Value, portable};

pub fn encode(grammar: &dyn Grammar, value: &Value) -> Result<Vec<u8>> {
    let mut writer = Writer { grammar, old: None, out: Vec::new() };
    writer.value(value, 0)?;
    Ok(writer.out)
}

pub(super) fn edit(old: &Packed, delta: &Delta) -> Result<Vec<u8>> {
    let mut writer = Writer { grammar: old.grammar, old: Some(old), out: Vec::with_capacity(old.bytes.len()) };
    writer.copy(0..old.content.start);
    if old.content.is_empty() {
        writer.value(&delta.apply(&old.value)?, 0)?;
    } else {
        writer.edited(old.content.clone(), &old.value, delta, 0)?;
    }
    writer.copy(old.content.end..old.bytes.len());
    Ok(writer.out)
}

/// A child in the old file. A list item's key is null and has no bytes.
struct Stored {
    key: Value,
    key_span: Range<usize>,
    span: Range<usize>,
}

struct Writer<'a> {
    grammar: &'a dyn Grammar,
    old: Option<&'a Packed>,
    out: Vec<u8>,
}

impl<'a> Writer<'a> {
    fn old_bytes(&self) -> &'a [u8] {
        self.old.map_or(&[], |old| &old.bytes)
    }

    fn copy(&mut self, span: Range<usize>) {
        self.out.extend_from_slice(&self.old_bytes()[span]);
    }

    fn old_leaf(&self, span: &Range<usize>) -> Value {
        Reader::new(self.grammar, &self.old_bytes()[..span.end], span.start).whole().unwrap_or_default()
    }

    fn value(&mut self, value: &Value, depth: usize) -> Result<()> {
        if let Some(plain) = portable::wrap_object(value) {
            return self.value(&plain, depth);
        }
        limits::check_depth(depth + usize::from(value.is_container()))?;
        if self.grammar.write_leaf(value, &mut self.out)? {
            return Ok(());
        }
        if let Some([Value::Integer(tag), tagged]) = fields(value, [TAG_KEY, TAGGED_KEY])
            && let Ok(tag) = tag.parse()
            && self.grammar.write_tag(tag, &mut self.out)?
        {
            return self.value(tagged, depth + 1).map_err(|error| error.under(TAGGED_KEY));
        }
        let slots = slots::added(value);
        let end = self.grammar.write_start(matches!(value, Value::Map(_)), slots.len(), &mut self.out)?;
        self.children(&slots, &[], depth + 1)?;
        self.out.extend_from_slice(end);
        Ok(())
    }

    fn edited(&mut self, span: Range<usize>, old: &Value, delta: &Delta, depth: usize) -> Result<()> {
        let mut reader = Reader::new(self.grammar, self.old_bytes(), span.start);
        let token = reader.token()?;
        let head = span.start..reader.at();
        match (token, delta) {
            (Token::Start { is_map, count }, Delta::Map(_) | Delta::List(_)) => {
                let mut stored = Vec::new();
                for _ in old.children() {
                    let key_span = if is_map { reader.skip()? } else { 0..0 };
                    let key = if is_map { self.old_leaf(&key_span) } else { Value::Null };
                    stored.push(Stored { key, key_span, span: reader.skip()? });
                }
                let slots = slots::after(old, delta)?;
                if count.is_none_or(|count| count == slots.len()) {
                    self.copy(head);
                } else {
                    self.grammar.write_start(is_map, slots.len(), &mut self.out)?;
                }
                self.children(&slots, &stored, depth + 1)?;
                self.copy(reader.at()..span.end);
                Ok(())
            }
            (Token::Tag(_), Delta::Map(changes)) => match (&changes[..], fields(old, [TAG_KEY, TAGGED_KEY])) {
                ([MapChange::Edit { key, delta }], Some([_, tagged])) if key == TAGGED_KEY => {
                    self.copy(head.clone());
                    self.edited(head.end..span.end, tagged, delta, depth + 1).map_err(|error| error.under(key))
                }
                _ => self.value(&delta.apply(old)?, depth),
            },
            _ => self.value(&delta.apply(old)?, depth),
        }
    }

    fn children(&mut self, slots: &[Slot], stored: &[Stored], depth: usize) -> Result<()> {
        let key_type = stored.first().map(|first| &first.key);
        let key_type = key_type.filter(|first| stored.iter().all(|child| child.key.type_of() == first.type_of()));
        let keyed = slots.iter().enumerate().map(|(position, slot)| {
            let child = slot.index.map(|index| &stored[index]);
            let new_key = slot.key.filter(|_| child.is_none() || slot.is_renamed);
            (position, slot, child, new_key.map(|name| self.new_key(name, key_type)))
        });
        let mut keyed: Vec<(usize, &Slot, Option<&Stored>, Option<Value>)> = keyed.collect();
        if self.grammar.sorts_keys() && stored.is_sorted_by_key(|child| child.key.scalar_bytes()) {
            keyed.sort_by_cached_key(|(_, _, child, new_key)| {
                new_key
                    .as_ref()
                    .or(child.map(|child| &child.key))
                    .map(|key| key.scalar_bytes().to_vec())
                    .unwrap_or_default()
            });
        }
        for (position, slot, child, new_key) in keyed {
            let mut write = || {
                match (&new_key, child) {
                    (Some(key), _) => self.value(key, depth)?,
                    (None, Some(child)) => self.copy(child.key_span.clone()),
                    (None, None) => {}
                }
                match (child, slot.delta) {
                    (Some(child), Some(delta)) => self.edited(child.span.clone(), slot.value, delta, depth)?,
                    (Some(child), None) => self.copy(child.span.clone()),
                    (None, _) => self.value(slot.value, depth)?,
                }
                Result::Ok(())
            };
            write().map_err(|error| error.under(slot.step(position)))?;
        }
        Ok(())
    }

    /// A new key has the type that all its neighbours have, or else the one its name has elsewhere.
    fn new_key(&self, name: &Text, neighbour: Option<&Value>) -> Value {
        let elsewhere = self.old.and_then(|old| old.odd_keys.get(name)).map(|span| self.old_leaf(span));
        match (neighbour, elsewhere) {
            (Some(Value::Integer(_)), _) if name.parse::<i64>().is_ok_and(|number| number.to_string() == *name) => {
                Value::Integer(name.clone())
            }
            (_, Some(Value::Bytes(bytes))) if std::str::from_utf8(&bytes).is_err() => Value::Bytes(bytes),
            (Some(Value::Bytes(_)), _) => Value::Bytes(name.as_bytes().into()),
            (Some(Value::String(_)), _) | (_, None) => Value::String(name.clone()),
            (_, Some(key)) => key,
        }
    }
}
