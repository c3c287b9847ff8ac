//! Mounting and unmounting.

use std::io;
use std::os::fd::AsFd;
use std::path::Path;
use std::process::Command;
use std::sync::Arc;

use fuser::{Config, MountOption, SessionACL};
use rustix::mount::UnmountFlags;

use super::cache::Invalidator;
use super::dispatch::Dispatcher;
use super::listeners::{self, Listeners};
use super::poker::Poker;
use super::requests::Requests;
use crate::error::{Error, ErrorKind, InFile, Result};
use crate::vfs::{Proc, Vfs};

/// As `findmnt` shows it.
pub const FILESYSTEM_TYPE: &str = "fuse.persistfs";
const DEVICE: &str = "/dev/fuse";
const HELPER: &str = "fusermount3";
const INSTALL_HELPER: &str = "install it (apt install fuse3), or run as root";

#[derive(Clone, Copy)]
pub struct MountFlags {
    pub allow_other: bool,
    pub no_exec: bool,
}

pub struct Session(fuser::Session<Requests>);

/// Mounts. Requests wait until `Session::serve` is called.
pub fn mount(vfs: &Arc<Vfs>, proc: &'static Proc, mount_point: &Path, flags: MountFlags) -> Result<Session> {
    check_device().in_file(mount_point)?;
    let mut config = Config::default();
    config.n_threads = Some(listeners::COUNT);
    config.acl = if flags.allow_other { SessionACL::All } else { SessionACL::Owner };
    config.mount_options = vec![
        MountOption::FSName(vfs.location()),
        // Unlike `MountOption::Subtype`, this also reaches the kernel when root mounts directly.
        MountOption::CUSTOM("subtype=persistfs".into()),
        MountOption::DefaultPermissions,
        MountOption::NoAtime,
        if vfs.is_read_only() { MountOption::RO } else { MountOption::RW },
        if flags.no_exec { MountOption::NoExec } else { MountOption::Exec },
    ];
    let (listeners, poker) = (Arc::new(Listeners::new()), Arc::<Poker>::default());
    let dispatcher = Dispatcher {
        vfs: vfs.clone(),
        listeners: listeners.clone(),
        arrivals: Arc::default(),
        poker: poker.clone(),
        proc,
    };
    let session = fuser::Session::new(Requests::new(dispatcher), mount_point, &config)
        .map_err(|error| explain(&error).in_file(mount_point))?;
    proc.attach(mount_point);
    listeners.attach(session.as_fd().try_clone_to_owned()?);
    vfs.attach(Box::new(Invalidator::new(session.notifier())));
    // Events are raised by opening files for writing.
    if !vfs.is_read_only() {
        poker.start(vfs, proc, mount_point)?;
    }
    Ok(Session(session))
}

fn cannot_mount(cause: String) -> Error {
    Error::new(ErrorKind::Unavailable, format!("cannot mount: {cause}"))
}

fn check_device() -> Result<()> {
    match std::fs::File::options().read(true).write(true).open(DEVICE) {
        Ok(_) => Ok(()),
        Err(error) if error.raw_os_error() == Some(libc::EACCES) => {
            Err(cannot_mount(format!("this user may not open {DEVICE}; as root, run `chmod 666 {DEVICE}`")))
        }
        Err(_) => Err(cannot_mount(format!(
            "there is no usable {DEVICE}; run `modprobe fuse`, or start the container with `--device {DEVICE} --cap-add SYS_ADMIN`"
        ))),
    }
}

fn explain(error: &io::Error) -> Error {
    let said = error.to_string().trim().replace('\n', " ");
    cannot_mount(if said.contains("no FUSE mount helper") || said.starts_with("spawning") {
        format!("{HELPER} was not found; {INSTALL_HELPER}")
    } else if said.contains("user_allow_other") {
        "--allow-other needs the line user_allow_other in /etc/fuse.conf; add it as root".into()
    } else {
        format!("{said}; check that this user may write to the mount point and may mount")
    })
}

impl Session {
    /// Answers requests until the filesystem is unmounted.
    pub fn serve(self) -> Result<()> {
        Ok(self.0.run()?)
    }
}

/// With `detach`, the mount point is freed at once even if files in it are open.
pub fn unmount(mount_point: &Path, detach: bool) -> Result<()> {
    let busy = || {
        let cause = format!(
            "is in use; leave it and close its files (`fuser -vm {}` lists who has them), or use --force",
            mount_point.display()
        );
        Error::new(ErrorKind::Os(libc::EBUSY), cause).in_file(mount_point)
    };
    match rustix::mount::unmount(mount_point, if detach { UnmountFlags::DETACH } else { UnmountFlags::empty() }) {
        Ok(()) => return Ok(()),
        Err(rustix::io::Errno::BUSY) => return Err(busy()),
        Err(rustix::io::Errno::PERM) => {}
        Err(errno) => return Err(Error::from(errno).in_file(mount_point)),
    }
    let output = Command::new(HELPER)
        .env("LC_ALL", "C")
        .args([if detach { "-uz" } else { "-u" }, "--"])
        .arg(mount_point)
        .output();
    let output = output.map_err(|error| Error::from(error).in_file(HELPER).with_advice(INSTALL_HELPER))?;
    match String::from_utf8_lossy(&output.stderr) {
        _ if output.status.success() => Ok(()),
        said if said.contains("busy") => Err(busy()),
        said => Err(Error::new(ErrorKind::NotPermitted, said.trim())
            .with_advice("unmount as the user who mounted it, or as root")),
    }
}
