//! How the command line names a NATS cluster. A build without the feature `nats` has this too, so
//! that it can say what it lacks.

use std::path::PathBuf;
use std::time::Duration;

#[derive(clap::Args, Clone, Debug, Default)]
pub struct NatsOptions {
    /// Keep logs in NATS JetStream, at nats://HOST:PORT[,HOST:PORT...]/PREFIX
    #[arg(long = "logs", id = "logs", value_name = "URL")]
    pub url: Option<String>,
    /// How many servers keep each new log [default: 3 in a cluster, otherwise 1]
    #[arg(long = "nats-replicas", id = "nats_replicas", value_name = "COUNT", requires = "logs")]
    #[arg(value_parser = clap::value_parser!(u8).range(1..=5))]
    pub replicas: Option<u8>,
    /// How long a new log keeps its lines, such as 7d [default: for ever]
    #[arg(long = "nats-max-age", id = "nats_max_age", value_name = "TIME", requires = "logs")]
    #[arg(value_parser = humantime::parse_duration)]
    pub max_age: Option<Duration>,
    /// The size at which a new log drops its oldest lines, such as 500M or 10G [default: none]
    #[arg(long = "nats-max-bytes", id = "nats_max_bytes", value_name = "SIZE", requires = "logs")]
    #[arg(value_parser = parse_size)]
    pub max_bytes: Option<u64>,
    /// Use TLS, and trust only the certificate authorities in this PEM file
    #[arg(long = "nats-ca-file", id = "nats_ca_file", value_name = "FILE", requires = "logs")]
    pub ca_file: Option<PathBuf>,
    /// Use TLS, and present the client certificate in this PEM file
    #[arg(long = "nats-cert-file", id = "nats_cert_file", value_name = "FILE", requires = "logs")]
    pub cert_file: Option<PathBuf>,
    /// The client certificate's private key, as an unencrypted PEM file
    #[arg(long = "nats-key-file", id = "nats_key_file", value_name = "FILE", requires = "logs")]
    pub key_file: Option<PathBuf>,
    /// Log in to NATS as this user
    #[arg(long = "nats-user", id = "nats_user", value_name = "NAME", requires = "logs")]
    pub user: Option<String>,
    /// The file whose first line is that user's password
    #[arg(long = "nats-password-file", id = "nats_password_file", value_name = "FILE", requires = "logs")]
    pub password_file: Option<PathBuf>,
    /// Log in with this credentials file, which holds a user's JWT and seed
    #[arg(long = "nats-creds-file", id = "nats_creds_file", value_name = "FILE", requires = "logs")]
    #[arg(conflicts_with = "nats_user")]
    pub creds_file: Option<PathBuf>,
    /// How long a request waits for NATS, and how long a dead consumer's lock lasts [default: 15s]
    #[arg(long = "nats-timeout", id = "nats_timeout", value_name = "TIME", requires = "logs")]
    #[arg(value_parser = humantime::parse_duration)]
    pub timeout: Option<Duration>,
}

fn parse_size(text: &str) -> Result<u64, &'static str> {
    let (digits, unit) = text.split_at(text.find(|letter: char| !letter.is_ascii_digit()).unwrap_or(text.len()));
    let unit = unit.to_ascii_uppercase();
    let power = ["", "K", "M", "G", "T"]
        .iter()
        .position(|known| [format!("{known}IB"), format!("{known}B")].contains(&unit) || *known == unit);
    let size = digits.parse::<i64>().ok().zip(power).and_then(|(count, power)| count.checked_mul(1 << (10 * power)));
    size.filter(|size| *size >= 1024).map(|size| size as u64).ok_or("give at least 1K, as a number and K, M, G or T")
}
