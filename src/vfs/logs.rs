//! A log's names in the mount (`LOG`, its decoded views, `LOG.in` and `LOG.pos`) and their handles.
//! The work itself is in `crate::logs`.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::fs::File;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use parking_lot::Mutex;

use super::catalog::{INBOX_SUFFIX, POSITIONS_SUFFIX};
use super::control::ClientStatus;
use super::facts::Facts;
use super::handles::Stream;
use super::listing::Names;
use super::open::is_for_writing;
use super::plain::{PlainFile, facts_of};
use super::target::Target;
use super::{Caller, Kind, Vfs, process};
use crate::error::{Error, ErrorKind, Result};
use crate::format::Codec;
use crate::hash::Content;
use crate::logs::{self, Appender, Log, Reader};
use crate::store::Access;

/// One `Log` for each path, since it remembers what its clients have read.
#[derive(Default)]
pub struct Logs(Mutex<HashMap<PathBuf, Log>>);

#[derive(Clone)]
pub struct LogFile {
    log: Log,
    /// In the store.
    path: PathBuf,
    part: Part,
}

#[derive(Clone, PartialEq)]
enum Part {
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
        let made = self.create_real(&file.path, access, 0);
        self.file_changed(&file.path, Some(false));
        // Two first writers may race, and both are to succeed.
        match (made, file.log.path().metadata()) {
            (Ok(_), Ok(metadata)) => Ok(file.with(Part::Text(metadata.ino()))),
            (Err(error), Ok(metadata)) if error.errno() == libc::EEXIST => Ok(file.with(Part::Text(metadata.ino()))),
            (made, metadata) => {
                Err(made.err().or(metadata.err().map(Error::from)).unwrap_or(ErrorKind::NotFound.into()))
            }
        }
    }

    pub(super) fn log_facts(&self, file: &LogFile, _caller: Caller) -> Result<Facts> {
        let metadata = file.log.path().metadata();
        if let Part::Text(inode) = file.part {
            return Ok(facts_of(
                file.log.path(),
                &Some(metadata?).filter(|metadata| metadata.ino() == inode).ok_or(ErrorKind::NotFound)?,
            ));
        }
        let access = file.log.access().map(|access| Access { mode: access.mode & 0o666, ..access })?;
        let modified = metadata.and_then(|metadata| metadata.modified()).unwrap_or(SystemTime::UNIX_EPOCH);
        Ok(match &file.part {
            Part::Inbox | Part::Positions => Facts::directory_for(access, modified),
            // A position that cannot be found is reported when the file is opened.
            Part::Client(client, None) => Facts::file(file.log.lag(client).unwrap_or(0), access, modified),
            Part::Position(client) => Facts::whole(
                Content::new(file.log.position_text(client)?.ok_or(ErrorKind::NotFound)?),
                access,
                modified,
            ),
            // Only decoding all of it would tell the size.
            Part::Client(..) | Part::Decoded(_) | Part::Text(_) => Facts::file(0, access, modified),
        })
    }

    /// `None` for a position file, which is read and written whole.
    pub(super) fn open_log(&self, file: &LogFile, flags: i32, caller: Caller) -> Result<Option<Box<dyn Stream>>> {
        let (log, writes) = (&file.log, is_for_writing(flags));
        let mut stream =
            LogStream { log: log.clone(), source: Source::Nothing, view: None, appender: None, measured: None };
        match &file.part {
            Part::Inbox | Part::Positions | Part::Position(_) => return Ok(None),
            Part::Client(client, _) if writes => {
                log.touch_client(client)?;
                return Ok(Some(Box::new(stream)));
            }
            Part::Client(client, view) => {
                let session = process::session(caller.pid).unwrap_or(0);
                stream.source = Source::Reader(Box::new(log.read_client(
                    client,
                    view.as_ref().map(|view| view.format),
                    session,
                )?));
            }
            Part::Decoded(view) if writes => stream.view = Some(view.clone()),
            Part::Decoded(view) => stream.source = Source::Reader(Box::new(log.read_decoded(view.format)?)),
            Part::Text(_) => {
                stream.source = Source::Text(PlainFile::new(File::open(log.path())?, log.path().to_owned()))
            }
        }
        if flags & libc::O_TRUNC != 0 {
            stream.truncate(0)?;
        }
        stream.appender = writes.then(|| stream.new_appender()).transpose()?;
        Ok(Some(Box::new(stream)))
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

fn only_appends() -> Error {
    Error::new(ErrorKind::NotPermitted, "a log is only appended to; use >>")
}

enum Source {
    Nothing,
    Text(PlainFile),
    Reader(Box<Reader>),
}

struct LogStream {
    log: Log,
    source: Source,
    view: Option<Codec>,
    appender: Option<Appender>,
    measured: Option<(u64, Access, SystemTime)>,
}

impl LogStream {
    fn new_appender(&self) -> Result<Appender> {
        self.log.appender(self.view.as_ref().map(|view| view.format))
    }
}

impl Stream for LogStream {
    fn read(&mut self, offset: u64, size: usize) -> Result<&[u8]> {
        match &mut self.source {
            Source::Nothing => Ok(&[]),
            Source::Text(file) => file.read(offset, size),
            Source::Reader(reader) => reader.read_at(offset, size),
        }
    }

    fn write(&mut self, _offset: u64, data: &[u8]) -> Result<()> {
        let refusal =
            || Error::new(ErrorKind::NotPermitted, "a client's lines are only read; append to the log itself");
        self.appender.as_mut().ok_or_else(refusal)?.write(data)
    }

    fn truncate(&mut self, size: u64) -> Result<()> {
        if self.log.path().metadata()?.len() == size { Ok(()) } else { Err(only_appends()) }
    }

    fn sync(&mut self) -> Result<()> {
        match (&mut self.appender, &mut self.source) {
            (Some(appender), _) => appender.sync(),
            (None, Source::Reader(reader)) => reader.acknowledge(),
            (None, _) => self.log.sync(),
        }
    }

    fn unfinished(&self) -> &[u8] {
        self.appender.as_ref().map_or(&[], Appender::unfinished)
    }

    fn finish(&mut self) -> Result<()> {
        self.appender.as_mut().map_or(Ok(()), Appender::finish)
    }

    fn abandon(&mut self) {
        self.appender = self.appender.take().and_then(|_| self.new_appender().ok());
    }

    fn facts(&self) -> Option<Facts> {
        match &self.source {
            Source::Text(file) => file.facts(),
            _ => self.measured.map(|(size, access, modified)| Facts::file(size, access, modified)),
        }
    }

    fn measure(&mut self, facts: &mut Facts) -> Result<()> {
        if let Source::Reader(reader) = &mut self.source {
            facts.size = reader.size()?;
            self.measured = Some((facts.size, facts.access, facts.modified));
        }
        Ok(())
    }
}
