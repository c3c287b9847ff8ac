//! Telling the store's `Archive` of each version. History never holds up a change: what cannot be
//! recorded is a warning.

use std::path::Path;
use std::time::SystemTime;

use crate::error::Error;
use crate::format::Codec;
use crate::hash::contents::Contents;
use crate::hash::state::Services;
use crate::requester::Author;
use crate::store::Stored;
use crate::store::archive::{Action, Note, Recording};
use crate::value::{Delta, ListChange, MapChange, Value, diff};

/// A change that is about to be made. It is recorded only if `finish` is called.
pub(in crate::hash) struct Announced<'a> {
    services: &'a Services,
    path: &'a Path,
    recording: Option<Box<dyn Recording + 'a>>,
}

impl Services {
    /// Who the current thread works for, if anyone will want to know.
    pub(in crate::hash) fn author(&self) -> Option<Author> {
        self.archive.as_ref().map(|_| Author::current())
    }

    /// Records the file as it was just found, if another program has made it so.
    pub(in crate::hash) fn observe_file(&self, path: &Path, codec: &Codec, found: Option<&Stored>) {
        if let Some(archive) = self.archive.as_ref().filter(|_| self.keeps_copies())
            && let Err(error) = archive.observe(path, &codec.to_record(), found)
        {
            self.warn_unrecorded(path, &error);
        }
    }

    pub(in crate::hash) fn keeps_copies(&self) -> bool {
        self.archive.is_some() && self.store.local_folder().is_some() && !self.settings.read_only
    }

    /// The same for a file that nobody has read.
    pub(in crate::hash) fn load_and_observe(&self, path: &Path, codec: &Codec) {
        if self.keeps_copies()
            && let Ok(found) = self.store.load(path)
        {
            self.observe_file(path, codec, found.as_ref());
        }
    }

    /// Says that the change which was last observed is the current requester's.
    pub(in crate::hash) fn name_author(&self, path: &Path) {
        if let Some(Err(error)) = self.archive.as_ref().map(|archive| archive.name_author(path, Author::current())) {
            self.warn_unrecorded(path, &error);
        }
    }

    /// For making, removing or renaming a file, or renaming a folder, which has no codec.
    pub(in crate::hash) fn announce<'a>(
        &'a self,
        path: &'a Path,
        codec: Option<&Codec>,
        action: Action<'_>,
    ) -> Announced<'a> {
        let (format, is_removal) = (codec.map(Codec::to_record), matches!(action, Action::Remove(_)));
        self.begin(path, action, || {
            Note::new(SystemTime::now(), vec![Author::current()], format.unwrap_or_default(), is_removal)
        })
    }

    /// For replacing `old` with `contents`, which come out as `new`.
    pub(in crate::hash) fn announce_commit<'a>(
        &'a self,
        (path, codec): (&'a Path, &Codec),
        old: Option<&Stored>,
        contents: &Contents,
        new: &Value,
    ) -> Announced<'a> {
        self.begin(path, Action::Write(old), || {
            let is_removal =
                !contents.is_verbatim && diff(&contents.base.value, new).is_some_and(|delta| only_removes(&delta));
            // A dead daemon's journal does not say whose its changes were.
            let authors = if contents.authors.is_empty() { vec![Author::current()] } else { contents.authors.clone() };
            Note::new(SystemTime::now(), authors, codec.to_record(), is_removal)
        })
    }

    fn begin<'a>(&'a self, path: &'a Path, action: Action<'_>, note: impl FnOnce() -> Note) -> Announced<'a> {
        let begun = self.archive.as_ref().map(|archive| archive.begin(path, action, note()));
        let recording = begun.and_then(|begun| begun.inspect_err(|error| self.warn_unrecorded(path, error)).ok());
        Announced { services: self, path, recording }
    }

    fn warn_unrecorded(&self, path: &Path, error: &Error) {
        self.reports.warn(path, format!("a version is missing from its history: {error}"), 0, false);
    }
}

impl Announced<'_> {
    pub fn finish(self, written: Option<&Stored>) {
        if let Some(Err(error)) = self.recording.map(|recording| recording.finish(written)) {
            self.services.warn_unrecorded(self.path, &error);
        }
    }
}

fn only_removes(delta: &Delta) -> bool {
    match delta {
        Delta::Replace(_) => false,
        Delta::Map(changes) => changes.iter().all(|change| match change {
            MapChange::Edit { delta, .. } => only_removes(delta),
            other => matches!(other, MapChange::Remove { .. }),
        }),
        Delta::List(changes) => changes.iter().all(|change| match change {
            ListChange::Edit { delta, .. } => only_removes(delta),
            other => matches!(other, ListChange::Remove { .. }),
        }),
    }
}
