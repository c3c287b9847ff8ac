//! What becomes of held files and hidden names when their time is up, and the `Spool` that lets a
//! held file survive the daemon's death meanwhile.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Instant;

use bincode::{Decode, Encode};
use parking_lot::Mutex;

use super::Vfs;
use super::draft::DraftText;
use super::scratch::{GRACE, Overlay, Scratch};
use super::table::NodeId;
use super::target::Target;
use crate::error::{ErrorKind, Result};
use crate::hash::CommitMode;
use crate::hash::record_file::RecordFile;
use crate::store::Access;
use crate::store::local::workspace::Area;

// The format on disk. A change to it needs a new version in `record_file`.
#[derive(Encode, Decode)]
enum Record {
    /// `path` leads from the top of the mount.
    Held {
        number: u64,
        path: Vec<u8>,
        text: Vec<u8>,
        owner: (u32, u32),
        mode: u32,
    },
    Gone {
        number: u64,
    },
}

pub struct Spool {
    area: Option<Area>,
    /// The file, while anything in it is outstanding, and how much is.
    open: Mutex<Option<(RecordFile<Record>, usize)>>,
    /// One at a time, so that a sync waits for what is being stored already.
    settling: Mutex<()>,
}

impl Spool {
    pub fn new(folder: Option<&Path>) -> Self {
        Self {
            area: folder.map(|folder| Area::new(folder, "held")),
            open: Mutex::default(),
            settling: Mutex::default(),
        }
    }

    fn record(&self, scratch: &Scratch, path: &Path, text: &[u8], access: Access) -> Result<()> {
        let Some(area) = &self.area else { return Ok(()) };
        let mut open = self.open.lock();
        let (file, outstanding) = match &mut *open {
            Some(open) => open,
            none => none.insert((RecordFile::create(area)?, 0)),
        };
        let spooled = &mut scratch.fate.lock().spooled;
        *outstanding += usize::from(spooled.is_none());
        let number = *spooled.get_or_insert_with(|| fastrand::u64(..));
        let (path, owner) = (path.as_os_str().as_bytes().to_vec(), (access.uid, access.gid));
        file.append(&Record::Held { number, path, text: text.to_vec(), owner, mode: access.mode })
    }

    pub fn forget(&self, scratch: &Scratch) {
        let mut open = self.open.lock();
        let (Some(number), Some((file, outstanding))) = (scratch.fate.lock().spooled.take(), &mut *open) else {
            return;
        };
        *outstanding -= 1;
        let done = if *outstanding > 0 {
            file.append(&Record::Gone { number })
        } else {
            open.take().map_or(Ok(()), |(file, _)| file.discard())
        };
        done.unwrap_or_else(|error| log::warn!("{error}"));
    }
}

impl Vfs {
    /// A scratch file's writer has closed or synced it.
    pub(super) fn scratch_written(&self, id: NodeId, scratch: &Scratch, text: &DraftText, access: Access) {
        let is_staged_only = self.options.settings.commit == CommitMode::Manual;
        if scratch.fate.lock().is_held && !is_staged_only && !self.may_be_secret(id) {
            let path = self.table.lock().path_of(id);
            self.spool.record(scratch, &path, &text.bytes, access).unwrap_or_else(|error| log::warn!("{error}"));
        }
    }

    pub(super) fn scratch_released(&self, id: NodeId) {
        let Ok(target) = self.table.lock().node(id).map(|node| node.target.clone()) else { return };
        if let Target::Scratch(scratch) = &*target {
            let mut fate = scratch.fate.lock();
            (fate.writers, fate.last_closed) = (fate.writers.saturating_sub(1), Instant::now());
        }
    }

    /// Ends the wait of held files and doomed keys in the directories that `is_wanted` accepts.
    pub(super) fn settle_overlays(&self, is_wanted: impl Fn((NodeId, &Target)) -> bool) -> Result<()> {
        let is_waiting = |overlay: &Overlay| match overlay {
            // Its release may still be on the way, but its last close has been seen.
            Overlay::File(scratch) => {
                scratch.fate.lock().is_held.then(|| !scratch.draft.lock().is_unsaved) == Some(true)
            }
            Overlay::Hidden { doomed, .. } => doomed.is_some(),
        };
        self.settle(is_wanted, is_waiting)
    }

    /// Part of a rollback: nothing that waits in this hash is to take effect later.
    pub(super) fn drop_held_in(&self, place: &super::target::Place) {
        let directories: Vec<NodeId> = self.table.lock().overlaid.iter().copied().collect();
        for parent in directories {
            let is_in_hash =
                |node: &mut super::table::Node| node.target.place().is_some_and(|other| other.is_in_same_hash(place));
            if self.options.settings.commit == CommitMode::Manual
                && self.table.lock().node(parent).is_ok_and(is_in_hash)
            {
                let is_waiting =
                    |overlay: &Overlay| !matches!(overlay, Overlay::File(scratch) if !scratch.is_closed_and_held());
                self.overlays(parent)
                    .iter()
                    .filter(|(_, overlay)| is_waiting(overlay))
                    .for_each(|(name, _)| drop(self.set_overlay(parent, name, None)));
            }
        }
    }

    pub(super) fn settle_expired(&self) {
        let is_expired = |overlay: &Overlay| match overlay {
            Overlay::File(scratch) => {
                scratch.is_closed_and_held() && scratch.fate.lock().last_closed.elapsed() >= GRACE
            }
            Overlay::Hidden { until, .. } => Instant::now() >= *until,
        };
        // Each failure has been reported.
        let _ = self.settle(|_| true, is_expired);
    }

    fn settle(&self, is_wanted: impl Fn((NodeId, &Target)) -> bool, is_due: impl Fn(&Overlay) -> bool) -> Result<()> {
        let directories: Vec<NodeId> = self.table.lock().overlaid.iter().copied().collect();
        let mut outcome = Ok(());
        for parent in directories {
            let Ok(directory) = self.table.lock().node(parent).map(|node| node.target.clone()) else { continue };
            if !is_wanted((parent, &directory)) || !self.overlays(parent).iter().any(|(_, overlay)| is_due(overlay)) {
                continue;
            }
            let _turn = self.spool.settling.lock();
            let mut due = self.overlays(parent);
            due.retain(|(_, overlay)| is_due(overlay));
            // Keys come in the order in which their files were made.
            due.sort_by_key(
                |(_, overlay)| if let Overlay::File(scratch) = overlay { Some(scratch.made) } else { None },
            );
            for (name, overlay) in due {
                outcome = outcome.and(self.settle_one(parent, &directory, &name, &overlay));
            }
        }
        outcome
    }

    fn settle_one(&self, parent: NodeId, directory: &Target, name: &OsStr, overlay: &Overlay) -> Result<()> {
        let outcome = match overlay {
            Overlay::File(scratch) => self.adopt(parent, directory, name, scratch),
            Overlay::Hidden { doomed: Some(place), .. } => {
                self.remove_value(place, |_| Ok(())).or_else(|error| match error.kind() {
                    ErrorKind::NotFound => Ok(()),
                    _ => Err(self.refuse_name(parent, name, error, super::control::daemon_caller())),
                })
            }
            Overlay::Hidden { .. } => Ok(()),
        };
        let is_same = |now: &Overlay| match (now, overlay) {
            (Overlay::File(now), Overlay::File(then)) => Arc::ptr_eq(now, then),
            (Overlay::Hidden { until: now, .. }, Overlay::Hidden { until: then, .. }) => now == then,
            _ => false,
        };
        if self.table.lock().node(parent)?.overlay.get(name).is_some_and(is_same) {
            self.set_overlay(parent, name, None);
        }
        outcome
    }

    /// Makes a held file a real key or file.
    fn adopt(&self, parent: NodeId, directory: &Target, name: &OsStr, scratch: &Arc<Scratch>) -> Result<()> {
        let text = &mut *scratch.draft.lock();
        // A rename may have taken it meanwhile, and a killed writer's file is only a part.
        if !std::mem::take(&mut scratch.fate.lock().is_held) || text.refusal.is_some() {
            return Ok(());
        }
        let stored = self.destination(directory, name).and_then(|target| {
            let made = self.save(&Arc::new(target.clone()), text, scratch.draft.access())?;
            Ok(made.unwrap_or(target))
        });
        let mut table = self.table.lock();
        let (id, path) = (table.child(parent, name), table.path_of(parent).join(name));
        if let (Ok(target), Some(id)) = (&stored, id) {
            table.retarget(id, target.clone());
        }
        drop(table);
        let report = |error: &crate::error::Error| {
            self.reports.refuse(
                &error.clone().in_file(&path),
                scratch.maker.uid,
                Some((&path, &text.bytes)),
                self.may_be_secret(parent),
            );
        };
        stored.map(drop).inspect_err(report)
    }

    /// Stores the held files that a dead daemon had not got to.
    pub(super) fn recover_held(&self) {
        let Some(area) = &self.spool.area else { return };
        for (path, _) in area.files().unwrap_or_default() {
            let recovered = RecordFile::<Record>::adopt(area, &path).and_then(|adopted| {
                let Some((file, records)) = adopted else { return Ok(()) };
                let mut outstanding: BTreeMap<u64, usize> = BTreeMap::new();
                for (index, record) in records.iter().enumerate() {
                    match record {
                        Record::Held { number, .. } => outstanding.insert(*number, index),
                        Record::Gone { number } => outstanding.remove(number),
                    };
                }
                let mut order: Vec<usize> = outstanding.into_values().collect();
                order.sort_unstable();
                order.into_iter().for_each(|index| self.store_recovered(&records[index]));
                file.discard()
            });
            recovered.unwrap_or_else(|error| self.reports.refuse(&error, 0, None, false));
        }
        area.tidy();
    }

    fn store_recovered(&self, record: &Record) {
        let Record::Held { path, text, owner: (uid, gid), mode, .. } = record else { return };
        let path = Path::new(OsStr::from_bytes(path));
        let store = || -> Result<()> {
            let descend = |directory: Target, name: &OsStr| {
                self.resolve_stored(&directory, name)?.ok_or(crate::error::Error::from(ErrorKind::NotFound))
            };
            let directory = path.parent().unwrap_or(path).iter().try_fold(Target::Folder(PathBuf::new()), descend)?;
            let name = path.file_name().ok_or(ErrorKind::NotFound)?;
            if self.resolve_stored(&directory, name)?.is_none() {
                let mut draft = DraftText::default();
                draft.bytes.clone_from(text);
                self.save(
                    &Arc::new(self.destination(&directory, name)?),
                    &mut draft,
                    Access { uid: *uid, gid: *gid, mode: *mode },
                )?;
            }
            Ok(())
        };
        store().unwrap_or_else(|error| self.reports.refuse(&error.in_file(path), *uid, Some((path, text)), false));
    }
}
