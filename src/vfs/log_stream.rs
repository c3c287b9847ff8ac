//! `LogStream`: an open log, decoded view or client. `logs` finds the names that lead here.

use std::fs::File;
use std::os::unix::fs::MetadataExt;
use std::time::SystemTime;

use super::credentials::Credentials;
use super::facts::Facts;
use super::handles::Stream;
use super::logs::{LogFile, Part};
use super::open::is_for_writing;
use super::plain::PlainFile;
use super::{Caller, Vfs, process};
use crate::error::{Error, ErrorKind, Result};
use crate::format::Format;
use crate::logs::{Appender, Log, Reader};
use crate::store::Access;

enum Source {
    Nothing,
    Text(PlainFile),
    Reader(Box<Reader>),
}

struct LogStream {
    log: Log,
    source: Source,
    view: Option<&'static dyn Format>,
    appender: Option<Appender>,
    /// The client that fsync moves, and who would be moving it.
    client: Option<(String, Credentials)>,
    /// What `fstat` shows for a reader.
    measured: Option<(u64, Access, SystemTime)>,
}

impl Vfs {
    /// `None` for a position file, which is read and written whole.
    pub(super) fn open_log(&self, file: &LogFile, flags: i32, caller: Caller) -> Result<Option<Box<dyn Stream>>> {
        let (log, writes, user) = (&file.log, is_for_writing(flags), Credentials::of(caller));
        let view = file.view();
        let mut stream =
            LogStream { log: log.clone(), source: Source::Nothing, view, appender: None, client: None, measured: None };
        match &file.part {
            Part::Inbox | Part::Positions | Part::Position(_) => return Ok(None),
            Part::Client(client, _) if writes => {
                user.check_may_move(log, client)?;
                log.touch_client(client)?;
                return Ok(Some(Box::new(stream)));
            }
            Part::Client(client, _) => {
                stream.read_from(log.read_client(client, view, process::session(caller.pid).unwrap_or(0))?, &user)?;
                stream.client = Some((client.clone(), user));
            }
            Part::Decoded(_) if writes => user.check_may_open(log, flags)?,
            Part::Decoded(codec) => stream.read_from(log.read_decoded(codec.format)?, &user)?,
            Part::Text(inode) => {
                user.check_may_open(log, flags)?;
                stream.source = match open_text(log, *inode)? {
                    Some(text) => Source::Text(text),
                    None if flags & libc::O_ACCMODE == libc::O_WRONLY => Source::Nothing,
                    None => return Err(ErrorKind::Stale.into()),
                };
            }
        }
        if flags & libc::O_TRUNC != 0 {
            stream.truncate(0)?;
        }
        stream.appender = writes.then(|| log.appender(view)).transpose()?;
        Ok(Some(Box::new(stream)))
    }
}

/// `None` if rotation has taken away the file that was looked up.
fn open_text(log: &Log, inode: u64) -> Result<Option<PlainFile>> {
    match File::open(log.path()) {
        Err(error) if error.kind() == std::io::ErrorKind::NotFound => Ok(None),
        opened => {
            let file = opened?;
            Ok((file.metadata()?.ino() == inode).then(|| PlainFile::new(file, log.path().to_owned())))
        }
    }
}

pub fn only_appends() -> Error {
    Error::new(ErrorKind::NotPermitted, "a log is only appended to; use >>")
}

impl LogStream {
    fn read_from(&mut self, mut reader: Reader, user: &Credentials) -> Result<()> {
        user.check_may_read(&reader)?;
        let (access, modified) = super::logs::access_and_time(&self.log)?;
        self.measured = Some((reader.shown_size(), access, modified));
        self.source = Source::Reader(Box::new(reader));
        Ok(())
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
        if self.log.path().metadata().map_or(0, |meta| meta.len()) == size { Ok(()) } else { Err(only_appends()) }
    }

    fn sync(&mut self) -> Result<()> {
        if let Some((client, user)) = &self.client {
            user.check_may_move(&self.log, client)?;
        }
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
        self.appender = self.appender.take().and_then(|_| self.log.appender(self.view).ok());
    }

    fn facts(&self) -> Option<Facts> {
        match (&self.source, self.measured) {
            (Source::Text(file), _) => file.facts(),
            (_, Some((size, access, modified))) => Some(Facts::file(size, access, modified)),
            _ => super::logs::access_and_time(&self.log).ok().map(|(access, time)| Facts::file(0, access, time)),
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
