//! `Outline`: all that is kept of a large file's layout. It has lengths and no positions, so the
//! parts that an edit leaves alone carry over to the next version as they are.

use std::ops::Range;
use std::sync::Arc;

use crate::format::yaml::read::Size;
use crate::format::yaml::tree::Kind;
use crate::value::Text;

pub(super) struct Outline {
    pub top: Part,
    /// What all aliases together stand for.
    pub expanded: Size,
}

/// An entry or a document, with the comments and blank lines after it.
#[derive(Clone)]
pub(super) struct Part {
    pub length: usize,
    pub detail: Option<Arc<Detail>>,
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
    pub parts: Vec<Part>,
}

impl Container {
    pub const STREAM: Self = Self { kind: Kind::Stream, column: 0 };
}

impl Part {
    pub fn divided(&self) -> Option<&Divided> {
        if let Some(Detail::Divided(divided)) = self.detail.as_deref() { Some(divided) } else { None }
    }

    /// Each part with links, here or inside, given that this one is at `start`.
    pub fn gather_links<'a>(&'a self, start: usize, found: &mut Vec<(Range<usize>, &'a Links)>) {
        match self.detail.as_deref() {
            Some(Detail::Links(links)) => found.push((start..start + self.length, links)),
            Some(Detail::Divided(divided)) => {
                let detailed = divided.placed(start).filter(|(_, part)| part.detail.is_some());
                detailed.for_each(|(range, part)| part.gather_links(range.start, found));
            }
            None => {}
        }
    }
}

impl Divided {
    /// The parts and where they lie, given that the head is at `start`.
    pub fn placed(&self, start: usize) -> impl Iterator<Item = (Range<usize>, &Part)> {
        self.parts.iter().scan(start + self.head_length, |end, part| {
            *end += part.length;
            Some((*end - part.length..*end, part))
        })
    }
}
