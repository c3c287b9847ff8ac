//! `Poker`: makes the calls on our own mount that raise inotify events.
//!
//! The calls are made on a thread that shares no descriptors with the rest. Otherwise a daemon that was
//! killed during one would keep `/dev/fuse` open while waiting for its own answer, and never end.

use std::os::fd::OwnedFd;
use std::path::Path;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rustix::fs::{AtFlags, CWD, Mode, OFlags, ResolveFlags, Timespec, Timestamps};
use rustix::io::Result;
use rustix::mount::OpenTreeFlags;

use crate::limits::STACK_BYTES;
use crate::vfs::{Caller, Poke, PokeCall, Proc, Vfs};

/// Changes that come within this time share their events.
const MERGE_TIME: Duration = Duration::from_millis(15);
const BATCH: usize = 128;
/// Pokes take no more than one part in this many of the time, so that they never slow a burst much.
const REST_FACTOR: u32 = 4;
const LONGEST_REST: Duration = Duration::from_millis(200);
const PATIENCE: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Poker {
    thread: AtomicU32,
    current: Mutex<Option<Poke>>,
}

impl Poker {
    /// The poke that a request from this thread belongs to.
    pub fn poke_of(&self, pid: u32) -> Option<Poke> {
        (pid != 0 && pid == self.thread.load(SeqCst)).then(|| self.current.lock().clone()).flatten()
    }

    pub fn start(self: &Arc<Self>, vfs: &Arc<Vfs>, proc: &'static Proc, mount_point: &Path) -> std::io::Result<()> {
        let ((batches, for_poker), (done, when_done)) = (sync_channel(0), sync_channel(0));
        let (poker, vfs, mount_point) = (self.clone(), Arc::downgrade(vfs), mount_point.to_owned());
        std::thread::Builder::new()
            .name("poker".into())
            .spawn(move || poker.serve(proc, &mount_point, &for_poker, &done))?;
        let planner = std::thread::Builder::new().name("changes".into()).stack_size(STACK_BYTES);
        planner.spawn(move || plan(&vfs, proc.daemon(), &batches, &when_done)).map(drop)
    }

    fn serve(&self, proc: &Proc, mount_point: &Path, batches: &Receiver<Vec<Poke>>, done: &SyncSender<()>) {
        // SAFETY: this closes only this thread's copies of the descriptors, and it owns none yet.
        if unsafe { libc::syscall(libc::SYS_close_range, 0, u32::MAX, libc::CLOSE_RANGE_UNSHARE) } != 0 {
            return log::warn!("there will be no change events, which need close_range of Linux 5.9");
        }
        // SAFETY: it takes no arguments and cannot fail.
        self.thread.store(unsafe { libc::gettid() }.cast_unsigned(), SeqCst);
        for batch in batches {
            // After a lazy unmount the mount point is some other filesystem's.
            if let Some(top) = open_top(mount_point).ok().filter(|top| proc.is_in_mount(top)) {
                for poke in batch {
                    *self.current.lock() = Some(poke.clone());
                    // A name may have changed again, and then has another poke coming.
                    let _ = make_call(&top, &poke);
                }
            }
            let _ = done.send(());
        }
    }
}

fn plan(vfs: &Weak<Vfs>, daemon: Caller, batches: &SyncSender<Vec<Poke>>, when_done: &Receiver<()>) {
    let run = |batch: Vec<Poke>| batch.is_empty() || (batches.send(batch).is_ok() && when_done.recv().is_ok());
    while let Some(vfs) = vfs.upgrade() {
        if vfs.wait_for_changes(PATIENCE) {
            std::thread::sleep(MERGE_TIME);
            while is_traced() {
                std::thread::sleep(LONGEST_REST);
            }
            let started = Instant::now();
            run(vfs.take_name_pokes(BATCH, daemon));
            run(vfs.take_inode_pokes(BATCH, daemon));
            std::thread::sleep((started.elapsed() * REST_FACTOR).min(LONGEST_REST));
        }
    }
}

/// A tracer that leaves stops our threads one by one and waits for each, which one that is in a poke
/// would never let it finish.
fn is_traced() -> bool {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    status.lines().any(|line| line.strip_prefix("TracerPid:").is_some_and(|tracer| tracer.trim() != "0"))
}

/// A copy of the mount, where we may make one, does not make `umount` find the original busy.
fn open_top(mount_point: &Path) -> Result<OwnedFd> {
    rustix::mount::open_tree(CWD, mount_point, OpenTreeFlags::OPEN_TREE_CLONE | OpenTreeFlags::OPEN_TREE_CLOEXEC)
        .or_else(|_| rustix::fs::open(mount_point, OFlags::PATH | OFlags::CLOEXEC, Mode::empty()))
}

fn make_call(top: &OwnedFd, poke: &Poke) -> Result<()> {
    let open = |from: &OwnedFd, path: &Path, flags: OFlags| {
        let inside = ResolveFlags::BENEATH | ResolveFlags::NO_XDEV | ResolveFlags::NO_SYMLINKS;
        rustix::fs::openat2(from, path, flags | OFlags::CLOEXEC, Mode::empty(), inside)
    };
    let (Some(folder), Some(name)) = (poke.path.parent(), poke.path.file_name()) else { return Ok(()) };
    let directory = &open(top, &Path::new(".").join(folder), OFlags::PATH | OFlags::DIRECTORY)?;
    // The kernel takes a change of this time alone for a write.
    let special = |tv_nsec| Timespec { tv_sec: 0, tv_nsec };
    let times =
        Timestamps { last_access: special(rustix::fs::UTIME_OMIT), last_modification: special(rustix::fs::UTIME_NOW) };
    let write = |flags| {
        rustix::fs::futimens(open(directory, name.as_ref(), OFlags::WRONLY | OFlags::NONBLOCK | flags)?, &times)
    };
    match poke.call {
        PokeCall::Write => write(OFlags::empty()),
        PokeCall::Touch => rustix::fs::utimensat(directory, name, &times, AtFlags::SYMLINK_NOFOLLOW),
        PokeCall::Create => write(OFlags::CREATE | OFlags::EXCL),
        PokeCall::MakeDirectory => rustix::fs::mkdirat(directory, name, Mode::RWXU),
        PokeCall::Unlink => rustix::fs::unlinkat(directory, name, AtFlags::empty()),
        PokeCall::RemoveDirectory => rustix::fs::unlinkat(directory, name, AtFlags::REMOVEDIR),
    }
}
