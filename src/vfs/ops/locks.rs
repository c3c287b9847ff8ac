//! Taking and giving up locks. What a holder wrote takes effect before the next gets the lock, and the
//! next then reads it, although it opened the file earlier.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use crate::error::{Error, ErrorKind, Result};
use crate::vfs::Vfs;
use crate::vfs::caller::Caller;
use crate::vfs::handles::{Handle, Source};
use crate::vfs::locks::{Lock, LockMode, Target};
use crate::vfs::saves::Family;
use crate::vfs::tree::kinds::{Folder, LocalFile, LockFile};
use crate::vfs::tree::{LockSubject, Node, SharedItem, split_file_name};

/// How long a locker waits for other readers of its old version to leave or to ask for a lock too.
const SHARED_READERS_WAIT: Duration = Duration::from_secs(2);

/// The file that an ordinary `FILE.lock` guards, if it has a `FILE.keys` or may yet become a hash.
fn file_guarded_by(node: &Node) -> Option<PathBuf> {
    let (item, parent) = (node.item(), node.parent()?.item());
    let path = item.stored_path().filter(|_| item.is::<LocalFile>() && item.lock_subject().is_none())?;
    let name = path.file_name()?.to_str()?.strip_suffix(".lock")?;
    let has_keys = |folder: &Folder| folder.has_keys_directory(format!("{name}.keys").as_ref());
    let folder = parent.as_kind::<Folder>().filter(|folder| !folder.is_verbatim())?;
    (split_file_name(name).is_some() || has_keys(folder)).then(|| path.with_file_name(name))
}

impl Vfs {
    fn lock_target<'a>(&self, handle: &'a Handle, lock: &Lock) -> Result<&'a Target> {
        if let Some(target) = handle.lock_target.get() {
            return Ok(target);
        }
        // A commit takes an `flock` too, and would wait for its own writer's.
        let guarded = lock.is_flock.then(|| file_guarded_by(&handle.node)).flatten();
        let target = match (&handle.source, guarded) {
            (_, Some(file)) => Ok(Target::Subject(LockSubject::BackingFile(file))),
            (Source::Stream(stream), _) => Target::of(&handle.node, stream.lock().real_file()),
            _ => Target::of(&handle.node, None),
        }?;
        Ok(handle.lock_target.get_or_init(|| target))
    }

    /// Gives a lock that is in the way of this one, if there is any.
    pub fn test_lock(&self, number: u64, lock: Lock, caller: Caller) -> Result<Option<Lock>> {
        let handle = self.handles.get(number)?;
        self.locks.conflict(self.lock_target(&handle, &lock)?, &lock, caller)
    }

    pub fn set_lock(&self, number: u64, mut lock: Lock, waits: bool, caller: Caller) -> Result<()> {
        let handle = self.handles.get(number)?;
        let target = self.lock_target(&handle, &lock)?;
        self.locks.wait_for_namesake(target, lock.owner);
        let (had, is_hash_lock) = (self.locks.mode_of(target, lock.owner), target.backing_file().is_some());
        if is_hash_lock {
            lock.range = Lock::WHOLE;
        }
        let outcome = match lock.mode {
            LockMode::Unlocked => self.unlock(&handle, target, lock, caller),
            mode if mode == had && (lock.is_flock || is_hash_lock) => Ok(()),
            // An `flock` that changes its mode is given up first.
            _ if had != LockMode::Unlocked && (lock.is_flock || is_hash_lock) => self
                .unlock(&handle, target, Lock::end_of(lock.owner), caller)
                .and_then(|()| self.lock(&handle, target, lock, waits, caller)),
            LockMode::Shared if had == LockMode::Exclusive => self
                .save_for_next_holder(&handle, caller)
                .and_then(|()| self.lock(&handle, target, lock, waits, caller)),
            _ => self.lock(&handle, target, lock, waits, caller),
        };
        outcome.map_err(|error| self.refusals.at(&handle.node, error, caller.uid))
    }

    fn lock(&self, handle: &Handle, target: &Target, lock: Lock, waits: bool, caller: Caller) -> Result<()> {
        let is_new_reader = matches!(handle.source, Source::Pinned) && !handle.is_locker.swap(true, SeqCst);
        if !matches!(handle.source, Source::Stream(_)) {
            self.kernel.add_locker(handle.inode, is_new_reader);
        }
        // A save whose close has returned comes before this lock.
        target.backing_file().inspect(|file| self.saves.drafts.wait_for_file(file));
        let (handles, number) = (self.handles.clone(), handle.number);
        let has_heir = Arc::new(move |lineage: &[u32]| lock.is_flock && handles.is_inherited_by(number, lineage));
        self.locks.lock(target, lock, waits, number, &Family { callers: [caller, handle.opener], has_heir })?;
        let caught_up = match (target, target.backing_file()) {
            (_, Some(file)) => self.catch_up_with(file),
            (Target::Real(_), _) => {
                self.kernel.drop_pages(handle.inode);
                Ok(())
            }
            _ => self.bring_up_to_date(handle, caller),
        };
        caught_up.inspect_err(|_| _ = self.locks.unlock(target, Lock { mode: LockMode::Unlocked, ..lock }))
    }

    /// Shows what the lock's earlier holders have committed.
    fn catch_up_with(&self, file: &Path) -> Result<()> {
        self.context.file_changed(file, None);
        // Programs guard other hashes with one lock too, and a remote store's events may be slow.
        if !self.context.is_local() {
            self.context.hashes.refresh_idle();
        }
        self.context.hashes.get(file).map_or(Ok(()), |hash| hash.catch_up())
    }

    /// Programs open first and lock second.
    fn bring_up_to_date(&self, handle: &Handle, caller: Caller) -> Result<()> {
        let item = handle.node.item();
        self.saves.drafts.wait_for(&handle.node, &*item);
        // The lock is this mount's alone, so it is granted even if the store cannot be asked.
        let _ = item.place().map(|place| place.hash.catch_up());
        let started = Instant::now();
        loop {
            let now = || item.attributes(caller).ok().filter(|now| now.content.is_some());
            match (&handle.source, &handle.draft) {
                (Source::Draft(_), Some(draft)) => self.saves.refresh(draft, caller)?,
                (Source::Unshared(content), _) => {
                    now().and_then(|now| now.content).into_iter().for_each(|now| *content.lock() = now)
                }
                (Source::Pinned, _) if !now().map_or(Ok(true), |now| self.kernel.repin(handle.inode, &now))? => {
                    if started.elapsed() < SHARED_READERS_WAIT {
                        std::thread::sleep(Duration::from_millis(2));
                        continue;
                    }
                    let cause = "it has changed since it was opened, and a reader without a lock has the old version; open it again";
                    return Err(Error::new(ErrorKind::Os(libc::ENOLCK), cause));
                }
                _ => {}
            }
            return Ok(());
        }
    }

    /// The lock ends even if what was written is refused.
    pub(super) fn unlock(&self, handle: &Handle, target: &Target, lock: Lock, caller: Caller) -> Result<()> {
        let saved = match (self.locks.mode_of(target, lock.owner), target.backing_file()) {
            (LockMode::Unlocked, _) => Ok(()),
            (_, Some(file)) => self.commit_for_next_holder(file, self.locks.has_changed(file, lock.owner)),
            (LockMode::Exclusive, None) => self.save_for_next_holder(handle, caller),
            (LockMode::Shared, None) => Ok(()),
        };
        let unlocked = self.locks.unlock(target, lock);
        saved.and(unlocked).map_err(|error| self.refusals.at(&handle.node, error, caller.uid))
    }

    /// The handle's draft, and any other that the same thread has of the same file.
    fn save_for_next_holder(&self, handle: &Handle, caller: Caller) -> Result<()> {
        let mut drafts = self.saves.drafts.of_node(&handle.node);
        drafts.retain(|draft| caller.pid != 0 && draft.opener.pid == caller.pid);
        handle.draft.iter().chain(&drafts).map(|draft| self.saves.unlock(draft, caller)).fold(Ok(()), Result::and)
    }

    /// Staged changes are committed too if the holder has made any.
    fn commit_for_next_holder(&self, file: &Path, has_changed: bool) -> Result<()> {
        self.saves.drafts.wait_for_file(file);
        let settled = self.editors.settle_own(file);
        let has_changed = has_changed || matches!(settled, Ok(true));
        let committed =
            self.context.hashes.get(file).map(|hash| if has_changed { hash.commit() } else { hash.commit_journal() });
        committed.unwrap_or(Ok(())).and(settled.map(drop))
    }

    /// Before a lock file is unlinked. The store's own goes only for its holder, which may be us for a
    /// moment if nobody else is.
    pub(super) fn remove_store_lock(&self, item: &SharedItem, caller: Caller) -> Result<()> {
        let (store, lock_file) = (&self.context.store, item.as_kind::<LockFile>());
        let Some(LockSubject::BackingFile(file)) = item.lock_subject() else { return Ok(()) };
        let is_stores = lock_file.map_or_else(
            || item.stored_path().is_some_and(|path| path.with_extension("") == file),
            LockFile::is_named_as_in_store,
        );
        if let Some(holder) = self.saves.admissions.sole_holder(&file, caller) {
            self.commit_for_next_holder(&file, self.saves.admissions.has_changed(&file, holder))?;
            // An ordinary file of that very name is about to be unlinked as such.
            if self.context.is_local() && self.locks.has_hold(holder) && !(is_stores && lock_file.is_none()) {
                store.remove_lock(&file)?;
                self.locks.drop_hold(holder);
            }
        } else if is_stores && self.context.is_local() && item.link_target().is_err() {
            match store.try_hold(&file, false)? {
                Some(_hold) if lock_file.is_some() => store.remove_lock(&file)?,
                None if lock_file.is_none() => {
                    return Err(Error::new(
                        ErrorKind::Os(libc::EBUSY),
                        "another program holds this lock; remove it when that has ended",
                    ));
                }
                _ => {}
            }
        }
        Ok(())
    }
}
