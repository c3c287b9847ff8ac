//! `HeldJournal`: the held files that have been closed, on disk until they are renamed, removed or stored.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use bincode::{Decode, Encode};
use parking_lot::Mutex;

use crate::error::{Error, Result};
use crate::hash::record_file::RecordFile;
use crate::store::Access;
use crate::store::local::workspace::Area;

// The format on disk. A change to it needs a new version in `record_file`.
#[derive(Encode, Decode)]
enum Record {
    /// `path` leads from the top of the mount.
    Held {
        number: u64,
        path: Vec<u8>,
        text: Vec<u8>,
        owner: (u32, u32),
        mode: u32,
    },
    Gone {
        number: u64,
    },
}

pub struct HeldJournal {
    area: Option<Area>,
    /// The file, while anything in it is outstanding, and how much is.
    open: Mutex<Option<(RecordFile<Record>, usize)>>,
}

impl HeldJournal {
    /// Without a `folder` it keeps nothing.
    pub fn new(folder: Option<&Path>) -> Self {
        Self { area: folder.map(|folder| Area::new(folder, "held")), open: Mutex::default() }
    }

    /// `number` is the file's own in the journal, and is given at its first record.
    pub fn record(&self, number: &mut Option<u64>, path: &Path, text: &[u8], access: Access) -> Result<()> {
        let Some(area) = &self.area else { return Ok(()) };
        let mut open = self.open.lock();
        let (file, outstanding) = match &mut *open {
            Some(open) => open,
            none => none.insert((RecordFile::create(area)?, 0)),
        };
        *outstanding += usize::from(number.is_none());
        let number = *number.get_or_insert_with(|| fastrand::u64(..));
        let (path, owner) = (path.as_os_str().as_bytes().to_vec(), (access.uid, access.gid));
        file.append(&Record::Held { number, path, text: text.to_vec(), owner, mode: access.mode })
    }

    pub fn forget(&self, number: u64) {
        let mut open = self.open.lock();
        let Some((file, outstanding)) = &mut *open else { return };
        *outstanding -= 1;
        let done = if *outstanding > 0 {
            file.append(&Record::Gone { number })
        } else {
            open.take().map_or(Ok(()), |(file, _)| file.discard())
        };
        done.unwrap_or_else(|error| log::warn!("{error}"));
    }

    /// Gives `store` the held files that dead daemons had not got to, and returns what went wrong besides.
    pub fn recover(&self, store: impl Fn(&Path, &[u8], Access)) -> Vec<Error> {
        let Some(area) = &self.area else { return Vec::new() };
        let replay = |path: &Path| -> Result<()> {
            let Some((file, records)) = RecordFile::<Record>::adopt(area, path)? else { return Ok(()) };
            let mut outstanding: BTreeMap<u64, usize> = BTreeMap::new();
            for (index, record) in records.iter().enumerate() {
                match record {
                    Record::Held { number, .. } => outstanding.insert(*number, index),
                    Record::Gone { number } => outstanding.remove(number),
                };
            }
            for (index, record) in records.iter().enumerate() {
                if let Record::Held { number, path, text, owner: (uid, gid), mode } = record
                    && outstanding.get(number) == Some(&index)
                {
                    store(Path::new(OsStr::from_bytes(path)), text, Access { uid: *uid, gid: *gid, mode: *mode });
                }
            }
            file.discard()
        };
        let failures = area.files().unwrap_or_default().iter().filter_map(|(path, _)| replay(path).err()).collect();
        area.tidy();
        failures
    }
}
