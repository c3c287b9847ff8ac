//! The command line: arguments, starting and stopping the daemon, and messages. Each command has a
//! file; `main` picks one and turns its error into a message and an exit code.

pub mod consume;
pub mod convert;
mod daemon;
mod direct;
pub mod formats;
mod generate;
mod history;
mod logging;
mod mount;
mod mount_options;
mod mount_table;
mod schemas;
mod secrets;
mod status;
mod unmount;

use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::Parser;

use crate::error::{Error, Result};
use crate::limits::STACK_BYTES;

const EXAMPLES: &str = "\
Examples:
  persistfs mount /var/lib/app /mnt/app     each state file becomes a directory of keys
  echo 9090 > /mnt/app/config/port          changes one value, atomically
  vi /mnt/app/config.yaml                   edits it as YAML, whatever its format
  persistfs status /mnt/app
  persistfs unmount /mnt/app
  persistfs set config.yaml port=9090       the same change, without a mount

Exit codes: 0 success, 1 failure, 2 wrong arguments. `persistfs get --help` lists those of the key commands.";

/// Mounts a folder of state files as directories of keys, converted views and log queues
#[derive(Parser)]
#[command(name = "persistfs", version, after_help = EXAMPLES, max_term_width = 110)]
enum Command {
    /// Mount a folder, a single file or an etcd prefix
    #[command(after_help = mount::EXAMPLES, args_override_self = true)]
    Mount(Box<mount::MountArgs>),
    /// Put everything on disk and unmount; fails if something cannot be committed
    #[command(visible_alias = "umount", after_help = "Example:\n  persistfs unmount /mnt/app")]
    Unmount(unmount::UnmountArgs),
    /// Show hashes, uncommitted changes, log clients and recent errors
    #[command(after_help = status::EXAMPLES)]
    Status(status::StatusArgs),
    /// Drop a hash's uncommitted changes
    #[command(after_help = "Example:\n  persistfs rollback /mnt/app/config")]
    Rollback {
        /// The hash's directory, or anything in it
        #[arg(value_name = "MNT/HASH")]
        hash: PathBuf,
    },
    /// List a hash's versions: when, by whom, and the keys that changed
    #[command(after_help = history::HISTORY_EXAMPLES)]
    History(history::HistoryArgs),
    /// Restore an earlier version of a hash, or bring a removed one back
    #[command(after_help = history::UNDO_EXAMPLES)]
    Undo(history::UndoArgs),
    /// Give a log's unread lines to a command, and acknowledge those that it accepts
    #[command(after_help = "Example:\n  persistfs consume /mnt/app/events.log billing --follow -- ./bill")]
    Consume(consume::ConsumeArgs),
    #[command(flatten)]
    Direct(direct::Command),
    /// Convert a file to another format; needs no mount
    #[command(
        after_help = "Examples:\n  persistfs convert state.dumper state.yaml\n  persistfs convert --to json cart.phpser - | jq ."
    )]
    Convert {
        #[command(flatten)]
        args: convert::ConvertArgs,
        #[command(flatten)]
        secrets: secrets::SecretArgs,
    },
    /// Print the manual page or a shell's completions
    #[command(
        after_help = "Example:\n  persistfs generate bash > ~/.local/share/bash-completion/completions/persistfs"
    )]
    Generate {
        #[arg(value_enum)]
        what: generate::Artifact,
    },
}

pub fn main() -> ExitCode {
    // SAFETY: no other thread exists yet. This sizes the stacks of the threads that libraries start.
    unsafe { std::env::set_var("RUST_MIN_STACK", STACK_BYTES.to_string()) };
    let arguments = mount_options::expand(std::env::args_os().collect()).unwrap_or_else(|error| error.exit());
    run(Command::parse_from(arguments)).unwrap_or_else(|error| {
        complain(&error);
        ExitCode::FAILURE
    })
}

fn run(command: Command) -> Result<ExitCode> {
    match command {
        Command::Mount(args) => return mount::run(&args),
        Command::Status(args) => return status::run(&args),
        Command::Consume(args) => return consume::run(&args),
        Command::Direct(command) => return direct::run(&command),
        Command::Unmount(args) => unmount::run(&args)?,
        Command::History(args) => history::history(&args)?,
        Command::Undo(args) => history::undo(&args)?,
        Command::Rollback { hash } => unmount::rollback(&hash)?,
        Command::Convert { args, secrets } => with_deep_stack(|| convert::run(&args, &secrets.keyring()?))?,
        Command::Generate { what } => print(&generate::render(what)?)?,
    }
    Ok(ExitCode::SUCCESS)
}

/// The main thread's stack is whatever `ulimit -s` says.
fn with_deep_stack<T: Send>(work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
    std::thread::scope(|scope| {
        let thread = std::thread::Builder::new().stack_size(STACK_BYTES).spawn_scoped(scope, work)?;
        thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    })
}

/// Unlike `eprintln!`, this does not panic when nobody listens.
fn complain(message: impl std::fmt::Display) {
    let _ = writeln!(std::io::stderr(), "persistfs: {message}");
}

/// A reader that stops early, as `head` does, is no failure.
fn print(text: &[u8]) -> Result<()> {
    let mut stdout = std::io::stdout().lock();
    match stdout.write_all(text).and_then(|()| stdout.flush()) {
        Err(error) if error.kind() != std::io::ErrorKind::BrokenPipe => {
            Err(Error::from(error).in_file("standard output"))
        }
        _ => Ok(()),
    }
}
