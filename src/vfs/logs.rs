//! A log's names in the mount: `LOG`, its decoded views, `LOG.in` and `LOG.pos`. What they do is in
//! `crate::logs`.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};

use super::catalog::{INBOX_SUFFIX, POSITIONS_SUFFIX};
use super::control::ClientStatus;
use super::credentials::Credentials;
use super::facts::Facts;
use super::handles::Stream;
use super::listing::Names;
use super::target::Target;
use super::{Caller, Kind, Vfs, process};
use crate::error::{Error, ErrorKind, Result};
use crate::format::Codec;
use crate::hash::Content;
use crate::logs::{self, LOCK_SUFFIX, Log, OpenLog, Part, PartMeta, User, View};
use crate::store::Access;

#[derive(Clone)]
pub struct LogFile {
    log: Log,
    /// In the store.
    path: PathBuf,
    part: Part,
}

impl PartialEq for LogFile {
    fn eq(&self, other: &Self) -> bool {
        self.path == other.path && self.part == other.part
    }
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
    fn with(&self, part: Part) -> Target {
        Target::Log(Self { part, ..self.clone() })
    }

    pub fn is_directory(&self) -> bool {
        self.part.is_directory()
    }

    /// Whether each open gets its own content, which the page cache and the inode's size cannot hold.
    pub fn is_snapshot(&self) -> bool {
        self.part.is_snapshot()
    }

    /// Whether fsync of it acknowledges lines.
    pub fn is_client(&self) -> bool {
        matches!(self.part, Part::Client(..))
    }

    /// The path in the store, if this is the log itself.
    pub fn text_path(&self) -> Option<PathBuf> {
        matches!(self.part, Part::Text(_)).then(|| self.path.clone())
    }

    pub fn child(&self, name: &str) -> Result<Option<Target>> {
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

    pub fn new_child(&self, name: &OsStr) -> Result<Target> {
        let client = name.to_str().filter(|name| self.part == Part::Positions && logs::is_client_name(name));
        let client = client.ok_or_else(|| Error::invalid("a client's name is made of letters, digits, _ and -"))?;
        Ok(self.with(Part::Position(client.into())))
    }

    pub fn children(&self) -> Result<Names> {
        Ok(self.log.stored().clients()?.into_iter().map(|client| (client.into(), Kind::File)).collect())
    }
}

impl Vfs {
    fn log_file(&self, path: PathBuf, part: Part) -> Result<LogFile> {
        let cause = "logs are kept only in local stores, not in etcd; mount a folder for them";
        let logs = self.logs.as_ref().ok_or_else(|| Error::new(ErrorKind::Unsupported, cause).in_file(&path))?;
        Ok(LogFile { log: logs.get(&path), path, part })
    }

    /// What `name`, which starts with the name of `log`, stands for.
    pub(super) fn log_target(&self, folder: &Path, log: &str, name: &str) -> Result<Option<Target>> {
        let file = self.log_file(folder.join(log), Part::Inbox)?;
        let part = match name.strip_prefix(log) {
            Some("") => Some(Part::Text(file.log.stored().current()?.ok_or(ErrorKind::NotFound)?.identity)),
            Some(INBOX_SUFFIX) => Some(Part::Inbox),
            Some(POSITIONS_SUFFIX) => Some(Part::Positions),
            _ => split_view(name).map(|(_, view)| Part::Decoded(view)),
        };
        Ok(part.map(|part| file.with(part)))
    }

    pub(super) fn new_log_target(&self, path: PathBuf) -> Result<Target> {
        self.log_file(path, Part::Text(0)).map(Target::Log)
    }

    pub(super) fn create_log_file(&self, file: &LogFile, access: Access) -> Result<Target> {
        if file.part != Part::Text(0) {
            return Ok(Target::Log(file.clone()));
        }
        let made = file.log.stored().create(access);
        self.file_changed(&file.path, Some(false));
        Ok(file.with(Part::Text(made?)))
    }

    pub(super) fn log_facts(&self, file: &LogFile, caller: Caller) -> Result<Facts> {
        let PartMeta { size, access, modified, content } = file.part.meta(&file.log, &user_of(caller))?;
        let kind = if file.is_directory() { Kind::Directory } else { Kind::File };
        Ok(Facts { kind, content: content.map(Content::new), ..Facts::file(size, access, modified) })
    }

    /// `None` for a position file, which is read and written whole.
    pub(super) fn open_log(&self, file: &LogFile, flags: i32, caller: Caller) -> Result<Option<Box<dyn Stream>>> {
        let session = || process::session(caller.pid).unwrap_or(0);
        Ok(OpenLog::open(&file.log, &file.part, flags, user_of(caller), session)?.map(|open| Box::new(open) as _))
    }

    pub(super) fn save_log_file(&self, file: &LogFile, text: &[u8], writer: u32) -> Result<()> {
        file.part.save(&file.log, text, process::session(writer))
    }

    pub(super) fn remove_log_file(&self, file: &LogFile) -> Result<()> {
        let removed = file.part.remove(&file.log);
        match file.part {
            Part::Text(_) => _ = self.file_changed(&file.path, None),
            Part::Positions => {
                let mut folder = file.path.clone().into_os_string();
                folder.push(POSITIONS_SUFFIX);
                self.file_changed(folder.as_ref(), None);
            }
            _ => {}
        }
        removed
    }

    pub(super) fn client_statuses(&self, path: &Path) -> Vec<ClientStatus> {
        let Ok(LogFile { log, .. }) = self.log_file(path.to_owned(), Part::Inbox) else { return Vec::new() };
        let status = |client: String| {
            let lag = log.lag(&client);
            ClientStatus {
                log: path.display().to_string(),
                client,
                error: lag.as_ref().err().map(Error::to_string),
                lag: lag.ok(),
            }
        };
        log.stored().clients().unwrap_or_default().into_iter().map(status).collect()
    }
}
