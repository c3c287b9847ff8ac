//! `persistfs unmount` and `persistfs rollback`, which ask a running daemon through its mount.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags};
use rustix::process::{Pid, PidfdFlags, Signal};

use super::complain;
use super::mount_table::{self, Mounted};
use crate::error::{Error, ErrorKind, InFile, Result};
use crate::fuse;
use crate::hash::CommitMode;
use crate::vfs::{DaemonStatus, ROLLBACK_ATTRIBUTE};

/// A file that was just closed can keep the mount busy for a moment.
const BUSY_TIME: Duration = Duration::from_millis(500);
/// The daemon stays if the filesystem is also mounted elsewhere, by a bind mount or a namespace.
const EXIT_TIME: Duration = Duration::from_secs(15);

#[derive(clap::Args)]
pub struct UnmountArgs {
    #[arg(value_name = "MNT")]
    mount_point: PathBuf,
    /// Unmount even if files are open or a commit fails; journaled changes wait for the next mount
    #[arg(long)]
    force: bool,
}

pub fn run(args: &UnmountArgs) -> Result<()> {
    let mounted = mount_table::ours(&args.mount_point)?;
    if mounted.point != mount_table::resolve(&args.mount_point)? {
        return Err(Error::invalid(format!("is not the mount point; give {}", mounted.point.display()))
            .in_file(&args.mount_point));
    }
    if mounted.is_dead() {
        complain(format_args!(
            "{}: its daemon had ended; mount the store again to commit what it had acknowledged",
            mounted.point.display()
        ));
        return fuse::unmount(&mounted.point, true);
    }
    let status: Result<DaemonStatus> = mounted.ask("daemon");
    // Root may unmount a user's mount, but may not look into it.
    if status.as_ref().is_err_and(|error| args.force || error.errno() == libc::EACCES) {
        return fuse::unmount(&mounted.point, args.force);
    }
    let (status, drained) = (status?, drain(&mounted));
    if !args.force {
        drained.clone().map_err(|error| {
            error.with_advice("it stays mounted: remove the cause and unmount again, or use --force")
        })?;
    }
    let daemon = i32::try_from(status.pid)
        .ok()
        .and_then(Pid::from_raw)
        .and_then(|pid| rustix::process::pidfd_open(pid, PidfdFlags::empty()).ok());
    let dropped = if status.commit == CommitMode::Manual {
        mounted.ask::<DaemonStatus>("daemon")?.uncommitted
    } else {
        Vec::new()
    };
    let started = Instant::now();
    while let Err(error) = fuse::unmount(&mounted.point, args.force) {
        if error.errno() != libc::EBUSY || started.elapsed() > BUSY_TIME {
            return Err(error);
        }
        std::thread::sleep(Duration::from_millis(10));
    }
    dropped.iter().for_each(|file| complain(format_args!("warning: {file}: uncommitted changes were dropped")));
    if let Some(daemon) = daemon {
        // Open files would keep a detached mount, and its daemon, alive.
        if args.force && is_persistfs(status.pid) {
            let _ = rustix::process::pidfd_send_signal(&daemon, Signal::TERM);
        }
        rustix::event::poll(&mut [PollFd::new(&daemon, PollFlags::IN)], EXIT_TIME.try_into().ok().as_ref())?;
    }
    drained
}

/// In another pid namespace the daemon's number is some other process's.
fn is_persistfs(pid: u32) -> bool {
    std::fs::read(format!("/proc/{pid}/comm"))
        .is_ok_and(|name| name == b"persistfs\n" || name.starts_with(b"mount.fuse.pers"))
}

/// Syncing the top folder commits all that was acknowledged.
fn drain(mounted: &Mounted) -> Result<()> {
    File::open(&mounted.point).and_then(|top| top.sync_all()).map_err(|error| {
        let reason = mounted.last_report().unwrap_or_else(|| error.to_string());
        Error::new(ErrorKind::Unavailable, format!("not everything is on disk: {reason}")).in_file(&mounted.point)
    })
}

pub fn rollback(hash: &Path) -> Result<()> {
    mount_table::ours(hash)?;
    match rustix::fs::setxattr(hash, ROLLBACK_ATTRIBUTE, b"1", rustix::fs::XattrFlags::empty()) {
        Err(rustix::io::Errno::OPNOTSUPP) => {
            Err(Error::invalid("is not a hash; give a hash's directory, such as MNT/app").in_file(hash))
        }
        outcome => {
            outcome.in_file(hash).map_err(|error| error.with_advice("give the directory of a hash that you may write"))
        }
    }
}
