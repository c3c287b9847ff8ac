//! `Framing`: how a format holds a sequence of records, so that `decoded` can write one at a time.
//! Each record is encoded by the format itself; only what goes around the records is known here.

use crate::error::{Error, ErrorKind, Result};
use crate::format::{Format, Keyring};
use crate::value::Value;

pub struct Framing {
    format: &'static dyn Format,
    kind: Kind,
}

#[derive(Clone, Copy)]
enum Kind {
    Json,
    Yaml,
}

impl Framing {
    pub fn of(format: &'static dyn Format) -> Result<Self> {
        let kind = match format.name() {
            "json" => Kind::Json,
            "yaml" => Kind::Yaml,
            name => {
                let cause = format!("{name} cannot hold a sequence of records; use json or yaml");
                return Err(Error::new(ErrorKind::Unsupported, cause));
            }
        };
        Ok(Self { format, kind })
    }

    /// `count` takes a pass over the lines, so only formats that start with the count call it.
    pub fn begin(&self, _count: impl FnOnce() -> Result<u64>, out: &mut Vec<u8>) -> Result<()> {
        if let Kind::Json = self.kind {
            out.push(b'[');
        }
        Ok(())
    }

    pub fn record(&self, index: u64, record: &Value, out: &mut Vec<u8>) -> Result<()> {
        let encoded = self.format.encode(&self.format.approximate(record), &Keyring::default())?;
        match self.kind {
            Kind::Json => {
                out.extend((index > 0).then_some(b','));
                for line in encoded.trim_ascii_end().split(|&byte| byte == b'\n') {
                    out.extend_from_slice(b"\n  ");
                    out.extend_from_slice(line);
                }
            }
            Kind::Yaml => {
                out.extend_from_slice(b"---\n");
                out.extend_from_slice(&encoded);
            }
        }
        Ok(())
    }

    pub fn end(&self, count: u64, out: &mut Vec<u8>) {
        if let Kind::Json = self.kind {
            out.extend_from_slice(if count == 0 { b"]\n" } else { b"\n]\n" });
        }
    }
}
