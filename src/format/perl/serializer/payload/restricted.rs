//! `Restricted`: a common format as a Perl module has it that cannot read all of it. Whatever the
//! module would misread or fail on is refused.

use std::sync::Arc;

use crate::error::{Error, Result};
use crate::format::json::Json;
use crate::format::phpser::PhpSer;
use crate::format::{Bytes, Document, Format, Keyring};
use crate::value::{Delta, Step, Value};

pub(super) const SYCK_JSON: Restricted = Restricted {
    format: &Json,
    // It does not read `\u` escapes.
    accepts: |scalar, is_utf8| {
        let needs_escape = |own: char| (own < ' ' && !"\t\n\r\u{8}\u{C}".contains(own)) || (own > '\u{FF}' && !is_utf8);
        !matches!(scalar, Value::String(text) if text.contains(needs_escape))
    },
    refusal: "JSON::Syck cannot hold control characters, or text beyond Latin-1 in a Latin-1 file",
};

pub(super) const PERL_PHP: Restricted = Restricted {
    format: &PhpSer,
    accepts: |scalar, _| !matches!(scalar, Value::Float(digits) if digits.contains(char::is_alphabetic)),
    refusal: "PHP::Serialization cannot hold a number that is infinite or has an exponent; store it as a string",
};

#[derive(Clone, Copy)]
pub(super) struct Restricted {
    format: &'static dyn Format,
    /// Takes a scalar or a key, and whether the file is in UTF-8.
    accepts: fn(&Value, bool) -> bool,
    refusal: &'static str,
}

impl Restricted {
    fn check(&self, value: &Value, is_utf8: bool) -> Result<()> {
        if !(self.accepts)(value, is_utf8) {
            return Err(Error::invalid(self.refusal));
        }
        value.children().try_for_each(|(step, child)| {
            let key = if let Step::Key(key) = &step { Value::String(key.clone()) } else { Value::Null };
            self.check(&key, is_utf8).and_then(|()| self.check(child, is_utf8)).map_err(|error| error.under(step))
        })
    }
}

impl Format for Restricted {
    fn extensions(&self) -> &'static [&'static str] {
        self.format.extensions()
    }

    fn open(&self, bytes: Bytes, keyring: &Keyring) -> Result<Arc<dyn Document>> {
        Ok(Arc::new(RestrictedDocument { inner: self.format.open(bytes, keyring)?, rules: *self }))
    }

    fn encode(&self, value: &Value, keyring: &Keyring) -> Result<Vec<u8>> {
        self.check(value, true)?;
        self.format.encode(value, keyring)
    }

    fn has_classes(&self) -> bool {
        self.format.has_classes()
    }

    fn complete_length(&self, text: &[u8]) -> Option<usize> {
        self.format.complete_length(text)
    }
}

struct RestrictedDocument {
    inner: Arc<dyn Document>,
    rules: Restricted,
}

impl Document for RestrictedDocument {
    fn bytes(&self) -> &Bytes {
        self.inner.bytes()
    }

    fn value(&self) -> &Value {
        self.inner.value()
    }

    fn edit(&self, delta: &Delta) -> Result<Arc<dyn Document>> {
        let inner = self.inner.edit(delta)?;
        self.rules.check(inner.value(), std::str::from_utf8(inner.bytes()).is_ok())?;
        Ok(Arc::new(Self { inner, rules: self.rules }))
    }

    fn warnings(&self) -> &[String] {
        self.inner.warnings()
    }
}
