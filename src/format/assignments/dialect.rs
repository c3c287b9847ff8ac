//! `Dialect`: a `Syntax` as a format that `--as` can name.

use std::sync::Arc;

use super::document::Assignments;
use super::flat::{self, Flattened};
use super::syntax::Syntax;
use crate::error::Result;
use crate::format::text::Charset;
use crate::format::{Bytes, Claim, Document, Format, Keyring};
use crate::value::{Delta, Value};

pub struct Dialect {
    pub(super) names: &'static [&'static str],
    pub(super) family: &'static str,
    pub(super) syntax: &'static dyn Syntax,
}

impl Dialect {
    /// Whether `bytes` hold a key or section, and nothing but those, comments and directives.
    pub(crate) fn explains(&self, bytes: &Bytes, charset: Option<Charset>) -> bool {
        Assignments::read(self.syntax, bytes.clone(), charset)
            .is_ok_and(|document| document.outline.unknown.is_empty() && document.value().child_count() > 0)
    }
}

impl Format for Dialect {
    fn extensions(&self) -> &'static [&'static str] {
        self.names
    }

    fn has_types(&self) -> bool {
        false
    }

    fn family(&self) -> &'static str {
        self.family
    }

    fn open(&self, bytes: Bytes, keyring: &Keyring) -> Result<Arc<dyn Document>> {
        self.open_in(bytes, None, keyring)
    }

    fn open_in(&self, bytes: Bytes, charset: Option<Charset>, _: &Keyring) -> Result<Arc<dyn Document>> {
        Assignments::open(self.syntax, bytes, charset)
    }

    /// Data in a shape that the dialect has is written so, and any other is flattened.
    fn encode(&self, value: &Value, keyring: &Keyring) -> Result<Vec<u8>> {
        let empty = self.open(Bytes::new(), keyring)?;
        let write = |value: Value| empty.edit(&Delta::Replace(value)).map(|document| document.bytes().to_vec());
        write(value.clone()).or_else(|_| write(Flattened::new(self.syntax, value, true)?.to_value()))
    }

    fn claim(&self) -> Claim {
        Claim::IfItOpens
    }

    fn approximate(&self, value: &Value) -> Value {
        flat::approximate(self.syntax, value)
    }
}
