//! `.bin`: a magic, a version and one value as bincode of a tagged enum, which holds every `Value`
//! exactly. docs/formats/bin-format.md gives the enum. It is encoded and decoded field by field, so that no
//! second tree is built and no length is trusted before the bytes behind it are seen.

use std::sync::Arc;

use bincode::config::{self, Configuration};
use bincode::error::DecodeError;
use bincode::{Decode, Encode};

use super::{Bytes, Claim, Document, Format, Keyring};
use crate::error::{Error, Result};
use crate::limits;
use crate::value::{Delta, List, Map, Text, Type, Value, is_datetime};

const MAGIC: &[u8] = b"\x89PFSBIN\n";
const VERSION: u8 = 1;
const CONFIG: Configuration = config::standard();

/// The enum's variants, in the order of their tags.
const VARIANTS: [Type; 9] = [
    Type::Null,
    Type::Boolean,
    Type::Integer,
    Type::Float,
    Type::String,
    Type::Bytes,
    Type::DateTime,
    Type::List,
    Type::Map,
];

pub struct Bin;

fn has_magic(head: &[u8]) -> bool {
    head.starts_with(MAGIC)
}

impl Format for Bin {
    fn extensions(&self) -> &'static [&'static str] {
        &["bin"]
    }

    fn open(&self, bytes: Bytes, _: &Keyring) -> Result<Arc<dyn Document>> {
        let value = if bytes.is_empty() { Value::empty_map() } else { decode(&bytes)? };
        Ok(Arc::new(BinDocument { bytes, value }))
    }

    fn encode(&self, value: &Value, _: &Keyring) -> Result<Vec<u8>> {
        let mut out = [MAGIC, &[VERSION]].concat();
        write_value(&mut out, value, 0)?;
        Ok(out)
    }

    fn has_signature(&self, head: &[u8]) -> bool {
        has_magic(head)
    }

    fn claim(&self) -> Claim {
        Claim::IfHead(has_magic)
    }

    fn has_classes(&self) -> bool {
        true
    }
}

struct BinDocument {
    bytes: Bytes,
    value: Value,
}

impl Document for BinDocument {
    fn bytes(&self) -> &Bytes {
        &self.bytes
    }

    fn value(&self) -> &Value {
        &self.value
    }

    /// A value has one encoding, so encoding it all again leaves the untouched bytes as they were.
    fn edit(&self, delta: &Delta) -> Result<Arc<dyn Document>> {
        let keyring = Keyring::default();
        Bin.open(Bin.encode(&delta.apply(&self.value)?, &keyring)?.into(), &keyring)
    }
}

fn write_field(out: &mut Vec<u8>, field: impl Encode) -> Result<()> {
    bincode::encode_into_std_write(field, out, CONFIG).map_err(|error| Error::invalid(error.to_string()))?;
    limits::check_size(out.len() as u64)
}

fn write_value(out: &mut Vec<u8>, value: &Value, depth: usize) -> Result<()> {
    let tag = VARIANTS.iter().take_while(|variant| **variant != value.type_of()).count() as u32;
    let class = value.class().map(Text::as_str);
    limits::check_depth(depth + usize::from(value.is_container()))?;
    match value {
        Value::Null => write_field(out, tag),
        Value::Bool(flag) => write_field(out, (tag, flag)),
        Value::List(list) => {
            write_field(out, (tag, class, list.len()))?;
            let mut items = list.iter().enumerate();
            items.try_for_each(|(index, item)| write_value(out, item, depth + 1).map_err(|error| error.under(index)))
        }
        Value::Map(map) => {
            write_field(out, (tag, class, map.len()))?;
            map.iter().try_for_each(|(key, value)| {
                write_field(out, key.as_str())?;
                write_value(out, value, depth + 1).map_err(|error| error.under(key))
            })
        }
        scalar => write_field(out, (tag, scalar.scalar_bytes())),
    }
}

fn decode(bytes: &[u8]) -> Result<Value> {
    limits::check_size(bytes.len() as u64)?;
    let rest = bytes.strip_prefix(MAGIC).ok_or_else(|| {
        Error::invalid("not a persistfs .bin file, as it lacks the magic; make one with persistfs convert")
    })?;
    let mut reader = Reader { rest, length: bytes.len() };
    let version: u8 = reader.field()?;
    if version != VERSION {
        let cause = format!("this .bin file has version {version}, and only {VERSION} is known; upgrade persistfs");
        return Err(Error::invalid(cause));
    }
    let value = reader.value(0)?;
    if reader.rest.is_empty() { Ok(value) } else { Err(reader.damaged("more bytes follow the value")) }
}

struct Reader<'a> {
    rest: &'a [u8],
    /// Of the whole file.
    length: usize,
}

impl<'a> Reader<'a> {
    fn damaged(&self, cause: &str) -> Error {
        let offset = self.length - self.rest.len();
        Error::invalid(format!("damaged near byte {offset}: {cause}; restore the file or write it again"))
    }

    /// Only for types of a fixed size, which allocate nothing.
    fn field<T: Decode<()>>(&mut self) -> Result<T> {
        let (field, length) = bincode::decode_from_slice(self.rest, CONFIG).map_err(|error| match error {
            DecodeError::UnexpectedEnd { .. } => self.damaged("the file is cut off"),
            _ => self.damaged("a tag, flag or length is out of range"),
        })?;
        self.rest = &self.rest[length..];
        Ok(field)
    }

    /// A number of bytes or entries, each of which takes at least one of the bytes left.
    fn count(&mut self) -> Result<usize> {
        let count: usize = self.field()?;
        if count > self.rest.len() { Err(self.damaged("the file is cut off")) } else { Ok(count) }
    }

    fn bytes(&mut self) -> Result<&'a [u8]> {
        let count = self.count()?;
        let (bytes, rest) = self.rest.split_at(count);
        self.rest = rest;
        Ok(bytes)
    }

    fn text(&mut self) -> Result<&'a str> {
        std::str::from_utf8(self.bytes()?).map_err(|_| self.damaged("a string is not UTF-8"))
    }

    fn value(&mut self, depth: usize) -> Result<Value> {
        let tag: u32 = self.field()?;
        match *VARIANTS.get(tag as usize).ok_or_else(|| self.damaged("a value has an unknown tag"))? {
            Type::Null => Ok(Value::Null),
            Type::Boolean => self.field().map(Value::Bool),
            Type::String => self.text().map(Value::string),
            Type::Bytes => Ok(Value::Bytes(self.bytes()?.into())),
            variant @ (Type::List | Type::Map) => self.container(variant, depth + 1),
            variant => {
                let value = match self.text()? {
                    text if variant == Type::DateTime => is_datetime(text).then(|| Value::DateTime(text.into())),
                    text @ ("inf" | "-inf" | "nan") => Some(Value::Float(text.into())),
                    text => Value::number(text),
                };
                let misspelled = || self.damaged(&format!("the text of a value is no {}", variant.name()));
                value.filter(|value| value.type_of() == variant).ok_or_else(misspelled)
            }
        }
    }

    fn container(&mut self, variant: Type, depth: usize) -> Result<Value> {
        limits::check_depth(depth)?;
        let class = if self.field()? { Some(Text::from(self.text()?)) } else { None };
        let count = self.count()?;
        if variant == Type::List {
            let items = (0..count).map(|index| self.value(depth).map_err(|error| error.under(index)));
            return Ok(Value::List(items.collect::<Result<List>>()?.with_class(class)));
        }
        let mut map = Map::default().with_class(class);
        for _ in 0..count {
            let key = self.text()?;
            if map.insert(key, self.value(depth).map_err(|error| error.under(key))?).is_some() {
                return Err(self.damaged("a key appears twice").under(key));
            }
        }
        Ok(Value::Map(map))
    }
}
