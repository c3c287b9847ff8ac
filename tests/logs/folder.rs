//! `Folder`: a `Log` in a temporary folder, with the real logrotate to rotate it.

use std::fs::{self, File};
use std::io::Write;
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use persistfs::error::Result;
use persistfs::format::Keyring;
use persistfs::logs::local::{LocalLog, LocalOptions};
use persistfs::logs::{Log, Reader};

pub const SESSION: i32 = 1;
const ZSTD: &str = "create\ncompress\ncompresscmd /usr/bin/zstd\ncompressext .zst\ncompressoptions -q";
const XZ: &str = "create\ncompress\ncompresscmd /usr/bin/xz\ncompressext .xz\ncompressoptions -0";

/// logrotate's directives for each way to rotate. `DATE` stands for a date that is new each time.
pub const MODES: &[&str] = &[
    "create",
    "create\ncompress",
    "copytruncate",
    ZSTD,
    "create\ndateext\ndateformat DATE",
    "copytruncate\ncompress",
    XZ,
    "create\ncompress\ndateext\ndateformat DATE",
    "copytruncate\ndateext\ndateformat DATE",
    "create\ncompress\ndelaycompress",
    "copytruncate\ncompress\ndelaycompress",
    "nocreate",
];

/// The command that rotates `log` for the `round`th time, with its settings kept in `scratch`.
pub fn logrotate(log: &Path, scratch: &Path, directives: &str, round: usize) -> Command {
    let directives = directives.replace("DATE", &format!("-%Y%m%d{round:06}"));
    let settings = scratch.join("logrotate.conf");
    fs::write(&settings, format!("{} {{\nrotate 400\nmissingok\n{directives}\n}}\n", log.display())).unwrap();
    let mut command = Command::new("/usr/sbin/logrotate");
    command.args(["--force", "--state", "/dev/null"]).arg(settings);
    command
}

#[track_caller]
pub fn succeed(command: &mut Command) -> String {
    let output = command.output().unwrap();
    assert!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

pub fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |text| text.parse().unwrap())
}

pub fn numbered(numbers: RangeInclusive<usize>) -> String {
    numbers.map(|number| format!("line {number}\n")).collect()
}

pub fn read_from(reader: &mut Reader, offset: usize) -> Result<Vec<u8>> {
    let mut all = Vec::new();
    loop {
        match reader.read_at((offset + all.len()) as u64, 1 << 16)? {
            [] => return Ok(all),
            bytes => all.extend_from_slice(bytes),
        }
    }
}

pub fn read_all(reader: &mut Reader) -> String {
    String::from_utf8(read_from(reader, 0).unwrap()).unwrap()
}

pub fn local_log(path: PathBuf, keyring: Keyring) -> Log {
    log_with_old_folders(path, keyring, &[])
}

fn log_with_old_folders(path: PathBuf, keyring: Keyring, old_folders: &[&str]) -> Log {
    let old_folders = old_folders.iter().map(PathBuf::from).collect();
    let options = LocalOptions { lock_timeout: Duration::from_millis(200), old_folders, is_read_only: false };
    Log::new(std::sync::Arc::new(LocalLog::new(path, &options)), keyring)
}

pub struct Folder {
    pub log: Log,
    pub path: PathBuf,
    rounds: std::cell::Cell<usize>,
    root: tempfile::TempDir,
}

impl Folder {
    pub fn new(content: &str) -> Self {
        Self::with_keyring(content, Keyring::default())
    }

    pub fn with_keyring(content: &str, keyring: Keyring) -> Self {
        let root = tempfile::tempdir().unwrap();
        let path = root.path().join("store");
        fs::create_dir(&path).unwrap();
        fs::write(path.join("e.log"), content).unwrap();
        let log = local_log(path.join("e.log"), keyring);
        Self { log, path, rounds: 0.into(), root }
    }

    /// Forgets all but what is on disk, as a new mount with these `--olddir` flags would.
    pub fn remount(&mut self, old_folders: &[&str]) {
        self.log = log_with_old_folders(self.log.path().to_owned(), Keyring::default(), old_folders);
    }

    /// Appends as another program would.
    pub fn write(&self, name: &str, text: impl AsRef<[u8]>) {
        let mut file = File::options().create(true).append(true).open(self.path.join(name)).unwrap();
        file.write_all(text.as_ref()).unwrap();
    }

    pub fn stored(&self, name: &str) -> String {
        fs::read_to_string(self.path.join(name)).unwrap()
    }

    #[track_caller]
    pub fn sh(&self, script: &str) -> String {
        succeed(Command::new("bash").args(["-ec", script]).current_dir(&self.path))
    }

    #[track_caller]
    pub fn rotate(&self, directives: &str) {
        self.rounds.set(self.rounds.get() + 1);
        succeed(&mut logrotate(self.log.path(), self.root.path(), directives, self.rounds.get()));
    }

    #[track_caller]
    pub fn open(&self, client: &str) -> Reader {
        self.log.read_client(client, None, SESSION).unwrap()
    }

    #[track_caller]
    pub fn peek(&self, client: &str) -> String {
        read_all(&mut self.open(client))
    }

    /// Reads and acknowledges.
    #[track_caller]
    pub fn take(&self, client: &str) -> String {
        let mut reader = self.open(client);
        let lines = read_all(&mut reader);
        assert_eq!(self.log.lag(client).unwrap(), lines.len() as u64);
        reader.acknowledge().unwrap();
        lines
    }

    #[track_caller]
    pub fn command(&self, client: &str, command: &str) {
        self.log.move_client(client, command.as_bytes(), None).unwrap();
    }

    /// Why the client cannot be read.
    #[track_caller]
    pub fn refusal(&self, client: &str) -> String {
        let read = self.log.read_client(client, None, SESSION).and_then(|mut reader| read_from(&mut reader, 0));
        read.map(|lines| lines.len()).unwrap_err().to_string()
    }
}
