//! YAML as a large file is read and edited, which inputs of a few kilobytes would otherwise never be.

use std::sync::Arc;

use persistfs::error::Result;
use persistfs::format::yaml::{Grain, Yaml, open_by};
use persistfs::format::{Bytes, Document, Format, Keyring};
use persistfs::value::Value;

pub struct YamlInParts;

impl Format for YamlInParts {
    fn extensions(&self) -> &'static [&'static str] {
        &["yaml-parts"]
    }

    fn family(&self) -> &'static str {
        "yaml"
    }

    fn open(&self, bytes: Bytes, _: &Keyring) -> Result<Arc<dyn Document>> {
        open_by(Grain::Finest, bytes, None)
    }

    fn encode(&self, value: &Value, keyring: &Keyring) -> Result<Vec<u8>> {
        Yaml.encode(value, keyring)
    }

    fn has_tags(&self) -> bool {
        true
    }
}
