//! `Target`: what a name in the mount stands for.

use std::path::PathBuf;
use std::sync::Arc;

use super::control::ControlFile;
use super::logs::LogFile;
use super::scratch::Scratch;
use crate::format::Codec;
use crate::hash::Hash;
use crate::value::{KeyPath, Step};

/// A value in a hash.
#[derive(Clone)]
pub struct Place {
    pub hash: Arc<Hash>,
    pub path: KeyPath,
}

#[derive(Clone, PartialEq)]
pub enum Target {
    Folder(PathBuf),
    /// An ordinary local file, symlink or device, with its real inode number (0 if yet to be made).
    Plain(PathBuf, u64),
    /// An ordinary file of a store that only loads and replaces whole files.
    Whole(PathBuf),
    /// A map or list, or the top of a hash whatever its type.
    Dir(Place),
    /// A scalar, or a key that is yet to be made.
    Key(Place),
    View(Place, Codec),
    /// A hash's file that is being written for the first time.
    NewHash(PathBuf, Codec),
    Scratch(Arc<Scratch>),
    Log(LogFile),
    Control(ControlFile),
}

impl Place {
    pub fn top(hash: Arc<Hash>) -> Self {
        Self { hash, path: Vec::new() }
    }

    pub fn child(&self, step: Step) -> Self {
        Self { hash: self.hash.clone(), path: [self.path.as_slice(), &[step]].concat() }
    }

    pub fn is_in_same_hash(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.hash, &other.hash)
    }
}

impl PartialEq for Place {
    fn eq(&self, other: &Self) -> bool {
        self.is_in_same_hash(other) && self.path == other.path
    }
}

impl Target {
    pub fn place(&self) -> Option<&Place> {
        match self {
            Self::Dir(place) | Self::Key(place) | Self::View(place, _) => Some(place),
            _ => None,
        }
    }

    /// The hash, if this is its directory or the view of its own bytes.
    pub fn whole_hash(&self) -> Option<&Arc<Hash>> {
        match self {
            Self::Dir(place) if place.path.is_empty() => Some(&place.hash),
            Self::View(place, codec) if place.hash.is_own_view(&place.path, codec) => Some(&place.hash),
            _ => None,
        }
    }

    /// Whether each open gives other content, which the inode's page cache and size cannot stand for.
    pub fn is_snapshot(&self) -> bool {
        matches!(self, Self::Log(file) if file.is_snapshot())
    }

    pub fn is_directory(&self) -> bool {
        match self {
            Self::Folder(_) | Self::Dir(_) | Self::Control(ControlFile::Folder) => true,
            Self::Log(file) => file.is_directory(),
            _ => false,
        }
    }
}
