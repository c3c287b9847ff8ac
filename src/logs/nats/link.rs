//! `Link`: the connection to NATS, for callers that block. It sends one request at a time, sorts
//! what went wrong into a `Fault`, and repeats a request until a deadline.

use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use async_nats::connection::State;
use async_nats::{Client, ConnectErrorKind, Event, HeaderMap, Message, Request, RequestErrorKind, Subscriber};
use bytes::Bytes;
use futures_util::StreamExt;
use parking_lot::Mutex;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use tokio::runtime::{Builder, Handle};
use tokio::sync::oneshot;

use super::options::Address;
use crate::error::{Error, ErrorKind, Result};
use crate::logs::nats_flags::NatsOptions;

const RETRY_PAUSE: Duration = Duration::from_millis(50);
const RECONNECT_PAUSE: Duration = Duration::from_millis(100);

/// The numbers of JetStream's errors.
pub(super) mod code {
    pub const NO_PEERS: u32 = 10005;
    pub const NO_MESSAGE: u32 = 10037;
    pub const NAME_IN_USE: u32 = 10058;
    pub const NO_STREAM: u32 = 10059;
    pub const WRONG_SEQUENCE: u32 = 10071;
    pub const NOT_CLUSTERED: u32 = 10074;
    pub const INCOMPLETE_BATCH: u32 = 10176;
    pub const DUPLICATE_IN_BATCH: u32 = 10201;
    /// No leader, or a leader that has not yet decided on an earlier message.
    pub const PASSING: [u32; 6] = [10004, 10008, 10009, 10118, 10158, 10164];
    pub const NO_ROOM: [u32; 4] = [10002, 10023, 10027, 10047];
    pub const TOO_LARGE: [u32; 2] = [10054, 10199];
}

/// One operation's time limit, and what became of its attempts.
pub(super) struct Effort {
    pub deadline: Instant,
    /// An attempt got no verdict, so it may have taken effect or may yet.
    pub unanswered: bool,
}

pub(super) enum Fault {
    /// The request had no effect, and may do better later.
    Undelivered(String),
    /// The request may have taken effect, or may yet.
    Unanswered(String),
    Refused(Refusal),
    /// Repeating it would not help.
    Final(Error),
}

pub(super) type Attempt<T> = std::result::Result<T, Fault>;
/// JetStream's verdict.
pub(super) type Answer<T> = std::result::Result<T, Refusal>;

#[derive(Deserialize)]
pub(super) struct Refusal {
    #[serde(default)]
    pub err_code: u32,
    #[serde(default)]
    code: u32,
    #[serde(default)]
    description: String,
}

pub(super) struct Link {
    client: Client,
    runtime: Handle,
    pub timeout: Duration,
    /// What the server or the connection last complained of.
    complaint: Arc<Mutex<Option<String>>>,
    _stops_runtime: oneshot::Sender<()>,
}

impl Link {
    pub fn connect(address: &Address, options: &NatsOptions) -> Result<Link> {
        let (timeout, access) = (options.checked_timeout()?, options.access(address)?);
        let (runtime, (stop, stopped)) = (Builder::new_current_thread().enable_all().build()?, oneshot::channel());
        let handle = runtime.handle().clone();
        thread::Builder::new().name("nats".into()).spawn(move || runtime.block_on(stopped))?;
        let complaint = Arc::new(Mutex::new(None));
        let noted = Arc::clone(&complaint);
        let connecting = access
            .name("persistfs")
            .ignore_discovered_servers()
            .connection_timeout(patience(timeout))
            // A server is left after three pings without an answer.
            .ping_interval(patience(timeout) / 2)
            .reconnect_delay_callback(|attempts| if attempts <= 1 { Duration::ZERO } else { RECONNECT_PAUSE })
            .request_timeout(None)
            .event_callback(move |event| {
                match event {
                    Event::Connected => *noted.lock() = None,
                    Event::ServerError(_) | Event::ClientError(_) => *noted.lock() = Some(event.to_string()),
                    _ => {}
                }
                async {}
            })
            .connect(address.servers.as_slice());
        let client = handle.block_on(connecting).map_err(|error| {
            let (kind, advice) = match error.kind() {
                ConnectErrorKind::Authentication | ConnectErrorKind::AuthorizationViolation => {
                    (ErrorKind::Denied, "check --nats-user and --nats-password-file, or --nats-creds-file")
                }
                _ => (
                    ErrorKind::Unavailable,
                    "check that a server is running at these addresses, \
                     and that --nats-ca-file and --nats-cert-file match its TLS settings",
                ),
            };
            Error::new(kind, format!("cannot connect to NATS: {error}")).with_advice(advice)
        })?;
        let server = client.server_info();
        if !client.is_server_compatible(2, 12, 1) {
            let cause = format!("this is NATS {}, and logs need 2.12.1 or later", server.version);
            return Err(Error::new(ErrorKind::Unsupported, cause));
        }
        if !server.jetstream && server.cluster.is_none() {
            return Err(Error::new(ErrorKind::Unsupported, "this NATS server has JetStream off; start it with -js"));
        }
        Ok(Link { client, runtime: handle, timeout, complaint, _stops_runtime: stop })
    }

    pub fn is_clustered(&self) -> bool {
        self.client.server_info().cluster.is_some()
    }

    /// The most bytes of headers and payload that a message may have.
    pub fn max_message_bytes(&self) -> usize {
        self.client.max_payload()
    }

    pub fn effort(&self) -> Effort {
        Effort { deadline: Instant::now() + self.timeout, unanswered: false }
    }

    /// For a question to which an old answer will do.
    pub fn small_effort(&self) -> Effort {
        Effort { deadline: Instant::now() + patience(self.timeout), unanswered: false }
    }

    /// Repeats `attempt`, which is given the time at which to give up waiting, until it has a verdict.
    pub fn persist<T>(&self, effort: &mut Effort, mut attempt: impl FnMut(Instant) -> Attempt<T>) -> Result<Answer<T>> {
        loop {
            let reason = match attempt(effort.deadline.min(Instant::now() + patience(self.timeout))) {
                Ok(answer) => return Ok(Ok(answer)),
                Err(Fault::Refused(refusal)) => return Ok(Err(refusal)),
                Err(Fault::Final(error)) => return Err(error),
                Err(Fault::Undelivered(reason)) => reason,
                Err(Fault::Unanswered(reason)) => {
                    effort.unanswered = true;
                    reason
                }
            };
            if Instant::now() + 2 * RETRY_PAUSE >= effort.deadline {
                let complaint = self.complaint.lock().as_ref().map(|text| format!("; {text}")).unwrap_or_default();
                let cause = format!("NATS has no quorum or cannot be reached ({reason}{complaint})");
                return Err(Error::new(ErrorKind::Unavailable, cause));
            }
            thread::sleep(RETRY_PAUSE);
        }
    }

    /// A request to JetStream's API that is safe to repeat.
    pub fn call<T: DeserializeOwned>(
        &self,
        verb: &str,
        body: &serde_json::Value,
        effort: &mut Effort,
    ) -> Result<Answer<T>> {
        self.persist(effort, |until| self.ask(verb, body, until))
    }

    pub fn ask<T: DeserializeOwned>(&self, verb: &str, body: &serde_json::Value, until: Instant) -> Attempt<T> {
        parse(&self.request(&format!("$JS.API.{verb}"), HeaderMap::new(), body.to_string().into(), until)?)
    }

    pub fn request(&self, subject: &str, headers: HeaderMap, payload: Bytes, until: Instant) -> Attempt<Bytes> {
        self.check_connected()?;
        let request = Request::new().payload(payload);
        let request = if headers.is_empty() { request } else { request.headers(headers) };
        match self.wait(until, self.client.send_request(subject.to_owned(), request))? {
            Ok(answer) => Ok(answer.payload),
            Err(error) if error.kind() == RequestErrorKind::NoResponders => Err(no_responders()),
            Err(error) => Err(Fault::Unanswered(error.to_string())),
        }
    }

    /// Sends a request that has many answers.
    pub fn request_many(&self, subject: &str, payload: Bytes, until: Instant) -> Attempt<Subscriber> {
        self.check_connected()?;
        let inbox = self.client.new_inbox();
        let answers = self.subscribe(&inbox, until)?;
        let sent = self.wait(until, self.client.publish_with_reply(subject.to_owned(), inbox, payload))?;
        sent.map(|()| answers).map_err(|error| Fault::Undelivered(error.to_string()))
    }

    pub fn subscribe(&self, subject: &str, until: Instant) -> Attempt<Subscriber> {
        let subscribed = self.wait(until, self.client.subscribe(subject.to_owned()))?;
        subscribed.map_err(|error| Fault::Undelivered(error.to_string()))
    }

    /// Gives `take` each message until it returns false, and ends the subscription.
    pub fn receive(
        &self,
        mut messages: Subscriber,
        until: Instant,
        mut take: impl FnMut(Message) -> bool,
    ) -> Attempt<()> {
        // A subscriber must be dropped within the runtime.
        self.wait(until, async move { while messages.next().await.is_some_and(&mut take) {} })
    }

    /// Calls `heard` for each message on `subject`, for as long as the link lives.
    pub fn listen(&self, subject: &str, heard: impl Fn() + Send + 'static) -> Result<()> {
        let mut messages = self.persist(&mut self.effort(), |until| self.subscribe(subject, until))??;
        self.runtime.spawn(async move {
            while messages.next().await.is_some() {
                heard();
            }
        });
        Ok(())
    }

    /// Sends what may be lost.
    pub fn tell(&self, subject: String, payload: Bytes) {
        if self.check_connected().is_ok() {
            let _ = self.wait(self.small_effort().deadline, self.client.publish(subject, payload));
        }
    }

    /// The client would keep a request for the next connection, however late that came.
    fn check_connected(&self) -> Attempt<()> {
        match self.client.connection_state() {
            State::Connected => Ok(()),
            _ => Err(Fault::Undelivered("no server takes a connection".into())),
        }
    }

    fn wait<T>(&self, until: Instant, work: impl Future<Output = T>) -> Attempt<T> {
        let outcome = self.runtime.block_on(async { tokio::time::timeout_at(until.into(), work).await });
        outcome.map_err(|_| Fault::Unanswered("no answer in time".into()))
    }
}

/// How long one attempt waits.
fn patience(timeout: Duration) -> Duration {
    (timeout / 5).max(Duration::from_secs(1)).min(timeout)
}

pub(super) fn no_responders() -> Fault {
    Fault::Undelivered("no server is in charge".into())
}

pub(super) fn parse<T: DeserializeOwned>(answer: &[u8]) -> Attempt<T> {
    #[derive(Deserialize)]
    struct Envelope {
        error: Option<Refusal>,
    }
    let foreign = |_| Fault::Unanswered("its answer is not one that JetStream gives".into());
    match serde_json::from_slice::<Envelope>(answer).map_err(foreign)?.error {
        None => serde_json::from_slice(answer).map_err(foreign),
        Some(refusal) if code::PASSING.contains(&refusal.err_code) || refusal.code == 429 => {
            Err(Fault::Undelivered(refusal.description))
        }
        Some(refusal) => Err(Fault::Refused(refusal)),
    }
}

impl From<Refusal> for Error {
    fn from(Refusal { err_code, description, .. }: Refusal) -> Error {
        let error = Error::new(ErrorKind::Unavailable, format!("NATS says: {description}"));
        match err_code {
            code::NO_PEERS | code::NOT_CLUSTERED => {
                error.with_advice("check that --nats-replicas servers are running, and have room")
            }
            _ if code::NO_ROOM.contains(&err_code) => {
                error.with_kind(ErrorKind::Os(libc::ENOSPC)).with_advice("make room in JetStream, or raise its limits")
            }
            _ if code::TOO_LARGE.contains(&err_code) => {
                error.with_kind(ErrorKind::TooLarge).with_advice("append less at a time")
            }
            _ => error,
        }
    }
}

/// Says of a write that failed whether it may have taken effect all the same.
pub(super) fn with_outcome(error: Error, effort: &Effort) -> Error {
    match effort.unanswered {
        true => error.with_advice("it is unknown whether this was stored, so look before repeating it"),
        false => error.with_advice("nothing was written"),
    }
}

/// Differs from every other, on any machine.
pub(super) fn unique_id() -> Result<String> {
    let mut id = [0; 12];
    getrandom::fill(&mut id)
        .map_err(|error| Error::new(ErrorKind::Unavailable, format!("no random numbers: {error}")))?;
    Ok(hex::encode(id))
}
