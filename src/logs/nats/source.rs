//! `Source`: one log's stream with what this mount last knew of it. Readers and writers share it.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::bucket::Bucket;
use super::catalog::Catalog;
use super::link::{Effort, Link};
use super::options::Retention;
use super::ruler::Ruler;
use super::stream::{State, Stream};
use crate::error::{ErrorKind, Result};
use crate::store::Access;
use crate::workers::Workers;

/// One `ls -l` or `open` asks for a log's attributes several times.
const FRESH_TIME: Duration = Duration::from_millis(20);

/// What all logs of a mount share.
pub(super) struct Cluster {
    pub link: Arc<Link>,
    pub bucket: Arc<Bucket>,
    pub catalog: Arc<Catalog>,
    pub retention: Retention,
    pub access: Access,
    pub is_read_only: bool,
    pub workers: Workers,
}

pub(super) struct Source {
    pub cluster: Arc<Cluster>,
    pub path: PathBuf,
    pub stream: Arc<Stream>,
    pub ruler: Ruler,
    seen: Mutex<Seen>,
}

/// What `LOG` shows.
#[derive(Clone, Copy)]
pub(super) struct Outline {
    pub state: State,
    /// The first message that begins a line.
    pub head: u64,
    pub size: u64,
}

#[derive(Default)]
struct Seen {
    state: Option<State>,
    outline: Option<Outline>,
    /// Until then, `outline` is given without asking.
    good_until: Option<Instant>,
    /// Counts this mount's changes, each of which outdates the answers that were under way.
    changes: u64,
    /// That count when `outline` was asked for.
    changes_in_outline: u64,
}

impl Source {
    pub fn new(cluster: Arc<Cluster>, path: PathBuf) -> Source {
        let stream = Arc::new(Stream { link: cluster.link.clone(), names: cluster.catalog.layout.names(&path) });
        let ruler = Ruler::new(stream.clone(), cluster.bucket.clone(), !cluster.is_read_only);
        Source { cluster, path, stream, ruler, seen: Mutex::default() }
    }

    /// From the stream's leader. `None` if there is no such log.
    pub fn state(&self, effort: &mut Effort) -> Result<Option<State>> {
        let state = self.stream.state(effort)?;
        self.seen.lock().state = state;
        Ok(state)
    }

    pub fn last_state(&self) -> Option<State> {
        self.seen.lock().state
    }

    /// Runs `work` on the present state, and again if messages expire under it.
    pub fn with_state<T>(&self, mut effort: Effort, work: impl Fn(&State) -> Result<T>) -> Result<Option<T>> {
        let deadline = self.cluster.link.effort().deadline;
        loop {
            let Some(state) = self.state(&mut effort)? else { return Ok(None) };
            match work(&state) {
                Err(error) if error.kind() == ErrorKind::Stale && Instant::now() < deadline => {}
                Err(error) if error.kind() == ErrorKind::Stale => return Err(error.with_kind(ErrorKind::Unavailable)),
                outcome => return outcome.map(Some),
            }
            effort.deadline = deadline;
        }
    }

    /// Gives what was last known if the cluster does not answer soon, so that `ls -l` and `tail -f`
    /// outlast an outage.
    pub fn outline(&self) -> Result<Option<Outline>> {
        let (link, seen) = (&self.cluster.link, self.seen.lock());
        let (last, changes) = (seen.outline, seen.changes);
        let is_fresh = seen.good_until.is_some_and(|until| Instant::now() < until);
        let has_own_changes = seen.changes_in_outline == changes;
        drop(seen);
        let trouble = self.cluster.catalog.trouble();
        if last.is_some() && (is_fresh || trouble.is_some() && has_own_changes) {
            return Ok(last);
        }
        let effort = if last.is_some() || trouble.is_some() { link.small_effort() } else { link.effort() };
        let outline = self.with_state(effort, |state| {
            let head = self.head(state)?;
            Ok(Outline { state: *state, head, size: self.ruler.length_from(state, head)? })
        });
        let (outline, good_until) = match outline {
            Err(error) if error.kind() == ErrorKind::Unavailable && last.is_some() => {
                (last, link.small_effort().deadline)
            }
            outline => (outline?, Instant::now() + FRESH_TIME),
        };
        let mut seen = self.seen.lock();
        seen.changes_in_outline = changes;
        (seen.outline, seen.good_until) = (outline, (seen.changes == changes).then_some(good_until));
        Ok(outline)
    }

    /// Makes the next `outline` ask the cluster, unless it has just failed to answer.
    pub fn doubt_outline(&self) {
        self.seen.lock().good_until.take_if(|until| *until <= Instant::now() + FRESH_TIME);
    }

    /// Skips what is left of a long line whose start has expired.
    pub fn head(&self, state: &State) -> Result<u64> {
        let is_same = |last: &Outline| (last.state.identity, last.state.first) == (state.identity, state.first);
        if let Some(last) = self.seen.lock().outline.filter(is_same) {
            return Ok(last.head);
        }
        let mut head = state.first;
        while head > 1 && head < state.end && self.stream.fetch(state.identity, head, head + 1, 1)?[0].is_rest {
            head += 1;
        }
        Ok(head)
    }

    pub fn create(&self, effort: &mut Effort) -> Result<State> {
        let state = match self.state(effort)? {
            Some(state) => state,
            None => self.stream.create(self.cluster.retention, effort)?,
        };
        self.changed().state = Some(state);
        self.cluster.catalog.note(&self.path, true);
        Ok(state)
    }

    pub fn remove(&self) -> Result<()> {
        self.stream.remove()?;
        let mut seen = self.changed();
        (seen.state, seen.outline) = (None, None);
        drop(seen);
        self.cluster.catalog.note(&self.path, false);
        // Positions stay, so that their clients notice. Mere looks at the log leave nothing behind.
        let names = &self.stream.names;
        [names.marks_key(), names.first_read_key("*")].iter().try_for_each(|keys| self.cluster.bucket.remove_all(keys))
    }

    pub fn note_append(&self) {
        drop(self.changed());
    }

    fn changed(&self) -> parking_lot::MutexGuard<'_, Seen> {
        let mut seen = self.seen.lock();
        (seen.good_until, seen.changes) = (None, seen.changes + 1);
        seen
    }
}
