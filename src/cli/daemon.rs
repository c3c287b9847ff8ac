//! Going to the background. The command that was started stays until the daemon says that the mount
//! answers, or fails if the daemon ends first.

use std::fs::File;
use std::io::{PipeWriter, Read, Write};
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd, RawFd};
use std::process::ExitCode;

use rustix::process::{Pid, WaitOptions};

use crate::error::{Error, ErrorKind, Result};

pub enum Role {
    /// The command that the user started, and how it is to end.
    Starter(ExitCode),
    Daemon(Starter),
}

/// The daemon's line to the command that waits for it.
pub struct Starter {
    waiting: PipeWriter,
    /// Kept until then, because an argument such as `/dev/fd/63` may name one.
    inherited: Vec<OwnedFd>,
}

/// Call this before any thread is started.
pub fn fork() -> Result<Role> {
    let inherited = inherited_descriptors();
    let (mut reader, writer) = std::io::pipe()?;
    // SAFETY: the process has a single thread, so the child inherits no lock that another holds.
    let child = unsafe { libc::fork() };
    if child < 0 {
        return Err(Error::from(std::io::Error::last_os_error()).with_advice("try --foreground"));
    }
    if child == 0 {
        rustix::process::setsid()?;
        return Ok(Role::Daemon(Starter { waiting: writer, inherited }));
    }
    drop(writer);
    if reader.read_exact(&mut [0]).is_ok() {
        return Ok(Role::Starter(ExitCode::SUCCESS));
    }
    let ending = rustix::process::waitpid(Pid::from_raw(child), WaitOptions::empty())?;
    if let Some(signal) = ending.and_then(|(_, status)| status.terminating_signal()) {
        let cause = format!("the daemon was killed by signal {signal} before the mount answered; mount again");
        return Err(Error::new(ErrorKind::Unavailable, cause));
    }
    // The daemon has said why on standard error, which it still shares with us.
    Ok(Role::Starter(ExitCode::FAILURE))
}

/// All but the standard three. Call this before any file is opened.
fn inherited_descriptors() -> Vec<OwnedFd> {
    let entries = std::fs::read_dir("/proc/self/fd").into_iter().flatten().flatten();
    let listed: Vec<RawFd> = entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok()).collect();
    // The listing's own descriptor is among them, and is closed by now.
    let is_inherited = |number: &RawFd| *number > 2 && std::fs::read_link(format!("/proc/self/fd/{number}")).is_ok();
    // SAFETY: each is open, and nothing else in this process knows of it.
    listed.into_iter().filter(is_inherited).map(|number| unsafe { OwnedFd::from_raw_fd(number) }).collect()
}

impl Starter {
    /// Lets go of the terminal and of the starter's pipes and locks, and lets the starter end.
    pub fn release(mut self) -> Result<()> {
        super::logging::switch_to_syslog();
        let null = File::options().read(true).write(true).open("/dev/null")?;
        for standard in [libc::STDIN_FILENO, libc::STDOUT_FILENO, libc::STDERR_FILENO] {
            // SAFETY: both descriptors are open, and the standard ones stay open, only on another file.
            unsafe { libc::dup2(null.as_raw_fd(), standard) };
        }
        drop(self.inherited);
        // If the starter was interrupted, the mount is still wanted.
        let _ = self.waiting.write_all(&[1]);
        Ok(())
    }
}

/// Whether we were started by `nohup`.
pub fn ignores_hangup() -> bool {
    // SAFETY: all zeroes is a valid `sigaction`, and with no new action the call only fills it in.
    unsafe {
        let mut current: libc::sigaction = std::mem::zeroed();
        libc::sigaction(libc::SIGHUP, std::ptr::null(), &mut current) == 0 && current.sa_sigaction == libc::SIG_IGN
    }
}
