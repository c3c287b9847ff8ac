//! `MNT/.persistfs`: the recent errors, and what `persistfs status` and `unmount` read.

use std::path::{Path, PathBuf};
use std::time::SystemTime;

use serde::{Deserialize, Serialize};

use super::catalog::Class;
use super::facts::Facts;
use super::{Caller, Vfs};
use crate::error::{Error, Result};
use crate::format::Codec;
use crate::hash::{CommitMode, Content, Hash, Report};
use crate::store::Access;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ControlFile {
    Folder,
    Errors,
    /// A `DaemonStatus`, which costs little.
    Daemon,
    /// A `Status`, for which the whole store is listed.
    Status,
}

impl ControlFile {
    pub const FILES: [(&str, Self); 3] = [("errors", Self::Errors), ("daemon", Self::Daemon), ("status", Self::Status)];

    pub fn named(name: &str) -> Option<Self> {
        Self::FILES.into_iter().find(|(own, _)| *own == name).map(|(_, file)| file)
    }
}

#[derive(Serialize, Deserialize)]
pub struct DaemonStatus {
    pub pid: u32,
    pub store: String,
    pub commit: CommitMode,
    pub read_only: bool,
    /// Why the store cannot take writes just now.
    pub trouble: Option<String>,
    /// The files that have uncommitted changes.
    pub uncommitted: Vec<String>,
}

#[derive(Serialize, Deserialize)]
pub struct Status {
    /// False when something cannot be committed.
    pub ok: bool,
    #[serde(flatten)]
    pub daemon: DaemonStatus,
    pub hashes: Vec<HashStatus>,
    pub clients: Vec<ClientStatus>,
    pub errors: Vec<Report>,
}

#[derive(Serialize, Deserialize)]
pub struct HashStatus {
    pub file: String,
    pub format: String,
    pub size: u64,
    pub uncommitted: usize,
    /// By this mount, in RFC 3339.
    pub last_commit: Option<String>,
    /// Why the changes cannot be committed.
    pub commit_error: Option<String>,
    /// Why the file cannot be read.
    pub read_error: Option<String>,
}

#[derive(Serialize, Deserialize)]
pub struct ClientStatus {
    pub log: String,
    pub client: String,
    /// In bytes.
    pub lag: Option<u64>,
    pub error: Option<String>,
}

pub fn daemon_caller() -> Caller {
    Caller {
        pid: std::process::id(),
        uid: rustix::process::geteuid().as_raw(),
        gid: rustix::process::getegid().as_raw(),
    }
}

fn as_json(value: &impl Serialize) -> Result<String> {
    serde_json::to_string_pretty(value).map(|json| json + "\n").map_err(|error| Error::invalid(error.to_string()))
}

impl Vfs {
    /// Anyone may read the errors, but sees only their own. The rest names every file.
    pub(super) fn control_facts(&self, file: ControlFile, caller: Caller) -> Result<Facts> {
        let Caller { uid, gid, .. } = daemon_caller();
        let (for_all, for_owner) = (Access { uid, gid, mode: 0o444 }, Access { uid, gid, mode: 0o400 });
        let (text, access) = match file {
            ControlFile::Folder => return Ok(Facts::directory_for(for_all, SystemTime::now())),
            ControlFile::Errors => (
                self.reports
                    .visible_to(caller.uid)
                    .iter()
                    .map(|report| format!("{} {}\n", report.time, report.text()))
                    .collect(),
                for_all,
            ),
            _ if ![0, uid].contains(&caller.uid) => (String::new(), for_owner),
            ControlFile::Daemon => (as_json(&self.daemon_status())?, for_owner),
            ControlFile::Status => (as_json(&self.status())?, for_owner),
        };
        Ok(Facts::whole(Content::new(text), access, SystemTime::now()))
    }

    fn daemon_status(&self) -> DaemonStatus {
        let changed = self.hashes.under(Path::new("")).into_iter().filter(|hash| hash.summary().uncommitted > 0);
        let mut uncommitted: Vec<String> = changed.map(|hash| hash.path().display().to_string()).collect();
        uncommitted.sort();
        let settings = &self.options.settings;
        DaemonStatus {
            pid: std::process::id(),
            store: self.location(),
            commit: settings.commit,
            read_only: settings.read_only,
            trouble: self.store.trouble(),
            uncommitted,
        }
    }

    /// The folder, file or URL that is mounted.
    pub fn location(&self) -> String {
        let location = self.store.location();
        self.options
            .only
            .as_ref()
            .map_or(location.clone(), |only| Path::new(&location).join(only).display().to_string())
    }

    fn status(&self) -> Status {
        let mut status = Status {
            ok: true,
            daemon: self.daemon_status(),
            hashes: Vec::new(),
            clients: Vec::new(),
            errors: self.reports.visible_to(0),
        };
        let mut folders = vec![PathBuf::new()];
        while let Some(folder) = folders.pop() {
            let classes = self.with_catalog(&folder, |catalog| {
                let names = catalog.file_names().into_iter();
                names
                    .filter_map(|name| Some((folder.join(&name), catalog.class(&name)?)))
                    .collect::<Vec<(PathBuf, Class)>>()
            });
            for (path, class) in classes.unwrap_or_default() {
                match class {
                    Class::Folder => folders.push(path),
                    Class::Hash(codec) => status.hashes.push(self.hash_status(&path, &codec)),
                    Class::Log => status.clients.extend(self.client_statuses(&path)),
                    Class::Plain | Class::Lock => {}
                }
            }
        }
        // Changes can outlive their file.
        let is_unlisted = |hash: &&std::sync::Arc<Hash>| {
            hash.summary().uncommitted > 0 && !matches!(self.store.stat(&hash.path()), Ok(Some(_)))
        };
        status.hashes.extend(
            self.hashes
                .under(Path::new(""))
                .iter()
                .filter(is_unlisted)
                .map(|hash| self.hash_status(&hash.path(), hash.codec())),
        );
        status.hashes.sort_by(|one, other| one.file.cmp(&other.file));
        status.ok = status.daemon.trouble.is_none() && status.hashes.iter().all(|hash| hash.commit_error.is_none());
        status
    }

    fn hash_status(&self, path: &Path, codec: &Codec) -> HashStatus {
        let summary = self.hashes.get(path).map(|hash| hash.summary()).unwrap_or_default();
        let is_stuck = summary.uncommitted > 0;
        HashStatus {
            file: path.display().to_string(),
            format: codec.to_string(),
            size: self.store.stat(path).ok().flatten().map_or(0, |meta| meta.size),
            uncommitted: summary.uncommitted,
            last_commit: summary.last_commit.map(|time| humantime::format_rfc3339_seconds(time).to_string()),
            commit_error: summary
                .commit_failure
                .or(summary.fault.clone())
                .filter(|_| is_stuck)
                .map(|error| error.to_string()),
            read_error: summary.fault.map(|error| error.to_string()),
        }
    }
}
