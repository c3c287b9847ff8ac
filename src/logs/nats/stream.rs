//! `Stream`: the JetStream stream of one log. Its leader tells its `State`, and any replica gives
//! its messages, which never change.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use async_nats::StatusCode;
use bytes::Bytes;
use serde::Deserialize;
use serde::de::IgnoredAny;
use serde_json::json;
use xxhash_rust::xxh3::xxh3_64;

use super::layout::{self, Names, VERSION};
use super::link::{self, Attempt, Effort, Fault, Link, code};
use super::options::Retention;
use super::position::Place;
use crate::error::{Error, ErrorKind, Result};

/// On a piece of a line that is too long for one message: `first`, `middle` or `last`.
pub(super) const PIECE_HEADER: &str = "Persistfs-Piece";
pub(super) const MAX_FETCH_MESSAGES: u64 = 4096;

pub(super) struct Stream {
    pub link: Arc<Link>,
    pub names: Names,
}

#[derive(Clone, Copy)]
pub(super) struct State {
    /// Never 0, and another for a stream that was removed and made again.
    pub identity: u64,
    /// The oldest message that is kept, or `end` if there is none.
    pub first: u64,
    /// The number that the next message will get.
    pub end: u64,
    /// When the message before `end` was stored, if it is kept.
    pub last_time: Option<SystemTime>,
    pub modified: SystemTime,
    pub duplicate_window: Duration,
    pub retention: Retention,
}

#[derive(Clone)]
pub(super) struct Message {
    pub sequence: u64,
    pub time: SystemTime,
    /// As the log shows it, so never empty.
    pub text: Bytes,
    /// Whether an earlier message has the start of its line.
    pub is_rest: bool,
}

#[derive(Deserialize)]
pub(super) struct Info {
    pub config: Config,
    created: String,
    state: Counts,
    cluster: Option<Group>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub(super) struct Config {
    pub subjects: Vec<String>,
    num_replicas: u8,
    max_age: u64,
    max_bytes: i64,
    duplicate_window: u64,
    allow_direct: bool,
    metadata: HashMap<String, String>,
}

#[derive(Deserialize)]
struct Counts {
    messages: u64,
    first_seq: u64,
    last_seq: u64,
    last_ts: String,
}

#[derive(Deserialize)]
struct Group {
    #[serde(default)]
    leader: String,
}

impl Info {
    /// `None` if there is no such stream.
    pub fn of(link: &Link, stream: &str, effort: &mut Effort) -> Result<Option<Info>> {
        let ask = |until| match link.ask::<Info>(&format!("STREAM.INFO.{stream}"), &json!({}), until)? {
            // Without a leader, a replica answers with what it happens to have.
            Info { cluster: Some(group), .. } if group.leader.is_empty() => Err(Fault::Undelivered("no leader".into())),
            info => Ok(info),
        };
        match link.persist(effort, ask)? {
            Err(refusal) if refusal.err_code == code::NO_STREAM => Ok(None),
            answer => Ok(Some(answer?)),
        }
    }

    pub fn retention(&self) -> Retention {
        Retention {
            replicas: self.config.num_replicas,
            max_age: Some(Duration::from_nanos(self.config.max_age)).filter(|age| !age.is_zero()),
            max_bytes: u64::try_from(self.config.max_bytes).ok().filter(|bytes| *bytes > 0),
        }
    }

    fn state(&self) -> Result<State> {
        let Info { config, created, state, .. } = self;
        config.metadata.get("persistfs.version").map_or(Ok(()), |version| layout::check_version(version.as_bytes()))?;
        if !config.allow_direct {
            let cause = "its stream does not allow direct reads; turn allow_direct on in the stream's settings";
            return Err(Error::new(ErrorKind::Unsupported, cause));
        }
        let (end, last_time) = (state.last_seq.saturating_add(1), read_time(&state.last_ts));
        Ok(State {
            identity: xxh3_64(config.metadata.get("persistfs.id").unwrap_or(created).as_bytes()).max(1),
            first: if state.messages == 0 { end } else { state.first_seq },
            end,
            last_time: last_time.filter(|_| state.messages > 0),
            modified: last_time.or_else(|| read_time(created)).unwrap_or(SystemTime::UNIX_EPOCH),
            duplicate_window: Duration::from_nanos(config.duplicate_window),
            retention: self.retention(),
        })
    }
}

impl Stream {
    /// `None` if there is no such stream.
    pub fn state(&self, effort: &mut Effort) -> Result<Option<State>> {
        Info::of(&self.link, &self.names.stream, effort)?.map(|info| info.state()).transpose()
    }

    /// Makes the stream, unless another mount just did.
    pub fn create(&self, retention: Retention, effort: &mut Effort) -> Result<State> {
        self.names.check_length()?;
        let config = json!({
            "name": self.names.stream, "subjects": [self.names.subject], "storage": "file",
            "num_replicas": retention.replicas, "discard": "old",
            "max_age": retention.max_age.unwrap_or_default().as_nanos() as u64,
            "max_bytes": retention.max_bytes.map_or(-1, |bytes| bytes as i64),
            "allow_direct": true, "allow_atomic": true, "deny_delete": true,
            "metadata": {"persistfs.version": VERSION, "persistfs.id": link::unique_id()?},
        });
        loop {
            match self.link.call::<Info>(&format!("STREAM.CREATE.{}", self.names.stream), &config, effort)? {
                Err(refusal) if refusal.err_code == code::NAME_IN_USE && Instant::now() < effort.deadline => {}
                answer => return answer?.state(),
            }
            if let Some(state) = self.state(effort)? {
                return Ok(state);
            }
        }
    }

    pub fn remove(&self) -> Result<()> {
        let (verb, mut effort) = (format!("$JS.API.STREAM.DELETE.{}", self.names.stream), self.link.effort());
        let ask =
            |until| link::parse::<IgnoredAny>(&self.link.request(&verb, Default::default(), Bytes::new(), until)?);
        match self.link.persist(&mut effort, ask).map_err(|error| link::with_outcome(error, &effort))? {
            Err(refusal) if refusal.err_code != code::NO_STREAM => Err(refusal.into()),
            _ => Ok(()),
        }
    }

    /// At least one message, and about `bytes` of them, from `from` on without a gap and before `end`.
    /// It fails as `Stale` if the first has expired, or the stream no longer has this identity.
    pub fn fetch(&self, identity: u64, from: u64, end: u64, bytes: usize) -> Result<Vec<Message>> {
        self.fetch_until(from, Place::at_start_of(identity, end, None), bytes)
    }

    /// The same, where `until.after` is the time of a message that the stream is known to have had.
    pub fn fetch_until(&self, from: u64, until: Place, bytes: usize) -> Result<Vec<Message>> {
        let Place { identity, sequence: end, after: known_time, .. } = until;
        debug_assert!(from < end);
        let mut effort = self.link.effort();
        let deadline = effort.deadline;
        let attempt = |until| {
            let found = self.fetch_once(from, (end - from).min(MAX_FETCH_MESSAGES), bytes, until);
            // A stream that was made again since has only later messages.
            if found.as_ref().is_ok_and(|found| found.last().is_some_and(|last| Some(last.time) <= known_time)) {
                return found;
            }
            // Asked afterwards, so that the messages are known to be of this very stream.
            let state = self.state(&mut Effort { deadline, unanswered: false }).map_err(Fault::Final)?;
            match (state.filter(|state| state.identity == identity), found) {
                (None, _) => {
                    Err(Fault::Final(Error::new(ErrorKind::Stale, "the log was removed while it was being read")))
                }
                (_, Ok(messages)) if !messages.is_empty() => Ok(messages),
                (Some(state), _) if from < state.first => Err(Fault::Final(expired())),
                // The replica that answered may be behind.
                (_, found) => {
                    found.and(Err(Fault::Undelivered(format!("no server gives message {from} of its stream"))))
                }
            }
        };
        Ok(self.link.persist(&mut effort, attempt)??)
    }

    fn fetch_once(&self, from: u64, count: u64, bytes: usize, until: Instant) -> Attempt<Vec<Message>> {
        let request = json!({"seq": from, "batch": count, "max_bytes": bytes, "next_by_subj": ">"}).to_string();
        let answers =
            self.link.request_many(&format!("$JS.API.DIRECT.GET.{}", self.names.stream), request.into(), until)?;
        let (mut found, mut status) = (Vec::new(), None);
        let received = self.link.receive(answers, until, |answer| {
            status = answer.status;
            // Asked for a message that has expired, the server silently starts at a later one.
            let next = read_message(answer).filter(|message| message.sequence == from + found.len() as u64);
            next.map(|message| found.push(message)).is_some()
        });
        match received {
            _ if status == Some(StatusCode::NO_RESPONDERS) => Err(link::no_responders()),
            Err(fault) if found.is_empty() => Err(fault),
            _ => Ok(found),
        }
    }
}

pub(super) fn expired() -> Error {
    Error::new(ErrorKind::Stale, "its lines expired or were purged before they were read")
}

fn read_message(answer: async_nats::Message) -> Option<Message> {
    let headers = answer.headers.as_ref().filter(|_| answer.status.is_none())?;
    // The server adds its headers after any that the publisher gave.
    let header = |name: &str| headers.get_last(name).map(|value| value.as_str());
    let (sequence, time) = (header("Nats-Sequence")?.parse().ok()?, read_time(header("Nats-Time-Stamp")?)?);
    let piece = header(PIECE_HEADER);
    let is_whole =
        answer.payload.ends_with(b"\n") || matches!(piece, Some("first" | "middle")) && !answer.payload.is_empty();
    let text = if is_whole { answer.payload } else { [&answer.payload[..], b"\n"].concat().into() };
    Some(Message { sequence, time, text, is_rest: matches!(piece, Some("middle" | "last")) })
}

fn read_time(text: &str) -> Option<SystemTime> {
    humantime::parse_rfc3339(text).ok()
}
