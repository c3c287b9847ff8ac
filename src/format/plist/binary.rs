//! Binary property lists: a table of objects that refer to each other by number. Every offset
//! depends on all that comes before it, so an edit writes the file anew.

use std::collections::HashMap;
use std::sync::Arc;

use super::{date, numbers};
use crate::error::{Error, Result};
use crate::format::{Bytes, Document};
use crate::limits::{self, Expansion};
use crate::value::{Delta, Map, Text, Value, portable};

const MAGIC: &[u8] = b"bplist00";
const TRAILER_BYTES: usize = 32;
/// Apple's own spelling in XML for an archive's reference to one of its objects.
const UID_KEY: &str = "CF$UID";

pub struct BinaryPlist {
    bytes: Bytes,
    value: Value,
    /// Each date as it is stored, which is more exact than its text.
    dates: HashMap<Text, f64>,
}

fn damaged() -> Error {
    Error::invalid("the binary property list is cut off or damaged")
}

fn number(bytes: &[u8]) -> u128 {
    bytes.iter().fold(0, |number, byte| number << 8 | u128::from(*byte))
}

fn index(bytes: &[u8]) -> Result<usize> {
    number(bytes).try_into().map_err(|_| damaged())
}

/// Takes `count` pieces of `width` bytes from the front of `rest`.
fn take<'a>(rest: &mut &'a [u8], count: usize, width: usize) -> Result<&'a [u8]> {
    count.checked_mul(width).and_then(|length| rest.split_off(..length)).ok_or_else(damaged)
}

/// An object, and what it amounts to with all that it refers to.
#[derive(Clone)]
struct Object {
    value: Value,
    values: usize,
    bytes: usize,
    depth: usize,
}

struct Reader<'a> {
    file: &'a [u8],
    offsets: &'a [u8],
    offset_width: usize,
    reference_width: usize,
    /// By offset, since many numbers can lead to one object.
    read: HashMap<usize, Object>,
    /// How many bytes the objects may still take. In a sound file they do not overlap.
    unread: usize,
    expansion: Expansion,
    dates: HashMap<Text, f64>,
}

impl Reader<'_> {
    /// `depth` counts the containers around the object, and so stops a cycle.
    fn object(&mut self, reference: &[u8], depth: usize) -> Result<Object> {
        let mut offsets = self.offsets;
        take(&mut offsets, index(reference)?, self.offset_width)?;
        let offset = index(take(&mut offsets, 1, self.offset_width)?)?;
        if let Some(shared) = self.read.get(&offset) {
            limits::check_depth(depth + shared.depth)?;
            // Writers share every repeated key and scalar, which costs a reference each.
            self.expansion.add(shared.values - 1, shared.bytes)?;
            return Ok(shared.clone());
        }
        let mut rest = self.file.get(offset..).ok_or_else(damaged)?;
        let marker = take(&mut rest, 1, 1)?[0];
        let object = if matches!(marker >> 4, 0xA | 0xD) {
            let count = count(marker, &mut rest)?;
            let references = take(&mut rest, count, self.reference_width * if marker >> 4 == 0xD { 2 } else { 1 })?;
            self.container(marker >> 4 == 0xD, references, depth + 1)?
        } else {
            let value = self.scalar(marker, &mut rest)?;
            Object { values: 1, bytes: value.scalar_bytes().len(), depth: value.depth(), value }
        };
        self.unread = self.unread.checked_sub(self.file.len() - offset - rest.len()).ok_or_else(damaged)?;
        limits::check_depth(depth + object.depth)?;
        self.read.insert(offset, object.clone());
        Ok(object)
    }

    fn container(&mut self, is_map: bool, references: &[u8], depth: usize) -> Result<Object> {
        limits::check_depth(depth)?;
        let (mut whole, mut items) = (Object { value: Value::Null, values: 1, bytes: 0, depth: 1 }, Vec::new());
        for reference in references.chunks(self.reference_width) {
            let child = self.object(reference, depth)?;
            (whole.values, whole.bytes) = (whole.values + child.values, whole.bytes + child.bytes);
            whole.depth = whole.depth.max(child.depth + 1);
            items.push(child.value);
        }
        if !is_map {
            return Ok(Object { value: Value::List(items.into()), ..whole });
        }
        let values = items.split_off(items.len() / 2);
        let entries = items.into_iter().zip(values).map(|entry| match entry {
            (Value::String(key), value) => Ok((key, value)),
            _ => Err(Error::invalid("a key in the property list is not a string")),
        });
        Ok(Object { value: Value::Map(entries.collect::<Result<Map>>()?), ..whole })
    }

    fn scalar(&mut self, marker: u8, rest: &mut &[u8]) -> Result<Value> {
        let low = usize::from(marker & 0xF);
        Ok(match marker {
            0x00 => Value::Null,
            0x08 | 0x09 => Value::Bool(marker == 0x09),
            0x13 => Value::integer(number(take(rest, 1, 8)?) as i64),
            0x10..=0x14 => Value::integer(number(take(rest, 1, 1 << low)?) as i128),
            0x22 => Value::float(f32::from_bits(number(take(rest, 1, 4)?) as u32).into()),
            0x23 => Value::float(f64::from_bits(number(take(rest, 1, 8)?) as u64)),
            0x33 => {
                let seconds = f64::from_bits(number(take(rest, 1, 8)?) as u64);
                let text = Text::from(date::to_text(seconds)?);
                self.dates.insert(text.clone(), seconds);
                Value::DateTime(text)
            }
            0x40..=0x6F => {
                let length = count(marker, rest)?;
                let bytes = take(rest, length, if marker >= 0x60 { 2 } else { 1 })?;
                let units = || Vec::from_iter(bytes.chunks(2).map(|pair| number(pair) as u16));
                match marker >> 4 {
                    4 => Value::Bytes(bytes.into()),
                    5 => Value::string(std::str::from_utf8(bytes).map_err(|_| damaged())?),
                    _ => Value::string(String::from_utf16(&units()).map_err(|_| damaged())?),
                }
            }
            0x80..=0x87 => {
                Value::Map(Map::from_iter([(UID_KEY, Value::integer(number(take(rest, 1, low + 1)?) as u64))]))
            }
            _ => {
                return Err(Error::invalid(format!(
                    "the property list has an object of the unknown kind {marker:#04x}"
                )));
            }
        })
    }
}

/// The length in a marker, or after it if it is large.
fn count(marker: u8, rest: &mut &[u8]) -> Result<usize> {
    if marker & 0xF < 0xF {
        return Ok((marker & 0xF).into());
    }
    match take(rest, 1, 1)?[0] {
        width @ 0x10..=0x13 => index(take(rest, 1, 1 << (width & 0xF))?),
        _ => Err(damaged()),
    }
}

impl BinaryPlist {
    pub fn open(bytes: Bytes) -> Result<Self> {
        if !bytes.starts_with(MAGIC) {
            return Err(Error::invalid("only version 00 of binary property lists can be read"));
        }
        let (file, trailer) = bytes.split_last_chunk::<TRAILER_BYTES>().ok_or_else(damaged)?;
        let (offset_width, reference_width) = (usize::from(trailer[6]), usize::from(trailer[7]));
        let table = file
            .get(index(&trailer[24..])?..)
            .filter(|_| [offset_width, reference_width].iter().all(|width| (1..=8).contains(width)));
        let offsets = take(&mut table.ok_or_else(damaged)?, index(&trailer[8..16])?, offset_width)?;
        let mut reader = Reader {
            file,
            offsets,
            offset_width,
            reference_width,
            read: HashMap::new(),
            unread: file.len(),
            expansion: Expansion::default(),
            dates: HashMap::new(),
        };
        let value = reader.object(&trailer[16..24], 0)?.value;
        Ok(Self { dates: reader.dates, bytes: bytes.clone(), value })
    }
}

impl Document for BinaryPlist {
    fn bytes(&self) -> &Bytes {
        &self.bytes
    }

    fn value(&self) -> &Value {
        &self.value
    }

    fn edit(&self, delta: &Delta) -> Result<Arc<dyn Document>> {
        let mut writer = Writer { objects: Vec::new(), scalars: HashMap::new(), dates: &self.dates };
        let root = writer.add(&delta.apply(&self.value)?, 0)?;
        Ok(Arc::new(Self::open(writer.finish(root).into())?))
    }
}

struct Writer<'a> {
    /// Each object's own bytes, and the numbers of the objects in it.
    objects: Vec<(Vec<u8>, Vec<usize>)>,
    scalars: HashMap<Vec<u8>, usize>,
    dates: &'a HashMap<Text, f64>,
}

/// The fewest bytes, of 1, 2, 4 or 8, that hold `number`.
fn width_for(number: u64) -> usize {
    (8 - number.leading_zeros() as usize / 8).next_power_of_two()
}

fn big_endian(number: u64, width: usize) -> Vec<u8> {
    number.to_be_bytes()[8 - width..].to_vec()
}

fn marked(marker: u8, bytes: &[u8]) -> Vec<u8> {
    [&[marker], bytes].concat()
}

fn integer(number: i128) -> Vec<u8> {
    let width = i64::try_from(number).map_or(16, |number| width_for(number as u64));
    marked(0x10 | width.ilog2() as u8, &number.to_be_bytes()[16 - width..])
}

fn counted(kind: u8, count: usize, bytes: &[u8]) -> Vec<u8> {
    let head = if count < 0xF { vec![kind | count as u8] } else { marked(kind | 0xF, &integer(count as i128)) };
    [&head, bytes].concat()
}

fn uid(map: &Map) -> Option<u64> {
    let Some(Value::Integer(digits)) = map.get(UID_KEY).filter(|_| map.len() == 1) else { return None };
    digits.parse().ok()
}

impl Writer<'_> {
    fn add(&mut self, value: &Value, depth: usize) -> Result<usize> {
        limits::check_depth(depth)?;
        let plain = portable::wrap_object(value);
        let value = plain.as_ref().unwrap_or(value);
        let mut inside = Vec::new();
        let own = match value {
            Value::List(list) => counted(0xA0, list.len(), &[]),
            Value::Map(map) if uid(map).is_none() => {
                for (key, _) in map.iter() {
                    inside.push(self.add(&Value::String(key.clone()), depth)?);
                }
                counted(0xD0, map.len(), &[])
            }
            _ => {
                let (own, next) = (self.scalar(value)?, self.objects.len());
                let number = *self.scalars.entry(own.clone()).or_insert(next);
                self.objects.extend((number == next).then_some((own, inside)));
                return Ok(number);
            }
        };
        for (step, child) in value.children() {
            inside.push(self.add(child, depth + 1).map_err(|error| error.under(step))?);
        }
        self.objects.push((own, inside));
        Ok(self.objects.len() - 1)
    }

    fn scalar(&self, value: &Value) -> Result<Vec<u8>> {
        Ok(match value {
            Value::Null => vec![0],
            Value::Bool(flag) => vec![0x08 | u8::from(*flag)],
            Value::Integer(digits) => integer(numbers::integer(digits)?),
            Value::Float(digits) => marked(0x23, &numbers::real(digits)?.to_be_bytes()),
            Value::DateTime(text) => marked(
                0x33,
                &self.dates.get(text).map_or_else(|| date::to_seconds(text), |exact| Ok(*exact))?.to_be_bytes(),
            ),
            Value::Bytes(bytes) => counted(0x40, bytes.len(), bytes),
            Value::String(text) if text.is_ascii() => counted(0x50, text.len(), text.as_bytes()),
            Value::String(text) => {
                let bytes = Vec::from_iter(text.encode_utf16().flat_map(u16::to_be_bytes));
                counted(0x60, bytes.len() / 2, &bytes)
            }
            Value::Map(map) => {
                let number = uid(map).ok_or_else(Delta::misfit)?;
                marked(0x7F + width_for(number) as u8, &big_endian(number, width_for(number)))
            }
            _ => return Err(Error::invalid("a property list cannot hold this kind of value")),
        })
    }

    fn finish(self, root: usize) -> Vec<u8> {
        let (mut file, mut offsets) = (MAGIC.to_vec(), Vec::new());
        let (count, reference_width) = (self.objects.len(), width_for(self.objects.len() as u64));
        for (own, inside) in self.objects {
            offsets.push(file.len() as u64);
            file.extend(own);
            file.extend(inside.into_iter().flat_map(|number| big_endian(number as u64, reference_width)));
        }
        let (table, offset_width) = (file.len(), width_for(file.len() as u64));
        file.extend(offsets.into_iter().flat_map(|offset| big_endian(offset, offset_width)));
        file.extend([0, 0, 0, 0, 0, 0, offset_width as u8, reference_width as u8]);
        file.extend([count, root, table].iter().flat_map(|number| (*number as u64).to_be_bytes()));
        file
    }
}
