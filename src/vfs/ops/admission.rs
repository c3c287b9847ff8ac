//! Getting leave to change hashes, for the requests that the kernel makes with a directory locked.

use std::path::{Path, PathBuf};

use crate::error::{ErrorKind, Result};
use crate::hash::CommitMode;
use crate::vfs::Vfs;
use crate::vfs::caller::Caller;
use crate::vfs::kernel::Found;
use crate::vfs::saves::{Admission, held_too_long};

impl Vfs {
    /// Whether a change by `caller` would wait. What is only staged needs no lock in the store.
    pub(super) fn is_locked_against(&self, file: &Path, caller: Caller) -> bool {
        self.saves.admissions.keeps_out(file, caller)
            || (self.context.options.settings.commit != CommitMode::Manual && self.context.store.is_locked(file))
    }

    /// Fails with ESTALE if the caller is to wait on its way back to `directory`. `stops_other_hashes`
    /// says whether waiting here would, and so whether a holder in the store is worth looking for.
    pub(super) fn admit(
        &self,
        directory: &Found,
        files: impl IntoIterator<Item = PathBuf>,
        stops_other_hashes: bool,
        caller: Caller,
    ) -> Result<Vec<Admission<'_>>> {
        let mut files: Vec<PathBuf> = files.into_iter().collect();
        files.sort();
        files.dedup();
        files.iter().for_each(|file| self.saves.admissions.expect(file, caller));
        let is_locked = |file: &&PathBuf| match stops_other_hashes {
            true => self.is_locked_against(file, caller),
            false => self.saves.admissions.keeps_out(file, caller),
        };
        let (is_late, patience) = (self.parking.leave(caller.pid), self.context.options.settings.lock_timeout);
        match (files.iter().find(is_locked), is_late) {
            (Some(file), Some(true)) => {
                self.saves.admissions.withdraw(caller);
                return Err(held_too_long(file));
            }
            (Some(file), None) if !patience.is_zero() && self.kernel.retries.may_retry(caller.pid) => {
                self.parking.park(caller.pid, directory.ino, file.clone(), patience);
                self.kernel.distrust(directory.ino);
                return Err(ErrorKind::Stale.into());
            }
            _ => {}
        }
        files.into_iter().map(|file| self.saves.admissions.admit(Some(file), &[caller], || {})).collect()
    }
}
