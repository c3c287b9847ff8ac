//! `Refusals`: gives an error that its errno alone would not explain a line in the errors file.

use std::ffi::OsStr;
use std::path::Path;
use std::sync::Arc;

use super::node::Node;
use crate::error::{Error, ErrorKind};
use crate::hash::Reports;

#[derive(Clone)]
pub struct Refusals(pub Arc<Reports>);

fn needs_no_report(error: &Error) -> bool {
    use ErrorKind::{Exists, IsDirectory, NoAttribute, NotDirectory, NotEmpty, NotFound, Stale};
    error.is_reported()
        || matches!(error.kind(), NotFound | Exists | NotEmpty | NotDirectory | IsDirectory | NoAttribute | Stale)
}

impl Refusals {
    /// Records why a request of user `uid` failed, and passes the error on.
    pub fn at(&self, node: &Node, error: Error, uid: u32) -> Error {
        if needs_no_report(&error) { error } else { self.of_text(node, error, &[], uid) }
    }

    /// The same for a name that has no node of its own.
    pub fn at_name(&self, directory: &Node, name: &OsStr, error: Error, uid: u32) -> Error {
        self.at(directory, error.in_file(directory.path().join(name)), uid)
    }

    /// Records why `text` did not take effect, and keeps a copy of it.
    pub fn of_text(&self, node: &Node, error: Error, text: &[u8], uid: u32) -> Error {
        let item = node.item();
        let text = if item.keeps_refused_text() { text } else { &[] };
        self.of_text_at(&node.path(), item.is_secret(), error, text, uid)
    }

    pub fn of_text_at(&self, path: &Path, is_secret: bool, error: Error, text: &[u8], uid: u32) -> Error {
        let error = error.in_file(path);
        self.0.refuse(&error, uid, Some((path, text)), is_secret);
        error.reported()
    }
}
