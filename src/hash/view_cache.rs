//! `ViewCache`: the views that were rendered from a hash's current version.

use std::collections::{HashMap, VecDeque};

use crate::error::Result;
use crate::format::{Bytes, Codec};
use crate::value::{KeyPath, Step};

const CACHED_VIEWS: usize = 8;
const MAX_MEASURED_PLACES: usize = 1024;

/// One version of a file in the mount.
#[derive(Clone, Default)]
pub struct Content {
    pub bytes: Bytes,
    /// Equal for equal bytes.
    pub tag: u64,
}

/// All that `stat` needs of a `Content`.
#[derive(Clone, Copy, Default)]
pub struct Measure {
    pub size: u64,
    pub tag: u64,
}

impl Content {
    pub fn measure(&self) -> Measure {
        Measure { size: self.bytes.len() as u64, tag: self.tag }
    }

    pub fn new(bytes: impl Into<Bytes>) -> Self {
        let bytes = bytes.into();
        Self { tag: xxhash_rust::xxh3::xxh3_64(&bytes), bytes }
    }
}

#[derive(Default)]
pub(super) struct ViewCache {
    /// Latest first.
    texts: VecDeque<(KeyPath, Codec, Result<Content>)>,
    /// These outlast the texts and the hash's data, so that `ls -l` need not load it again.
    measures: HashMap<KeyPath, Vec<(Codec, Measure)>>,
}

impl ViewCache {
    pub fn get(&self, path: &[Step], codec: &Codec) -> Option<Result<Content>> {
        let found = self.texts.iter().find(|(own_path, own_codec, _)| own_path == path && own_codec == codec);
        found.map(|(.., content)| content.clone())
    }

    pub fn measure(&self, path: &[Step], codec: &Codec) -> Option<Measure> {
        self.measures.get(path)?.iter().find(|(own, _)| own == codec).map(|(_, measure)| *measure)
    }

    pub fn insert(&mut self, path: &[Step], codec: &Codec, content: Result<Content>) {
        // Encrypting the same text again can give another length.
        if let Ok(content) = &content
            && !codec.is_encrypted()
            && (self.measures.len() < MAX_MEASURED_PLACES || self.measures.contains_key(path))
        {
            let measures = self.measures.entry(path.to_vec()).or_default();
            measures.retain(|(own, _)| own != codec);
            measures.push((codec.clone(), content.measure()));
        }
        self.texts.truncate(CACHED_VIEWS - 1);
        self.texts.push_front((path.to_vec(), codec.clone(), content));
    }

    pub fn drop_texts(&mut self) {
        self.texts.clear();
    }
}
