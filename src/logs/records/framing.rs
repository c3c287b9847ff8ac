//! `Framing`: how a format holds a sequence of records, so that `decoded` can write one at a time.
//! The format itself encodes each record, as a list of one; this cuts the list away, and writes the
//! start and the end of a longer one.

use crate::error::{Error, ErrorKind, Result};
use crate::format::perl::Envelope;
use crate::format::{Format, Keyring, yaml};
use crate::value::{List, Map, Value, portable};

pub struct Framing {
    format: &'static dyn Format,
    kind: Kind,
    /// The encoding of an empty list.
    empty: Vec<u8>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Json,
    Yaml,
    Dumper,
    /// A Data::Serializer line for each record.
    Serializer,
    Bencode,
    Cbor,
    MsgPack,
    Bin,
    Storable,
    Php,
}

const KINDS: &[(&str, Kind)] = &[
    ("json", Kind::Json),
    ("yaml", Kind::Yaml),
    ("dumper", Kind::Dumper),
    ("serializer", Kind::Serializer),
    ("bencode", Kind::Bencode),
    ("cbor", Kind::Cbor),
    ("msgpack", Kind::MsgPack),
    ("bin", Kind::Bin),
    ("storable", Kind::Storable),
    ("phpser", Kind::Php),
    ("perldata", Kind::Dumper),
    ("nfreeze", Kind::Storable),
];

const CBOR_OPEN_ARRAY: u8 = 0x9F;
const CBOR_BREAK: u8 = 0xFF;

impl Kind {
    pub fn of(format: &'static dyn Format) -> Result<Self> {
        let known = KINDS.iter().find(|(name, _)| format.extensions().contains(name));
        known.map(|(_, kind)| *kind).ok_or_else(|| {
            let names: Vec<&str> = KINDS.iter().map(|(name, _)| *name).collect();
            let cause = format!("{} cannot hold a sequence of records; use one of {}", format.name(), names.join(", "));
            Error::new(ErrorKind::Unsupported, cause)
        })
    }
}

impl Framing {
    pub fn of(format: &'static dyn Format) -> Result<Self> {
        let kind = Kind::of(format)?;
        Ok(Self { format, kind, empty: format.encode(&Value::List(List::default()), &Keyring::default())? })
    }

    /// What precedes the records. `count` takes a pass over the lines, so it is called only if needed.
    pub fn opening(&self, count: impl FnOnce() -> Result<u64>) -> Result<Vec<u8>> {
        // An empty list ends in its count.
        let replacing = |width: usize, count: &[u8]| [&self.empty[..self.empty.len() - width], count].concat();
        let narrow = |count: u64| {
            u32::try_from(count)
                .map_err(|_| Error::new(ErrorKind::TooLarge, "too many records for this format; use json"))
        };
        Ok(match self.kind {
            Kind::Yaml | Kind::Serializer => Vec::new(),
            Kind::Json | Kind::Dumper => {
                self.empty.split_inclusive(|&byte| byte == b'[').take(1).flatten().copied().collect()
            }
            Kind::Bencode => b"l".to_vec(),
            Kind::Cbor => replacing(1, &[CBOR_OPEN_ARRAY]),
            Kind::MsgPack => {
                let mut opening = Vec::new();
                rmp::encode::write_array_len(&mut opening, narrow(count()?)?).map_err(std::io::Error::from)?;
                opening
            }
            Kind::Bin => {
                let count = bincode::encode_to_vec(count()?, bincode::config::standard());
                replacing(1, &count.map_err(|error| Error::invalid(error.to_string()))?)
            }
            Kind::Storable => replacing(4, &narrow(count()?)?.to_be_bytes()),
            Kind::Php => format!("a:{}:{{", count()?).into(),
        })
    }

    pub fn record(&self, index: u64, record: Value, keyring: &Keyring, out: &mut Vec<u8>) -> Result<()> {
        let record = match self.kind {
            Kind::Yaml => return yaml::encode_document(&self.format.approximate(&record), out),
            Kind::Serializer => {
                let envelope = Envelope::with_defaults(keyring);
                out.extend(envelope.encode_line(&envelope.approximate(&record), keyring)?);
                out.push(b'\n');
                return Ok(());
            }
            // Storable numbers classes from the top of the file, which one record cannot know.
            Kind::Storable => without_classes(&record),
            _ => record,
        };
        let list = self.format.encode(&self.format.approximate(&Value::List(vec![record].into())), keyring)?;
        let inside = &list[self.opening(|| Ok(1))?.len()..];
        let item = match self.kind {
            Kind::Json | Kind::Dumper => {
                out.extend((index > 0).then_some(b','));
                inside[..memchr::memrchr(b']', inside).unwrap_or(0)].trim_ascii_end()
            }
            Kind::Php => {
                out.extend(format!("i:{index};").bytes());
                &inside["i:0;".len()..inside.len() - 1]
            }
            Kind::Bencode => &inside[..inside.len() - 1],
            _ => inside,
        };
        out.extend_from_slice(item);
        Ok(())
    }

    pub fn close(&self, count: u64, out: &mut Vec<u8>) {
        match self.kind {
            Kind::Json | Kind::Dumper => {
                out.extend((count > 0).then_some(b'\n'));
                out.extend_from_slice(&self.empty[memchr::memrchr(b']', &self.empty).unwrap_or(0)..]);
            }
            Kind::Bencode => out.push(b'e'),
            Kind::Cbor => out.push(CBOR_BREAK),
            Kind::Php => out.push(b'}'),
            Kind::Yaml | Kind::Serializer | Kind::MsgPack | Kind::Bin | Kind::Storable => {}
        }
    }
}

/// `value` with each object as a map that has `__CLASS__`.
fn without_classes(value: &Value) -> Value {
    match portable::wrap_object(value).as_ref().unwrap_or(value) {
        Value::List(list) => Value::List(list.iter().map(without_classes).collect()),
        Value::Map(map) => {
            Value::Map(map.iter().map(|(key, value)| (key.clone(), without_classes(value))).collect::<Map>())
        }
        scalar => scalar.clone(),
    }
}
