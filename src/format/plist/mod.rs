//! Apple's property lists, as XML and in binary. A file stays the kind that it is, and a new one is XML.

mod binary;
mod date;
mod numbers;
mod xml;

use std::sync::Arc;

use super::text::Charset;
use super::{Bytes, Claim, Document, Format, Keyring};
use crate::error::Result;
use crate::value::{Delta, Value};

pub struct Plist;

impl Format for Plist {
    fn extensions(&self) -> &'static [&'static str] {
        &["plist"]
    }

    fn open(&self, bytes: Bytes, keyring: &Keyring) -> Result<Arc<dyn Document>> {
        self.open_in(bytes, None, keyring)
    }

    fn open_in(&self, bytes: Bytes, charset: Option<Charset>, _: &Keyring) -> Result<Arc<dyn Document>> {
        match bytes.starts_with(b"bplist") {
            true => Ok(Arc::new(binary::BinaryPlist::open(bytes)?)),
            false => Ok(Arc::new(xml::XmlPlist::open(bytes, charset)?)),
        }
    }

    fn encode(&self, value: &Value, keyring: &Keyring) -> Result<Vec<u8>> {
        Ok(self.open(Bytes::new(), keyring)?.edit(&Delta::Replace(value.clone()))?.bytes().to_vec())
    }

    fn claim(&self) -> Claim {
        Claim::IfItOpens
    }
}
