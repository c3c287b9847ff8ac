//! What a user gives in order to reach a server: addresses, a `Login`, and the files of TLS. All are
//! read and checked at mounting. `flags` is how the options' names begin, such as `--etcd`.

use std::fs::File;
use std::io::Read;
use std::path::Path;
use std::sync::Arc;

use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::CertifiedKey;

use crate::error::{Error, InFile, Result};

const MAX_FILE_BYTES: u64 = 4 << 20;

pub(crate) struct Login {
    pub user: String,
    pub password: String,
}

impl Login {
    pub fn read(flags: &str, user: Option<&str>, password_file: Option<&Path>) -> Result<Option<Login>> {
        let (user, file) = match (user, password_file) {
            (None, None) => return Ok(None),
            (Some(user), Some(file)) => (user.to_owned(), file),
            _ => return Err(Error::invalid(format!("give both {flags}-user and {flags}-password-file, or neither"))),
        };
        let text = String::from_utf8(read(file)?).unwrap_or_default();
        match text.trim_start_matches('\u{feff}').lines().next() {
            Some(password) if !password.is_empty() => Ok(Some(Login { user, password: password.to_owned() })),
            _ => Err(Error::invalid("no password here; put it on the first line, in UTF-8").in_file(file)),
        }
    }
}

/// A client certificate and its key, which rustls has accepted as a pair.
pub(crate) struct Identity {
    pub chain: Vec<CertificateDer<'static>>,
    pub key_pem: Vec<u8>,
}

impl Identity {
    pub fn read(flags: &str, cert_file: Option<&Path>, key_file: Option<&Path>) -> Result<Option<Identity>> {
        let (chain, key_file) = match (cert_file, key_file) {
            (None, None) => return Ok(None),
            (Some(cert_file), Some(key_file)) => (certificates(cert_file)?, key_file),
            _ => return Err(Error::invalid(format!("give both {flags}-cert-file and {flags}-key-file, or neither"))),
        };
        let key_pem = read(key_file)?;
        let key = PrivateKeyDer::from_pem_slice(&key_pem)
            .map_err(|_| Error::invalid("no private key here; give an unencrypted PEM file").in_file(key_file))?;
        if let Err(error) = CertifiedKey::from_der(chain.clone(), key, &cryptography()) {
            let cause = format!(
                "{flags}-key-file and {flags}-cert-file do not make a usable pair ({error}); \
                 give an X.509 v3 certificate and its own RSA, ECDSA (P-256 or P-384) or Ed25519 key"
            );
            return Err(Error::invalid(cause).in_file(key_file));
        }
        Ok(Some(Identity { chain, key_pem }))
    }
}

#[allow(deprecated, reason = "ring has no post-quantum key exchange, but builds in a fraction of aws-lc's time")]
pub(crate) fn cryptography() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

pub(crate) fn certificates(file: &Path) -> Result<Vec<CertificateDer<'static>>> {
    let found: Vec<_> = CertificateDer::pem_slice_iter(&read(file)?).map_while(|item| item.ok()).collect();
    if found.is_empty() {
        return Err(Error::invalid("no certificate here; give a PEM file with BEGIN CERTIFICATE").in_file(file));
    }
    Ok(found)
}

pub(crate) fn read(file: &Path) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    File::open(file).and_then(|open| open.take(MAX_FILE_BYTES).read_to_end(&mut bytes)).in_file(file)?;
    Ok(bytes)
}

pub(crate) fn is_host_and_port(server: &str) -> bool {
    let is_name = |host: &str| {
        !host.is_empty() && host.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-_".contains(&byte))
    };
    let Some((host, port)) = server.rsplit_once(':') else { return false };
    port.parse::<u16>().is_ok_and(|number| number != 0 && !port.starts_with('+'))
        && (is_name(host) || server.parse::<std::net::SocketAddr>().is_ok())
}
