//! Puts a log's files in the order in which they were written.
//!
//! Names alone mislead: `.3` is the oldest file for logrotate and the newest for log4j2, and
//! `01-02-2026` is two dates. Times alone mislead too: a slow writer adds to a rotated file, and a
//! copy or a restored file has new ones. So each way to read the names is tried, and the one that the
//! times contradict least is taken. Whatever stays in doubt is passed on, for `verify` to refuse if
//! it bears on a client.

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashSet};
use std::path::PathBuf;

use super::generation::Generation;
use super::tag::Reading;
use crate::logs::local::file::stamp::Time;

/// What is known besides names and times.
pub struct Evidence<'a> {
    /// When a client last saw its file. The times of files that were finished by then count less.
    pub since: Time,
    /// Whether the times are known to be those of a copy.
    pub ignores_times: bool,
    /// Whether numbers were found to rise before.
    pub counts_up: bool,
    /// The number in the other name of a log that is a link.
    pub number_in_use: Option<u64>,
    /// The times of an empty file say little.
    pub is_empty: &'a dyn Fn(&Generation) -> bool,
}

/// How the order was arrived at.
#[derive(Default)]
pub struct Grounds {
    /// How the newest numbered files were read, if by their names.
    pub numbering: Option<Reading>,
    pub ignores_times: bool,
    /// Whether numbers could as well be read the other way round.
    pub is_guess: bool,
    /// Whether times overrule what the names usually mean, or contradict them.
    pub is_unusual: bool,
    /// Neighbours that may belong the other way round.
    pub unsure: Vec<(PathBuf, PathBuf)>,
}

/// Whether each number is used once. Otherwise the rotation's settings were changed, and each kind
/// of compression counts on its own.
pub fn has_one_numbering(generations: &[Generation]) -> bool {
    let mut seen = HashSet::new();
    generations.iter().all(|file| file.number().is_none_or(|number| seen.insert((file.scheme(), number))))
}

/// Files of one naming scheme are ordered among themselves, and the schemes by modification time.
pub fn oldest_first(mut generations: Vec<Generation>, evidence: &Evidence<'_>) -> (Vec<Generation>, Grounds) {
    let current = generations.pop_if(|last| last.is_current());
    let one_numbering = has_one_numbering(&generations);
    let mut groups: BTreeMap<_, Vec<&Generation>> = BTreeMap::new();
    for (file, name) in generations.iter().filter_map(|file| Some((file, file.name.as_ref()?))) {
        let compression = name.compression.filter(|_| !one_numbering && file.number().is_some());
        groups.entry((name.scheme, name.tag.layout(), compression)).or_default().push(file);
    }
    let mut groups: Vec<Vec<&Generation>> = groups.into_values().collect();
    groups.sort_by_key(|group| group.iter().map(|file| file.stamp.modified).max());
    let mut grounds = Grounds::default();
    for group in &mut groups {
        *group = sorted(group, current.as_ref(), evidence, &mut grounds);
        group.reverse();
    }
    let next_oldest = || {
        let age = |oldest: &&Generation| (oldest.stamp.modified, oldest.number().map(Reverse), oldest.is_plain());
        groups.iter_mut().filter(|group| !group.is_empty()).min_by_key(|group| group.last().map(age))?.pop().cloned()
    };
    (std::iter::from_fn(next_oldest).chain(current).collect(), grounds)
}

/// One reading of a group's names, and the neighbours in it that their times put the other way round.
struct Trial<'a> {
    reading: Reading,
    files: Vec<&'a Generation>,
    conflicts: Vec<(&'a Generation, &'a Generation)>,
}

fn sorted<'a>(
    group: &[&'a Generation],
    current: Option<&Generation>,
    evidence: &Evidence<'_>,
    grounds: &mut Grounds,
) -> Vec<&'a Generation> {
    let is_numbered = group[0].number().is_some();
    let with_lines = |files: &[&'a Generation]| -> Vec<&'a Generation> {
        files.iter().copied().filter(|file| !(evidence.is_empty)(file)).collect()
    };
    // One file can be written after the current one, by a slow writer or a compressor. More were copied.
    let is_after_current = |file: &&Generation| current.is_some_and(|it| file.stamp.modified > it.stamp.modified);
    let ignores_times = evidence.ignores_times || with_lines(group).into_iter().filter(is_after_current).count() > 1;
    grounds.ignores_times |= ignores_times;

    let trial = |reading: Reading| {
        let keyed = group.iter().map(|file| Some((file.name.as_ref()?.tag.key(reading)?, *file)));
        let mut keyed = keyed.collect::<Option<Vec<_>>>()?;
        keyed.sort_by(|one, other| (&one.0, one.1.stamp.modified).cmp(&(&other.0, other.1.stamp.modified)));
        let files: Vec<&Generation> = keyed.into_iter().map(|(_, file)| file).collect();
        let timed = if ignores_times { Vec::new() } else { with_lines(&files) };
        let conflicts = timed.windows(2).map(|pair| (pair[0], pair[1])).filter(|(one, next)| precedes(next, one));
        Some(Trial { reading, conflicts: conflicts.collect(), files })
    };
    let score = |trial: &Trial<'_>| {
        let recent = trial.conflicts.iter().filter(|(later, _)| later.stamp.modified >= evidence.since);
        // Empty files settle a tie. They count no more than that, as `touch` makes one to fill a gap.
        let with_empty = trial.files.windows(2).filter(|pair| !ignores_times && precedes(pair[1], pair[0]));
        (recent.count(), trial.conflicts.len(), with_empty.count())
    };
    let mut trials: Vec<Trial<'a>> = readings(group, evidence).into_iter().filter_map(trial).collect();
    trials.sort_by_key(score);
    let Some((best, others)) = trials.split_first() else {
        // Each name is a date, but in no one way.
        let by_time = by_time(group);
        grounds
            .unsure
            .extend(by_time.windows(2).filter(|pair| !precedes(pair[0], pair[1])).map(|it| paths(it[0], it[1])));
        return by_time;
    };
    // Only a counter after a date can fall, which is rare, so that reading is a rival only among numbers.
    let rivals: Vec<&Trial<'_>> = (others.iter())
        .filter(|other| score(other) == score(best) && (is_numbered || other.reading != Reading::Descending))
        .filter(|other| !are_in_same_order(&other.files, &best.files))
        .collect();

    if !ignores_times && (!best.conflicts.is_empty() || !rivals.is_empty()) {
        let by_time = by_time(group);
        if is_succession(&by_time, current) {
            let agreeing = trials.iter().find(|trial| are_in_same_order(&trial.files, &by_time));
            grounds.numbering = if is_numbered { agreeing.map(|trial| trial.reading) } else { grounds.numbering };
            return by_time;
        }
    }
    if is_numbered {
        grounds.numbering = Some(best.reading);
        grounds.is_guess |= !rivals.is_empty();
        grounds.is_unusual |= rivals.is_empty() && best.reading != Reading::Descending;
        return best.files.clone();
    }
    // A compressor that keeps no times may take the files in any order.
    let is_firm = |(one, next): &&(&Generation, &Generation)| has_time_of_lines(one) && has_time_of_lines(next);
    let before = grounds.unsure.len();
    grounds.unsure.extend(best.conflicts.iter().filter(is_firm).map(|(one, next)| paths(one, next)));
    for rival in rivals {
        let key = |file: &Generation| file.name.as_ref().and_then(|name| name.tag.key(rival.reading));
        let files = with_lines(&best.files);
        grounds
            .unsure
            .extend(files.windows(2).filter(|pair| key(pair[0]) > key(pair[1])).map(|it| paths(it[0], it[1])));
    }
    grounds.is_unusual |= grounds.unsure.len() > before || best.reading == Reading::Descending;
    best.files.clone()
}

/// The likeliest first.
fn readings(group: &[&Generation], evidence: &Evidence<'_>) -> Vec<Reading> {
    use Reading::{Ascending, DayFirst, Descending, MonthFirst, Ring};
    let is_padded = group.iter().any(|file| file.name.as_ref().is_some_and(|name| name.tag.is_padded()));
    match evidence.number_in_use {
        _ if group[0].number().is_none() => vec![Ascending, DayFirst, MonthFirst, Descending],
        Some(number) if number > 0 => vec![Ring(number), Ascending, Descending],
        _ if evidence.counts_up || is_padded => vec![Ascending, Descending],
        _ => vec![Descending, Ascending],
    }
}

fn are_in_same_order(one: &[&Generation], other: &[&Generation]) -> bool {
    one.iter().map(|file| &file.path).eq(other.iter().map(|file| &file.path))
}

fn paths(one: &Generation, other: &Generation) -> (PathBuf, PathBuf) {
    (one.path.clone(), other.path.clone())
}

fn by_time<'a>(group: &[&'a Generation]) -> Vec<&'a Generation> {
    let mut files = group.to_vec();
    files.sort_by_key(|file| (file.stamp.modified, file.stamp.id.born));
    files
}

/// When a plain file's first line was written, unless it is a copy that kept an earlier time.
fn began(file: &Generation) -> Option<Time> {
    Some(file.stamp.id.born).filter(|born| file.is_plain() && (1..=file.stamp.modified).contains(born))
}

fn has_time_of_lines(file: &Generation) -> bool {
    file.is_plain() || file.stamp.modified < file.stamp.id.born
}

/// Whether the times say that `one` was written before `other`.
fn precedes(one: &Generation, other: &Generation) -> bool {
    let ends = (one.stamp.modified, other.stamp.modified);
    match began(one).zip(began(other)) {
        Some(starts) => starts.0 <= starts.1 && ends.0 <= ends.1 && (starts.0 < starts.1 || ends.0 < ends.1),
        // Files are compressed oldest first, whichever was written to last.
        None => ends.0 < ends.1 && (!one.is_plain() || other.is_plain()),
    }
}

/// Whether each file was begun only after the one before it was finished, as renaming leaves them.
fn is_succession(files: &[&Generation], current: Option<&Generation>) -> bool {
    let all: Vec<&Generation> = files.iter().copied().chain(current).collect();
    all.windows(2).all(|pair| {
        let starts = began(pair[0]).zip(began(pair[1]));
        starts.is_some_and(|(one, next)| next >= pair[0].stamp.modified && (next > one || pair[1].is_current()))
    })
}
