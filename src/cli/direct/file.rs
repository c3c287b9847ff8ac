//! `HashFile`: one file opened as a `Hash`, to be read or to be changed in one commit.

use std::path::Path;
use std::sync::Arc;

use parking_lot::Mutex;
use rustix::fs::Mode;
use rustix::process::umask;

use super::failure::{Failure, Outcome};
use super::mounts::Mounts;
use super::place::{Delivery, FileArgs, Place, as_url, is_path, is_standard, own_access};
use super::typing::Typing;
use crate::cli::{complain, convert, print};
use crate::error::{Error, ErrorKind, InFile, Result};
use crate::format::json::Json;
use crate::format::{Bytes, Codec, Keyring};
use crate::hash::{Hash, Hashes, Reports, Settings};
use crate::schema::Schema;
use crate::store::Access;
use crate::value::{Op, Step, Value, diff};

type Plan<'a> = &'a (dyn Fn(&Value) -> Outcome<Value> + Sync);

pub(super) struct HashFile {
    place: Place,
    codec: Codec,
    keyring: Keyring,
    schema: Schema,
    hashes: Hashes,
    reports: Arc<Reports>,
    /// `None` if the file is yet to be made.
    hash: Option<Arc<Hash>>,
    new_access: Access,
}

fn less_umask(mode: u32) -> u32 {
    let mask = umask(Mode::from_raw_mode(0o077));
    umask(mask);
    mode & !mask.as_raw_mode()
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
        let place = Place { is_stream: true, ..Place::in_memory(Path::new("standard output"), None, Delivery::Print) };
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
        let schemas = place.schemas(args)?;
        let schema = schemas.of(&place.path, codec.format);
        let hashes = Hashes::new(place.store.clone(), Settings { schemas, ..settings }, reports.clone());
        let open = |content: Bytes| {
            let hash = hashes.open(&place.path, &codec)?;
            // The hash's own error advises a repair through the mount.
            hash.read(|_| ()).map_err(|error| codec.open(content, &keyring).err().unwrap_or(error))?;
            Ok(hash)
        };
        let hash = content.map(open).transpose().map_err(bad)?;
        Ok(Self {
            place,
            codec,
            keyring,
            schema,
            hashes,
            reports,
            hash,
            new_access: own_access(new_mode.unwrap_or(0o600)),
        })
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

    pub fn typing(&self) -> Typing {
        Typing { hash: self.hash.clone(), schema: self.schema.clone() }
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
        if !empty.has_tags() {
            value.check_untagged()?;
        }
        let text = match diff(empty.value(), &value).filter(|_| self.codec.charset.is_some()) {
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
