use crate::error::{Error, Result};
use crate::format::{Bytes, Document, Format, Keyring};
use crate::value::Value;
use std::sync::Arc;
pub struct Toml;
impl Format for Toml {
    fn extensions(&self) -> &'static [&'static str] {
        &["toml"]
    }
    fn open(&self, _: Bytes, _: &Keyring) -> Result<Arc<dyn Document>> {
        Err(Error::invalid("this format is not built yet"))
    }
    fn encode(&self, _: &Value, _: &Keyring) -> Result<Vec<u8>> {
        Err(Error::invalid("this format is not built yet"))
    }
}
