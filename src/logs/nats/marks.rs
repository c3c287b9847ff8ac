//! `Marks`: where some messages of a stream begin in its text. JetStream counts messages, and files
//! count bytes. Only the difference between two offsets has a meaning.

use std::collections::BTreeMap;

/// Bounds what must be fetched to find a place between two marks, until they are thinned.
const SPACING: i64 = 4 << 20;
/// A message costs as much to fetch as this many bytes.
const MESSAGE_WEIGHT: i64 = 2 << 10;
const MAX_SPACED: usize = 1024;
const MAX_RECENT: usize = 4096;

#[derive(Clone, Copy)]
pub(super) struct Mark {
    pub sequence: u64,
    pub offset: i64,
}

#[derive(Default)]
pub(super) struct Marks {
    /// Spread over the whole stream, and shared with other mounts.
    spaced: BTreeMap<u64, i64>,
    /// Each message that was seen lately, and always the latest.
    recent: BTreeMap<u64, i64>,
    pub has_news: bool,
}

impl Marks {
    pub fn starting_at(sequence: u64) -> Marks {
        Marks { spaced: BTreeMap::from([(sequence, 0)]), ..Marks::default() }
    }

    pub fn offset(&self, sequence: u64) -> Option<i64> {
        self.recent.get(&sequence).or(self.spaced.get(&sequence)).copied()
    }

    /// The marks from `first` to `last`, in no order, which are at least the outermost two.
    fn ends(&self, first: u64, last: u64) -> impl Iterator<Item = Mark> {
        let ends = [&self.spaced, &self.recent].into_iter().filter(move |_| first <= last).flat_map(move |marks| {
            let mut within = marks.range(first..=last);
            [within.next(), within.next_back()]
        });
        ends.flatten().map(mark)
    }

    pub fn earliest(&self, first: u64, last: u64) -> Option<Mark> {
        self.ends(first, last).min_by_key(|mark| mark.sequence)
    }

    pub fn latest(&self, first: u64, last: u64) -> Option<Mark> {
        self.ends(first, last).max_by_key(|mark| mark.sequence)
    }

    /// The last mark from `first` on that is not after `offset`.
    pub fn before(&self, first: u64, offset: i64) -> Option<Mark> {
        let all = self.spaced.range(first..).chain(self.recent.range(first..)).map(mark);
        all.filter(|mark| mark.offset <= offset).max_by_key(|mark| mark.sequence)
    }

    /// Takes in the length of the message at a known place, and gives the place after it.
    pub fn step(&mut self, from: Mark, length: usize) -> Mark {
        let next = Mark { sequence: from.sequence + 1, offset: from.offset + length as i64 };
        if self.recent.len() >= MAX_RECENT {
            self.recent = self.recent.pop_last().into_iter().collect();
        }
        self.recent.insert(next.sequence, next.offset);
        if self.spaced.last_key_value().is_none_or(|last| weight(mark(last), next) >= SPACING) {
            self.spaced.insert(next.sequence, next.offset);
            self.has_news = true;
            self.thin();
        }
        next
    }

    /// Takes in other marks of the same stream, whose offsets are `shift` less than ours.
    pub fn merge(&mut self, other: Marks, shift: i64) {
        self.has_news |= other.has_news;
        let shifted = |(sequence, offset)| (sequence, offset + shift);
        self.spaced.extend(other.spaced.into_iter().filter(|_| other.has_news).map(shifted));
        if self.recent.len() >= MAX_RECENT {
            self.recent = self.recent.pop_last().into_iter().collect();
        }
        self.recent.extend(other.recent.into_iter().map(shifted));
        self.thin();
    }

    pub fn add(&mut self, mark: Mark) {
        self.recent.insert(mark.sequence, mark.offset);
    }

    pub fn forget_before(&mut self, first: u64) {
        self.spaced = self.spaced.split_off(&first);
    }

    /// Drops the marks whose neighbours are closest.
    fn thin(&mut self) {
        while self.spaced.len() > MAX_SPACED {
            let all: Vec<Mark> = self.spaced.iter().map(mark).collect();
            let Some(closest) = all.windows(3).min_by_key(|three| weight(three[0], three[2])) else { return };
            self.spaced.remove(&closest[1].sequence);
        }
    }

    pub fn write(&self, identity: u64) -> String {
        let lines = self.spaced.iter().map(|(sequence, offset)| format!("{sequence} {offset}\n"));
        format!("{identity:016x}\n{}", lines.collect::<String>())
    }

    /// The marks up to `end`, if `text` is sound and about this stream.
    pub fn read(text: &[u8], identity: u64, end: u64) -> Option<Marks> {
        let mut lines = std::str::from_utf8(text).ok()?.lines();
        (lines.next()? == format!("{identity:016x}")).then_some(())?;
        let pair = |line: &str| {
            let (sequence, offset) = line.split_once(' ')?;
            Some((sequence.parse().ok()?, offset.parse().ok().filter(|offset: &i64| offset.unsigned_abs() < 1 << 60)?))
        };
        let mut spaced: BTreeMap<u64, i64> = lines.map(pair).collect::<Option<_>>()?;
        spaced.retain(|sequence, _| *sequence <= end);
        spaced.values().is_sorted().then(|| Marks { spaced, ..Marks::default() })
    }
}

fn mark((&sequence, &offset): (&u64, &i64)) -> Mark {
    Mark { sequence, offset }
}

fn weight(from: Mark, to: Mark) -> i64 {
    (to.sequence as i64 - from.sequence as i64).saturating_mul(MESSAGE_WEIGHT).saturating_add(to.offset - from.offset)
}
