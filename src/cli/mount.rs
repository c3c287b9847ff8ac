//! `persistfs mount`: checks the two paths, opens the store, mounts, and serves until told to stop.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::Arc;
use std::sync::mpsc::channel;
use std::time::Duration;

use clap::builder::{PossibleValue, PossibleValuesParser, TypedValueParser};
use globset::{Glob, GlobSetBuilder};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM, SIGXFSZ};
use signal_hook::iterator::Signals;

use super::daemon::{self, Role, Starter};
use super::formats::FormatArgs;
use super::history::RetentionArgs;
use super::logging;
use super::mount_table::{self, Mounted};
use super::schemas::SchemaArgs;
use super::secrets::SecretArgs;
use crate::error::{Error, ErrorKind, InFile, Result};
use crate::format::Codec;
use crate::fuse::{self, MountFlags};
use crate::hash::{CommitMode, Settings};
use crate::logs::nats_flags::NatsOptions;
use crate::logs::store::LogStore;
use crate::store::Store;
use crate::store::etcd_flags::{self, EtcdOptions};
use crate::store::local::LocalStore;
use crate::vfs::{Mkdir, Options, Proc, Survey, Vfs};

pub const EXAMPLES: &str = "\
Examples:
  persistfs mount /var/lib/app /mnt/app
  persistfs mount config.yaml /mnt/config --commit manual
  persistfs mount etcd://etcd1:2379,etcd2:2379/app /mnt/app
  mount -t fuse.persistfs /var/lib/app /mnt/app -o ro,allow_other";

/// How long a signal waits for requests under way, once the mount point is free.
const LAST_REQUESTS_TIME: Duration = Duration::from_millis(500);
/// How much of the store is looked at for warnings, which the command waits for.
const SURVEYED_NAMES: usize = 1000;

#[derive(clap::Args)]
pub struct MountArgs {
    /// A folder (made if missing), a single file, or etcd://HOST:PORT[,HOST:PORT...]/PREFIX
    #[arg(value_hint = clap::ValueHint::AnyPath)]
    store: OsString,
    /// Where to mount it (made if missing)
    #[arg(value_name = "MNT")]
    mount_point: PathBuf,
    /// When a change replaces the backing file; fsync always does
    #[arg(long, value_name = "WHEN", default_value = "auto", value_parser = commit_modes())]
    commit: CommitMode,
    /// Refuse all changes; reads are then as fast as the kernel's cache
    #[arg(long)]
    read_only: bool,
    /// Stay attached to the terminal, and log there
    #[arg(long, short)]
    foreground: bool,
    /// The format of hashes made with mkdir, such as yaml or json.gz
    #[arg(long, default_value = "json", value_parser = Codec::parse_extension)]
    format: Codec,
    /// What mkdir makes in a folder
    #[arg(long, value_name = "WHAT", default_value = "hash", value_parser = mkdir_kinds())]
    mkdir: Mkdir,
    /// The mode of new hashes, in octal [default: by the creator's umask]
    #[arg(long, value_parser = parse_mode)]
    mode: Option<u32>,
    /// Add no newline to a key that is read, and drop none from one that is written
    #[arg(long)]
    exact: bool,
    /// Let other users in, as far as each backing file's mode allows
    #[arg(long)]
    allow_other: bool,
    /// How long to wait for another program's FILE.lock; 0 fails at once with EAGAIN
    #[arg(long, value_name = "TIME", default_value = "10s", value_parser = parse_time)]
    lock_timeout: Duration,
    /// Also treat files that match as logs; may be repeated
    #[arg(long, value_name = "GLOB")]
    log: Vec<Glob>,
    /// Also look for rotated logs in this folder, absolute or relative to each log's; may be repeated
    #[arg(long, value_name = "FOLDER")]
    olddir: Vec<PathBuf>,
    /// Look for outside changes instead of relying on inotify
    #[arg(long)]
    poll: bool,
    /// Let no file in the mount be executed
    #[arg(long)]
    noexec: bool,
    /// Any of these flags as mount options (ro,commit=close,allow_other), and the standard ones
    #[arg(long, short, value_name = "LIST")]
    options: Vec<String>,
    /// Only check the arguments, for `mount --fake`
    #[arg(long, hide = true)]
    fake: bool,
    #[command(flatten)]
    formats: FormatArgs,
    #[command(flatten)]
    history: RetentionArgs,
    #[command(flatten)]
    schemas: SchemaArgs,
    #[command(flatten)]
    secrets: SecretArgs,
    #[command(flatten, next_help_heading = "etcd")]
    etcd: EtcdOptions,
    #[command(flatten, next_help_heading = "NATS")]
    nats: NatsOptions,
}

fn commit_modes() -> impl TypedValueParser<Value = CommitMode> {
    let modes = [
        PossibleValue::new("auto")
            .help("Before each call returns; bursts go to a journal, and the file follows within a second"),
        PossibleValue::new("close").help("Before each call returns, however long a burst takes"),
        PossibleValue::new("manual").help("Only at fsync (`sync MNT/HASH`)"),
    ];
    PossibleValuesParser::new(modes).map(|name| match name.as_str() {
        "close" => CommitMode::Close,
        "manual" => CommitMode::Manual,
        _ => CommitMode::Auto,
    })
}

fn mkdir_kinds() -> impl TypedValueParser<Value = Mkdir> {
    let kinds = [
        PossibleValue::new("hash").help("An empty hash, in the --format"),
        PossibleValue::new("folder").help("A folder of the store; make a hash by writing its file"),
    ];
    PossibleValuesParser::new(kinds).map(|name| if name == "folder" { Mkdir::Folder } else { Mkdir::Hash })
}

fn parse_mode(text: &str) -> std::result::Result<u32, &'static str> {
    u32::from_str_radix(text, 8).ok().filter(|mode| *mode <= 0o777).ok_or("give permissions in octal, such as 0640")
}

/// A bare number is seconds.
pub(super) fn parse_time(text: &str) -> std::result::Result<Duration, &'static str> {
    let seconds = text.parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    let time = seconds.or_else(|| humantime::parse_duration(text).ok()).ok_or("give a time such as 0, 500ms or 10s")?;
    Ok(time.min(Duration::from_secs(u32::MAX.into())))
}

/// The folders that we made, which a mount that fails removes again.
#[derive(Default)]
struct MadeFolders(Vec<PathBuf>);

impl MadeFolders {
    fn make(&mut self, folder: &Path) -> Result<()> {
        let missing: Vec<&Path> = folder.ancestors().take_while(|ancestor| !ancestor.exists()).collect();
        for folder in missing.into_iter().rev() {
            std::fs::create_dir(folder)
                .in_file(folder)
                .map_err(|error| error.with_advice("make this folder, or choose another"))?;
            self.0.push(folder.to_owned());
        }
        Ok(())
    }
}

impl Drop for MadeFolders {
    fn drop(&mut self) {
        self.0.iter().rev().for_each(|folder| drop(std::fs::remove_dir(folder)));
    }
}

pub fn run(args: &MountArgs) -> Result<ExitCode> {
    if args.fake {
        return Ok(ExitCode::SUCCESS);
    }
    logging::start();
    crate::memory::share_one_heap();
    let starter = match (!args.foreground).then(daemon::fork).transpose()? {
        Some(Role::Starter(code)) => return Ok(code),
        Some(Role::Daemon(starter)) => Some(starter),
        None => None,
    };
    super::with_deep_stack(|| serve(args, starter)).map(|()| ExitCode::SUCCESS)
}

enum Ending {
    Unmounted(Result<()>),
    Signal,
}

fn serve(args: &MountArgs, starter: Option<Starter>) -> Result<()> {
    // Catching SIGXFSZ makes a file size limit an error of the write, not our end.
    let mut signals = Signals::new([SIGTERM, SIGINT, SIGXFSZ])?;
    if !daemon::ignores_hangup() {
        signals.add_signal(SIGHUP)?;
    }
    let open_files = rustix::process::getrlimit(rustix::process::Resource::Nofile);
    let _ = rustix::process::setrlimit(
        rustix::process::Resource::Nofile,
        rustix::process::Rlimit { current: open_files.maximum, ..open_files },
    );

    let mut made = MadeFolders::default();
    let mount_point = free_mount_point(&args.mount_point)?;
    let mut options = vfs_options(args)?;
    let store = open_store(args, &mount_point, &mut options, &mut made)?;
    let is_single_file = options.only.is_some();
    options.log_store = args.nats.url.as_deref().map(|url| open_logs(args, url, &options)).transpose()?;
    made.make(&mount_point)?;
    let proc = Proc::start();
    let vfs = Vfs::start(store, options, proc.daemon())?;
    let session =
        fuse::mount(&vfs, proc, &mount_point, MountFlags { allow_other: args.allow_other, no_exec: args.noexec })?;
    made.0.clear();
    let own = mount_table::holding(&mount_point)?;

    let (sender, endings) = channel();
    let for_signals = sender.clone();
    std::thread::Builder::new()
        .name("session".into())
        .spawn(move || sender.send(Ending::Unmounted(session.serve())))?;
    std::thread::Builder::new().name("signals".into()).spawn(move || {
        signals.forever().filter(|signal| *signal != SIGXFSZ).try_for_each(|_| for_signals.send(Ending::Signal))
    })?;
    tell_of_guessed_encodings(&vfs, !args.foreground || is_single_file);
    for glob in vfs.unmatched_schemas(SURVEYED_NAMES) {
        super::complain(format_args!("warning: --schema {glob} matches no file of the store yet"));
    }
    // Our working directory must not keep another filesystem busy.
    std::env::set_current_dir("/")?;
    if let Some(starter) = starter {
        starter.release()?;
    }
    log::info!("serving {} at {}", vfs.location(), mount_point.display());

    let ending = endings.recv();
    let is_unmounted = matches!(ending, Ok(Ending::Unmounted(Ok(()))));
    let served = match ending {
        Ok(Ending::Unmounted(outcome)) => outcome,
        _ => detach(own.as_ref()).map(|()| drop(endings.recv_timeout(LAST_REQUESTS_TIME))),
    };
    let closed = vfs
        .close(is_unmounted)
        .map_err(|error| error.with_advice("the next mount of this store commits what its journal holds"));
    closed.and(served).inspect_err(|error| {
        if !args.foreground {
            log::error!("{error}");
        }
    })
}

/// Only the top of the store is looked at, since the command waits for it. In the foreground, the
/// warning for a file that is left out here reaches the same place when that file is first used.
fn tell_of_guessed_encodings(vfs: &Vfs, opens_all: bool) {
    const SHOWN: usize = 5;
    let guesses = vfs.guessed_encodings(Survey { most_names: SURVEYED_NAMES, head_bytes: 64 << 10, opens_all });
    for guess in guesses.iter().take(SHOWN) {
        super::complain(format_args!("{}: warning: {}", guess.file.escape_debug(), guess.message));
    }
    if guesses.len() > SHOWN {
        super::complain(format_args!(
            "{} more files may need --encoding; `persistfs status` lists them",
            guesses.len() - SHOWN
        ));
    }
}

/// After `umount -l` the mount point is empty, or holds somebody else's mount.
fn detach(own: Option<&Mounted>) -> Result<()> {
    match own {
        Some(own) if mount_table::holding(&own.point)?.as_ref() == Some(own) => fuse::unmount(&own.point, true),
        _ => Ok(()),
    }
}

fn vfs_options(args: &MountArgs) -> Result<Options> {
    let patterns = args.log.iter().fold(GlobSetBuilder::new(), |mut patterns, glob| {
        patterns.add(glob.clone());
        patterns
    });
    Ok(Options {
        settings: Settings {
            commit: args.commit,
            read_only: args.read_only,
            lock_timeout: args.lock_timeout,
            keyring: args.secrets.keyring()?,
            schemas: args.schemas.load()?,
            history: args.history.retention(),
        },
        only: None,
        log_store: None,
        mkdir: args.mkdir,
        new_format: args.format.clone(),
        new_mode: args.mode,
        exact: args.exact,
        recogniser: args.formats.recogniser(),
        old_log_folders: args.olddir.clone(),
        log_patterns: patterns.build().map_err(|error| Error::invalid(format!("{error}; check --log")))?,
    })
}

/// Clears away a mount whose daemon has died.
fn free_mount_point(given: &Path) -> Result<PathBuf> {
    let point = mount_table::resolve(given)?;
    while let Some(mounted) = mount_table::holding(&point)?.filter(|mounted| mounted.point == point) {
        if !mounted.is_dead() {
            let cause = format!("is already a mount point ({}); unmount it, or choose another", mounted.kind);
            return Err(Error::new(ErrorKind::Os(libc::EBUSY), cause).in_file(given));
        }
        fuse::unmount(&point, true)?;
    }
    if point.exists() && !point.is_dir() {
        return Err(Error::new(ErrorKind::NotDirectory, "is not a folder; give a folder to mount on").in_file(given));
    }
    // In another mount of ours, `mkdir` would make a key or a hash, and those have the attribute.
    let is_in_ours = mount_table::holding(&point)?.is_some_and(|mounted| mounted.kind == fuse::FILESYSTEM_TYPE);
    if is_in_ours && (!point.exists() || rustix::fs::getxattr_query(&point, "user.type").is_ok()) {
        let cause = "is or would be a directory of a hash in another persistfs mount; mount on a real folder";
        return Err(Error::new(ErrorKind::NotPermitted, cause).in_file(given));
    }
    Ok(point)
}

fn open_logs(args: &MountArgs, url: &str, options: &Options) -> Result<Arc<dyn LogStore>> {
    if options.only.is_some() {
        return Err(
            Error::invalid("a mount of a single file has no room for --logs; mount its folder").in_file(&args.store)
        );
    }
    #[cfg(feature = "nats")]
    return Ok(Arc::new(crate::logs::nats::NatsLogs::connect(
        url,
        &args.nats,
        args.mode.unwrap_or(0o644),
        args.read_only,
    )?));
    #[cfg(not(feature = "nats"))]
    return Err(Error::needs_feature(url.split_inclusive("://").next().unwrap_or_default(), "nats"));
}

fn open_store(
    args: &MountArgs,
    mount_point: &Path,
    options: &mut Options,
    made: &mut MadeFolders,
) -> Result<Arc<dyn Store>> {
    if let Some(url) = args.store.to_str().filter(|store| etcd_flags::is_url(store)) {
        #[cfg(feature = "etcd")]
        return Ok(Arc::new(crate::store::etcd::EtcdStore::connect(url, &args.etcd, args.mode.unwrap_or(0o644))?));
        #[cfg(not(feature = "etcd"))]
        return Err(Error::needs_feature(url.split_inclusive("://").next().unwrap_or_default(), "etcd"));
    }
    let given = std::path::absolute(&args.store).in_file(&args.store)?;
    let resolved = mount_table::resolve(&given)?;
    if mount_point.starts_with(&resolved) || resolved.starts_with(mount_point) {
        let cause = if mount_point.starts_with(&resolved) { "is inside the store" } else { "would hide the store" };
        return Err(Error::invalid(format!("the mount point {cause}; choose one beside it")).in_file(&args.mount_point));
    }
    let folder = match (given.parent(), given.file_name()) {
        // The file keeps the name it was given, even if that is a symlink.
        (Some(folder), Some(name)) if given.is_file() => {
            options.only = Some(name.to_owned());
            followable(folder, mount_point)?
        }
        (_, Some(name)) if !given.exists() && name.to_str().and_then(Codec::split_name).is_some() => {
            let cause =
                "there is no such file; create it (an empty file is an empty hash), or make a folder of this name";
            return Err(Error::new(ErrorKind::NotFound, cause).in_file(&args.store));
        }
        _ => made.make(&resolved).and_then(|()| followable(&given, mount_point))?,
    };
    std::fs::read_dir(&folder)
        .in_file(&args.store)
        .map_err(|error| error.with_advice("give a folder or a file that this user may read"))?;
    Ok(Arc::new(LocalStore::new(folder, args.read_only, args.poll)))
}

/// A path to `folder` that keeps its symlinks, so that the mount follows when one is repointed.
/// Links that mean something else to the daemon, or that the mount will cover, are resolved now.
fn followable(folder: &Path, mount_point: &Path) -> Result<PathBuf> {
    let climb = folder.ancestors().find(|part| part.ends_with("..")).unwrap_or(Path::new("/"));
    let kept = mount_table::resolve(climb)?.join(folder.strip_prefix(climb).unwrap_or(folder));
    let is_unsafe = |part: &Path| {
        [Path::new("/proc"), mount_point]
            .iter()
            .any(|tree| part.canonicalize().is_ok_and(|real| real.starts_with(tree)))
    };
    if kept.ancestors().any(is_unsafe) { mount_table::resolve(folder) } else { Ok(kept) }
}
