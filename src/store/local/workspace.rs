//! `Area`: a folder under `STORE/.persistfs`, such as the journals or the refused saves. The
//! folders exist only while they hold something, and the files are for their owner's eyes alone.

use std::fs::{self, DirBuilder, File};
use std::io;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use super::metadata::if_present;

pub const FOLDER_NAME: &str = ".persistfs";
pub(super) const STAGED_SUFFIX: &str = ".persistfs-tmp";

#[derive(Clone)]
pub struct Area(PathBuf);

impl Area {
    pub fn new(store: &Path, name: &str) -> Self {
        Self(store.join(FOLDER_NAME).join(name))
    }

    /// The area that a file is in.
    pub(crate) fn holding(file: &Path) -> Option<Self> {
        file.parent().map(|folder| Self(folder.to_owned()))
    }

    pub fn store(&self) -> &Path {
        self.0.ancestors().nth(2).unwrap_or(&self.0)
    }

    fn folders_outermost_first(&self) -> [&Path; 2] {
        [self.0.parent().unwrap_or(&self.0), &self.0]
    }

    /// Another user's folder, or a symlink, could lead our files astray or feed us theirs.
    fn check_ours(folder: &Path) -> io::Result<()> {
        let metadata = folder.symlink_metadata()?;
        if metadata.is_dir() && metadata.uid() == rustix::process::geteuid().as_raw() {
            return Ok(());
        }
        Err(io::Error::new(
            io::ErrorKind::PermissionDenied,
            format!("{} is not a folder of this user's", folder.display()),
        ))
    }

    pub(super) fn folder(&self) -> &Path {
        &self.0
    }

    pub(super) fn make(&self) -> io::Result<()> {
        self.folders_outermost_first().into_iter().try_for_each(|folder| {
            match DirBuilder::new().mode(0o711).create(folder) {
                Err(error) if error.kind() == io::ErrorKind::AlreadyExists => Self::check_ours(folder),
                made => made,
            }
        })
    }

    /// Fails if the folders exist and are not ours.
    pub(super) fn check(&self) -> io::Result<()> {
        if_present(self.folders_outermost_first().into_iter().try_for_each(Self::check_ours)).map(drop)
    }

    pub fn create(&self, name: &str) -> io::Result<(File, PathBuf)> {
        let path = self.0.join(name);
        let attempt = || {
            self.make()?;
            File::options().read(true).write(true).create_new(true).mode(0o600).open(&path)
        };
        // Someone may remove the folders, as empty, between our steps.
        let has_lost_race =
            |result: &io::Result<File>| matches!(result, Err(error) if error.kind() == io::ErrorKind::NotFound);
        let file = (0..20).map(|_| attempt()).find(|result| !has_lost_race(result)).unwrap_or_else(attempt);
        Ok((file.inspect_err(|_| self.tidy())?, path))
    }

    /// Oldest first, with their sizes.
    pub fn files(&self) -> io::Result<Vec<(PathBuf, u64)>> {
        let Some(entries) = if_present(self.check().and_then(|()| fs::read_dir(&self.0)))? else {
            return Ok(Vec::new());
        };
        let mut files: Vec<(PathBuf, fs::Metadata)> =
            entries.flatten().filter_map(|entry| Some((entry.path(), entry.metadata().ok()?))).collect();
        files.sort_by_key(|(path, metadata)| (metadata.modified().ok(), path.clone()));
        Ok(files.into_iter().map(|(path, metadata)| (path, metadata.len())).collect())
    }

    pub fn remove(&self, path: &Path) -> io::Result<()> {
        if_present(fs::remove_file(path))?;
        self.tidy();
        Ok(())
    }

    /// Removes the folders if they are empty.
    pub fn tidy(&self) {
        let _ = self.folders_outermost_first().into_iter().rev().try_for_each(fs::remove_dir);
    }
}

/// Whether a file of this name is ours: the workspace, or a version on its way in.
pub fn is_own_name(name: &std::ffi::OsStr) -> bool {
    name == FOLDER_NAME || name.as_encoded_bytes().ends_with(STAGED_SUFFIX.as_bytes())
}
