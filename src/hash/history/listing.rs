//! `History`: each version with what it changed. That is worked out from the versions when it is
//! asked for, since even the name of a key must not be stored for an encrypted hash.

use std::borrow::Cow;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::Timeline;
use crate::error::Result;
use crate::format::{Codec, Document, Keyring};
use crate::key_names::{TOP_SCALAR, escape};
use crate::requester::Author;
use crate::store::archive::Past;
use crate::value::{Delta, ListChange, MapChange, Value, diff};

/// After this a diff is still right, but no longer the shortest.
const DIFF_TIME: Duration = Duration::from_secs(1);

#[derive(Serialize, Deserialize)]
pub struct History {
    pub file: String,
    /// Latest first.
    pub versions: Vec<HistoryEntry>,
}

#[derive(Serialize, Deserialize)]
pub struct HistoryEntry {
    pub version: u64,
    /// RFC 3339, in UTC.
    pub time: Option<String>,
    /// Empty for a change from outside the mount.
    pub who: Vec<Author>,
    pub change: Change,
    /// Spelled as paths in the mount.
    pub keys: Vec<String>,
    /// Why it cannot be compared with the version before.
    pub error: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub diff: Option<String>,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Change {
    /// Nothing before it is known.
    Oldest,
    Created,
    Changed,
    Removed,
}

/// `None` where the file did not exist.
type Opened = Result<Option<Arc<dyn Document>>>;

impl Timeline<'_> {
    pub fn list(&self, with_diffs: bool) -> History {
        let mut entries = Vec::new();
        // What changed is told against the last version that could be read.
        let mut before: Option<(&Past, Option<Arc<dyn Document>>)> = None;
        for version in self.versions.iter().rev() {
            let opened: Opened = version.exists.then(|| self.open(version)).transpose();
            let mut entry = HistoryEntry {
                version: version.number,
                time: version.time.map(|time| humantime::format_rfc3339_seconds(time).to_string()),
                who: version.note.as_ref().map(|note| note.authors.clone()).unwrap_or_default(),
                change: match &before {
                    _ if !version.exists => Change::Removed,
                    _ if entries.is_empty() => Change::Oldest,
                    Some((_, None)) => Change::Created,
                    _ => Change::Changed,
                },
                keys: Vec::new(),
                error: opened.as_ref().err().map(ToString::to_string),
                diff: None,
            };
            if let Ok(new) = opened {
                if let Some((earlier, old)) = &before {
                    entry.keys = changed_keys(old.as_deref(), new.as_deref());
                    entry.diff = with_diffs.then(|| self.diff([(earlier, old.as_ref()), (version, new.as_ref())]));
                }
                before = Some((version, new));
            }
            entries.push(entry);
        }
        entries.reverse();
        History { file: self.path.display().to_string(), versions: entries }
    }

    fn diff(&self, sides: [(&Past, Option<&Arc<dyn Document>>); 2]) -> String {
        let [old_name, new_name] = sides.map(|(version, _)| format!("{}@{}", self.path.display(), version.number));
        let [old, new] = sides.map(|(_, document)| document.map(readable_text).unwrap_or_default());
        let lines = similar::TextDiff::configure().timeout(DIFF_TIME).diff_lines(&old, &new);
        lines.unified_diff().header(&old_name, &new_name).to_string()
    }
}

/// The file's own text inside its layers, or else its data as JSON.
fn readable_text(document: &Arc<dyn Document>) -> String {
    let inner = document.unlayered().unwrap_or_else(|| document.clone());
    let is_binary = |text: &str| text.contains(|character: char| character.is_control() && !character.is_whitespace());
    match std::str::from_utf8(inner.bytes()) {
        Ok(text) if inner.payload_format().is_none() && !is_binary(text) => text.to_owned(),
        _ => {
            let encode =
                |json: Codec| json.encode(&json.format.approximate(&inner.value().without_tags()), &Keyring::default());
            let encoded = Codec::parse("json").and_then(encode);
            encoded.map_or_else(|error| format!("{error}\n"), |bytes| String::from_utf8_lossy(&bytes).into_owned())
        }
    }
}

fn changed_keys(old: Option<&dyn Document>, new: Option<&dyn Document>) -> Vec<String> {
    let [old, new] =
        [old, new].map(|document| document.map_or_else(Value::empty_map, |document| document.value().clone()));
    let mut keys = Vec::new();
    diff(&old, &new).iter().for_each(|delta| add_keys(delta, "", &mut keys));
    keys.dedup();
    keys
}

/// A list item goes by the position that it has, or had if it was removed.
fn add_keys(delta: &Delta, path: &str, keys: &mut Vec<String>) {
    let below = |name: Cow<'_, str>| if path.is_empty() { name.into_owned() } else { format!("{path}/{name}") };
    match delta {
        Delta::Replace(_) => keys.push(if path.is_empty() { TOP_SCALAR } else { path }.to_owned()),
        Delta::Map(changes) => {
            for change in changes {
                match change {
                    MapChange::Edit { key, delta } => add_keys(delta, &below(escape(key)), keys),
                    MapChange::Remove { key } | MapChange::Insert { key, .. } => keys.push(below(escape(key))),
                    MapChange::Rename { key, to, .. } => keys.extend([key, to].map(|key| below(escape(key)))),
                }
            }
        }
        Delta::List(changes) => {
            let (mut inserted, mut removed) = (0, 0);
            for change in changes {
                let moved = move |index: &usize| below((index + inserted - removed).to_string().into());
                match change {
                    ListChange::Edit { index, delta } => add_keys(delta, &moved(index), keys),
                    ListChange::Remove { index } => {
                        keys.push(below(index.to_string().into()));
                        removed += 1;
                    }
                    ListChange::Insert { before, .. } => {
                        keys.push(moved(before));
                        inserted += 1;
                    }
                }
            }
        }
    }
}
