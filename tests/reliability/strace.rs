//! `Tracer`: strace attached to a daemon, to watch its system calls or make them fail.

use std::fs;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};

use rustix::process::{Pid, Signal, kill_process};

use crate::support::eventually;
use crate::support::mount::Mount;

pub struct Tracer {
    child: Child,
    output: PathBuf,
}

impl Tracer {
    pub fn attach(mount: &Mount, arguments: &[&str]) -> Self {
        let (output, said) = (mount.root.join("trace"), mount.root.join("strace.log"));
        let mut command = Command::new("strace");
        command.args(["-f", "-p", &mount.pid().to_string(), "-o"]).arg(&output).args(arguments);
        let child = command.stdin(Stdio::null()).stderr(fs::File::create(&said).unwrap()).spawn().unwrap();
        let mut tracer = Self { child, output };
        // It says so once it has stopped every thread.
        eventually("strace attaches", || {
            let said = fs::read_to_string(&said).unwrap();
            assert!(tracer.child.try_wait().unwrap().is_none(), "{said}");
            said.contains("attached")
        });
        tracer
    }

    /// A call is in here before it returns to the daemon.
    pub fn trace(&self) -> String {
        fs::read_to_string(&self.output).unwrap()
    }

    pub fn trace_length(&self) -> usize {
        self.output.metadata().unwrap().len() as usize
    }
}

impl Drop for Tracer {
    fn drop(&mut self) {
        let _ = kill_process(Pid::from_child(&self.child), Signal::TERM);
        let _ = self.child.wait();
    }
}
