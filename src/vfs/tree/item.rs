//! `Item`: what a name in the mount stands for. A kind implements what it can do, and the defaults
//! refuse the rest.

use std::any::Any;
use std::ffi::{OsStr, OsString};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::attributes::{AttributeChange, Attributes, Kind};
use super::labels::{Labels, Predecessor};
use super::place::Place;
use super::stream::Stream;
use crate::error::{Error, ErrorKind, Result};
use crate::format::Codec;
use crate::hash::Content;
use crate::store::{Access, Hold};
use crate::value::KeyPath;
use crate::vfs::caller::Caller;

pub type SharedItem = Arc<dyn Item>;
pub type Names = Vec<(OsString, Kind)>;

/// How an item is read and written.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Style {
    Directory,
    /// It is read as one version, and saved whole.
    Whole,
    /// It is read and written in pieces.
    Stream,
    /// A stream of which each open gives other content, which no page cache can stand for.
    Snapshot,
}

/// What an item is to the one that has its name at a later time.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Likeness {
    Same,
    /// To programs it is the same file, but it is reached in another way.
    Continued,
    Other,
}

/// What a lock on an item keeps others from locking.
#[derive(Clone, PartialEq, Eq, Hash)]
pub enum LockSubject {
    /// The `FILE.lock` of this file of the store.
    BackingFile(PathBuf),
    /// A value, by its hash's id, in whatever format it is shown.
    Place(u64, KeyPath),
    /// A name in the store, on this mount only.
    Path(PathBuf),
}

pub enum Special<'a> {
    Symlink(&'a Path),
    /// To this path in the store.
    HardLink(&'a Path),
    /// With the mode of `mknod`.
    Node(u32),
}

/// A whole text on its way to an item.
pub struct Save<'a> {
    pub text: &'a [u8],
    /// Set if all that the writer did was to append this part, which goes after whatever is there by now.
    pub appended: Option<&'a [u8]>,
    pub labels: &'a Labels,
    /// For a file that the save makes.
    pub access: Access,
    pub writer: Caller,
}

/// Where one writer's saves go. It remembers what that writer started from.
pub trait Destination: Send {
    /// Gives the item that the name has from now on, if saving made another.
    fn save(&mut self, save: &Save<'_>) -> Result<Option<SharedItem>>;
}

/// A destination that needs only its item.
impl<F: FnMut(&Save<'_>) -> Result<Option<SharedItem>> + Send> Destination for F {
    fn save(&mut self, save: &Save<'_>) -> Result<Option<SharedItem>> {
        self(save)
    }
}

pub trait Item: Any + Send + Sync {
    fn style(&self) -> Style;

    fn likeness(&self, later: &dyn Item) -> Likeness;

    /// Fails with `NotFound` if the item is gone or is yet to be made.
    fn attributes(&self, caller: Caller) -> Result<Attributes>;

    /// As `attributes`, but perhaps without the content, which `stat` does not need.
    fn outline(&self, caller: Caller) -> Result<Attributes> {
        self.attributes(caller)
    }

    /// The owner and mode alone, for an item whose other attributes cost much.
    fn access(&self) -> Option<Access> {
        None
    }

    /// Whether what is written to it or in it must stay off the disk.
    fn is_secret(&self) -> bool {
        false
    }

    /// Whether a refused text is work that someone could not simply do again.
    fn keeps_refused_text(&self) -> bool {
        true
    }

    fn place(&self) -> Option<&Place> {
        None
    }

    /// The hash's file in the store, whose lock a change needs.
    fn backing_file(&self) -> Option<PathBuf> {
        self.place().map(|place| place.hash.path())
    }

    /// The path in the store, if a rename there can move or replace the item.
    fn stored_path(&self) -> Option<PathBuf> {
        None
    }

    /// `None` leaves it to the open file.
    fn lock_subject(&self) -> Option<LockSubject> {
        // A whole hash goes by its file, which may have been locked before its first save.
        let of_place = |place: &Place| match place.is_top() {
            true => LockSubject::Path(place.hash.path()),
            false => LockSubject::Place(place.hash.id(), place.path.clone()),
        };
        self.place().map(of_place).or_else(|| self.stored_path().map(LockSubject::Path))
    }

    // Directories

    fn child(&self, _name: &OsStr) -> Result<Option<SharedItem>> {
        if self.style() == Style::Directory { Ok(None) } else { Err(ErrorKind::NotDirectory.into()) }
    }

    /// As `child`, without looking for changes that have not been reported yet.
    fn known_child(&self, name: &OsStr) -> Result<Option<SharedItem>> {
        self.child(name)
    }

    /// What a file would be that is made under a name which has no `child`.
    fn new_child(&self, _name: &OsStr) -> Result<SharedItem> {
        Err(ErrorKind::NotPermitted.into())
    }

    /// The lock file that an open without `O_EXCL` makes under this name, if it is the name of one.
    fn new_lock_file(&self, _name: &OsStr) -> Option<SharedItem> {
        None
    }

    fn children(&self) -> Result<Names> {
        Err(ErrorKind::NotDirectory.into())
    }

    /// Whether a change is reported whenever this name comes to mean something else.
    fn is_name_stable(&self, _name: &OsStr) -> bool {
        true
    }

    /// Whether it has so many views that a request for each would make `ls -l` slow.
    fn is_crowded(&self) -> bool {
        false
    }

    fn make_directory(&self, _name: &OsStr, _new: &NewDirectory) -> Result<()> {
        Err(ErrorKind::NotPermitted.into())
    }

    // Files

    /// All of the file as one version, or why it cannot be read.
    fn content(&self, caller: Caller) -> Result<Content> {
        self.attributes(caller)?.content.ok_or_else(|| ErrorKind::NotPermitted.into())
    }

    /// The format of its text, if it has one.
    fn codec(&self) -> Option<&Codec> {
        None
    }

    /// For the styles `Stream` and `Snapshot`. `Stale` means that the name now has another file.
    fn open_stream(&self, _flags: i32, _caller: Caller) -> Result<Box<dyn Stream>> {
        Err(ErrorKind::NotPermitted.into())
    }

    /// Whether each writer should get an inode of its own. The kernel lets one write at a time into an
    /// inode, and passing that turn from one process to the next costs more than the write.
    fn keeps_writers_apart(&self) -> bool {
        false
    }

    /// An item that stays this very file, even if another takes its name.
    fn held(&self) -> Option<SharedItem> {
        None
    }

    /// Makes a file that exists from its open on, and gives it. The others come with their first save.
    fn create(&self, _access: Access, _flags: i32) -> Result<Option<Created>> {
        Ok(None)
    }

    /// For `O_EXCL` on a file that comes with its first save: fails with `Exists` if another machine has
    /// made it or is making it. Shells report an error from open, but not one from close.
    fn claim(&self) -> Result<Option<Hold>> {
        Ok(None)
    }

    fn make_special(&self, _special: &Special<'_>, _caller: Caller) -> Result<()> {
        Err(Error::new(ErrorKind::NotPermitted, "hashes and logs cannot be or hold links and devices"))
    }

    fn link_target(&self) -> Result<OsString> {
        Err(ErrorKind::Invalid.into())
    }

    fn destination(self: Arc<Self>) -> Result<Box<dyn Destination>> {
        Err(if self.style() == Style::Directory { ErrorKind::IsDirectory } else { ErrorKind::Denied }.into())
    }

    // Both

    /// A directory goes only if it is empty.
    fn remove(&self) -> Result<()> {
        Err(ErrorKind::NotPermitted.into())
    }

    /// Asked of both ends of a rename.
    fn check_may_be_renamed(&self) -> Result<()> {
        Ok(())
    }

    /// Makes durable what has taken effect.
    fn sync(&self) -> Result<()> {
        self.place().map_or(Ok(()), |place| place.hash.commit())
    }

    /// All but the size. Items without a mode and owner of their own ignore it.
    fn change_attributes(&self, _change: &AttributeChange) -> Result<()> {
        Ok(())
    }

    fn extended_attribute(&self, _name: &str) -> Result<Option<Vec<u8>>> {
        Ok(None)
    }

    fn extended_attribute_names(&self) -> Result<Vec<Vec<u8>>> {
        Ok(Vec::new())
    }

    /// `value` is `None` to remove the attribute.
    fn set_extended_attribute(&self, _name: &str, value: Option<&[u8]>, _flags: i32) -> Result<()> {
        Err(no_such_attribute(value))
    }
}

pub struct Created {
    pub item: SharedItem,
    /// Its maker may use it whatever its mode, so it may come open.
    pub stream: Option<Box<dyn Stream>>,
}

pub struct NewDirectory {
    pub access: Access,
    /// A file of this name was unlinked, but is still in the data.
    pub replaces_file: bool,
    pub predecessor: Option<Predecessor>,
}

pub fn no_such_attribute(value: Option<&[u8]>) -> Error {
    if value.is_some() { ErrorKind::Unsupported } else { ErrorKind::NoAttribute }.into()
}

impl Likeness {
    pub fn same_if(is_same: bool) -> Self {
        if is_same { Self::Same } else { Self::Other }
    }
}

impl dyn Item {
    pub fn as_kind<T: Item>(&self) -> Option<&T> {
        (self as &dyn Any).downcast_ref()
    }

    pub fn is<T: Item>(&self) -> bool {
        self.as_kind::<T>().is_some()
    }

    pub fn is_directory(&self) -> bool {
        self.style() == Style::Directory
    }

    /// Saves a text that has no draft, and gives the item that the name has then.
    pub fn save(self: Arc<Self>, save: &Save<'_>) -> Result<SharedItem> {
        Ok(self.clone().destination()?.save(save)?.unwrap_or(self))
    }

    /// Where what is written to this name goes, whether or not it exists.
    pub fn child_or_new(&self, name: &OsStr) -> Result<SharedItem> {
        self.child(name)?.map_or_else(|| self.new_child(name), Ok)
    }
}
