//! `Mount`: a real daemon on a temporary store, with a time limit and an unmount on drop.

use std::fs;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Output, Stdio};
use std::sync::mpsc::{RecvTimeoutError, Sender, channel};
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process};

pub const BINARY: &str = env!("CARGO_BIN_EXE_persistfs");

/// A temporary folder that holds `store` and `mnt`.
pub struct Mount {
    pub root: PathBuf,
    pub store: PathBuf,
    pub mnt: PathBuf,
    /// After this long the daemon is killed, which fails whatever waits on it.
    pub time_limit: Duration,
    daemon: Option<(Child, Sender<()>)>,
    _folder: tempfile::TempDir,
}

impl Mount {
    /// Writes `files` into a new store and mounts it with `flags`.
    pub fn new(files: &[(&str, &str)], flags: &[&str]) -> Mount {
        let mut mount = Mount::unmounted(files);
        mount.start(flags);
        mount
    }

    pub fn unmounted(files: &[(&str, &str)]) -> Mount {
        let folder = tempfile::Builder::new().prefix("persistfs-test").tempdir().unwrap();
        let root = folder.path().canonicalize().unwrap();
        fs::set_permissions(&root, fs::Permissions::from_mode(0o755)).unwrap();
        let (store, mnt) = (root.join("store"), root.join("mnt"));
        fs::create_dir(&store).unwrap();
        fs::create_dir(&mnt).unwrap();
        let mount = Mount { root, store, mnt, time_limit: Duration::from_secs(240), daemon: None, _folder: folder };
        files.iter().for_each(|(name, text)| mount.put(name, text));
        mount
    }

    pub fn start(&mut self, flags: &[&str]) {
        let store = self.store.display().to_string();
        self.start_on(&store, flags);
    }

    /// Mounts another folder, a single file or a URL.
    pub fn start_on(&mut self, store: &str, flags: &[&str]) {
        let mut command = Command::new(BINARY);
        command.args(["mount", "--foreground", store]).arg(&self.mnt).args(flags);
        self.start_command(command);
    }

    /// Runs `command`, which becomes a foreground daemon on `mnt`, and waits until that answers.
    pub fn start_command(&mut self, mut command: Command) {
        assert!(self.daemon.is_none(), "already mounted");
        let log = fs::File::options().create(true).append(true).open(self.root.join("daemon.log")).unwrap();
        let mut child = command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(log).spawn().unwrap();
        let (pid, limit) = (Pid::from_child(&child), self.time_limit);
        let (alive, watchdog) = channel();
        std::thread::spawn(move || {
            if watchdog.recv_timeout(limit) == Err(RecvTimeoutError::Timeout) {
                eprintln!("the mount outlived its time limit");
                let _ = kill_process(pid, Signal::KILL);
            }
        });
        super::eventually("the mount answers", || child.try_wait().unwrap().is_some() || self.is_mounted());
        assert!(child.try_wait().unwrap().is_none(), "the daemon ended: {}", self.daemon_log());
        self.daemon = Some((child, alive));
    }

    /// Whether a live daemon answers at `mnt`.
    pub fn is_mounted(&self) -> bool {
        let listed = fs::read_to_string("/proc/self/mounts").unwrap().contains(&format!(" {} ", self.mnt.display()));
        let outside = self.root.metadata().unwrap().dev();
        listed && rustix::fs::statfs(&self.mnt).is_ok() && self.mnt.metadata().is_ok_and(|meta| meta.dev() != outside)
    }

    pub fn pid(&self) -> u32 {
        self.daemon.as_ref().unwrap().0.id()
    }

    /// Signals the daemon and waits for its end. After `KILL` the dead mount point stays.
    pub fn signal(&mut self, signal: Signal) -> ExitStatus {
        kill_process(Pid::from_child(&self.daemon.as_ref().unwrap().0), signal).unwrap();
        self.wait()
    }

    pub fn wait(&mut self) -> ExitStatus {
        let (mut child, _alive) = self.daemon.take().unwrap();
        child.wait().unwrap()
    }

    /// Runs `persistfs unmount`, which must succeed, and returns what it said.
    pub fn stop(&mut self) -> String {
        let said = self.sh("persistfs unmount mnt 2>&1");
        assert!(self.wait().success(), "{}", self.daemon_log());
        said
    }

    /// A command run in `root`, with a time limit, `$MNT`, `$STORE` and `persistfs` on the path.
    pub fn command(&self, program: &str) -> Command {
        let path = format!(
            "{}:{}:/usr/sbin:/sbin",
            Path::new(BINARY).parent().unwrap().display(),
            std::env::var("PATH").unwrap()
        );
        let mut command = Command::new("timeout");
        command
            .args(["-k", "5", &self.time_limit.as_secs().to_string(), program])
            .current_dir(&self.root)
            .stdin(Stdio::null());
        command.env("PATH", path).env("MNT", &self.mnt).env("STORE", &self.store).env("LC_ALL", "C.UTF-8");
        command
    }

    pub fn try_sh(&self, script: &str) -> Output {
        self.command("bash").args(["-e", "-o", "pipefail", "-c", script]).output().unwrap()
    }

    /// Runs a bash script that must succeed without a word on stderr, and returns its output.
    #[track_caller]
    pub fn sh(&self, script: &str) -> String {
        let output = self.try_sh(script);
        let (stdout, stderr) = (String::from_utf8_lossy(&output.stdout), String::from_utf8_lossy(&output.stderr));
        assert!(
            output.status.success() && stderr.is_empty(),
            "{script}\n{}\n{stdout}{stderr}\n{}",
            output.status,
            self.daemon_log()
        );
        stdout.into_owned()
    }

    /// Runs a bash script that must fail, and returns its stderr.
    #[track_caller]
    pub fn sh_fails(&self, script: &str) -> String {
        let output = self.try_sh(script);
        let stderr = String::from_utf8_lossy(&output.stderr).into_owned();
        assert!(
            !matches!(output.status.code(), Some(0 | 124 | 127)),
            "should fail by itself: {script}\n{}\n{stderr}",
            output.status
        );
        stderr
    }

    /// Writes a file straight into the store.
    pub fn put(&self, name: &str, content: impl AsRef<[u8]>) {
        let path = self.store.join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, content).unwrap();
    }

    /// Reads a file straight from the store.
    #[track_caller]
    pub fn stored(&self, name: &str) -> String {
        fs::read_to_string(self.store.join(name)).unwrap()
    }

    /// Reads a file through the mount.
    #[track_caller]
    pub fn read(&self, name: &str) -> String {
        fs::read_to_string(self.mnt.join(name)).unwrap()
    }

    pub fn errors(&self) -> String {
        self.read(".persistfs/errors")
    }

    pub fn daemon_log(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.root.join("daemon.log")).unwrap_or_default()).into_owned()
    }
}

impl Drop for Mount {
    fn drop(&mut self) {
        if let Some((mut child, _alive)) = self.daemon.take() {
            let _ = child.kill();
            let _ = child.wait();
        }
        let _ = Command::new("fusermount3").arg("-uzq").arg(&self.mnt).stderr(Stdio::null()).status();
        if !std::thread::panicking() {
            assert!(!self.daemon_log().contains("panicked"), "{}", self.daemon_log());
        }
    }
}
