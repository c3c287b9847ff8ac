//! `Keyring`: the secrets a mount or a conversion was given. `cli` reads them from files.

use std::sync::Arc;

#[derive(Clone, Default)]
pub struct Keyring {
    /// For Data::Serializer's ciphers, from `--secret-file`.
    pub secret: Option<Arc<[u8]>>,
    /// The text of each age identity file, from `--identity`.
    pub identities: Arc<[String]>,
    /// The age public keys to encrypt to, from `--recipient` and `--recipients-file`.
    pub recipients: Arc<[String]>,
}
