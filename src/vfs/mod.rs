//! The filesystem without the kernel. `Vfs` turns names into `Target`s (`resolve`), keeps what the
//! kernel knows of them (`table`), collects writes in drafts until they are whole (`handles`,
//! `save`), and tells a `KernelCache` what has gone stale (`invalidate`). `fuse` only translates.

mod attributes;
mod catalog;
mod control;
mod create;
mod credentials;
mod doubts;
mod draft;
mod editors;
mod facts;
mod handles;
mod held;
mod invalidate;
mod keys;
mod last_close;
mod listing;
mod log_stream;
mod logs;
mod lookup;
mod open;
mod plain;
mod process;
mod remove;
mod rename;
mod resolve;
mod save;
mod scratch;
mod table;
mod target;
mod upkeep;

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicU64;
use std::sync::{Arc, OnceLock};
use std::time::SystemTime;

use parking_lot::Mutex;

pub use attributes::{AttributeChange, ROLLBACK_ATTRIBUTE, Time};
pub use control::{ClientStatus, DaemonStatus, HashStatus, Status};
pub use handles::Piece;
pub use listing::Listed;
pub use open::Opened;

use crate::error::{Error, ErrorKind, Result};
use crate::format::Codec;
use crate::hash::{Hashes, Observer, Reports, Settings};
use crate::store::{Access, Store};
use crate::workers::Workers;

/// The kernel's name for one incarnation of a file.
pub type Ino = u64;
pub const ROOT: Ino = 1;

pub struct Options {
    pub settings: Settings,
    /// The one file of the store's folder to show, if the store is a single file.
    pub only: Option<OsString>,
    pub new_format: Codec,
    pub new_mode: Option<u32>,
    /// Key files have no newline added or dropped.
    pub exact: bool,
    pub log_patterns: globset::GlobSet,
}

#[derive(Clone, Copy, Debug)]
pub struct Caller {
    /// A thread's id, or 0 if the caller is outside our pid namespace.
    pub pid: u32,
    pub uid: u32,
    pub gid: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    File,
    Directory,
    Symlink,
    Pipe,
    Socket,
    CharDevice,
    BlockDevice,
}

#[derive(Clone, Copy, Debug)]
pub struct Attr {
    /// What `stat` shows as the inode number. It stays the same across a file's incarnations.
    pub serial: u64,
    pub kind: Kind,
    pub size: u64,
    pub modified: SystemTime,
    pub access: Access,
    pub links: u32,
    /// Whether the kernel may keep these until we say otherwise.
    pub is_cacheable: bool,
}

/// A name's answer to a lookup. The kernel holds a reference to `inode` until it forgets it.
#[derive(Clone, Copy, Debug)]
pub struct Entry {
    pub inode: Ino,
    pub attr: Attr,
    pub is_name_cacheable: bool,
}

pub trait KernelCache: Send + Sync {
    /// Takes effect before it returns, and waits for no request.
    fn drop_attributes(&self, inode: Ino);
    /// Takes effect soon. Doing it in a request could deadlock on the directory's lock.
    fn drop_names(&self, names: Vec<(Ino, OsString)>);
    /// Like `drop_names`, but waits a moment for it to take effect, and says whether it did.
    fn try_drop_names(&self, names: Vec<(Ino, OsString)>) -> bool;
}

pub struct Vfs {
    options: Options,
    store: Arc<dyn Store>,
    hashes: Hashes,
    reports: Arc<Reports>,
    catalogs: catalog::Catalogs,
    logs: Option<crate::logs::Logs>,
    table: Mutex<table::Table>,
    listings: Mutex<listing::Recent>,
    long_names: crate::key_names::LongNames,
    spool: held::Spool,
    /// Counts invalidations, so that an answer worked out across one is not cached.
    invalidations: AtomicU64,
    kernel: OnceLock<Box<dyn KernelCache>>,
    /// Set when the kernel opens files without asking us, so that an inode stands for one version.
    is_handleless: OnceLock<()>,
    workers: Workers,
}

impl Vfs {
    /// Replays what a dead daemon left, and starts following the store.
    pub fn start(store: Arc<dyn Store>, options: Options) -> Result<Arc<Self>> {
        let writable_folder = store.local_folder().filter(|_| !options.settings.read_only);
        let reports = Arc::new(Reports::new(writable_folder));
        let vfs = Arc::new(Self {
            hashes: Hashes::new(store.clone(), options.settings.clone(), reports.clone()),
            catalogs: catalog::Catalogs::default(),
            logs: store.local_folder().map(|folder| {
                let files = crate::logs::local::LocalLogs::new(folder.to_owned(), options.settings.lock_timeout);
                crate::logs::Logs::new(Arc::new(files), options.settings.keyring.clone())
            }),
            table: Mutex::new(table::Table::new()),
            listings: Mutex::default(),
            long_names: crate::key_names::LongNames::default(),
            spool: held::Spool::new(writable_folder),
            invalidations: AtomicU64::new(0),
            kernel: OnceLock::new(),
            is_handleless: OnceLock::new(),
            workers: Workers::default(),
            reports,
            store,
            options,
        });
        let observer: Arc<dyn Observer> = vfs.clone();
        vfs.hashes.observe(Arc::downgrade(&observer));
        vfs.start_upkeep()?;
        vfs.hashes.recover(|file| vfs.is_shown(file));
        vfs.recover_held();
        Ok(vfs)
    }

    pub fn attach(&self, kernel: Box<dyn KernelCache>) {
        let _ = self.kernel.set(kernel);
    }

    /// For read-only mounts: `read` then comes with an inode and no handle.
    pub fn go_handleless(&self) {
        let _ = self.is_handleless.set(());
    }

    pub fn is_read_only(&self) -> bool {
        self.options.settings.read_only
    }

    /// Stores what is still held or journaled, and refuses changes from then on.
    pub fn close(&self) -> Result<()> {
        let settled = self.settle_overlays(|_| true);
        self.hashes.close().and(settled)
    }

    pub fn space(&self) -> Result<Option<rustix::fs::StatVfs>> {
        Ok(self.store.local_folder().map(rustix::fs::statvfs).transpose()?)
    }

    fn is_shown(&self, path: &Path) -> bool {
        self.options.only.as_ref().is_none_or(|only| path == only)
    }

    /// Where a path of the store is on this machine.
    fn real_path(&self, path: &Path) -> Result<PathBuf> {
        let unsupported =
            || Error::new(ErrorKind::NotPermitted, "only a store in a local folder can do this").in_file(path);
        self.store.local_folder().map(|folder| folder.join(path)).ok_or_else(unsupported)
    }
}
