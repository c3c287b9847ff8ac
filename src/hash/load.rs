//! Reading a hash's file: on first use, and again when someone else has changed it.

use std::sync::atomic::Ordering;
use std::time::{Instant, SystemTime};

use parking_lot::MutexGuard;

use super::contents::{Contents, Version};
use super::journal::Journal;
use super::state::{Hash, State, Writer};
use super::touched::Touched;
use crate::error::{Error, ErrorKind, Result};
use crate::memory;
use crate::store::Stored;
use crate::value::{Value, describe_path, follow};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Compare {
    Revision = 1,
    /// Read the file even if its revision is the one we know.
    Content = 2,
}

impl Hash {
    /// Looks at the value that the mount shows, loading it first if need be.
    pub fn read<T>(&self, look: impl FnOnce(&Value) -> T) -> Result<T> {
        Ok(look(&self.loaded_state()?.good_contents()?.current))
    }

    pub(super) fn loaded_state(&self) -> Result<MutexGuard<'_, State>> {
        let mut state = self.state.lock();
        if state.stored.is_none() && state.contents.is_none() {
            drop(state);
            let mut writer = self.writer.lock();
            self.reload(&mut writer, Compare::Revision).inspect_err(|error| self.report_unreadable(error))?;
            state = self.state.lock();
        }
        (state.last_used, state.is_only_measured) = (Instant::now(), false);
        Ok(state)
    }

    /// Once for each version of the file, since a mere `ls -l` tries to read it many times.
    fn report_unreadable(&self, error: &Error) {
        let mut state = self.state.lock();
        let meta = state.meta;
        let is_news = state.unreadable.replace(meta.revision) != Some(meta.revision);
        drop(state);
        if is_news {
            self.services.reports.refuse(error, meta.access.uid, None, false);
        }
    }

    /// Shows all that was committed, anywhere, before the call.
    pub fn catch_up(&self) -> Result<()> {
        // It is asked only so that the store learns the latest version, which no lock prevents.
        match self.confirm() {
            Err(error) if error.kind() != ErrorKind::Locked => Err(error),
            _ => self.refresh(Compare::Revision),
        }
    }

    /// Whether the file as last read is the latest version. If not, a reload finds a later one.
    pub(super) fn confirm(&self) -> Result<bool> {
        let state = self.state.lock();
        let (path, revision) = (state.path.clone(), state.stored.as_ref().map(|stored| stored.meta.revision));
        drop(state);
        self.services.store.confirm(&path, revision)
    }

    /// Takes in an outside change, without loading a hash that nobody has used.
    pub(super) fn refresh(&self, compare: Compare) -> Result<()> {
        let mut writer = self.writer.lock();
        if self.state.lock().is_in_use() {
            return self.reload(&mut writer, compare);
        }
        let known = self.state.lock().meta;
        if let Some(meta) =
            self.services.store.stat(&self.path())?.filter(|meta| *meta != known || compare == Compare::Content)
        {
            let mut state = self.state.lock();
            state.meta = meta;
            state.mark_changed(meta.modified);
            drop(state);
            self.notify(&Touched::everything());
        }
        self.services.load_and_observe(&self.path(), &self.codec);
        Ok(())
    }

    /// Brings the hash up to date with its file, keeping uncommitted changes on top.
    pub(super) fn reload(&self, writer: &mut Writer, compare: Compare) -> Result<()> {
        let (path, known, contents) = {
            let state = self.state.lock();
            (state.path.clone(), state.stored.clone(), state.contents.clone())
        };
        let store = &self.services.store;
        if compare == Compare::Revision
            && known.is_some()
            && store.stat(&path)? == known.as_ref().map(|known| known.meta)
        {
            return Ok(());
        }
        let found = store.load(&path)?;
        self.services.observe_file(&path, &self.codec, found.as_ref());
        let Some(stored) = found else {
            // Changes that were acknowledged outlive the file, and their commit brings it back.
            let kept = contents.filter(|contents| contents.uncommitted > 0);
            self.install(kept, |state| (state.stored, state.fault) = (None, None));
            return Ok(());
        };
        if known.is_some_and(|known| known.bytes == stored.bytes) {
            self.install(contents, |state| state.set_stored(stored));
            return Ok(());
        }
        match self.codec.open(stored.bytes.clone(), &self.services.settings.keyring) {
            Ok(document) => {
                let warnings = document.warnings().to_vec();
                let (next, conflicts) = match &contents {
                    Some(contents) => contents.onto(Version::new(document)),
                    None => (Contents::clean(Version::new(document)), Vec::new()),
                };
                writer.journal.iter_mut().for_each(Journal::seal);
                self.install(Some(next), |state| {
                    state.fault = None;
                    state.set_stored(stored);
                });
                warnings.iter().for_each(|warning| self.warn(warning));
                self.warn_of_conflicts(&conflicts);
            }
            Err(error) => {
                let fault = self.unusable(error).in_file(&path);
                self.services.reports.refuse(&fault, stored.meta.access.uid, None, self.is_secret());
                self.install(contents, |state| {
                    state.fault = Some(fault.reported());
                    state.set_stored(stored);
                });
            }
        }
        Ok(())
    }

    fn unusable(&self, error: Error) -> Error {
        if error.kind() != ErrorKind::Invalid {
            return error;
        }
        error.with_kind(ErrorKind::Unavailable).with_advice(match self.is_ordinary_file.load(Ordering::Relaxed) {
            true => "repair the file".to_owned(),
            false => format!("repair the file, in the store or through its .{} view", self.codec.to_extension()),
        })
    }

    pub(super) fn warn_of_conflicts(&self, conflicts: &[crate::value::KeyPath]) {
        for path in conflicts {
            self.warn(format!(
                "key {}: conflict: another writer changed it too, and the later change (ours) was kept",
                describe_path(path)
            ));
        }
    }

    /// Makes `next` what the mount shows, and tells the observer what that changes. Needs the writer lock.
    pub(super) fn install(&self, next: Option<Contents>, update: impl FnOnce(&mut State)) {
        let old = self.state.lock().contents.as_ref().map(|contents| contents.current.clone());
        let new = next.as_ref().map(|contents| contents.current.clone());
        let mut touched = Vec::new();
        if let (Some(old), Some(new)) = (&old, &new) {
            Touched::between(Some(old), Some(new), &mut Vec::new(), &mut touched);
        }
        let mut state = self.state.lock();
        if let (Some(old), Some(new)) = (&old, &new) {
            for cursor in state.cursors.iter().filter_map(std::sync::Weak::upgrade) {
                let mut path = cursor.lock();
                *path = path.as_ref().and_then(|path| follow(old, new, path));
            }
        }
        let (meta, was_in_use) = (state.meta, state.is_in_use());
        let replaced = std::mem::replace(&mut state.contents, next);
        update(&mut state);
        let modified = if state.uncommitted() > 0 { SystemTime::now() } else { state.meta.modified };
        let is_first_look = !was_in_use && meta == state.meta;
        // What was known of the views still holds when the same file is merely read again.
        let views = (is_first_look && state.stored.is_some()).then(|| std::mem::take(&mut state.views));
        state.mark_changed(modified);
        state.views = views.unwrap_or_default();
        if meta.access != state.meta.access || (old.is_some() != new.is_some() && !is_first_look) {
            touched = Touched::everything();
        }
        drop(state);
        self.notify(&touched);
        if touched.is_empty() && !is_first_look {
            self.notify_of_views();
        }
        if meta.size >= memory::LARGE_BYTES {
            memory::drop_later((replaced, old));
        }
    }

    /// Forgets the data of a hash that has been idle, if reading the file again gives it all back.
    pub(super) fn unload_if_idle(&self, is_idle: impl Fn(&State) -> bool) {
        let Some(_writer) = self.writer.try_lock() else { return };
        let mut state = self.state.lock();
        let is_plain = |contents: &Contents| {
            contents.uncommitted == 0
                && contents.current.irregular_numbers().is_empty()
                && contents.current == *contents.base.document.value()
        };
        if is_idle(&state)
            && state.fault.is_none()
            && state.cursors.iter().all(|cursor| cursor.strong_count() == 0)
            && state.contents.as_ref().is_some_and(is_plain)
        {
            let dropped = (state.contents.take(), state.stored.take());
            state.views.drop_texts();
            drop(state);
            drop(dropped);
        }
    }
}

impl State {
    pub(super) fn set_stored(&mut self, stored: Stored) {
        self.meta = stored.meta;
        self.stored = Some(stored);
    }
}
