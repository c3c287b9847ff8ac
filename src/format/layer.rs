//! `Layer`: compression or encryption around any format. `Codec` stacks them by file suffix.

use super::Keyring;
use crate::error::{Error, Result};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Layer {
    Gzip,
    Zstd,
    Age,
}

impl Layer {
    pub fn by_extension(extension: &str) -> Option<Self> {
        [Self::Gzip, Self::Zstd, Self::Age].into_iter().find(|layer| layer.extension().eq_ignore_ascii_case(extension))
    }

    pub fn extension(self) -> &'static str {
        match self {
            Self::Gzip => "gz",
            Self::Zstd => "zst",
            Self::Age => "age",
        }
    }

    pub fn unwrap(self, _wrapped: &[u8], _keyring: &Keyring) -> Result<Vec<u8>> {
        Err(Error::invalid("this layer is not built yet"))
    }

    /// `previous` is what this layer gave for the version being replaced.
    pub fn wrap(self, _plain: &[u8], _previous: Option<&[u8]>, _keyring: &Keyring) -> Result<Vec<u8>> {
        Err(Error::invalid("this layer is not built yet"))
    }
}
