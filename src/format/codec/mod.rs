//! `Codec`: a format and the layers around it, as a file name such as `app.json.gz` spells them.

pub mod layer;

use std::fmt;
use std::sync::Arc;

use self::layer::Layer;
use super::text::Charset;
use super::{Bytes, Document, Format, Keyring, PrefixCheck, registry};
use crate::error::{Error, Result};
use crate::limits;
use crate::value::{Delta, Value};

#[derive(Clone)]
pub struct Codec {
    pub format: &'static dyn Format,
    /// Innermost first.
    pub layers: Vec<Layer>,
    /// The encoding that was named for its text.
    pub charset: Option<Charset>,
}

impl Codec {
    pub fn plain(format: &'static dyn Format) -> Self {
        Self { format, layers: Vec::new(), charset: None }
    }

    /// Splits `app.json.gz` into `app` and its codec.
    pub fn split_name(name: &str) -> Option<(&str, Self)> {
        let (rest, layers) = Layer::split_name(name);
        let (stem, extension) = rest.rsplit_once('.')?;
        Some((stem, Self { layers, ..Self::plain(registry::by_extension(extension)?) }))
    }

    /// Reads a format or dialect as a flag gives it: `yaml`, `json.gz`, `systemd`.
    pub fn parse(name: &str) -> Result<Self> {
        let (format, layers) = Layer::split_name(name.trim_start_matches('.'));
        let format = registry::by_name(format).ok_or_else(|| {
            let names: Vec<&str> = registry::all().map(|format| format.name()).collect();
            Error::invalid(format!(
                "{name} is not a format; use one of {}, with .gz, .zst or .age after it if wanted",
                names.join(", ")
            ))
        })?;
        Ok(Self { layers, ..Self::plain(format) })
    }

    /// As `parse`, for a codec that a file's extension can stand for.
    pub fn parse_extension(name: &str) -> Result<Self> {
        let codec = Self::parse(name)?;
        registry::by_extension(codec.format.name()).map(|_| codec).ok_or_else(|| {
            Error::invalid(format!("a file in {name} is an ordinary file; write one, and use FILE.keys for its keys"))
        })
    }

    /// As its name, but for a dialect with the extension of its family.
    pub fn to_extension(&self) -> String {
        Self { format: registry::by_extension(self.format.family()).unwrap_or(self.format), ..self.clone() }.to_string()
    }

    /// The name and the encoding, for `from_record` to read back.
    pub(crate) fn to_record(&self) -> String {
        self.charset.map_or_else(|| self.to_string(), |charset| format!("{self};{}", charset.to_record()))
    }

    pub(crate) fn from_record(record: &str) -> Result<Self> {
        let Some((name, charset)) = record.split_once(';') else { return Self::parse(record) };
        Ok(Self { charset: Some(Charset::from_record(charset)?), ..Self::parse(name)? })
    }

    /// The second byte of an East Asian character can look like a backslash, so such text is
    /// checked only once it is whole.
    pub fn prefix_check(&self) -> Option<Box<dyn PrefixCheck>> {
        self.format.prefix_check().filter(|_| self.layers.is_empty() && self.charset.is_none())
    }

    /// `view` in this codec's dialect and encoding, if it names this format and so shows its text.
    pub fn own_form_of(&self, view: &Self) -> Option<Self> {
        let is_own = [self.format.name(), self.format.family()].contains(&view.format.name());
        is_own.then(|| Self { layers: view.layers.clone(), ..self.clone() })
    }

    pub fn is_encrypted(&self) -> bool {
        self.layers.contains(&Layer::Age)
    }

    pub fn open(&self, bytes: Bytes, keyring: &Keyring) -> Result<Arc<dyn Document>> {
        limits::check_size(bytes.len() as u64)?;
        if self.layers.is_empty() {
            return self.format.open_in(bytes, self.charset, keyring);
        }
        let mut wrappings = Vec::new();
        let mut plain = bytes;
        for layer in self.layers.iter().rev() {
            wrappings.insert(0, plain.clone());
            if !plain.is_empty() {
                plain = layer.unwrap(&plain, keyring)?.into();
            }
        }
        let inner = self.format.open_in(plain, self.charset, keyring)?;
        Ok(Arc::new(Layered { codec: self.clone(), keyring: keyring.clone(), wrappings, inner }))
    }

    pub fn encode(&self, value: &Value, keyring: &Keyring) -> Result<Vec<u8>> {
        if !self.format.has_tags() {
            value.check_untagged()?;
        }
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
        self.format.name() == other.format.name() && self.layers == other.layers && self.charset == other.charset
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

    fn exported(&self) -> Result<Value> {
        self.inner.exported()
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

    fn lacks_short_lists(&self) -> bool {
        self.inner.lacks_short_lists()
    }

    fn is_secret(&self) -> bool {
        self.codec.is_encrypted() || self.inner.is_secret()
    }

    fn unlayered(&self) -> Option<Arc<dyn Document>> {
        Some(self.inner.clone())
    }
}
