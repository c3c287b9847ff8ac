//! Where logs live. A `LogStore` holds the logs of a mount, and a `StoredLog` is one of them: a
//! sequence of lines, and a position in it for each client. `local` keeps both in files.
//!
//! A store knows nothing of handles, sessions, record formats or the rules of acknowledgement. It
//! promises three things. Lines are appended whole, in each writer's order. A backlog never changes
//! once it is open. A position either leads to the very next line or fails with `lost_position`.

use std::cmp::Ordering;
use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::SystemTime;

use super::names::POSITIONS_SUFFIX;
use crate::error::{Error, ErrorKind, Result};
use crate::store::{Access, EventSink};

/// Paths are relative to the root of the mount.
pub trait LogStore: Send + Sync {
    /// The log at `path`, which need not exist. It is asked for once for each path, and does no I/O.
    fn log(&self, path: &Path) -> Arc<dyn StoredLog>;

    /// Whether there is a log at `path`, even one that has no current text. Each lookup may ask.
    fn exists(&self, path: &Path) -> bool;

    /// The names of the logs in `folder`, or `None` if they are files that the hashes' store lists.
    fn list(&self, folder: &Path) -> Result<Option<Vec<OsString>>>;

    /// The folders in `folder` that hold logs which `list` names. The hashes' store may not have them.
    fn folders(&self, _folder: &Path) -> Vec<OsString> {
        Vec::new()
    }

    /// Reports logs that come and go, unless the hashes' store does so.
    fn subscribe(&self, _sink: EventSink) {}

    /// Why appends cannot be taken just now.
    fn trouble(&self) -> Option<String> {
        None
    }
}

pub trait StoredLog: Send + Sync {
    /// What messages call the log.
    fn path(&self) -> &Path;

    /// Whether `path` is a file of this machine, which other programs may open and lock.
    fn is_local(&self) -> bool {
        false
    }

    /// What `LOG` shows now. `None` if there is no such log, or rotation has left it no current file.
    fn current(&self) -> Result<Option<TextMeta>>;

    /// Who may read and append. It is known also while there is no current file.
    fn access(&self) -> Result<Access>;

    /// Makes the log unless it is there, and gives `TextMeta::identity`. Two first writers may race.
    fn create(&self, access: Access) -> Result<u64>;

    fn remove(&self) -> Result<()>;

    /// Truncates `LOG`, which is not empty, if its lines stay where clients find them.
    fn empty(&self) -> Result<()> {
        Err(only_appends())
    }

    /// Opens what `LOG` shows. `None` if that no longer has this identity.
    fn open_text(&self, identity: u64) -> Result<Option<Box<dyn Text>>>;

    fn writer(&self) -> Box<dyn LineWriter>;

    /// Makes durable all that was appended through this mount.
    fn sync(&self) -> Result<()>;

    /// A recent line that is not empty, without its newline, for new records to be written like it.
    fn sample_line(&self) -> Result<Vec<u8>>;

    /// Opens the whole lines from `start` to the present end. `client` is for messages.
    fn read(&self, client: &str, start: Start<'_>) -> Result<Box<dyn Backlog>>;

    /// Sorted.
    fn clients(&self) -> Result<Vec<String>>;

    /// Never older than the last `replace_position`, by any mount. `None` for an unknown client.
    fn load_position(&self, client: &str) -> Result<Option<StoredPosition>>;

    /// Atomic and durable, and no earlier than the lines before `position` are. False is a conflict:
    /// the stored position is not what was expected, and nothing was changed.
    fn replace_position(&self, client: &str, expected: Expected<'_>, position: &Position) -> Result<bool>;

    fn remove_position(&self, client: &str) -> Result<()>;

    /// Where a client that has no position first read. Only a store whose `Start::Begin` can move
    /// past lines needs to keep that.
    fn first_read(&self, _client: &str) -> Result<Option<Position>> {
        Ok(None)
    }

    /// Durable, and without effect if the client has a position or a first read by now.
    fn keep_first_read(&self, _client: &str, _position: &Position) -> Result<()> {
        Ok(())
    }

    /// Removes `LOG.pos` itself, where that is a real folder. It fails if there are clients.
    fn remove_positions_folder(&self) -> Result<()> {
        Ok(())
    }

    /// Whether `text` has the form of a position, wherever it may lead.
    fn is_position(&self, text: &[u8]) -> bool;

    /// Whether both evidently name one place. It does no I/O, and says false in doubt.
    fn is_same_place(&self, one: &Position, other: &Position) -> bool;

    /// How the client's `stored` position lies to `other`, or `None` if `other` has expired. It fails
    /// as `read` does if `stored` cannot be found.
    fn compare(&self, client: &str, stored: &Position, other: &Position) -> Result<Option<Ordering>>;

    /// Who may move this client, or `None` if it is unknown.
    fn position_access(&self, client: &str) -> Result<Option<Access>>;

    /// Who may add and remove clients, as the mode of a folder.
    fn positions_access(&self) -> Result<Access>;

    /// Makes the caller the client's only consumer. `None` if there is another; it does not wait.
    fn try_lock_consumer(&self, client: &str) -> Result<Option<Box<dyn ConsumerLock>>>;
}

#[derive(Clone, Copy, Debug)]
pub struct TextMeta {
    /// Never 0. It changes when offsets start over, so that `tail -F` opens the log again.
    pub identity: u64,
    pub size: u64,
    pub modified: SystemTime,
    pub access: Access,
}

/// An open `LOG`, which grows as lines are appended.
pub trait Text: Send {
    /// Fills `buffer` unless the text ends first.
    fn read_at(&mut self, buffer: &mut [u8], offset: u64) -> Result<usize>;

    fn meta(&self) -> Result<TextMeta>;
}

/// One writer's way into a log. Its lines keep their order.
pub trait LineWriter: Send {
    /// Takes whole lines, all or none. It may return before they are stored.
    fn append(&mut self, lines: &[u8]) -> Result<()>;

    /// Returns when every reader can see what was appended, or says why not. Each close calls it.
    fn flush(&mut self) -> Result<()> {
        Ok(())
    }
}

/// A place between two lines, as the text that `LOG.pos/CLIENT` shows. Only its store looks inside.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Position(pub Vec<u8>);

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct StoredPosition {
    /// Empty text, as `touch` makes in a local store, is a client that has no place yet.
    pub position: Position,
    /// For the store's compare-and-set, if the text is not enough.
    pub revision: u64,
}

/// What a new position takes the place of.
#[derive(Clone, Copy)]
pub enum Expected<'a> {
    Absent,
    Version(&'a StoredPosition),
    /// Even one that cannot be read, since this is how a client is reset.
    Anything,
}

#[derive(Clone, Copy)]
pub enum Start<'a> {
    /// The oldest line that is kept.
    First,
    /// The top of what `LOG` shows, where a new client starts.
    Begin,
    /// As `Begin`, for the lines of `LOG` alone, whatever is added to older files.
    Text,
    /// After the last whole line.
    End,
    /// A client's stored position. With `earlier`, the backlog starts with the lines that this earlier
    /// read from it gave; a store whose lines come only at the end can ignore that.
    Stored { position: &'a Position, earlier: Option<&'a Extent> },
    /// A copy that a user wrote back, and so vouches for.
    Saved(&'a Position),
}

/// Equal for two backlogs of a log only if they hold the same lines. Only its store looks inside.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Extent(pub Vec<u8>);

/// Whole lines, each with its newline, as one run of bytes. Offsets count from its own start.
pub trait Backlog: Send {
    fn length(&self) -> u64;

    /// Fills `buffer` unless the backlog ends first. Offsets mostly rise, but may be any.
    fn read_at(&mut self, buffer: &mut [u8], offset: u64) -> Result<usize>;

    /// The position of a client that has read `offset` bytes, which end a line.
    fn position_at(&mut self, offset: u64) -> Result<Position>;

    /// Where it was opened. `position_at(0)` may be further on, past what holds no lines.
    fn start_position(&mut self) -> Result<Position> {
        self.position_at(0)
    }

    fn extent(&self) -> Extent;

    /// Who may read each part that gives lines, where that can differ from who may read the log.
    fn accesses(&self) -> Result<Vec<(&Path, Access)>> {
        Ok(Vec::new())
    }
}

/// Held until it is dropped.
pub trait ConsumerLock: Send {
    /// Fails if the lock has expired, so that another consumer may have it.
    fn check(&self) -> Result<()> {
        Ok(())
    }
}

pub fn only_appends() -> Error {
    Error::new(ErrorKind::NotPermitted, "a log is only appended to; use >>")
}

/// What messages call a client's position.
pub fn position_path(log: &Path, client: &str) -> PathBuf {
    let mut folder = log.as_os_str().to_owned();
    folder.push(POSITIONS_SUFFIX);
    Path::new(&folder).join(client)
}

pub const RESET_ADVICE: &str = "to reset, write first, begin or end";

/// The error for a position that leads nowhere, with the way on.
pub fn lost_position(log: &Path, client: &str, cause: impl Into<String>) -> Error {
    let name = log.file_name().unwrap_or_default().display();
    Error::new(ErrorKind::Unavailable, cause)
        .with_advice(format!("{RESET_ADVICE} to {name}{POSITIONS_SUFFIX}/{client} in the mount"))
        .in_file(position_path(log, client))
}
