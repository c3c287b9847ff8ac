//! MessagePack. A timestamp is a date and time in UTC, and any other extension type is a map of
//! `__EXT__` (its number) and `__DATA__` (its bytes).

use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use rmp::{Marker, encode};

use crate::error::{Error, Result};
use crate::format::packed::{self, Grammar, Input, Token};
use crate::format::{Bytes, Document, Format, Keyring};
use crate::limits;
use crate::value::{Map, Tagged, Value};

const EXT_KEY: &str = "__EXT__";
const DATA_KEY: &str = "__DATA__";
const TIMESTAMP: i8 = -1;
/// The start of the year 10000, which RFC 3339 cannot spell.
const END_OF_TIME: u64 = 253_402_300_800;

pub struct MsgPack;

impl Format for MsgPack {
    fn extensions(&self) -> &'static [&'static str] {
        &["msgpack"]
    }

    fn open(&self, bytes: Bytes, _: &Keyring) -> Result<Arc<dyn Document>> {
        packed::open(&Self, bytes)
    }

    fn encode(&self, value: &Value, _: &Keyring) -> Result<Vec<u8>> {
        packed::encode(self, value)
    }

    fn approximate(&self, value: &Value) -> Value {
        packed::approximate(self, value)
    }
}

fn big_endian(bytes: &[u8]) -> u64 {
    bytes.iter().fold(0, |number, byte| number << 8 | u64::from(*byte))
}

/// The number that follows `marker`, or that is part of it: a value, a length or a count.
fn argument(marker: Marker, input: &mut Input) -> Result<u64> {
    use Marker::*;
    let width = match marker {
        FixPos(own) | FixMap(own) | FixArray(own) | FixStr(own) => return Ok(own.into()),
        FixExt1 | FixExt2 | FixExt4 | FixExt8 | FixExt16 => return Ok(1 << (marker.to_u8() - FixExt1.to_u8())),
        FixNeg(_) | Null | Reserved | False | True => 0,
        U8 | I8 | Str8 | Bin8 | Ext8 => 1,
        U16 | I16 | Str16 | Bin16 | Ext16 | Array16 | Map16 => 2,
        U32 | I32 | F32 | Str32 | Bin32 | Ext32 | Array32 | Map32 => 4,
        U64 | I64 | F64 => 8,
    };
    input.take(width).map(big_endian)
}

fn timestamp_text(data: &[u8]) -> Option<String> {
    let (seconds, nanoseconds) = match data.len() {
        4 | 8 => (big_endian(data) & ((1 << 34) - 1), big_endian(data) >> 34),
        12 => (big_endian(&data[4..]), big_endian(&data[..4])),
        _ => return None,
    };
    (seconds < END_OF_TIME && nanoseconds < 1_000_000_000).then(|| {
        let time = UNIX_EPOCH + Duration::from_secs(seconds) + Duration::from_nanos(nanoseconds);
        let text = humantime::format_rfc3339_nanos(time).to_string();
        format!("{}Z", text.trim_end_matches('Z').trim_end_matches('0').trim_end_matches('.'))
    })
}

/// The shortest timestamp for a time in UTC.
fn timestamp_data(text: &str) -> Option<Vec<u8>> {
    let time = humantime::parse_rfc3339(text).ok()?.duration_since(UNIX_EPOCH).ok()?;
    let (seconds, nanoseconds) = (time.as_secs(), time.subsec_nanos());
    let data = match u32::try_from(seconds) {
        Ok(seconds) if nanoseconds == 0 => seconds.to_be_bytes().to_vec(),
        _ if seconds >> 34 == 0 => (u64::from(nanoseconds) << 34 | seconds).to_be_bytes().to_vec(),
        _ => [&nanoseconds.to_be_bytes()[..], &seconds.to_be_bytes()].concat(),
    };
    // A leap second or a tenth decimal would not survive.
    let digits = |text: &str| text.replace('.', "").trim_end_matches(['Z', '0']).to_owned();
    (digits(&timestamp_text(&data)?) == digits(text)).then_some(data)
}

fn extension(kind: i8, data: &[u8]) -> Value {
    match (kind == TIMESTAMP).then(|| timestamp_text(data)).flatten() {
        Some(text) => Value::DateTime(text.into()),
        None => Value::Map(Map::from_iter([(EXT_KEY, Value::integer(kind)), (DATA_KEY, Value::Bytes(data.into()))])),
    }
}

fn as_extension(value: &Value) -> Option<(i8, Vec<u8>)> {
    match (value, packed::fields(value, [EXT_KEY, DATA_KEY])) {
        (Value::DateTime(text), _) => Some((TIMESTAMP, timestamp_data(text)?)),
        (_, Some([Value::Integer(kind), Value::Bytes(data)])) => Some((kind.parse().ok()?, data.to_vec())),
        _ => None,
    }
}

fn length(length: usize) -> Result<u32> {
    limits::check_size(length as u64).map(|()| length as u32)
}

fn written<T>(outcome: std::result::Result<T, impl ToString>) -> Result<()> {
    outcome.map(drop).map_err(|error| Error::invalid(error.to_string()))
}

impl Grammar for MsgPack {
    fn read(&self, input: &mut Input) -> Result<Token> {
        use Marker::*;
        let marker = Marker::from_u8(input.take(1)?[0]);
        let number = argument(marker, input)?;
        let length = number as usize;
        Ok(Token::Leaf(match marker {
            Reserved => return Err(input.fault("the byte 0xC1 is not MessagePack; the file is in another format")),
            FixArray(_) | Array16 | Array32 => return Ok(Token::Start { is_map: false, count: Some(length) }),
            FixMap(_) | Map16 | Map32 => return Ok(Token::Start { is_map: true, count: Some(length) }),
            Null => Value::Null,
            False | True => Value::Bool(marker == True),
            FixPos(_) | U8 | U16 | U32 | U64 => Value::integer(number),
            FixNeg(own) => Value::integer(own),
            I8 => Value::integer(number as i8),
            I16 => Value::integer(number as i16),
            I32 => Value::integer(number as i32),
            I64 => Value::integer(number as i64),
            F32 => Value::float(f32::from_bits(number as u32).into()),
            F64 => Value::float(f64::from_bits(number)),
            FixStr(_) | Str8 | Str16 | Str32 => Value::text_or_bytes(input.take(length)?),
            Bin8 | Bin16 | Bin32 => Value::Bytes(input.take(length)?.into()),
            FixExt1 | FixExt2 | FixExt4 | FixExt8 | FixExt16 | Ext8 | Ext16 | Ext32 => {
                extension(input.take(1)?[0] as i8, input.take(length)?)
            }
        }))
    }

    fn write_leaf(&self, value: &Value, out: &mut Vec<u8>) -> Result<bool> {
        if let Some((kind, data)) = as_extension(value) {
            written(encode::write_ext_meta(out, length(data.len())?, kind))?;
            out.extend(data);
            return Ok(true);
        }
        length(value.scalar_bytes().len())?;
        match value {
            Value::List(_) | Value::Map(_) => return Ok(false),
            Value::Tagged(_) => return Err(Tagged::refusal()),
            Value::Null => written(encode::write_nil(out)),
            Value::Bool(flag) => written(encode::write_bool(out, *flag)),
            Value::Integer(digits) => match (digits.parse(), digits.parse()) {
                (Ok(unsigned), _) => written(encode::write_uint(out, unsigned)),
                (_, Ok(signed)) => written(encode::write_sint(out, signed)),
                _ => Err(Error::invalid("MessagePack's integers have 64 bits; store this one as a string")),
            },
            Value::Float(digits) => written(encode::write_f64(out, packed::double(digits)?)),
            Value::String(text) | Value::DateTime(text) => written(encode::write_str(out, text)),
            Value::Bytes(bytes) => written(encode::write_bin(out, bytes)),
        }?;
        Ok(true)
    }

    fn write_start(&self, is_map: bool, count: usize, out: &mut Vec<u8>) -> Result<&'static [u8]> {
        let write = if is_map { encode::write_map_len } else { encode::write_array_len };
        written(write(out, length(count)?)).map(|()| &b""[..])
    }
}
