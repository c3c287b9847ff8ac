//! A log's names in the mount (`LOG`, its decoded views, `LOG.in` and `LOG.pos`) and their attributes.
//! `log_stream` opens them, and the work itself is in `crate::logs`.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use parking_lot::Mutex;

use super::catalog::{INBOX_SUFFIX, POSITIONS_SUFFIX};
use super::control::ClientStatus;
use super::credentials::Credentials;
use super::facts::Facts;
use super::listing::Names;
use super::log_stream::only_appends;
use super::plain::facts_of;
use super::target::Target;
use super::{Caller, Kind, Vfs, process};
use crate::error::{Error, ErrorKind, Result};
use crate::format::{Codec, Format};
use crate::hash::Content;
use crate::logs::{self, Log};
use crate::store::Access;

/// One `Log` for each path, since it remembers what its clients have read.
#[derive(Default)]
pub struct Logs(Mutex<HashMap<PathBuf, Log>>);

#[derive(Clone)]
pub struct LogFile {
    pub log: Log,
    /// In the store.
    path: PathBuf,
    pub part: Part,
}

#[derive(Clone, PartialEq)]
pub enum Part {
    /// With the real inode number, so that `tail -F` sees a rotation. 0 if it is yet to be made.
    Text(u64),
    Decoded(Codec),
    Inbox,
    Client(String, Option<Codec>),
    Positions,
    Position(String),
}

impl PartialEq for LogFile {
    fn eq(&self, other: &Self) -> bool {
        self.path == other.path && self.part == other.part
    }
}

/// Splits off the extension of a format that can hold records.
fn split_view(name: &str) -> Option<(&str, Codec)> {
    Codec::split_name(name).filter(|(_, codec)| codec.layers.is_empty() && logs::can_hold_records(codec.format))
}

impl LogFile {
    fn with(&self, part: Part) -> Target {
        Target::Log(Self { part, ..self.clone() })
    }

    pub fn is_directory(&self) -> bool {
        matches!(self.part, Part::Inbox | Part::Positions)
    }

    /// Whether each open gets its own content, which the page cache and the inode's size cannot hold.
    pub fn is_snapshot(&self) -> bool {
        matches!(self.part, Part::Client(..) | Part::Decoded(_))
    }

    pub fn view(&self) -> Option<&'static dyn Format> {
        match &self.part {
            Part::Decoded(codec) | Part::Client(_, Some(codec)) => Some(codec.format),
            _ => None,
        }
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
        let (client, view) = split_view(name).map_or((name, None), |(client, codec)| (client, Some(codec)));
        Ok(match self.part {
            Part::Inbox if logs::is_client_name(client) => Some(self.with(Part::Client(client.into(), view))),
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
        Ok(self.log.clients()?.into_iter().map(|client| (client.into(), Kind::File)).collect())
    }
}

impl Vfs {
    fn log_file(&self, path: PathBuf, part: Part) -> Result<LogFile> {
        let (real, settings) = (self.real_path(&path)?, &self.options.settings);
        let mut known = self.logs.0.lock();
        let log = known
            .entry(path.clone())
            .or_insert_with(|| Log::new(real, settings.keyring.clone(), settings.lock_timeout));
        Ok(LogFile { log: log.clone(), path, part })
    }

    /// What `name`, which starts with the name of `log`, stands for.
    pub(super) fn log_target(&self, folder: &Path, log: &str, name: &str) -> Result<Option<Target>> {
        let path = folder.join(log);
        let part = match name.strip_prefix(log) {
            Some("") => Part::Text(self.real_path(&path)?.metadata()?.ino()),
            Some(INBOX_SUFFIX) => Part::Inbox,
            Some(POSITIONS_SUFFIX) => Part::Positions,
            _ => match split_view(name) {
                Some((_, codec)) => Part::Decoded(codec),
                None => return Ok(None),
            },
        };
        Ok(Some(Target::Log(self.log_file(path, part)?)))
    }

    pub(super) fn new_log_target(&self, path: PathBuf) -> Result<Target> {
        if self.store.local_folder().is_none() {
            let cause = "logs are kept only in local stores, not in etcd; mount a folder for them";
            return Err(Error::new(ErrorKind::Unsupported, cause).in_file(path));
        }
        self.log_file(path, Part::Text(0)).map(Target::Log)
    }

    pub(super) fn create_log_file(&self, file: &LogFile, access: Access) -> Result<Target> {
        if file.part != Part::Text(0) {
            return Ok(Target::Log(file.clone()));
        }
        // After a rotation the log is logrotate's to make, or else gets the owner and mode of the last.
        if logs::has_rotated_files(file.log.path()) {
            let inode = file.log.ensure_current()?;
            self.file_changed(&file.path, Some(false));
            return Ok(file.with(Part::Text(inode)));
        }
        let made = self.create_real(&file.path, access, 0);
        self.file_changed(&file.path, Some(false));
        match made {
            // Two first writers may race, and both are to succeed.
            Err(error) if error.errno() != libc::EEXIST => Err(error),
            _ => Ok(file.with(Part::Text(file.log.path().metadata()?.ino()))),
        }
    }

    pub(super) fn log_facts(&self, file: &LogFile, caller: Caller) -> Result<Facts> {
        let log = &file.log;
        if let Part::Text(inode) = file.part {
            // If it was rotated since its lookup, the kernel looks again. An open must not fail for that.
            let metadata = log.path().metadata().ok().filter(|metadata| metadata.ino() == inode);
            return Ok(facts_of(log.path(), &metadata.ok_or(ErrorKind::Stale)?));
        }
        let (mut access, modified) = access_and_time(log)?;
        // Or `touch`, refused its open, would set the time instead and report success.
        if matches!(&file.part, Part::Client(client, _) if Credentials::of(caller).check_may_move(log, client).is_err())
        {
            access.mode &= 0o444;
        }
        let size = match &file.part {
            Part::Inbox | Part::Text(_) => return Ok(Facts::directory_for(access, modified)),
            Part::Positions => {
                return Ok(Facts { kind: Kind::Directory, ..Facts::file(0, log.positions_access()?, modified) });
            }
            Part::Position(client) => {
                let stored = log.position_text(client)?.zip(log.position_access(client)?);
                let (text, access) = stored.ok_or(ErrorKind::NotFound)?;
                return Ok(Facts::whole(Content::new(text), access, modified));
            }
            Part::Client(client, None) => log.lag(client),
            Part::Client(client, _) => log.read_client(client, file.view(), 0).map(|mut view| view.shown_size()),
            Part::Decoded(codec) => log.read_decoded(codec.format).map(|mut view| view.shown_size()),
        };
        // A position that cannot be found is reported when the file is opened.
        Ok(Facts::file(size.unwrap_or(0), access, modified))
    }

    pub(super) fn save_log_file(&self, file: &LogFile, text: &[u8], writer: u32) -> Result<()> {
        match &file.part {
            Part::Position(client) if text.is_empty() => file.log.touch_client(client),
            Part::Position(client) => file.log.move_client_for(client, text, process::session(writer)),
            _ => Err(only_appends()),
        }
    }

    pub(super) fn remove_log_file(&self, file: &LogFile) -> Result<()> {
        match &file.part {
            Part::Text(_) => self.remove_plain(&file.path),
            Part::Position(client) => file.log.forget_client(client),
            // These only show what is kept elsewhere, and `rm -r` must be able to pass them.
            Part::Client(..) | Part::Decoded(_) | Part::Inbox => Ok(()),
            Part::Positions => {
                let mut folder = file.path.clone().into_os_string();
                folder.push(POSITIONS_SUFFIX);
                let removed = std::fs::remove_dir(self.real_path(folder.as_ref())?);
                self.file_changed(folder.as_ref(), None);
                Ok(removed
                    .or_else(|error| if error.kind() == std::io::ErrorKind::NotFound { Ok(()) } else { Err(error) })?)
            }
        }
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
        log.clients().unwrap_or_default().into_iter().map(status).collect()
    }
}

/// For the names that have no file of their own in the store.
pub fn access_and_time(log: &Log) -> Result<(Access, SystemTime)> {
    let modified = log.path().metadata().and_then(|metadata| metadata.modified());
    let access = log.access()?;
    Ok((Access { mode: access.mode & 0o666, ..access }, modified.unwrap_or(SystemTime::UNIX_EPOCH)))
}
