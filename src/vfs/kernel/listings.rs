//! `Listings`: positions in directories. The kernel reads a listing in pieces and without a handle,
//! while names come and go and other readers list it anew.
//!
//! A name keeps its position for as long as the names keep their order, so that going on from any
//! position skips none that has been there all along. Where the order changes, a new generation of
//! positions starts, and readers of an earlier one go on in its order.

use std::collections::VecDeque;
use std::ffi::{OsStr, OsString};
use std::sync::Arc;

use hashbrown::HashMap;
use parking_lot::Mutex;

use crate::error::Result;
use crate::vfs::tree::{Kind, Names, NodeId};

const KEPT_LISTINGS: usize = 64;
const KEPT_GENERATIONS: usize = 8;
/// A position is a generation, then a rank of this many bits. New names leave gaps for later ones.
const RANK_BITS: u32 = 48;
const RANK_STEP: u64 = 1 << 16;
const GENERATIONS: u64 = 1 << 14;
const END: u64 = i64::MAX as u64;
/// Entries get made-up inode numbers that ascend, because `cp` and `rm` work in that order.
const FIRST_NUMBER: u64 = 1 << 48;

pub struct Listed<'a> {
    pub name: &'a OsStr,
    pub kind: Kind,
    pub number: u64,
    /// Where the next reply goes on.
    pub next: u64,
}

/// By ascending position.
type Listing = Arc<Vec<(u64, OsString, Kind)>>;

#[derive(Default)]
pub struct Listings {
    /// For each directory, latest first.
    generations: Mutex<HashMap<NodeId, VecDeque<Generation>>>,
    /// The listings that were too long for one reply, latest first, each with its generation.
    recent: Mutex<VecDeque<((NodeId, u64), Listing)>>,
}

#[derive(Default)]
struct Generation {
    number: u64,
    /// By the hash of the name.
    ranks: HashMap<u64, u64>,
}

fn hash_of(name: &OsStr) -> u64 {
    xxhash_rust::xxh3::xxh3_64(name.as_encoded_bytes())
}

impl Generation {
    /// This generation for a later listing. `None` if names have changed their order, or a gap is full.
    fn continued(&self, hashes: &[u64]) -> Option<Self> {
        let (mut ranks, mut last, mut rest) = (HashMap::with_capacity(hashes.len()), 0, hashes);
        while !rest.is_empty() {
            let count = rest.iter().take_while(|hash| !self.ranks.contains_key(*hash)).count();
            let known = rest.get(count).map(|hash| (*hash, self.ranks[hash]));
            let room = known.map_or((1 << RANK_BITS) - 1, |(_, rank)| rank).checked_sub(last)?;
            let step = Some((room / (count as u64 + 1)).min(RANK_STEP)).filter(|step| *step > 0)?;
            ranks.extend(rest[..count].iter().zip(1..).map(|(hash, index)| (*hash, last + index * step)));
            ranks.extend(known);
            last = known.map_or(last, |(_, rank)| rank);
            rest = rest.get(count + 1..).unwrap_or_default();
        }
        Some(Self { number: self.number, ranks })
    }

    /// Leaves out the names that came after this generation.
    fn listing(&self, names: Names, hashes: &[u64]) -> Listing {
        let position = |hash: &u64| Some(self.number << RANK_BITS | self.ranks.get(hash)?);
        let entries =
            names.into_iter().zip(hashes).filter_map(|((name, kind), hash)| Some((position(hash)?, name, kind)));
        let mut entries: Vec<_> = entries.collect();
        entries.sort_by_key(|(position, ..)| *position);
        Arc::new(entries)
    }
}

/// The kernel caches a listing in pages of whole entries. If the last one is exactly full, it takes a
/// position that it does not find there for the end (`fuse_readdir_cached`), and skips the rest.
fn fills_its_last_page(names: &Names) -> bool {
    let page = rustix::param::page_size();
    let add = |used: usize, size: usize| if used + size > page { size } else { used + size };
    names.iter().map(|(name, _)| (24 + name.len()).next_multiple_of(8)).fold(0, add) == page
}

impl Listings {
    /// Gives `add` the entries from `position` on, until it says that the reply is full.
    pub fn list(
        &self,
        directory: NodeId,
        position: u64,
        names: impl FnOnce() -> Result<Names>,
        mut add: impl FnMut(Listed<'_>) -> bool,
    ) -> Result<()> {
        if position == END {
            return Ok(());
        }
        let wanted = (position != 0).then_some(position >> RANK_BITS);
        let is_wanted = |(key, _): &&((NodeId, u64), Listing)| Some(*key) == wanted.map(|number| (directory, number));
        let kept = self.recent.lock().iter().find(is_wanted).cloned();
        let is_kept = kept.is_some();
        let (key, listing) = kept.map_or_else(|| names().map(|names| self.number(directory, wanted, names)), Ok)?;
        // A reader whose generation is forgotten starts again, since a repeat is better than a gap.
        let start = if Some(key.1) == wanted { listing.partition_point(|(own, ..)| *own <= position) } else { 0 };
        let is_full = listing.iter().enumerate().skip(start).any(|(index, (own, name, kind))| {
            let next = if index + 1 == listing.len() { END } else { *own };
            add(Listed { name, kind: *kind, number: FIRST_NUMBER + index as u64, next })
        });
        if !is_kept {
            let mut recent = self.recent.lock();
            recent.retain(|(other, _)| *other != key);
            if is_full {
                recent.truncate(KEPT_LISTINGS - 1);
                recent.push_front((key, listing));
            }
        }
        Ok(())
    }

    /// Gives the names their positions in the `wanted` generation if that is remembered, or in the latest.
    fn number(&self, directory: NodeId, wanted: Option<u64>, children: Names) -> ((NodeId, u64), Listing) {
        let mut names: Names =
            [".", ".."].map(|dots| (dots.into(), Kind::Directory)).into_iter().chain(children).collect();
        if fills_its_last_page(&names) {
            names.drain(..2);
        }
        let hashes: Vec<u64> = names.iter().map(|(name, _)| hash_of(name)).collect();
        let mut all = self.generations.lock();
        let generations = all.entry(directory).or_default();
        match generations.front().and_then(|latest| latest.continued(&hashes)) {
            Some(continued) => generations[0] = continued,
            None => {
                let number = generations.front().map_or(0, |latest| (latest.number + 1) % GENERATIONS);
                let ranks = hashes.iter().zip(1..).map(|(hash, index)| (*hash, index * RANK_STEP)).collect();
                generations.truncate(KEPT_GENERATIONS - 1);
                generations.push_front(Generation { number, ranks });
            }
        }
        let generation =
            generations.iter().find(|generation| Some(generation.number) == wanted).unwrap_or(&generations[0]);
        ((directory, generation.number), generation.listing(names, &hashes))
    }

    pub(super) fn forget(&self, directories: &[NodeId]) {
        let mut generations = self.generations.lock();
        let listed: Vec<NodeId> = directories.iter().copied().filter(|id| generations.remove(id).is_some()).collect();
        self.recent.lock().retain(|((directory, _), _)| !listed.contains(directory));
    }
}
