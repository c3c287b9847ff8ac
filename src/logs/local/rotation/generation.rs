//! `Generation`: a log's current file, or a file that is named like one of its rotated files.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::tag::Tag;
use crate::logs::local::file::stamp::{Stamp, Time};

/// The same for files that one rotator's settings would name. It is stored in positions, and never 0.
pub type Scheme = u64;

/// What a name says about its file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Claim {
    /// `app-2.log` is as likely another program's log.
    Weak,
    /// `app.2.log` and `app-20260131.log` are what rotators make, but may be logs of their own.
    Strong,
    /// As `Strong`, in a folder that the user named.
    Declared,
    /// `app.log.2` and `app.log-20260131` are nothing else.
    Certain,
    /// `app.log.tmp` is on its way to another name.
    InTransit,
}

#[derive(Debug)]
pub struct Name {
    pub tag: Tag,
    pub scheme: Scheme,
    pub claim: Claim,
    /// The extension of a compressed file.
    pub compression: Option<&'static str>,
}

#[derive(Clone, Debug)]
pub struct Generation {
    pub path: PathBuf,
    /// `None` for the current file.
    pub name: Option<Arc<Name>>,
    pub stamp: Stamp,
}

impl Generation {
    pub fn is_current(&self) -> bool {
        self.name.is_none()
    }

    pub fn compression(&self) -> Option<&'static str> {
        self.name.as_ref()?.compression
    }

    pub fn is_plain(&self) -> bool {
        self.compression().is_none()
    }

    pub fn claim(&self) -> Claim {
        self.name.as_ref().map_or(Claim::Certain, |name| name.claim)
    }

    /// 0 for the current file.
    pub fn scheme(&self) -> Scheme {
        self.name.as_ref().map_or(0, |name| name.scheme)
    }

    pub fn number(&self) -> Option<u64> {
        self.name.as_ref()?.tag.number()
    }

    pub fn is_made_since(&self, time: Time) -> bool {
        let made = if self.stamp.id.born == 0 { self.stamp.modified } else { self.stamp.id.born };
        self.stamp.modified >= time && made > time
    }

    /// Whether the rotator made this file to follow `linked`, which the log's link leads to.
    pub fn is_next_after(&self, linked: &Self) -> bool {
        // A ring of numbers uses its files again, so there a later birth says little.
        let written_after = if linked.number().is_some() { linked.stamp.modified + 1 } else { linked.stamp.id.born };
        self.scheme() == linked.scheme()
            && self.is_plain()
            && self.stamp.id.born > linked.stamp.id.born
            && self.stamp.modified >= written_after
    }

    /// Its path before it was compressed.
    pub fn plain_path(&self) -> PathBuf {
        if self.is_plain() { self.path.clone() } else { self.path.with_extension("") }
    }
}

pub fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."))
}
