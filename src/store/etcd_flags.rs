//! How the command line names an etcd cluster. A build without the feature `etcd` has this too, so
//! that it can say what it lacks.

use std::path::PathBuf;
use std::time::Duration;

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

pub(crate) fn is_url(store: &str) -> bool {
    store.starts_with("etcd://") || store.starts_with("etcds://")
}
