//! Lookups and attributes: which inode a name gives, and for how long the kernel may believe it.

use std::ffi::OsStr;
use std::sync::atomic::Ordering;
use std::time::{Duration, SystemTime};

use super::facts::{Facts, view_access};
use super::table::{Node, NodeId};
use super::target::Target;
use super::{Attr, Caller, Entry, Ino, Kind, Vfs, process};
use crate::error::{ErrorKind, Result};

impl Vfs {
    pub fn lookup(&self, parent: Ino, name: &OsStr, caller: Caller) -> Result<Entry> {
        let seen = self.invalidations.load(Ordering::SeqCst);
        let (parent, directory) = self.table.lock().locate(parent)?;
        let target = match self.resolve(parent, &directory, name) {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                return self.lookup_unfinished(parent, name, caller).ok_or(error);
            }
            resolved => resolved?,
        };
        let mut facts = self.facts(&target, caller)?;
        facts.is_watched &= is_name_stable(&directory, name);
        let implicit = self.implicit_stream(&target, &mut facts, caller);
        let implicit = implicit.map_err(|error| self.refuse_name(parent, name, error, caller))?;
        let is_snapshot = target.is_snapshot();

        let mut table = self.table.lock();
        facts.is_watched &= seen == self.invalidations.load(Ordering::SeqCst);
        let id = table.enter(parent, name, target)?;
        let tag = facts.content.as_ref().map(|content| content.tag);
        // An open that we sent back gets an inode that nobody else can have taken when it arrives,
        // and so does each reader of a snapshot, whose size is its own.
        let is_private = table.retrying.contains_key(&(caller.pid, id)) || implicit.is_some() || is_snapshot;
        let current = table.node(id)?.current.filter(|_| !is_private);
        let is_fit = |ino: &Ino| {
            let is_same =
                |(pinned, attr): &(crate::hash::Content, Attr)| Some(pinned.tag) == tag && attr.access == facts.access;
            table.inode(*ino).is_ok_and(|inode| {
                inode.draft.is_none()
                    && inode.pinned.as_ref().is_none_or(is_same)
                    // The kernel may keep those attributes over the ones in this reply.
                    && inode.fixed.is_none_or(|(fixed, access)| Some(fixed) == tag && access == facts.access)
            })
        };
        let ino = match current.filter(is_fit) {
            Some(ino) => ino,
            None => table.new_inode(id)?.0,
        };
        let (inode, node) = table.inode_and_node(ino)?;
        node.current = if is_private { node.current } else { Some(ino) };
        let mut attr = describe(id, node, &facts);
        if self.is_handleless.get().is_some()
            && let Some(content) = facts.content
        {
            attr = inode.pinned.get_or_insert((content, attr)).1;
        }
        let is_name_cacheable = facts.is_watched && !is_private;
        (inode.lookups, inode.told, inode.is_name_cached) = (inode.lookups + 1, tag, is_name_cacheable);
        if let Some(stream) = implicit {
            inode.implicit = Some(super::handles::Handle::implicit(id, ino, stream));
        }
        // The reply to a lookup cannot tell the inode from its serial number, so a later one must.
        attr.is_cacheable = is_name_cacheable && ino == id && !table.doubts.contains_key(&id);
        Ok(Entry { inode: ino, attr, is_name_cacheable })
    }

    /// A new file shows to others only when it is whole, but its writer may need to find it.
    fn lookup_unfinished(&self, parent: NodeId, name: &OsStr, caller: Caller) -> Option<Entry> {
        let (ino, opener) = self.unfinished(parent, name)?;
        let attr = process::descends_from(caller.pid, opener).then(|| self.getattr(ino, None, caller).ok())??;
        self.table.lock().inode(ino).ok()?.lookups += 1;
        Some(Entry { inode: ino, attr, is_name_cacheable: false })
    }

    /// The inode through which this name is being written, and the thread that opened it.
    pub(super) fn unfinished(&self, parent: NodeId, name: &OsStr) -> Option<(Ino, u32)> {
        let mut table = self.table.lock();
        let id = table.child(parent, name)?;
        let inodes = table.node(id).ok()?.inodes.clone();
        inodes.into_iter().find_map(|ino| Some((ino, table.inode(ino).ok()?.draft.as_ref()?.1)))
    }

    pub fn forget(&self, inode: Ino, count: u64) {
        self.table.lock().forget(inode, count);
    }

    /// A view that is being read stands still, and only its readers reach it without a lookup. So
    /// the kernel may keep its attributes, and need not ask at each read.
    fn fix_attributes(&self, ino: Ino, target: &Target) -> Option<Attr> {
        let access = view_access(target)?;
        let mut table = self.table.lock();
        let (inode, node) = table.inode_and_node(ino).ok()?;
        let (content, attr) = inode.pinned.as_ref().filter(|_| inode.draft.is_none())?;
        (inode.told, inode.fixed) = (Some(content.tag), Some((content.tag, access)));
        Some(Attr { links: u32::from(!node.is_unlinked), is_cacheable: true, access, ..*attr })
    }

    /// Sends back an open, such as of `/dev/fd/3`, that the kernel allowed by a mode that has changed.
    pub(super) fn check_fixed_access(&self, ino: Ino, target: &Target) -> Result<()> {
        let Some(now) = view_access(target) else { return Ok(()) };
        if self.table.lock().inode(ino)?.fixed.take_if(|(_, access)| *access != now).is_none() {
            return Ok(());
        }
        self.drop_attributes(&[ino]);
        Err(ErrorKind::Stale.into())
    }

    pub fn getattr(&self, ino: Ino, handle: Option<u64>, caller: Caller) -> Result<Attr> {
        let seen = self.invalidations.load(Ordering::SeqCst);
        let mut table = self.table.lock();
        let (inode, node) = table.inode_and_node(ino)?;
        let (id, target, is_unlinked) = (inode.node, node.target.clone(), node.is_unlinked);
        let (draft, implicit) = (inode.draft.clone(), inode.implicit.clone());
        drop(table);
        if let Some(attr) = self.fix_attributes(ino, &target) {
            return Ok(attr);
        }
        let has_true_names = !matches!(*target, Target::Dir(_)) || self.settle_doubts(ino, id, &target);
        let of_snapshot = || target.is_snapshot().then(|| self.facts_from_handle(ino))?;
        let facts = match implicit.and_then(|handle| handle.facts()).or_else(of_snapshot) {
            Some(facts) => Ok(facts),
            None if is_unlinked && !matches!(*target, Target::Plain(..) | Target::Scratch(_)) => {
                Err(ErrorKind::NotFound.into())
            }
            None => self.facts(&target, caller),
        };
        let facts = facts.or_else(|error| self.facts_from_handle(ino).ok_or(error));

        let mut table = self.table.lock();
        let (inode, node) = table.inode_and_node(ino)?;
        let links = u32::from(!node.is_unlinked);
        let live = facts.map(|facts| (describe(id, node, &facts), facts.content.map(|content| content.tag)));
        let is_fresh = has_true_names && inode.is_name_cached && seen == self.invalidations.load(Ordering::SeqCst);
        if let Some((draft, opener)) = draft {
            // Until the write takes effect, everyone else sees the size of what they would read.
            let committed = live.as_ref().ok().map(|(attr, _)| *attr);
            let attr = committed
                .unwrap_or_else(|| Attr { access: draft.access(), ..node.last_attr.unwrap_or(draft.attr(id)) });
            drop(table);
            let is_writer = handle.is_some() || committed.is_none() || process::descends_from(caller.pid, opener);
            return Ok(Attr {
                size: if is_writer { draft.size() } else { attr.size },
                links,
                is_cacheable: false,
                ..attr
            });
        }
        match (live, &inode.pinned) {
            (Ok((attr, tag)), pinned) if pinned.as_ref().is_none_or(|(pinned, _)| Some(pinned.tag) == tag) => {
                inode.told = tag;
                Ok(Attr { links, is_cacheable: attr.is_cacheable && is_fresh, ..attr })
            }
            (live, Some((_, attr))) => Ok(Attr {
                links,
                is_cacheable: false,
                access: live.map_or(attr.access, |(now, _)| now.access),
                ..*attr
            }),
            (Ok((attr, _)), None) => Ok(attr),
            (Err(error), None) => match node.last_attr {
                Some(attr) if is_unlinked => Ok(Attr { links, is_cacheable: false, ..attr }),
                // The kernel then looks the name up again, and can create it if that was the aim.
                _ if inode.is_name_cached && error.kind() == ErrorKind::NotFound => Err(ErrorKind::Stale.into()),
                _ => Err(error),
            },
        }
    }
}

fn is_name_stable(directory: &Target, name: &OsStr) -> bool {
    !matches!(directory, Target::Dir(_)) || name.to_str().is_some_and(crate::key_names::is_stable)
}

/// A time that is later than `last`, even if the clock says otherwise.
pub fn later_than(last: SystemTime, proposed: SystemTime) -> SystemTime {
    proposed.max(last + Duration::from_nanos(1))
}

/// The attributes to show for a node with these facts.
pub fn describe(id: NodeId, node: &mut Node, facts: &Facts) -> Attr {
    let tag = facts.content.as_ref().map(|content| content.tag);
    let modified = match (node.stamp, tag) {
        (Some((known, time)), Some(tag)) if known == tag => time,
        (Some((_, time)), Some(_)) => later_than(time, facts.modified),
        // The kernel keeps a listing for as long as the directory's time stands still.
        (Some((_, time)), None) if matches!(*node.target, Target::Dir(_)) => time,
        (Some((_, time)), None) if matches!(*node.target, Target::Folder(_)) => time.max(facts.modified),
        (Some((_, time)), None) if facts.kind == Kind::Directory => later_than(time, SystemTime::now()),
        _ => facts.modified,
    };
    node.stamp = Some((tag.unwrap_or(0), modified));
    let attr = Attr {
        serial: id,
        kind: facts.kind,
        size: facts.size,
        modified,
        access: facts.access,
        links: 1,
        is_cacheable: facts.is_watched,
    };
    *node.last_attr.insert(attr)
}
