//! `LogFile`: one of a log's names in the mount: `LOG`, its decoded views, `LOG.in`, `LOG.pos` and
//! what is in those. What they do is in `crate::logs`.

use std::borrow::Cow;
use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::real_file;
use crate::error::{Error, ErrorKind, Result};
use crate::format::Codec;
use crate::hash::Content;
use crate::logs::{self, LOCK_SUFFIX, Log, OpenLog, Part, PartMeta, User, View};
use crate::store::Access;
use crate::vfs::caller::{Caller, Credentials};
use crate::vfs::tree::attributes::{AttributeChange, Attributes, Kind};
use crate::vfs::tree::catalog::{INBOX_SUFFIX, POSITIONS_SUFFIX};
use crate::vfs::tree::context::Context;
use crate::vfs::tree::item::{Created, Destination, Item, Likeness, LockSubject, Names, Save, SharedItem, Style};
use crate::vfs::tree::stream::Stream;

#[derive(Clone)]
pub struct LogFile {
    context: Arc<Context>,
    log: Log,
    /// In the store.
    path: PathBuf,
    part: Part,
}

/// Splits off the extension of a format that can hold records.
fn split_view(name: &str) -> Option<(&str, View)> {
    let (stem, codec) = Codec::split_name(name)?;
    (codec.layers.is_empty() && logs::can_hold_records(codec.format)).then_some((stem, View(codec.format)))
}

fn user_of(caller: Caller) -> User {
    match Credentials::of(caller) {
        Credentials::Own => User::Own,
        other => User::Other(Box::new(move |wanted, access| other.may(wanted, access))),
    }
}

impl LogFile {
    fn of(context: &Arc<Context>, path: PathBuf, part: Part) -> Result<Self> {
        let cause =
            "logs are kept only in local stores or in NATS, not in etcd; give --logs, or mount a folder for them";
        let logs = context.logs.as_ref().ok_or_else(|| Error::new(ErrorKind::Unsupported, cause).in_file(&path))?;
        Ok(Self { context: context.clone(), log: logs.get(&path), path, part })
    }

    /// What `name`, which starts with the name of `log`, stands for.
    pub fn named(context: &Arc<Context>, folder: &Path, log: &str, name: &str) -> Result<Option<SharedItem>> {
        let file = Self::of(context, folder.join(log), Part::Inbox)?;
        let part = match name.strip_prefix(log) {
            Some("") => Some(Part::Text(file.identity()?)),
            Some(INBOX_SUFFIX) => Some(Part::Inbox),
            Some(POSITIONS_SUFFIX) => Some(Part::Positions),
            _ => split_view(name).map(|(_, view)| Part::Decoded(view)),
        };
        Ok(part.map(|part| file.with(part)))
    }

    pub fn new_log(context: &Arc<Context>, path: PathBuf) -> Result<SharedItem> {
        Ok(Arc::new(Self::of(context, path, Part::Text(0))?))
    }

    /// A lookup that fails leaves no report by itself.
    fn identity(&self) -> Result<u64> {
        let current = self.log.stored().current().map_err(|error| {
            let error = error.with_advice("nothing was read, and nothing was written");
            self.context.reports.refuse(&error, self.log.stored().access().map_or(0, |access| access.uid), None, false);
            error.reported()
        });
        Ok(current?.ok_or(ErrorKind::NotFound)?.identity)
    }

    fn with(&self, part: Part) -> SharedItem {
        Arc::new(Self { part, ..self.clone() })
    }

    /// The current file on this machine, if this is the log itself.
    fn real(&self) -> Option<PathBuf> {
        self.context.real_path(&self.stored_path()?).ok()?.canonicalize().ok()
    }
}

impl Item for LogFile {
    fn style(&self) -> Style {
        match &self.part {
            part if part.is_directory() => Style::Directory,
            part if part.is_snapshot() => Style::Snapshot,
            // Its oldest lines expire, so each open has its own start and size.
            Part::Text(_) if !self.log.stored().is_local() => Style::Snapshot,
            Part::Position(_) => Style::Whole,
            _ => Style::Stream,
        }
    }

    fn likeness(&self, later: &dyn Item) -> Likeness {
        Likeness::same_if(
            later.as_kind::<Self>().is_some_and(|later| later.path == self.path && later.part == self.part),
        )
    }

    fn attributes(&self, caller: Caller) -> Result<Attributes> {
        let PartMeta { size, access, modified, content } = self.part.meta(&self.log, &user_of(caller))?;
        let kind = if self.part.is_directory() { Kind::Directory } else { Kind::File };
        // Without a tag its time moves at each look, and tar takes it to have changed.
        let clients = (kind == Kind::Directory && self.log.stored().is_local()).then(|| self.log.stored().clients());
        let tag = clients.and_then(Result::ok).map(|clients| Content::new(clients.join("/")).tag);
        Ok(Attributes { kind, tag, content: content.map(Content::new), ..Attributes::file(size, access, modified) })
    }

    fn is_secret(&self) -> bool {
        self.context.has_secrets()
    }

    /// What moves a client is a command, which a failing consumer repeats without end.
    fn keeps_refused_text(&self) -> bool {
        !matches!(self.part, Part::Position(_))
    }

    fn stored_path(&self) -> Option<PathBuf> {
        (matches!(self.part, Part::Text(_)) && self.log.stored().is_local()).then(|| self.path.clone())
    }

    /// Not the store's own lock on the log, which each append through the mount takes.
    fn lock_subject(&self) -> Option<LockSubject> {
        Some(LockSubject::Path(match &self.part {
            Part::Client(client, _) | Part::ConsumerLock(client) => self.path.join(INBOX_SUFFIX).join(client),
            Part::Position(client) => self.path.join(POSITIONS_SUFFIX).join(client),
            _ => self.path.clone(),
        }))
    }

    fn child(&self, name: &OsStr) -> Result<Option<SharedItem>> {
        let name = name.to_str().unwrap_or_default();
        let (client, view) = split_view(name).map_or((name, None), |(client, view)| (client, Some(view)));
        Ok(match self.part {
            Part::Inbox if logs::is_client_name(client) => Some(self.with(Part::Client(client.into(), view))),
            Part::Inbox if !self.log.stored().is_local() => {
                let client = name.strip_suffix(LOCK_SUFFIX).filter(|client| logs::is_client_name(client));
                client.map(|client| self.with(Part::ConsumerLock(client.into())))
            }
            Part::Positions if logs::is_client_name(name) => {
                self.log.position_text(name)?.map(|_| self.with(Part::Position(name.into())))
            }
            _ => None,
        })
    }

    fn new_child(&self, name: &OsStr) -> Result<SharedItem> {
        let client = name.to_str().filter(|name| self.part == Part::Positions && logs::is_client_name(name));
        let client = client.ok_or_else(|| Error::invalid("a client's name is made of letters, digits, _ and -"))?;
        Ok(self.with(Part::Position(client.into())))
    }

    fn children(&self) -> Result<Names> {
        Ok(self.log.stored().clients()?.into_iter().map(|client| (client.into(), Kind::File)).collect())
    }

    fn open_stream(&self, flags: i32, caller: Caller) -> Result<Box<dyn Stream>> {
        let open = OpenLog::open(&self.log, &self.part, flags, user_of(caller), || caller.session().unwrap_or(0))?;
        Ok(Box::new(open.ok_or(ErrorKind::IsDirectory)?))
    }

    fn keeps_writers_apart(&self) -> bool {
        matches!(self.part, Part::Text(_))
    }

    fn create(&self, access: Access, _: i32) -> Result<Option<Created>> {
        if self.part != Part::Text(0) {
            return Ok(None);
        }
        let made = self.log.stored().create(access);
        self.context.file_changed(&self.path, Some(false));
        Ok(Some(Created { item: self.with(Part::Text(made?)), stream: None }))
    }

    fn destination(self: Arc<Self>) -> Result<Box<dyn Destination>> {
        Ok(Box::new(move |save: &Save<'_>| {
            self.part.save(&self.log, save.appended.unwrap_or(save.text), save.writer.session()).map(|()| None)
        }))
    }

    fn remove(&self) -> Result<()> {
        let removed = self.part.remove(&self.log);
        match self.part {
            Part::Text(_) => self.context.file_changed(&self.path, None),
            Part::Positions => {
                let mut folder = self.path.clone().into_os_string();
                folder.push(POSITIONS_SUFFIX);
                self.context.file_changed(folder.as_ref(), None);
            }
            _ => {}
        }
        removed
    }

    fn check_may_be_renamed(&self) -> Result<()> {
        if matches!(self.part, Part::Text(_)) && !self.log.stored().is_local() {
            return Err(Error::new(
                ErrorKind::NotPermitted,
                "a shared log cannot be renamed or replaced; copy lines with >>",
            ));
        }
        Ok(())
    }

    /// An open client acknowledges through its stream. Where there is none, the mount is read-only.
    fn sync(&self) -> Result<()> {
        if matches!(self.part, Part::Client(..)) { Err(ErrorKind::ReadOnly.into()) } else { Ok(()) }
    }

    fn change_attributes(&self, change: &AttributeChange) -> Result<()> {
        real_file::change_attributes(self.real(), change)
    }

    fn extended_attribute(&self, name: &str) -> Result<Option<Vec<u8>>> {
        real_file::extended_attribute(self.real(), name)
    }

    fn extended_attribute_names(&self) -> Result<Vec<Vec<u8>>> {
        real_file::extended_attribute_names(self.real())
    }

    fn set_extended_attribute(&self, name: &str, value: Option<&[u8]>, flags: i32) -> Result<()> {
        real_file::set_extended_attribute(self.real(), name, value, flags)
    }
}

impl Stream for OpenLog {
    fn read(&mut self, offset: u64, size: usize) -> Result<Cow<'_, [u8]>> {
        self.read(offset, size).map(Cow::Borrowed)
    }

    fn write(&mut self, _: Option<u64>, data: &[u8]) -> Result<()> {
        self.write(data)
    }

    fn truncate(&mut self, size: u64) -> Result<()> {
        self.truncate(size)
    }

    fn sync(&mut self) -> Result<()> {
        self.sync()
    }

    fn attributes(&self) -> Result<Attributes> {
        self.meta().map(|meta| Attributes::file(meta.size, meta.access, meta.modified))
    }

    fn flush(&mut self) -> Result<()> {
        self.flush()
    }

    fn unfinished(&self) -> &[u8] {
        self.unfinished()
    }

    fn finish(&mut self) -> Result<()> {
        self.finish()
    }

    fn abandon(&mut self) {
        self.abandon();
    }

    fn measure(&mut self, attributes: &mut Attributes) -> Result<()> {
        attributes.size = self.measure()?.unwrap_or(attributes.size);
        Ok(())
    }
}
