//! The filesystem without the kernel. `Vfs` builds and owns the parts, and `ops` has the requests,
//! each of which is an order of steps through them. `fuse` only translates.
//!
//! ```text
//! ops -> editors, locks -> saves -> tree -> hash, logs, store
//! ops -> kernel -> tree             saves, tree -> caller
//! ```

mod caller;
mod editors;
mod handles;
mod kernel;
mod locks;
mod ops;
mod saves;
mod tree;

use std::sync::Arc;

pub use caller::{Caller, Fate, Holding, Moment, Proc, Processes};
pub use handles::Opened;
pub use kernel::{Attr, Entry, Ino, KernelCache, Listed, ROOT};
pub use locks::{Lock, LockMode};
pub use ops::{Poke, PokeCall, ROLLBACK_ATTRIBUTE, ReadRequest, Release, WriteRequest};
pub use tree::kinds::{
    ClientStatus, DaemonStatus, GuessedEncoding, HashStatus, HistoryAnswer, Status, Survey, UNDO_ATTRIBUTE,
    history_file,
};
pub use tree::{AttributeChange, Kind, Mkdir, Options, Time};

use crate::error::Result;
use crate::store::Store;
use crate::workers::Workers;

pub struct Vfs {
    context: Arc<tree::Context>,
    refusals: tree::Refusals,
    kernel: Arc<kernel::Kernel>,
    saves: Arc<saves::Saves>,
    editors: Arc<editors::Editors>,
    locks: locks::Locks,
    parking: locks::Parking,
    handles: Arc<handles::Handles>,
    workers: Workers,
}

impl Vfs {
    /// Replays what a dead daemon left, on behalf of `daemon`, and starts following the store.
    pub fn start(store: Arc<dyn Store>, options: Options, daemon: Caller) -> Result<Arc<Self>> {
        let context = tree::Context::new(store.clone(), options);
        let saves = Arc::new(saves::Saves::new(&context));
        let vfs = Arc::new(Self {
            refusals: tree::Refusals(context.reports.clone()),
            kernel: Arc::new(kernel::Kernel::new(tree::kinds::Folder::top(&context))),
            editors: Arc::new(editors::Editors::new(&context, &saves)),
            locks: locks::Locks::new(store, saves.clone()),
            parking: locks::Parking::default(),
            handles: Arc::default(),
            workers: Workers::default(),
            saves,
            context,
        });
        let listener: Arc<dyn tree::Listener> = vfs.kernel.clone();
        vfs.context.start_reporting(Arc::downgrade(&listener))?;
        vfs.start_background_work()?;
        vfs.context.hashes.recover(|file| vfs.context.is_shown(file));
        vfs.editors.recover(daemon);
        vfs.context.remember_hashes(std::path::Path::new(""));
        Ok(vfs)
    }

    pub fn attach(&self, cache: Box<dyn KernelCache>) {
        self.kernel.attach(cache);
    }

    /// For read-only mounts: `read` then comes with an inode and no handle.
    pub fn go_handleless(&self) {
        self.kernel.go_handleless();
    }

    pub fn is_read_only(&self) -> bool {
        self.context.options.settings.read_only
    }

    /// The folder, file or URL that is mounted.
    pub fn location(&self) -> String {
        self.context.location()
    }

    pub fn guessed_encodings(&self, survey: Survey) -> Vec<GuessedEncoding> {
        tree::kinds::guessed_encodings(&self.context, survey)
    }

    pub fn unmatched_schemas(&self, most_names: usize) -> Vec<String> {
        tree::kinds::unmatched_schemas(&self.context, most_names)
    }

    pub fn space(&self) -> Result<Option<rustix::fs::StatVfs>> {
        Ok(self.context.store.local_folder().map(rustix::fs::statvfs).transpose()?)
    }

    /// The inode's path for the log, unless a key's name could be a secret.
    pub fn path_for_log(&self, ino: Ino) -> Option<std::path::PathBuf> {
        self.kernel.locate(ino).ok().filter(|_| !self.context.has_secrets()).map(|found| found.node.path())
    }

    /// Stores what is still held or journaled, and refuses changes from then on. `is_unmounted` says
    /// that no file can be open any more.
    pub fn close(&self, is_unmounted: bool) -> Result<()> {
        if is_unmounted {
            self.saves.end_doubtful();
        }
        self.saves.drafts.wait_for_all();
        let settled = self.editors.settle(|_| true);
        self.context.hashes.close().and(settled)
    }
}
