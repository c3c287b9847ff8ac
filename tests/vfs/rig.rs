//! `Rig`: a `Vfs` on a temporary store that holds `app.json`, and the kernel's part in a few calls.

use std::ffi::OsString;
use std::sync::{Arc, Mutex, MutexGuard};

use persistfs::error::Result;
use persistfs::hash::{CommitMode, Settings};
use persistfs::store::local::LocalStore;
use persistfs::vfs::{
    Caller, Entry, Fate, Holding, Ino, KernelCache, Opened, Options, ROOT, ReadRequest, Vfs, WriteRequest,
};

use crate::script::{Script, World};

pub const REPLACE: i32 = libc::O_WRONLY | libc::O_TRUNC;

#[derive(Clone, Debug, PartialEq)]
pub enum Dropped {
    Attributes(Ino),
    Pages(Ino),
    Name(Ino, OsString),
}

#[derive(Clone, Default)]
struct Recorder(Arc<Mutex<Vec<Dropped>>>);

impl KernelCache for Recorder {
    fn drop_attributes(&self, inode: Ino) {
        self.0.lock().unwrap().push(Dropped::Attributes(inode));
    }

    fn drop_pages(&self, inode: Ino) {
        self.0.lock().unwrap().push(Dropped::Pages(inode));
    }

    fn drop_names(&self, names: Vec<(Ino, OsString)>) {
        self.0.lock().unwrap().extend(names.into_iter().map(|(inode, name)| Dropped::Name(inode, name)));
    }

    fn try_drop_names(&self, names: Vec<(Ino, OsString)>) -> bool {
        self.drop_names(names);
        true
    }
}

pub struct Rig {
    pub vfs: Arc<Vfs>,
    script: &'static Script,
    recorder: Recorder,
    pub store: tempfile::TempDir,
}

#[derive(Clone, Copy)]
pub struct File {
    pub inode: Ino,
    pub opened: Opened,
}

pub fn errno<T>(outcome: Result<T>) -> i32 {
    outcome.err().map_or(0, |error| error.errno())
}

impl Rig {
    pub fn new() -> Self {
        let (store, script) = (tempfile::tempdir().unwrap(), &*Box::leak(Box::<Script>::default()));
        std::fs::write(store.path().join("app.json"), r#"{"k":"old","other":1}"#).unwrap();
        let options =
            Options { settings: Settings { commit: CommitMode::Close, ..Settings::default() }, ..Options::default() };
        let daemon = Caller { pid: 1, uid: 0, gid: 0, processes: script };
        let vfs = Vfs::start(Arc::new(LocalStore::new(store.path().into(), false, false)), options, daemon).unwrap();
        let recorder = Recorder::default();
        vfs.attach(Box::new(recorder.clone()));
        Self { vfs, script, recorder, store }
    }

    pub fn caller(&self, pid: u32) -> Caller {
        Caller { pid, uid: 0, gid: 0, processes: self.script }
    }

    pub fn world(&self) -> MutexGuard<'_, World> {
        self.script.0.lock().unwrap()
    }

    pub fn kill(&self, pid: u32) {
        let mut world = self.world();
        world.holding.insert(pid, Holding::Ended);
        world.fate.insert(pid, Fate::Killed);
    }

    /// What the kernel was told since the last call.
    pub fn dropped(&self) -> Vec<Dropped> {
        std::mem::take(&mut self.recorder.0.lock().unwrap())
    }

    pub fn try_lookup(&self, pid: u32, path: &str) -> Result<Entry> {
        let (parent, name) = match path.rsplit_once('/') {
            Some((parent, name)) => (self.try_lookup(pid, parent)?.inode, name),
            None => (ROOT, path),
        };
        self.vfs.lookup(parent, name.as_ref(), self.caller(pid))
    }

    #[track_caller]
    pub fn lookup(&self, pid: u32, path: &str) -> Ino {
        self.try_lookup(pid, path).unwrap().inode
    }

    pub fn open_inode(&self, pid: u32, inode: Ino, flags: i32) -> Result<File> {
        self.vfs.open(inode, flags, self.caller(pid)).map(|opened| File { inode, opened })
    }

    /// As the kernel does it: once more after ESTALE.
    #[track_caller]
    pub fn open(&self, pid: u32, path: &str, flags: i32) -> File {
        let attempt = || self.open_inode(pid, self.lookup(pid, path), flags);
        attempt().or_else(|error| if error.errno() == libc::ESTALE { attempt() } else { Err(error) }).unwrap()
    }

    #[track_caller]
    pub fn create(&self, pid: u32, parent: Ino, name: &str) -> File {
        let (entry, opened) =
            self.vfs.create(parent, name.as_ref(), 0o644, REPLACE | libc::O_CREAT, self.caller(pid)).unwrap();
        File { inode: entry.inode, opened }
    }

    #[track_caller]
    pub fn write(&self, pid: u32, file: File, text: &str) {
        let append = WriteRequest { owner: Some(pid.into()), ..WriteRequest::default() };
        self.vfs.write(file.opened.handle, text.as_bytes(), append, self.caller(pid)).unwrap();
    }

    /// Opens `app/k` and writes `text`.
    #[track_caller]
    pub fn writing(&self, pid: u32, text: &str) -> File {
        let file = self.open(pid, "app/k", REPLACE);
        self.write(pid, file, text);
        file
    }

    #[track_caller]
    pub fn read(&self, file: File) -> String {
        let (mut text, all) =
            (String::new(), ReadRequest { offset: 0, size: 4096, is_for_cache: !file.opened.bypasses_cache });
        let keep = |bytes: &[u8]| text = String::from_utf8(bytes.into()).unwrap();
        self.vfs.read(file.inode, file.opened.handle, all, self.caller(1), keep).unwrap();
        text
    }

    pub fn flush(&self, pid: u32, file: File) -> Result<()> {
        self.vfs.flush(file.opened.handle, pid.into(), self.caller(pid))
    }

    pub fn release(&self, file: File) {
        self.vfs.release(file.opened.handle).into_iter().for_each(|release| self.vfs.finish_release(release));
    }

    #[track_caller]
    pub fn close(&self, pid: u32, file: File) {
        self.flush(pid, file).unwrap();
        self.release(file);
    }

    /// The value of `k` in the backing file.
    pub fn stored(&self) -> String {
        let hash: serde_json::Value =
            serde_json::from_slice(&std::fs::read(self.store.path().join("app.json")).unwrap()).unwrap();
        hash["k"].as_str().map_or_else(|| hash["k"].to_string(), Into::into)
    }
}
