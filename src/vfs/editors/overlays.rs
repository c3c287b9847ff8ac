//! `Editors`, and the overlays that it keeps: what each directory shows beyond its data.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::sync::Arc;
use std::time::{Duration, Instant};

use hashbrown::HashMap;
use parking_lot::Mutex;

use super::held_journal::HeldJournal;
use super::replacements::Replacements;
use super::scratch::{Scratch, Start};
use crate::error::Result;
use crate::hash::CommitMode;
use crate::store::Access;
use crate::vfs::caller::Caller;
use crate::vfs::saves::Saves;
use crate::vfs::tree::{Change, Context, Kind, Names, Node, NodeId, SharedItem};

/// How long a name stays hidden, and how long a held file waits for its rename.
pub const GRACE: Duration = Duration::from_secs(2);

pub struct Editors {
    pub(super) context: Arc<Context>,
    pub(super) saves: Arc<Saves>,
    pub(super) journal: Arc<HeldJournal>,
    pub(in crate::vfs) replacements: Replacements,
    directories: Mutex<HashMap<NodeId, Overlaid>>,
}

#[derive(Clone)]
pub(super) struct Overlaid {
    pub node: Arc<Node>,
    pub names: BTreeMap<OsString, Overlay>,
    /// Held while its overlays are settled, so that a sync waits for what is being stored already.
    pub turn: Arc<Mutex<()>>,
}

#[derive(Clone)]
pub(super) enum Overlay {
    File(Arc<Scratch>),
    Hidden(Arc<Hidden>),
}

/// A name that is free to be created although it is in the data, and that returns by itself.
pub struct Hidden {
    pub(super) item: SharedItem,
    /// `None` while it waits for a save.
    pub(super) until: Option<Instant>,
    /// A key that this caller unlinked in order to replace it. It goes if that does not happen.
    pub(super) doomed_by: Option<Caller>,
}

impl Overlay {
    pub fn is(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::File(one), Self::File(other)) => Arc::ptr_eq(one, other),
            (Self::Hidden(one), Self::Hidden(other)) => Arc::ptr_eq(one, other),
            _ => false,
        }
    }
}

impl Hidden {
    /// The views of a new hash show at once, even if their namesakes were just unlinked.
    fn hides(&self, stored: &SharedItem) -> bool {
        self.item.place().zip(stored.place()).is_none_or(|(then, now)| then.is_in_same_hash(now))
    }
}

impl Editors {
    pub fn new(context: &Arc<Context>, saves: &Arc<Saves>) -> Self {
        let folder = context.store.local_folder().filter(|_| !context.options.settings.read_only);
        let (replacements, directories) = Default::default();
        let journal = Arc::new(HeldJournal::new(folder));
        Self { context: context.clone(), saves: saves.clone(), journal, replacements, directories }
    }

    pub(super) fn overlay(&self, directory: &Node, name: &OsStr) -> Option<Overlay> {
        self.directories.lock().get(&directory.id)?.names.get(name).cloned()
    }

    pub(super) fn overlaid(&self, directory: &Node) -> Option<Overlaid> {
        self.directories.lock().get(&directory.id).cloned()
    }

    pub(super) fn all_overlaid(&self) -> Vec<Overlaid> {
        self.directories.lock().values().cloned().collect()
    }

    /// What the name stands for just now, editors' files and hidden names considered.
    pub fn resolve(&self, directory: &Node, name: &OsStr) -> Result<Option<SharedItem>> {
        match self.overlay(directory, name) {
            Some(Overlay::File(scratch)) => Ok(Some(scratch)),
            Some(Overlay::Hidden(hidden)) => Ok(directory.item().child(name)?.filter(|stored| !hidden.hides(stored))),
            None => directory.item().child(name),
        }
    }

    /// Points a node that has moved at what its name now stands for, or would if it were written.
    pub fn rebind(&self, node: &Node) {
        match node.parent().and_then(|parent| self.overlay(&parent, &node.name())) {
            Some(Overlay::File(scratch)) => node.set_item(scratch),
            _ => node.rebind(),
        }
    }

    pub fn children(&self, directory: &Node) -> Result<Names> {
        let mut names = directory.item().children()?;
        let Some(overlaid) = self.overlaid(directory) else { return Ok(names) };
        names.retain(|(name, _)| match overlaid.names.get(name) {
            Some(Overlay::File(_)) => false,
            Some(Overlay::Hidden(_)) => matches!(self.resolve(directory, name), Ok(Some(_))),
            None => true,
        });
        let kind = |scratch: SharedItem| if scratch.link_target().is_ok() { Kind::Symlink } else { Kind::File };
        names.extend(overlaid.names.into_iter().filter_map(|(name, overlay)| match overlay {
            Overlay::File(scratch) => Some((name, kind(scratch))),
            Overlay::Hidden(_) => None,
        }));
        Ok(names)
    }

    /// Sets or clears what overlays a name, if `may_replace` accepts what does now, and gives that.
    pub(super) fn replace_overlay(
        &self,
        directory: &Arc<Node>,
        name: &OsStr,
        overlay: Option<Overlay>,
        may_replace: impl Fn(&Overlay) -> bool,
    ) -> Option<Overlay> {
        let mut directories = self.directories.lock();
        let old = directories.get(&directory.id).and_then(|overlaid| overlaid.names.get(name));
        if old.map_or(overlay.is_none(), |old| !may_replace(old)) {
            return None;
        }
        let fresh = || Overlaid { node: directory.clone(), names: BTreeMap::new(), turn: Arc::default() };
        let names = &mut directories.entry(directory.id).or_insert_with(fresh).names;
        let old = match overlay {
            Some(overlay) => names.insert(name.to_owned(), overlay),
            None => names.remove(name),
        };
        if names.is_empty() {
            directories.remove(&directory.id);
        }
        drop(directories);
        if let Some(Overlay::File(scratch)) = &old {
            scratch.stop_holding();
            // Giving it up asks the store, so no lock may be held.
            let claim = scratch.state().claim.take();
            drop(claim);
        }
        self.context.report(&Change::Overlay(directory.id));
        old
    }

    /// Lets the name show the data again. True if it did not.
    pub fn uncover(&self, directory: &Arc<Node>, name: &OsStr) -> bool {
        self.replace_overlay(directory, name, None, |_| true).is_some()
    }

    pub(super) fn add_scratch(
        &self,
        directory: &Arc<Node>,
        name: &OsStr,
        start: Start,
        access: Access,
        maker: Caller,
    ) -> Arc<Scratch> {
        // Its maker may be gone by the time that it asks to be admitted.
        directory.item().backing_file().inspect(|file| _ = self.saves.admissions.keeps_out(file, maker));
        // What is only staged would not outlive the daemon either.
        let journal = (self.context.options.settings.commit != CommitMode::Manual).then(|| self.journal.clone());
        let scratch = Scratch::new((directory, name), start, access, maker, journal);
        self.replace_overlay(directory, name, Some(Overlay::File(scratch.clone())), |_| true);
        scratch
    }

    /// Gives a scratch file another name, under which it is an editor's own.
    pub fn move_scratch(&self, from: (&Arc<Node>, &OsStr), (directory, name): (&Arc<Node>, &OsStr)) {
        if let Some(Overlay::File(scratch)) = self.replace_overlay(from.0, from.1, None, |_| true) {
            scratch.state().home = (directory.clone(), name.to_owned());
            self.replace_overlay(directory, name, Some(Overlay::File(scratch)), |_| true);
        }
    }

    pub(super) fn set_hidden(&self, directory: &Arc<Node>, name: &OsStr, hidden: Hidden) -> Arc<Hidden> {
        let hidden = Arc::new(hidden);
        self.replace_overlay(directory, name, Some(Overlay::Hidden(hidden.clone())), |_| true);
        hidden
    }

    /// Hides a name for a moment.
    pub fn hide(&self, directory: &Arc<Node>, name: &OsStr, item: &SharedItem) {
        self.set_hidden(
            directory,
            name,
            Hidden { item: item.clone(), until: Some(Instant::now() + GRACE), doomed_by: None },
        );
    }

    /// Hides a name until the result is called. That runs its argument first, unless the name has been
    /// made anew meanwhile.
    pub fn hide_for_now(
        self: &Arc<Self>,
        directory: &Arc<Node>,
        name: &OsStr,
        item: &SharedItem,
    ) -> impl FnOnce(&dyn Fn()) + Send + use<> {
        let own = Overlay::Hidden(self.set_hidden(
            directory,
            name,
            Hidden { item: item.clone(), until: None, doomed_by: None },
        ));
        let (editors, directory, name) = (self.clone(), directory.clone(), name.to_owned());
        move |last_act| {
            if editors.overlay(&directory, &name).is_some_and(|now| now.is(&own)) {
                last_act();
                editors.replace_overlay(&directory, &name, None, |now| now.is(&own));
            }
        }
    }

    pub fn has_files(&self, directory: &Node) -> bool {
        self.overlaid(directory)
            .is_some_and(|overlaid| overlaid.names.values().any(|overlay| matches!(overlay, Overlay::File(_))))
    }

    /// Drops all that overlays a directory which is gone.
    pub fn clear(&self, directory: &Arc<Node>) {
        let names = self.overlaid(directory).map(|overlaid| overlaid.names).unwrap_or_default();
        names.keys().for_each(|name| _ = self.uncover(directory, name));
    }
}
