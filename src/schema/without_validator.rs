//! What takes the place of `validator` in a build without the feature `schema`.

use std::path::Path;

use super::violation::Findings;
use crate::error::{Error, Result};
use crate::value::Value;

pub(super) enum Validator {}

impl Validator {
    pub fn read(_file: &Path) -> Result<Self> {
        Err(Error::needs_feature("--schema", "schema"))
    }

    pub fn examine(&self, _value: &Value) -> Findings {
        match *self {}
    }
}
