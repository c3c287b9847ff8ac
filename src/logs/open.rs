//! `OpenLog`: one open handle on a log, a decoded view, a client or a consumer's lock.

use super::append::Appender;
use super::log::Log;
use super::part::{Part, PartMeta};
use super::reader::Reader;
use super::store::{ConsumerLock, Text, only_appends};
use super::user::User;
use crate::error::{Error, ErrorKind, Result};

enum Source {
    Nothing,
    Text(Box<dyn Text>, Vec<u8>),
    /// With what `fstat` shows.
    Reader(Box<Reader>, PartMeta),
    /// fsync checks that it is still held, and a write gives it up.
    Lock(Box<dyn ConsumerLock>),
}

pub struct OpenLog {
    log: Log,
    source: Source,
    appender: Option<Appender>,
    /// Whether it is `LOG` itself.
    is_text: bool,
    /// The client that fsync moves, and who would be moving it.
    client: Option<(String, User)>,
}

impl OpenLog {
    /// `None` for a directory or a position file. `flags` are those of `open`, and `session` gives the
    /// caller's `getsid`.
    pub fn open(log: &Log, part: &Part, flags: i32, user: User, session: impl FnOnce() -> i32) -> Result<Option<Self>> {
        let (stored, writes) = (log.stored(), flags & libc::O_ACCMODE != libc::O_RDONLY);
        let is_text = matches!(part, Part::Text(_));
        let mut open = Self { log: log.clone(), source: Source::Nothing, appender: None, is_text, client: None };
        match part {
            Part::Inbox | Part::Positions | Part::Position(_) => return Ok(None),
            Part::ConsumerLock(client) => {
                user.check_may_move(stored, client)?;
                // Only a writer takes it, so that `cat` or a backup keeps no consumer out.
                if writes {
                    // A consumer that waits asks again and again, which is nothing to report.
                    let busy = || Error::from(ErrorKind::Locked).reported();
                    open.source = Source::Lock(stored.try_lock_consumer(client)?.ok_or_else(busy)?);
                }
                return Ok(Some(open));
            }
            Part::Client(client, _) if writes => {
                user.check_may_move(stored, client)?;
                log.touch_client(client)?;
                return Ok(Some(open));
            }
            Part::Client(client, _) => {
                let mut reader = log.read_client(client, part.view(), session())?;
                // Whoever cannot acknowledge only looks, and leaves nothing in the store.
                reader.keeps_first_read = user.check_may_move(stored, client).is_ok();
                open.read_from(reader, &user)?;
                open.client = Some((client.clone(), user));
            }
            Part::Decoded(_) if writes => user.check_may_open(stored, flags)?,
            Part::Decoded(view) => open.read_from(log.read_decoded(view.0)?, &user)?,
            Part::Text(identity) => {
                user.check_may_open(stored, flags)?;
                open.source = match stored.open_text(*identity)? {
                    Some(text) => Source::Text(text, Vec::new()),
                    None if flags & libc::O_ACCMODE == libc::O_WRONLY => Source::Nothing,
                    None => return Err(ErrorKind::Stale.into()),
                };
            }
        }
        if flags & libc::O_TRUNC != 0 {
            open.truncate(0)?;
        }
        open.appender = writes.then(|| log.appender(part.view())).transpose()?;
        Ok(Some(open))
    }

    fn read_from(&mut self, mut reader: Reader, user: &User) -> Result<()> {
        user.check_may_read(&reader)?;
        let meta = PartMeta { size: reader.shown_size(), ..PartMeta::like_log(&self.log)? };
        self.source = Source::Reader(Box::new(reader), meta);
        Ok(())
    }

    pub fn read(&mut self, offset: u64, size: usize) -> Result<&[u8]> {
        match &mut self.source {
            Source::Nothing | Source::Lock(_) => Ok(&[]),
            Source::Text(text, buffer) => {
                buffer.resize(size.max(buffer.len()), 0);
                let count = text.read_at(&mut buffer[..size], offset)?;
                Ok(&buffer[..count])
            }
            Source::Reader(reader, _) => reader.read_at(offset, size),
        }
    }

    /// Appends, whatever the offset.
    pub fn write(&mut self, data: &[u8]) -> Result<()> {
        match (&mut self.appender, &self.source) {
            (Some(appender), _) => appender.write(data),
            (None, Source::Lock(_)) => {
                self.source = Source::Nothing;
                Ok(())
            }
            _ => Err(Error::new(ErrorKind::NotPermitted, "a client's lines are only read; append to the log itself")),
        }
    }

    pub fn truncate(&mut self, size: u64) -> Result<()> {
        match self.log.stored().current()?.map_or(0, |text| text.size) {
            now if now == size => Ok(()),
            _ if size == 0 && self.is_text => self.log.stored().empty(),
            _ => Err(only_appends()),
        }
    }

    pub fn sync(&mut self) -> Result<()> {
        if let Some((client, user)) = &self.client {
            user.check_may_move(self.log.stored(), client)?;
        }
        match (&mut self.appender, &mut self.source) {
            (Some(appender), _) => appender.sync(),
            (None, Source::Reader(reader, _)) => reader.acknowledge(),
            (None, Source::Lock(lock)) => lock.check(),
            (None, _) => self.log.stored().sync(),
        }
    }

    /// At every close of a descriptor: waits until the whole lines so far are in the log.
    pub fn flush(&mut self) -> Result<()> {
        self.appender.as_mut().map_or(Ok(()), Appender::flush)
    }

    /// What was written but waits for the last close.
    pub fn unfinished(&self) -> &[u8] {
        self.appender.as_ref().map_or(&[], Appender::unfinished)
    }

    /// At the writer's last close.
    pub fn finish(&mut self) -> Result<()> {
        self.appender.as_mut().map_or(Ok(()), Appender::finish)
    }

    /// Drops what is unfinished, since its writer was killed or it was refused.
    pub fn abandon(&mut self) {
        self.appender.iter_mut().for_each(Appender::abandon);
    }

    /// The attributes of what is open, which can differ from those of its name.
    pub fn meta(&self) -> Result<PartMeta> {
        match &self.source {
            Source::Text(text, _) => text.meta().map(|text| PartMeta {
                size: text.size,
                access: text.access,
                modified: text.modified,
                content: None,
            }),
            Source::Reader(_, meta) => Ok(meta.clone()),
            Source::Nothing | Source::Lock(_) => PartMeta::like_log(&self.log),
        }
    }

    /// The exact size of a client or view, whatever that costs. `meta` gives it from then on.
    pub fn measure(&mut self) -> Result<Option<u64>> {
        let Source::Reader(reader, meta) = &mut self.source else { return Ok(None) };
        meta.size = reader.size()?;
        Ok(Some(meta.size))
    }
}
