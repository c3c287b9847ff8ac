//! `Survey`: one pass over a text that checks it part by part, and gives its value and `Outline`.
//! In an edited excerpt it also takes the gaps' parts and values over from the version before.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;

use super::excerpt::Gap;
use super::lines;
use super::outline::{Container, Detail, Divided, Links, Outline, Part, Parts};
use super::piece::{Piece, Unread};
use super::simple::{self, Head, Scanner, Shape};
use super::values::{self, Child};
use crate::format::text::DecodedText;
use crate::format::yaml::read::{Anchor, Size};
use crate::format::yaml::source::Source;
use crate::format::yaml::tree::{Kind, STREAM_MARK};
use crate::limits::{Expansion, MAX_DEPTH};
use crate::value::{List, Map, Text, Value};

/// Each level looks at all its lines once more, so deeper containers are not divided.
const MAX_LEVELS: usize = 16;
/// Where most of a file is one part that is larger than this, dividing it would only add work.
const MAX_DOMINANT_BYTES: usize = 64 << 10;

pub(super) struct Survey<'a> {
    text: &'a DecodedText,
    source: Source<'a>,
    max_part_bytes: usize,
    is_excerpt: bool,
    /// Those that have not been reached yet.
    gaps: &'a [Gap<'a>],
    scanner: Scanner<'a>,
    anchors: HashMap<Text, Arc<Anchor>>,
    expanded: Size,
    /// The latest of each, which the next part most often can share.
    unread: Arc<Unread>,
    links: Option<Arc<Detail>>,
}

impl<'a> Survey<'a> {
    pub fn new(text: &'a DecodedText, max_part_bytes: usize, gaps: &'a [Gap<'a>]) -> Self {
        Self {
            text,
            source: Source(text.as_str()),
            max_part_bytes,
            is_excerpt: !gaps.is_empty(),
            gaps,
            scanner: Scanner::default(),
            anchors: HashMap::new(),
            expanded: Size::default(),
            unread: Arc::new(Unread { text: text.clone(), anchors: Vec::new() }),
            links: None,
        }
    }

    pub fn file(mut self) -> Option<(Value, Outline)> {
        let (source, all) = (self.source, 0..self.source.len());
        let starts = lines::are_ordinary(source.0).then(|| lines::document_starts(source))?;
        let (value, top) = if starts.len() > 1 || source.slice(0..source.line_end(0)) == STREAM_MARK {
            self.divide(all, Container::STREAM, &starts, 0)?
        } else {
            let (head, starts) = self.plan(&all, Container::STREAM)?;
            let (value, top) = self.divide(all, head.container, &starts, 0)?;
            (value.with_tag(head.tag.as_ref()), top)
        };
        self.gaps.is_empty().then_some((value, Outline { top, expanded: self.expanded }))
    }

    /// How a part begins if it can be divided, and where its own parts start.
    fn plan(&mut self, range: &Range<usize>, within: Container) -> Option<(Head, Vec<usize>)> {
        let head = self.scanner.head(self.source.0, range, within)?;
        lines::entry_starts(self.source, head.end..range.end, head.container).map(|starts| (head, starts))
    }

    /// `depth` counts the containers around the part.
    fn part(&mut self, range: Range<usize>, within: Container, depth: usize) -> Option<(Child, Part)> {
        if within.kind == Kind::Stream {
            self.anchors = HashMap::new();
        }
        let has_gap = self.gaps.first().is_some_and(|gap| gap.at < range.end);
        if (has_gap || range.len() > self.max_part_bytes)
            && depth < MAX_LEVELS
            && let Some((head, starts)) = self.plan(&range, within)
        {
            let (value, part) = self.divide(range, head.container, &starts, depth)?;
            return Some(((head.key, value.with_tag(head.tag.as_ref())), part));
        }
        if range.len() > MAX_DOMINANT_BYTES.max(self.source.len() / 2) && !self.is_excerpt {
            return None;
        }
        let (child, detail) = self.scan(&range, within, depth).or_else(|| self.parse(&range, within, depth))?;
        Expansion::default().add(self.expanded.values, self.expanded.bytes).ok()?;
        Some((child, Part { length: range.len(), detail }))
    }

    fn divide(
        &mut self,
        range: Range<usize>,
        container: Container,
        starts: &[usize],
        depth: usize,
    ) -> Option<(Value, Part)> {
        let (mut parts, mut filled) = (Parts::with_capacity(starts.len()), Vec::new());
        let is_new_map = container.kind == Kind::BlockMap && !self.is_excerpt;
        let mut child = |index: usize| {
            let start = starts[index];
            if let Some(gap) = self.gaps.first().filter(|gap| gap.at == start && index > 0) {
                (gap.divided.container == container).then_some(())?;
                parts.extend_from(&gap.divided.parts, gap.indexes.clone());
                filled.push((index, gap));
                self.gaps = &self.gaps[1..];
            }
            let (child, part) =
                self.part(start..starts.get(index + 1).copied().unwrap_or(range.end), container, depth + 1)?;
            parts.push(part);
            Some(child)
        };
        let value = if is_new_map {
            values::whole_map(starts.len(), child)?
        } else {
            let mut children = Vec::with_capacity(starts.len());
            for index in 0..starts.len() {
                children.push(child(index)?);
            }
            values::container(container.kind, children, &filled, parts.len())?
        };
        let head_length = starts[0] - range.start;
        let length = head_length + parts.total_length();
        let detail = Detail::Divided(Divided { container, head_length, parts });
        Some((value, Part { length, detail: Some(Arc::new(detail)) }))
    }

    /// The quick way, for a part that is simply written.
    fn scan(&mut self, range: &Range<usize>, within: Container, depth: usize) -> Option<(Child, Option<Arc<Detail>>)> {
        let (key, shape) = self.scanner.part(self.source.0, range, within)?;
        let (mut used, mut expanded) = (Vec::new(), Size::default());
        for name in &self.scanner.aliases {
            let anchor =
                self.anchors.get(*name).filter(|anchor| depth + simple::MAX_DEPTH + anchor.height < MAX_DEPTH)?;
            expanded = expanded + anchor.size;
            used.push(anchor.clone());
        }
        let used = distinct(used);
        let value = match shape {
            Shape::Scalar(value) => value,
            Shape::Map | Shape::List if Unread::can_hold(self.source, range, within) => {
                self.unread(range, matches!(shape, Shape::Map), &used)
            }
            _ => return None,
        };
        self.expanded = self.expanded + expanded;
        Some(((key.map(Text::new), value), self.links(&[], &used)))
    }

    fn parse(&mut self, range: &Range<usize>, within: Container, depth: usize) -> Option<(Child, Option<Arc<Detail>>)> {
        // Whatever looks like an alias: one too many does no harm.
        let text = Source(self.source.slice(range.clone()));
        let mut covered = 0;
        let names = memchr::memchr_iter(b'*', text.0.as_bytes()).filter_map(|at| {
            (at >= covered).then(|| covered = text.name_end(at)).map(|()| text.slice(at + 1..covered))
        });
        let used = distinct(names.filter_map(|name| self.anchors.get(name).cloned()).collect());
        let piece =
            Piece::parse(self.source, range.clone(), within, &used).filter(|piece| depth + piece.depth <= MAX_DEPTH)?;
        self.expanded = self.expanded + piece.expanded;
        let can_wait = piece.value.is_container() && piece.value.tag().is_none() && piece.defines.is_empty();
        let value = match can_wait && Unread::can_hold(self.source, range, within) {
            true => self.unread(range, matches!(piece.value, Value::Map(_)), &used),
            false => piece.value,
        };
        let links = self.links(&piece.defines, &used);
        self.anchors.extend(piece.defines.into_iter().map(|anchor| (anchor.name.clone(), anchor)));
        Some(((piece.key, value), links))
    }

    fn unread(&mut self, range: &Range<usize>, is_map: bool, used: &[Arc<Anchor>]) -> Value {
        if !self.unread.anchors.iter().map(Arc::as_ptr).eq(used.iter().map(Arc::as_ptr)) {
            self.unread = Arc::new(Unread { text: self.text.clone(), anchors: used.to_vec() });
        }
        let (source, span) = (self.unread.clone(), range.clone());
        if is_map { Value::Map(Map::lazy(source, span)) } else { Value::List(List::lazy(source, span)) }
    }

    fn links(&mut self, defined: &[Arc<Anchor>], used: &[Arc<Anchor>]) -> Option<Arc<Detail>> {
        if defined.is_empty() && used.is_empty() {
            return None;
        }
        let names = |anchors: &[Arc<Anchor>]| anchors.iter().map(|anchor| anchor.name.clone()).collect();
        let links = Links { defines: names(defined), uses: names(used) };
        if !matches!(self.links.as_deref(), Some(Detail::Links(latest)) if *latest == links) {
            self.links = Some(Arc::new(Detail::Links(links)));
        }
        self.links.clone()
    }
}

fn distinct(mut anchors: Vec<Arc<Anchor>>) -> Vec<Arc<Anchor>> {
    anchors.sort_by(|one, other| one.name.cmp(&other.name));
    anchors.dedup_by(|one, other| one.name == other.name);
    anchors
}
