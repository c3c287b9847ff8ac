//! The messages of etcd's JSON gateway, where bytes are base64, 64-bit numbers are strings and
//! fields at their zero value are left out. `Span` names the keys that a request is about.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use bytes::Bytes;
use serde::de::Error as _;
use serde::{Deserialize, Deserializer};
use serde_json::{Value, json};

/// The keys from `start` up to, but without, `end`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Span {
    pub start: Vec<u8>,
    pub end: Vec<u8>,
}

impl Span {
    pub fn key(key: &[u8]) -> Span {
        Span { start: key.to_vec(), end: [key, b"\0"].concat() }
    }

    /// Every key that begins with `folder` and a slash.
    pub fn under(folder: &[u8]) -> Span {
        Span { start: [folder, b"/"].concat(), end: [folder, &[b'/' + 1]].concat() }
    }

    /// Every key that a path can name: a longer run of the last byte is too long for a name.
    pub fn all() -> Span {
        Span { start: vec![0], end: vec![u8::MAX; 256] }
    }

    pub fn contains(&self, key: &[u8]) -> bool {
        self.start.as_slice() <= key && key < self.end.as_slice()
    }

    pub fn request(&self) -> Value {
        let mut request = json!({"key": STANDARD.encode(&self.start)});
        // etcd finds a single key faster than a range that holds only it.
        if self.end.strip_suffix(b"\0") != Some(&self.start) {
            request["range_end"] = STANDARD.encode(&self.end).into();
        }
        request
    }

    /// Holds when each key was last written at `revision`, or for 0 when there is no key.
    pub fn written_at(&self, revision: i64) -> Value {
        self.compare("EQUAL", revision)
    }

    pub fn not_written_after(&self, revision: i64) -> Value {
        self.compare("LESS", revision.saturating_add(1))
    }

    /// Holds when there is a key, and each has this value.
    pub fn holds_only(&self, value: &[u8]) -> Value {
        let mut compare = self.request();
        compare["target"] = "VALUE".into();
        compare["result"] = "EQUAL".into();
        compare["value"] = STANDARD.encode(value).into();
        compare
    }

    fn compare(&self, result: &str, revision: i64) -> Value {
        let mut compare = self.request();
        compare["target"] = "MOD".into();
        compare["result"] = result.into();
        compare["mod_revision"] = revision.to_string().into();
        compare
    }

    pub fn read(&self) -> Value {
        json!({"request_range": self.request()})
    }

    pub fn count(&self) -> Value {
        let mut request = self.request();
        request["count_only"] = true.into();
        request
    }

    pub fn delete(&self) -> Value {
        json!({"request_delete_range": self.request()})
    }
}

pub(super) fn pair(key: &[u8], value: &[u8]) -> Value {
    json!({"key": STANDARD.encode(key), "value": STANDARD.encode(value)})
}

#[derive(Clone)]
pub(super) struct Put {
    pub key: Vec<u8>,
    pub value: Bytes,
    pub lease: Lease,
}

/// The lease that a key has after a put. 0 stands for none.
#[derive(Clone, Copy)]
pub(super) enum Lease {
    /// The one it has. Naming a lease would take the right to write all of its keys.
    Kept(i64),
    Given(i64),
}

impl Put {
    pub fn lasting(key: Vec<u8>, value: impl Into<Bytes>) -> Put {
        Put { key, value: value.into(), lease: Lease::Given(0) }
    }

    pub fn request(&self) -> Value {
        let mut request = pair(&self.key, &self.value);
        match self.lease {
            Lease::Kept(_) => request["ignore_lease"] = true.into(),
            Lease::Given(0) => {}
            Lease::Given(lease) => request["lease"] = lease.to_string().into(),
        }
        Value::from_iter([("request_put", request)])
    }

    pub fn landed_at(self, mod_revision: i64) -> KeyValue {
        let (Lease::Kept(lease) | Lease::Given(lease)) = self.lease;
        KeyValue { key: self.key.into(), value: self.value, mod_revision, create_revision: 0, lease }
    }
}

pub(super) fn transaction(compare: Vec<Value>, success: Vec<Value>, failure: Vec<Value>) -> Value {
    Value::from_iter([("compare", compare), ("success", success), ("failure", failure)])
}

#[derive(Default, Deserialize)]
pub(super) struct Header {
    #[serde(default, deserialize_with = "number")]
    pub revision: i64,
}

#[derive(Clone, Deserialize)]
pub(super) struct KeyValue {
    #[serde(deserialize_with = "bytes")]
    pub key: Bytes,
    #[serde(default, deserialize_with = "bytes")]
    pub value: Bytes,
    #[serde(deserialize_with = "number")]
    pub mod_revision: i64,
    /// 0 for our own writes, until etcd has shown them to us.
    #[serde(default, deserialize_with = "number")]
    pub create_revision: i64,
    #[serde(default, deserialize_with = "number")]
    pub lease: i64,
}

/// The answer to a range, or to a request of which only the header matters.
#[derive(Deserialize)]
pub(super) struct Range {
    pub header: Header,
    #[serde(default)]
    pub kvs: Vec<KeyValue>,
    #[serde(default)]
    pub more: bool,
    #[serde(default, deserialize_with = "number")]
    pub count: i64,
}

#[derive(Deserialize)]
pub(super) struct Transaction {
    pub header: Header,
    #[serde(default)]
    pub succeeded: bool,
    #[serde(default)]
    responses: Vec<Operation>,
}

#[derive(Deserialize)]
struct Operation {
    response_range: Option<Range>,
}

impl Transaction {
    /// How many keys its reads counted.
    pub fn count(&self) -> i64 {
        self.responses.iter().filter_map(|response| response.response_range.as_ref()).map(|range| range.count).sum()
    }

    /// What all of its reads found.
    pub fn found(self) -> Vec<KeyValue> {
        self.responses.into_iter().filter_map(|response| response.response_range).flat_map(|range| range.kvs).collect()
    }
}

#[derive(Deserialize)]
pub(super) struct Token {
    pub token: String,
}

#[derive(Deserialize)]
pub(super) struct Granted {
    #[serde(rename = "ID", deserialize_with = "number")]
    pub id: i64,
}

#[derive(Deserialize)]
pub(super) struct Renewal {
    pub result: Renewed,
}

#[derive(Deserialize)]
pub(super) struct Renewed {
    #[serde(default, rename = "TTL", deserialize_with = "number")]
    pub seconds_left: i64,
}

/// One line of a watch. A line without a result reports an error, and is the last.
#[derive(Deserialize)]
pub(super) struct WatchLine {
    pub result: Option<Watched>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub(super) struct Watched {
    pub header: Header,
    pub created: bool,
    pub canceled: bool,
    pub cancel_reason: String,
    pub events: Vec<Change>,
}

#[derive(Deserialize)]
pub(super) struct Change {
    #[serde(default, rename = "type")]
    kind: String,
    pub kv: KeyValue,
}

impl Change {
    pub fn is_removal(&self) -> bool {
        self.kind == "DELETE"
    }
}

/// A gRPC status.
pub(super) struct Refusal {
    pub code: u64,
    pub message: String,
}

impl Refusal {
    /// A stream wraps the status in `error`, and etcd 3.4 calls its code `grpc_code` there.
    pub fn parse(body: &[u8]) -> Option<Refusal> {
        let body: Value = serde_json::from_slice(body).ok()?;
        let status = body.get("error").filter(|inner| inner.is_object()).unwrap_or(&body);
        let code = status.get("code").or(status.get("grpc_code"))?.as_u64()?;
        Some(Refusal { code, message: status.get("message")?.as_str()?.trim_start_matches("etcdserver: ").to_owned() })
    }
}

fn number<'de, D: Deserializer<'de>>(source: D) -> Result<i64, D::Error> {
    String::deserialize(source)?.parse().map_err(D::Error::custom)
}

fn bytes<'de, D: Deserializer<'de>>(source: D) -> Result<Bytes, D::Error> {
    STANDARD.decode(String::deserialize(source)?).map(Bytes::from).map_err(D::Error::custom)
}
