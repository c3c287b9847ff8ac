use crate::error::{Error, Result};
use crate::format::{Bytes, Document, Format, Keyring};
use crate::value::Value;
use std::sync::Arc;
pub struct Dumper;
impl Format for Dumper {
    fn extensions(&self) -> &'static [&'static str] {
        &["dumper"]
    }
    fn open(&self, _: Bytes, _: &Keyring) -> Result<Arc<dyn Document>> {
        Err(Error::invalid("this format is not built yet"))
    }
    fn encode(&self, _: &Value, _: &Keyring) -> Result<Vec<u8>> {
        Err(Error::invalid("this format is not built yet"))
    }
}
pub struct Storable;
impl Format for Storable {
    fn extensions(&self) -> &'static [&'static str] {
        &["storable"]
    }
    fn open(&self, _: Bytes, _: &Keyring) -> Result<Arc<dyn Document>> {
        Err(Error::invalid("this format is not built yet"))
    }
    fn encode(&self, _: &Value, _: &Keyring) -> Result<Vec<u8>> {
        Err(Error::invalid("this format is not built yet"))
    }
}
pub struct Serializer;
impl Format for Serializer {
    fn extensions(&self) -> &'static [&'static str] {
        &["serializer"]
    }
    fn open(&self, _: Bytes, _: &Keyring) -> Result<Arc<dyn Document>> {
        Err(Error::invalid("this format is not built yet"))
    }
    fn encode(&self, _: &Value, _: &Keyring) -> Result<Vec<u8>> {
        Err(Error::invalid("this format is not built yet"))
    }
}
