//! What the user says about a cluster: `EtcdOptions` from the command line, and the `Address` in
//! the store's URL. `Client` is built from both.

use std::time::Duration;

use rustls::pki_types::CertificateDer;
use ureq::tls::{Certificate, ClientCert, PrivateKey, RootCerts, TlsConfig};

use crate::error::{Error, Result};
use crate::network::{self, Identity, Login};
pub use crate::store::etcd_flags::EtcdOptions;
use crate::store::etcd_flags::is_url;

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(5);

impl EtcdOptions {
    pub(super) fn checked_timeout(&self) -> Result<Duration> {
        let timeout = self.timeout.unwrap_or(DEFAULT_TIMEOUT);
        if !(Duration::from_millis(100)..=Duration::from_secs(3600)).contains(&timeout) {
            return Err(Error::invalid("--etcd-timeout must be between 100ms and 1h"));
        }
        Ok(timeout)
    }

    pub(super) fn login(&self) -> Result<Option<Login>> {
        Login::read("--etcd", self.user.as_deref(), self.password_file.as_deref())
    }

    /// `None` when neither the URL nor a flag asks for TLS.
    pub(super) fn tls(&self, address: &Address) -> Result<Option<TlsConfig>> {
        let identity = Identity::read("--etcd", self.cert_file.as_deref(), self.key_file.as_deref())?;
        let roots = match &self.ca_file {
            Some(file) => RootCerts::new_with_certs(&for_ureq(&network::certificates(file)?)),
            None if address.secure || identity.is_some() => RootCerts::WebPki,
            None => return Ok(None),
        };
        let client = identity.map(|Identity { chain, key_pem }| {
            PrivateKey::from_pem(&key_pem).map(|key| ClientCert::new_with_certs(&for_ureq(&chain), key))
        });
        let client = client.transpose().map_err(|error| Error::invalid(format!("{error}; check --etcd-key-file")))?;
        let config = TlsConfig::builder().unversioned_rustls_crypto_provider(network::cryptography());
        Ok(Some(config.root_certs(roots).client_cert(client).build()))
    }
}

fn for_ureq(certificates: &[CertificateDer<'_>]) -> Vec<Certificate<'static>> {
    certificates.iter().map(|certificate| Certificate::from_der(certificate).to_owned()).collect()
}

pub(super) struct Address {
    secure: bool,
    /// Each is `HOST:PORT`, and there is at least one.
    pub members: Vec<String>,
    /// Ends in a slash, or is empty for the whole key space.
    pub prefix: String,
}

impl Address {
    /// Messages do not quote the URL, which might hold a password.
    pub fn parse(url: &str) -> Result<Address> {
        let wrong = |cause: &str| Error::invalid(cause).with_advice("write etcd://HOST:PORT[,HOST:PORT...]/PREFIX");
        let (scheme, rest) = url.split_once("://").filter(|_| is_url(url)).ok_or_else(|| wrong("not an etcd URL"))?;
        let (members, prefix) = rest.split_once('/').map_or((rest, None), |(members, prefix)| (members, Some(prefix)));
        if members.contains('@') {
            return Err(Error::invalid("the URL cannot hold a login; use --etcd-user and --etcd-password-file"));
        }
        if !members.split(',').all(network::is_host_and_port) {
            return Err(wrong("each etcd member needs a host and a port"));
        }
        let prefix = match prefix {
            None => return Err(wrong("the URL has no key prefix").with_advice("a slash alone mounts all keys")),
            Some("") => String::new(),
            Some(prefix) => format!("{}/", prefix.trim_end_matches('/')),
        };
        let members = members.split(',').map(str::to_owned).collect();
        Ok(Address { secure: scheme == "etcds", members, prefix })
    }

    /// The same place with a leading slash on its keys if they have none, and otherwise without.
    pub fn with_other_slash(&self) -> Address {
        let prefix = self.prefix.strip_prefix('/').map_or_else(|| format!("/{}", self.prefix), str::to_owned);
        Address { secure: self.secure, members: self.members.clone(), prefix }
    }

    pub fn url(&self) -> String {
        let prefix = self.prefix.strip_suffix('/').filter(|rest| !rest.is_empty()).unwrap_or(&self.prefix);
        format!("{}://{}/{prefix}", if self.secure { "etcds" } else { "etcd" }, self.members.join(","))
    }
}
