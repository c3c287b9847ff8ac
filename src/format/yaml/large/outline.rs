//! `Outline`: all that is kept of a large file's layout. It has lengths and no positions, so the
//! parts that an edit leaves alone carry over to the next version as they are.

use std::ops::Range;
use std::sync::Arc;

use crate::format::yaml::read::Size;
use crate::format::yaml::tree::Kind;
use crate::memory::reusable_capacity;
use crate::value::Text;

pub(super) struct Outline {
    pub top: Part,
    /// What all aliases together stand for.
    pub expanded: Size,
}

/// An entry or a document, with the comments and blank lines after it.
pub(super) struct Part {
    pub length: usize,
    pub detail: Option<Arc<Detail>>,
}

#[derive(Clone, Copy)]
pub(super) struct PartView<'a> {
    pub length: usize,
    detail: Option<&'a Detail>,
}

/// Each version of a file has its own, so a part without detail takes only the four bytes of its length.
pub(super) struct Parts {
    lengths: Vec<u32>,
    /// May end before `lengths` does.
    details: Vec<Option<Arc<Detail>>>,
}

pub(super) enum Detail {
    Links(Links),
    Divided(Divided),
}

/// The anchors that tie a part to others, by name.
#[derive(PartialEq)]
pub(super) struct Links {
    pub defines: Vec<Text>,
    pub uses: Vec<Text>,
}

/// A block map, a block list or the list of documents.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Container {
    pub kind: Kind,
    pub column: usize,
}

/// A part whose value is a container, and whose text is a head followed by that container's parts.
pub(super) struct Divided {
    pub container: Container,
    pub head_length: usize,
    pub parts: Parts,
}

impl Container {
    pub const STREAM: Self = Self { kind: Kind::Stream, column: 0 };
}

impl Part {
    pub fn view(&self) -> PartView<'_> {
        PartView { length: self.length, detail: self.detail.as_deref() }
    }
}

impl<'a> PartView<'a> {
    pub fn divided(self) -> Option<&'a Divided> {
        if let Some(Detail::Divided(divided)) = self.detail { Some(divided) } else { None }
    }

    /// Each part with links, here or inside, given that this one is at `start`.
    pub fn gather_links(self, start: usize, found: &mut Vec<(Range<usize>, &'a Links)>) {
        match self.detail {
            Some(Detail::Links(links)) => found.push((start..start + self.length, links)),
            Some(Detail::Divided(divided)) => {
                let detailed = divided.placed(start).take(divided.parts.details.len());
                detailed.for_each(|(range, part)| part.gather_links(range.start, found));
            }
            None => {}
        }
    }
}

impl Parts {
    pub fn len(&self) -> usize {
        self.lengths.len()
    }

    pub fn total_length(&self) -> usize {
        self.lengths.iter().map(|length| *length as usize).sum()
    }

    pub fn get(&self, index: usize) -> PartView<'_> {
        PartView { length: self.lengths[index] as usize, detail: self.details.get(index).and_then(Option::as_deref) }
    }

    pub fn with_capacity(count: usize) -> Self {
        Self { lengths: Vec::with_capacity(count), details: Vec::new() }
    }

    pub fn push(&mut self, part: Part) {
        self.add(&[part.length as u32], part.detail.is_some().then_some(part.detail).as_slice());
    }

    pub fn extend_from(&mut self, other: &Self, run: Range<usize>) {
        // A few more are likely to come than `other` had.
        self.lengths.reserve_exact(reusable_capacity(other.len() + other.len() / 64).saturating_sub(self.len()));
        let details = other.details.get(run.start..run.end.min(other.details.len()));
        self.add(&other.lengths[run], details.unwrap_or_default());
    }

    fn add(&mut self, lengths: &[u32], details: &[Option<Arc<Detail>>]) {
        if !details.is_empty() {
            self.details.resize(self.lengths.len(), None);
            self.details.extend_from_slice(details);
        }
        self.lengths.extend_from_slice(lengths);
    }
}

impl Divided {
    /// The parts and where they lie, given that the head is at `start`.
    pub fn placed(&self, start: usize) -> impl Iterator<Item = (Range<usize>, PartView<'_>)> {
        (0..self.parts.len()).scan(start + self.head_length, |end, index| {
            let part = self.parts.get(index);
            *end += part.length;
            Some((*end - part.length..*end, part))
        })
    }
}
