//! `persistfs consume`: gives a client's unread lines to a command in batches, and acknowledges each
//! batch that the command accepts. It reads and acknowledges through the mount, as a script would.

use std::ffi::OsString;
use std::fs::{self, File, TryLockError};
use std::io::{BufRead, BufReader, Seek, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::ExitStatusExt;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode, ExitStatus};
use std::time::Duration;

use rustix::fs::{MemfdFlags, memfd_create};
use rustix::io::{FdFlags, fcntl_setfd};

use crate::error::{Error, ErrorKind, InFile, Result};
use crate::format::Keyring;
use crate::logs::{self, Log};

const POLL_INTERVAL: Duration = Duration::from_millis(100);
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
    let lock = lock_client(args)?;
    let outcome = consume(args);
    // Frees it also from whatever the command left running.
    let _ = lock.unlock();
    outcome
}

fn consume(args: &ConsumeArgs) -> Result<ExitCode> {
    let (inbox, position) = (client_file(args, ".in"), client_file(args, ".pos"));
    // Pins a new client now, or a rotation before its first acknowledgement would move its start.
    fs::write(&position, "+0\n").in_file(&position).map_err(explained)?;
    loop {
        let mut reader = BufReader::with_capacity(128 << 10, File::open(&inbox).in_file(&inbox).map_err(explained)?);
        let batch = Batch::read(&mut reader, args.batch).in_file(&inbox).map_err(explained)?;
        if batch.lines > 0 {
            let status = batch.give_to(&args.command)?;
            if !status.success() {
                let program = args.command[0].display();
                eprintln!("persistfs: {program} failed ({status}); its {} lines stay unacknowledged", batch.lines);
                let code = status.code().or(status.signal().map(|signal| 128 + signal));
                return Ok(ExitCode::from(code.unwrap_or(1) as u8));
            }
        }
        if !batch.is_last {
            // The handle goes first, so that the next read can go on where it was in a compressed file.
            drop(reader);
            let acknowledge =
                |mut file: File| file.write_all(format!("+{}\n", batch.lines).as_bytes()).and(file.sync_all());
            File::create(&position).and_then(acknowledge).in_file(&position).map_err(explained)?;
            continue;
        }
        // Also with no lines: that takes the position past rotated files before they are removed.
        reader.into_inner().sync_all().in_file(&inbox).map_err(explained)?;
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

/// Takes the lock that Log::Unrotate's readers take. The command inherits it, so that if we are
/// killed, the next consumer waits for the command to end.
fn lock_client(args: &ConsumeArgs) -> Result<File> {
    let log = Log::new(stored_path(args)?, Keyring::default(), Duration::ZERO);
    let file = log.client_lock_file(&args.client)?;
    match file.try_lock() {
        Err(TryLockError::WouldBlock) if args.no_wait => {
            let cause = format!("client {} has another consumer; try again when that has ended", args.client);
            return Err(Error::new(ErrorKind::Locked, cause).in_file(&args.log));
        }
        Err(_) => file.lock().in_file(&args.log)?,
        Ok(()) => {}
    }
    fcntl_setfd(&file, FdFlags::empty())?;
    Ok(file)
}

fn stored_path(args: &ConsumeArgs) -> Result<PathBuf> {
    let not_a_log =
        || Error::invalid("is not a log in a persistfs mount; give one such as MNT/events.log").in_file(&args.log);
    let name = args.log.file_name().ok_or_else(not_a_log)?;
    let mut folder = [0; libc::PATH_MAX as usize];
    let length =
        rustix::fs::getxattr(args.log.with_file_name("."), PATH_ATTRIBUTE, &mut folder).map_err(|_| not_a_log())?;
    fs::metadata(client_file(args, ".in").with_file_name("")).map_err(|_| not_a_log())?;
    Ok(Path::new(std::ffi::OsStr::from_bytes(&folder[..length])).join(name))
}

fn client_file(args: &ConsumeArgs, suffix: &str) -> PathBuf {
    let mut folder = args.log.clone().into_os_string();
    folder.push(suffix);
    Path::new(&folder).join(&args.client)
}

/// An errno is all that comes through the kernel.
fn explained(error: Error) -> Error {
    error.with_advice("the reason is in .persistfs/errors at the top of the mount")
}
