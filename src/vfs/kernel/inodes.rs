//! Which inode a lookup gives, which attributes it shows, and for how long the kernel may believe them.

use std::ffi::OsStr;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, SystemTime};

use super::cache::{Attr, Entry, Ino};
use super::state::Kernel;
use super::table::{Held, Inode, LINGER, Name, Table};
use crate::error::Result;
use crate::store::Access;
use crate::vfs::tree::{Attributes, Kind, Likeness, Node, SharedItem, SharedStream, Style};

/// Beyond this many open files, the kernel is asked to forget the oldest that nobody is reading.
const MAX_HELD_FILES: usize = 512;

/// An inode as a request found it.
pub struct Found {
    pub ino: Ino,
    pub node: Arc<Node>,
    pub item: SharedItem,
    pub is_private: bool,
    pub is_name_cached: bool,
    /// Stands in for a handle where the kernel opens without asking.
    pub stream: Option<SharedStream>,
    /// The version that a private inode was made for, until it is opened.
    pub captured: Option<Attributes>,
    /// The owner and mode that the kernel was allowed to keep, whatever has become of them.
    pub standing_access: Option<Access>,
    invalidations: u64,
}

/// What a lookup saw.
pub struct Sighting {
    pub item: SharedItem,
    pub attributes: Attributes,
    pub is_private: bool,
    /// For an open that must not fail again: the item in a form that outlasts its name.
    pub held: Option<SharedItem>,
    pub stream: Option<SharedStream>,
}

/// A time that is later than `last`, even if the clock says otherwise.
pub(super) fn later_than(last: SystemTime, proposed: SystemTime) -> SystemTime {
    proposed.max(last + Duration::from_nanos(1))
}

impl Name {
    /// The attributes to show for the name, whose item has these.
    pub(super) fn describe(&mut self, attributes: &Attributes) -> Attr {
        let &Attributes { kind, size, access, .. } = attributes;
        let modified = match (self.stamp, attributes.version()) {
            (Some((known, time)), Some(version)) if known == version => time,
            (Some((_, time)), Some(_)) => later_than(time, attributes.modified),
            // The kernel keeps a listing for as long as the directory's time stands still.
            (Some((_, time)), None) if kind == Kind::Directory => match self.node.item().place() {
                Some(_) => time,
                None if attributes.is_watched => time.max(attributes.modified),
                None => later_than(time, SystemTime::now()),
            },
            _ => attributes.modified,
        };
        self.stamp = Some((attributes.version().unwrap_or(0), modified));
        let (serial, links) = (self.node.id, u32::from(!self.node.is_gone()));
        *self.last_attr.insert(Attr { serial, kind, size, modified, access, links, is_cacheable: false })
    }
}

impl Inode {
    /// Whether a lookup that saw these attributes may give this inode again.
    fn is_fit(&self, attributes: &Attributes, name_is_lock_target: bool) -> bool {
        let is_same =
            |version: u64, access: Access| Some(version) == attributes.version() && access == attributes.access;
        self.writers == 0
            && self.size == attributes.version().map(|_| attributes.size)
            && !(name_is_lock_target && self.readers > 0)
            && self.pinned.as_ref().is_none_or(|(content, attr)| is_same(content.tag, attr.access))
            // The kernel may keep those attributes over the ones in this reply.
            && self.standing.is_none_or(|(version, access)| is_same(version, access))
    }

    /// The kernel is being told this size. It may or may not take it.
    fn tell_size(&mut self, size: u64) {
        self.size.take_if(|known| *known != size);
    }
}

impl Kernel {
    pub fn locate(&self, ino: Ino) -> Result<Found> {
        let invalidations = self.invalidations.load(SeqCst);
        let mut table = self.table.lock();
        let (inode, name) = table.inode_and_name(ino)?;
        let is_captured = inode.pinned.is_some() && inode.readers == 0 && !self.is_handleless();
        // Nobody came to open it, so whoever has it now has it by a bind mount or `O_PATH`.
        inode.pinned.take_if(|_| is_captured && inode.born.elapsed() > LINGER);
        let (item, stream) = match inode.held.clone() {
            Some(Held::Item(item)) if item.likeness(&*name.node.item()) == Likeness::Same => (item, None),
            Some(Held::Stream(stream)) => (name.node.item(), Some(stream)),
            _ => (name.node.item(), None),
        };
        Ok(Found {
            ino,
            node: name.node.clone(),
            item,
            is_private: inode.is_private,
            is_name_cached: inode.is_name_cached,
            stream,
            captured: inode
                .pinned
                .as_ref()
                .filter(|_| is_captured)
                .map(|(content, attr)| Attributes::whole(content.clone(), attr.access, attr.modified)),
            standing_access: inode.standing.map(|(_, access)| access),
            invalidations,
        })
    }

    /// Fails with ESTALE, unless the caller cannot be sent to another inode.
    pub fn retry_lookup(&self, found: &Found, pid: u32) -> Result<()> {
        if found.is_private { Ok(()) } else { self.retries.retry_lookup(&found.node, found.ino, pid) }
    }

    /// Answers a lookup in `directory`.
    pub fn enter(&self, directory: &Found, name: &OsStr, sighting: Sighting) -> Result<Entry> {
        let Sighting { item, attributes, is_private, held, stream } = sighting;
        let is_name_stable = directory.item.is_name_stable(name);
        let mut table = self.table.lock();
        let is_unchanged = directory.invalidations == self.invalidations.load(SeqCst);
        let id = table.enter(&directory.node, name, item)?;
        let (current, is_lock_target) = table.name(id).map(|name| (name.current, name.is_lock_target))?;
        let is_fit =
            |ino: &Ino| !is_private && table.inode(*ino).is_ok_and(|inode| inode.is_fit(&attributes, is_lock_target));
        let ino = match current.filter(is_fit) {
            Some(ino) => ino,
            None => table.new_inode(id)?.0,
        };
        let (inode, name) = table.inode_and_name(ino)?;
        name.current = if is_private { name.current } else { Some(ino) };
        let mut attr = name.describe(&attributes);
        let is_name_cacheable = attributes.is_watched && is_name_stable && is_unchanged && !is_private;
        inode.lookups += 1;
        (inode.is_private, inode.is_name_cached, inode.reported_version) =
            (is_private, is_name_cacheable, attributes.version());
        // A view is looked up at every use, so `stat` need not ask twice.
        let is_unused = inode.readers + inode.writers == 0 && !is_private;
        let is_attr_fresh = attributes.version().is_some()
            && attributes.kind == Kind::File
            && !attributes.is_watched
            && is_unused
            && ino == id;
        inode.has_fresh_attr |= is_attr_fresh;
        inode.size = attributes.version().map(|_| attributes.size).or(inode.size);
        if let Some(content) = attributes.content.filter(|_| is_private || self.is_handleless()) {
            attr = inode.pinned.get_or_insert((content, attr)).1;
        }
        let newly_held = stream.map(Held::Stream).or(held.map(Held::Item)).filter(|_| inode.held.is_none());
        // The reply to a lookup cannot tell the inode from its serial number, so a later one must.
        attr.is_cacheable = is_name_cacheable && ino == id && !table.stale_names.contains_key(&id);
        let surplus = newly_held.map(|held| hold(&mut table, ino, held)).unwrap_or_default();
        drop(table);
        self.drop_names(surplus);
        Ok(Entry { inode: ino, attr, is_name_cacheable, is_attr_fresh })
    }

    /// A new inode for a file that is being made or is not saved yet. Its name is not cached.
    pub fn enter_new(
        &self,
        directory: &Found,
        name: &OsStr,
        item: SharedItem,
        attributes: &Attributes,
    ) -> Result<(Entry, Found)> {
        let is_private = item.style() != Style::Stream;
        let mut table = self.table.lock();
        let id = table.enter(&directory.node, name, item)?;
        // All who map an ordinary file must share its page cache.
        let ino = match table.name(id)?.current.filter(|_| !is_private) {
            Some(ino) => ino,
            None => table.new_inode(id)?.0,
        };
        let (inode, name) = table.inode_and_name(ino)?;
        (inode.lookups, inode.is_private) = (inode.lookups + 1, is_private);
        name.current = if is_private { name.current } else { Some(ino) };
        let attr = name.describe(attributes);
        drop(table);
        Ok((Entry { inode: ino, attr, is_name_cacheable: false, is_attr_fresh: false }, self.locate(ino)?))
    }

    pub fn forget(&self, ino: Ino, count: u64) {
        let forgotten = self.table.lock().forget(ino, count);
        drop(forgotten);
    }

    /// The attributes of a pinned version that only its readers reach without a lookup. It stands
    /// still, so the kernel may keep them, and need not ask at each read.
    pub fn standing_attr(&self, found: &Found) -> Option<Attr> {
        let access = found.item.access();
        let mut table = self.table.lock();
        let inode = table.inode(found.ino).ok().filter(|inode| !inode.is_name_cached && inode.writers == 0)?;
        let (version, attr) = inode.pinned.as_ref().map(|(content, attr)| (content.tag, *attr))?;
        let is_cacheable = access.is_some() && (inode.readers > 0 || self.is_handleless());
        let access = access.unwrap_or(attr.access);
        inode.standing = is_cacheable.then_some((version, access)).or(inode.standing);
        inode.reported_version = Some(version);
        inode.tell_size(attr.size);
        Some(Attr { links: u32::from(!found.node.is_gone()), is_cacheable, access, ..attr })
    }

    /// Answers a request for attributes with those that the item has now, unless the inode has an older
    /// version pinned. `may_cache` is false if the kernel has to ask again in any case.
    pub fn describe(&self, found: &Found, attributes: Result<Attributes>, may_cache: bool) -> Result<Attr> {
        let mut table = self.table.lock();
        let is_unchanged = found.invalidations == self.invalidations.load(SeqCst);
        let (inode, name) = table.inode_and_name(found.ino)?;
        let pinned = inode.pinned.as_ref().map(|(content, attr)| (content.tag, *attr));
        let attr = match (attributes, pinned) {
            (Ok(now), _) if pinned.is_none_or(|(version, _)| Some(version) == now.version()) => {
                inode.reported_version = now.version();
                let is_cacheable =
                    now.is_watched && may_cache && is_unchanged && inode.is_name_cached && inode.writers == 0;
                Attr { is_cacheable, ..name.describe(&now) }
            }
            (now, Some((_, attr))) => Attr {
                links: u32::from(!name.node.is_gone()),
                access: now.map_or(attr.access, |now| now.access),
                ..attr
            },
            (now, None) => return now.map(|now| name.describe(&now)),
        };
        inode.tell_size(attr.size);
        inode.is_size_disputed |= inode.writers > 0;
        Ok(attr)
    }

    /// The attributes of a draft as its writer sees them. Those of what is `saved` give its time and mode.
    pub fn describe_draft(&self, found: &Found, draft: &Attributes, saved: Option<&Attributes>) -> Result<Attr> {
        let mut table = self.table.lock();
        let (inode, name) = table.inode_and_name(found.ino)?;
        inode.tell_size(draft.size);
        let attr = match (saved, name.last_attr) {
            (Some(saved), _) => name.describe(saved),
            (None, Some(last)) => Attr { access: draft.access, links: u32::from(!name.node.is_gone()), ..last },
            (None, None) => name.describe(draft),
        };
        Ok(Attr { size: draft.size, ..attr })
    }

    /// What the name showed last.
    pub fn last_attr(&self, found: &Found) -> Option<Attr> {
        let mut table = self.table.lock();
        let (inode, name) = table.inode_and_name(found.ino).ok()?;
        let attr = name.last_attr?;
        inode.tell_size(attr.size);
        Some(Attr { links: u32::from(!name.node.is_gone()), ..attr })
    }
}

/// Gives the names for the kernel to drop. It then forgets those of their inodes that nobody has open.
fn hold(table: &mut Table, ino: Ino, held: Held) -> Vec<(Ino, std::ffi::OsString)> {
    let _ = table.inode(ino).map(|inode| inode.held = Some(held));
    table.holding.push_back(ino);
    let count = if table.holding.len() > MAX_HELD_FILES { MAX_HELD_FILES / 4 } else { 0 };
    let oldest: Vec<Ino> = table.holding.drain(..count).collect();
    let still_holding = |ino: Ino| table.inode(ino).ok().filter(|inode| inode.held.is_some()).map(|inode| inode.node);
    let nodes: Vec<u64> = oldest.into_iter().filter_map(still_holding).collect();
    nodes.into_iter().flat_map(|id| table.spellings_of(id)).collect()
}
