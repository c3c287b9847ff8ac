//! `Codec`: a format and the layers around it, as a file name such as `app.json.gz` spells them.

mod keyring;
pub mod layer;

use std::fmt;
use std::sync::Arc;

pub use self::keyring::Keyring;
use self::layer::Layer;
use super::{Bytes, Document, Format, registry};
use crate::error::{Error, Result};
use crate::limits;
use crate::value::{Delta, Value};

#[derive(Clone)]
pub struct Codec {
    pub format: &'static dyn Format,
    /// Innermost first.
    pub layers: Vec<Layer>,
}

impl Codec {
    pub fn plain(format: &'static dyn Format) -> Self {
        Self { format, layers: Vec::new() }
    }

    /// Splits `app.json.gz` into `app` and its codec.
    pub fn split_name(name: &str) -> Option<(&str, Self)> {
        let mut layers = Vec::new();
        let mut rest = name;
        loop {
            let (stem, extension) = rest.rsplit_once('.')?;
            if let Some(format) = registry::by_extension(extension) {
                return Some((stem, Self { format, layers }));
            }
            layers.insert(0, Layer::by_extension(extension)?);
            rest = stem;
        }
    }

    /// Reads a format as a flag gives it: `yaml`, `json.gz`.
    pub fn parse(name: &str) -> Result<Self> {
        let dotted = format!(".{}", name.trim_start_matches('.'));
        Self::split_name(&dotted).filter(|(stem, _)| stem.is_empty()).map(|(_, codec)| codec).ok_or_else(|| {
            let names: Vec<&str> = registry::FORMATS.iter().map(|format| format.name()).collect();
            Error::invalid(format!(
                "{name} is not a format; use one of {}, with .gz, .zst or .age after it if wanted",
                names.join(", ")
            ))
        })
    }

    pub fn is_encrypted(&self) -> bool {
        self.layers.contains(&Layer::Age)
    }

    pub fn open(&self, bytes: Bytes, keyring: &Keyring) -> Result<Arc<dyn Document>> {
        limits::check_size(bytes.len() as u64)?;
        if self.layers.is_empty() {
            return self.format.open(bytes, keyring);
        }
        let mut wrappings = Vec::new();
        let mut plain = bytes;
        for layer in self.layers.iter().rev() {
            wrappings.insert(0, plain.clone());
            if !plain.is_empty() {
                plain = layer.unwrap(&plain, keyring)?.into();
            }
        }
        let inner = self.format.open(plain, keyring)?;
        Ok(Arc::new(Layered { codec: self.clone(), keyring: keyring.clone(), wrappings, inner }))
    }

    pub fn encode(&self, value: &Value, keyring: &Keyring) -> Result<Vec<u8>> {
        let plain = self.format.encode(value, keyring)?;
        self.layers.iter().try_fold(plain, |bytes, layer| layer.wrap(&bytes, None, keyring))
    }

    /// The version after `previous` that holds `inner` under this codec's layers.
    pub fn rewrap(
        &self,
        previous: &dyn Document,
        inner: Arc<dyn Document>,
        keyring: &Keyring,
    ) -> Result<Arc<dyn Document>> {
        if self.layers.is_empty() {
            return Ok(inner);
        }
        let mut wrappings = vec![previous.bytes().clone()];
        for layer in self.layers[1..].iter().rev() {
            let outer = &wrappings[0];
            wrappings.insert(0, if outer.is_empty() { Bytes::new() } else { layer.unwrap(outer, keyring)?.into() });
        }
        Layered { codec: self.clone(), keyring: keyring.clone(), wrappings, inner: inner.clone() }.holding(inner)
    }
}

impl PartialEq for Codec {
    fn eq(&self, other: &Self) -> bool {
        self.format.name() == other.format.name() && self.layers == other.layers
    }
}

impl fmt::Display for Codec {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(self.format.name())?;
        self.layers.iter().try_for_each(|layer| write!(out, ".{}", layer.extension()))
    }
}

impl fmt::Debug for Codec {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, out)
    }
}

struct Layered {
    codec: Codec,
    keyring: Keyring,
    /// What each layer gave, innermost first; never empty.
    wrappings: Vec<Bytes>,
    inner: Arc<dyn Document>,
}

impl Layered {
    fn holding(&self, inner: Arc<dyn Document>) -> Result<Arc<dyn Document>> {
        limits::check_size(inner.bytes().len() as u64)?;
        let mut wrappings: Vec<Bytes> = Vec::new();
        for (layer, previous) in self.codec.layers.iter().zip(&self.wrappings) {
            let previous = Some(previous.as_ref()).filter(|bytes| !bytes.is_empty());
            wrappings.push(layer.wrap(wrappings.last().unwrap_or(inner.bytes()), previous, &self.keyring)?.into());
        }
        Ok(Arc::new(Self { codec: self.codec.clone(), keyring: self.keyring.clone(), wrappings, inner }))
    }
}

impl Document for Layered {
    fn bytes(&self) -> &Bytes {
        self.wrappings.last().unwrap_or(self.inner.bytes())
    }

    fn value(&self) -> &Value {
        self.inner.value()
    }

    fn edit(&self, delta: &Delta) -> Result<Arc<dyn Document>> {
        self.holding(self.inner.edit(delta)?)
    }

    fn warnings(&self) -> &[String] {
        self.inner.warnings()
    }

    fn payload_format(&self) -> Option<&'static dyn Format> {
        self.inner.payload_format()
    }

    fn is_secret(&self) -> bool {
        self.codec.is_encrypted() || self.inner.is_secret()
    }

    fn unlayered(&self) -> Option<Arc<dyn Document>> {
        Some(self.inner.clone())
    }
}
