//! Changing a hash: each change is staged, journaled or committed, as the commit mode says.

use std::sync::atomic::Ordering;
use std::time::{Instant, SystemTime};

use super::contents::{Contents, Snapshot};
use super::journal::Journal;
use super::load::Compare;
use super::settings::CommitMode;
use super::state::{Hash, Writer};
use super::touched::Touched;
use crate::error::{ErrorKind, Result};
use crate::format::Claim;
use crate::limits;
use crate::value::{List, Map, Op, Step, Type, Value};

/// A value with more parts or bytes than this is checked by really editing the file.
const SMALL_VALUE_PARTS: usize = 256;
const SMALL_VALUE_BYTES: usize = 64 << 10;

impl Hash {
    /// Applies the operations that `plan` derives from the current value, all or none. `plan` runs
    /// again whenever another writer got in first, perhaps on that writer's thread, and must not call
    /// back into this hash.
    pub fn edit(&self, plan: impl Fn(&Value) -> Result<Vec<Op>> + Sync) -> Result<()> {
        let arrived = Instant::now();
        self.check_writable()?;
        drop(self.loaded_state()?);
        self.catch_up_before_staging(|contents| {
            let repeats = |op: &Op| matches!(op, Op::Set(path, value) if contents.base.value.at(path) == Some(value));
            plan(&contents.current).is_ok_and(|ops| ops.is_empty() || ops.iter().any(repeats))
        })?;
        if self.try_deferred_edit(arrived, &plan).map_err(|error| error.in_file(self.path()))? {
            return Ok(());
        }
        self.rewrite(|state| {
            let mut contents = state.writable_contents()?.clone();
            for op in plan(&contents.current)? {
                check_depth(&op)?;
                contents.current.apply(&op)?;
            }
            Ok(contents)
        })
    }

    /// What is staged is later merged as a difference, and a write that repeats a stale copy makes none.
    pub(super) fn catch_up_before_staging(&self, repeats_the_copy: impl FnOnce(&Contents) -> bool) -> Result<()> {
        if self.services.store.local_folder().is_some() || self.services.settings.commit != CommitMode::Manual {
            return Ok(());
        }
        let contents = self.state.lock().contents.clone();
        if contents.as_ref().is_some_and(repeats_the_copy) { self.catch_up() } else { Ok(()) }
    }

    /// `Value::from_key_text` for a key of this hash, whose format may know more spellings of a type.
    pub fn key_value(&self, text: &[u8], previous: Option<&Value>, wanted: Option<Type>, is_exact: bool) -> Value {
        let written = Value::from_key_text(text, previous, wanted, is_exact);
        match previous.filter(|_| wanted != Some(written.type_of())) {
            Some(previous) => self.codec.format.written_over(previous, written),
            None => written,
        }
    }

    /// Whether its keys can have tags. If not, a change that brings one is refused.
    pub fn has_tags(&self) -> bool {
        self.codec.format.has_tags()
    }

    /// Makes a change at a cost that does not grow with the file, if the mode allows that now.
    fn try_deferred_edit(&self, arrived: Instant, plan: impl Fn(&Value) -> Result<Vec<Op>>) -> Result<bool> {
        let mode = self.services.settings.commit;
        // Formats that take only some files can refuse a change for what else the file holds.
        if mode == CommitMode::Close || matches!(self.codec.format.claim(), Claim::IfItOpens) {
            return Ok(false);
        }
        // Asked before the writer lock is taken: waiting there would miss the next shared commit.
        let is_burst = self.state.lock().burst.is_over_budget(arrived);
        if mode == CommitMode::Auto && !is_burst {
            return Ok(false);
        }
        let author = self.services.author();
        let mut writer = self.writer.lock();
        if mode == CommitMode::Auto && !self.may_journal() {
            return Ok(false);
        }
        self.check_writable()?;
        let state = self.state.lock();
        let contents = state.fault.clone().map_or_else(|| state.good_contents(), Err)?;
        let ops = plan(&contents.current)?;
        if !ops.iter().all(|op| is_small(op) && contents.current.accepts(op)) || !are_independent(&ops) {
            return Ok(false);
        }
        // With history each change is a version of its own, except in a run of removals.
        let is_removal = |op: &Op| matches!(op, Op::Remove(_));
        if mode == CommitMode::Auto && author.is_some() && !ops.iter().all(is_removal) {
            return Ok(false);
        }
        ops.iter().try_for_each(|op| self.check_storable(contents, op))?;
        let mut touched = Vec::new();
        ops.iter().for_each(|op| Touched::by_op(&contents.current, op, &mut touched));
        drop(state);
        if ops.is_empty() {
            return Ok(true);
        }
        if mode == CommitMode::Auto
            && let Err(error) = self.write_journal(&mut writer, &ops)
        {
            log::debug!("{}: committing at once, without a journal: {error}", self.path().display());
            return Ok(false);
        }
        let mut state = self.state.lock();
        if let Some(contents) = &mut state.contents {
            ops.iter().try_for_each(|op| contents.current.apply(op))?;
            contents.uncommitted += 1;
            contents.add_author(author.as_ref());
        }
        state.mark_changed(SystemTime::now());
        state.burst.changed();
        drop(state);
        self.notify(&touched);
        Ok(true)
    }

    /// The mount also shows this hash as an ordinary file, which must not lag behind a journal.
    pub fn show_as_ordinary_file(&self) {
        self.is_ordinary_file.store(true, Ordering::Relaxed);
    }

    /// Takes in what was just written to that file. If it cannot be read, its readers hear why.
    pub fn follow_ordinary_file(&self) {
        if self.is_ordinary_file.load(Ordering::Relaxed) {
            let _ = self.refresh(Compare::Content);
        }
    }

    /// After a failed commit, changes go straight to the file again, so that their callers hear of it.
    fn may_journal(&self) -> bool {
        let is_allowed = self.services.journals.is_some()
            && !self.is_ordinary_file.load(Ordering::Relaxed)
            && !self.is_secret()
            && self.schema().is_empty();
        is_allowed && self.state.lock().commit_failure.is_none()
    }

    fn write_journal(&self, writer: &mut Writer, ops: &[Op]) -> Result<()> {
        if writer.journal.is_none()
            && let Some(area) = &self.services.journals
        {
            let (path, base) = {
                let state = self.state.lock();
                (state.path.clone(), state.good_contents()?.base.clone())
            };
            writer.journal = Some(Journal::begin(area, &path, &self.codec, &base)?);
            self.services.journaled.lock().push(self.myself.clone());
        }
        writer.journal.as_mut().ok_or(ErrorKind::Unsupported)?.record(ops)
    }

    /// Asks the format whether it can hold the new key or value, by encoding just its branch.
    fn check_storable(&self, contents: &Contents, op: &Op) -> Result<()> {
        check_depth(op)?;
        let (path, leaf) = match op {
            Op::Set(path, value) => (path.as_slice(), value.clone()),
            Op::Rename(path, to) => {
                (&path[..path.len() - 1], Value::Map(Map::from_iter([(to.clone(), Value::string("any"))])))
            }
            Op::Remove(_) => return Ok(()),
        };
        let branch = path.iter().rev().fold(leaf, |value, step| match step {
            Step::Key(key) => Value::Map(Map::from_iter([(key.clone(), value)])),
            Step::Item(_) => Value::List(List::from(vec![value])),
        });
        let format = contents.base.document.payload_format().unwrap_or(self.codec.format);
        format.encode(&branch, &self.services.settings.keyring).map(drop)
    }

    /// Makes any change by editing the file's text: in memory in manual mode, else as a commit.
    pub(super) fn rewrite(&self, change: impl Fn(&Snapshot) -> Result<Contents> + Sync) -> Result<()> {
        let author = self.services.author();
        let change = |now: &Snapshot| change(now).map(|contents| contents.by(author.as_ref()));
        if author.is_some() && self.summary().uncommitted > 0 {
            // The journal's removals are a version of their own. If they cannot be committed alone, they come along.
            let _ = self.commit_journal();
        }
        // A repair cannot wait: until the file parses, nothing else can be staged on it.
        if self.services.settings.commit != CommitMode::Manual || self.state.lock().fault.is_some() {
            return self.commit_with(&change);
        }
        let mut writer = self.writer.lock();
        self.reload(&mut writer, Compare::Revision)?;
        let now = self.state.lock().snapshot();
        let mut contents = change(&now).map_err(|error| error.in_file(self.path()))?;
        let staged = contents.render().map_err(|error| error.in_file(self.path()))?;
        if contents.uncommitted > 0 || staged.document.bytes() != contents.base.document.bytes() {
            contents.uncommitted += 1;
        }
        contents.current = staged.value.clone();
        contents.staged = Some(staged);
        self.install(Some(contents), |_| {});
        Ok(())
    }

    /// Drops uncommitted changes, and says how many there were.
    pub fn rollback(&self) -> Result<usize> {
        let mut writer = self.writer.lock();
        // A journal that is working holds acknowledged changes, which are as good as committed.
        if self.services.settings.commit != CommitMode::Manual && self.summary().commit_failure.is_none() {
            return Ok(0);
        }
        let Some(contents) = self.state.lock().contents.clone() else { return Ok(0) };
        writer.journal.take().map_or(Ok(()), Journal::discard)?;
        self.install(Some(Contents::clean(contents.base)), |state| state.commit_failure = None);
        self.reload(&mut writer, Compare::Revision)?;
        Ok(contents.uncommitted)
    }
}

fn check_depth(op: &Op) -> Result<()> {
    match op {
        Op::Set(path, value) if !path.is_empty() => limits::check_depth(path.len() + value.depth()),
        _ => Ok(()),
    }
}

fn is_small(op: &Op) -> bool {
    fn fits(value: &Value, parts: &mut usize) -> bool {
        *parts += 1;
        // The journal has no place for tags, and would put quotes around a bare word.
        *parts <= SMALL_VALUE_PARTS
            && value.tag().is_none()
            && !value.is_bare_word()
            && value.scalar_bytes().len() <= SMALL_VALUE_BYTES
            && value.children().all(|(_, child)| fits(child, parts))
    }
    match op {
        Op::Set(_, value) => fits(value, &mut 0),
        Op::Remove(_) | Op::Rename(..) => true,
    }
}

/// Whether no operation can make a later one fail, which would leave half a change.
fn are_independent(ops: &[Op]) -> bool {
    match ops {
        [] | [_] => true,
        [one, other] => !one.path().starts_with(other.path()) && !other.path().starts_with(one.path()),
        _ => false,
    }
}
