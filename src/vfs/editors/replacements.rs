//! `Replacements`: git and others replace a file by unlinking it and making it anew. The unlink must
//! reach the backing file at once, since it may be a plain `rm`. So what it took away is remembered for
//! a while, and a new key of that name gets the old one's type, comment and place.

use std::ffi::OsStr;
use std::time::{Duration, Instant};

use hashbrown::HashMap;
use parking_lot::Mutex;

use crate::error::Result;
use crate::hash::EarlierText;
use crate::value::{KeyPath, List, Step, Value};
use crate::vfs::caller::Caller;
use crate::vfs::tree::kinds::HashDirectory;
use crate::vfs::tree::{Item, Place, Predecessor, SharedItem};

/// `O_EXCL` is how tools put a file back, as after `rm` and then `git checkout`.
const EXCLUSIVE_TIME: Duration = Duration::from_secs(30);
const PLAIN_TIME: Duration = Duration::from_secs(2);
const MAX_KEYS: usize = 10_000;
/// Of a longer text only the type is remembered.
const MAX_VALUE_BYTES: usize = 1024;

/// By the hash's id.
#[derive(Default)]
pub struct Replacements(Mutex<HashMap<u64, Removals>>);

struct Removals {
    /// The backing file before the first removal, and before the latest.
    texts: Vec<EarlierText>,
    keys: HashMap<KeyPath, Removal>,
    /// What the directories were that have been made anew as plain maps.
    remade: HashMap<KeyPath, Value>,
    latest: Instant,
    /// When somebody last listed a directory of the hash or read a view.
    last_look: Option<Instant>,
}

struct Removal {
    value: Value,
    pid: u32,
    time: Instant,
}

impl Removals {
    fn is_at_once(&self, removed: Instant) -> bool {
        removed.elapsed() < PLAIN_TIME && self.last_look.is_none_or(|look| look < removed)
    }
}

impl Replacements {
    /// Runs `remove`, and remembers what it took if `item` is a key or a directory in a hash.
    pub fn remembering(&self, item: &SharedItem, caller: Caller, remove: impl FnOnce() -> Result<()>) -> Result<()> {
        let place = item.place().filter(|place| !place.is_top() && item.codec().is_none());
        let before = place.and_then(|place| Some((place, place.value().ok()??, place.hash.present_text()?)));
        remove()?;
        let Some((place, mut value, text)) = before else {
            let gone = item.place().filter(|_| item.is_directory()).map(|top| self.0.lock().remove(&top.hash.id()));
            drop(gone);
            return Ok(());
        };
        if value.scalar_bytes().len() > MAX_VALUE_BYTES {
            value = Value::string("").with_tag(value.tag());
        }
        let (mut hashes, time) = (self.0.lock(), Instant::now());
        let fresh = || Removals {
            texts: Vec::new(),
            keys: HashMap::new(),
            remade: HashMap::new(),
            latest: time,
            last_look: None,
        };
        let removals = hashes.entry(place.hash.id()).or_insert_with(fresh);
        removals.texts.truncate(1);
        removals.texts.push(text);
        removals.latest = time;
        removals.remade.remove(&place.path);
        if removals.keys.len() < MAX_KEYS {
            removals.keys.insert(place.path.clone(), Removal { value, pid: caller.pid, time });
        }
        Ok(())
    }

    /// Whoever has seen that a key is gone and then makes one means a new key.
    pub fn note_look(&self, item: &dyn Item) {
        let mut hashes = self.0.lock();
        if let Some(removals) = item.place().and_then(|place| hashes.get_mut(&place.hash.id())) {
            removals.last_look = Some(Instant::now());
        }
    }

    /// What a file that is being made under this name replaces. `flags` are those of `open`.
    pub fn predecessor(&self, directory: &SharedItem, name: &OsStr, flags: i32, caller: Caller) -> Option<Predecessor> {
        let directory = directory
            .as_kind::<HashDirectory>()
            .filter(|directory| self.0.lock().contains_key(&directory.0.hash.id()))?;
        let place = directory.new_place(name).ok()?;
        let mut hashes = self.0.lock();
        let removals = hashes.get_mut(&place.hash.id())?;
        let Removal { value, pid, time } = removals.keys.remove(&place.path)?;
        let is_exclusive = flags & libc::O_EXCL != 0 && time.elapsed() < EXCLUSIVE_TIME;
        let is_at_once = removals.is_at_once(time);
        let is_for_same_text = !is_exclusive && pid != caller.pid;
        (is_exclusive || is_at_once).then(|| Predecessor { value, texts: removals.texts.clone(), is_for_same_text })
    }

    /// What a directory that is being made replaces. `mkdir` does not say whether the old one is meant, so
    /// another process gets a plain map in its place, until `earlier_parent` finds that it was.
    pub fn earlier_directory(&self, directory: &SharedItem, name: &OsStr, caller: Caller) -> Option<Predecessor> {
        let directory = directory.as_kind::<HashDirectory>()?;
        let place = directory.new_place(name).ok()?;
        let mut hashes = self.0.lock();
        let removals = hashes.get_mut(&place.hash.id())?;
        let Removal { mut value, pid, time } =
            removals.keys.remove(&place.path).filter(|old| old.value.is_container())?;
        if pid != caller.pid || !removals.is_at_once(time) {
            removals.remade.insert(place.path, std::mem::replace(&mut value, Value::empty_map()));
        }
        Some(Predecessor { value, texts: removals.texts.clone(), is_for_same_text: false })
    }

    /// What a directory that was made anew used to be, if `name` was removed from it.
    pub fn earlier_parent(&self, directory: &Place, name: &OsStr) -> Option<Value> {
        let (name, mut hashes) = (name.to_str()?, self.0.lock());
        let removals = hashes.get_mut(&directory.hash.id())?;
        let earlier = removals.remade.remove(&directory.path)?;
        let step = match &earlier {
            Value::Map(map) => Step::Key(directory.context.long_names.key_of(name, map)),
            _ => Step::Item(List::parse_number(name)?),
        };
        removals.keys.contains_key(&directory.child(step).path).then_some(earlier)
    }

    pub fn sweep(&self) {
        let expired: Vec<_> =
            self.0.lock().extract_if(|_, removals| removals.latest.elapsed() >= EXCLUSIVE_TIME).collect();
        drop(expired);
        self.0
            .lock()
            .values_mut()
            .for_each(|removals| removals.keys.retain(|_, key| key.time.elapsed() < EXCLUSIVE_TIME));
    }
}
