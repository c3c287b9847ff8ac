//! `Http` posts one request to one member, over a connection that it keeps, and sorts what went
//! wrong into a `Fault`. `Client` decides what to try next.

use std::collections::HashMap;
use std::io::ErrorKind::{BrokenPipe, ConnectionReset, UnexpectedEof};
use std::io::{self, Read};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use ureq::config::Config;
use ureq::http::{StatusCode, Uri};
use ureq::tls::TlsConfig;
use ureq::unversioned::resolver::{DefaultResolver, ResolvedSocketAddrs, Resolver};
use ureq::unversioned::transport::{DefaultConnector, NextTimeout};
use ureq::{Agent, BodyReader, Timeout};

use super::wire::Refusal;
use crate::error::{Error, ErrorKind};

pub(super) const HUNG_UP: &str = "it closed the connection without an answer";

const INVALID_ARGUMENT: u64 = 3;
const NOT_FOUND: u64 = 5;
const PERMISSION_DENIED: u64 = 7;
const OUT_OF_RANGE: u64 = 11;
const UNAUTHENTICATED: u64 = 16;

pub(super) enum Fault {
    /// The request had no effect, and another member may do better.
    Undelivered(String),
    /// The request may have taken effect, or may yet.
    Unanswered(String),
    LoginNeeded,
    LoginDisabled,
    /// Every member would say the same. `ErrorKind::Stale` means that the revision is not there.
    Refused(Error),
}

/// How long one request may take.
#[derive(Clone, Copy)]
pub(super) struct Limits {
    /// The longest silence.
    pub patience: Duration,
    /// When the answer must have been read.
    pub cut_off: Option<Instant>,
}

pub(super) struct Http {
    agent: Agent,
    scheme: &'static str,
}

impl Http {
    /// A member that takes no connection or no data for `patience` is given up on.
    pub fn new(tls: Option<TlsConfig>, patience: Duration) -> Http {
        let scheme = if tls.is_some() { "https" } else { "http" };
        let config = Agent::config_builder()
            .proxy(None)
            .max_redirects(0)
            .http_status_as_error(false)
            .no_delay(true)
            .max_idle_connections(32)
            .max_idle_connections_per_host(16)
            .timeout_resolve(Some(patience))
            .timeout_connect(Some(patience))
            .timeout_per_write(Some(patience))
            .tls_config(tls.unwrap_or_default())
            .build();
        let agent = Agent::with_parts(config, DefaultConnector::default(), RecentNames::default());
        Http { agent, scheme }
    }

    /// Gives the body of a successful answer. The limits also hold for reading it.
    pub fn post(
        &self,
        member: &str,
        path: &str,
        token: Option<&str>,
        body: &str,
        limits: Limits,
    ) -> Result<BodyReader<'static>, Fault> {
        // A member without a leader then refuses at once, and ends its watches.
        let mut request =
            self.agent.post(format!("{}://{member}/v3/{path}", self.scheme)).header("Grpc-Metadata-Hasleader", "true");
        if let Some(token) = token {
            request = request.header("Authorization", token);
        }
        let left = limits.cut_off.map(|deadline| deadline.saturating_duration_since(Instant::now()));
        let response =
            request.config().timeout_global(left).timeout_per_read(Some(limits.patience)).build().send(body)?;
        let status = response.status();
        let reader = response.into_body().into_reader();
        if status.is_success() {
            return Ok(reader);
        }
        let mut text = Vec::new();
        reader.take(4096).read_to_end(&mut text)?;
        Err(match Refusal::parse(&text) {
            Some(refusal) => refusal.into(),
            None if text.starts_with(b"CommonName") => Fault::Refused(Error::new(
                ErrorKind::Denied,
                "with logins enabled, etcd's JSON gateway refuses a client certificate that has a common name; \
                 use one without, and log in with --etcd-user",
            )),
            None if status == StatusCode::NOT_FOUND => Fault::Undelivered(
                "HTTP 404, so its JSON gateway is off, or it is not etcd 3.4 or later; start etcd with \
                 --enable-grpc-gateway, or put `enable-grpc-gateway: true` in its configuration file"
                    .into(),
            ),
            None if status.is_server_error() => Fault::Unanswered(format!("HTTP {status}")),
            None => Fault::Undelivered(format!("HTTP {status}, which is not from etcd's JSON gateway")),
        })
    }

    pub fn uses_tls(&self) -> bool {
        self.scheme == "https"
    }

    /// Interrupts the requests in flight.
    pub fn close(&self) {
        self.agent.clone().shutdown();
    }
}

pub(super) fn is_silence(error: &io::Error) -> bool {
    matches!(error.get_ref().and_then(|inner| inner.downcast_ref()), Some(ureq::Error::Timeout(_)))
}

impl From<ureq::Error> for Fault {
    fn from(error: ureq::Error) -> Fault {
        match error {
            ureq::Error::HostNotFound => Fault::Undelivered("host not found".into()),
            ureq::Error::Timeout(Timeout::Resolve | Timeout::Connect) => Fault::Undelivered("cannot connect".into()),
            ureq::Error::Timeout(_) => Fault::Unanswered("no answer in time".into()),
            ureq::Error::Io(error) if error.kind() == io::ErrorKind::ConnectionRefused => {
                Fault::Undelivered("connection refused".into())
            }
            ureq::Error::Io(error) => match error.get_ref().and_then(|inner| inner.downcast_ref()) {
                Some(tls) => tls_fault(tls),
                None if matches!(error.kind(), ConnectionReset | UnexpectedEof | BrokenPipe) => {
                    Fault::Unanswered(HUNG_UP.into())
                }
                None => Fault::Unanswered(error.to_string()),
            },
            other => Fault::Unanswered(other.to_string()),
        }
    }
}

fn tls_fault(error: &rustls::Error) -> Fault {
    let advice = match error {
        rustls::Error::InvalidMessage(_) => "it does not use TLS, so write etcd:// and give no TLS files",
        rustls::Error::InvalidCertificate(_) => {
            "name it as its certificate does, and give the authority that signed that with --etcd-ca-file"
        }
        rustls::Error::AlertReceived(_) => {
            "give --etcd-cert-file and --etcd-key-file with a certificate that it trusts"
        }
        _ => return Fault::Unanswered(error.to_string()),
    };
    Fault::Unanswered(format!("{error}; {advice}"))
}

impl From<io::Error> for Fault {
    fn from(error: io::Error) -> Fault {
        ureq::Error::from(error).into()
    }
}

impl From<Refusal> for Fault {
    fn from(Refusal { code, message }: Refusal) -> Fault {
        let says = |words: &str| message.contains(words);
        let refused = |kind, advice: &str| Fault::Refused(Error::new(kind, format!("etcd says: {message}; {advice}")));
        match code {
            UNAUTHENTICATED => Fault::LoginNeeded,
            _ if says("user name is empty") || says("revision of auth store is old") => Fault::LoginNeeded,
            _ if says("authentication is not enabled") => Fault::LoginDisabled,
            _ if says("authentication failed") => {
                refused(ErrorKind::Denied, "check --etcd-user and --etcd-password-file")
            }
            _ if says("request is too large") || says("larger than max") => refused(
                ErrorKind::TooLarge,
                "a commit must fit etcd's request limit (1.5 MiB by default), \
                 so split the data or raise etcd's --max-request-bytes",
            ),
            _ if says("too many operations") => {
                refused(ErrorKind::TooLarge, "move fewer files at once, or raise etcd's --max-txn-ops")
            }
            _ if says("space exceeded") => {
                refused(ErrorKind::Os(libc::ENOSPC), "compact and defragment etcd, then run `etcdctl alarm disarm`")
            }
            _ if message == "no leader" || says("too many requests") => Fault::Undelivered(message),
            PERMISSION_DENIED => refused(ErrorKind::Denied, "grant the user's role access to the prefix"),
            NOT_FOUND if says("lease not found") => refused(ErrorKind::Unavailable, "it has expired, so try again"),
            OUT_OF_RANGE => refused(ErrorKind::Stale, "try again"),
            INVALID_ARGUMENT => refused(ErrorKind::Invalid, "persistfs needs etcd 3.4 or later"),
            _ => Fault::Unanswered(message),
        }
    }
}

/// ureq resolves the host for every request, on a new thread, even when it has a connection.
#[derive(Debug, Default)]
struct RecentNames(Mutex<HashMap<String, (Instant, ResolvedSocketAddrs)>>);

impl Resolver for RecentNames {
    fn resolve(&self, uri: &Uri, config: &Config, timeout: NextTimeout) -> Result<ResolvedSocketAddrs, ureq::Error> {
        let member = uri.authority().map_or("", |authority| authority.as_str());
        let known = self.0.lock().get(member).cloned();
        let addresses = match known {
            Some((since, addresses)) if since.elapsed() < Duration::from_secs(10) => return Ok(addresses),
            // A failing name server should not stop writes to members that are still there.
            Some((_, addresses)) => DefaultResolver::default().resolve(uri, config, timeout).unwrap_or(addresses),
            None => DefaultResolver::default().resolve(uri, config, timeout).map_err(|_| ureq::Error::HostNotFound)?,
        };
        self.0.lock().insert(member.to_owned(), (Instant::now(), addresses.clone()));
        Ok(addresses)
    }
}
