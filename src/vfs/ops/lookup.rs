//! Looking names up, listing them, and showing their attributes.

use std::ffi::{OsStr, OsString};
use std::sync::Arc;

use parking_lot::Mutex;

use crate::error::{Error, ErrorKind, Result};
use crate::vfs::Vfs;
use crate::vfs::caller::Caller;
use crate::vfs::kernel::{Attr, Entry, Found, Ino, Listed, Sighting};
use crate::vfs::saves::Draft;
use crate::vfs::tree::kinds::View;
use crate::vfs::tree::{Attributes, Item, Kind, Likeness, Node, SharedItem, SharedStream, Style};

/// How often a lookup starts again because the file was replaced while it looked.
const MAX_LOOKS: usize = 16;

fn is_gone(error: &Error) -> bool {
    matches!(error.kind(), ErrorKind::NotFound | ErrorKind::Stale)
}

impl Vfs {
    /// The inode, once every save whose close has returned shows in it.
    pub(super) fn locate(&self, ino: Ino) -> Result<Found> {
        let found = self.kernel.locate(ino)?;
        if self.saves.drafts.wait_for(&found.node, &*found.item) { self.kernel.locate(ino) } else { Ok(found) }
    }

    /// What the name stands for, on the same terms.
    pub(super) fn resolve(&self, directory: &Node, name: &OsStr) -> Result<Option<SharedItem>> {
        let item = self.editors.resolve(directory, name)?;
        let node = self.kernel.child(directory, name);
        let wait = |item: SharedItem| self.saves.drafts.wait_for(node.as_deref().unwrap_or(directory), &*item);
        let has_waited = item.clone().or_else(|| Some(node.as_ref()?.item())).is_some_and(wait);
        if has_waited { self.editors.resolve(directory, name) } else { Ok(item) }
    }

    /// The same for a request that takes the name away.
    pub(super) fn claim(&self, directory: &Arc<Node>, name: &OsStr) -> Result<Option<SharedItem>> {
        self.resolve(directory, name)?.map_or(Ok(None), |item| self.editors.claim(directory, name, item))
    }

    /// A draft of the node's whole text that has not taken effect.
    pub(super) fn unfinished(&self, node: &Node) -> Option<Arc<Draft>> {
        self.saves
            .drafts
            .of_node(node)
            .into_iter()
            .find(|draft| draft.attributes().is_some() && draft.has_unsaved_text())
    }

    pub fn lookup(&self, parent: Ino, name: &OsStr, caller: Caller) -> Result<Entry> {
        let directory = self.locate(parent)?;
        let is_retry = self.kernel.retries.is_retry(&directory.node, name, caller.pid);
        for _ in 0..MAX_LOOKS {
            let Some(item) = self.resolve(&directory.node, name)? else { break };
            match self.sight(item, is_retry, caller) {
                Ok(mut sighting) => {
                    sighting.attributes.is_watched |= self.may_cache_view(&directory, name, &sighting.item);
                    let mut entry = self.kernel.enter(&directory, name, sighting)?;
                    entry.attr.is_cacheable &= !self.parking.is_in_use(entry.inode);
                    return Ok(entry);
                }
                Err(error) if is_gone(&error) => {}
                Err(error) => return Err(self.refusals.at_name(&directory.node, name, error, caller.uid)),
            }
        }
        self.lookup_unfinished(&directory, name, caller).unwrap_or_else(|| Err(ErrorKind::NotFound.into()))
    }

    /// A view is looked up at each use, so that `stat` shows a change in the store before its event comes.
    /// In a crowded folder it is cached as a key is, and only what reaches us anyway asks the store.
    fn may_cache_view(&self, directory: &Found, name: &OsStr, item: &SharedItem) -> bool {
        let folder = &directory.item;
        item.is::<View>() && !self.kernel.is_handleless() && folder.is_name_stable(name) && folder.is_crowded()
    }

    /// Whether the kernel came to a view by a cached name that now stands for something else.
    pub(super) fn is_outdated_view(&self, found: &Found) -> bool {
        let is_named = |directory: Arc<Node>| {
            let now = self.editors.resolve(&directory, &found.node.name());
            now.is_ok_and(|now| now.is_some_and(|now| found.item.likeness(&*now) == Likeness::Same))
        };
        found.is_name_cached && found.item.is::<View>() && !found.node.parent().is_some_and(is_named)
    }

    pub(super) fn sight(&self, item: SharedItem, is_retry: bool, caller: Caller) -> Result<Sighting> {
        let style = item.style();
        let held = (is_retry && style == Style::Stream).then(|| item.held()).flatten();
        if held.as_ref().is_some_and(|held| held.likeness(&*item) != Likeness::Same) {
            return Err(ErrorKind::Stale.into());
        }
        // Each reader of a snapshot has a size of its own.
        let is_private =
            style == Style::Snapshot || (is_retry && (style == Style::Whole || item.keeps_writers_apart()));
        let look = if is_private || self.kernel.is_handleless() { Item::attributes } else { Item::outline };
        // An item that cannot be shown has said why already.
        let mut attributes = look(&**held.as_ref().unwrap_or(&item), caller).map_err(Error::reported)?;
        let stream = self.stream_in_place_of_handle(&item, &mut attributes, caller)?;
        Ok(Sighting { item, attributes, is_private, held, stream })
    }

    /// Where the kernel opens without asking, a stream is opened at its lookup, which then knows its size.
    fn stream_in_place_of_handle(
        &self,
        item: &SharedItem,
        attributes: &mut Attributes,
        caller: Caller,
    ) -> Result<Option<SharedStream>> {
        if !self.kernel.is_handleless() || attributes.kind != Kind::File || item.style() == Style::Whole {
            return Ok(None);
        }
        let mut stream = match item.open_stream(libc::O_RDONLY, caller) {
            // A file that cannot be read still has a name.
            Err(error) if item.style() == Style::Stream && !is_gone(&error) => return Ok(None),
            opened => opened?,
        };
        stream.measure(attributes)?;
        Ok(Some(Arc::new(Mutex::new(stream))))
    }

    /// A new file shows to others only when it is whole, but its writer may need to find it.
    fn lookup_unfinished(&self, directory: &Found, name: &OsStr, caller: Caller) -> Option<Result<Entry>> {
        let node = self.kernel.child(&directory.node, name)?;
        let draft = self.unfinished(&node).filter(|draft| caller.descends_from(draft.opener) != Some(false))?;
        Some(self.kernel.enter_new(directory, name, node.item(), &draft.attributes()?).map(|(entry, _)| entry))
    }

    pub fn forget(&self, ino: Ino, count: u64) {
        self.kernel.forget(ino, count);
    }

    pub fn getattr(&self, ino: Ino, handle: Option<u64>, caller: Caller) -> Result<Attr> {
        let found = if handle.is_some() { self.kernel.locate(ino) } else { self.locate(ino) }?;
        if found.item.is_directory() {
            return self.directory_attr(&found, caller);
        }
        let own =
            handle.and_then(|handle| self.handles.get(handle).ok()?.draft.clone()).filter(|draft| draft.is_text());
        if let Some(draft) = own.or_else(|| self.draft_on(&found)) {
            return self.draft_attr(&found, &draft, handle.is_some(), caller);
        }
        if let Some(attr) = self.kernel.standing_attr(&found) {
            return Ok(attr);
        }
        self.kernel.describe(&found, self.file_attributes(&found, caller), true).or_else(|error| {
            if !is_gone(&error) {
                return Err(error);
            }
            if let Some(draft) = self.unfinished(&found.node).filter(|_| found.is_private) {
                return self.draft_attr(&found, &draft, true, caller);
            }
            // An uncached name was looked up a moment ago, or is held by a descriptor, so that is what it shows.
            if !found.is_name_cached || found.node.is_gone() {
                return self.kernel.last_attr(&found).ok_or(error);
            }
            // The kernel then looks the name up again, and can create it if that was the aim.
            self.kernel.retry_lookup(&found, caller.pid).and(Err(ErrorKind::NotFound.into()))
        })
    }

    pub(super) fn draft_on(&self, found: &Found) -> Option<Arc<Draft>> {
        self.saves.drafts.of_node(&found.node).into_iter().find(|draft| draft.is_on_inode(found.ino))
    }

    /// What is open on the inode goes first wherever it can differ from what its name shows.
    fn file_attributes(&self, found: &Found, caller: Caller) -> Result<Attributes> {
        let of_stream = || {
            found.stream.clone().or_else(|| self.handles.stream_on(found.ino)).map(|stream| stream.lock().attributes())
        };
        match found.item.style() {
            Style::Stream if found.stream.is_none() => {
                found.item.attributes(caller).or_else(|error| of_stream().unwrap_or(Err(error)))
            }
            _ if found.node.is_gone() => of_stream().unwrap_or_else(|| Err(ErrorKind::NotFound.into())),
            _ if self.is_outdated_view(found) => Err(ErrorKind::NotFound.into()),
            _ if found.is_name_cached => found.item.outline(caller).map(Attributes::watched),
            _ => of_stream().unwrap_or_else(|| found.item.outline(caller)),
        }
    }

    /// Until the write takes effect, everyone but its writer sees the size of what they would read.
    fn draft_attr(&self, found: &Found, draft: &Draft, is_by_handle: bool, caller: Caller) -> Result<Attr> {
        let saved = found.item.attributes(caller).ok();
        let is_writer = || is_by_handle || found.is_private || caller.descends_from(draft.opener) == Some(true);
        match saved {
            Some(saved) if !is_writer() => self.kernel.describe(found, Ok(saved), false),
            _ => self.kernel.describe_draft(found, &draft.attributes().ok_or(ErrorKind::Unavailable)?, saved.as_ref()),
        }
    }

    fn directory_attr(&self, found: &Found, caller: Caller) -> Result<Attr> {
        let waited = self.parking.wait(caller.pid, found.ino, |file| {
            self.saves.admissions.expect(file, caller);
            self.is_locked_against(file, caller)
        });
        waited.inspect_err(|_| self.saves.admissions.withdraw(caller))?;
        let now = |directory: &Node, name: &OsStr| self.editors.resolve(directory, name).ok().flatten();
        let has_true_names = self.kernel.drop_stale_names(found, |name| Some(now(&found.node, name)?.is_directory()));
        let attributes =
            if found.node.is_gone() { Err(ErrorKind::NotFound.into()) } else { found.item.attributes(caller) };
        self.kernel.describe(found, attributes, has_true_names && !self.parking.is_in_use(found.ino)).or_else(|error| {
            if found.node.is_gone() {
                return self.kernel.last_attr(found).ok_or(error);
            }
            let has_successor = || found.node.parent().is_some_and(|parent| now(&parent, &found.node.name()).is_some());
            if is_gone(&error) && self.kernel.retries.may_retry(caller.pid) && has_successor() {
                self.kernel.retry_lookup(found, caller.pid)?;
            }
            Err(error)
        })
    }

    /// Gives `add` the entries from `position` on, until it says that the reply is full.
    pub fn list(&self, ino: Ino, position: u64, add: impl FnMut(Listed<'_>) -> bool) -> Result<()> {
        let found = self.locate(ino)?;
        self.editors.replacements.note_look(&*found.item);
        self.kernel.listings.list(found.node.id, position, || self.editors.children(&found.node), add)
    }

    pub fn readlink(&self, ino: Ino) -> Result<OsString> {
        self.kernel.locate(ino)?.item.link_target()
    }
}
