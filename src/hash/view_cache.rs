//! `ViewCache`: the views that were rendered from a hash's current version.

use std::collections::VecDeque;

use crate::error::Result;
use crate::format::{Bytes, Codec};
use crate::value::{KeyPath, Step};

const CACHED_VIEWS: usize = 8;

/// One version of a file in the mount.
#[derive(Clone, Default)]
pub struct Content {
    pub bytes: Bytes,
    /// Equal for equal bytes.
    pub tag: u64,
}

impl Content {
    pub fn new(bytes: impl Into<Bytes>) -> Self {
        let bytes = bytes.into();
        Self { tag: xxhash_rust::xxh3::xxh3_64(&bytes), bytes }
    }
}

/// Latest first.
#[derive(Default)]
pub(super) struct ViewCache(VecDeque<(KeyPath, Codec, Result<Content>)>);

impl ViewCache {
    pub fn get(&self, path: &[Step], codec: &Codec) -> Option<Result<Content>> {
        let found = self.0.iter().find(|(own_path, own_codec, _)| own_path == path && own_codec == codec);
        found.map(|(.., content)| content.clone())
    }

    pub fn insert(&mut self, path: &[Step], codec: &Codec, content: Result<Content>) {
        self.0.truncate(CACHED_VIEWS - 1);
        self.0.push_front((path.to_vec(), codec.clone(), content));
    }

    pub fn clear(&mut self) {
        self.0.clear();
    }
}
