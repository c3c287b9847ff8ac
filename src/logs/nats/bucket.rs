//! `Bucket`: the key-value store of a prefix. Reads go to its leader, since a follower may be behind.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use async_nats::HeaderMap;
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use bytes::Bytes;
use serde::Deserialize;
use serde::de::IgnoredAny;
use serde_json::json;

use super::layout::{self, VERSION, VERSION_KEY};
use super::link::{self, Effort, Link, code};
use crate::error::{Error, ErrorKind, Result};

/// How long the server recognises a repeated write.
const DUPLICATE_WINDOW: Duration = Duration::from_secs(120);

pub(super) struct Bucket {
    link: Arc<Link>,
    name: String,
    replicas: u8,
    /// Set when a read found no bucket, so that the next write makes it.
    is_missing: AtomicBool,
}

pub(super) struct Entry {
    pub value: Vec<u8>,
    pub revision: u64,
    headers: Vec<u8>,
}

pub(super) struct Put<'a> {
    pub key: &'a str,
    pub value: &'a [u8],
    /// The key's revision, which is 0 if it is absent.
    pub expected: Option<u64>,
    /// After this long the server removes the key.
    pub life: Option<Duration>,
}

#[derive(Deserialize)]
pub(super) struct Stored {
    pub seq: u64,
}

impl Bucket {
    /// Checks the layout's version. A `writer` also makes the bucket.
    pub fn open(link: Arc<Link>, name: String, replicas: u8, is_writer: bool) -> Result<Bucket> {
        let bucket = Bucket { link, name, replicas, is_missing: false.into() };
        match bucket.get(VERSION_KEY, &mut bucket.link.effort())? {
            Some(version) => layout::check_version(&version.value)?,
            None if is_writer => bucket.create()?,
            None => {}
        }
        Ok(bucket)
    }

    fn create(&self) -> Result<()> {
        let config = json!({
            "name": format!("KV_{}", self.name), "subjects": [self.subject(">")], "storage": "file",
            "num_replicas": self.replicas, "max_msgs_per_subject": 1, "discard": "new", "deny_delete": true,
            "allow_rollup_hdrs": true, "allow_msg_ttl": true, "duplicate_window": DUPLICATE_WINDOW.as_nanos() as u64,
        });
        match self.link.call::<IgnoredAny>(&self.verb("CREATE"), &config, &mut self.link.effort())? {
            Err(refusal) if refusal.err_code != code::NAME_IN_USE => return Err(refusal.into()),
            _ => self.is_missing.store(false, Relaxed),
        }
        self.put(&Put { key: VERSION_KEY, value: VERSION.as_bytes(), expected: Some(0), life: None }).map(drop)
    }

    pub fn get(&self, key: &str, effort: &mut Effort) -> Result<Option<Entry>> {
        #[derive(Deserialize)]
        struct Found {
            message: Message,
        }
        #[derive(Default, Deserialize)]
        #[serde(default)]
        struct Message {
            seq: u64,
            hdrs: String,
            data: String,
        }
        match self.link.call(&self.verb("MSG.GET"), &json!({"last_by_subj": self.subject(key)}), effort)? {
            Ok(Found { message }) => {
                let garbled = |_| Error::new(ErrorKind::Unavailable, "NATS sent a key that is not in base64");
                let (value, headers) = (STANDARD.decode(message.data), STANDARD.decode(message.hdrs));
                Ok(Some(Entry {
                    value: value.map_err(garbled)?,
                    revision: message.seq,
                    headers: headers.map_err(garbled)?,
                }))
            }
            Err(refusal) if [code::NO_MESSAGE, code::NO_STREAM].contains(&refusal.err_code) => {
                self.is_missing.store(refusal.err_code == code::NO_STREAM, Relaxed);
                Ok(None)
            }
            Err(refusal) => Err(refusal.into()),
        }
    }

    /// The key's new revision, or `None` if it was not as expected. It is written at most once.
    pub fn put(&self, put: &Put<'_>) -> Result<Option<u64>> {
        if self.is_missing.load(Relaxed) {
            self.create()?;
        }
        let (id, subject, mut headers) = (link::unique_id()?, self.subject(put.key), HeaderMap::new());
        headers.insert("Nats-Msg-Id", id.as_str());
        if let Some(revision) = put.expected {
            headers.insert("Nats-Expected-Last-Subject-Sequence", revision.to_string());
        }
        if let Some(life) = put.life {
            headers.insert("Nats-TTL", life.as_secs().to_string());
        }
        let mut effort = self.link.effort();
        effort.deadline = effort.deadline.min(Instant::now() + DUPLICATE_WINDOW / 2);
        let value = Bytes::copy_from_slice(put.value);
        let send = |until| link::parse(&self.link.request(&subject, headers.clone(), value.clone(), until)?);
        let outcome = self.link.persist(&mut effort, send).and_then(|answer| match answer {
            Ok(Stored { seq }) => Ok(Some(seq)),
            Err(refusal) if refusal.err_code != code::WRONG_SEQUENCE => Err(refusal.into()),
            Err(_) if !effort.unanswered => Ok(None),
            // A server that has restarted no longer recognises a write that was since overwritten.
            Err(_) => match self.get(put.key, &mut self.link.effort())? {
                Some(now) if memchr::memmem::find(&now.headers, id.as_bytes()).is_some() => Ok(Some(now.revision)),
                _ => Err(Error::new(
                    ErrorKind::Unavailable,
                    "an answer was lost, and another mount has changed it since",
                )),
            },
        });
        outcome.map_err(|error| link::with_outcome(error, &effort))
    }

    /// Writes what may be lost.
    pub fn offer(&self, key: &str, value: String) {
        self.link.tell(self.subject(key), value.into());
    }

    /// Leaves no trace of the key, unless it was written after `revision`.
    pub fn remove(&self, key: &str, revision: u64) -> Result<()> {
        self.purge(json!({"filter": self.subject(key), "seq": revision + 1}))
    }

    /// `*` stands for any one token.
    pub fn remove_all(&self, keys: &str) -> Result<()> {
        self.purge(json!({"filter": self.subject(keys)}))
    }

    fn purge(&self, request: serde_json::Value) -> Result<()> {
        let mut effort = self.link.effort();
        let answer = self.link.call::<IgnoredAny>(&self.verb("PURGE"), &request, &mut effort);
        answer.and_then(|answer| Ok(answer.map(drop)?)).map_err(|error| link::with_outcome(error, &effort))
    }

    /// What follows `start` in each key that has one more token after it, sorted.
    pub fn keys_after(&self, start: &str) -> Result<Vec<String>> {
        #[derive(Deserialize)]
        struct Info {
            state: State,
        }
        #[derive(Deserialize)]
        struct State {
            #[serde(default)]
            subjects: HashMap<String, IgnoredAny>,
        }
        let start = self.subject(start);
        let request = json!({"subjects_filter": format!("{start}*")});
        let subjects = match self.link.call(&self.verb("INFO"), &request, &mut self.link.effort())? {
            Ok(Info { state }) => state.subjects,
            Err(refusal) if refusal.err_code == code::NO_STREAM => HashMap::new(),
            Err(refusal) => return Err(refusal.into()),
        };
        let mut keys: Vec<_> =
            subjects.keys().filter_map(|subject| Some(subject.strip_prefix(&start)?.to_owned())).collect();
        keys.sort();
        Ok(keys)
    }

    fn subject(&self, key: &str) -> String {
        format!("$KV.{}.{key}", self.name)
    }

    fn verb(&self, verb: &str) -> String {
        format!("STREAM.{verb}.KV_{}", self.name)
    }
}
