//! `Overlay`: what a directory shows beyond its data. A `Scratch` file lives in memory: an editor's
//! own file, or one that is held because it may be the first half of a write-then-rename save.
//! A hidden name is free to be created, and returns by itself.

use std::ffi::{OsStr, OsString};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::draft::Draft;
use super::facts::Facts;
use super::table::NodeId;
use super::target::Place;
use super::{Caller, Kind, Vfs};

/// How long a name stays hidden, and how long a held file waits for its rename.
pub const GRACE: Duration = Duration::from_secs(2);

#[derive(Clone)]
pub enum Overlay {
    File(Arc<Scratch>),
    Hidden {
        until: Instant,
        /// A key that was unlinked in order to be replaced. It goes if that does not happen.
        doomed: Option<Place>,
    },
}

pub struct Scratch {
    pub draft: Arc<Draft>,
    pub link: Option<PathBuf>,
    pub maker: Caller,
    pub made: Instant,
    pub fate: Mutex<Fate>,
}

pub struct Fate {
    /// Whether it becomes a real key or file unless it is renamed or removed in time.
    pub is_held: bool,
    pub writers: u32,
    pub last_closed: Instant,
    /// Its number in the spool, once it is there.
    pub spooled: Option<u64>,
}

impl Scratch {
    pub fn new(draft: Arc<Draft>, link: Option<PathBuf>, is_held: bool, maker: Caller) -> Arc<Self> {
        let made = Instant::now();
        Arc::new(Self {
            draft,
            link,
            maker,
            made,
            fate: Mutex::new(Fate { is_held, writers: 0, last_closed: made, spooled: None }),
        })
    }

    pub fn facts(&self) -> Facts {
        let attr = self.draft.attr(0);
        match &self.link {
            Some(link) => {
                Facts { kind: Kind::Symlink, ..Facts::file(link.as_os_str().len() as u64, attr.access, attr.modified) }
            }
            None => Facts::file(attr.size, attr.access, attr.modified),
        }
    }

    pub fn opened(&self) {
        self.fate.lock().writers += 1;
    }

    pub fn is_closed_and_held(&self) -> bool {
        let fate = self.fate.lock();
        fate.is_held && fate.writers == 0
    }
}

impl PartialEq for Scratch {
    fn eq(&self, other: &Self) -> bool {
        std::ptr::eq(self, other)
    }
}

impl Vfs {
    /// Sets or clears what overlays a name, and gives what did.
    pub(super) fn set_overlay(&self, parent: NodeId, name: &OsStr, overlay: Option<Overlay>) -> Option<Overlay> {
        let mut table = self.table.lock();
        let overlays = &mut table.node(parent).ok()?.overlay;
        let old = match overlay {
            Some(overlay) => overlays.insert(name.to_owned(), overlay),
            None => Some(overlays.remove(name)?),
        };
        if overlays.is_empty() {
            table.overlaid.remove(&parent);
            table.mark_idle(parent);
        } else {
            table.overlaid.insert(parent);
        }
        drop(table);
        if let Some(Overlay::File(scratch)) = &old {
            self.spool.forget(scratch);
        }
        self.listing_changed(parent);
        old
    }

    pub(super) fn hide(&self, parent: NodeId, name: &OsStr, doomed: Option<Place>) {
        self.set_overlay(parent, name, Some(Overlay::Hidden { until: Instant::now() + GRACE, doomed }));
    }

    pub(super) fn overlays(&self, parent: NodeId) -> Vec<(OsString, Overlay)> {
        self.table.lock().node(parent).map(|node| node.overlay.clone().into_iter().collect()).unwrap_or_default()
    }

    /// Drops all that overlays a directory which is gone.
    pub(super) fn clear_overlays(&self, parent: NodeId) {
        self.overlays(parent).iter().for_each(|(name, _)| drop(self.set_overlay(parent, name, None)));
    }
}
