//! `Excerpt`: a large file without the parts that a change cannot affect. It has the changed parts,
//! the users of their anchors, the neighbours of both, the first and last part of each container, and
//! every anchor that one of those uses.

use std::collections::{HashMap, HashSet};
use std::ops::Range;

use super::outline::{Divided, Links, Outline, PartView};
use crate::format::yaml::edit::REACH;
use crate::memory::reusable_capacity;
use crate::value::{Delta, KeyPath, ListChange, MapChange, Text, Value};

#[derive(Default)]
pub(super) struct Excerpt<'a> {
    pub text: String,
    pub gaps: Vec<Gap<'a>>,
    /// The real indexes of the items in each list that has gaps, parents first.
    pub numbers: Vec<(KeyPath, Vec<u64>)>,
    /// Where the parts that it has lie in the file.
    taken: Ranges,
}

/// A run of parts that is left out.
pub(super) struct Gap<'a> {
    /// Its place in the excerpt.
    pub at: usize,
    /// Its place in the file.
    pub text: Range<usize>,
    pub indexes: Range<usize>,
    pub divided: &'a Divided,
    /// The value of `divided`.
    pub value: &'a Value,
}

/// Ranges of the file, in order and apart.
#[derive(Default)]
struct Ranges(Vec<Range<usize>>);

impl Ranges {
    fn add(&mut self, more: impl IntoIterator<Item = Range<usize>>) {
        self.0.extend(more);
        self.0.sort_by_key(|range| range.start);
        self.0.dedup_by(|next, kept| {
            let joins = next.start <= kept.end;
            if joins {
                kept.end = kept.end.max(next.end);
            }
            joins
        });
    }

    fn overlap(&self, range: &Range<usize>) -> bool {
        let next = self.0.partition_point(|own| own.end <= range.start);
        self.0.get(next).is_some_and(|own| own.start < range.end)
    }
}

/// What a delta concerns: text that may change, and text that only shows the editor its style.
#[derive(Default)]
struct Concerns {
    changed: Vec<Range<usize>>,
    models: Vec<Range<usize>>,
}

impl Concerns {
    /// A delta that does not fit is left for the editor to refuse.
    fn gather(&mut self, part: PartView, start: usize, value: &Value, delta: &Delta) {
        let Some(divided) = part.divided().filter(|_| !matches!(delta, Delta::Replace(_))) else {
            return self.changed.push(start..start + part.length);
        };
        let starts: Vec<u32> = divided.placed(start).map(|(range, _)| range.start as u32).collect();
        let start_of = |index: usize| starts[index] as usize;
        let inside = |concerns: &mut Self, index: usize, value: &Value, delta: Option<&Delta>| match delta {
            Some(delta) => concerns.gather(divided.parts.get(index), start_of(index), value, delta),
            None => concerns.changed.push(start_of(index)..start_of(index) + divided.parts.get(index).length),
        };
        let around = |concerns: &mut Self, index: usize| {
            let near = starts.iter().take(index.saturating_add(REACH)).skip(index.saturating_sub(REACH + 1));
            concerns.models.extend(near.map(|&start| start as usize..start as usize + 1));
        };
        match (value, delta) {
            (Value::Map(map), Delta::Map(changes)) => {
                let mut by_key: HashMap<Option<&Text>, Vec<&MapChange>> = HashMap::new();
                for change in changes {
                    let key = match change {
                        MapChange::Insert { after, .. } => after.as_ref(),
                        MapChange::Edit { key, .. } | MapChange::Remove { key } | MapChange::Rename { key, .. } => {
                            Some(key)
                        }
                    };
                    by_key.entry(key).or_default().push(change);
                }
                by_key.remove(&None).into_iter().for_each(|_| around(self, 0));
                let only = by_key.keys().next().copied().flatten().filter(|_| by_key.len() == 1);
                // Comparing with the one key of the usual change is much faster than hashing each.
                let entries = map.iter().enumerate().filter(|(_, (key, _))| only.is_none_or(|only| only == *key));
                for (index, (key, value)) in entries {
                    for change in by_key.get(&Some(key)).into_iter().flatten() {
                        match change {
                            MapChange::Insert { .. } => around(self, index + 1),
                            MapChange::Remove { .. } => inside(self, index, value, None),
                            MapChange::Edit { delta, .. } => inside(self, index, value, Some(delta)),
                            MapChange::Rename { delta, .. } => {
                                self.changed.push(start_of(index)..start_of(index) + 1);
                                delta.iter().for_each(|delta| inside(self, index, value, Some(delta)));
                            }
                        }
                    }
                }
            }
            (Value::List(list), Delta::List(changes)) => {
                for change in changes {
                    let (index, delta) = match change {
                        ListChange::Insert { before, .. } => {
                            around(self, *before);
                            continue;
                        }
                        ListChange::Edit { index, delta } => (*index, Some(delta)),
                        ListChange::Remove { index } => (*index, None),
                    };
                    list.by_number(index as u64).into_iter().for_each(|item| inside(self, index, item, delta));
                }
            }
            _ => {}
        }
    }
}

type Names = fn(&Links) -> &[Text];

/// The parts outside `ranges` that have, as `theirs`, a name that a part inside has as `ours`; then
/// those that are so tied to one of these, and so on.
fn tied_to(ranges: &Ranges, linked: &[(Range<usize>, &Links)], ours: Names, theirs: Names) -> Vec<Range<usize>> {
    let inside = linked.iter().filter(|(range, links)| !ours(links).is_empty() && ranges.overlap(range));
    let mut pending: Vec<&Text> = inside.flat_map(|(_, links)| ours(links)).collect();
    if pending.is_empty() {
        return Vec::new();
    }
    let mut by_name: HashMap<&Text, Vec<&(Range<usize>, &Links)>> = HashMap::new();
    for part in linked.iter().filter(|(range, links)| !theirs(links).is_empty() && !ranges.overlap(range)) {
        theirs(part.1).iter().for_each(|name| by_name.entry(name).or_default().push(part));
    }
    let mut found = HashSet::new();
    while let Some(name) = pending.pop() {
        for (range, links) in by_name.remove(name).into_iter().flatten() {
            if found.insert(range.clone()) {
                pending.extend(ours(links));
            }
        }
    }
    found.into_iter().collect()
}

impl<'a> Excerpt<'a> {
    pub fn for_change(file: &str, outline: &'a Outline, value: &'a Value, delta: &Delta) -> Self {
        let (defines, uses): (Names, Names) = (|links| &links.defines, |links| &links.uses);
        let (mut concerns, mut linked) = (Concerns::default(), Vec::new());
        concerns.gather(outline.top.view(), 0, value, delta);
        outline.top.view().gather_links(0, &mut linked);
        let (mut changed, mut wanted) = (Ranges::default(), Ranges::default());
        changed.add(concerns.changed);
        changed.add(tied_to(&changed, &linked, defines, uses));
        // One byte more takes in the neighbours, which keep the splices away from the gaps.
        wanted.add(changed.0.iter().map(|range| range.start.saturating_sub(1)..range.end + 1).chain(concerns.models));
        loop {
            let mut excerpt = Self::default();
            excerpt.take(file, outline.top.view(), 0, value, &wanted, &mut Vec::new());
            let anchors = tied_to(&excerpt.taken, &linked, uses, defines);
            if anchors.is_empty() {
                return excerpt;
            }
            wanted.add(anchors);
        }
    }

    fn take(
        &mut self,
        file: &str,
        part: PartView<'a>,
        start: usize,
        value: &'a Value,
        wanted: &Ranges,
        path: &mut KeyPath,
    ) {
        let Some(divided) = part.divided() else {
            self.taken.0.push(start..start + part.length);
            return self.text.push_str(&file[start..start + part.length]);
        };
        self.text.push_str(&file[start..start + divided.head_length]);
        let (mut children, mut children_passed) = (value.children(), 0);
        let (mut numbers, place_of_numbers) = (Vec::new(), self.numbers.len());
        let (mut next, mut end) = (0, start + divided.head_length);
        for (index, (range, part)) in divided.placed(start).enumerate() {
            if index > 0 && index + 1 < divided.parts.len() && !wanted.overlap(&range) {
                continue;
            }
            if next < index {
                self.gaps.push(Gap {
                    at: self.text.len(),
                    text: end..range.start,
                    indexes: next..index,
                    divided,
                    value,
                });
            }
            (next, end) = (index + 1, range.end);
            numbers.push(index as u64);
            match part.divided().and_then(|_| children.nth(index - children_passed)) {
                Some((step, child)) => {
                    children_passed = index + 1;
                    path.push(step);
                    self.take(file, part, range.start, child, wanted, path);
                    path.pop();
                }
                None => self.take(file, part, range.start, value, wanted, path),
            }
        }
        if matches!(value, Value::List(_)) && numbers.len() < divided.parts.len() {
            self.numbers.insert(place_of_numbers, (path.clone(), numbers));
        }
    }

    /// The excerpt's `edited` text with the gaps filled from `file`.
    pub fn refill(&self, edited: &str, file: &str) -> String {
        let length = edited.len() + self.gaps.iter().map(|gap| gap.text.len()).sum::<usize>();
        let (mut text, mut copied) = (String::with_capacity(reusable_capacity(length)), 0);
        for gap in &self.gaps {
            text.extend([&edited[copied..gap.at], &file[gap.text.clone()]]);
            copied = gap.at;
        }
        text + &edited[copied..]
    }
}
