//! `persistfs consume`: gives a client's unread lines to a command in batches, and acknowledges each
//! batch that the command accepts. It reads and acknowledges through the mount, as a script would.

use std::ffi::OsString;
use std::fs::{self, File, TryLockError};
use std::io::{BufRead, BufReader, Seek, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::ExitStatusExt;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode, ExitStatus};
use std::time::{Duration, SystemTime};

use rustix::fs::{MemfdFlags, StatVfsMountFlags, memfd_create};
use rustix::io::{Errno, FdFlags, fcntl_setfd};

use super::mount_table;
use crate::error::{Error, ErrorKind, InFile, Result};
use crate::logs::local::{LocalLog, LocalOptions};
use crate::logs::{self, LOCK_SUFFIX};
use crate::store::local::workspace::FOLDER_NAME;

const POLL_INTERVAL: Duration = Duration::from_millis(100);
const OUTAGE_PAUSE: Duration = Duration::from_millis(500);
/// A batch ends at the first line that takes it past this.
const BATCH_BYTES: usize = 8 << 20;
/// Where a mounted folder is in the store.
const PATH_ATTRIBUTE: &str = "user.persistfs.path";

#[derive(clap::Args)]
pub struct ConsumeArgs {
    /// The log, in the mount
    #[arg(value_name = "MNT/LOG")]
    pub log: PathBuf,
    /// The client whose lines to take: letters, digits, _ and -
    pub client: String,
    /// Wait for more lines instead of ending when all are acknowledged
    #[arg(long, short)]
    pub follow: bool,
    /// The most lines to give to one run of CMD
    #[arg(long, value_name = "LINES", default_value_t = 10_000, value_parser = clap::value_parser!(u64).range(1..))]
    pub batch: u64,
    /// Fail at once if the client has another consumer, instead of waiting for it to end
    #[arg(long)]
    pub no_wait: bool,
    /// Reads a batch on standard input, and exits 0 to acknowledge it
    #[arg(last = true, required = true, value_name = "CMD")]
    pub command: Vec<OsString>,
}

pub fn run(args: &ConsumeArgs) -> Result<ExitCode> {
    if !logs::is_client_name(&args.client) {
        return Err(Error::invalid(format!("{} is not a client's name; use letters, digits, _ and -", args.client)));
    }
    let stored = stored_path(args)?;
    // The lock is made in the store, where the kernel would not stop us.
    if rustix::fs::statvfs(args.log.with_file_name("."))
        .is_ok_and(|mount| mount.f_flag.contains(StatVfsMountFlags::RDONLY))
    {
        return Err(Error::new(ErrorKind::ReadOnly, "cannot be consumed on a read-only mount").in_file(&args.log));
    }
    let (mut is_shared, mut last_said) = (false, String::new());
    loop {
        let outcome = Lock::take(args, stored.clone()).and_then(|lock| {
            is_shared = matches!(lock, Lock::InMount(_));
            let outcome = consume(args, &lock);
            lock.release();
            outcome
        });
        match outcome {
            Err(error) if args.follow && is_shared && may_pass(&error) => {
                if std::mem::replace(&mut last_said, error.to_string()) != last_said {
                    eprintln!("persistfs: {error}; trying again");
                }
                std::thread::sleep(OUTAGE_PAUSE);
            }
            outcome => return outcome,
        }
    }
}

/// Whether the cluster that holds a log is at fault, rather than the client's position.
fn may_pass(error: &Error) -> bool {
    matches!(error.errno(), libc::EIO | libc::ENOLCK) && !error.to_string().contains(logs::store::RESET_ADVICE)
}

fn consume(args: &ConsumeArgs, lock: &Lock) -> Result<ExitCode> {
    let (inbox, position) = (client_file(args, ".in"), client_file(args, ".pos"));
    let advance = |lines: u64| {
        let write = |mut file: File| file.write_all(format!("+{lines}\n").as_bytes()).and(file.sync_all());
        explained(args, &position, || File::create(&position).and_then(write))
    };
    // Pins a new client now, or a rotation before its first acknowledgement would move its start.
    advance(0)?;
    let stored = || explained(args, &position, || fs::read(&position));
    let mut is_idle = false;
    loop {
        // `+N` counts from wherever the client is by then. A consumer that waits is spared the look.
        let start = (!is_idle).then(stored).transpose()?;
        let mut reader = BufReader::with_capacity(128 << 10, explained(args, &inbox, || File::open(&inbox))?);
        let batch = explained(args, &inbox, || Batch::read(&mut reader, args.batch))?;
        is_idle = batch.lines == 0;
        if !batch.is_last && start.is_none() {
            continue;
        }
        if batch.lines > 0 {
            let status = batch.give_to(&args.command)?;
            if !status.success() {
                let program = args.command[0].display();
                eprintln!("persistfs: {program} failed ({status}); its {} lines stay unacknowledged", batch.lines);
                let code = status.code().or(status.signal().map(|signal| 128 + signal));
                return Ok(ExitCode::from(code.unwrap_or(1) as u8));
            }
        }
        explained(args, &args.log, || lock.check())?;
        if !batch.is_last {
            // The handle goes first, so that the next read can go on where it was in a compressed file.
            drop(reader);
            if Some(stored()?) == start {
                advance(batch.lines)?;
            } else {
                eprintln!("persistfs: client {} was moved during a batch; going on from its new position", args.client);
            }
            continue;
        }
        // Also with no lines: that takes the position past rotated files before they are removed.
        explained(args, &inbox, || reader.get_ref().sync_all())?;
        match (args.follow, batch.lines) {
            (false, _) => return Ok(ExitCode::SUCCESS),
            (true, 0) => std::thread::sleep(POLL_INTERVAL),
            (true, _) => {}
        }
    }
}

#[derive(Default)]
struct Batch {
    text: Vec<u8>,
    lines: u64,
    /// Whether the read reached the end.
    is_last: bool,
}

impl Batch {
    /// A fault ends the batch, and is reported when no line comes before it.
    fn read(reader: &mut impl BufRead, max_lines: u64) -> std::io::Result<Self> {
        let mut batch = Self::default();
        while batch.lines < max_lines && batch.text.len() < BATCH_BYTES && !batch.is_last {
            let length = batch.text.len();
            match reader.read_until(b'\n', &mut batch.text) {
                Ok(0) => batch.is_last = true,
                Ok(_) => batch.lines += 1,
                Err(error) if batch.lines == 0 => return Err(error),
                Err(_) => {
                    batch.text.truncate(length);
                    break;
                }
            }
        }
        Ok(batch)
    }

    /// The input is a file in memory: a pipe would end within a line if we were killed.
    fn give_to(&self, command: &[OsString]) -> Result<ExitStatus> {
        let mut input = File::from(memfd_create("batch", MemfdFlags::CLOEXEC)?);
        input.write_all(&self.text)?;
        input.rewind()?;
        let status = Command::new(&command[0]).args(&command[1..]).stdin(input).status();
        status.in_file(&command[0]).map_err(|error| error.with_advice("check the command after --"))
    }
}

/// Makes us the client's only consumer. The command inherits it, so that if we are killed, the next
/// consumer waits for the command to end.
enum Lock {
    /// `flock` on the file that Log::Unrotate's readers lock, which outlasts the daemon.
    InStore(File),
    /// `LOG.in/CLIENT.lock`, for a log that is not on this machine. The daemon holds the lock while it is open.
    InMount(File),
}

impl Lock {
    fn take(args: &ConsumeArgs, stored: PathBuf) -> Result<Self> {
        let busy = || {
            let cause = format!("client {} has another consumer; try again when that has ended", args.client);
            Error::new(ErrorKind::Locked, cause).in_file(&args.log)
        };
        let in_mount = client_file(args, ".in").with_file_name(format!("{}{LOCK_SUFFIX}", args.client));
        let lock = loop {
            match explained(args, &in_mount, || File::options().write(true).open(&in_mount)) {
                Ok(file) => break Self::InMount(file),
                Err(error) if error.errno() == libc::EAGAIN && args.no_wait => return Err(busy()),
                Err(error) if error.errno() == libc::EAGAIN => std::thread::sleep(POLL_INTERVAL),
                Err(error) if error.kind() != ErrorKind::NotFound => return Err(error),
                Err(_) => {
                    let file = LocalLog::new(stored, &LocalOptions::default()).consumer_lock_file(&args.client)?;
                    match file.try_lock() {
                        Err(TryLockError::WouldBlock) if args.no_wait => return Err(busy()),
                        Err(_) => file.lock().in_file(&args.log)?,
                        Ok(()) => {}
                    }
                    break Self::InStore(file);
                }
            }
        };
        let (Self::InStore(file) | Self::InMount(file)) = &lock;
        fcntl_setfd(file, FdFlags::empty())?;
        Ok(lock)
    }

    /// Fails if the lock has expired, in which case another consumer may have had the same batch.
    fn check(&self) -> std::io::Result<()> {
        match self {
            Self::InStore(_) => Ok(()),
            Self::InMount(file) => file.sync_all(),
        }
    }

    /// Frees it also from whatever the command left running.
    fn release(self) {
        let _ = match self {
            Self::InStore(file) => file.unlock(),
            Self::InMount(mut file) => file.write_all(b"\n"),
        };
    }
}

fn stored_path(args: &ConsumeArgs) -> Result<PathBuf> {
    let not_a_log =
        || Error::invalid("is not a log in a persistfs mount; give one such as MNT/events.log").in_file(&args.log);
    let name = args.log.file_name().ok_or_else(not_a_log)?;
    let mut folder = [0; libc::PATH_MAX as usize];
    let length = match rustix::fs::getxattr(args.log.with_file_name("."), PATH_ATTRIBUTE, &mut folder) {
        // A store in etcd has no path, and the mount holds the locks of its logs.
        Err(Errno::NODATA) if mount_table::ours(args.log.with_file_name(".").as_path()).is_ok() => 0,
        length => length.map_err(|_| not_a_log())?,
    };
    fs::metadata(client_file(args, ".in").with_file_name("")).map_err(|_| not_a_log())?;
    Ok(Path::new(std::ffi::OsStr::from_bytes(&folder[..length])).join(name))
}

fn client_file(args: &ConsumeArgs, suffix: &str) -> PathBuf {
    let mut folder = args.log.clone().into_os_string();
    folder.push(suffix);
    Path::new(&folder).join(&args.client)
}

/// An errno is all that comes through the kernel, so a failure gets its reason from the mount's reports.
fn explained<T>(args: &ConsumeArgs, file: &Path, step: impl FnOnce() -> std::io::Result<T>) -> Result<T> {
    let start = SystemTime::now();
    step().map_err(|error| {
        let error = Error::from(error);
        report_since(args, start).map(|report| Error::new(error.kind(), report)).unwrap_or_else(|| error.in_file(file))
    })
}

/// The latest report on the log or its files, other than those on other clients.
fn report_since(args: &ConsumeArgs, start: SystemTime) -> Option<String> {
    let mount = mount_table::ours(&args.log).ok()?;
    let reports = fs::read_to_string(mount.point.join(FOLDER_NAME).join("errors")).ok()?;
    let (name, start) = (args.log.file_name()?.to_str()?, humantime::format_rfc3339_seconds(start).to_string());
    let is_ours = |report: &str| match [".pos/", ".in/"]
        .iter()
        .find_map(|folder| report.split_once(&format!("{name}{folder}")))
    {
        Some((_, rest)) => rest.split([':', '.', ' ']).next() == Some(&args.client),
        None => report.contains(name),
    };
    let mut recent =
        reports.lines().rev().filter_map(|line| line.split_once(' ')).take_while(|(time, _)| *time >= &*start);
    recent.find(|(_, report)| is_ours(report)).map(|(_, report)| report.to_owned())
}
