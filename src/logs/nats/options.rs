//! What the user's flags and URL mean: the `Address` of a cluster, how to connect to it, and the
//! `Retention` of new logs.

use std::time::Duration;

use async_nats::{ConnectOptions, ServerAddr};
use rustls::pki_types::PrivateKeyDer;
use rustls::pki_types::pem::PemObject;
use rustls::{ClientConfig, RootCertStore};

use crate::error::{Error, InFile, Result};
use crate::logs::nats_flags::NatsOptions;
use crate::network::{self, Identity, Login};

/// NATS takes up to nine seconds to replace a leader.
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(15);

pub(super) struct Address {
    is_secure: bool,
    pub servers: Vec<ServerAddr>,
    pub prefix: String,
}

#[derive(Clone, Copy)]
pub(super) struct Retention {
    pub replicas: u8,
    pub max_age: Option<Duration>,
    pub max_bytes: Option<u64>,
}

impl Address {
    /// Messages do not quote the URL, which might hold a password.
    pub fn parse(url: &str) -> Result<Address> {
        let wrong =
            |cause: &str| Error::invalid(cause).with_advice("write --logs nats://HOST:PORT[,HOST:PORT...]/PREFIX");
        let Some((scheme @ ("nats" | "tls"), rest)) = url.split_once("://") else {
            return Err(wrong("not a NATS URL"));
        };
        // NATS's own tools repeat the scheme for each server.
        let rest = rest.replace(&format!(",{scheme}://"), ",");
        if rest.contains('@') {
            return Err(Error::invalid("the URL cannot hold a login; use --nats-user and --nats-password-file"));
        }
        let (servers, prefix) = rest.split_once('/').unwrap_or((&rest, ""));
        let server = |text: &str| network::is_host_and_port(text).then(|| format!("nats://{text}").parse().ok())?;
        let servers = servers.split(',').map(server).collect::<Option<_>>();
        let servers = servers.ok_or_else(|| wrong("each NATS server needs a host and a port"))?;
        match prefix.trim_matches('/') {
            "" => Err(wrong("the URL has no prefix")),
            prefix => Ok(Address { is_secure: scheme == "tls", servers, prefix: prefix.to_owned() }),
        }
    }
}

impl NatsOptions {
    pub(super) fn checked_timeout(&self) -> Result<Duration> {
        let timeout = self.timeout.unwrap_or(DEFAULT_TIMEOUT);
        if !(Duration::from_millis(100)..=Duration::from_secs(3600)).contains(&timeout) {
            return Err(Error::invalid("--nats-timeout must be between 100ms and 1h"));
        }
        Ok(timeout)
    }

    pub(super) fn checked_max_age(&self) -> Result<Option<Duration>> {
        if self.max_age.is_some_and(|age| age < Duration::from_secs(1) || age.as_nanos() > i64::MAX as u128) {
            return Err(Error::invalid("--nats-max-age must be between 1s and 292y"));
        }
        Ok(self.max_age)
    }

    /// Reads every file that the flags name.
    pub(super) fn access(&self, address: &Address) -> Result<ConnectOptions> {
        let mut options = ConnectOptions::new();
        if let Some(Login { user, password }) =
            Login::read("--nats", self.user.as_deref(), self.password_file.as_deref())?
        {
            options = options.user_and_password(user, password);
        }
        if let Some(file) = &self.creds_file {
            let text = String::from_utf8(network::read(file)?).unwrap_or_default();
            let unusable = |_| Error::invalid("no credentials here; give a file with a user's JWT and NKEY seed");
            options = options.credentials(&text).map_err(unusable).in_file(file)?;
        }
        let identity = Identity::read("--nats", self.cert_file.as_deref(), self.key_file.as_deref())?;
        if self.ca_file.is_none() && identity.is_none() {
            return Ok(options.require_tls(address.is_secure));
        }
        Ok(options.require_tls(true).tls_client_config(self.tls(identity)?))
    }

    fn tls(&self, identity: Option<Identity>) -> Result<ClientConfig> {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(match &self.ca_file {
            Some(file) => network::certificates(file)?,
            None => rustls_native_certs::load_native_certs().certs,
        });
        let unusable = |error: &dyn std::fmt::Display| Error::invalid(format!("TLS cannot be set up: {error}"));
        let builder =
            ClientConfig::builder_with_provider(network::cryptography()).with_safe_default_protocol_versions();
        let builder = builder.map_err(|error| unusable(&error))?.with_root_certificates(roots);
        let Some(Identity { chain, key_pem }) = identity else { return Ok(builder.with_no_client_auth()) };
        let key = PrivateKeyDer::from_pem_slice(&key_pem).map_err(|error| unusable(&error))?;
        builder.with_client_auth_cert(chain, key).map_err(|error| unusable(&error))
    }
}
