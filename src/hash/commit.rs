//! Replacing, renaming and removing a hash's file. `admit` is the one way in: it queues the caller
//! and takes the store's lock. Changes that wait there share a commit, as `queue` explains.

use std::path::Path;
use std::time::{Duration, Instant, SystemTime};

use parking_lot::MutexGuard;

use super::contents::{Contents, Snapshot, Version};
use super::journal::Journal;
use super::load::Compare;
use super::queue::{Change, Followers, Leader, Place};
use super::state::{Hash, Writer};
use super::touched::Touched;
use crate::error::{Error, ErrorKind, InFile, Result};
use crate::store::archive::Action;
use crate::store::{Access, Expected, Lock, ReplaceHooks, Stored};
use crate::value::{Value, follow};

/// Losing a race is not waiting for a lock, so it gets this long even with `--lock-timeout 0`.
const MIN_RETRY_TIME: Duration = Duration::from_secs(5);

/// The right to change the file. The fields are given up in this order.
struct Permit<'a> {
    writer: MutexGuard<'a, Writer>,
    _store_lock: Lock,
    leader: Leader<'a>,
}

enum Admission<'a> {
    Granted(Permit<'a>),
    /// Another writer's commit took the change along, or the wait failed.
    Settled(Result<()>),
}

/// How an attempt to put new contents in the file ended.
enum Attempt {
    /// Another writer got in first.
    Conflict,
    /// A store with transactions let somebody take the lock after we had waited for it.
    Locked(Error),
    /// Nothing was written, and the contents may be to blame.
    Refused(Error),
    Ended(Result<()>),
}

impl Hash {
    /// Waits until the caller may change the file. A caller that brings a `change` may find it done.
    fn admit(&self, change: Option<Change<'_>>) -> Admission<'_> {
        let arrived = Instant::now();
        let leader = match self.queue.enter(change) {
            Place::Leader(leader) => leader,
            Place::Done(outcome) => return Admission::Settled(outcome.in_file(self.path())),
        };
        loop {
            let path = self.path();
            let locked = self.lock_in_store(&leader, &path, arrived);
            // Taken after a failure too: whoever renames the folder holds it until the path is right.
            let writer = self.writer.lock();
            match locked {
                // Its folder was renamed during the wait.
                _ if path != self.path() => {}
                Ok(_store_lock) => return Admission::Granted(Permit { writer, _store_lock, leader }),
                Err(error) => return Admission::Settled(Err(error)),
            }
        }
    }

    /// Tries once even if no time is left.
    fn lock_in_store(&self, leader: &Leader<'_>, path: &Path, arrived: Instant) -> Result<Lock> {
        let time_left = self.services.settings.lock_timeout.saturating_sub(arrived.elapsed());
        match self.services.store.lock(path, Duration::ZERO) {
            Err(error) if error.kind() == ErrorKind::Locked && !time_left.is_zero() => {
                leader.blocked(|| self.services.store.lock(path, time_left))
            }
            locked => locked,
        }
    }

    /// Does work on the file that no other writer can share.
    fn alone(&self, work: impl FnOnce(&mut Writer) -> Result<()>) -> Result<()> {
        match self.admit(None) {
            Admission::Granted(mut permit) => work(&mut permit.writer),
            Admission::Settled(outcome) => outcome,
        }
    }

    /// Puts all changes in the file, durably.
    pub fn commit(&self) -> Result<()> {
        let mut state = self.state.lock();
        state.burst.synced();
        let has_pending = state.uncommitted() > 0;
        drop(state);
        if has_pending {
            self.commit_pending()?;
        }
        self.sync_file()
    }

    /// Commits what the journal holds, leaving changes that are only staged.
    pub fn commit_journal(&self) -> Result<()> {
        // Taking the writer lock waits out a change that is being journaled.
        let has_journal = self.writer.lock().journal.is_some();
        if has_journal { self.commit_pending().and_then(|()| self.sync_file()) } else { Ok(()) }
    }

    /// What a caller wrote may already have been in a version that nobody is known to have synced.
    fn sync_file(&self) -> Result<()> {
        let state = self.state.lock();
        let (path, revision, synced) = (state.path.clone(), state.meta.revision, state.synced);
        drop(state);
        if synced != Some(revision) {
            self.services.store.sync(&path)?;
            let mut state = self.state.lock();
            if state.meta.revision == revision {
                state.synced = Some(revision);
            }
        }
        Ok(())
    }

    fn commit_pending(&self) -> Result<()> {
        let outcome = self.commit_with(&|now| now.writable_contents().cloned());
        if let Err(error) = &outcome {
            let mut state = self.state.lock();
            // A caller that left says nothing about whether the changes can be committed.
            if state.uncommitted() == 0 || error.kind() == ErrorKind::Os(libc::EINTR) {
                return outcome;
            }
            // Staged changes can be refused for one reason after another, as they are put right.
            let is_known = |known: Error| {
                known.kind() == error.kind()
                    && (error.kind() != ErrorKind::Invalid || known.to_string() == error.to_string())
            };
            let is_news = !state.commit_failure.replace(error.clone()).is_some_and(is_known);
            let owner = state.meta.access.uid;
            drop(state);
            if is_news {
                let error = error
                    .clone()
                    .with_advice("the changes are kept for another try, or `persistfs rollback` drops them");
                self.services.reports.refuse(&error, owner, None, self.is_secret());
            }
        }
        outcome.map_err(Error::reported)
    }

    /// Commits what is pending together with `change`. If that fails, `change` was not made,
    /// unless the error says that the new version is in place.
    pub(super) fn commit_with(&self, change: Change<'_>) -> Result<()> {
        let mut permit = match self.admit(Some(change)) {
            Admission::Granted(permit) => permit,
            Admission::Settled(outcome) => return outcome,
        };
        let followers: Followers = permit.leader.take_followers();
        let changes: Vec<Change<'_>> = [change].into_iter().chain(followers.changes()).collect();
        let mut outcomes = Vec::with_capacity(changes.len());
        self.commit_all(&mut permit.writer, &changes, &mut outcomes);
        debug_assert_eq!(outcomes.len(), changes.len());
        drop(permit);
        let path = self.path();
        let mut outcomes = outcomes.into_iter().map(|outcome| outcome.in_file(&path));
        let own = outcomes.next().unwrap_or_else(|| Err(ErrorKind::Unavailable.into()));
        followers.answer(outcomes);
        own
    }

    /// Adds an outcome for each of `changes`, in as few commits as they allow.
    fn commit_all(&self, writer: &mut Writer, mut changes: &[Change<'_>], outcomes: &mut Vec<Result<()>>) {
        while !changes.is_empty() {
            // Each change's own verdict, for as many as went into the last attempt.
            let mut verdicts = Vec::new();
            let attempt = self.on_latest(writer, |writer| {
                let now = self.state.lock().snapshot();
                match self.combine(now, changes, &mut verdicts) {
                    Some(contents) => self.replace_file(writer, &contents),
                    // A refusal stands only if it was given on the latest version.
                    None => self.confirm().map_or_else(Attempt::failed, Attempt::unless_conflict),
                }
            });
            let (group, rest) = changes.split_at(verdicts.len().max(1));
            verdicts.resize(group.len(), Ok(()));
            match attempt {
                // Halving finds the change that is to blame, and lets the others through.
                Attempt::Refused(_) if group.len() > 1 => {
                    let (first, second) = group.split_at(group.len() / 2);
                    self.commit_all(writer, first, outcomes);
                    self.commit_all(writer, second, outcomes);
                }
                attempt => {
                    // A verdict that built on a change that was not stored has no standing.
                    let outcome = attempt.into_outcome();
                    outcomes.extend(verdicts.into_iter().map(|verdict| outcome.clone().and(verdict)));
                }
            }
            changes = rest;
        }
    }

    /// Makes changes one on top of the other, leaving out those that fail. `None` if all did.
    fn combine(&self, mut now: Snapshot, changes: &[Change<'_>], verdicts: &mut Vec<Result<()>>) -> Option<Contents> {
        verdicts.clear();
        let shown = now.contents.as_ref().map(|contents| contents.current.clone());
        for change in changes {
            // Later changes find their list items by the numbers that the mount still shows.
            if shown.iter().zip(&now.contents).any(|(shown, next)| self.moves_a_cursor(shown, &next.current)) {
                break;
            }
            let changed = change(&now).and_then(|contents| self.check_change(&now, contents));
            verdicts.push(changed.map(|contents| (now.contents, now.fault) = (Some(contents), None)));
        }
        now.contents.filter(|_| verdicts.iter().any(Result::is_ok))
    }

    fn moves_a_cursor(&self, old: &Value, new: &Value) -> bool {
        let cursors: Vec<_> = self.state.lock().cursors.iter().filter_map(std::sync::Weak::upgrade).collect();
        let mut paths = cursors.iter().filter_map(|cursor| cursor.lock().clone());
        paths.any(|path| follow(old, new, &path).as_ref() != Some(&path))
    }

    /// Runs `attempt` on the file's latest version, until it meets no conflict or time is up.
    fn on_latest(&self, writer: &mut Writer, mut attempt: impl FnMut(&mut Writer) -> Attempt) -> Attempt {
        let (started, lock_timeout) = (Instant::now(), self.services.settings.lock_timeout);
        let deadline = started + lock_timeout.max(MIN_RETRY_TIME);
        let mut tries = 0u64;
        loop {
            if let Err(error) = self.reload(writer, if tries == 0 { Compare::Revision } else { Compare::Content }) {
                return Attempt::Ended(Err(error));
            }
            match attempt(writer) {
                Attempt::Conflict if Instant::now() < deadline => {}
                Attempt::Locked(_) if started.elapsed() < lock_timeout => {
                    if let Err(error) =
                        self.services.store.lock(&self.path(), lock_timeout.saturating_sub(started.elapsed()))
                    {
                        return Attempt::Ended(Err(error));
                    }
                }
                last => return last,
            }
            std::thread::sleep(Duration::from_micros(fastrand::u64(..=tries.min(20) * 500)));
            tries += 1;
        }
    }

    fn replace_file(&self, writer: &mut Writer, contents: &Contents) -> Attempt {
        let started = Instant::now();
        let version =
            match contents.render().and_then(|version| self.check_commit(writer, &version.value).map(|()| version)) {
                Ok(version) => version,
                Err(error) => return Attempt::Refused(error),
            };
        let state = self.state.lock();
        let (path, old, access) = (state.path.clone(), state.stored.clone(), state.meta.access);
        drop(state);
        let bytes = version.document.bytes().clone();
        let expected = old.as_ref().map_or(Expected::Absent(access), Expected::Version);
        let hooks = writer.journal.as_mut().map(|journal| journal as &mut dyn ReplaceHooks);
        let unchanged = old.as_ref().filter(|old| old.bytes == bytes);
        let announce = || self.services.announce_commit((&path, &self.codec), old.as_ref(), contents, &version.value);
        let announced = unchanged.is_none().then(announce);
        let (stored, is_synced, outcome) = match unchanged {
            Some(unchanged) => match self.confirm() {
                Ok(true) => (unchanged.clone(), false, Ok(())),
                Ok(false) => return Attempt::Conflict,
                Err(error) => return Attempt::failed(error),
            },
            None => match self.services.store.replace(&path, expected, &bytes, hooks) {
                Ok(None) => return Attempt::Conflict,
                Ok(Some(meta)) => (Stored { bytes, meta }, true, Ok(())),
                // It may have failed after the rename, and nothing must be applied twice.
                Err(error) => match self.load_if_local(&path).filter(|now| now.bytes == bytes) {
                    Some(now) => (now, false, Err(error)),
                    None if is_about_size(&error) => return Attempt::Refused(error),
                    None => return Attempt::failed(error),
                },
            },
        };
        announced.into_iter().for_each(|announced| announced.finish(Some(&stored)));
        self.end_journal(writer);
        self.show_committed(contents, version, stored, is_synced);
        self.state.lock().burst.committed(started.elapsed());
        Attempt::Ended(outcome)
    }

    fn show_committed(&self, contents: &Contents, version: Version, stored: Stored, is_synced: bool) {
        let known = contents.base.document.warnings();
        let warnings: Vec<String> =
            version.document.warnings().iter().filter(|new| !known.contains(new)).cloned().collect();
        self.install(Some(Contents::clean(version)), |state| {
            (state.fault, state.commit_failure, state.last_commit) = (None, None, Some(SystemTime::now()));
            state.synced = is_synced.then_some(stored.meta.revision).or(state.synced);
            state.set_stored(stored);
        });
        warnings.iter().for_each(|warning| self.warn(warning));
    }

    /// A remote store that has just failed would only make us wait again.
    fn load_if_local(&self, path: &Path) -> Option<Stored> {
        self.services.store.local_folder().and_then(|_| self.services.store.load(path).ok()?)
    }

    /// A journal that stays behind does no harm: it has recorded the commit.
    fn end_journal(&self, writer: &mut Writer) {
        if let Some(Err(error)) = writer.journal.take().map(Journal::discard) {
            log::warn!("{error}");
        }
    }

    /// Removes the file if `may_go` accepts its value.
    pub(super) fn remove(&self, may_go: impl Fn(&Value) -> Result<()>) -> Result<()> {
        let attempt = |writer: &mut Writer| -> Result<Attempt> {
            let state = self.state.lock();
            let (now, stored) = (state.snapshot(), state.stored.clone());
            drop(state);
            let verdict = now.writable_contents().and_then(|contents| may_go(&contents.current));
            let is_latest = match stored.filter(|_| verdict.is_ok()) {
                Some(stored) => self.remove_file(&now.path, &stored)?,
                None => self.confirm()?,
            };
            if !is_latest {
                return Ok(Attempt::Conflict);
            }
            verdict?;
            debug_assert!(writer.journal.is_none(), "a replay would bring the file back");
            self.install(None, |state| (state.stored, state.commit_failure) = (None, None));
            Ok(Attempt::Ended(Ok(())))
        };
        self.alone_without_journal(|writer| {
            let last = self.on_latest(writer, |writer| attempt(writer).unwrap_or_else(Attempt::failed));
            last.into_outcome().in_file(self.path())
        })
    }

    /// False on a conflict.
    fn remove_file(&self, path: &Path, stored: &Stored) -> Result<bool> {
        let announced = self.services.announce(path, Some(&self.codec), Action::Remove(stored));
        let is_removed = self.services.store.remove(path, stored.meta.revision)?;
        if is_removed {
            announced.finish(None);
        }
        Ok(is_removed)
    }

    pub(super) fn rename(&self, to: &Path) -> Result<()> {
        self.alone_without_journal(|_| {
            let from = self.path();
            let announced = self.services.announce(&from, Some(&self.codec), Action::RenameTo(to));
            self.services.store.rename(&from, to)?;
            announced.finish(None);
            self.state.lock().path = to.to_owned();
            Ok(())
        })
    }

    /// A journal names its file, so none may be open when that name goes.
    fn alone_without_journal(&self, work: impl FnOnce(&mut Writer) -> Result<()>) -> Result<()> {
        self.check_writable()?;
        self.alone(|writer| {
            if writer.journal.is_some() {
                let mut outcomes = Vec::new();
                self.commit_all(writer, &[&|now| now.writable_contents().cloned()], &mut outcomes);
                outcomes.into_iter().collect::<Result<()>>().in_file(self.path())?;
            }
            work(writer)
        })
    }

    pub fn set_access(&self, access: Access) -> Result<()> {
        self.check_writable()?;
        if access == self.access_and_time().0 {
            return Ok(());
        }
        // With the writer lock, no commit is between copying the old mode and renaming.
        let writer = self.writer.lock();
        self.services.store.set_access(&self.path(), access)?;
        drop(writer);
        self.refresh(Compare::Revision)?;
        self.notify(&Touched::everything());
        Ok(())
    }
}

impl Attempt {
    fn failed(error: Error) -> Self {
        if error.kind() == ErrorKind::Locked { Self::Locked(error) } else { Self::Ended(Err(error)) }
    }

    fn unless_conflict(is_latest: bool) -> Self {
        if is_latest { Self::Ended(Ok(())) } else { Self::Conflict }
    }

    fn into_outcome(self) -> Result<()> {
        match self {
            Self::Conflict => Err(Error::new(ErrorKind::Locked, "other writers keep changing the file; try again")),
            Self::Locked(error) | Self::Refused(error) => Err(error),
            Self::Ended(outcome) => outcome,
        }
    }
}

/// Whether the store might have taken a smaller file.
fn is_about_size(error: &Error) -> bool {
    matches!(error.errno(), libc::EFBIG | libc::ENOSPC | libc::EDQUOT)
}
