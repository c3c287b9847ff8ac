//! `Serializer`: a file that holds one Data::Serializer `Envelope`. `payload` lists the formats that
//! can be inside; the document here opens one and seals each edited version the same way again.

mod cipher;
mod compressor;
mod envelope;
mod faults;
mod payload;

use std::sync::Arc;

pub use envelope::Envelope;

use super::dumper::Dumper;
use crate::error::{Error, Result};
use crate::format::{Bytes, Document, Format, Keyring};
use crate::limits;
use crate::value::{Delta, Value};

pub struct Serializer;

impl Format for Serializer {
    fn extensions(&self) -> &'static [&'static str] {
        &["serializer"]
    }

    fn has_types(&self) -> bool {
        false
    }

    fn open(&self, bytes: Bytes, keyring: &Keyring) -> Result<Arc<dyn Document>> {
        if bytes.is_empty() {
            let envelope = Envelope::with_defaults(keyring);
            let payload = envelope.payload()?;
            let inner = payload.format.open(payload.encode(&Value::empty_map())?.into(), keyring)?;
            return Ok(Arc::new(Sealed { bytes, envelope, line_end: b"\n", inner, keyring: keyring.clone() }));
        }
        let envelope = Envelope::of_stored(&bytes, keyring).ok_or_else(|| {
            Error::invalid("it does not start with a Data::Serializer token; name its settings with --envelope")
        })?;
        if envelope.has_more_records(&bytes) {
            return Err(Error::invalid("it holds more than one line; name it *.log or pass --log if it is a log"));
        }
        let (inner, line_end) = envelope.open_stored(&bytes, keyring)?;
        Ok(Arc::new(Sealed { bytes, envelope, line_end, inner, keyring: keyring.clone() }))
    }

    fn encode(&self, value: &Value, keyring: &Keyring) -> Result<Vec<u8>> {
        let envelope = Envelope::with_defaults(keyring);
        Ok([envelope.seal(&envelope.payload()?.encode(value)?, keyring)?, vec![b'\n']].concat())
    }

    /// With the same serializer, the text inside only changes its envelope, so sharing is kept.
    fn copy(&self, bytes: &[u8], keyring: &Keyring) -> Result<Option<Vec<u8>>> {
        if keyring.envelope.is_none() {
            return Ok(Some(bytes.to_vec()));
        }
        let new = Envelope::with_defaults(keyring);
        let Some(old) =
            Envelope::of_stored(bytes, keyring).filter(|old| !bytes.is_empty() && old.has_serializer_of(&new))
        else {
            return Ok(None);
        };
        Ok(Some([new.seal(old.open_stored(bytes, keyring)?.0.bytes(), keyring)?, vec![b'\n']].concat()))
    }

    fn has_signature(&self, head: &[u8]) -> bool {
        Envelope::of_line(head).is_some_and(|envelope| !envelope.has_more_records(head))
    }

    fn approximate(&self, value: &Value) -> Value {
        Dumper.approximate(value)
    }

    fn approximate_with(&self, value: &Value, keyring: &Keyring) -> Value {
        Envelope::with_defaults(keyring).approximate(value)
    }

    fn has_classes(&self) -> bool {
        true
    }

    fn complete_length(&self, text: &[u8]) -> Option<usize> {
        Envelope::of_line(text)?.stored_length(text)
    }

    /// Without a token only the encoding shows a record, which is then the file's one line.
    fn is_old_tail(&self, head: &[u8], tail: &[u8]) -> bool {
        let is_encoded = |line: &[u8]| line.iter().all(|byte| byte.is_ascii_alphanumeric() || b"+/=".contains(byte));
        head.strip_suffix(b"\n").is_some_and(|line| !line.is_empty() && line.len() % 2 == 0 && is_encoded(line))
            && is_encoded(tail.strip_suffix(b"\n").unwrap_or(tail))
    }
}

struct Sealed {
    bytes: Bytes,
    envelope: Envelope,
    line_end: &'static [u8],
    inner: Arc<dyn Document>,
    keyring: Keyring,
}

impl Document for Sealed {
    fn bytes(&self) -> &Bytes {
        &self.bytes
    }

    fn value(&self) -> &Value {
        self.inner.value()
    }

    fn exported(&self) -> Result<Value> {
        self.inner.exported()
    }

    fn edit(&self, delta: &Delta) -> Result<Arc<dyn Document>> {
        let inner = self.inner.edit(delta)?;
        let mut bytes = self.envelope.seal(inner.bytes(), &self.keyring)?;
        bytes.extend_from_slice(self.line_end);
        limits::check_size(bytes.len() as u64)?;
        let (envelope, keyring) = (self.envelope.clone(), self.keyring.clone());
        Ok(Arc::new(Self { bytes: bytes.into(), envelope, line_end: self.line_end, inner, keyring }))
    }

    fn warnings(&self) -> &[String] {
        // They may name keys, and they go to the daemon's log.
        if self.is_secret() { &[] } else { self.inner.warnings() }
    }

    fn payload_format(&self) -> Option<&'static dyn Format> {
        self.envelope.payload().ok().map(|payload| payload.format)
    }

    fn is_secret(&self) -> bool {
        self.envelope.is_encrypted()
    }
}
