//! `Place`: where a command's file is, as a store and a path in it: on disk, in etcd, in a mount or on
//! a stream.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use rustix::process::{getegid, geteuid};

use super::attributes;
use super::failure::{Failure, Outcome};
use super::memory_store::MemoryStore;
use super::mounts::Mounts;
use crate::cli::formats::FormatArgs;
use crate::cli::schemas::SchemaArgs;
use crate::cli::secrets::SecretArgs;
use crate::cli::{complain, convert, mount};
use crate::error::{Error, ErrorKind, InFile, Result};
use crate::format::layer::Layer;
use crate::format::{Bytes, Codec, Keyring};
use crate::hash::{CommitMode, Settings};
use crate::schema::Schemas;
use crate::store::etcd_flags::{self, EtcdOptions};
use crate::store::local::LocalStore;
use crate::store::{Access, Lock, Store};

/// What a stream may be when its start does not tell. YAML is last, as most text is valid YAML.
const GUESSED_FORMATS: [&str; 3] = ["json", "toml", "yaml"];

#[derive(clap::Args)]
pub(super) struct FileArgs {
    /// How long to wait for another program's FILE.lock; 0 fails at once
    #[arg(long, value_name = "TIME", default_value = "10s", value_parser = mount::parse_time)]
    lock_timeout: Duration,
    #[command(flatten)]
    formats: FormatArgs,
    #[command(flatten)]
    schemas: SchemaArgs,
    #[command(flatten)]
    secrets: SecretArgs,
    #[command(flatten, next_help_heading = "etcd")]
    etcd: EtcdOptions,
}

/// What is left to do once the store has the new version.
pub(super) enum Delivery {
    Nothing,
    Announce(Mounts),
    Print,
    /// A mount makes its own commits, so the text is saved there as an editor would, under the lock.
    Save {
        path: PathBuf,
        _lock: Lock,
    },
}

/// Where a file is kept.
pub(super) struct Place {
    pub store: Arc<dyn Store>,
    pub path: PathBuf,
    /// What messages call it.
    pub label: PathBuf,
    pub is_stream: bool,
    pub delivery: Delivery,
}

pub(super) fn is_standard(name: &Path) -> bool {
    name.as_os_str() == "-"
}

pub(super) fn as_url(name: &Path) -> Option<&str> {
    name.to_str().filter(|name| etcd_flags::is_url(name))
}

pub(super) fn is_path(name: &Path) -> bool {
    !is_standard(name) && as_url(name).is_none()
}

pub(super) fn own_access(mode: u32) -> Access {
    Access { uid: geteuid().as_raw(), gid: getegid().as_raw(), mode }
}

impl FileArgs {
    pub fn settings(&self) -> Result<Settings> {
        let keyring = self.secrets.keyring()?;
        Ok(Settings { commit: CommitMode::Close, lock_timeout: self.lock_timeout, keyring, ..Settings::default() })
    }
}

impl Place {
    pub fn in_memory(label: &Path, content: Option<(Bytes, u32)>, delivery: Delivery) -> Self {
        let (bytes, mode) = content.unzip();
        let store = Arc::new(MemoryStore::new(bytes, own_access(mode.unwrap_or(0o666))));
        Self { store, path: label.into(), label: label.into(), is_stream: false, delivery }
    }

    /// Reads the file once, and never looks at it again.
    pub fn copied(name: &Path, delivery: Delivery) -> Outcome<Self> {
        let label = if is_standard(name) { Path::new("standard input") } else { name };
        if !is_standard(name) && name.is_dir() {
            let cause = "is a directory; give a file, and then the key";
            return Err(Failure::bad_file(Error::new(ErrorKind::IsDirectory, cause).in_file(name)));
        }
        let content = convert::read(name).in_file(label).map_err(Failure::bad_file)?;
        let is_descriptor = ["/dev/stdin", "/dev/fd"].iter().any(|start| name.starts_with(start));
        let is_stream = is_standard(name) || is_descriptor || !name.is_file();
        Ok(Self { is_stream, ..Self::in_memory(label, Some(content), delivery) })
    }

    #[cfg(not(feature = "etcd"))]
    pub fn in_etcd(url: &str, _: &FileArgs) -> Result<Self> {
        Err(Error::needs_feature(url.split_inclusive("://").next().unwrap_or_default(), "etcd"))
    }

    #[cfg(feature = "etcd")]
    pub fn in_etcd(url: &str, args: &FileArgs) -> Result<Self> {
        let (store, path) = crate::store::etcd::EtcdStore::connect_to_file(url, &args.etcd, 0o644)?;
        Ok(Self { store: Arc::new(store), path, label: url.into(), is_stream: false, delivery: Delivery::Nothing })
    }

    pub fn on_disk(name: &Path, settings: &Settings) -> Outcome<Self> {
        if name.metadata().is_ok_and(|metadata| !metadata.is_file()) {
            let cause = "is not a regular file, so it cannot be replaced; give a file, or - for a stream";
            return Err(Failure::bad_file(Error::invalid(cause).in_file(name)));
        }
        // A rename would replace the file whatever its mode, which the mount does not allow either.
        match rustix::fs::access(name, rustix::fs::Access::WRITE_OK) {
            Ok(()) | Err(rustix::io::Errno::NOENT | rustix::io::Errno::NOTDIR) => {}
            Err(errno) => return Err(Error::from(errno).in_file(name).into()),
        }
        let (mounts, store) = (Mounts::of(name).map_err(Failure::bad_file)?, LocalStore::new(".".into(), false, true));
        if let Some(path) = mounts.path_in_mount() {
            if path.parent().is_some_and(attributes::is_map_or_list) {
                let cause = "is inside a mounted hash; give a view of the whole hash, such as MNT/app.json";
                return Err(Error::invalid(cause).in_file(name).into());
            }
            let delivery = Delivery::Save { path: path.into(), _lock: store.lock(path, settings.lock_timeout)? };
            return if name.exists() {
                Self::copied(name, delivery)
            } else {
                Ok(Self::in_memory(name, None, delivery))
            };
        }
        mounts.wait_for_journals(settings).in_file(name)?;
        let (path, label) = (name.into(), name.into());
        Ok(Self { store: Arc::new(store), path, label, is_stream: false, delivery: Delivery::Announce(mounts) })
    }

    /// What globs and the rules on names are matched against, wherever the command was run from.
    fn full_name(&self) -> PathBuf {
        let is_local = !self.is_stream && is_path(&self.label);
        std::path::absolute(&self.label).ok().filter(|_| is_local).unwrap_or_else(|| self.label.clone())
    }

    /// A stream has no name to match, so every schema holds for it.
    pub fn schemas(&self, args: &FileArgs) -> Result<Schemas> {
        let given = args.schemas.load()?;
        let schemas = given.narrowed_to(Some(self.full_name()).filter(|_| !self.is_stream).as_deref());
        if schemas.is_empty() && !given.is_empty() {
            complain(format_args!("{}: warning: no --schema matches this file", self.label.display()));
        }
        Ok(schemas)
    }

    pub fn bytes(&self) -> Result<Option<Bytes>> {
        Ok(self.store.load(&self.path)?.map(|stored| stored.bytes))
    }

    pub fn codec(&self, content: &Bytes, named: Option<&Codec>, args: &FileArgs, keyring: &Keyring) -> Result<Codec> {
        let mut recogniser = args.formats.recogniser();
        named.into_iter().for_each(|codec| recogniser.add_format(None, codec.clone()));
        if let Some(codec) = recogniser.recognise(&self.full_name(), content, keyring)? {
            return Ok(codec);
        }
        for name in GUESSED_FORMATS.iter().filter(|_| self.is_stream) {
            let (layers, _) = Layer::unwrap_by_signature(content, keyring)?;
            recogniser.add_format(None, Codec { layers, ..Codec::parse(name)? });
            let fits = |codec: &Codec| {
                let opened = codec.open(content.clone(), keyring);
                opened.is_ok_and(|document| *name != "yaml" || document.value().is_container())
            };
            if let Some(codec) = recogniser.by_name(&self.label).filter(fits) {
                return Ok(codec);
            }
        }
        let flag = if self.is_stream { "--from FORMAT" } else { "--as 'GLOB=FORMAT'" };
        Err(Error::invalid(format!("neither name nor content tells its format; give it with {flag}")))
    }
}
