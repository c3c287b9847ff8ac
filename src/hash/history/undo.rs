//! Bringing an earlier version back, byte for byte, as a commit like any other.

use std::path::Path;
use std::sync::Arc;

use super::{Timeline, WRITE, closed_folder, require};
use crate::error::{Error, ErrorKind, InFile, Result};
use crate::format::{Bytes, Document};
use crate::hash::contents::{Contents, Version};
use crate::hash::state::Hash;

impl Timeline<'_> {
    /// Restores version `to`, or else the last one that differs from the file and can be read.
    pub fn undo(&self, to: Option<u64>) -> Result<()> {
        require(self.rights, self.access, WRITE).and_then(|()| self.restore(to)).in_file(&self.path)
    }

    fn restore(&self, to: Option<u64>) -> Result<()> {
        let services = &self.hashes.services;
        if services.settings.read_only {
            return Err(Error::new(ErrorKind::ReadOnly, "the mount is read-only"));
        }
        if services.store.stat(&self.path)?.is_none() {
            let wanted = self.choose(to, None)?;
            self.hashes.check_new_file(&self.path, &self.codec, wanted.bytes())?;
            self.make_way(self.path.parent().unwrap_or(Path::new("")))?;
            return self.hashes.create(&self.path, &self.codec, wanted.bytes(), self.access).map(drop);
        }
        let hash = self.hashes.open(&self.path, &self.codec)?;
        hash.check_writable()?;
        hash.catch_up()?;
        let present = hash.loaded_state()?.stored.as_ref().map(|stored| stored.bytes.clone());
        let wanted = self.choose(to, present.as_ref())?;
        hash.keep_corrupt_file()?;
        hash.replace_version(present.as_ref(), &wanted)
    }

    /// Checks that a file may be added to `folder`, and makes that again if it is gone too.
    fn make_way(&self, folder: &Path) -> Result<()> {
        let services = &self.hashes.services;
        if let Some(found) = services.store.stat(folder)? {
            return require(self.rights, found.access, WRITE);
        }
        let Some((root, above)) = services.store.local_folder().zip(folder.parent()) else { return Ok(()) };
        self.make_way(above)?;
        services.store.make_folder(folder, closed_folder().mode)?;
        // Only root can give it away, and any other daemon owns the file as well.
        let _ = std::os::unix::fs::lchown(root.join(folder), Some(self.access.uid), Some(self.access.gid));
        let warning = "the folder was made again, for its owner alone; chmod it to let others in";
        services.reports.warn(folder, warning, self.access.uid, false);
        Ok(())
    }

    fn choose(&self, to: Option<u64>, present: Option<&Bytes>) -> Result<Arc<dyn Document>> {
        let open = |bytes: Bytes| self.codec.open(bytes, &self.hashes.services.settings.keyring);
        if let Some(number) = to {
            return match self.versions.iter().find(|version| version.number == number) {
                Some(version) if version.exists => open(self.bytes(version)?),
                Some(_) => Err(Error::invalid(format!("version {number} is its removal; choose one that holds data"))),
                None => Err(Error::invalid(format!("has no version {number}; `persistfs history` lists them"))),
            };
        }
        for version in self.versions.iter().filter(|version| version.exists) {
            let bytes = self.bytes(version)?;
            match (Some(&bytes) != present).then(|| open(bytes)) {
                Some(Err(error)) if error.kind() == ErrorKind::Invalid => {}
                Some(opened) => return opened,
                None => {}
            }
        }
        Err(Error::invalid("has no earlier version"))
    }
}

impl Hash {
    /// Commits `wanted`, in every mode, unless that would drop a change that its chooser has not seen.
    fn replace_version(&self, seen: Option<&Bytes>, wanted: &Arc<dyn Document>) -> Result<()> {
        let (author, wanted) = (self.services.author(), Version::new(wanted.clone()));
        self.commit_with(&|now| {
            if now.contents.as_ref().is_some_and(|contents| contents.uncommitted > 0) {
                let cause = "has uncommitted changes; commit them with sync, or drop them with `persistfs rollback`";
                return Err(Error::new(ErrorKind::Os(libc::EBUSY), cause));
            }
            let is_as_seen = self.state.lock().stored.as_ref().map(|stored| &stored.bytes) == seen;
            let is_untouched =
                |contents: &Contents| contents.staged.is_none() && contents.current.is_identical(&contents.base.value);
            if !is_as_seen || !now.contents.as_ref().is_none_or(is_untouched) {
                return Err(Error::new(ErrorKind::Locked, "it was changed meanwhile; look at its history again"));
            }
            Ok(Contents { is_verbatim: true, ..Contents::clean(wanted.clone()) }.by(author.as_ref()))
        })
    }
}
