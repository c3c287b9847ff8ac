//! Going to the background. The command that was started stays until the daemon says that the mount
//! answers, or fails if the daemon ends first.

use std::fs::File;
use std::io::{PipeWriter, Read, Write};
use std::process::ExitCode;

use rustix::process::{Pid, WaitOptions};

use crate::error::{Error, ErrorKind, Result};

pub enum Role {
    /// The command that the user started, and how it is to end.
    Starter(ExitCode),
    Daemon(Starter),
}

/// The daemon's line to the command that waits for it.
pub struct Starter(PipeWriter);

/// Call this before any thread is started.
pub fn fork() -> Result<Role> {
    let (mut reader, writer) = std::io::pipe()?;
    // SAFETY: the process has a single thread, so the child inherits no lock that another holds.
    let child = unsafe { libc::fork() };
    if child < 0 {
        return Err(Error::from(std::io::Error::last_os_error()).with_advice("try --foreground"));
    }
    if child == 0 {
        rustix::process::setsid()?;
        return Ok(Role::Daemon(Starter(writer)));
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

impl Starter {
    /// Lets go of the terminal, and lets the starter end.
    pub fn release(mut self) -> Result<()> {
        super::logging::switch_to_syslog();
        let null = File::options().read(true).write(true).open("/dev/null")?;
        for standard in [libc::STDIN_FILENO, libc::STDOUT_FILENO, libc::STDERR_FILENO] {
            // SAFETY: both descriptors are open, and the standard ones stay open, only on another file.
            unsafe { libc::dup2(std::os::fd::AsRawFd::as_raw_fd(&null), standard) };
        }
        // If the starter was interrupted, the mount is still wanted.
        let _ = self.0.write_all(&[1]);
        Ok(())
    }
}
