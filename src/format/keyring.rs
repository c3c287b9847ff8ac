//! `Keyring`: the secrets a mount or a conversion was given, which `cli` reads from files, and the
//! envelope that goes with Data::Serializer's.

use std::sync::Arc;

use crate::value::Text;

#[derive(Clone, Default)]
pub struct Keyring {
    /// For Data::Serializer's ciphers, from `--secret-file`.
    pub secret: Option<Arc<[u8]>>,
    /// From `--envelope`.
    pub envelope: Option<Arc<EnvelopeChoice>>,
    /// The text of each age identity file, from `--identity`.
    pub identities: Arc<[String]>,
    /// The age public keys to encrypt to, from `--recipient` and `--recipients-file`.
    pub recipients: Arc<[String]>,
}

/// How Data::Serializer data is written anew, and read if it has no token.
#[derive(Clone)]
pub struct EnvelopeChoice {
    /// Serializer, cipher, digester, encoding and compressor.
    pub(crate) names: [Text; 5],
    pub(crate) has_token: bool,
}
