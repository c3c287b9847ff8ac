//! What the user says about a cluster: `EtcdOptions` from the command line, and the `Address` in
//! the store's URL. `Client` is built from both.

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::time::Duration;

use ureq::tls::{Certificate, ClientCert, PemItem, PrivateKey, RootCerts, TlsConfig, parse_pem};

use crate::error::{Error, InFile, Result};

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(5);
const MAX_FILE_BYTES: u64 = 4 << 20;

#[derive(clap::Args, Clone, Debug, Default)]
pub struct EtcdOptions {
    /// Use TLS, and trust only the certificate authorities in this PEM file
    #[arg(long = "etcd-ca-file", id = "etcd_ca_file", value_name = "FILE")]
    pub ca_file: Option<PathBuf>,
    /// Use TLS, and present the client certificate in this PEM file
    #[arg(long = "etcd-cert-file", id = "etcd_cert_file", value_name = "FILE")]
    pub cert_file: Option<PathBuf>,
    /// The client certificate's private key, as an unencrypted PEM file
    #[arg(long = "etcd-key-file", id = "etcd_key_file", value_name = "FILE")]
    pub key_file: Option<PathBuf>,
    /// Log in to etcd as this user
    #[arg(long = "etcd-user", id = "etcd_user", value_name = "NAME")]
    pub user: Option<String>,
    /// The file whose first line is that user's password
    #[arg(long = "etcd-password-file", id = "etcd_password_file", value_name = "FILE")]
    pub password_file: Option<PathBuf>,
    /// How long a write waits for etcd before it fails [default: 5s]
    #[arg(long = "etcd-timeout", id = "etcd_timeout", value_name = "TIME", value_parser = humantime::parse_duration)]
    pub timeout: Option<Duration>,
}

pub struct Login {
    pub user: String,
    pub password: String,
}

impl EtcdOptions {
    pub(super) fn checked_timeout(&self) -> Result<Duration> {
        let timeout = self.timeout.unwrap_or(DEFAULT_TIMEOUT);
        if !(Duration::from_millis(100)..=Duration::from_secs(3600)).contains(&timeout) {
            return Err(Error::invalid("--etcd-timeout must be between 100ms and 1h"));
        }
        Ok(timeout)
    }

    pub(super) fn login(&self) -> Result<Option<Login>> {
        let (user, file) = match (&self.user, &self.password_file) {
            (None, None) => return Ok(None),
            (Some(user), Some(file)) => (user.clone(), file),
            _ => return Err(Error::invalid("give both --etcd-user and --etcd-password-file, or neither")),
        };
        let text = String::from_utf8(read(file)?).unwrap_or_default();
        match text.lines().next() {
            Some(password) if !password.is_empty() => Ok(Some(Login { user, password: password.to_owned() })),
            _ => Err(Error::invalid("no password here; put it on the first line, in UTF-8").in_file(file)),
        }
    }

    /// `None` when neither the URL nor a flag asks for TLS.
    pub(super) fn tls(&self, address: &Address) -> Result<Option<TlsConfig>> {
        let client = match (&self.cert_file, &self.key_file) {
            (None, None) => None,
            (Some(chain), Some(key)) => Some(ClientCert::new_with_certs(&certificates(chain)?, private_key(key)?)),
            _ => return Err(Error::invalid("give both --etcd-cert-file and --etcd-key-file, or neither")),
        };
        let roots = match &self.ca_file {
            Some(file) => RootCerts::new_with_certs(&certificates(file)?),
            None if address.secure || client.is_some() => RootCerts::WebPki,
            None => return Ok(None),
        };
        Ok(Some(TlsConfig::builder().root_certs(roots).client_cert(client).build()))
    }
}

fn read(file: &Path) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    File::open(file).and_then(|open| open.take(MAX_FILE_BYTES).read_to_end(&mut bytes)).in_file(file)?;
    Ok(bytes)
}

fn certificates(file: &Path) -> Result<Vec<Certificate<'static>>> {
    let found: Vec<_> = parse_pem(&read(file)?)
        .map_while(|item| item.ok())
        .filter_map(|item| if let PemItem::Certificate(certificate) = item { Some(certificate) } else { None })
        .collect();
    if found.is_empty() {
        return Err(Error::invalid("no certificate here; give a PEM file with BEGIN CERTIFICATE").in_file(file));
    }
    Ok(found)
}

fn private_key(file: &Path) -> Result<PrivateKey<'static>> {
    PrivateKey::from_pem(&read(file)?)
        .map_err(|_| Error::invalid("no private key here; give an unencrypted PEM file").in_file(file))
}

pub fn is_url(store: &str) -> bool {
    store.starts_with("etcd://") || store.starts_with("etcds://")
}

pub struct Address {
    secure: bool,
    /// Each is `HOST:PORT`, and there is at least one.
    pub members: Vec<String>,
    /// Ends in a slash.
    pub prefix: String,
}

impl Address {
    /// Messages do not quote the URL, which might hold a password.
    pub fn parse(url: &str) -> Result<Address> {
        let wrong = |cause: &str| Error::invalid(cause).with_advice("write etcd://HOST:PORT[,HOST:PORT...]/PREFIX");
        let (scheme, rest) = url.split_once("://").filter(|_| is_url(url)).ok_or_else(|| wrong("not an etcd URL"))?;
        let (members, prefix) = rest.split_once('/').unwrap_or((rest, ""));
        if members.contains('@') {
            return Err(Error::invalid("the URL cannot hold a login; use --etcd-user and --etcd-password-file"));
        }
        if !members.split(',').all(is_host_and_port) {
            return Err(wrong("each etcd member needs a host and a port"));
        }
        let prefix = prefix.trim_end_matches('/');
        if prefix.is_empty() {
            return Err(wrong("the URL has no key prefix"));
        }
        let members = members.split(',').map(str::to_owned).collect();
        Ok(Address { secure: scheme == "etcds", members, prefix: format!("{prefix}/") })
    }
}

fn is_host_and_port(member: &str) -> bool {
    let is_name = |host: &str| {
        !host.is_empty() && host.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-_".contains(&byte))
    };
    let Some((host, port)) = member.rsplit_once(':') else { return false };
    port.parse::<u16>().is_ok_and(|number| number != 0 && !port.starts_with('+'))
        && (is_name(host) || member.parse::<std::net::SocketAddr>().is_ok())
}
