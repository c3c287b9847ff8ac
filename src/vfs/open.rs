//! Opening files. A reader pins a version to its inode and reads it through the page cache. A
//! writer gets a draft, on an inode that no reader shares.

use std::sync::Arc;
use std::time::Instant;

use super::draft::{Basis, Draft};
use super::facts::Facts;
use super::handles::{Body, Handle, Stream};
use super::lookup::describe;
use super::table::{NodeId, Table};
use super::target::Target;
use super::{Caller, Ino, Vfs};
use crate::error::{ErrorKind, Result};
use crate::format::PrefixCheck;

#[derive(Clone, Copy, Debug)]
pub struct Opened {
    pub handle: u64,
    pub bypasses_cache: bool,
    /// Whether what the page cache holds is still right.
    pub keeps_cache: bool,
    pub needs_flush: bool,
}

pub fn is_for_writing(flags: i32) -> bool {
    flags & libc::O_ACCMODE != libc::O_RDONLY || flags & libc::O_TRUNC != 0
}

/// What can refuse a save to `target` while it is still being written.
pub fn prefix_check(target: &Target) -> Option<Box<dyn PrefixCheck>> {
    match target {
        Target::View(_, codec) | Target::NewHash(_, codec) if codec.layers.is_empty() => codec.format.prefix_check(),
        _ => None,
    }
}

impl Vfs {
    pub fn open(&self, ino: Ino, flags: i32, caller: Caller) -> Result<Opened> {
        let mut table = self.table.lock();
        let (inode, node) = table.inode_and_node(ino)?;
        let (id, target, is_name_cached) = (inode.node, node.target.clone(), inode.is_name_cached);
        node.last_reader = if is_for_writing(flags) { 0 } else { caller.pid };
        drop(table);
        self.check_fixed_access(ino, &target)?;
        let opened = self.open_target(id, ino, &target, flags, caller);
        opened.map_err(|error| match error.kind() {
            ErrorKind::NotFound if is_name_cached => ErrorKind::Stale.into(),
            _ => self.refuse(id, error, caller),
        })
    }

    fn open_target(&self, id: NodeId, ino: Ino, target: &Arc<Target>, flags: i32, caller: Caller) -> Result<Opened> {
        if let Some(stream) = self.open_stream(target, flags, caller)? {
            return self.register(&mut self.table.lock(), id, ino, Body::stream(stream), flags, caller);
        }
        if let Target::Scratch(scratch) = &**target {
            if flags & libc::O_TRUNC != 0 {
                scratch.draft.truncate(0, None)?;
            }
            return self.register(&mut self.table.lock(), id, ino, Body::Draft(scratch.draft.clone()), flags, caller);
        }
        let unfinished = self.table.lock().inode(ino)?.draft.clone();
        if let Some((draft, _)) = unfinished {
            self.send_back_once(&mut self.table.lock(), id, caller)?;
            // It came back to the same inode, so through /dev/stdout or the like: the same file.
            if flags & libc::O_TRUNC != 0 {
                draft.truncate(0, prefix_check(target))?;
            }
            return self.register(&mut self.table.lock(), id, ino, Body::Draft(draft), flags, caller);
        }
        if is_for_writing(flags) {
            self.open_draft(id, ino, target, flags, caller)
        } else {
            self.open_version(id, ino, target, caller)
        }
    }

    pub(super) fn open_stream(&self, target: &Target, flags: i32, caller: Caller) -> Result<Option<Box<dyn Stream>>> {
        match target {
            Target::Plain(path, inode) => self.open_plain(path, *inode, flags).map(Some),
            Target::Log(file) => self.open_log(file, flags, caller),
            _ => Ok(None),
        }
    }

    /// Makes the kernel look the name up again, unseen by the caller. It does so only once.
    fn send_back_once(&self, table: &mut Table, id: NodeId, caller: Caller) -> Result<()> {
        if table.retrying.contains_key(&(caller.pid, id)) {
            return Ok(());
        }
        table.retrying.insert((caller.pid, id), Instant::now());
        Err(ErrorKind::Stale.into())
    }

    fn open_version(&self, id: NodeId, ino: Ino, target: &Target, caller: Caller) -> Result<Opened> {
        let facts = self.facts(target, caller)?;
        let content = match &facts.content {
            Some(content) if !content.bytes.is_empty() => content.clone(),
            _ => self.content(target, caller)?,
        };
        let mut table = self.table.lock();
        let inode = table.inode(ino)?;
        if inode.draft.is_some() || inode.pinned.as_ref().is_some_and(|(pinned, _)| pinned.tag != content.tag) {
            self.send_back_once(&mut table, id, caller)?;
            return self.register(&mut table, id, ino, Body::Unshared(content), libc::O_RDONLY, caller);
        }
        let (inode, node) = table.inode_and_node(ino)?;
        let attr =
            describe(id, node, &Facts { size: content.bytes.len() as u64, content: Some(content.clone()), ..facts });
        let keeps_cache = inode.cached.take_if(|cached| *cached != content.tag).is_none() && inode.cached.is_some();
        let was_told_otherwise = inode.told != Some(content.tag);
        inode.readers += 1;
        inode.pinned.get_or_insert((content.clone(), attr));
        let opened = self.register(&mut table, id, ino, Body::Version(content), libc::O_RDONLY, caller)?;
        drop(table);
        if was_told_otherwise {
            self.drop_attributes(&[ino]);
        }
        Ok(Opened { keeps_cache, ..opened })
    }

    fn open_draft(&self, id: NodeId, ino: Ino, target: &Arc<Target>, flags: i32, caller: Caller) -> Result<Opened> {
        if matches!(**target, Target::Control(_)) {
            return Err(ErrorKind::Denied.into());
        }
        let basis = take_basis(target);
        let (bytes, access) = match &**target {
            Target::View(place, _) if flags & libc::O_TRUNC != 0 => (Vec::new(), place.hash.access_and_time().0),
            _ => {
                let facts = self.facts(target, caller)?;
                (facts.content.filter(|_| flags & libc::O_TRUNC == 0).unwrap_or_default().bytes.to_vec(), facts.access)
            }
        };
        let draft = Draft::new(bytes, access);
        let mut text = draft.lock();
        (text.basis, text.appended_from) = (basis, (flags & libc::O_APPEND != 0).then_some(text.bytes.len()));
        drop(text);
        if flags & libc::O_TRUNC != 0 {
            draft.truncate(0, prefix_check(target))?;
        }
        let mut table = self.table.lock();
        let inode = table.inode(ino)?;
        if inode.readers > 0 || inode.draft.is_some() {
            self.send_back_once(&mut table, id, caller)?;
        }
        let (inode, node) = table.inode_and_node(ino)?;
        draft.lock().wanted_type = node.promised_type.take();
        (inode.draft, inode.cached, inode.told) = (Some((draft.clone(), caller.pid)), None, None);
        self.register(&mut table, id, ino, Body::Draft(draft), flags, caller)
    }

    pub(super) fn register(
        &self,
        table: &mut Table,
        id: NodeId,
        ino: Ino,
        body: Body,
        flags: i32,
        caller: Caller,
    ) -> Result<Opened> {
        let (number, bypasses_cache) = (table.next_id(), body.bypasses_cache());
        table.retrying.remove(&(caller.pid, id));
        let handle = Handle::new(id, ino, table.node(id)?, body, flags, caller);
        table.handles.insert(number, handle);
        Ok(Opened { handle: number, bypasses_cache, keeps_cache: false, needs_flush: is_for_writing(flags) })
    }

    /// Where the kernel opens without asking, a log is opened at its lookup, which then knows its size.
    pub(super) fn implicit_stream(
        &self,
        target: &Target,
        facts: &mut Facts,
        caller: Caller,
    ) -> Result<Option<Box<dyn Stream>>> {
        if self.is_handleless.get().is_none() || !matches!(target, Target::Log(_)) {
            return Ok(None);
        }
        let Some(mut stream) = self.open_stream(target, libc::O_RDONLY, caller)? else { return Ok(None) };
        stream.measure(facts)?;
        Ok(Some(stream))
    }
}

pub fn take_basis(target: &Arc<Target>) -> Option<(Arc<Target>, Basis)> {
    let basis = match &**target {
        Target::Key(place) => Basis::Key(place.hash.cursor(&place.path)),
        Target::View(place, _) => Basis::View(place.hash.view_basis(&place.path)),
        _ => return None,
    };
    Some((target.clone(), basis))
}
