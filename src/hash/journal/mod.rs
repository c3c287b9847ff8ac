//! `Journal`: one hash's changes that are acknowledged but not yet in its file.
//!
//! # The problem
//!
//! Replacing a file costs two fsyncs and time that grows with its size, which is too much for each
//! of ten thousand changes in a row. Yet a change that was acknowledged must outlive the daemon. It
//! must also be applied exactly once, because a second replay would undo what others wrote since,
//! and the file is in its owner's format, with no place for a sequence number.
//!
//! # The approach
//!
//! The journal starts with a copy of the file and goes on with one record for each change. A replay
//! rebuilds our version from those and merges it by key with whatever the file has become.
//!
//! A commit renames a temporary file over the real one. Just before that, the journal records the
//! temporary file's name. The rename then does two things in one atomic step: it puts the changes in
//! the file, and it takes away the name, which tells a later replay that there is nothing to do.
//!
//! # Invariants
//!
//! 1. The first record is `Base`, and no other is.
//! 2. Every `Change` applies to `Base` and the changes before it. So none is added once another
//!    writer has replaced the file (`seal`).
//! 3. Only `Abandoned` follows `Staged`.
//! 4. `Staged` is on disk before the rename, and `Abandoned` before the temporary file is removed.
//! 5. A journal that does not end in `Staged` is emptied on disk before it is unlinked.

mod burst;
pub mod record_file;

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Instant;

use bincode::{Decode, Encode};

pub(super) use self::burst::Burst;
use self::record_file::RecordFile;
use super::contents::{Contents, Version};
use crate::error::{Error, InFile, Result};
use crate::format::bin::Bin;
use crate::format::{Codec, Document, Format, Keyring};
use crate::store::ReplaceHooks;
use crate::store::local::workspace::Area;
use crate::value::{KeyPath, Op, Step, Value};

// These types are the format on disk. A change to them needs a new version in `record_file`.
#[derive(Encode, Decode)]
enum Record {
    Base {
        file: Vec<u8>,
        codec: String,
        bytes: Vec<u8>,
        numbers: Numbers,
    },
    Change(Vec<StoredOp>),
    /// Holds the temporary file's path, from the store if it is inside, since a store may be moved.
    /// If that file is gone, it has replaced the real one.
    Staged(Vec<u8>),
    Abandoned,
}

#[derive(Encode, Decode)]
enum StoredOp {
    Set { path: Vec<StoredStep>, bin: Vec<u8>, numbers: Numbers },
    Remove { path: Vec<StoredStep> },
    Rename { path: Vec<StoredStep>, to: String },
}

#[derive(Encode, Decode)]
enum StoredStep {
    Key(String),
    Item(u64),
}

/// The item numbers of lists with gaps, which no format stores.
#[derive(Encode, Decode)]
struct Numbers(Vec<(Vec<StoredStep>, Vec<u64>)>);

pub(super) struct Journal {
    file: RecordFile<Record>,
    pub started: Instant,
    is_sealed: bool,
    /// Whether the last word on disk may be `Staged`.
    may_be_staged: bool,
}

/// What a dead daemon had acknowledged.
pub(super) struct Recovered {
    pub journal: Journal,
    pub file: PathBuf,
    pub codec: Codec,
    pub contents: Contents,
}

impl Journal {
    pub fn begin(area: &Area, file: &Path, codec: &Codec, base: &Version) -> Result<Self> {
        let mut records = RecordFile::create(area)?;
        let (bytes, numbers) = (base.document.bytes().to_vec(), Numbers::of(&base.value));
        if let Err(error) = records.append(&Record::Base {
            file: file.as_os_str().as_bytes().into(),
            codec: codec.to_record(),
            bytes,
            numbers,
        }) {
            let _ = records.discard();
            return Err(error);
        }
        Ok(Self { file: records, started: Instant::now(), is_sealed: false, may_be_staged: false })
    }

    pub fn record(&mut self, ops: &[Op]) -> Result<()> {
        if self.is_sealed || self.may_be_staged {
            return Err(Error::invalid("the journal no longer starts from the file as it is"));
        }
        if !self.file.is_in_place() {
            return Err(Error::invalid("the store was replaced, and no mount of it would find the journal"));
        }
        self.append(&Record::Change(ops.iter().map(StoredOp::new).collect::<Result<_>>()?))
    }

    fn append(&mut self, record: &Record) -> Result<()> {
        debug_assert!(!matches!(record, Record::Base { .. }), "a journal has one base");
        debug_assert!(!(self.is_sealed && matches!(record, Record::Change(_))), "a change needs its base");
        debug_assert_eq!(self.may_be_staged, matches!(record, Record::Abandoned), "only Abandoned follows Staged");
        self.file.append(record)
    }

    /// Takes no more changes, since the file it started from was replaced by another writer.
    pub fn seal(&mut self) {
        self.is_sealed = true;
    }

    pub fn discard(mut self) -> Result<()> {
        // A power cut may undo the unlink, and old changes must not then replay over later commits.
        let ended = if self.may_be_staged { Ok(()) } else { self.file.clear() };
        self.file.discard().and(ended)
    }

    /// Reads the journal at `path`. `None` if its daemon lives, or if nothing is left to commit.
    pub fn recover(
        area: &Area,
        path: &Path,
        keyring: &Keyring,
        is_wanted: impl Fn(&Path) -> bool,
    ) -> Result<Option<Recovered>> {
        let Some((file, records)) = RecordFile::<Record>::adopt(area, path)? else { return Ok(None) };
        let mut journal = Self { file, started: Instant::now(), is_sealed: true, may_be_staged: false };
        let Some(Record::Base { file, .. }) = records.first() else {
            return journal.discard().map(|()| None);
        };
        let file = Path::new(OsStr::from_bytes(file));
        if !is_wanted(file) {
            return Ok(None);
        }
        if let Some(Record::Staged(staged)) = records.last() {
            let staged = &area.store().join(OsStr::from_bytes(staged));
            if !staged.try_exists().in_file(staged)? {
                return journal.discard().map(|()| None);
            }
            journal.may_be_staged = true;
            journal.abandoned()?;
            std::fs::remove_file(staged).in_file(staged)?;
        }
        let (codec, contents) = replay(&records, keyring).in_file(path)?;
        Ok(Some(Recovered { journal, file: file.into(), codec, contents }))
    }
}

fn replay(records: &[Record], keyring: &Keyring) -> Result<(Codec, Contents)> {
    let Some(Record::Base { codec, bytes, numbers, .. }) = records.first() else {
        return Err(Error::invalid("the journal does not start with a copy of its file"));
    };
    let codec = Codec::from_record(codec)?;
    let mut base = Version::new(codec.open(bytes.clone().into(), keyring)?);
    numbers.restore(&mut base.value);
    let mut contents = Contents::clean(base);
    for record in records {
        if let Record::Change(ops) = record {
            ops.iter().try_for_each(|op| contents.current.apply(&op.to_op()?))?;
            contents.uncommitted += 1;
        }
    }
    Ok((codec, contents))
}

/// The path in the store of the file whose changes a journal with these bytes holds.
pub(crate) fn journaled_file(journal: &[u8]) -> Option<PathBuf> {
    match RecordFile::parse(journal).ok()?.0.first()? {
        Record::Base { file, .. } => Some(OsStr::from_bytes(file).into()),
        _ => None,
    }
}

/// The file that recovering a journal with these bytes would commit. It touches no file, so it can be fuzzed.
pub fn replay_journal(journal: &[u8], keyring: &Keyring) -> Result<(Codec, Arc<dyn Document>)> {
    let (codec, contents) = replay(&RecordFile::parse(journal)?.0, keyring)?;
    Ok((codec, contents.render()?.document))
}

impl ReplaceHooks for Journal {
    fn label(&self) -> &str {
        self.file.name()
    }

    // Synced, or a power cut could leave a journal that replays over later commits.
    fn staged(&mut self, staged: &Path) -> Result<()> {
        debug_assert!(staged.exists(), "a staged file that is missing passes for committed");
        let staged = staged.strip_prefix(self.file.area().store()).unwrap_or(staged);
        self.append(&Record::Staged(staged.as_os_str().as_bytes().into()))?;
        self.may_be_staged = true;
        self.file.sync()
    }

    fn abandoned(&mut self) -> Result<()> {
        if self.may_be_staged {
            self.append(&Record::Abandoned)?;
            self.file.sync()?;
            self.may_be_staged = false;
        }
        Ok(())
    }
}

fn store_path(path: &[Step]) -> Vec<StoredStep> {
    let store = |step: &Step| match step {
        Step::Key(key) => StoredStep::Key(key.to_string()),
        Step::Item(number) => StoredStep::Item(*number),
    };
    path.iter().map(store).collect()
}

fn load_path(path: &[StoredStep]) -> KeyPath {
    let load = |step: &StoredStep| match step {
        StoredStep::Key(key) => Step::Key(key.into()),
        StoredStep::Item(number) => Step::Item(*number),
    };
    path.iter().map(load).collect()
}

impl Numbers {
    fn of(value: &Value) -> Self {
        Self(value.irregular_numbers().into_iter().map(|(path, numbers)| (store_path(&path), numbers)).collect())
    }

    fn restore(&self, value: &mut Value) {
        value.restore_numbers(
            &self.0.iter().map(|(path, numbers)| (load_path(path), numbers.clone())).collect::<Vec<_>>(),
        );
    }
}

impl StoredOp {
    fn new(op: &Op) -> Result<Self> {
        let path = store_path(op.path());
        Ok(match op {
            Op::Set(_, value) => {
                Self::Set { path, bin: Bin.encode(value, &Keyring::default())?, numbers: Numbers::of(value) }
            }
            Op::Remove(_) => Self::Remove { path },
            Op::Rename(_, to) => Self::Rename { path, to: to.to_string() },
        })
    }

    fn to_op(&self) -> Result<Op> {
        Ok(match self {
            Self::Set { path, bin, numbers } => {
                let mut value = Bin.open(bin.clone().into(), &Keyring::default())?.value().clone();
                numbers.restore(&mut value);
                Op::Set(load_path(path), value)
            }
            Self::Remove { path } => Op::Remove(load_path(path)),
            Self::Rename { path, to } => Op::Rename(load_path(path), to.into()),
        })
    }
}
