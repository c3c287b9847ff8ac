//! Replacing, renaming and removing a hash's file, each under the store's lock.

use std::path::Path;
use std::time::{Duration, Instant, SystemTime};

use super::contents::Contents;
use super::journal::Journal;
use super::load::Compare;
use super::state::{Hash, State, Writer};
use super::touched::Touched;
use crate::error::{Error, ErrorKind, Result};
use crate::store::{Access, Expected, ReplaceHooks, Stored};

/// Losing a race is not waiting for a lock, so it gets this long even with `--lock-timeout 0`.
const MIN_RETRY_TIME: Duration = Duration::from_secs(5);

type Change<'a> = &'a dyn Fn(&State) -> Result<Contents>;

impl Hash {
    /// Puts all changes in the file, durably.
    pub fn commit(&self) -> Result<()> {
        // Taking the writer lock waits out a change that is being made.
        let has_journal = self.writer.lock().journal.is_some();
        if has_journal || self.state.lock().uncommitted() > 0 {
            self.commit_pending()?;
        }
        self.sync_file()
    }

    /// What a caller wrote may already have been in a version that nobody is known to have synced.
    fn sync_file(&self) -> Result<()> {
        let state = self.state.lock();
        let (path, revision, synced) = (state.path.clone(), state.meta.revision, state.synced);
        drop(state);
        if synced != Some(revision) {
            self.services.store.sync(&path)?;
            self.state.lock().synced = Some(revision);
        }
        Ok(())
    }

    fn commit_pending(&self) -> Result<()> {
        let outcome = self.commit_with(None);
        if let Err(error) = &outcome {
            let mut state = self.state.lock();
            if state.uncommitted() == 0 {
                return outcome;
            }
            let is_news = state.commit_failure.replace(error.clone()).is_none_or(|known| known.kind() != error.kind());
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

    /// Runs `attempt` on the file's latest version until it meets no conflict and gives `true`.
    fn exclusively(&self, mut attempt: impl FnMut(&mut Writer) -> Result<bool>) -> Result<()> {
        let (started, timeout) = (Instant::now(), self.services.settings.lock_timeout);
        let busy = |cause: &str| Error::new(ErrorKind::Locked, cause).in_file(self.path());
        // The holder's own wait is bounded, so ours is too; with no time left we still try once.
        let _gate = self.gate.lock();
        let _lock = self.services.store.lock(&self.path(), timeout.saturating_sub(started.elapsed()))?;
        let mut writer = self.writer.lock();
        let deadline = Instant::now() + timeout.max(MIN_RETRY_TIME);
        for tries in 0u64.. {
            self.reload(&mut writer, if tries == 0 { Compare::Revision } else { Compare::Content })?;
            if attempt(&mut writer).map_err(|error| error.in_file(self.path()))? {
                break;
            }
            if Instant::now() > deadline {
                return Err(busy("other writers keep changing the file; try again"));
            }
            std::thread::sleep(Duration::from_micros(fastrand::u64(..=tries.min(20) * 500)));
        }
        Ok(())
    }

    /// Commits what is pending together with `change`. If that fails, `change` was not made,
    /// unless the error says that the new version is in place.
    pub(super) fn commit_with(&self, change: Option<Change<'_>>) -> Result<()> {
        self.exclusively(|writer| {
            let started = Instant::now();
            let state = self.state.lock();
            let contents = change.map_or_else(|| state.writable_contents().cloned(), |change| change(&state))?;
            let (path, stored, access) = (state.path.clone(), state.stored.clone(), state.meta.access);
            drop(state);

            let version = contents.render()?;
            let bytes = version.document.bytes().clone();
            let (stored, outcome) = match stored {
                Some(stored) if stored.bytes == bytes => (stored, Ok(true)),
                stored => {
                    let expected = stored.as_ref().map_or(Expected::Absent(access), Expected::Version);
                    let hooks = writer.journal.as_mut().map(|journal| journal as &mut dyn ReplaceHooks);
                    match self.services.store.replace(&path, expected, &bytes, hooks) {
                        Ok(None) => return Ok(false),
                        Ok(Some(meta)) => {
                            self.state.lock().synced = Some(meta.revision);
                            (Stored { bytes, meta }, Ok(true))
                        }
                        // It may have failed after the rename, and nothing must be applied twice.
                        Err(error) => match self.load_if_local(&path).filter(|now| now.bytes == bytes) {
                            Some(now) => (now, Err(error)),
                            None => return Err(error),
                        },
                    }
                }
            };
            self.end_journal(writer);
            let known = contents.base.document.warnings();
            let warnings: Vec<String> =
                version.document.warnings().iter().filter(|new| !known.contains(new)).cloned().collect();
            self.install(Some(Contents::clean(version)), |state| {
                (state.fault, state.commit_failure, state.last_commit) = (None, None, Some(SystemTime::now()));
                state.set_stored(stored);
            });
            warnings.iter().for_each(|warning| self.warn(warning));
            if change.is_some() {
                writer.burst.committed(started.elapsed());
            }
            outcome
        })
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
    pub(super) fn remove(&self, may_go: impl Fn(&crate::value::Value) -> Result<()>) -> Result<()> {
        self.check_writable()?;
        // Replaying a journal must not bring the file back.
        self.commit_journal()?;
        self.exclusively(|writer| {
            let state = self.state.lock();
            may_go(&state.writable_contents()?.current)?;
            let (path, revision) = (state.path.clone(), state.stored.as_ref().map(|stored| stored.meta.revision));
            drop(state);
            if !revision.map_or(Ok(true), |revision| self.services.store.remove(&path, revision))? {
                return Ok(false);
            }
            self.end_journal(writer);
            self.install(None, |state| (state.stored, state.commit_failure) = (None, None));
            Ok(true)
        })
    }

    /// Commits what the journal holds, leaving changes that are only staged.
    pub fn commit_journal(&self) -> Result<()> {
        let has_journal = self.writer.lock().journal.is_some();
        if has_journal { self.commit() } else { Ok(()) }
    }

    pub(super) fn rename(&self, to: &Path) -> Result<()> {
        self.check_writable()?;
        loop {
            self.commit_journal()?;
            let _gate = self.gate.lock();
            let _lock = self.services.store.lock(&self.path(), self.services.settings.lock_timeout)?;
            // A journal names its file, so none may be open across the rename.
            let writer = self.writer.lock();
            if writer.journal.is_none() {
                self.services.store.rename(&self.path(), to)?;
                self.state.lock().path = to.to_owned();
                return Ok(());
            }
        }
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
