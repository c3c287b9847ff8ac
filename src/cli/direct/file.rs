//! `HashFile`: one file as a `Hash`, wherever it is: on disk, in etcd, in a mount or on a stream.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use rustix::fs::Mode;
use rustix::process::{getegid, geteuid, umask};

use super::attributes;
use super::failure::{Failure, Outcome};
use super::memory_store::MemoryStore;
use super::mounts::Mounts;
use crate::cli::formats::FormatArgs;
use crate::cli::secrets::SecretArgs;
use crate::cli::{complain, convert, mount, print};
use crate::error::{Error, ErrorKind, InFile, Result};
use crate::format::json::Json;
use crate::format::{Bytes, Codec, Keyring};
use crate::hash::{CommitMode, Hash, Hashes, Reports, Settings};
use crate::store::etcd_flags::{self, EtcdOptions};
use crate::store::local::LocalStore;
use crate::store::{Access, Lock, Store};
use crate::value::{Op, Step, Value};

/// What a stream may be when its start does not tell. YAML is last, as most text is valid YAML.
const GUESSED_FORMATS: [&str; 3] = ["json", "toml", "yaml"];

type Plan<'a> = &'a (dyn Fn(&Value) -> Outcome<Value> + Sync);

#[derive(clap::Args)]
pub(super) struct FileArgs {
    /// How long to wait for another program's FILE.lock; 0 fails at once
    #[arg(long, value_name = "TIME", default_value = "10s", value_parser = mount::parse_time)]
    lock_timeout: Duration,
    #[command(flatten)]
    formats: FormatArgs,
    #[command(flatten)]
    secrets: SecretArgs,
    #[command(flatten, next_help_heading = "etcd")]
    etcd: EtcdOptions,
}

/// What is left to do once the store has the new version.
enum Delivery {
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
struct Place {
    store: Arc<dyn Store>,
    path: PathBuf,
    /// What messages call it.
    label: PathBuf,
    is_stream: bool,
    delivery: Delivery,
}

pub(super) struct HashFile {
    place: Place,
    codec: Codec,
    keyring: Keyring,
    hashes: Hashes,
    reports: Arc<Reports>,
    /// `None` if the file is yet to be made.
    hash: Option<Arc<Hash>>,
    new_access: Access,
}

pub(super) fn is_standard(name: &Path) -> bool {
    name.as_os_str() == "-"
}

fn as_url(name: &Path) -> Option<&str> {
    name.to_str().filter(|name| etcd_flags::is_url(name))
}

pub(super) fn is_path(name: &Path) -> bool {
    !is_standard(name) && as_url(name).is_none()
}

fn own_access(mode: u32) -> Access {
    Access { uid: geteuid().as_raw(), gid: getegid().as_raw(), mode }
}

fn less_umask(mode: u32) -> u32 {
    let mask = umask(Mode::from_raw_mode(0o077));
    umask(mask);
    mode & !mask.as_raw_mode()
}

impl FileArgs {
    fn settings(&self) -> Result<Settings> {
        let keyring = self.secrets.keyring()?;
        Ok(Settings { commit: CommitMode::Close, lock_timeout: self.lock_timeout, keyring, ..Settings::default() })
    }
}

impl Place {
    fn in_memory(label: &Path, content: Option<(Bytes, u32)>, delivery: Delivery) -> Self {
        let (bytes, mode) = content.unzip();
        let store = Arc::new(MemoryStore::new(bytes, own_access(mode.unwrap_or(0o666))));
        Self { store, path: label.into(), label: label.into(), is_stream: false, delivery }
    }

    /// Reads the file once, and never looks at it again.
    fn copied(name: &Path, delivery: Delivery) -> Outcome<Self> {
        let label = if is_standard(name) { Path::new("standard input") } else { name };
        if !is_standard(name) && name.is_dir() {
            let cause = "is a directory; give a file, and then the key";
            return Err(Failure::bad_file(Error::new(ErrorKind::IsDirectory, cause).in_file(name)));
        }
        let content = convert::read(name).in_file(label).map_err(Failure::bad_file)?;
        let is_stream = is_standard(name) || !name.is_file() || name.starts_with("/dev");
        Ok(Self { is_stream, ..Self::in_memory(label, Some(content), delivery) })
    }

    #[cfg(not(feature = "etcd"))]
    fn in_etcd(url: &str, _: &FileArgs) -> Result<Self> {
        Err(Error::needs_feature(url.split_inclusive("://").next().unwrap_or_default(), "etcd"))
    }

    #[cfg(feature = "etcd")]
    fn in_etcd(url: &str, args: &FileArgs) -> Result<Self> {
        let no_file = || Error::invalid("the URL names no file; write etcd://HOST:PORT/PREFIX/FILE");
        let (prefix, file) = url.rsplit_once('/').filter(|(_, file)| !file.is_empty()).ok_or_else(no_file)?;
        let store = Arc::new(crate::store::etcd::EtcdStore::connect(prefix, &args.etcd, 0o644)?);
        Ok(Self { store, path: file.into(), label: url.into(), is_stream: false, delivery: Delivery::Nothing })
    }

    fn on_disk(name: &Path, settings: &Settings) -> Outcome<Self> {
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

    fn bytes(&self) -> Result<Option<Bytes>> {
        Ok(self.store.load(&self.path)?.map(|stored| stored.bytes))
    }

    fn codec(&self, content: &Bytes, named: Option<&Codec>, args: &FileArgs, keyring: &Keyring) -> Result<Codec> {
        let mut recogniser = args.formats.recogniser();
        named.into_iter().for_each(|codec| recogniser.add_format(None, codec.clone()));
        if let Some(codec) = recogniser.recognise(&self.label, content, keyring)? {
            return Ok(codec);
        }
        for name in GUESSED_FORMATS.iter().filter(|_| self.is_stream) {
            recogniser.add_format(None, Codec::parse(name)?);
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

impl HashFile {
    pub fn to_read(name: &Path, format: Option<&Codec>, args: &FileArgs) -> Outcome<Self> {
        let settings = args.settings()?;
        if is_path(name) && name.is_file() {
            Mounts::of(name)?.wait_for_journals(&settings).in_file(name)?;
        }
        let place = match as_url(name) {
            Some(url) => Place::in_etcd(url, args)?,
            None => Place::copied(name, Delivery::Nothing)?,
        };
        Self::open(place, format, args, settings, None)
    }

    /// With `new_mode`, a missing file is made with that mode less the umask. A change to standard
    /// input goes to standard output.
    pub fn to_change(name: &Path, format: Option<&Codec>, args: &FileArgs, new_mode: Option<u32>) -> Outcome<Self> {
        let (settings, new_mode) = (args.settings()?, new_mode.map(less_umask));
        let place = match as_url(name) {
            Some(url) => Place::in_etcd(url, args)?,
            None if is_standard(name) => Place::copied(name, Delivery::Print)?,
            None => Place::on_disk(name, &settings)?,
        };
        Self::open(place, format, args, settings, new_mode)
    }

    /// A new file that goes to standard output.
    pub fn to_print(format: Option<&Codec>, args: &FileArgs) -> Outcome<Self> {
        let place = Place::in_memory(Path::new("standard output"), None, Delivery::Print);
        Self::open(place, format.or(Some(&Codec::plain(&Json))), args, args.settings()?, Some(0o666))
    }

    fn open(
        place: Place,
        format: Option<&Codec>,
        args: &FileArgs,
        settings: Settings,
        new_mode: Option<u32>,
    ) -> Outcome<Self> {
        let bad = |error: Error| Failure::bad_file(error.in_file(&place.label));
        let content = place.bytes().map_err(bad)?;
        if content.is_none() && new_mode.is_none() {
            return Err(bad(Error::new(ErrorKind::NotFound, "there is no such file; `set --create` makes one")));
        }
        let (keyring, reports) = (settings.keyring.clone(), Arc::new(Reports::new(None)));
        let codec = place.codec(&content.clone().unwrap_or_default(), format, args, &keyring).map_err(bad)?;
        let hashes = Hashes::new(place.store.clone(), settings, reports.clone());
        let open = |content: Bytes| {
            let hash = hashes.open(&place.path, &codec)?;
            // The hash's own error advises a repair through the mount.
            hash.read(|_| ()).map_err(|error| codec.open(content, &keyring).err().unwrap_or(error))?;
            Ok(hash)
        };
        let hash = content.map(open).transpose().map_err(bad)?;
        Ok(Self { place, codec, keyring, hashes, reports, hash, new_access: own_access(new_mode.unwrap_or(0o600)) })
    }

    pub fn label(&self) -> &Path {
        &self.place.label
    }

    fn existing(&self) -> Result<&Hash> {
        self.hash.as_deref().ok_or(ErrorKind::NotFound).in_file(self.label())
    }

    pub fn value(&self) -> Result<Value> {
        self.existing()?.read(Value::clone)
    }

    pub fn view(&self, path: &[Step], codec: &Codec) -> Result<Bytes> {
        Ok(self.existing()?.view(path, codec)?.bytes.clone())
    }

    /// The widest mode for files that hold this one's data in the clear.
    pub fn mode_for_copies(&self) -> u32 {
        self.hash.as_ref().filter(|hash| !hash.is_secret()).map_or(0, |hash| hash.access_and_time().0.mode & 0o666)
            | 0o600
    }

    /// A value that was given in JSON, with its `__CLASS__` maps as a save of the JSON view takes them.
    pub fn with_objects(&self, value: &Value) -> Value {
        self.hash.as_ref().and_then(|hash| hash.with_objects(value.clone()).ok()).unwrap_or_else(|| value.clone())
    }

    /// Commits what `plan` makes of the latest value. It runs again if another writer gets in first.
    pub fn update(self, plan: impl Fn(&Value) -> Outcome<Value> + Sync) -> Outcome<()> {
        let before = matches!(self.place.delivery, Delivery::Save { .. }).then(|| self.place.bytes()).transpose()?;
        let outcome = match &self.hash {
            Some(hash) => edit(hash, &plan),
            None => self.create(&plan),
        };
        outcome.map_err(|failure| failure.in_file(self.label()))?;
        match &self.place.delivery {
            Delivery::Nothing => {}
            Delivery::Announce(mounts) => mounts.announce_change(),
            Delivery::Print => print(&self.place.bytes()?.unwrap_or_default())?,
            Delivery::Save { .. } if before == Some(self.place.bytes()?) => {}
            Delivery::Save { path, .. } => {
                let text = self.place.bytes()?.unwrap_or_default();
                let saved = convert::write(path, &text, self.new_access.mode, 0o777).in_file(self.label());
                saved.map_err(|error| error.with_advice("the mount's .persistfs/errors says why"))?;
            }
        }
        self.print_warnings();
        Ok(())
    }

    fn create(&self, plan: Plan<'_>) -> Outcome<()> {
        // Editing an empty file, unlike encoding, writes in the encoding that was asked for.
        let (empty, value) = (self.codec.open(Bytes::new(), &self.keyring)?, plan(&Value::empty_map())?);
        let text = match crate::value::diff(empty.value(), &value).filter(|_| self.codec.charset.is_some()) {
            Some(delta) => empty.edit(&delta)?.bytes().clone(),
            None => self.codec.encode(&value, &self.keyring)?.into(),
        };
        match self.hashes.create(&self.place.path, &self.codec, &text, self.new_access) {
            Err(error) if error.kind() == ErrorKind::Exists => {
                edit(&*self.hashes.open(&self.place.path, &self.codec)?, plan)
            }
            made => Ok(made.map(drop)?),
        }
    }

    pub fn print_warnings(&self) {
        self.reports.visible_to(0).iter().for_each(|report| complain(report.text()));
    }
}

fn edit(hash: &Hash, plan: Plan<'_>) -> Outcome<()> {
    // A refusal counts as an edit of nothing, so that etcd confirms the version it was based on.
    let refusal = Mutex::new(None);
    let edited = hash.edit(|old| {
        let (ops, refused) = match plan(old) {
            Ok(new) => (vec![Op::Set(Vec::new(), new)], None),
            Err(failure) => (Vec::new(), Some(failure)),
        };
        *refusal.lock() = refused;
        Ok(ops)
    });
    match edited {
        Err(error) if hash.summary().fault.is_some() => Err(Failure::bad_file(error)),
        Err(error) => Err(error.into()),
        Ok(()) => refusal.into_inner().map_or(Ok(()), Err),
    }
}
