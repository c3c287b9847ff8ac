//! `Mounts`: keeping a command in step with the mounts of its file.
//!
//! `FILE.lock` is not enough. In a burst a mount acknowledges changes that are only in its journal.
//! Reading the file then would miss them, and their late commit would undo a newer `set` of the same
//! key. So a command first waits for the file's journals to be committed, and commits those whose
//! daemon has died. It waits without the lock, which the daemon needs. A journal that starts later
//! holds changes made during the command, which may come in either order.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use crate::cli::complain;
use crate::cli::mount_table::{self, Mounted};
use crate::error::{Error, ErrorKind, Result};
use crate::fuse::FILESYSTEM_TYPE;
use crate::hash::{Hashes, Reports, Settings, journaled_file};
use crate::store::local::LocalStore;
use crate::store::local::workspace::FOLDER_NAME;

/// Longer than a working daemon keeps a journal.
const JOURNAL_TIME: Duration = Duration::from_secs(3);
const ANSWER_TIME: Duration = Duration::from_secs(1);
const PAUSE: Duration = Duration::from_millis(5);

pub(super) struct Mounts {
    /// The file's path with its folder resolved, and with all resolved. They differ for a symlink.
    named: PathBuf,
    real: PathBuf,
    running: Vec<Mounted>,
}

impl Mounts {
    pub fn of(file: &Path) -> Result<Self> {
        let (absolute, real) = (std::path::absolute(file)?, mount_table::resolve(file)?);
        let named = match (absolute.parent(), absolute.file_name()) {
            (Some(folder), Some(name)) => mount_table::resolve(folder)?.join(name),
            _ => real.clone(),
        };
        // A container may have no /proc, and then has no mounts either.
        let mut running = mount_table::all().unwrap_or_default();
        running.retain(|mount| mount.kind == FILESYSTEM_TYPE);
        Ok(Self { named, real, running })
    }

    /// The file's path, if it is itself in a mount.
    pub fn path_in_mount(&self) -> Option<&Path> {
        self.running.iter().any(|mount| self.real.starts_with(&mount.point)).then_some(&self.real)
    }

    /// Returns once the file holds every change that a mount had acknowledged.
    pub fn wait_for_journals(&self, settings: &Settings) -> Result<()> {
        // The store of a symlink to the file may be anywhere.
        let sources = self.running.iter().map(|mount| mount.source.as_path()).filter(|source| source.is_absolute());
        let elsewhere = sources.flat_map(|source| source.ancestors().take(2));
        let above: BTreeSet<&Path> = self.named.ancestors().skip(1).chain(self.real.ancestors().skip(1)).collect();
        for store in above.iter().copied().chain(elsewhere).collect::<BTreeSet<&Path>>() {
            let folder = store.join(FOLDER_NAME).join("journal");
            match self.journals_in(store, &folder) {
                Ok(journals) => journals.iter().try_for_each(|journal| self.settle(store, journal, settings))?,
                Err(_) if above.contains(store) => wait_blindly(&folder),
                Err(_) => {}
            }
        }
        Ok(())
    }

    fn is_ours(&self, store: &Path, file: &Path) -> bool {
        mount_table::resolve(&store.join(file)).is_ok_and(|file| file == self.real)
    }

    fn journals_in(&self, store: &Path, folder: &Path) -> io::Result<Vec<PathBuf>> {
        if !folder.is_dir() {
            return Ok(Vec::new());
        }
        let list = || -> io::Result<Vec<PathBuf>> {
            let mut journals = Vec::new();
            for entry in fs::read_dir(folder)?.flatten().filter(|entry| entry.path().is_file()) {
                match fs::read(entry.path()).map(|bytes| journaled_file(&bytes)) {
                    Ok(Some(file)) if self.is_ours(store, &file) => journals.push(entry.path()),
                    Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(error),
                    _ => {}
                }
            }
            Ok(journals)
        };
        list().or_else(|error| if error.kind() == io::ErrorKind::NotFound { Ok(Vec::new()) } else { Err(error) })
    }

    fn settle(&self, store: &Path, journal: &Path, settings: &Settings) -> Result<()> {
        let deadline = Instant::now() + settings.lock_timeout.max(JOURNAL_TIME);
        let mut cause = "a mount has changes to it that it has not committed; see `persistfs status`".to_owned();
        loop {
            let Ok(file) = File::open(journal) else { return Ok(()) };
            if Instant::now() > deadline {
                return Err(Error::new(ErrorKind::Locked, cause));
            }
            // A daemon holds a lock on its journal for as long as it lives.
            let is_orphan = file.try_lock_shared().is_ok() && journal.exists();
            let is_mine = file.metadata()?.uid() == rustix::process::geteuid().as_raw();
            drop(file);
            if is_orphan {
                let stuck = format!("a mount that has ended left changes to it in {}", journal.display());
                if !is_mine {
                    return Err(Error::invalid(stuck).with_advice("mount the store again as the same user"));
                }
                cause = self.replay(store, settings).map_or(stuck.clone(), |why| format!("{stuck}: {why}"));
            }
            std::thread::sleep(if is_orphan && journal.exists() { PAUSE * 40 } else { PAUSE });
        }
    }

    /// Commits the file's orphaned journals as a new mount would, and gives the last complaint.
    fn replay(&self, store: &Path, settings: &Settings) -> Option<String> {
        let (local, reports) = (LocalStore::new(store.to_owned(), false, true), Arc::new(Reports::new(None)));
        Hashes::new(Arc::new(local), settings.clone(), reports.clone()).recover(|file| self.is_ours(store, file));
        reports.visible_to(0).pop().map(|report| report.text())
    }

    /// A mount hears of a change a moment later, but at once if its view of the file is looked up.
    /// So `set` followed by `cat MNT/app/port` gives the new value.
    pub fn announce_change(&self) {
        let mut views = BTreeSet::new();
        for (mount, file) in self.running.iter().flat_map(|mount| [(mount, &self.named), (mount, &self.real)]) {
            let top = if mount.source == *file { file.parent().unwrap_or(file) } else { &mount.source };
            views.extend(file.strip_prefix(top).map(|inside| mount.point.join(inside)));
        }
        if views.is_empty() {
            return;
        }
        // A daemon that is stopped must not hold us up.
        let (done, wait) = mpsc::channel();
        let look = move || {
            views.iter().for_each(|view| drop(view.symlink_metadata()));
            done.send(())
        };
        if std::thread::Builder::new().spawn(look).is_ok() {
            let _ = wait.recv_timeout(ANSWER_TIME);
        }
    }
}

/// Another user's journals cannot be read, but their folder exists only while it holds one.
fn wait_blindly(folder: &Path) {
    let started = Instant::now();
    let modified = || folder.metadata().and_then(|metadata| metadata.modified()).ok();
    let at_first = modified();
    while folder.exists() && started.elapsed() < JOURNAL_TIME {
        std::thread::sleep(PAUSE);
    }
    // A daemon that kept making journals has committed the earlier ones.
    if at_first.is_some() && modified() == at_first {
        let folder = folder.display();
        complain(format_args!("warning: {folder} holds another user's uncommitted changes, perhaps to this file"));
    }
}
