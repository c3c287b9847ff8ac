//! What `persistfs status` and `unmount` read from the daemon.

use std::collections::VecDeque;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::error::Error;
use crate::format::Codec;
use crate::hash::{CommitMode, Hash, Report};
use crate::store::EntryKind;
use crate::vfs::tree::catalog::{Class, codec_of_new_hash, is_verbatim};
use crate::vfs::tree::context::Context;

const WHOLE_STORE: Survey = Survey { most_names: usize::MAX, head_bytes: 4 << 20, opens_all: true };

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
    #[serde(default)]
    pub guessed_encodings: Vec<GuessedEncoding>,
}

/// A file whose text is not Unicode, and for which no `--encoding` was given.
#[derive(Serialize, Deserialize)]
pub struct GuessedEncoding {
    pub file: String,
    pub message: String,
}

#[derive(Serialize, Deserialize)]
pub struct HashStatus {
    pub file: String,
    /// As an extension, such as `ini.gz`.
    pub format: String,
    /// Such as `php-ini.gz`, where that says more.
    #[serde(default)]
    pub dialect: Option<String>,
    pub size: u64,
    pub uncommitted: usize,
    /// By this mount, in RFC 3339.
    pub last_commit: Option<String>,
    /// Why the changes cannot be committed.
    pub commit_error: Option<String>,
    /// Why the file cannot be read.
    pub read_error: Option<String>,
    /// How it breaks its schema.
    #[serde(default)]
    pub violations: Vec<String>,
}

#[derive(Serialize, Deserialize)]
pub struct ClientStatus {
    pub log: String,
    pub client: String,
    /// In bytes.
    pub lag: Option<u64>,
    pub error: Option<String>,
}

pub fn daemon_status(context: &Context) -> DaemonStatus {
    let changed = context.hashes.under(Path::new("")).into_iter().filter(|hash| hash.summary().uncommitted > 0);
    let mut uncommitted: Vec<String> = changed.map(|hash| hash.path().display().to_string()).collect();
    uncommitted.sort();
    let settings = &context.options.settings;
    DaemonStatus {
        pid: std::process::id(),
        store: context.location(),
        commit: settings.commit,
        read_only: settings.read_only,
        trouble: [context.store.trouble(), log_trouble(context)]
            .into_iter()
            .flatten()
            .reduce(|one, other| format!("{one}; {other}")),
        uncommitted,
    }
}

fn log_trouble(context: &Context) -> Option<String> {
    context.shared_logs.as_ref()?.store.trouble()
}

pub fn status(context: &Context) -> Status {
    let (mut hashes, mut clients) = (Vec::new(), Vec::new());
    for (path, class) in context.walk(Path::new("")) {
        match class {
            Class::Hash(codec) => hashes.push(hash_status(context, &path, &codec)),
            Class::Ordinary => {
                let has_schemas = !context.options.settings.schemas.is_empty();
                let guarded = || {
                    has_schemas
                        .then(|| context.config_codec(&path))
                        .flatten()
                        .filter(|codec| context.hashes.has_schema(&path, codec))
                };
                let codec = context.hashes.get(&path).map(|hash| hash.codec().clone()).or_else(guarded);
                hashes.extend(codec.map(|codec| hash_status(context, &path, &codec)));
            }
            // Each log would wait for a timeout.
            Class::Log if log_trouble(context).is_some() => {}
            Class::Log => clients.extend(client_statuses(context, &path)),
            Class::Folder | Class::Lock => {}
        }
    }
    // Changes can outlive their file.
    let is_unlisted =
        |hash: &Arc<Hash>| hash.summary().uncommitted > 0 && !matches!(context.store.stat(&hash.path()), Ok(Some(_)));
    let unlisted = context.hashes.under(Path::new("")).into_iter().filter(is_unlisted);
    hashes.extend(unlisted.map(|hash| hash_status(context, &hash.path(), hash.codec())));
    hashes.sort_by(|one, other| one.file.cmp(&other.file));
    let daemon = daemon_status(context);
    let ok = daemon.trouble.is_none() && hashes.iter().all(|hash| hash.commit_error.is_none());
    Status {
        ok,
        daemon,
        hashes,
        clients,
        errors: context.reports.visible_to(0),
        guessed_encodings: guessed_encodings(context, WHOLE_STORE),
    }
}

/// How much of the store a search for guessed encodings reads.
#[derive(Clone, Copy)]
pub struct Survey {
    pub most_names: usize,
    pub head_bytes: usize,
    /// Whether to open the files whose extension alone makes them hashes, as a listing never does.
    pub opens_all: bool,
}

/// The files among the first so many names from the top of the store down, and whether those were all.
/// It uses no catalog, which would have every folder watched.
fn first_files(context: &Context, most_names: usize) -> (Vec<PathBuf>, bool) {
    let (rules, mut files, mut folders) = (context.rules(), Vec::new(), VecDeque::from([PathBuf::new()]));
    let mut names_left = most_names;
    while let Some(folder) = folders.pop_front().filter(|_| names_left > 0) {
        let entries = rules.store.list(&folder).unwrap_or_default().into_iter();
        for entry in entries.filter(|entry| rules.admit(&folder, &entry.name)).take(names_left) {
            let path = folder.join(&entry.name);
            names_left -= 1;
            if entry.kind == EntryKind::Folder && !is_verbatim(&path) {
                folders.push_back(path);
            } else if entry.kind == EntryKind::File {
                files.push(path);
            }
        }
    }
    (files, names_left > 0)
}

pub fn guessed_encodings(
    context: &Context,
    Survey { most_names, head_bytes, opens_all }: Survey,
) -> Vec<GuessedEncoding> {
    let (rules, mut found) = (context.rules(), Vec::new());
    let is_skipped = |name: &str| crate::logs::is_log_name(name) || !opens_all && codec_of_new_hash(name).is_some();
    for path in first_files(context, most_names).0 {
        if !path.file_name().and_then(|name| name.to_str()).is_some_and(is_skipped) {
            let head = |length: usize| rules.store.head(&path, length.min(head_bytes)).unwrap_or_default();
            let doubt =
                rules.recogniser.encoding_doubt(&rules.full_path(&path), head, || rules.load(&path), rules.keyring);
            found.extend(doubt.map(|message| GuessedEncoding { file: path.display().to_string(), message }));
        }
    }
    found.sort_by(|one, other| one.file.cmp(&other.file));
    found
}

/// The globs of `--schema` that match no file. In a store of more names, none is known to.
pub fn unmatched_schemas(context: &Context, most_names: usize) -> Vec<String> {
    let schemas = &context.options.settings.schemas;
    match (!schemas.is_empty()).then(|| first_files(context, most_names)) {
        Some((files, true)) => schemas.unmatched(files.iter().map(|file| context.rules().full_path(file))),
        _ => Vec::new(),
    }
}

fn hash_status(context: &Context, path: &Path, codec: &Codec) -> HashStatus {
    let violations = context.hashes.violations(path, codec).iter().map(Error::to_string).collect();
    let summary = context.hashes.get(path).map(|hash| hash.summary()).unwrap_or_default();
    let is_stuck = summary.uncommitted > 0;
    HashStatus {
        file: path.display().to_string(),
        format: codec.to_extension(),
        dialect: Some(codec.to_string()).filter(|dialect| *dialect != codec.to_extension()),
        size: context.store.stat(path).ok().flatten().map_or(0, |meta| meta.size),
        uncommitted: summary.uncommitted,
        last_commit: summary.last_commit.map(|time| humantime::format_rfc3339_seconds(time).to_string()),
        commit_error: summary
            .commit_failure
            .or(summary.fault.clone())
            .filter(|_| is_stuck)
            .map(|error| error.to_string()),
        read_error: summary.fault.map(|error| error.to_string()),
        violations,
    }
}

fn client_statuses(context: &Context, path: &Path) -> Vec<ClientStatus> {
    let Some(log) = context.logs.as_ref().map(|logs| logs.get(path)) else { return Vec::new() };
    let status = |client: String| {
        let lag = log.lag(&client);
        let error = lag.as_ref().err().map(Error::to_string);
        ClientStatus { log: path.display().to_string(), client, error, lag: lag.ok() }
    };
    log.stored().clients().unwrap_or_default().into_iter().map(status).collect()
}
