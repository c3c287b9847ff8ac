//! `HistoryFile`: how `persistfs history` and `persistfs undo` reach the daemon.
//!
//! A hash that was removed has no directory to ask, so its path is spelled out under the control
//! folder: `.persistfs/history/sub/app/.persistfs` reads as the history of `sub/app`. Every name on
//! the way exists for everyone, and the permissions are checked when the file is used.

use std::borrow::Cow;
use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::SystemTime;

use crate::error::{Error, ErrorKind, InFile, Result};
use crate::format::Codec;
use crate::hash::History;
use crate::store::Access;
use crate::store::local::workspace::FOLDER_NAME;
use crate::vfs::caller::{Caller, Credentials};
use crate::vfs::tree::attributes::Attributes;
use crate::vfs::tree::catalog::KEYS_SUFFIX;
use crate::vfs::tree::context::Context;
use crate::vfs::tree::item::{Item, Likeness, Names, SharedItem, Style};
use crate::vfs::tree::stream::{Stream, is_for_writing, part_of};

/// Setting it on a history file restores the version that it names, or else the one before.
pub const UNDO_ATTRIBUTE: &str = "user.persistfs.undo";
const WITHOUT_DIFFS: &str = "history";
const WITH_DIFFS: &str = "diffs";
const SEARCH: u32 = 1;

/// What a history file holds, as JSON: the history, or why there is none.
pub type HistoryAnswer = std::result::Result<History, String>;

#[derive(Clone)]
pub struct HistoryFile {
    context: Arc<Context>,
    top: SharedItem,
    /// In the mount, as far as it has been spelled.
    subject: PathBuf,
    with_diffs: bool,
    is_directory: bool,
}

struct OpenHistory(Vec<u8>);

/// The file that tells the history of `subject`. Both paths are from the top of the mount.
pub fn history_file(subject: &Path, with_diffs: bool) -> PathBuf {
    Path::new(FOLDER_NAME).join(if with_diffs { WITH_DIFFS } else { WITHOUT_DIFFS }).join(subject).join(FOLDER_NAME)
}

/// The kernel lets only those set an attribute who may write.
fn open_to_all() -> Access {
    Access { uid: rustix::process::geteuid().as_raw(), gid: rustix::process::getegid().as_raw(), mode: 0o666 }
}

impl HistoryFile {
    /// The directory of this name in the control folder. `top` is the top of the mount.
    pub fn directory(context: &Arc<Context>, top: &SharedItem, name: &OsStr) -> Option<SharedItem> {
        let (context, top, with_diffs) = (context.clone(), top.clone(), name == WITH_DIFFS);
        let directory = Self { context, top, subject: PathBuf::new(), with_diffs, is_directory: true };
        (with_diffs || name == WITHOUT_DIFFS).then(|| Arc::new(directory) as SharedItem)
    }

    /// The file and codec of the hash that the subject is in, or last was.
    pub fn find_hash(&self, caller: Caller) -> Result<(PathBuf, Codec)> {
        let (mut item, credentials) = (self.top.clone(), Credentials::of(caller));
        for name in &self.subject {
            if !item.is_directory() {
                break;
            }
            if !credentials.may(SEARCH, item.attributes(caller)?.access) {
                return Err(Error::new(ErrorKind::Denied, "permission denied").in_file(&self.subject));
            }
            let Some(child) = item.child(name)? else { return self.find_removed_hash() };
            let keys = || item.child(&[name, KEYS_SUFFIX.as_ref()].join(OsStr::new(""))).ok()?;
            let child = if child.place().is_some() || child.is_directory() { child } else { keys().unwrap_or(child) };
            if let Some(place) = child.place() {
                return Ok((place.hash.path(), place.hash.codec().clone()));
            }
            item = child;
        }
        let shown = if self.subject.as_os_str().is_empty() { Path::new("the mount point") } else { &self.subject };
        Err(Error::invalid("is not a hash; give a hash's directory, such as MNT/app").in_file(shown))
    }

    fn find_removed_hash(&self) -> Result<(PathBuf, Codec)> {
        let (folder, name) =
            (self.subject.parent().unwrap_or(Path::new("")), self.subject.file_name().unwrap_or_default());
        let of_keys = name.to_str().and_then(|name| name.strip_suffix(KEYS_SUFFIX)).map(OsStr::new);
        let find = |name| self.context.hashes.removed_hash(folder, name).transpose();
        let found = find(name).or_else(|| find(of_keys?)).transpose()?.filter(|(file, _)| self.context.is_shown(file));
        found.ok_or_else(|| Error::invalid("there is no such hash, and no history of one")).in_file(&self.subject)
    }

    fn history(&self, caller: Caller) -> Result<History> {
        let ((file, codec), credentials) = (self.find_hash(caller)?, Credentials::of(caller));
        let rights = |access, wanted| credentials.may(wanted, access);
        Ok(self.context.hashes.timeline(&file, &codec, &rights)?.list(self.with_diffs))
    }

    /// `hash` is what `find_hash` gave, and `version` the attribute's value.
    pub fn undo(&self, (file, codec): &(PathBuf, Codec), version: &[u8], caller: Caller) -> Result<()> {
        let parse = |text: &[u8]| std::str::from_utf8(text).ok()?.parse().ok();
        let number = Some(version).filter(|text| !text.is_empty()).map(parse);
        let number = number.map(|number| number.ok_or_else(|| Error::invalid("a version is a number"))).transpose()?;
        let credentials = Credentials::of(caller);
        self.context.hashes.timeline(file, codec, &|access, wanted| credentials.may(wanted, access))?.undo(number)?;
        // Its folders may have come back with it.
        file.ancestors().for_each(|entry| self.context.file_changed(entry, None));
        Ok(())
    }
}

impl Item for HistoryFile {
    fn style(&self) -> Style {
        if self.is_directory { Style::Directory } else { Style::Snapshot }
    }

    fn likeness(&self, later: &dyn Item) -> Likeness {
        Likeness::same_if(later.as_kind::<Self>().is_some_and(|later| later.subject == self.subject))
    }

    fn attributes(&self, _: Caller) -> Result<Attributes> {
        Ok(match self.is_directory {
            true => Attributes::directory_for(Access { mode: 0o444, ..open_to_all() }, SystemTime::now()),
            false => Attributes::file(0, open_to_all(), SystemTime::now()),
        })
    }

    fn is_secret(&self) -> bool {
        self.context.has_secrets()
    }

    fn child(&self, name: &OsStr) -> Result<Option<SharedItem>> {
        self.is_directory.then_some(()).ok_or(ErrorKind::NotDirectory)?;
        // No file of a store has this name.
        Ok(Some(Arc::new(match name == FOLDER_NAME {
            true => Self { is_directory: false, ..self.clone() },
            false => Self { subject: self.subject.join(name), ..self.clone() },
        })))
    }

    fn children(&self) -> Result<Names> {
        Ok(Names::new())
    }

    fn open_stream(&self, flags: i32, caller: Caller) -> Result<Box<dyn Stream>> {
        if is_for_writing(flags) {
            return Err(ErrorKind::NotPermitted.into());
        }
        let answer: HistoryAnswer = self.history(caller).map_err(|error| error.to_string());
        Ok(Box::new(OpenHistory(serde_json::to_vec(&answer).map_err(|error| Error::invalid(error.to_string()))?)))
    }
}

impl Stream for OpenHistory {
    fn read(&mut self, offset: u64, size: usize) -> Result<Cow<'_, [u8]>> {
        Ok(part_of(&self.0, offset, size).into())
    }

    fn write(&mut self, _: Option<u64>, _: &[u8]) -> Result<()> {
        Err(ErrorKind::NotPermitted.into())
    }

    fn truncate(&mut self, _: u64) -> Result<()> {
        Err(ErrorKind::NotPermitted.into())
    }

    fn sync(&mut self) -> Result<()> {
        Ok(())
    }

    fn attributes(&self) -> Result<Attributes> {
        Ok(Attributes::file(self.0.len() as u64, open_to_all(), SystemTime::now()))
    }

    fn measure(&mut self, attributes: &mut Attributes) -> Result<()> {
        attributes.size = self.0.len() as u64;
        Ok(())
    }
}
