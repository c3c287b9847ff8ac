//! `Change`: the one stream of news about what the mount shows. Hashes, folders, editors and saves
//! report to it, and only its `Listener` tells the kernel anything.

use std::ffi::OsString;
use std::path::Path;

use crate::hash::Touched;

/// Paths are the store's. Nodes and hashes go by their ids.
pub enum Change<'a> {
    /// Values of the hash in `file` came, went or changed.
    Values { hash: u64, file: &'a Path, touched: &'a [Touched] },
    /// The views of this hash may have other texts or names, although no value has changed.
    Views(u64),
    /// A folder's listing changed, and these names in it may now stand for something else. `entry`
    /// is the file that came or went, unless the kernel has renamed it itself.
    Names { folder: &'a Path, names: &'a [OsString], entry: Option<&'a Path> },
    /// A file's content or a folder's own attributes changed.
    Entry(&'a Path),
    /// This name is gone, though no request named it.
    NameGone(&'a Path),
    /// Anything in this folder and below may have changed.
    Everything(&'a Path),
    /// An editor's file came or went in this directory, or a name there was hidden or came back.
    Overlay(u64),
    /// A save of this node may be about to take effect, after its close has returned.
    Imminent(u64),
}

pub trait Listener: Send + Sync {
    /// Called once the change shows, before the request that made it is answered, and with no lock
    /// held but a hash's own.
    fn changed(&self, change: &Change<'_>);
}
